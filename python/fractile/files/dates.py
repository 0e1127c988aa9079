"""Parsing of dates and times of day in their common formats."""

from bisect import bisect_left
from contextlib import suppress

import numpy as np
import polars as pl

from fractile.files.date_words import MONTHS, in_plain_words

DATE_ORDERS = ("dmy", "mdy", "ymd")
GLANCE_CELLS = 20
"""How many leading cells are tried first. If they fail to parse, the rest of the column is not tried."""

_SERIAL_DAY_OF_1970 = 25_569
_LAST_SERIAL_DAY = 2_958_466  # The end of the year 9999.
_MILLISECONDS_IN_DAY = 86_400_000
# A two-digit year from the pivot upwards is in the 1900s. A number below the minimum is not accepted as a full year.
_CENTURY_PIVOT = 70
_MIN_YEAR = 1001
# Non-English month names without a day count as dates only if the column has at least this many different months.
_MIN_FOREIGN_MONTHS = 3
_FIELD = rf"(\d{{1,4}}|{'|'.join(MONTHS)})"
_CLOCK = r"(\d\d?):(\d\d)(?::(\d\d)([.,]\d+)?)?\s?(?:([ap])\.? ?m\.?|uhr)? ?(?:z|utc|gmt|[+\-]\d\d(?::?\d\d)?)?"
_CLOCK += r"(?:,? ?(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*)?"
_BEFORE_CLOCK = r"(?:[tT日]|,? +)"
_DAY = rf"^{_FIELD}[\-/., ]+{_FIELD}(?:[\-/., ]+{_FIELD})?$"


def _dates_in_order(fields: pl.DataFrame, order: str) -> pl.Series | None:
    """Return the dates that the split `fields` give in this `order`, such as "dmy", or None if any is invalid.

    An order without "d" gives the first day of each month.
    """
    part = dict(zip(order, (pl.col("1"), pl.col("2"), pl.col("3")), strict=False))
    year = part["y"].cast(pl.Int32, strict=False)
    short = part["y"].str.len_chars() == 2
    century = pl.when(year < _CENTURY_PIVOT).then(2000).otherwise(1900)
    year = pl.when(short).then(year + century).when(year >= _MIN_YEAR).then(year)
    named = part["m"].replace_strict(MONTHS, list(range(1, 13)), default=None)
    month = pl.coalesce(part["m"].cast(pl.Int32, strict=False), named)
    day = part["d"].cast(pl.Int32, strict=False) if "d" in part else pl.lit(1)
    dates = fields.select(pl.format("{}-{}-{}", year, month, day).str.to_date("%Y-%m-%d", strict=False)).to_series()
    return None if dates.has_nulls() else dates


def _candidate_orders(fields: pl.DataFrame, date_order: str | None, are_short_months: bool) -> list[str]:
    """Return the orders, such as "dmy" or "ym", in which the split date `fields` could be written.

    `are_short_months` says that the dates are months with two-digit years, such as Jan-24.
    """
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
    """Return whether dates such as 24-01-05 would span less time if they were read with the year first.

    `fields` holds the three parts of each date as text, and `dates` their reading with the year last. Both readings are
    nearly always valid, but the wrong one scatters a history over thirty years.
    """
    if not all(fields[field].str.contains(r"^\d\d$").fill_null(False).all() for field in "123"):
        return False
    other = _dates_in_order(fields, "ymd")
    return other is not None and np.ptp(other.to_numpy()) < np.ptp(dates.to_numpy())


def from_serial_days(days: pl.Series) -> pl.Series:
    """Convert spreadsheet serial days (since 1899-12-30) to dates. Values that are out of range become null.

    If any value has a fraction, return datetimes rounded to the millisecond instead.
    """
    days = days.alias("").cast(pl.Float64)
    days = days.set(~days.is_between(0, _LAST_SERIAL_DAY).fill_null(True), None)
    milliseconds = ((days - _SERIAL_DAY_OF_1970) * _MILLISECONDS_IN_DAY).round().cast(pl.Int64)
    times = milliseconds.cast(pl.Datetime("ms")).cast(pl.Datetime("us"))
    return times.dt.date() if (milliseconds % _MILLISECONDS_IN_DAY == 0).all() else times


def glance(column: pl.Series) -> pl.Series:
    """Return up to `GLANCE_CELLS` of a column's first non-null cells as text, for a quick check of its content."""
    return (
        column.slice(column.is_not_null().arg_max() or 0, 10 * GLANCE_CELLS)
        .drop_nulls()
        .head(GLANCE_CELLS)
        .cast(pl.String)
    )


def looks_like_date(column: pl.Series) -> pl.Series:
    """Return, for each text cell, whether it has the form of a date. The date need not exist in the calendar."""
    days, clocks = _split_date_and_time(column)
    distinct = days.drop_nulls().unique(maintain_order=True).cast(pl.String)
    plain = _normalise_date_words(distinct)
    has_form = plain.str.contains(_DAY) & plain.str.contains(r"\d") & ~plain.str.contains(r"^\d+\.\d+$")
    return _map_values(days, distinct, has_form.fill_null(False)) & (
        clocks.is_null() | parse_clocks(clocks).is_not_null()
    )


