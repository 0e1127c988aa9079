"""The single step that normalises the column names and types of a user's table."""

from collections.abc import Iterable
from dataclasses import dataclass

import polars as pl

from fractile._types import Mask
from fractile.tables.columns import amounts, objects_as_text
from fractile.tables.frames import respelt
from fractile.tables.times import restore_midnight_zone, times


@dataclass(frozen=True)
class CleanTable:
    """A frame whose column names and types `clean` has normalised, so that later code need not check them again."""

    frame: pl.DataFrame

    def filter(self, rows: Mask) -> "CleanTable":
        return CleanTable(self.frame.filter(rows))


def clean(
    frame: pl.DataFrame,
    *,
    names: Iterable[str],
    numeric: Iterable[str],
    time: str | None,
    known_times: pl.DataType | None,
) -> CleanTable:
    """Rename columns to their spelling in `names`, and convert the `numeric` and `time` columns that are present.

    Names match regardless of case and spacing. The `numeric` columns become floats, the `time` column becomes dates,
    datetimes or period numbers, and columns of Python objects become text.

    `known_times` is the dtype of the time column of an earlier history that these rows continue, if any. If that dtype
    is numeric, no number here is read as a date. If it has a time zone, that zone's midnights are also recognised when
    they are stored here in UTC.
    """
    frame = respelt(
        frame.with_columns(*(objects_as_text(column) for column in frame if column.dtype == pl.Object)), names
    )
    converted = [amounts(frame[name]) for name in numeric if name in frame.columns]
    if time in frame.columns:
        read = times(frame[time], counts_periods=known_times is not None and known_times.is_numeric())
        zone = getattr(known_times, "time_zone", None)
        converted.append(restore_midnight_zone(read, zone) if known_times is None or zone else read)
    return CleanTable(frame.with_columns(converted))
