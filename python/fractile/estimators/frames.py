"""The columns of X that are not plain numbers: labels, dates, text, objects, and nullable or masked values."""

from typing import Any

import numpy as np

from fractile._numbers import as_array, as_floats, library_of
from fractile._types import Floats

TimeUnits = dict[int, str]
"""The NumPy type of each column of dates or durations at the fit, by position. Its slope is per that unit."""


def numeric(x: Any, units: TimeUnits, *, fitting: bool) -> Any:
    """`x` with only numbers in it, and the same object if it had nothing else. A fit fills in `units`."""
    if library_of(x) and hasattr(x, "columns"):
        return _numeric_frame(x, units, fitting)
    if isinstance(x, np.ndarray) and x.ndim == 2 and x.dtype.kind in "mM":
        columns = [_numbers(x[:, j], f"Column {j} of X", j, units, fitting) for j in range(x.shape[1])]
        return np.column_stack(columns)
    return as_array(x) if np.ma.isMaskedArray(x) else x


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
        values = _numbers(column, label, j, units, fitting)
        if values.ndim != 1:
            raise ValueError(f"{label} has several values in each row. Give each its own column.")
        if is_pandas:
            frame.isetitem(j, values)
        else:
            frame.replace_column(j, type(column)(name, values))
    return frame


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


def _numbers(column: Any, label: str, position: int, units: TimeUnits, fitting: bool) -> Floats:
    is_wide_integer = library_of(column) == "polars" and column.dtype.is_integer()
    array = as_array(column.cast(float) if is_wide_integer else column)
    values = as_floats(array, label)
    if array.dtype.kind in "mM":
        unit = units.setdefault(position, array.dtype.str) if fitting else units.get(position, array.dtype.str)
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
