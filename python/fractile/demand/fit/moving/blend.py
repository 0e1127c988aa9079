"""Two small regressions for each pool, which weigh the signals into a forecast and into the size of its error."""

from dataclasses import dataclass, replace

import numpy as np

from fractile._types import Floats, Ints, Mask
from fractile.demand.fit.likeness import evenly_drawn
from fractile.demand.fit.moving.constants import Constants
from fractile.demand.fit.moving.parameters import Blend, Level
from fractile.demand.fit.moving.rows import ScaledRows
from fractile.demand.fit.moving.signals import Signals, TrackIndex
from fractile.demand.fit.moving.slopes import SlopeFit
from fractile.demand.fit.recipe import Recipe
from fractile.demand.history.terms import ColumnRoles
from fractile.demand.tolerances import TINY
from fractile.solvers.problem import Data

# A pool is fitted on about this many rows, and further ahead on a fifth of them. More would change nothing.
_SAMPLE_ROWS = 30_000
_FURTHER_SHARE = 0.2
# A forecast below this share of typical demand, as out of season, says little of the errors when the group sells.
_DORMANT_DEMAND = 0.1

# The priors' standard deviations are 0.1 for a weight in the mean, and 0.2 in the scale.
_MEAN_PRECISION, _SCALE_PRECISION = 100, 25
# Groups share their weeks, so more of them tell less than their rows suggest. Each adds this share to the prior.
_OWN_OVERLAP, _SHARED_OVERLAP = 0.03, 0.5
# Unless the data say otherwise, the scale grows a little slower than the mean, and follows errors of middling age.
_PRIOR_ON_LOG_MEAN, _PRIOR_ON_MIDDLING_ERRORS = -0.25, 0.3
_NEWTON_STEPS = 3
_LONGEST_STEP = 1.0
# An error counts as at most this many scales in the fit of the scale.
_LARGEST_SCALES = 10

# How errors grow with the horizon is measured. A random walk's growth counts as this many stretches of that length.
_THEORY_STRETCHES = 10
# The variance grows by at least this share a period, so a later row is always less sure.
_LEAST_GROWTH = 0.003


@dataclass(frozen=True)
class Expectation:
    """Each row's log mean and log scale. Adding `d` to its log effect adds `scale_power * d` to its log scale."""

    log_mean: Floats
    log_scale: Floats
    scale_power: Floats


