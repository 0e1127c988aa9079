"""A backtest's orders where leftovers carry over: each method tops up the stock that it has left itself."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from fractile._records import take
from fractile._types import Floats, Ints, Mask
from fractile.planning.allowed_orders import AllowedOrders
from fractile.planning.limits import up_to_packs
from fractile.tables.frames import first_alike


@dataclass(frozen=True)
class RowsInTime:
    """The rows of a history by group and time."""

    in_order: Ints
    group_index: Ints
    """For each row."""

    @classmethod
    def of(cls, keys: pl.DataFrame, times: pl.Series | None) -> Self:
        """Without times, each group's rows are taken to be in order."""
        groups = first_alike(keys)
        ranks = np.zeros(len(keys)) if times is None else times.rank("dense").fill_null(0).to_numpy()
        return cls(np.lexsort((ranks, groups)), groups)

    def rows_after(self, among: Mask) -> Ints:
        """For each of these rows, how many of them follow in its group."""
        rows, counts = self.in_order[among[self.in_order]], np.zeros(len(among), dtype=np.int64)
        groups = self.group_index[rows]
        counts[rows] = np.searchsorted(groups, groups, side="right") - 1 - np.arange(len(rows))
        return counts


@dataclass(frozen=True)
class Stocks:
    opening: Floats
    order: Floats
    """Both broadcast to (row, method)."""
    is_last: Mask
    """For each row, whether its leftovers are salvaged."""


def carry_stock(
    least_stocks: Floats, allowed: AllowedOrders, sales: Floats, in_time: RowsInTime, tested: Mask
) -> Stocks:
    """Each group starts from the stock on hand of its first tested row. All groups take a step at once."""
    rows = in_time.in_order[tested[in_time.in_order]]
    stocks = Stocks(
        allowed.on_hand + np.zeros_like(least_stocks), np.zeros_like(least_stocks), in_time.rows_after(tested) == 0
    )
    places = np.flatnonzero(np.roll(stocks.is_last[rows], 1))
    while len(places):
        now, own = rows[places], take(allowed, rows[places])
        wanted = up_to_packs(least_stocks[now] - stocks.opening[now], own.pack_size)
        stocks.order[now] = np.clip(wanted, own.least, own.most)
        left, goes_on = np.maximum(stocks.opening[now] + stocks.order[now] - sales[now, None], 0), ~stocks.is_last[now]
        places = places[goes_on] + 1
        stocks.opening[rows[places]] = left[goes_on]
    return stocks
