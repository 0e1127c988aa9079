"""Rows that must share a price, such as one product's in all its stores."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from fractile._records import take
from fractile._types import Floats, Ints, Mask
from fractile.demand.model import UpcomingRows
from fractile.planning.orders import Newsvendor
from fractile.planning.prices.allowed import AllowedPrices
from fractile.planning.values import RowValues


def family_index(keys: Sequence[str], upcoming: UpcomingRows, takes_part: Mask) -> Ints:
    """For each row, the first that has its keys and its period. One that lacks a key is alone."""
    rows, own = RowValues(upcoming.frame, upcoming.price_column), pl.col("row")
    labels = pl.DataFrame({f"key{k}": rows.column(key) for k, key in enumerate(keys)}).fill_nan(None)
    has_family = pl.lit(pl.Series(takes_part)) & pl.all_horizontal(pl.col(labels.columns).is_not_null())
    table = labels.with_columns(has_family=has_family, period=upcoming.period_index)
    first = pl.when("has_family").then(own.min().over(table.columns)).otherwise(own)
    return table.with_row_index("row").select(first).to_series().to_numpy().astype(np.int64)


def over_families(combine: np.ufunc, values: Floats, family_index: Ints) -> Floats:
    """For each row, the values of its family's rows combined, as by `np.add` or `np.fmin`."""
    order = np.argsort(family_index, kind="stable")
    families, starts = np.unique(family_index[order], return_index=True)
    return combine.reduceat(values[order], starts)[np.searchsorted(families, family_index)]


def any_in_family(rows: Mask, family_index: Ints) -> Mask:
    """For each row, whether its family has one of these."""
    return np.isin(family_index, family_index[rows])


@dataclass(frozen=True)
class Families:
    """To the search, a family is one row, whose profit is the sum of its members' with their own best orders."""

    members: Newsvendor
    """In order of family."""
    sizes: Ints

    @property
    def starts(self) -> Ints:
        return np.cumsum(self.sizes) - self.sizes

    @property
    def prices(self) -> AllowedPrices:
        return take(self.members.prices, self.starts)

    def take(self, rows: Ints) -> Self:
        """`rows` are families, in rising order."""
        is_taken = np.repeat(np.isin(np.arange(len(self.sizes)), rows), self.sizes)
        return type(self)(self.members.take(np.flatnonzero(is_taken)), self.sizes[rows])

    def values(self, prices: Floats) -> Floats:
        return np.add.reduceat(self.members.values(np.repeat(prices, self.sizes, axis=0)), self.starts)
