"""The limits on price that the default method keeps to unasked. Each gives way to those that the user sets."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fractile._types import Floats, Ints, Mask
from fractile.demand.model import Safeguards, UpcomingRows
from fractile.planning.limits import Limits
from fractile.planning.prices.allowed import AllowedPrices, either, tidy
from fractile.planning.prices.families import over_families
from fractile.planning.values import RowValues

# The share by which a price may differ from the current one, or from its group's median recent price.
_LARGEST_MOVE = 0.25
# No price is more than this many times the current one.
_LARGEST_FACTOR = 2


@dataclass(frozen=True)
class DefaultBounds:
    """For each row. NaN stands for no bound, as where one of the user's limits replaces it."""

    low: Floats
    high: Floats
    hole: AllowedPrices
    """It leaves out the prices that are near neither the current price nor the median, where those are far apart."""

    @classmethod
    def of(cls, limits: Limits, upcoming: UpcomingRows, has_points: Mask) -> Self:
        rows, current = RowValues(upcoming.frame, upcoming.price_column), upcoming.current_price
        has_min, has_max, has_change = (
            ~np.isnan(rows.of(limit)) for limit in (limits.min_price, limits.max_price, limits.max_change)
        )
        applies = ~has_change & ~has_points & (upcoming.safeguards is not Safeguards.NONE)
        lower, higher = np.fmin(current, upcoming.median_price), np.fmax(current, upcoming.median_price)
        high = np.fmin((1 + _LARGEST_MOVE) * higher, _LARGEST_FACTOR * current)
        hole_low = np.where(applies & ~has_min & ~has_max, (1 + _LARGEST_MOVE) * lower, np.nan)
        return cls(
            low=tidy(np.where(applies & ~has_min, (1 - _LARGEST_MOVE) * lower, np.nan)),
            high=tidy(np.where(applies & ~has_max, high, np.nan)),
            hole=AllowedPrices.outside(tidy(hole_low), tidy((1 - _LARGEST_MOVE) * higher)),
        )

    def narrowed(self, allowed: AllowedPrices, least_change: Floats, cost: Floats, families: Ints) -> AllowedPrices:
        """The `allowed` prices within the bounds of a row's whole family, or else only that of the least change.

        Where a family's bounds have no price in common, they widen to those in between. They also give way if they
        would leave only prices at or below cost, where the least change is above it.
        """
        low, high = over_families(np.fmax, self.low, families), over_families(np.fmin, self.high, families)
        within = allowed & AllowedPrices.between(*np.where(low > high, [high, low], [low, high]))
        without_holes = within & self.hole.common_to(families)
        within, cost = either(without_holes.valid, without_holes, within), over_families(np.fmax, cost, families)
        is_held_to_cost = (within.high <= cost) & (least_change > cost)
        return either(within.valid & ~is_held_to_cost, within, AllowedPrices.only(least_change))


def in_price_units(allowed: AllowedPrices, upcoming: UpcomingRows, is_free: Mask, families: Ints) -> AllowedPrices:
    """The `allowed` prices that are in whole cents, or in their group's finer unit, unless none is.

    `is_free` is false where the user has given a step, an ending or points.
    """
    if upcoming.safeguards is not Safeguards.ALL:
        return allowed
    unit = over_families(np.minimum, np.where(is_free, upcoming.price_unit, 0), families)
    in_units = allowed & AllowedPrices.on_grid(unit, np.zeros_like(unit))
    return either(in_units.valid, in_units, allowed)
