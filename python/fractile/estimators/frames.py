"""Reading the columns of X that are not plain numbers: categories, dates, text, and nullable or masked values."""

from collections.abc import Collection
from typing import Any

import numpy as np
from scipy import sparse

from fractile._numbers import as_array, as_floats, library_of
from fractile._types import Floats
from fractile.estimators.labels import DistinctValues

TimeUnits = dict[int, str]
"""The NumPy type of each column of dates or durations at the fit, by position. Its slope is per that unit."""


class UnknownUnits(TimeUnits):
    """Stands in for the time units of an estimator that was pickled without them, so that dates are not rescaled."""


def is_frame(x: Any) -> bool:
    """Return whether `x` is a pandas or polars frame."""
    return bool(library_of(x)) and hasattr(x, "columns")


def column_of(x: Any, position: int) -> Any:
    """Return the column of a frame or an array at this position."""
    if not is_frame(x):
        return x[:, position]
    return x.iloc[:, position] if library_of(x) == "pandas" else x.to_series(position)


def detect_categorical_columns(x: Any) -> dict[int, DistinctValues]:
    """Return the distinct values, by position, of a frame's categorical columns and of text that is not numbers."""
    kinds = dict(enumerate(x.dtypes)) if is_frame(x) else {}
    others = sorted({j for j, kind in kinds.items() if not _is_numeric_dtype(kind)} - set(sparse_columns(x)))
    return {j: found for j in others if (found := labels_in(column_of(x, j), f'Column "{x.columns[j]}"'))}


def labels_in(column: Any, label: str) -> DistinctValues | None:
    """Return the distinct values of a column that is categorical or is text that is not numbers, and else None."""
    is_categorical = str(column.dtype).lower().startswith(("categor", "enum", "dictionary"))
    if not is_categorical and not is_plain_text(column):
        return None
    distinct = DistinctValues.of(column, label)
    return distinct if is_categorical or distinct.look_categorical() else None


def is_plain_text(column: Any) -> bool:
    """Return whether a pandas or polars column holds plain text."""
    if library_of(column) == "polars":
        return str(column.dtype) == "String"
    from pandas.api.types import infer_dtype

    return bool(infer_dtype(column) == "string")


def sparse_columns(x: Any) -> list[int]:
    """Return the positions of a pandas frame's sparse numeric columns whose fill value is zero."""
    kinds = x.dtypes if is_frame(x) and library_of(x) == "pandas" else []
    return [
        j for j, kind in enumerate(kinds) if _is_numeric_dtype(getattr(kind, "subtype", None)) and _omits_zeros(kind)
    ]


def _omits_zeros(kind: Any) -> bool:
    """Return whether a pandas sparse dtype has a fill value of zero."""
    fill_value = getattr(kind, "fill_value", None)
    return isinstance(fill_value, int | float | np.number | np.bool_) and bool(fill_value == 0)


def as_sparse_matrix(frame: Any, units: TimeUnits, *, fitting: bool) -> sparse.csr_array:
    """Convert a pandas frame to a CSR matrix, without making any of its `sparse_columns` dense."""
    held_sparse = set(sparse_columns(frame))
    frame, rows, values = _numeric_frame(frame, units, fitting, held_sparse), [], []
    for j, (_, column) in enumerate(frame.items()):
        rows.append(column.array.sp_index.indices if j in held_sparse else np.flatnonzero(column.to_numpy()))
        values.append(column.array.sp_values if j in held_sparse else column.to_numpy()[rows[-1]])
    entries = np.concatenate(values, dtype=np.float64), np.concatenate(rows), np.cumsum([0, *map(len, rows)])
    return sparse.csr_array(sparse.csc_array(entries, shape=frame.shape))


def with_zeroed_columns(x: Any, positions: Collection[int]) -> Any:
    """Return a copy of a frame or an array with zeros in the columns at these positions."""
    if not is_frame(x):
        x = x.astype(object) if x.dtype.kind in "SUT" else x.copy()
        x[:, list(positions)] = 0
        return x
    x = _shallow_copy(x)
    for j in positions:
        _replace_column(x, j, np.zeros(len(x)))
    return x


def _shallow_copy(frame: Any) -> Any:
    return frame.copy(deep=False) if library_of(frame) == "pandas" else frame.clone()


def _replace_column(frame: Any, position: int, values: Floats) -> None:
    """Replace the column at this position of a pandas or polars frame, in place."""
    if library_of(frame) == "pandas":
        frame.isetitem(position, values)
    else:
        frame.replace_column(position, type(frame.to_series(position))(frame.columns[position], values))


