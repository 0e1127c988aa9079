"""Each row's allowed prices and orders. A new limit narrows one of the two records here."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import polars as pl

from fractile._checks import check_count
from fractile._records import where
from fractile._types import Floats, Mask
from fractile.demand.model import UpcomingRows
from fractile.planning.limits import MAX_PRICE_POINTS, Limits, down_to_packs, up_to_packs
from fractile.planning.values import RowValues
from fractile.tables.columns import is_text, numbers

# A price of zero has no logarithm, so a range starts no lower than this share of its top.
_LEAST_PRICE_SHARE = 1e-6


@dataclass(frozen=True)
class AllowedOrders:
    """Columns of shape (row, 1), which broadcast against prices of shape (row, k)."""

    least: Floats
    most: Floats
    """Both are whole packs."""
    pack_size: Floats
    """Zero allows any amount."""
    on_hand: Floats
    valid: Mask
    """For each row, whether any order is allowed."""
    is_counted: Mask
    """For each row, whether both its sales and its order are whole units."""

    @classmethod
    def of(cls, limits: Limits, upcoming: UpcomingRows) -> Self:
        rows = RowValues(upcoming.frame, upcoming.price_column)
        # What is left after the first of several periods is not known.
        on_hand = np.where(upcoming.is_later_period, 0, rows.of(limits.on_hand, 0))
        least, most = rows.of(limits.min_order, 0), rows.of(limits.max_order, np.inf)
        # Unasked, whole units give way to limits that allow none.
        asked = rows.of(limits.whole_units)
        is_whole = np.where(np.isnan(asked), upcoming.counts_whole & (np.ceil(least) <= most), asked != 0)
        pack_size = rows.of(limits.pack_size)
        pack_size = np.where(np.isnan(pack_size), is_whole, pack_size)
        valid = (pack_size >= 0) & (on_hand >= 0) & (least >= 0)
        least, most = up_to_packs(least, pack_size), down_to_packs(most, pack_size)
        return cls(
            least=least[:, None],
            most=most[:, None],
            pack_size=pack_size[:, None],
            on_hand=on_hand[:, None],
            valid=valid & (least <= most),
            is_counted=is_whole & upcoming.counts_whole & (pack_size > 0),
        )

    @property
    def are_unlimited(self) -> bool:
        """Whether every row can order exactly its critical quantile."""
        return not (self.pack_size.any() or self.least.any() or self.on_hand.any() or np.isfinite(self.most).any())

    def around(self, orders: Floats) -> Floats:
        """The nearest allowed orders, along a new first axis: one, or with packs the one below and the one above."""
        within = np.clip(orders, self.least, self.most)
        if not self.pack_size.any():
            return within[None]
        packs = [rounded(within, self.pack_size, slack=0) for rounded in (down_to_packs, up_to_packs)]
        return np.clip(packs, self.least, self.most)

    def nearest(self, orders: Floats) -> Floats:
        return np.clip(down_to_packs(orders + self.pack_size / 2, self.pack_size), self.least, self.most)

    def fixed_at(self, orders: Floats) -> Self:
        """The nearest of these orders within the limits, and no other."""
        fixed = np.clip(orders, self.least, self.most)
        return replace(self, least=fixed, most=fixed, pack_size=np.zeros_like(fixed))


@dataclass(frozen=True)
class AllowedPrices:
    """A row may take its `points` if it has any, and else any price from `low` to `high`."""

    low: Floats
    high: Floats
    """With points, the lowest and the highest of them. Both are NaN if no price is allowed."""
    points: Floats
    """Shape (row, most points), padded with NaN."""

    @classmethod
    def of(cls, limits: Limits, upcoming: UpcomingRows) -> "AllowedPrices":
        """The steps go from the weakest rule to the strongest, which overrules those before it."""
        rows = RowValues(upcoming.frame, upcoming.price_column)
        low, high = rows.of(limits.min_price), rows.of(limits.max_price)
        points = _price_points(limits.price_points, rows)
        no_points = np.full(points.shape, np.nan)

        def only(price: Floats) -> AllowedPrices:
            return cls(price, price, no_points)

        allowed = cls(*_range_with_defaults(low, high, upcoming), no_points)
        # Where the history cannot tell prices apart, take the allowed price nearest to the current one.
        anchor = np.where(np.isnan(upcoming.current_price), upcoming.highest_price_seen, upcoming.current_price)
        allowed = where(upcoming.price_effect_unknown, only(np.fmin(np.fmax(anchor, low), high)), allowed)

        listed = cls.among(np.where(points > 0, points, np.nan)).narrowed(low, high)
        nearest = cls.among(np.where(_is_nearest(listed.points, anchor), listed.points, np.nan))
        allowed = where(_has_any(points), where(upcoming.price_effect_unknown, nearest, listed), allowed)

        is_impossible = (low > high) | (low < 0) | (high <= 0)
        allowed = where(is_impossible, only(np.full(len(rows), np.nan)), allowed)

        # A further limit on prices belongs here, as `allowed = allowed.narrowed(...)`.
        return where(rows.of(limits.keep_price, 0) != 0, only(upcoming.current_price), allowed)

    @classmethod
    def among(cls, points: Floats) -> "AllowedPrices":
        return cls(np.fmin.reduce(points, axis=1), np.fmax.reduce(points, axis=1), points)

    def narrowed(self, low: Floats, high: Floats) -> "AllowedPrices":
        """Those of these prices from `low` to `high`. An end that is NaN excludes nothing."""
        points = np.where((self.points < low[:, None]) | (self.points > high[:, None]), np.nan, self.points)
        low, high = np.where(low > self.low, low, self.low), np.where(high < self.high, high, self.high)
        return where(self.has_points, self.among(points), AllowedPrices(low, high, points))

    @property
    def valid(self) -> Mask:
        return self.low <= self.high

    @property
    def has_choice(self) -> Mask:
        return self.low < self.high

    @property
    def has_points(self) -> Mask:
        return _has_any(self.points)


def _has_any(points: Floats) -> Mask:
    return np.any(~np.isnan(points), axis=1)


def _is_nearest(points: Floats, prices: Floats) -> Mask:
    """Which of each row's points is nearest to its price."""
    distances = np.nan_to_num(np.abs(points - prices[:, None]), nan=np.inf)
    return np.arange(points.shape[1]) == distances.argmin(axis=1)[:, None]


