"""The periods from the planned ones on, closed ones included, for a plan that must look further ahead than its rows."""

import datetime as dt
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from fractile._types import Floats, Ints, Mask
from fractile.demand.fit.moving.persistence import error_correlations
from fractile.demand.fitted import FittedModel
from fractile.demand.history.dates import first_days
from fractile.demand.history.periods import Timeline
from fractile.demand.history.schedule import infer_calendar
from fractile.demand.history.usual_drivers import usual_values
from fractile.demand.predict.carried import with_carried_values
from fractile.demand.predict.foreign import foreign_rows, own_keys, own_times
from fractile.demand.predict.next_periods import next_times
from fractile.demand.predict.upcoming import UpcomingInGroups, upcoming_rows
from fractile.demand.protocol import CORRELATED_PERIODS, Demand, UpcomingRows
from fractile.tables.clean import CleanTable
from fractile.tables.frames import require_columns
from fractile.tables.times import on_the_clock_of, on_the_local_clock, times

# Without a time column, each group's rows are periods 1, 2, 3, ..., and other tables name them in this column.
_COUNTED = "period"
_COUNTING = Timeline("number", 1.0, 0.0)
# Fractional times agree only to rounding, and a reading may be early by this share of a period.
_EARLY_SHARE = 1e-3


@dataclass(frozen=True)
class PeriodGrid:
    """Consecutive periods for each of some groups. A *step* counts them from the group's first, which is 0."""

    times: pl.Series
    """The times of each distinct calendar, one calendar after another."""
    calendar: Ints
    """Each group's calendar."""
    is_open: Mask
    opens_weekly: Mask
    """Both have the shape (group, step). The second goes by the usual week alone, without holidays and events."""

    def at(self, groups: Ints, steps: Ints) -> pl.Series:
        """Return the time of each group's step."""
        return self.times.gather(self.calendar[groups] * self.is_open.shape[1] + steps)

    @property
    def weekdays(self) -> Ints:
        """Return each period's day of the week, from 0 for Monday, in the shape (group, step)."""
        days = on_the_local_clock(self.times).dt.weekday().to_numpy().astype(np.int64) - 1
        return days.reshape(-1, self.is_open.shape[1])[self.calendar]

    def steps_of(self, groups: Ints, wanted: pl.Series) -> Ints:
        """Return the step in which each group's time falls: -1 before the first, and the last one after that."""
        known, sought = (_as_numbers(one) for one in (self.times, wanted))
        known, steps = known.reshape(-1, self.is_open.shape[1]), np.empty(len(groups), dtype=np.int64)
        sought = sought + _EARLY_SHARE * (known[:, 1] - known[:, 0]).min()
        for calendar in np.unique(self.calendar[groups]):
            rows = self.calendar[groups] == calendar
            steps[rows] = np.searchsorted(known[calendar], sought[rows], "right") - 1
        return steps


def _as_numbers(values: pl.Series) -> Floats:
    return (values.dt.epoch("us") if values.dtype.is_temporal() else values).cast(pl.Float64).to_numpy()


