"""Tied rows, which lie on a kink of the loss. Their scores can change while the fit stays where it is."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fractile._types import Floats, Ints
from fractile.inference.columns import DesignMatrix
from fractile.inference.sample import Sample, spaced_rows
from fractile.solvers.losses import quantile_of

# Residuals that differ by less than this share of their usual size are tied. A proven fit is that precise.
_TIED = 1e-6
# In a long table the tolerance shrinks, so that at most this share of the rows are tied by chance.
_TIED_BY_CHANCE = 0.01
# The rounding error of a residual, as a share of a large response.
_ROUNDING = 64 * np.finfo(float).eps
# In simulations of counts, intervals began to miss once one value had this share of the rows that inform the fit.
_PLATEAU_SHARE, _LEAST_PLATEAU_ROWS = 0.7, 10
# If at most this share of the rows are tied, balancing their scores is not worth a pass over all rows.
_NEGLIGIBLE_SHARE = 1e-4


def residual_rounding_error(y: Floats) -> float:
    """Return the floating-point error to expect in a residual, from the size of the larger responses."""
    return float(_ROUNDING * np.quantile(np.abs(spaced_rows(y)), 0.9))


def tie_tolerance(residuals: Floats, y: Floats) -> float:
    """Return the distance within which two residuals count as equal."""
    sizes, rounding = np.abs(spaced_rows(residuals)), residual_rounding_error(y)
    usual = np.median(sizes[sizes > rounding]) if sizes.max() > rounding else np.abs(residuals).mean()
    return float(usual * min(_TIED, _TIED_BY_CHANCE / len(y)) + rounding)


@dataclass(frozen=True)
class Ties:
    """The rows that lie on a kink of the loss, and how far the ties exceed those that any fit has."""

    rows: Ints
    slacks: Floats
    """For every row, the width of the range that its score can take, which is zero off the kinks."""
    excess: float
    """The share of the equalities among these rows that is beyond the one per term which any exact fit has."""
    is_plateau: bool
    """Whether most rows that inform the fit have one response. Another sample's fit might then lie flat on it."""

    @classmethod
    def of(
        cls, columns: DesignMatrix, rows: Ints, slacks: Floats | float, informing: Ints, free_values: int = 0
    ) -> Self:
        """Describe the ties of a fit, from the indices `rows` of the rows that lie on a kink of its loss.

        `slacks` is the width of each such row's range of scores (its subgradient). `informing` indexes the rows near
        the quantile or in the tail, which are checked for one dominant response. `free_values` is the number of groups
        of rows that are tied to each other and not to zero: a group of `k` such rows makes only `k - 1` equalities.
        """
        sample = columns.sample
        equalities = sample.copies[rows].sum() - free_values
        if equalities > columns.rank and _are_duplicate_rows(columns, rows):
            equalities = len(np.unique(sample.data.y[rows])) - free_values
        of_all = np.zeros(len(sample.weights))
        of_all[rows] = slacks
        return cls(rows, of_all, 1 - columns.rank / max(equalities, columns.rank, 1), _is_plateau(sample, informing))

    def balance_scores(self, columns: DesignMatrix, scores: Floats) -> Floats:
        """Choose the tied rows' scores to bring the estimating equations nearer to zero, and return `scores`.

        At a kink of the loss a score may take any value in a range. `scores` is changed in place by a bounded
        least-squares step, unless a negligible share of the rows is tied.
        """
        if len(self.rows) > _NEGLIGIBLE_SHARE * len(scores):
            weighted = columns.sample.weighted
            step = columns.solver(weighted(self.slacks))(columns.sums(weighted(scores)))
            scores[self.rows] -= self.slacks[self.rows] * np.clip(columns.fitted(step, self.rows), -1, 1)
        return scores


def _are_duplicate_rows(columns: DesignMatrix, rows: Ints) -> bool:
    """Return whether the tied rows share their responses or columns only with exact duplicates of themselves.

    Such ties are no evidence that the response is discrete.
    """
    y = columns.sample.data.y
    # Each equality of a fit ties two distinct rows at most.
    if len(np.unique(y[rows])) > 2 * columns.rank:
        return False
    marks = columns.row_hashes()
    is_alike = np.isin(y, y[rows]) | np.isin(marks, marks[rows])
    return len(np.unique(y[is_alike])) == len(np.unique(marks[is_alike])) == len(np.unique(y[rows]))


def _is_plateau(sample: Sample, rows: Ints) -> bool:
    """Return whether one value of the response has most of the weight of these rows, and they are more than a few."""
    y, weights, copies = sample.data.y[rows], sample.weights[rows], sample.copies[rows]
    if copies.sum() < _LEAST_PLATEAU_ROWS:
        return False
    is_middle = y == quantile_of(y, None if sample.data.weights is None else weights, 0.5)
    return bool(weights[is_middle].sum() > _PLATEAU_SHARE * weights.sum() and copies[is_middle].sum() > 1)
