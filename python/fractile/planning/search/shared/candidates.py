"""Prices and orders near each row's best, and what each loses against it at the shadow prices."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fractile._types import Floats, Ints, Mask
from fractile.planning.problem.orders import down_to_packs
from fractile.planning.problem.price_groups import over_price_groups
from fractile.planning.search.price_choice import uncertainty_adjustment
from fractile.planning.search.problem import Problem

# Orders lie this many steps to each side of the best. The last step spans all useful orders, and each before it is
# this factor shorter, though never less than one more pack. So up to twelve packs are all tried.
_STEPS, _STEP_FACTOR = 12, 1.6
# Orders that lie more than this many packs apart have one between them, whatever the rounding.
_SKIPPED_PACK = 1.5


@dataclass(frozen=True)
class Candidates:
    """Prices and orders for whole price groups. A *loss* is value forgone, net of the charges."""

    prices: Floats
    """Shape (row, k)."""
    orders: Floats
    losses: Floats
    """Both of shape (row, k, order). A loss is against the best order at that price; infinite for a repeat."""
    price_losses: Floats
    """Shape (row, k): the loss of the row's whole price group, with its best orders, against its best price."""
    best_value: Floats
    """Each row's part of the best value of its price group."""
    uncertainty_adjustment: Floats
    """Shape (row, k): what the values include beyond the model's own forecast."""
    least_untried_loss: Floats
    """For each row, no order that is left out at these prices loses less."""

    @classmethod
    def of(cls, problem: Problem, prices: Floats, most: Floats) -> Self:
        """Value orders around the best at each price. `most` is the order that would take all of a row's room."""
        uncertainty, best_order = uncertainty_adjustment(problem, prices), problem.best_orders(prices).order
        orders = _orders_around(problem, prices, best_order, most[:, None])
        values = problem.valuation.outcomes(prices, np.concatenate([orders, best_order[None]]), problem.charge).value
        values, best, can_serve = values[:-1], values.max(axis=0), problem.service_orders(prices) <= problem.orders.most
        of_row = np.where(can_serve, best + uncertainty, -np.inf)
        of_group = over_price_groups(np.add, of_row, problem.pricing.price_group)
        price_losses = of_group.max(axis=1, keepdims=True) - of_group
        price_losses[:, 1:][np.diff(prices) == 0] = np.inf

        # The value is concave in the order, so those between two neighbours lose at least as much as one of them.
        losses, steps = best - values, np.diff(orders, axis=0)
        has_hole = steps > _SKIPPED_PACK * problem.orders.pack_size
        untried = np.where(has_hole, np.minimum(losses[1:], losses[:-1]) + price_losses, np.inf)
        losses[1:][steps == 0] = losses[orders > most[:, None]] = np.inf
        return cls(
            prices=prices,
            orders=np.moveaxis(orders, 0, -1),
            losses=np.moveaxis(losses, 0, -1),
            price_losses=price_losses,
            best_value=(best + uncertainty)[np.arange(len(prices)), of_group.argmax(axis=1)],
            uncertainty_adjustment=uncertainty,
            least_untried_loss=untried.min(axis=(0, 2)),
        )

    @property
    def total_losses(self) -> Floats:
        """Return the least that any plan with each candidate loses, of shape (row, k, order)."""
        return self.losses + self.price_losses[..., None]

    def undominated(self, is_lone_and_packed: Mask) -> tuple[Ints, Ints, Ints]:
        """Return (row, price, order) indices of finite loss. Marked rows keep only the best price for each order."""
        rows, slots, steps = np.nonzero(np.isfinite(losses := self.total_losses))
        orders = self.orders[rows, slots, steps]
        ranked = np.lexsort((losses[rows, slots, steps], orders, rows))
        is_repeat = np.append(False, (np.diff(rows[ranked]) == 0) & (np.diff(orders[ranked]) == 0))
        kept = ranked[~(is_repeat & is_lone_and_packed[rows[ranked]])]
        return rows[kept], slots[kept], steps[kept]


def _orders_around(problem: Problem, prices: Floats, centre: Floats, most: Floats) -> Floats:
    """Return rising (order, row, k) orders around `centre`, from the least allowed to the uncharged best or `most`."""
    least, pack_size = problem.least_orders(prices), problem.orders.pack_size
    best_uncharged = problem.charged(np.zeros(len(most))).best_orders(prices).order
    most = np.minimum(down_to_packs(most, pack_size, slack=0), best_uncharged)
    most = np.maximum(most, least)
    steps = np.arange(1, _STEPS + 1)[:, None, None]
    reach = np.maximum(steps * pack_size, down_to_packs((most - least) * _STEP_FACTOR ** (steps - _STEPS), pack_size))
    offsets = np.concatenate([-reach[::-1], 0 * reach[:1], reach])
    return np.clip(down_to_packs(np.clip(centre, least, most) + offsets, problem.orders.pack_size), least, most)
