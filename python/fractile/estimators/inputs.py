"""Conversion of a caller's X and y to checked arrays. Float64 arrays in C or Fortran order are not copied."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_array, column_or_1d, validate_data

from fractile._checks import MAX_EXPANDED_CELLS, MAX_EXPANDED_COLUMNS, check_finite, check_weights, unknown_column
from fractile._numbers import as_floats, library_of
from fractile._types import Floats, Mask
from fractile.estimators.frames import (
    TimeUnits,
    UnknownUnits,
    as_sparse_matrix,
    column_of,
    detect_categorical_columns,
    is_frame,
    sparse_columns,
    to_numeric,
    with_zeroed_columns,
)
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


def column_names(estimator: BaseEstimator) -> list[str]:
    """Return the names of the columns of X in the fit, or `x0`, `x1`, ... if they had none."""
    names = getattr(estimator, "feature_names_in_", None)
    return [f"x{j}" for j in range(estimator.n_features_in_)] if names is None else list(names)


def term_names(estimator: BaseEstimator) -> list[str]:
    """Return a name for each slope: the column names, with each categorical one expanded to `column=label` terms."""
    labels, columns = estimator._labels, enumerate(column_names(estimator))
    return [term for j, name in columns for term in (labels[j].term_names(name) if j in labels else [name])]


def describe_column(estimator: BaseEstimator, position: int) -> str:
    """Return the phrase by which messages refer to a column, such as `Column "price"` or `Column 2 of X`."""
    if hasattr(estimator, "feature_names_in_"):
        return f'Column "{estimator.feature_names_in_[position]}"'
    return f"Column {position} of X"


def describe_columns(estimator: BaseEstimator) -> list[str]:
    """Return, for every column of X, the phrase by which messages refer to it."""
    return [describe_column(estimator, j) for j in range(estimator.n_features_in_)]


def check_finite_cells(estimator: BaseEstimator, x: Floats | SparseTable) -> None:
    """Raise if `x` has NaN or infinity. A sparse table, or one with categories, was checked as it was read."""
    if isinstance(x, np.ndarray) and not estimator._labels:
        check_finite(x, describe_columns(estimator))


def as_table(estimator: BaseEstimator, x: Any, *, reset: bool, sample_weight: Any = None) -> Floats | SparseTable:
    """Convert X to a float array or a `SparseTable`, with categorical columns one-hot encoded.

    With `reset`, as in a fit, the estimator learns the columns and categories. Dense values are not checked for NaN
    here: the solvers find it in a pass that they make anyway.
    """
    if sparse.issparse(x):
        return _sparse_table(estimator, x, reset)
    found = detect_categorical_columns(x) if reset else {}
    if found or (lists_categorical_columns(estimator) if reset else estimator._labels):
        return _encoded_table(estimator, x, found, reset, sample_weight)
    table = _numeric_table(estimator, x, reset)
    if reset:
        estimator._labels = {}
    return table


def without_rounding_noise(
    estimator: BaseEstimator, x: Any, table: Floats | SparseTable, weights: Floats | None
) -> Floats | SparseTable:
    """Return `table` with any float32 columns that are collinear up to rounding made exactly collinear.

    `table` is the float64 form of the caller's X, which is passed as `x` only to tell which columns were float32.
    """
    if not np.any(marks := float32_columns(x)):
        return table
    width, has_constant = estimator.n_features_in_, estimator._has_intercept or bool(estimator._labels)
    is_float32 = np.repeat(np.broadcast_to(marks, width), term_counts(estimator._labels, width))
    if isinstance(table, np.ndarray):
        return with_exact_combinations(table, is_float32, weights, has_constant=has_constant)
    is_float32 = is_float32[table.places[: table.dense.shape[1]]]
    return replace(table, dense=with_exact_combinations(table.dense, is_float32, weights, has_constant=has_constant))


def lists_categorical_columns(estimator: BaseEstimator) -> bool:
    """Return whether the estimator's `categorical` option is set and not empty."""
    return estimator.categorical is not None and bool(np.size(estimator.categorical))


