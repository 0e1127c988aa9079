"""Integrals of demand's distribution, from its quantiles. These are linear between their levels, and flat beyond."""

from collections.abc import Callable

import numpy as np

from fractile import _core
from fractile._levels import bracket, cell_widths
from fractile._types import Floats, Mask
from fractile.demand.model import DemandAtPrices, QuantileGrid, Safeguards


def _covered_shares(demand: QuantileGrid, stock: Floats) -> Floats:
    """Return the share of each step between two levels in which demand is at most the stock."""
    starts, steps = demand.quantiles[..., :-1], np.diff(demand.quantiles)
    surplus = stock[..., None] - starts
    is_crossed = (surplus > 0) & (surplus < steps)
    fully_covered = (demand.quantiles[..., 1:] <= stock[..., None]).astype(float)
    return np.divide(surplus, steps, out=fully_covered, where=is_crossed)


def expected_leftover(demand: QuantileGrid, stock: Floats) -> Floats:
    """Return the expected leftover of each stock, `E max(stock - demand, 0)`."""
    floors, stocks = ((amount - demand.shift + 0 * stock) / demand.scale for amount in (demand.floor, stock))
    standard = np.ascontiguousarray(demand.standard).reshape(stock.size, -1)
    leftovers = _core.expected_leftovers(demand.levels, standard, floors.ravel(), stocks.ravel())
    return demand.scale * leftovers.reshape(stock.shape)


def chance_in_stock(demand: QuantileGrid, stock: Floats) -> Floats:
    """Return the chance that demand is at most the stock, but no more than the grid's highest level."""
    between = np.einsum("...l,l->...", _covered_shares(demand, stock), np.diff(demand.levels))
    return demand.levels[0] * (demand.quantiles[..., 0] <= stock) + between


def demand_up_to(demand: QuantileGrid) -> Callable[[Floats], Floats]:
    """Return the function that integrates demand's quantiles from the level 0 to any other."""
    grid, quantiles = demand.levels, demand.quantiles
    trapezoids = np.diff(grid) / 2 * (quantiles[..., :-1] + quantiles[..., 1:])
    at_grid = np.cumsum(np.concatenate([grid[0] * quantiles[..., :1], trapezoids], axis=-1), axis=-1)

    def integral(levels: Floats) -> Floats:
        within, place = np.clip(levels, grid[0], grid[-1]), bracket(grid, levels)
        start, so_far = (np.take_along_axis(one, place.below[..., None], -1)[..., 0] for one in (quantiles, at_grid))
        end = place.interpolate(quantiles)
        return so_far + (within - grid[place.below]) * (start + end) / 2 + (levels - within) * end

    return integral


def stocked_quantiles(
    demand: DemandAtPrices, nonnegative: Mask, safeguards: Safeguards, is_counted: Mask
) -> tuple[Floats, Floats, Floats]:
    """Return the levels, the quantiles and the mean of the demand that a stock is run against, period after period.

    Cutting a slow seller's quantiles off at zero raises their mean, which would sell more than is demanded. So they are
    scaled down to the model's own mean; the default method does that only where the median is zero.
    """
    grid, mean = demand.quantile_grid(), np.maximum(demand.mean, 0)
    of_grid = grid.quantiles @ cell_widths(grid.levels)
    is_too_high = nonnegative[:, None] & (of_grid > mean)
    if safeguards is Safeguards.ALL:
        # Where most periods have sales, the excess lies in a heavy upper tail, which must not shrink the order.
        median = grid.quantiles[..., np.searchsorted(grid.levels, 0.5)]
        is_too_high &= np.where(is_counted[:, None], median.round(), median) == 0
    factor = np.divide(mean, of_grid, out=np.ones_like(mean), where=is_too_high)
    return grid.levels, grid.quantiles * factor[..., None], mean
