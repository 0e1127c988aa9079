"""Stock by its last period of sale, with the orders on their way, and the step that takes both through a period."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from fractile._checks import quoted
from fractile._types import Floats, Ints
from fractile.demand.model import Future, PeriodGrid
from fractile.planning.problem.numerics import ROUNDING
from fractile.planning.problem.supply import Supply
from fractile.tables.columns import amounts, objects_as_text
from fractile.tables.frames import pick, require_columns, respelt
from fractile.tables.labels import as_labels, first_match

QUANTITY = "quantity"


@dataclass(frozen=True)
class Pipeline:
    """Each group's stock at the start of a period, which is step 0, before that period's deliveries."""

    on_hand: Floats
    due: Floats
    """Shape (group, step): the units that arrive then."""
    expiring: Floats
    """Shape (group, step): the part of `on_hand` whose last period of sale that is. The rest outlasts these steps."""

    def ordered(self, order: Floats, arrival: Ints) -> Self:
        """Return the stock with each group's order due at its step."""
        due = self.due.copy()
        due[np.arange(len(due)), np.minimum(arrival, due.shape[1] - 1)] += order
        return type(self)(self.on_hand, due, self.expiring)

    def step(self, demand: Floats, shelf_life: Floats, *, sells_newest: bool) -> tuple[Self, Floats, Floats]:
        """Receive, sell and discard. Return the next period's stock, and the units that were sold and discarded."""
        groups, width = self.expiring.shape
        lots = np.column_stack([self.expiring, np.maximum(self.on_hand - self.expiring.sum(axis=1), 0)])
        lots[np.arange(groups), np.minimum(shelf_life - 1, width).astype(np.int64)] += self.due[:, 0]
        in_turn, sold = lots[:, ::-1] if sells_newest else lots, np.clip(demand, 0, self.on_hand + self.due[:, 0])
        in_turn[:] = np.clip(np.cumsum(in_turn, axis=1) - sold[:, None], 0, in_turn)
        due, expiring = (np.pad(one, ((0, 0), (0, 1))) for one in (self.due[:, 1:], lots[:, 1:-1]))
        return type(self)(lots[:, 1:].sum(axis=1), due, expiring), sold, lots[:, 0]


@dataclass(frozen=True)
class ListedStock:
    """The stock that a user's tables describe, with what in them lies in the past."""

    pipeline: Pipeline
    overdue: Floats
    """The units that were due before step 0, and are taken as due then."""
    expired: Floats
    """The units whose last period of sale was before step 0, which are taken off the stock on hand."""

    @classmethod
    def of(
        cls, supply: Supply, future: Future, rows: Ints, grid: PeriodGrid, on_hand: Floats, shelf_life: Floats
    ) -> Self:
        """Read the tables for the groups whose first planned rows are `rows`. The grid's last step stands for later."""
        overdue, due = _by_step(supply.on_order, "on_order", future, rows, grid)
        expired, dated = _by_step(supply.expiring, "expiring", future, rows, grid)
        listed = expired + dated.sum(axis=1)
        for group in np.flatnonzero(listed > on_hand * (1 + ROUNDING))[:1]:
            raise ValueError(
                f"expiring lists {listed[group]:,.8g} units{group_in_words(future, rows[group])}, but only "
                f"{on_hand[group]:,.8g} are on hand. It is a part of on_hand, so correct one of the two."
            )
        due[:, 0] += overdue
        # No lot outlasts one that has just been delivered.
        fresh, width = np.maximum(on_hand - listed, 0), dated.shape[1]
        is_beyond = np.arange(width) >= shelf_life[:, None]
        groups = np.flatnonzero(shelf_life <= width)
        fresh += np.sum(dated * is_beyond, axis=1)
        dated[is_beyond] = 0
        dated[groups, shelf_life[groups].astype(np.int64) - 1] += fresh[groups]
        return cls(Pipeline(np.maximum(on_hand - expired, 0), due, dated[:, :-1]), overdue, expired)


def group_in_words(future: Future, row: int) -> str:
    """Return words such as ' of product "milk"' that name an upcoming row's group, or nothing if there is only one."""
    return _keys_in_words(future.upcoming.frame, future.by, row)


def _keys_in_words(frame: pl.DataFrame, by: list[str], row: int) -> str:
    parts = [f"{key} {quoted([as_labels(frame[key])[int(row)]])}" for key in by]
    return f" of {', '.join(parts)}" if parts else ""


def _by_step(
    table: pl.DataFrame | None, name: str, future: Future, rows: Ints, grid: PeriodGrid
) -> tuple[Floats, Floats]:
    """Sum a table's quantities for each group: those before step 0, and those of each step. Raise for a bad row."""
    totals = np.zeros((len(rows), 1 + grid.is_open.shape[1]))
    if table is None or table.is_empty():
        return totals[:, 0], totals[:, 1:]
    names = [*future.by, future.time_column, QUANTITY]
    table = respelt(table.with_columns(*(objects_as_text(one) for one in table if one.dtype == pl.Object)), names)
    require_columns(table, names, f" in {name}")
    is_filled = np.any([column.is_not_null().to_numpy() for column in pick(table, names)], axis=0)
    try:
        quantities = amounts(table[QUANTITY]).to_numpy()
        # A line of nothing needs no period.
        if not np.any(is_used := is_filled & (quantities != 0)):
            return totals[:, 0], totals[:, 1:]
        times, ends = (future.read_times(table[future.time_column], at_end=end) for end in (False, True))
    except ValueError as error:
        raise ValueError(f"In {name}: {error}") from error
    groups = first_match(table, future.upcoming.frame[rows], future.by)
    faults = {
        "has no quantity. Give one, or 0": np.isnan(quantities),
        "has a negative quantity. Correct it": quantities < 0,
        f'has no "{future.time_column}". Give it one': times.is_null().to_numpy(),
        "is of an unknown group, which neither the history nor the planned rows have. Correct it, or remove the row": (
            (groups < 0) & ~future.has_history(table)
        ),
    }
    for fault, is_wrong in faults.items():
        for row in np.flatnonzero(is_wrong & is_used)[:1]:
            keys = _keys_in_words(table, future.by, row)
            raise ValueError(f"Row {row + 1} of {name}{f',{keys},' if keys else ''} {fault}.")
    lines = np.flatnonzero(is_used & (groups >= 0))
    first, last = (grid.steps_of(groups[lines], one.gather(lines)) for one in (times, ends))
    # Within its day, a delivery comes as early as it still can, and a lot expires as late.
    steps = last if name == "expiring" else np.maximum(first, np.minimum(last, 0))
    np.add.at(totals, (groups[lines], 1 + steps), quantities[lines])
    return totals[:, 0], totals[:, 1:]
