"""The columns of X that are not plain numbers: labels, dates, text, objects, and nullable or masked values."""

from typing import Any

import numpy as np

from fractile._numbers import as_array, as_floats, library_of
from fractile._types import Floats

TimeUnits = dict[int, str]
"""The NumPy type of each column of dates or durations at the fit, by position. Its slope is per that unit."""


class UnknownUnits(TimeUnits):
    """For an estimator that was pickled without them. It takes dates in whatever unit they come."""


def numeric(x: Any, units: TimeUnits, *, fitting: bool) -> Any:
    """`x` with only numbers in it, and the same object if it had nothing else. A fit fills in `units`."""
    if library_of(x) and hasattr(x, "columns"):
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


def _numeric_frame(frame: Any, units: TimeUnits, fitting: bool) -> Any:
    is_pandas = library_of(frame) == "pandas"
    awkward = [j for j, kind in enumerate(frame.dtypes) if not _is_plain(kind)]
    if awkward:
        frame = frame.copy(deep=False) if is_pandas else frame.clone()
    for j in awkward:
        column, name = frame.iloc[:, j] if is_pandas else frame.to_series(j), frame.columns[j]
        label = f'Column "{name}"'
        if fitting:
            _refuse_categories(column, label)
        elif j not in units and not isinstance(units, UnknownUnits) and _array(column).dtype.kind in "mM":
            raise ValueError(f"{label} holds dates or durations, but it held plain numbers in the fit.")
        values = _numbers(column, label, j, units, fitting)
        if values.ndim != 1:
            raise ValueError(f"{label} has several values in each row. Give each its own column.")
        if is_pandas:
            frame.isetitem(j, values)
        else:
            frame.replace_column(j, type(column)(name, values))
    return frame


def _has_pandas_cells(x: np.ndarray) -> bool:
    """As `to_numpy` leaves them for a missing value or a date."""
    return any(kind.__module__.startswith("pandas") for kind in set(map(type, x.flat)))


def _is_plain(kind: Any) -> bool:
    if library_of(kind) == "polars":
        return kind.is_float() or (kind.is_integer() and "128" not in str(kind))
    return isinstance(kind, np.dtype) and kind.kind in "biuf"


def _labels_error(label: str, what: str) -> ValueError:
    return ValueError(
        f"{label} holds {what}, and one slope cannot stand for labels. Give each label an indicator "
        "(get_dummies in pandas, to_dummies in polars), or make the column numeric if it is a quantity."
    )


def _refuse_categories(column: Any, label: str) -> None:
    """Two numeric categories may pass: a slope then fits each its own value, as an indicator would."""
    if library_of(column) == "pandas":
        categories = getattr(column.dtype, "categories", None)
        is_labels = categories is not None and (categories.dtype.kind not in "biuf" or column.nunique() > 2)
    else:
        is_labels = str(column.dtype).startswith(("Categorical", "Enum"))
    if is_labels:
        raise _labels_error(label, "categories")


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
    is_text = array.dtype.kind in "OUT" and len(array) > 0 and all(isinstance(cell, str) for cell in array)
    if fitting and is_text and all(cell.strip().isdigit() for cell in array) and len(set(array)) > 2:
        raise _labels_error(label, "digits as text, as codes are")
    return values


def _tick(kind: np.dtype) -> float:
    """The seconds in one unit of a type of dates or durations."""
    unit, count = np.datetime_data(kind)
    # A month and a year have their mean lengths in the Gregorian calendar.
    seconds = {"Y": 31_556_952.0, "M": 2_629_746.0}.get(unit)
    return count * (seconds or float(np.timedelta64(1, unit) / np.timedelta64(1, "s")))  # type: ignore[call-overload]
