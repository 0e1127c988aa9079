"""A row's signals as they were known at a given period, and the forecast that a fit's weights make of them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from fractile._types import Floats, Ints, Mask
from fractile.demand.fit.intraday.grid import Targets
from fractile.demand.fit.intraday.parameters import DAY, LARGEST_CHANGE, WAVES, DayTrack, Windows
from fractile.demand.fit.intraday.signals import PastDays
from fractile.demand.fit.moving.parameters import Level
from fractile.demand.fit.moving.signals import TrackIndex
from fractile.demand.history.terms import ColumnRoles
from fractile.tables.totals.periods import HOURS_IN_DAY


def day_waves(clock: Ints, slots: int) -> Floats:
    """Return the waves of the day at each time, of shape (row, wave)."""
    angles = 2 * np.pi * np.arange(slots)[:, None] / slots * np.arange(1, 1 + WAVES // 2)
    return np.column_stack([np.ones(slots), np.sin(angles), np.cos(angles)])[clock % slots]


def driver_effects(
    level: Level, coefs: Floats, z: Floats, fits: Ints, waves: Floats, roles: ColumnRoles
) -> tuple[Floats, Floats]:
    """Return what `coefs` add to the drivers' log effect at each row's time of day, and that effect with it."""
    correction = np.zeros(len(z))
    for column in np.flatnonzero(coefs.any(axis=(0, 2))):
        correction += z[:, column] * np.einsum("ij,ij->i", waves, coefs[fits, column])
    correction = np.clip(correction, -LARGEST_CHANGE, LARGEST_CHANGE)
    return correction, correction + level.effects.driver_effect(z, fits, roles.is_offer & ~roles.follows_price)


def without_false_drivers(rows: DayTrack, level: Level, windows: Windows) -> DayTrack:
    """Take out of each past row a large effect of its drivers that its demand contradicts, as a faulty sensor has."""
    fits, drivers = level.track.group_index, rows.log_drivers
    damping, demand = windows.damping(level.smoothing.dispersion)[fits], np.maximum(level.track.demand, 0)
    with_them, without = (
        np.abs(np.log((demand + damping) / (level.first_level[fits] * np.exp(logs) + damping)))
        for logs in (rows.log_effects, rows.log_effects - drivers)
    )
    is_false = with_them > without + windows.false_effect
    return DayTrack(rows.clock, rows.log_effects - drivers * is_false, drivers * ~is_false)


def weighed(signals: Floats, coefs: Floats) -> Floats:
    """Return the logarithm of each row's correction, from its signals and its weights."""
    return np.clip(np.einsum("ij,ij->i", signals, coefs), -LARGEST_CHANGE, LARGEST_CHANGE)


@dataclass(frozen=True)
class DayFeatures:
    """Rows to forecast. The methods take weights of the shape (fit, horizon, signal)."""

    fits: Ints
    horizon_place: Floats
    """Where each row's horizon lies among those with weights: 1.5 is between the second and the third."""
    log_level: Floats
    log_effect: Floats
    mean_signals: Floats
    correction_range: Floats
    """Shape (row, 2): the least and the most that the signals may add to the log level."""
    log_error: Floats
    """The group's mean error, as a share of demand."""
    error_signals: Floats
    log_sparse_mean: Floats
    """Below this mean, a count is mostly zero. It is minus infinity for sales that are not counts."""

    def at_horizons(self, coefs: Floats) -> Floats:
        """Return each row's weights, interpolated at its horizon."""
        below = np.minimum(self.horizon_place.astype(int), coefs.shape[1] - 2)
        near, far = coefs[self.fits, below], coefs[self.fits, below + 1]
        return near + (self.horizon_place - below)[:, None] * (far - near)

    def log_mean(self, coefs: Floats) -> Floats:
        correction = weighed(self.mean_signals, self.at_horizons(coefs))
        return self.log_level + self.log_effect + np.clip(correction, *self.correction_range.T)

    def scale_signals(self, log_mean: Floats) -> Floats:
        """Return the regressors of the error's scale: the forecast over the level, the others, and a constant."""
        return np.column_stack([log_mean - self.log_level, self.error_signals, np.ones(len(log_mean))])

    def log_scale(self, log_mean: Floats, coefs: Floats) -> Floats:
        """Return the log of the error's scale. For rare counts it follows the root of the mean, as Poisson's does."""
        fitted = log_mean + self.log_error + weighed(self.scale_signals(log_mean), self.at_horizons(coefs))
        return fitted + np.maximum(self.log_sparse_mean - log_mean, 0) / 2


