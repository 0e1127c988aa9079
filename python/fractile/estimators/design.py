"""The design of a fit: how a caller's rows become a matrix, and what its terms are called.

Every kind of input has one. A formula, and the command's expressions, first make a frame of columns, which is then read
as any other frame is. Float64 arrays in C or Fortran order are not copied.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse
from sklearn.utils.validation import check_array

from fractile._checks import check_finite, check_weights
from fractile._types import Floats, Ints, Mask
from fractile.estimators.formula_columns import FormulaColumns
from fractile.estimators.frames import (
    TimeUnits,
    as_sparse_matrix,
    column_of,
    detect_categorical_columns,
    sparse_columns,
    to_numeric,
    with_zeroed_columns,
)
from fractile.estimators.inputs import as_float_table
from fractile.estimators.labels import (
    DistinctValues,
    Labels,
    one_hot_encode,
    term_counts,
    warn_if_quantity,
    warn_of_unseen,
)
from fractile.estimators.single_precision import float32_columns, with_exact_combinations
from fractile.solvers.sparse import SparseTable

Matrix = Floats | SparseTable
"""A column for each term but the intercept. Either kind can be multiplied by slopes."""


class NewRows(NamedTuple):
    """The matrix of some rows to predict. A formula leaves out those with a missing value."""

    matrix: Any
    is_complete: Mask | None = None
    """Marks the caller's rows that the matrix has, or is None if it has all of them."""

    def in_place(self, values: Floats) -> Floats:
        """Return values for the matrix's rows as values for the caller's rows, with NaN for those left out."""
        if self.is_complete is None:
            return values
        spread = np.full((len(self.is_complete), *values.shape[1:]), np.nan)
        spread[self.is_complete] = values
        return spread


