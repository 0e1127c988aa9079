"""The table of a shop's own events, as a user gives it."""

from typing import Any

import polars as pl

from fractile._checks import quoted
from fractile.tables.columns import objects_as_text
from fractile.tables.frames import as_frame, pick, require_columns, respelt
from fractile.tables.labels import as_labels, normalise_label
from fractile.tables.times import on_the_local_clock, times

NAME, END = "event", "end"
UNNAMED = "the event"


def check_events(events: Any, time: str, by: list[str]) -> pl.DataFrame:
    """Return the table with its columns spelt as the model's, or raise if it lacks the time or has an unknown column.

    An unknown column is refused since it is likely meant as a name, an end or a group, and would silently do nothing.
    """
    frame, known = as_frame(events, "events"), [time, NAME, END, *by]
    frame = respelt(frame.with_columns(*(objects_as_text(one) for one in frame if one.dtype == pl.Object)), known)
    require_columns(frame, [time], " in the events")
    if unknown := [name for name in frame.columns if name not in known and frame[name].count()]:
        raise ValueError(
            f"The events have the column {quoted(unknown[:1])}, which is none of {quoted(known)}. Rename or remove it."
        )
    return pick(frame, [name for name in frame.columns if name in known])


def day_numbers(column: pl.Series) -> pl.Series:
    """Return dates and times as days since 1970 on the local clock, and period numbers as whole numbers."""
    column = column.alias("day")
    days = on_the_local_clock(column).dt.date() if column.dtype.is_temporal() else column.round()
    return days.cast(pl.Int64)


def event_entries(
    events: pl.DataFrame, time: str, by: list[str], *, has_dates: bool
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return each event's `first` and `last` day, `text` and `name`; and its keys, which are null for all groups."""
    labels = {name: as_labels(events[name]).str.strip_chars().replace("", None) for name in events.columns}
    is_blank = pl.DataFrame(dict(zip(map(str, range(len(labels))), labels.values(), strict=True))).select(
        pl.all_horizontal(pl.all().is_null())
    )
    is_filled, ends = ~is_blank.to_series(), {}
    for role, name in (("first", time), ("last", END)):
        column = pl.Series(name, [None] * len(events), dtype=pl.Int64)
        if name in labels and labels[name].count() and (role == "first" or END not in (time, *by)):
            try:
                column = times(events[name], counts_periods=not has_dates)
            except ValueError as error:
                raise ValueError(f"In the events: {error}") from error
            if column.dtype.is_temporal() != has_dates:
                kinds = ("numbers", "dates") if has_dates else ("dates", "period numbers")
                raise ValueError(f'Column "{name}" of the events holds {kinds[0]}, but the history has {kinds[1]}.')
        ends[role] = day_numbers(column)
    first, last = ends["first"], ends["last"].fill_null(ends["first"])
    for is_wrong, fault in ((first.is_null(), f'has no "{time}"'), (last < first, "ends before it starts")):
        if len(rows := (is_wrong & is_filled).arg_true()):
            raise ValueError(f"Row {rows[0] + 1} of the events {fault}. Correct it.")
    texts = labels[NAME].fill_null(UNNAMED) if NAME in labels else pl.Series([UNNAMED] * len(events), dtype=pl.String)
    names = pl.Series([normalise_label(text) for text in texts], dtype=pl.String)
    keys = pl.DataFrame({name: labels[name] for name in by if name in labels})
    entries = pl.DataFrame({"first": first, "last": last, "text": texts, "name": names})
    return entries.filter(is_filled), keys.filter(is_filled) if keys.width else keys
