"""Format 1. Its names and meanings are fixed here, whatever the code calls them. docs/files.md describes it."""

from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import numpy as np

from fractile.demand.fit.curves import CURVE_NAMES
from fractile.demand.fit.parameters import Coverage, Evidence, MeanAndSpread, Parameters, Scaling, Tails
from fractile.demand.fit.recipe import Penalties
from fractile.demand.fitted import FittedModel
from fractile.demand.history import lags
from fractile.demand.history.digest import HistoryDigest
from fractile.demand.history.periods import Timeline
from fractile.demand.history.terms import column_roles
from fractile.demand.saved.archive import FORMAT, Archive
from fractile.demand.spec import Mix, Spec
from fractile.tables.terms import Term, Terms

VERSION = 1


@dataclass(frozen=True)
class _Member:
    kind: str
    """NumPy's code: `f` for fractions, `i` for whole numbers and `b` for flags."""
    axes: str
    """Their names. Axes of one name have one length throughout a file."""
    path: str | None = None
    """Where a `FittedModel` holds it, unless it is converted."""


_FIT, _TAILS, _SEEN = "parameters.mean_and_spread", "parameters.tails", "parameters.coverage"
_ARRAYS = {
    "catalogue/pools": _Member("i", "group", "digest.pool_index"),
    "catalogue/rows_used": _Member("i", "group", "digest.rows_used"),
    "catalogue/rows_left_out": _Member("i", "group", "digest.rows_left_out"),
    "surface/levels": _Member("f", "level", "parameters.levels"),
    "surface/level_slopes": _Member("f", "bend pair level column", "parameters.level_slopes"),
    "shapes/multiplicative": _Member("b", "fit"),
    "shapes/units": _Member("f", "fit", f"{_FIT}.scaling.units"),
    "shapes/centres": _Member("f", "fit column", f"{_FIT}.scaling.centres"),
    "shapes/scales": _Member("f", "fit column", f"{_FIT}.scaling.scales"),
    "shapes/mean": _Member("f", "fit coef", f"{_FIT}.mean_coefs"),
    "shapes/dispersion": _Member("f", "fit coef", f"{_FIT}.dispersion_coefs"),
    "shapes/spread_limits": _Member("f", "fit pair"),
    "shapes/converged": _Member("b", "fit", f"{_FIT}.converged"),
    "shapes/sparse": _Member("b", "fit", f"{_FIT}.intermittent"),
    "shapes/too_few_rows": _Member("b", "fit", "parameters.evidence.too_few_rows"),
    "shapes/price_error": _Member("f", "fit", "parameters.evidence.price_error"),
    "shapes/freedom": _Member("f", "fit", "parameters.evidence.coefs_paid_for"),
    "optional/price_score": _Member("f", "fit", "parameters.evidence.price_score"),
    "tails/paths": _Member("f", "fit pair level", f"{_TAILS}.paths"),
    "tails/bends": _Member("i", "fit", f"{_TAILS}.slopes_index"),
    "tails/blend": _Member("f", "fit", f"{_TAILS}.level_specific"),
    "tails/mean_shift": _Member("f", "fit coef", f"{_TAILS}.mean_shift_coefs"),
    "tails/converged": _Member("b", "fit", f"{_TAILS}.converged"),
    "experience/lowest": _Member("f", "fit column", f"{_SEEN}.lowest_terms"),
    "experience/highest": _Member("f", "fit column", f"{_SEEN}.highest_terms"),
    "experience/typical": _Member("f", "fit column", f"{_SEEN}.mean_terms"),
    "experience/rows": _Member("f", "fit", f"{_SEEN}.tail_rows"),
    "experience/reach": _Member("f", "fit", f"{_SEEN}.visible_level"),
    "experience/nonnegative": _Member("b", "fit", f"{_SEEN}.nonnegative"),
    "experience/dominated": _Member("b", "fit", f"{_SEEN}.has_outlier"),
}
_CLEAR_SCORE = 1e3
"""Far more standard errors than any test asks for."""
_LAG_KEYS = {"__group": lags.GROUP, "__period": lags.PERIOD}
"""The keys of the table `catalogue/recent`, and their names in memory."""
_PLAIN_OPTIONS = (
    *("demand", "price", "drivers", "spread", "categorical", "by", "pool", "time", "lags", "calendar"),
    *("sold_out", "form", "l1", "l2", "max_features"),
)
"""Those that `Spec` holds under the same name, and as JSON does."""


def write_options(spec: Spec) -> dict[str, Any]:
    """The part of the header that a model has before it is fitted."""
    method: Any = spec.method
    if isinstance(method, Mix):
        method = {"mean": method.mean, "quantile": method.quantile, "superquantile": method.superquantile}
    options = {name: getattr(spec, name) for name in _PLAIN_OPTIONS} | {"method": method}
    return {"format": FORMAT, "version": VERSION, "options": options} | ({"alone": True} if spec.strictly_alone else {})


def read_options(header: dict[str, Any]) -> Spec:
    options = header["options"]
    method = Mix(**options["method"]) if isinstance(options["method"], dict) else options["method"]
    return Spec(
        method=method, strictly_alone=header.get("alone", False), **{name: options[name] for name in _PLAIN_OPTIONS}
    )


