"""Periods as consecutive numbers, and which of them a file covers."""

import datetime
from dataclasses import dataclass

import numpy as np
import polars as pl

from fractile._types import Ints
from fractile.tables.totals.account import Account, counted
from fractile.tables.totals.rules import WEEKDAYS, Totalling

HOUR = 3_600_000_000
"""In microseconds, as all moments here are."""
HOURS_IN_DAY, DAYS_IN_WEEK = 24, 7
DAY = HOURS_IN_DAY * HOUR
_WEEKDAY_OF_1970 = WEEKDAYS.index("thursday")
# Lines this many days from all the others have a mistyped date, if they are this few or this small a share.
_STRAY_DAYS, _STRAY_LINES, _STRAY_SHARE = 90, 3, 1e-3
# A first or last day is cut short if others have this share of their lines, and this many, beyond its time of day,
# and no more than this share of them end as early. A smaller loss is within a day's ordinary noise.
_CUT_SHARE, _CUT_LINES, _AS_EARLY = 0.1, 3, 0.05
# Without times of day, it is cut short if it has under half the lines of a quiet day that has at least this many.
_QUIET_LINES = 10
# So many like days, or else days of any kind, are needed to judge by.
_LEAST_LIKE = 3
# An hour without a sale counts as open if the shop sells in it on this share of such days.
_OPEN_HOUR_SHARE = 0.25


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

    def name(self, number: int) -> str:
        pattern = {"hour": "%Y-%m-%d %H:%M", "month": "%Y-%m"}.get(self.per, "%Y-%m-%d")
        return self.starts(np.array([number])).dt.strftime(pattern)[0]


def as_moments(times: pl.Series, rules: Totalling) -> pl.Series:
    """Microseconds on the shop's own clock."""
    name, times = times.name, times.alias("moment")
    if not times.dtype.is_temporal():
        raise ValueError(f'Totals for each {rules.per} need dates, but "{name}" holds numbers.')
    moments = (times.dt.replace_time_zone(None) if times.dtype == pl.Datetime else times).dt.epoch("us")
    if rules.per == "hour" and not (moments % DAY != 0).any():
        raise ValueError(f'Totals for each hour need times of day, but "{name}" has none. time takes a second column.')
    return moments