@dataclass(frozen=True)
class DayMemory:
    """A track, with the demand that was `expected` of each of its rows at the midnight before."""

    past: PastDays
    expected: Floats
    whole_day_coefs: Floats
    """Shape (fit, signal): the weights in `expected` of the signals that are the same for all of a day."""
    whole_day_parts: Floats
    """What those and the level make up of each row's log expectation."""
    is_whole: Mask
    """For each fit, whether its sales are counts."""

    @classmethod
    def of(cls, past: PastDays, level: Floats, signals: Floats, coefs: Floats, is_whole: Mask) -> Self:
        """Remember a track, from what `PastDays.day_signals` gives for each of its rows, and each fit's weights."""
        is_whole_day = [window.hours == DAY for window in past.windows.days]
        whole_day_coefs, fits = (
            coefs * np.pad(is_whole_day, (0, coefs.shape[1] - len(is_whole_day))),
            past.grid.group_index,
        )
        expected = level * past.effect * np.exp(weighed(signals, coefs[fits]))
        return cls(past, expected, whole_day_coefs, np.log(level) + weighed(signals, whole_day_coefs[fits]), is_whole)

    @cached_property
    def index(self) -> TrackIndex:
        return TrackIndex(self.past.level)

    @cached_property
    def horizons(self) -> Ints:
        """Return the horizons, in periods, that have weights of their own."""
        periods = np.array(self.past.windows.horizon_hours) * self.past.grid.slots / HOURS_IN_DAY
        return np.unique(np.append(periods, 1).round().clip(1)).astype(np.int64)

    def features(self, fits: Ints, periods: Ints, as_of: Ints, rows: DayTrack) -> DayFeatures:
        """Return the signals for forecasting `rows`, of these fits and periods, from the rows up to periods `as_of`."""
        past, (count, last) = self.past, self.index.known(fits, as_of)
        # A group without rows still has its pool's, but for the hour by which the clocks may have changed since.
        shared_origin = rows.clock - (periods - as_of) - past.grid.slots // HOURS_IN_DAY
        targets = Targets(fits, rows.clock, np.where(count > 0, past.grid.reached[last], shared_origin))
        level, days = past.day_signals(targets, rows.log_drivers)
        last = np.where(count > 0, last, -1)
        error, errors = past.error_signals(self.expected, targets, last)
        horizon, driver_change = (
            np.maximum(self.index.horizons(fits, periods, as_of), 1),
            days[:, len(past.windows.days)],
        )
        sparse_mean = np.log(past.windows.sparse_count / past.level.effects.scaling.units)
        latest = past.latest_ratios(past.demand, self.expected, fits, last)
        # Once a day has ended, its errors are in the signals of whole days, and must not count a second time.
        absorbed = np.log(level) + weighed(days, self.whole_day_coefs[fits]) - self.whole_day_parts[last]
        latest -= (absorbed * (count > 0))[:, None]
        return DayFeatures(
            fits=fits,
            horizon_place=np.interp(np.log(horizon), np.log(self.horizons), np.arange(len(self.horizons))),
            log_level=np.log(level),
            log_effect=rows.log_effects,
            mean_signals=np.column_stack([days, latest]),
            correction_range=past.correction_range(targets, latest),
            log_error=np.log(error),
            error_signals=np.column_stack([errors, rows.log_drivers, np.abs(driver_change)]),
            log_sparse_mean=np.where(self.is_whole, sparse_mean, -np.inf)[fits],
        )
