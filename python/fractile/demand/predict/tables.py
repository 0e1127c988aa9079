"""The two tables that a fitted model gives: its summary, and its predictions."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from fractile._types import Floats
from fractile.demand.fit.curves import CURVE_NAMES
from fractile.demand.fit.methods import method_for
from fractile.demand.fit.row_terms import RowTerms
from fractile.demand.fitted import FittedModel
from fractile.demand.history.terms import PRICE
from fractile.demand.predict.falling import forecast_for
from fractile.demand.predict.upcoming import upcoming_rows
from fractile.demand.tolerances import CENTRAL_STEP
from fractile.tables.clean import CleanTable
from fractile.tables.frames import beside, pick, require_columns

# Each row holds its quantile grid while it is predicted, so this many take some tens of megabytes.
_CHUNK_ROWS = 50_000
_WARNINGS = {
    "unseen_category": "with a category never seen, which is taken as average",
    "missing_lag": "without the earlier period that a lag needs, which is taken as average",
    "new_group": "of a group without a history, which is taken as the average of its pool",
    "holidays_unknown": "beyond the model's calendar, which are taken as ordinary days",
}
"""The flags that a prediction warns of, since its table has no column for them."""


def summary_table(model: FittedModel) -> pl.DataFrame:
    spec, digest, parameters, rows = model.spec, model.digest, model.fit, upcoming_rows(model, None)
    fit_index, fitted, level = rows.terms.fit_index, parameters.summary(), parameters.level
    level_specific: Floats
    slopes, level_specific, methods = fitted.slopes, np.zeros(len(fit_index)), ["one-step"] * len(fit_index)
    if fitted.level_specific is not None:
        level_specific = fitted.level_specific[fit_index]
        methods = method_for(spec.method).describe(level_specific)
    usual_demand, elasticity = _at_usual_terms(model, rows.terms)
    has_elasticity = ~rows.price_effect_unknown | (parameters.evidence.borrowed[fit_index] > 0)
    fits: dict[str, Any] = {
        "form": np.array(CURVE_NAMES)[fitted.curve_index[fit_index]],
        "method": methods,
        "level_specific": level_specific,
        "elasticity": np.where(has_elasticity, elasticity, np.nan),
        "converged": parameters.converged[fit_index],
    }
    if spec.l1 or spec.l2 or spec.max_features:
        terms_used = [", ".join(np.array(digest.terms.names)[own != 0]) for own in slopes[fit_index]]
        fits |= {"l1": model.penalties.l1, "l2": model.penalties.l2, "terms": terms_used}
    price_slope = slopes[fit_index, PRICE]
    per_slope = np.abs(elasticity) / np.where(has_elasticity & (price_slope != 0), np.abs(price_slope), np.nan)
    fits |= {
        "elasticity_error": per_slope * parameters.evidence.price_error[fit_index],
        "borrowed": np.where(has_elasticity, parameters.evidence.borrowed[fit_index], np.nan),
        "baseline": "moving" if level else "fixed",
        "level": usual_demand,
        "half_life": level.smoothing.half_life[fit_index] if level else np.nan,
    }
    fits |= {} if digest.instrument_f is None else {"instrument_f": digest.instrument_f}
    table = pl.DataFrame(fits).fill_nan(None).select(pl.when(pl.Series(rows.has_forecast)).then(pl.all()))
    counts = pl.DataFrame({"rows": digest.rows_used, "rows_left_out": digest.rows_left_out})
    return beside(pick(digest.latest_rows, spec.by), counts.hstack(table))


def _at_usual_terms(model: FittedModel, terms: RowTerms) -> tuple[Floats, Floats]:
    """Return, at each mean past price, demand with average drivers and the price elasticity with the row's own."""
    mean_price = model.fit.coverage.mean_terms[terms.fit_index][:, [PRICE]]
    prices = mean_price * np.exp([-CENTRAL_STEP, 0, CENTRAL_STEP])
    below, at, above = forecast_for(model.fit, terms).at(prices).mean.T
    average = forecast_for(model.fit, replace(terms, x=np.full_like(terms.x, np.nan), dates=None)).at(mean_price).mean
    return average[:, 0], (above - below) / (2 * CENTRAL_STEP) / np.where(at > 0, at, np.nan)


def prediction_table(model: FittedModel, table: CleanTable, level: float) -> pl.DataFrame:
    """Return the columns `mean`, `quantile` and `superquantile`, and warn `predict`'s caller of doubtful rows."""
    levels = model.fit.levels
    if not levels[0] <= level <= levels[-1]:
        raise ValueError(f"A demand model covers the levels from {levels[0]:g} to {levels[-1]:g}, not {level:g}.")
    require_columns(table.frame, [model.spec.price], " in the upcoming rows")
    rows = upcoming_rows(model, table)
    usable = rows.has_forecast & ~np.isnan(rows.current_price) & ~rows.flags["missing_driver"]
    mean, quantile, superquantile = np.full((3, len(usable)), np.nan)
    usable_rows = np.flatnonzero(usable)
    for start in range(0, len(usable_rows), _CHUNK_ROWS):
        chunk = usable_rows[start : start + _CHUNK_ROWS]
        demand = rows.forecast.take(chunk).at(rows.current_price[chunk, None])
        levels = np.full((len(chunk), 1), level)
        mean[chunk], quantile[chunk] = demand.mean[:, 0], demand.quantile(levels)[:, 0]
        superquantile[chunk] = demand.superquantile(levels)[:, 0]

    doubts = {"without a price, a driver or a known group, and so without a prediction": ~usable}
    doubts |= {reason: usable & rows.flag(code) for code, reason in _WARNINGS.items()}
    for message in rows.warnings:
        warnings.warn(message, stacklevel=3)
    if found := [f"{doubted.sum():,} row(s) {reason}" for reason, doubted in doubts.items() if doubted.any()]:
        warnings.warn("; ".join(found) + ".", stacklevel=3)
    return pl.DataFrame({"mean": mean, "quantile": quantile, "superquantile": superquantile}).fill_nan(None)
