"""The price curves that a fit did not take, and how likely each still is."""

from dataclasses import replace

import numpy as np

from fractile._types import Floats, Ints
from fractile.demand.fit.curves import CURVES
from fractile.demand.fit.parameters import CurvePosterior, MeanAndSpread
from fractile.demand.fit.recipe import Recipe
from fractile.demand.history.terms import PRICE
from fractile.demand.tolerances import CENTRAL_STEP

# Any group may be unlike the others, so this share of its prior is spread evenly over the curves, however they vote.
_OPEN_MIND = 0.03
# A straight line that is near zero at the usual price has an elasticity without bound there.
_LARGEST_ELASTICITY = 20
# Far outside the history, curves part without bound. None is taken to differ by more than e to this power.
_LARGEST_LOG_FACTOR = 1.5


def curve_chances(log_likelihoods: Floats, expected: Floats) -> Floats:
    """Return posteriors over price curves, (group, curve). The prior is `expected`, normalised, with 3% made even."""
    prior = (1 - _OPEN_MIND) * expected / expected.sum(axis=1, keepdims=True) + _OPEN_MIND / expected.shape[1]
    posterior = prior * np.exp(log_likelihoods - log_likelihoods.max(axis=1, keepdims=True))
    return posterior / posterior.sum(axis=1, keepdims=True)


def recentred_posterior(curves: CurvePosterior, curve_index: Ints, final: Floats, recipe: Recipe) -> CurvePosterior:
    """Shift each group's elasticities under all curves alike, so that its chosen curve's becomes `final`."""
    is_chosen = np.arange(len(CURVES)) == curve_index[:, None]
    elasticities = curves.elasticities + (final - curves.elasticities[is_chosen])[:, None]
    # Further terms in the price bend the curve themselves, and their own errors hold the uncertainty of its shape.
    chances = 1.0 * is_chosen if recipe.roles.has_price_terms else curves.chances
    return replace(curves, chances=chances, elasticities=elasticities)


def elasticity_at(fit: MeanAndSpread, prices: Floats, recipe: Recipe) -> Floats:
    """Return a fixed-level fit's price elasticity, at one price for each group and at its average drivers."""
    x = (prices[:, None] * np.exp([-CENTRAL_STEP, CENTRAL_STEP]))[..., None]
    z = fit.scaling.standardised(x, recipe.roles.log_offset, slice(PRICE, PRICE + 1))[..., 0]
    eta = fit.mean_coefs[:, [0]] + fit.mean_coefs[:, [1 + PRICE]] * z
    below, above = fit.moments(eta, np.ones_like(eta)).mean.T
    total = above + below
    elasticity = np.divide(above - below, CENTRAL_STEP * total, out=np.zeros_like(above), where=total > 0)
    return np.clip(elasticity, -_LARGEST_ELASTICITY, _LARGEST_ELASTICITY)


def curve_factors(curves: CurvePosterior, curve_index: Ints, prices: Floats) -> Floats:
    """Return demand under each curve over that under the chosen one, (row, price, curve); 1 at the pivot price."""
    ratios = np.column_stack([curves.pivot_price, prices]) / curves.usual_price[:, None]
    shapes = [curve.price_effect(ratios, curves.elasticities[:, [k]]).log_factor for k, curve in enumerate(CURVES)]
    logs = np.stack([shape[:, 1:] - shape[:, :1] for shape in shapes], axis=-1)
    own = np.take_along_axis(logs, curve_index[:, None, None], axis=2)
    return np.exp(np.clip(logs - own, -_LARGEST_LOG_FACTOR, _LARGEST_LOG_FACTOR))


def covariance_root(covariance: Floats) -> Floats:
    variances, directions = np.linalg.eigh(covariance)
    return directions * np.sqrt(np.maximum(variances, 0))[:, None]
