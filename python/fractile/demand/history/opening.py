"""Which periods of the week a history is open in, and so which come next."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import polars as pl

from fractile._types import Ints, Mask
from fractile.demand.history.periods import DAY, Timeline
from fractile.tables.times import DAYS_IN_WEEK, on_the_local_clock

_WEEK = DAYS_IN_WEEK * int(DAY)
# Quarter hours. Finer periods are meter readings, which never close.
_MOST_SLOTS = 672
# Opening times are judged from so many of the last weeks, so that a change of them is followed.
_WEEKS = 8
# Some groups are closed when others are open only if they have rows for this share of the other open periods.
# If not, they may simply lack the rows on which nothing sold.
_REGULAR_SHARE = 0.9
# Missing periods are looked for only this far ahead, which is over fifty years of half-hours.
_MOST_MISSING = 1_000_000


@dataclass(frozen=True)
class Opening:
    """A slot is a period of the week. There is only one if periods do not divide a week."""

    last_time: pl.Series
    """One value: the period that the history, or the file behind it, ends in."""
    closed: Mask
    """Shape (pattern, slot). The first pattern is the whole history's."""
    pattern_index: Ints
    """For each group."""

    @classmethod
    def of(cls, times: pl.Series, group_index: Ints, labels: list[Ints], groups: int, timeline: Timeline) -> Self:
        """`labels` number the groups by each of their keys, any of which may name a shop."""
        last_time, pattern_index = times.gather([times.arg_max() or 0]), np.zeros(groups, dtype=np.int64)
        if (slots := _count_slots(times, timeline)) == 1:
            return cls(last_time, np.zeros((1, 1), dtype=bool), pattern_index)
        ticks = _ticks(times, slots)
        back = ticks.max() - ticks
        group_index, back = group_index[back < _WEEKS * slots], back[back < _WEEKS * slots]

        def seen_by(owners: Ints) -> Mask:
            seen = np.zeros((owners.max() + 1, _WEEKS * slots), dtype=bool)
            seen[owners[group_index], back] = True
            return seen

        anyone = seen_by(pattern_index)
        overall = _closed(anyone, slots)
        closed = np.repeat(overall, groups, axis=0)
        for owners in labels:
            seen = seen_by(owners)
            own = _closed(seen, slots)
            expected = anyone & _trading(seen) & ~np.tile(own, _WEEKS)
            is_regular = (seen & expected).sum(axis=1) >= _REGULAR_SHARE * expected.sum(axis=1)
            closed |= (own & is_regular[:, None])[owners]
        closed[closed.all(axis=1)] = overall
        patterns, pattern_index = np.unique(np.packbits(closed, axis=1), axis=0, return_inverse=True)
        by_slot = np.vstack([overall, np.unpackbits(patterns, axis=1, count=slots) > 0])
        return cls(last_time, by_slot[:, (ticks.max() - np.arange(slots)) % slots], pattern_index.ravel() + 1)

    def following(self, times: pl.Series, group_index: Ints, timeline: Timeline) -> pl.Series:
        """For each row, the first later period in which its group is open. A new group, -1, has the history's."""
        slots, patterns = self.closed.shape[1], np.append(self.pattern_index, 0)[group_index]
        steps = _in_slots(timeline, slots)
        name, times = times.name, steps.following(times.alias("time"))
        for _ in range(slots - 1):
            if not (is_closed := self.closed[patterns, _ticks(times, slots) % slots]).any():
                break
            times = steps.following(times).zip_with(pl.Series(is_closed), times)
        return times.alias(name)


def missing_periods(last: pl.Series, later: pl.Series, opening: Opening | None, timeline: Timeline) -> list[pl.Series]:
    """The unbroken runs of open periods that the `later` times lack, from after the one time `last` to their end."""
    closed = np.zeros(1, dtype=bool) if opening is None else opening.closed[0]
    steps = _in_slots(timeline, len(closed))
    present = steps.periods(later).to_numpy() - steps.periods(last)[0]
    ahead = np.arange(1, min(present.max(), _MOST_MISSING))
    times = steps.following(last.new_from_index(0, len(ahead)), pl.Series(ahead))
    is_open = ~closed[_ticks(times, len(closed)) % len(closed)] if len(closed) > 1 else np.ones(len(ahead), dtype=bool)
    places = np.flatnonzero(~np.isin(ahead[is_open], present))
    runs = np.split(places, np.flatnonzero(np.diff(places) > 1) + 1) if len(places) else []
    times = times.filter(is_open)
    return [times.gather(run) for run in runs]


def _in_slots(timeline: Timeline, slots: int) -> Timeline:
    """The timeline that steps through every slot of the week, open or closed."""
    return timeline if slots == 1 else replace(timeline, step=_WEEK / slots)


def _ticks(times: pl.Series, slots: int) -> Ints:
    """Slots since 1970, on the local clock."""
    times = times.alias("time")
    local = on_the_local_clock(times)
    return local.dt.epoch("us").fill_null(0).to_numpy() // (_WEEK // slots)


def _count_slots(times: pl.Series, timeline: Timeline) -> int:
    if timeline.unit != "microseconds" or timeline.step >= _WEEK:
        return 1
    if timeline.step % DAY:
        return int(slots) if DAY % timeline.step == 0 and (slots := _WEEK / timeline.step) <= _MOST_SLOTS else 1
    # A stall that opens on three weekdays has a commonest step of two days, but still goes by the week.
    days = _ticks(times, DAYS_IN_WEEK)
    is_even = timeline.step > DAY and not np.any((days - days[0]) % int(timeline.step // DAY))
    return 1 if is_even else DAYS_IN_WEEK


def _trading(seen: Mask) -> Mask:
    """From each owner's first row to its last, but for whole weeks without one."""
    between = np.logical_or.accumulate(seen, axis=1) & np.logical_or.accumulate(seen[:, ::-1], axis=1)[:, ::-1]
    weeks = seen.reshape(len(seen), _WEEKS, -1)
    return between & np.repeat(weeks.any(axis=2), weeks.shape[2], axis=1)


def _closed(seen: Mask, slots: int) -> Mask:
    """Shape (owner, slot), with the slots counted back from the last, as `seen` counts its periods.

    A slot is closed if it came round at least twice, and had no row the last time and most times.
    One that has not yet come round twice goes by its time of day.
    """
    trading, closed = _trading(seen), np.zeros((len(seen), slots), dtype=bool)
    for cycle in (slots // DAYS_IN_WEEK, slots):
        came, was_open = (mask.reshape(len(seen), -1, cycle) for mask in (trading, seen))
        last_open = np.take_along_axis(was_open, came.argmax(axis=1)[:, None], axis=1)[:, 0]
        is_closed = ~last_open & (2 * was_open.sum(axis=1) < came.sum(axis=1))
        closed = np.where(np.tile(came.sum(axis=1) >= 2, slots // cycle), np.tile(is_closed, slots // cycle), closed)
    return closed
