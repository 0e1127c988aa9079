"""The default bounds on price, raised where `min_service` would not fit a budget or a capacity within them."""

import numpy as np

from fractile._types import Floats, Mask
from fractile.planning.problem.numerics import bisect
from fractile.planning.problem.price_groups import over_price_groups
from fractile.planning.problem.price_rules import PriceRules
from fractile.planning.problem.prices import AllowedPrices, either
from fractile.planning.problem.shared_limits import SharedLimits
from fractile.planning.search.problem import Problem


def prices_with_room(problem: Problem, rules: PriceRules, limits: SharedLimits, plannable: Mask) -> AllowedPrices:
    """Return each row's allowed prices, with the upper bounds raised just enough for the least orders to fit.

    The rows that share a limit all rise by one share of the distance from their bound to their highest price seen.
    """
    bounded, unbounded, rows = rules.searched, rules.unbounded, np.flatnonzero(plannable)
    if not (problem.orders.min_service.any() and np.any((unbounded.high > bounded.high)[rows])):
        return bounded
    part = problem.take(rows)

    def raised(shares: Floats) -> AllowedPrices:
        """Move each highest price towards its value without the default bounds, by a share given per limit group."""
        share = over_price_groups(np.maximum, shares[limits.limit_group], rules.price_group)
        wider = unbounded & AllowedPrices.between(bounded.low, bounded.high + share * (unbounded.high - bounded.high))
        return either((share > 0) & (wider.high > bounded.high), wider, bounded)

    def has_room(shares: Floats) -> Mask:
        least_orders = part.least_orders(raised(shares).high[rows, None])[:, 0]
        return np.all(limits.take(rows).spare(least_orders) >= 0, axis=1)

    none = np.zeros(len(limits.limits))
    lacks_room = 1.0 - has_room(none)
    return raised(bisect(has_room, none, lacks_room)) if lacks_room.any() else bounded
