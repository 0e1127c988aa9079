"""Orders that are far from recent sales, with the main reason for each, and stocks that are far beyond demand."""

import numpy as np

from fractile._types import Floats, Mask
from fractile.planning.search.inputs import SolvedPlan

REASONS = ["trend", "day", "price", "costs", "limits"]
"""The steps from recent sales to the order. Each is the end of a flag's code."""

# An order is far from recent sales beyond this factor, and among whole units also by this many.
_FAR_FACTOR, _FAR_UNITS = 2, 3
# Added to both sides of each ratio, as a share of the larger of order and recent sales, so that a zero has one.
_DAMPING = 0.05
# A stock is far beyond demand if it is far from this quantile of it, which is a good period's.
_GOOD_PERIOD = 0.95


def is_overstocked(solution: SolvedPlan) -> Mask:
    """Tell which rows have on hand over twice demand's 95% quantile, summed over the periods if stock carries over."""
    inputs, on_hand = solution.inputs, solution.inputs.problem.valuation.stock.on_hand[:, 0]
    first = inputs.chains.first if inputs.chains else np.arange(len(on_hand))
    # A simulation knows what will become of the stock, and `expected_waste` says so.
    if inputs.simulated or not len(rows := np.flatnonzero(inputs.plannable & (on_hand[first] > 0))):
        return np.zeros(len(on_hand), dtype=bool)
    demand = inputs.upcoming.forecast.take(rows).at(solution.decisions.price[rows, None])
    good_period = np.maximum(demand.quantile(np.full((len(rows), 1), _GOOD_PERIOD))[:, 0], 0)
    could_sell = np.bincount(first[rows], good_period, len(on_hand))
    slack = np.where(inputs.upcoming.counts_whole, _FAR_UNITS, 0)
    return inputs.plannable & (on_hand > _FAR_FACTOR * could_sell) & (on_hand >= could_sell + slack)


def far_from_recent(solution: SolvedPlan) -> dict[str, Mask]:
    """Return, by flag code, the rows that order over twice recent sales or stock under half, split by main cause."""
    inputs, decisions = solution.inputs, solution.decisions
    upcoming, orders = inputs.upcoming, inputs.problem.orders
    on_hand = decisions.opening_stock
    # A busy hour is compared with the same hour of recent days.
    factor = upcoming.time_of_day_factor
    # A simulated order is for other periods than its own, so only the forecast can be set against recent sales.
    order = decisions.expected_demand if inputs.simulated else decisions.order
    stock = order if inputs.simulated else order + on_hand
    recent = factor * upcoming.recent_demand
    slack = np.where(upcoming.counts_whole, _FAR_UNITS, 0)
    is_high = (order > _FAR_FACTOR * recent) & (order >= recent + slack) & (order > 0)
    # Offers and bulk orders lift the mean far above an ordinary period, so a low order must be below a quiet one too.
    is_low = (_FAR_FACTOR * stock < np.fmin(recent, factor * upcoming.quiet_demand)) & (stock <= recent - slack)
    has_limits = ((orders.least > 0) | (orders.most < np.inf) | (orders.pack_size > 1) | (orders.min_service > 0))[:, 0]
    has_limits = (has_limits | (orders.moq[:, 0] > 0) | (decisions.settlement > 0)) & (inputs.simulated is None)
    is_charged = (decisions.charge > 0) & (inputs.simulated is None)
    reason = np.full(len(order), -1)
    if len(rows := np.flatnonzero((is_high | is_low) & inputs.plannable & inputs.is_decision)):
        forecast = upcoming.forecast.take(rows)
        past_price = np.where(np.isnan(upcoming.recent_price), decisions.price, upcoming.recent_price)[rows, None]
        unlimited_stock = np.where(has_limits, decisions.unlimited_order + on_hand, stock)[rows]
        if is_charged[rows].any():
            valuation, prices = solution.problem_of(rows).valuation, decisions.price[rows, None]
            uncharged = valuation.critical_fractile(prices, 0 * prices)[1][:, 0]
            unlimited_stock = np.where(is_charged[rows], uncharged + on_hand[rows], unlimited_stock)
        stages: list[Floats] = [
            recent[rows],
            factor[rows] * forecast.at_average_terms().at(past_price).mean[:, 0],
            forecast.at(past_price).mean[:, 0],
            decisions.expected_demand[rows],
            unlimited_stock,
            stock[rows],
        ]
        sizes = np.log(np.maximum(stages, 0) + _DAMPING * np.maximum(recent, stock)[rows])
        reason[rows] = np.argmax(np.diff(sizes, axis=0) * np.where(is_high[rows], 1, -1), axis=0)
    return {f"far_from_recent_{name}": reason == k for k, name in enumerate(REASONS)}
