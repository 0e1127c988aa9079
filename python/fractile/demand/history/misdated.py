"""Rows that do not belong on a history's calendar: those with a mistyped year, or an earlier kind of period."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import polars as pl

from fractile._types import Floats, Ints, Mask
from fractile.demand.history.periods import DAY, period_name
from fractile.demand.history.schedule import DatedRows, are_alike
from fractile.tables.totals.account import counted

# Up to this many dates have a mistyped year if they lie so many days, and so many usual gaps, from all the others.
_MOST_STRAY, _FAR_DAYS, _FAR_GAPS = 3, 300, 3
# A date from early in the history can be nearer, but then it fills a hole when its year is put right.
_NEAR_DAYS = 14
_DAYS_IN_YEAR = 365
# A change of period is seen once each kind has had this many gaps, of which this share keep to it.
_LEAST_GAPS, _KEPT_SHARE = 4, 0.8
# Most periods are about three times the next shorter, or more. For those only twice as long, it takes more gaps to
# rule out chance.
_CLEAR_RATIO, _LEAST_RATIO, _GAPS_FOR_DOUBLING = 2.9, 1.9, 10


@dataclass(frozen=True)
class Misdated:
    rows: Mask
    reason: str
    """Such rows are counted as those "with" this."""
    remark: str


def mistyped_years(times: pl.Series, group_index: Ints) -> Mask:
    """Which rows are among a few that lie far before or after all the others. They may come in any order."""
    is_stray = np.zeros(len(times), dtype=bool)
    if not times.dtype.is_temporal():
        return is_stray
    days = np.floor(times.alias("time").dt.epoch("us").to_numpy() / DAY)
    for direction in (1, -1):
        distinct = np.unique(direction * days[~np.isnan(days)])
        gaps = np.diff(distinct)
        for count in range(min(_MOST_STRAY, len(gaps)), 0, -1):
            gap, others = gaps[-count], gaps[:-count]
            usual = np.median(others) if len(others) else 0
            is_seasonal = gap < 2 * _DAYS_IN_YEAR and np.any(others[_MOST_STRAY:] > _FAR_DAYS)
            if gap <= max(_NEAR_DAYS, _FAR_GAPS * usual) or is_seasonal:
                continue
            beyond = direction * days > distinct[-count - 1]
            if 2 * beyond.sum() >= len(days) or count > len(others) + 1:
                continue
            is_few = beyond.sum() <= _MOST_STRAY
            is_far = gap > _FAR_DAYS if is_few else gap >= _DAYS_IN_YEAR
            if is_far or (is_few and _fill_holes(days, group_index, beyond, direction, usual)):
                is_stray |= beyond
                break
    return is_stray


def _fill_holes(days: Floats, group_index: Ints, beyond: Mask, direction: int, usual_gap: float) -> bool:
    """Whether each of these rows, in the year before or after, would be the one that its group lacks."""
    for row in np.flatnonzero(beyond):
        own = np.unique(days[(group_index == group_index[row]) & ~beyond & ~np.isnan(days)])
        meant = pl.Series([int(days[row])]).cast(pl.Date).dt.offset_by(f"{-direction}y").cast(pl.Int64)[0]
        place = np.searchsorted(own, meant)
        if not 0 < place < len(own) or own[place] == meant or (usual_gap < 7 and meant % 7 not in own % 7):
            return False
        if np.abs(np.abs(own[place - 1 : place + 1] - meant) - usual_gap).max() > usual_gap / 10:
            return False
    return True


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
    is_earlier, changes = np.zeros(len(times), dtype=bool), []
    for group in _groups_whose_gaps_change(dated):
        own = slice(*dated.offsets[group : group + 2])
        if change := _change_of_period(dated.days[own], sales[dated.rows[own]]):
            start = int(dated.rows[own][change.place])
            is_earlier[dated.rows[own][0] : start] = True
            changes.append((group, change, start))
    if changes:
        group, change, start = changes[0]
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


def _groups_whose_gaps_change(dated: DatedRows) -> list[int]:
    """Those whose first and last gaps differ, and are even where they are longer."""
    ends: list[pl.Expr] = []
    for part in (pl.col("gap").head(_LEAST_GAPS), pl.col("gap").tail(_LEAST_GAPS)):
        ends += [part.median().alias(f"usual{len(ends)}"), are_alike(part.max(), part.min()).alias(f"even{len(ends)}")]
    groups = dated.gaps.group_by("group").agg(*ends, count=pl.len()).filter(pl.col("count") >= 2 * _LEAST_GAPS)
    first, last = pl.col("usual0"), pl.col("usual2")
    changes = ((first >= _LEAST_RATIO * last) & pl.col("even0")) | ((last >= _LEAST_RATIO * first) & pl.col("even2"))
    return groups.filter(changes)["group"].sort().to_list()


def _change_of_period(days: Floats, sales: Floats) -> _Change | None:
    """None unless the sales of a row change along with its gap. If they do not, only the opening days have changed."""
    gaps = np.diff(days)
    before, after = float(np.median(gaps[:_LEAST_GAPS])), float(np.median(gaps[-_LEAST_GAPS:]))
    is_like_before = (gaps > np.sqrt(before * after)) == (before > after)
    count = int(np.cumsum(2 * is_like_before - 1).argmax()) + 1
    longer = gaps[:count] if before > after else gaps[count:]
    ratio = max(before / after, after / before)
    if len(longer) < (_LEAST_GAPS if ratio >= _CLEAR_RATIO else _GAPS_FOR_DOUBLING):
        return None
    is_kept = pl.select(are_alike(pl.lit(pl.Series(longer)), max(before, after)).mean()).item() >= _KEPT_SHARE
    early, late = (np.nansum(part) / max(len(part), 1) for part in (sales[:count], sales[count + 1 :]))
    if not is_kept or min(early, late) <= 0 or np.log(early / late) / np.log(before / after) < 0.5:
        return None
    # The row between the two kinds of gap goes with those whose sales are nearer to its own.
    is_new = abs(np.log(max(sales[count], 1e-9) / late)) <= abs(np.log(max(sales[count], 1e-9) / early))
    return _Change(count if is_new else count + 1, before, after)
