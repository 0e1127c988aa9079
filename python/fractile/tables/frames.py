"""Conversion of tables to polars frames, and helpers that find, select and combine their columns by name.

polars reads `*` and `^...$` as patterns in `select` and `pl.col`, so a user's column is reached by `frame[name]`.
"""

import datetime
from collections.abc import Iterable
from typing import Any

import numpy as np
import polars as pl

from fractile._checks import plain_name, unknown_column
from fractile._types import Ints


def as_frame(table: Any, name: str) -> pl.DataFrame:
    """Convert a polars or pandas frame, or a dict of columns, to a polars DataFrame. `name` is for error messages."""
    if isinstance(table, pl.DataFrame):
        return table
    if isinstance(table, pl.LazyFrame):
        return table.collect()
    if isinstance(table, dict):
        return pl.DataFrame(table, strict=False)
    if type(table).__module__.startswith("pandas") and hasattr(table, "columns"):
        return pl.DataFrame([_from_pandas(str(column), table[column]) for column in table.columns])
    raise ValueError(f"{name} must be a polars or pandas frame, not {type(table).__name__}. See read_table for files.")


def _from_pandas(name: str, column: Any) -> pl.Series:
    """Convert a pandas column to polars without pyarrow, which polars' own conversion needs for text."""
    if str(column.dtype).startswith("period"):
        column = column.dt.start_time
    values = column.to_numpy()
    if values.dtype.kind == "M":
        return pl.Series(name, values.astype("datetime64[us]"))
    if values.dtype.kind in "biuf":
        return pl.Series(name, values, nan_to_null=True)
    cells = [None if missing else cell for cell, missing in zip(column.tolist(), column.isna(), strict=True)]
    # polars takes the type of the first NumPy number for all cells, but weighs all of Python's own.
    cells = [cell.item() if isinstance(cell, np.number | np.bool_) else cell for cell in cells]
    return pl.Series(name, [_drop_fixed_offset(cell) for cell in cells], strict=False)


def _drop_fixed_offset(cell: Any) -> Any:
    """Remove a bare UTC offset from a time and keep its wall-clock value, as is done for files. Other cells stay.

    polars knows named zones only, and would convert the time to UTC.
    """
    zone = getattr(cell, "tzinfo", None)
    is_named = zone in (None, datetime.UTC) or getattr(zone, "key", None) or getattr(zone, "zone", None)
    return cell if is_named else cell.replace(tzinfo=None)


def require_columns(frame: pl.DataFrame, names: Iterable[str], where: str = "") -> None:
    """Raise a `ValueError` if `frame` lacks a named column. `where`, such as ' in "costs.csv"', joins the message."""
    for name in names:
        if name not in frame.columns:
            raise unknown_column(name, frame.columns, where)


def respelt(frame: pl.DataFrame, names: Iterable[str]) -> pl.DataFrame:
    """Return `frame` with each column that matches one of `names`, ignoring case and spacing, renamed to that name."""
    names, renames = list(names), {}
    for name in names:
        matches = [column for column in frame.columns if plain_name(column) == plain_name(name)]
        if len(matches) == 1 and matches[0] not in names:
            renames[matches[0]] = name
    return frame.rename(renames) if renames else frame


def pick(frame: pl.DataFrame, names: Iterable[str]) -> pl.DataFrame:
    """Return a frame of the columns with exactly these names, without treating a name as a pattern."""
    return pl.DataFrame([frame[name] for name in dict.fromkeys(names)])


def rows_at(frame: pl.DataFrame, index: Ints) -> pl.DataFrame:
    """Return the rows of `frame` at `index`, with a row of nulls for each index of -1."""
    places = pl.Series(np.maximum(index, 0), dtype=pl.UInt32)
    return frame[places.scatter(np.flatnonzero(index < 0), None)]


def beside(inputs: pl.DataFrame, results: pl.DataFrame) -> pl.DataFrame:
    """Concatenate two frames side by side. An input column that has a result's name gets the suffix `_input`."""
    renamed = inputs.rename({name: f"{name}_input" for name in results.columns if name in inputs.columns})
    return pl.DataFrame([*renamed, *results])


def first_alike(keys: pl.DataFrame) -> Ints:
    """Return, for each row, the index of the first row that equals it.

    Nulls equal each other. No column may be named "row".
    """
    firsts = keys.with_row_index("row").select(pl.col("row").min().over(keys.columns))
    return firsts.to_series().cast(pl.Int64).to_numpy()
