"""The columns beside quantity and price: their value in a period, and in one without a sale."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from fractile._types import Ints
from fractile.tables.columns import holds_numbers, is_text
from fractile.tables.labels import BLANK
from fractile.tables.special_days import is_mostly_blank, marks_special_days, with_ordinary_days
from fractile.tables.totals.rules import Totalling

DIGITS = 12
"""Rounding to so many keeps a steady mean steady, and a whole sum whole."""


@dataclass(frozen=True)
class Earlier:
    """Groups that were on sale before the lines start, with their last values under the sums' names."""

    group_index: Ints
    values: pl.DataFrame


def summary(column: pl.Series, alias: str, rules: Totalling) -> pl.Expr:
    """One value for a period's rows, which are in order of time and hold the column under `alias`."""
    values = pl.col(alias)
    if column.name == rules.sold_out:
        return values.max()
    if column.name in (*rules.averaged, rules.price) and holds_numbers(column):
        return values.cast(pl.Float64).fill_nan(None).mean().round_sig_figs(DIGITS)
    return (values.fill_nan(None) if column.dtype.is_float() else values).last(ignore_nulls=True)


def filled(rows: pl.DataFrame, name: str, earlier: Earlier | None) -> pl.Series:
    """A column with each null as the group's last value, or as its first if it has had none yet."""
    if not rows[name].has_nulls():
        return rows[name]
    values = pl.col(name).forward_fill().over("group")
    if earlier and name in earlier.values.columns:
        known = earlier.values[name].cast(rows[name].dtype, strict=False)
        place = rows["group"].replace_strict(earlier.group_index, np.arange(len(known)), default=None)
        values = values.fill_null(known.gather(place))
    return rows.select("group", values).select(pl.col(name).backward_fill().over("group")).to_series()


def carried_or_blank(rows: pl.DataFrame, name: str, earlier: Earlier | None, *, is_driver: bool) -> pl.Series:
    """A further column, with the values that periods without a sale lack.

    A driver that is blank even in periods that sold, as an event's name is, is never copied to another period.
    """
    if not (is_driver and _has_blanks_of_its_own(rows, name)):
        return filled(rows.with_columns(from_the_shop(rows, name)), name, earlier)
    known = pl.when(pl.col("units") != 0).then(with_ordinary_days(rows[name])).alias(name)
    lent = from_the_shop(rows.with_columns(known), name)
    is_ordinary = lent == BLANK if is_text(lent) else lent.cast(pl.Float64) == 0
    return rows[name].cast(lent.dtype).fill_null(lent.set(is_ordinary.fill_null(False), None))


def _has_blanks_of_its_own(rows: pl.DataFrame, name: str) -> bool:
    sold = rows[name].filter(rows["units"] != 0)
    if not sold.has_nulls() or not (is_text(sold) or holds_numbers(sold)):
        return False
    if is_text(sold) or not (sold.cast(pl.Float64) == 1).all():
        # Unless it is a plain mark, groups that never have the column say nothing of what its blanks mean.
        has_any = rows.select(pl.col(name).is_not_null().any().over("group")).to_series()
        sold = rows[name].filter(has_any & (rows["units"] != 0))
    return marks_special_days(sold) or is_mostly_blank(sold)


def from_the_shop(rows: pl.DataFrame, name: str) -> pl.Series:
    """A column with its nulls from the shop's other groups, if it belongs to the period, as the weather does.

    A group that keeps closer to its own last value than to the others', as one that is never on offer, takes no part.
    """
    if not rows[name].has_nulls():
        return rows[name]
    is_number, period = holds_numbers(rows[name]), ("shop", "period")
    value = pl.col(name).cast(pl.Float64) if is_number else pl.col(name)

    def change(*keys: str) -> pl.Expr:
        before = value.shift().over(*keys)
        return (value - before).abs() if is_number else value != before

    known = rows.drop_nulls(name)
    if not known.select(change(*period).mean() < change("group").mean()).item():
        return rows[name]
    if is_number:
        from_others = (value - value.mean().over(period)).abs().round(DIGITS)
    else:
        from_others = 1 - pl.len().over(*period, name) / pl.len().over(period)
    distances = known.select("group", others=from_others, own=change("group")).group_by("group").mean()
    apart = distances.filter(pl.col("others") > pl.col("own"))["group"]
    takes_part = ~pl.col("group").is_in(apart.implode())
    lent = pl.when(takes_part).then(pl.col(name))
    shared = lent.mean() if rows[name].dtype.is_float() else lent.first(ignore_nulls=True)
    return rows.select(pl.col(name).fill_null(pl.when(takes_part).then(shared.over(period)))).to_series()
