"""Columns that follow from a row's time: its weekday, the season and a trend."""

import numpy as np
import polars as pl

from fractile._types import Ints, Mask
from fractile.demand.history.periods import Timeline
from fractile.demand.spec import Spec

_DAYS_IN_YEAR = 365.25
# Two waves, of a year and of half a year, allow a lopsided season at a cost of four coefficients.
_HARMONICS = (1, 2)
# Over less than nine months the waves are nearly collinear, and swing wildly just beyond the history.
_LEAST_SEASON_DAYS = 270
_SUFFIXES = {
    "weekday": ["weekday"],
    "season": [f"{wave}{harmonic}" for harmonic in _HARMONICS for wave in ("sin", "cos")],
    "trend": ["trend"],
}


def calendar_names(spec: Spec) -> list[str]:
    """The names of the columns that `spec.calendar` asks for, such as `date_sin1`."""
    return [f"{spec.time}_{suffix}" for term in _SUFFIXES if term in spec.calendar for suffix in _SUFFIXES[term]]


def season_names(spec: Spec) -> list[str]:
    return [f"{spec.time}_{suffix}" for suffix in _SUFFIXES["season"]]


def too_short_for_season(times: pl.Series, pool_index: Ints) -> Mask:
    """For each row, whether its pool's rows span too little of a year for the season to be learnt."""
    rows = pl.DataFrame({"pool": pool_index, "day": times.dt.epoch("d")})
    span = (pl.col("day").max() - pl.col("day").min()).over("pool")
    return rows.select(span < _LEAST_SEASON_DAYS).to_series().to_numpy()


def calendar_columns(times: pl.Series, timeline: Timeline, spec: Spec) -> list[pl.Series]:
    """The weekday is a category, and the trend counts periods."""
    if not timeline.has_dates and (dated := set(spec.calendar) - {"trend"}):
        raise ValueError(f'The calendar term "{min(dated)}" needs dates, but "{spec.time}" holds numbers.')
    times, columns = times.alias("time"), []
    if "weekday" in spec.calendar:
        columns.append(times.dt.strftime("%a"))
    if "season" in spec.calendar:
        angle = times.dt.ordinal_day() * (2 * np.pi / _DAYS_IN_YEAR)
        for harmonic in _HARMONICS:
            columns += [(harmonic * angle).sin(), (harmonic * angle).cos()]
    if "trend" in spec.calendar:
        columns.append(timeline.periods(times))
    return [column.alias(name) for column, name in zip(columns, calendar_names(spec), strict=True)]
