"""How each row's order falls as its charge rises, and the shadow prices at which those orders fit."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fractile._types import Floats, Mask
from fractile.planning.orders import Newsvendor
from fractile.planning.shared.limits import BUDGET, CAPACITY, SharedLimits

# A shadow price is sought from this share of the least that would matter to some row, up to the most.
_LEAST_SHARE = 1e-9
# This many halvings of its logarithm's range place it to about seven digits.
_HALVINGS = 28
# A deterring charge passes what a unit can earn by this share of the price, so that rounding leaves no order.
_DETERRING_MARGIN = 1e-6
_TINY = 1e-300


@dataclass(frozen=True)
class Responses:
    """Each row's best order at some rising charges, of shape (row, knot). Between two knots it is taken as linear."""

    charges: Floats
    orders: Floats
    steepness: float = 1.0
    """Above one, the order makes its whole step within that fraction of the way, at its middle."""

    @classmethod
    def among(cls, problem: Newsvendor, prices: Floats, charges: Floats) -> Self:
        """With the best of these prices, of shape (row, k), at each charge."""
        priced, rows, orders = problem.at(prices), np.arange(len(prices)), []
        for charge in charges.T:
            charged = priced.charged(charge)
            winners = np.where(charged.can_serve, charged.best.value, -np.inf).argmax(axis=1)
            orders.append(charged.best.order[rows, winners])
        return cls(charges, np.column_stack(orders))

    def at(self, charge: Floats) -> Floats:
        """Each row's order at its own charge."""
        rows, knots = self.charges.shape
        below = np.arange(0, rows * knots, knots) + np.count_nonzero(self.charges[:, 1:-1] < charge[:, None], axis=1)
        charges, orders = self.charges.ravel(), self.orders.ravel()
        width = np.maximum(charges[below + 1] - charges[below], _TINY)
        share = np.minimum(charge - charges[below], width) / width
        share = np.minimum(np.maximum(0.5 + self.steepness * (share - 0.5), 0), 1)
        return np.where(share < 1, orders[below] + share * (orders[below + 1] - orders[below]), orders[below + 1])

    def through(self, known: "Responses", *, keeps_shape: bool) -> Self:
        """This curve, bent to pass through the `known` orders. Its last order stays.

        Between two of those it keeps its own shape if asked to, and is else a straight line.
        """
        known = known._sorted()
        own_at_known = np.column_stack([self.at(charge) for charge in known.charges.T])
        at_zero = known.orders[:, :1] + self.orders[:, :1] - own_at_known[:, :1]
        charges = np.hstack(
            [self.charges[:, :1], known.charges, np.maximum(self.charges, known.charges[:, -1:])[:, -1:]]
        )
        orders = np.hstack([at_zero, known.orders, self.orders[:, -1:]])
        own = np.hstack([self.orders[:, :1], own_at_known, self.orders[:, -1:]])

        inner_charges, inner_orders = self.charges[:, 1:-1], self.orders[:, 1:-1]
        before = np.count_nonzero(known.charges[:, None] < inner_charges[..., None], axis=2)
        (start, end), (first, last), (own_first, own_last) = (
            [np.take_along_axis(values, before + side, axis=1) for side in (0, 1)] for values in (charges, orders, own)
        )
        share = (inner_charges - start) / np.maximum(end - start, _TINY)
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
        """The least at which each circle's orders fit this room. Both have the shape (circle, 2).

        With both limits, each price of capacity that is tried gets its own price of the budget.
        """

        def fits(kind: int, prices: Floats) -> Mask:
            orders = self.at(limits.charges(prices))
            return np.bincount(limits.circle_index, limits.uses[:, kind] * orders, len(room)) <= room[:, kind]

        def with_budget(of_capacity: Floats) -> Floats:
            def budget_fits(price: Floats) -> Mask:
                return fits(BUDGET, np.column_stack([price, of_capacity]))

            return np.column_stack([_least_price(budget_fits, *budget_range), of_capacity])

        budget_range, capacity_range = (self._price_range(limits, kind) for kind in (BUDGET, CAPACITY))
        if CAPACITY not in limits.given:
            return with_budget(np.zeros(len(room)))
        return with_budget(_least_price(lambda price: fits(CAPACITY, with_budget(price)), *capacity_range))

    def _price_range(self, limits: SharedLimits, kind: int) -> tuple[Floats, Floats]:
        """For each circle, in logarithms. At the higher end, every row is past its last knot."""
        takes_some = (limits.uses[:, kind] > 0) & (self.charges[:, -1] > 0)
        at_last_knot = np.log(2 * self.charges[takes_some, -1] / limits.uses[takes_some, kind])
        lowest, highest = np.full((2, len(limits.limits)), np.nan)
        np.fmin.at(lowest, limits.circle_index[takes_some], at_last_knot)
        np.fmax.at(highest, limits.circle_index[takes_some], at_last_knot)
        return np.nan_to_num(lowest) + np.log(_LEAST_SHARE), np.nan_to_num(highest)


def _least_price(fits: Callable[[Floats], Mask], low: Floats, high: Floats) -> Floats:
    """Zero, or by bisection between two logarithms."""
    is_free = fits(np.zeros(len(low)))
    for _ in range(0 if is_free.all() else _HALVINGS):
        middle = (low + high) / 2
        is_enough = fits(np.exp(middle))
        low, high = np.where(is_enough, low, middle), np.where(is_enough, middle, high)
    return np.where(is_free, 0, np.exp(high))


def deterring_charge(problem: Newsvendor, prices: Floats) -> Floats:
    """Shape (row, 1): a little more than any unit can earn at the highest of these prices."""
    costs, highest = problem.costs, prices.max(axis=1, keepdims=True)
    return np.maximum(costs.stake(highest) - (costs.cost - costs.salvage), 0) + _DETERRING_MARGIN * highest
