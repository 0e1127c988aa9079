"""The kinds of dependence between rows' errors: none, within clusters, or between rows that are close in time.

Each kind sums the rows into *units* (rows, clusters or windows of time) that can be treated as independent.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fractile._types import Floats, Ints

# The scores' autocorrelation is capped at this, so that the number of lags stays finite.
_MOST_AUTOCORRELATION = 0.97
# Andrews's (1991) constant for Bartlett's weights gives the least squared error of the variance.
_ANDREWS = 1.1447
# An interval needs more lags than that: it is hurt by the variance's bias, while Student's t allows for its noise.
_MORE_LAGS = 2.0
# Under Bartlett's weights, overlapping windows give this many times the degrees of freedom of disjoint ones.
_OVERLAP = 1.5
# Windows longer than this share of the rows leave too few of them.
MOST_LAG_SHARE = 0.25


@dataclass(frozen=True)
class Independent:
    """Independent errors: each row is a unit, or with frequency weights each of its copies."""


@dataclass(frozen=True)
class Clusters:
    """Errors that may be dependent within a cluster, but are independent between clusters."""

    codes: Ints
    """Each row's cluster, from 0 to `count - 1`."""
    count: int

    @classmethod
    def of(cls, codes: Ints) -> Self:
        """Return the clusters for integer codes that may have gaps, renumbered from zero."""
        is_used = np.bincount(codes) > 0
        return cls(codes if is_used.all() else (np.cumsum(is_used) - 1)[codes], int(is_used.sum()))


@dataclass(frozen=True)
class Lags:
    """Serially dependent errors, handled by Newey and West's estimator with this many lags.

    Each of the overlapping windows of `lags + 1` consecutive rows is a unit.
    """

    lags: int

    @classmethod
    def chosen_for(cls, scores: Floats) -> Self:
        """Choose the lags by Andrews's rule, for the most autocorrelated of the time series in the rows of `scores`."""
        scores = np.nan_to_num(scores)
        scores /= np.maximum(np.abs(scores).max(axis=1, keepdims=True), np.finfo(float).tiny)
        squares = np.einsum("ji,ji->j", scores, scores)
        products = np.einsum("ji,ji->j", scores[:, 1:], scores[:, :-1])
        rho = min(np.abs(products / np.where(squares > 0, squares, np.inf)).max(initial=0), _MOST_AUTOCORRELATION)
        rows = scores.shape[1]
        lags = _MORE_LAGS * _ANDREWS * (rows * (2 * rho / (1 - rho**2)) ** 2) ** (1 / 3)
        return cls(int(min(lags, MOST_LAG_SHARE * rows)))

    @property
    def window_length(self) -> int:
        """The number of rows in a window."""
        return self.lags + 1

    @property
    def units_per_window(self) -> float:
        """The number of independent units, at most one, that each overlapping window is equivalent to."""
        return min(1.0, _OVERLAP / self.window_length)

    def window_sums(self, values: Floats) -> Floats:
        """Return the sums along the last axis over every window that holds a row. Windows at the ends are short."""
        totals = np.cumsum(np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, self.lags)]), axis=-1)
        totals[..., self.window_length :] -= totals[..., : -self.window_length].copy()
        return totals


Dependence = Independent | Clusters | Lags


def nominal_degrees_of_freedom(dependence: Dependence, observations: float, terms: int) -> float:
    """Return the degrees of freedom for Student's t if all rows, clusters or windows carried equal weight.

    That is `observations - terms` for independent rows, and otherwise one less than the number of clusters or the
    equivalent number of independent windows of time.
    """
    if isinstance(dependence, Clusters):
        return dependence.count - 1
    return dependence.units_per_window * observations - 1 if isinstance(dependence, Lags) else observations - terms
