"""The correlations between the terms of one level, for a covariance that is right for sums of terms too.

The error of a prediction can be a tiny difference of large covariances, as when a column is a year. Each term's own
correction would upset that. So the correlations are those of the linear effects, changed as little as gives each
term its corrected error.
"""

import numpy as np

from fractile._types import Floats
from fractile.inference.dependence import Dependence
from fractile.inference.equations import Equations
from fractile.inference.pooling import pooled, term_blocks

# The units' effects that are held at once, which take 400 MB.
_HELD_CELLS = 50_000_000
# The change is worked out for this many terms, with the dense ones first. The others are only scaled.
_MOST_MATCHED = 1_000
# The change takes at most this share off the variance of any sum of terms.
_MOST_CHANGE = 0.75
# A direction this faint is rounding error.
_NULL = 1e-14


def correlations(equations: Equations, dependence: Dependence, errors: Floats) -> Floats:
    """Between all terms, whose `errors` are NaN where they are not known."""
    terms, linear = equations.columns.terms, _linear_covariance(equations, dependence)
    is_known = np.isfinite(errors[terms]) & (linear.diagonal() > 0)
    terms, sizes = terms[is_known], np.sqrt(linear.diagonal()[is_known])
    out = np.zeros((len(errors), len(errors)))
    if len(terms):
        plain = linear[np.ix_(is_known, is_known)] / sizes / sizes[:, None]
        out[np.ix_(terms, terms)] = _matched(plain, (errors[terms] / sizes) ** 2)
    return out


def _matched(plain: Floats, variances: Floats) -> Floats:
    """The correlations of `usual * R + R diag(a) R`, for the `a` that gives it this diagonal.

    Among variables that are uncorrelated under `R`, that is the least change from a multiple of the identity.
    """
    usual, first = np.median(variances), slice(0, _MOST_MATCHED)
    among = plain[first, first]
    factors = np.linalg.lstsq(among**2, variances[first] - usual, rcond=_NULL)[0]
    strengths, directions = np.linalg.eigh(among)
    root = directions * np.sqrt(np.maximum(strengths, 0))
    shrinkage = -np.linalg.eigvalsh((root.T * factors) @ root)[0] / usual
    factors *= _MOST_CHANGE / max(shrinkage, _MOST_CHANGE)
    covariance = usual * plain + (plain[:, first] * factors) @ plain[first]
    sizes = np.sqrt(covariance.diagonal())
    return (covariance + covariance.T) / 2 / np.outer(sizes, sizes)


def _linear_covariance(equations: Equations, dependence: Dependence) -> Floats:
    """The effects of as many blocks as fit are held, while those of the later blocks are worked out in turn."""
    waiting, count = term_blocks(equations.columns, dependence), len(equations.columns.terms)
    covariance = np.empty((count, count))

    def effects(block: slice) -> Floats:
        with np.errstate(all="ignore"):
            return pooled(equations, equations.influences(block), dependence, block).linear_effects

    while waiting:
        start, parts = waiting[0].start, [effects(waiting.pop(0))]
        while waiting and sum(part.size for part in parts) < _HELD_CELLS:
            parts.append(effects(waiting.pop(0)))
        held = np.concatenate(parts)
        own = slice(start, start + len(held))
        covariance[own, own] = held @ held.T
        for block in waiting:
            covariance[own, block] = held @ effects(block).T
            covariance[block, own] = covariance[own, block].T
    return covariance
