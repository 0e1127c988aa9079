"""Summarise each group's recent sales, and tell whether it has stopped selling."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import polars as pl

from fractile._records import concatenate, take
from fractile._types import Floats, Ints, Mask
from fractile.demand.history.periods import Timeline, periods_in_days, recent_periods
from fractile.demand.history.price_units import price_units
from fractile.demand.history.schedule import Schedule
from fractile.tables.gaps import Gaps

# Zero sales mean that a group has stopped only after 7 days and 3 rows, since a shorter run may be a stock-out. Absent
# rows may be mere holes in the data, so they need 28 days and 8 periods. Numbered periods are taken to be days.
_MIN_ZERO_DAYS, _MIN_ZEROS = 7, 3
_MIN_ABSENT_DAYS, _MIN_ABSENT_ROWS = 28, 8
# Fewer gaps between sales than this show no usual gap, so such a group has stopped only if it has no recent sale.
_MIN_GAPS = 5


@dataclass(frozen=True)
class SalesRows:
    """The sales and prices of a history's rows, in order of group and time."""

    group_index: Ints
    periods: Ints
    """Each row's period. Without a time column, each group's rows are numbered so that its last is period 0."""
    sales: Floats
    prices: Floats
    """Each row's price, or zero if it is unknown."""


@dataclass(frozen=True)
class Activity:
    """Each group's recent sales and the time since its last sale. The arrays have an entry for each group."""

    recent: SalesRows
    """The rows of the history's last 28 days or 13 periods."""
    counts_whole: Mask
    """Whether all the group's sales were whole numbers."""
    last_sale: Ints
    """The period of the group's last sale."""
    silence: Ints
    """The number of the history's periods since the group's last sale, or 0 if it never sold."""
    zeros: Ints
    """The number of the group's own rows since its last sale."""
    longest_silence: Floats
    """The longest run of periods without a sale that the group's usual gaps between sales can explain."""

    @classmethod
    def of(
        cls, rows: SalesRows, sold_out: Mask, groups: int, timeline: Timeline | None, schedule: Schedule | None
    ) -> Self:
        """Record each group's recent sales, its last sale, and its spells without any. Sold-out rows are sales."""
        never = np.zeros(groups, dtype=np.int64)
        activity = cls(
            recent=_recent_rows(rows, timeline),
            counts_whole=_all_sales_whole_by_group(rows, groups),
            last_sale=never,
            silence=never,
            zeros=never,
            longest_silence=np.zeros(groups),
        )
        if timeline is None:
            return activity
        is_sale, periods = (rows.sales != 0) | sold_out, pl.Series(rows.periods).unique().sort().to_numpy()
        gaps = Gaps.between(rows.group_index[is_sale], np.searchsorted(periods, rows.periods[is_sale]))
        least = np.where(np.bincount(gaps.group_index, minlength=groups) < _MIN_GAPS, recent_periods(timeline), 0)
        if schedule:
            # A monthly product among daily ones normally goes a month without a sale.
            least = np.maximum(least, _MIN_ZEROS * (schedule.periods_between_rows(timeline) - 1))
        longest = np.maximum(gaps.longest_silence(groups), least)
        return replace(activity._reset_at_last_sales(rows, is_sale, periods), longest_silence=longest)

    def having_seen(self, later: SalesRows, sold_out: Mask, timeline: Timeline) -> Self:
        """Return the activity updated with new rows, each of which is later than all its group's earlier rows."""
        rows, periods = concatenate([self.recent, later]), np.unique(later.periods)
        extended = replace(
            self,
            recent=_recent_rows(take(rows, np.argsort(rows.group_index, kind="stable")), timeline),
            counts_whole=self.counts_whole & _all_sales_whole_by_group(later, len(self.zeros)),
            silence=self.silence + np.sum(periods > self.recent.periods.max()),
            zeros=self.zeros + np.bincount(later.group_index, minlength=len(self.zeros)),
        )
        return extended._reset_at_last_sales(later, (later.sales != 0) | sold_out, periods)

    def _reset_at_last_sales(self, rows: SalesRows, is_sale: Mask, periods: Ints) -> Self:
        """Count `last_sale`, `silence` and `zeros` anew from `rows`, whose sorted distinct periods are `periods`."""
        sales = np.flatnonzero(is_sale)
        last = sales[np.diff(rows.group_index[sales], append=-1) != 0]
        groups = rows.group_index[last]
        last_sale, silence, zeros = self.last_sale.copy(), self.silence.copy(), self.zeros.copy()
        last_sale[groups] = rows.periods[last]
        silence[groups] = len(periods) - np.searchsorted(periods, rows.periods[last], "right")
        zeros[groups] = np.searchsorted(rows.group_index, groups, "right") - last - 1
        return replace(self, last_sale=last_sale, silence=silence, zeros=zeros)

    @property
    def recent_demand(self) -> Floats:
        """Return each group's mean sales over its recent rows, or NaN if it has none."""
        return self._weighted_mean_by_group(self.recent.sales, np.ones(len(self.recent.sales)))

    @property
    def recent_price(self) -> Floats:
        """Return each group's typical recent price: midway between its mean by period and its mean by unit sold."""
        prices, is_priced = self.recent.prices, 1.0 * (self.recent.prices > 0)
        by_unit = self._weighted_mean_by_group(prices, is_priced * np.maximum(self.recent.sales, 0))
        return (self._weighted_mean_by_group(prices, is_priced) + by_unit) / 2

    @property
    def median_price(self) -> Floats:
        """Return each group's median price over its recent rows, or NaN if it has no recent price."""
        return self._recent_quantile(self.recent.prices, 0.5)

    @property
    def quiet_demand(self) -> Floats:
        """Return the lower quartile of each group's recent sales above zero, or NaN if it has none."""
        return self._recent_quantile(self.recent.sales, 0.25)

    def time_of_day_factors(self, group_index: Ints, periods: Ints, slots: int) -> Floats:
        """Return each row's group's recent sales at its time of day over their mean, in days of so many periods."""
        cells, size = self.recent.group_index * slots + self.recent.periods % slots, len(self.zeros) * slots
        sales, rows = (
            np.bincount(cells, one, size)[group_index * slots + periods % slots] for one in (self.recent.sales, None)
        )
        expected = rows * self.recent_demand[group_index]
        return np.divide(
            np.maximum(sales, 0), expected, out=np.ones(len(rows)), where=(expected > 0) & (group_index >= 0)
        )

    def _recent_quantile(self, values: Floats, level: float) -> Floats:
        """Return each group's quantile of the positive `values`, which have an entry for each recent row."""
        rows = pl.DataFrame({"group": self.recent.group_index, "value": values}).filter(pl.col("value") > 0)
        found, quantiles = rows.group_by("group").quantile(level, "linear"), np.full(len(self.zeros), np.nan)
        quantiles[found["group"]] = found["value"]
        return quantiles

    @property
    def price_unit(self) -> Floats:
        """Return the smallest unit that each group's prices are set in, or NaN without a recent priced sale."""
        # A row without a sale may only repeat an earlier price.
        sold = take(self.recent, (self.recent.prices > 0) & (self.recent.sales != 0))
        return price_units(sold.group_index, sold.prices, len(self.zeros))

    def _weighted_mean_by_group(self, values: Floats, weights: Floats) -> Floats:
        sums = np.bincount(self.recent.group_index, values * weights, len(self.zeros))
        sizes = np.bincount(self.recent.group_index, weights, len(self.zeros))
        return sums / np.where(sizes > 0, sizes, np.nan)

    def has_stopped(self, timeline: Timeline, group_index: Ints, periods: Ints | None) -> Mask:
        """Return whether each row's group had stopped selling before the row's period (None: the history's end).

        It had if its last sale is followed by zeros or absent rows for longer than its usual gaps between sales.
        """
        known = self.recent.periods.max() if periods is None else np.minimum(periods - 1, self.recent.periods.max())
        elapsed = known - self.last_sale[group_index]
        silence, zeros = self.silence[group_index], self.zeros[group_index]
        by_zeros = (np.minimum(zeros, elapsed) >= _MIN_ZEROS) & (elapsed >= periods_in_days(timeline, _MIN_ZERO_DAYS))
        min_elapsed = max(_MIN_ABSENT_ROWS, periods_in_days(timeline, _MIN_ABSENT_DAYS) if timeline.has_dates else 0)
        by_missing_rows = (silence >= _MIN_ABSENT_ROWS) & (elapsed > min_elapsed)
        longest = self.longest_silence[group_index]
        return (by_zeros & (zeros > longest)) | (by_missing_rows & (silence > longest))


