"""Preparation of receipt lines: parse their times, join side tables, filter, and compute quantities and unit prices."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import polars as pl

from fractile._checks import plain_name
from fractile.files.cells import Conventions, convert
from fractile.files.dates import glance, parse_clocks
from fractile.tables.columns import (
    amounts,
    is_text,
    non_numeric_mask,
    numbers,
    objects_as_text,
    unexpected_text_error,
    unnamed,
)
from fractile.tables.expressions import evaluate, mentioned_columns, rows_where
from fractile.tables.frames import pick, require_columns, respelt
from fractile.tables.labels import first_match
from fractile.tables.times import restore_midnight_zone, times
from fractile.tables.totals.account import Account
from fractile.tables.totals.keys import fill_optional_keys
from fractile.tables.totals.lists import join_list, with_keys
from fractile.tables.totals.rules import SideList, Totalling
from fractile.tables.totals.subtotals import total_rows

_MICROSECONDS_IN_DAY = 86_400_000_000
_HOURS_IN_DAY = 24


@dataclass(frozen=True)
class Lines:
    """Receipt lines that are ready to be totalled, with a mask of those to keep.

    No row is dropped, so that no copy is made and a message can name a row of the file.
    """

    frame: pl.DataFrame
    """The lines with the side tables' columns, and with the full date and time in the first time column."""
    is_kept: pl.Series
    lists: list[SideList]
    """The side tables that were joined, with their keys filled in."""
    groups_left_out: pl.DataFrame | None = None
    """The keys of the groups whose lines all fail the filter, if there are any."""


def prepare_lines(
    frame: pl.DataFrame,
    rules: Totalling,
    wanted: list[str],
    earlier: pl.DataFrame | None,
    account: Account,
    conventions: Conventions,
) -> Lines:
    """Parse the lines' times, join the side tables, mark subtotals and filtered-out lines, and compute expressions.

    `wanted` names the columns that will be used. `earlier` has the latest row of each group in a history that these
    lines continue, if any. `conventions` says how the file writes numbers and dates, and `account` records the lines
    that are left out.
    """
    frame = respelt(frame.with_columns(*(objects_as_text(one) for one in frame if one.dtype == pl.Object)), wanted)
    if frame.is_empty():
        raise ValueError("The history has no rows.")
    require_columns(frame, rules.time)
    is_kept = pl.repeat(True, len(frame), eager=True)
    if rules.per:
        totals = total_rows(frame, _line_sizes(frame, rules), unnamed(frame[rules.time[0]]))
        is_kept = ~totals.is_total
        account.leave_out(int(totals.is_total.sum()), f'of totals or subtotals, such as "{totals.example}"')
        frame = fill_optional_keys(frame, [name for name in rules.by if name != rules.shop], is_kept, earlier)
    passes = _early_filter(frame, rules)
    if rules.time:
        is_timed = is_kept if passes is None else is_kept & passes.fill_null(False)
        frame = frame.with_columns(parse_timestamps([frame[name] for name in rules.time], is_timed, conventions))

    lists = []
    for side in rules.lists:
        lists.append(side := with_keys(side, frame.columns, rules, account))
        has_key = pl.select(pl.all_horizontal(unnamed(frame[key]).is_not_null() for key in side.keys)).to_series()
        frame = respelt(join_list(frame, side, is_kept & has_key, rules, account), wanted)
    require_columns(frame, [name for name in rules.named_columns if name not in rules.computed])
    left_out = None
    if rules.where:
        passes = rows_where(rules.where, frame) if passes is None else passes
        passes = _apply_filter(passes, is_kept, rules.where, account)
        is_kept, left_out = passes, _groups_left_out(pick(frame, rules.by), is_kept, passes) if rules.by else None
    if not is_kept.all():
        used = set(map(plain_name, mentioned_columns([*wanted, *rules.computed.values()])))
        frame = _reparse_kept_as_numbers(
            frame, is_kept, used - set(map(plain_name, [*rules.by, rules.shop or ""])), conventions
        )
    computed = [numbers(evaluate(text, frame)).alias(name) for name, text in rules.computed.items()]
    return Lines(frame.with_columns(*computed), is_kept, lists, left_out)


def _line_sizes(frame: pl.DataFrame, rules: Totalling) -> pl.Series:
    """Return each line's absolute quantity, or else its price or revenue, by which to recognise rows of totals.

    The first column that the quantity or money refers to is used, with null for text. Without any, every size is 1.
    """
    sized = [name for name in (*rules.figures, *mentioned_columns([*rules.computed.values()])) if name in frame.columns]
    if not sized:
        return pl.ones(len(frame), eager=True)
    column = unnamed(frame[sized[0]])
    return (column.cast(pl.String) if is_text(column) else column).cast(pl.Float64, strict=False).fill_nan(None).abs()


def _early_filter(frame: pl.DataFrame, rules: Totalling) -> pl.Series | None:
    """Return which rows meet `rules.where`, or None if it is unset or needs a time column or a side table.

    The times of the lines that fail such a filter need not be parsed.
    """
    if not rules.where:
        return None
    own = set(map(plain_name, frame.columns)) - set(map(plain_name, rules.time))
    names = mentioned_columns([rules.where])
    return rows_where(rules.where, frame) if own.issuperset(map(plain_name, names[1:] or names)) else None


