"""Parsing of a time column into dates, datetimes or period numbers, and handling of its time zone."""

import datetime
import warnings

import polars as pl

from fractile.files.dates import first_unread_date, from_serial_days, glance, looks_like_date, parse_dates
from fractile.tables.columns import is_text, numbers, unexpected_text_error, unnamed

DAYS_IN_WEEK = 7

# A spreadsheet's serial numbers for 1980 to 2059. A count of periods seldom starts so high.
_SERIAL_DAYS = (29_221, 58_441)
# Numbers such as 20240131, and such as 202405 for a month or a week, from 1900 to 2099.
_COMPACT_DATES = (1900_01_01, 2099_12_31)
_YEAR_AND_PERIOD = (1900_01, 2099_53)
_WEEKS_IN_YEAR = 53
# One time zone for each widely used combination of UTC offset and dates of daylight saving time.
_ZONES_WITH_SUMMER_TIME = [
    *(f"Europe/{city}" for city in ("London", "Berlin", "Athens")),
    *(f"America/{city}" for city in ("New_York", "Chicago", "Denver", "Los_Angeles", "Halifax", "Santiago")),
    *("Australia/Sydney", "Australia/Adelaide", "Pacific/Auckland", "Asia/Jerusalem", "Africa/Cairo"),
]
_SHORTEST_DAY, _LONGEST_DAY = datetime.timedelta(hours=23), datetime.timedelta(hours=25)
# If this many first rows already have several times of day, the rest of the column need not be examined.
_SAMPLE_ROWS = 1_000


def on_the_local_clock(column: pl.Series) -> pl.Series:
    """Drop the time zone of a datetime column, keeping its wall-clock times. Return other columns unchanged."""
    return column.dt.replace_time_zone(None) if column.dtype == pl.Datetime else column


def on_the_clock_of(local: pl.Series, kind: pl.DataType) -> pl.Series:
    """Convert wall-clock times to the dtype `kind` and its zone. A time that the clocks skip moves an hour later."""
    if (zone := getattr(kind, "time_zone", None)) is None:
        return local.cast(kind)
    zoned = [
        times.dt.replace_time_zone(zone, ambiguous="earliest", non_existent="null")
        for times in (local.cast(pl.Datetime), local.cast(pl.Datetime).dt.offset_by("1h"))
    ]
    return zoned[0].fill_null(zoned[1]).cast(kind)


def starts_a_day(times: pl.Series) -> pl.Series:
    """Return a mask of the times that are their day's first moment, which is not 0:00 if the clocks skip midnight."""
    return times.dt.offset_by("-1s").dt.date() < times.dt.date()


def _may_be_in_utc(column: pl.Series) -> bool:
    """Return whether the column holds datetimes that are in UTC or have no time zone."""
    return column.dtype == pl.Datetime and getattr(column.dtype, "time_zone", None) in (None, "UTC")


def restore_midnight_zone(column: pl.Series, zone: str | None = None) -> pl.Series:
    """Convert local midnights that were stored in UTC back to their time zone, so that each falls on its own day.

    The column is converted to `zone`, such as "Europe/Berlin", if all its times start a day there. Without a `zone`,
    common zones are tried if the column has exactly two times of day, for summer and winter, and a warning names the
    zone that fits. Any other column is returned unchanged.
    """
    if not _may_be_in_utc(column):
        return column
    name, in_utc = column.name, unnamed(column)
    if in_utc.head(_SAMPLE_ROWS).dt.time().drop_nulls().n_unique() > 2:
        return column
    distinct = in_utc.drop_nulls().unique().sort().dt.replace_time_zone("UTC")
    if zone is None and (distinct.dt.time().n_unique() != 2 or (distinct.diff() < _SHORTEST_DAY).any()):
        return column
    for candidate in [zone] if zone else _ZONES_WITH_SUMMER_TIME:
        if starts_a_day(distinct.dt.convert_time_zone(candidate)).all():
            if zone is None:
                warnings.warn(
                    f'Column "{name}" holds local midnights as UTC, of a zone such as {candidate}. They are read on '
                    "that zone's clock.",
                    stacklevel=1,
                )
            return in_utc.dt.replace_time_zone("UTC").dt.convert_time_zone(candidate).alias(name)
    if zone is None and {_SHORTEST_DAY, _LONGEST_DAY}.intersection(distinct.diff().drop_nulls().unique()):
        warnings.warn(
            f'The time of day in "{name}" moves by an hour, as that of local days does when they are stored in UTC. '
            "If so, convert it to the shop's time zone, or a day may get the wrong weekday.",
            stacklevel=1,
        )
    return column


