"""Format 2 of saved models. Its names and meanings are fixed here, whatever the code calls them.

A file is a zip archive. It has a fixed fit, a moving level with its blend, or a moving level with a fixed fit around
it. Arrays are `.npy` files, most with a row for each fitted group, and then one for each pool's newcomers.

- `model.json`: `format`, `version`, the options, the chosen penalties, the terms with their categories, the period, and
  the names of the curves.
- `groups/`: each group's latest row and the rows that lags need (Parquet), and its pool and row counts.
- `evidence/`, `seen/`: the errors of the price's effect, and the range of each term in each group's history.
- `fixed/`, `tails/`: a fixed fit's curve, scaling and coefficients, and its noise's quantiles and superquantiles.
- `level/`, `track/`: a moving level's curve, slopes and half-life, and the period, demand and effect of each row that
  it has seen.
- `blend/`, `noise/`, `moving/`: the default's forecast around that level, which is the signals' weights and the errors'
  quantiles.
- `intraday/`, in the place of `blend/` for periods shorter than a day: the track's clock and effects, and the weights
  of the daily shape. `intraday` in `model.json` has the periods in a day, and the windows that the signals sum.

`format_2_extras.py`, `format_2_dates.py` and `format_2_rivals.py` list the optional members.
"""

import json
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from importlib.resources import files
from typing import Any

import numpy as np

from fractile.demand.fit.curves import CURVE_NAMES
from fractile.demand.fit.deflated import DeflatedFit
from fractile.demand.fit.fixed import FixedFit
from fractile.demand.fit.intraday.forecast import IntradayFit
from fractile.demand.fit.intraday.grid import Window
from fractile.demand.fit.intraday.parameters import DailyShape, DayTrack, DayWeights, Windows
from fractile.demand.fit.moving.constants import Constants
from fractile.demand.fit.moving.forecast import MovingFit
from fractile.demand.fit.moving.parameters import Blend, Effects, Level, Noise, Smoothing, Track
from fractile.demand.fit.parameters import Coverage, CurvePosterior, Evidence, MeanAndSpread, Scaling, Tails
from fractile.demand.fit.protocol import Fit
from fractile.demand.fit.recipe import Penalties
from fractile.demand.fitted import FittedModel
from fractile.demand.saved.archive import FORMAT, Archive, Unreadable
from fractile.demand.saved.format_2_dates import DIVIDED_OUT, GIVEN_EVENTS, add_dates, with_dates
from fractile.demand.saved.format_2_extras import add_extras, with_extras
from fractile.demand.saved.format_2_rivals import RIVALS, with_rivals
from fractile.demand.saved.members import (
    PLAIN_OPTIONS,
    Member,
    arrays_of,
    check_arrays,
    describe_history,
    fields_of,
    read_digest,
    read_spec,
)
from fractile.demand.spec import Mix, Spec
from fractile.tables.times import DAYS_IN_WEEK

VERSION = 2

