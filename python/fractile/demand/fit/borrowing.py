"""Pooled fits by empirical Bayes: how alike a pool's groups are decides how much each may borrow."""

from dataclasses import dataclass

import numpy as np

from fractile._types import Floats
from fractile.demand.fit.mean_and_spread import SPREAD_ALLOWANCE, CurveFitter, InformedFit
from fractile.demand.fit.parameters import MeanAndSpread
from fractile.demand.fit.pools import Pools
from fractile.demand.tolerances import TINY, TINY_SPREAD
from fractile.solvers import location_scale
from fractile.solvers.blocks import Blocks
from fractile.solvers.location_scale import Prior
from fractile.solvers.problem import Data

# So much steadying leaves a group's spread constant. Its slopes come from the whole pool afterwards.
_CONSTANT_SPREAD = 1e9
# The pool's spread is drawn towards a constant with the weight of this many rows, so that a small pool's is calm.
_POOL_STEADYING_ROWS = 30

# The sampling variance of a log variance, times its degrees of freedom: 2 for normal noise; demand has longer tails.
_LOG_VARIANCE_ERROR = 3
# Variances of the log variance between groups: a first guess for weighting them, and the least that is believed.
_GUESSED_SCATTER = 0.1
_LEAST_SCATTER = 0.05

# The fixed point has settled well within these rounds; taking less than the whole step keeps it from swinging.
_ROUNDS = 20
_STEP = 0.7
# One imagined group, this share of the mean slope away from it, keeps a small pool from looking perfectly alike.
_IMAGINED_DISTANCE = 0.25
# Where the mean slope is zero, groups may still differ by 1% of demand for each standard deviation of a term.
_LEAST_SLOPE_VARIANCE = 1e-4
# An own estimate this many standard deviations from the others' is not chance, even among some hundreds of groups.
_FARTHEST_SCORE = 3
# The other groups must have learnt more than this, in groups' worth, for there to be anything to borrow.
_LEAST_LEARNT = 1e-6


@dataclass(frozen=True)
class SlopePrior:
    """Independent normal priors, of shape (group, column)."""

    means: Floats
    precisions: Floats
    """Zero where there is no other group to learn from."""
    variances: Floats
    leeway: Floats
    """The factor on the variance for a group whose own rows contradict the prior, and 1 for the others."""

    @property
    def tolerant_precisions(self) -> Floats:
        """Return precisions loosened so that many alike groups do not overrule an unlike one (Efron and Morris)."""
        return self.precisions / self.leeway


def fit_pooled(fitter: CurveFitter) -> InformedFit:
    """Fit each group alone, learn from that how alike its pool is, and fit again under that prior."""
    pools, group_rows = fitter.recipe.pools, fitter.data.masses
    penalty, steadying = fitter.penalty_prior(), np.full(len(group_rows), _CONSTANT_SPREAD)
    alone = fitter.fit(penalty, steadying)
    residuals = fitter.residuals(alone)

    # These are variances of `spread * noise`, which groups can compare; the spread is constant so far.
    noise_variance, freedom = fitter.noise_variance(alone, residuals)
    squared_spread = (alone.most_spread / SPREAD_ALLOWANCE) ** 2
    variances = shrunk_variances(noise_variance * squared_spread, freedom, pools)
    information = fitter.information(residuals, variances / squared_spread)
    prior = slope_prior(Blocks.of(information), alone.mean_coefs[:, 1:], pools)

    # The solver minimises a mean of squares, on which the prior is a ridge. It joins the user's ridge around zero.
    borrowed = prior.precisions * variances[:, None] / group_rows[:, None]
    ridge = penalty.l2 + borrowed
    centres = np.divide(prior.means * borrowed, ridge, out=np.zeros_like(ridge), where=ridge > 0)
    fit = _with_pools_spread(fitter, fitter.fit(Prior(penalty.l1, ridge, centres), steadying), variances)
    return InformedFit(fit, fitter.residuals(fit), information, prior.precisions)