def to_numeric(x: Any, units: TimeUnits, *, fitting: bool) -> Any:
    """Return `x` with dates, text and nullable values converted to numbers, or `x` itself if it has none.

    If `fitting`, the unit of each column of dates is recorded in `units`. Otherwise dates are converted to those units.
    """
    if is_frame(x):
        return _numeric_frame(x, units, fitting)
    if isinstance(x, np.ndarray) and x.ndim == 2 and x.dtype.kind in "mM":
        columns = [_in_fitted_units(x[:, j], f"Column {j} of X", j, units, fitting) for j in range(x.shape[1])]
        return np.column_stack(columns)
    if isinstance(x, np.ndarray) and x.ndim == 2 and x.dtype == object and _has_pandas_cells(x):
        return np.column_stack([as_floats(x[:, j], f"Column {j} of X") for j in range(x.shape[1])])
    return as_array(x) if np.ma.isMaskedArray(x) else x


def time_units_of(array: Any) -> TimeUnits:
    """Return the time unit of each column from an array's dtype alone, without computing its values."""
    return dict.fromkeys(range(array.shape[1]), array.dtype.str) if array.dtype.kind in "mM" else {}


def _numeric_frame(frame: Any, units: TimeUnits, fitting: bool, left_alone: Collection[int] = ()) -> Any:
    """Return the frame with each non-numeric column converted to floats, except those in `left_alone`."""
    awkward = [j for j, kind in enumerate(frame.dtypes) if not _is_numeric_dtype(kind) and j not in left_alone]
    if awkward:
        frame = _shallow_copy(frame)
    for j in awkward:
        label = f'Column "{frame.columns[j]}"'
        _replace_column(frame, j, column_to_floats(column_of(frame, j), label, j, units, fitting=fitting))
    return frame


def holds_times(column: Any) -> bool:
    """Return whether a frame's column holds dates or durations."""
    return _column_to_numpy(column).dtype.kind in "mM"


def column_to_floats(column: Any, label: str, position: int, units: TimeUnits, *, fitting: bool) -> Floats:
    """Return a frame's column as floats in the units of the fit, or raise if it is nested or has turned into dates."""
    held_numbers = not fitting and position not in units and not isinstance(units, UnknownUnits)
    if held_numbers and holds_times(column):
        raise ValueError(f"{label} holds dates or durations, but it held plain numbers in the fit.")
    values = _in_fitted_units(column, label, position, units, fitting)
    if values.ndim != 1:
        raise ValueError(f"{label} has several values in each row. Give each its own column.")
    return values


def _has_pandas_cells(x: np.ndarray) -> bool:
    """Return whether an object array holds pandas scalars, as `to_numpy` leaves for a missing value or a date."""
    return any(kind.__module__.startswith("pandas") for kind in set(map(type, x.flat)))


def _is_numeric_dtype(kind: Any) -> bool:
    """Return whether a NumPy or polars dtype holds numbers that need no conversion before scikit-learn reads them."""
    if library_of(kind) == "polars":
        return kind.is_float() or (kind.is_integer() and "128" not in str(kind))
    return isinstance(kind, np.dtype) and kind.kind in "biuf"


def _column_to_numpy(column: Any) -> np.ndarray:
    """Return a column as a NumPy array, with polars' integers and times of day as floats.

    NumPy has no 128-bit integers, and no time of day, which counts nanoseconds here.
    """
    if library_of(column) == "polars" and (column.dtype.is_integer() or str(column.dtype) == "Time"):
        column = column.to_physical().cast(float)
    return as_array(column)


def _in_fitted_units(column: Any, label: str, position: int, units: TimeUnits, fitting: bool) -> Floats:
    """Return a column as floats, with dates and durations counted in the unit that they had in the fit.

    If `fitting`, that unit is recorded in `units[position]`. `label` names the column in messages.
    """
    array = _column_to_numpy(column)
    values = as_floats(array, label)
    if array.dtype.kind in "mM":
        unit = units.setdefault(position, array.dtype.str) if fitting else units.get(position, array.dtype.str)
        if np.dtype(unit).kind != array.dtype.kind:
            raise ValueError(f"{label} holds dates in one of the fit and these rows, and durations in the other.")
        return values * (_seconds_per_unit(array.dtype) / _seconds_per_unit(np.dtype(unit)))
    return values


def _seconds_per_unit(kind: np.dtype) -> float:
    """Return the number of seconds in one unit of a NumPy datetime or timedelta dtype."""
    unit, count = np.datetime_data(kind)
    # A month and a year have their mean lengths in the Gregorian calendar.
    seconds = {"Y": 31_556_952.0, "M": 2_629_746.0}.get(unit)
    return count * (seconds or float(np.timedelta64(1, unit) / np.timedelta64(1, "s")))  # type: ignore[call-overload]
