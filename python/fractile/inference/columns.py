"""The design matrix of a fit, and solves with its Gram matrices. With sparse columns, no full inverse is formed.

The *working* columns are a column of ones, the centred dense columns, and the sparse ones. Dense columns are not
copied, unless they are so ill conditioned that their Gram matrix would lose its digits.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from fractile import _core
from fractile._types import Floats, Ints, Mask
from fractile.inference.sample import Arrays, Sample, spaced_rows
from fractile.solvers.sparse import SparseTable, csr_parts

Solve = Callable[[Floats], Floats]
"""A function that multiplies its argument by the inverse of a Gram matrix."""

# This share of the least-squares Gram matrix, times the mean row factor, is added to any other so that it is
# invertible.
RIDGE_SHARE = 1e-7
# A Gram matrix scaled to a unit diagonal has kept enough digits if its eigenvalues are all above this.
_WELL_CONDITIONED = 1e-6
# An eigenvalue this small is the rounding error of a Gram matrix.
_RANK_TOLERANCE = 1e-14
# Each round of whitening gains seven digits, and a fit keeps no column that others determine to ten.
_WHITENING_ROUNDS = 3
# A column's mean square within this factor of one leaves room for the products of errors.
_SAFE_SQUARE = 1e60
# This many columns of an inverse are kept in memory at once.
_INVERSE_BLOCK_COLUMNS = 64
# A sparse column's error takes a solve and a pass over the rows. Beyond this many columns, or this many columns times
# rows, which take about a minute, only the dense columns get errors.
MAX_SPARSE_TERMS = 20_000
MAX_SPARSE_WORK = 2_000_000_000


class DesignMatrix:
    """A fit's columns in a well-conditioned basis (the working columns), with their products and Gram solves."""

    def __init__(self, sample: Sample, is_free: Mask) -> None:
        """Build the working columns. `is_free` marks the terms that were estimated, and term 0 is the intercept."""
        self.sample, self.is_free, x = sample, is_free, sample.data.x
        table = x if isinstance(x, SparseTable) else None
        dense = sample.dense_columns
        places = np.arange(len(is_free)) if table is None else np.append(0, table.places + 1)
        of_dense, of_sparse = np.split(places, [1 + dense.shape[1]])
        self._dense = _DenseColumns(dense, sample, is_free[of_dense])
        self._sparse, self.arrays = None, self._dense.arrays
        if table is not None:
            is_used = is_free[of_sparse] & (abs(table.sparse).T @ sample.weights > 0)
            self._sparse, of_sparse = sparse.csr_array(table.sparse[:, is_used]), of_sparse[is_used]
            self.arrays = replace(self.arrays, sparse=csr_parts(self._sparse))
        self._is_wide = len(of_sparse) > min(MAX_SPARSE_TERMS, MAX_SPARSE_WORK / len(dense))

        self.width = len(self._dense.is_used) + len(of_sparse)
        """The number of working columns."""
        self.dense_terms = int(is_free[of_dense].sum())
        """The number of estimated terms that are dense columns or the intercept."""
        self.rank = self.dense_terms + len(of_sparse)
        self.terms: Ints = np.append(of_dense[is_free[of_dense]], of_sparse[: 0 if self._is_wide else None])
        """The positions of the terms that can be given standard errors, with the dense ones first."""
        self.skipped_terms: Ints = of_sparse[: None if self._is_wide else 0]
        """The positions of the sparse terms whose standard errors would take too long."""

    def contrasts(self, block: slice) -> Floats:
        """Return the matrix `C` for which `C.T @ b` gives the coefficients of `terms[block]`.

        `b` holds the coefficients of the working columns, which are centred and perhaps rescaled or whitened.
        """
        if block.start >= self.dense_terms:
            return np.eye(self.width, block.stop - block.start, self.rank - self.width - block.start)
        of_dense = self._dense.to_terms[block].T
        return np.pad(of_dense, [(0, self.width - len(of_dense)), (0, 0)])

    def fitted(self, coef: Floats, rows: Ints | None = None) -> Floats:
        """Return the working columns times `coef`, for the given rows or for all."""
        arrays = self.arrays
        if rows is not None:
            entries = None if self._sparse is None else csr_parts(self._sparse[rows])
            arrays = Arrays(np.ascontiguousarray(arrays.dense[rows]), arrays.centre, entries, arrays.weights[rows])
        return _core.fitted(arrays, np.ascontiguousarray(coef))

    def sums(self, factors: Floats) -> Floats:
        """Return `X' factors` for the working columns `X`: the sum of the rows, each times its factor."""
        return _core.column_sums(self.arrays, factors, None)[0]

    def solver(self, factors: Floats) -> Solve:
        """Return a function that multiplies by the inverse of `X' diag(factors) X`, with a tiny ridge added."""
        share = RIDGE_SHARE * float(factors.sum()) / self.sample.total_weight or 1.0
        return self._inverse(self._gram(factors) + share * self._least_squares_gram)

    @cached_property
    def least_squares_solver(self) -> Solve:
        """A function that multiplies by the inverse of `X' W X`, where `W` holds the sample weights."""
        return self._inverse(self._least_squares_gram)

    @property
    def column_totals(self) -> Floats:
        """The weighted sum of each working column."""
        return np.ravel(self._least_squares_gram @ np.eye(self.width, 1))

    def row_hashes(self, rows: Ints | None = None) -> Floats:
        """Return a number for each of these rows, or of all, that two rows share only if their columns are equal."""
        squares = self._least_squares_gram.diagonal()
        return self.fitted(np.sqrt(np.arange(2, 2 + self.width) / np.where(squares > 0, squares, np.inf)), rows)

    @cached_property
    def least_squares_leverages(self) -> Floats:
        """Each row's `x' (X' W X)^-1 x`, which is its least-squares leverage per unit of weight."""
        return self.leverages(self.least_squares_solver)

    def leverages(self, solve: Solve) -> Floats:
        """Return each row's `x' G^-1 x`, where `solve` multiplies by `G^-1`.

        With too many sparse columns, it is approximated as if they were orthogonal.
        """
        if self._sparse is None:
            return _core.squared_lengths(self.arrays, _matrix_root(solve(np.eye(self.width))))
        if self._is_wide:
            squares = self._sparse.power(2)
            return self.dense_terms / self.sample.total_weight + squares @ (1 / (squares.T @ self.sample.weights))
        # By symmetry, the products of dense with sparse entries are twice those of sparse with dense ones.
        dense_width = len(self._dense.is_used)
        of_dense = solve(np.eye(self.width, dense_width))
        of_dense[dense_width:] *= 2
        leverages = sum(self.fitted(of_dense[:, j]) * self._dense.column(j) for j in range(dense_width))
        by_column = self._sparse.tocsc()
        for block in index_blocks(self.width - dense_width, _INVERSE_BLOCK_COLUMNS):
            inverse = solve(np.eye(self.width, block.stop - block.start, -dense_width - block.start))[dense_width:]
            entries = by_column[:, block].tocoo()
            pairs = self._sparse[entries.row].tocoo()
            products = entries.data[pairs.row] * pairs.data * inverse[pairs.col, entries.col[pairs.row]]
            np.add.at(leverages, entries.row[pairs.row], products)
        return np.asarray(leverages)

    @cached_property
    def _least_squares_gram(self) -> Any:
        """The matrix `X' W X` of the working columns, where `W` holds the sample weights."""
        return self._dense.gram if self._sparse is None else self._gram(self.sample.weights)

    def _gram(self, factors: Floats) -> Any:
        """Return `X' diag(factors) X` for the working columns, as a sparse matrix if any of them are sparse."""
        of_dense = _core.dense_gram(self._dense.arrays, factors)
        if self._sparse is None:
            return of_dense
        mixed = np.array([self._sparse.T @ (factors * self._dense.column(j)) for j in range(len(of_dense))])
        parts = [[of_dense, mixed], [mixed.T, self._sparse.T @ (sparse.diags_array(factors) @ self._sparse)]]
        return sparse.csc_array(sparse.block_array([[sparse.coo_array(part) for part in row] for row in parts]))

    def _inverse(self, gram: Any) -> Solve:
        """Return a function that multiplies by the inverse of `gram`. Unused columns get a coefficient of zero."""
        is_used = np.pad(self._dense.is_used, (0, self.width - len(self._dense.is_used)), constant_values=True)
        is_used &= gram.diagonal() > 0
        scales = is_used / np.sqrt(np.where(is_used, gram.diagonal(), 1))
        if self._sparse is None:
            scaling = np.outer(scales, scales)
            return (scaling * np.linalg.pinv(scaling * gram, hermitian=True, rtol=_RANK_TOLERANCE)).__matmul__
        from scipy.sparse.linalg import splu

        scaling = sparse.diags_array(scales)
        scaled = sparse.csc_array(scaling @ gram @ scaling + sparse.diags_array(np.where(is_used, _RANK_TOLERANCE, 1)))
        factor = splu(scaled, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        return lambda sums: scaling @ factor.solve(scaling @ sums)


class _DenseColumns:
    """The intercept and dense columns, centred, and also rescaled or whitened if they are badly conditioned."""

    arrays: Arrays
    gram: Floats
    is_used: Mask
    """Marks the working columns that are in use, with the column of ones first."""
    to_terms: Floats
    """The matrix that maps the working columns' coefficients to those of the estimated terms."""

    def __init__(self, x: Floats, sample: Sample, is_free: Mask) -> None:
        centre = np.quantile(spaced_rows(x), 0.5, axis=0, method="lower") * is_free[0]
        to_terms = np.eye(len(is_free))
        to_terms[0, 1:] -= centre
        self.arrays = Arrays(x, centre, None, sample.weights)
        self.is_used, self.to_terms = is_free, to_terms[is_free]
        self.gram = _core.dense_gram(self.arrays, sample.weights)
        squares = self.gram.diagonal()[is_free] / sample.total_weight
        if not np.all((squares > 1 / _SAFE_SQUARE) & (squares < _SAFE_SQUARE)):
            sizes = np.append(1, np.abs(x - centre).max(axis=0))
            self._change_basis(np.diag(1 / np.where(sizes > 0, sizes, 1))[:, is_free][:, int(is_free[0]) :])
        for _ in range(_WHITENING_ROUNDS):
            if (combinations := self._whitening()) is None:
                break
            self._change_basis(combinations)

    def column(self, j: int) -> Floats:
        """Return working column `j`, where column 0 is all ones."""
        return self.arrays.dense[:, j - 1] - self.arrays.centre[j - 1] if j else np.ones(len(self.arrays.dense))

    def _whitening(self) -> Floats | None:
        """Return a matrix that combines the columns into nearly orthonormal ones, or None if they are near enough.

        The column of ones is not among the new columns, since it is kept as it is.
        """
        used = np.flatnonzero(self.is_used & (self.gram.diagonal() > 0))
        gram = self.gram[np.ix_(used, used)]
        lengths = np.sqrt(gram.diagonal())
        if not len(used) or np.linalg.eigvalsh(gram / np.outer(lengths, lengths))[0] > _WELL_CONDITIONED:
            return None
        centred = np.eye(len(used))[:, int(self.is_used[0]) :]
        if self.is_used[0]:
            centred[0] = -gram[0, 1:] / gram[0, 0]
        centred /= lengths[int(self.is_used[0]) :]
        strengths, directions = np.linalg.eigh(centred.T @ gram @ centred)
        combinations = np.zeros((len(self.is_used), centred.shape[1]))
        combinations[used] = (
            centred @ directions * np.sqrt(self.arrays.weights.sum() / np.maximum(strengths, _RANK_TOLERANCE))
        )
        return combinations

    def _change_basis(self, combinations: Floats) -> None:
        """Keep the column of ones, and replace the other columns by these linear combinations of all the columns."""
        dense = (self.arrays.dense - self.arrays.centre) @ combinations[1:] + combinations[0]
        self.arrays = replace(self.arrays, dense=dense, centre=np.zeros(dense.shape[1]))
        self.gram = _core.dense_gram(self.arrays, self.arrays.weights)
        self.is_used = np.append(self.is_used[0], np.ones(dense.shape[1], dtype=bool))
        self.to_terms = np.column_stack([self.to_terms[:, 0], self.to_terms @ combinations])


def _matrix_root(matrix: Floats) -> Floats:
    """Return `R` with `R R' = matrix`, for a positive semidefinite matrix whose rows may differ widely in scale."""
    sizes = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1))
    strengths, directions = np.linalg.eigh(matrix / np.outer(sizes, sizes))
    return np.ascontiguousarray(sizes[:, None] * directions * np.sqrt(np.maximum(strengths, 0)))


def index_blocks(count: int, size: int, start: int = 0) -> Iterator[slice]:
    """Yield consecutive slices of at most `size` that cover the range from `start` to `count`."""
    return (slice(first, min(first + size, count)) for first in range(start, count, size))
