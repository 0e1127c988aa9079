"""The price curves that a fit did not take, and how likely each still is."""

import numpy as np

from fractile._types import Floats, Ints
from fractile.demand.fit.curves import CURVES
from fractile.demand.fit.parameters import CurvePosterior, MeanAndSpread
from fractile.demand.fit.recipe import Recipe
from fractile.demand.history.terms import PRICE

# Any group may be unlike the others, so this share of its prior is spread evenly over the curves, however they vote.
_OPEN_MIND = 0.03
# Half the step in the logarithm of price, for a central difference.
_STEP = 1e-4
# A straight line that is near zero at the usual price has an elasticity without bound there.
_LARGEST_ELASTICITY = 20
# Far outside the history, curves part without bound. None is taken to differ by more than e to this power.
_LARGEST_LOG_FACTOR = 1.5


def curve_chances(log_likelihoods: Floats, expected: Floats) -> Floats:
    """Each group's posterior, from the chances that are `expected` without its rows. Only those rule a curve out.

    A curve that was not tried has a log-likelihood of minus infinity.
    """
    prior = (1 - _OPEN_MIND) * expected / expected.sum(axis=1, keepdims=True) + _OPEN_MIND / expected.shape[1]
    posterior = prior * np.exp(log_likelihoods - log_likelihoods.max(axis=1, keepdims=True))
    return posterior / posterior.sum(axis=1, keepdims=True)


def curve_posterior_of(
    chances: Floats,
    elasticities: Floats,
    curve_index: Ints,
    final_elasticity: Floats,
    usual_price: Floats,
    pivot_price: Floats,
    recipe: Recipe,
) -> CurvePosterior:
    """`elasticities` are from when the curves were compared. All move as the chosen one has since."""
    is_chosen = np.arange(chances.shape[1]) == curve_index[:, None]
    # Further terms in the price bend the curve themselves, and their own errors hold the doubt about its shape.
    return CurvePosterior(
        chances=1.0 * is_chosen if recipe.roles.has_price_terms else chances,
        elasticities=elasticities + (final_elasticity - elasticities[is_chosen])[:, None],
        usual_price=usual_price,
        pivot_price=pivot_price,
    )


def elasticity_at(fit: MeanAndSpread, prices: Floats, recipe: Recipe) -> Floats:
    """Of a fit with a fixed level, at a price for each group and its average drivers."""
    x = (prices[:, None] * np.exp([-_STEP, _STEP]))[..., None]
    z = fit.scaling.standardised(x, recipe.roles.log_offset, slice(PRICE, PRICE + 1))[..., 0]
    eta = fit.mean_coefs[:, [0]] + fit.mean_coefs[:, [1 + PRICE]] * z
    below, above = fit.moments(eta, np.ones_like(eta)).mean.T
    elasticity = np.divide(above - below, _STEP * (above + below), out=np.zeros_like(above), where=above + below > 0)
    return np.clip(elasticity, -_LARGEST_ELASTICITY, _LARGEST_ELASTICITY)


def curve_factors(curves: CurvePosterior, curve_index: Ints, prices: Floats) -> Floats:
    """Shape (row, k, curve): each curve's demand over that of the row's own. They meet at the pivot."""
    ratios = np.column_stack([curves.pivot_price, prices]) / curves.usual_price[:, None]
    shapes = [curve.price_effect(ratios, curves.elasticities[:, [k]]).log_factor for k, curve in enumerate(CURVES)]
    logs = np.stack([shape[:, 1:] - shape[:, :1] for shape in shapes], axis=-1)
    own = np.take_along_axis(logs, curve_index[:, None, None], axis=2)
    return np.exp(np.clip(logs - own, -_LARGEST_LOG_FACTOR, _LARGEST_LOG_FACTOR))


def covariance_root(covariance: Floats) -> Floats:
    """For each row, a matrix that times its transpose is the covariance."""
    variances, directions = np.linalg.eigh(covariance)
    return directions * np.sqrt(np.maximum(variances, 0))[:, None]
