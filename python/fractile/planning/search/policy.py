"""The one policy that plans, backtests and resamples all run: from a forecast and a stock to decisions."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from fractile._records import put, take
from fractile._types import Floats, Ints, Mask
from fractile.demand.model import Forecast
from fractile.planning.problem.orders import AllowedOrders
from fractile.planning.problem.shared_limits import CAPACITY, SharedLimits
from fractile.planning.problem.suppliers import Suppliers
from fractile.planning.search.decisions import Decisions, decide
from fractile.planning.search.joint.choice import choose_all_prices
from fractile.planning.search.joint.later_periods import LinkedLaterPeriods
from fractile.planning.search.later_periods import LaterPeriods
from fractile.planning.search.minimums import decide_with_minimums
from fractile.planning.search.problem import Problem, by_chunks
from fractile.planning.search.shared.steps import decide_under_shared_limits, prices_under_shared_limits, shadow_columns
from fractile.planning.search.supplied_periods import SuppliedPeriods
from fractile.planning.stock.chains import Chains
from fractile.planning.stock.outlook import Outlook
from fractile.planning.stock.state import StockState
from fractile.planning.value.simulation import Projection

Policy = Callable[[Forecast, StockState], Decisions]
SUPPLY_COLUMNS = ("expected_stock", "expected_waste", "service_after_arrival")


@dataclass(frozen=True)
class Solution:
    """A policy's decisions, with the valuation that they were made by."""

    decisions: Decisions
    columns: dict[str, Floats]
    """The columns that the options add to a plan."""
    problem: Problem
    """Each planned row as a problem of its own, with its opening stock and its charge for shared limits."""
    places: Ints
    """Each planned row's place in `problem`. Under `Supply`, a later period has that of its group's first."""
    shared: SharedLimits | None = None
    """The budget and the capacity, with what the stock takes."""
    projection: Projection | None = None
    """Under `Supply`, what to expect of the periods ahead of each row of `problem`."""

    def problem_of(self, rows: Ints) -> Problem:
        """Return the problem of these planned rows."""
        return self.problem.take(self.places[rows])


@dataclass(frozen=True)
class ProfitPolicy:
    """The `Policy` that maximises profit within the user's limits. Its searches nest, and none knows of another."""

    problem: Problem
    """The costs and limits of every row. A call replaces its forecast and its stock."""
    plannable: Mask
    shared: SharedLimits | None
    chains: Chains | None
    """None unless leftovers carry over."""
    suppliers: Suppliers
    shows_later_periods: bool = True
    """If not, only each chain's first row gets a decision, and its profit includes what its leftovers will earn."""

    def __call__(self, forecast: Forecast, stock: StockState) -> Decisions:
        return self.solve(forecast, stock).decisions

    def solve(
        self, forecast: Forecast, stock: StockState, executor: Executor | None = None, orders: Floats | None = None
    ) -> Solution:
        """Choose each plannable row's price and order. Any `orders` that are not NaN then replace those chosen."""
        count, chains, shared = len(self.plannable), self.chains, self.shared and self.shared.with_stock(stock.on_hand)
        rows = chains.in_order[self.plannable[chains.in_order]] if chains else np.flatnonzero(self.plannable)
        is_now = chains.is_first[rows] if chains else np.ones(len(rows), dtype=bool)
        problem = self.problem.with_valuation(forecast=forecast, stock=stock)
        decisions, places, closing_stock = Decisions.none(count), np.zeros(count, np.int64), np.full(count, np.nan)
        columns = shadow_columns(shared) if shared else {}
        if len(rows):
            problem = problem.take(rows)
            later = (
                (LinkedLaterPeriods if problem.links else LaterPeriods)(problem, is_now, executor) if chains else None
            )
            now = later.as_single_decisions().take(np.flatnonzero(is_now)) if later else problem
            decided, columns = self._decide(now, rows[is_now], shared, executor)
            if later and problem.orders.may_miss_service and decided.charge.any():
                # Shadow prices must be money, so under a limit that binds no stock is built ahead for service.
                decided, columns = self._decide(now.in_money(), rows[is_now], shared, executor)
            now = now.given(decided.price)
            if orders is not None or (later and problem.orders.may_miss_service):
                given = np.nan if orders is None else orders[rows[is_now]]
                now, given = now.charged(decided.charge).in_money(), np.where(np.isnan(given), decided.order, given)
                valued = by_chunks(Decisions.of, rows[is_now], executor, now, decided.choice, given)
                decided = replace(valued, settlement=decided.settlement, wanted_order=decided.wanted_order)
            if not (later and self.shows_later_periods):
                rows, problem = rows[is_now], now
            else:
                decided = later.following(decided, None if orders is None else orders[rows])
                problem, closing_stock[rows] = later.as_single_decisions(), later.expected.closing_stock
            put(decisions, rows, decided)
            problem, places[rows] = problem.charged(decided.charge).in_money(), np.arange(len(rows))
        elif shared:
            shared.take(rows).check_room_for(np.zeros(0))
        columns = self._with_risk(columns, decisions) | ({"expected_stock": closing_stock} if chains else {})
        return Solution(decisions, columns, problem, places, shared)

    def _decide(
        self, problem: Problem, rows: Ints, shared: SharedLimits | None, executor: Executor | None
    ) -> tuple[Decisions, dict[str, Floats]]:
        """Decide these rows, whose `problem` is given, within the limits that they share and their minimums."""
        if problem.links:
            if shared:
                choice = prices_under_shared_limits(problem, shared, rows, executor)
            else:
                choice = choose_all_prices(problem, executor)
            decided, columns = self._decide(problem.at_prices(choice.price), rows, shared, executor)
            # A search by turns proves no bound.
            return replace(decided, choice=choice), columns | (
                {"profit_gap": np.nan * columns["profit_gap"]} if shared else {}
            )

        def without_minimums(part: Problem) -> tuple[Decisions, dict[str, Floats]]:
            if shared:
                return decide_under_shared_limits(part, shared, rows, executor)
            return by_chunks(decide, part.pricing.price_group, executor, part), {}

        suppliers = take(self.suppliers, rows)
        return decide_with_minimums(problem, suppliers, shared and shared.take(rows), without_minimums)

    def _with_risk(self, columns: dict[str, Floats], decisions: Decisions) -> dict[str, Floats]:
        """Return the columns of shared limits, which are empty in later periods, after any column of worst profits."""
        if self.chains:
            columns = {name: np.where(self.chains.is_first, column, np.nan) for name, column in columns.items()}
        return ({"worst_profit": decisions.worst_profit} if self.problem.valuation.risk else {}) | columns


