"""What is to be planned, and each row's decision."""

from concurrent.futures import Executor
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from fractile._records import put, take
from fractile._tasks import run_tasks
from fractile._types import Floats, Ints, Mask
from fractile.demand.model import UpcomingRows
from fractile.planning.allowed_orders import AllowedOrders
from fractile.planning.costs import Costs, RowCosts
from fractile.planning.limits import Limits
from fractile.planning.orders import Newsvendor, within_fitted_levels
from fractile.planning.prices.choice import PriceChoice, Stance, choose_prices
from fractile.planning.prices.rules import PriceRules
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
    rules: PriceRules
    stance: Stance

    @classmethod
    def of(cls, upcoming: UpcomingRows, costs: Costs, limits: Limits) -> Self:
        row_costs = RowCosts.of(costs, RowValues(upcoming.frame, upcoming.price_column))
        orders = AllowedOrders.of(limits, upcoming)
        takes_part = upcoming.has_forecast & row_costs.valid & orders.valid & ~upcoming.has_stopped
        rules = PriceRules.of(limits, upcoming, row_costs.cost[:, 0], takes_part)
        problem = Newsvendor(upcoming.forecast, upcoming.nonnegative, row_costs, rules.searched, orders)
        return cls(upcoming, problem, rules, Stance.of(limits, upcoming, rules))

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

    choice: PriceChoice
    order: Floats
    expected_demand: Floats
    expected_profit: Floats
    in_stock_probability: Floats
    critical_level: Floats
    unlimited_order: Floats
    """The order that would be best at this price without limits; it can be negative."""

    @classmethod
    def none(cls, rows: int) -> Self:
        return cls(PriceChoice.none(rows), *np.full((len(fields(cls)) - 1, rows), np.nan))

    @property
    def price(self) -> Floats:
        return self.choice.price


def decide(problem: Newsvendor, stance: Stance, plannable: Mask, executor: Executor | None = None) -> Decisions:
    chunks = _chunks(np.flatnonzero(plannable), stance.family_index)
    tasks = [(problem.take(chunk), take(stance, chunk)) for chunk in chunks]
    decisions = Decisions.none(len(plannable))
    for chunk, decided in zip(chunks, run_tasks("Planning", _decide_chunk, tasks, executor), strict=True):
        put(decisions, chunk, decided)
    return decisions


def _chunks(rows: Ints, family_index: Ints) -> list[Ints]:
    """In order of family, and with none cut in two."""
    rows = rows[np.argsort(family_index[rows], kind="stable")]
    starts = np.unique(np.searchsorted(family_index[rows], family_index[rows[::_CHUNK_ROWS]]))
    return np.split(rows, starts[1:]) if len(rows) else []


def decide_all(inputs: PlanInputs, executor: Executor | None) -> Decisions:
    """A group that has stopped keeps its price and orders nothing, whatever its costs and limits."""
    upcoming, stopped = inputs.upcoming, inputs.upcoming.has_stopped
    decisions = decide(inputs.problem, inputs.stance, inputs.plannable, executor)
    decisions.price[stopped], decisions.in_stock_probability[stopped] = upcoming.current_price[stopped], 1
    decisions.order[stopped] = decisions.expected_demand[stopped] = decisions.expected_profit[stopped] = 0
    decisions.choice.expected_gain[stopped & ~np.isnan(decisions.price)] = 0
    return decisions


def _decide_chunk(problem: Newsvendor, stance: Stance) -> Decisions:
    """Whatever chose the price, the order is the best under the model's own forecast at it."""
    choice = choose_prices(problem, stance)
    prices = choice.price[:, None]
    best = problem.best_orders(prices)
    # A smooth distribution stands for counts, so a count of k is all of it up to k + 1/2.
    stock = best.order + problem.orders.on_hand
    stock = np.where(problem.orders.is_counted[:, None], np.floor(stock) + 0.5, stock)
    chance = chance_in_stock(problem.forecast.at(prices).paths(), stock)
    # At the quantile itself the chance is its level, unless demand has an atom there.
    level = within_fitted_levels(best.critical_level)
    chance = np.where((best.order == best.unlimited_order) & (chance < level + _LEVEL_ERROR), level, chance)
    return Decisions(
        choice=choice,
        order=best.order[:, 0],
        expected_demand=best.expected_demand[:, 0],
        expected_profit=best.expected_profit[:, 0] + 0.0,  # This turns -0.0 into 0.0.
        in_stock_probability=chance[:, 0],
        critical_level=best.critical_level[:, 0],
        unlimited_order=best.unlimited_order[:, 0],
    )
