"""What each group has sold of late, and whether it has stopped."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import polars as pl

from fractile._records import take
from fractile._types import Floats, Ints, Mask
from fractile.demand.history.periods import Timeline, periods_in_days, recent_periods
from fractile.demand.history.price_units import price_units
from fractile.demand.history.schedule import Schedule
from fractile.tables.gaps import Gaps

# However steadily a group has sold, it has stopped only after a week of zeros, and three of them: less is an empty
# shelf. A missing row may just be missing, so those take four weeks, and eight. Period numbers might count days.
_ZERO_DAYS, _LEAST_ZEROS = 7, 3
_MISSING_DAYS, _LEAST_MISSING = 28, 8
# With fewer gaps than this none is usual yet, so the group must also have no recent sale.
_LEAST_GAPS = 5


@dataclass(frozen=True)
class SalesRows:
    """In order of group and time."""

    group_index: Ints
    periods: Ints
    """Without a time column, they count each group's rows up to a last of zero."""
    sales: Floats
    prices: Floats
    """Zero where it is not known."""


@dataclass(frozen=True)
class Activity:
    """The arrays have an entry for each group."""

    recent: SalesRows
    """Those of the history's last 28 days or 13 periods."""
    counts_whole: Mask
    """Whether all its sales were whole numbers."""
    last_sale: Ints
    """Its period."""
    silence: Ints
    """How many of the history's periods have come since, or 0 if it never sold."""
    zeros: Ints
    """How many of its own rows."""
    longest_silence: Floats
    """The most that its usual gaps explain."""

    @classmethod
    def of(
        cls, rows: SalesRows, sold_out: Mask, groups: int, timeline: Timeline | None, schedule: Schedule | None
    ) -> Self:
        never = np.zeros(groups, dtype=np.int64)
        activity = cls(
            recent=_recent(rows, timeline),
            counts_whole=_counts_whole(rows, groups),
            last_sale=never,
            silence=never,
            zeros=never,
            longest_silence=np.zeros(groups),
        )
        if timeline is None:
            return activity
        is_sale, periods = (rows.sales != 0) | sold_out, np.unique(rows.periods)
        gaps = Gaps.between(rows.group_index[is_sale], np.searchsorted(periods, rows.periods[is_sale]))
        least = np.where(np.bincount(gaps.group_index, minlength=groups) < _LEAST_GAPS, recent_periods(timeline), 0)
        if schedule:
            # A monthly product among daily ones is silent for a month as a matter of course.
            least = np.maximum(least, _LEAST_ZEROS * (schedule.periods_between_rows(timeline) - 1))
        longest = np.maximum(gaps.longest_silence(groups), least)
        return replace(activity._with_sales(rows, is_sale, periods), longest_silence=longest)

    def having_seen(self, later: SalesRows, sold_out: Mask, timeline: Timeline) -> Self:
        """The activity after these rows too. Each is later than all that its group has had so far."""
        columns = [
            np.append(old, new) for old, new in zip(vars(self.recent).values(), vars(later).values(), strict=True)
        ]
        order = np.argsort(columns[0], kind="stable")
        periods, recent = np.unique(later.periods), _recent(SalesRows(*(one[order] for one in columns)), timeline)
        waited = replace(
            self,
            recent=recent,
            counts_whole=self.counts_whole & _counts_whole(later, len(self.zeros)),
            silence=self.silence + np.sum(periods > self.recent.periods.max()),
            zeros=self.zeros + np.bincount(later.group_index, minlength=len(self.zeros)),
        )
        return waited._with_sales(later, (later.sales != 0) | sold_out, periods)

    def _with_sales(self, rows: SalesRows, is_sale: Mask, periods: Ints) -> Self:
        """With the counts started again at each group's last sale among these rows."""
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
        """NaN for a group without a recent row."""
        return self._recent_mean(self.recent.sales, np.ones(len(self.recent.sales)))

    @property
    def recent_price(self) -> Floats:
        """The steady price that would have sold as much: about halfway between the means by period and by unit."""
        prices, is_priced = self.recent.prices, 1.0 * (self.recent.prices > 0)
        by_unit = self._recent_mean(prices, is_priced * np.maximum(self.recent.sales, 0))
        return (self._recent_mean(prices, is_priced) + by_unit) / 2

    @property
    def median_price(self) -> Floats:
        """Of the recent rows; NaN for a group without a recent price."""
        return self._recent_quantile(self.recent.prices, 0.5)

    @property
    def quiet_demand(self) -> Floats:
        """The lower quartile of the recent rows with a sale; NaN for a group without one."""
        return self._recent_quantile(self.recent.sales, 0.25)

    def _recent_quantile(self, values: Floats, level: float) -> Floats:
        """Of each group's values that are above zero."""
        rows = pl.DataFrame({"group": self.recent.group_index, "value": values}).filter(pl.col("value") > 0)
        found, quantiles = rows.group_by("group").quantile(level, "linear"), np.full(len(self.zeros), np.nan)
        quantiles[found["group"]] = found["value"]
        return quantiles

    @property
    def price_unit(self) -> Floats:
        """From the recent rows with a sale, since others may only repeat an earlier price. NaN if there is none."""
        sold = take(self.recent, (self.recent.prices > 0) & (self.recent.sales != 0))
        return price_units(sold.group_index, sold.prices, len(self.zeros))

    def _recent_mean(self, values: Floats, weights: Floats) -> Floats:
        sums, sizes = (
            np.bincount(self.recent.group_index, one, len(self.zeros)) for one in (values * weights, weights)
        )
        return sums / np.where(sizes > 0, sizes, np.nan)

    def has_stopped(self, timeline: Timeline, group_index: Ints, periods: Ints | None) -> Mask:
        """For rows of these groups: whether the group had stopped before their periods, as far as is known."""
        known = self.recent.periods.max() if periods is None else np.minimum(periods - 1, self.recent.periods.max())
        elapsed = known - self.last_sale[group_index]
        silence, zeros = self.silence[group_index], self.zeros[group_index]
        by_zeros = (np.minimum(zeros, elapsed) >= _LEAST_ZEROS) & (elapsed >= periods_in_days(timeline, _ZERO_DAYS))
        least_missing = max(_LEAST_MISSING, periods_in_days(timeline, _MISSING_DAYS) if timeline.has_dates else 0)
        by_missing_rows = (silence >= _LEAST_MISSING) & (elapsed > least_missing)
        longest = self.longest_silence[group_index]
        return (by_zeros & (zeros > longest)) | (by_missing_rows & (silence > longest))


