"""When each group can order, when those orders arrive, and how far ahead its plan must look."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fractile._types import Floats, Ints, Mask
from fractile.demand.model import PeriodGrid
from fractile.planning.problem.supply import GroupSupply
from fractile.tables.totals.rules import WEEKDAYS

NEVER = 1_000_000
"""A step beyond any plan."""
# An order's effect is followed for this many open periods after its arrival, and over this many later orders, for as
# long as those lie within `_LATER_ORDER_PERIODS`. What is left then is valued by a formula.
_OPEN_PERIODS, _LATER_ORDERS, _LATER_ORDER_PERIODS = 8, 3, 60
# Goods that last up to the first number of periods are followed to the end of their life. Where the newest sell first,
# or a season or a known lot ends, what is left is harder to value, so the plan looks ahead up to the second.
SHORT_LIFE, FURTHEST_END = 28, 120


@dataclass(frozen=True)
class Deliveries:
    """Arrays have the shape (group, step), where a step counts periods from the group's first."""

    can_order: Mask
    arrival: Ints
    """The step in which an order arrives, even where none can be placed. It never falls."""
    next_arrival: Ints
    """That of the next order that can be placed, or `NEVER`."""

    @classmethod
    def of(cls, supply: GroupSupply, grid: PeriodGrid, last_step: Ints, elapsed: Ints) -> Self:
        """Lay out the orders that arrive by `last_step`. `order_every` counts from `elapsed` periods before step 0."""
        is_open, steps = grid.is_open, np.arange(grid.is_open.shape[1])
        arrival = steps + supply.lead_time[:, None]
        is_due = (steps + elapsed[:, None]) % supply.order_every[:, None] == 0
        if supply.has_delivery_days.any():
            takes_delivery = np.take_along_axis(supply.delivery_days, grid.weekdays, axis=1)
            arrives_then = np.take_along_axis(takes_delivery, np.minimum(arrival, steps[-1]), 1) & (
                arrival <= steps[-1]
            )
            is_due &= arrives_then | ~supply.has_delivery_days[:, None]
            # The last open period before a closure places the first order that falls in it, unless it has its own.
            next_due, next_open = _next_step(is_due), _next_step(is_open)
            is_early = is_open & ~is_due & (next_due < next_open) & supply.has_delivery_days[:, None]
            arrival = np.where(is_early, next_due + supply.lead_time[:, None], arrival)
            arrival, is_due = np.maximum.accumulate(arrival, axis=1), is_due | is_early
        can_order = is_due & is_open & (arrival <= last_step[:, None])
        return cls(can_order, arrival, _least_after(np.where(can_order, arrival, NEVER)))

    def horizon(self, is_open: Mask, last_planned: Ints, shelf_life: Floats, *, sells_newest: bool) -> Ints:
        """Return the periods that decide the orders up to `last_planned`; `NEVER` if the grid is too short to tell."""
        groups, steps = np.arange(len(last_planned)), np.arange(is_open.shape[1])
        arrival, following = (one[groups, last_planned] for one in (self.arrival, self.next_arrival))
        later_orders = np.cumsum(self.can_order & (steps > last_planned[:, None]), axis=1)
        last_order = np.where(later_orders >= _LATER_ORDERS, self.arrival, NEVER).min(axis=1)
        open_periods = np.cumsum(is_open & (steps >= arrival[:, None]), axis=1)
        sold_by = np.where(open_periods >= _OPEN_PERIODS, steps + 1, NEVER).min(axis=1)
        life = np.where(shelf_life <= (FURTHEST_END if sells_newest else SHORT_LIFE), shelf_life, 0).astype(np.int64)
        return np.max([arrival + life, sold_by, np.minimum(last_order, following + _LATER_ORDER_PERIODS)], axis=0)


def _least_after(values: Ints) -> Ints:
    """Return, for each step, the least of the values at later steps, or `NEVER`."""
    from_here = np.minimum.accumulate(values[:, ::-1], axis=1)[:, ::-1]
    return np.pad(from_here[:, 1:], ((0, 0), (0, 1)), constant_values=NEVER)


def _next_step(marked: Mask) -> Ints:
    return _least_after(np.where(marked, np.arange(marked.shape[1]), NEVER))


def first_open(is_open: Mask) -> Ints:
    """Return, for each step, itself if it is open, and otherwise the next that is, or `NEVER`."""
    return np.where(is_open, np.arange(is_open.shape[1]), _next_step(is_open))


def closed_delivery_day(supply: GroupSupply, grid: PeriodGrid) -> tuple[int, str] | None:
    """Return a group with a delivery day on which its shop never opens, and that day, if there is one."""
    weekdays = grid.weekdays
    for day, name in enumerate(WEEKDAYS):
        is_closed = ~np.any(grid.opens_weekly & (weekdays == day), axis=1)
        for group in np.flatnonzero(supply.has_delivery_days & supply.delivery_days[:, day] & is_closed):
            return int(group), name.capitalize()
    return None
