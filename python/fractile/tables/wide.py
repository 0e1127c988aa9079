"""Turning a wide table, with a column for each period or each product, into one with a row for each of both."""

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import polars as pl

from fractile._checks import plain_name, quoted
from fractile._types import Ints
from fractile.files.dates import AmbiguousCell, looks_like_date
from fractile.files.margins import TOTAL_WORD
from fractile.tables.columns import is_text, non_numeric_mask, numbers, unnamed
from fractile.tables.frames import pick
from fractile.tables.times import times
from fractile.tables.totals.account import Account

SHAPES = ("dates", "products")
"""What the columns of a wide table can stand for."""
_MONTHS_IN_YEAR = 12
_NUMBERED = r"(?i)^(?:d|day|w|wk|week|kw|m|month)[ _]?(\d+)$"
# Headers of numbers that are no product's sales, if they are the whole header.
_NOT_A_PRODUCT = re.compile(
    rf"(grand )?{TOTAL_WORD}( units| sales)?|year|quarter|month|week|day|hour|weekday|(day|week) of \w+"
    r"|(unit )?(price|cost)|temperature|promo(tion)?|holiday|index|id|unnamed: \d+|column_\d+"
)


def _holds_figures(column: pl.Series) -> bool:
    """Return whether most of a column's cells, if it has any, are numbers. The others are named later."""
    if is_text(column):
        return bool(2 * non_numeric_mask(column).sum() <= column.count())
    return column.dtype.is_numeric() or column.dtype == pl.Null


def period_columns(frame: pl.DataFrame) -> list[str]:
    """Return the headers that name a period, such as 2024-01-31, Jan-24, 2024-W05 or "week 5".

    A bare number counts only if most such headers are, since among weeks or months it heads a year's total.
    """
    names = pl.Series(frame.columns, dtype=pl.String)
    is_month = looks_like_date(names + " 2025") & ~names.str.contains(r"\d")
    is_period = (
        names.str.contains(_NUMBERED) | names.str.contains(r"^\d{4}-?W\d\d$") | is_month | looks_like_date(names)
    )
    is_bare = names.str.contains(r"^\d{1,8}$")
    return names.filter(is_bare if is_bare.sum() > (is_period & ~is_bare).sum() else is_period & ~is_bare).to_list()


def _across_years(numbers: Ints) -> Ints:
    """Return consecutive weeks or months that start again at a new year as one rising count. Others stay."""
    for order in (slice(None), slice(None, None, -1)):
        if np.all(
            (np.diff(numbers[order]) == 1) | ((numbers[order][1:] == 1) & (numbers[order][:-1] >= _MONTHS_IN_YEAR))
        ):
            return (numbers[order][0] + np.arange(len(numbers)))[order]
    return numbers


def _periods_named(headers: list[str], name: str, date_order: str | None) -> pl.Series:
    """Return the period that each header names: a date, or a number where the headers have no year."""
    names = pl.Series(headers)
    try:
        if not names.str.contains(r"\d").any():
            return pl.Series(name, _across_years(times("1 " + names + " 2025").dt.month().cast(pl.Int64).to_numpy()))
        if (names.str.contains(_NUMBERED) | names.str.contains(r"^\d+$")).all():
            return times(pl.Series(name, _across_years(names.str.extract(r"(\d+)$").cast(pl.Int64).to_numpy())))
        return times(names.str.replace(r"^(\d{4})W", "$1-W").alias(name), date_order=date_order)
    except AmbiguousCell:
        raise
    except ValueError:
        raise ValueError(
            f"the headers {quoted(headers, 4)} are not all periods of one kind. Spell them alike."
        ) from None


def _repeats_the_calendar(column: pl.Series, dates: pl.Series) -> bool:
    """Return whether a column only numbers a part of the dates, such as the weekday or the month."""
    values = unnamed(column)
    parts = dates.dt.weekday(), dates.dt.day(), dates.dt.week(), dates.dt.month(), dates.dt.quarter(), dates.dt.year()
    kinds = values.n_unique()
    return 1 < kinds <= len(dates) / 4 and any(
        kinds == part.n_unique() == pl.DataFrame({"part": part, "value": values}).n_unique() for part in parts
    )


def product_columns(frame: pl.DataFrame, time: str, others: Sequence[str]) -> tuple[list[str], list[str]]:
    """Return the headers of the products' columns, and those of the columns of numbers that are passed over.

    `time` and `others` name columns that have another use. Parts of the date, totals and the like are no products.
    """
    taken = set(map(plain_name, [time, *others]))
    figures = [one for one in frame if plain_name(one.name) not in taken and one.count() and _holds_figures(one)]
    products = [one for one in figures if not _NOT_A_PRODUCT.fullmatch(plain_name(one.name))]
    with suppress(ValueError):
        if (dates := unnamed(times(frame[time]))).dtype.is_temporal():
            products = [one for one in products if not _repeats_the_calendar(one, dates)]
    if len(products) > 2:
        sums = [unnamed(one).cast(pl.Float64, strict=False).fill_null(0).to_numpy() for one in products]
        total = np.sum(sums, axis=0)
        products = [one for one, own in zip(products, sums, strict=True) if not np.allclose(2 * own, total)]
    names = [one.name for one in products]
    return names, [one.name for one in figures if one.name not in names]


