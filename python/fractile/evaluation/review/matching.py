"""Reading an earlier plan, and finding the sales of its rows."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import polars as pl

from fractile._checks import quoted
from fractile._types import Floats, Ints, Mask
from fractile.demand.model import Spec, chart_times
from fractile.tables.columns import numbers
from fractile.tables.frames import pick, require_columns, respelt
from fractile.tables.labels import as_labels, first_match
from fractile.tables.times import on_the_clock_of, on_the_local_clock, times
from fractile.tables.totals.keys import normalise_labels
from fractile.tables.totals.rules import Totalling

_NEEDED = ["price", "order", "expected_demand", "expected_profit", "in_stock_probability"]
_WHERE = " in the plan, which must be the file that --out wrote for this job"


@dataclass(frozen=True)
class OldPlan:
    """A plan as it was written, with its groups and times in the types of the history."""

    table: pl.DataFrame
    keys: pl.DataFrame
    """The group's columns, and last the time."""

    @classmethod
    def of(cls, table: pl.DataFrame, spec: Spec, time_type: pl.DataType) -> Self:
        """Check that the table is a plan of a model like `spec`, whose history has times of this type."""
        assert spec.time
        table = respelt(table, names := [*spec.by, spec.time])
        require_columns(table, [*_NEEDED, *names], _WHERE)
        if table.is_empty():
            raise ValueError("The plan has no rows.")
        keys = [table.get_column(f"{name}_input", default=table[name]).alias(name) for name in names]
        when = times(keys[-1], counts_periods=time_type.is_numeric())
        if when.dtype.is_numeric() != time_type.is_numeric() or when.has_nulls():
            raise ValueError(f'Column "{spec.time}" of the plan lacks times of the kind that the sales have.')
        when = on_the_clock_of(on_the_local_clock(when.alias("")), time_type).alias(spec.time)
        return cls(table, pl.DataFrame([*keys[:-1], when]))

    def numbers(self, name: str) -> Floats:
        """Return a column as numbers, or all NaN if the plan lacks it."""
        return numbers(self.table[name]).to_numpy() if name in self.table.columns else np.full(len(self.table), np.nan)

    @cached_property
    def times(self) -> Floats:
        return chart_times(self.keys[:, -1])

    @property
    def has_supply(self) -> bool:
        return "arrives" in self.table.columns

    @property
    def carries_stock(self) -> bool:
        """Whether leftovers may be kept for a later period."""
        return self.has_supply or "expected_stock" in self.table.columns

    @property
    def arrives_at_once(self) -> Mask:
        """Mark the rows whose order is on sale in their own period."""
        if not (self.has_supply and self.table["arrives"].count()):
            return np.full(len(self.table), not self.has_supply)
        return chart_times(times(self.table["arrives"], counts_periods=self.keys.dtypes[-1].is_numeric())) <= self.times

    def is_at_end(self, *, last: bool) -> Mask:
        """Mark each group's first planned period, or its `last`."""
        groups = first_match(self.keys, self.keys, self.keys.columns[:-1])
        ends = np.full(len(groups), -np.inf if last else np.inf)
        (np.maximum if last else np.minimum).at(ends, groups, self.times)
        return self.times == ends[groups]


@dataclass(frozen=True)
class Outcomes:
    """What the history shows for each planned row."""

    rows: Ints
    """The history's row, or -1."""
    sold: Floats
    price: Floats
    is_marked_sold_out: Mask | None
    """None if the history has no column for that."""
    has_ended: Mask
    is_before_plan: Mask
    """This marks rows of the history."""

    @classmethod
    def of(cls, plan: OldPlan, history: pl.DataFrame, spec: Spec, rules: Totalling | None) -> Self:
        """Look the planned rows up in the history. `rules` are those by which it was totalled, if it was."""
        when = chart_times(history[spec.time or ""])
        recent = np.flatnonzero(when >= plan.times.min())

        # Totals join the spellings of a label, and may name it by another today.
        spelt = normalise_labels if rules and rules.per else as_labels

        def comparable(frame: pl.DataFrame, at: Floats) -> pl.DataFrame:
            labels = {f"key{k}": spelt(frame[name]).fill_null("") for k, name in enumerate(spec.by)}
            return pl.DataFrame({**labels, "time": pl.Series(at).cast(pl.String)})

        planned, known = (
            comparable(plan.keys, plan.times),
            comparable(pick(history, [*spec.by, spec.demand])[recent], when[recent]),
        )

        def found(names: list[str]) -> Ints:
            """Return the first recent row with each planned row's time and its values of these keys, or -1."""
            return first_match(planned, known, [*(f"key{spec.by.index(name)}" for name in names), "time"])

        places, has_ended = found(spec.by), plan.times <= np.nanmax(when)
        rows = np.append(recent, -1)[places]
        if spec.by and len(recent) and (places < 0).all() and (found([]) >= 0).any():
            raise ValueError(
                f"No row of the plan has the {quoted(spec.by)} of one of the sales. Is it this job's plan?"
            )
        firsts = first_match(known, known, known.columns)

        def summed(name: str) -> Floats:
            """Return a column's sum over each planned row's rows of the history, of which there is usually one."""
            sums = np.bincount(firsts, numbers(history[name]).to_numpy()[recent], len(recent))
            return np.append(sums, np.nan)[places]

        sold = summed(spec.demand)
        if rules and rules.per:
            # Totals have no row before a product's first sale, or long after its last.
            sold[(places < 0) & (found([rules.shop] if rules.shop in spec.by else []) >= 0)] = 0
        marks = summed(spec.sold_out) > 0 if spec.sold_out else None
        price = np.append(history[spec.price].to_numpy(), np.nan)[rows]
        return cls(rows, sold, np.where(price > 0, price, np.nan), marks, has_ended, when < plan.times.min())
