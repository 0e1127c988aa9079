"""Sort a history's rows by group and time, and check them against its calendar."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from fractile._checks import quoted
from fractile._types import Ints
from fractile.demand.history.groups import number_groups
from fractile.demand.history.misdated import MisdatedRows, find_misdated
from fractile.demand.history.schedule import Calendar, infer_calendar
from fractile.demand.spec import Spec
from fractile.tables.columns import unnamed
from fractile.tables.frames import pick


@dataclass(frozen=True)
class OrderedRows:
    """The rows that have a group, in order of group and time. `source_rows` are their indices before sorting."""

    frame: pl.DataFrame
    source_rows: Ints
    group_index: Ints
    pool_of_group: Ints


def sort_into_groups(frame: pl.DataFrame, spec: Spec) -> OrderedRows:
    """Drop the rows with a missing `by` value, number the groups and pools, and sort by group and then time."""
    has_group = np.ones(len(frame), dtype=bool)
    for key in map(unnamed, pick(frame, spec.by)):
        has_group &= (key.fill_nan(None) if key.dtype.is_float() else key).is_not_null().to_numpy()
    if not has_group.any():
        raise ValueError(f"No row can be used: none has a value in all of {quoted(spec.by)}.")
    frame = frame if has_group.all() else frame.filter(has_group)
    group_index, pool_of_group = number_groups(frame, spec)
    keys = pl.DataFrame({"group": group_index} | ({"time": frame[spec.time]} if spec.time else {}))
    order = keys.select(pl.arg_sort_by(keys.columns, maintain_order=True)).to_series().to_numpy()
    frame = frame if np.all(np.diff(order.astype(np.int64)) == 1) else frame[order]
    return OrderedRows(frame, np.flatnonzero(has_group)[order], group_index[order], pool_of_group)


def _group_name(rows: OrderedRows, spec: Spec, group: int) -> str:
    row = int(np.searchsorted(rows.group_index, group))
    return quoted([" ".join(str(rows.frame[name][row]) for name in spec.by)]) if spec.by else "the history"


def blank_misdated(
    rows: OrderedRows, frame: pl.DataFrame, spec: Spec, per: str | None
) -> tuple[OrderedRows, list[MisdatedRows]]:
    """Null misdated times in the unsorted `frame` and re-sort, unless totalled `per` period. Also return findings."""
    if spec.time is None or per:
        return rows, []
    sales, name_group = rows.frame[spec.demand].to_numpy(), partial(_group_name, rows, spec)
    if not (found := find_misdated(rows.frame[spec.time], rows.group_index, sales, rows.source_rows, name_group)):
        return rows, []
    places = rows.source_rows[np.any([one.rows for one in found], axis=0)]
    times = frame[spec.time].alias("time").clone().scatter(np.sort(places), None)
    return sort_into_groups(frame.with_columns(times.alias(spec.time)), spec), found


def calendar_from_rows(rows: OrderedRows, spec: Spec, per: str | None) -> Calendar | None:
    if spec.time is None:
        return None
    times, name_group = rows.frame[spec.time], partial(_group_name, rows, spec)
    return infer_calendar(times, rows.group_index, per=per, has_lags=bool(spec.lags), name_group=name_group)
