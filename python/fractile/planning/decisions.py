"""What is to be planned, and each row's decision."""

from concurrent.futures import Executor
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from fractile._records import put
from fractile._tasks import run_tasks
from fractile._types import Floats, Mask
from fractile.demand.model import UpcomingRows
from fractile.planning.allowed import AllowedOrders, AllowedPrices
from fractile.planning.costs import Costs, RowCosts
from fractile.planning.limits import Limits
from fractile.planning.orders import Newsvendor, within_fitted_levels
from fractile.planning.search import best_prices
from fractile.planning.stock import chance_in_stock
from fractile.planning.values import RowValues

# Rows are searched this many at a time: enough to keep NumPy busy, while their paths take some tens of megabytes.
_CHUNK_ROWS = 1_000
# The paths give the level of a quantile only this closely, when they are on another grid than the quantile's own.
_LEVEL_ERROR = 1e-3


@dataclass(frozen=True)
class PlanInputs:
    """Everything that decides a plan, for the same rows."""

    upcoming: UpcomingRows
    problem: Newsvendor

    @classmethod
    def of(cls, upcoming: UpcomingRows, costs: Costs, limits: Limits) -> Self:
        problem = Newsvendor(
            forecast=upcoming.forecast,
            nonnegative=upcoming.nonnegative,
            costs=RowCosts.of(costs, RowValues(upcoming.frame, upcoming.price_column)),
            prices=AllowedPrices.of(limits, upcoming),
            orders=AllowedOrders.of(limits, upcoming),
        )
        return cls(upcoming, problem)

    @property
    def has_valid_limits(self) -> Mask:
        return self.problem.prices.valid & self.problem.orders.valid

    @property
    def plannable(self) -> Mask:
        """The rows that have a decision to make."""
        return (
            self.upcoming.has_forecast & self.problem.costs.valid & self.has_valid_limits & ~self.upcoming.has_stopped
        )


@dataclass(frozen=True)
class Decisions:
    """An entry for each row; NaN if it has no plan."""

    price: Floats
    order: Floats
    expected_demand: Floats
    expected_profit: Floats
    in_stock_probability: Floats
    critical_level: Floats
    unlimited_order: Floats
    """The order that would be best at this price without limits; it can be negative."""

    @classmethod
    def none(cls, rows: int) -> Self:
        return cls(*np.full((len(fields(cls)), rows), np.nan))


def decide(problem: Newsvendor, current_price: Floats, plannable: Mask, executor: Executor | None = None) -> Decisions:
    rows = np.flatnonzero(plannable)
    chunks = [rows[start : start + _CHUNK_ROWS] for start in range(0, len(rows), _CHUNK_ROWS)]
    tasks = [(problem.take(chunk), current_price[chunk]) for chunk in chunks]
    decisions = Decisions.none(len(plannable))
    for chunk, decided in zip(chunks, run_tasks("Planning", _decide_chunk, tasks, executor), strict=True):
        put(decisions, chunk, decided)
    return decisions


def decide_all(inputs: PlanInputs, executor: Executor | None) -> Decisions:
    """A group that has stopped keeps its price and orders nothing, whatever its costs and limits."""
    upcoming, stopped = inputs.upcoming, inputs.upcoming.has_stopped
    decisions = decide(inputs.problem, upcoming.current_price, inputs.plannable, executor)
    decisions.price[stopped], decisions.in_stock_probability[stopped] = upcoming.current_price[stopped], 1
    decisions.order[stopped] = decisions.expected_demand[stopped] = decisions.expected_profit[stopped] = 0
    return decisions


def _decide_chunk(problem: Newsvendor, current_price: Floats) -> Decisions:
    prices = best_prices(problem, current_price)[:, None]
    best = problem.best_orders(prices)
    # A smooth distribution stands for counts, so a count of k is all of it up to k + 1/2.
    stock = best.order + problem.orders.on_hand
    stock = np.where(problem.orders.is_counted[:, None], np.floor(stock) + 0.5, stock)
    chance = chance_in_stock(problem.forecast.at(prices).paths(), stock)
    # At the quantile itself the chance is its level, unless demand has an atom there.
    level = within_fitted_levels(best.critical_level)
    chance = np.where((best.order == best.unlimited_order) & (chance < level + _LEVEL_ERROR), level, chance)
    return Decisions(
        price=prices[:, 0],
        order=best.order[:, 0],
        expected_demand=best.expected_demand[:, 0],
        expected_profit=best.expected_profit[:, 0] + 0.0,  # This turns -0.0 into 0.0.
        in_stock_probability=chance[:, 0],
        critical_level=best.critical_level[:, 0],
        unlimited_order=best.unlimited_order[:, 0],
    )