def in_long_silence(group_index: Ints, periods: Ints, is_sale: Mask, timeline: Timeline) -> Mask:
    """Return whether each row, in order of group and time, follows enough zeros to show that sales had stopped.

    Only the zeros before a row are counted, so a stray sale or a return later on does not undo the stop.
    """
    rows, sales = np.arange(len(periods)), np.flatnonzero(is_sale)
    longest = Gaps.between(group_index[sales], sales).longest_silence(group_index[-1] + 1)[group_index]
    last_sale = np.maximum.accumulate(np.where(is_sale, rows, -1))
    zeros, elapsed = rows - last_sale - 1, periods - periods[last_sale] - 1
    follows_sale = (last_sale >= 0) & (group_index[last_sale] == group_index)
    is_long = (zeros >= _MIN_ZEROS) & (zeros > longest) & (elapsed >= periods_in_days(timeline, _MIN_ZERO_DAYS))
    return follows_sale & is_long


def _all_sales_whole_by_group(rows: SalesRows, groups: int) -> Mask:
    return np.bincount(rows.group_index, rows.sales != np.rint(rows.sales), groups) == 0


def _recent_rows(rows: SalesRows, timeline: Timeline | None) -> SalesRows:
    is_recent = rows.periods > rows.periods.max() - recent_periods(timeline)
    return take(rows, np.flatnonzero(is_recent))
