"""Of the prices that the limits allow, those that the history can judge, and the one that changes least."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import polars as pl

from fractile._types import Floats, Ints, Mask
from fractile.demand.model import UpcomingRows
from fractile.planning.prices.allowed import AllowedPrices, either
from fractile.planning.prices.families import any_in_family, over_families

# A price of zero has no logarithm, so a range starts no lower than this share of its top.
_LEAST_PRICE_SHARE = 1e-6
# A grid is coarse for a price if the history's range has none of it within this share, or within this many times the
# distance to one outside: in quarters, 4.99 becomes 5.00 and not 4.75.
_COARSE, _MUCH_FURTHER = 0.05, 20


@dataclass(frozen=True)
class HistoryRange:
    """An entry for each row, the same throughout a family."""

    searched: AllowedPrices
    least_change: Floats
    """The allowed price nearest to the current one, or to the middle one of its family's. NaN if there is none."""

    @classmethod
    def of(
        cls,
        hard: AllowedPrices,
        may_stay: Mask,
        given_ends: Mask,
        upcoming: UpcomingRows,
        cost: Floats,
        families: Ints,
    ) -> Self:
        """`hard` has the new prices that are allowed, and `may_stay` tells where the current one is too.

        `given_ends`, of shape (2, row), tells where the user gave a lowest and a highest price. An end that is not
        given is the history's.
        """
        is_known, cost = ~upcoming.price_effect_unknown, over_families(np.fmax, cost, families)
        current = _family_price(upcoming.current_price, cost, families)
        low = np.where(given_ends[0], 0, upcoming.lowest_price_seen)
        high = np.where(given_ends[1], np.inf, upcoming.highest_price_seen)
        low = over_families(np.fmin, np.where(is_known, low, np.nan), families)
        high = over_families(np.fmax, np.where(is_known, high, np.nan), families)
        searched = _giving_way(hard, low, high)

        # On a coarse grid, one old offer could be the only price in range. The current price's neighbours join it.
        is_gridded = (hard.step > 0) & (current >= low) & (current <= high)
        inside, outside = (np.abs(prices.nearest(current) - current) for prices in (searched, hard))
        is_stranded = is_gridded & (inside > np.minimum(_COARSE * current, _MUCH_FURTHER * outside))
        below, above = np.maximum(_rounded(hard, current, -1), 0), _rounded(hard, current, 1)
        wider = hard & AllowedPrices.between(np.minimum(searched.low, below), np.maximum(searched.high, above))
        searched = either(is_stranded, wider, searched)

        # Where the history cannot tell prices apart, there is only the least change.
        anchor = np.where(np.isnan(current), _family_price(upcoming.highest_price_seen, cost, families), current)
        nearest = np.where(may_stay, current, _nearest(either(is_gridded, searched, hard), anchor, cost))
        can_choose = any_in_family(is_known, families)
        return cls(
            either(can_choose, searched, AllowedPrices.only(nearest)), np.where(np.isnan(current), np.nan, nearest)
        )


def nearest_to_current(allowed: AllowedPrices, upcoming: UpcomingRows, cost: Floats, families: Ints) -> Floats:
    """The allowed price that is nearest to each family's current one, or without that to its median recent one."""
    cost = over_families(np.fmax, cost, families)
    prices = np.where(np.isnan(upcoming.current_price), upcoming.median_price, upcoming.current_price)
    return _nearest(allowed, _family_price(prices, cost, families), cost)


def _family_price(prices: Floats, cost: Floats, families: Ints) -> Floats:
    """For each row, the lower median of its family's: of those above their highest `cost`, if any is."""
    if np.array_equal(families, np.arange(len(families))):
        return prices
    table = pl.DataFrame({"paying": np.where(prices > cost, prices, np.nan), "any": prices, "family": families})
    middles = (pl.col(name).fill_nan(None).quantile(0.5, "lower").over("family") for name in ("paying", "any"))
    return table.select(pl.coalesce(middles)).to_series().to_numpy()


def _rounded(grid: AllowedPrices, prices: Floats, direction: int) -> Floats:
    return grid.rounded(prices[:, None], direction)[:, 0]


def _giving_way(hard: AllowedPrices, low: Floats, high: Floats) -> AllowedPrices:
    """The allowed prices from `low` to `high`. If there are none, those on the grid around them, or the nearest."""
    within = hard & AllowedPrices.between(low, high)
    around = AllowedPrices.between(np.maximum(_rounded(hard, low, -1), 0), _rounded(hard, high, 1))
    within = either(within.valid, within, hard & around)
    within = either(within.valid, within, AllowedPrices.only(hard.nearest(np.where(low > hard.high, low, high))))
    within = replace(within, low=np.where(within.low == 0, _LEAST_PRICE_SHARE * within.high, within.low))
    # A user's own model has no history, and so a row may be left without an end.
    return either(np.isinf(within.high), AllowedPrices.only(np.full(len(low), np.nan)), within)


def _nearest(allowed: AllowedPrices, prices: Floats, cost: Floats) -> Floats:
    """A price that is allowed is its own nearest, to the last bit. None is rounded down to its cost."""
    nearest, above = allowed.nearest(prices), allowed & AllowedPrices.between(prices, np.full(len(prices), np.inf))
    goes_up = (nearest <= cost) & (prices > cost) & above.valid
    return np.where(allowed.contains(prices[:, None])[:, 0], prices, np.where(goes_up, above.low, nearest))