_TABLES = ("groups/latest_rows", "groups/lag_rows")
_GROUPS = {
    "groups/pool": Member("i", "group", "pool_index"),
    "groups/rows_used": Member("i", "group", "rows_used"),
    "groups/rows_left_out": Member("i", "group", "rows_left_out"),
}
_KNOWLEDGE = {
    "evidence/too_few_rows": Member("b", "fit", "evidence.too_few_rows"),
    "evidence/price_error": Member("f", "fit", "evidence.price_error"),
    "evidence/price_score": Member("f", "fit", "evidence.price_score"),
    "evidence/freedom": Member("f", "fit", "evidence.coefs_paid_for"),
    "evidence/borrowed": Member("f", "fit", "evidence.borrowed"),
    "seen/lowest": Member("f", "fit column", "coverage.lowest_terms"),
    "seen/highest": Member("f", "fit column", "coverage.highest_terms"),
    "seen/mean": Member("f", "fit column", "coverage.mean_terms"),
    "seen/tail_rows": Member("f", "fit", "coverage.tail_rows"),
    "seen/visible_level": Member("f", "fit", "coverage.visible_level"),
    "seen/nonnegative": Member("b", "fit", "coverage.nonnegative"),
    "seen/outlier": Member("b", "fit", "coverage.has_outlier"),
}
_PRICING = {
    "pricing/covariance": Member("f", "fit priced priced", "evidence.price_covariance"),
    "pricing/curve_chances": Member("f", "fit curve", "evidence.curves.chances"),
    "pricing/curve_elasticities": Member("f", "fit curve", "evidence.curves.elasticities"),
    "pricing/usual_price": Member("f", "fit", "evidence.curves.usual_price"),
    "pricing/pivot_price": Member("f", "fit", "evidence.curves.pivot_price"),
    "pricing/ordinary_prices": Member("f", "fit pair", "coverage.ordinary_prices"),
}
"""Optional, but only all together. The axis `curve` is in the order of the header's curves."""
_SAFEGUARDS = {"pricing/rose_with_price": Member("b", "fit", "evidence.rose_with_price")}
"""Optional. A model of the default method that lacks it is planned by the rules that it was saved under."""
_FIT = "mean_and_spread"
_FIXED = _KNOWLEDGE | {
    "fixed/curve": Member("i", "fit", f"{_FIT}.scaling.curve_index"),
    "fixed/units": Member("f", "fit", f"{_FIT}.scaling.units"),
    "fixed/centres": Member("f", "fit column", f"{_FIT}.scaling.centres"),
    "fixed/scales": Member("f", "fit column", f"{_FIT}.scaling.scales"),
    "fixed/mean": Member("f", "fit coef", f"{_FIT}.mean_coefs"),
    "fixed/dispersion": Member("f", "fit coef", f"{_FIT}.dispersion_coefs"),
    "fixed/least_spread": Member("f", "fit", f"{_FIT}.least_spread"),
    "fixed/most_spread": Member("f", "fit", f"{_FIT}.most_spread"),
    "fixed/intermittent": Member("b", "fit", f"{_FIT}.intermittent"),
    "fixed/converged": Member("b", "fit", f"{_FIT}.converged"),
    "tails/levels": Member("f", "level", "levels"),
    "tails/slopes": Member("f", "bend pair level column", "level_slopes"),
    "tails/paths": Member("f", "fit pair level", "tails.paths"),
    "tails/slopes_row": Member("i", "fit", "tails.slopes_index"),
    "tails/slopes_weight": Member("f", "fit", "tails.level_specific"),
    "tails/mean_shift": Member("f", "fit coef", "tails.mean_shift_coefs"),
    "tails/converged": Member("b", "fit", "tails.converged"),
}
_LEVEL = {
    "level/terms_curve": Member("i", "fit", "effects.scaling.curve_index"),
    "level/units": Member("f", "fit", "effects.scaling.units"),
    "level/centres": Member("f", "fit column", "effects.scaling.centres"),
    "level/scales": Member("f", "fit column", "effects.scaling.scales"),
    "level/curve": Member("i", "fit", "effects.curve_index"),
    "level/slopes": Member("f", "fit column", "effects.slopes"),
    "level/shift": Member("f", "fit", "effects.shift"),
    "level/half_life": Member("f", "fit", "smoothing.half_life"),
    "level/variance_power": Member("f", "fit", "smoothing.variance_power"),
    "level/dispersion": Member("f", "fit", "smoothing.dispersion"),
    "level/ceiling": Member("f", "fit", "smoothing.ceiling"),
    "level/lumpy": Member("b", "fit", "smoothing.is_lumpy"),  # Optional: without it, no group is.
    "level/pool": Member("i", "fit", "pool_index"),
    "level/typical_error": Member("f", "fit", "typical_error"),
    "level/first": Member("f", "fit", "first_level"),
    "level/fitted_rows": Member("f", "fit", "fitted_rows"),
    "track/periods": Member("i", "row", "track.periods"),
    "track/demand": Member("f", "row", "track.demand"),
    "track/log_effects": Member("f", "row", "track.log_effects"),
    "track/log_offers": Member("f", "row", "track.log_offers"),
    "track/offsets": Member("i", "bound", "track.offsets"),
}
_AROUND_LEVEL = _KNOWLEDGE | {
    "noise/paths": Member("f", "pool variation level", "noise.pool_paths"),
    "noise/beyond": Member("f", "pool variation", "noise.beyond"),
    "noise/own_paths": Member("f", "fit level", "noise.own_paths"),
    "noise/whole": Member("b", "fit", "noise.is_whole"),
    "moving/can_price": Member("b", "fit", "can_price"),
    "moving/has_sales": Member("b", "fit", "has_sales"),
    "moving/converged": Member("b", "fit", "converged"),
}
_MOVING = _AROUND_LEVEL | {
    # The signals are in the order of `ForecastFeatures.mean_terms` and `scale_terms`, which is thus part of the format.
    "blend/mean": Member("f", "pool horizon signal", "blend.mean_coefs"),
    "blend/scale": Member("f", "pool scale_signal", "blend.scale_coefs"),
    "blend/widening": Member("f", "pool horizon", "blend.widening"),
}
_INTRADAY = _AROUND_LEVEL | {
    # Likewise, these signals are in the order of `PastDays.day_signals` and of `DayFeatures`.
    "intraday/clock": Member("i", "row", "shape.track.clock"),
    "intraday/log_effects": Member("f", "row", "shape.track.log_effects"),
    "intraday/log_drivers": Member("f", "row", "shape.track.log_drivers"),
    "intraday/drivers": Member("f", "fit column wave", "shape.weights.drivers"),
    "intraday/weekdays": Member("f", "fit period_of_week", "shape.weights.weekdays"),
    "intraday/days": Member("f", "fit day_signal", "shape.weights.days"),
    "intraday/means": Member("f", "fit horizon signal", "shape.weights.means"),
    "intraday/scales": Member("f", "fit horizon scale_signal", "shape.weights.scales"),
}
_PARTS = {"level": _LEVEL, "fixed": _FIXED, "intraday": _INTRADAY, "moving": _MOVING, "dated": DIVIDED_OUT}
_CURVE_ARRAYS = ("fixed/curve", "level/terms_curve", "level/curve", "rivals/terms_curve", "rivals/curve")
"""They hold places in the header's list of curves."""
_UNKNOWN = -1.0
"""Stands for NaN in `evidence/borrowed`, which a pooled model from format 1 cannot fill."""
_ADDED_OPTIONS = ("baseline", "automatic_calendar", "strictly_alone")

