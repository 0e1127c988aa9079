"""Each group's mean and spread, under the price curve that was asked for or that fits it best.

Each curve is scored by its likelihood under Laplace noise, and must beat the additive one by the log odds that its
method asks for. Those odds are the group's own under `pool=False`. Without a pool, they gain the logit of the share of
the other groups that favour the curve. In a given pool they are summed, so that the pool has one curve. A group that
often sells nothing takes the first curve that is not additive, and one whose mean demand is not positive is additive.

That score judges a curve's noise with its shape. So the shapes are also compared under one noise, which gives each
curve's chance, and a group that borrows unasked takes one that is very likely.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from fractile._records import where
from fractile._types import Floats
from fractile.demand.fit.borrowing import fit_pooled
from fractile.demand.fit.curve_posterior import curve_chances, elasticity_at, recentred_posterior
from fractile.demand.fit.curves import CURVE_NAMES, CURVES, PriceCurve
from fractile.demand.fit.evidence import evidence_of
from fractile.demand.fit.lending import SlopeInformation, with_shrunk_slopes
from fractile.demand.fit.mean_and_spread import CurveFitter, fit_alone
from fractile.demand.fit.parameters import CurvePosterior, MeanAndSpread
from fractile.demand.fit.pools import Pools
from fractile.demand.fit.recipe import MeanFit, Recipe
from fractile.demand.fit.rising import without_rising_demand
from fractile.demand.history.terms import PRICE
from fractile.solvers.problem import Data

# From this share of zeros on, a likelihood for smooth noise cannot judge between curves.
_MANY_ZEROS = 0.3
# A mean that runs to zero on days without demand must not win by its density alone,
# so no row's scale counts as less than this share of its group's mean scale.
_LEAST_SCALE_SHARE = 0.02
# Nor may an exact fit have infinite density.
_LEAST_NOISE = 1e-3
# In a comparison of shapes, an error counts as at most this many scales.
_LARGEST_SCALES = 5
# Other groups need not have a group's curve, so only this share of their evidence counts for it.
_OTHERS_SHARE = 0.5
# A group that borrows takes a curve whose shape is this likely, whichever fits its noise best.
_SURE_SHAPE = 0.9
# The vote has settled well within these rounds.
_VOTING_ROUNDS = 30


@dataclass(frozen=True)
class _Candidate:
    fit: MeanFit
    own: SlopeInformation
    misfit: Floats


@dataclass(frozen=True)
class _Trial:
    """One curve's fit to all groups, with each row's absolute error and the error size that the fit expects."""

    candidate: _Candidate
    errors: Floats
    scales: Floats


def fit_mean_and_spread(data: Data, recipe: Recipe) -> MeanFit:
    """Choose each group's price curve, fit its mean and spread, and shrink its slopes towards the other groups'."""
    tried: dict[int, _Trial] = {}
    best = _best_curves(data, recipe, tried)
    chances = _shape_chances(best.fit.mean_and_spread, tried, data, recipe)
    if recipe.borrows and len(data.sizes) > 1:
        for index, trial in tried.items():
            best = where(chances[:, index] > _SURE_SHAPE, trial.candidate, best)
        fit = with_shrunk_slopes(best.fit, best.own, data, recipe)
    else:
        fit = best.fit
    if recipe.method.demand_never_rises:
        fit = without_rising_demand(fit, best.own.information, data, recipe)

    # The curves that were not chosen remain as rivals, for the uncertainty of a gain from another price.
    price, elasticities, chosen = data.mean(data.x[:, PRICE]), np.zeros_like(chances), fit.mean_and_spread
    for index, trial in tried.items():
        elasticities[:, index] = elasticity_at(trial.candidate.fit.mean_and_spread, price, recipe)
    compared, elasticity = CurvePosterior(chances, elasticities, price, price), elasticity_at(chosen, price, recipe)
    curves = recentred_posterior(compared, chosen.scaling.curve_index, elasticity, recipe)
    assert fit.evidence.price_covariance is not None
    covariance = recipe.method.price_variance_factor * fit.evidence.price_covariance
    return replace(fit, evidence=replace(fit.evidence, price_covariance=covariance, curves=curves))


def _shape_chances(chosen: MeanAndSpread, tried: dict[int, _Trial], data: Data, recipe: Recipe) -> Floats:
    """Return each group's posterior over `CURVES`, scaling all curves' errors by the `chosen` fit's error sizes."""
    curve_index, is_tried = chosen.scaling.curve_index, np.isin(np.arange(len(CURVES)), list(tried))
    scales = sum(data.per_row(curve_index == index) * trial.scales for index, trial in tried.items())
    log_likelihoods = np.full((len(curve_index), len(CURVES)), -np.inf)
    for index, trial in tried.items():
        is_open = CURVES[index].can_fit(data) & (recipe.curve is None) & ~chosen.intermittent
        squares = data.mean(np.minimum(trial.errors / scales, _LARGEST_SCALES) ** 2) + _LEAST_NOISE**2
        is_allowed = is_open | (curve_index == index)
        log_likelihoods[:, index] = np.where(is_allowed, -data.masses / 2 * np.log(squares), -np.inf)

    has_vote = np.isfinite(log_likelihoods[:, is_tried]).all(axis=1, keepdims=True)
    own = np.where(has_vote & is_tried, log_likelihoods, 0)
    voters = Pools(np.zeros_like(curve_index)) if recipe.groups_vote and not recipe.pooled else recipe.pools
    handicaps = np.where(is_tried, [recipe.method.curves.get(name, 0) for name in CURVE_NAMES], np.inf)
    return curve_chances(log_likelihoods, special.softmax(_OTHERS_SHARE * (voters.sums(own) - own) - handicaps, axis=1))


