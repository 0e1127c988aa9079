"""The default bounds on price, raised where `min_service` would not fit a budget or a capacity within them."""

import numpy as np

from fractile._types import Floats, Mask
from fractile.planning.orders import Newsvendor
from fractile.planning.prices.allowed import AllowedPrices, either
from fractile.planning.prices.families import over_families
from fractile.planning.prices.rules import PriceRules
from fractile.planning.shared.limits import SharedLimits

# This many halvings place each bound to a thousandth of its way.
_HALVINGS = 10


def prices_with_room(problem: Newsvendor, rules: PriceRules, limits: SharedLimits, plannable: Mask) -> AllowedPrices:
    """Each row's allowed prices, with the upper bounds raised just enough for the least orders to fit.

    The rows that share a limit all rise by one share of the distance from their bound to their highest price seen.
    """
    bounded, unbounded, rows = rules.searched, rules.unbounded, np.flatnonzero(plannable)
    if not (problem.orders.min_service.any() and np.any((unbounded.high > bounded.high)[rows])):
        return bounded
    part = problem.take(rows)

    def raised(shares: Floats) -> AllowedPrices:
        share = over_families(np.maximum, shares[limits.circle_index], rules.family_index)
        wider = unbounded & AllowedPrices.between(bounded.low, bounded.high + share * (unbounded.high - bounded.high))
        return either((share > 0) & (wider.high > bounded.high), wider, bounded)

    def has_room(shares: Floats) -> Mask:
        least_orders = part.at(raised(shares).high[rows, None]).allowed.least[:, 0]
        return np.all(limits.take(rows).spare(least_orders) >= 0, axis=1)

    low = np.zeros(len(limits.limits))
    high = 1.0 - has_room(low)
    for _ in range(_HALVINGS if high.any() else 0):
        middle = (low + high) / 2
        low, high = np.where(has_room(middle), [low, middle], [middle, high])
    return raised(high)
