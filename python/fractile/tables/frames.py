"""Whole frames: taking them in, and finding and joining their columns by name.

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
    """A polars frame from a polars or pandas frame, or from a dict of columns."""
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
    """Without pyarrow, which polars' own conversion needs for text."""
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
    return pl.Series(name, [_as_written(cell) for cell in cells], strict=False)


def _as_written(cell: Any) -> Any:
    """A time with a bare offset loses it, as in a file. polars knows named zones only, and would move it to UTC."""
    zone = getattr(cell, "tzinfo", None)
    is_named = zone in (None, datetime.UTC) or getattr(zone, "key", None) or getattr(zone, "zone", None)
    return cell if is_named else cell.replace(tzinfo=None)


def require_columns(frame: pl.DataFrame, names: Iterable[str], where: str = "") -> None:
    for name in names:
        if name not in frame.columns:
            raise unknown_column(name, frame.columns, where)


def respelt(frame: pl.DataFrame, names: Iterable[str]) -> pl.DataFrame:
    """`frame` with these names for the columns that differ from them only in letter case or spaces."""
    names, renames = list(names), {}
    for name in names:
        matches = [column for column in frame.columns if plain_name(column) == plain_name(name)]
        if len(matches) == 1 and matches[0] not in names:
            renames[matches[0]] = name
    return frame.rename(renames) if renames else frame


def pick(frame: pl.DataFrame, names: Iterable[str]) -> pl.DataFrame:
    """The columns with exactly these names."""
    return pl.DataFrame([frame[name] for name in dict.fromkeys(names)])


def rows_at(frame: pl.DataFrame, index: Ints) -> pl.DataFrame:
    """These rows, with one of nulls for each -1."""
    places = pl.Series(np.maximum(index, 0), dtype=pl.UInt32)
    return frame[places.scatter(np.flatnonzero(index < 0), None)]


def beside(inputs: pl.DataFrame, results: pl.DataFrame) -> pl.DataFrame:
    """Both frames' columns. An input that has a result's name gets the suffix `_input`."""
    renamed = inputs.rename({name: f"{name}_input" for name in results.columns if name in inputs.columns})
    return pl.DataFrame([*renamed, *results])


def first_alike(keys: pl.DataFrame) -> Ints:
    """For each row, the first that equals it; empty cells equal each other. No column may be named "row"."""
    firsts = keys.with_row_index("row").select(pl.col("row").min().over(keys.columns))
    return firsts.to_series().cast(pl.Int64).to_numpy()
