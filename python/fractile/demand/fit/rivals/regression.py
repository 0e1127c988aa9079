"""One-step errors as a linear regression on the changes of each pair's closeness, which a Gauss-Newton step solves."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from fractile._types import Floats, Ints
from fractile.demand.fit.rivals.sets import Panel, Sets
from fractile.demand.tolerances import TINY

ByPanel = list[Floats]
"""An array by cell for each panel."""
# What is left of a column, after the others are taken out, is rounding error below this share of it.
_LEAST_LEFT = 1e-6


@dataclass(frozen=True)
class PanelRegression:
    """The regression of one panel. All its arrays are by cell."""

    panel: Panel
    regressors: Floats
    """What one more unit of closeness to this member adds to the log demand of any other."""
    roots: Floats
    """The square roots of the weights."""
    nuisances: list[Floats]
    """For each member an orthonormal basis of what its own slopes can explain, which says nothing of rivals."""
    residuals: Floats
    """Weighted, and clear of the nuisances."""

    @classmethod
    def of(cls, panel: Panel, regressors: Floats, weights: Floats, nuisances: list[Floats], errors: Floats) -> Self:
        found = cls(panel, regressors, np.sqrt(weights), [], np.empty_like(errors))
        for column in nuisances:
            whole, left = _norms(found.roots * column), found.cleared(column)
            size = _norms(left)
            found.nuisances.append(left / np.where(size > _LEAST_LEFT * whole + TINY, size, np.inf))
        found.residuals[:] = found.cleared(errors)
        return found

    def cleared(self, column: Floats) -> Floats:
        """Weigh a column, and take out what the nuisances explain of it."""
        column = self.roots * column
        for basis in self.nuisances:
            column -= basis * np.einsum("stm,stm->sm", basis, column)[:, None]
        return column

    def information(self) -> Floats:
        """Return the log-likelihood's curvature in each pair's closeness by itself, of shape (set, member, rival)."""
        explained = sum(((self.roots * basis).mT @ self.regressors) ** 2 for basis in self.nuisances)
        return np.maximum((self.roots**2).mT @ self.regressors**2 - explained, 0)


def _norms(column: Floats) -> Floats:
    return np.sqrt(np.einsum("stm,stm->sm", column, column))[:, None]


@dataclass(frozen=True)
class Regression:
    """The regressions of all panels. Each step takes what it explains out of their residuals, in place."""

    sets: Sets
    parts: list[PanelRegression]
    clusters: Ints
    """For each row, a number shared by the rows of its product and period in all sets."""

    @property
    def residuals(self) -> ByPanel:
        return [part.residuals for part in self.parts]

    def effect(self, change: Floats) -> ByPanel:
        """Return what a change of the closeness, by pair, would explain of the residuals."""
        return [part.cleared(part.panel.over_rivals(change, part.regressors)) for part in self.parts]

    def take_out(self, effects: ByPanel, amounts: Floats) -> None:
        """Subtract the effects from the residuals, times an amount for each set."""
        for part, effect in zip(self.parts, effects, strict=True):
            part.residuals[:] -= amounts[part.panel.sets, None, None] * effect

    def by_set(self, one: ByPanel, other: ByPanel) -> Floats:
        """Return each set's sum of the products of two columns."""
        sums = np.zeros(len(self.sets.sizes))
        for part, first, second in zip(self.parts, one, other, strict=True):
            sums[part.panel.sets] = np.einsum("stm,stm->s", first, second)
        return sums

    def grams(self, columns: list[ByPanel]) -> Floats:
        """Return each set's Gram matrix of these columns."""
        grams = np.empty((len(self.sets.sizes), len(columns), len(columns)))
        for part, *own in zip(self.parts, *columns, strict=True):
            flat = np.stack(own, axis=1).reshape(len(part.panel.sets), len(own), -1)
            grams[part.panel.sets] = flat @ flat.mT
        return grams

    def score_variance(self, column: ByPanel, slopes: Floats) -> Floats:
        """Return the variance of each set's score for a column with these slopes, if a period's errors are related."""
        by_market = [
            np.sum(own * (part.residuals - slopes[part.panel.sets, None, None] * own), axis=2, keepdims=True)
            for part, own in zip(self.parts, column, strict=True)
        ]
        return self.by_set(by_market, by_market)

    def pair_scores(self) -> Floats:
        """Return by pair the slope of the log-likelihood in its closeness."""
        return self._by_pair([(part.roots * part.residuals).mT @ part.regressors for part in self.parts])

    def pair_information(self) -> tuple[Floats, Floats]:
        """Return by pair the curvature, and the slope's variance, which large errors in busy periods raise above it."""
        variances = [((part.roots * part.residuals) ** 2).mT @ part.regressors**2 for part in self.parts]
        return self._by_pair([part.information() for part in self.parts]), self._by_pair(variances)

    @cached_property
    def design_effect(self) -> float:
        """Return how many sets tell only as much as one independent set would.

        The stores of a chain have the same offers in the same weeks, and much the same surprises.
        """
        scores, (groups, rivals) = np.zeros(len(self.clusters)), self.sets.pairs
        for part, effect in zip(self.parts, self.effect(1.0 * (groups != rivals)), strict=True):
            part.panel.put(scores, effect * part.residuals)
        return max(float(np.sum(np.bincount(self.clusters, scores) ** 2) / (scores @ scores + TINY)), 1)

    def _by_pair(self, matrices: Sequence[Floats]) -> Floats:
        by_pair = np.zeros(np.sum(self.sets.sizes**2))
        for part, matrix in zip(self.parts, matrices, strict=True):
            by_pair[part.panel.pairs] = matrix
        return by_pair
