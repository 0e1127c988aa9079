"""Time as a count of periods."""

from dataclasses import dataclass
from typing import Literal, Self

import polars as pl

from fractile._types import Ints
from fractile.demand.history.date_rules import DAYS_IN_MONTH
from fractile.tables.times import on_the_clock_of, on_the_local_clock, starts_a_day
from fractile.tables.totals.account import counted

Unit = Literal["number", "microseconds", "months"]
DAY = 86_400e6
"""In microseconds."""
# Four of each weekday, or a quarter of weeks: enough for a quantile, and short enough to follow a season.
_RECENT_DAYS, _RECENT_PERIODS = 28, 13
# Steps between fractional times agree only to rounding, so they are compared to this many digits.
_STEP_DIGITS = 9


def _places(times: pl.Series, unit: Unit) -> pl.Series:
    """Times as numbers of the unit."""
    times = times.alias("place")
    if unit == "months":
        return (times.dt.year() * 12 + times.dt.month()).cast(pl.Float64)
    return (times if unit == "number" else times.dt.epoch("us")).cast(pl.Float64)


@dataclass(frozen=True)
class Timeline:
    """A period is `step` units long, and period 0 is at `origin`."""

    unit: Unit
    step: float
    origin: float
    cycle: int = 1
    """If periods differ in length, as months of 4, 4 and 5 weeks do, their lengths repeat after so many."""

    @classmethod
    def measured(
        cls, times: pl.Series, group_index: Ints, unit: Unit, usual_step: float = 1.0, *, step: float | None = None
    ) -> Self:
        """Unless it is given, the step is the commonest distance between a group's successive times.

        Rows come in order of group and time. `usual_step` serves where no group has two times.
        """
        rows = pl.DataFrame({"group": group_index, "place": _places(times, unit)}).drop_nulls()
        gaps = rows.select(pl.col("place").diff().filter(pl.col("group").diff() == 0)).to_series()
        gaps = gaps.filter(gaps > 0).round_sig_figs(_STEP_DIGITS)
        step = step or (gaps.mode().sort()[0] if len(gaps) else usual_step)
        return cls(unit, float(step), rows["place"][0] if len(rows) else 0.0)

    @property
    def has_dates(self) -> bool:
        return self.unit != "number"

    @property
    def step_days(self) -> float:
        """The length of a period in days, for a timeline that has dates."""
        return self.step * DAYS_IN_MONTH if self.unit == "months" else self.step / DAY

    def periods(self, times: pl.Series) -> pl.Series:
        """The number of the nearest period."""
        return ((_places(times, self.unit) - self.origin) / self.step + 0.5).floor().cast(pl.Int64)

    def following(self, times: pl.Series, periods: int | pl.Series = 1) -> pl.Series:
        """The times one period later, or so many periods later, which may be a number for each."""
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
    """The times on the local clock. Where the clocks go forward at midnight, that day's start counts as 0:00."""
    local = on_the_local_clock(times)
    if getattr(times.dtype, "time_zone", None) is None:
        return local
    return local.dt.truncate("1d").zip_with(starts_a_day(times).fill_null(False), local)


def duration_name(days: float) -> str:
    """Such as "9 days" or "30 minutes"."""
    count, noun = (days, "day") if days >= 1 else (24 * days, "hour") if 24 * days >= 1 else (1440 * days, "minute")
    return counted(round(count, 1), noun)


def period_name(days: float) -> str:
    """Such as "week", or else "9 days"."""
    if 28 <= days <= 31:
        return "month"
    return {"1 hour": "hour", "1 day": "day", "7 days": "week"}.get(name := duration_name(days), name)


def periods_in_days(timeline: Timeline, days: int) -> float:
    """How many periods so many days are. Period numbers are taken to count days."""
    return {"number": days, "microseconds": days * DAY / timeline.step, "months": 1}[timeline.unit]


def recent_periods(timeline: Timeline | None) -> int:
    """How many periods count as recent: 28 days of those shorter than a week, and 13 of any others."""
    if timeline is None or timeline.unit != "microseconds" or timeline.step >= 7 * DAY:
        return _RECENT_PERIODS
    return round(_RECENT_DAYS * DAY / timeline.step)
