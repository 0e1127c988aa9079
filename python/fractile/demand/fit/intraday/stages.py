"""The fit of the daily shape: one regression after another, each on what the last one leaves."""

from dataclasses import replace

import numpy as np

from fractile._records import take
from fractile._types import Floats, Ints, Mask
from fractile.demand.fit.intraday.features import (
    DayFeatures,
    DayMemory,
    day_waves,
    driver_effects,
    without_false_drivers,
)
from fractile.demand.fit.intraday.grid import Window
from fractile.demand.fit.intraday.parameters import OWN, WAVES, DailyShape, DayTrack, DayWeights, Windows
from fractile.demand.fit.intraday.regression import Rows, fit_corrections
from fractile.demand.fit.intraday.signals import PastDays
from fractile.demand.fit.intraday.weekdays import fit_weekdays
from fractile.demand.fit.likeness import evenly_drawn
from fractile.demand.fit.moving.blend import absolute_errors
from fractile.demand.fit.moving.noise import PastForecasts
from fractile.demand.fit.moving.parameters import Level
from fractile.demand.fit.moving.rows import ScaledRows
from fractile.demand.fit.moving.slopes import SlopeFit
from fractile.demand.fit.pools import Pools
from fractile.demand.fit.recipe import Recipe
from fractile.demand.tolerances import TINY

# Drivers are judged against the last few days at the same time, so that the season is not put down to them.
_DRIVER_WINDOW = Window("all", OWN, 3)
# With more columns than this, which are then categories, each keeps one effect for the whole day.
_MOST_DRIVER_COLUMNS = 20
# A driver's ordinary range leaves out this share of the rows at each end.
_WILD_SHARE = 0.005
# The priors' standard deviations: of the correction to a standardised driver's slope, and of each of its waves;
_DRIVER_DEVIATION, _WAVE_DEVIATION = 0.1, 0.02
# of a signal's weight in the mean; and of one in the scale, and of the scale's constant.
_MEAN_DEVIATION, _SCALE_DEVIATION, _CONSTANT_DEVIATION = 0.1, 0.2, 2.0
# A short history starts from the weights that long ones tend to: for each of `Windows.days`, and for past errors.
_USUAL_DAY_WEIGHTS, _USUAL_ERROR_WEIGHT = (0.15, 0.3, 0.1, 0.15, 0.1, 0, 0.2, 0, 0, 0.05), 0.2
# Each horizon is fitted on about this many rows, of all groups together.
_SAMPLE_ROWS = 40_000
# The signals of a group's first days rest on little, so its rows gain their full weight over this many.
_WARM_UP_DAYS = 14


def _leading(values: tuple[float, ...], signals: Floats) -> Floats:
    """Return prior weights with these values for the first signals, and zeros for the rest."""
    return np.pad(values, (0, signals.shape[1] - len(values)))


def _fit_drivers(past: PastDays, learnt: Rows, rows: ScaledRows, waves: Floats, recipe: Recipe) -> Floats:
    """Return what each wave of the day adds to each driver's slope, of shape (group, column, wave).

    The level's own slopes come from changes between neighbouring periods, to which a load hardly responds.
    """
    coefs = np.zeros((*rows.varies.shape, WAVES))
    columns = np.flatnonzero(recipe.roles.is_offer & ~recipe.roles.follows_price & rows.varies.any(axis=0))
    if not 0 < len(columns) <= _MOST_DRIVER_COLUMNS or recipe.is_penalised or recipe.max_features is not None:
        return coefs
    z = rows.data.x[:, columns]
    # One wild reading must not set a slope. A rare marker has no ordinary range, and is left as it is.
    low, high = np.quantile(z, [_WILD_SHARE, 1 - _WILD_SHARE], axis=0)
    z = np.where(high > low, np.clip(z, 2 * low - high, 2 * high - low), z)
    changes = z - past.past_means(z, (_DRIVER_WINDOW,), past.each_row)[0]
    signals, base = (changes[:, :, None] * waves[:, None]).reshape(len(z), -1), past.slot_levels(_DRIVER_WINDOW)
    deviations = np.tile(np.where(np.arange(WAVES) == 0, _DRIVER_DEVIATION, _WAVE_DEVIATION), len(columns))
    fitted = fit_corrections(learnt, signals, base, recipe.lenders, np.zeros(1), deviations)
    coefs[:, columns] = fitted.reshape(len(coefs), -1, WAVES)
    return coefs


