"""The estimating equations of a fit: for each column, the weighted sum of the column times the scores is zero.

A row's score is the derivative of the loss in its residual. The equations give each row's influence, which is how far
it moves each coefficient.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from fractile._types import Floats, Ints
from fractile.inference.columns import DesignMatrix, Solve
from fractile.inference.sample import spaced_rows
from fractile.inference.ties import Ties


@dataclass(frozen=True)
class Influences:
    """The influence of the rows on a block of terms, in factored form. The matrices have a column for each term.

    A row's *loading*, `row @ steps + shifts[bin]`, is how far a unit of its score moves a term. Its *effect*,
    `loading * score + offsets[bin]`, is how far a unit of its weight does.
    """

    bread: Floats
    """The bread of the sandwich formula for these terms: the inverse of the equations' derivative."""
    steps: Floats
    shifts: Floats
    offsets: Floats
    bins: Ints | None = None
    direct_effects: Floats | None = None
    """What each row adds to its effect on the first of these terms, apart from the equations."""


@dataclass(frozen=True)
class Equations:
    """The estimating equations of a fit at one level, from which the sandwich formula finds standard errors."""

    columns: DesignMatrix
    scores: Floats
    """Each row's derivative of the loss in its residual."""
    curvatures: Floats
    """How fast each row's score falls, on average, as its fitted value rises."""
    tail_share: float = 1.0
    """The share of the rows that carry information about the fit, such as those in the tail."""
    ties: Ties | None = None
    raw_curvatures: Floats | None = None
    """The curvatures before they were smoothed where few rows measure them, or None if none were smoothed."""
    ample_tail_rows: float = 0.0
    """A term with at least this many tail rows has enough of them to use the raw curvatures."""

    has_known_variance: ClassVar[bool] = False
    """Whether `scores` holds the scores' standard deviation, from theory."""
    min_tail_rows_per_term: ClassVar[float] = 1.0
    """With fewer tail rows per term in the table, the fit runs along the top of each category, and no formula holds."""
    paired_jackknife_share: ClassVar[float] = 0.5
    """The share of the clusters' jackknife correction that is applied when levels are compared.

    The correction is noisy, and its noise does not cancel between two levels as their errors do. All of it makes the
    variance of a difference up to twice too large. Half is, to first order, Bell and McCaffrey's unbiased correction.
    """

    def known_correlation(self, other: "Equations") -> float:
        """Return the theoretical correlation of a row's scores at this level and at `other`'s.

        It multiplies the correlation measured from `scores`, and so is 1 where those are the observed scores.
        """
        return 1.0

    def leverage_factors(self, *, is_dependent: bool) -> Floats:
        """Return each row's factor in the leverage by which its row's, cluster's or window's influence is corrected.

        The factor is how fast the row's score falls as its fitted value rises, which by default is its curvature.
        `is_dependent` says whether the rows are clustered or serially correlated, which matters only to subclasses.
        """
        return self.curvatures

    @cached_property
    def typical_score(self) -> float:
        """The median size of the non-zero scores in a sample of the rows, which outliers do not change."""
        sizes = np.abs(spaced_rows(self.scores))
        return float(np.median(sizes[sizes > 0])) if sizes.any() else 0.0

    def solver(self, curvatures: Floats) -> Solve:
        """Return a function that multiplies by the inverse of the equations' derivative under these curvatures."""
        return self.columns.solver(self.columns.sample.weighted(curvatures))

    @cached_property
    def solve(self) -> Solve:
        """A function that multiplies by the inverse of the equations' derivative."""
        return self.solver(self.curvatures)

    @cached_property
    def total_curvature(self) -> float:
        """The weighted sum of the curvatures, or infinity if it is zero, so that it is safe to divide by."""
        return float(self.columns.sample.weighted(self.curvatures).sum()) or np.inf

    @cached_property
    def _solve_with_raw_curvatures(self) -> Solve:
        """A function that multiplies by the inverse of the equations' derivative under the unsmoothed curvatures."""
        return self.solve if self.raw_curvatures is None else self.solver(self.raw_curvatures)

    def contrasts(self, block: slice) -> Floats:
        """Return a column for each term in `block` that maps the equations' unknowns to that term's coefficient."""
        return self.columns.contrasts(block)

    def bread(self, block: slice, steps: Floats) -> Floats:
        """Return the inverse of the equations' derivative (the sandwich's bread), for the terms in `block` only.

        `block` is a slice of `columns.terms`, and `steps` is `solve(contrasts(block))`.
        """
        return self.contrasts(block).T @ steps

    def influences(self, block: slice) -> Influences:
        """Return the factors that give how far each row moves the coefficients of `columns.terms[block]`."""
        steps = self.solve(self.contrasts(block))
        zeros = np.zeros((1, steps.shape[1]))
        return Influences(self.bread(block, steps), steps, zeros, zeros)

    def raw_curvature_correction(self, block: slice, bread: Floats, tail_rows: Floats) -> Floats | float:
        """Return the factor by which to multiply each standard error in `block` to undo the smoothing of curvatures.

        `bread` is the diagonal of the sandwich's bread under smoothed curvatures, and `tail_rows` is each term's
        effective number of rows in the tail. The factor is the unsmoothed diagonal over `bread` for a term with at
        least `ample_tail_rows`, and otherwise 1.
        """
        if self.raw_curvatures is None or not (is_ample := tail_rows >= self.ample_tail_rows).any():
            return 1.0
        return np.where(
            is_ample, self.bread(block, self._solve_with_raw_curvatures(self.contrasts(block))).diagonal() / bread, 1
        )
