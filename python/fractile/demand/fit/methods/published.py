"""The methods of Harsha, Natarajan and Subramanian: a location-scale mean, and a named estimator for each tail."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from fractile._types import Floats, Mask
from fractile.demand.fit import tails
from fractile.demand.fit.parameters import QUANTILE, SUPERQUANTILE
from fractile.demand.fit.recipe import MeanFit, Method, Recipe, TailFit
from fractile.demand.fit.residuals import Residuals
from fractile.demand.fit.tails import LevelFits
from fractile.demand.spec import Mix
from fractile.solvers import exact, location_scale, quadrature
from fractile.solvers.problem import Data, Settings
from fractile.solvers.shortfall import surrogate

# Nodes that share slopes are solved together, which is costly, so fewer are placed where they count most.
_COUPLED_NODES = 8


def _superquantile_regression(data: Data, levels: Floats, _: Mask, settings: Settings) -> LevelFits:
    fits = exact.superquantiles(data, levels.tolist(), settings)
    return LevelFits(fits.coefs, np.all(fits.converged, axis=1))


def _mixed_quantile_regression(data: Data, levels: Floats, shared: Mask, settings: Settings) -> LevelFits:
    rule, count = ("gauss-legendre", _COUPLED_NODES) if shared.any() else ("midpoint", None)
    fits = exact.mixed_quantiles(data, [quadrature.nodes(level, rule, count) for level in levels], shared, settings)
    return LevelFits(fits.coefs, np.all(fits.converged, axis=1))


def _shortfall_regression(data: Data, levels: Floats, shared: Mask, settings: Settings) -> LevelFits:
    quantiles = tails.quantile_regression(data, levels, shared, settings)
    surrogates = (surrogate(data, quantiles.coefs[:, k], level) for k, level in enumerate(levels))
    means = [location_scale.least_squares(one, settings) for one in surrogates]
    converged = quantiles.converged & np.all([mean.converged for mean in means], axis=0)
    return LevelFits(np.stack([mean.mean for mean in means], axis=1), converged)


_REGRESSIONS: dict[str, tails.LevelEstimator] = {
    "qr": tails.quantile_regression,
    "sqr": _superquantile_regression,
    "mqr": _mixed_quantile_regression,
    "shortfall": _shortfall_regression,
}
"""The estimators by their names in a `Mix`. "glr" has none: it takes the location-scale fit as it is."""


@dataclass(frozen=True)
class Published(Method):
    name: str
    mix: Mix

    curves: ClassVar = {"additive": 0.0, "multiplicative": 2.0}
    dispersion_link = "sqrt"  # The standard deviation is linear in the spread's terms, as published.
    robust = False
    tolerance = 1e-6
    steadying_rows = 0
    price_variance_factor = 2.5  # Nothing steadies them here. With this, simulated gains come true as often as said.
    mixes_levels = False
    demand_never_rises = False

    def fit_tails(self, data: Data, fit: MeanFit, residuals: Residuals, recipe: Recipe, levels: Floats) -> TailFit:
        """Fit each statistic from the noise's own distribution ("glr"), or else by a regression at each level.

        `noise` is demand less its mean, over base and spread. `errors` is the same with the spread left in.
        """
        noise = Data(residuals.z, residuals.noise, residuals.noise_weights, data.bounds)
        pool_noise = recipe.pools.as_groups(noise)
        paths = tails.borrowed_paths(noise, tails.sample_paths(pool_noise, levels), levels, recipe)
        # As published, the regressions see errors with their spread left in. A pool's must be of one size.
        errors = replace(data, x=residuals.z, y=(data.y - residuals.mean) / residuals.base)
        regressed = pool_noise if recipe.pooled else errors

        names = {QUANTILE: self.mix.quantile, SUPERQUANTILE: self.mix.superquantile}
        regressions = {statistic: _REGRESSIONS[name] for statistic, name in names.items() if name in _REGRESSIONS}
        pools = len(regressed.sizes)
        coefs = np.zeros((pools if regressions else 0, len(names), len(levels), 1 + data.width))
        converged = np.ones(pools, dtype=bool)
        for statistic, regression in regressions.items():
            fits = tails.fit_levels(regression, regressed, levels, recipe)
            # The regression's intercepts take the place of the noise's own quantile grid.
            coefs[:, statistic], paths[:, statistic] = fits.coefs, 0
            converged &= fits.converged
        added = tails.LevelSpecific(np.full(pools, float(bool(regressions))), coefs, converged)
        # Only a regression of `errors` has the spread in it already.
        times_spread = (recipe.pooled or QUANTILE not in regressions, recipe.pooled or SUPERQUANTILE not in regressions)
        return self._with_mean_shift(tails.assemble_tails(paths, added, times_spread, recipe), errors, recipe)

    def _with_mean_shift(self, fit: TailFit, errors: Data, recipe: Recipe) -> TailFit:
        """If `mix.mean` names a regression, fit it to `errors` at level 0 (the mean), to correct the fitted mean."""
        if self.mix.mean not in _REGRESSIONS:
            return fit
        rows = replace(errors, x=errors.x * recipe.roles.in_mean)
        shift = tails.fit_levels(_REGRESSIONS[self.mix.mean], rows, np.zeros(1), recipe)
        converged = fit.tails.converged & shift.converged
        return replace(fit, tails=replace(fit.tails, mean_shift_coefs=shift.coefs[:, 0], converged=converged))

    def describe(self, level_specific: Floats) -> list[str]:
        return [self.name] * len(level_specific)
