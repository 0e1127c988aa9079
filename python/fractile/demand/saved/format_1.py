"""Format 1, which is only read. Its names and meanings are fixed here, whatever the code calls them."""

from functools import partial
from typing import Any

import numpy as np

from fractile.demand.fit.curves import CURVE_NAMES
from fractile.demand.fit.fixed import FixedFit
from fractile.demand.fit.parameters import Coverage, Evidence, MeanAndSpread, Scaling, Tails
from fractile.demand.fit.recipe import Penalties
from fractile.demand.fitted import FittedModel
from fractile.demand.history.digest import HistoryDigest
from fractile.demand.saved.archive import Archive
from fractile.demand.saved.members import Member, check_arrays, fields_of, read_digest, read_spec
from fractile.demand.spec import Mix, Spec

VERSION = 1

_FIT, _TAILS, _SEEN = "parameters.mean_and_spread", "parameters.tails", "parameters.coverage"
_ARRAYS = {
    "catalogue/pools": Member("i", "group", "digest.pool_index"),
    "catalogue/rows_used": Member("i", "group", "digest.rows_used"),
    "catalogue/rows_left_out": Member("i", "group", "digest.rows_left_out"),
    "surface/levels": Member("f", "level", "parameters.levels"),
    "surface/level_slopes": Member("f", "bend pair level column", "parameters.level_slopes"),
    "shapes/multiplicative": Member("b", "fit"),
    "shapes/units": Member("f", "fit", f"{_FIT}.scaling.units"),
    "shapes/centres": Member("f", "fit column", f"{_FIT}.scaling.centres"),
    "shapes/scales": Member("f", "fit column", f"{_FIT}.scaling.scales"),
    "shapes/mean": Member("f", "fit coef", f"{_FIT}.mean_coefs"),
    "shapes/dispersion": Member("f", "fit coef", f"{_FIT}.dispersion_coefs"),
    "shapes/spread_limits": Member("f", "fit pair"),
    "shapes/converged": Member("b", "fit", f"{_FIT}.converged"),
    "shapes/sparse": Member("b", "fit", f"{_FIT}.intermittent"),
    "shapes/too_few_rows": Member("b", "fit", "parameters.evidence.too_few_rows"),
    "shapes/price_error": Member("f", "fit", "parameters.evidence.price_error"),
    "shapes/freedom": Member("f", "fit", "parameters.evidence.coefs_paid_for"),
    "optional/price_score": Member("f", "fit", "parameters.evidence.price_score"),
    "tails/paths": Member("f", "fit pair level", f"{_TAILS}.paths"),
    "tails/bends": Member("i", "fit", f"{_TAILS}.slopes_index"),
    "tails/blend": Member("f", "fit", f"{_TAILS}.level_specific"),
    "tails/mean_shift": Member("f", "fit coef", f"{_TAILS}.mean_shift_coefs"),
    "tails/converged": Member("b", "fit", f"{_TAILS}.converged"),
    "experience/lowest": Member("f", "fit column", f"{_SEEN}.lowest_terms"),
    "experience/highest": Member("f", "fit column", f"{_SEEN}.highest_terms"),
    "experience/typical": Member("f", "fit column", f"{_SEEN}.mean_terms"),
    "experience/rows": Member("f", "fit", f"{_SEEN}.tail_rows"),
    "experience/reach": Member("f", "fit", f"{_SEEN}.visible_level"),
    "experience/nonnegative": Member("b", "fit", f"{_SEEN}.nonnegative"),
    "experience/dominated": Member("b", "fit", f"{_SEEN}.has_outlier"),
}
_CLEAR_SCORE = 1e3
"""Far more standard errors than any test asks for."""


def read_options(archive: Archive) -> Spec:
    options = archive.header["options"]
    # The defaults of its time: one level for ever, and no borrowing without a pool.
    alone, no_calendar = options["pool"] is None, not options["calendar"]
    return read_spec(options, baseline="fixed", strictly_alone=alone, automatic_calendar=no_calendar)


def read(archive: Archive) -> FittedModel:
    spec, penalties = read_options(archive), archive.header["penalties"]
    tables = ("catalogue/latest", "catalogue/recent")
    digest = read_digest(archive, spec, tables, fields_of("digest", _ARRAYS, archive.arrays))
    arrays = {"optional/price_score": _price_score(archive.arrays, digest)} | archive.arrays
    check_arrays(arrays, _ARRAYS, digest, spec, bend=arrays["tails/bends"].max() + 1)
    used = Penalties(float(penalties["l1"]), float(penalties["l2"]))
    return FittedModel(spec, used, digest, _read_parameters(arrays, spec))


def _read_parameters(arrays: dict[str, Any], spec: Spec) -> FixedFit:
    curves = CURVE_NAMES.index("multiplicative"), CURVE_NAMES.index("additive")
    fields = partial(fields_of, members=_ARRAYS, arrays=arrays)
    borrowed = np.full(len(arrays["shapes/units"]), 0.0 if spec.pool is None else np.nan)
    least_spread, most_spread = arrays["shapes/spread_limits"].T
    fit = MeanAndSpread(
        scaling=Scaling(np.where(arrays["shapes/multiplicative"], *curves), **fields(f"{_FIT}.scaling")),
        dispersion_link="log" if spec.method == "auto" else "sqrt",
        least_spread=least_spread,
        most_spread=most_spread,
        **fields(_FIT),
    )
    return FixedFit(
        mean_and_spread=fit,
        evidence=Evidence(borrowed=borrowed, **fields("parameters.evidence")),
        tails=Tails(times_spread=_times_spread(spec), **fields(_TAILS)),
        coverage=Coverage(**fields(_SEEN)),
        **fields("parameters"),
    )


def _price_score(arrays: dict[str, Any], digest: HistoryDigest) -> Any:
    """Return each fit's |price slope| / standard error, or 1000 if there are several price terms or no error."""
    slope, error = arrays["shapes/mean"][:, 1], arrays["shapes/price_error"]
    is_alone = np.sum(digest.roles.follows_price & digest.roles.in_mean) == 1
    return np.divide(np.abs(slope), error, out=np.full(len(error), _CLEAR_SCORE), where=is_alone & (error > 0))


def _times_spread(spec: Spec) -> tuple[bool, bool]:
    """Return whether the quantile and the superquantile terms scale with the spread, which format 1 did not save."""
    if spec.method in ("auto", "glr") or spec.pool is not None:
        return True, True
    if isinstance(spec.method, Mix):
        return spec.method.quantile == "glr", spec.method.superquantile == "glr"
    return False, False