def without_clock_change(column: pl.Series, earlier: pl.Series) -> pl.Series:
    """Return the times in `column` with any shift of one hour from daylight saving time undone.

    `earlier` holds the times of the history that `column` continues. A time whose time of day is exactly an hour off
    that of the latest `earlier` one is moved to match it. Local days that are stored in UTC shift in this way, so
    nothing is changed unless both columns are datetimes in UTC or without a zone.
    """
    if not (_may_be_in_utc(column) and _may_be_in_utc(earlier)):
        return column
    hours = (unnamed(column).dt.epoch("s") - unnamed(earlier).dt.epoch("s").max()) / 3600
    back = (hours % 24).replace_strict({1.0: "-1h", 23.0: "1h"}, default="0h")
    return unnamed(column).dt.offset_by(back).alias(column.name)


def times(column: pl.Series, *, counts_periods: bool = False, date_order: str | None = None) -> pl.Series:
    """Parse a column as dates, datetimes, or numbers that count periods.

    20240131, 2024-W05 and a spreadsheet's 45322 are dates too. With `counts_periods`, numbers are never dates.
    """
    name = column.name
    if is_text(column):
        text = unnamed(column).cast(pl.String)
        if (dates := _dates_from_text(text, name, date_order)) is not None:
            return dates.alias(name)
    if column.dtype in (pl.Date, pl.Datetime):
        return column
    counts = column if column.dtype.is_integer() else numbers(column)
    dates = None if counts_periods else _dates_from_numbers(unnamed(counts), name)
    return counts if dates is None else dates.alias(name)


def _parse_all_or_none(text: pl.Series, layout: str) -> pl.Series | None:
    """Parse text as dates in the strftime format `layout`. Return None if any non-null cell does not fit it."""
    dates = text.str.to_date(layout, strict=False)
    return dates if dates.null_count() == text.null_count() else None


def _dates_from_text(text: pl.Series, name: str, date_order: str | None) -> pl.Series | None:
    """Parse text as dates. Return None if it does not look like dates, and raise if it does but cannot be read."""
    if (
        text.str.contains(r"^\d{4}-W\d\d$").all()
        and (mondays := _parse_all_or_none(text + "-1", "%G-W%V-%u")) is not None
    ):
        return mondays
    dates = parse_dates(text, date_order, name)
    if dates is None and looks_like_date(glance(text)).any():
        is_dated = looks_like_date(text)
        if is_dated.all():
            raise ValueError(
                f'Column "{name}" has a date that does not exist, or mixes orders of day and month, '
                f'such as "{first_unread_date(text)}". Write all its dates in one way.'
            )
        raise unexpected_text_error(name, text, ~is_dated)
    if dates is None and (first := glance(text)).str.contains(r"\p{L}.*\d{4}|\d{4}.*\p{L}").any():
        raise ValueError(f'Column "{name}" has "{first[0]}", which is not read as a date. Write it as 2025-03-31.')
    return dates


def _are_years_and_periods(values: pl.Series) -> bool:
    """Return whether every value is a year followed by a two-digit week or month, such as 202405."""
    is_period = (values % 1 == 0) & (values % 100).is_between(1, _WEEKS_IN_YEAR)
    return bool((values.is_between(*_YEAR_AND_PERIOD) & is_period).all())


def _dates_from_numbers(values: pl.Series, name: str) -> pl.Series | None:
    """Read numbers such as 20240131, or a spreadsheet's serial days, as dates. Return None if they count periods."""
    present = values.drop_nulls().cast(pl.Float64)
    if present.is_empty():
        return None
    are_whole = (present % 1 == 0).all()
    if are_whole and present.is_between(*_COMPACT_DATES).all():
        return _parse_all_or_none(values.cast(pl.Int64).cast(pl.String), "%Y%m%d")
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
