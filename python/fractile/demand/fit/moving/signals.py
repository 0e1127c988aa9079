"""What the earlier rows say about a period: levels at several half-lives, recent errors, and past surprises.

The signals of the mean are those levels; the effects of drivers and the calendar; the last rows' price and drivers, for
the dip after a promotion; the history's age; the size of its errors; all groups' latest surprise, which is the
logarithm of demand over its one-step forecast; and the surprises at the same point of earlier cycles. None follows the
row's own price: that could improve a forecast, but would spoil the choice of a price.

The signals of the error's scale are the mean, the effect against recent ones, recent errors against all, and how few
rows are known.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from fractile._types import Floats, Ints, Mask
from fractile.demand.fit.moving.parameters import Level, Smoothing, Track
from fractile.demand.tolerances import LEAST_ERROR
from fractile.solvers.filters import OneStep, Series, one_step, running_sums

_LAST, _RECENT, _MIDDLING, _LONG, _ALL = range(5)
"""The places of the signals' half-lives."""
MOST_CYCLES = 3


@dataclass(frozen=True)
class Signals:
    """The predictors of each row to forecast. They are logarithms of ratios, and zero where nothing is known."""

    log_level: Floats
    """The level at the group's own half-life."""
    other_levels: Floats
    """Shape (row, signal): the levels at the other half-lives, over that one."""
    state: Floats
    """The history's age, and the size of its errors."""
    pools_surprise: Floats
    """The mean log ratio of demand to forecast ("surprise") over the row's pool, in the last known period."""
    dips: Floats
    """The last rows' effects of price and drivers, against the usual. After a promotion, customers have stocked up."""
    own_cycles: Floats
    pools_cycles: Floats
    """The surprises at the same point of earlier cycles."""
    log_error: Floats
    """The group's mean absolute error so far, as a share of demand."""
    error_changes: Floats
    """Shape (row, signal): how its recent errors compare with that."""
    recent_effect: Floats
    """The mean log effect of its recent rows."""
    selling_share: Floats
    """The share of its recent rows that had any demand."""
    has_sold: Mask
    known_rows: Ints
    horizon: Ints
    """The periods since its last known row."""


def level_forecasts(track: Track, smoothing: Smoothing) -> OneStep:
    """Smooth each group's track, and return the level that was known before each row."""
    effect, groups = np.exp(track.log_effects), len(track.offsets) - 1
    weights, no_terms = row_weights(track, smoothing), np.empty((len(effect), 0))
    series = Series(no_terms, effect, effect, track.demand, track.periods, weights, None, track.offsets)
    return one_step(series, smoothing.half_life[:groups], smoothing.constants)


def row_weights(track: Track, smoothing: Smoothing) -> Floats:
    """Return each row's weight in smoothing: its terms' factor on demand, to the power of `1 - variance_power`."""
    return np.exp((1 - smoothing.variance_power[track.group_index]) * track.log_effects)


def has_forecast(track: Track) -> Mask:
    """Mark the rows that have an earlier period in their group to be forecast from."""
    return track.periods > np.repeat(track.periods[track.offsets[:-1]], np.diff(track.offsets))


def _distinct(values: Ints) -> Ints:
    return pl.Series(values).unique().sort().to_numpy()


class _Lookup:
    """Values by owner and period, in order of both. It takes memory by the values, not by owners times periods."""

    def __init__(self, keys: Ints, values: Floats, periods: Ints) -> None:
        self.keys, self.values, self.periods = keys, values, periods

    def count_up_to(self, owners: Ints, periods: Ints) -> Ints:
        """Return the index in `values` just past each owner's (group's or pool's) last entry up to its period."""
        return np.searchsorted(self.keys, owners * len(self.periods) + np.searchsorted(self.periods, periods, "right"))

    def at(self, owners: Ints, periods: Ints) -> Floats:
        """Return each owner's value in that period, or zero where there is none."""
        ranks = np.minimum(np.searchsorted(self.periods, periods), len(self.periods) - 1)
        keys = owners * len(self.periods) + ranks
        places = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        return np.where((self.periods[ranks] == periods) & (self.keys[places] == keys), self.values[places], 0)


