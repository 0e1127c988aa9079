"""The two tables that a fitted model gives: its summary, and its predictions."""

import warnings

import numpy as np
import polars as pl

from fractile._types import Floats
from fractile.demand.fit.curves import CURVE_NAMES
from fractile.demand.fit.methods import method_for
from fractile.demand.fitted import FittedModel
from fractile.demand.history.terms import PRICE
from fractile.demand.predict.forecast import FittedForecast
from fractile.demand.predict.upcoming import upcoming_rows
from fractile.tables.clean import CleanTable
from fractile.tables.frames import beside, pick, require_columns

# Half the step in the logarithm of price, for a central difference that is exact to about eight digits.
_ELASTICITY_STEP = 1e-4
# Each row holds its paths while it is predicted, so this many take some tens of megabytes.
_CHUNK_ROWS = 50_000
_WARNINGS = {
    "unseen_category": "with a category never seen, which is taken as average",
    "missing_lag": "without the earlier period that a lag needs, which is taken as average",
    "new_group": "of a group without a history, which is taken as the average of its pool",
}
"""The flags that a prediction warns of, since its table has no column for them."""


def summary_table(model: FittedModel) -> pl.DataFrame:
    spec, digest, rows = model.spec, model.digest, upcoming_rows(model, None)
    parameters = rows.forecast.row_parameters
    fit, level_specific = parameters.mean_and_spread, parameters.tails.level_specific
    fits = pl.DataFrame(
        {
            "form": np.array(CURVE_NAMES)[fit.scaling.curve_index],
            "method": method_for(spec.method).describe(level_specific),
            "level_specific": level_specific,
            "elasticity": np.where(rows.price_effect_unknown, np.nan, _elasticity(rows.forecast)),
            "converged": parameters.converged,
        }
    )
    if spec.l1 or spec.l2 or spec.max_features:
        names = np.array(digest.terms.names)
        terms_used = pl.Series([", ".join(names[slopes != 0]) for slopes in fit.mean_coefs[:, 1:]])
        fits = fits.with_columns(l1=model.penalties.l1, l2=model.penalties.l2, terms=terms_used)
    fits = fits.fill_nan(None).select(pl.when(pl.Series(rows.has_forecast)).then(pl.all()))
    counts = pl.DataFrame({"rows": digest.rows_used, "rows_left_out": digest.rows_left_out})
    return beside(pick(digest.latest_rows, spec.by), counts.hstack(fits))


def _elasticity(forecast: FittedForecast) -> Floats:
    """`d ln(mean) / d ln(price)` at each row's mean past price; NaN where the mean is not positive."""
    mean_price = forecast.row_parameters.coverage.mean_terms[:, [PRICE]]
    below, at, above = forecast.at(mean_price * np.exp([-_ELASTICITY_STEP, 0, _ELASTICITY_STEP])).mean.T
    return (above - below) / (2 * _ELASTICITY_STEP) / np.where(at > 0, at, np.nan)


def prediction_table(model: FittedModel, table: CleanTable, level: float) -> pl.DataFrame:
    """The columns `mean`, `quantile` and `superquantile`. It warns `DemandModel.predict`'s caller of doubtful rows."""
    levels = model.parameters.levels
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
        tails = demand.tails(np.full((len(chunk), 1), level))
        mean[chunk], quantile[chunk], superquantile[chunk] = np.hstack(
            [demand.mean, tails.quantile, tails.superquantile]
        ).T

    doubts = {"without a price, a driver or a known group, and so without a prediction": ~usable}
    doubts |= {reason: usable & rows.flags[code] for code, reason in _WARNINGS.items()}
    if found := [f"{doubted.sum():,} row(s) {reason}" for reason, doubted in doubts.items() if doubted.any()]:
        warnings.warn("; ".join(found) + ".", stacklevel=3)
    return pl.DataFrame({"mean": mean, "quantile": quantile, "superquantile": superquantile}).fill_nan(None)
