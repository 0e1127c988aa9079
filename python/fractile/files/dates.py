"""Dates in their common spellings."""

import numpy as np
import polars as pl

DATE_ORDERS = ("dmy", "mdy", "ymd")
GLANCE_CELLS = 20
"""A column whose first cells fail a reading is spared the attempt on all of them."""

_SERIAL_DAY_OF_1970 = 25_569
_LAST_SERIAL_DAY = 2_958_466  # The end of the year 9999.
_MILLISECONDS_IN_DAY = 86_400_000
# A year of two digits is in the 1900s from here on. Smaller numbers of four are no years.
_CENTURY_PIVOT = 70
_LEAST_YEAR = 1001
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_FIELD = r"(\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?"
_CLOCK = r"(?:(?:t|,? +)(\d\d?):(\d\d)(?::(\d\d)(\.\d+)?)? ?(am|pm)? ?(?:z|utc|[+\-]\d\d:?\d\d)?)?"
_DATE = rf"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?{_FIELD}[\-/. ]+{_FIELD}(?:[\-/., ]+{_FIELD})?{_CLOCK}$"


def _read(fields: pl.DataFrame, order: str) -> pl.Series | None:
    """The dates, if every one of them is valid in this order. Without a "d" they are months."""
    part = dict(zip(order, (pl.col("1"), pl.col("2"), pl.col("3")), strict=False))
    year = part["y"].cast(pl.Int32, strict=False)
    short = part["y"].str.len_chars() == 2
    century = pl.when(year < _CENTURY_PIVOT).then(2000).otherwise(1900)
    year = pl.when(short).then(year + century).when(year >= _LEAST_YEAR).then(year)
    named = part["m"].str.slice(0, 3).replace_strict(_MONTHS, list(range(1, 13)), default=None)
    month = pl.coalesce(part["m"].cast(pl.Int32, strict=False), named)
    day = part["d"].cast(pl.Int32, strict=False) if "d" in part else pl.lit(1)
    dates = fields.select(pl.format("{}-{}-{}", year, month, day).str.to_date("%Y-%m-%d", strict=False)).to_series()
    return None if dates.has_nulls() else dates


def _orders(fields: pl.DataFrame, date_order: str | None, are_short_months: bool) -> list[str]:
    year_first = (fields["1"].str.contains(r"^\d{4}$")).all()
    if fields["3"].is_null().all():
        has_year_last = fields["2"].str.contains(r"^\d{4}$").all() or are_short_months
        return ["ym"] if year_first else ["my"] if has_year_last else []
    if year_first:
        return ["ymd"]
    if fields["1"].str.contains("^[a-z]").all() or fields["2"].str.contains("^[a-z]").all():
        return ["ymd"] if date_order == "ymd" else ["dmy", "mdy"]
    return [date_order] if date_order else ["dmy", "mdy"]


def _may_start_with_year(fields: pl.DataFrame, dates: pl.Series) -> bool:
    """24-01-05 is nearly always valid both ways, but the wrong way scatters a history over thirty years."""
    if not all(fields[field].str.contains(r"^\d\d$").fill_null(False).all() for field in "123"):
        return False
    other = _read(fields, "ymd")
    return other is not None and np.ptp(other.to_numpy()) < np.ptp(dates.to_numpy())


def from_serial_days(days: pl.Series) -> pl.Series:
    """A spreadsheet's days since 1899-12-30 as dates; as times, to the millisecond, if any has a fraction."""
    days = days.alias("").cast(pl.Float64)
    days = days.set(~days.is_between(0, _LAST_SERIAL_DAY).fill_null(True), None)
    milliseconds = ((days - _SERIAL_DAY_OF_1970) * _MILLISECONDS_IN_DAY).round().cast(pl.Int64)
    times = milliseconds.cast(pl.Datetime("ms")).cast(pl.Datetime("us"))
    return times.dt.date() if (milliseconds % _MILLISECONDS_IN_DAY == 0).all() else times


def looks_like_date(column: pl.Series) -> pl.Series:
    return column.str.contains("(?i)" + _DATE) & column.str.contains(r"\d") & ~column.str.contains(r"^\d+\.\d+$")


def parse_dates(column: pl.Series, date_order: str | None, name: str) -> pl.Series | None:
    """A column of text as dates or local times, or None if it is not all dates. `name` is for messages."""
    if column.null_count() == len(column) or not looks_like_date(column.drop_nulls().head(GLANCE_CELLS)).all():
        return None
    distinct = column.drop_nulls().unique(maintain_order=True)
    fields = distinct.str.to_lowercase().str.extract_groups(_DATE).struct.unnest()
    # Spreadsheets write a month as Jan-24. Many such numbers for one month would be days instead.
    are_short_months = (
        distinct.str.contains(r"^[A-Za-z]{3}-\d\d$").all() and fields["2"].n_unique() <= fields["1"].n_unique()
    )
    readings = [
        dates for order in _orders(fields, date_order, are_short_months) if (dates := _read(fields, order)) is not None
    ]
    if not readings:
        return None
    if len(readings) > 1 and (readings[0] != readings[1]).any():
        example = distinct.filter(readings[0] != readings[1])[0]
        raise AmbiguousCell(
            f'Column "{name}" has dates such as {example}, which could have the day or the month first. '
            'Say which with date_order="dmy" or "mdy" (--date-order).'
        )
    values = readings[0]
    if date_order is None and _may_start_with_year(fields, values):
        raise AmbiguousCell(
            f'Column "{name}" has dates such as {distinct[0]}, which could have the year first or last. '
            'Say which with date_order="ymd", "dmy" or "mdy" (--date-order).'
        )
    if fields["4"].is_not_null().any():
        hour, minute, second, fraction = (pl.col(name).cast(pl.Float64).fill_null(0) for name in "4567")
        hour = pl.when(pl.col("8").is_null()).then(hour).otherwise(hour % 12 + 12 * (pl.col("8") == "pm"))
        clock = ((hour * 3600 + minute * 60 + second + fraction) * 1e6).round().cast(pl.Int64)
        values = values.cast(pl.Datetime("us")) + fields.select(clock.cast(pl.Duration("us"))).to_series()
    return column.replace_strict(distinct, values, default=None, return_dtype=values.dtype)


class AmbiguousCell(ValueError):
    """A column has two possible readings, and nothing in it decides between them."""
