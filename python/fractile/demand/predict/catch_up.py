"""A fitted model brought up to the end of newer sales. Its level and latest rows move on; nothing is fitted again."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from fractile._types import Floats, Ints
from fractile.demand.fitted import FittedModel
from fractile.demand.history import repeating
from fractile.demand.history.activity import SalesRows
from fractile.demand.history.dates import first_days
from fractile.demand.history.opening import missing_periods
from fractile.demand.history.periods import DAY, WEEK, Timeline
from fractile.demand.history.usual_drivers import recent_drivers
from fractile.demand.predict.markets import without_rivals
from fractile.demand.predict.upcoming import upcoming_rows, with_lag_sources
from fractile.tables.clean import CleanTable
from fractile.tables.columns import numbers
from fractile.tables.frames import pick, require_columns, rows_at
from fractile.tables.stray_dates import mistyped_years
from fractile.tables.times import on_the_clock_of, on_the_local_clock
from fractile.tables.totals.account import counted

# A warning names this many runs of missing periods.
_NAMED_RUNS = 3
_FIXED_LEVEL = (
    "The model has a fixed level, so newer sales move on its dates, prices and lags, but not its level. "
    "Fit it again to learn from them."
)


@dataclass(frozen=True)
class Update:
    model: FittedModel
    warnings: list[str]


def caught_up(model: FittedModel, table: CleanTable, file_end: pl.Series | None = None) -> Update:
    """Advance a model's demand level, lags and latest rows over rows later than their groups' last, with no refit.

    Return it with any warnings. `file_end` is the last, perhaps partial, period of the file that was totalled.
    """
    spec, digest, timeline = model.spec, model.digest, model.digest.timeline
    if not (spec.time and timeline):
        raise ValueError("A model without a time column cannot tell which rows are newer. Fit it again.")
    frame = _with_times_like_history(table.frame, model, spec.time)
    group_index, seen_times = model.group_index(frame), digest.latest_rows[spec.time].alias("time")
    times, last_seen = frame[spec.time].alias("time"), seen_times.sort().tail(1)
    periods = timeline.periods(times).cast(pl.Float64).to_numpy()
    is_known = (group_index >= 0) & digest.is_fitted[group_index]
    last_periods = timeline.periods(seen_times).cast(pl.Float64).to_numpy()
    # A row without a time counts as later, so that it is reported below.
    is_later = ~(periods <= last_periods[group_index])

    warnings = []
    if spec.by and (lacking := pick(frame, spec.by).filter(~is_known)).height:
        count = counted(lacking.n_unique(), "group")
        warnings.append(f"The model lacks {count} of this history. Fit it again to plan them.")
    digest = replace(digest, latest_rows=_with_further_columns(digest.latest_rows, frame, group_index, periods))
    model, rows = replace(model, digest=digest), np.flatnonzero(is_later & is_known)
    if len(rows):
        rows = rows[np.lexsort((periods[rows], group_index[rows]))]
        needed = [name for name in spec.named_columns if name not in (spec.compete_within or [])]
        require_columns(frame, [*needed, *model.driver_columns], " in the newer history")
        has_sales = ~np.isnan(periods + frame[spec.demand].to_numpy())[rows]
        if not has_sales.all():
            warnings.append(f"Rows left out: {np.sum(~has_sales):,} with no time or no demand.")
        rows = rows[has_sales]
    if (is_stray := mistyped_years(times.gather(rows), group_index[rows])).any():
        stray = rows[is_stray]
        warnings.append(
            f"Left out {counted(len(stray), 'row')} dated far from all the others, such as row {stray[0] + 1} "
            f"({times[int(stray[0])]}). Correct the date."
        )
        rows = rows[~is_stray]
    if len(rows):
        _refuse_shared_periods(rows, group_index, periods, spec.time)
        runs = missing_periods(last_seen, times.gather(rows), digest.opening, timeline)
        if digest.events:
            runs = [run.filter(~digest.events.closes_any(first_days(run, timeline))) for run in runs]
        warnings += _missing_period_warnings([run for run in runs if len(run)], timeline)
        model, left_out = _having_seen(model, frame[rows], group_index[rows], periods[rows].astype(np.int64))
        if left_out:
            warnings.append(f"The level did not follow {counted(left_out, 'row')} without a price or a driver.")
        if model.fit.level is None:
            warnings.append(_FIXED_LEVEL)
    if opening := digest.opening:
        ends = [opening.last_time, times.gather(rows), *([] if file_end is None else [file_end])]
        last_time = pl.concat([end.alias("time").to_frame() for end in ends], how="vertical_relaxed")["time"].sort()
        model = replace(model, digest=replace(model.digest, opening=replace(opening, last_time=last_time.tail(1))))
    return Update(model, warnings)


def _with_times_like_history(frame: pl.DataFrame, model: FittedModel, time: str) -> pl.DataFrame:
    """Check the newer history's keys and times, and convert its dates to the fitted history's type and time zone."""
    require_columns(frame, [*model.spec.by, time], " in the newer history")
    if frame.is_empty():
        raise ValueError("The newer history has no rows.")
    kind = model.digest.latest_rows[time].dtype
    if frame[time].dtype.is_temporal() != kind.is_temporal():
        raise ValueError(f'Column "{time}" holds dates in one of the two histories, and numbers in the other.')
    if not kind.is_temporal():
        return frame
    times, zone = frame[time].alias("time"), getattr(kind, "time_zone", None)
    if zone is None or getattr(times.dtype, "time_zone", None) is None:
        times = on_the_clock_of(on_the_local_clock(times), kind)
    return frame.with_columns(times.cast(kind).alias(time))


def _refuse_shared_periods(rows: Ints, group_index: Ints, periods: Floats, time: str) -> None:
    if np.any(repeats := (np.diff(group_index[rows]) == 0) & (np.diff(periods[rows]) == 0)):
        one, other = rows[repeats.argmax() :][:2] + 1
        raise ValueError(
            f'Rows {one} and {other} of the newer history are of one group and one period of "{time}". '
            "Give a row for each group and period, with periods as long as those that the model was fitted to."
        )


def _missing_period_warnings(runs: list[pl.Series], timeline: Timeline) -> list[str]:
    if not runs:
        return []
    named = [str(run[0]) if len(run) == 1 else f"{run[0]} to {run[-1]}" for run in runs[:_NAMED_RUNS]]
    noun = {DAY: "day", WEEK: "week"}.get(timeline.step, "period") if timeline.has_dates else "period"
    return [
        f"The newer history is missing {counted(sum(map(len, runs)), noun)} that the model has not seen either: "
        f"{', '.join(named)}{', and more' * (len(runs) > _NAMED_RUNS)}. Unless the shop was closed, the plan lacks "
        "those sales: give a history that has them."
    ]


def _having_seen(model: FittedModel, frame: pl.DataFrame, group_index: Ints, periods: Ints) -> tuple[FittedModel, int]:
    """Return the model advanced over these sorted later rows, and how many lacked a price or driver for the level."""
    spec, digest, parameters = model.spec, model.digest, model.fit
    timeline = digest.timeline
    assert timeline is not None
    sales, prices = frame[spec.demand].to_numpy(), np.nan_to_num(frame[spec.price].to_numpy())
    sold_out = numbers(frame[spec.sold_out]).to_numpy() > 0 if spec.sold_out else np.zeros(len(frame), dtype=bool)
    upcoming = upcoming_rows(model, CleanTable(frame))
    is_sound = (prices > 0) & ~upcoming.flags["missing_driver"]
    if len(rows := np.flatnonzero(is_sound & ~upcoming.is_shut)):
        alone = without_rivals(sales, upcoming.markets)[rows]
        parameters = parameters.updated(upcoming.terms.take(rows), alone, sold_out[rows], adapts=True)
        if upcoming.markets:
            model = replace(model, rivals=upcoming.markets.take(rows).effects_after(prices[rows], parameters.level))
    digest = with_lag_sources(model, frame, group_index).digest
    if digest.activity and (is_open := ~upcoming.is_shut).any():
        sold = SalesRows(group_index[is_open], periods[is_open], sales[is_open], prices[is_open])
        digest = replace(digest, activity=digest.activity.having_seen(sold, sold_out[is_open], timeline))
    if timeline.cycles and spec.time and is_sound.any() and digest.continues_patterns:
        sound, names = frame.filter(is_sound), [name for name in frame.columns if name not in spec.never_continued]
        seen = pick(sound, names), group_index[is_sound], timeline.clock(sound[spec.time])
        digest = replace(digest, repeating=repeating.repeating_columns(*seen, timeline, digest.repeating))
    if digest.recent_drivers is not None:
        drivers = pick(frame, model.driver_columns).filter(is_sound), group_index[is_sound], periods[is_sound]
        digest = replace(digest, recent_drivers=recent_drivers(*drivers, timeline, digest.recent_drivers))
    if digest.schedule and spec.time:
        schedule = digest.schedule.having_seen(digest.latest_rows[spec.time], frame[spec.time], group_index)
        digest = replace(digest, schedule=schedule)
    values = pick(frame, [name for name in frame.columns if name not in spec.labels])
    latest = _latest_rows(digest.latest_rows, values.filter(is_sound), group_index[is_sound])
    latest = _latest_rows(latest, pick(frame, filter(None, [spec.time])), group_index)
    return replace(model, digest=replace(digest, latest_rows=latest), fit=parameters), int(np.sum(~is_sound))


def _with_further_columns(latest: pl.DataFrame, rows: pl.DataFrame, group_index: Ints, periods: Floats) -> pl.DataFrame:
    """Add the columns that `latest` lacks, such as a cost not named at the fit, from each group's last of `rows`."""
    in_time, last = np.argsort(np.nan_to_num(periods, nan=-np.inf), kind="stable"), np.full(len(latest) + 1, -1)
    np.maximum.at(last, group_index[in_time], np.arange(len(rows)))
    further = pick(rows, [name for name in rows.columns if name not in latest.columns])
    return latest.with_columns(*rows_at(further[in_time], last[:-1])) if further.width else latest


def _latest_rows(old: pl.DataFrame, later: pl.DataFrame, group_index: Ints) -> pl.DataFrame:
    """Replace each group's old row by its last of the `later` rows. A column that they lack keeps its values."""
    source = np.arange(len(old))
    np.maximum.at(source, group_index, len(old) + np.arange(len(later)))
    both = pl.concat([pick(old, later.columns), later], how="vertical_relaxed")
    return old.with_columns(*both[source])
