"""What a fit solves: for each column, the weighted sum of the column times the rows' scores is zero.

From that follows how far each row moves each coefficient, which is its influence.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from fractile._types import Floats, Ints
from fractile.inference.columns import Columns, Solve
from fractile.inference.sample import probe
from fractile.inference.ties import Ties


@dataclass(frozen=True)
class Influences:
    """How rows move some terms. The arrays have a column for each term.

    A row's *loading*, `row @ steps + shifts[bin]`, is how far a unit of its score moves a term. Its *effect*,
    `loading * score + offsets[bin]`, is how far a unit of its weight does.
    """

    bread: Floats
    """The inverse of the equations' derivative, among these terms."""
    steps: Floats
    shifts: Floats
    offsets: Floats
    bins: Ints | None = None
    direct_effects: Floats | None = None
    """What each row adds to its effect on the first of these terms, apart from the equations."""


@dataclass(frozen=True)
class Equations:
    columns: Columns
    scores: Floats
    curvatures: Floats
    """How fast each row's score falls, on average, as its fitted value rises."""
    tail_share: float = 1.0
    """The share of the rows that tell where the fit belongs."""
    ties: Ties | None = None
    rough_curvatures: Floats | None = None
    """The curvatures before those of thinly known rows were steadied, if any were."""
    ample_tail_rows: float = 0.0
    """A term with this many tail rows has enough of its own to measure its curvature."""

    has_known_variance: ClassVar[bool] = False
    """Whether `scores` holds the scores' standard deviation, from theory."""
    least_tail_rows_a_term: ClassVar[float] = 1.0
    """With fewer in the whole table, the fit runs along the top of each category, and no formula holds."""

    def known_correlation(self, other: "Equations") -> float:
        """Of a row's scores here and at another level, as far as `scores` does not show it."""
        return 1.0

    def pulls(self, *, is_dependent: bool) -> Floats:
        """How much of each row's score a rise of the fit hides, for the leverage of its unit."""
        return self.curvatures

    @cached_property
    def score_size(self) -> float:
        """A usual size, which outliers do not change."""
        sizes = np.abs(probe(self.scores))
        return float(np.median(sizes[sizes > 0])) if sizes.any() else 0.0

    def solver(self, curvatures: Floats) -> Solve:
        return self.columns.solver(self.columns.sample.weighted(curvatures))

    @cached_property
    def solve(self) -> Solve:
        return self.solver(self.curvatures)

    @cached_property
    def total_curvature(self) -> float:
        return float(self.columns.sample.weighted(self.curvatures).sum()) or np.inf

    @cached_property
    def _solve_roughly(self) -> Solve:
        return self.solve if self.rough_curvatures is None else self.solver(self.rough_curvatures)

    def contrasts(self, block: slice) -> Floats:
        return self.columns.contrasts(block)

    def bread(self, block: slice, steps: Floats) -> Floats:
        return self.contrasts(block).T @ steps

    def influences(self, block: slice) -> Influences:
        steps = self.solve(self.contrasts(block))
        zeros = np.zeros((1, steps.shape[1]))
        return Influences(self.bread(block, steps), steps, zeros, zeros)

    def resizing(self, block: slice, bread: Floats, tail_rows: Floats) -> Floats | float:
        """Steadied curvatures say which rows a term rests on. If those are many, their rough ones say how firmly."""
        if self.rough_curvatures is None or not (is_ample := tail_rows >= self.ample_tail_rows).any():
            return 1.0
        return np.where(is_ample, self.bread(block, self._solve_roughly(self.contrasts(block))).diagonal() / bread, 1)
