"""What the values of a file say of its columns, whatever their headers are."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
import polars as pl

from fractile.tables.columns import is_text, unnamed

# Columns that multiply to a third are sought among so many of them, in so many rows.
_MOST_COLUMNS, _MOST_ROWS = 30, 3_000
# They must do so in this share of at least so many rows. Discounts break it in the others.
_MULTIPLYING_SHARE, _LEAST_ROWS = 0.6, 10
# An amount and a price may each be rounded by half a cent, but that excuses no more than this share of the amount.
_HALF_CENT, _MOST_ROUNDING = 0.00501, 0.05
# A running number steps in one direction in this share of the rows.
_SORTED_SHARE = 0.95
# Rows are one for each group and time if no more than this share of them repeat both.
_REPEATED_SHARE = 0.05


def as_numbers(column: pl.Series) -> pl.Series:
    """Numbers with two readings are still text, and are read here as if their mark were a decimal one."""
    values = unnamed(column)
    if is_text(values):
        values = values.cast(pl.String).str.replace_all(r"[^\d.,\-]", "").str.replace(",", ".")
    return values.cast(pl.Float64, strict=False).fill_nan(None)


def is_whole(column: pl.Series) -> bool:
    return bool((as_numbers(column) % 1 == 0).all())


def count_distinct(columns: list[pl.Series]) -> int:
    return pl.DataFrame({f"key{k}": one for k, one in enumerate(columns)}).n_unique() if columns else 1


def tell_rows_apart(columns: list[pl.Series]) -> bool:
    """Whether nearly every row has values in these columns that no other row has."""
    return count_distinct(columns) > (1 - _REPEATED_SHARE) * len(columns[0])


def follows_calendar(column: pl.Series, moments: pl.Series) -> bool:
    """Whether the column only repeats a part of the date, as a weekday's name or number does."""
    kinds, days = column.n_unique(), moments.dt.date().n_unique()
    parts = [moments.dt.weekday(), moments.dt.day(), moments.dt.week(), moments.dt.month(), moments.dt.year()]
    parts += [moments.dt.quarter(), moments.dt.strftime("%Y%m")] if 1 < kinds < days else []
    if kinds == 1:
        return column.dtype.is_numeric() and column[0] == moments.dt.year()[0]
    return 2 * kinds <= days and any(kinds == part.n_unique() == count_distinct([column, part]) for part in parts)


def counts_rows(column: pl.Series) -> bool:
    """Whether it is a running number, such as a receipt's, and so measures nothing."""
    values = as_numbers(column).drop_nulls()
    steps = values.diff().drop_nulls()
    is_sorted = max((steps >= 0).sum(), (steps <= 0).sum()) >= _SORTED_SHARE * len(steps)
    return is_whole(column) and is_sorted and 10 * values.n_unique() > len(values) > _LEAST_ROWS


def steadiness(values: pl.Series, labels: pl.Series) -> float:
    """How much nearer two values are under one label than at random: 1 for a price under its product, and 0 for none.

    Pairs of rows are compared, so that labels with few rows gain nothing by chance.
    """
    rows = pl.DataFrame({"value": values.log(), "label": unnamed(labels)}).filter(pl.col("value").is_finite())
    rows = rows.drop_nulls().sample(fraction=1, shuffle=True, seed=0)
    within = rows.select(pl.col("value").diff().over("label").abs()).to_series().drop_nulls()
    if 2 * len(within) < len(rows) or len(within) < _LEAST_ROWS:
        return 0.0
    overall = np.abs(np.diff(rows["value"].to_numpy())).mean()
    return float(1 - within.to_numpy().mean() / overall) if overall > 1e-9 else 0.0


@dataclass(frozen=True)
class Multiplication:
    """One column that is two others multiplied, as an amount is its quantity times its price."""

    factors: tuple[str, str]
    result: str


def find_multiplications(columns: list[pl.Series]) -> list[Multiplication]:
    """Find each column that is two others multiplied. A factor of 1 or 0 proves nothing, and is passed over."""
    step = len(columns[0]) // _MOST_ROWS + 1 if columns else 1
    values = {one.name: np.abs(as_numbers(one.gather_every(step)).to_numpy()) for one in columns[:_MOST_COLUMNS]}
    found = []
    for first, second in combinations(values, 2):
        a, b = values[first], values[second]
        telling = np.flatnonzero((a > 0) & (b > 0) & (a != 1) & (b != 1))
        product, rounding = (a * b)[telling], _HALF_CENT * (1 + np.maximum(a, b)[telling])
        for result in values if len(telling) >= _LEAST_ROWS else ():
            holds = np.abs(values[result][telling] - product) <= np.minimum(rounding, _MOST_ROUNDING * product)
            if result not in (first, second) and holds.mean() >= _MULTIPLYING_SHARE:
                found.append(Multiplication((first, second), result))
    return found