class TrackIndex:
    """Looks up the levels and signals of a track as of any period, without using a later row."""

    def __init__(self, level: Level) -> None:
        self.level, self.track, self.constants = level, level.track, level.smoothing.constants
        self.forecasts = level_forecasts(level.track, level.smoothing)
        dispersion = np.minimum(level.smoothing.dispersion, 1)
        self.damping = self.constants.damping_share * dispersion + self.constants.least_damping
        self.group_index, self.effect = level.track.group_index, np.exp(level.track.log_effects)
        self.periods = _distinct(level.track.periods)

    @cached_property
    def _own(self) -> _Lookup:
        """Return the log ratio of each row's demand to its forecast (its "surprise"), by group and period."""
        damping = self.damping[self.group_index]
        ratios = (np.maximum(self.track.demand, 0) / self.effect + damping) / (self.forecasts.levels + damping)
        keys = self.group_index * len(self.periods) + np.searchsorted(self.periods, self.track.periods)
        return _Lookup(keys, np.log(ratios) * has_forecast(self.track), self.periods)

    @cached_property
    def _shared(self) -> _Lookup:
        """Return each pool's mean log ratio of demand to forecast by period, shrunk by counting one extra zero."""
        keys = self.level.pool_index[self.group_index] * len(self.periods) + self._own.keys % len(self.periods)
        distinct = _distinct(keys)
        places = np.searchsorted(distinct, keys)
        return _Lookup(distinct, np.bincount(places, self._own.values) / (np.bincount(places) + 1), self.periods)

    @cached_property
    def _columns_to_smooth(self) -> Floats:
        """Return by row: weighted demand, multiplier, error and forecast; 1; log effect; log offer; whether it sold."""
        weights, track = row_weights(self.track, self.level.smoothing), self.track
        mean, judged = self.forecasts.levels * self.effect, weights * has_forecast(track)
        errors = np.abs(track.demand - mean)
        columns = [weights * track.demand, weights * self.effect, judged * errors, judged * mean]
        return np.column_stack([*columns, np.ones(len(mean)), track.log_effects, track.log_offers, track.demand > 0])

    def known(self, fits: Ints, as_of: Ints) -> tuple[Ints, Ints]:
        """Return how many rows each fit has up to the period `as_of`, and the index of the last of them."""
        groups = len(self.track.offsets) - 1
        owners = np.minimum(fits, groups - 1)
        ends = self._own.count_up_to(owners, as_of)
        return (ends - self.track.offsets[owners]) * (fits < groups), np.maximum(ends - 1, 0)

    def levels(self, fits: Ints, as_of: Ints) -> Floats:
        """Return each fit's level after its rows up to the period `as_of`."""
        count, last = self.known(fits, as_of)
        after_each_row = np.append(self.forecasts.levels[1:], 0)
        after_each_row[self.track.offsets[1:] - 1] = self.forecasts.latest
        return np.where(count > 0, after_each_row[last], self.level.first_level[fits])

    def horizons(self, fits: Ints, periods: Ints, as_of: Ints) -> Ints:
        """Return how far each of `periods` lies after its fit's last row up to `as_of`."""
        count, last = self.known(fits, as_of)
        # A newcomer's level is its pool's latest, which ages as theirs do.
        return periods - np.where(count > 0, self.track.periods[last], np.minimum(periods - 1, self.periods[-1]))

    def signals(self, fits: Ints, periods: Ints, as_of: Ints) -> Signals:
        """Return the predictors for forecasting fit `fits[i]` in `periods[i]`, from rows up to period `as_of[i]`."""
        (count, last), level, track = self.known(fits, as_of), self.levels(fits, as_of)[:, None], self.track
        half_lives = [*self.constants.signal_half_lives, np.inf]
        has_rows = (count > 0)[:, None, None]
        sums = running_sums(self._columns_to_smooth, track.periods, track.offsets, half_lives, last) * has_rows
        demand, effect, errors, expected, rows, log_effects, log_offers, sales = np.moveaxis(sums, -1, 0)

        damping = self.damping[fits, None]
        smoothed = np.maximum((demand + damping * level) / (effect + damping), self.constants.least_level)
        mean_effects, mean_offers = log_effects / np.maximum(rows, 1), log_offers / np.maximum(rows, 1)
        dips = mean_offers[:, [_LAST, _RECENT]] - mean_offers[:, [_LONG]]
        # Each mean error starts from the wider one, with the weight of one row.
        overall = np.maximum((errors[:, _ALL] + self.level.typical_error[fits]) / (expected[:, _ALL] + 1), LEAST_ERROR)
        recent = (errors / overall[:, None] + level) / (expected + level)

        # Under a trend, the longer levels fall further behind as a history grows.
        maturity = self.constants.maturity_range * (np.minimum(count / self.level.fitted_rows[fits], 1) - 0.5)
        noisiness = np.log(np.column_stack([overall / self.level.typical_error[fits], recent[:, _MIDDLING]]))

        horizon, pools = self.horizons(fits, periods, as_of), self.level.pool_index[fits]
        return Signals(
            log_level=np.log(level[:, 0]),
            other_levels=np.log(smoothed / level),
            state=np.column_stack([maturity, noisiness]),
            pools_surprise=self._shared.at(pools, periods - horizon),
            dips=dips,
            own_cycles=self._cycles(self._own, fits, periods, horizon),
            pools_cycles=self._cycles(self._shared, pools, periods, horizon),
            log_error=np.log(overall),
            error_changes=np.log(recent[:, [_RECENT, _MIDDLING, _LONG]]),
            recent_effect=mean_effects[:, _MIDDLING],
            selling_share=(sales[:, _LONG] + 1) / (rows[:, _LONG] + 1),
            has_sold=sales[:, _ALL] > 0,
            known_rows=count,
            horizon=horizon,
        )

    def _cycles(self, surprises: _Lookup, owners: Ints, periods: Ints, horizon: Ints) -> Floats:
        """Return two columns per seasonal cycle: the last known surprise at this phase, and a scaled sum of earlier."""
        found, span = np.zeros((len(owners), MOST_CYCLES, 2)), periods.max(initial=0) - self.periods[0]
        for k, cycle in enumerate(self.level.cycles):
            same_point = periods + -horizon // cycle * cycle
            for back in range(min(1 + self.constants.earlier_cycles, span // cycle)):
                weight = 1 / np.sqrt(self.constants.earlier_cycles) if back else 1
                found[:, k, min(back, 1)] += weight * surprises.at(owners, same_point - back * cycle)
        return found.reshape(len(owners), 2 * MOST_CYCLES)