def _sparse_table(estimator: BaseEstimator, x: Any, reset: bool) -> SparseTable:
    """Check a SciPy sparse matrix, and return it as a `SparseTable`."""
    if lists_categorical_columns(estimator) if reset else estimator._labels:
        raise ValueError("A sparse matrix cannot hold labels. Pass a frame, or indicators without categorical.")
    matrix = validate_data(estimator, x, reset=reset, accept_sparse="csr", dtype=np.float64, ensure_all_finite=False)
    if reset:
        estimator._labels, estimator._time_units = {}, {}
    return _finite_sparse_table(estimator, matrix)


def _finite_sparse_table(estimator: BaseEstimator, matrix: sparse.csr_array) -> SparseTable:
    """Return the matrix as a `SparseTable`, or raise with the position of its first NaN or infinite entry."""
    if not (is_finite := np.isfinite(matrix.data)).all():
        entry = int(np.argmin(is_finite))
        row = int(np.searchsorted(matrix.indptr, entry, side="right")) - 1
        check_finite(matrix.data[entry : entry + 1], [describe_column(estimator, matrix.indices[entry])], row)
    return SparseTable.of_matrix(matrix)


def _encoded_table(
    estimator: BaseEstimator, x: Any, found: dict[int, DistinctValues], reset: bool, sample_weight: Any
) -> Floats | SparseTable:
    """Read an X that has categorical columns, and return it with those columns one-hot encoded.

    `found` holds the columns whose type shows them to be categorical. With `reset`, the categories are learnt.
    """
    if isinstance(x, np.matrix):
        x = np.asarray(x)
    elif not is_frame(x) and not isinstance(x, np.ndarray):
        x = np.array(x, dtype=object)
    if len(x.shape) != 2:
        raise ValueError(f"X must be a table of rows and columns, but its shape is {x.shape}.")
    validate_data(estimator, x, reset=reset, skip_check_array=True)
    named = np.flatnonzero(_listed_columns(estimator, "categorical", default=False)).tolist() if reset else []
    positions = sorted({*found, *named}) if reset else list(estimator._labels)
    columns = {j: found.get(j) or DistinctValues.of(column_of(x, j), describe_column(estimator, j)) for j in positions}
    table = _numeric_table(estimator, with_zeroed_columns(x, positions), reset)
    if isinstance(table, np.ndarray):
        check_finite(table, describe_columns(estimator))
    for j, column in columns.items():
        if column.places.min() < 0:
            check_finite(np.array([np.nan]), [describe_column(estimator, j)], int(np.argmin(column.places)))
    for j in sorted(set(found) - set(named)):
        warn_if_quantity(found[j], describe_column(estimator, j))
    if reset:
        weights = check_weights(sample_weight, len(table))
        # Without an intercept, the first column of labels takes its place.
        whole = None if estimator._has_intercept else min(columns, default=None)
        estimator._labels = {j: Labels.learn(column, weights, has_baseline=j != whole) for j, column in columns.items()}
    codes = {j: estimator._labels[j].codes(column) for j, column in columns.items()}
    for j in [] if reset else positions:
        warn_of_unseen(columns[j], codes[j], describe_column(estimator, j))
    return one_hot_encode(table, estimator._labels, codes) if positions else table


def _numeric_table(estimator: BaseEstimator, x: Any, reset: bool) -> Floats | SparseTable:
    """Read an array or a frame that has no categorical columns, and return it as floats.

    A frame's sparse columns stay sparse, if the fit can use that.
    """
    if reset:
        estimator._time_units = {}
    units: TimeUnits = getattr(estimator, "_time_units", UnknownUnits())
    if sparse_columns(x) and len(x) and not (reset and estimator._reason_for_dense_columns(x.shape[1])):
        validate_data(estimator, x, reset=reset, skip_check_array=True)
        return _finite_sparse_table(estimator, as_sparse_matrix(x, units, fitting=reset))
    return _dense_table(estimator, to_numeric(x, units, fitting=reset), reset)


