"""Orders with a lead time and a shelf life, run period by period against the demand that came."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fractile._records import map_arrays, put, take
from fractile._types import Floats, Ints, Mask
from fractile.demand.model import Future, PeriodGrid
from fractile.evaluation.schedule import OrderSchedule
from fractile.planning.problem.limits import Limits
from fractile.planning.problem.supply import GroupSupply, Supply
from fractile.planning.problem.values import RowValues
from fractile.planning.stock.deliveries import FURTHEST_END, NEVER, Deliveries
from fractile.planning.stock.outlook import check_delivery_days, season_end
from fractile.planning.stock.pipeline import ListedStock, Pipeline

Orders = Callable[[Ints, Pipeline], tuple[Floats, Ints]]
"""From some rows of one period and their stock, to their orders and the periods until those arrive."""


@dataclass(frozen=True)
class TestedSupply:
    """The supply of the tested groups. A *step* counts each one's periods from its first tested row."""

    group: Ints
    step: Ints
    """These two place each row of the history that is tested."""
    delay: Ints
    """The periods from the first tested row of all to each group's own, since `order_every` counts from the former."""
    terms: GroupSupply
    grid: PeriodGrid
    deliveries: Deliveries
    last_step: Ints
    """That of the season's end, or `NEVER`."""
    start: Pipeline
    sells_newest: bool

    @classmethod
    def of(cls, supply: Supply, limits: Limits, future: Future, rows: Ints, groups: Ints, periods: Ints) -> Self:
        """Lay out the tested `rows`, which are in order of group and time, and are those of `future`.

        `groups` and `periods` have an entry for each row of the history.
        """
        firsts, own = np.unique(groups[rows], return_index=True, return_inverse=True)[1:]
        values = RowValues(future.upcoming.frame, future.upcoming.price_column)
        terms, elapsed = GroupSupply.of(supply, values, firsts), periods[rows] - periods[rows][firsts][own]
        check_delivery_days(terms, future, firsts)
        beyond = terms.lead_time + 2 * terms.order_every * (future.periods_in_week or 1) + FURTHEST_END
        grid = future.periods(firsts, int(elapsed.max() + beyond.max()))
        steps, every, is_open = grid.steps_of(own, future.times), np.arange(len(firsts)), grid.is_open.copy()
        if np.any((np.diff(own) == 0) & (np.diff(steps) == 0)):
            raise ValueError("A backtest with supply needs one row for each group and period. Total the sales first.")
        is_open[own, steps] = True
        grid, last_step = replace(grid, is_open=is_open), np.full(len(firsts), NEVER)
        if (end := season_end(supply, future)) is not None:
            last_step = grid.steps_of(every, end.new_from_index(0, len(firsts)))
        delay = (periods[rows][firsts] - periods[rows].min()) * (future.time is not None)
        deliveries = Deliveries.of(terms, grid, last_step, delay)
        on_hand = np.maximum(values.of(limits.on_hand, 0)[firsts], 0)
        stock = ListedStock.of(supply, future, firsts, grid, on_hand, terms.shelf_life).pipeline
        # Each period moves these arrays along, so they are cut to what can be used.
        waits = deliveries.arrival - np.arange(is_open.shape[1])
        longest_life = int(np.max(terms.shelf_life, where=np.isfinite(terms.shelf_life), initial=1))
        due, expiring = (
            one[:, : max(least, np.flatnonzero(one.any(axis=0)).max(initial=0) + 1)]
            for one, least in ((stock.due, 2 * waits.max() + 1), (stock.expiring, longest_life))
        )
        group, step = np.zeros((2, len(groups)), dtype=np.int64)
        group[rows], step[rows] = own, steps
        start = Pipeline(stock.on_hand, due, expiring)
        return cls(group, step, delay, terms, grid, deliveries, last_step, start, supply.sells_first == "newest")

    def at(self, rows: Ints) -> tuple[Ints, Ints]:
        """Return the index of these rows in an array by group and step."""
        return self.group[rows], self.step[rows]


@dataclass(frozen=True)
class Movements:
    """What became of each row's stock. `waste` and `held` include the periods since the group's row before."""

    order: Floats
    sold: Floats
    waste: Floats
    held: Floats
    closing_stock: Floats
    in_stock: Mask

    @classmethod
    def none(cls, rows: int) -> Self:
        return cls(*np.zeros((5, rows)), np.zeros(rows, dtype=bool))  # type: ignore[call-arg]


@dataclass(frozen=True)
class _Ledger:
    """Each group's stock at the start of its step in `clock`. Its methods change it in place."""

    stock: Pipeline
    clock: Ints

    def _step(self, supply: TestedSupply, groups: Ints, demand: Floats) -> tuple[Floats, Floats]:
        life = supply.terms.shelf_life[groups]
        after, sold, discarded = take(self.stock, groups).step(demand, life, sells_newest=supply.sells_newest)
        put(self.stock, groups, after)
        self.clock[groups] += 1
        return sold, discarded

    def wait_for(self, supply: TestedSupply, rows: Ints) -> Floats:
        """Age the stock through any periods before these rows, which sell nothing. Return their waste and holding."""
        (groups, steps), totals = supply.at(rows), np.zeros((2, len(rows)))
        while len(behind := np.flatnonzero(self.clock[groups] < steps)):
            totals[0, behind] += self._step(supply, groups[behind], np.zeros(len(behind)))[1]
            totals[1, behind] += self.stock.on_hand[groups[behind]]
        return totals

    def run(self, supply: TestedSupply, rows: Ints, order: Floats, wait: Ints, demand: Floats) -> Movements:
        """Place these rows' orders, and take their stock through the period."""
        (groups, steps), (waste, held) = supply.at(rows), self.wait_for(supply, rows)
        stock = take(self.stock, groups).ordered(order, wait)
        put(self.stock, groups, stock)
        sold, discarded = self._step(supply, groups, demand)
        closing = self.stock.on_hand[groups]
        waste += discarded + (steps == supply.last_step[groups]) * (closing + self.stock.due[groups].sum(axis=1))
        return Movements(order, sold, waste, held + closing, closing, demand <= stock.on_hand + stock.due[:, 0])


def run_with_supply(
    orders_for: Orders,
    supply: TestedSupply,
    turns: list[Ints],
    schedule: OrderSchedule,
    demand: Floats,
    expected: Floats,
) -> Movements:
    """Order for the rows of each of `turns`, from the stock that is known then, and return what came of it.

    Through periods whose sales are not yet known, the stock is projected with their `expected` demand.
    """
    real = _Ledger(map_arrays(np.copy, supply.start), np.zeros(len(supply.last_step), dtype=np.int64))
    moved, hidden = Movements.none(len(demand)), deque[tuple[Ints, Floats, Ints]]()
    for rows in turns:
        while hidden and (
            schedule.periods_ahead[rows[0]] == 1 or schedule.periods[hidden[0][0][0]] <= schedule.as_of[rows[0]]
        ):
            known, order, wait = hidden.popleft()
            put(moved, known, real.run(supply, known, order, wait, demand[known]))
        believed = map_arrays(np.copy, real)
        for unknown, order, wait in hidden:
            believed.run(supply, unknown, order, wait, expected[unknown])
        believed.wait_for(supply, rows)
        hidden.append((rows, *orders_for(rows, take(believed.stock, supply.group[rows]))))
    for known, order, wait in hidden:
        put(moved, known, real.run(supply, known, order, wait, demand[known]))
    return moved
