"""The one reader of users' tables."""

import glob
import gzip
import io
import os
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from itertools import chain
from typing import IO

import polars as pl

from fractile._checks import check_choice, plain_name, quoted
from fractile.files import JOIN_THE_FILES
from fractile.files.cells import Conventions
from fractile.files.dates import DATE_ORDERS
from fractile.files.delimited import column_names, read_delimited
from fractile.files.encodings import as_utf8
from fractile.files.pieces import Extent, read_delimited_pieces, read_parquet_columns
from fractile.files.workbook import read_workbook

# A guard against an archive that unpacks to fill the memory.
MAX_UNPACKED_BYTES = 8 << 30
# Enough to keep polars busy, while the copies that a piece goes through take a few hundred megabytes.
_PIECE_BYTES = 1 << 25
# How files of each format begin. An xls file is an OLE container.
_GZIP, _ZIP, _OLE, _PARQUET = b"\x1f\x8b", b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1"
_WORKBOOK_MEMBERS = ("[content_types].xml", "xl/workbook.xml", "content.xml")


def _unpacked(file: IO[bytes] | gzip.GzipFile) -> Iterator[bytes]:
    for count, piece in enumerate(iter(partial(file.read, _PIECE_BYTES), b""), start=1):
        if count * _PIECE_BYTES > MAX_UNPACKED_BYTES:
            raise ValueError(f"it unpacks to more than the limit of {MAX_UNPACKED_BYTES >> 30} GB.")
        yield piece


def _pieces(path: str | os.PathLike[str], stack: ExitStack) -> Iterator[bytes]:
    """The file's bytes, unpacked if it is gzipped or is a zip archive of one file."""
    file: IO[bytes] = stack.enter_context(open(path, "rb"))  # noqa: SIM115
    if not file.seekable():
        file = io.BytesIO(file.read())
    start = file.read(len(_ZIP))
    if start == _ZIP and zipfile.is_zipfile(file):
        archive = zipfile.ZipFile(file)
        if not any(name.casefold() in _WORKBOOK_MEMBERS for name in archive.namelist()):
            return _unpacked(_only_member(archive))
    file.seek(0)
    return (
        _unpacked(gzip.GzipFile(fileobj=file))
        if start.startswith(_GZIP)
        else iter(partial(file.read, _PIECE_BYTES), b"")
    )


def _only_member(archive: zipfile.ZipFile) -> IO[bytes]:
    # macOS adds hidden files of its own.
    files = [
        one for one in archive.infolist() if not one.is_dir() and not os.path.basename(one.filename).startswith(".")
    ]
    if len(files) != 1:
        listed = quoted(one.filename for one in files) or "no file"
        raise ValueError(f"it is a zip archive of {listed}. Unzip it, and name the one table to read.")
    try:
        return archive.open(files[0])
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
    extent: Extent = "whole",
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
    if not os.path.exists(path) and glob.has_magic(os.fspath(path)) and glob.glob(os.fspath(path)):
        raise ValueError(f'"{path}" is a pattern for several files. {JOIN_THE_FILES}')
    try:
        with ExitStack() as stack:
            rest = _pieces(path, stack)
            start = next(rest, b"")
            pieces, is_large = chain([start], rest), len(start) == _PIECE_BYTES and extent != "whole"
            if start.startswith(_PARQUET):
                content = b"".join(pieces)
                frame = read_parquet_columns(content, conventions, extent) if is_large else pl.read_parquet(content)
                frame.columns = column_names(frame.columns)
            elif start.startswith((_ZIP, _OLE)):
                frame = read_workbook(b"".join(pieces), sheet, conventions)
            elif is_large:
                frame = read_delimited_pieces(as_utf8(pieces, encoding), separator, conventions, extent)
            else:
                frame = read_delimited(b"".join(as_utf8(pieces, encoding)), separator, conventions)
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
