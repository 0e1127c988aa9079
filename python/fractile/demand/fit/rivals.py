"""The price curves that a fit did not take, and how likely each still is."""

import numpy as np

from fractile._types import Floats, Ints
from fractile.demand.fit.parameters import MeanAndSpread, Rivals
from fractile.demand.fit.recipe import Recipe
from fractile.demand.history.terms import PRICE

# Any group may be unlike the others, so this share of its prior is spread evenly over the curves, however they vote.
_OPEN_MIND = 0.03
# Half the step in the logarithm of price, for a central difference.
_STEP = 1e-4
# A straight line that is near zero at the usual price has an elasticity without bound there.
_LARGEST_ELASTICITY = 20


def curve_chances(log_likelihoods: Floats, expected: Floats) -> Floats:
    """Each group's posterior, from the chances that are `expected` without its rows. Only those rule a curve out.

    A curve that was not tried has a log-likelihood of minus infinity.
    """
    prior = (1 - _OPEN_MIND) * expected / expected.sum(axis=1, keepdims=True) + _OPEN_MIND / expected.shape[1]
    posterior = prior * np.exp(log_likelihoods - log_likelihoods.max(axis=1, keepdims=True))
    return posterior / posterior.sum(axis=1, keepdims=True)


def rivals_of(
    chances: Floats,
    elasticities: Floats,
    curve_index: Ints,
    final_elasticity: Floats,
    usual_price: Floats,
    pivot_price: Floats,
    recipe: Recipe,
) -> Rivals:
    """`elasticities` are from when the curves were compared. All move as the chosen one has since."""
    is_chosen = np.arange(chances.shape[1]) == curve_index[:, None]
    # Further terms in the price bend the curve themselves, and their own errors hold the doubt about its shape.
    return Rivals(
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