@dataclass(frozen=True)
class Future(ABC):
    """What a model knows of the periods around its `upcoming` rows."""

    upcoming: UpcomingRows
    by: list[str]
    time: str | None
    times: pl.Series
    """Each upcoming row's time, even if it was given none."""
    timeline: Timeline

    @property
    def time_column(self) -> str:
        """Return the column in which other tables name a period."""
        return self.time or _COUNTED

    @property
    def periods_in_week(self) -> int | None:
        """Return the periods in a week, or None unless each lies within one day."""
        return self.timeline.cycles[-1] if self.timeline.cycles else None

    def read_times(self, column: pl.Series, *, at_end: bool = False) -> pl.Series:
        """Parse a column of times, and put it on the upcoming rows' clock. Raise if it is of the other kind.

        Where a day has several periods, a plain date means its first one, or with `at_end` its last.
        """
        has_dates, kind = self.timeline.has_dates, self.times.dtype
        found = times(column, counts_periods=not has_dates).alias("time")
        if found.dtype.is_temporal() != has_dates:
            kinds = ("numbers", "dates") if has_dates else ("dates", "period numbers")
            raise ValueError(f'"{column.name}" holds {kinds[0]}, but the planned periods are {kinds[1]}.')
        if found.dtype == pl.Date and self.timeline.divides_a_day:
            # This moment lies in that period, wherever in the day the periods start.
            span = dt.timedelta(days=1) if at_end else dt.timedelta(microseconds=self.timeline.step)
            found = found.cast(pl.Datetime) + (span - dt.timedelta(microseconds=2 * _EARLY_SHARE * self.timeline.step))
        if self.timeline.unit == "months" and (self.times.dt.day() == self.times.dt.month_end().dt.day()).all():
            # Months that are named by their last day hold the days before it.
            found = found.dt.month_end()
        if not has_dates or (getattr(kind, "time_zone", None) and getattr(found.dtype, "time_zone", None)):
            return found
        return on_the_clock_of(on_the_local_clock(found), kind)

    def periods(self, rows: Ints, width: int) -> PeriodGrid:
        """Return `width` periods for each of these upcoming rows, from its own on."""
        starts, calendar = np.unique(_as_numbers(self.times)[rows], return_index=True, return_inverse=True)[1:]
        is_open = np.ones((len(rows), width), dtype=bool)
        return PeriodGrid(self._consecutive(rows[starts], width), calendar, is_open, is_open)

    def _consecutive(self, rows: Ints, width: int) -> pl.Series:
        """Return the times of `width` periods from each row's on, one row after another."""
        steps = pl.Series(np.tile(np.arange(width), len(rows)))
        return self.timeline.following(self.times.gather(np.repeat(rows, width)), steps)

    @abstractmethod
    def extended(self, sources: Ints, later: pl.Series) -> UpcomingRows:
        """Return the upcoming rows, and then a usual one at each `later` time, of the group of its row in `sources`."""

    def error_correlations(self, rows: Ints) -> Floats:
        """Return, for each of these rows, how its forecast's error correlates with those of the next periods."""
        return np.zeros((len(rows), CORRELATED_PERIODS))

    def has_history(self, keys: pl.DataFrame) -> Mask:
        """Tell for each row of `keys` whether the model knows its group, planned or not."""
        return np.zeros(len(keys), dtype=bool)

    def _repeated(self, sources: Ints, later: pl.Series) -> tuple[pl.DataFrame, pl.DataFrame]:
        """Return the upcoming rows with their times, and copies of the `sources` at the `later` times."""
        frame = self.upcoming.frame
        if self.time is None:
            return frame, frame[sources]
        frame = frame.with_columns(self.times.alias(self.time))
        return frame, frame[sources].with_columns(later.alias(self.time))


def _counted_periods(upcoming: UpcomingRows) -> pl.Series:
    """Number each group's rows from 1."""
    groups = pl.DataFrame({"group": upcoming.series_index})
    return groups.select(time=pl.int_range(1, pl.len() + 1).over("group")).to_series()


@dataclass(frozen=True)
class ForeignFuture(Future):
    """The future of a user's own model, which is always open."""

    model: Demand

    @classmethod
    def of(cls, model: Demand, upcoming: UpcomingRows) -> Self:
        (by, time), frame = own_keys(model), upcoming.frame
        require_columns(frame, [*by, *filter(None, [time])], " in the upcoming rows, though the model names it")
        if time is None:
            return cls(upcoming, by, None, _counted_periods(upcoming), _COUNTING, model)
        own, timeline = own_times(frame, time).alias("time"), _COUNTING
        if own.has_nulls():
            raise ValueError(f'Upcoming row {own.is_null().arg_true()[0] + 1} has no "{time}". Give it one.')
        if own.dtype.is_temporal():
            order = np.lexsort((upcoming.period_index, upcoming.series_index))
            groups = np.unique(upcoming.series_index[order], return_inverse=True)[1]
            timeline = infer_calendar(own.gather(order), groups, per=None, has_lags=False, name_group=str).timeline
        return cls(upcoming, by, time, own, timeline, model)

    def extended(self, sources: Ints, later: pl.Series) -> UpcomingRows:
        return foreign_rows(self.model, pl.concat(self._repeated(sources, later), how="vertical_relaxed"))