def _stacked(frame: pl.DataFrame, headers: list[str], labels: pl.Series, demand: str) -> pl.DataFrame:
    """Return a row for each cell under `headers`, with its column's entry of `labels` and the row's other cells."""
    stacked = set(headers)
    rest = pick(frame, [name for name in frame.columns if name not in stacked])
    if clash := [name for name in rest.columns if plain_name(name) in (plain_name(labels.name), plain_name(demand))]:
        raise ValueError(
            f'The wide table has a column "{clash[0]}" already. With --wide, give a new name for the figures with '
            "--demand, and for the headers with --time (dates) or --by (products)."
        )
    values = pl.concat([unnamed(numbers(frame[name])) for name in headers]).fill_nan(None)
    values = values.cast(pl.Int64) if (values % 1 == 0).all() else values
    rows, columns = np.tile(np.arange(len(frame)), len(headers)), np.repeat(np.arange(len(headers)), len(frame))
    return pl.DataFrame([*rest[rows], labels.gather(columns), values.alias(demand)])


def long_from_dates(
    frame: pl.DataFrame, time: str, demand: str, date_order: str | None, account: Account
) -> pl.DataFrame:
    """Return a table that has a column for each period with a row for each. `time` and `demand` name new columns."""
    if not (headers := period_columns(frame)):
        raise ValueError(f"--wide dates needs headers such as 2024-01-31, but they are {quoted(frame.columns, 6)}.")
    if doubtful := [
        one.name for one in frame if re.search(r"\d", one.name) and one.name not in headers and _holds_figures(one)
    ]:
        remark = f"These headers are not read as periods: {quoted(doubtful)}. If they are, spell them as the others."
        account.remarks += [remark] * (remark not in account.remarks)
    return _stacked(frame, headers, _periods_named(headers, time, date_order), demand)


def long_from_products(
    frames: list[pl.DataFrame], time: str, product: str, demand: str, others: Sequence[str], account: Account
) -> list[pl.DataFrame]:
    """Return tables that have a column for each product with a row for each. The products are chosen from them all.

    `product` and `demand` name the new columns, and `others` those that are no products, such as drivers.
    """
    headers, passed_over = product_columns(pl.concat(frames, how="diagonal_relaxed"), time, others)
    if any(set(headers).isdisjoint(frame.columns) for frame in frames):
        raise ValueError(f"--wide products needs a column of numbers for each product, in {quoted(frames[0].columns)}.")
    rest = f", but not {quoted(passed_over)}" if passed_over else ""
    account.overview.append(f"The products are the columns {quoted(headers)}{rest}.")
    present = ([name for name in headers if name in frame.columns] for frame in frames)
    return [_stacked(frame, own, pl.Series(product, own), demand) for frame, own in zip(frames, present, strict=True)]


def with_blanks_as_zeros(
    frame: pl.DataFrame, time: str, by: list[str], demand: str, row_keys: list[str]
) -> pl.DataFrame:
    """Return the figures of a pivot table, with a zero for each period that a group lacks after its first figure.

    `row_keys` are the columns that name a row of the wide table, whose other cells the zeros take.
    """
    own = {time: "time", **{name: f"key{k}" for k, name in enumerate(by)}, demand: "demand"}
    aliases = {name: own.get(name, f"other{k}") for k, name in enumerate(frame.columns)}
    cells, keys = frame.rename(aliases), [aliases[name] for name in by]
    cells = cells.with_columns(when=times(frame[time]), everything=0)
    starts = cells.group_by("everything", *keys, maintain_order=True).agg(start=pl.min("when"))
    grid = starts.join(cells.select("time", "when").unique(maintain_order=True), how="cross")
    zeros = grid.filter(pl.col("when") > pl.col("start")).join(cells, on=["when", *keys], how="anti", nulls_equal=True)
    on = ["everything", *(aliases[name] for name in row_keys)]
    rows = cells.select(*on, pl.selectors.starts_with("other")).unique(on, keep="last")
    zeros = zeros.drop("start").join(rows, on=on, how="inner", nulls_equal=True).with_columns(demand=0)
    whole = pl.concat([cells, zeros], how="diagonal_relaxed").sort("when", maintain_order=True)
    return whole.select(list(aliases.values())).rename({alias: name for name, alias in aliases.items()})
