"""Shrinkage of each group's slopes towards those of all groups, where the level is fixed and no pool is given.

Each group keeps the curve and the scales of its own fit. Its slopes move to their posterior
mean under a prior that all the groups' estimates give, which takes no further pass over the rows.
"""

from dataclasses import dataclass, replace

import numpy as np

from fractile._types import Floats
from fractile.demand.fit.borrowing import slope_prior
from fractile.demand.fit.curves import CURVES, by_curve
from fractile.demand.fit.evidence import evidence_of
from fractile.demand.fit.parameters import MeanAndSpread, Scaling
from fractile.demand.fit.pools import Pools
from fractile.demand.fit.recipe import MeanFit, Recipe
from fractile.demand.history.terms import PRICE
from fractile.demand.tolerances import FORWARD_STEP
from fractile.solvers.blocks import Blocks
from fractile.solvers.problem import Data

# The sampling variance of a standardised slope of the log variance, times the rows: 2.3 for normal noise.
_SPREAD_SLOPE_VARIANCE = 3
# Fewer groups than this say less of such a slope than the steadying that each has had.
_LEAST_SPREAD_LENDERS = 10
# This share of the diagonal keeps the curvature invertible.
_RIDGE = 1e-6


@dataclass(frozen=True)
class SlopeInformation:
    """The Fisher information in each group's own rows about its slopes."""

    information: Floats
    pivot: Floats
    """The standardised terms at which a change of the slopes leaves the fitted mean as it is."""


def _comparability_factors(scaling: Scaling, data: Data, recipe: Recipe) -> Floats:
    """Return (group, column) factors that put slopes in common units: per unit of driver, per share of price or lag."""
    log_offset, usual = recipe.roles.log_offset, data.mean(data.x)
    factors, is_amount = scaling.scales.copy(), ~np.isnan(log_offset)
    for curve, groups in by_curve(scaling.curve_index):
        at, above = (
            curve.transformed(usual[groups] * share, log_offset, scaling.units[groups])
            for share in (1, 1 + FORWARD_STEP)
        )
        factors[groups] *= np.where(is_amount, np.abs(above - at) / FORWARD_STEP, 1)
    takes_part = factors > 0
    typical = np.exp(np.log(np.where(takes_part, factors, 1)).sum(axis=0) / np.maximum(takes_part.sum(axis=0), 1))
    return np.where(takes_part, factors / typical, 1)


def with_shrunk_slopes(fit: MeanFit, own: SlopeInformation, data: Data, recipe: Recipe) -> MeanFit:
    """Shrink the mean's nonzero slopes, and the spread's price slope, towards all groups', and renew the evidence."""
    coefs, factors = fit.mean_and_spread.mean_coefs, _comparability_factors(fit.mean_and_spread.scaling, data, recipe)
    slopes = coefs[:, 1:]
    used = slopes != 0
    information = own.information * used[:, :, None] * used[:, None]
    comparable_information = Blocks.of(information / (factors[:, :, None] * factors[:, None]))
    prior = slope_prior(comparable_information, slopes * factors, recipe.lenders)
    precisions, means = used * prior.tolerant_precisions * factors**2, prior.means / factors

    diagonal = precisions + _RIDGE * (1 + np.einsum("gii->gi", information))
    curvature = information + diagonal[:, :, None] * np.eye(data.width)
    change = np.linalg.solve(curvature, (precisions * (means - slopes))[..., None])[..., 0]
    moved = np.column_stack([coefs[:, 0] - np.einsum("gi,gi->g", own.pivot, change), slopes + change])
    evidence = evidence_of(moved[:, 1:], own.information, precisions, fit.evidence.too_few_rows, recipe, factors)
    spread_coefs = _shrunk_dispersion_coefs(fit.mean_and_spread, factors[:, PRICE], data, recipe)
    return MeanFit(replace(fit.mean_and_spread, mean_coefs=moved, dispersion_coefs=spread_coefs), evidence)


def _shrunk_dispersion_coefs(fit: MeanAndSpread, factors: Floats, data: Data, recipe: Recipe) -> Floats:
    """Return the dispersion's coefficients, with the price's shrunk towards those of groups with the same curve.

    Left alone, its noise would send each price to where its history happened to be calm.
    """
    coefs, rows = fit.dispersion_coefs.copy(), data.masses
    steadied_share = rows / (rows + recipe.method.steadying_rows)
    for index in range(len(CURVES)):
        groups = np.flatnonzero((fit.scaling.curve_index == index) & (coefs[:, 1 + PRICE] != 0))
        if len(groups) >= _LEAST_SPREAD_LENDERS:
            own = coefs[groups, 1 + PRICE] * factors[groups] / steadied_share[groups]
            information = rows[groups] / _SPREAD_SLOPE_VARIANCE / factors[groups] ** 2
            prior = slope_prior(Blocks.of(information[:, None, None]), own[:, None], Pools(np.zeros_like(groups)))
            precision = prior.tolerant_precisions[:, 0]
            posterior_mean = (information * own + precision * prior.means[:, 0]) / (information + precision)
            coefs[groups, 1 + PRICE] = posterior_mean / factors[groups]
    return coefs
