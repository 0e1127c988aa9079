"""A *price group* is rows with one price: by `same_price` within a period, and by `price_block` across periods."""

from collections.abc import Sequence

import numpy as np
import polars as pl
from scipy import sparse

from fractile._types import Floats, Ints, Mask
from fractile.demand.model import UpcomingRows
from fractile.planning.problem.limits import Limits
from fractile.planning.problem.values import RowValues


def find_price_groups(limits: Limits, upcoming: UpcomingRows, takes_part: Mask) -> Ints:
    """Label each row by the first row that it is tied to, directly or through others. Only `takes_part` rows are."""
    ties = [(limits.same_price, upcoming.period_index), (limits.price_block, upcoming.series_index)]
    firsts = [first_alike_within(keys, within, upcoming, takes_part) for keys, within in ties if keys]
    return connected(firsts)


def connected(firsts: list[Ints]) -> Ints:
    """Label each row by the first that it is joined to, directly or through others, by any of these lists of rows."""
    if len(firsts) == 1:
        return firsts[0]
    from scipy.sparse.csgraph import connected_components

    rows = np.arange(len(firsts[0]))
    links = sparse.coo_array(
        (np.ones(len(firsts) * len(rows)), (np.tile(rows, len(firsts)), np.concatenate(firsts))),
        shape=(len(rows), len(rows)),
    )
    labels = connected_components(links, directed=False)[1]
    return np.unique(labels, return_index=True)[1][labels]


def first_alike_within(keys: Sequence[str], within: Ints, upcoming: UpcomingRows, takes_part: Mask) -> Ints:
    """Label each row by the first with its `keys` and its `within`. One with a null key, or no part, is alone."""
    rows, own = RowValues(upcoming.frame, upcoming.price_column), pl.col("row")
    labels = pl.DataFrame({f"key{k}": rows.column(key) for k, key in enumerate(keys)} | {"within": within}).fill_nan(
        None
    )
    is_grouped = pl.lit(pl.Series(takes_part)) & pl.all_horizontal(pl.col(labels.columns).is_not_null())
    table = labels.with_columns(is_grouped=is_grouped)
    first = pl.when("is_grouped").then(own.min().over(table.columns)).otherwise(own)
    return table.with_row_index("row").select(first).to_series().to_numpy().astype(np.int64)


def about_idle_ties(limits: Limits, upcoming: UpcomingRows) -> list[str]:
    """Return a warning for each of `same_price` and `price_block` that is given, and joins no rows."""
    every = np.ones(len(upcoming.frame), dtype=bool)

    def is_idle(keys: Sequence[str] | str | None, within: Ints) -> bool:
        return keys is not None and not shares_price(first_alike_within(keys, within, upcoming, every)).any()

    sentences = []
    if is_idle(limits.same_price, upcoming.period_index):
        sentences.append(
            "same_price joins no rows, since no two rows of one period agree in its columns. "
            "For one price across periods, use price_block (--price-block)."
        )
    if is_idle(limits.price_block, upcoming.series_index):
        sentences.append(
            "price_block joins no rows, since no two rows of one group agree in its columns. "
            "Plan several periods, or for one price across groups use same_price (--same-price)."
        )
    return sentences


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