@dataclass(frozen=True, kw_only=True)
class SupplyPolicy(ProfitPolicy):
    """The same policy under `Supply`. Its forecast is of `outlook.rows`, and its stock is that of `outlook`."""

    outlook: Outlook
    usual_orders: AllowedOrders
    """Each row's limits on a day on which it can order."""

    def solve(
        self, forecast: Forecast, stock: StockState, executor: Executor | None = None, orders: Floats | None = None
    ) -> Solution:
        assert self.chains is not None
        count, shared, in_order = len(self.plannable), self.shared, self.chains.in_order
        problem = self.problem.with_valuation(forecast=forecast.take(np.arange(count)))
        if orders is not None:
            problem = replace(problem, orders=problem.orders.fixed_at(orders[:, None]))
        decisions, places, projection = Decisions.none(count), np.zeros(count, np.int64), None
        columns, added = (
            shadow_columns(shared) if shared else {},
            {name: np.full(count, np.nan) for name in SUPPLY_COLUMNS},
        )
        if len(rows := in_order[self.plannable[in_order]]):
            periods = SuppliedPeriods(
                problem, rows, self.outlook, forecast, self.usual_orders, self.suppliers, executor
            )
            if shared and CAPACITY in shared.given:
                held = stock.on_hand.copy()
                held[periods.firsts, 0] = periods.stock_at_arrival()
                floors = tuple(names.replace("on_hand", "the stock at the arrival") for names in shared.floors)
                shared = replace(shared.with_stock(held), floors=floors)
            problem = periods.first_periods()
            delay_cost = np.zeros(count)
            delay_cost[periods.firsts] = periods.today.basket_delay_cost
            policy = replace(self, suppliers=replace(self.suppliers, delay_cost=delay_cost))
            decided, columns = policy._decide(problem, periods.firsts, shared, executor)
            problem, places[rows] = problem.given(decided.price).charged(decided.charge), periods.chain
            decided, found, projection = periods.following(decided)
            put(decisions, rows, decided)
            for name, column in found.items():
                added[name][rows] = column
        # A simulation proves no bound.
        columns |= {"profit_gap": np.full(count, np.nan)} if shared else {}
        return Solution(decisions, self._with_risk(columns, decisions) | added, problem, places, shared, projection)
