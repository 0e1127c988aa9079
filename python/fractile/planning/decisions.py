"""Each row's decision, where rows are apart but for a shared price."""

from concurrent.futures import Executor
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from fractile._records import put, take
from fractile._tasks import run_tasks
from fractile._types import Floats, Ints, Mask
from fractile.planning.orders import Newsvendor, Outcomes, Priced, within_fitted_levels
from fractile.planning.prices.choice import PriceChoice, Stance, choose_prices
from fractile.planning.stock import chance_in_stock

# Rows are searched this many at a time: enough to keep NumPy busy, while their paths take some tens of megabytes.
_CHUNK_ROWS = 1_000
# The paths give the level of a quantile only this closely, when they are on another grid than the quantile's own.
_LEVEL_ERROR = 1e-3


@dataclass(frozen=True)
class Decisions:
    """An entry for each row; NaN if it has no plan."""

    choice: PriceChoice
    order: Floats
    expected_demand: Floats
    expected_profit: Floats
    worst_profit: Floats
    """NaN without `worst_share`."""
    value: Floats
    """As in `Outcomes`, but before any charge."""
    in_stock_probability: Floats
    critical_level: Floats
    """The chance of meeting demand that the costs, the risk and `min_service` call for."""
    unlimited_order: Floats
    """The order that would be best at this price without limits; it can be negative."""

    @classmethod
    def none(cls, rows: int) -> Self:
        return cls(PriceChoice.none(rows), *np.full((len(fields(cls)) - 1, rows), np.nan))

    @classmethod
    def of(cls, choice: PriceChoice, priced: Priced, chosen: Outcomes) -> Self:
        """`priced` is at the one price of each row's `choice`."""
        problem = priced.problem
        worst = priced.worst_profit(chosen.order, chosen.expected_profit) if problem.risk else np.nan * chosen.order
        return cls(
            choice=choice,
            order=chosen.order[:, 0],
            expected_demand=np.maximum(priced.demand.mean, 0)[:, 0],
            expected_profit=chosen.expected_profit[:, 0] + 0.0,  # This turns -0.0 into 0.0.
            worst_profit=worst[:, 0] + 0.0,
            value=(chosen.value + problem.costs.charge * chosen.order)[:, 0],
            in_stock_probability=in_stock_probability(priced, chosen.order)[:, 0],
            critical_level=np.maximum(priced.unlimited_level, problem.orders.min_service)[:, 0],
            unlimited_order=priced.unlimited_order[:, 0],
        )

    @property
    def price(self) -> Floats:
        return self.choice.price


def in_stock_probability(priced: Priced, order: Floats) -> Floats:
    """The chance that the order and the stock on hand meet demand."""
    orders = priced.problem.orders
    # A smooth distribution stands for counts, so a count of k is all of it up to k + 1/2.
    stock = order + orders.on_hand
    chance = chance_in_stock(priced.paths, np.where(orders.is_counted[:, None], np.floor(stock) + 0.5, stock))
    # At a quantile itself the chance is its level, unless demand has an atom there.
    level = within_fitted_levels(priced.unlimited_level)
    chance = np.where((order == priced.unlimited_order) & (chance < level + _LEVEL_ERROR), level, chance)
    return np.where(order >= priced.service_order, np.maximum(chance, orders.min_service), chance)


def decide(problem: Newsvendor, stance: Stance, plannable: Mask, executor: Executor | None = None) -> Decisions:
    chunks = in_chunks(np.flatnonzero(plannable), stance.family_index)
    tasks = [(problem.take(chunk), take(stance, chunk)) for chunk in chunks]
    decisions = Decisions.none(len(plannable))
    for chunk, decided in zip(chunks, run_tasks("Planning", _decide_chunk, tasks, executor), strict=True):
        put(decisions, chunk, decided)
    return decisions


def in_chunks(rows: Ints, unit_index: Ints, size: int = _CHUNK_ROWS) -> list[Ints]:
    """In order of their units, such as families, and with none of those cut in two."""
    rows = rows[np.argsort(unit_index[rows], kind="stable")]
    starts = np.unique(np.searchsorted(unit_index[rows], unit_index[rows[::size]]))
    return np.split(rows, starts[1:]) if len(rows) else []


def _decide_chunk(problem: Newsvendor, stance: Stance) -> Decisions:
    """Whatever chose the price, the order is the best under the model's own forecast at it."""
    choice = choose_prices(problem, stance)
    priced = problem.at(choice.price[:, None])
    return Decisions.of(choice, priced, priced.best)