@dataclass(frozen=True)
class Design:
    """What a fit learnt of its columns, in order to name its terms and to make the same matrix of new rows.

    A *column* is one of X. It has one *slope*, or a slope for each category but the baseline.
    """

    width: int
    """The number of columns."""
    names: list[str] | None = None
    """The names of the columns, if they had any."""
    formula: FormulaColumns | None = None
    """How a raw frame becomes the columns, if they came from a formula."""
    labels: Mapping[int, Labels] = field(default_factory=dict)
    """The categories of each categorical column, by its position."""
    time_units: TimeUnits = field(default_factory=dict)

    @property
    def column_names(self) -> list[str]:
        """The names of the columns, or `x0`, `x1`, ... if they had none."""
        return [f"x{j}" for j in range(self.width)] if self.names is None else self.names

    @property
    def term_names(self) -> list[str]:
        """A name for each slope: its column's, or `column=label` for a category."""
        labels, columns = self.labels, enumerate(self.column_names)
        return [term for j, name in columns for term in (labels[j].term_names(name) if j in labels else [name])]

    @property
    def slope_counts(self) -> Ints:
        """The number of slopes of each column."""
        return term_counts(self.labels, self.width)

    @property
    def is_fixed_effect(self) -> Mask:
        """Marks the slopes of the labels after the bar of a formula, which come last."""
        count = 0 if self.formula is None else len(self.formula.labels)
        return np.repeat(np.arange(self.width) >= self.width - count, self.slope_counts)

    @property
    def columns_by_name(self) -> dict[str, list[int]]:
        """The positions of the columns that each name stands for: a column's own, or that of a formula's term."""
        positions: dict[str, list[int]] = {}
        for j, name in enumerate(self.column_names):
            positions.setdefault(name, [j])
        terms = {} if self.formula is None else self.formula.columns_by_term
        return positions | {term: [positions[name][0] for name in names] for term, names in terms.items()}

    @property
    def slopes_by_name(self) -> dict[str, list[int]]:
        """The positions in `coef_` that each name stands for: a slope's own, a column's, or a formula's term's."""
        bounds = np.append(0, np.cumsum(self.slope_counts)).tolist()
        return {name: [k] for k, name in enumerate(self.term_names)} | {
            name: [k for j in columns for k in range(bounds[j], bounds[j + 1])]
            for name, columns in self.columns_by_name.items()
        }

    def describe_column(self, position: int) -> str:
        """Return the phrase by which messages refer to a column, such as `Column "price"` or `Column 2 of X`."""
        return f"Column {position} of X" if self.names is None else f'Column "{self.names[position]}"'

    def describe_columns(self) -> list[str]:
        """Return, for every column, the phrase by which messages refer to it."""
        return [self.describe_column(j) for j in range(self.width)]

    def check_finite(self, matrix: Matrix) -> None:
        """Raise if the matrix has NaN or infinity. A sparse one, or one with categories, was checked as it was made."""
        if isinstance(matrix, np.ndarray) and not self.labels:
            check_finite(matrix, self.describe_columns())

    def learn(
        self, x: Any, sample_weight: Any, *, categorical: Collection[int], has_intercept: bool, takes_sparse: bool
    ) -> tuple[Self, Matrix]:
        """Return this design with the categories and time units of the training rows `x`, and their matrix.

        `categorical` lists columns that hold labels whatever their type. With `takes_sparse`, the sparse columns of a
        frame stay sparse. Dense values are not checked for NaN here: the solvers find it in a pass that they make
        anyway.
        """
        found, design = detect_categorical_columns(x), replace(self, time_units={})
        matrix, columns = design._split(
            x, sorted({*found, *categorical}), found, fitting=True, takes_sparse=takes_sparse
        )
        for j in sorted(set(found) - set(categorical)):
            warn_if_quantity(found[j], self.describe_column(j))
        if columns:
            weights = check_weights(sample_weight, len(matrix))
            # Without an intercept, the first column of labels takes its place.
            whole = None if has_intercept else min(columns)
            labels = {j: Labels.learn(column, weights, has_baseline=j != whole) for j, column in columns.items()}
            design = replace(design, labels=labels)
            matrix = one_hot_encode(matrix, labels, {j: labels[j].codes(column) for j, column in columns.items()})
        if np.any(is_float32 := float32_columns(x)):
            weights, has_constant = check_weights(sample_weight, len(matrix)), has_intercept or bool(columns)
            matrix = design._without_rounding_noise(matrix, is_float32, weights, has_constant=has_constant)
        return design, matrix

    def transform(self, x: Any) -> NewRows:
        """Return the matrix of new rows, which are a raw frame if the design has a formula, or raise if one is bad."""
        x, is_complete = (x, None) if self.formula is None else self.formula.columns_of(x)
        matrix, columns = self._split(x, list(self.labels), {}, fitting=False, takes_sparse=True)
        if columns:
            codes = {j: self.labels[j].codes(column) for j, column in columns.items()}
            for j, column in columns.items():
                warn_of_unseen(column, codes[j], self.describe_column(j))
            matrix = one_hot_encode(matrix, self.labels, codes)
        self.check_finite(matrix)
        return NewRows(matrix, is_complete)

    def _split(
        self, x: Any, positions: list[int], found: Mapping[int, DistinctValues], *, fitting: bool, takes_sparse: bool
    ) -> tuple[Matrix, dict[int, DistinctValues]]:
        """Return `x` as numbers, with zeros in the categorical columns at `positions`, and those columns' values.

        `found` holds those whose values are known already. If `fitting`, the units of dates are noted in `time_units`.
        """
        if not positions:
            return self._numbers(x, fitting=fitting, takes_sparse=takes_sparse), {}
        if sparse.issparse(x):
            raise ValueError("A sparse matrix cannot hold labels. Pass a frame, or indicators without categorical.")
        columns = {j: found.get(j) or DistinctValues.of(column_of(x, j), self.describe_column(j)) for j in positions}
        numbers = self._numbers(with_zeroed_columns(x, positions), fitting=fitting, takes_sparse=takes_sparse)
        if isinstance(numbers, np.ndarray):
            check_finite(numbers, self.describe_columns())
        for j, column in columns.items():
            if column.places.min() < 0:
                check_finite(np.array([np.nan]), [self.describe_column(j)], int(np.argmin(column.places)))
        return numbers, columns

    def _numbers(self, x: Any, *, fitting: bool, takes_sparse: bool) -> Matrix:
        """Return a table without labels as floats. Only a sparse one is checked for NaN and infinity."""
        if sparse.issparse(x):
            rows = check_array(x, accept_sparse="csr", dtype=np.float64, ensure_all_finite=False, input_name="X")
        elif takes_sparse and sparse_columns(x) and len(x):
            rows = as_sparse_matrix(x, self.time_units, fitting=fitting)
        else:
            return as_float_table(to_numeric(x, self.time_units, fitting=fitting))
        if not (is_finite := np.isfinite(rows.data)).all():
            entry = int(np.argmin(is_finite))
            row = int(np.searchsorted(rows.indptr, entry, side="right")) - 1
            check_finite(rows.data[entry : entry + 1], [self.describe_column(rows.indices[entry])], row)
        return SparseTable.of_matrix(rows)

    def _without_rounding_noise(
        self, matrix: Matrix, is_float32: Mask | bool, weights: Floats | None, *, has_constant: bool
    ) -> Matrix:
        """Return the matrix with any float32 columns that are collinear up to rounding made exactly collinear."""
        marks = np.repeat(np.broadcast_to(is_float32, self.width), self.slope_counts)
        if isinstance(matrix, np.ndarray):
            return with_exact_combinations(matrix, marks, weights, has_constant=has_constant)
        marks = marks[matrix.places[: matrix.dense.shape[1]]]
        return replace(matrix, dense=with_exact_combinations(matrix.dense, marks, weights, has_constant=has_constant))
