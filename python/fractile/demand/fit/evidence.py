"""Standard errors of a fitted mean."""

import numpy as np
from scipy import special

from fractile._types import Floats, Mask
from fractile.demand.fit.parameters import Evidence
from fractile.demand.fit.recipe import Recipe
from fractile.demand.history.terms import PRICE
from fractile.demand.tolerances import JITTER, NEAR_UNDERFLOW
from fractile.solvers.blocks import Blocks


def evidence_of(
    slopes: Floats,
    information: Floats,
    prior_precisions: Floats,
    too_few_rows: Mask,
    recipe: Recipe,
    factors: Floats | None = None,
) -> Evidence:
    """Return the price slope's standard error, significance and borrowed share, and the degrees of freedom used.

    `information` is each group's Fisher information on its `slopes`; times `factors`, slopes compare across groups.
    """
    # A column that was left out as redundant still counts: if it moves with the price, the price's effect is unknown.
    is_selective = recipe.is_penalised or recipe.max_features is not None
    used = (slopes != 0) | (not is_selective)
    information = information * used[:, :, None] * used[:, None]
    covariance = _inverse(information, prior_precisions)
    borrowed = np.abs(covariance[:, PRICE, PRICE]) * prior_precisions[:, PRICE] * (slopes[:, PRICE] != 0)
    coefs_paid_for = 1 + np.einsum("gij,gji->g", covariance, information)

    priced = recipe.roles.follows_price & recipe.roles.in_mean
    wanted = priced | (np.arange(len(priced)) == PRICE)
    doubt = covariance[:, wanted][:, :, wanted]
    if prior_precisions.any():
        # The prior's mean is estimated too. What no group's rows can tell apart, their mean cannot either.
        factors, lenders = np.ones_like(slopes) if factors is None else factors, recipe.lenders
        pull = covariance * (prior_precisions / factors)[:, None]
        pools_information = np.add.reduceat(pull.mT @ (information / factors[:, None]), lenders.first_groups)
        pools_covariance = _inverse(pools_information, np.zeros(pools_information.shape[:2]))
        doubt = doubt + pull[:, wanted] @ pools_covariance[lenders.index] @ pull[:, wanted].mT
    has_slope = (used & wanted)[:, recipe.roles.follows_price]
    price_covariance = np.zeros((*has_slope.shape, has_slope.shape[1]))
    places = np.flatnonzero(wanted[recipe.roles.follows_price])
    price_covariance[:, places[:, None], places] = doubt
    return Evidence(
        too_few_rows=too_few_rows,
        price_error=np.sqrt(np.abs(doubt[:, PRICE, PRICE])),
        price_score=_joint_score(slopes[:, priced], doubt[:, priced[wanted]][:, :, priced[wanted]]),
        coefs_paid_for=coefs_paid_for,
        borrowed=borrowed,
        price_covariance=price_covariance * has_slope[:, :, None] * has_slope[:, None],
    )


def _inverse(information: Floats, precisions: Floats) -> Floats:
    """Invert each group's information plus a diagonal of prior precisions."""
    ridge = precisions + JITTER * (1 + np.einsum("gii->gi", information))
    return Blocks.of(information).plus_diagonal(ridge).inverse().whole()


def _joint_score(slopes: Floats, covariance: Floats) -> Floats:
    """Return Wald's test that all of a group's slopes are zero, as the normal score with the same two-sided p-value."""
    statistic = np.einsum("gi,gi->g", slopes, np.linalg.solve(covariance, slopes[..., None])[..., 0])
    p_value = special.chdtrc(np.maximum(np.count_nonzero(slopes, axis=1), 1), np.abs(statistic))
    return -special.ndtri(np.maximum(p_value, NEAR_UNDERFLOW) / 2)  # At most 37 standard errors.