def write(model: FittedModel) -> Archive:
    digest, fit, timeline = model.digest, model.parameters.mean_and_spread, model.digest.timeline
    if others := set(np.array(CURVE_NAMES)[fit.scaling.curve_index]) - {"additive", "multiplicative"}:
        raise ValueError(f'Format 1 cannot hold the price curve "{others.pop()}".')
    header = write_options(model.spec) | {
        "penalties": {"l1": model.penalties.l1, "l2": model.penalties.l2},
        "terms": _write_terms(digest),
        "timeline": timeline
        and {"column": model.spec.time, "unit": timeline.unit, "step": timeline.step, "origin": timeline.origin},
    }
    arrays = {name: attrgetter(member.path)(model) for name, member in _ARRAYS.items() if member.path}
    arrays["shapes/multiplicative"] = fit.scaling.curve_index == CURVE_NAMES.index("multiplicative")
    arrays["shapes/spread_limits"] = np.column_stack([fit.least_spread, fit.most_spread])
    recent = digest.lag_sources.rename({name: saved for saved, name in _LAG_KEYS.items()}, strict=False)
    return Archive(header, arrays, {"catalogue/latest": digest.latest_rows, "catalogue/recent": recent})


def _write_terms(digest: HistoryDigest) -> list[dict[str, Any]]:
    roles = digest.roles
    return [
        {
            "text": term.text,
            "is_sql": term.is_sql,
            "categories": term.categories,
            "in_mean": roles.in_mean[span.start],
            "in_spread": roles.in_spread[span.start],
            "log_offset": None if np.isnan(roles.log_offset[span.start]) else roles.log_offset[span.start],
        }
        for term, span in zip(digest.terms.terms, digest.terms.spans, strict=True)
    ]


def read(archive: Archive) -> FittedModel:
    spec, penalties = read_options(archive.header), archive.header["penalties"]
    digest = _read_digest(archive, spec)
    arrays = {"optional/price_score": _price_score(archive.arrays, digest)} | archive.arrays
    _check_arrays(arrays, digest, spec)
    used = Penalties(float(penalties["l1"]), float(penalties["l2"]))
    return FittedModel(spec, used, digest, _read_parameters(arrays, spec))


def _read_digest(archive: Archive, spec: Spec) -> HistoryDigest:
    entries, timeline = archive.header["terms"], archive.header["timeline"]
    terms = Terms([Term(entry["text"], entry["is_sql"], entry["categories"]) for entry in entries])
    in_mean, in_spread, offsets = ([entry[key] for entry in entries] for key in ("in_mean", "in_spread", "log_offset"))
    return HistoryDigest(
        terms=terms,
        roles=column_roles(terms, spec, in_mean, in_spread, np.array(offsets, dtype=float)),
        timeline=timeline and Timeline(timeline["unit"], timeline["step"], timeline["origin"]),
        latest_rows=archive.tables["catalogue/latest"],
        lag_sources=archive.tables["catalogue/recent"].rename(_LAG_KEYS, strict=False),
        **_fields_of("digest", archive.arrays),
    )


def _read_parameters(arrays: dict[str, Any], spec: Spec) -> Parameters:
    curves = CURVE_NAMES.index("multiplicative"), CURVE_NAMES.index("additive")
    least_spread, most_spread = arrays["shapes/spread_limits"].T
    fit = MeanAndSpread(
        scaling=Scaling(np.where(arrays["shapes/multiplicative"], *curves), **_fields_of(f"{_FIT}.scaling", arrays)),
        dispersion_link="log" if spec.method == "auto" else "sqrt",
        least_spread=least_spread,
        most_spread=most_spread,
        **_fields_of(_FIT, arrays),
    )
    return Parameters(
        mean_and_spread=fit,
        evidence=Evidence(**_fields_of("parameters.evidence", arrays)),
        tails=Tails(times_spread=_times_spread(spec), **_fields_of(_TAILS, arrays)),
        coverage=Coverage(**_fields_of(_SEEN, arrays)),
        **_fields_of("parameters", arrays),
    )


def _price_score(arrays: dict[str, Any], digest: HistoryDigest) -> Any:
    """For a file without one. Where several terms follow the price, their joint effect passes for clear."""
    slope, error = arrays["shapes/mean"][:, 1], arrays["shapes/price_error"]
    is_alone = np.sum(digest.roles.follows_price & digest.roles.in_mean) == 1
    return np.divide(np.abs(slope), error, out=np.full(len(error), _CLEAR_SCORE), where=is_alone & (error > 0))


def _fields_of(record: str, arrays: dict[str, Any]) -> dict[str, Any]:
    """The saved arrays that the record at this path holds, by the names of its fields."""
    places = {name: member.path.rpartition(".") for name, member in _ARRAYS.items() if member.path}
    return {field: arrays[name] for name, (owner, _, field) in places.items() if owner == record}


def _times_spread(spec: Spec) -> tuple[bool, bool]:
    """The format does not store this: only the regressions of a published method, unpooled, leave the spread out."""
    if spec.method in ("auto", "glr") or spec.pool is not None:
        return True, True
    if isinstance(spec.method, Mix):
        return spec.method.quantile == "glr", spec.method.superquantile == "glr"
    return False, False


def _check_arrays(arrays: dict[str, Any], digest: HistoryDigest, spec: Spec) -> None:
    """Refuse an array of the wrong type or shape, or with a value that no fit gives."""
    columns, fitted_pools = len(digest.terms.names), digest.pool_index[digest.is_fitted]
    newcomers = 0 if spec.pool is None else len(np.unique(fitted_pools))
    lengths = {
        "group": len(digest.latest_rows),
        "fit": len(fitted_pools) + newcomers,
        "column": columns,
        "coef": 1 + columns,
        "pair": 2,
        "level": len(arrays["surface/levels"]),
        "bend": arrays["tails/bends"].max() + 1,
    }
    for name, member in _ARRAYS.items():
        array, shape = arrays[name], tuple(lengths[axis] for axis in member.axes.split())
        if array.dtype.kind != member.kind or array.shape != shape or not np.isfinite(array).all():
            raise ValueError(f'The array "{name}" is not as the format describes it.')
