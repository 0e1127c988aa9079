"""Sums of past rows at the same time of day, as they were known at a given moment.

A *clock* counts periods on the local clock since a Monday's midnight. So it gives a row's day, its weekday and its
*slot*, which is its period within the day. A clock skips an hour, or repeats one, when daylight saving starts or ends.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fractile._types import Floats, Ints
from fractile.tables.times import DAYS_IN_WEEK
from fractile.tables.totals.periods import HOURS_IN_DAY

_WORKING_DAYS = 5
KIND_OF_WEEKDAY = {
    "all": np.zeros(DAYS_IN_WEEK, dtype=int),
    "type": np.arange(DAYS_IN_WEEK) // _WORKING_DAYS,
    "weekday": np.arange(DAYS_IN_WEEK),
}


class Window(NamedTuple):
    """Which earlier rows a sum is over, for a row that is to be forecast."""

    days: str
    """Its days are "all" days, those of the row's "type" (Monday to Friday, or the weekend), or of its "weekday"."""
    hours: float
    """Its slots lie within this many hours of the row's, on the same side of midnight."""
    half_life: float
    """A day counts half once this many later ones of the window have passed."""

    def reach(self, slots: int) -> int:
        """Return how many slots the window has to each side, in a day of so many."""
        return round(self.hours * slots / HOURS_IN_DAY)


@dataclass(frozen=True)
class Targets:
    """Rows to forecast. Each may use its group's rows up to the clock `origin`."""

    groups: Ints
    clock: Ints
    origin: Ints


@dataclass(frozen=True)
class DayGrid:
    """The place of each row of a track, which is in order of group and time, on a grid of days, groups and slots."""

    group_index: Ints
    clock: Ints
    slots: int
    groups: int

    @cached_property
    def days(self) -> Ints:
        """Return the days on which any group has a row. Others, such as holidays, do not age the rows before them."""
        day = self.clock // self.slots
        return day.min() + np.flatnonzero(np.bincount(day - day.min()))

    @cached_property
    def reached(self) -> Ints:
        """Return the furthest clock that each row's group has reached by that row."""
        apart = self.group_index * (np.ptp(self.clock) + 1)
        return np.maximum.accumulate(self.clock + apart) - apart

    @cached_property
    def _cells(self) -> Ints:
        """Return each row's place in the flattened grid. An hour that comes twice has one only the first time."""
        day, slot = np.divmod(self.clock, self.slots)
        cells = (np.searchsorted(self.days, day) * self.groups + self.group_index) * self.slots + slot
        is_repeat = np.append(False, (np.diff(self.reached) == 0) & (np.diff(self.group_index) == 0))
        return np.where(is_repeat, len(self.days) * self.groups * self.slots, cells)

    @cached_property
    def _last_slot(self) -> int:
        return int(np.max(self.clock % self.slots))

    def spread_out(self, *columns: Floats) -> Floats:
        """Return columns of the track on the grid, of shape (day, group, slot, column), with zeros for absent rows."""
        grid = np.zeros((len(self.days) * self.groups * self.slots + 1, len(columns)))
        for k, column in enumerate(columns):
            grid[self._cells, k] = column
        return grid[:-1].reshape(len(self.days), self.groups, self.slots, len(columns))

    def sums(self, values: Floats, windows: tuple[Window, ...], targets: Targets) -> Floats:
        """Return the discounted sums of gridded `values` over each window, of shape (window, target, column).

        A day enters a sum only if all of its slots in the window are known at the target's origin.
        """
        found = np.empty((len(windows), len(targets.clock), values.shape[-1]))
        for days, hours in dict.fromkeys(window[:2] for window in windows):
            reach, kinds = Window(days, hours, 0).reach(self.slots), KIND_OF_WEEKDAY[days]
            nearby, (day, slot) = within_reach(values, reach), np.divmod(targets.clock, self.slots)
            last_day = (targets.origin - np.minimum(slot + reach, self._last_slot)) // self.slots
            # `latest[k, i]` counts from 1 the last of the first i days that is of kind k, or is 0 if none is.
            day_kinds, numbers = kinds[self.days % DAYS_IN_WEEK], np.arange(len(self.days) + 1)
            latest = np.maximum.accumulate((np.append(-1, day_kinds) == np.unique(kinds)[:, None]) * numbers, axis=1)
            number = latest[kinds[day % DAYS_IN_WEEK], np.searchsorted(self.days, last_day, side="right")]
            cells = (number * values.shape[1] + targets.groups) * nearby.shape[2] + np.minimum(
                slot, nearby.shape[2] - 1
            )
            sums, before = np.zeros((len(numbers), *nearby.shape[1:])), latest[day_kinds, numbers[:-1]].tolist()
            for k, window in enumerate(windows):
                if window[:2] == (days, hours):
                    discount = 0.5 ** (1 / window.half_life)
                    for today, earlier in enumerate(before):
                        np.add(discount * sums[earlier], nearby[today], out=sums[today + 1])
                    found[k] = sums.reshape(-1, values.shape[-1]).take(cells, axis=0)
        return found


def within_reach(values: Floats, reach: int) -> Floats:
    """Sum gridded values over the slots within `reach` of each. If that is the whole day, one slot stands for all."""
    slots = values.shape[-2]
    if reach == 0 or reach >= slots:
        return values.sum(axis=-2, keepdims=True) if reach else values
    padded = np.cumsum(np.pad(values, [(0, 0)] * (values.ndim - 2) + [(reach + 1, reach), (0, 0)]), axis=-2)
    return padded[..., 2 * reach + 1 :, :] - padded[..., :slots, :]
