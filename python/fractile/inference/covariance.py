"""The correlations between the terms of one level, for a covariance that is right for sums of terms too.

The error of a prediction can be a tiny difference of large covariances, as when a column is a year. Correcting each
term's variance separately would upset that cancellation. So the correlations come from the effects without those
corrections, and are changed as little as possible to give each term its corrected error.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from fractile._types import Floats, Ints, Mask
from fractile.inference.dependence import Dependence
from fractile.inference.equations import Equations
from fractile.inference.pooling import jackknife_effects, term_blocks

# The most effects of units on terms that are kept in memory at once, which take 400 MB.
_MAX_CELLS_IN_MEMORY = 50_000_000
# The correlations are adjusted for this many terms, with the dense ones first. The others are only rescaled.
_MAX_ADJUSTED_TERMS = 1_000
# The adjustment takes at most this share off the variance of any sum of terms.
_MAX_VARIANCE_REDUCTION = 0.75
# A singular value below this share of the largest is rounding error.
_RANK_TOLERANCE = 1e-14


def correlations(equations: Equations, dependence: Dependence, errors: Floats) -> Floats:
    """Return the correlation matrix of the coefficient estimates at one level, by the sandwich formula.

    `errors` holds each term's final standard error, and the correlations are adjusted to be consistent with those. A
    term whose error is NaN gets a row and a column of zeros.
    """
    terms = equations.columns.terms
    linear = _linear_covariance(equations, dependence, np.isfinite(errors[terms]))
    is_known = np.isfinite(errors[terms]) & (linear.diagonal() > 0)
    terms, sizes = terms[is_known], np.sqrt(linear.diagonal()[is_known])
    out = np.zeros((len(errors), len(errors)))
    if len(terms):
        plain = linear[np.ix_(is_known, is_known)] / sizes / sizes[:, None]
        out[np.ix_(terms, terms)] = _adjust_to_variances(plain, (errors[terms] / sizes) ** 2)
    return out


def scaled_covariance_across_levels(
    by_level: Sequence[Equations], dependence: Dependence, terms: Ints, errors: Floats, level_correlations: Floats
) -> Floats:
    """Return the covariance by which these terms are compared between levels, in the order of level and then term.

    It is in units of `errors`, their final standard errors by level and term. `level_correlations` has each pair of
    levels' value of `Equations.known_correlation`.
    """
    columns, found = by_level[0].columns, []
    for equations in by_level:
        by_term: dict[int, tuple[Floats, float]] = {}
        for block in term_blocks(columns, dependence):
            if (is_chosen := np.isin(columns.terms[block], terms)).any():
                with np.errstate(all="ignore"):
                    sums = jackknife_effects(equations, equations.influences(block), dependence, block)
                    lengths = np.linalg.norm(sums.paired_per_error()[is_chosen], axis=1)
                linear = sums.linear_effects if sums.paired_effects is None else sums.paired_effects
                by_term |= zip(
                    columns.terms[block][is_chosen], zip(linear[is_chosen], lengths, strict=True), strict=True
                )
        found += [by_term[term] for term in terms]
    effects, scales = map(np.array, zip(*found, strict=True))
    covariance = effects @ effects.T * np.kron(level_correlations, np.ones((len(terms), len(terms))))
    sizes = np.sqrt(covariance.diagonal())
    adjusted = _adjust_to_variances(covariance / np.outer(sizes, sizes), (scales * errors.ravel() / sizes) ** 2)
    return adjusted * np.outer(scales, scales)


def _linear_effects(equations: Equations, dependence: Dependence, block: slice) -> Floats:
    """Return each unit's effect on the terms in `block`, without their own leverage corrections."""
    with np.errstate(all="ignore"):
        return jackknife_effects(equations, equations.influences(block), dependence, block).linear_effects


def _adjust_to_variances(plain: Floats, variances: Floats) -> Floats:
    """Return the correlations `R = plain`, adjusted so that the covariance behind them has the diagonal `variances`.

    That covariance is `median(variances) * R + R diag(a) R`, for the `a` that gives this diagonal. Among variables that
    are uncorrelated under `R`, it is the least change from a multiple of the identity.
    """
    usual, first = np.median(variances), slice(0, _MAX_ADJUSTED_TERMS)
    among = plain[first, first]
    factors = np.linalg.lstsq(among**2, variances[first] - usual, rcond=_RANK_TOLERANCE)[0]
    strengths, directions = np.linalg.eigh(among)
    root = directions * np.sqrt(np.maximum(strengths, 0))
    shrinkage = -np.linalg.eigvalsh((root.T * factors) @ root)[0] / usual
    factors *= _MAX_VARIANCE_REDUCTION / max(shrinkage, _MAX_VARIANCE_REDUCTION)
    covariance = usual * plain + (plain[:, first] * factors) @ plain[first]
    sizes = np.sqrt(covariance.diagonal())
    return (covariance + covariance.T) / 2 / np.outer(sizes, sizes)


def _linear_covariance(equations: Equations, dependence: Dependence, is_needed: Mask) -> Floats:
    """Return the sandwich covariance of the coefficients of `columns.terms`, without per-term leverage corrections.

    It sums the products of each row's, cluster's or window's influence on the coefficients. Terms are taken in blocks
    to bound the memory, and a block without any term that `is_needed` marks is left at zero.
    """
    waiting = [block for block in term_blocks(equations.columns, dependence) if is_needed[block].any()]
    covariance, positions = np.zeros((len(is_needed), len(is_needed))), np.arange(len(is_needed))
    effects = partial(_linear_effects, equations, dependence)
    while waiting:
        blocks = [waiting.pop(0)]
        parts = [effects(blocks[0])]
        while waiting and sum(part.size for part in parts) < _MAX_CELLS_IN_MEMORY:
            blocks.append(waiting.pop(0))
            parts.append(effects(blocks[-1]))
        held, own = np.concatenate(parts), np.concatenate([positions[block] for block in blocks])
        covariance[np.ix_(own, own)] = held @ held.T
        for block in waiting:
            covariance[own, block] = held @ effects(block).T
            covariance[block, own] = covariance[own, block].T
    return covariance
