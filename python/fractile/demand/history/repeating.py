"""Columns whose values repeat each day or week, as a time-of-use tariff does, and their continuation."""

import numpy as np
import polars as pl

from fractile._types import Ints, Mask
from fractile.demand.history.lags import GROUP
from fractile.demand.history.periods import Timeline

CLOCK = "__clock"  # Saved models hold this name.
# A pattern is judged on this many of each group's latest weeks.
_WEEKS = 4
# It repeats if this share of its changes lead to the value of one cycle before, which leaves room for a new tariff,
# and if there are this many such changes: two cycles of a rise and a fall.
_LEAST_SHARE, _LEAST_CHANGES = 0.6, 4
# Numbers that differ by less than this share are the same, as the mean prices of a till's periods are.
_TOLERANCE = 0.01


def repeating_columns(columns: pl.DataFrame, group_index: Ints, clock: Ints, timeline: Timeline) -> pl.DataFrame | None:
    """Return the latest weeks of those `columns` that repeat in some group, or None. Rows are by group and time."""
    recent = _latest_weeks(columns.with_columns(pl.Series(GROUP, group_index), pl.Series(CLOCK, clock)), timeline)
    cycles = {name: cycle for name in columns.columns if (cycle := _cycles(recent, name, timeline)).any()}
    if not cycles:
        return None
    return recent[[GROUP, CLOCK, *cycles]].filter(np.any([*cycles.values()], axis=0))


def having_seen(
    recent: pl.DataFrame, later: pl.DataFrame, group_index: Ints, clock: Ints, timeline: Timeline
) -> pl.DataFrame:
    """Return `repeating_columns` moved on over some later rows. A column that those lack keeps no pattern."""
    later = later.with_columns(pl.Series(GROUP, group_index), pl.Series(CLOCK, clock))
    names = [name for name in recent.columns if name in later.columns]
    later = later[names].filter(np.isin(group_index, recent[GROUP].to_numpy()))
    both = pl.concat([recent[names], later], how="vertical_relaxed")
    return _latest_weeks(both.sort(GROUP, maintain_order=True), timeline)


def continued(
    recent: pl.DataFrame, name: str, group_index: Ints, clock: Ints, timeline: Timeline
) -> tuple[pl.Series, Mask]:
    """Return a column's latest value at the same point of its cycle for each of these rows, and which have one."""
    cycles, source = _cycles(recent, name, timeline), np.full(len(clock), -1)
    for cycle in timeline.cycles:
        rows = np.flatnonzero(cycles == cycle)
        keys = recent[GROUP].to_numpy()[rows] * cycle + recent[CLOCK].to_numpy()[rows] % cycle
        found = _last_match(keys, group_index * cycle + clock % cycle)
        source = np.where(found >= 0, np.append(rows, -1)[found], source)
    return recent[name].gather(np.maximum(source, 0)), source >= 0


def _latest_weeks(rows: pl.DataFrame, timeline: Timeline) -> pl.DataFrame:
    groups, clock = rows[GROUP].to_numpy(), rows[CLOCK].to_numpy()
    last = np.flatnonzero(np.diff(groups, append=-1))
    return rows.filter(clock > np.repeat(clock[last], np.diff(last, prepend=-1)) - _WEEKS * timeline.cycles[-1])


def _last_match(keys: Ints, wanted: Ints) -> Ints:
    """Return the place of the last of `keys` that equals each one `wanted`, or -1."""
    order = np.append(np.argsort(keys, kind="stable"), -1)
    found = order[np.searchsorted(keys[order[:-1]], wanted, side="right") - 1]
    return np.where(np.append(keys, 0)[found] == wanted, found, -1)


def _cycles(recent: pl.DataFrame, name: str, timeline: Timeline) -> Ints:
    """Return, for each row, the number of periods after which a column repeats in its group; 0 if it does not."""
    groups, clock, column = recent[GROUP].to_numpy(), recent[CLOCK].to_numpy(), recent[name].alias("value")
    if column.dtype.is_nested() or column.dtype == pl.Object:
        return np.zeros_like(groups)
    is_number = column.dtype.is_float()
    values = (column if is_number else column.cast(pl.String).rank("dense")).cast(pl.Float64).to_numpy()

    def same_as(rows: Ints) -> Mask:
        return np.isclose(values, values[rows], rtol=_TOLERANCE * is_number, atol=0, equal_nan=True)

    changes = ~same_as(np.arange(len(values)) - 1) & (np.diff(groups, prepend=-1) == 0)
    keys = groups * (np.ptp(clock) + timeline.cycles[-1] + 1) + clock
    best, fewest = np.zeros_like(groups), np.full(len(groups), np.inf)
    for cycle in timeline.cycles if changes.any() else []:
        earlier = _last_match(keys, keys - cycle)
        is_judged, agrees = earlier >= 0, same_as(earlier) & (earlier >= 0)
        judged, misses, changed, repeated = (
            np.bincount(groups, rows)[groups]
            for rows in (is_judged, is_judged & ~agrees, changes & is_judged, changes & agrees)
        )
        miss_share = misses / np.maximum(judged, 1)
        is_better = (repeated >= np.maximum(_LEAST_SHARE * changed, _LEAST_CHANGES)) & (miss_share < fewest)
        best, fewest = np.where(is_better, cycle, best), np.where(is_better, miss_share, fewest)
    return best
