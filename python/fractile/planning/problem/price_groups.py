"""A *price group* is the rows that `same_price` gives one price, such as one product's in all its stores."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from fractile._types import Floats, Ints, Mask
from fractile.demand.model import UpcomingRows
from fractile.planning.problem.values import RowValues


def find_price_groups(keys: Sequence[str], upcoming: UpcomingRows, takes_part: Mask) -> Ints:
    """Label each row by the first row with its `keys` and period. One with a null key or not `takes_part` is alone."""
    rows, own = RowValues(upcoming.frame, upcoming.price_column), pl.col("row")
    labels = pl.DataFrame({f"key{k}": rows.column(key) for k, key in enumerate(keys)}).fill_nan(None)
    is_grouped = pl.lit(pl.Series(takes_part)) & pl.all_horizontal(pl.col(labels.columns).is_not_null())
    table = labels.with_columns(is_grouped=is_grouped, period=upcoming.period_index)
    first = pl.when("is_grouped").then(own.min().over(table.columns)).otherwise(own)
    return table.with_row_index("row").select(first).to_series().to_numpy().astype(np.int64)


def over_price_groups(combine: np.ufunc, values: Floats, price_group: Ints) -> Floats:
    """Return for each row the values of its price group's rows, combined as by `np.add` or `np.fmin`."""
    order = np.argsort(price_group, kind="stable")
    groups, starts = np.unique(price_group[order], return_index=True)
    return combine.reduceat(values[order], starts)[np.searchsorted(groups, price_group)]


def any_in_price_group(rows: Mask, price_group: Ints) -> Mask:
    """Tell for each row whether its price group has any of the marked `rows`."""
    return np.isin(price_group, price_group[rows])


def shares_price(price_group: Ints) -> Mask:
    """Tell for each row whether its price group has other rows too."""
    return over_price_groups(np.add, np.ones(len(price_group)), price_group) > 1
