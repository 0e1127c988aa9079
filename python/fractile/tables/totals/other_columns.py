"""Aggregation of the columns other than quantity and price, and their values in periods without a sale."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from fractile._types import Ints
from fractile.tables.columns import holds_numbers, is_text
from fractile.tables.labels import BLANK
from fractile.tables.special_days import fill_ordinary_days, is_mostly_blank, marks_special_days
from fractile.tables.totals.rules import Totalling

DIGITS = 12
"""The digits that aggregates are rounded to, so that the mean of a constant is constant and a whole sum is whole."""


@dataclass(frozen=True)
class EarlierGroups:
    """The groups that were on sale before the lines start, with their last values under the sums' column names."""

    group_index: Ints
    values: pl.DataFrame


def period_aggregate(column: pl.Series, alias: str, rules: Totalling) -> pl.Expr:
    """Return the expression that reduces a column to one value for a period.

    The sold-out column takes its maximum, a numeric price or column of `rules.averaged` its mean, and any other its
    last non-null value. `column` gives only the name and type. The rows that the expression runs on must be in order of
    time, and hold the values under the name `alias`.
    """
    values = pl.col(alias)
    if column.name == rules.sold_out:
        return values.max()
    if column.name in (*rules.averaged, rules.price) and holds_numbers(column):
        return values.cast(pl.Float64).fill_nan(None).mean().round_sig_figs(DIGITS)
    return (values.fill_nan(None) if column.dtype.is_float() else values).last(ignore_nulls=True)


def fill_within_groups(rows: pl.DataFrame, name: str, earlier: EarlierGroups | None) -> pl.Series:
    """Return a column with each null filled by its group's previous value, here or in `earlier`, or else the next."""
    if not rows[name].has_nulls():
        return rows[name]
    values = pl.col(name).forward_fill().over("group")
    if earlier and name in earlier.values.columns:
        known = earlier.values[name].cast(rows[name].dtype, strict=False)
        place = rows["group"].replace_strict(earlier.group_index, np.arange(len(known)), default=None)
        values = values.fill_null(known.gather(place))
    return rows.select("group", values).select(pl.col(name).backward_fill().over("group")).to_series()


def fill_periods_without_sales(
    rows: pl.DataFrame, name: str, earlier: EarlierGroups | None, *, is_driver: bool
) -> pl.Series:
    """Return the column `name` with nulls filled from the shop's other groups, or else from the group's own periods.

    `rows` has a row for each group and period, with `group`, `shop`, `period` and `units`. `earlier` gives each group's
    last value before these rows. `is_driver` says that the column explains demand. A driver that is blank even in
    periods that sold, as an event's name is, is filled only from other groups and never from another period.
    """
    if not (is_driver and _is_blank_on_ordinary_days(rows, name)):
        return fill_within_groups(rows.with_columns(fill_from_other_groups(rows, name)), name, earlier)
    known = pl.when(pl.col("units") != 0).then(fill_ordinary_days(rows[name])).alias(name)
    lent = fill_from_other_groups(rows.with_columns(known), name)
    is_ordinary = lent == BLANK if is_text(lent) else lent.cast(pl.Float64) == 0
    return rows[name].cast(lent.dtype).fill_null(lent.set(is_ordinary.fill_null(False), None))


def _is_blank_on_ordinary_days(rows: pl.DataFrame, name: str) -> bool:
    """Return whether, even in the periods with sales, the column is mostly blank or marks only special days."""
    sold = rows[name].filter(rows["units"] != 0)
    if not sold.has_nulls() or not (is_text(sold) or holds_numbers(sold)):
        return False
    if is_text(sold) or not (sold.cast(pl.Float64) == 1).all():
        # Unless it is a plain mark, groups that never have the column say nothing of what its blanks mean.
        has_any = rows.select(pl.col(name).is_not_null().any().over("group")).to_series()
        sold = rows[name].filter(has_any & (rows["units"] != 0))
    return marks_special_days(sold) or is_mostly_blank(sold)


def fill_from_other_groups(rows: pl.DataFrame, name: str) -> pl.Series:
    """Return the column `name` with nulls filled from the shop's other groups in the same period, as suits weather.

    Nothing is filled unless the column differs less between the groups of a period than between a group's successive
    periods. Floats take the other groups' mean, and other types their first value. A group that keeps closer to its own
    last value than to the others', as one that is never on offer does, neither gives nor takes values.
    """
    if not rows[name].has_nulls():
        return rows[name]
    is_number, period = holds_numbers(rows[name]), ("shop", "period")
    value = pl.col(name).cast(pl.Float64) if is_number else pl.col(name)

    def change(*keys: str) -> pl.Expr:
        """Return how much the value differs from that of the previous row with the same `keys`."""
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