def _normalise_date_words(days: pl.Series) -> pl.Series:
    """Return date texts with canonical month names and no other words; null where a word is not recognised."""
    return pl.Series(in_plain_words(days.to_list()), dtype=pl.String)


def parse_dates(column: pl.Series, date_order: str | None, name: str) -> pl.Series | None:
    """Parse a text column as dates or local datetimes, or return None if any cell is not a date.

    Raise `AmbiguousCell` if the order of day, month and year is unclear. `name` is the column's name for that message.
    """
    if column.null_count() == len(column) or not looks_like_date(glance(column)).all():
        return None
    days, clocks = _split_date_and_time(column)
    dates = _parse_days(days, date_order, name)
    if dates is None or not clocks.count():
        return dates
    since_midnight = parse_clocks(clocks)
    if since_midnight.count() < clocks.count():
        return None
    return (dates.cast(pl.Datetime("us")) + since_midnight.fill_null(strategy="zero")).alias(column.name)


def _split_date_and_time(column: pl.Series) -> list[pl.Series]:
    """Split each text into its date and its time of day, and return the two parts as categorical columns.

    Millions of distinct timestamps have only some thousands of distinct values in each part.
    """
    text, at, cells = pl.col("text"), pl.col("at"), pl.LazyFrame({"text": column}).cast(pl.String)
    place = text.str.find(_BEFORE_CLOCK + r"\d\d?:\d\d")
    if not cells.select((text.str.len_bytes() == text.str.len_chars()).all()).collect(engine="streaming").item():
        # Some versions of polars return a match's offset in bytes, but slice in characters. This slower way counts
        # characters.
        place = text.str.extract(rf"^(.*?){_BEFORE_CLOCK}\d\d?:\d\d").str.len_chars()
    cells = cells.with_columns(at=place)
    parts = cells.select(day=text.str.slice(0, at), clock=text.str.slice(at).str.strip_chars_start("tT日, "))
    return parts.cast(pl.Categorical).collect(engine="streaming").get_columns()


def _map_values(labels: pl.Series, distinct: pl.Series, values: pl.Series) -> pl.Series:
    """Return `labels` with each entry of `distinct` replaced by the matching entry of `values`, and others null."""
    if distinct.is_empty():
        return pl.repeat(None, len(labels), dtype=values.dtype, eager=True).alias(labels.name)
    return labels.replace_strict(distinct.cast(labels.dtype), values, default=None, return_dtype=values.dtype)


def parse_clocks(column: pl.Series) -> pl.Series:
    """Parse times of day, such as 14:05 or 2:05 pm, as durations since midnight. Any other text becomes null."""
    distinct = column.drop_nulls().unique().cast(pl.String)
    fields = distinct.str.to_lowercase().str.extract_groups(f"^{_CLOCK}$").struct.unnest()
    hour, minute, second, fraction = (pl.col(name).str.replace(",", ".").cast(pl.Float64) for name in "1234")
    hour = pl.when(pl.col("5").is_null()).then(hour).otherwise(hour % 12 + 12 * (pl.col("5") == "p"))
    seconds = hour * 3600 + minute * 60 + second.fill_null(0) + fraction.fill_null(0)
    return _map_values(
        column, distinct, fields.select((seconds * 1e6).round().cast(pl.Int64).cast(pl.Duration("us"))).to_series()
    )


def _may_be_codes(cells: pl.Series, months: pl.Series) -> bool:
    """Return whether `cells` seem to name non-English months, but too few different ones to be trusted as dates.

    `months` holds the first field of each cell after translation to English. With so many languages, a code or two such
    as SET and Gen match month names by chance.
    """
    is_foreign = months.is_in(MONTHS) & ~cells.str.to_lowercase().str.contains_any(MONTHS)
    return bool(is_foreign.any() and months.n_unique() < _MIN_FOREIGN_MONTHS)


def _parse_days(column: pl.Series, date_order: str | None, name: str) -> pl.Series | None:
    """Parse texts without a time of day as dates, or return None if no order of day, month and year fits them all.

    Raise `AmbiguousCell` if two orders fit and give different dates.
    """
    distinct = column.drop_nulls().unique(maintain_order=True).cast(pl.String)
    fields = _normalise_date_words(distinct).str.extract_groups(_DAY).struct.unnest()
    if fields["3"].is_null().all() and _may_be_codes(distinct, fields["1"]):
        return None
    # Spreadsheets write a month as Jan-24. With more distinct numbers than months, the numbers are more likely days.
    are_short_months = (
        distinct.str.contains(r"^\p{L}{3,4}\.?-\d\d$").all() and fields["2"].n_unique() <= fields["1"].n_unique()
    )
    readings = [
        dates
        for order in _candidate_orders(fields, date_order, are_short_months)
        if (dates := _dates_in_order(fields, order)) is not None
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
    return _map_values(column, distinct, values)


def first_unread_date(column: pl.Series) -> str:
    """Return the first date text that no single format can parse together with the dates before it."""
    days = _split_date_and_time(column)[0].drop_nulls().unique(maintain_order=True).cast(pl.String)

    def fails(count: int) -> bool:
        with suppress(AmbiguousCell):
            return _parse_days(days.head(count + 1), None, "") is None
        return False

    return days[bisect_left(range(len(days) - 1), True, key=fails)]


class AmbiguousCell(ValueError):
    """Raised when a column can be parsed in two ways, and none of its values decides between them."""
