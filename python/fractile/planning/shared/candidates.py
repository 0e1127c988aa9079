"""Prices and orders near each row's best, and what each loses against it at the shadow prices."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fractile._types import Floats, Ints, Mask
from fractile.planning.limits import down_to_packs
from fractile.planning.orders import Newsvendor, Priced
from fractile.planning.prices.choice import Stance, worth_of_doubt
from fractile.planning.prices.families import over_families

# Orders lie this many steps to each side of the best. The last step spans all useful orders, and each before it is
# this factor shorter, though never less than one more pack. So up to twelve packs are all tried.
_STEPS, _STEP_FACTOR = 12, 1.6
# Orders that lie more than this many packs apart have one between them, whatever the rounding.
_SKIPPED_PACK = 1.5


@dataclass(frozen=True)
class Candidates:
    """For whole families. A *loss* is value forgone, net of the charges."""

    prices: Floats
    """Shape (row, k)."""
    orders: Floats
    losses: Floats
    """Both of shape (row, k, order). A loss is against the best order at that price; infinite for a repeat."""
    price_losses: Floats
    """Shape (row, k): of the row's whole family, with its best orders, against its best price."""
    best_value: Floats
    """Each row's share of its family's best."""
    worth_of_doubt: Floats
    """Shape (row, k): what the values include beyond the model's own forecast."""
    least_untried_loss: Floats
    """For each row, no order that is left out at these prices loses less."""

    @classmethod
    def of(cls, problem: Newsvendor, stance: Stance, prices: Floats, around: Floats | None, most: Floats) -> Self:
        """Orders are spread `around` one for each row, or else around the best at each price.

        `most` is the order that would take all of a row's room.
        """
        priced, families = problem.at(prices), stance.family_index
        doubt = worth_of_doubt(problem, stance, prices) if prices.shape[1] > 1 else np.zeros_like(prices)
        orders = _ladder(priced, priced.best.order if around is None else around[:, None], most[:, None])
        values = priced.outcomes(np.concatenate([orders, priced.best.order[None]])).value
        values, best = values[:-1], values.max(axis=0)
        of_family = over_families(np.add, np.where(priced.can_serve, best + doubt, -np.inf), families)
        price_losses = of_family.max(axis=1, keepdims=True) - of_family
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
            best_value=(best + doubt)[np.arange(len(prices)), of_family.argmax(axis=1)],
            worth_of_doubt=doubt,
            least_untried_loss=untried.min(axis=(0, 2)),
        )

    @property
    def total_losses(self) -> Floats:
        """Shape (row, k, order): the least that any plan with this candidate loses."""
        return self.losses + self.price_losses[..., None]

    def undominated(self, is_lone_and_packed: Mask) -> tuple[Ints, Ints, Ints]:
        """The places of those worth trying. Such a row needs only its best price for each order."""
        rows, slots, steps = np.nonzero(np.isfinite(losses := self.total_losses))
        orders = self.orders[rows, slots, steps]
        ranked = np.lexsort((losses[rows, slots, steps], orders, rows))
        is_repeat = np.append(False, (np.diff(rows[ranked]) == 0) & (np.diff(orders[ranked]) == 0))
        kept = ranked[~(is_repeat & is_lone_and_packed[rows[ranked]])]
        return rows[kept], slots[kept], steps[kept]


def _ladder(priced: Priced, centre: Floats, most: Floats) -> Floats:
    """Rising orders, of shape (order, row, k), from the least allowed to the best without a charge, if it fits."""
    problem, pack_size = priced.problem, priced.problem.orders.pack_size
    least = priced.allowed.least
    most = np.minimum(down_to_packs(most, pack_size, slack=0), priced.uncharged().best.order)
    most = np.maximum(most, least)
    steps = np.arange(1, _STEPS + 1)[:, None, None]
    reach = np.maximum(steps * pack_size, down_to_packs((most - least) * _STEP_FACTOR ** (steps - _STEPS), pack_size))
    offsets = np.concatenate([-reach[::-1], 0 * reach[:1], reach])
    return np.clip(down_to_packs(np.clip(centre, least, most) + offsets, problem.orders.pack_size), least, most)
