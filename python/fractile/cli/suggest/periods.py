"""Inference from a file's time column: the order of day and month, and the period by which to total."""

import warnings
from contextlib import suppress

import polars as pl

from fractile.cli.suggest.columns import has_word, names_a_receipt
from fractile.cli.suggest.evidence import as_numbers, count_distinct, is_nearly_unique_key
from fractile.cli.suggest.flags import Guess
from fractile.files.dates import DATE_ORDERS, AmbiguousCell, parse_clocks, parse_dates
from fractile.tables.columns import is_text, unnamed
from fractile.tables.times import on_the_local_clock, times
from fractile.tables.totals.doubts import usual_day_start
from fractile.tables.totals.keys import Distinct
from fractile.tables.totals.rules import WEEKDAYS

# If groups have rows for less than this share of their periods and demand is never zero, periods without sales may have
# been omitted.
_FULL_SHARE = 0.9


def check_year_not_separate(time: pl.Series, others: list[pl.Series]) -> None:
    """Raise a `ValueError` if `time` holds week or month numbers whose year is in one of the `others` columns.

    Such numbers restart each year, so different years would be mistaken for one.
    """
    for year in (one for one in others if one.dtype.is_integer() and has_word(one.name, "year|yr|jahr|année|año|ano")):
        if year.n_unique() > 1 and count_distinct([year, time]) > time.n_unique():
            raise ValueError(
                f'The period is split between "{year.name}" and "{time.name}". Add a column that has both, as '
                "2024-05 for a month or 2024-W05 for a week, and name it in --time."
            )


def read_times(column: pl.Series, clock: pl.Series | None, guess: Guess) -> pl.Series | None:
    """Parse the time column, and add the times of day in `clock` if given. Return None if it cannot be parsed.

    Parsing problems become remarks in `guess`. If the order of day and month is ambiguous, the likelier one is used and
    set as --date-order.
    """
    moments = None
    try:
        with warnings.catch_warnings(action="ignore"):
            moments = on_the_local_clock(unnamed(times(column)))
    except AmbiguousCell:
        guess.flags["date_order"] = [order := _likelier_order(unnamed(column))]
        guess.remarks.append(
            "The dates could be read two ways: write dmy if the day comes first, mdy if the month does, or ymd if the "
            "year does."
        )
        moments = parse_dates(unnamed(column), order, column.name)
    except ValueError as error:
        guess.remarks.append(str(error))
    if moments is None or clock is None or moments.dtype != pl.Date:
        return moments
    clocks = parse_clocks(unnamed(clock)) if is_text(clock) else unnamed(clock).cast(pl.Duration("us"))
    return moments.cast(pl.Datetime("us")) + clocks.fill_null(strategy="zero")


def _likelier_order(column: pl.Series) -> str:
    """Return the date order, such as "dmy", that gives the most evenly spaced dates.

    The wrong order puts a year's months on the first days of January.
    """
    unevenness = {}
    for order in DATE_ORDERS:
        with suppress(ValueError):
            if (dates := parse_dates(column, order, "")) is not None:
                gaps = dates.cast(pl.Date).unique().sort().diff().drop_nulls().dt.total_days()
                unevenness[order] = round(max(gaps, default=1) / min(gaps, default=1))
    return min(unevenness, key=unevenness.__getitem__, default="dmy")


def look_like_receipt_lines(moments: pl.Series, names: list[str]) -> bool:
    """Return whether rows look like receipt lines: most times are off the quarter hour, or a header names a receipt."""
    has_odd_minutes = moments.dtype == pl.Datetime and 2 * (moments.dt.minute() % 15 != 0).sum() > len(moments)
    return has_odd_minutes or any(map(names_a_receipt, names))


def has_several_rows_per_day(moments: pl.Series | None, keys: list[pl.Series]) -> bool:
    """Return whether the times include a time of day, and the groups in `keys` have several rows a day."""
    return moments is not None and moments.dtype == pl.Datetime and not is_nearly_unique_key([moments.dt.date(), *keys])


def omits_zero_periods(moments: pl.Series, keys: list[pl.Series], demand: pl.Series | None) -> bool:
    """Return whether a history of days, weeks or months seems to omit the periods in which a group sold nothing."""
    if not keys or demand is None or (as_numbers(demand) == 0).any() or has_several_rows_per_day(moments, keys):
        return False
    rows = pl.DataFrame({"group": Distinct.of(keys).codes, "place": moments.rank("dense")})
    spans = rows.group_by("group").agg(span=pl.max("place") - pl.min("place") + 1)["span"]
    # A missing row is likely to mean zero sales only if small sales are common.
    is_slow = (as_numbers(demand) <= 2).sum() > (1 - _FULL_SHARE) * len(demand)
    return bool(is_slow and len(rows) < _FULL_SHARE * int(spans.sum()))


def set_period_flags(moments: pl.Series, guess: Guess) -> None:
    """Set --per in `guess` to the shortest of day, week and month that the dates can resolve.

    Also set --week-start or --day-start, if the times call for one.
    """
    days = moments.dt.date().drop_nulls().unique()
    guess.flags["per"] = ["day"]
    if len(days) > 2 and days.dt.truncate("1mo").n_unique() == len(days):
        guess.flags["per"] = ["month"]
    elif len(days) > 2 and days.dt.weekday().n_unique() == 1:
        guess.flags["per"] = ["week"]
        if weekday := days.dt.weekday()[0] - 1:
            guess.flags["week_start"] = [WEEKDAYS[weekday]]
    elif start := usual_day_start(moments.dt.epoch("us").to_frame("moment").lazy()):
        guess.flags["day_start"] = [start]
        guess.remarks.append(f"Trading runs past midnight, so a day is taken to start at {start}.")
