"""Dates in their common spellings."""

from bisect import bisect_left
from contextlib import suppress

import numpy as np
import polars as pl

from fractile.files.date_words import MONTHS, in_plain_words

DATE_ORDERS = ("dmy", "mdy", "ymd")
GLANCE_CELLS = 20
"""A column whose first cells fail a reading is spared the attempt on all of them."""

_SERIAL_DAY_OF_1970 = 25_569
_LAST_SERIAL_DAY = 2_958_466  # The end of the year 9999.
_MILLISECONDS_IN_DAY = 86_400_000
# A year of two digits is in the 1900s from here on. Smaller numbers of four are no years.
_CENTURY_PIVOT = 70
_LEAST_YEAR = 1001
# Months without a day, in a language other than English, are dates only if the column has so many different ones.
_LEAST_FOREIGN_MONTHS = 3
_FIELD = rf"(\d{{1,4}}|{'|'.join(MONTHS)})"
_CLOCK = r"(\d\d?):(\d\d)(?::(\d\d)([.,]\d+)?)?\s?(?:([ap])\.? ?m\.?|uhr)? ?(?:z|utc|gmt|[+\-]\d\d(?::?\d\d)?)?"
_CLOCK += r"(?:,? ?(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*)?"
_BEFORE_CLOCK = r"(?:[tT日]|,? +)"
_DAY = rf"^{_FIELD}[\-/., ]+{_FIELD}(?:[\-/., ]+{_FIELD})?$"


def _read(fields: pl.DataFrame, order: str) -> pl.Series | None:
    """The dates, if every one of them is valid in this order. Without a "d" they are months."""
    part = dict(zip(order, (pl.col("1"), pl.col("2"), pl.col("3")), strict=False))
    year = part["y"].cast(pl.Int32, strict=False)
    short = part["y"].str.len_chars() == 2
    century = pl.when(year < _CENTURY_PIVOT).then(2000).otherwise(1900)
    year = pl.when(short).then(year + century).when(year >= _LEAST_YEAR).then(year)
    named = part["m"].replace_strict(MONTHS, list(range(1, 13)), default=None)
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


def glance(column: pl.Series) -> pl.Series:
    """A column's first filled cells, as text."""
    return (
        column.slice(column.is_not_null().arg_max() or 0, 10 * GLANCE_CELLS)
        .drop_nulls()
        .head(GLANCE_CELLS)
        .cast(pl.String)
    )


def looks_like_date(column: pl.Series) -> pl.Series:
    """For each cell of text, whether it has the form of a date. The day need not exist."""
    days, clocks = _days_and_clocks(column)
    distinct = days.drop_nulls().unique(maintain_order=True).cast(pl.String)
    plain = _plain_days(distinct)
    has_form = plain.str.contains(_DAY) & plain.str.contains(r"\d") & ~plain.str.contains(r"^\d+\.\d+$")
    return _by_label(days, distinct, has_form.fill_null(False)) & (
        clocks.is_null() | parse_clocks(clocks).is_not_null()
    )


def _plain_days(days: pl.Series) -> pl.Series:
    return pl.Series(in_plain_words(days.to_list()), dtype=pl.String)


def parse_dates(column: pl.Series, date_order: str | None, name: str) -> pl.Series | None:
    """A column of text as dates or local times, or None if it is not all dates. `name` is for messages."""
    if column.null_count() == len(column) or not looks_like_date(glance(column)).all():
        return None
    days, clocks = _days_and_clocks(column)
    dates = _parse_days(days, date_order, name)
    if dates is None or not clocks.count():
        return dates
    since_midnight = parse_clocks(clocks)
    if since_midnight.count() < clocks.count():
        return None
    return (dates.cast(pl.Datetime("us")) + since_midnight.fill_null(strategy="zero")).alias(column.name)


def _days_and_clocks(column: pl.Series) -> list[pl.Series]:
    """Millions of distinct times have only some thousands of each part."""
    text, at, cells = pl.col("text"), pl.col("at"), pl.LazyFrame({"text": column}).cast(pl.String)
    place = text.str.find(_BEFORE_CLOCK + r"\d\d?:\d\d")
    if not cells.select((text.str.len_bytes() == text.str.len_chars()).all()).collect(engine="streaming").item():
        # Some versions of polars find a place in bytes, and slice in characters. This is slower, but counts those.
        place = text.str.extract(rf"^(.*?){_BEFORE_CLOCK}\d\d?:\d\d").str.len_chars()
    cells = cells.with_columns(at=place)
    parts = cells.select(day=text.str.slice(0, at), clock=text.str.slice(at).str.strip_chars_start("tT日, "))
    return parts.cast(pl.Categorical).collect(engine="streaming").get_columns()


def _by_label(labels: pl.Series, distinct: pl.Series, values: pl.Series) -> pl.Series:
    if distinct.is_empty():
        return pl.repeat(None, len(labels), dtype=values.dtype, eager=True).alias(labels.name)
    return labels.replace_strict(distinct.cast(labels.dtype), values, default=None, return_dtype=values.dtype)


def parse_clocks(column: pl.Series) -> pl.Series:
    """Times of day, such as 14:05 or 2:05 pm, as the time since midnight; null for any other text."""
    distinct = column.drop_nulls().unique().cast(pl.String)
    fields = distinct.str.to_lowercase().str.extract_groups(f"^{_CLOCK}$").struct.unnest()
    hour, minute, second, fraction = (pl.col(name).str.replace(",", ".").cast(pl.Float64) for name in "1234")
    hour = pl.when(pl.col("5").is_null()).then(hour).otherwise(hour % 12 + 12 * (pl.col("5") == "p"))
    seconds = hour * 3600 + minute * 60 + second.fill_null(0) + fraction.fill_null(0)
    return _by_label(
        column, distinct, fields.select((seconds * 1e6).round().cast(pl.Int64).cast(pl.Duration("us"))).to_series()
    )


def _may_be_codes(cells: pl.Series, months: pl.Series) -> bool:
    """Among so many languages, a word or two such as SET and Gen are the names of months by chance."""
    is_foreign = months.is_in(MONTHS) & ~cells.str.to_lowercase().str.contains_any(MONTHS)
    return bool(is_foreign.any() and months.n_unique() < _LEAST_FOREIGN_MONTHS)


def _parse_days(column: pl.Series, date_order: str | None, name: str) -> pl.Series | None:
    distinct = column.drop_nulls().unique(maintain_order=True).cast(pl.String)
    fields = _plain_days(distinct).str.extract_groups(_DAY).struct.unnest()
    if fields["3"].is_null().all() and _may_be_codes(distinct, fields["1"]):
        return None
    # Spreadsheets write a month as Jan-24. Many such numbers for one month would be days instead.
    are_short_months = (
        distinct.str.contains(r"^\p{L}{3,4}\.?-\d\d$").all() and fields["2"].n_unique() <= fields["1"].n_unique()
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
    return _by_label(column, distinct, values)


def first_unread_date(column: pl.Series) -> str:
    """The first cell from which on a column of dates cannot be read in one way."""
    days = _days_and_clocks(column)[0].drop_nulls().unique(maintain_order=True).cast(pl.String)

    def fails(count: int) -> bool:
        with suppress(AmbiguousCell):
            return _parse_days(days.head(count + 1), None, "") is None
        return False

    return days[bisect_left(range(len(days) - 1), True, key=fails)]


class AmbiguousCell(ValueError):
    """A column has two possible readings, and nothing in it decides between them."""
