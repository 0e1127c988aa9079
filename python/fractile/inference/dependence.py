"""Which rows' errors may be related: none, those of one cluster, or those that are close in time.

Each kind adds the rows up into *units* that can be treated as independent.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fractile._types import Floats, Ints

# A score that is more persistent than this is taken to be this persistent, so that its lags stay finite.
_MOST_AUTOCORRELATION = 0.97
# Andrews's (1991) constant for Bartlett's weights gives the least squared error of the variance.
_ANDREWS = 1.1447
# An interval needs more lags than that: it is hurt by the variance's bias, while Student's t allows for its noise.
_MORE_LAGS = 2.0
# Windows that overlap tell this many times as much as those that do not, under Bartlett's weights.
_OVERLAP = 1.5
# Windows longer than this share of the rows leave too few of them.
MOST_LAG_SHARE = 0.25


@dataclass(frozen=True)
class Independent:
    """Each row is a unit, or with frequency weights each of its copies."""


@dataclass(frozen=True)
class Clusters:
    """Each cluster is a unit."""

    codes: Ints
    """Each row's cluster, from 0 to `count - 1`."""
    count: int

    @classmethod
    def of(cls, codes: Ints) -> Self:
        """From codes that may have gaps."""
        is_used = np.bincount(codes) > 0
        return cls(codes if is_used.all() else (np.cumsum(is_used) - 1)[codes], int(is_used.sum()))


@dataclass(frozen=True)
class Lags:
    """Each window of `lags + 1` rows in a row is a unit. Since they overlap, this is Newey and West's estimator."""

    lags: int

    @classmethod
    def chosen_for(cls, scores: Floats) -> Self:
        """By Andrews's rule for the most persistent of these series, which are the rows of `scores`."""
        scores = np.nan_to_num(scores)
        scores /= np.maximum(np.abs(scores).max(axis=1, keepdims=True), np.finfo(float).tiny)
        squares = np.einsum("ji,ji->j", scores, scores)
        products = np.einsum("ji,ji->j", scores[:, 1:], scores[:, :-1])
        rho = min(np.abs(products / np.where(squares > 0, squares, np.inf)).max(initial=0), _MOST_AUTOCORRELATION)
        rows = scores.shape[1]
        lags = _MORE_LAGS * _ANDREWS * (rows * (2 * rho / (1 - rho**2)) ** 2) ** (1 / 3)
        return cls(int(min(lags, MOST_LAG_SHARE * rows)))

    @property
    def span(self) -> int:
        return self.lags + 1

    @property
    def worth(self) -> float:
        """A window, in independent units."""
        return min(1.0, _OVERLAP / self.span)

    def window_sums(self, values: Floats) -> Floats:
        """Along the last axis, for every window that holds a row. Those at the ends are short."""
        totals = np.cumsum(np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, self.lags)]), axis=-1)
        totals[..., self.span :] -= totals[..., : -self.span].copy()
        return totals


Dependence = Independent | Clusters | Lags


def usual_freedom(dependence: Dependence, observations: float, terms: int) -> float:
    """The degrees of freedom if all units counted alike."""
    if isinstance(dependence, Clusters):
        return dependence.count - 1
    return dependence.worth * observations - 1 if isinstance(dependence, Lags) else observations - terms
