"""A model's own calendar of holidays and events, and the marks that it puts on rows.

A *mark* is an entry of the calendar at a distance: the day itself, the day before it, and so on. Its *label* is the
entry's name at that distance, and its *kind* the entry's source at that distance. Effects are learnt by label and kind.
"""

import datetime as dt
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
import polars as pl

from fractile._types import Ints, Mask
from fractile.demand.history.events.own import event_entries
from fractile.demand.history.events.public import Source, public_days
from fractile.demand.spec import Spec
from fractile.tables.labels import as_labels, first_match
from fractile.tables.times import DAYS_IN_WEEK

DISTANCES = (0, -1, 1, -2)
"""The periods from a special day that are marked. A day near two public holidays takes the earlier distance here."""
EPOCH = dt.date(1970, 1, 1)
_SCHEMA = {"first": pl.Int64, "last": pl.Int64, "text": pl.String, "name": pl.String, "source": pl.Int64}


def _no_keys() -> Ints:
    return np.zeros(0, dtype=np.int64)


@dataclass(frozen=True)
class EventCalendar:
    """Special days, past and future. Days count from 1970; where periods are numbered, each period is a day."""

    entries: pl.DataFrame
    """Each one's `first` and `last` day, the `text` that a plan shows, the number of its `name`, and its `source`."""
    keys: pl.DataFrame
    """The groups that each entry is for, by any of their columns. Null stands for all."""
    period_days: int
    """The days that a row covers, from its own date on. It is 1 for shorter periods too."""
    rest_day: int = DAYS_IN_WEEK - 1
    known_until: int | None = None
    """The last day whose public holidays are known."""
    closed: Ints = field(default_factory=_no_keys)
    """`group * names + name`, in order, for each special day on which a group's shop has always been closed."""
    closed_with_zeros: Ints = field(default_factory=_no_keys)
    """Those of them for which the history has rows of no sales. For the others it has no rows."""
    has_past_event: bool = True
    """False if the user gave events, and none of them touches the history."""

    @classmethod
    def of(cls, spec: Spec, days: Ints, period_days: int, *, has_dates: bool) -> tuple[Self, list[str]]:
        """Gather the special days that `spec` asks for, around a history of these `days`. Also return warnings."""
        assert spec.time is not None
        entries, keys, found, remarks = pl.DataFrame(schema=_SCHEMA), pl.DataFrame(), dict[str, Any](), []
        if spec.events is not None:
            own, keys = event_entries(spec.events, spec.time, spec.by, has_dates=has_dates)
            entries = own.with_columns(source=pl.lit(Source.EVENT.value, pl.Int64))
        if spec.holidays:
            if not has_dates:
                raise ValueError(f'holidays needs dates, but "{spec.time}" holds period numbers.')
            first, last = (EPOCH + dt.timedelta(int(day)) for day in (days.min(), days.max()))
            public = public_days(spec.holidays, first, last, daily=period_days == 1)
            rows = [(*[(day.date - EPOCH).days] * 2, day.text, day.name, day.source.value) for day in public.days]
            entries = pl.concat([entries, pl.DataFrame(rows, schema=_SCHEMA, orient="row")])
            keys = pl.concat([keys, keys.clear(len(rows))]) if keys.width else keys
            found = {"rest_day": public.rest_day, "known_until": (public.known_until - EPOCH).days}
            remarks = public.remarks
        entries = entries.with_columns(name=pl.struct("source", "name").rank("dense").cast(pl.Int64) - 1)
        return cls(entries, keys, period_days, **found), remarks

    @cached_property
    def names(self) -> int:
        return self.entries["name"].n_unique()

    @cached_property
    def kinds(self) -> tuple[int, ...]:
        """Return each label's kind."""
        sources = self.entries.unique("name").sort("name")["source"].to_numpy()
        return tuple((sources[:, None] * len(DISTANCES) + np.arange(len(DISTANCES))).ravel().tolist())

    def labels_of(self, marks: Ints) -> Ints:
        """Return the label of each mark, and -1 for none."""
        labels = self.entries["name"].to_numpy()[:, None] * len(DISTANCES) + np.arange(len(DISTANCES))
        return np.append(labels, -1)[marks]

    def marks(self, days: Ints, groups: pl.DataFrame, group_index: Ints) -> Ints:
        """Return the marks of rows, as `entry * len(DISTANCES) + distance`, of shape (row, overlap) and padded with -1.

        Row `i` starts on `days[i]`, and has the keys of row `group_index[i]` of `groups`. It gets at most one mark from
        the public holidays, and one from each name among the events.
        """
        by_day = self._marks_by_day(pl.Series(days).unique().sort().to_numpy())
        rows = pl.DataFrame({"day": days, "group": group_index}).with_row_index("row")
        rows = rows.filter(pl.col("day").is_in(by_day["day"].unique().implode()))
        keys = [f"key{k}" for k in range(self.keys.width)]
        for key, column in zip(keys, self.keys, strict=True):
            of_entries, of_groups = self.key_codes(groups, column.name)
            by_day = by_day.with_columns(pl.Series(key, of_entries[by_day["entry"].to_numpy()]))
            rows = rows.with_columns(pl.Series(key, of_groups[rows["group"].to_numpy()]))
        parts = by_day.group_by(pl.lit(0).alias("all"), *(pl.col(key) >= 0 for key in keys))
        found = [pl.DataFrame(schema={"row": pl.UInt32, "layer": pl.Int64, "rank": pl.Int64, "mark": pl.Int64})]
        for (_, *is_given), part in parts:
            on = ["day", *(key for key, given in zip(keys, is_given, strict=True) if given)]
            found.append(rows.join(_best(part, on), on=on).select(found[0].columns))
        pairs = pl.concat(found)
        pairs = (_best(pairs, ["row"]) if keys else pairs).sort("row", "layer")
        marked = pairs["row"].to_numpy()
        places = np.arange(len(marked)) - np.searchsorted(marked, marked)
        marks = np.full((len(days), places.max(initial=-1) + 1), -1)
        marks[marked, places] = pairs["mark"].to_numpy()
        return marks

    def key_codes(self, groups: pl.DataFrame, name: str) -> tuple[Ints, Ints]:
        """Return a key of the entries (-1 for a null) and of `groups` as codes, equal where the labels are."""
        listed, own = self.keys, pl.DataFrame({name: as_labels(groups[name]).str.strip_chars()})
        codes = np.where(listed[name].is_null().to_numpy(), -1, first_match(listed, listed, [name]))
        return codes, first_match(own, listed, [name])

    def _marks_by_day(self, days: Ints) -> pl.DataFrame:
        """Return every mark on the periods that start on these sorted `days`, with its `layer` and its `rank` there."""
        first, last, name, source = (self.entries[one].to_numpy() for one in ("first", "last", "name", "source"))
        length, parts = self.period_days, []
        # A week has its two neighbours, and a longer period is not moved by a day outside it.
        reach = len(DISTANCES) if length == 1 else len(DISTANCES) - 1 if length <= DAYS_IN_WEEK else 1
        for place, distance in enumerate(DISTANCES[:reach]):
            earliest = (last if distance > 0 else first) + (distance - 1) * length + 1
            latest = (first if distance < 0 else last) + distance * length
            starts, ends = np.searchsorted(days, earliest), np.searchsorted(days, latest, "right")
            entry = np.repeat(np.arange(len(first)), ends - starts)
            within = np.arange(len(entry)) - np.searchsorted(entry, entry)
            columns = {
                "day": days[starts[entry] + within],
                "entry": entry,
                "layer": np.where(source == Source.EVENT, name, -1)[entry],
                "rank": place * len(Source) + source[entry],
                "mark": entry * len(DISTANCES) + place,
            }
            parts.append(pl.DataFrame(columns))
        return pl.concat(parts)

    def is_closed(self, days: Ints, group_index: Ints, *, with_zeros: bool = False) -> Mask:
        """Mark the rows whose shop has always been closed on that special day."""
        closed, is_closed = self.closed_with_zeros if with_zeros else self.closed, np.zeros(len(days), dtype=bool)
        for first, last, name in self.closures_within(days).select("first", "last", "name").rows():
            rows = np.flatnonzero((first <= days) & (days <= last))
            is_closed[rows] |= np.isin(group_index[rows] * self.names + name, closed)
        return is_closed

    def closes_any(self, days: Ints) -> Mask:
        """Mark the days on which some shop has always been closed."""
        spans = self.closures_within(days).select("first", "last").to_numpy()
        return np.any((spans[:, :1] <= days) & (days <= spans[:, 1:]), axis=0)

    def closures_within(self, days: Ints) -> pl.DataFrame:
        """Return the entries, from the first of these days to the last, on which some shop has always been closed."""
        if not (len(self.closed) and len(days)):
            return self.entries.clear()
        is_closure = pl.col("name").is_in(np.unique(self.closed % self.names).tolist())
        return self.for_all_groups.filter(is_closure, pl.col("last") >= days.min(), pl.col("first") <= days.max())

    @cached_property
    def for_all_groups(self) -> pl.DataFrame:
        """Return the entries that name no group."""
        is_keyed = np.any([column.is_not_null().to_numpy() for column in self.keys], axis=0)
        return self.entries.filter(~is_keyed) if self.keys.width else self.entries


def is_own_day(marks: Ints) -> Mask:
    """Mark the rows whose period holds a special day, and is not merely near one."""
    return np.any((marks >= 0) & (marks % len(DISTANCES) == 0), axis=1)


def _best(marks: pl.DataFrame, among: list[str]) -> pl.DataFrame:
    """Keep the mark of the lowest rank in each layer, among the rows that agree in these columns."""
    return marks.sort("rank", "mark").unique([*among, "layer"], keep="first")
