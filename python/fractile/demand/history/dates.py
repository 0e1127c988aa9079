"""What a fit needs to know of its rows' dates, to learn the effects of the season, of holidays and of events."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from fractile._checks import quoted
from fractile._types import Ints, Mask
from fractile.demand.history.events.calendar import DISTANCES, EventCalendar
from fractile.demand.history.events.closures import with_closures
from fractile.demand.history.events.own import day_numbers
from fractile.demand.history.events.public import Source
from fractile.demand.history.periods import Timeline
from fractile.demand.spec import Spec

NO_EVENT_MATCHES = (
    "No row of the events is of a past or a planned period, so they change nothing yet. If one should be, check its "
    "date and its groups."
)
# Events that start within this many days after the history may still be planned for.
_PLANNING_DAYS = 366


@dataclass(frozen=True)
class RowDates:
    """Rows' days and special days. Days, labels and kinds are as in `EventCalendar`."""

    days: Ints
    """The day on which each row's period starts."""
    labels: Ints
    """Shape (row, overlap), padded with -1."""
    is_shut: Mask
    """Whether the row is of a special day on which its shop sells nothing. No fit or level learns from such a row."""
    period_days: int
    kinds: tuple[int, ...] = ()
    rest_day: int = 0

    @property
    def has_event(self) -> Mask:
        """Mark the rows at or next to one of the user's own events."""
        sources = np.array(self.kinds, dtype=np.int64) // len(DISTANCES)
        return np.any(np.append(sources == Source.EVENT, False)[self.labels], axis=1)


def period_days(timeline: Timeline) -> int:
    """Return the days that a period covers, which is 1 for shorter periods and for numbered ones."""
    return max(round(timeline.step_days), 1) if timeline.has_dates else 1


def first_days(times: pl.Series, timeline: Timeline) -> Ints:
    """Return the day on which each row's period starts. That is its own date, or for months the first of its month."""
    times = times.alias("time")
    if timeline.unit == "months" and timeline.cycle == 1:
        times = times.dt.month_start()
    return day_numbers(times).fill_null(0).to_numpy()


def row_dates(
    calendar: EventCalendar | None, days: Ints, groups: pl.DataFrame, group_index: Ints, timeline: Timeline
) -> RowDates:
    """Return the dates of rows that start on `days`, and have the keys of the rows `group_index` of `groups`."""
    is_shut = np.zeros(len(days), dtype=bool)
    if calendar is None:
        return RowDates(days, np.empty((len(days), 0), dtype=np.int64), is_shut, period_days(timeline))
    labels = calendar.labels_of(calendar.marks(days, groups, group_index))
    return RowDates(days, labels, is_shut, calendar.period_days, calendar.kinds, calendar.rest_day)


def history_dates(
    rows: pl.DataFrame, group_index: Ints, groups: pl.DataFrame, shops: list[Ints], timeline: Timeline, spec: Spec
) -> tuple[RowDates, EventCalendar | None, list[str]]:
    """Return the dates of a history's `rows`, its calendar if `spec` asks for one, and warnings.

    `groups` has a row for each group, and `shops` each group's value of each `by` column as a code.
    """
    assert spec.time is not None
    days = first_days(rows[spec.time], timeline)
    if not spec.has_events:
        return row_dates(None, days, groups, group_index, timeline), None, []
    calendar, remarks = EventCalendar.of(spec, days, period_days(timeline), has_dates=timeline.has_dates)
    dates = row_dates(calendar, days, groups, group_index, timeline)
    if timeline.has_dates and calendar.period_days == 1:
        everyone, sales = np.zeros(len(groups), dtype=np.int64), rows[spec.demand].to_numpy()
        calendar, was_shut = with_closures(calendar, days, group_index, sales, [everyone, *shops])
        dates = replace(dates, is_shut=was_shut)
    for column in calendar.keys:
        of_entries, of_groups = calendar.key_codes(groups, column.name)
        unknown = column.filter((of_entries >= 0) & ~np.isin(of_entries, of_groups)).unique(maintain_order=True)
        if len(unknown):
            lacking = f'In the events, "{column.name}" has {quoted(unknown[:3].to_list())}, which the history lacks.'
            remarks = [*remarks, f"{lacking} Check the spelling."]
    if spec.events is not None and not dates.has_event.any():
        calendar, starts = (
            replace(calendar, has_past_event=False),
            calendar.entries.filter(source=Source.EVENT.value)["first"],
        )
        if not starts.is_between(days.max(), days.max() + _PLANNING_DAYS).any():
            remarks = [*remarks, NO_EVENT_MATCHES]
    return dates, calendar, remarks
