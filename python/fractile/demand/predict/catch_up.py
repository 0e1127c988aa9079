"""A fitted model brought up to the end of newer sales. Its level and latest rows move on; nothing is fitted again."""

from dataclasses import replace

import numpy as np
import polars as pl

from fractile._types import Ints
from fractile.demand.fit.moving.update import having_seen
from fractile.demand.fit.parameters import Parameters
from fractile.demand.fitted import FittedModel
from fractile.demand.history import lags
from fractile.demand.history.activity import SalesRows
from fractile.demand.history.digest import HistoryDigest
from fractile.demand.predict.moving import later_rows
from fractile.demand.predict.upcoming import upcoming_rows
from fractile.tables.clean import CleanTable
from fractile.tables.columns import numbers
from fractile.tables.frames import pick, rows_at


def caught_up(model: FittedModel, table: CleanTable, last_time: pl.Series) -> FittedModel:
    """`table` has totals in order of time within each group, from a file that ends in the period `last_time`.

    Its rows of periods that the model has seen, and of groups that it lacks, are passed over.
    """
    spec, digest, timeline, activity = model.spec, model.digest, model.digest.timeline, model.digest.activity
    if not (spec.time and timeline and digest.opening and activity):
        return model
    last_time = pl.concat([digest.opening.last_time.alias("time"), last_time.alias("time")]).sort().tail(1)
    digest = replace(digest, opening=replace(digest.opening, last_time=last_time))
    frame, group_index = table.frame, model.group_index(table.frame)
    digest = replace(digest, latest_rows=_with_further_columns(digest.latest_rows, frame, group_index))
    is_later = timeline.periods(frame[spec.time]).to_numpy() > activity.recent.periods.max()
    rows = np.flatnonzero(is_later & (group_index >= 0) & digest.is_fitted[group_index])
    if not len(rows):
        return replace(model, digest=digest)
    rows = rows[np.argsort(group_index[rows], kind="stable")]
    frame, group_index, periods = frame[rows], group_index[rows], timeline.periods(frame[rows][spec.time])

    sales, parameters = frame[spec.demand].to_numpy(), model.parameters
    sold_out = numbers(frame[spec.sold_out]).to_numpy() > 0 if spec.sold_out else np.zeros(len(rows), dtype=bool)
    if not isinstance(parameters, Parameters):
        later = later_rows(parameters.level.effects, upcoming_rows(model, CleanTable(frame)).terms, sales, sold_out)
        parameters = replace(parameters, level=having_seen(parameters.level, later))
    if spec.lags:
        sources = [digest.lag_sources, lags.lag_sources(frame, group_index, periods, spec)]
        digest = replace(digest, lag_sources=lags.still_needed(pl.concat(sources, how="diagonal_relaxed"), spec))
    sold = SalesRows(group_index, periods.to_numpy(), sales, np.nan_to_num(frame[spec.price].to_numpy()))
    activity = activity.having_seen(sold, sold_out, timeline)
    digest = replace(digest, activity=activity, latest_rows=_latest_rows(digest, frame, group_index))
    return replace(model, digest=digest, parameters=parameters)


def _with_further_columns(latest: pl.DataFrame, rows: pl.DataFrame, group_index: Ints) -> pl.DataFrame:
    """Such as a cost that was not named when the model was fitted. Each group takes its last row's."""
    last = np.full(len(latest) + 1, -1)
    np.maximum.at(last, group_index, np.arange(len(rows)))
    further = pick(rows, [name for name in rows.columns if name not in latest.columns])
    return latest.with_columns(*rows_at(further, last[:-1])) if further.width else latest


def _latest_rows(digest: HistoryDigest, later: pl.DataFrame, group_index: Ints) -> pl.DataFrame:
    """A column that the later rows lack keeps its values."""
    old, source = digest.latest_rows, np.arange(len(digest.latest_rows))
    np.maximum.at(source, group_index, len(old) + np.arange(len(later)))
    both = pl.concat(
        [pick(old, [name for name in old.columns if name in later.columns]), later], how="diagonal_relaxed"
    )
    return old.with_columns(*both[source])
