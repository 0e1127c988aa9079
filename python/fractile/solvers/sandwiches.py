"""The matrix algebra of sandwich covariances, for dense and for sparse columns.

The bread is the inverse of the Gram matrix under each row's curvature. Results have the shape (term, level, level).
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy import sparse

from fractile._types import Floats
from fractile.solvers.problem import Data
from fractile.solvers.sparse import SparseData

# A direction this faint is rounding error. Those that a fit keeps are a thousand times as strong.
_NULL = 1e-13
# A row with more leverage counts as having this much, so that its score stays finite.
_MOST_LEVERAGE = 0.99
# Each sparse column's error takes a solve with all of them. Beyond this many, only the dense columns get errors.
MAX_SPARSE_TERMS = 20_000
# Columns of an inverse that are held at once.
_BLOCK = 64
# What a row without curvature is given, against the mean, so that the bread exists.
_FAINT = 1e-9


def columns_of(data: Data) -> "DenseColumns | SparseColumns":
    return SparseColumns(data) if isinstance(data, SparseData) else DenseColumns(data)


class DenseColumns:
    """The intercept and the columns as orthonormal ones, so that their Gram matrices invert well."""

    def __init__(self, data: Data) -> None:
        self.weights = data.row_weights
        self.meat_weights = self.weights if data.has_counts else self.weights**2
        self.copies = 1.0 if data.has_counts else self.weights
        """The weight that leaves with one row, for its leverage."""
        centre = np.average(data.x, axis=0, weights=data.weights)
        columns = np.column_stack([np.ones(len(data.y)), data.x - centre])
        triangle = np.linalg.qr(columns * np.sqrt(self.weights / self.weights.sum())[:, None], mode="r")
        sizes = np.linalg.norm(triangle, axis=0)
        sizes[sizes == 0] = 1
        _, lengths, directions = np.linalg.svd(triangle / sizes, full_matrices=False)
        self.to_original = directions[lengths > _NULL].T / lengths[lengths > _NULL] / sizes[:, None]
        self.x = columns @ self.to_original
        self.to_original[0] -= centre @ self.to_original[1:]

    def _inverse(self, curvatures: Floats | float) -> Floats:
        return np.linalg.pinv(self.x.T @ (self.x * (self.weights * curvatures)[:, None]), hermitian=True, rtol=1e-13)

    def covariance(self, curvatures: Sequence[Floats]) -> Floats:
        """For scores of variance one, and each level's curvatures."""
        breads = np.array([self.to_original @ self._inverse(one) for one in curvatures])
        meat = self.x.T @ (self.x * self.meat_weights[:, None])
        return np.einsum("kja,lja->jkl", breads @ meat, breads)

    def inflated(self, scores: Floats, leverages: Floats | float) -> Floats:
        """Each row's scores times the root of its weight, as they would be had the fit not seen that row."""
        return (
            scores * (np.sqrt(self.meat_weights) / (1 - np.minimum(leverages * self.copies, _MOST_LEVERAGE)))[:, None]
        )

    def hc3(self, scores: Floats, curvatures: Floats | float) -> Floats:
        influence = self.x @ self._inverse(curvatures)
        scores = self.inflated(scores, np.einsum("ij,ij->i", influence, self.x) * curvatures)
        parts = (term[:, None] * scores for term in (influence @ self.to_original.T).T)
        return np.array([part.T @ part for part in parts])


