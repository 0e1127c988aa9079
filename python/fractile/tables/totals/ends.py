"""The true start and end of a sales file: outlying dates, and first and last periods that it covers only in part."""

import datetime
from dataclasses import dataclass

import numpy as np
import polars as pl

from fractile._types import Ints
from fractile.tables.times import DAYS_IN_WEEK
from fractile.tables.totals.account import Account, counted
from fractile.tables.totals.periods import DAY, HOURS_IN_DAY, Periods, usual_weekdays
from fractile.tables.totals.rules import Totalling
from fractile.tables.totals.shops import Shops

# A few sales have a mistyped date if they are this many days, and this many of the file's long steps, from the rest.
_STRAY_LINES, _STRAY_DAYS, _STRAY_STEPS, _LONG_STEP = 3, 14, 5, 0.9
# In a large file more of them may be, up to this share, if they are this many days and usual steps off.
_FAR_SHARE, _FAR_DAYS, _FAR_STEPS = 1e-3, 90, 3
# In a small file no more than this share are, since more would be a history of their own.
_MOST_STRAY_SHARE = 0.1
# A first or last day is cut short if comparable days have this share of their lines beyond its time of day, and no more
# than this share of them end as early. A smaller loss is within a day's ordinary noise.
_CUT_SHARE, _AS_EARLY = 0.1, 0.05
# The missing lines must be this many, which chance takes away on one day in 400, or this many standard deviations.
_CUT_LINES, _CUT_DEVIATIONS = 6, 4
# Each factor of e in the number of shops asks for this many more, which keeps that chance small for all together.
_LINES_FOR_SHOPS = 1.5
# Without times of day, a day is cut short if it has under half the lines of a quiet day that has at least this many.
_QUIET_LINES = 10
# This many comparable days (the same weekday), or else days of any kind, are needed to judge by.
_MIN_COMPARABLE_DAYS = 3
_DIRECTIONS = {"first": -1, "last": 1}