def _best_curves(data: Data, recipe: Recipe, tried: dict[int, _Trial]) -> _Candidate:
    """Return each group's fit under its price curve, and store every curve's fit in `tried` by its place in `CURVES`.

    A curve that the user named is taken wherever it can fit; other groups get the first of `recipe.method.curves`.
    With none named, a later curve of those replaces the best so far if its log odds exceed its extra handicap.
    A group with over 30% zeros moves to a curve with proportional noise if one can fit it, whatever the odds.
    """

    def fit(curve: PriceCurve) -> _Candidate:
        trial = tried[CURVES.index(curve)] = _fit_curve(data, curve, recipe)
        return trial.candidate

    fallback, *others = (CURVES[CURVE_NAMES.index(name)] for name in recipe.method.curves)
    if recipe.curve is not None:
        suited = recipe.curve.can_fit(data)
        if not suited.any():
            return fit(fallback)
        return fit(recipe.curve) if suited.all() else where(suited, fit(recipe.curve), fit(fallback))

    best = fit(fallback)
    needs_another, best_handicap = data.mean(data.y == 0) > _MANY_ZEROS, np.zeros(len(data.sizes))
    for curve in others:
        if (suited := curve.can_fit(data)).any():
            rival = fit(curve)
            log_odds = _pooled_log_odds(np.where(suited, best.misfit - rival.misfit, 0), recipe)
            handicap = recipe.method.curves[curve.name]
            takes_it = suited & ((log_odds > handicap - best_handicap) | (needs_another & curve.has_proportional_noise))
            best, best_handicap = where(takes_it, rival, best), np.where(takes_it, handicap, best_handicap)
            needs_another &= ~takes_it
    return best


def _fit_curve(data: Data, curve: PriceCurve, recipe: Recipe) -> _Trial:
    """Fit one price curve to every group, and measure its errors and misfit for the choice among curves."""
    # Groups that the curve cannot fit get a constant demand, to keep their place. Their fits are never used.
    if not (suited := curve.can_fit(data)).all():
        data = replace(data, y=np.where(data.per_row(suited), data.y, 1.0))
    fitter = CurveFitter(data, curve, recipe)
    fit = fit_pooled(fitter) if recipe.pooled else fit_alone(fitter)
    slopes, too_few_rows = fit.mean_and_spread.mean_coefs[:, 1:], fitter.standard.too_few_rows
    evidence = evidence_of(slopes, fit.information, fit.prior_precisions, too_few_rows, recipe)
    precise = replace(data, weights=fit.residuals.precisions)
    own = SlopeInformation(fit.information, precise.mean(fit.residuals.z))
    residuals = fit.residuals
    scales = np.maximum(residuals.scale, _LEAST_SCALE_SHARE * data.per_row(data.mean(residuals.scale)))
    errors = np.abs(data.y - residuals.mean)
    # The negative log-likelihood, up to a constant, under Laplace noise of the best size.
    misfit = data.total(np.log(scales)) + data.masses * np.log(np.maximum(data.mean(errors / scales), _LEAST_NOISE))
    return _Trial(_Candidate(MeanFit(fit.mean_and_spread, evidence), own, misfit), errors, scales)


def _pooled_log_odds(log_odds: Floats, recipe: Recipe) -> Floats:
    """Add other groups' evidence to each group's `log_odds` for a rival price curve against its best so far."""
    if recipe.pooled:
        # A pool's groups share their coefficients, and so add up their odds.
        return recipe.pools.sums(log_odds)
    # Otherwise the share of the other groups that favour the curve is the prior, if groups vote.
    prior = np.zeros(len(log_odds))
    for _ in range(_VOTING_ROUNDS if recipe.groups_vote else 0):
        chances = special.expit(log_odds + prior)
        # In place of its own vote, each group counts one that is undecided.
        prior = special.logit((chances.sum() - chances + 0.5) / len(chances))
    return log_odds + prior
