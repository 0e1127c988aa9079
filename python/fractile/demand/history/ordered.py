"""A history's rows in order of group and time, and checked against its calendar."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from fractile._checks import quoted
from fractile._types import Ints
from fractile.demand.history.groups import number_groups
from fractile.demand.history.misdated import Misdated, find_misdated
from fractile.demand.history.schedule import Calendar, read_calendar
from fractile.demand.spec import Spec
from fractile.tables.frames import pick
from fractile.tables.labels import as_labels


@dataclass(frozen=True)
class OrderedRows:
    """The rows that have a group, in order of group and time."""

    frame: pl.DataFrame
    source_rows: Ints
    group_index: Ints
    pool_index: Ints
    """For each group."""


def in_order(frame: pl.DataFrame, spec: Spec) -> OrderedRows:
    has_group = np.ones(len(frame), dtype=bool)
    for key in pick(frame, spec.by):
        has_group &= as_labels(key).is_not_null().to_numpy()
    if not has_group.any():
        raise ValueError(f"No row can be used: none has a value in all of {quoted(spec.by)}.")
    frame = frame if has_group.all() else frame.filter(has_group)
    grouping = number_groups(frame, spec)
    keys = pl.DataFrame({"group": grouping.group_index} | ({"time": frame[spec.time]} if spec.time else {}))
    order = keys.select(pl.arg_sort_by(keys.columns, maintain_order=True)).to_series().to_numpy()
    return OrderedRows(frame[order], np.flatnonzero(has_group)[order], grouping.group_index[order], grouping.pool_index)


def _group_name(rows: OrderedRows, spec: Spec, group: int) -> str:
    row = int(np.searchsorted(rows.group_index, group))
    return quoted([" ".join(str(rows.frame[name][row]) for name in spec.by)]) if spec.by else "the history"


def without_misdated(
    rows: OrderedRows, frame: pl.DataFrame, spec: Spec, per: str | None
) -> tuple[OrderedRows, list[Misdated]]:
    """The rows, with no time in those that do not belong on the calendar. Totals have none such."""
    if spec.time is None or per:
        return rows, []
    sales, name_group = rows.frame[spec.demand].to_numpy(), partial(_group_name, rows, spec)
    if not (found := find_misdated(rows.frame[spec.time], rows.group_index, sales, rows.source_rows, name_group)):
        return rows, []
    places = rows.source_rows[np.any([one.rows for one in found], axis=0)]
    times = frame[spec.time].alias("time").clone().scatter(np.sort(places), None)
    return in_order(frame.with_columns(times.alias(spec.time)), spec), found


def calendar_of(rows: OrderedRows, spec: Spec, per: str | None) -> Calendar | None:
    if spec.time is None:
        return None
    name_group = partial(_group_name, rows, spec)
    return read_calendar(
        rows.frame[spec.time], rows.group_index, per=per, has_lags=bool(spec.lags), name_group=name_group
    )
