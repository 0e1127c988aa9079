"""The one step in which a user's table gets its names and types."""

from collections.abc import Iterable
from dataclasses import dataclass

import polars as pl

from fractile._types import Mask
from fractile.tables.columns import amounts, as_text
from fractile.tables.frames import respelt
from fractile.tables.times import times


@dataclass(frozen=True)
class CleanTable:
    """A frame that has been through `clean`. Code that takes one need not look at spellings or types again."""

    frame: pl.DataFrame

    def filter(self, rows: Mask) -> "CleanTable":
        return CleanTable(self.frame.filter(rows))


def clean(
    frame: pl.DataFrame, *, names: Iterable[str], numeric: Iterable[str], time: str | None, counts_periods: bool
) -> CleanTable:
    """Spell the columns as in `names`, and convert those of `numeric` and `time` that are present.

    With `counts_periods`, the time is known to be a plain number, and none is taken for a date.
    """
    frame = respelt(frame.with_columns(*(as_text(column) for column in frame if column.dtype == pl.Object)), names)
    converted = [amounts(frame[name]) for name in numeric if name in frame.columns]
    if time in frame.columns:
        converted.append(times(frame[time], counts_periods=counts_periods))
    return CleanTable(frame.with_columns(converted))
