"""The orders that each row's limits allow."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from fractile._levels import LEVELS
from fractile._types import Floats, Mask
from fractile.demand.model import DemandAtPrices, UpcomingRows
from fractile.planning.problem.costs import RowCosts
from fractile.planning.problem.numerics import ROUNDING
from fractile.planning.problem.values import RowValues


def order_limit(bounds: Callable[[Floats, RowCosts], tuple[Floats | float, Floats | float]]) -> dict[str, Any]:
    """Return the metadata that marks a field of `Limits` as a bound on the order.

    `bounds` gets the limit's values, of shape (row, 1), and returns the least and the most to order; NaN is no bound.
    """
    return {"order_bounds": bounds}


@dataclass(frozen=True)
class AllowedOrders:
    """Each row may order the multiples of `pack_size` from `least` to `most`, but none between zero and `moq`.

    Floats have the shape (row, 1). A valuation sees no `moq`: `Problem.best_orders` asks it about each side.
    """

    least: Floats
    most: Floats
    pack_size: Floats
    """Zero allows any amount."""
    min_service: Floats
    """Zero where none is asked for. The floor that it sets depends on the price; see `for_service`."""
    valid: Mask
    """Whether any order is allowed."""
    is_counted: Mask
    """Whether both the sales and the order are whole units."""
    moq: Floats
    """In whole packs, and at most `most`; zero for none."""

    @classmethod
    def unlimited(cls, is_counted: Mask) -> Self:
        """Allow any order of zero or more."""
        zeros = np.zeros((len(is_counted), 1))
        return cls(zeros, zeros + np.inf, zeros, zeros, np.ones_like(is_counted), is_counted, zeros)

    @classmethod
    def of(cls, limits: Any, upcoming: UpcomingRows, costs: RowCosts) -> Self:
        """Apply a user's `Limits` to the upcoming rows."""
        rows = RowValues(upcoming.frame, upcoming.price_column)
        least, most = np.zeros_like(costs.cost), np.full_like(costs.cost, np.inf)
        valid = ~(rows.of(limits.min_order) < 0)
        for limit in fields(limits):
            if bounds := limit.metadata.get("order_bounds"):
                low, high = bounds(rows.of(getattr(limits, limit.name))[:, None], costs)
                least, most = np.fmax(least, low), np.fmin(most, high)
        # Whole units that were not asked for give way to limits that allow none.
        asked = rows.of(limits.whole_units)
        is_whole = np.where(np.isnan(asked), upcoming.counts_whole & (np.ceil(least) <= most)[:, 0], asked != 0)
        pack_size, min_service = rows.of(limits.pack_size), rows.of(limits.min_service, 0)
        pack_size = np.where(np.isnan(pack_size), is_whole, pack_size)[:, None]
        least, most = up_to_packs(least, pack_size), down_to_packs(most, pack_size)
        for row in (min_service.argmax(), min_service.argmin()):
            check_service(min_service[row], f" in row {row + 1}")
        moq = up_to_packs(rows.of(limits.moq, 0)[:, None], pack_size)
        moq = np.where(most == 0, 0, moq)
        valid &= ((pack_size >= 0) & (least <= most) & (moq >= 0) & (moq <= most))[:, 0]
        is_counted = is_whole & upcoming.counts_whole & (pack_size[:, 0] > 0)
        return cls(least, most, pack_size, min_service[:, None], valid, is_counted, moq)

    @property
    def may_miss_service(self) -> bool:
        """Tell whether any row has both a `min_service` and a cap on its order, so that the two may conflict."""
        return bool(np.any((self.min_service > 0) & np.isfinite(self.most)))

    def neighbours(self, orders: Floats) -> Floats:
        """Return the allowed orders next to these, along a new first axis: with packs, one below and one above."""
        within = np.clip(orders, self.least, self.most)
        if not self.pack_size.any():
            return within[None]
        packs = [rounded(within, self.pack_size, slack=0) for rounded in (down_to_packs, up_to_packs)]
        return np.clip(packs, self.least, self.most)

    def nearest(self, orders: Floats) -> Floats:
        """Return the allowed order that is nearest to each of these."""
        orders = np.where((orders < self.moq / 2) & (self.moq > 0), 0, orders)
        return self.at_least_moq(
            np.clip(down_to_packs(orders + self.pack_size / 2, self.pack_size), self.least, self.most)
        )

    def at_least_moq(self, orders: Floats) -> Floats:
        """Raise each order that is above zero to its `moq`."""
        return np.where(orders > 0, np.maximum(orders, self.moq), orders)

    def stock_for_service(self, demand: DemandAtPrices) -> Floats:
        """Return the least stock that meets `min_service` at each price; zero where none is asked for."""
        quantile = demand.quantile(np.maximum(self.min_service, np.full(demand.mean.shape, LEVELS[0])))
        # A smooth distribution stands for counts, so a count of k is all of it up to k + 1/2.
        stock = np.where(self.min_service > 0, quantile - 0.5 * self.is_counted[:, None], 0)
        return np.where(self.is_counted[:, None] & (self.pack_size > 0), np.ceil(stock), stock)

    def for_service(self, demand: DemandAtPrices, on_hand: Floats) -> Floats:
        """Return the least order in whole packs that meets `min_service` at each price. It can be negative."""
        return up_to_packs(self.stock_for_service(demand) - on_hand, self.pack_size)

    def without_limits(self) -> Self:
        """Allow any order of zero or more: drop the bounds, the pack size and the service floor."""
        return replace(self.unlimited(self.is_counted), valid=self.valid)

    def fixed_at(self, orders: Floats) -> Self:
        """Allow each row only its entry in `orders`, whatever its bounds and packs. NaN leaves a row as it is."""
        least, most = (np.where(np.isnan(orders), end, orders) for end in (self.least, self.most))
        is_free = np.isnan(orders)
        return replace(self, least=least, most=most, pack_size=is_free * self.pack_size, moq=is_free * self.moq)


def check_service(level: float, where: str = "") -> None:
    """Raise unless min_service is from 0 to 0.999, beyond which the tail of demand is not known."""
    if not 0 <= level <= LEVELS[-1]:
        raise ValueError(
            f"min_service is a chance from 0 to {LEVELS[-1]:g}, such as 0.95 for 95%, but it is {level:g}{where}."
        )


def down_to_packs(amounts: Floats, pack_size: Floats, *, slack: float = ROUNDING) -> Floats:
    """Round each amount down to whole packs, or leave it where `pack_size` is zero. 0.3 is three packs of 0.1."""
    size = np.where(pack_size > 0, pack_size, 1)
    return np.where(pack_size > 0, np.floor(amounts / size + slack) * size, amounts)


def up_to_packs(amounts: Floats, pack_size: Floats, *, slack: float = ROUNDING) -> Floats:
    """Round each amount up to whole packs, or leave it where `pack_size` is zero."""
    return 0.0 - down_to_packs(-amounts, pack_size, slack=slack)  # A plain minus would give -0.0.
