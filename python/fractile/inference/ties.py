"""Rows on a kink of the loss. Their scores can change while the fit stays where it is."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fractile._types import Floats, Ints
from fractile.inference.columns import Columns
from fractile.inference.sample import Sample, probe
from fractile.solvers.losses import quantile_of

# Residuals that differ by less than this share of their usual size are tied. A proven fit is that precise.
_TIED = 1e-6
# In a long table that share shrinks, so that no more than this share of the rows has a neighbour so near by chance.
_TIED_BY_CHANCE = 0.01
# The rounding error of a residual, against a large response.
_ROUNDING = 64 * np.finfo(float).eps
# In simulations of counts, intervals began to miss once one value had this share of the rows that inform the fit.
_PLATEAU_SHARE, _LEAST_PLATEAU_ROWS = 0.7, 10
# The scores of so few of the rows are not worth a pass over all.
_NEGLIGIBLE_SHARE = 1e-4


def rounding_of(y: Floats) -> float:
    return float(_ROUNDING * np.quantile(np.abs(probe(y)), 0.9))


def tie_tolerance(residuals: Floats, y: Floats) -> float:
    sizes, rounding = np.abs(probe(residuals)), rounding_of(y)
    usual = np.median(sizes[sizes > rounding]) if sizes.max() > rounding else np.abs(residuals).mean()
    return float(usual * min(_TIED, _TIED_BY_CHANCE / len(y)) + rounding)


@dataclass(frozen=True)
class Ties:
    rows: Ints
    slacks: Floats
    """For every row, the width of the range that its score can take, which is zero off the kinks."""
    excess: float
    """The share of the equalities among these rows that is beyond the one for each term, which any fit has."""
    is_plateau: bool
    """Whether most rows that inform the fit have one response. Another sample's fit might then lie flat on it."""

    @classmethod
    def of(cls, columns: Columns, rows: Ints, slacks: Floats | float, informing: Ints, free_values: int = 0) -> Self:
        """`rows` are tied, at so many values that are free to move. The `informing` ones tell where the fit belongs."""
        sample = columns.sample
        equalities = sample.copies[rows].sum() - free_values
        if equalities > columns.rank and _are_mere_copies(columns, rows):
            equalities = len(np.unique(sample.data.y[rows])) - free_values
        of_all = np.zeros(len(sample.weights))
        of_all[rows] = slacks
        return cls(rows, of_all, 1 - columns.rank / max(equalities, columns.rank, 1), _is_plateau(sample, informing))

    def balanced(self, columns: Columns, scores: Floats) -> Floats:
        """The same array of scores, with those on kinks moved as little as makes the equations hold."""
        if len(self.rows) > _NEGLIGIBLE_SHARE * len(scores):
            weighted = columns.sample.weighted
            step = columns.solver(weighted(self.slacks))(columns.sums(weighted(scores)))
            scores[self.rows] -= self.slacks[self.rows] * np.clip(columns.fitted(step, self.rows), -1, 1)
        return scores


def _are_mere_copies(columns: Columns, rows: Ints) -> bool:
    """Whether only their own copies share these rows' responses or columns. Then nothing says that y moves in steps."""
    y = columns.sample.data.y
    # Each equality of a fit ties two distinct rows at most.
    if len(np.unique(y[rows])) > 2 * columns.rank:
        return False
    marks = columns.row_marks()
    is_alike = np.isin(y, y[rows]) | np.isin(marks, marks[rows])
    return len(np.unique(y[is_alike])) == len(np.unique(marks[is_alike])) == len(np.unique(y[rows]))


def _is_plateau(sample: Sample, rows: Ints) -> bool:
    """Whether one response has most of the weight of these rows, which are more than a few."""
    y, weights, copies = sample.data.y[rows], sample.weights[rows], sample.copies[rows]
    if copies.sum() < _LEAST_PLATEAU_ROWS:
        return False
    is_middle = y == quantile_of(y, None if sample.data.weights is None else weights, 0.5)
    return bool(weights[is_middle].sum() > _PLATEAU_SHARE * weights.sum() and copies[is_middle].sum() > 1)
