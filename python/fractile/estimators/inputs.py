"""From what a caller passes to checked arrays. Float64 arrays in C or Fortran order are not copied."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_array, column_or_1d, validate_data

from fractile._checks import check_finite, unknown_column
from fractile._numbers import as_floats, library_of
from fractile._types import Floats, Mask
from fractile.estimators.frames import TimeUnits, UnknownUnits, numeric


def term_names(estimator: BaseEstimator) -> list[str]:
    names = getattr(estimator, "feature_names_in_", None)
    return [f"x{j}" for j in range(estimator.n_features_in_)] if names is None else list(names)


def column_labels(estimator: BaseEstimator) -> list[str]:
    """How messages refer to each column."""
    if hasattr(estimator, "feature_names_in_"):
        return [f'Column "{name}"' for name in estimator.feature_names_in_]
    return [f"Column {j} of X" for j in range(estimator.n_features_in_)]


def as_table(estimator: BaseEstimator, x: Any, *, reset: bool) -> Floats:
    """Values are not checked here: the solvers find NaN in a pass that they make anyway."""
    units: TimeUnits = {} if reset else getattr(estimator, "_time_units", UnknownUnits())
    x = numeric(x, units, fitting=reset)
    try:
        table = validate_data(estimator, x, reset=reset, dtype=np.float64, ensure_all_finite=False)
    except ValueError as error:
        if "could not convert" in str(error):
            for j, column in enumerate(np.asarray(x, dtype=object).T):
                as_floats(column, f"Column {j} of X")
        raise
    if reset:
        estimator._time_units = units
    return table if table.flags.forc and table.flags.aligned else np.array(table, order="C")


def as_response(y: Any, rows: int) -> Floats:
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    name = getattr(y, "name", None)
    label = f'The response "{name}"' if name else "The response y"
    if library_of(y) or isinstance(y, np.ndarray | list):
        y = as_floats(y, label)
    values = check_array(y, ensure_2d=False, dtype=np.float64, ensure_all_finite=False, input_name="y")
    values = np.require(column_or_1d(values, warn=True), requirements=["C", "A"])
    if len(values) != rows:
        raise ValueError(f"X has {rows:,} rows, but y has {len(values):,}.")
    check_finite(values, [label])
    return values


def select_columns(estimator: BaseEstimator, option: str, *, default: bool) -> Mask:
    """The columns that an option lists, by position, by name or as one flag each."""
    listed, names = getattr(estimator, option), term_names(estimator)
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
