"""Each group's rows on a common scale, with the columns that its history can support."""

from dataclasses import dataclass, replace

import numpy as np

from fractile._types import Ints, Mask
from fractile.demand.fit.curves import CURVE_NAMES, PriceCurve
from fractile.demand.fit.parameters import Scaling
from fractile.demand.fit.pools import Pools
from fractile.demand.fit.recipe import Recipe
from fractile.demand.tolerances import FINE_ROUNDING
from fractile.solvers.problem import Data, Settings
from fractile.solvers.subset import DEFAULT_TIME_LIMIT, best_subset, squared_error

# With fewer rows than this, or fewer to spare beyond the slopes, too few residuals are left to show a tail.
_LEAST_ROWS = 10
_SPARE_ROWS = 6
# One or two sales among zeros can be fitted exactly, by slopes that run off to infinity.
_LEAST_SALES = 3
# The groups share one time limit for their searches of subsets, but each gets at least this many seconds.
_LEAST_SEARCH_SECONDS = 1.0


@dataclass(frozen=True)
class StandardRows:
    data: Data
    """Terms with mean 0 and variance 1, or all zero if they take no part; demand in `scaling.units`."""
    scaling: Scaling
    too_few_rows: Mask
    subset_proven: Mask
    """False where the search for the best `max_features` columns ran out of time."""


def has_too_few_rows(data: Data, pools: Pools, free_slopes: Ints) -> Mask:
    """Mark the groups whose pool has too few rows to learn `free_slopes` slopes, or only one or two rows with sales."""
    sales = pools.sums(data.total(data.y != 0))
    is_short = pools.sums(data.masses) < np.maximum(_LEAST_ROWS, free_slopes + _SPARE_ROWS)
    return is_short | ((sales > 0) & (sales < _LEAST_SALES))


def standardise(data: Data, curve: PriceCurve, recipe: Recipe) -> StandardRows:
    """Centre and scale each group's terms and demand, and zero the columns that its rows cannot support."""
    units = data.mean(np.abs(data.y))
    units[units == 0] = 1
    z = curve.transformed(data.x, recipe.roles.log_offset, data.per_row(units))
    centres = data.mean(z)
    z -= data.per_row(centres)
    variances = data.mean(z * z)
    varies = recipe.learnable & (variances > (FINE_ROUNDING * centres) ** 2)
    pool_rows = recipe.pools.sums(data.masses)
    if recipe.pooled:
        # A pool's groups share one scale, so that their coefficients can be compared.
        z *= data.per_row(varies)
        variances = recipe.pools.sums(variances * varies * data.masses[:, None]) / pool_rows[:, None]
        varies = variances > 0

    too_few_rows = has_too_few_rows(data, recipe.pools, recipe.free_slopes(varies))
    takes_part = varies & ~too_few_rows[:, None]
    scales = takes_part / np.sqrt(np.where(takes_part, variances, 1))
    z *= data.per_row(scales)

    rows = StandardRows(
        data=replace(data, x=z, y=data.y / data.per_row(units)),
        scaling=Scaling(np.full(len(units), CURVE_NAMES.index(curve.name)), units, centres, scales),
        too_few_rows=too_few_rows,
        subset_proven=np.ones(len(units), dtype=bool),
    )
    if recipe.max_features is not None and recipe.max_features < recipe.roles.in_mean.sum():
        return _with_best_columns(rows, recipe.max_features, curve, recipe)
    return rows


def _with_best_columns(rows: StandardRows, count: int, curve: PriceCurve, recipe: Recipe) -> StandardRows:
    """Keep each group's best `count` columns of the mean by least squares, the price among them."""
    data, in_mean, groups = rows.data, recipe.roles.in_mean, len(rows.too_few_rows)
    candidates = replace(data, y=curve.straightened(data.y)).columns(in_mean)
    # The price's control stays with it, and is not counted.
    is_price, count = ~recipe.roles.is_penalised[in_mean], count + recipe.roles.is_control.sum()
    settings = Settings(time_limit=max(_LEAST_SEARCH_SECONDS, DEFAULT_TIME_LIMIT / groups))
    kept, proven = np.ones((groups, data.width), dtype=bool), np.ones(groups, dtype=bool)
    for group in range(groups):
        best = best_subset(squared_error, candidates.groups(np.arange(groups) == group), settings, count, is_price)
        kept[group, in_mean] = (best.coef[1:] != 0) | is_price
        proven[group] = best.converged
    return replace(
        rows,
        data=replace(data, x=data.x * data.per_row(kept)),
        scaling=replace(rows.scaling, scales=rows.scaling.scales * kept),
        subset_proven=proven,
    )
