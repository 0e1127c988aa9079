"""Orders that are far from recent sales, and the main reason for each."""

import numpy as np

from fractile._types import Floats, Mask
from fractile.planning.solution import Solution

REASONS = ["trend", "day", "price", "costs", "limits"]
"""The steps from recent sales to the order. Each is the end of a flag's code."""

# An order is far from recent sales beyond this factor, and among whole units also by this many.
_FAR_FACTOR, _FAR_UNITS = 2, 3
# Added to both sides of each ratio, as a share of the larger of order and recent sales, so that a zero has one.
_DAMPING = 0.05


def far_from_recent(solution: Solution) -> dict[str, Mask]:
    """Stock on hand explains a small order by itself, so it is counted in."""
    inputs, decisions = solution.inputs, solution.decisions
    upcoming, orders = inputs.upcoming, solution.one_by_one.orders
    on_hand = orders.on_hand[:, 0]
    recent, order, stock = upcoming.recent_demand, decisions.order, decisions.order + on_hand
    slack = np.where(upcoming.counts_whole, _FAR_UNITS, 0)
    is_high = (order > _FAR_FACTOR * recent) & (order >= recent + slack) & (order > 0)
    is_low = (_FAR_FACTOR * stock < recent) & (stock <= recent - slack)
    has_limits = ((orders.least > 0) | (orders.most < np.inf) | (orders.pack_size > 1) | (orders.min_service > 0))[:, 0]
    is_charged = solution.one_by_one.costs.charge[:, 0] > 0
    reason = np.full(len(order), -1)
    if len(rows := np.flatnonzero((is_high | is_low) & inputs.plannable & inputs.is_decision)):
        forecast = upcoming.forecast.take(rows)
        past_price = np.where(np.isnan(upcoming.recent_price), decisions.price, upcoming.recent_price)[rows, None]
        unlimited_stock = np.where(has_limits, decisions.unlimited_order + on_hand, stock)[rows]
        if is_charged[rows].any():
            uncharged = inputs.problem.take(rows).at(decisions.price[rows, None]).unlimited_order[:, 0]
            unlimited_stock = np.where(is_charged[rows], uncharged + on_hand[rows], unlimited_stock)
        stages: list[Floats] = [
            recent[rows],
            forecast.at_average_terms().at(past_price).mean[:, 0],
            forecast.at(past_price).mean[:, 0],
            decisions.expected_demand[rows],
            unlimited_stock,
            stock[rows],
        ]
        sizes = np.log(np.maximum(stages, 0) + _DAMPING * np.maximum(recent, stock)[rows])
        reason[rows] = np.argmax(np.diff(sizes, axis=0) * np.where(is_high[rows], 1, -1), axis=0)
    return {f"far_from_recent_{name}": reason == k for k, name in enumerate(REASONS)}
