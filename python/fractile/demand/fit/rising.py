"""Fits with a fixed level in which demand rose with price, refitted without the price."""

from dataclasses import replace

import numpy as np

from fractile._records import take
from fractile._types import Floats, Mask
from fractile.demand.fit.curves import by_curve
from fractile.demand.fit.parameters import MeanAndSpread
from fractile.demand.fit.recipe import MeanFit, Recipe
from fractile.demand.fit.residuals import residuals_of
from fractile.demand.history.terms import PRICE
from fractile.demand.tolerances import ROUNDING
from fractile.solvers.problem import Data


def without_rising_demand(fit: MeanFit, information: Floats, data: Data, recipe: Recipe) -> MeanFit:
    """Take the price out of each fit where its slope is above zero. `information` is about the slopes.

    The drivers take over what they share with the price, and the mean over the history stays as it was. The tails are
    fitted afterwards, so they widen by whatever the price had seemed to explain.
    """
    old = fit.mean_and_spread
    rose = (old.mean_coefs[:, 1 + PRICE] > ROUNDING) & recipe.bounds_price_slope
    evidence = replace(fit.evidence, rose_with_price=rose)
    if not rose.any():
        return MeanFit(old, evidence)
    coefs, scales, information = old.mean_coefs.copy(), old.scaling.scales.copy(), information[rose]
    is_free = (coefs[rose, 1:] != 0) & recipe.roles.is_driver
    among_drivers = np.linalg.pinv(information * is_free[:, :, None] * is_free[:, None], rcond=ROUNDING)
    price_on_drivers = np.einsum("gij,gj->gi", among_drivers, information[:, PRICE] * is_free) * is_free
    coefs[rose, 1:] += price_on_drivers * coefs[rose, 1 + PRICE, None]
    coefs[rose, 1 + PRICE] = scales[rose, PRICE] = 0
    flat = replace(old, mean_coefs=coefs, scaling=replace(old.scaling, scales=scales))

    before, after = (_mean_over_history(one, rose, data, recipe) for one in (old, flat))
    for curve, groups in by_curve(old.scaling.curve_index[rose]):
        to_predictor = np.log if curve.link == "log" else np.asarray
        coefs[np.flatnonzero(rose)[groups], 0] += to_predictor(before[groups]) - to_predictor(after[groups])
    return MeanFit(flat, evidence)


def _mean_over_history(fit: MeanAndSpread, groups: Mask, data: Data, recipe: Recipe) -> Floats:
    """Return each of these groups' average fitted demand, as a multiple of its typical demand."""
    rows = data.groups(groups)
    return rows.mean(residuals_of(take(fit, groups), rows, recipe.roles).mean) / fit.scaling.units[groups]
