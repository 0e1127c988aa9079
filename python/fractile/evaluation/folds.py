"""One stretch of a backtest: a fit to the rows before it, and each method's orders within it."""

import warnings
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from fractile._records import take
from fractile._types import Floats, Ints, Mask
from fractile.demand.model import FittedModel, Spec, as_they_happen, build_history, fit_model
from fractile.evaluation.baselines import BASELINES, Fold, Moments, Rule, baselines_for
from fractile.evaluation.look_ahead import with_later_periods
from fractile.evaluation.schedule import OrderSchedule
from fractile.planning.problem.costs import Costs, RowCosts
from fractile.planning.problem.limits import Limits
from fractile.planning.problem.numerics import bisect
from fractile.planning.problem.orders import AllowedOrders, up_to_packs
from fractile.planning.problem.values import RowValues
from fractile.planning.search.inputs import PlanInputs
from fractile.planning.search.policy import ProfitPolicy
from fractile.planning.stock.state import StockState
from fractile.tables.clean import CleanTable

_PERIOD = "the period"
"""The key by which each tested period gets its own budget and capacity, as messages name it."""
# However orders are rounded to packs, they reach a minimum within this factor of what they lack.
_MOST_TOP_UP = 2


@dataclass(frozen=True)
class RowFacts:
    """What a backtest knows of each row of the history before any fit."""

    schedule: OrderSchedule
    usable: Mask
    sold_out: Mask
    periods_left: Ints | None
    """How many usable rows follow in the row's group; None unless leftovers carry over."""
    has_supply: bool


@dataclass(frozen=True)
class FoldMethods:
    """The plan's policy and the simple rules for the rows of one fold."""

    policy: ProfitPolicy
    rules: list[Rule]
    usual_price: Floats
    periods_left: Ints | None
    model: FittedModel | None
    """The fit, where a backtest plans from it period by period."""

    def planned_orders(self, rows: Ints, stock: StockState, executor: Executor | None) -> tuple[Floats, Floats]:
        """Return the plan's orders for these rows from this stock, and the chances that they meet demand."""
        shared, problem = self.policy.shared, self.policy.problem.take(rows).with_valuation(stock=stock)
        is_planned, shared = self.policy.plannable[rows], shared and shared.take(rows).with_stock(stock.on_hand)
        if shared and shared.taken.any():
            least = shared.used_by(problem.least_orders(problem.prices.low[:, None])[:, 0])
            if np.any(overflows := (least <= shared.limits) & (least > shared.room)):
                warnings.warn("In some periods leftovers and the least orders exceed the capacity.", stacklevel=1)
                shared = replace(shared, limits=np.where(overflows, shared.taken + least, shared.limits))
        policy = ProfitPolicy(problem, is_planned, shared, None, take(self.policy.suppliers, rows))
        if self.periods_left is not None:
            policy = with_later_periods(policy, self.usual_price[rows], self.periods_left[rows])
        valuation, now = policy.problem.valuation, policy.chains.is_first if policy.chains else slice(None)
        decisions = policy.solve(valuation.forecast, valuation.stock, executor).decisions
        return decisions.order[now], decisions.in_stock_probability[now]

    def rule_orders(self, rule: int, rows: Ints, stock: StockState) -> Floats:
        """Return baseline number `rule`'s allowed orders up to its critical quantile, scaled to fit shared limits."""
        allowed, (target, for_service) = take(self.policy.problem.orders, rows), self._targets[rule][:, rows, None]
        floor = up_to_packs(for_service - stock.on_hand, allowed.pack_size)
        need, could_sell = (
            target - stock.on_hand,
            target * (0 if self.periods_left is None else self.periods_left[rows, None]),
        )
        need = np.where((stock.on_hand < need) & (2 * could_sell >= allowed.moq), allowed.at_least_moq(need), need)
        orders = np.clip(floor, allowed.nearest(need), allowed.most)
        return self.within_limits(rows, allowed.at_least_moq(orders), allowed, stock, could_sell[:, 0])

    def within_limits(
        self, rows: Ints, orders: Floats, allowed: AllowedOrders, stock: StockState, could_sell: Floats
    ) -> Floats:
        """Scale a simple rule's orders up to their supplier's minimum, if they make half of it, and down to fit limits.

        A row whose stock is less than its order counts with all that it `could_sell` before that spoils. A supplier's
        orders that then fall short of the minimum are put off.
        """
        suppliers = take(self.policy.suppliers, rows)

        def scaled_up(factors: Floats) -> Floats:
            return allowed.nearest(factors[:, None] * orders)

        if suppliers.minimum.any():
            useful = np.maximum(orders[:, 0], could_sell * (stock.on_hand < orders)[:, 0])
            is_raised = (2 * suppliers.total(suppliers.cost * useful) >= suppliers.minimum) & suppliers.fall_short(
                orders[:, 0]
            )
            ones, value = np.ones(len(rows)), suppliers.total(suppliers.cost * orders[:, 0])
            most = np.divide(_MOST_TOP_UP * suppliers.minimum, value, out=ones.copy(), where=is_raised & (value > 0))
            orders = scaled_up(bisect(lambda factors: ~suppliers.fall_short(scaled_up(factors)[:, 0]), ones, most))
        orders = self._cut_back(rows, orders, allowed, stock)
        return np.where(suppliers.fall_short(orders[:, 0])[:, None], allowed.at_least_moq(allowed.least), orders)

    def _cut_back(self, rows: Ints, orders: Floats, allowed: AllowedOrders, stock: StockState) -> Floats:
        if self.policy.shared is None:
            return orders
        limits = self.policy.shared.take(rows).with_stock(stock.on_hand)

        def cut_back(shares: Floats) -> Floats:
            """Scale the orders by their limit group's share, and round them to the nearest allowed order."""
            return allowed.nearest(shares[limits.limit_group, None] * orders)

        def fits(shares: Floats) -> Mask:
            return np.all(limits.spare(cut_back(shares)[:, 0]) >= 0, axis=1)

        whole = np.ones(len(limits.limits))
        return cut_back(bisect(fits, whole, 1.0 * fits(whole)))

    def typical_demand(self, rule: int | None) -> Floats:
        """Return each row's mean demand by the model, or its median by a simple rule, for projecting the stock."""
        problem = self.policy.problem
        if rule is None:
            return problem.valuation.forecast.at(np.nan_to_num(problem.prices.low[:, None], nan=1, posinf=1)).mean[:, 0]
        return self.rules[rule].quantile(np.full(len(problem), 0.5))

    @cached_property
    def critical_level(self) -> Floats:
        """Return each row's critical ratio, at least `min_service`. A leftover that carries over is worth its cost."""
        problem = self.policy.problem
        costs, prices = problem.valuation.costs, problem.prices.low[:, None]
        if self.periods_left is not None:
            costs = costs.with_leftover_value(np.where(self.periods_left[:, None], costs.cost, costs.salvage), prices)
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(np.maximum(costs.critical_level(prices), problem.orders.min_service))[:, 0].clip(0, 1)

    @cached_property
    def _targets(self) -> list[Floats]:
        """Return each rule's stocks at the critical level and at `min_service`; nothing where a level is zero."""
        levels = self.critical_level, self.policy.problem.orders.min_service[:, 0]
        return [
            np.array([(level > 0) * np.maximum(rule.quantile(level), 0) if level.any() else level for level in levels])
            for rule in self.rules
        ]


