"""Each group's mean and spread, under the price curve that was asked for or that fits it best."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from fractile._records import where
from fractile._types import Floats, Mask
from fractile.demand.fit.borrowing import fit_pooled
from fractile.demand.fit.curves import CURVES, PriceCurve
from fractile.demand.fit.evidence import evidence_of
from fractile.demand.fit.mean_and_spread import CurveFitter, fit_alone
from fractile.demand.fit.recipe import MeanFit, Recipe
from fractile.demand.fit.residuals import Residuals
from fractile.solvers.problem import Data

# From this share of zeros on, a likelihood for smooth noise cannot judge between curves.
_MANY_ZEROS = 0.3
# A mean that runs to zero on days without demand must not win by its density alone,
# so no row's scale counts as less than this share of its group's mean scale.
_LEAST_SCALE_SHARE = 0.02
# Nor may an exact fit have infinite density.
_LEAST_NOISE = 1e-3
# The vote has settled well within these rounds.
_VOTING_ROUNDS = 30


@dataclass(frozen=True)
class _Candidate:
    fit: MeanFit
    misfit: Floats
    """Each group's negative log-likelihood."""


def fit_mean_and_spread(data: Data, recipe: Recipe) -> MeanFit:
    """A group that the curve asked for cannot fit gets the first of `CURVES`."""
    fallback, *others = CURVES
    if recipe.curve is not None:
        suited = recipe.curve.can_fit(data)
        if not suited.any():
            return _fit_curve(data, fallback, recipe).fit
        asked = _fit_curve(data, recipe.curve, recipe).fit
        return asked if suited.all() else where(suited, asked, _fit_curve(data, fallback, recipe).fit)

    best = _fit_curve(data, fallback, recipe)
    for curve in others:
        if curve.can_fit(data).any():
            rival = _fit_curve(data, curve, recipe)
            best = where(_prefers(curve, best.misfit - rival.misfit, data, recipe), rival, best)
    return best.fit


def _fit_curve(data: Data, curve: PriceCurve, recipe: Recipe) -> _Candidate:
    # Groups that the curve cannot fit get a constant demand, to keep their place. Their fits are never used.
    if not (suited := curve.can_fit(data)).all():
        data = replace(data, y=np.where(data.per_row(suited), data.y, 1.0))
    fitter = CurveFitter(data, curve, recipe)
    fit = fit_pooled(fitter) if recipe.pooled else fit_alone(fitter)
    evidence = evidence_of(fit, fitter.standard.too_few_rows, recipe.roles)
    return _Candidate(MeanFit(fit.mean_and_spread, evidence), _laplace_misfit(data, fit.residuals))


def _laplace_misfit(data: Data, residuals: Residuals) -> Floats:
    """Each group's negative log-likelihood, up to a constant, under Laplace noise of the best size."""
    scales = np.maximum(residuals.scale, _LEAST_SCALE_SHARE * data.per_row(data.mean(residuals.scale)))
    noise_size = np.maximum(data.mean(np.abs(data.y - residuals.mean) / scales), _LEAST_NOISE)
    return data.total(np.log(scales)) + data.masses * np.log(noise_size)


def _prefers(curve: PriceCurve, log_odds: Floats, data: Data, recipe: Recipe) -> Mask:
    """The groups that take `curve`, given each one's own log odds for it against the best so far."""
    suited = curve.can_fit(data)
    log_odds = np.where(suited, log_odds, 0)
    if recipe.pooled:
        # A pool's groups share their coefficients, and so add up their odds.
        log_odds = recipe.pools.sums(log_odds)
    elif recipe.groups_vote:
        log_odds = _swayed(log_odds)
    has_many_zeros = data.mean(data.y == 0) > _MANY_ZEROS
    return suited & ((log_odds > curve.log_odds_needed) | (has_many_zeros & curve.suits_many_zeros))


def _swayed(log_odds: Floats) -> Floats:
    """Each group's log odds, with the share of the other groups that favour the curve as its prior."""
    prior = np.zeros(len(log_odds))
    for _ in range(_VOTING_ROUNDS):
        chances = special.expit(log_odds + prior)
        # In place of its own vote, each group counts one that is undecided.
        prior = special.logit((chances.sum() - chances + 0.5) / len(chances))
    return log_odds + prior
