"""The methods of a backtest, each across all its folds, for rows that are numbered as in the history."""

from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from fractile._types import Floats, Ints
from fractile.evaluation.folds import FoldMethods
from fractile.evaluation.schedule import OrderSchedule
from fractile.planning.search.problem import in_chunks
from fractile.planning.stock.state import StockState, step


class Orderer(Protocol):
    def orders_for(self, rows: Ints, stock: StockState) -> Floats:
        """Return the orders, of shape (row, 1), for some rows of one fold that open with this stock."""
        ...

    def promised(self, stocks: Floats) -> Floats:
        """Return the method's own chance that each row's stock meets demand. Call it after all `orders_for` calls."""
        ...


@dataclass(frozen=True)
class GivenOrderer:
    """The orders that were really placed, which promise nothing."""

    orders: Floats

    def orders_for(self, rows: Ints, stock: StockState) -> Floats:
        return self.orders[rows, None]

    def promised(self, stocks: Floats) -> Floats:
        return np.full(len(stocks), np.nan)


class FittedOrderer:
    """The plan's policy, or the simple rule with the number `rule`. `successor` is as for `simulate`."""

    def __init__(
        self,
        rule: int | None,
        folds: list[FoldMethods],
        schedule: OrderSchedule,
        successor: Ints,
        executor: Executor | None,
    ) -> None:
        self.rule, self.folds, self.schedule, self.executor = rule, folds, schedule, executor
        self.chances, self.openings, self.orders = np.zeros((3, len(successor)))
        self.place_in_fold, self.predecessor = np.zeros_like(successor), np.full(len(successor), -1)
        self.predecessor[successor[successor >= 0]] = np.flatnonzero(successor >= 0)
        for rows in in_chunks(schedule.fold_index, 1):
            self.place_in_fold[rows] = np.arange(len(rows))

    def orders_for(self, rows: Ints, stock: StockState) -> Floats:
        fold, places = self.folds[self.schedule.fold_index[rows[0]] - 1], self.place_in_fold[rows]
        self.openings[rows] = stock.on_hand[:, 0]
        if self.rule is None:
            self.orders[rows], self.chances[rows] = fold.planned_orders(places, self._projected(rows), self.executor)
        else:
            self.orders[rows] = fold.rule_orders(self.rule, places, self._projected(rows))[:, 0]
        return self.orders[rows, None]

    def promised(self, stocks: Floats) -> Floats:
        for index, fold in enumerate(self.folds, start=1):
            if self.rule is not None:
                rows = self.schedule.fold_index == index
                self.chances[rows] = fold.rules[self.rule].chance_within(stocks[rows])
        return self.chances

    def _projected(self, rows: Ints) -> StockState:
        """Return the stock that these rows are expected to open with, from the last that was known of it."""
        earliest, hidden = rows, []
        while True:
            before = self.predecessor[earliest]
            if not (is_hidden := (before >= 0) & (self.schedule.periods[before] > self.schedule.as_of[rows])).any():
                break
            earliest = np.where(is_hidden, before, earliest)
            hidden.append((earliest, is_hidden))
        stock = StockState(self.openings[earliest, None])
        for own, is_hidden in reversed(hidden):
            orders, demand = (is_hidden[:, None] * one[own, None] for one in (self.orders, self._typical_demand))
            stock = step(stock, orders, demand, np.ones_like(is_hidden)).closing
        return stock

    @cached_property
    def _typical_demand(self) -> Floats:
        demand = np.zeros(len(self.orders))
        for index, fold in enumerate(self.folds, start=1):
            demand[self.schedule.fold_index == index] = fold.typical_demand(self.rule)
        return demand