class SparseColumns:
    """Whitened dense columns beside sparse ones. No inverse is formed whole, and what is unknown is NaN."""

    def __init__(self, data: SparseData) -> None:
        table = data.x
        self._dense = dense = DenseColumns(Data(table.dense, data.y, data.weights))
        used = np.flatnonzero(abs(table.sparse).T @ dense.weights)
        self._x = sparse.csr_array(sparse.hstack([sparse.csr_array(dense.x), table.sparse[:, used]], format="csr"))
        self._is_wide = len(used) > MAX_SPARSE_TERMS
        of_dense, of_sparse = np.split(table.places + 1, [table.dense.shape[1]])
        self._terms = np.concatenate([[0], of_dense, [] if self._is_wide else of_sparse[used]]).astype(int)
        """The place of each term that gets an error."""
        self._contrasts = sparse.csr_array(sparse.block_diag([dense.to_original, sparse.eye_array(len(used))]))
        """Those terms' coefficients, from the coefficients of `_x`."""
        self._width = data.width

    def _gram(self, row_factors: Floats) -> sparse.csc_array:
        return sparse.csc_array(self._x.T @ (sparse.diags_array(row_factors) @ self._x))

    def _bread(self, curvatures: Floats | float) -> Callable[[Floats], Floats]:
        from scipy.sparse.linalg import splu

        gram = self._gram(self._dense.weights * np.maximum(curvatures, _FAINT * np.mean(curvatures)))
        factor = splu(gram, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        return factor.solve

    def _sandwiches(
        self, breads: Sequence[Callable[[Floats], Floats]], meats: Sequence[Sequence[sparse.csc_array]]
    ) -> Floats:
        out = np.full((self._width + 1, len(breads), len(breads)), np.nan)
        for block in _blocks(len(self._terms)):
            influences = [bread(self._contrasts[block].toarray().T) for bread in breads]
            for k, other in np.ndindex(len(breads), len(breads)):
                products = np.einsum("aj,aj->j", influences[k], meats[k][other] @ influences[other])
                out[self._terms[block], k, other] = products
        return out

    def covariance(self, curvatures: Sequence[Floats]) -> Floats:
        """For scores of variance one, and each level's curvatures."""
        meats = [[self._gram(self._dense.meat_weights)] * len(curvatures)] * len(curvatures)
        out = self._sandwiches([self._bread(one) for one in curvatures], meats)
        # A term that rests on rows without curvature follows the faint value that they were given.
        doubled = [np.maximum(one, 2 * _FAINT * one.mean()) for one in curvatures]
        if any((one == 0).any() for one in curvatures):
            other = self._sandwiches([self._bread(one) for one in doubled], meats)
            out[~np.isclose(out, other, rtol=0.01, atol=0)] = np.nan
        return out

    def hc3(self, scores: Floats, curvatures: Floats | float) -> Floats:
        bread = self._bread(curvatures)
        scores = self._dense.inflated(scores, self._leverages(bread) * curvatures)
        meats = [[self._gram(first * second) for second in scores.T] for first in scores.T]
        return self._sandwiches([bread] * len(meats), meats)

    def _leverages(self, bread: Callable[[Floats], Floats]) -> Floats:
        """Each row's `x' bread x`; for a table that is too wide, the mean of those."""
        (rows, width), by_column = self._x.shape, self._x.tocsc()
        if self._is_wide:
            return np.full(rows, width / self._dense.weights.sum())
        dense_width, leverages = self._dense.x.shape[1], np.zeros(rows)
        # By symmetry, the products of dense with sparse entries are twice those of sparse with dense ones.
        of_dense = bread(np.eye(width, dense_width))
        of_dense[dense_width:] *= 2
        leverages += np.einsum("ij,ij->i", self._x @ of_dense, self._dense.x)
        indicators, by_column = self._x[:, dense_width:], by_column[:, dense_width:]
        for block in _blocks(width - dense_width):
            inverse = bread(np.eye(width, block.stop - block.start, -dense_width - block.start))[dense_width:]
            entries = by_column[:, block].tocoo()
            pairs = indicators[entries.row].tocoo()
            products = entries.data[pairs.row] * pairs.data * inverse[pairs.col, entries.col[pairs.row]]
            np.add.at(leverages, entries.row[pairs.row], products)
        return leverages


def _blocks(count: int) -> Iterator[slice]:
    return (slice(start, min(start + _BLOCK, count)) for start in range(0, count, _BLOCK))
