"""Tests on the values of a file's columns that reveal their roles, whatever their headers say."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
import polars as pl

from fractile.tables.columns import is_text, unnamed

# Two columns whose product is a third are searched for in at most this many columns and rows.
_MAX_COLUMNS, _MAX_ROWS = 30, 3_000
# The product must match in this share of the rows (discounts break it in the others), with at least this many compared.
_MULTIPLYING_SHARE, _MIN_ROWS = 0.6, 10
# An amount and a price may each be rounded by half a cent, but the tolerance is capped at this share of the amount.
_HALF_CENT, _MAX_ROUNDING_SHARE = 0.00501, 0.05
# A serial number moves in one direction in at least this share of the rows.
_SORTED_SHARE = 0.95
# Columns count as a unique key if fewer than this share of the rows are duplicates in them.
_REPEATED_SHARE = 0.05


def as_numbers(column: pl.Series) -> pl.Series:
    """Return a column as floats, with null where that fails. A comma or point in text is read as a decimal mark.

    Numbers whose decimal mark is ambiguous are still text at this stage.
    """
    values = unnamed(column)
    if is_text(values):
        values = values.cast(pl.String).str.replace_all(r"[^\d.,\-]", "").str.replace(",", ".")
    return values.cast(pl.Float64, strict=False).fill_nan(None)


def is_whole(column: pl.Series) -> bool:
    """Return whether all the numbers in a column are integers."""
    return bool((as_numbers(column) % 1 == 0).all())


def count_distinct(columns: list[pl.Series]) -> int:
    """Return the number of distinct combinations of values in these columns, or 1 if there are no columns."""
    return pl.DataFrame({f"key{k}": one for k, one in enumerate(columns)}).n_unique() if columns else 1


def is_nearly_unique_key(columns: list[pl.Series]) -> bool:
    """Return whether these columns together identify nearly every row uniquely."""
    return count_distinct(columns) > (1 - _REPEATED_SHARE) * len(columns[0])


def repeats_date_part(column: pl.Series, moments: pl.Series) -> bool:
    """Return whether a column only repeats a part of the dates in `moments`, such as the weekday or the month."""
    kinds, days = column.n_unique(), moments.dt.date().n_unique()
    parts = [moments.dt.weekday(), moments.dt.day(), moments.dt.week(), moments.dt.month(), moments.dt.year()]
    parts += [moments.dt.quarter(), moments.dt.strftime("%Y%m")] if 1 < kinds < days else []
    if kinds == 1:
        return column.dtype.is_numeric() and column[0] == moments.dt.year()[0]
    return 2 * kinds <= days and any(kinds == part.n_unique() == count_distinct([column, part]) for part in parts)


def is_serial_number(column: pl.Series) -> bool:
    """Return whether a column is a serial number, such as a receipt's: sorted integers with many distinct values."""
    values = as_numbers(column).drop_nulls()
    steps = values.diff().drop_nulls()
    is_sorted = max((steps >= 0).sum(), (steps <= 0).sum()) >= _SORTED_SHARE * len(steps)
    return is_whole(column) and is_sorted and 10 * values.n_unique() > len(values) > _MIN_ROWS


def within_group_constancy(values: pl.Series, labels: pl.Series) -> float:
    """Return how constant `values` are within each label: 1 for a fixed price by product, about 0 if unrelated.

    The score is 1 minus the ratio of the mean absolute difference of log values between random rows of the same label
    to that between any random rows. Pairs of rows are compared, so that labels with few rows gain nothing by chance.
    """
    rows = pl.DataFrame({"value": values.log(), "label": unnamed(labels)}).filter(pl.col("value").is_finite())
    rows = rows.drop_nulls().sample(fraction=1, shuffle=True, seed=0)
    within = rows.select(pl.col("value").diff().over("label").abs()).to_series().drop_nulls()
    if 2 * len(within) < len(rows) or len(within) < _MIN_ROWS:
        return 0.0
    overall = np.abs(np.diff(rows["value"].to_numpy())).mean()
    return float(1 - within.to_numpy().mean() / overall) if overall > 1e-9 else 0.0


@dataclass(frozen=True)
class Multiplication:
    """The names of two columns and of a third that is their product, as in quantity times price equals amount."""

    factors: tuple[str, str]
    result: str


def find_multiplications(columns: list[pl.Series]) -> list[Multiplication]:
    """Find each column that is the product of two others. Rows with a factor of 0 or 1 are no evidence, and skipped."""
    step = len(columns[0]) // _MAX_ROWS + 1 if columns else 1
    values = {one.name: np.abs(as_numbers(one.gather_every(step)).to_numpy()) for one in columns[:_MAX_COLUMNS]}
    found = []
    for first, second in combinations(values, 2):
        a, b = values[first], values[second]
        telling = np.flatnonzero((a > 0) & (b > 0) & (a != 1) & (b != 1))
        product, rounding = (a * b)[telling], _HALF_CENT * (1 + np.maximum(a, b)[telling])
        for result in values if len(telling) >= _MIN_ROWS else ():
            holds = np.abs(values[result][telling] - product) <= np.minimum(rounding, _MAX_ROUNDING_SHARE * product)
            if result not in (first, second) and holds.mean() >= _MULTIPLYING_SHARE:
                found.append(Multiplication((first, second), result))
    return found
