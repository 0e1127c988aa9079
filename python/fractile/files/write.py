"""Writing of tables, in the format that the file name's extension selects."""

import io
import os
from collections.abc import Callable, Mapping
from pathlib import Path

import polars as pl

from fractile._checks import quoted
from fractile.files.atomic import replacing
from fractile.files.cells import TEXT_TYPES, bytes_as_text
from fractile.files.xlsx import workbook_bytes


def check_format(path: str | os.PathLike[str]) -> str:
    """Return the path's extension in lower case. Raise a `ValueError` if it is not a supported output format."""
    suffix = Path(path).suffix.lower()
    if suffix not in FORMATS:
        raise ValueError(f'Cannot tell which format "{path}" should have. End its name with one of {quoted(FORMATS)}.')
    return suffix


def _escape_formulas(text: pl.Series) -> pl.Series:
    """Return the text with an apostrophe before each value that a spreadsheet would run as a formula."""
    text = text.cast(pl.String)
    formula = text.str.contains(r"^\s*[=+\-@]|^[\t\r]") & ~text.str.contains(r"^[+\-]\d+(\.\d+)?$")
    return text.zip_with(~formula.fill_null(False), "'" + text)


def _delimited_bytes(frame: pl.DataFrame, separator: str) -> bytes:
    """Return a frame as CSV or TSV bytes, with any text that looks like a formula escaped."""
    names = _escape_formulas(pl.Series(frame.columns))
    columns = [_escape_formulas(c.alias("")).replace("", None) if c.dtype in TEXT_TYPES else c for c in frame]
    safe = pl.DataFrame(dict(zip(names, columns, strict=True)))
    return safe.write_csv(separator=separator, datetime_format="%Y-%m-%d %H:%M:%S").encode()


def _parquet_bytes(frame: pl.DataFrame) -> bytes:
    frame.write_parquet(content := io.BytesIO())
    return content.getvalue()


FORMATS: dict[str, Callable[[pl.DataFrame], bytes]] = {
    ".csv": lambda frame: _delimited_bytes(frame, ","),
    ".tsv": lambda frame: _delimited_bytes(frame, "\t"),
    ".parquet": _parquet_bytes,
    ".xlsx": lambda frame: workbook_bytes({"": frame}),
    ".json": lambda frame: frame.write_json().encode(),
}


def _without_bytes(frame: pl.DataFrame) -> pl.DataFrame:
    return frame.with_columns(*(bytes_as_text(column) for column in frame if column.dtype == pl.Binary))


def write_table(
    frame: pl.DataFrame, path: str | os.PathLike[str], sheets: Mapping[str, pl.DataFrame] | None = None
) -> None:
    """Write a frame atomically, in the format that the path's extension selects. A workbook gets any `sheets` instead.

    The content is built in memory first, since each format's library fails in its own way on a full disk.
    """
    if (suffix := check_format(path)) == ".xlsx" and sheets:
        content = workbook_bytes({name: _without_bytes(sheet) for name, sheet in sheets.items()})
    else:
        content = FORMATS[suffix](frame if suffix == ".parquet" else _without_bytes(frame))
    with replacing(path) as file:
        file.write(content)
