"""Convert times to numbered periods, and step from one period to the next."""

from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
import polars as pl

from fractile._types import Ints
from fractile.demand.history.date_rules import DAYS_IN_MONTH, MONTHS_IN_YEAR
from fractile.tables.times import DAYS_IN_WEEK, on_the_clock_of, on_the_local_clock, starts_a_day
from fractile.tables.totals.account import counted
from fractile.tables.totals.periods import HOUR, HOURS_IN_DAY

Unit = Literal["number", "microseconds", "months"]
# A day and a week, in microseconds.
DAY = float(HOURS_IN_DAY * HOUR)
WEEK = DAYS_IN_WEEK * int(DAY)
# 1 January 1970 was this long after a Monday.
_FIRST_MONDAY = 3 * int(DAY)
# Four of each weekday, or a quarter's 13 weeks, are enough for a quantile, and short enough to follow a season.
_RECENT_DAYS, _RECENT_PERIODS = 28, 13
# Steps between fractional times agree only to rounding, so they are compared to this many digits.
_STEP_DIGITS = 9


def _times_as_numbers(times: pl.Series, unit: Unit) -> pl.Series:
    """Return times as floats in `unit`: the numbers themselves, microseconds since 1970, or a count of months."""
    times = times.alias("place")
    if unit == "months":
        return (times.dt.year() * MONTHS_IN_YEAR + times.dt.month()).cast(pl.Float64)
    return (times if unit == "number" else times.dt.epoch("us")).cast(pl.Float64)


@dataclass(frozen=True)
class Timeline:
    """A numbering of times as periods, each `step` units long, with period 0 at `origin`."""

    unit: Unit
    step: float
    origin: float
    cycle: int = 1
    """If periods differ in length, as months of 4, 4 and 5 weeks do, the number of periods after which they repeat."""

    @classmethod
    def measured(
        cls, times: pl.Series, group_index: Ints, unit: Unit, usual_step: float = 1.0, *, step: float | None = None
    ) -> Self:
        """Infer a timeline from rows in order of group and time.

        The step defaults to the commonest gap within a group, or to `usual_step` if no group has two times.
        """
        rows = pl.DataFrame({"group": group_index, "place": _times_as_numbers(times, unit)}).drop_nulls()
        gaps = rows.select(pl.col("place").diff().filter(pl.col("group").diff() == 0)).to_series()
        gaps = gaps.filter(gaps > 0).round_sig_figs(_STEP_DIGITS)
        step = step or (gaps.mode().sort()[0] if len(gaps) else usual_step)
        return cls(unit, float(step), rows["place"][0] if len(rows) else 0.0)

    @property
    def has_dates(self) -> bool:
        return self.unit != "number"

    @property
    def step_days(self) -> float:
        """Return the length of a period in days, for a timeline that has dates."""
        return self.step * DAYS_IN_MONTH if self.unit == "months" else self.step / DAY

    def periods(self, times: pl.Series) -> pl.Series:
        """Return the number of the period nearest to each time."""
        return ((_times_as_numbers(times, self.unit) - self.origin) / self.step + 0.5).floor().cast(pl.Int64)

    @property
    def divides_a_day(self) -> bool:
        """Return whether a day is a whole number of periods, and more than one."""
        return self.unit == "microseconds" and self.step < DAY and DAY % self.step == 0

    def clock(self, times: pl.Series) -> Ints:
        """Count periods on the local clock since a Monday's midnight. Without `cycles`, return zeros."""
        if not self.cycles:
            return np.zeros(len(times), dtype=np.int64)
        local = on_the_local_clock(
            times.alias("time").cast(pl.Datetime) if times.dtype == pl.Date else times.alias("time")
        )
        since_monday = local.dt.epoch("us").fill_null(0).to_numpy() + _FIRST_MONDAY
        # A reading that is a little early, or is dated by its period's middle, still gets a slot of its own.
        rounding = int(self.step / 2 - self.origin % self.step) if self.divides_a_day else 0
        return (since_monday + rounding) // int(self.step)

    @property
    def cycles(self) -> list[int]:
        """Return the periods in a day and in a week, of those that are a whole number above one."""
        if self.divides_a_day:
            return [round(DAY / self.step), round(WEEK / self.step)]
        return [DAYS_IN_WEEK] if self.unit == "microseconds" and self.step == DAY else []

    def following(self, times: pl.Series, periods: int | pl.Series = 1) -> pl.Series:
        """Return the times moved later by `periods` periods (one count, or one per time), ignoring opening times."""
        time, count = pl.col("time"), pl.lit(periods)
        # Whole days keep the time of day when the clocks change.
        is_local = self.unit == "months" or (self.has_dates and self.step % DAY == 0)

        def offset_by(step: float, unit: str) -> pl.Expr:
            return time.dt.offset_by(pl.format("{}" + unit, count.cast(pl.Int64) * int(step)))

        if self.unit == "number":
            later = time + count * (int(self.step) if times.dtype.is_integer() else self.step)
        elif self.unit == "months":
            same_day = offset_by(self.step, "mo")
            is_month_end = time.dt.day() == time.dt.month_end().dt.day()
            later = pl.when(is_month_end).then(same_day.dt.month_end()).otherwise(same_day)
        else:
            later = offset_by(self.step // DAY, "d") if is_local else offset_by(self.step, "us")
        start = _with_true_midnights(times.alias("time")) if is_local else times.alias("time")
        found = start.to_frame().select(later).to_series()
        return (on_the_clock_of(found, times.dtype) if is_local else found).alias(times.name)


def _with_true_midnights(times: pl.Series) -> pl.Series:
    """Return local clock times, with a day's first moment as 0:00 even if daylight saving skipped that midnight."""
    local = on_the_local_clock(times)
    if getattr(times.dtype, "time_zone", None) is None:
        return local
    return local.dt.truncate("1d").zip_with(starts_a_day(times).fill_null(False), local)


def duration_name(days: float) -> str:
    """Return a duration as text, such as "9 days" or "30 minutes"."""
    hours = HOURS_IN_DAY * days
    count, noun = (days, "day") if days >= 1 else (hours, "hour") if hours >= 1 else (1440 * days, "minute")
    return counted(round(count, 1), noun)


def period_name(days: float) -> str:
    """Return the name of a period of this length, such as "week", or else its duration, such as "9 days"."""
    if 28 <= days <= 31:
        return "month"
    return {"1 hour": "hour", "1 day": "day", "7 days": "week"}.get(name := duration_name(days), name)


def periods_in_days(timeline: Timeline, days: int) -> float:
    """Return the number of periods in `days` days. Numbered periods count as days, and months always give 1."""
    return {"number": days, "microseconds": days * DAY / timeline.step, "months": 1}[timeline.unit]


def recent_periods(timeline: Timeline | None) -> int:
    """Return how many periods count as recent: 28 days' worth if they are shorter than a week, and otherwise 13."""
    if timeline is None or timeline.unit != "microseconds" or timeline.step >= WEEK:
        return _RECENT_PERIODS
    return round(_RECENT_DAYS * DAY / timeline.step)


def periods_in_day(timeline: Timeline | None) -> int:
    """Return how many periods a day has, which is one unless they are shorter."""
    return max(round(periods_in_days(timeline, 1)), 1) if timeline else 1
