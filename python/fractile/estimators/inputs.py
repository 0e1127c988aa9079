"""The checks of X and y that scikit-learn expects of an estimator, and their conversion to float64 arrays."""

from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_array, column_or_1d, validate_data

from fractile._checks import MAX_EXPANDED_CELLS, MAX_EXPANDED_COLUMNS, check_finite, is_too_large_to_expand
from fractile._numbers import as_array, as_floats, library_of
from fractile._types import Floats
from fractile.estimators.frames import is_frame
from fractile.solvers.sparse import SparseTable


def as_table(estimator: BaseEstimator, x: Any, *, reset: bool, has_labels: bool) -> Any:
    """Return X as a frame, a sparse matrix or an array of two axes, once scikit-learn has checked its columns.

    With `reset`, as in a fit, their names and number are recorded on the estimator. Otherwise they must match the
    fit's. `has_labels` says whether a list of rows may hold other things than numbers.
    """
    # Scikit-learn's checks would take much of a small fit's time.
    if reset and _needs_no_checks(x, ndim=2) and not hasattr(estimator, "feature_names_in_"):
        estimator.n_features_in_ = x.shape[1]
        return x
    table = x
    if sparse.issparse(x) or (has_labels and not is_frame(x)):
        if isinstance(x, np.matrix) or not (isinstance(x, np.ndarray) or sparse.issparse(x)):
            table = np.array(x, dtype=object)
        if table.ndim != 2:
            raise ValueError(f"X must be a table of rows and columns, but its shape is {table.shape}.")
    elif isinstance(x, list) and x and np.ma.isMaskedArray(x[0]):
        table = as_float_table(as_array(np.ma.stack(x)))
    elif not (is_frame(x) or (isinstance(x, np.ndarray) and x.ndim == 2)):
        table = as_float_table(x)
    validate_data(estimator, x if hasattr(x, "columns") else table, reset=reset, skip_check_array=True)
    return table


def as_float_table(x: Any) -> Floats:
    """Return a table of numbers as a contiguous, aligned float64 array, which may hold NaN."""
    table = x
    if not _needs_no_checks(x, ndim=2):
        try:
            table = check_array(x, dtype=np.float64, ensure_all_finite=False, input_name="X")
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
    if is_too_large_to_expand(rows, width):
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
