"""Columns of a frame as the types that a model needs, with messages that locate what is wrong."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import polars as pl

from fractile._checks import unknown_column
from fractile.files.dates import looks_like_date, parse_dates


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
    values = column.to_numpy()
    if values.dtype.kind == "M":
        return pl.Series(name, values.astype("datetime64[us]"))
    if values.dtype.kind in "biuf":
        return pl.Series(name, values, nan_to_null=True)
    cells = [None if missing else cell for cell, missing in zip(column.tolist(), column.isna(), strict=True)]
    # polars takes the type of the first NumPy number for all cells, but weighs all of Python's own.
    cells = [cell.item() if isinstance(cell, np.number | np.bool_) else cell for cell in cells]
    return pl.Series(name, cells, strict=False)


def require_columns(frame: pl.DataFrame, names: Iterable[str], where: str = "") -> None:
    for name in names:
        if name not in frame.columns:
            raise unknown_column(name, frame.columns, where)


def respelt(frame: pl.DataFrame, names: Iterable[str]) -> pl.DataFrame:
    """`frame` with these names for the columns that differ from them only in letter case or outer spaces."""
    names, renames = list(names), {}
    for name in names:
        matches = [column for column in frame.columns if column.strip().casefold() == name.strip().casefold()]
        if len(matches) == 1 and matches[0] not in names:
            renames[matches[0]] = name
    return frame.rename(renames) if renames else frame


def is_text(column: pl.Series) -> bool:
    return column.dtype in (pl.String, pl.Categorical, pl.Enum)


def as_text(column: pl.Series) -> pl.Series:
    """Labels that compare equal whether they were read as 7, 7.0 or "7"."""
    if column.dtype == pl.Boolean or (column.dtype.is_float() and (column.fill_nan(None) % 1 == 0).all()):
        column = column.cast(pl.Int64, strict=False)
    return column.cast(pl.String)


def stray_text(column: pl.Series) -> pl.Series:
    """Which cells of a text column are not numbers. Marks and currency signs do not make a cell text."""
    return ~column.cast(pl.String).str.contains(r"^[\s\p{Sc}(+\-]*[\d.,' ]*\d[\d.,]*([eE][+\-]?\d+)?[\s\p{Sc}%)]*$")


def _text_error(column: pl.Series, wrong: pl.Series) -> ValueError:
    row = wrong.fill_null(False).arg_true()[0]
    return ValueError(
        f'Column "{column.name}" has text in row {row + 1} ("{column[row][:40]}"). Correct it, or leave the cell empty.'
    )


def numbers(column: pl.Series) -> pl.Series:
    """Float64, with null for NaN and infinity."""
    if is_text(column):
        text = column.cast(pl.String).str.strip_chars().replace("", None)
        values = text.cast(pl.Float64, strict=False)
        failed = values.is_null() & text.is_not_null()
        if failed.any():
            raise _text_error(text, stray_text(text) if stray_text(text).any() else failed)
    elif column.dtype.is_numeric() or column.dtype in (pl.Boolean, pl.Null):
        values = column.cast(pl.Float64)
    else:
        raise ValueError(f'Column "{column.name}" must hold numbers, but it holds {column.dtype}.')
    return values if values.is_finite().all() else values.set(~values.is_finite().fill_null(True), None)


def times(column: pl.Series) -> pl.Series:
    """Dates, times, or numbers that count periods. 20240131 and 2024-W05 are dates too."""
    if is_text(column) or column.dtype.is_integer():
        text = column.cast(pl.String) if is_text(column) or (column > 10**7).all() else pl.Series([""])
        for pattern, suffix, layout in ((r"^(19|20)\d{6}$", "", "%Y%m%d"), (r"^\d{4}-W\d\d$", "-1", "%G-W%V-%u")):
            if text.str.contains(pattern).all():
                compact = (text + suffix).str.to_date(layout, strict=False)
                if compact.null_count() == text.null_count():
                    return compact.alias(column.name)
    if is_text(column):
        dates = parse_dates(column.cast(pl.String), None)
        if dates is None and (dated := looks_like_date(column.cast(pl.String))).any():
            if dated.all():
                raise ValueError(
                    f'Column "{column.name}" has a date that does not exist, or mixes orders of day and month.'
                )
            raise _text_error(column, ~dated)
        return numbers(column) if dates is None else dates
    return column if column.dtype in (pl.Date, pl.Datetime) or column.dtype.is_integer() else numbers(column)


def beside(inputs: pl.DataFrame, results: pl.DataFrame) -> pl.DataFrame:
    """Both frames' columns. An input that has a result's name gets the suffix `_input`."""
    renamed = inputs.rename({name: f"{name}_input" for name in results.columns if name in inputs.columns})
    return pl.DataFrame([*renamed, *results])
