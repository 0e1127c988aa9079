"""Periods as consecutive numbers."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from fractile._types import Ints
from fractile.tables.times import DAYS_IN_WEEK, on_the_local_clock
from fractile.tables.totals.rules import WEEKDAYS, Totalling

HOUR = 3_600_000_000
"""In microseconds, as all moments here are."""
HOURS_IN_DAY = 24
DAY = HOURS_IN_DAY * HOUR
_WEEKDAY_OF_1970 = WEEKDAYS.index("thursday")


@dataclass(frozen=True)
class Periods:
    per: str
    first_weekday: int

    @classmethod
    def of(cls, rules: Totalling) -> "Periods":
        assert rules.per
        return cls(rules.per, WEEKDAYS.index(rules.week_start))

    @property
    def tick(self) -> int:
        """The stretch that is open or closed as a whole."""
        return HOUR if self.per == "hour" else DAY

    @property
    def days(self) -> float:
        """The least length of one."""
        return {"hour": 1 / HOURS_IN_DAY, "day": 1, "week": DAYS_IN_WEEK, "month": 28}[self.per]

    def numbers(self, moments: Ints) -> Ints:
        if self.per == "month":
            return moments.astype("datetime64[us]").astype("datetime64[M]").astype(np.int64)
        ticks = moments // self.tick
        return (ticks + _WEEKDAY_OF_1970 - self.first_weekday) // DAYS_IN_WEEK if self.per == "week" else ticks

    def starts(self, numbers: Ints) -> pl.Series:
        """Times for hours, and else dates."""
        if self.per == "hour":
            return pl.Series(numbers * HOUR).cast(pl.Datetime("us"))
        if self.per == "month":
            numbers = numbers.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)
        elif self.per == "week":
            numbers = numbers * DAYS_IN_WEEK - _WEEKDAY_OF_1970 + self.first_weekday
        return pl.Series(numbers).cast(pl.Date)

    def starts_of(self, times: pl.Series) -> pl.Series:
        """The start of each time's period."""
        moments = _microseconds(times)
        starts = self.starts(self.numbers(moments.fill_null(0).to_numpy()))
        return starts.scatter(moments.is_null().arg_true(), None)

    def name(self, number: int) -> str:
        pattern = {"hour": "%Y-%m-%d %H:%M", "month": "%Y-%m"}.get(self.per, "%Y-%m-%d")
        return self.starts(np.array([number])).dt.strftime(pattern)[0]


def _microseconds(times: pl.Series) -> pl.Series:
    return on_the_local_clock(times.alias("moment")).dt.epoch("us")


def _has_clock(times: pl.Series) -> bool:
    return bool((_microseconds(times) % DAY != 0).any())


def on_trading_days(times: pl.Series, rules: Totalling) -> pl.Series:
    """Times of day are set back by `day_start`, so that a night's lines share a date. Dates stay as they are."""
    if not (rules.day_start and _has_clock(times)):
        return times
    return on_the_local_clock(times.alias("moment")).dt.offset_by(f"-{rules.minutes_before_day_start}m")


def as_moments(times: pl.Series, rules: Totalling) -> pl.Series:
    """Microseconds on the shop's own clock, set back so that its day starts at midnight."""
    name = times.name
    if not times.dtype.is_temporal():
        raise ValueError(f'Totals for each {rules.per} need dates, but "{name}" holds numbers.')
    if (rules.day_start or rules.per == "hour") and not _has_clock(times):
        need = "day_start needs" if rules.day_start else "Totals for each hour need"
        raise ValueError(
            f'{need} times of day, but "{name}" has none. Name the column of times of day after the date in time= '
            "(--time)."
        )
    return _microseconds(on_trading_days(times, rules))


def usual_weekdays(days: Ints, known_closed: list[int]) -> Ints:
    """As remainders of the day's number: those that had a sale at least half of the time.

    One that never came round counts too, unless it is `known_closed`.
    """
    every = np.bincount(np.arange(days[0], days[-1] + 1) % DAYS_IN_WEEK, minlength=DAYS_IN_WEEK)
    every[known_closed] = np.maximum(every[known_closed], 1)
    return np.flatnonzero(2 * np.bincount(days % DAYS_IN_WEEK, minlength=DAYS_IN_WEEK) >= every)
