"""The one policy that plans, backtests and resamples all run: from a forecast and a stock to decisions."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from fractile._records import put
from fractile._types import Floats, Ints, Mask
from fractile.demand.model import Forecast
from fractile.planning.problem.shared_limits import SharedLimits
from fractile.planning.search.decisions import Decisions, decide
from fractile.planning.search.later_periods import LaterPeriods
from fractile.planning.search.problem import Problem, by_chunks
from fractile.planning.search.shared.steps import decide_under_shared_limits, shadow_columns
from fractile.planning.stock.chains import Chains
from fractile.planning.stock.state import StockState

Policy = Callable[[Forecast, StockState], Decisions]


@dataclass(frozen=True)
class Solution:
    """A policy's decisions, with the valuation that they were made by."""

    decisions: Decisions
    columns: dict[str, Floats]
    """The columns that the options add to a plan."""
    problem: Problem
    """Each planned row as a problem of its own, with its opening stock and its charge for shared limits."""
    places: Ints
    """Each planned row's place in `problem`."""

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
            later = LaterPeriods(problem, is_now, executor) if chains else None
            now = later.as_single_decisions().take(np.flatnonzero(is_now)) if later else problem
            if shared:
                decided, columns = decide_under_shared_limits(now, shared, rows[is_now], executor)
                if later and problem.orders.may_miss_service and decided.charge.any():
                    # Shadow prices must be money, so under a limit that binds no stock is built ahead for service.
                    decided, columns = decide_under_shared_limits(now.in_money(), shared, rows[is_now], executor)
            else:
                decided = by_chunks(decide, now.pricing.price_group, executor, now)
            if orders is not None or (later and problem.orders.may_miss_service):
                given = np.nan if orders is None else orders[rows[is_now]]
                now, given = now.charged(decided.charge).in_money(), np.where(np.isnan(given), decided.order, given)
                decided = by_chunks(Decisions.of, rows[is_now], executor, now, decided.choice, given)
            if later and not self.shows_later_periods:
                rows, problem = rows[is_now], now
            elif later:
                decided = later.following(decided, None if orders is None else orders[rows])
                problem, closing_stock[rows] = later.as_single_decisions(), later.expected.closing_stock
            put(decisions, rows, decided)
            problem, places[rows] = problem.charged(decided.charge).in_money(), np.arange(len(rows))
        elif shared:
            shared.take(rows).check_room_for(np.zeros(0))
        if chains:
            columns = {name: np.where(chains.is_first, column, np.nan) for name, column in columns.items()}
        columns = ({"worst_profit": decisions.worst_profit} if problem.valuation.risk else {}) | columns
        return Solution(decisions, columns | ({"expected_stock": closing_stock} if chains else {}), problem, places)
