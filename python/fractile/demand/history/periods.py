"""Time as a count of periods."""

from dataclasses import dataclass
from typing import Literal, Self

import polars as pl

from fractile._types import Ints

Unit = Literal["number", "microseconds", "months"]
DAY = 86_400e6
"""In microseconds."""
_SHORTEST_MONTH = 28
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

    @classmethod
    def infer(cls, times: pl.Series, group_index: Ints, per: str | None = None) -> Self:
        """The period is the commonest distance between a group's successive times. Rows come in that order.

        `per` is the period that they were totalled by, which a single one cannot show.
        """
        if times.dtype.is_numeric() or per == "month":
            return cls._measured(times, group_index, "months" if per else "number")
        timeline = cls._measured(
            times, group_index, "microseconds", {"hour": DAY / 24, "week": 7 * DAY}.get(per or "", DAY)
        )
        days = times.alias("day").drop_nulls().dt.day()
        on_one_day, at_month_ends = days.n_unique() == 1, (days >= _SHORTEST_MONTH).all()
        step_in_days = timeline.step / DAY
        if (step_in_days >= _SHORTEST_MONTH and on_one_day) or (step_in_days > _SHORTEST_MONTH and at_month_ends):
            return cls._measured(times, group_index, "months")
        return timeline

    @classmethod
    def _measured(cls, times: pl.Series, group_index: Ints, unit: Unit, usual_step: float = 1.0) -> Self:
        rows = pl.DataFrame({"group": group_index, "place": _places(times, unit)}).drop_nulls()
        gaps = rows.select(pl.col("place").diff().filter(pl.col("group").diff() == 0)).to_series()
        gaps = gaps.filter(gaps > 0).round_sig_figs(_STEP_DIGITS)
        return cls(unit, gaps.mode().sort()[0] if len(gaps) else usual_step, rows["place"][0] if len(rows) else 0.0)

    @property
    def has_dates(self) -> bool:
        return self.unit != "number"

    def periods(self, times: pl.Series) -> pl.Series:
        """The number of the nearest period."""
        return ((_places(times, self.unit) - self.origin) / self.step + 0.5).floor().cast(pl.Int64)

    def following(self, times: pl.Series, periods: int | pl.Series = 1) -> pl.Series:
        """The times one period later, or so many periods later, which may be a number for each."""
        time, count = pl.col("time"), pl.lit(periods)

        def offset_by(step: float, unit: str) -> pl.Expr:
            return time.dt.offset_by(pl.format("{}" + unit, count.cast(pl.Int64) * int(step)))

        if self.unit == "number":
            later = time + count * (int(self.step) if times.dtype.is_integer() else self.step)
        elif self.unit == "months":
            same_day = offset_by(self.step, "mo")
            is_month_end = time.dt.day() == time.dt.month_end().dt.day()
            later = pl.when(is_month_end).then(same_day.dt.month_end()).otherwise(same_day)
        else:
            # Whole days keep the time of day when the clocks change.
            later = offset_by(self.step // DAY, "d") if self.step % DAY == 0 else offset_by(self.step, "us")
        return times.to_frame("time").select(later).to_series().alias(times.name)


def periods_in_days(timeline: Timeline, days: int) -> float:
    """How many periods so many days are. Period numbers are taken to count days."""
    return {"number": days, "microseconds": days * DAY / timeline.step, "months": 1}[timeline.unit]


def recent_periods(timeline: Timeline | None) -> int:
    """How many periods count as recent: 28 days of those shorter than a week, and 13 of any others."""
    if timeline is None or timeline.unit != "microseconds" or timeline.step >= 7 * DAY:
        return _RECENT_PERIODS
    return round(_RECENT_DAYS * DAY / timeline.step)