def _with_pools_spread(fitter: CurveFitter, fit: MeanAndSpread, variances: Floats) -> MeanAndSpread:
    """Refit the spread with slopes shared by each pool, sized by each group's `variances` of `spread * noise`."""
    data, pools, residuals = fitter.data, fitter.recipe.pools, fitter.residuals(fit)
    errors = (data.y - residuals.mean) / residuals.base / data.per_row(np.sqrt(variances))
    by_pool = pools.as_groups(Data(np.empty((len(errors), 0)), errors, residuals.noise_weights, data.bounds))
    spread_terms = residuals.z * fitter.recipe.roles.in_spread * data.per_row(~fit.intermittent)[:, None]
    steadying = _POOL_STEADYING_ROWS / by_pool.masses
    shared = location_scale.fit(by_pool, spread_terms, fitter.solver_options("identity"), floor=steadying)
    dispersion_coefs = location_scale.times(fit.dispersion_link, shared.dispersion[pools.index], variances)
    return fitter.assemble(fit.mean_coefs, dispersion_coefs, fit.converged & shared.converged[pools.index])


def shrunk_variances(variances: Floats, degrees_of_freedom: Floats, pools: Pools) -> Floats:
    """Return the groups' variances, each shrunk in logarithms towards its pool's as its sampling error warrants."""
    sampling = _LOG_VARIANCE_ERROR / np.maximum(degrees_of_freedom, TINY)
    # The logarithm of an estimated variance is too low by about one over its degrees of freedom.
    logs = np.log(np.maximum(variances, TINY_SPREAD)) + np.minimum(sampling / _LOG_VARIANCE_ERROR, 1)
    weights = 1 / (sampling + _GUESSED_SCATTER)
    total = pools.sums(weights)
    typical = pools.sums(weights * logs) / total
    excess = ((logs - typical) ** 2 - sampling) * (degrees_of_freedom > 0)
    scatter = np.maximum(pools.sums(weights * excess) / total, _LEAST_SCATTER)
    return np.exp(typical + (logs - typical) * scatter / (scatter + sampling))


def slope_prior(
    information: Blocks, slopes: Floats, pools: Pools, start: SlopePrior | None = None, rounds: int = _ROUNDS
) -> SlopePrior:
    """Estimate each slope's normal prior over its pool by `rounds` of MacKay's fixed point, going on from any `start`.

    `slopes` (group, column) are the groups' own estimates, at most about 1, and `information` their inverse covariance.
    A lone group gets zero precision. The result's `leeway` is a factor on the prior variance, which exceeds 1 only
    where a group's estimate is over three standard deviations from the pool's mean, so that it is shrunk less.
    """
    means, variances = (start.means, start.variances) if start else (np.zeros_like(slopes), np.ones_like(slopes))
    for _ in range(rounds):
        covariance = information.plus_diagonal(1 / variances).inverse()
        # How far each group's posterior mean is from the prior's, and the share of it that its own rows decide.
        departure = covariance.times(information.times(slopes - means))
        learnt = np.clip(1 - covariance.diagonal() / variances, 0, 1)
        pool_learnt = pools.sums(learnt)
        shift = pools.sums(departure) / (pool_learnt + TINY)
        means = means + _STEP * shift
        scatter = pools.sums((departure - learnt * shift) ** 2)
        squared_scores = (departure - learnt * shift) ** 2 / (learnt * variances + TINY**2)
        variances = (scatter + (_IMAGINED_DISTANCE * means) ** 2 + _LEAST_SLOPE_VARIANCE) / np.maximum(pool_learnt, 1)
    # What a group's squared distance has beyond that of `_FARTHEST_SCORE` is added to its variance.
    leeway = 1 + np.maximum(squared_scores - _FARTHEST_SCORE**2, 0) / np.maximum(learnt, _LEAST_LEARNT)
    # A lone group must not be pulled towards itself.
    return SlopePrior(means, (pool_learnt - learnt > _LEAST_LEARNT) / variances, variances, leeway)