def believable_days(lines: pl.LazyFrame) -> tuple[int, int]:
    """The first and the last day, but for a few lines that lie far before or after all others."""
    counts = lines.group_by(day=pl.col("moment") // DAY).len().sort("day").collect(engine="streaming")
    days, so_far = counts["day"].to_numpy(), counts["len"].cum_sum().to_numpy()
    steps = np.diff(days)
    few = min(max(_STRAY_LINES, _STRAY_SHARE * so_far[-1]), so_far[-1] * _CUT_SHARE)
    breaks = np.flatnonzero(steps > max(_STRAY_DAYS, 3 * np.median(steps) if len(steps) else 0))
    early, late = breaks[so_far[breaks] <= few], breaks[so_far[-1] - so_far[breaks] <= few]
    return int(days[early.max(initial=-1) + 1]), int(days[late.min(initial=len(days) - 1)])


def partial_periods(sales: pl.LazyFrame, periods: Periods, account: Account) -> list[int]:
    """Those of the first and the last period that the file covers only in part."""
    ends = sales.select(first=pl.min("moment"), last=pl.max("moment")).collect(engine="streaming").row(0, named=True)
    partial = []
    for (end, moment), direction in zip(ends.items(), (-1, 1), strict=True):
        ticks = _ticks_beyond(sales, periods.tick, moment, direction)
        period = int(periods.numbers(np.array([moment]))[0])
        is_cut = _is_cut_short(ticks, moment // periods.tick, periods)
        if period not in partial and (is_cut or _lacks_days(ticks["tick"].to_numpy(), periods, direction)):
            partial.append(period)
            time = datetime.datetime(1970, 1, 1) + datetime.timedelta(microseconds=moment)
            account.remarks.append(
                f"Left out the {end} {periods.per}, {periods.name(period)}, which the file covers only in part: "
                f"its {end} sale is on {time:%Y-%m-%d}{f' at {time:%H:%M}' if moment % DAY else ''}."
            )
    if len(ticks) <= _LEAST_LIKE and not partial:
        account.remarks.append(f"The file is too short to tell whether its first and last {periods.per} are whole.")
    return partial


def _ticks_beyond(sales: pl.LazyFrame, tick: int, moment: int, direction: int) -> pl.DataFrame:
    """For each day (or hour), its `lines`, those `beyond` the moment's time of day, and whether any is `timed`."""
    within = pl.col("moment") % tick
    counts = sales.group_by(tick=pl.col("moment") // tick).agg(
        lines=pl.len(), beyond=((within - moment % tick) * direction > 0).sum(), timed=within.max() > 0
    )
    return counts.sort("tick").collect(engine="streaming")


def _is_cut_short(ticks: pl.DataFrame, own: int, periods: Periods) -> bool:
    others = ticks.filter(pl.col("tick") != own)
    like = others.filter((pl.col("tick") - own) % (HOURS_IN_DAY if periods.per == "hour" else DAYS_IN_WEEK) == 0)
    like = like if len(like) >= _LEAST_LIKE else others
    if len(like) < _LEAST_LIKE:
        return False
    lines, beyond = like["lines"].to_numpy(), like["beyond"].to_numpy()
    if not ticks["timed"].any():
        quiet = np.quantile(lines, _AS_EARLY)
        return bool(quiet >= _QUIET_LINES and 2 * ticks.filter(tick=own)["lines"][0] < quiet)
    return bool(beyond.mean() >= max(_CUT_SHARE * lines.mean(), _CUT_LINES) and np.mean(beyond == 0) <= _AS_EARLY)


def _usual_weekdays(days: Ints) -> Ints:
    """As remainders of the day's number: those that had a sale at least half of the time, or never came round."""
    every = np.bincount(np.arange(days[0], days[-1] + 1) % DAYS_IN_WEEK, minlength=DAYS_IN_WEEK)
    return np.flatnonzero(2 * np.bincount(days % DAYS_IN_WEEK, minlength=DAYS_IN_WEEK) >= every)


def _lacks_days(days: Ints, periods: Periods, direction: int) -> bool:
    """Whether the week or month at this end has a day beyond the file on which the shop is usually open."""
    if periods.per not in ("week", "month"):
        return False
    edge = days[-1 if direction > 0 else 0]
    numbers = periods.numbers((onwards := edge + direction * np.arange(DAYS_IN_WEEK + 1)) * DAY)
    is_already_totalled = np.all(np.diff(periods.numbers(days * DAY)) > 0) and len(days) > 1
    beyond = onwards[1:][numbers[1:] == numbers[0]]
    return not is_already_totalled and bool(np.isin(beyond % DAYS_IN_WEEK, _usual_weekdays(days)).any())


def open_periods(sales: pl.LazyFrame, periods: Periods, account: Account) -> pl.DataFrame:
    """Each `shop` and `period` in which that shop was open, in order."""
    ticks = sales.select("shop", tick=pl.col("moment") // periods.tick).unique().collect(engine="streaming")
    if periods.per == "hour":
        ticks = _with_quiet_hours(ticks)
    elif periods.per == "day":
        _report_closed_days(ticks, account)
    numbers = periods.numbers(ticks["tick"].to_numpy() * periods.tick)
    return pl.DataFrame({"shop": ticks["shop"], "period": numbers}).unique().sort("shop", "period")


def _with_quiet_hours(hours: pl.DataFrame) -> pl.DataFrame:
    """The hours with a sale, and on each open day those in which the shop usually sells on that weekday."""
    day = pl.col("tick") // HOURS_IN_DAY
    sold = hours.select("shop", day=day, weekday=day % DAYS_IN_WEEK, hour=pl.col("tick") % HOURS_IN_DAY)
    sold = sold.with_columns(days=pl.col("day").n_unique().over("shop", "weekday"))
    usual = sold.group_by("shop", "weekday", "hour").agg(share=pl.len() / pl.first("days"))
    usual = usual.filter(pl.col("share") >= _OPEN_HOUR_SHARE)
    quiet = sold.select("shop", "day", "weekday").unique().join(usual, on=["shop", "weekday"])
    quiet = quiet.select("shop", tick=pl.col("day") * HOURS_IN_DAY + pl.col("hour"))
    return pl.concat([hours, quiet.filter(pl.col("tick").is_between(hours["tick"].min(), hours["tick"].max()))])


def _report_closed_days(days: pl.DataFrame, account: Account) -> None:
    any_open = days["tick"].unique().sort().to_numpy()
    closed = np.setdiff1d(np.arange(any_open[0], any_open[-1] + 1), any_open)
    if len(closed):
        account.overview.append(f"Nothing sold on {counted(len(closed), 'day')}, taken as closed.")
    spans = days.group_by("shop").agg(first=pl.min("tick"), last=pl.max("tick"), open=pl.len())
    while_trading = np.searchsorted(any_open, spans["last"], "right") - np.searchsorted(any_open, spans["first"])
    if alone := int(np.sum(while_trading - spans["open"].to_numpy())):
        account.overview.append(f"A shop was closed while others sold {counted(alone, 'time')}.")
    odd = np.isin(closed % DAYS_IN_WEEK, any_open % DAYS_IN_WEEK).sum()
    if odd > _CUT_SHARE * len(any_open) and np.isin(closed % DAYS_IN_WEEK, _usual_weekdays(any_open)).any():
        account.remarks.append(
            "Many of the days taken as closed follow no weekday. If the shop was open then, the totals lack those "
            "zeros and a plan will be too high: keep its other products in the file, or total by week."
        )