def _reparse_kept_as_numbers(
    frame: pl.DataFrame, is_kept: pl.Series, names: set[str], conventions: Conventions
) -> pl.DataFrame:
    """Convert to numbers each of the named columns that is text only because of lines that are left out."""
    for column in frame:
        if is_text(column) and plain_name(column.name) in names and not conventions.keep_text(column.name):
            kept = unnamed(column).filter(is_kept)
            if (
                not non_numeric_mask(glance(kept)).all()
                and non_numeric_mask(unnamed(column).filter(~is_kept).unique()).any()
            ):
                cells = unnamed(column).cast(pl.String).set(~is_kept, None).alias(column.name)
                if (read := convert(cells.to_frame(), conventions)[column.name]).dtype.is_numeric():
                    frame = frame.with_columns(read)
    return frame


def _groups_left_out(keys: pl.DataFrame, is_kept: pl.Series, passes: pl.Series) -> pl.DataFrame | None:
    """Return the keys of the groups whose kept lines all fail the filter, or None if there are no such groups."""
    failing, passing = (keys.filter(rows).unique(maintain_order=True) for rows in (is_kept & ~passes, passes))
    left_out = failing.filter(first_match(failing, passing, keys.columns) < 0)
    return left_out.with_columns(*(one.cast(pl.String) for one in left_out if is_text(one))) if len(left_out) else None


def _apply_filter(passes: pl.Series, is_kept: pl.Series, condition: str, account: Account) -> pl.Series:
    """Return the mask of the kept lines that pass the filter, and report the others. Raise if no line passes."""
    account.leave_out(int((is_kept & ~passes).sum()), f"outside the filter {condition}")
    account.leave_out(
        int((is_kept & passes.is_null()).sum()),
        'with an empty cell in the filter (to keep them, add "or COLUMN is null")',
    )
    if not (is_kept := is_kept & passes.fill_null(False)).any():
        raise ValueError(f'No line meets the condition "{condition}".')
    return is_kept


def with_line_costs(lines: Lines, costs: Sequence[str], rules: Totalling) -> Lines:
    """Return the lines with a column, named by its text, for each expression in `costs` that must be computed by line.

    These are the expressions that use a line's quantity or revenue, such as `total_cost / quantity`. The name `price`
    does not count as such a use: it always means the price of one unit, even if the revenue column has that name.
    """
    own = [rules.computed.get(name, name) for name in (rules.demand, rules.revenue) if name]
    frame, of_line = lines.frame, set(map(plain_name, [*mentioned_columns(own), *rules.computed])) - {"price"}
    for text in costs:
        if text not in frame.columns and not of_line.isdisjoint(map(plain_name, mentioned_columns([text]))):
            frame = frame.with_columns(evaluate(text, frame))
    return replace(lines, frame=frame)


def parse_timestamps(columns: list[pl.Series], is_kept: pl.Series, conventions: Conventions) -> pl.Series:
    """Return each line's time, parsed from one column or combined from a date column and a time-of-day column."""
    name = columns[0].name
    if not is_kept.all():
        columns = [unnamed(one).set(~is_kept, None).alias(one.name) if is_text(one) else one for one in columns]
    dates = unnamed(restore_midnight_zone(times(columns[0], date_order=conventions.date_order)))
    if len(columns) == 1:
        return dates.alias(name)
    if not dates.dtype.is_temporal():
        raise ValueError(f'Of two time columns the first is the date, but "{name}" holds numbers.')
    # A line without a time of day still has its day.
    return (dates.dt.date().cast(pl.Datetime("us")) + _parse_times_of_day(columns[1]).fill_null(strategy="zero")).alias(
        name
    )


def _parse_times_of_day(column: pl.Series) -> pl.Series:
    """Return the time since midnight, from 14:05, 2:05 pm, an hour such as 14, or a spreadsheet's fraction of a day."""
    name, column = column.name, unnamed(column)
    if column.dtype == pl.Datetime:
        column = column.dt.time()
    if column.dtype in (pl.Time, pl.Duration):
        return column.cast(pl.Duration("us"))
    if is_text(column):
        clocks = parse_clocks(column)
        if (wrong := clocks.is_null() & column.is_not_null()).any():
            raise unexpected_text_error(name, column.cast(pl.String), wrong)
        return clocks
    values = unnamed(numbers(column.alias(name)))
    if not values.is_between(0, _HOURS_IN_DAY).all():
        raise ValueError(f'Column "{name}" must hold times of day, such as 14:05, or hours from 0 to 23.')
    days = values if (values < 1).all() else values / _HOURS_IN_DAY
    return (days * _MICROSECONDS_IN_DAY).round().cast(pl.Int64).cast(pl.Duration("us"))


@dataclass(frozen=True)
class UnitsAndPrices:
    """The signed quantity and the unit price of each receipt line."""

    units: pl.Series
    """The quantity. It is negative for a refund, whether the file has the sign on the quantity or on the money."""
    price: pl.Series
    """The price of one unit, which is never negative, or null if it is not known."""
    is_credit: pl.Series
    """Whether only the money is negative, which may be a discount rather than a refund."""


def units_and_prices(frame: pl.DataFrame, rules: Totalling) -> UnitsAndPrices:
    """Return each line's signed quantity and unit price. Without a quantity column, each line is one unit."""
    quantity = unnamed(numbers(frame[rules.demand])) if rules.demand else pl.ones(len(frame), eager=True)
    if rules.revenue or isinstance(rules.price, str):
        money = unnamed(amounts(frame[rules.revenue or rules.price_name]))
    else:
        money = pl.repeat(rules.price, len(frame), dtype=pl.Float64, eager=True)
    is_credit = ((money < 0) & (quantity > 0)).fill_null(False)
    units = (-quantity).zip_with(is_credit, quantity) if is_credit.any() else quantity
    return UnitsAndPrices(units, (money / quantity if rules.revenue else money).abs(), is_credit)