@dataclass(frozen=True)
class ForecastFeatures:
    """Rows to forecast: their signals, and the logarithms of their effects."""

    signals: Signals
    effect: Floats
    driver_effect: Floats
    calendar_effect: Floats
    """The drivers' and the calendar's parts of `effect` may be reweighted. The price's part is never changed."""
    constants: Constants

    @classmethod
    def of(
        cls, signals: Signals, effect: Floats, z: Floats, fits: Ints, level: Level, roles: ColumnRoles
    ) -> "ForecastFeatures":
        """Gather rows' features. `effect` is each row's log factor on demand, and `z` its standardised terms."""
        drivers = ~roles.follows_price & ~roles.is_calendar
        constants = level.smoothing.constants
        parts = [level.effects.driver_effect(z, fits, columns) for columns in (drivers, roles.is_calendar)]
        of_drivers, of_calendar = np.clip(parts, -constants.largest_reweighed, constants.largest_reweighed)
        return cls(signals, effect, of_drivers, of_calendar, constants)

    @property
    def mean_terms(self) -> Floats:
        """Return the mean's regressors: those that correct the level, then those about the row's own period."""
        return np.column_stack([*self._level_terms, *self._period_terms])

    @property
    def _level_terms(self) -> list[Floats]:
        signals = self.signals
        return [signals.pools_surprise, np.ones(len(self.effect)), signals.other_levels, signals.state]

    @property
    def _period_terms(self) -> list[Floats]:
        signals = self.signals
        return [signals.dips, signals.own_cycles, signals.pools_cycles, self.driver_effect, self.calendar_effect]

    @property
    def is_shared(self) -> Mask:
        """Return, for each term of the mean, whether it is the same for all the groups of a pool."""
        signals, terms = self.signals, [*self._level_terms, *self._period_terms]
        widths = [term.size // len(self.effect) for term in terms]
        return np.repeat([term is signals.pools_surprise or term is signals.pools_cycles for term in terms], widths)

    def log_mean(self, coefs: Floats) -> Floats:
        """Return the logarithm of each row's forecast, with its signals weighted by `coefs`."""
        level_terms, others = np.column_stack(self._level_terms), self.signals.other_levels
        level_coefs, period_coefs = np.split(coefs, [level_terms.shape[1]], axis=1)
        overshoot = self.constants.overshoot
        lowest, highest = others.min(axis=1, initial=0) - overshoot, others.max(axis=1, initial=0) + overshoot
        level = self.signals.log_level + np.clip(_change(level_terms, level_coefs, self.constants), lowest, highest)
        return level + self.effect + _change(np.column_stack(self._period_terms), period_coefs, self.constants)

    def scale_terms(self, log_mean: Floats, typical_error: Floats) -> Floats:
        """Return the regressors of the log error scale, given the log forecast and the pool's mean relative error."""
        signals = self.signals
        lift, unusual = self.effect - signals.recent_effect, signals.log_error - np.log(typical_error)
        youth = 1 / np.sqrt(np.maximum(signals.known_rows, 1))
        return np.column_stack([log_mean, lift, signals.error_changes, np.ones(len(lift)), unusual, youth])


_LOG_MEAN, _LIFT, _MIDDLING_ERRORS, _SCALE_INTERCEPT = 0, 1, 3, 5
"""Places among the scale's terms."""
_REWEIGHED_EFFECTS = [-2, -1]
"""Places among the mean's terms."""


def _change(terms: Floats, coefs: Floats, constants: Constants) -> Floats:
    """Return each row's weighted sum of its signals, clipped to the largest change that they may make."""
    return np.clip(np.einsum("ij,ij->i", terms, coefs), -constants.largest_change, constants.largest_change)


def expect(features: ForecastFeatures, blend: Blend, pools: Ints, typical_error: Floats) -> Expectation:
    """Return each row's log forecast and log error scale, from its pool's `blend` interpolated at the row's horizon."""
    horizon, horizons = features.signals.horizon, np.array(features.constants.horizons)
    above = np.clip(np.searchsorted(horizons, horizon), 1, len(horizons) - 1)
    share = (horizon - horizons[above - 1]) / np.diff(horizons)[above - 1]
    near, far = blend.mean_coefs[pools, above - 1], blend.mean_coefs[pools, above]
    log_mean = features.log_mean(near + np.minimum(share, 1)[:, None] * (far - near))
    near, far = blend.widening[pools, above - 1] ** 2, blend.widening[pools, above] ** 2
    widening = np.sqrt(np.minimum(near + share * (far - near), np.maximum(far, features.constants.largest_widening**2)))

    coefs = blend.scale_coefs[pools]
    change = _change(features.scale_terms(log_mean, typical_error), coefs, features.constants)
    log_scale = log_mean + features.signals.log_error + change + np.log(widening)
    return Expectation(log_mean, log_scale, np.clip(1 + coefs[:, _LOG_MEAN] + coefs[:, _LIFT], 0, 2))


@dataclass(frozen=True)
class Sample:
    """Rows of the history, by pool, with the features that were known some periods before each."""

    rows: Ints
    fits: Ints
    pools: Ints
    features: ForecastFeatures
    data: Data
    """Their demand and weights, with the pools as its groups."""


def _sample(memory: TrackIndex, rows: ScaledRows, roles: ColumnRoles, horizon: int) -> Sample:
    """Draw an even sample of each pool's rows, with the signals that were known `horizon` periods before each."""
    level, track = memory.level, memory.track
    row_pools = level.pool_index[rows.group_index]
    pool_rows = np.bincount(row_pools)
    shares = np.minimum(_SAMPLE_ROWS * (1 if horizon == 1 else _FURTHER_SHARE) / pool_rows, 1)
    is_drawn = evenly_drawn(len(row_pools), shares[row_pools])
    is_drawn[np.cumsum(pool_rows) - 1] = True  # No pool may be empty.
    drawn = np.flatnonzero(is_drawn)

    fits, pools, periods = rows.group_index[drawn], row_pools[drawn], track.periods[drawn]
    signals = memory.signals(fits, periods, periods - horizon)
    effect = track.log_effects[drawn]
    features = ForecastFeatures.of(signals, effect, rows.data.x[drawn], fits, level, roles)

    data = Data(np.empty((len(drawn), 0)), track.demand[drawn], None, np.append(0, np.cumsum(np.bincount(pools))))
    is_telling = (signals.known_rows > 0) & rows.has_sales[fits]
    liveliness = np.minimum(np.exp(signals.log_level + effect) / _DORMANT_DEMAND, 1) ** 2
    weights = is_telling * liveliness * rows.data.row_weights[drawn]
    return Sample(drawn, fits, pools, features, replace(data, weights=weights + TINY))


def _log_linear(data: Data, offset: Floats, power: Floats, prior: Floats, precisions: Floats) -> Floats:
    """Fit each group's `b` in `y ~ exp(offset + x . b)`, with variance `mean ** power` and a ridge towards `prior`."""
    coefs, ridge = prior.copy(), precisions[:, :, None] * np.eye(data.width)
    for _ in range(_NEWTON_STEPS):
        mean = np.exp(offset + _change(data.x, data.per_row(coefs), Constants()))
        working = np.minimum(data.y / mean - 1, _LARGEST_SCALES)
        grams = replace(data, y=working, weights=data.row_weights * mean ** (2 - power)).grams()
        # Few rows may fit by luck, so one more with an error as large as its mean counts in the dispersion.
        dispersion = (grams[:, -1, -1] + grams[:, 0, 0] / data.masses / np.maximum(data.masses, 1)) / (data.masses + 1)
        grams = grams / np.maximum(dispersion, TINY)[:, None, None]
        downhill = grams[:, 1:-1, -1] - precisions * (coefs - prior)
        move = np.linalg.solve(grams[:, 1:-1, 1:-1] + ridge, downhill[..., None])[..., 0]
        coefs += move / np.maximum(np.abs(move).max(axis=1, keepdims=True) / _LONGEST_STEP, 1)
    return coefs


def _prior_inflation(sample: Sample, memory: TrackIndex, share: float) -> Floats:
    """Return each pool's factor on prior precisions: 1 plus `share` per extra group, times the share of rows drawn."""
    row_pools = memory.level.pool_index[: len(memory.track.offsets) - 1]
    drawn_share = sample.data.sizes / np.bincount(row_pools, np.diff(memory.track.offsets))
    return np.maximum((1 + share * (np.bincount(row_pools) - 1)) * drawn_share, 1)


def _fit_mean(sample: Sample, memory: TrackIndex, horizon: int, recipe: Recipe) -> Floats:
    """Return each pool's weights of the signals in the forecast at this horizon."""
    features, smoothing, data = sample.features, memory.level.smoothing, sample.data
    terms = features.mean_terms
    if recipe.is_penalised:
        terms[:, _REWEIGHED_EFFECTS] = 0  # Weighing them again would undo the penalty.
    own, shared = (_prior_inflation(sample, memory, share)[:, None] for share in (_OWN_OVERLAP, _SHARED_OVERLAP))
    # The errors of forecasts far ahead overlap in time.
    precisions = _MEAN_PRECISION * np.where(features.is_shared, shared, own) * np.sqrt(horizon)
    offset, power = features.signals.log_level + features.effect, smoothing.variance_power[sample.fits]
    return _log_linear(replace(data, x=terms), offset, power, np.zeros_like(precisions), precisions)


def absolute_errors(drawn: Ints, demand: Floats, mean: Floats, rows: ScaledRows, fit: SlopeFit) -> Floats:
    """Return the absolute error of each of the `drawn` rows. A sold-out row's is the mean over its imputed values."""
    errors, sold_out = np.abs(demand - mean), rows.sold_out[drawn]
    slices = fit.hidden_demand[np.cumsum(rows.sold_out)[drawn[sold_out]] - 1]
    errors[sold_out] = np.abs(slices - mean[sold_out, None]).mean(axis=1)
    return errors


def _fit_scale(sample: Sample, log_mean: Floats, errors: Floats, memory: TrackIndex) -> Floats:
    """Return each pool's weights of the signals in the scale of the error."""
    terms = sample.features.scale_terms(log_mean, memory.level.typical_error[sample.fits])
    prior = np.zeros((len(sample.data.sizes), terms.shape[1]))
    prior[:, _LOG_MEAN], prior[:, _MIDDLING_ERRORS] = _PRIOR_ON_LOG_MEAN, _PRIOR_ON_MIDDLING_ERRORS
    precisions = _SCALE_PRECISION * _prior_inflation(sample, memory, _OWN_OVERLAP)[:, None] * np.ones_like(prior)
    precisions[:, _SCALE_INTERCEPT] = 1
    offset = log_mean + sample.features.signals.log_error
    return _log_linear(replace(sample.data, x=terms, y=errors), offset, np.full(len(errors), 2), prior, precisions)


def _error_size(
    sample: Sample, mean_coefs: Floats, scale_coefs: Floats, memory: TrackIndex, rows: ScaledRows, fit: SlopeFit
) -> Floats:
    """Return each pool's mean absolute error in a sample, over the scale for one period ahead. It is 0 without rows."""
    features, log_mean = sample.features, sample.features.log_mean(mean_coefs[sample.pools])
    terms = features.scale_terms(log_mean, memory.level.typical_error[sample.fits])
    log_scale = log_mean + features.signals.log_error + _change(terms, scale_coefs[sample.pools], features.constants)
    errors = absolute_errors(sample.rows, sample.data.y, np.exp(log_mean), rows, fit)
    return sample.data.mean(np.minimum(errors / np.exp(log_scale), _LARGEST_SCALES)) * (sample.data.masses > 1)


def fit_blend(memory: TrackIndex, rows: ScaledRows, fit: SlopeFit, recipe: Recipe) -> tuple[Blend, Sample]:
    """Fit each pool's signal weights for the forecast and its error's scale. Also return the one-step sample used."""
    level, horizons = memory.level, np.array(memory.constants.horizons)
    samples = [_sample(memory, rows, recipe.roles, horizon) for horizon in horizons]
    mean_coefs = [_fit_mean(sample, memory, horizon, recipe) for sample, horizon in zip(samples, horizons, strict=True)]
    log_mean = samples[0].features.log_mean(mean_coefs[0][samples[0].pools])
    errors = absolute_errors(samples[0].rows, samples[0].data.y, np.exp(log_mean), rows, fit)
    scale_coefs = _fit_scale(samples[0], log_mean, errors, memory)
    by_pool, least_growth = recipe.lenders.as_groups(replace(rows.data, weights=None)), _LEAST_GROWTH * (horizons - 1)
    sizes = [_error_size(*one, scale_coefs, memory, rows, fit) for one in zip(samples, mean_coefs, strict=True)]
    widening = np.ones((len(scale_coefs), len(horizons)))
    for k, horizon in enumerate(horizons):
        in_theory = by_pool.mean(level.smoothing.widening(horizon)[rows.group_index])
        stretches = by_pool.masses / horizon / (1 + _OWN_OVERLAP * (recipe.lenders.sizes - 1))
        trust = stretches / (stretches + _THEORY_STRETCHES) * (sizes[k] > 0)
        widening[:, k] = in_theory ** (1 - trust) * np.maximum(sizes[k] / np.maximum(sizes[0], TINY), 1) ** trust
    variances = np.maximum.accumulate(widening**2 - least_growth, axis=1) + least_growth
    return Blend(np.stack(mean_coefs, axis=1), scale_coefs, np.sqrt(variances)), samples[0]