def fit_fold(table: CleanTable, spec: Spec, costs: Costs, limits: Limits, facts: RowFacts, fold: int) -> FoldMethods:
    """Fit the model and the simple rules to the rows before a fold, and make them ready to order for its rows."""
    schedule = facts.schedule
    past, present = schedule.known_before(fold), schedule.fold_index == fold
    history, is_later = build_history(table.filter(past), spec), ~past & (schedule.fold_index <= fold)
    later, ages = table.filter(is_later), (schedule.periods - schedule.as_of)[is_later]
    model = fit_model(history)
    rows, fits = as_they_happen(model, later, facts.sold_out[is_later], facts.usable[is_later], present[is_later], ages)

    def moments(group_index: Ints, index: Ints | Mask) -> Moments:
        return Moments(group_index, schedule.periods[index], schedule.as_of[index], schedule.clock[index])

    groups = len(history.data.sizes)
    seen = np.append(np.flatnonzero(past)[history.source_rows], np.flatnonzero(is_later)[fits >= 0])
    seen_groups = np.append(history.data.per_row(np.arange(groups)), fits[fits >= 0])
    order, sales = np.lexsort((schedule.periods[seen], seen_groups)), table.frame[spec.demand].to_numpy()[seen]
    ordered = moments(np.minimum(rows.terms.fit_index, groups - 1), present)
    stretch = Fold(history, rows, ordered, moments(seen_groups[order], seen[order]), sales[order], schedule.cycles)

    if not spec.time:
        rows = replace(rows, period_index=ordered.periods)
    if limits.budget is not None or limits.capacity is not None:
        times = rows.frame[spec.time] if spec.time else ordered.periods + 1
        periods = pl.DataFrame({"period": ordered.periods, "name": times})
        names = periods.select(pl.col("name").min().over("period").alias(_PERIOD))
        rows = replace(rows, frame=rows.frame.with_columns(names))
        limits = replace(limits, limit_by=[*(limits.limit_by or ()), _PERIOD])
    inputs = PlanInputs.of(rows, replace(costs, holding_cost=None), limits, prices=rows.current_price)
    row_costs = RowCosts.of(costs, RowValues(rows.frame, rows.price_column))
    is_planned = inputs.plannable & row_costs.valid & ~rows.flags["new_group"]
    policy = ProfitPolicy(
        inputs.problem.with_valuation(costs=row_costs), is_planned, inputs.shared, None, inputs.suppliers
    )
    periods_left = None if facts.periods_left is None else facts.periods_left[present]
    rules = [BASELINES[name](stretch) for name in baselines_for(schedule.cycles)]
    return FoldMethods(policy, rules, rows.recent_price, periods_left, model if facts.has_supply else None)
