"""The prices, costs and limits that upcoming rows lack, taken from lists or from each group's latest row."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from fractile._checks import plain_name
from fractile._types import Ints, Mask
from fractile.demand.fitted import FittedModel
from fractile.demand.history.repeating import continued
from fractile.demand.history.unit_costs import with_unit_costs
from fractile.demand.predict.next_periods import next_times
from fractile.tables.expressions import mentioned_columns
from fractile.tables.frames import pick, require_columns, respelt, rows_at
from fractile.tables.totals.lists import with_listed_values


def with_costs_of_latest_sales(model: FittedModel, values: Sequence[str], given: Sequence[str]) -> FittedModel:
    """Return the model with a column in its latest rows for each cost in `values` such as `cogs / quantity`.

    A cost that uses one of the upcoming rows' `given` columns, besides the price, is left to be computed there.
    """
    own, latest = set(map(plain_name, given)) - {plain_name(model.spec.price)}, model.digest.latest_rows
    for text in values:
        inner = set(map(plain_name, mentioned_columns([text])[1:]))
        if own.isdisjoint(inner):
            latest = with_unit_costs(latest, [text], model.spec)
        elif inner <= own:
            latest = pick(latest, [name for name in latest.columns if name != text])
    if latest is model.digest.latest_rows:
        return model  # It keeps what it has cached.
    return replace(model, digest=replace(model.digest, latest_rows=latest))


def _with_patterns_continued(
    model: FittedModel, frame: pl.DataFrame, group_index: Ints, given: Sequence[str]
) -> tuple[pl.DataFrame, dict[str, Mask]]:
    """Continue each column that repeats daily or weekly, unless it is `given`. Also mark its rows that were."""
    recent, timeline, time = model.digest.repeating, model.digest.timeline, model.spec.time
    if recent is None or timeline is None or time is None:
        return frame, {}
    saved = {plain_name(name): name for name in recent.columns}
    if not (names := [name for name in frame.columns if name not in given and plain_name(name) in saved]):
        return frame, {}
    clock, marks = timeline.clock(next_times(model, group_index, together=False)), {}
    if time in frame.columns and frame[time].dtype.is_temporal():
        clock = np.where(frame[time].is_null().to_numpy(), clock, timeline.clock(frame[time]))
    for name in names:
        values, marks[name] = continued(recent, saved[plain_name(name)], group_index, clock, timeline)
        frame = frame.with_columns(pl.when(pl.Series(marks[name])).then(values).otherwise(frame[name]).alias(name))
    return frame, marks


def with_carried_values(
    model: FittedModel, frame: pl.DataFrame, group_index: Ints, columns: list[str], given: Sequence[str]
) -> tuple[pl.DataFrame, dict[str, Mask]]:
    """Fill in the `columns` that the user has not `given`, from side lists, a pattern, or each group's latest row.

    Return the frame and, by column, a mask of the rows that took a latest value although it often changes.
    """
    latest, rules = respelt(model.digest.latest_rows, columns), model.digest.totalling
    lacking = [name for name in columns if name not in frame.columns]
    require_columns(pl.DataFrame(schema={**latest.schema, **frame.schema}), lacking)
    frame = frame.with_columns(*rows_at(pick(latest, lacking), group_index)) if lacking else frame

    by_name = {plain_name(name): groups for name, groups in model.digest.unsteady_columns.items()}
    carried_names = [name for name in columns if name not in given and plain_name(name) in by_name]
    unsteady = {name: np.append(by_name[plain_name(name)], False)[group_index] for name in carried_names}
    frame, is_continued = _with_patterns_continued(model, frame, group_index, given)
    unsteady = {name: rows & ~is_continued.get(name, np.False_) for name, rows in unsteady.items()}
    if rules is None:
        return frame, unsteady
    if unsteady and rules.lists:
        blank = frame.with_columns(*(frame[name].clear(len(frame)) for name in unsteady))
        listed = with_listed_values(blank, rules, given)
        unsteady = {name: rows & listed[name].is_null().to_numpy() for name, rows in unsteady.items()}
    return with_listed_values(frame, rules, given), unsteady
