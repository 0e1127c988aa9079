"""At given prices, the orders that make the most of the limits and never exceed them."""

from dataclasses import dataclass, replace

import numpy as np

from fractile._records import concatenate, take
from fractile._types import Floats
from fractile.planning.decisions import Decisions
from fractile.planning.limits import down_to_packs
from fractile.planning.prices.choice import PriceChoice
from fractile.planning.shared.limits import SharedLimits
from fractile.planning.shared.responses import Responses, deterring_charge
from fractile.planning.shared.sharing import Sharing

# Orders are worked out at these multiples of a row's charge so far, which is nearly always close,
# and at these shares of the charge that deters any order.
_NEAR_CHARGE = np.array([0, 0.7, 0.93, 0.995, 1.005, 1.07, 1.4])
_OF_DETERRING = np.array([0.3, 0.6, 0.9, 0.998, 1])
# Orders in fractions stay this share inside a limit, so that no way of adding them up exceeds it.
_INSIDE = 1e-12
# The search leaves a shadow price too high by less than this share.
_PRICE_ERROR = 1e-6


@dataclass(frozen=True)
class Filled:
    decisions: Decisions
    shadow_prices: Floats
    """Were the prices to stay as they are."""
    bound: Floats
    """For each block, if these prices are the rows' own answers to the shadow prices that were given."""


def fill(sharing: Sharing, choice: PriceChoice, shadow_prices: Floats) -> Filled:
    """Where even the least orders do not fit at these prices, it gives those."""
    limits, prices, pack_size = sharing.limits, choice.price[:, None], sharing.problem.orders.pack_size[:, 0]
    charged, parts = sharing.charged(shadow_prices), []
    for rows in sharing.chunks():
        problem = charged.take(rows)
        charges = [problem.costs.charge * _NEAR_CHARGE, deterring_charge(problem, prices[rows]) * _OF_DETERRING]
        parts.append(Responses.among(problem, prices[rows], np.sort(np.hstack(charges))))
    responses = concatenate(parts)
    orders, at_these_prices = _in_fractions(responses, limits)
    if pack_size.any():
        orders = _in_packs(orders, responses, pack_size, limits)
    if pack_size.any() and not pack_size.all():
        packed = np.where(pack_size[:, None] > 0, orders[:, None], responses.orders)
        orders, _ = _in_fractions(replace(responses, orders=packed), limits)

    decided, net_values = [], []
    for rows in sharing.chunks():
        priced = charged.take(rows).at(prices[rows])
        outcomes = priced.outcomes(np.array([orders[rows, None], priced.best.order]))
        decided.append(Decisions.of(take(choice, rows), priced, take(outcomes, 0)))
        net_values.append(outcomes.value.max(axis=0)[:, 0])
    return Filled(concatenate(decided), at_these_prices, sharing.bound(np.concatenate(net_values), shadow_prices))


def _in_fractions(responses: Responses, limits: SharedLimits) -> tuple[Floats, Floats]:
    """The orders, and their shadow prices."""
    least = responses.orders[:, -1]
    room = np.maximum((1 - _INSIDE) * limits.limits - limits.taken, limits.used_by(least))
    shadow_prices = responses.shadow_prices(limits, room)
    orders, charges = least, limits.charges(shadow_prices)
    # The shadow prices are only so exact, and orders can be steep in them. So the orders go from the least towards
    # those at these prices, and on towards those at slightly lower ones, each time as far as there is room.
    for target in (responses.at(charges), responses.at((1 - _PRICE_ERROR) * charges)):
        needed, spare = limits.used_by(target - orders), np.maximum(room - limits.used_by(orders), 0)
        share = np.divide(spare, needed, out=np.ones_like(spare), where=needed > spare).min(axis=1)[limits.circle_index]
        orders = np.where(share < 1, orders + share * (target - orders), target)
    return orders, shadow_prices


def _in_packs(orders: Floats, responses: Responses, pack_size: Floats, limits: SharedLimits) -> Floats:
    """Rounded down, and then up while there is room, starting with those that were nearest to that."""
    rounded = np.maximum(down_to_packs(orders, pack_size, slack=0), responses.orders[:, -1])
    raised = np.minimum(down_to_packs(rounded + pack_size, pack_size), responses.orders[:, 0])
    rows, spare = np.flatnonzero(rounded < orders), limits.spare(rounded)
    for row in rows[np.argsort((rounded - orders)[rows] / pack_size[rows], kind="stable")].tolist():
        left = spare[limits.circle_index[row]] - (raised[row] - rounded[row]) * limits.uses[row]
        if left.min() >= 0:
            spare[limits.circle_index[row]], rounded[row] = left, raised[row]
    return rounded
