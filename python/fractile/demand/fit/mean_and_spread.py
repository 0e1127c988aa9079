"""The location-scale fit of every group under one price curve.

With the scale `s = base * spread` and the residual `e = (demand - mean) / s`, two steps alternate until both settle:

    b:  sum over rows of  clip(e) / s * d mean / d b = 0
    c:  minimise the sum of  ln(spread) + |e|^k / k

The published methods have `k = 2` and no clip. The default has `k = 1` and a clip that widens with the number of rows;
what is cut off is shared among all rows, so the mean keeps its level. A group with many zeros is *intermittent*. It is
not clipped, and unless its form is additive it has one spread, and a variance in proportion to its mean.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fractile._records import take
from fractile._types import Floats, Mask
from fractile.demand.fit.curves import PriceCurve
from fractile.demand.fit.parameters import MeanAndSpread
from fractile.demand.fit.recipe import Recipe
from fractile.demand.fit.residuals import Residuals, residuals_of
from fractile.demand.fit.slabs import by_slabs
from fractile.demand.fit.standardise import StandardRows, standardise
from fractile.demand.tolerances import LEAST_ERROR, TINY_SPREAD
from fractile.solvers import location_scale
from fractile.solvers.location_scale import Options, Prior, invert_link
from fractile.solvers.problem import Data

# Where a driver's effect may not be finite or not be known, a ridge worth this many rows holds it.
_WEAK_RIDGE_ROWS = 0.1
SPREAD_ALLOWANCE = 2.0
"""Outside the history, the spread may go beyond its fitted range by this factor."""
# A spread near zero would make one row's noise huge, so it stays above this share of the group's greatest.
_LEAST_SPREAD_SHARE = 1e-3


@dataclass(frozen=True)
class CurveFitter:
    """The steps of a fit under one curve, which `choice.py` and `borrowing.py` put together."""

    data: Data
    curve: PriceCurve
    recipe: Recipe

    @cached_property
    def standard(self) -> StandardRows:
        return standardise(self.data, self.curve, self.recipe)

    @cached_property
    def intermittent(self) -> Mask:
        return self.curve.is_intermittent(self.data)

    def solver_options(self, mean_link: str) -> Options:
        method = self.recipe.method
        return Options(mean_link, method.dispersion_link, robust=method.robust, tol=method.tolerance)

    def penalty_prior(self) -> Prior:
        """Return the user's lasso and ridge on the drivers, plus a weak ridge where groups pool or may diverge."""
        data, penalties, columns = self.standard.data, self.recipe.penalties, self.recipe.roles.is_penalised
        deviations = data.deviations() if penalties.l1 else 0 * data.masses
        weak_ridge = _WEAK_RIDGE_ROWS * (self.recipe.pooled | self.curve.may_diverge(self.intermittent)) / data.masses
        return Prior(np.outer(penalties.l1 * deviations, columns), np.outer(penalties.l2 + weak_ridge, columns))

    def fit(self, prior: Prior, steadying: Floats) -> MeanAndSpread:
        """Fit with `prior` on the mean's slopes, and a pull to constant spread worth `steadying` times the rows."""
        data, roles = self.standard.data, self.recipe.roles
        mean_rows = data if roles.in_mean.all() else data.columns(roles.in_mean)
        spread_terms = data.x if roles.in_spread.all() else data.columns(roles.in_spread).x
        if (fragile := self.curve.may_diverge(self.intermittent)).any():
            spread_terms = spread_terms * data.per_row(~fragile)[:, None]
        options, powers = self.solver_options(self.curve.link), self.curve.variance_power(self.intermittent)
        clips = np.where(self.intermittent, np.inf, self.recipe.method.clip(data.masses))

        def arguments(groups: Mask) -> tuple[object, ...]:
            priors = take(prior, np.ix_(groups, roles.in_mean)), Prior()
            own_rows, own_spread_terms = mean_rows.groups(groups), spread_terms[data.rows_of(groups)]
            return own_rows, own_spread_terms, options, powers[groups], priors, steadying[groups], clips[groups]

        fits = by_slabs("Fitting demand", location_scale.fit, data, arguments, self.recipe.executor)
        mean_coefs, dispersion_coefs = np.zeros((2, len(powers), 1 + data.width))
        mean_coefs[:, np.append(True, roles.in_mean)] = fits.mean
        dispersion_coefs[:, np.append(True, roles.in_spread)] = fits.dispersion
        return self.assemble(mean_coefs, dispersion_coefs, fits.converged & self.standard.subset_proven)

    def assemble(self, mean_coefs: Floats, dispersion_coefs: Floats, converged: Mask) -> MeanAndSpread:
        """Return the fit with these coefficients, with its spread limited by the range that the history shows."""
        data, link = self.standard.data, self.recipe.method.dispersion_link
        extremes = data.extremes(data.linear(dispersion_coefs))
        lowest, highest = (np.maximum(np.sqrt(invert_link(link, eta)), TINY_SPREAD) for eta in extremes)
        return MeanAndSpread(
            scaling=self.standard.scaling,
            mean_coefs=mean_coefs,
            dispersion_coefs=dispersion_coefs,
            dispersion_link=link,
            least_spread=np.maximum(lowest / SPREAD_ALLOWANCE, _LEAST_SPREAD_SHARE * highest),
            most_spread=highest * SPREAD_ALLOWANCE,
            intermittent=self.intermittent,
            converged=converged,
        )

    def residuals(self, fit: MeanAndSpread) -> Residuals:
        return residuals_of(fit, self.data, self.recipe.roles, self.standard.data.x)

    def noise_variance(self, fit: MeanAndSpread, residuals: Residuals) -> tuple[Floats, Floats]:
        """Return each group's variance of the noise, and its degrees of freedom."""
        freedom = np.maximum(self.data.masses - 1 - np.count_nonzero(fit.mean_coefs[:, 1:], axis=1), 0)
        squares = replace(self.data, weights=residuals.noise_weights).total(residuals.noise**2)
        return np.maximum(squares, LEAST_ERROR) / np.maximum(freedom, 1), freedom

    def information(self, residuals: Residuals, noise_variance: Floats) -> Floats:
        """Return the Fisher information in each group's rows about the mean's slopes, once its intercept is fitted."""
        data, in_mean = self.standard.data, self.recipe.roles.in_mean
        grams = replace(data, weights=residuals.precisions).grams()[:, :-1, :-1] / noise_variance[:, None, None]
        centred = grams[:, 1:, 1:] - grams[:, 1:, :1] * grams[:, :1, 1:] / grams[:, :1, :1]
        return centred * np.outer(in_mean, in_mean)


@dataclass(frozen=True)
class InformedFit:
    """A fit, with each group's information (group, column, column) and its pool's precisions (group, column)."""

    mean_and_spread: MeanAndSpread
    residuals: Residuals
    information: Floats
    prior_precisions: Floats


def fit_alone(fitter: CurveFitter) -> InformedFit:
    """Fit each group from its own rows only."""
    fit = fitter.fit(fitter.penalty_prior(), fitter.recipe.method.steadying_rows / fitter.data.masses)
    residuals = fitter.residuals(fit)
    information = fitter.information(residuals, fitter.noise_variance(fit, residuals)[0])
    return InformedFit(fit, residuals, information, np.zeros(information.shape[:2]))
