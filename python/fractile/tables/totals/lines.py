"""Each line's time, quantity and unit price, after the joins and the filter."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import polars as pl

from fractile._checks import plain_name
from fractile.files.dates import parse_clocks
from fractile.tables.columns import amounts, as_text, is_text, numbers, text_error, unnamed
from fractile.tables.conditions import rows_where
from fractile.tables.expressions import check_expression, evaluate, mentioned_columns
from fractile.tables.frames import pick, require_columns, respelt
from fractile.tables.labels import first_match
from fractile.tables.times import times
from fractile.tables.totals.account import Account
from fractile.tables.totals.keys import with_blank_labels
from fractile.tables.totals.lists import joined, with_keys
from fractile.tables.totals.rules import SideList, Totalling
from fractile.tables.totals.subtotals import total_rows

_MICROSECONDS_IN_DAY = 86_400_000_000
_HOURS_IN_DAY = 24


@dataclass(frozen=True)
class Lines:
    """Nothing is dropped, so that no copy is made and a message can name a row of the file."""

    frame: pl.DataFrame
    """With the lists' columns, and the whole time in the first time column."""
    is_kept: pl.Series
    lists: list[SideList]
    """With their keys."""
    groups_left_out: pl.DataFrame | None = None
    """As in `Totalling`."""


def prepare(
    frame: pl.DataFrame, rules: Totalling, wanted: list[str], earlier: pl.DataFrame | None, account: Account
) -> Lines:
    frame = respelt(frame.with_columns(*(as_text(one) for one in frame if one.dtype == pl.Object)), wanted)
    if frame.is_empty():
        raise ValueError("The history has no rows.")
    require_columns(frame, rules.time)
    is_kept = pl.repeat(True, len(frame), eager=True)
    if rules.per:
        sized = [name for name in rules.figures if name in frame.columns]
        sizes = unnamed(numbers(frame[sized[0]])).abs() if sized else pl.ones(len(frame), eager=True)
        totals = total_rows(frame, sizes, unnamed(frame[rules.time[0]]))
        is_kept = ~totals.is_total
        account.leave_out(int(totals.is_total.sum()), f'of totals or subtotals, such as "{totals.example}"')
        frame = with_blank_labels(frame, [name for name in rules.by if name != rules.shop], is_kept, earlier)
    if rules.time:
        frame = frame.with_columns(_whole_times([frame[name] for name in rules.time], is_kept))

    lists = []
    for side in rules.lists:
        lists.append(side := with_keys(side, frame.columns, rules, account))
        has_key = pl.select(pl.all_horizontal(unnamed(frame[key]).is_not_null() for key in side.keys)).to_series()
        frame = respelt(joined(frame, side, is_kept & has_key, rules, account), wanted)
    require_columns(frame, rules.named_columns)
    if not rules.where:
        return Lines(frame, is_kept, lists)
    passes = _filtered(frame, is_kept, rules.where, account)
    return Lines(frame, passes, lists, _groups_left_out(pick(frame, rules.by), is_kept, passes) if rules.by else None)


def _groups_left_out(keys: pl.DataFrame, is_kept: pl.Series, passes: pl.Series) -> pl.DataFrame | None:
    failing, passing = (keys.filter(rows).unique(maintain_order=True) for rows in (is_kept & ~passes, passes))
    left_out = failing.filter(first_match(failing, passing, keys.columns) < 0)
    return left_out.with_columns(*(one.cast(pl.String) for one in left_out if is_text(one))) if len(left_out) else None


def _filtered(frame: pl.DataFrame, is_kept: pl.Series, condition: str, account: Account) -> pl.Series:
    passes = rows_where(condition, frame)
    account.leave_out(int((is_kept & ~passes).sum()), f"outside the filter {condition}")
    account.leave_out(
        int((is_kept & passes.is_null()).sum()),
        'with an empty cell in the filter (to keep them, add "or COLUMN is null")',
    )
    if not (is_kept := is_kept & passes.fill_null(False)).any():
        raise ValueError(f'No line meets the condition "{condition}".')
    return is_kept


def with_line_costs(lines: Lines, costs: Sequence[str], rules: Totalling) -> Lines:
    """With a column for each cost such as `total_cost / quantity`, which only a line can give. Its text names it.

    `price` is always that of one unit, even if the revenue has that name.
    """
    frame, of_line = lines.frame, {plain_name(name) for name in (rules.demand, rules.revenue) if name} - {"price"}
    for text in costs:
        if text not in frame.columns and not of_line.isdisjoint(map(plain_name, mentioned_columns([text]))):
            spelt = respelt(frame, mentioned_columns([text]))
            check_expression(text, spelt)
            frame = frame.with_columns(evaluate(text, spelt, as_fractions=True))
    return replace(lines, frame=frame)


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
        money = unnamed(amounts(frame[rules.revenue or rules.price_name]))
    else:
        money = pl.repeat(rules.price, len(frame), dtype=pl.Float64, eager=True)
    is_credit = ((money < 0) & (quantity > 0)).fill_null(False)
    units = (-quantity).zip_with(is_credit, quantity) if is_credit.any() else quantity
    return Figures(units, (money / quantity if rules.revenue else money).abs(), is_credit)
