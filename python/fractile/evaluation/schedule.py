"""When a backtest places each order, what it knows by then, and which of its fits it uses."""

import datetime as dt
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import polars as pl

from fractile._checks import check_count
from fractile._types import Ints, Mask
from fractile.demand.model import History, Timeline
from fractile.tables.times import on_the_local_clock

# Each fold is a whole fit. This many allow a refit for every day of the later half of five years.
MAX_FOLDS = 1_000


@dataclass(frozen=True)
class Timing:
    """The options of `backtest` that say when orders are placed and tested, checked."""

    folds: int
    periods: int | None
    gap: int
    since: Any

    def __post_init__(self) -> None:
        check_count(self.folds, "folds", most=MAX_FOLDS)
        check_count(1 if self.periods is None else self.periods, "periods")
        check_count(self.gap, "gap", least=0)

    @property
    def hides_periods(self) -> bool:
        return (self.periods or 1) > 1 or self.gap > 0


@dataclass(frozen=True)
class OrderSchedule:
    """For each row of the history, tested or not: its period, and the last one that is known when it is ordered for."""

    fold_index: Ints
    """The fold in which it is tested, from 1; or 0 if it is only learnt from."""
    periods: Ints
    """Without a time column, they count each group's rows."""
    as_of: Ints
    periods_ahead: Ints
    """How many open periods that lies before its own."""
    clock: Ints
    cycles: list[int]
    """Its period on the local clock, and the periods in a day and in a week, as a `Timeline` has them."""

    @classmethod
    def of(cls, frame: pl.DataFrame, whole: History, group_index: Ints, timing: Timing) -> Self:
        time, timeline, folds = whole.spec.time, whole.digest.timeline, timing.folds
        if time is None or timeline is None:
            if timing.hides_periods or timing.since is not None:
                raise ValueError("periods, gap and since need a model with a time column. Name it with time= (--time).")
            rows = pl.DataFrame({"group": group_index}).select(place=pl.int_range(pl.len()).over("group"))
            place = rows["place"].to_numpy()
            fold_index = _later_half(place, np.bincount(group_index)[group_index], folds)
            return cls(fold_index, place, place - 1, np.ones_like(place), 0 * place, [])._with_enough(whole, folds)

        times = frame[time].alias("time")
        periods, clock = timeline.periods(times).fill_null(0).to_numpy(), timeline.clock(times)
        place, is_timed = (
            times.rank("dense").fill_null(0).to_numpy().astype(np.int64) - 1,
            times.is_not_null().to_numpy(),
        )
        fold_index = _later_half(place, place.max() + 1, folds)
        one_step = cls(fold_index, periods, periods - 1, np.ones_like(periods), clock, timeline.cycles)
        if not timing.hides_periods and timing.since is None:
            return one_step._with_enough(whole, folds)

        # From here on, arrays have an entry for each open period, in which some group has a row.
        open_periods, first_rows = np.unique(periods[is_timed], return_index=True)
        places, own = (
            np.arange(len(open_periods)),
            np.minimum(np.searchsorted(open_periods, periods), len(open_periods) - 1),
        )
        is_late = fold_index > 0 if timing.since is None else _from_on(times, timing.since, timeline, time)
        first = int(own[is_late].min(initial=len(places)))
        starts = _block_starts(clock[is_timed][first_rows], timing.periods or 1, first, timeline.cycles)
        is_tested = (starts if timing.since is None else places) >= first
        known = starts - 1 - timing.gap
        if not is_tested.any() or known[is_tested][0] < 0:
            raise ValueError(
                "No period is left to learn from, or none to test. Use a smaller periods or gap, another since, or "
                "more history."
            )
        first = int(is_tested.argmax())
        fold = is_tested * (1 + np.maximum(starts - first, 0) * folds // (len(places) - first))
        fold = np.unique(fold, return_inverse=True)[1]  # A block is never split, so some folds may be empty.
        as_of = np.where(known >= 0, open_periods[np.maximum(known, 0)], open_periods[0] - 1)
        return cls(fold[own] * is_timed, periods, as_of[own], (places - known)[own], clock, timeline.cycles)

    def _with_enough(self, whole: History, folds: int) -> Self:
        """Return this schedule, or raise if the usable rows do not reach into every fold."""
        if len(np.unique(self.fold_index[whole.source_rows])) <= folds:
            raise ValueError(f"The history has too few periods for {folds} fold(s). Use fewer folds, or more history.")
        return self

    def known_before(self, fold: int) -> Mask:
        """Mark the rows that are known when the first order of a fold is placed."""
        is_earlier, present = self.fold_index < fold, self.fold_index == fold
        if self.periods_ahead[present].max() == 1:
            return is_earlier
        return is_earlier & (self.periods <= self.as_of[present].min())


def _later_half(place: Ints, count: Ints | int, folds: int) -> Ints:
    """Return 0 for the first half of `count` places, and divide the others evenly into folds from 1 on."""
    return np.maximum(place * 2 * folds // count - folds + 1, 0)


def _block_starts(clock: Ints, size: int, first: int, cycles: list[int]) -> Ints:
    """Return, for each open period, the place of the first one in its block of `size`.

    A size that makes whole weeks or days, of the clock or of the usual opening times, gives blocks that start where
    those do. Any other block starts a multiple of its size from the place `first`.
    """
    places = np.arange(len(clock))
    blocks = (places - first) // size
    units = [np.maximum.accumulate(clock // cycle) for cycle in cycles]
    usual = [int(np.bincount(np.unique(numbers, return_counts=True)[1]).argmax()) for numbers in units]
    # The last that fits is taken: open periods before the clock's, and weeks before days.
    for numbers, length in zip(2 * units, [*cycles, *usual], strict=True):
        if size > 1 and size % length == 0:
            blocks = (numbers - numbers[min(first, len(clock) - 1)]) // (size // length)
    return np.searchsorted(blocks, blocks)


def _from_on(times: pl.Series, since: Any, timeline: Timeline, name: str) -> Mask:
    """Mark the times from `since` on, which is a period's number, a date or a time, or the text of one."""
    kind = "a date or a time, such as 2024-03-01" if timeline.has_dates else "a number"
    try:
        if timeline.has_dates:
            moment = since if isinstance(since, dt.date) else dt.datetime.fromisoformat(str(since).strip())
            start = (
                pl.Series("time", [moment]).cast(pl.Datetime)
                if not isinstance(moment, dt.datetime)
                else pl.Series("time", [moment])
            )
            if getattr(start.dtype, "time_zone", None) and (zone := getattr(times.dtype, "time_zone", None)):
                start = start.dt.convert_time_zone(zone)
            is_late = on_the_local_clock(times).cast(pl.Datetime) >= on_the_local_clock(start)[0]
        else:
            is_late = times >= float(since)
    except (TypeError, ValueError):
        raise ValueError(f'since must be {kind}, as the column "{name}" holds, not {since!r}.') from None
    if not is_late.any() or is_late.all():
        raise ValueError(
            f"since is {since}, but must lie within the history, from after {times.min()!s} to {times.max()!s}."
        )
    return is_late.fill_null(False).to_numpy()
