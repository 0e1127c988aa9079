"""Tables out, in the format that the file's name asks for."""

import os
from pathlib import Path

import polars as pl

from fractile._checks import quoted
from fractile.files.atomic import replacing
from fractile.files.workbook import write_workbook

FORMATS = (".csv", ".tsv", ".parquet", ".xlsx", ".json")
_TEXT = (pl.String, pl.Categorical, pl.Enum)


def check_format(path: str | os.PathLike[str]) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in FORMATS:
        raise ValueError(f'Cannot tell which format "{path}" should have. End its name with one of {quoted(FORMATS)}.')
    return suffix


def _guarded(text: pl.Series) -> pl.Series:
    """Text that a spreadsheet would run as a formula gets an apostrophe first."""
    text = text.cast(pl.String)
    formula = text.str.contains(r"^\s*[=+\-@]|^[\t\r]") & ~text.str.contains(r"^[+\-]\d+(\.\d+)?$")
    return text.zip_with(~formula.fill_null(False), "'" + text)


def write_table(frame: pl.DataFrame, path: str | os.PathLike[str]) -> None:
    suffix = check_format(path)
    with replacing(path) as file:
        if suffix == ".parquet":
            frame.write_parquet(file)
        elif suffix == ".json":
            file.write(frame.write_json().encode())
        elif suffix == ".xlsx":
            write_workbook(frame, file)
        else:
            safe = pl.DataFrame(
                [_guarded(column).replace("", None) if column.dtype in _TEXT else column for column in frame]
            )
            safe.columns = _guarded(pl.Series(frame.columns)).to_list()
            safe.write_csv(file, separator="," if suffix == ".csv" else "\t", datetime_format="%Y-%m-%d %H:%M:%S")
