"""The spells in which seasonal products were on sale, and whether such a spell is due again."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fractile._types import Floats, Ints, Mask

_YEAR_DAYS = 365
# A season is a spell of sales that lasts at most the first number of days, and is followed by the second without any.
_LONGEST_SPELL, _LEAST_PAUSE = 300, 60
# It needs the first number of periods with a sale, at a rate that would have brought the second in the pause after it.
# Otherwise it may be a slow seller's luck.
_LEAST_SALES, _LEAST_MISSED_SALES = 3, 7
# A season may come this many days earlier or later than it did. One that is later still has not come.
_SLACK_DAYS = 14


@dataclass(frozen=True)
class Spells:
    """An entry for each spell of sales that a long pause followed, in order of group and time. Days count from 1970."""

    group_index: Ints
    first_day: Ints
    last_day: Ints
    mean_sales: Floats
    """The mean over its rows."""

    @classmethod
    def of(cls, group_index: Ints, days: Ints, sales: Floats, period_days: int) -> Self:
        """Find the spells among rows in order of group and time."""
        sold = np.flatnonzero(sales > 0)
        groups, sale_days, pause = group_index[sold], days[sold], max(_LEAST_PAUSE, 2 * period_days)
        starts = np.flatnonzero((np.diff(groups, prepend=-1) != 0) | (np.diff(sale_days, prepend=0) > pause))
        ends = np.append(starts[1:], len(sold))[: len(starts)] - 1
        first, last = sale_days[starts], sale_days[ends] + period_days - 1
        is_last = np.diff(groups[starts], append=-1) != 0
        pauses, counts = np.where(is_last, days.max(), np.roll(first, -1)) - last, ends - starts + 1
        missed = pauses * (counts - 1) / (last - first + 1)
        is_season = (
            (last - first < _LONGEST_SPELL)
            & (pauses > pause)
            & (counts >= _LEAST_SALES)
            & (missed >= _LEAST_MISSED_SALES)
        )
        totals = np.append(0, np.cumsum(sales))
        means = (totals[sold[ends] + 1] - totals[sold[starts]]) / (sold[ends] + 1 - sold[starts])
        return cls(groups[starts][is_season], first[is_season], last[is_season], means[is_season])

    def _holding(self, group_index: Ints, days: Ints, slack: int) -> Ints:
        """Return the spell of each group that holds each day, give or take `slack` days, or else -1."""
        span = int(max(self.last_day.max(), days.max()) - min(self.first_day.min(), days.min())) + 2 * slack + 1
        place = (
            np.searchsorted(self.group_index * span + self.first_day, group_index * span + days + slack, "right") - 1
        )
        return np.where((self.group_index[place] == group_index) & (days <= self.last_day[place] + slack), place, -1)

    def returning(self, group_index: Ints, days: Ints, today: int) -> tuple[Floats, Mask]:
        """Return last year's mean sales for rows whose season is due (else NaN), and whether it came the year before.

        A season is not due if it should have started well before `today`, which is the history's last day.
        """
        if not len(self.group_index) or not len(days):
            return np.full(len(days), np.nan), np.zeros(len(days), dtype=bool)
        # Two days allow for a leap year, and for a season that starts on a weekday.
        spell = self._holding(group_index, days - _YEAR_DAYS, 2)
        is_due = (spell >= 0) & (self.first_day[spell] + _YEAR_DAYS + _SLACK_DAYS > today)
        # Spells between long stock-outs may overlap by chance, but seldom start and end together. The earlier one may
        # have been cut short by the start of the history.
        earlier = self._holding(group_index, days - 2 * _YEAR_DAYS, _SLACK_DAYS)
        starts, ends = (one[spell] - one[earlier] - _YEAR_DAYS for one in (self.first_day, self.last_day))
        came_twice = (earlier >= 0) & (np.maximum(starts, np.abs(ends)) <= 2 * _SLACK_DAYS)
        return np.where(is_due, self.mean_sales[spell], np.nan), is_due & came_twice
