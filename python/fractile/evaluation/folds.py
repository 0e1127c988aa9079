"""Each method's orders for one stretch of a backtest, from a fit to the rows before it."""

from dataclasses import dataclass, replace

import numpy as np

from fractile._types import Floats, Ints, Mask
from fractile.demand.model import Spec, as_they_happen, build_history, fit_model, upcoming_rows
from fractile.evaluation.baselines import BASELINES, Fold, Rule, baseline_orders
from fractile.planning.allowed_orders import AllowedOrders
from fractile.planning.carry.look_ahead import least_stock, looking_ahead
from fractile.planning.costs import Costs, RowCosts
from fractile.planning.decisions import decide, in_chunks, in_stock_probability
from fractile.planning.inputs import PlanInputs
from fractile.planning.limits import Limits, up_to_packs
from fractile.planning.orders import Newsvendor
from fractile.planning.service import stock_for_service
from fractile.planning.values import RowValues
from fractile.tables.clean import CleanTable


@dataclass(frozen=True)
class RowFacts:
    """For each row of the table."""

    fold_index: Ints
    usable: Mask
    sold_out: Mask
    place_in_group: Ints
    rows_after: Ints
    """In its group."""


@dataclass(frozen=True)
class FoldOrders:
    is_planned: Mask
    """For each row, whether it was, from its own group's past."""
    is_below_cost: Mask
    """Whether a sale was not worth its cost, with no `min_service` to call for stock all the same."""
    by_method: Floats
    """Shape (row, method): the order or, where stock is carried, the least stock that it must reach."""
    allowed: AllowedOrders


@dataclass(frozen=True)
class FoldForecasts:
    """What each method expected of a fold's rows, which gives the service that it promised with any stock."""

    problem: Newsvendor
    is_planned: Mask
    rules: list[Rule]

    def promised(self, stocks: Floats) -> Floats:
        """Each method's own chance that its stock meets demand. Both have the shape (row, method)."""
        own, rows = np.zeros(len(stocks)), np.arange(len(stocks))
        problem = replace(self.problem, orders=replace(self.problem.orders, on_hand=np.zeros((len(rows), 1))))
        for chunk in in_chunks(rows[self.is_planned], rows):
            part = problem.take(chunk)
            own[chunk] = in_stock_probability(part.at(part.prices.low[:, None]), stocks[chunk, :1])[:, 0]
        return np.column_stack([own, *(rule.chance_within(stocks[:, k]) for k, rule in enumerate(self.rules, 1))])


def orders_for_fold(
    table: CleanTable, spec: Spec, costs: Costs, limits: Limits, facts: RowFacts, fold: int
) -> tuple[FoldOrders, FoldForecasts]:
    past, present = facts.fold_index < fold, facts.fold_index == fold
    history, later = build_history(table.filter(past), spec), table.filter(present)
    model, timeline, sales = fit_model(history), history.digest.timeline, later.frame[spec.demand].to_numpy()
    # A lag looks back from each row to what had happened by then, and never to the row itself.
    rows = as_they_happen(model, upcoming_rows(model, later), sales, facts.sold_out[present], facts.usable[present])
    periods = (
        timeline.periods(table.frame[spec.time]).fill_null(0).to_numpy()
        if timeline and spec.time
        else facts.place_in_group
    )
    stretch = Fold(history, rows, sales, facts.usable[present], periods[past][history.source_rows], periods[present])

    # Each row is ordered for by itself. One whose max_order falls short of min_service is still tested.
    inputs = PlanInputs.of(rows, replace(costs, holding_cost=None), replace(limits, min_service=None))
    row_costs = RowCosts.of(costs, RowValues(rows.frame, rows.price_column))
    problem = replace(inputs.problem, costs=row_costs, orders=AllowedOrders.of(limits, rows, rows.is_later_period))
    is_planned = inputs.plannable & row_costs.valid & ~rows.flags["new_group"]
    rules = [learn(stretch) for learn in BASELINES.values()]
    forecasts = FoldForecasts(problem, is_planned, rules)
    if costs.holding_cost is None:
        decisions = decide(problem, inputs.stance, is_planned)
        level = np.nan_to_num(decisions.critical_level)
        by_method = np.column_stack([decisions.order, _baseline_orders(rules, level, problem.orders)])
        return FoldOrders(is_planned, level == 0, by_method, problem.orders), forecasts
    return _least_stocks(forecasts, rows.recent_price, facts.rows_after[present]), forecasts


def _baseline_orders(rules: list[Rule], level: Floats, allowed: AllowedOrders) -> Floats:
    """The nearest allowed order to each rule's quantile, and none that its own quantiles put below `min_service`."""
    nearest = allowed.nearest(baseline_orders(rules, level) - allowed.on_hand)
    for_service = up_to_packs(baseline_orders(rules, allowed.min_service[:, 0]) - allowed.on_hand, allowed.pack_size)
    return np.clip(for_service, nearest, allowed.most)


def _least_stocks(forecasts: FoldForecasts, recent_price: Floats, rows_after: Ints) -> FoldOrders:
    """A rule's order is again the nearest, so half a pack below its quantile is enough."""
    problem, is_planned, rules = forecasts.problem, forecasts.is_planned, forecasts.rules
    allowed, rows = problem.orders, np.arange(len(is_planned))
    problem = replace(problem, orders=replace(allowed, on_hand=0 * allowed.least))
    level, own = np.zeros((2, len(rows)))
    for chunk in in_chunks(rows[is_planned], rows):
        part = looking_ahead(problem.take(chunk), recent_price[chunk], rows_after[chunk])
        priced = part.at(part.prices.low[:, None])
        for_service = stock_for_service(priced.demand, part.orders.min_service, part.orders.is_counted)
        own[chunk] = np.maximum(least_stock(priced), for_service)[:, 0]
        level[chunk] = np.maximum(priced.critical_level, part.orders.min_service)[:, 0]
    nearest = baseline_orders(rules, level) - allowed.pack_size / 2
    others = np.maximum(nearest, baseline_orders(rules, allowed.min_service[:, 0]))
    return FoldOrders(is_planned, level == 0, np.column_stack([own, others]), allowed)
