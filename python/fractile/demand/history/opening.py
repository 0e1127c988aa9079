"""Infer in which periods of the week each group is open, and so which periods come next."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import polars as pl

from fractile._types import Ints, Mask
from fractile.demand.history.periods import DAY, WEEK, Timeline
from fractile.tables.times import DAYS_IN_WEEK, on_the_local_clock

# A week has this many quarter hours. Finer periods are taken to be meter readings, which never close.
_MAX_SLOTS = 672
# Opening times are judged from this many of the latest weeks, so that a change in them is picked up.
_RECENT_WEEKS = 8
# A shop counts as closed while others are open only if it has rows for this share of its remaining open periods.
# Otherwise it may simply lack the rows in which nothing sold.
_REGULAR_SHARE = 0.9
# Missing periods are looked for only this far ahead, which is over fifty years of half-hours.
_MAX_MISSING = 1_000_000


@dataclass(frozen=True)
class Opening:
    """Weekly opening times. A slot is one period of the week; there is only one if periods do not divide a week."""

    last_time: pl.Series
    """A single value: the last period of the history, or of the file that it was totalled from."""
    closed: Mask
    """Shape (pattern, slot): whether it is closed. Pattern 0 is the whole history's; `pattern_index` is by group."""
    pattern_index: Ints

    @classmethod
    def of(cls, times: pl.Series, group_index: Ints, labels: list[Ints], groups: int, timeline: Timeline) -> Self:
        """Infer opening times from the last 8 weeks. `labels` has, per `by` column, each group's value as a code."""
        last_time, pattern_index = times.gather([times.arg_max() or 0]), np.zeros(groups, dtype=np.int64)
        if (slots := _count_slots(times, timeline)) == 1:
            return cls(last_time, np.zeros((1, 1), dtype=bool), pattern_index)
        ticks = _slot_numbers(times, slots)
        back = ticks.max() - ticks
        group_index, back = group_index[back < _RECENT_WEEKS * slots], back[back < _RECENT_WEEKS * slots]

        def periods_with_rows(owners: Ints) -> Mask:
            seen = np.zeros((owners.max() + 1, _RECENT_WEEKS * slots), dtype=bool)
            seen[owners[group_index], back] = True
            return seen

        anyone = periods_with_rows(pattern_index)
        overall = _closed_slots(anyone, slots)
        closed = np.repeat(overall, groups, axis=0)
        for owners in labels:
            seen = periods_with_rows(owners)
            own = _closed_slots(seen, slots)
            expected = anyone & _trading_periods(seen) & ~np.tile(own, _RECENT_WEEKS)
            is_regular = (seen & expected).sum(axis=1) >= _REGULAR_SHARE * expected.sum(axis=1)
            closed |= (own & is_regular[:, None])[owners]
        closed[closed.all(axis=1)] = overall
        patterns, pattern_index = np.unique(np.packbits(closed, axis=1), axis=0, return_inverse=True)
        by_slot = np.vstack([overall, np.unpackbits(patterns, axis=1, count=slots) > 0])
        return cls(last_time, by_slot[:, (ticks.max() - np.arange(slots)) % slots], pattern_index.ravel() + 1)

    def is_closed(self, times: pl.Series, group_index: Ints) -> Mask:
        """Tell whether each group is closed at its time of the week. Group -1 uses the overall pattern."""
        slots, patterns = self.closed.shape[1], np.append(self.pattern_index, 0)[group_index]
        return self.closed[patterns, _slot_numbers(times, slots) % slots if slots > 1 else 0]

    def following(self, times: pl.Series, group_index: Ints, timeline: Timeline) -> pl.Series:
        """Return the first period after each time in which its group is open. Group -1 uses the overall pattern."""
        slots = self.closed.shape[1]
        steps = _slot_timeline(timeline, slots)
        name, times = times.name, steps.following(times.alias("time"))
        for _ in range(slots - 1):
            if not (is_closed := self.is_closed(times, group_index)).any():
                break
            times = steps.following(times).zip_with(pl.Series(is_closed), times)
        return times.alias(name)


