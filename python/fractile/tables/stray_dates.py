"""Detection of dates with a mistyped year, as distinct from the first days after a long closure."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from fractile._types import Floats, Ints, Mask
from fractile.tables.times import DAYS_IN_WEEK, on_the_local_clock

# Up to this many dates are suspect if they lie so many days, and so many usual gaps, beyond all the others.
_MOST_DATES, _APART_DAYS, _APART_GAPS = 3, 14, 3
# Beyond the first of these, a wrong year is likelier than a closing. Beyond the second, no season explains the gap.
_FAR_DAYS, _NO_SEASON_DAYS = 300, 730
# A corrected date fills a hole if it is within this many days of a known date, which allows for a long weekend.
_HOLE_DAYS = 4
# So many of the suspect rows are tried in another year, which bounds the time for a whole day of receipt lines.
_TRIED_ROWS = 20
_SHORTEST_MONTH = 28


@dataclass(frozen=True)
class _OutlyingDates:
    """A few dates at the start or the end of a history that a long gap separates from all the others."""

    direction: int
    """1 if they lie after the others, and -1 if before."""
    inner_day: int
    """The nearest of the other dates, in days since 1970."""
    gap: int
    """The number of days from `inner_day` to the nearest outlying date."""
    usual_gap: float
    """The median number of days between the other dates."""
    are_scattered: bool
    """Whether the outlying dates are also far from each other. False for a run of successive periods."""
    has_seasons: bool
    """Whether the other dates have gaps of most of a year too, as those of a seasonal shop do."""


def _epoch_days(times: pl.Series) -> pl.Series:
    """Return each time's local date as the number of days since 1970."""
    return on_the_local_clock(times.alias("time")).dt.epoch("d")


def _find_outlying_dates(days: pl.Series) -> Iterator[_OutlyingDates]:
    """Yield each set of a few latest or earliest days that an unusually long gap separates from the others."""
    for direction in (1, -1):
        distinct = np.sort(direction * days.unique().drop_nulls().to_numpy())
        gaps = np.diff(distinct)
        for count in range(min(_MOST_DATES, len(distinct) // 2), 0, -1):
            usual = float(np.median(others)) if len(others := gaps[:-count]) else 1
            if gaps[-count] > max(_APART_DAYS, _APART_GAPS * usual):
                are_scattered = bool(np.all(gaps[-count:] > _APART_GAPS * usual))
                has_seasons = bool(np.any(others[_MOST_DATES:] > _FAR_DAYS) or np.sum(others > _FAR_DAYS) > 1)
                yield _OutlyingDates(
                    direction, direction * distinct[-count - 1], gaps[-count], usual, are_scattered, has_seasons
                )


def mistyped_years(times: pl.Series, group_index: Ints | pl.Series) -> Mask:
    """Return a mask of the rows whose year seems mistyped, given each row's time and the index of its group.

    Only the few earliest or latest dates are suspect, and only if a long gap separates them from the rest. They are
    marked if a change of year would move them into holes in their groups' histories, or if they are scattered and too
    far off for a seasonal closure to explain.
    """
    is_stray = np.zeros(len(times), dtype=bool)
    if not times.dtype.is_temporal():
        return is_stray
    for end in _find_outlying_dates(days := _epoch_days(times)):
        values, groups = days.cast(pl.Float64).to_numpy(), np.asarray(group_index)
        beyond = end.direction * values > end.direction * end.inner_day
        if 2 * beyond.sum() >= len(values):
            continue
        fits = {
            _fit_in_another_year(values[row], values[(groups == groups[row]) & ~beyond & ~np.isnan(values)], end)
            for row in np.flatnonzero(beyond)[:_TRIED_ROWS]
        }
        is_far = end.gap > _NO_SEASON_DAYS or (end.gap > _FAR_DAYS and "taken" not in fits and not end.has_seasons)
        if fits == {"hole"} or (is_far and end.are_scattered):
            is_stray |= beyond
    return is_stray


def _fit_in_another_year(day: float, own_days: Floats, end: _OutlyingDates) -> str:
    """Move an outlying `day` by whole years to the near end of the history, and say how it fits its group's days.

    `own_days` are the group's other days, all in days since 1970, and `end` describes the outlying dates that `day` is
    among. Return "taken" if `own_days` already has the moved date, "hole" if that date lies close to one of them and on
    a weekday that they include (any weekday for monthly data), and else "neither".
    """
    own = np.unique(own_days)
    if not len(own):
        return "neither"
    reach = max(_HOLE_DAYS, 1.1 * end.usual_gap)
    years = int(np.ceil((end.direction * (day - end.inner_day) - reach) / 366))
    meant = pl.Series([int(day)]).cast(pl.Date).dt.offset_by(f"{-end.direction * max(years, 1)}y").cast(pl.Int64)[0]
    if meant in own:
        return "taken"
    place = int(np.searchsorted(own, meant))
    is_open = end.usual_gap >= _SHORTEST_MONTH or meant % DAYS_IN_WEEK in own % DAYS_IN_WEEK
    return "hole" if is_open and np.abs(own[max(place - 1, 0) : place + 1] - meant).max() <= reach else "neither"


def about_a_late_end(times: pl.Series) -> list[str]:
    """Return a list with one warning if the last few dates follow the others by most of a year, else an empty list."""
    ends = _find_outlying_dates(_epoch_days(times)) if times.dtype.is_temporal() else ()
    late = next((end for end in ends if end.direction > 0 and end.gap > _FAR_DAYS and not end.has_seasons), None)
    if late is None:
        return []
    first = np.datetime64(int(late.inner_day + late.gap), "D")
    return [
        f'The dates in "{times.name}" jump by {late.gap:,} days to {first}, '
        "and the plan follows on from there. If that year is mistyped, correct it."
    ]
