"""The one step in which a user's table gets its names and types."""

from collections.abc import Iterable
from dataclasses import dataclass

import polars as pl

from fractile._types import Mask
from fractile.tables.columns import amounts, as_text
from fractile.tables.frames import respelt
from fractile.tables.times import local_midnights, times


@dataclass(frozen=True)
class CleanTable:
    """A frame that has been through `clean`. Code that takes one need not look at spellings or types again."""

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
    """Spell the columns as in `names`, and convert those of `numeric` and `time` that are present.

    `known_times` is the type of the times that these rows continue, if any. If those are plain numbers, none here is
    taken for a date; if they have a zone, its midnights are recognised here in UTC too.
    """
    frame = respelt(frame.with_columns(*(as_text(column) for column in frame if column.dtype == pl.Object)), names)
    converted = [amounts(frame[name]) for name in numeric if name in frame.columns]
    if time in frame.columns:
        read = times(frame[time], counts_periods=known_times is not None and known_times.is_numeric())
        zone = getattr(known_times, "time_zone", None)
        converted.append(local_midnights(read, zone) if known_times is None or zone else read)
    return CleanTable(frame.with_columns(converted))
