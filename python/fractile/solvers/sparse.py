"""Tables whose columns are mostly zeros, such as the indicators of labels, and their fits in the Rust core."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from fractile import _core
from fractile._types import Floats, Ints
from fractile.solvers.problem import Data, Fits, Settings, aligned
from fractile.solvers.task import Task

MAX_SPARSE_COLUMNS = 10_000_000
# Every row is combined with every pair of the dense columns.
MAX_DENSE_COLUMNS = 1_000
# A sparse matrix's column with a larger share of non-zeros than this is stored as dense, where a large mean costs it no
# digits.
_DENSE_SHARE = 0.5


@dataclass(frozen=True)
class SparseTable:
    """A matrix stored as dense columns beside sparse ones. A row's category is one entry of `sparse`."""

    dense: Floats
    sparse: sparse.csr_array
    places: Ints
    """For each dense column and then each sparse one, its position in the whole table."""
    blends: tuple[sparse.csr_array, sparse.csr_array] | None = None
    """Two factors whose product adds to `sparse`, to encode unseen categories as a mean of the known ones.

    The first marks the rows that take each mean, and the second holds each mean's weights on the columns.
    """

    @classmethod
    def of_matrix(cls, matrix: Any) -> Self:
        """Build a table from a copy of any SciPy sparse matrix, storing its mostly non-zero columns as dense."""
        if matrix.shape[1] > MAX_SPARSE_COLUMNS:
            raise ValueError(f"X has {matrix.shape[1]:,} columns, and the limit is {MAX_SPARSE_COLUMNS:,}.")
        rows = sparse.csr_array(matrix, dtype=np.float64, copy=True)
        rows.check_format()
        rows.sum_duplicates()
        rows.eliminate_zeros()
        counts = np.bincount(rows.indices, minlength=rows.shape[1])
        full, others = (
            np.flatnonzero(counts > _DENSE_SHARE * rows.shape[0]),
            np.flatnonzero(counts <= _DENSE_SHARE * rows.shape[0]),
        )
        return cls(rows[:, full].toarray(), rows[:, others].sorted_indices(), np.append(full, others))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.dense), len(self.places)

    def __len__(self) -> int:
        return len(self.dense)

    def __getitem__(self, rows: Ints | slice) -> Self:
        blends = self.blends and (self.blends[0][rows], self.blends[1])
        return replace(self, dense=self.dense[rows], sparse=self.sparse[rows], blends=blends)

    def __matmul__(self, slopes: Floats) -> Floats:
        dense_slopes, sparse_slopes = np.split(slopes[self.places], [self.dense.shape[1]])
        product = self.dense @ dense_slopes + self.sparse @ sparse_slopes
        return product if self.blends is None else product + self.blends[0] @ (self.blends[1] @ sparse_slopes)

    def toarray(self) -> Floats:
        """Return the whole table as a dense array, with the columns in their original order."""
        out, width = np.zeros(self.shape), self.dense.shape[1]
        entries = (self.sparse if self.blends is None else self.sparse + self.blends[0] @ self.blends[1]).tocoo()
        out[:, self.places[:width]], out[entries.row, self.places[width + entries.col]] = self.dense, entries.data
        return out


@dataclass(frozen=True)
class SparseData(Data):
    """Checked rows of one group, whose `x` is a `SparseTable`."""

    x: Any

    def __reduce__(self) -> tuple[Any, ...]:
        return SparseData, (self.x, self.y, self.weights)

    def _borrowed_columns(self) -> Floats:
        # The sparse columns are always a copy.
        return self.x.dense

    @classmethod
    def of_dense(cls, data: Data) -> Self:
        """Return rows of dense columns in this form, for a fit that only the route for sparse tables can make."""
        return cls(SparseTable(data.x, sparse.csr_array((len(data.y), 0)), np.arange(data.width)), data.y, data.weights)

    def as_dense(self) -> Data:
        """Return the same rows with `x` as a dense array."""
        return Data(self.x.toarray(), self.y, self.weights)


def csr_parts(matrix: sparse.csr_array) -> tuple[Ints, Any, Floats, int]:
    """Return a CSR matrix as the core reads it: the row starts, the entries' columns, their values, and the width."""
    starts, codes = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False)
    return starts, aligned(codes), aligned(matrix.data), matrix.shape[1]


def fit(data: SparseData, task: Task) -> Fits:
    """Solve a task on a sparse table, and return the fits with the columns in their original order.

    Each of the task's quantile losses must have a single level: mixtures are not supported.
    """
    table: SparseTable = data.x
    if (width := table.dense.shape[1]) > MAX_DENSE_COLUMNS:
        raise ValueError(
            f"X has {width:,} dense columns beside its sparse ones, and the limit is {MAX_DENSE_COLUMNS:,}."
        )
    l1, l2 = (np.asarray(penalty)[table.places].tolist() for penalty in (task.l1, task.l2))
    constraints = task.settings.constraints and task.settings.constraints.reordered(table.places)
    task = replace(task, l1=l1, l2=l2, settings=replace(task.settings, constraints=constraints))
    fits = Fits(*_core.fit_sparse(aligned(table.dense), csr_parts(table.sparse), data.y, data.weights, task))
    back = np.argsort(table.places)
    return replace(
        fits,
        coefs=fits.coefs[..., np.append(0, 1 + back)],
        redundant=fits.redundant[:, back],
        nearly_redundant=fits.nearly_redundant[:, back],
    )


def least_squares(data: SparseData, settings: Settings) -> Fits:
    """Minimise half the mean squared residual plus the penalty."""
    # The core expects a spread of about one, and a power of two changes no digit.
    live = data.y[data.row_weights > 0]
    unit = 2.0 ** np.frexp(np.abs(live - np.median(live)).mean())[1]
    constraints = settings.constraints and settings.constraints.scaled(1 / unit)
    task = Task.of(replace(settings, l1=settings.l1 / unit, constraints=constraints), data.width, least_squares=True)
    fits = fit(replace(data, y=data.y / unit), task)
    return replace(fits, coefs=fits.coefs * unit, objectives=fits.objectives * unit * unit)
