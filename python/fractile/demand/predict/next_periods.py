"""The rows of the periods to come, where the user gives none, or gives them no time."""

import numpy as np
import polars as pl

from fractile._checks import check_count
from fractile._types import Ints
from fractile.demand.fitted import FittedModel
from fractile.demand.history.dates import first_days
from fractile.demand.history.periods import periods_in_day
from fractile.tables.frames import pick

# Six weeks of hours, and as many rows as a few gigabytes can plan.
MAX_PERIODS, MAX_ROWS = 1_008, 5_000_000
_LONGEST_CLOSURE_DAYS = 366


def latest_without_outcomes(model: FittedModel) -> pl.DataFrame:
    """Return each group's latest row without sales, revenue, sold-out and time, and with brief special days blank."""
    spec, latest, totalling = model.spec, model.digest.latest_rows, model.digest.totalling
    unknown = (spec.demand, spec.sold_out, spec.time, totalling and totalling.revenue)
    rows = pick(latest, [name for name in latest.columns if name == spec.price or name not in unknown])
    # The day after a special one is ordinary.
    special = [rows[name] for name in model.digest.passing_marks if name in rows.columns]
    return rows.with_columns(*(column.clear(len(rows)) for column in special))


def next_times(model: FittedModel, group_index: Ints, *, together: bool) -> pl.Series:
    """Return each row's next open period: after the whole history if `together`, else after its group's last row."""
    digest, time = model.digest, model.spec.time
    assert digest.timeline is not None
    assert time is not None
    own = digest.latest_rows[time].alias("time")
    last = own.sort(nulls_last=False).tail(1)
    # A new group starts after the whole history.
    after = own.fill_null(strategy="max").append(last)[group_index]
    if digest.opening:
        file_end = digest.opening.last_time.alias("time").cast(after.dtype).new_from_index(0, len(after))
        after = file_end if together else file_end.zip_with((after == last).fill_null(True), after)
    return _following(model, after, group_index).alias(time)


def _following(model: FittedModel, times: pl.Series, group_index: Ints) -> pl.Series:
    """Return the next open period after each of these times, past any special days on which its shop is closed."""
    later, calendar, timeline = (
        _following_by_rule(model, times, group_index),
        model.digest.events,
        model.digest.timeline,
    )
    for _ in range(_LONGEST_CLOSURE_DAYS * periods_in_day(timeline) if calendar else 0):
        assert calendar is not None
        assert timeline is not None
        if not (is_closed := calendar.is_closed(first_days(later, timeline), group_index)).any():
            break
        later = _following_by_rule(model, later, group_index).zip_with(pl.Series(is_closed), later)
    return later


def _following_by_rule(model: FittedModel, times: pl.Series, group_index: Ints) -> pl.Series:
    """Return the next period after each of these times, by its group's opening times or its rule for dates."""
    digest, time = model.digest, model.spec.time
    assert digest.timeline is not None
    assert time is not None
    times, timeline = times.alias("time"), digest.timeline
    later = digest.opening.following(times, group_index, timeline) if digest.opening else timeline.following(times)
    if digest.schedule is None:
        return later
    return digest.schedule.following(times, group_index, digest.latest_rows[time]).fill_null(later)


def over_periods(model: FittedModel, rows: pl.DataFrame, group_index: Ints, periods: int) -> pl.DataFrame:
    """Repeat each row `periods` times, dated with its group's successive open periods after the history's end."""
    check_count(periods * len(rows), "periods times groups", most=max(MAX_ROWS, len(rows)))
    times = [next_times(model, group_index, together=True)]
    for _ in range(periods - 1):
        times.append(_following(model, times[-1], group_index))
    by_row = np.arange(periods * len(rows)).reshape(periods, -1).T.ravel()
    return rows[np.repeat(np.arange(len(rows)), periods)].with_columns(pl.concat(times).gather(by_row))


def check_periods(model: FittedModel, given: pl.DataFrame | None, periods: int) -> None:
    if check_count(periods, "periods", most=MAX_PERIODS) == 1:
        return
    if model.spec.time is None:
        raise ValueError("Several periods need a model with a time column. Name it with time= (--time).")
    if given is not None and model.spec.time in given.columns:
        raise ValueError(
            f'The upcoming rows name their own periods in "{model.spec.time}". Leave out that, or periods.'
        )
