"""A time column as dates, times, or numbers that count periods."""

import warnings

import polars as pl

from fractile.files.dates import from_serial_days, looks_like_date, parse_dates
from fractile.tables.columns import is_text, numbers, text_error, unnamed

# A spreadsheet's serial numbers for 1980 to 2059. A count of periods seldom starts so high.
_SERIAL_DAYS = (29_221, 58_441)
# Numbers such as 20240131, and such as 202405 for a month or a week, from 1900 to 2099.
_COMPACT_DATES = (1900_01_01, 2099_12_31)
_YEAR_AND_PERIOD = (1900_01, 2099_53)
_WEEKS_IN_YEAR = 53


def on_the_local_clock(column: pl.Series) -> pl.Series:
    """Dates or times as they are written, without their zone."""
    return column.dt.replace_time_zone(None) if column.dtype == pl.Datetime else column


def times(column: pl.Series, *, counts_periods: bool = False) -> pl.Series:
    """20240131, 2024-W05 and a spreadsheet's 45322 are dates too, unless numbers are known to count periods."""
    name = column.name
    if is_text(column):
        text = unnamed(column).cast(pl.String)
        if (dates := _written_dates(text, name)) is not None:
            return dates.alias(name)
    if column.dtype in (pl.Date, pl.Datetime):
        return column
    counts = column if column.dtype.is_integer() else numbers(column)
    dates = None if counts_periods else _numbered_dates(unnamed(counts), name)
    return counts if dates is None else dates.alias(name)


def _all_parsed(text: pl.Series, layout: str) -> pl.Series | None:
    dates = text.str.to_date(layout, strict=False)
    return dates if dates.null_count() == text.null_count() else None


def _written_dates(text: pl.Series, name: str) -> pl.Series | None:
    """None if no cell looks like a date."""
    if text.str.contains(r"^\d{4}-W\d\d$").all() and (mondays := _all_parsed(text + "-1", "%G-W%V-%u")) is not None:
        return mondays
    dates = parse_dates(text, None, name)
    if dates is None and (is_dated := looks_like_date(text)).any():
        if is_dated.all():
            raise ValueError(f'Column "{name}" has a date that does not exist, or mixes orders of day and month.')
        raise text_error(name, text, ~is_dated)
    return dates


def _are_years_and_periods(values: pl.Series) -> bool:
    """Whether all are such as 202405."""
    is_period = (values % 1 == 0) & (values % 100).is_between(1, _WEEKS_IN_YEAR)
    return bool((values.is_between(*_YEAR_AND_PERIOD) & is_period).all())


def _numbered_dates(values: pl.Series, name: str) -> pl.Series | None:
    """None if the numbers count periods."""
    present = values.drop_nulls().cast(pl.Float64)
    if present.is_empty():
        return None
    are_whole = (present % 1 == 0).all()
    if are_whole and present.is_between(*_COMPACT_DATES).all():
        return _all_parsed(values.cast(pl.Int64).cast(pl.String), "%Y%m%d")
    if present.is_between(*_SERIAL_DAYS).all():
        dates = from_serial_days(values)
        first = values.is_not_null().arg_true()[0]
        warnings.warn(
            f'Column "{name}" is read as a spreadsheet\'s serial dates: {values[first]:g} is {dates[first]}. '
            "If its numbers count periods instead, start them from 1.",
            stacklevel=1,
        )
        return dates
    if not are_whole and _are_years_and_periods(100 * (present % 1 * 10_000).round(6) + present.floor()):
        raise ValueError(
            f'Column "{name}" has numbers such as {present[0]:.4f}, which would sort by week or month before year. '
            "Write them as 2024-05 or 2024-W05."
        )
    if _are_years_and_periods(present if are_whole else (100 * present).round(6)):
        warnings.warn(
            f'Column "{name}" has numbers such as {present[0]:.10g}, which are taken to count periods and so jump at '
            "each new year. If they are months or weeks, write them as 2024-05 or 2024-W05.",
            stacklevel=1,
        )
    return None
