"""How each row's order falls as its charge rises, and the shadow prices at which those orders fit."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fractile._types import Floats, Mask
from fractile.planning.problem.numerics import TINY, bisect
from fractile.planning.problem.shared_limits import BUDGET, CAPACITY, SharedLimits
from fractile.planning.search.problem import Problem

# A shadow price is sought from this share of the least that would matter to some row, up to the most.
_LEAST_SHARE = 1e-9
# A deterring charge passes what a unit can earn by this share of the price, so that rounding leaves no order.
_DETERRING_MARGIN = 1e-6


@dataclass(frozen=True)
class Responses:
    """Each row's best order as a piecewise linear function of its shadow charge per unit. Shapes are (row, knot)."""

    charges: Floats
    orders: Floats

    @classmethod
    def among(cls, problem: Problem, prices: Floats, charges: Floats) -> Self:
        """Find each row's order at each of its `charges`, with the best of its `prices` at each."""
        can_serve, orders = problem.service_orders(prices) <= problem.orders.most, []
        for charge in charges.T:
            best = problem.charged(charge).best_orders(prices)
            orders.append(best.order[np.arange(len(prices)), np.where(can_serve, best.value, -np.inf).argmax(axis=1)])
        return cls(charges, np.column_stack(orders))

    def at(self, charge: Floats) -> Floats:
        """Interpolate each row's order at its own charge."""
        rows, knots = self.charges.shape
        below = np.arange(0, rows * knots, knots) + np.count_nonzero(self.charges[:, 1:-1] < charge[:, None], axis=1)
        charges, orders = self.charges.ravel(), self.orders.ravel()
        width = np.maximum(charges[below + 1] - charges[below], TINY)
        share = np.minimum(charge - charges[below], width) / width
        share = np.maximum(share, 0)
        return np.where(share < 1, orders[below] + share * (orders[below + 1] - orders[below]), orders[below + 1])

    def through(self, known: "Responses", *, keeps_shape: bool) -> Self:
        """Return these curves, corrected to pass through the `known` (charge, order) points. The last order stays.

        Between two known points a curve keeps its own shape, rescaled, if `keeps_shape`, and is else a straight line.
        """
        known = known._sorted()
        own_at_known = np.column_stack([self.at(charge) for charge in known.charges.T])
        at_zero = known.orders[:, :1] + self.orders[:, :1] - own_at_known[:, :1]
        highest_charge = np.maximum(self.charges, known.charges[:, -1:])[:, -1:]
        charges = np.hstack([self.charges[:, :1], known.charges, highest_charge])
        orders = np.hstack([at_zero, known.orders, self.orders[:, -1:]])
        own = np.hstack([self.orders[:, :1], own_at_known, self.orders[:, -1:]])

        inner_charges, inner_orders = self.charges[:, 1:-1], self.orders[:, 1:-1]
        before = np.count_nonzero(known.charges[:, None] < inner_charges[..., None], axis=2)
        (start, end), (first, last), (own_first, own_last) = (
            [np.take_along_axis(values, before + side, axis=1) for side in (0, 1)] for values in (charges, orders, own)
        )
        share = (inner_charges - start) / np.maximum(end - start, TINY)
        np.divide(own_first - inner_orders, own_first - own_last, out=share, where=own_first > own_last)
        is_used = keeps_shape | (before == 0) | (before == known.charges.shape[1])
        return replace(
            self,
            charges=np.hstack([charges, np.where(is_used, inner_charges, start)]),
            orders=np.hstack([orders, np.where(is_used, first + np.clip(share, 0, 1) * (last - first), first)]),
        )._sorted()

    def _sorted(self) -> Self:
        by_charge = np.lexsort((-self.orders, self.charges))
        charges, orders = (np.take_along_axis(one, by_charge, axis=1) for one in (self.charges, self.orders))
        return replace(self, charges=charges, orders=orders)

    def shadow_prices(self, limits: SharedLimits, room: Floats) -> Floats:
        """Return the least shadow prices at which each limit group's orders fit this room, of shape (group, 2).

        With both limits, each price of capacity that is tried gets its own price of the budget.
        """

        def fits(kind: int, prices: Floats) -> Mask:
            orders = self.at(limits.charges(prices))
            return np.bincount(limits.limit_group, limits.uses[:, kind] * orders, len(room)) <= room[:, kind]

        def with_budget(of_capacity: Floats) -> Floats:
            def budget_fits(price: Floats) -> Mask:
                return fits(BUDGET, np.column_stack([price, of_capacity]))

            return np.column_stack([_least_price(budget_fits, *budget_range), of_capacity])

        budget_range, capacity_range = (self._price_range(limits, kind) for kind in (BUDGET, CAPACITY))
        if CAPACITY not in limits.given:
            return with_budget(np.zeros(len(room)))
        return with_budget(_least_price(lambda price: fits(CAPACITY, with_budget(price)), *capacity_range))

    def _price_range(self, limits: SharedLimits, kind: int) -> tuple[Floats, Floats]:
        """Return each limit group's log bounds for the shadow price of `kind`, which is `BUDGET` or `CAPACITY`."""
        takes_some = (limits.uses[:, kind] > 0) & (self.charges[:, -1] > 0)
        at_last_knot = np.log(2 * self.charges[takes_some, -1] / limits.uses[takes_some, kind])
        lowest, highest = np.full((2, len(limits.limits)), np.nan)
        np.fmin.at(lowest, limits.limit_group[takes_some], at_last_knot)
        np.fmax.at(highest, limits.limit_group[takes_some], at_last_knot)
        return np.nan_to_num(lowest) + np.log(_LEAST_SHARE), np.nan_to_num(highest)


def _least_price(fits: Callable[[Floats], Mask], low: Floats, high: Floats) -> Floats:
    """Return each group's least shadow price at which `fits` is true: zero, or from `exp(low)` to `exp(high)`."""
    is_free = fits(np.zeros(len(low)))
    return 0 * low if is_free.all() else np.where(is_free, 0, np.exp(bisect(lambda log: fits(np.exp(log)), low, high)))


def deterring_charge(problem: Problem, prices: Floats) -> Floats:
    """Return each row's charge per unit at which no order pays: just above a unit's most profit at its top price."""
    highest = prices.max(axis=1, keepdims=True)
    return np.maximum(problem.valuation.highest_unit_profit(highest), 0) + _DETERRING_MARGIN * highest
