"""Columns that follow from a row's time: its hour and weekday, the season, a trend and the period's length."""

import numpy as np
import polars as pl

from fractile._types import Ints, Mask
from fractile.demand.history.date_rules import DAYS_IN_YEAR, MONTHS_IN_YEAR, WEEKDAYS
from fractile.demand.history.periods import DAY, Timeline
from fractile.demand.spec import Spec
from fractile.tables.times import DAYS_IN_WEEK
from fractile.tables.totals.periods import HOUR

# Two waves, of a year and of half a year, allow a lopsided season at a cost of four coefficients.
_HARMONICS = (1, 2)
# Over less than nine months the waves are nearly collinear, and swing wildly just beyond the history.
_LEAST_SEASON_DAYS = 270
LEARNT_SEASON_DAYS = 390
"""The default model's season needs thirteen months: a year, and a month in which to see whether it repeats."""
# An automatic term needs its cycle to come round this often, or it could not be told from a moving level.
_LEAST_CYCLES = 2
# A year of whole weeks, so that the weekday is the same.
_WEEKS_IN_YEAR = 52
_WEEKS_YEAR_DAYS = _WEEKS_IN_YEAR * DAYS_IN_WEEK
_CYCLE_DAYS = {"hour": 1, "weekday": DAYS_IN_WEEK, "season": _WEEKS_YEAR_DAYS}
# Numbers may count days, months or weeks. A fit finds which of these cycles there is.
_CYCLES_OF_NUMBERS = [DAYS_IN_WEEK, MONTHS_IN_YEAR, _WEEKS_IN_YEAR]
_SUFFIXES = {
    "hour": ["hour"],
    "weekday": ["weekday"],
    "season": [f"{wave}{harmonic}" for harmonic in _HARMONICS for wave in ("sin", "cos")],
    "trend": ["trend"],
    "length": ["length"],
}


def suitable_calendar(times: pl.Series, timeline: Timeline) -> list[str]:
    """Return the calendar terms, such as "weekday", whose cycle is two periods or more and fits twice in `times`."""
    if not timeline.has_dates:
        return []
    span = np.ptp(times.alias("time").drop_nulls().dt.epoch("us").to_numpy())
    terms = [term for term, days in _CYCLE_DAYS.items() if timeline.step_days <= days / 2]
    terms += ["length"] if timeline.cycle > 1 else []
    return [term for term in terms if spans_enough_cycles(term, np.array(span), timeline)]


def spans_enough_cycles(term: str, spans: Ints, timeline: Timeline) -> Mask:
    """Return whether each history covers two cycles of a calendar `term`. `spans` are first-to-last microseconds."""
    cycle_days = timeline.cycle * timeline.step_days if term == "length" else _CYCLE_DAYS[term]
    return spans / DAY + timeline.step_days >= _LEAST_CYCLES * cycle_days


def cycles_of(timeline: Timeline) -> list[int]:
    """Return candidate seasonal cycles in periods: a day, week and year if over one, or 7, 12 and 52 if undated."""
    if not timeline.has_dates:
        return _CYCLES_OF_NUMBERS
    if timeline.unit == "months":
        lengths = [MONTHS_IN_YEAR / timeline.step]
    else:
        # Among days, some feasts keep their weekday and others their date.
        days = [DAYS_IN_WEEK, _WEEKS_YEAR_DAYS, int(DAYS_IN_YEAR)] if timeline.step == DAY else [*_CYCLE_DAYS.values()]
        lengths = [length * DAY / timeline.step for length in days]
    return [round(length) for length in lengths if round(length) > 1]


def calendar_names(spec: Spec) -> list[str]:
    """Return the names of the columns that `spec.calendar` asks for, such as `date_sin1`."""
    return [f"{spec.time}_{suffix}" for term in _SUFFIXES if term in spec.calendar for suffix in _SUFFIXES[term]]


def season_names(spec: Spec) -> list[str]:
    return [f"{spec.time}_{suffix}" for suffix in _SUFFIXES["season"]]


def too_short_for_season(times: pl.Series, pool_index: Ints) -> Mask:
    """Return, for each row, whether its pool's dates span under 270 days, too few to fit a yearly season."""
    rows = pl.DataFrame({"pool": pool_index, "day": times.dt.epoch("d")})
    span = (pl.col("day").max() - pl.col("day").min()).over("pool")
    return rows.select(span < _LEAST_SEASON_DAYS).to_series().to_numpy()


def calendar_columns(times: pl.Series, timeline: Timeline, spec: Spec) -> list[pl.Series]:
    """Return the columns for `spec.calendar`: labels for hour, weekday and length, yearly waves, and a trend."""
    if not timeline.has_dates and (dated := set(spec.calendar) - {"trend"}):
        raise ValueError(f'The calendar term "{min(dated)}" needs dates, but "{spec.time}" holds numbers.')
    times, columns = times.alias("time"), []
    if "hour" in spec.calendar:
        clock = times.cast(pl.Datetime) if times.dtype == pl.Date else times
        half = (clock.dt.minute() >= 30) & (timeline.step >= HOUR / 2)
        columns.append(clock.dt.strftime("%H") + half.replace_strict({True: ":30", False: ":00"}, default=None))
    if "weekday" in spec.calendar:
        columns.append(pl.Series(["", *WEEKDAYS]).gather(times.dt.weekday()))
    if "season" in spec.calendar:
        angle = times.dt.ordinal_day() * (2 * np.pi / DAYS_IN_YEAR)
        for harmonic in _HARMONICS:
            columns += [(harmonic * angle).sin(), (harmonic * angle).cos()]
    if "trend" in spec.calendar:
        columns.append(timeline.periods(times))
    if "length" in spec.calendar:
        # A date may start its period or end it, so the term is the place in the cycle and not the length itself.
        columns.append("month " + (timeline.periods(times) % timeline.cycle + 1).cast(pl.String))
    return [column.alias(name) for column, name in zip(columns, calendar_names(spec), strict=True)]
