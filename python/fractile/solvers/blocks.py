"""Per-group matrices that are diagonal except for one dense block, whose columns differ between groups.

A categorical predictor with hundreds of labels has as many columns, but one group's rows use few of them. Inverting
only that block takes a small share of the time, and gives the same result.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fractile import _core
from fractile._types import Floats, Ints, Mask

# Up to this size, a call to LAPACK for each matrix costs several times its arithmetic.
_SMALL_SIZE = 64


def leading_columns(is_own: Mask) -> Ints:
    """Return the sorted column indices of each group's dense block, of shape (group, block size).

    `is_own`, of shape (group, column), marks the columns that each group uses. A block has those, column 0, and enough
    others to make all blocks the same size.
    """
    is_own = is_own | (np.arange(is_own.shape[1]) == 0)
    return np.sort(np.argsort(~is_own, axis=1, kind="stable")[:, : is_own.sum(axis=1).max()], axis=1)


@dataclass(frozen=True)
class Blocks:
    """A square matrix for each group, stored as one dense block and a diagonal.

    Vectors that go in or come out have the shape (group, column), with all the columns.
    """

    columns: Ints
    """The columns that each group's block covers, of shape (group, block size)."""
    inner: Floats
    """The dense blocks, of shape (group, block size, block size)."""
    outer: Floats
    """The diagonals, of shape (group, column). Only the entries outside the block are used."""

    @classmethod
    def of(cls, information: Floats) -> Self:
        """Compress full positive semidefinite matrices, in which a zero on the diagonal means a row of zeros."""
        columns = leading_columns(np.einsum("gii->gi", information) != 0)
        inner = information[np.arange(len(columns))[:, None, None], columns[:, :, None], columns[:, None]]
        return cls(columns, inner, np.zeros(information.shape[:2]))

    @property
    def _covers_all_columns(self) -> bool:
        """Whether the dense blocks cover every column."""
        return self.columns.shape == self.outer.shape

    def within(self, vectors: Floats) -> Floats:
        """Return the entries of each group's vector that belong to its block's columns."""
        return vectors if self._covers_all_columns else np.take_along_axis(vectors, self.columns, axis=1)

    def merged(self, inside: Floats, outside: Floats) -> Floats:
        """Return full vectors that take the block's entries from `inside`, and the others from `outside`."""
        if self._covers_all_columns:
            return inside
        vectors = outside.copy()
        np.put_along_axis(vectors, self.columns, inside, axis=1)
        return vectors

    def plus_diagonal(self, diagonal: Floats) -> Self:
        """Return the matrices with `diagonal` added to their diagonals."""
        diagonal, inner = np.broadcast_to(diagonal, self.outer.shape), self.inner.copy()
        np.einsum("gii->gi", inner)[:] += self.within(diagonal)
        return replace(self, inner=inner, outer=self.outer + diagonal)

    def inverse(self) -> Self:
        """Return the inverse of each group's matrix."""
        return replace(self, inner=_inverses(self.inner), outer=1 / self.outer)

    def diagonal(self) -> Floats:
        """Return the diagonal of each group's matrix, of shape (group, column)."""
        return self.merged(np.einsum("gii->gi", self.inner), self.outer)

    def log_determinant(self) -> Floats:
        """Return the logarithm of the determinant of each group's matrix."""
        outside = self.merged(np.ones(self.columns.shape), self.outer)
        return np.linalg.slogdet(self.inner)[1] + np.log(outside).sum(axis=1)

    def times(self, vectors: Floats) -> Floats:
        """Return `M v` for each group's matrix `M` and vector `v`."""
        return self.merged(np.einsum("gij,gj->gi", self.inner, self.within(vectors)), self.outer * vectors)

    def solve(self, vectors: Floats) -> Floats:
        """Return `M^-1 v` for each group's matrix `M` and vector `v`."""
        if self.inner.shape[1] <= _SMALL_SIZE:
            return self.inverse().times(vectors)
        return self.merged(np.linalg.solve(self.inner, self.within(vectors)[..., None])[..., 0], vectors / self.outer)

    def between(self, left: Floats, right: Floats) -> Floats:
        """Return the bilinear form `left' M right` for each group's matrix `M`."""
        return np.sum(left * self.times(right), axis=1)

    def whole(self) -> Floats:
        """Return the full matrices, of shape (group, column, column)."""
        matrices, groups = self.outer[:, None] * np.eye(self.outer.shape[1]), np.arange(len(self.outer))
        matrices[groups[:, None, None], self.columns[:, :, None], self.columns[:, None]] = self.inner
        return matrices


def _inverses(matrices: Floats) -> Floats:
    """Invert each of a stack of positive definite matrices."""
    if (size := matrices.shape[1]) > _SMALL_SIZE:
        return np.linalg.inv(matrices)
    return _core.inverses(np.ascontiguousarray(matrices).reshape(len(matrices), size * size), size)
