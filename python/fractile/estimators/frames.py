"""The columns of X that are not plain numbers: labels, dates, text, objects, and nullable or masked values."""

from collections.abc import Collection
from typing import Any

import numpy as np
from scipy import sparse

from fractile._numbers import as_array, as_floats, library_of
from fractile._types import Floats
from fractile.estimators.labels import Distinct

TimeUnits = dict[int, str]
"""The NumPy type of each column of dates or durations at the fit, by position. Its slope is per that unit."""


class UnknownUnits(TimeUnits):
    """For an estimator that was pickled without them. It takes dates in whatever unit they come."""


def is_frame(x: Any) -> bool:
    return bool(library_of(x)) and hasattr(x, "columns")


def column_of(x: Any, position: int) -> Any:
    if not is_frame(x):
        return x[:, position]
    return x.iloc[:, position] if library_of(x) == "pandas" else x.to_series(position)


def labels_by_type(x: Any) -> dict[int, Distinct]:
    """A frame's categorical columns, and its columns of text that are not quantities, by position."""
    found, kinds = {}, dict(enumerate(x.dtypes)) if is_frame(x) else {}
    for j in sorted({j for j, kind in kinds.items() if not _is_plain(kind)} - set(sparse_columns(x))):
        column = column_of(x, j)
        is_categorical = str(column.dtype).lower().startswith(("categor", "enum", "dictionary"))
        if is_categorical or _is_text(column):
            distinct = Distinct.of(column, f'Column "{x.columns[j]}"')
            if is_categorical or distinct.are_labels():
                found[j] = distinct
    return found


def _is_text(column: Any) -> bool:
    if library_of(column) == "polars":
        return str(column.dtype) == "String"
    from pandas.api.types import infer_dtype

    return bool(infer_dtype(column) == "string")


def sparse_columns(x: Any) -> list[int]:
    """The positions of a pandas frame's sparse columns of numbers that leave out their zeros."""
    kinds = x.dtypes if is_frame(x) and library_of(x) == "pandas" else []
    return [j for j, kind in enumerate(kinds) if _is_plain(getattr(kind, "subtype", None)) and _omits_zeros(kind)]


def _omits_zeros(kind: Any) -> bool:
    fill_value = getattr(kind, "fill_value", None)
    return isinstance(fill_value, int | float | np.number | np.bool_) and bool(fill_value == 0)


def as_sparse_matrix(frame: Any, units: TimeUnits, *, fitting: bool) -> sparse.csr_array:
    """A pandas frame's numbers, without making any of its `sparse_columns` dense."""
    held_sparse = set(sparse_columns(frame))
    frame, rows, values = _numeric_frame(frame, units, fitting, held_sparse), [], []
    for j, (_, column) in enumerate(frame.items()):
        rows.append(column.array.sp_index.indices if j in held_sparse else np.flatnonzero(column.to_numpy()))
        values.append(column.array.sp_values if j in held_sparse else column.to_numpy()[rows[-1]])
    entries = np.concatenate(values, dtype=np.float64), np.concatenate(rows), np.cumsum([0, *map(len, rows)])
    return sparse.csr_array(sparse.csc_array(entries, shape=frame.shape))


def blanked(x: Any, positions: Collection[int]) -> Any:
    """A frame or an array, with zeros in these columns."""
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
    if library_of(frame) == "pandas":
        frame.isetitem(position, values)
    else:
        frame.replace_column(position, type(frame.to_series(position))(frame.columns[position], values))


def numeric(x: Any, units: TimeUnits, *, fitting: bool) -> Any:
    """`x` with only numbers in it, and the same object if it had nothing else. A fit fills in `units`."""
    if is_frame(x):
        return _numeric_frame(x, units, fitting)
    if isinstance(x, np.ndarray) and x.ndim == 2 and x.dtype.kind in "mM":
        columns = [_numbers(x[:, j], f"Column {j} of X", j, units, fitting) for j in range(x.shape[1])]
        return np.column_stack(columns)
    if isinstance(x, np.ndarray) and x.ndim == 2 and x.dtype == object and _has_pandas_cells(x):
        return np.column_stack([as_floats(x[:, j], f"Column {j} of X") for j in range(x.shape[1])])
    if isinstance(x, list) and x and np.ma.isMaskedArray(x[0]):
        x = np.ma.stack(x)
    return as_array(x) if np.ma.isMaskedArray(x) else x


def time_units_of(array: Any) -> TimeUnits:
    """Of an array whose values are not at hand."""
    return dict.fromkeys(range(array.shape[1]), array.dtype.str) if array.dtype.kind in "mM" else {}


def _numeric_frame(frame: Any, units: TimeUnits, fitting: bool, left_alone: Collection[int] = ()) -> Any:
    awkward = [j for j, kind in enumerate(frame.dtypes) if not _is_plain(kind) and j not in left_alone]
    if awkward:
        frame = _shallow_copy(frame)
    for j in awkward:
        column, label = column_of(frame, j), f'Column "{frame.columns[j]}"'
        held_numbers = not fitting and j not in units and not isinstance(units, UnknownUnits)
        if held_numbers and _array(column).dtype.kind in "mM":
            raise ValueError(f"{label} holds dates or durations, but it held plain numbers in the fit.")
        values = _numbers(column, label, j, units, fitting)
        if values.ndim != 1:
            raise ValueError(f"{label} has several values in each row. Give each its own column.")
        _replace_column(frame, j, values)
    return frame


def _has_pandas_cells(x: np.ndarray) -> bool:
    """As `to_numpy` leaves them for a missing value or a date."""
    return any(kind.__module__.startswith("pandas") for kind in set(map(type, x.flat)))


def _is_plain(kind: Any) -> bool:
    if library_of(kind) == "polars":
        return kind.is_float() or (kind.is_integer() and "128" not in str(kind))
    return isinstance(kind, np.dtype) and kind.kind in "biuf"


def _array(column: Any) -> np.ndarray:
    """NumPy has no 128-bit integers, and no time of day, which counts nanoseconds here."""
    if library_of(column) == "polars" and (column.dtype.is_integer() or str(column.dtype) == "Time"):
        column = column.to_physical().cast(float)
    return as_array(column)


def _numbers(column: Any, label: str, position: int, units: TimeUnits, fitting: bool) -> Floats:
    array = _array(column)
    values = as_floats(array, label)
    if array.dtype.kind in "mM":
        unit = units.setdefault(position, array.dtype.str) if fitting else units.get(position, array.dtype.str)
        if np.dtype(unit).kind != array.dtype.kind:
            raise ValueError(f"{label} holds dates in one of the fit and these rows, and durations in the other.")
        return values * (_tick(array.dtype) / _tick(np.dtype(unit)))
    return values


def _tick(kind: np.dtype) -> float:
    """The seconds in one unit of a type of dates or durations."""
    unit, count = np.datetime_data(kind)
    # A month and a year have their mean lengths in the Gregorian calendar.
    seconds = {"Y": 31_556_952.0, "M": 2_629_746.0}.get(unit)
    return count * (seconds or float(np.timedelta64(1, unit) / np.timedelta64(1, "s")))  # type: ignore[call-overload]
