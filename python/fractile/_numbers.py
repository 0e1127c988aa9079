"""Conversion of NumPy, pandas and polars columns to arrays of floats, with NaN for every kind of missing value."""

from functools import lru_cache
from typing import Any

import numpy as np

from fractile._types import Floats


def library_of(value: object) -> str:
    """Return `"pandas"` or `"polars"` if the value's class is from that library, else `""`. Neither is imported."""
    return _library_of_classes(type(value).__mro__)


@lru_cache
def _library_of_classes(classes: tuple[type, ...]) -> str:
    """Return `"pandas"` or `"polars"` if any of the classes is defined in that library, else `""`."""
    packages = {kind.__module__.partition(".")[0] for kind in classes}
    return next((name for name in ("pandas", "polars") if name in packages), "")


def as_array(values: Any) -> np.ndarray:
    """Convert to a NumPy array in which masked or null entries are NaN, NaT or None. Dates keep a date type."""
    if library_of(values) == "pandas" and values.ndim == 1:
        if getattr(values.dtype, "tz", None) is not None:
            return np.asarray(values.array.tz_convert(None))
        array = values.to_numpy()
        if array.dtype == object:
            array = array.copy()
            array[np.asarray(values.isna())] = None
        return _infer_object_dtype(array)
    if not np.ma.is_masked(values):
        return _infer_object_dtype(np.asarray(values))
    if values.dtype.kind in "mM":
        return values.filled(np.array("NaT", dtype=values.dtype))
    return values.astype(np.float64 if values.dtype.kind in "biuf" else object).filled(np.nan)


def _infer_object_dtype(array: np.ndarray) -> np.ndarray:
    """Give an object array of NumPy dates, durations or complex numbers that dtype. Return other arrays unchanged.

    Left as objects, they would pass through `float` without an error. For complex numbers only the dtype is kept, with
    zeros as the values.
    """
    kinds = set(map(type, array.flat)) if array.dtype == object else set()
    if any(issubclass(kind, np.complexfloating) for kind in kinds):
        return np.zeros(array.shape, dtype=complex)
    if kinds - {type(None)} in ({np.datetime64}, {np.timedelta64}):
        return array.astype("M8" if np.datetime64 in kinds else "m8")
    return array


def as_floats(values: Any, name: str) -> Floats:
    """Convert to a float array of the same shape, with NaN for missing values. Raise for non-numeric or complex data.

    A date or duration becomes a count of its own time unit. `name` identifies the input in error messages.
    """
    array = as_array(values)
    if array.dtype.kind in "mM":
        return np.where(np.isnat(array), np.nan, array.astype(np.int64))
    if array.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: {name} holds complex numbers.")
    try:
        return array.astype(np.float64, copy=False)
    except (ValueError, TypeError, OverflowError):
        return np.reshape([_as_float(cell, name, array, place) for place, cell in enumerate(array.flat)], array.shape)


def _as_float(cell: Any, name: str, array: np.ndarray, place: int) -> float:
    """Convert the cell at flat index `place` of `array` to a float (NaN if missing), or raise an error with its row."""
    if cell is None or (library_of(cell) == "pandas" and type(cell).__name__ in ("NAType", "NaTType")):
        return np.nan
    try:
        return float(cell)
    except (ValueError, TypeError, OverflowError):
        row = np.unravel_index(place, array.shape or 1)[0]
        raise ValueError(
            f'{name} is not numeric: row {row} (counting from 0) has "{str(cell)[:40]}". '
            "Correct it, or name the column as categorical if it holds labels."
        ) from None
