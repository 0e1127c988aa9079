"""Linear constraints on the slopes, in the form that the core takes, with slopes that meet them."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from fractile._types import Floats, Ints, Mask

# A constraint holds if it is broken by at most this share of its terms' size, as in the core.
_TOLERANCE = 1e-12
# Two limits of one slope, or a slope and its bound, that differ by this share differ by rounding alone.
_ROUNDING = 8 * np.finfo(float).eps
# A constraint binds if its value is within this share of its terms' size of a limit. A proven fit is that precise.
_BINDING = 1e-6
# Rounds of scaling the rows and the columns, each of which halves the logarithm of their imbalance.
_SCALING_ROUNDS = 8


class InfeasibleError(ValueError):
    """Raised when no slopes meet all the constraints. `slope` is the position of one whose own bounds conflict."""

    def __init__(self, slope: int | None = None) -> None:
        super().__init__("The constraints cannot all hold: no slopes meet them all. Loosen one, or leave one out.")
        self.slope = slope


@dataclass(frozen=True)
class Constraints:
    """The bounds `least <= slopes <= most`, and the rows `lower <= matrix @ slopes <= upper` of two slopes or more."""

    least: Floats
    most: Floats
    matrix: sparse.csr_array
    lower: Floats
    upper: Floats
    feasible: Floats
    """Slopes that meet them all."""

    @classmethod
    def of(cls, matrix: sparse.sparray, lower: Floats, upper: Floats) -> Self | None:
        """Return the constraints `lower <= matrix @ slopes <= upper`, or None if they allow any slopes.

        Rows of one slope become its bounds. Raise `InfeasibleError` if no slopes meet them.
        """
        rows = sparse.csr_array(matrix, dtype=float, copy=True)
        rows.sum_duplicates()
        rows.eliminate_zeros()
        counts = np.diff(rows.indptr)
        is_void = (lower == np.inf) | (upper == -np.inf) | ((counts == 0) & ((lower > 0) | (upper < 0)))
        if np.any(is_void | ((lower > upper) & (counts != 1))):
            raise InfeasibleError
        least, most = _bounds(rows[counts == 1], lower[counts == 1], upper[counts == 1])
        kept = (counts > 1) & (np.isfinite(lower) | np.isfinite(upper))
        if not (kept.any() or np.isfinite([least, most]).any()):
            return None
        found = cls(least, most, rows[kept], lower[kept], upper[kept], np.clip(0.0, least, most))
        return found if found._rows_hold(found.feasible) else replace(found, feasible=found._search_for_slopes())

    @property
    def allow_zero(self) -> bool:
        """Whether the fit without slopes meets them."""
        return not self.feasible.any()

    def for_core(self) -> list[tuple[list[int], list[float], float, float]]:
        """Return each bound and each row as its columns, their factors, and its lower and upper limit."""
        starts, columns, factors = self.matrix.indptr, self.matrix.indices.tolist(), self.matrix.data.tolist()
        bounded = np.flatnonzero(np.isfinite(self.least) | np.isfinite(self.most)).tolist()
        rows = zip(starts[:-1], starts[1:], self.lower, self.upper, strict=True)
        return [([j], [1.0], self.least[j], self.most[j]) for j in bounded] + [
            (columns[start:end], factors[start:end], lower, upper) for start, end, lower, upper in rows
        ]

    def scaled(self, factor: float) -> Self:
        """Return the constraints for slopes that are multiplied by `factor`, which may be negative."""
        least, most = np.sort([factor * self.least, factor * self.most], axis=0) + 0.0
        lower, upper = np.sort([factor * self.lower, factor * self.upper], axis=0)
        return replace(self, least=least, most=most, lower=lower, upper=upper, feasible=factor * self.feasible)

    def reordered(self, order: Ints) -> Self:
        """Return the constraints for the slopes in this order."""
        matrix, feasible = self.matrix[:, order].sorted_indices(), self.feasible[order]
        return replace(self, least=self.least[order], most=self.most[order], matrix=matrix, feasible=feasible)

    def columns(self, keep: Mask) -> Self | None:
        """Return the constraints on the slopes that `keep` marks, when all others are zero."""
        matrix = sparse.vstack([sparse.eye_array(len(keep)), self.matrix], format="csr")[:, keep]
        return self.of(matrix, np.append(self.least, self.lower), np.append(self.most, self.upper))

    def snapped(self, slopes: Floats) -> Floats:
        """Return the slopes, with those that miss a bound by rounding alone exactly on it."""
        for bound in (self.least, self.most):
            slopes = np.where(np.isclose(slopes, bound, rtol=4 * _ROUNDING, atol=0), bound, slopes)
        return slopes

    def on_bounds(self, slopes: Floats) -> Mask:
        """Return a mask of the slopes that are on a bound. They may have a leading axis for the levels."""
        return np.asarray((slopes <= self.least) | (slopes >= self.most))

    def binding_rows(self, slopes: Floats) -> Mask:
        """Return a mask of the rows whose value is at one of their limits."""
        values, margins = self.matrix @ slopes, _BINDING * (abs(self.matrix) @ np.abs(slopes))
        return np.asarray((values <= self.lower + margins) | (values >= self.upper - margins))

    def binding(self, slopes: Floats) -> Mask:
        """Return a mask of the bounds that bind, followed by one of the rows."""
        return np.append(self.on_bounds(slopes), self.binding_rows(slopes))

    def _rows_hold(self, slopes: Floats) -> bool:
        """Return whether the slopes meet all the rows, but for rounding."""
        values, margins = self.matrix @ slopes, _TOLERANCE * (abs(self.matrix) @ np.abs(slopes))
        return bool(np.all((values >= self.lower - margins) & (values <= self.upper + margins)))

    def _search_for_slopes(self) -> Floats:
        """Return the slopes that meet all constraints with the least change from `feasible`, by a linear program.

        Its variables are each slope's rise and fall, and each row's distance from one of its limits.
        """
        from fractile.solvers.highs import solve_equalities

        of_rows, of_columns = _equilibration(self.matrix)
        matrix = sparse.diags_array(of_rows) @ self.matrix @ sparse.diags_array(of_columns)
        lower, upper = (of_rows * (limits - self.matrix @ self.feasible) for limits in (self.lower, self.upper))
        # The nearer limit is the one to measure from, so that a huge one costs no digits.
        from_lower = np.abs(lower) <= np.abs(upper)
        room = [(self.most - self.feasible) / of_columns, (self.feasible - self.least) / of_columns, upper - lower]
        program = sparse.hstack([matrix, -matrix, sparse.diags_array(np.where(from_lower, -1.0, 1.0))])
        costs = np.repeat([1.0, 0.0], [2 * len(of_columns), len(of_rows)])
        found = solve_equalities(costs, program, np.where(from_lower, lower, upper), np.concatenate(room), np.inf)
        if found is None:
            raise InfeasibleError
        rises, falls = found.values[: 2 * len(of_columns)].reshape(2, -1)
        # A slope that should be zero may be left with the program's rounding error, which no row would excuse.
        for noise in (0.0, _ROUNDING * np.abs(rises - falls).max()):
            changes = np.where(np.abs(rises - falls) > noise, rises - falls, 0)
            if self._rows_hold(slopes := np.clip(self.feasible + of_columns * changes, self.least, self.most)):
                return np.asarray(slopes)
        raise InfeasibleError


def _bounds(rows: sparse.csr_array, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """Return each slope's least and greatest value under these rows of one entry each."""
    least, most = np.full(rows.shape[1], -np.inf), np.full(rows.shape[1], np.inf)
    np.maximum.at(least, rows.indices, np.where(rows.data > 0, lower, upper) / rows.data + 0.0)
    np.minimum.at(most, rows.indices, np.where(rows.data > 0, upper, lower) / rows.data + 0.0)
    if (conflicts := (least > most) & ~np.isclose(least, most, rtol=_ROUNDING, atol=0)).any():
        raise InfeasibleError(int(np.argmax(conflicts)))
    return np.minimum(least, most), most


def _equilibration(matrix: sparse.csr_array) -> tuple[Floats, Floats]:
    """Return powers of two for the rows and the columns that bring the entries of the matrix near to one."""
    entries = matrix.tocoo()
    logs, of_rows, of_columns = np.log2(np.abs(entries.data)), np.zeros(matrix.shape[0]), np.zeros(matrix.shape[1])
    for _ in range(_SCALING_ROUNDS):
        for shifts, places in ((of_rows, entries.row), (of_columns, entries.col)):
            totals = np.bincount(places, logs + of_rows[entries.row] + of_columns[entries.col], len(shifts))
            shifts -= totals / np.maximum(np.bincount(places, minlength=len(shifts)), 1)
    return 2.0 ** of_rows.round(), 2.0 ** of_columns.round()
