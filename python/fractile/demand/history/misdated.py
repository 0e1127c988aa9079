"""Rows that do not belong on a history's calendar: those with a mistyped year, or an earlier kind of period."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import polars as pl

from fractile._types import Floats, Ints, Mask
from fractile.demand.history.periods import period_name
from fractile.demand.history.schedule import DatedRows, are_alike
from fractile.tables.stray_dates import mistyped_years
from fractile.tables.times import DAYS_IN_WEEK
from fractile.tables.totals.account import counted

# A change of period is seen once the longer kind has had this many gaps, of which this share keep to it. The sales
# of a row must have changed by at least this power of the ratio of the lengths.
_LEAST_GAPS, _KEPT_SHARE, _LEAST_POWER = 4, 0.8, 0.5
# Most periods are about three times the next shorter, or more. For those only twice as long, it takes more gaps to
# rule out chance.
_CLEAR_RATIO, _LEAST_RATIO, _GAPS_FOR_DOUBLING = 2.9, 1.9, 10
# Fewer gaps do where the ratio is that of a month to a week or more, the shorter periods have hardly a hole, and the
# sales have changed nearly in step.
_FEW_GAPS, _PLAIN_RATIO, _PLAIN_POWER = 2, 4, 0.75


@dataclass(frozen=True)
class Misdated:
    rows: Mask
    reason: str
    """Such rows are counted as those "with" this."""
    remark: str


def find_misdated(
    times: pl.Series, group_index: Ints, sales: Floats, source_rows: Ints, name_group: Callable[[int], str]
) -> list[Misdated]:
    """For rows in order of group and time. `source_rows` are their places in the user's table."""
    if not times.dtype.is_temporal():
        return []
    found, name, times = [], times.name, times.alias("time")
    if (is_stray := mistyped_years(times, group_index)).any():
        first = int(is_stray.argmax())
        remark = (
            f'Left out {counted(int(is_stray.sum()), "row")} whose "{name}" is far from all the others, as a mistyped '
            f"year would be, such as {times[first]} in row {source_rows[first] + 1}. Correct the date."
        )
        found.append(Misdated(is_stray, "a stray date", remark))
    dated = DatedRows.of(
        times.clone().scatter(np.flatnonzero(is_stray), None) if is_stray.any() else times, group_index
    )
    is_earlier = np.zeros(len(times), dtype=bool)
    changes: dict[int, tuple[_Change, int]] = {}
    for gaps in (_LEAST_GAPS, _FEW_GAPS):
        for group in sorted(set(_groups_whose_gaps_change(dated, gaps)) - set(changes)):
            own = slice(*dated.offsets[group : group + 2])
            if change := _change_of_period(dated.days[own], sales[dated.rows[own]], gaps):
                start = int(dated.rows[own][change.place])
                is_earlier[dated.rows[own][0] : start] = True
                changes[group] = change, start
    if changes:
        group, (change, start) = next(iter(changes.items()))
        remark = (
            f"The period changes in {counted(len(changes), 'group')}: {name_group(group)} has a row for each "
            f"{period_name(change.before)} at first, and for each {period_name(change.after)} from {times[start]} on. "
            "The earlier rows are left out. To use them all, total them by the longer period (--per)."
        )
        found.append(Misdated(is_earlier & ~is_stray, "another length of period", remark))
    return found


@dataclass(frozen=True)
class _Change:
    place: int
    """That of the first time with the new period."""
    before: float
    after: float
    """The lengths of the periods, in days."""


def _groups_whose_gaps_change(dated: DatedRows, gaps: int) -> list[int]:
    """Those whose first and last few gaps differ, and are even where they are longer."""
    first, last = pl.col("gap").head(_LEAST_GAPS), pl.col("gap").tail(gaps)

    def is_longer(one: pl.Expr, other: pl.Expr) -> pl.Expr:
        return (one.median() >= _LEAST_RATIO * other.median()) & are_alike(one.max(), one.min())

    changes = (is_longer(first, last) | is_longer(last, first)) & (pl.len() >= _LEAST_GAPS + gaps)
    return dated.gaps.group_by("group").agg(changes=changes).filter("changes")["group"].to_list()


def _share_alike(gaps: Floats, length: float) -> float:
    return pl.select(are_alike(pl.lit(pl.Series(gaps)), length).mean()).item() or 0


def _change_of_period(days: Floats, sales: Floats, last_gaps: int) -> _Change | None:
    """None unless the sales of a row change along with its gap. If they do not, only the opening days have changed."""
    gaps = np.diff(days)
    before, after = float(np.median(gaps[:_LEAST_GAPS])), float(np.median(gaps[-last_gaps:]))
    is_like_before = (gaps > np.sqrt(before * after)) == (before > after)
    count = int(np.cumsum(2 * is_like_before - 1).argmax()) + 1
    early, late = np.arange(count), np.arange(count + 1, len(days))
    long_rows, short_rows = (early, late) if before > after else (late, early)
    long_gaps, short_gaps = (gaps[:count], gaps[count:]) if before > after else (gaps[count:], gaps[:count])
    length, ratio = max(before, after), max(before / after, after / before)
    if _share_alike(long_gaps, length) < _KEPT_SHARE or not len(short_rows):
        return None
    # A shop that now opens on Saturdays alone sells on them what it did on Saturdays.
    like_rows = short_rows[(days[short_rows] - days[long_rows[-1]]) % length == 0] if length <= DAYS_IN_WEEK else []
    long, short = (
        np.nan_to_num(sales[rows]).mean() for rows in (long_rows, like_rows if len(like_rows) else short_rows)
    )
    if min(long, short) <= 0:
        return None
    power = np.log(long / short) / np.log(ratio)
    if len(long_gaps) >= (_LEAST_GAPS if ratio >= _CLEAR_RATIO else _GAPS_FOR_DOUBLING):
        is_change = power >= _LEAST_POWER
    else:
        is_even = _share_alike(short_gaps, length / ratio) >= _KEPT_SHARE
        is_change = is_even and ratio >= _PLAIN_RATIO and power >= _PLAIN_POWER
    # The row between the two kinds of gap goes with those whose sales are nearer to its own.
    is_new = (sales[count] > np.sqrt(long * short)) == (after > before)
    return _Change(count if is_new else count + 1, before, after) if is_change else None