def in_long_silence(group_index: Ints, periods: Ints, is_sale: Mask, timeline: Timeline) -> Mask:
    """For rows in order of group and time: whether each is a zero that follows enough others to mean a stop.

    Each row is judged by the zeros before it, so a stray sale or a return later on does not undo the stop.
    """
    rows, sales = np.arange(len(periods)), np.flatnonzero(is_sale)
    longest = Gaps.between(group_index[sales], sales).longest_silence(group_index[-1] + 1)[group_index]
    last_sale = np.maximum.accumulate(np.where(is_sale, rows, -1))
    zeros, elapsed = rows - last_sale - 1, periods - periods[last_sale] - 1
    follows_sale = (last_sale >= 0) & (group_index[last_sale] == group_index)
    is_long = (zeros >= _LEAST_ZEROS) & (zeros > longest) & (elapsed >= periods_in_days(timeline, _ZERO_DAYS))
    return follows_sale & is_long


def _counts_whole(rows: SalesRows, groups: int) -> Mask:
    """For each group, whether all its sales are whole numbers."""
    return np.bincount(rows.group_index, rows.sales != np.rint(rows.sales), groups) == 0


def _recent(rows: SalesRows, timeline: Timeline | None) -> SalesRows:
    is_recent = rows.periods > rows.periods.max() - recent_periods(timeline)
    return take(rows, np.flatnonzero(is_recent))
