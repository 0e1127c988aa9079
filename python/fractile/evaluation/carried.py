"""A backtest's orders where leftovers carry over: each method tops up the stock that it has left itself."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from fractile._records import take
from fractile._types import Floats, Ints, Mask
from fractile.planning.allowed_orders import AllowedOrders
from fractile.planning.limits import up_to_packs
from fractile.planning.orders import Priced, within_fitted_levels
from fractile.planning.stock import expected_leftover

# This many halvings place a threshold to a billionth of a pack.
_HALVINGS = 30


def least_stock(priced: Priced) -> Floats:
    """Shape (row, 1): the best order is the smallest that reaches this. For rows without stock on hand.

    With packs it is the stock from which one more pack gains nothing, as in Veinott's rule for batches.
    """
    pack_size, level = priced.problem.orders.pack_size, within_fitted_levels(priced.critical_level)
    low, high = np.maximum(priced.unlimited_order, 0) - pack_size, np.maximum(priced.unlimited_order, 0)
    for _ in range(_HALVINGS if pack_size.any() else 0):
        middle = (low + high) / 2
        wasted = expected_leftover(priced.paths, middle + pack_size) - expected_leftover(priced.paths, middle)
        low, high = np.where(wasted < level * pack_size, [middle, high], [low, middle])
    return np.where(priced.critical_level > 0, high, 0)


@dataclass(frozen=True)
class Sequence:
    """The rows of a history by group and time."""

    in_order: Ints
    group_index: Ints
    """For each row."""

    @classmethod
    def of(cls, keys: pl.DataFrame, times: pl.Series | None) -> Self:
        """Without times, each group's rows are taken to be in order."""
        groups = keys.with_row_index("row").select(pl.col("row").min().over(keys.columns)).to_series().to_numpy()
        ranks = np.zeros(len(keys)) if times is None else times.rank("dense").fill_null(0).to_numpy()
        return cls(np.lexsort((ranks, groups)), groups.astype(np.int64))

    def is_last(self, among: Mask) -> Mask:
        """For each row, whether it is its group's last among these."""
        rows, found = self.in_order[among[self.in_order]], np.zeros_like(among)
        found[rows] = np.diff(self.group_index[rows], append=-1) != 0
        return found


@dataclass(frozen=True)
class Stocks:
    opening: Floats
    order: Floats
    """Both broadcast to (row, method)."""
    is_last: Mask
    """For each row, whether its leftovers are salvaged."""


def carry_stock(
    least_stocks: Floats, allowed: AllowedOrders, sales: Floats, sequence: Sequence, tested: Mask
) -> Stocks:
    """Each group starts from the stock on hand of its first tested row. All groups take a step at once."""
    rows = sequence.in_order[tested[sequence.in_order]]
    stocks = Stocks(
        allowed.on_hand + np.zeros_like(least_stocks), np.zeros_like(least_stocks), sequence.is_last(tested)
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
