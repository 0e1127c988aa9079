"""Each line's time, quantity and unit price, after the joins and the filter."""

from dataclasses import dataclass

import polars as pl

from fractile.files.dates import parse_clocks
from fractile.tables.columns import as_text, is_text, numbers, text_error, unnamed
from fractile.tables.expressions import rows_where
from fractile.tables.frames import require_columns, respelt
from fractile.tables.times import times
from fractile.tables.totals.account import Account
from fractile.tables.totals.lists import Join, joined
from fractile.tables.totals.rules import Totalling
from fractile.tables.totals.subtotals import total_rows

_MICROSECONDS_IN_DAY = 86_400_000_000
_HOURS_IN_DAY = 24


@dataclass(frozen=True)
class Lines:
    """Nothing is dropped, so that no copy is made and a message can name a row of the file."""

    frame: pl.DataFrame
    """With the lists' columns, and the whole time in the first time column."""
    is_kept: pl.Series
    joins: list[Join]


def prepare(frame: pl.DataFrame, rules: Totalling, wanted: list[str], account: Account) -> Lines:
    frame = respelt(frame.with_columns(*(as_text(one) for one in frame if one.dtype == pl.Object)), wanted)
    if frame.is_empty():
        raise ValueError("The history has no rows.")
    require_columns(frame, rules.time)
    is_kept = pl.repeat(True, len(frame), eager=True)
    if rules.per:
        sized = [name for name in rules.figures if name in frame.columns]
        sizes = unnamed(numbers(frame[sized[0]])).abs() if sized else pl.ones(len(frame), eager=True)
        is_kept = ~total_rows(frame, sizes, unnamed(frame[rules.time[0]]))
        account.leave_out(int((~is_kept).sum()), "of totals or subtotals")
    if rules.time:
        frame = frame.with_columns(_whole_times([frame[name] for name in rules.time], is_kept))

    joins = []
    for side in rules.lists:
        joins.append(Join.of(side, frame, rules))
        has_key = pl.select(pl.all_horizontal(unnamed(frame[key]).is_not_null() for key in joins[-1].keys)).to_series()
        frame = respelt(joined(frame, joins[-1], is_kept & has_key, account), wanted)
    require_columns(frame, rules.named_columns)
    if rules.where:
        passes = rows_where(rules.where, frame)
        account.leave_out(int((is_kept & ~passes).sum()), f"outside the filter {rules.where}")
        if not (is_kept := is_kept & passes).any():
            raise ValueError(f'No line meets the condition "{rules.where}".')
    return Lines(frame, is_kept, joins)


def _whole_times(columns: list[pl.Series], is_kept: pl.Series) -> pl.Series:
    """From one column, or from a date and a time of day."""
    name = columns[0].name
    if not is_kept.all():
        columns = [unnamed(one).set(~is_kept, None).alias(one.name) if is_text(one) else one for one in columns]
    dates = unnamed(times(columns[0]))
    if len(columns) == 1:
        return dates.alias(name)
    if not dates.dtype.is_temporal():
        raise ValueError(f'Of two time columns the first is the date, but "{name}" holds numbers.')
    # A line without a time of day still has its day.
    return (dates.dt.date().cast(pl.Datetime("us")) + _clocks(columns[1]).fill_null(strategy="zero")).alias(name)


def _clocks(column: pl.Series) -> pl.Series:
    """The time since midnight, from 14:05, 2:05 pm, an hour such as 14, or a spreadsheet's fraction of a day."""
    name, column = column.name, unnamed(column)
    if column.dtype == pl.Datetime:
        column = column.dt.time()
    if column.dtype in (pl.Time, pl.Duration):
        return column.cast(pl.Duration("us"))
    if is_text(column):
        clocks = parse_clocks(column)
        if (wrong := clocks.is_null() & column.is_not_null()).any():
            raise text_error(name, column.cast(pl.String), wrong)
        return clocks
    values = unnamed(numbers(column.alias(name)))
    if not values.is_between(0, _HOURS_IN_DAY).all():
        raise ValueError(f'Column "{name}" must hold times of day, such as 14:05, or hours from 0 to 23.')
    days = values if (values < 1).all() else values / _HOURS_IN_DAY
    return (days * _MICROSECONDS_IN_DAY).round().cast(pl.Int64).cast(pl.Duration("us"))


@dataclass(frozen=True)
class Figures:
    units: pl.Series
    """Negative for a refund, whichever of quantity and money has the sign."""
    price: pl.Series
    """Of one unit, and never negative; null if it is not known."""
    is_credit: pl.Series
    """Whether only the money is negative, which may be a discount rather than a refund."""


def figures(frame: pl.DataFrame, rules: Totalling) -> Figures:
    """Without a quantity, each line is one unit."""
    quantity = unnamed(numbers(frame[rules.demand])) if rules.demand else pl.ones(len(frame), eager=True)
    if rules.revenue or isinstance(rules.price, str):
        money = unnamed(numbers(frame[rules.revenue or rules.price_name]))
    else:
        money = pl.repeat(rules.price, len(frame), dtype=pl.Float64, eager=True)
    is_credit = ((money < 0) & (quantity > 0)).fill_null(False)
    units = (-quantity).zip_with(is_credit, quantity) if is_credit.any() else quantity
    return Figures(units, (money / quantity if rules.revenue else money).abs(), is_credit)
