"""Find rows that do not fit a history's calendar: those with a mistyped year or an earlier length of period."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import polars as pl

from fractile._types import Floats, Ints, Mask
from fractile.demand.history.periods import period_name
from fractile.demand.history.schedule import DistinctTimes, gaps_match
from fractile.tables.stray_dates import mistyped_years
from fractile.tables.times import DAYS_IN_WEEK
from fractile.tables.totals.account import counted

# A change of period length needs this many gaps between rows of the longer kind, and this share of them must have
# that length. Sales per row must also change by at least the ratio of the two lengths raised to this power.
_MIN_GAPS, _REGULAR_SHARE, _MIN_POWER = 4, 0.8, 0.5
# Most kinds of period are about three or more times as long as the next shorter kind. Where the ratio is only about
# two, it takes more gaps to rule out chance.
_CLEAR_RATIO, _MIN_RATIO, _GAPS_FOR_DOUBLING = 2.9, 1.9, 10
# Fewer gaps suffice if the ratio is at least that of a month to a week, few of the shorter periods are missing, and
# sales per row change nearly in proportion to the length.
_FEW_GAPS, _FEW_GAPS_RATIO, _FEW_GAPS_POWER = 2, 4, 0.75


@dataclass(frozen=True)
class MisdatedRows:
    rows: Mask
    left_out_reason: str
    remark: str


def find_misdated(
    times: pl.Series, group_index: Ints, sales: Floats, source_rows: Ints, name_group: Callable[[int], str]
) -> list[MisdatedRows]:
    """Return the rows with a mistyped year, and those from before a change of period length, each with a warning.

    The rows must be in order of group and time. `source_rows` are their indices in the user's table.
    """
    if not times.dtype.is_temporal():
        return []
    found, name, times = [], times.name, times.alias("time")
    if (is_stray := mistyped_years(times, group_index)).any():
        first = int(is_stray.argmax())
        remark = (
            f'Left out {counted(int(is_stray.sum()), "row")} whose "{name}" is far from all the others, as a mistyped '
            f"year would be, such as {times[first]} in row {source_rows[first] + 1}. Correct the date."
        )
        found.append(MisdatedRows(is_stray, "a stray date", remark))
        times = times.clone().scatter(np.flatnonzero(is_stray), None)
    dated = DistinctTimes.of(times, group_index)
    is_earlier = np.zeros(len(times), dtype=bool)
    changes: dict[int, tuple[_PeriodChange, int]] = {}
    for gaps in (_MIN_GAPS, _FEW_GAPS):
        for group in sorted(set(_groups_whose_gaps_change(dated, gaps)) - set(changes)):
            own = slice(*dated.offsets[group : group + 2])
            if change := _change_of_period(dated.local_days[own], sales[dated.first_rows[own]], gaps):
                start = int(dated.first_rows[own][change.first_new_index])
                is_earlier[dated.first_rows[own][0] : start] = True
                changes[group] = change, start
    if changes:
        group, (change, start) = next(iter(changes.items()))
        remark = (
            f"The period changes in {counted(len(changes), 'group')}: {name_group(group)} has a row for each "
            f"{period_name(change.old_days)} at first, and for each {period_name(change.new_days)} from {times[start]} "
            "on. The earlier rows are left out. To use them all, total them by the longer period (--per)."
        )
        found.append(MisdatedRows(is_earlier & ~is_stray, "another length of period", remark))
    return found


@dataclass(frozen=True)
class _PeriodChange:
    first_new_index: int
    old_days: float
    new_days: float


def _groups_whose_gaps_change(dated: DistinctTimes, gaps: int) -> list[int]:
    """Return the groups whose first 4 and last `gaps` row spacings differ about twofold or more, the longer steady."""
    first, last = pl.col("gap").head(_MIN_GAPS), pl.col("gap").tail(gaps)

    def is_longer(one: pl.Expr, other: pl.Expr) -> pl.Expr:
        return (one.median() >= _MIN_RATIO * other.median()) & gaps_match(one.max(), one.min())

    changes = (is_longer(first, last) | is_longer(last, first)) & (pl.len() >= _MIN_GAPS + gaps)
    return dated.gaps.group_by("group").agg(changes=changes).filter("changes")["group"].to_list()


def _share_of_gaps_near(gaps: Floats, length: float) -> float:
    return pl.select(gaps_match(pl.lit(pl.Series(gaps)), length).mean()).item() or 0


def _change_of_period(days: Floats, sales: Floats, last_gaps: int) -> _PeriodChange | None:
    """Return where one group's rows change period, as from weekly to daily, with sales per row to match; else None.

    `days` are the rows' times in days. The new period is the median of the last `last_gaps` gaps between rows.
    """
    gaps = np.diff(days)
    before, after = float(np.median(gaps[:_MIN_GAPS])), float(np.median(gaps[-last_gaps:]))
    is_like_before = (gaps > np.sqrt(before * after)) == (before > after)
    count = int(np.cumsum(2 * is_like_before - 1).argmax()) + 1
    early, late = np.arange(count), np.arange(count + 1, len(days))
    long_rows, short_rows = (early, late) if before > after else (late, early)
    long_gaps, short_gaps = (gaps[:count], gaps[count:]) if before > after else (gaps[count:], gaps[:count])
    length, ratio = max(before, after), max(before / after, after / before)
    if _share_of_gaps_near(long_gaps, length) < _REGULAR_SHARE or not len(short_rows):
        return None
    # Compare like weekdays: a shop that now opens only on Saturdays sells what it used to sell on Saturdays.
    like_rows = short_rows[(days[short_rows] - days[long_rows[-1]]) % length == 0] if length <= DAYS_IN_WEEK else []
    long = np.nan_to_num(sales[long_rows]).mean()
    short = np.nan_to_num(sales[like_rows if len(like_rows) else short_rows]).mean()
    if min(long, short) <= 0:
        return None
    # If sales per row did not change with the gaps, then only the opening days have changed.
    power = np.log(long / short) / np.log(ratio)
    if len(long_gaps) >= (_MIN_GAPS if ratio >= _CLEAR_RATIO else _GAPS_FOR_DOUBLING):
        is_change = power >= _MIN_POWER
    else:
        is_even = _share_of_gaps_near(short_gaps, length / ratio) >= _REGULAR_SHARE
        is_change = is_even and ratio >= _FEW_GAPS_RATIO and power >= _FEW_GAPS_POWER
    # The row between the two kinds of gap goes with those whose sales are nearer to its own.
    is_new = (sales[count] > np.sqrt(long * short)) == (after > before)
    return _PeriodChange(count if is_new else count + 1, before, after) if is_change else None
