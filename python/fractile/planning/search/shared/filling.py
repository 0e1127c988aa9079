"""At given prices, the orders that make the most of the limits and never exceed them."""

from dataclasses import replace

import numpy as np

from fractile._records import concatenate, take
from fractile._types import Floats
from fractile.planning.problem.orders import down_to_packs
from fractile.planning.problem.shared_limits import SharedLimits
from fractile.planning.search.decisions import Decisions
from fractile.planning.search.price_choice import PriceChoice
from fractile.planning.search.shared.coupled import CoupledProblem
from fractile.planning.search.shared.responses import Responses, deterring_charge

# Orders are worked out at these multiples of a row's charge so far, which is nearly always close,
# and at these shares of the charge that deters any order.
_NEAR_CHARGE = np.array([0, 0.9, 0.995, 1.005, 1.1])
_OF_DETERRING = np.array([0.25, 0.5, 0.9, 0.998, 1])
# Orders in fractions stay this share inside a limit, so that no way of adding them up exceeds it.
_INSIDE = 1e-12
# The search leaves a shadow price too high by less than this share.
_PRICE_ERROR = 1e-6


def fill_limits(coupled: CoupledProblem, choice: PriceChoice, shadow_prices: Floats) -> tuple[Decisions, Floats]:
    """Return the best orders that fit at these prices, or else the least allowed, and each block's dual bound.

    The bound holds if the prices are the rows' own best under the shadow prices.
    """
    limits, prices, pack_size = coupled.limits, choice.price[:, None], coupled.problem.orders.pack_size[:, 0]
    charged = coupled.charged(shadow_prices)
    parts, curves = [(rows, charged.take(rows)) for rows in coupled.chunks()], []
    for rows, part in parts:
        charges = [part.charge * _NEAR_CHARGE, deterring_charge(part, prices[rows]) * _OF_DETERRING]
        curves.append(Responses.among(part, prices[rows], np.sort(np.hstack(charges))))
    responses = concatenate(curves)
    orders = _in_fractions(responses, limits)
    if pack_size.any():
        orders = _in_packs(orders, responses, pack_size, limits)
    if pack_size.any() and not pack_size.all():
        packed = np.where(pack_size[:, None] > 0, orders[:, None], responses.orders)
        orders = _in_fractions(replace(responses, orders=packed), limits)

    decided, net_values = [], []
    for rows, part in parts:
        both = np.array([orders[rows, None], part.best_orders(prices[rows]).order])
        net_values.append(part.valuation.outcomes(prices[rows], both, part.charge).value.max(axis=0)[:, 0])
        decided.append(Decisions.of(part, take(choice, rows), orders[rows]))
    return concatenate(decided), coupled.dual_bound(np.concatenate(net_values), shadow_prices)


def _in_fractions(responses: Responses, limits: SharedLimits) -> Floats:
    """Return the orders along the response curves that just fill the limits, with no regard to packs."""
    least = responses.orders[:, -1]
    room = np.maximum((1 - _INSIDE) * limits.limits - limits.taken, limits.used_by(least))
    orders, charges = least, limits.charges(responses.shadow_prices(limits, room))
    # The shadow prices are only so exact, and orders can be steep in them. So the orders go from the least towards
    # those at these prices, and on towards those at slightly lower ones, each time as far as there is room.
    for target in (responses.at(charges), responses.at((1 - _PRICE_ERROR) * charges)):
        needed, spare = limits.used_by(target - orders), np.maximum(room - limits.used_by(orders), 0)
        share = np.divide(spare, needed, out=np.ones_like(spare), where=needed > spare).min(axis=1)[limits.limit_group]
        orders = np.where(share < 1, orders + share * (target - orders), target)
    return orders


def _in_packs(orders: Floats, responses: Responses, pack_size: Floats, limits: SharedLimits) -> Floats:
    """Round orders down to packs, and then up while there is room, starting with those that were nearest to that."""
    rounded = np.maximum(down_to_packs(orders, pack_size, slack=0), responses.orders[:, -1])
    raised = np.minimum(down_to_packs(rounded + pack_size, pack_size), responses.orders[:, 0])
    rows, spare = np.flatnonzero(rounded < orders), limits.spare(rounded)
    for row in rows[np.argsort((rounded - orders)[rows] / pack_size[rows], kind="stable")].tolist():
        left = spare[limits.limit_group[row]] - (raised[row] - rounded[row]) * limits.uses[row]
        if left.min() >= 0:
            spare[limits.limit_group[row]], rounded[row] = left, raised[row]
    return rounded
