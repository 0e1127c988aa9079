"""A matrix for each group that is diagonal but for a few columns of the group's own.

A driver with hundreds of labels has as many columns, but one group's rows show few of them. Inverting only that
block takes a small share of the time, and gives the same result.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fractile._types import Floats, Ints, Mask


def leading_columns(is_own: Mask) -> Ints:
    """For each group, in order: the first column and its own, and enough others to make the blocks equal in size."""
    is_own = is_own | (np.arange(is_own.shape[1]) == 0)
    return np.sort(np.argsort(~is_own, axis=1, kind="stable")[:, : is_own.sum(axis=1).max()], axis=1)


@dataclass(frozen=True)
class Blocks:
    """Vectors that go in or come out have the shape (group, column), with all the columns."""

    columns: Ints
    """Shape (group, place): those that the block covers."""
    inner: Floats
    """Shape (group, place, place)."""
    outer: Floats
    """The diagonal, which counts outside the block alone."""

    @classmethod
    def of(cls, information: Floats) -> Self:
        """From whole positive semidefinite matrices, in which a zero on the diagonal means a row of zeros."""
        columns = leading_columns(np.einsum("gii->gi", information) != 0)
        inner = information[np.arange(len(columns))[:, None, None], columns[:, :, None], columns[:, None]]
        return cls(columns, inner, np.zeros(information.shape[:2]))

    @property
    def _is_whole(self) -> bool:
        return self.columns.shape == self.outer.shape

    def within(self, vectors: Floats) -> Floats:
        """The entries for the block's columns."""
        return vectors if self._is_whole else np.take_along_axis(vectors, self.columns, axis=1)

    def merged(self, inside: Floats, outside: Floats) -> Floats:
        """Vectors with these entries for the block's columns, and the others from `outside`."""
        if self._is_whole:
            return inside
        vectors = outside.copy()
        np.put_along_axis(vectors, self.columns, inside, axis=1)
        return vectors

    def plus_diagonal(self, diagonal: Floats) -> Self:
        diagonal, inner = np.broadcast_to(diagonal, self.outer.shape), self.inner.copy()
        np.einsum("gii->gi", inner)[:] += self.within(diagonal)
        return replace(self, inner=inner, outer=self.outer + diagonal)

    def inverse(self) -> Self:
        return replace(self, inner=np.linalg.inv(self.inner), outer=1 / self.outer)

    def diagonal(self) -> Floats:
        return self.merged(np.einsum("gii->gi", self.inner), self.outer)

    def log_determinant(self) -> Floats:
        outside = self.merged(np.ones(self.columns.shape), self.outer)
        return np.linalg.slogdet(self.inner)[1] + np.log(outside).sum(axis=1)

    def times(self, vectors: Floats) -> Floats:
        return self.merged(np.einsum("gij,gj->gi", self.inner, self.within(vectors)), self.outer * vectors)

    def solve(self, vectors: Floats) -> Floats:
        return self.merged(np.linalg.solve(self.inner, self.within(vectors)[..., None])[..., 0], vectors / self.outer)

    def between(self, left: Floats, right: Floats) -> Floats:
        """`left' M right` for each group."""
        return np.sum(left * self.times(right), axis=1)

    def whole(self) -> Floats:
        """Shape (group, column, column)."""
        matrices, groups = self.outer[:, None] * np.eye(self.outer.shape[1]), np.arange(len(self.outer))
        matrices[groups[:, None, None], self.columns[:, :, None], self.columns[:, None]] = self.inner
        return matrices
