"""The limits on price that the default method keeps by itself. Each gives way to those that the user sets."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fractile._types import Floats, Ints, Mask
from fractile.demand.model import Safeguards, UpcomingRows
from fractile.planning.problem.limits import Limits
from fractile.planning.problem.price_groups import over_price_groups
from fractile.planning.problem.prices import AllowedPrices, either, without_rounding_error
from fractile.planning.problem.values import RowValues

# The share by which a price may differ from the current one, or from its group's median recent price.
_LARGEST_MOVE = 0.25
# No price is more than this many times the current one.
_LARGEST_FACTOR = 2


@dataclass(frozen=True)
class DefaultBounds:
    """Each row's default range of prices. NaN stands for no bound, as where a user's limit replaces it."""

    low: Floats
    high: Floats
    hole: AllowedPrices
    """It leaves out the prices that are near neither the current price nor the median, where those are far apart."""

    @classmethod
    def of(cls, limits: Limits, upcoming: UpcomingRows, has_points: Mask) -> Self:
        rows, current = RowValues(upcoming.frame, upcoming.price_column), upcoming.current_price
        price_limits = (limits.min_price, limits.max_price, limits.max_change)
        has_min, has_max, has_change = (~np.isnan(rows.of(limit)) for limit in price_limits)
        applies = ~has_change & ~has_points & (upcoming.safeguards is not Safeguards.NONE)
        lower, higher = np.fmin(current, upcoming.median_price), np.fmax(current, upcoming.median_price)
        high = np.fmin((1 + _LARGEST_MOVE) * higher, _LARGEST_FACTOR * current)
        hole_low = np.where(applies & ~has_min & ~has_max, (1 + _LARGEST_MOVE) * lower, np.nan)
        return cls(
            low=without_rounding_error(np.where(applies & ~has_min, (1 - _LARGEST_MOVE) * lower, np.nan)),
            high=without_rounding_error(np.where(applies & ~has_max, high, np.nan)),
            hole=AllowedPrices.outside(
                without_rounding_error(hole_low), without_rounding_error((1 - _LARGEST_MOVE) * higher)
            ),
        )

    def narrowed(self, allowed: AllowedPrices, least_change: Floats, cost: Floats, price_group: Ints) -> AllowedPrices:
        """Return the `allowed` prices within the bounds of each row's whole price group, or else only `least_change`.

        That is the allowed price nearest to the current one. It is also taken if it is above the unit `cost` and no
        bounded price is. Where a group's bounds do not overlap, the prices between them are used.
        """
        low = over_price_groups(np.fmax, self.low, price_group)
        high = over_price_groups(np.fmin, self.high, price_group)
        within = allowed & AllowedPrices.between(*np.where(low > high, [high, low], [low, high]))
        without_holes = within & self.hole.common_to(price_group)
        within, cost = either(without_holes.valid, without_holes, within), over_price_groups(np.fmax, cost, price_group)
        is_held_to_cost = (within.high <= cost) & (least_change > cost)
        return either(within.valid & ~is_held_to_cost, within, AllowedPrices.only(least_change))


def in_price_units(allowed: AllowedPrices, upcoming: UpcomingRows, is_free: Mask, price_group: Ints) -> AllowedPrices:
    """Return the `allowed` prices that are in whole cents, or in their group's finer unit, unless none is.

    `is_free` is false where the user has given a step, an ending or points.
    """
    if upcoming.safeguards is not Safeguards.ALL:
        return allowed
    unit = over_price_groups(np.minimum, np.where(is_free, upcoming.price_unit, 0), price_group)
    in_units = allowed & AllowedPrices.on_grid(unit, np.zeros_like(unit))
    return either(in_units.valid, in_units, allowed)
