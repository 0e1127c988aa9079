"""Columns whose values repeat each day or week, as a time-of-use tariff does, and their continuation."""

import numpy as np
import polars as pl

from fractile._types import Floats, Ints, Mask
from fractile.demand.history.lags import GROUP
from fractile.demand.history.periods import Timeline
from fractile.tables.frames import pick
from fractile.tables.times import DAYS_IN_WEEK

CLOCK = "__clock"  # Saved models hold this name.
# A pattern is judged on this many of each group's latest weeks.
_WEEKS = 4
# A change must have been seen in this many earlier cycles.
_LEAST_REPEATS = 2
# Numbers that differ by less than this share are the same, as the mean prices of a till's periods are.
_TOLERANCE = 0.01
_LABEL_TYPES = (pl.String, pl.Categorical, pl.Enum, pl.Boolean)


def repeating_columns(
    columns: pl.DataFrame, group_index: Ints, clock: Ints, timeline: Timeline, known: pl.DataFrame | None = None
) -> pl.DataFrame | None:
    """Return the latest weeks of those `columns` that repeat in some group, or None. Rows are by group and time.

    `known` is the result for earlier rows. Its groups and columns are kept, since a pattern may pause and return.
    """
    columns = pick(columns, [one.name for one in columns if one.dtype.is_numeric() or one.dtype in _LABEL_TYPES])
    rows, kept_groups = columns.with_columns(pl.Series(GROUP, group_index), pl.Series(CLOCK, clock)), np.zeros(0)
    if known is not None:
        rows, kept_groups = pl.concat([known, rows], how="diagonal_relaxed"), known[GROUP].to_numpy()
    recent = _latest_weeks(rows.sort(GROUP, maintain_order=True), timeline)
    cycles = {name: _cycles(recent, name, timeline) > 0 for name in columns.columns}
    names = [name for name, repeats in cycles.items() if repeats.any() or (known is not None and name in known.columns)]
    is_kept = np.any([np.isin(recent[GROUP].to_numpy(), kept_groups), *cycles.values()], axis=0)
    return pick(recent, [GROUP, CLOCK, *names]).filter(is_kept) if names else None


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
    """Return, for each row, the number of periods after which a column repeats in its group; 0 if it does not.

    It repeats if it changes within the last cycle and ends that where it began, and if each of those changes came at
    the same time and in the same direction in all the earlier weeks, or in the last week's days. So a pattern outlasts
    a new price level, while offers that fall at random, or one that is under way, make none.
    """
    groups, clock, column = recent[GROUP].to_numpy(), recent[CLOCK].to_numpy(), recent[name].alias("value")
    best = np.zeros_like(groups)
    tolerance = _TOLERANCE * column.dtype.is_float()
    values = (column if column.dtype.is_numeric() else column.cast(pl.String).rank("dense")).cast(pl.Float64).to_numpy()
    values = np.nan_to_num(values, nan=np.finfo(float).min / 4, posinf=0, neginf=0)

    def direction(rows: Ints | slice, earlier: Ints) -> Floats:
        return np.sign(values[rows] - values[earlier]) * ~np.isclose(
            values[rows], values[earlier], rtol=tolerance, atol=0
        )

    is_first, last = np.diff(groups, prepend=-1) != 0, np.flatnonzero(np.diff(groups, append=-1))
    changes, owner = direction(np.s_[:], np.arange(len(values)) - 1) * ~is_first, np.cumsum(is_first) - 1
    keys = groups * (np.ptp(clock) + _WEEKS * timeline.cycles[-1] + 1) + clock
    for cycle in timeline.cycles if changes.any() else []:
        rows = np.flatnonzero((changes != 0) & (clock > clock[last][owner] - cycle))
        back = cycle * np.arange(1, _WEEKS if cycle == timeline.cycles[-1] else DAYS_IN_WEEK + 1)
        earlier = _last_match(keys, keys[rows, None] - back)
        is_judged = (earlier >= 0) & ~is_first[earlier]
        is_sound = np.all((changes[earlier] == changes[rows, None]) | ~is_judged, axis=1) & (
            is_judged.sum(axis=1) >= _LEAST_REPEATS
        )
        start = _last_match(keys, keys[last] - cycle)
        repeats = np.isin(groups[last], np.setdiff1d(groups[rows], groups[rows[~is_sound]])) & (
            (start < 0) | (direction(last, start) == 0)
        )
        best = np.where(repeats[owner], cycle, best)
    return best
