"""The tails of demand, from the errors that one-step forecasts made on rows that their slopes had not seen."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from fractile._levels import LEVELS, bracket, mean_above, smoothed_paths
from fractile._types import Floats, Ints, Mask
from fractile.demand.fit.likeness import LARGEST_NOISE, own_shares
from fractile.demand.fit.moving.blend import Expectation, ForecastFeatures, Sample
from fractile.demand.fit.moving.constants import Constants
from fractile.demand.fit.moving.lumps import ratio_paths
from fractile.demand.fit.moving.parameters import Noise
from fractile.demand.fit.moving.rows import ScaledRows
from fractile.demand.fit.moving.signals import level_forecasts
from fractile.demand.fit.moving.slopes import SlopeFit
from fractile.demand.fit.pools import Pools
from fractile.solvers import exact
from fractile.solvers.problem import Data, Settings

_VARIATIONS = np.array(Constants().variations)
# The shape of the noise may bend at these variations. A stretch needs this many rows' worth of change to have a slope.
_BENDS = np.array([0, 1, 2, 4, 8])
_LEAST_STRETCH_ROWS = 100
_LEAST_REGRESSION_ROWS = 1_000
# The regressions' slopes change slowly with the level, so they are fitted at these and interpolated.
_REGRESSION_LEVELS = np.array([0.01, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99])
_TOP_LEVEL = 0.99
_SETTINGS = Settings(tol=1e-5)
# The blend saw these errors, and the world moves on: on real sales, new errors upwards were this much larger.
_UPPER_INFLATION = 1.07
# Normal noise with a mean size of one counts as this many rows, which gives the shortest histories a tail.
_NORMAL_ROWS = 2
_NORMAL_PATH = special.ndtri(LEVELS) * np.sqrt(np.pi / 2)
# A pool's one largest error counts as its second largest, or as this many scales. Extremes must recur to make a tail.
_LONE_NOISE = 5
# A level from few sales is mostly luck. So a lumpy group's ratio of demand to its level is not used until it has had
# the first of these numbers of sales, and has its full weight from the second.
_LEAST_EARLIER_SALES, _ENOUGH_EARLIER_SALES = 3, 20
# The weight of a row that is not to count. It is above zero so that no group's weights sum to zero.
_NO_WEIGHT = 1e-9


def scale_factor(features: ForecastFeatures) -> Floats:
    """From the mean absolute error to the scale. Rare sales of one size have a deviation of `error / sqrt(4 share)`."""
    return np.sqrt(np.maximum(features.constants.sparse_share / features.signals.selling_share, 1))


def _stretches(variation: Floats) -> Floats:
    """How much of each stretch between two bends lies below each variation."""
    return np.clip((variation[:, None] - _BENDS[:-1]) / np.diff(_BENDS), 0, 1)


@dataclass(frozen=True)
class _Errors:
    by_pool: Data
    """The stretches as `x`, and the errors over their scales as `y`."""
    fits: Ints
    variation: Floats


def _errors(sample: Sample, expected: Expectation, rows: ScaledRows, fit: SlopeFit) -> _Errors:
    """A sold-out row becomes a lighter row for each of its slices."""
    sold_out, slices = rows.sold_out[sample.rows], fit.hidden_demand.shape[1]
    copies = np.where(sold_out, slices, 1)
    source = np.repeat(np.arange(len(copies)), copies)
    demand = rows.data.y[sample.rows[source]]
    demand[sold_out[source]] = fit.hidden_demand[np.cumsum(rows.sold_out)[sample.rows[sold_out]] - 1].ravel()

    mean = np.exp(expected.log_mean)[source]
    scale = (np.exp(expected.log_scale) * scale_factor(sample.features))[source]
    # Lumpy groups have tails of their own, which must not become the others'.
    is_lent = ~fit.smoothing.is_lumpy[sample.fits[source]]
    noise = np.clip((demand - mean) / scale, -LARGEST_NOISE, LARGEST_NOISE) * is_lent
    weights = np.where(is_lent, (sample.data.row_weights / copies)[source], _NO_WEIGHT)
    bounds = np.append(0, np.cumsum(copies))[sample.data.offsets]
    data = Data(_stretches(scale / mean), noise, weights, bounds)
    _, largest = data.extremes(noise)
    _, second = data.extremes(np.where(noise < data.per_row(largest), noise, 0))
    is_lone = np.add.reduceat(noise == data.per_row(largest), bounds[:-1]) == 1
    highest = np.where(is_lone, np.maximum(second, _LONE_NOISE), largest)
    return _Errors(replace(data, y=np.minimum(noise, data.per_row(highest))), sample.fits[source], scale / mean)


def fit_noise(
    sample: Sample, expected: Expectation, rows: ScaledRows, fit: SlopeFit, pools: Pools, is_whole: Mask
) -> tuple[Noise, Mask]:
    """With, for each pool, whether its regressions were proven."""
    errors = _errors(sample, expected, rows, fit)
    data = errors.by_pool
    quantiles, superquantiles = data.tails(data.y, LEVELS)
    own_share = (data.masses / (data.masses + _NORMAL_ROWS))[:, None]
    paths = own_share * smoothed_paths(quantiles, LEVELS, data.masses) + (1 - own_share) * _NORMAL_PATH
    pool_paths = np.repeat(paths[:, None], len(_VARIATIONS), axis=1)
    top = np.repeat((own_share * superquantiles)[:, LEVELS == _TOP_LEVEL], len(_VARIATIONS), axis=1)

    centres = data.mean(data.x)
    centred = data.x - data.per_row(centres)
    has_slope = (data.total(np.abs(centred)) > _LEAST_STRETCH_ROWS) & (data.masses > _LEAST_REGRESSION_ROWS)[:, None]
    proven, regressed = np.ones(len(data.sizes), dtype=bool), has_slope.sum(axis=1) > 0
    if regressed.any():
        chosen = replace(data, x=centred * data.per_row(has_slope)).groups(regressed)
        at_variations = (_stretches(_VARIATIONS) - centres[:, None]) * has_slope[:, None]
        pool_paths[regressed], top[regressed], proven[regressed] = _regressed(chosen, at_variations[regressed])

    pool_paths.sort(axis=-1)
    beyond = np.maximum(top - pool_paths @ mean_above(LEVELS)[LEVELS == _TOP_LEVEL][0], 0) * (1 - _TOP_LEVEL)
    own_paths = _own_paths(errors, pool_paths, pools)
    pool_paths = np.maximum(pool_paths, _UPPER_INFLATION * pool_paths)
    if (is_lumpy := fit.smoothing.is_lumpy).any():
        # A lumpy group's scale is its mean, so its noise is its ratio to that, less one.
        in_pool = pool_paths[pools.index[is_lumpy], _VARIATIONS.tolist().index(1)]
        own_paths[is_lumpy] = ratio_paths(_lumpy_ratios(rows, fit), pools.among(is_lumpy)) - 1 - in_pool
    return Noise(pool_paths, beyond, own_paths, is_whole), proven


def _lumpy_ratios(rows: ScaledRows, fit: SlopeFit) -> Data:
    """The lumpy groups' demand over its one-step forecast. A forecast from few sales counts for little."""
    track, data = fit.track, rows.data
    demand = data.y.copy()
    demand[rows.sold_out] = fit.hidden_demand.mean(axis=1)
    mean = level_forecasts(track, fit.smoothing).levels * np.exp(track.log_effects + fit.held_out)
    sales_before: Ints = np.cumsum(data.y > 0) - (data.y > 0)
    sales_before -= data.per_row(sales_before[data.offsets[:-1]])
    has_level = sales_before >= _LEAST_EARLIER_SALES
    weights = has_level * data.row_weights * np.minimum(sales_before / _ENOUGH_EARLIER_SALES, 1) + _NO_WEIGHT
    ratios = Data(np.empty((len(mean), 0)), has_level * demand / mean, weights, data.bounds)
    return ratios.groups(fit.smoothing.is_lumpy)


