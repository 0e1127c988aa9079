"""Where a file truly starts and ends: stray dates, and first and last periods that it covers only in part."""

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
# A first or last day is cut short if like days have this share of their lines beyond its time of day, and no more
# than this share of them end as early. A smaller loss is within a day's ordinary noise.
_CUT_SHARE, _AS_EARLY = 0.1, 0.05
# Those lines must be this many, which chance takes away on one day in 400, or be this many times their own spread.
_CUT_LINES, _CUT_SPREADS = 6, 4
# Each factor of e in the number of shops asks for this many more, which keeps that chance small for all together.
_LINES_FOR_SHOPS = 1.5
# Without times of day, it is cut short if it has under half the lines of a quiet day that has at least this many.
_QUIET_LINES = 10
# So many like days, or else days of any kind, are needed to judge by.
_LEAST_LIKE = 3
_DIRECTIONS = {"first": -1, "last": 1}


def believable_days(sales: pl.LazyFrame) -> tuple[int, int]:
    """The first and the last day, but for a few sales that lie far before or after all others."""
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
class _End:
    """One end of a shop's sales. A tick is a day, or an hour if the periods are hours."""

    shop: int
    side: str
    moment: int
    period: int
    ticks: Ints
    """All that had a sale, in order."""
    lines: Ints
    """For each tick."""
    beyond: Ints
    """For each tick, its lines beyond the moment's time of day."""
    has_clock: bool


def without_partial_periods(
    opened: pl.DataFrame, sales: pl.LazyFrame, shops: Shops, rules: Totalling, account: Account
) -> pl.DataFrame:
    """`opened`, less a first or last period that is only partly covered, in the whole file or in one shop."""
    periods = Periods.of(rules)
    ends, partial = _ends(sales.with_columns(shop=0), periods), list[int]()
    for end in ends:
        if end.period not in partial and _is_partial(end, rules, shops=1):
            partial.append(end.period)
            account.remarks.append(f"Left out the {end.side} {periods.per}, {_why(end, rules)}.")
    if len(ends[0].ticks) <= _LEAST_LIKE and not partial:
        account.remarks.append(f"The file is too short to tell whether its first and last {periods.per} are whole.")
    opened = opened.filter(~pl.col("period").is_in(partial))
    own = [end for end in (_ends(sales, periods) if shops.names else []) if end.period not in partial]
    if not (own := [end for end in own if _is_partial(end, rules, len(shops.names))]):
        return opened
    account.remarks.append(
        f"Left out {counted(len(own), periods.per)} at the ends of single shops' sales, such as the {own[0].side} "
        f'of "{shops.names[own[0].shop]}", {_why(own[0], rules)}.'
    )
    left_out = pl.DataFrame([(end.shop, end.period) for end in own], schema=opened.schema, orient="row")
    return opened.join(left_out, on=opened.columns, how="anti", maintain_order="left")


def _why(end: _End, rules: Totalling) -> str:
    periods, start = Periods.of(rules), datetime.datetime(1970, 1, 1)
    time = start + datetime.timedelta(microseconds=end.moment, minutes=rules.minutes_before_day_start)
    return (
        f"{periods.name(end.period)}, which the file covers only in part: "
        f"its {end.side} sale is on {time:%Y-%m-%d}{f' at {time:%H:%M}' if end.moment % DAY else ''}"
    )


def _ends(sales: pl.LazyFrame, periods: Periods) -> list[_End]:
    """Both of each shop."""
    moments = sales.group_by("shop").agg(first=pl.min("moment"), last=pl.max("moment")).collect(engine="streaming")
    within = pl.col("moment") % periods.tick
    beyond = {
        f"beyond_{side}": ((within - pl.col(side) % periods.tick) * direction > 0).sum()
        for side, direction in _DIRECTIONS.items()
    }
    ticks = sales.join(moments.lazy(), on="shop").group_by("shop", tick=pl.col("moment") // periods.tick)
    counts = ticks.agg(pl.first(*_DIRECTIONS), lines=pl.len(), has_clock=within.max() > 0, **beyond)
    return [
        _End(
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


def _is_partial(end: _End, rules: Totalling, shops: int) -> bool:
    """Among many `shops` one is quiet by chance, so more lines must be missing."""
    periods, least_lines = Periods.of(rules), _CUT_LINES + _LINES_FOR_SHOPS * np.log(shops)
    # A few hours are nothing in a month, and shops close early on 31 December.
    if periods.per != "month" and _is_cut_short(end, periods, least_lines):
        return True
    lacking = _lacking_days(end, periods, rules.closed_weekdays) if periods.per in ("week", "month") else 0
    return lacking > 0 and (shops == 1 or lacking * end.lines.mean() >= least_lines)


def _is_cut_short(end: _End, periods: Periods, least_lines: float) -> bool:
    distances = end.ticks - end.moment // periods.tick
    is_other = distances != 0
    is_like = is_other & (distances % (HOURS_IN_DAY if periods.per == "hour" else DAYS_IN_WEEK) == 0)
    is_like = is_like if is_like.sum() >= _LEAST_LIKE else is_other
    if is_like.sum() < _LEAST_LIKE:
        return False
    lines, beyond = end.lines[is_like], end.beyond[is_like]
    if not end.has_clock:
        quiet = np.quantile(lines, _AS_EARLY)
        return bool(quiet >= _QUIET_LINES and 2 * end.lines[~is_other][0] < quiet)
    is_beyond_chance = beyond.mean() >= least_lines or beyond.mean() > _CUT_SPREADS * end.beyond[is_other].std()
    return bool(is_beyond_chance and beyond.mean() >= _CUT_SHARE * lines.mean() and np.mean(beyond == 0) <= _AS_EARLY)


def _lacking_days(end: _End, periods: Periods, known_closed: list[int]) -> int:
    """How many days this week or month has beyond the sales on which the shop is usually open, up to seven."""
    days = end.ticks
    onwards = end.moment // DAY + _DIRECTIONS[end.side] * np.arange(1, DAYS_IN_WEEK + 1)
    beyond = onwards[periods.numbers(onwards * DAY) == end.period]
    if periods.per == "month":
        dates = beyond.astype("datetime64[D]")
        beyond = beyond[dates != dates.astype("datetime64[Y]")]  # New Year's Day is seldom open.
    is_already_totalled = np.all(np.diff(periods.numbers(days * DAY)) > 0) and len(days) > 1
    return 0 if is_already_totalled else int(np.isin(beyond % DAYS_IN_WEEK, usual_weekdays(days, known_closed)).sum())