def _dense_table(estimator: BaseEstimator, x: Any, reset: bool) -> Floats:
    """Validate numeric X with scikit-learn, and return it as a contiguous, aligned float64 array."""
    try:
        # For a float64 array a fit need only record the width. Scikit-learn's checks would take much of a small fit's
        # time.
        if reset and _needs_no_checks(x, ndim=2) and not hasattr(estimator, "feature_names_in_"):
            table, estimator.n_features_in_ = x, x.shape[1]
        else:
            table = validate_data(estimator, x, reset=reset, dtype=np.float64, ensure_all_finite=False)
    except ValueError as error:
        if "could not convert" in str(error):
            for j, column in enumerate(np.asarray(x, dtype=object).T):
                as_floats(column, f"Column {j} of X")
        raise
    return table if table.flags.forc and table.flags.aligned else np.array(table, order="C")


def _needs_no_checks(values: Any, ndim: int) -> bool:
    """Return whether `values` is already a non-empty float64 NumPy array with `ndim` axes."""
    return type(values) is np.ndarray and values.dtype == np.float64 and values.ndim == ndim and values.size > 0


def as_dense(table: SparseTable, reason: str) -> Floats:
    """Return a sparse table as a dense array, or raise if it is too large. `reason` names what needs it dense."""
    rows, width = table.shape
    if width > MAX_EXPANDED_COLUMNS or rows * width > MAX_EXPANDED_CELLS:
        raise ValueError(
            f"{reason} needs dense columns, and X expands to {width:,} of {rows:,} rows; the limits are "
            f"{MAX_EXPANDED_COLUMNS:,} columns and {MAX_EXPANDED_CELLS:,} cells. Use fewer labels, or a plain "
            "quantile, superquantile or shortfall regression."
        )
    return table.toarray()


def as_response(y: Any, rows: int) -> Floats:
    """Return `y` as a float64 vector, or raise unless it has `rows` finite values."""
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    name = getattr(y, "name", None)
    label = f'The response "{name}"' if name else "The response y"
    if library_of(y) or isinstance(y, np.ndarray | list):
        y = as_floats(y, label)
    if not _needs_no_checks(y, ndim=1):
        y = check_array(y, ensure_2d=False, dtype=np.float64, ensure_all_finite=False, input_name="y")
        y = column_or_1d(y, warn=True)
    values = np.require(y, requirements=["C", "A"])
    if len(values) != rows:
        raise ValueError(f"X has {rows:,} rows, but y has {len(values):,}.")
    check_finite(values, [label])
    return values


def terms_listed_in(estimator: BaseEstimator, option: str, *, default: bool) -> Mask:
    """Return a mask over the slopes that marks those of the columns listed in the estimator's parameter `option`.

    `option` is a parameter's name, such as `"mean_columns"`. A categorical column marks all its indicators. If the
    parameter is None, every entry of the mask is `default`.
    """
    chosen = _listed_columns(estimator, option, default=default)
    return np.repeat(chosen, term_counts(estimator._labels, len(chosen)))


def _listed_columns(estimator: BaseEstimator, option: str, *, default: bool) -> Mask:
    """Return a mask of the columns that the estimator's `option` lists, or all `default` if it is None.

    The option may list them by position, by name or as one boolean each.
    """
    listed, names = getattr(estimator, option), column_names(estimator)
    if listed is None:
        return np.full(len(names), default)
    columns: Sequence[Any] = [listed] if isinstance(listed, str | Integral) else list(listed)
    if len(columns) == len(names) and all(isinstance(column, bool | np.bool_) for column in columns):
        return np.array(columns)
    chosen = np.zeros(len(names), dtype=bool)
    for column in columns:
        if isinstance(column, str):
            if column not in names:
                raise unknown_column(column, names, f" for {option}")
            chosen[names.index(column)] = True
        elif isinstance(column, Integral) and not isinstance(column, bool) and -len(names) <= int(column) < len(names):
            chosen[int(column)] = True
        else:
            raise ValueError(f"{option} lists {column!r}, but X has columns 0 to {len(names) - 1}.")
    return chosen
