"""The allowed prices that the history can judge, and the allowed price that changes least."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import polars as pl

from fractile._types import Floats, Ints, Mask
from fractile.demand.model import UpcomingRows
from fractile.planning.problem.price_groups import any_in_price_group, over_price_groups
from fractile.planning.problem.prices import AllowedPrices, either

# A price of zero has no logarithm, so a range starts no lower than this share of its top.
_LEAST_PRICE_SHARE = 1e-6
# A grid is coarse for a price if the history's range has none of it within this share, or within this many times the
# distance to one outside: in quarters, 4.99 becomes 5.00 and not 4.75.
_COARSE, _MUCH_FURTHER = 0.05, 20


@dataclass(frozen=True)
class HistoryRange:
    """The prices to search in each row, which are the same throughout a price group."""

    searched: AllowedPrices
    least_change: Floats
    """The allowed price nearest to the current one, or to its price group's median. NaN if there is none."""

    @classmethod
    def of(
        cls,
        hard: AllowedPrices,
        may_stay: Mask,
        given_ends: Mask,
        upcoming: UpcomingRows,
        cost: Floats,
        price_group: Ints,
    ) -> Self:
        """Narrow the allowed new prices, `hard`, to the range that each row's history has seen.

        `may_stay` tells where the current price is allowed. `given_ends`, of shape (2, row), tells where the user gave
        a lowest and a highest price, which replace the history's.
        """
        is_known, cost = ~upcoming.price_effect_unknown, over_price_groups(np.fmax, cost, price_group)
        current = _group_price(upcoming.current_price, cost, price_group)
        low = np.where(given_ends[0], 0, upcoming.lowest_price_seen)
        high = np.where(given_ends[1], np.inf, upcoming.highest_price_seen)
        low = over_price_groups(np.fmin, np.where(is_known, low, np.nan), price_group)
        high = over_price_groups(np.fmax, np.where(is_known, high, np.nan), price_group)
        searched = _within_or_nearest(hard, low, high)

        # On a coarse grid, one old offer could be the only price in range. The current price's neighbours join it.
        is_gridded = (hard.step > 0) & (current >= low) & (current <= high)
        inside, outside = (np.abs(prices.nearest(current) - current) for prices in (searched, hard))
        is_stranded = is_gridded & (inside > np.minimum(_COARSE * current, _MUCH_FURTHER * outside))
        below, above = np.maximum(_rounded(hard, current, -1), 0), _rounded(hard, current, 1)
        wider = hard & AllowedPrices.between(np.minimum(searched.low, below), np.maximum(searched.high, above))
        searched = either(is_stranded, wider, searched)

        # Where the history cannot tell prices apart, there is only the least change.
        anchor = np.where(np.isnan(current), _group_price(upcoming.highest_price_seen, cost, price_group), current)
        nearest = np.where(may_stay, current, _nearest_above_cost(either(is_gridded, searched, hard), anchor, cost))
        can_choose = any_in_price_group(is_known, price_group)
        allowed_prices = either(can_choose, searched, AllowedPrices.only(nearest))
        return cls(allowed_prices, np.where(np.isnan(current), np.nan, nearest))


def nearest_to_current(allowed: AllowedPrices, upcoming: UpcomingRows, cost: Floats, price_group: Ints) -> Floats:
    """Return the allowed price nearest to each price group's current one, or else to its median recent one."""
    cost = over_price_groups(np.fmax, cost, price_group)
    prices = np.where(np.isnan(upcoming.current_price), upcoming.median_price, upcoming.current_price)
    return _nearest_above_cost(allowed, _group_price(prices, cost, price_group), cost)


def _group_price(prices: Floats, cost: Floats, price_group: Ints) -> Floats:
    """Return for each row the lower median of its price group's prices: of those above `cost`, if any is."""
    if np.array_equal(price_group, np.arange(len(price_group))):
        return prices
    table = pl.DataFrame({"paying": np.where(prices > cost, prices, np.nan), "any": prices, "group": price_group})
    middles = (pl.col(name).fill_nan(None).quantile(0.5, "lower").over("group") for name in ("paying", "any"))
    return table.select(pl.coalesce(middles)).to_series().to_numpy()


def _rounded(grid: AllowedPrices, prices: Floats, direction: int) -> Floats:
    """Round one price for each row to the step of `grid`: down for a `direction` of -1, and up for 1."""
    return grid.rounded(prices[:, None], direction)[:, 0]


def _within_or_nearest(hard: AllowedPrices, low: Floats, high: Floats) -> AllowedPrices:
    """Return the allowed prices from `low` to `high`; if none, the steps around them, or else the nearest."""
    within = hard & AllowedPrices.between(low, high)
    around = AllowedPrices.between(np.maximum(_rounded(hard, low, -1), 0), _rounded(hard, high, 1))
    within = either(within.valid, within, hard & around)
    within = either(within.valid, within, AllowedPrices.only(hard.nearest(np.where(low > hard.high, low, high))))
    within = replace(within, low=np.where(within.low == 0, _LEAST_PRICE_SHARE * within.high, within.low))
    # A user's own model has no history, and so a row may be left without an end.
    return either(np.isinf(within.high), AllowedPrices.only(np.full(len(low), np.nan)), within)


def _nearest_above_cost(allowed: AllowedPrices, prices: Floats, cost: Floats) -> Floats:
    """Return the allowed price nearest to each of these, but round none down to its cost."""
    nearest, above = allowed.nearest(prices), allowed & AllowedPrices.between(prices, np.full(len(prices), np.inf))
    goes_up = (nearest <= cost) & (prices > cost) & above.valid
    return np.where(allowed.contains(prices[:, None])[:, 0], prices, np.where(goes_up, above.low, nearest))