_Fields = Callable[[str], dict[str, Any]]


def write_options(spec: Spec) -> Archive:
    """Return what a model holds before it is fitted."""
    method = asdict(spec.method) if isinstance(spec.method, Mix) else spec.method
    options = {name: getattr(spec, name) for name in (*PLAIN_OPTIONS, *_ADDED_OPTIONS)} | {"method": method}
    options |= {name: value for name in ("curves", "holidays", "instruments") if (value := getattr(spec, name))}
    options |= {} if spec.compete_within is None else {"compete_within": spec.compete_within}
    tables = {} if spec.events is None else {GIVEN_EVENTS: spec.events}
    return Archive({"format": FORMAT, "version": VERSION, "options": options}, {}, tables)


def read_options(archive: Archive) -> Spec:
    options = archive.header["options"]
    curves = {name: [float(knot) for knot in knots] for name, knots in options.get("curves", {}).items()}
    special = {"holidays": options.get("holidays"), "events": archive.tables.get(GIVEN_EVENTS)}
    special |= {"instruments": list(options.get("instruments", [])), "compete_within": options.get("compete_within")}
    return read_spec(options, curves=curves, **special, **{name: options[name] for name in _ADDED_OPTIONS})


def write(model: FittedModel) -> Archive:
    parameters, digest = model.fit, model.digest
    unfitted = write_options(model.spec)
    header = unfitted.header | describe_history(model) | {"curves": CURVE_NAMES}
    arrays = arrays_of(digest, _GROUPS)
    for name, part in (parts := parameters.saved_parts()).items():
        arrays |= arrays_of(part, _PARTS[name])
    if level := parts.get("level"):
        header["level"] = {"cycles": level.cycles, "constants": level.smoothing.constants._asdict()}
    if intraday := parts.get("intraday"):
        header["intraday"] = {"slots": intraday.shape.slots, "windows": intraday.shape.windows._asdict()}
    if fixed := parts.get("fixed"):
        header["fixed"] = {"link": fixed.mean_and_spread.dispersion_link, "times_spread": fixed.tails.times_spread}
    if parameters.evidence.curves is not None:
        arrays |= arrays_of(parameters, _PRICING)
    if parameters.evidence.rose_with_price is not None:
        arrays |= arrays_of(parameters, _SAFEGUARDS)
    if model.rivals:
        arrays |= arrays_of(model.rivals, RIVALS)
    arrays["evidence/borrowed"] = np.nan_to_num(arrays["evidence/borrowed"], nan=_UNKNOWN)
    archive = Archive(
        header, arrays, dict(zip(_TABLES, (digest.latest_rows, digest.lag_sources), strict=True)) | unfitted.tables
    )
    add_extras(archive, digest)
    add_dates(archive, model)
    return archive