def missing_periods(last: pl.Series, later: pl.Series, opening: Opening | None, timeline: Timeline) -> list[pl.Series]:
    """Return the runs of open periods after the single time `last`, up to the end of `later`, that `later` lacks."""
    closed = np.zeros(1, dtype=bool) if opening is None else opening.closed[0]
    slots, steps = len(closed), _slot_timeline(timeline, len(closed))
    present = steps.periods(later).to_numpy() - steps.periods(last)[0]
    ahead = np.arange(1, min(present.max(), _MAX_MISSING))
    times = steps.following(last.new_from_index(0, len(ahead)), pl.Series(ahead))
    is_open = ~closed[_slot_numbers(times, slots) % slots] if slots > 1 else np.ones(len(ahead), dtype=bool)
    places = np.flatnonzero(~np.isin(ahead[is_open], present))
    runs = np.split(places, np.flatnonzero(np.diff(places) > 1) + 1) if len(places) else []
    times = times.filter(is_open)
    return [times.gather(run) for run in runs]


def _slot_timeline(timeline: Timeline, slots: int) -> Timeline:
    """Return a timeline that steps through every slot of the week, open or closed."""
    return timeline if slots == 1 else replace(timeline, step=WEEK / slots)


def _slot_numbers(times: pl.Series, slots: int) -> Ints:
    """Return each time as a count of slots since 1970 on the local clock, given the number of slots in a week."""
    return on_the_local_clock(times.alias("time")).dt.epoch("us").fill_null(0).to_numpy() // (WEEK // slots)


def _count_slots(times: pl.Series, timeline: Timeline) -> int:
    """Return the number of periods in a week, or 1 if the times can have no weekly pattern of opening."""
    if timeline.unit != "microseconds" or timeline.step >= WEEK:
        return 1
    if timeline.step % DAY:
        return int(slots) if DAY % timeline.step == 0 and (slots := WEEK / timeline.step) <= _MAX_SLOTS else 1
    # A stall that opens on three weekdays has a commonest step of two days, but its pattern is still weekly.
    days = _slot_numbers(times, DAYS_IN_WEEK)
    is_even = timeline.step > DAY and not np.any((days - days[0]) % int(timeline.step // DAY))
    return 1 if is_even else DAYS_IN_WEEK


def _trading_periods(seen: Mask) -> Mask:
    """Mark each shop's periods from its first row to its last, bar empty weeks. `seen` marks those with a row."""
    between = np.logical_or.accumulate(seen, axis=1) & np.logical_or.accumulate(seen[:, ::-1], axis=1)[:, ::-1]
    weeks = seen.reshape(len(seen), _RECENT_WEEKS, -1)
    return between & np.repeat(weeks.any(axis=2), weeks.shape[2], axis=1)


def _closed_slots(seen: Mask, slots: int) -> Mask:
    """Return whether each (shop, slot of the week) is closed. `seen` marks each shop's periods with a row.

    Periods and slots count back from the latest. A slot is closed if it has occurred at least twice, and had no row
    the last time and most times. A slot that has not yet occurred twice is judged by its time of day.
    """
    trading, closed = _trading_periods(seen), np.zeros((len(seen), slots), dtype=bool)
    for cycle in (slots // DAYS_IN_WEEK, slots):
        came, was_open = (mask.reshape(len(seen), -1, cycle) for mask in (trading, seen))
        last_open = np.take_along_axis(was_open, came.argmax(axis=1)[:, None], axis=1)[:, 0]
        is_closed = ~last_open & (2 * was_open.sum(axis=1) < came.sum(axis=1))
        closed = np.where(np.tile(came.sum(axis=1) >= 2, slots // cycle), np.tile(is_closed, slots // cycle), closed)
    return closed
