"""The default method: a fit that resists outliers, with tails that depend on the terms only if a test says so.

The quantiles of the noise are the residuals', widened about their median by `sqrt((n + p) / (n - p))` for `n` rows and
`p` coefficients, and smoothed over levels by a beta kernel. Quantile regressions of the noise are blended in as far as
a score test rejects one shape of noise for all rows.
"""

from dataclasses import replace
from typing import ClassVar

import numpy as np

from fractile._levels import mean_above, smoothed_paths
from fractile._types import Floats
from fractile.demand.fit import tails
from fractile.demand.fit.likeness import with_shrunk_tails
from fractile.demand.fit.methods.shape_test import level_specific_weight
from fractile.demand.fit.parameters import QUANTILE, SUPERQUANTILE
from fractile.demand.fit.recipe import MeanFit, Method, Recipe, TailFit
from fractile.demand.fit.residuals import Residuals
from fractile.solvers.problem import Data

# Residuals are clipped at 1.75 scales in a history of up to 50 rows, which had the least regret on simulated markets.
# The clip widens with the fifth root of a longer history, so that any bias fades.
_CLIP_SCALES = 1.75
_CLIP_ROWS = 50
_CLIP_GROWTH = 0.2
# Fitted coefficients count up to this share of the rows, which keeps the noise's inflation below the root of 2.
_MOST_COEFS_SHARE = 1 / 3


class Automatic(Method):
    # Noise that grows with the mean often fits by luck, and a wrong constant elasticity sends the price to a limit.
    curves: ClassVar = {"additive": 0.0, "exponential": 5.0, "multiplicative": 7.0}
    dispersion_link = "log"
    robust = True
    tolerance = 3e-3  # Far below the sampling error; absolute residuals converge slowly beyond it.
    steadying_rows = 30  # A spread fitted to fewer rows than this adds more error than it removes.
    price_variance_factor = 1.0
    mixes_levels = True
    demand_never_rises = True

    def clip(self, group_rows: Floats) -> Floats:
        return _CLIP_SCALES * np.maximum(group_rows / _CLIP_ROWS, 1) ** _CLIP_GROWTH

    def fit_tails(self, data: Data, fit: MeanFit, residuals: Residuals, recipe: Recipe, levels: Floats) -> TailFit:
        """Return the noise's own tails, widened and smoothed, blended with quantile regressions as a test warrants."""
        intermittent = fit.mean_and_spread.intermittent
        inflation = np.where(intermittent, 1, _inflation(data.masses, fit.evidence.coefs_paid_for))
        # It widens about the median. Under a heavy tail the mean is far above most rows, and would push them to zero.
        median = data.per_row(data.tails(residuals.noise, [0.5])[0][:, 0])
        widened = median + (residuals.noise - median) * data.per_row(inflation)
        noise = Data(residuals.z, widened, residuals.noise_weights, data.bounds)
        pool_noise = recipe.pools.as_groups(noise)
        pool_paths = tails.sample_paths(pool_noise, levels)

        paths = tails.borrowed_paths(noise, pool_paths, levels, recipe)
        smoothed = smoothed_paths(paths[:, QUANTILE], levels, pool_noise.masses[recipe.pools.index])
        paths[~intermittent, QUANTILE] = smoothed[~intermittent]
        if recipe.borrows:
            paths = with_shrunk_tails(paths, noise, ~intermittent, levels)
        added = _level_specific(pool_noise, pool_paths[:, QUANTILE], levels, recipe)
        return tails.assemble_tails(paths, added, (True, True), recipe)

    def describe(self, level_specific: Floats) -> list[str]:
        """Name each group's tails by `level_specific`, the weight of quantile regressions in them: 0, between, or 1."""
        names = np.select([level_specific == 0, level_specific < 1], ["location-scale", "blend"], "level-specific")
        return names.tolist()


def _inflation(rows: Floats, coefs: Floats) -> Floats:
    """Return the factor by which errors on new rows exceed the residuals of `coefs` coefficients fitted to `rows`."""
    coefs = np.minimum(coefs, _MOST_COEFS_SHARE * rows)
    return np.sqrt((rows + coefs) / (rows - coefs))


def _level_specific(noise: Data, sample_quantiles: Floats, levels: Floats, recipe: Recipe) -> tails.LevelSpecific:
    """Return how far quantile regressions on the price and the spread's terms depart from each pool's quantiles."""
    columns = recipe.roles.in_spread | ~recipe.roles.is_driver
    weight = level_specific_weight(noise.columns(columns))
    chosen, converged = weight > 0, np.ones(len(weight), dtype=bool)
    coefs = np.zeros((chosen.sum(), 2, len(levels), 1 + noise.width))
    if chosen.any():
        rows = replace(noise, x=noise.x * columns).groups(chosen)
        fits = tails.fit_levels(tails.quantile_regression, rows, levels, recipe)
        converged[chosen] = fits.converged
        coefs[:, QUANTILE] = fits.coefs
        coefs[:, QUANTILE, :, 0] -= sample_quantiles[chosen]
        # The superquantile moves by the mean of what the quantiles above it move by.
        coefs[:, SUPERQUANTILE] = mean_above(levels) @ coefs[:, QUANTILE]
        coefs *= weight[chosen, None, None, None]
    return tails.LevelSpecific(weight, coefs, converged)