def read(archive: Archive) -> FittedModel:
    header, spec = archive.header, read_options(archive)
    if "level" in header:
        archive.arrays.setdefault("level/lumpy", np.zeros(len(archive.arrays["level/units"]), dtype=bool))
    digest = with_extras(read_digest(archive, spec, _TABLES, fields_of("", _GROUPS, archive.arrays)), archive, spec)
    members = _GROUPS | (_LEVEL if "level" in header else {})
    members |= _FIXED if "fixed" in header else _INTRADAY if "intraday" in header else _MOVING
    for optional in (_PRICING, _SAFEGUARDS):
        members |= {} if archive.arrays.keys().isdisjoint(optional) else optional
    lengths = {
        "bound": 1 + digest.is_fitted.sum(),
        "priced": digest.roles.follows_price.sum(),
        "curve": len(header["curves"]),
    }
    check_arrays(archive.arrays, members, digest, spec, **lengths)
    penalties = Penalties(float(header["penalties"]["l1"]), float(header["penalties"]["l2"]))
    arrays = _as_in_memory(archive)
    model = FittedModel(spec, penalties, digest, _read_parameters(header, arrays))
    return with_rivals(with_dates(model, archive), arrays)


def _as_in_memory(archive: Archive) -> dict[str, Any]:
    """Return the arrays with this release's numbering of the curves, and with NaN restored."""
    arrays, names = dict(archive.arrays), np.array(archive.header["curves"])
    for member in set(_CURVE_ARRAYS) & set(arrays):
        if unknown := set(names[np.unique(arrays[member])]) - set(CURVE_NAMES):
            raise Unreadable(
                f'has the price curve "{unknown.pop()}", from a newer release. Upgrade fractile to open it.'
            )
        arrays[member] = np.array([CURVE_NAMES.index(name) for name in names[arrays[member]]])
    for member in {"pricing/curve_chances", "pricing/curve_elasticities"} & set(arrays):
        arrays[member] = arrays[member] @ (names[:, None] == np.array(CURVE_NAMES))
    arrays["evidence/borrowed"] = np.where(arrays["evidence/borrowed"] == _UNKNOWN, np.nan, arrays["evidence/borrowed"])
    return arrays


