"""The tails of demand, from the errors of one-step forecasts."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from fractile._levels import LEVELS, mean_above, smoothed_paths
from fractile._types import Floats, Ints, Mask
from fractile.demand.fit.likeness import LARGEST_NOISE, own_shares
from fractile.demand.fit.moving.blend import ForecastFeatures
from fractile.demand.fit.moving.lumps import ratio_paths
from fractile.demand.fit.moving.parameters import Noise
from fractile.demand.fit.moving.rows import ScaledRows
from fractile.demand.fit.moving.signals import level_forecasts
from fractile.demand.fit.moving.slopes import SlopeFit
from fractile.demand.fit.pools import Pools
from fractile.demand.tolerances import TINY
from fractile.solvers.problem import Data

# The mean of the errors beyond this level is kept, since the grid of quantiles ends short of the extremes.
_TOP_LEVEL = 0.99
# The blend saw these errors, and the world moves on: on real sales, new errors upwards were this much larger.
_UPPER_INFLATION = 1.07
# Normal noise with a mean size of one counts as this many rows, which gives the shortest histories a tail.
_NORMAL_ROWS = 2
_NORMAL_PATH = special.ndtri(LEVELS) * np.sqrt(np.pi / 2)
# A pool's one largest error counts as its second largest, or as this many scales. Extremes must recur to make a tail.
_LONE_NOISE = 5
# Where the shape of the noise follows its size, the common shape counts as this many rows.
_COMMON_ROWS = 100
# A level from few sales is mostly luck. So a lumpy group's ratio of demand to its level is not used until it has had
# the first of these numbers of sales, and has its full weight from the second.
_LEAST_EARLIER_SALES, _ENOUGH_EARLIER_SALES = 3, 20


def scale_factor(features: ForecastFeatures) -> Floats:
    """Return the factor, at least 1, that widens the error's scale for a group that sells in few of its periods."""
    return np.sqrt(np.maximum(features.constants.sparse_share / features.signals.selling_share, 1))


@dataclass(frozen=True)
class PastForecasts:
    """Forecasts of some rows of the history, in order of group, whose errors give the tails."""

    rows: Ints
    mean: Floats
    scale: Floats
    weights: Floats


def _standardised_errors(past: PastForecasts, rows: ScaledRows, fit: SlopeFit, pools: Pools) -> tuple[Data, Ints]:
    """Return the errors over their scales, by pool, and each one's place in `past`. A sold-out row has several."""
    sold_out, slices = rows.sold_out[past.rows], fit.hidden_demand.shape[1]
    copies = np.where(sold_out, slices, 1)
    source = np.repeat(np.arange(len(copies)), copies)
    demand, fits = rows.data.y[past.rows[source]], rows.group_index[past.rows[source]]
    demand[sold_out[source]] = fit.hidden_demand[np.cumsum(rows.sold_out)[past.rows[sold_out]] - 1].ravel()

    # Lumpy groups have tails of their own, which must not become the others'. No pool's weights may sum to zero.
    is_lent = ~fit.smoothing.is_lumpy[fits]
    noise = np.clip((demand - past.mean[source]) / past.scale[source], -LARGEST_NOISE, LARGEST_NOISE) * is_lent
    weights = np.where(is_lent, (past.weights / copies)[source], TINY)
    bounds = np.append(0, np.cumsum(np.bincount(pools.index[fits])))
    data = Data(np.empty((len(noise), 0)), noise, weights, bounds)
    _, largest = data.extremes(noise)
    _, second = data.extremes(np.where(noise < data.per_row(largest), noise, 0))
    is_lone = np.add.reduceat(noise == data.per_row(largest), bounds[:-1]) == 1
    highest = np.where(is_lone, np.maximum(second, _LONE_NOISE), largest)
    return replace(data, y=np.minimum(noise, data.per_row(highest))), source