def _range_with_defaults(low: Floats, high: Floats, upcoming: UpcomingRows) -> tuple[Floats, Floats]:
    """An end that is not given is the history's, unless the other end is beyond that."""
    low = np.where(np.isnan(low), np.fmin(upcoming.lowest_price_seen, high), low)
    high = np.where(np.isnan(high), np.fmax(upcoming.highest_price_seen, low), high)
    return np.maximum(low, _LEAST_PRICE_SHARE * high), high


def _price_points(points: Sequence[float] | str | None, rows: RowValues) -> Floats:
    """Each row's price points, padded with NaN. A column holds numbers, lists, or text such as "1.99 2.49"."""
    if not isinstance(points, str):
        shared = np.array(points or [np.nan])
        return np.broadcast_to(shared, (len(rows), len(shared)))
    lists = rows.column(points)
    if is_text(lists):
        with_points = lists.cast(pl.String).str.replace_all(r"(\d),(\d\d?)\b", "${1}.${2}")
        lists = with_points.str.replace_all(", ", " ").str.extract_all(r"[^\s;|\p{Sc}]+")
    elif lists.dtype != pl.List:
        return numbers(lists).to_numpy()[:, None]
    longest = lists.list.len().fill_null(0).to_numpy().max(initial=1)
    check_count(longest, "The number of price_points", most=MAX_PRICE_POINTS)
    return np.column_stack([numbers(lists.list.get(k, null_on_oob=True)).to_numpy() for k in range(longest)])