def _read_parameters(header: dict[str, Any], arrays: dict[str, Any]) -> Fit:
    def fields_in(members: dict[str, Member]) -> _Fields:
        present = members | {name: member for name, member in (_PRICING | _SAFEGUARDS).items() if name in arrays}
        return partial(fields_of, members=present, arrays=arrays)

    if "level" not in header:
        return _read_fixed(header["fixed"], fields_in(_FIXED))
    level = _read_level(header["level"], fields_in(_LEVEL))
    offsets = level.track.offsets
    if offsets[0] != 0 or offsets[-1] != len(level.track.periods) or np.any(np.diff(offsets) < 1):
        raise ValueError("The track does not have each group's rows.")
    if "fixed" in header:
        return DeflatedFit.around(level, _read_fixed(header["fixed"], fields_in(_FIXED)))
    fields = fields_in(_INTRADAY if "intraday" in header else _MOVING)
    shared: dict[str, Any] = fields("") | {"level": level, "noise": Noise(**fields("noise"))}
    shared |= {"evidence": _read_evidence(fields), "coverage": Coverage(**fields("coverage"))}
    if "intraday" in header:
        return IntradayFit(shape=_read_daily_shape(header["intraday"], fields), **shared)
    return MovingFit(blend=Blend(**fields("blend")), **shared)


def _read_daily_shape(entry: dict[str, Any], fields: _Fields) -> DailyShape:
    def restored(value: Any) -> Any:
        """Turn JSON's lists back into windows, which start with a name, and into tuples."""
        if not isinstance(value, list):
            return value
        return Window(*value) if isinstance(value[0], str) else tuple(map(restored, value))

    if entry["windows"].keys() - set(Windows._fields):
        raise Unreadable("has constants from a newer release. Upgrade fractile to open it.")
    windows = Windows(**{name: restored(entry["windows"][name]) for name in Windows._fields})
    weights, slots = DayWeights(**fields("shape.weights")), int(entry["slots"])
    if weights.weekdays.shape[1] != DAYS_IN_WEEK * slots:
        raise ValueError("The weekdays' shapes do not have the periods of a week.")
    return DailyShape(slots, windows, DayTrack(**fields("shape.track")), weights)


def _read_evidence(fields: _Fields) -> Evidence:
    curves = fields("evidence.curves")
    return Evidence(curves=CurvePosterior(**curves) if curves else None, **fields("evidence"))


def _read_fixed(entry: dict[str, Any], fields: _Fields) -> FixedFit:
    scaling, (quantile, superquantile) = Scaling(**fields(f"{_FIT}.scaling")), entry["times_spread"]
    return FixedFit(
        mean_and_spread=MeanAndSpread(scaling=scaling, dispersion_link=entry["link"], **fields(_FIT)),
        evidence=_read_evidence(fields),
        tails=Tails(times_spread=(quantile, superquantile), **fields("tails")),
        coverage=Coverage(**fields("coverage")),
        **fields(""),
    )


def _read_level(entry: dict[str, Any], fields: _Fields) -> Level:
    """Rebuild the moving level of demand. Constants that the header lacks come from `format_2_constants.json`."""
    saved = json.loads((files(__package__) / "format_2_constants.json").read_text()) | entry.get("constants", {})
    constants: dict[str, Any] = {name: tuple(one) if isinstance(one, list) else one for name, one in saved.items()}
    if constants.keys() - set(Constants._fields):
        raise Unreadable("has constants from a newer release. Upgrade fractile to open it.")
    return Level(
        effects=Effects(scaling=Scaling(**fields("effects.scaling")), **fields("effects")),
        smoothing=Smoothing(constants=Constants(**constants), **fields("smoothing")),
        track=Track(**fields("track")),
        cycles=[int(cycle) for cycle in entry["cycles"]],
        **fields(""),
    )
