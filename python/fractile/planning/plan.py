"""From a demand model, costs and limits to a plan."""

from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from fractile._tasks import run_tasks
from fractile._types import Flags, Floats
from fractile.demand.model import DemandModel
from fractile.demand.protocol import Demand, Situation, foreign_situation
from fractile.files.columns import as_frame, beside
from fractile.planning.costs import Costs, RowCosts, check_costs
from fractile.planning.flags import describe
from fractile.planning.limits import Limits, RowLimits
from fractile.planning.profit import Problem, chance_in_stock
from fractile.planning.search import best_prices
from fractile.planning.values import named_columns

RESULTS = ["price", "order", "expected_demand", "expected_profit", "in_stock_probability"]
_CHUNK = 1_000


@dataclass(frozen=True)
class Task:
    """Everything that decides a plan."""

    situation: Situation
    problem: Problem

    @classmethod
    def of(cls, model: Demand, costs: Costs, upcoming: Any, limits: Limits | None) -> "Task":
        check_costs(costs)
        if not isinstance(limits := Limits() if limits is None else limits, Limits):
            raise ValueError(f"limits must be a Limits, not {limits!r}.")
        rows = None if upcoming is None else as_frame(upcoming, "upcoming")
        if rows is not None and rows.is_empty():
            raise ValueError("There are no upcoming rows to plan.")
        if isinstance(model, DemandModel):
            return cls.within(model._fitted.situation(rows, named_columns(costs, limits)), costs, limits)
        if None in (limits.min_price, limits.max_price) and not (limits.price_points or limits.keep_price):
            raise ValueError("This model has no history of prices. Give min_price and max_price, or price_points.")
        return cls.within(foreign_situation(model, rows), costs, limits)

    @classmethod
    def within(cls, situation: Situation, costs: Costs, limits: Limits) -> "Task":
        row_costs, row_limits = RowCosts.of(costs, situation.rows), RowLimits.of(limits, situation)
        return cls(situation, Problem(situation.curves, row_costs, row_limits, situation.nonnegative))

    @property
    def plannable(self) -> Flags:
        return self.situation.known & self.problem.costs.valid & self.problem.limits.valid

    def solve(self, executor: Executor | None = None) -> Floats:
        """For each row the `RESULTS`, the critical level and the unlimited order; NaN if it has no plan."""
        rows = np.flatnonzero(self.plannable)
        chunks = [rows[start : start + _CHUNK] for start in range(0, len(rows), _CHUNK)]
        tasks = [(self.problem.take(chunk), self.situation.current_price[chunk]) for chunk in chunks]
        results = np.full((len(self.plannable), len(RESULTS) + 2), np.nan)
        for chunk, result in zip(chunks, run_tasks("Planning", _decide, tasks, executor), strict=True):
            results[chunk] = result
        return results

    def flags(self, results: Floats) -> dict[str, Flags]:
        situation, costs, limits = self.situation, self.problem.costs, self.problem.limits
        prices, orders, levels, unlimited = results[:, [0, 1, -2, -1]].T
        least, most = limits.least[:, 0], limits.most[:, 0]
        outside = (prices < 0.95 * situation.lowest_price) | (prices > 1.05 * situation.highest_price)
        return situation.flags | {
            "invalid_costs": ~costs.valid & situation.known,
            "invalid_limits": ~limits.valid & situation.known,
            "cost_above_price": self.plannable & (costs.cost[:, 0] >= limits.high),
            "price_outside_history": outside,
            "often_sold_out": levels > situation.reach + 1e-9,
            "level_beyond_history": (1 - levels) * situation.history_rows < 1,
            "price_at_limit": limits.free & ((prices == limits.low) | (prices == limits.high)),
            "order_at_limit": (unlimited > most) | ((unlimited < least) & (orders > 0)),
        }

    def table(self, columns: dict[str, Floats], flags: dict[str, Flags]) -> pl.DataFrame:
        results = pl.DataFrame(columns).fill_nan(None).hstack(describe(flags))
        return beside(self.situation.rows.select(self.situation.shown), results)


def _decide(problem: Problem, current: Floats) -> Floats:
    prices = best_prices(problem, current)[:, None]
    choice, levels = problem.best_order(prices), problem.costs.level(prices)
    chance = chance_in_stock(*problem.curves.at(prices).path(), choice.order + problem.limits.on_hand)
    # At the quantile itself the chance is the level, unless demand has an atom there.
    chance = np.where((choice.order == choice.unlimited) & (chance < levels + 1e-3), levels, chance)
    return np.hstack([prices, choice.order, choice.demand, choice.profit + 0.0, chance, levels, choice.unlimited])


def plan(
    model: Demand,
    costs: Costs,
    upcoming: Any = None,
    limits: Limits | None = None,
    *,
    executor: Executor | None = None,
) -> pl.DataFrame:
    """The price and order that maximise each row's expected profit, chosen together within the limits.

    Without `upcoming`, a `DemandModel` plans each group's next period: time and lags advance, and
    other columns carry over from its latest row. A row that cannot be planned has nulls, and any
    row to be doubted has `flags` and a `note`.

    >>> import fractile as fr
    >>> market = fr.markets.MARKETS["normal"]
    >>> best = plan(market, fr.markets.COSTS, limits=fr.markets.LIMITS)
    >>> round(best["price"][0], 2), round(best["order"][0], 1)
    (3.32, 105.6)
    """
    task = Task.of(model, costs, upcoming, limits)
    results = task.solve(executor)
    return task.table(dict(zip(RESULTS, results.T, strict=False)), task.flags(results))
