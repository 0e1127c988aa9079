"""Conversion between times and consecutively numbered hours, days, weeks or months."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from fractile._types import Ints
from fractile.tables.times import DAYS_IN_WEEK, on_the_local_clock
from fractile.tables.totals.rules import WEEKDAYS, Totalling

HOUR = 3_600_000_000
"""One hour in microseconds. A "moment" in this package is a local time in microseconds since 1970."""
HOURS_IN_DAY = 24
DAY = HOURS_IN_DAY * HOUR
_WEEKDAY_OF_1970 = WEEKDAYS.index("thursday")


@dataclass(frozen=True)
class Periods:
    """A calendar of consecutively numbered hours, days, weeks or months. `first_weekday` is 0 for Monday."""

    per: str
    first_weekday: int

    @classmethod
    def of(cls, rules: Totalling) -> "Periods":
        """Return the calendar for the period length and the first day of the week in `rules`."""
        assert rules.per
        return cls(rules.per, WEEKDAYS.index(rules.week_start))

    @property
    def tick(self) -> int:
        """The microseconds in the unit that is open or closed as a whole: an hour for hourly periods, else a day."""
        return HOUR if self.per == "hour" else DAY

    @property
    def days(self) -> float:
        """The shortest length of one period, in days."""
        return {"hour": 1 / HOURS_IN_DAY, "day": 1, "week": DAYS_IN_WEEK, "month": 28}[self.per]

    def numbers(self, moments: Ints) -> Ints:
        """Return the number of the period that contains each time, given in microseconds since 1970."""
        if self.per == "month":
            return moments.astype("datetime64[us]").astype("datetime64[M]").astype(np.int64)
        ticks = moments // self.tick
        return (ticks + _WEEKDAY_OF_1970 - self.first_weekday) // DAYS_IN_WEEK if self.per == "week" else ticks

    def starts(self, numbers: Ints) -> pl.Series:
        """Return the start of each numbered period: a datetime for hours, and else a date."""
        if self.per == "hour":
            return pl.Series(numbers * HOUR).cast(pl.Datetime("us"))
        if self.per == "month":
            numbers = numbers.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)
        elif self.per == "week":
            numbers = numbers * DAYS_IN_WEEK - _WEEKDAY_OF_1970 + self.first_weekday
        return pl.Series(numbers).cast(pl.Date)

    def starts_of(self, times: pl.Series) -> pl.Series:
        """Return the start of the period that contains each time, with null for a null time."""
        moments = _microseconds(times)
        starts = self.starts(self.numbers(moments.fill_null(0).to_numpy()))
        return starts.scatter(moments.is_null().arg_true(), None)

    def name(self, number: int) -> str:
        """Format the start of a numbered period for a message, such as "2025-03" for a month."""
        pattern = {"hour": "%Y-%m-%d %H:%M", "month": "%Y-%m"}.get(self.per, "%Y-%m-%d")
        return self.starts(np.array([number])).dt.strftime(pattern)[0]


def _microseconds(times: pl.Series) -> pl.Series:
    """Return each local wall-clock time as microseconds since 1970."""
    return on_the_local_clock(times.alias("moment")).dt.epoch("us")


def _has_time_of_day(times: pl.Series) -> bool:
    """Return whether any of the times is not exactly midnight."""
    return bool((_microseconds(times) % DAY != 0).any())


def on_trading_days(times: pl.Series, rules: Totalling) -> pl.Series:
    """Shift times back by `day_start`, so that a night's lines share a date. Plain dates stay as they are."""
    if not (rules.day_start and _has_time_of_day(times)):
        return times
    return on_the_local_clock(times.alias("moment")).dt.offset_by(f"-{rules.minutes_before_day_start}m")


def as_moments(times: pl.Series, rules: Totalling) -> pl.Series:
    """Convert times to local microseconds since 1970, shifted so that the trading day starts at midnight.

    Raise if they are not dates, or lack the times of day that `rules` need.
    """
    name = times.name
    if not times.dtype.is_temporal():
        raise ValueError(f'Totals for each {rules.per} need dates, but "{name}" holds numbers.')
    if (rules.day_start or rules.per == "hour") and not _has_time_of_day(times):
        need = "day_start needs" if rules.day_start else "Totals for each hour need"
        raise ValueError(
            f'{need} times of day, but "{name}" has none. Name the column of times of day after the date in time= '
            "(--time)."
        )
    return _microseconds(on_trading_days(times, rules))


def usual_weekdays(days: Ints, known_closed: list[int]) -> Ints:
    """Return the weekdays that had a sale on at least half of their dates, given the sorted `days` with a sale.

    Days are counted from 1970, and a weekday is that count modulo 7, so 0 is Thursday. A weekday that does not occur
    between the first and last day is included too, unless it is in `known_closed`.
    """
    every = np.bincount(np.arange(days[0], days[-1] + 1) % DAYS_IN_WEEK, minlength=DAYS_IN_WEEK)
    every[known_closed] = np.maximum(every[known_closed], 1)
    return np.flatnonzero(2 * np.bincount(days % DAYS_IN_WEEK, minlength=DAYS_IN_WEEK) >= every)