def plausible_day_range(sales: pl.LazyFrame) -> tuple[int, int]:
    """Return the first and last day of sales, in days since 1970, ignoring a few sales far before or after the rest.

    `sales` has a row for each sale, with its local time in microseconds since 1970 as `moment`.
    """
    counts = sales.group_by(day=pl.col("moment") // DAY).len().sort("day").collect(engine="streaming")
    days, so_far = counts["day"].to_numpy(), counts["len"].cum_sum().to_numpy()
    if not len(steps := np.diff(days)):
        return int(days[0]), int(days[0])
    is_far = steps > max(_FAR_DAYS, _FAR_STEPS * np.median(steps))
    is_apart = is_far | (steps > max(_STRAY_DAYS, _STRAY_STEPS * np.quantile(steps, _LONG_STEP, method="lower")))
    few = np.minimum(np.maximum(_STRAY_LINES, is_far * _FAR_SHARE * so_far[-1]), _MOST_STRAY_SHARE * so_far[-1])
    early, late = (np.flatnonzero(is_apart & (lines <= few)) for lines in (so_far[:-1], so_far[-1] - so_far[:-1]))
    return int(days[early.max(initial=-1) + 1]), int(days[late.min(initial=len(days) - 1)])


@dataclass(frozen=True)
class _SalesBoundary:
    """A shop's first or last sale, with the counts of lines that show whether its period is complete.

    A tick is a day, or an hour if the periods are hours.
    """

    shop: int
    side: str
    """Either "first" or "last"."""
    moment: int
    """The time of that sale, in microseconds since 1970."""
    period: int
    ticks: Ints
    """All ticks in which the shop had a sale, in order."""
    lines: Ints
    """The number of lines in each tick."""
    beyond: Ints
    """The number of lines in each tick that come earlier in it than the first sale did, or later than the last."""
    has_clock: bool
    """Whether any sale's time is finer than a tick."""


def without_partial_periods(
    opened: pl.DataFrame, sales: pl.LazyFrame, shops: Shops, rules: Totalling, account: Account
) -> pl.DataFrame:
    """Return `opened` without any first or last period that the sales cover only in part, and report it in `account`.

    `opened` has a row for each `shop` and `period` in which that shop was open, and `sales` has the `shop` and `moment`
    of each sale. The ends of the whole file are tested first, and then the ends of each shop's own sales.
    """
    periods = Periods.of(rules)
    ends, partial = _sales_boundaries(sales.with_columns(shop=0), periods), list[int]()
    for end in ends:
        if end.period not in partial and _is_partial(end, rules, shops=1):
            partial.append(end.period)
            account.remarks.append(f"Left out the {end.side} {periods.per}, {_describe_period(end, rules)}.")
    if len(ends[0].ticks) <= _MIN_COMPARABLE_DAYS and not partial:
        account.remarks.append(f"The file is too short to tell whether its first and last {periods.per} are whole.")
    opened = opened.filter(~pl.col("period").is_in(partial))
    own = [end for end in (_sales_boundaries(sales, periods) if shops.names else []) if end.period not in partial]
    if not (own := [end for end in own if _is_partial(end, rules, len(shops.names))]):
        return opened
    account.remarks.append(
        f"Left out {counted(len(own), periods.per)} at the ends of single shops' sales, such as the {own[0].side} "
        f'of "{shops.names[own[0].shop]}", {_describe_period(own[0], rules)}.'
    )
    left_out = pl.DataFrame([(end.shop, end.period) for end in own], schema=opened.schema, orient="row")
    return opened.join(left_out, on=opened.columns, how="anti", maintain_order="left")


def _describe_period(end: _SalesBoundary, rules: Totalling) -> str:
    """Return the part of a message that names a partly covered period and the time of its first or last sale."""
    periods, start = Periods.of(rules), datetime.datetime(1970, 1, 1)
    time = start + datetime.timedelta(microseconds=end.moment, minutes=rules.minutes_before_day_start)
    return (
        f"{periods.name(end.period)}, which the file covers only in part: "
        f"its {end.side} sale is on {time:%Y-%m-%d}{f' at {time:%H:%M}' if end.moment % DAY else ''}"
    )


def _sales_boundaries(sales: pl.LazyFrame, periods: Periods) -> list[_SalesBoundary]:
    """Return two records for each shop, one for its first sale and one for its last."""
    moments = sales.group_by("shop").agg(first=pl.min("moment"), last=pl.max("moment")).collect(engine="streaming")
    within = pl.col("moment") % periods.tick
    beyond = {
        f"beyond_{side}": ((within - pl.col(side) % periods.tick) * direction > 0).sum()
        for side, direction in _DIRECTIONS.items()
    }
    ticks = sales.join(moments.lazy(), on="shop").group_by("shop", tick=pl.col("moment") // periods.tick)
    counts = ticks.agg(pl.first(*_DIRECTIONS), lines=pl.len(), has_clock=within.max() > 0, **beyond)
    return [
        _SalesBoundary(
            shop=own["shop"][0],
            side=side,
            moment=own[side][0],
            period=int(periods.numbers(own[side].to_numpy()[:1])[0]),
            ticks=own["tick"].to_numpy(),
            lines=own["lines"].to_numpy(),
            beyond=own[f"beyond_{side}"].to_numpy(),
            has_clock=own["has_clock"].any(),
        )
        for own in counts.sort("shop", "tick").collect(engine="streaming").partition_by("shop")
        for side in _DIRECTIONS
    ]


def _is_partial(end: _SalesBoundary, rules: Totalling, shops: int) -> bool:
    """Return whether the period of a first or last sale is incomplete: its day is cut short, or it lacks open days.

    `shops` is the number of shops that are tested. Among many, one is quiet by chance, so more lines must be missing.
    """
    periods, least_lines = Periods.of(rules), _CUT_LINES + _LINES_FOR_SHOPS * np.log(shops)
    # A few hours are nothing in a month, and shops close early on 31 December.
    if periods.per != "month" and _is_cut_short(end, periods, least_lines):
        return True
    lacking = _uncovered_open_days(end, periods, rules.closed_weekdays) if periods.per in ("week", "month") else 0
    return lacking > 0 and (shops == 1 or lacking * end.lines.mean() >= least_lines)


def _is_cut_short(end: _SalesBoundary, periods: Periods, least_lines: float) -> bool:
    """Return whether the day (or hour) of a first or last sale lacks many lines that comparable ones have.

    Comparable ones have the same weekday (or hour of the day), if there are enough of those. `least_lines` is the mean
    number of their lines, before the first sale's time or after the last's, that counts as more than chance. Without
    times of day, the day is cut short if it has under half the lines of a quiet one.
    """
    distances = end.ticks - end.moment // periods.tick
    is_other = distances != 0
    is_like = is_other & (distances % (HOURS_IN_DAY if periods.per == "hour" else DAYS_IN_WEEK) == 0)
    is_like = is_like if is_like.sum() >= _MIN_COMPARABLE_DAYS else is_other
    if is_like.sum() < _MIN_COMPARABLE_DAYS:
        return False
    lines, beyond = end.lines[is_like], end.beyond[is_like]
    if not end.has_clock:
        quiet = np.quantile(lines, _AS_EARLY)
        return bool(quiet >= _QUIET_LINES and 2 * end.lines[~is_other][0] < quiet)
    is_beyond_chance = beyond.mean() >= least_lines or beyond.mean() > _CUT_DEVIATIONS * end.beyond[is_other].std()
    return bool(is_beyond_chance and beyond.mean() >= _CUT_SHARE * lines.mean() and np.mean(beyond == 0) <= _AS_EARLY)


def _uncovered_open_days(end: _SalesBoundary, periods: Periods, known_closed: list[int]) -> int:
    """Count the usually open days of this week or month that lie before the first sale or after the last, up to 7.

    `known_closed` lists the weekdays known to be closed, as days since 1970 modulo 7. Return 0 if no period has sales
    on two days, since the rows are then totals already.
    """
    days = end.ticks
    onwards = end.moment // DAY + _DIRECTIONS[end.side] * np.arange(1, DAYS_IN_WEEK + 1)
    beyond = onwards[periods.numbers(onwards * DAY) == end.period]
    if periods.per == "month":
        dates = beyond.astype("datetime64[D]")
        beyond = beyond[dates != dates.astype("datetime64[Y]")]  # New Year's Day is seldom open.
    is_already_totalled = np.all(np.diff(periods.numbers(days * DAY)) > 0) and len(days) > 1
    return 0 if is_already_totalled else int(np.isin(beyond % DAYS_IN_WEEK, usual_weekdays(days, known_closed)).sum())