def fit_noise(
    past: PastForecasts, rows: ScaledRows, fit: SlopeFit, pools: Pools, is_whole: Mask, *, by_variation: bool
) -> Noise:
    """Learn the quantiles of scaled errors, by pool and by group.

    `is_whole` marks groups that sell counts. With `by_variation`, the shape follows the ratio of scale to mean, which
    differs widely between a day's busy and quiet hours.
    """
    errors, source = _standardised_errors(past, rows, fit, pools)
    fits = rows.group_index[past.rows[source]]
    quantiles, superquantiles = errors.tails(errors.y, LEVELS)
    own_share, is_top = (errors.masses / (errors.masses + _NORMAL_ROWS))[:, None], LEVELS == _TOP_LEVEL
    paths = np.sort(own_share * smoothed_paths(quantiles, LEVELS, errors.masses) + (1 - own_share) * _NORMAL_PATH)
    excess = own_share * superquantiles[:, is_top] - paths @ mean_above(LEVELS)[is_top].T
    beyond = np.maximum(excess, 0) * (1 - _TOP_LEVEL)
    own_paths = _departures_from_pool(errors, fits, paths, pools)
    paths = np.maximum(paths, _UPPER_INFLATION * paths)
    if (is_lumpy := fit.smoothing.is_lumpy).any():
        # A lumpy group's scale is its mean, so its noise is its ratio to that, less one.
        ratios = ratio_paths(_lumpy_ratios(rows, fit), pools.among(is_lumpy))
        own_paths[is_lumpy] = ratios - 1 - paths[pools.index[is_lumpy]]
    paths, beyond = (np.repeat(one, len(fit.smoothing.constants.variations), 1) for one in (paths[:, None], beyond))
    if by_variation:
        paths = _paths_by_variation(errors, (past.scale / past.mean)[source], paths, fit.smoothing.constants.variations)
    return Noise(paths, beyond, own_paths, is_whole)


def _paths_by_variation(errors: Data, variation: Floats, common: Floats, grid: tuple[float, ...]) -> Floats:
    """Return each pool's quantiles at each ratio of scale to mean on the `grid`, drawn towards its `common` ones."""
    places, paths = np.interp(variation, grid, np.arange(len(grid))), common.copy()
    for k in range(len(grid)):
        near = replace(errors, weights=errors.row_weights * np.maximum(1 - np.abs(places - k), 0) + TINY)
        own = smoothed_paths(near.tails(near.y, LEVELS)[0], LEVELS, near.masses)
        share = (near.masses / (near.masses + _COMMON_ROWS))[:, None]
        paths[:, k] += share * (np.maximum(own, _UPPER_INFLATION * own) - common[:, k])
    return paths


def _lumpy_ratios(rows: ScaledRows, fit: SlopeFit) -> Data:
    """Return the lumpy groups' demand over its one-step forecast. A forecast from few sales counts for little."""
    track, data = fit.track, rows.data
    demand = data.y.copy()
    demand[rows.sold_out] = fit.hidden_demand.mean(axis=1)
    mean = level_forecasts(track, fit.smoothing).levels * np.exp(track.log_effects)
    sales_before: Ints = np.cumsum(data.y > 0) - (data.y > 0)
    sales_before -= data.per_row(sales_before[data.offsets[:-1]])
    has_level = sales_before >= _LEAST_EARLIER_SALES
    weights = has_level * data.row_weights * np.minimum(sales_before / _ENOUGH_EARLIER_SALES, 1) + TINY
    ratios = Data(np.empty((len(mean), 0)), has_level * demand / mean, weights, data.bounds)
    return ratios.groups(fit.smoothing.is_lumpy)


def _departures_from_pool(errors: Data, fits: Ints, pool_paths: Floats, pools: Pools) -> Floats:
    """Return how far each group's own quantiles lie from its pool's, times the share that is more than chance."""
    departures = np.zeros((len(pools.index), len(LEVELS)))
    if pools.sizes.max() > 1:
        present, starts = np.unique(fits, return_index=True)
        by_group, lent = replace(errors, bounds=np.append(starts, len(fits))), pool_paths[pools.index[present]]
        shares = own_shares(by_group, lent, LEVELS, Pools(pools.labels[present]))
        departures[present] = shares[:, None] * (by_group.tails(by_group.y, LEVELS)[0] - lent)
    return departures