def _regressed(data: Data, at_variations: Floats) -> tuple[Floats, Floats, Mask]:
    """The quantile paths and the top superquantile at each variation, and whether the fits were proven."""
    fits, top = (
        exact.quantiles(data, _REGRESSION_LEVELS, _SETTINGS),
        exact.superquantiles(data, [_TOP_LEVEL], _SETTINGS),
    )
    slopes = bracket(_REGRESSION_LEVELS, LEVELS).interpolate(np.ascontiguousarray(fits.coefs[:, :, 1:].mT)[:, :, None])
    # Each level's intercept is the quantile of what its slopes leave.
    intercepts = [
        data.tails(data.y - data.linear(np.column_stack([np.zeros(len(slopes)), slopes[:, :, k]])), [level])[0][:, 0]
        if level < _REGRESSION_LEVELS[0] or level > _REGRESSION_LEVELS[-1]
        else bracket(special.ndtri(_REGRESSION_LEVELS), special.ndtri(np.full(len(slopes), level))).interpolate(
            np.ascontiguousarray(fits.coefs[:, :, 0])
        )
        for k, level in enumerate(LEVELS)
    ]
    paths = np.column_stack(intercepts)[:, None] + at_variations @ slopes
    tops = top.coefs[:, :, 0] + np.einsum("pvs,ps->pv", at_variations, top.coefs[:, 0, 1:])
    return paths, tops, fits.converged.all(axis=1) & top.converged[:, 0]


def _own_paths(errors: _Errors, pool_paths: Floats, pools: Pools) -> Floats:
    """How far each group's own quantiles lie from its pool's, times the share of that which is more than chance."""
    own_paths = np.zeros((len(pools.index), len(LEVELS)))
    if pools.sizes.max() == 1:
        return own_paths
    present, starts = np.unique(errors.fits, return_index=True)
    by_group = replace(errors.by_pool, bounds=np.append(starts, len(errors.fits)))
    at = bracket(_VARIATIONS, by_group.mean(errors.variation))
    below, above = (pool_paths[pools.index[present], at.below + step] for step in (0, 1))
    lent = below + at.share[:, None] * (above - below)
    shares = own_shares(by_group, lent, LEVELS, Pools(pools.labels[present]))
    if shares.any():
        own_paths[present] = shares[:, None] * (by_group.tails(by_group.y, LEVELS)[0] - lent)
    return own_paths