@dataclass(frozen=True)
class FittedFuture(Future):
    """The future of a fitted model, with its opening times, its calendar and each group's usual drivers."""

    model: FittedModel

    @classmethod
    def of(cls, model: FittedModel, upcoming: UpcomingRows) -> Self:
        by, time, timeline, frame = model.spec.by, model.spec.time, model.digest.timeline, upcoming.frame
        if time is None or timeline is None:
            return cls(upcoming, by, None, _counted_periods(upcoming), _COUNTING, model)
        own = next_times(model, upcoming.group_index, together=True).alias("time")
        if time in frame.columns and frame[time].count():
            if frame[time].dtype.is_temporal() != timeline.has_dates:
                raise ValueError(
                    f'Column "{time}" holds dates in one of history and upcoming, and numbers in the other.'
                )
            own = frame[time].alias("time").fill_null(own.cast(frame[time].dtype))
        return cls(upcoming, by, time, own, timeline, model)

    def periods(self, rows: Ints, width: int) -> PeriodGrid:
        digest, groups = self.model.digest, self.upcoming.group_index[rows]
        patterns = [one.pattern_index for one in [digest.opening] if one]
        patterns += [one.rule_index for one in [digest.schedule] if one]
        keys = np.column_stack([_as_numbers(self.times)[rows], *(np.append(one, 0)[groups] for one in patterns)])
        starts, calendar = np.unique(keys, axis=0, return_index=True, return_inverse=True)[1:]
        grid, calendar = self._consecutive(rows[starts], width), calendar.ravel()
        if digest.schedule and self.time:
            by_step = [self.times.gather(rows[starts])]
            for _ in range(width - 1):
                by_rule = digest.schedule.following(by_step[-1], groups[starts], digest.latest_rows[self.time])
                by_step.append(by_rule.fill_null(self.timeline.following(by_step[-1])))
            grid = pl.concat(by_step).gather(np.arange(len(grid)).reshape(width, -1).T.ravel())
        is_open = weekly = np.ones((len(rows), width), dtype=bool)
        if digest.opening:
            is_closed = digest.opening.is_closed(grid, np.repeat(groups[starts], width))
            is_open = weekly = ~is_closed.reshape(-1, width)[calendar]
        if digest.events:
            days = first_days(grid, self.timeline).reshape(-1, width)[calendar]
            is_open = weekly & ~digest.events.is_closed(days.ravel(), np.repeat(groups, width)).reshape(-1, width)
        return PeriodGrid(grid, calendar, is_open, weekly)

    def extended(self, sources: Ints, later: pl.Series) -> UpcomingRows:
        model, (planned, frame) = self.model, self._repeated(sources, later)
        groups, price, recent = self.upcoming.group_index[sources], model.spec.price, model.digest.recent_drivers
        usual = pl.Series(price, self.upcoming.median_price[sources], nan_to_null=True)
        frame = frame.with_columns(usual.alias("price").fill_null(frame[price].alias("price")).alias(price))
        if recent is not None:
            has_history = pl.Series((groups >= 0) & model.digest.is_fitted[groups])
            frame = frame.with_columns(
                pl.when(has_history).then(usual_values(recent, name, groups)).otherwise(frame[name]).alias(name)
                for name in model.driver_columns
            )
        kept = [name for name in frame.columns if name not in (price, *model.driver_columns)]
        if len(frame):
            frame, _ = with_carried_values(model, frame, groups, [], kept)
        return upcoming_rows(model, CleanTable(pl.concat([planned, frame], how="diagonal_relaxed")))

    def error_correlations(self, rows: Ints) -> Floats:
        if (level := self.model.fit.level) is None:
            return super().error_correlations(rows)
        assert isinstance(self.upcoming, UpcomingInGroups)
        return error_correlations(level)[self.upcoming.terms.fit_index[rows]]

    def has_history(self, keys: pl.DataFrame) -> Mask:
        return self.model.group_index(keys) >= 0