def _sample(memory: DayMemory) -> tuple[Ints, DayFeatures]:
    """Draw rows of the track for each horizon, in order, with the signals that were known so long before each."""
    track, horizons, drawn = memory.past.level.track, memory.horizons, []
    for k in range(len(horizons)):
        is_drawn = evenly_drawn(len(track.periods) + k, _SAMPLE_ROWS / len(track.periods))[k:]
        is_drawn[track.offsets[1:] - 1] = True  # No group may be without rows.
        drawn.append(is_drawn)
    rows, horizon = np.nonzero(np.column_stack(drawn))
    periods, fits = track.periods[rows], memory.past.grid.group_index[rows]
    return rows, memory.features(fits, periods, periods - horizons[horizon], take(memory.past.track, rows))


def _by_horizon(
    learnt: Rows,
    shares: Floats,
    signals: Floats,
    log_base: Floats,
    pools: Pools,
    prior: Floats,
    deviations: Floats | float,
    *,
    robust: bool,
) -> Floats:
    """Fit weights of the shape (group, horizon, signal). `shares` has each row's weight at each horizon."""
    coefs, is_last = [], np.diff(learnt.groups, append=-1) != 0
    for share in shares.T:
        near = np.flatnonzero((share > 0) | is_last)
        rows, base = learnt.take(near, share[near]), np.exp(log_base[near])
        coefs.append(fit_corrections(rows, signals[near], base, pools, prior, deviations, robust=robust))
    return np.stack(coefs, axis=1)


def fit_daily_shape(
    level: Level, rows: ScaledRows, fit: SlopeFit, clock: Ints, is_whole: Mask, recipe: Recipe
) -> tuple[DailyShape, PastForecasts]:
    """Fit the weights of all signals. Also return forecasts of the history, whose errors give the tails."""
    slots, windows, track, groups, pools = (
        recipe.periods_in_day,
        Windows(),
        level.track,
        rows.group_index,
        recipe.lenders,
    )
    day, waves = clock // slots, day_waves(clock, slots)

    def with_drivers(coefs: Floats) -> PastDays:
        correction, log_drivers = driver_effects(level, coefs, rows.data.x, groups, waves, recipe.roles)
        corrected = DayTrack(clock, track.log_effects + correction, log_drivers)
        return PastDays.of(level, without_false_drivers(corrected, level, windows), slots, windows)

    past = with_drivers(np.zeros((*rows.varies.shape, WAVES)))
    every = Rows(
        groups, day, past.demand, level.smoothing.variance_power[groups], rows.data.row_weights * rows.has_sales[groups]
    )
    maturity = np.minimum((day - rows.data.per_row(day[track.offsets[:-1]])) / _WARM_UP_DAYS, 1) ** 2
    learnt = replace(every, weights=every.weights * maturity)

    drivers = _fit_drivers(past, learnt, rows, waves, recipe)
    past = with_drivers(drivers)

    weekdays, of_rows = fit_weekdays(past, every, pools)
    past = replace(past, track=replace(past.track, log_effects=past.track.log_effects + of_rows))

    recent, signals = past.day_signals(past.each_row, past.track.log_drivers)
    base = recent * past.effect
    days = fit_corrections(learnt, signals, base, pools, _leading(_USUAL_DAY_WEIGHTS, signals), _MEAN_DEVIATION)
    memory = DayMemory.of(past, recent, signals, days, is_whole)

    drawn, features = _sample(memory)
    learnt, signals = learnt.take(drawn), features.mean_signals
    shares = np.maximum(1 - np.abs(features.horizon_place[:, None] - np.arange(len(memory.horizons))), 0)
    prior, log_base = np.pad(days, [(0, 0), (0, len(windows.latest_hours))]), features.log_level + features.log_effect
    means = _by_horizon(learnt, shares, signals, log_base, pools, prior, _MEAN_DEVIATION, robust=True)
    log_mean = features.log_mean(means)

    errors, signals = (
        absolute_errors(drawn, learnt.response, np.exp(log_mean), rows, fit),
        features.scale_signals(log_mean),
    )
    of_errors = replace(learnt, response=errors, variance_power=np.full(len(errors), 2.0))
    prior = _leading((0, *[_USUAL_ERROR_WEIGHT] * len(windows.errors)), signals)
    deviations = np.append(np.full(len(prior) - 1, _SCALE_DEVIATION), _CONSTANT_DEVIATION)
    scales = _by_horizon(
        of_errors, shares, signals, log_mean + features.log_error, pools, prior, deviations, robust=False
    )

    # A row may be drawn for every horizon, and is still one row.
    weights = learnt.weights / np.bincount(drawn)[drawn] + TINY
    forecasts = PastForecasts(drawn, np.exp(log_mean), np.exp(features.log_scale(log_mean, scales)), weights)
    return DailyShape(slots, windows, past.track, DayWeights(drivers, weekdays, days, means, scales)), forecasts
