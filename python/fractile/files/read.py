"""The one reader of users' tables."""

import gzip
import io
import os
import zipfile
import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import IO

import polars as pl

from fractile._checks import check_choice, plain_name, quoted
from fractile.files.cells import Conventions
from fractile.files.dates import DATE_ORDERS
from fractile.files.delimited import column_names, read_delimited
from fractile.files.workbook import read_workbook

# A guard against an archive that unpacks to fill the memory.
MAX_UNPACKED_BYTES = 8 << 30
_PIECE_BYTES = 1 << 26
# How files of each format begin. An xls file is an OLE container.
_GZIP, _ZIP, _OLE, _PARQUET = b"\x1f\x8b", b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1"
_WORKBOOK_MEMBERS = ("[content_types].xml", "xl/workbook.xml", "content.xml")


def _unpacked(file: IO[bytes] | gzip.GzipFile) -> bytes:
    pieces: list[bytes] = []
    while piece := file.read(_PIECE_BYTES):
        pieces.append(piece)
        if len(pieces) * _PIECE_BYTES > MAX_UNPACKED_BYTES:
            raise ValueError(f"it unpacks to more than the limit of {MAX_UNPACKED_BYTES >> 30} GB.")
    return b"".join(pieces)


def _content(path: Path) -> bytes:
    """The file's bytes, unpacked if it is gzipped or is a zip archive of one file."""
    content = path.read_bytes()
    if content.startswith(_GZIP):
        with gzip.open(io.BytesIO(content)) as file:
            return _unpacked(file)
    if not content.startswith(_ZIP) or not zipfile.is_zipfile(io.BytesIO(content)):
        return content
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if any(name.casefold() in _WORKBOOK_MEMBERS for name in archive.namelist()):
            return content
        # macOS adds hidden files of its own.
        files = [one for one in archive.infolist() if not one.is_dir() and not Path(one.filename).name.startswith(".")]
        if len(files) != 1:
            listed = quoted(one.filename for one in files) or "no file"
            raise ValueError(f"it is a zip archive of {listed}. Unzip it, and name the one table to read.")
        try:
            with archive.open(files[0]) as member:
                return _unpacked(member)
        except (RuntimeError, NotImplementedError):
            raise ValueError("it is a zip archive with a password or a rare compression. Unzip it first.") from None


def _without_empty_parts(frame: pl.DataFrame) -> pl.DataFrame:
    frame = frame.drop(c.name for k, c in enumerate(frame) if c.name == f"column_{k + 1}" and c.null_count() == len(c))
    return frame.filter(pl.any_horizontal(pl.all().is_not_null())) if all(c.has_nulls() for c in frame) else frame


def read_file(
    path: str | os.PathLike[str],
    used: Iterable[str] | None,
    *,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    date_order: str | None = None,
    sheet: str | int | None = None,
    text: Sequence[str] = (),
) -> pl.DataFrame:
    """As `read_table`, but an ambiguous column stays text unless it is `used`. None stands for all."""
    separator = {"tab": "\t", "\\t": "\t"}.get(separator or "", separator)
    if separator is not None and (len(separator) != 1 or not separator.isascii() or separator in '"\r\n'):
        raise ValueError(f'separator must be one character, such as ";", or "tab", not {separator!r}.')
    conventions = Conventions(
        decimal and check_choice(decimal, "decimal", [".", ","]),
        date_order and check_choice(date_order, "date_order", DATE_ORDERS),
        frozenset(map(plain_name, [text] if isinstance(text, str) else text or ())),
        None if used is None else frozenset(map(plain_name, used)),
    )
    try:
        content = _content(Path(path))
        if content.startswith(_PARQUET):
            frame = pl.read_parquet(content)
            frame.columns = column_names(frame.columns)
        elif content.startswith((_ZIP, _OLE)):
            frame = read_workbook(content, sheet, conventions)
        else:
            frame = read_delimited(content, separator, encoding, conventions)
    except (OSError, EOFError, zlib.error, zipfile.BadZipFile, pl.exceptions.PolarsError) as error:
        reason = getattr(error, "strerror", None) or f"it is damaged ({str(error).splitlines()[0]})"
        raise ValueError(f'Cannot read "{path}": {reason}.') from error
    except ValueError as error:
        raise ValueError(f'Cannot read "{path}": {error}') from error
    return _without_empty_parts(frame)


def read_table(
    path: str | os.PathLike[str],
    *,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    date_order: str | None = None,
    sheet: str | int | None = None,
    text: Sequence[str] = (),
) -> pl.DataFrame:
    """Read CSV or TSV (also zipped or gzipped), a workbook or Parquet, as a spreadsheet or a till exported it.

    The options are worked out from the file unless given: `decimal` is `"."` or `","`, `date_order`
    is `"dmy"`, `"mdy"` or `"ymd"`, and `sheet` is a name or a number from 1. Columns named in `text`
    stay text. Where a column has two readings, a `ValueError` names the option that settles it.
    """
    return read_file(
        path,
        None,
        separator=separator,
        decimal=decimal,
        encoding=encoding,
        date_order=date_order,
        sheet=sheet,
        text=text,
    )
