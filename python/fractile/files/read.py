"""The entry point for reading users' tables, in any supported file format."""

import glob
import gzip
import io
import os
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import IO, Any, Self

import polars as pl

from fractile._checks import check_choice, plain_name, quoted
from fractile.files.cells import Conventions
from fractile.files.dates import DATE_ORDERS
from fractile.files.delimited import column_names, read_delimited
from fractile.files.encodings import as_utf8
from fractile.files.pieces import Extent, read_delimited_pieces, read_parquet_columns
from fractile.files.workbook import read_workbook

# A guard against an archive that unpacks to fill the memory.
MAX_UNPACKED_BYTES = 8 << 30
# A chunk is large enough to keep polars busy, while the copies made of it take only a few hundred megabytes.
PIECE_BYTES = 1 << 25
# The magic bytes that start each format. An xls file is an OLE container.
_GZIP, _ZIP, _OLE, _PARQUET = b"\x1f\x8b", b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1"
_WORKBOOK_MEMBERS = ("[content_types].xml", "xl/workbook.xml", "content.xml")


def _decompressed_chunks(file: IO[bytes] | gzip.GzipFile) -> Iterator[bytes]:
    """Yield a decompressing stream's bytes in chunks. Raise a `ValueError` beyond `MAX_UNPACKED_BYTES`."""
    for count, piece in enumerate(iter(partial(file.read, PIECE_BYTES), b""), start=1):
        if count * PIECE_BYTES > MAX_UNPACKED_BYTES:
            raise ValueError(f"it unpacks to more than the limit of {MAX_UNPACKED_BYTES >> 30} GB.")
        yield piece


def open_chunks(path: str | os.PathLike[str], stack: ExitStack) -> Iterator[bytes]:
    """Return an iterator over a file's bytes in chunks, decompressed if it is gzipped or a zip archive of one file.

    The file stays open until `stack` is closed.
    """
    file: IO[bytes] = stack.enter_context(open(path, "rb"))  # noqa: SIM115
    if not file.seekable():
        file = io.BytesIO(file.read())
    start = file.read(len(_ZIP))
    if start == _ZIP and zipfile.is_zipfile(file):
        archive = zipfile.ZipFile(file)
        if not any(name.casefold() in _WORKBOOK_MEMBERS for name in archive.namelist()):
            return _decompressed_chunks(_open_only_member(archive))
    file.seek(0)
    return (
        _decompressed_chunks(gzip.GzipFile(fileobj=file))
        if start.startswith(_GZIP)
        else iter(partial(file.read, PIECE_BYTES), b"")
    )


def _open_only_member(archive: zipfile.ZipFile) -> IO[bytes]:
    """Open the single file in a zip archive. Raise a `ValueError` unless it has exactly one that can be opened."""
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


def without_empty_parts(frame: pl.DataFrame) -> pl.DataFrame:
    """Return the frame without its all-null rows, and without all-null columns that had no name in the file."""
    frame = frame.drop(c.name for k, c in enumerate(frame) if c.name == f"column_{k + 1}" and c.null_count() == len(c))
    return frame.filter(pl.any_horizontal(pl.all().is_not_null())) if all(c.has_nulls() for c in frame) else frame


def is_delimited(start: bytes) -> bool:
    """Return whether a file that starts with these bytes is neither Parquet nor a workbook."""
    return not start.startswith((_PARQUET, _ZIP, _OLE))


@contextmanager
def errors_naming(*paths: str | os.PathLike[str]) -> Iterator[None]:
    """Turn any failure to read within the block into a `ValueError` that names these files."""
    try:
        yield
    except (OSError, EOFError, zlib.error, zipfile.BadZipFile, pl.exceptions.PolarsError) as error:
        reason = getattr(error, "strerror", None) or f"it is damaged ({str(error).splitlines()[0]})"
        raise ValueError(f"Cannot read {quoted(paths, 2)}: {reason}.") from error
    except ValueError as error:
        raise ValueError(f"Cannot read {quoted(paths, 2)}: {error}") from error


@dataclass(frozen=True)
class Reader:
    """The checked options for reading a file."""

    separator: str | None
    encoding: str | None
    sheet: str | int | None
    conventions: Conventions

    @classmethod
    def of(
        cls,
        used: Iterable[str] | None,
        *,
        separator: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        date_order: str | None = None,
        sheet: str | int | None = None,
        text: Sequence[str] = (),
    ) -> Self:
        """Check the options of `read_table`. `used` names the columns that the caller needs, or is None for all."""
        separator = {"tab": "\t", "\\t": "\t"}.get(separator or "", separator)
        if separator is not None and (len(separator) != 1 or not separator.isascii() or separator in '"\r\n'):
            raise ValueError(f'separator must be one character, such as ";", or "tab", not {separator!r}.')
        conventions = Conventions(
            decimal and check_choice(decimal, "decimal", [".", ","]),
            date_order and check_choice(date_order, "date_order", DATE_ORDERS),
            frozenset(map(plain_name, [text] if isinstance(text, str) else text or ())),
            None if used is None else frozenset(map(plain_name, used)),
        )
        return cls(separator, encoding, sheet, conventions)

    def read(self, path: str | os.PathLike[str], extent: Extent = "whole") -> pl.DataFrame:
        """Return the table in a file. `extent` says how much of a large one to read."""
        conventions = self.conventions
        with errors_naming(path), ExitStack() as stack:
            rest = open_chunks(path, stack)
            start = next(rest, b"")
            pieces, is_large = chain([start], rest), len(start) == PIECE_BYTES and extent != "whole"
            if start.startswith(_PARQUET):
                content = b"".join(pieces)
                frame = read_parquet_columns(content, conventions, extent) if is_large else pl.read_parquet(content)
                frame.columns = column_names(frame.columns)
            elif not is_delimited(start):
                frame = read_workbook(b"".join(pieces), self.sheet, conventions)
            elif is_large:
                frame = read_delimited_pieces(as_utf8(pieces, self.encoding), self.separator, conventions, extent)
            else:
                frame = read_delimited(b"".join(as_utf8(pieces, self.encoding)), self.separator, conventions)
        return without_empty_parts(frame)


def read_file(
    path: str | os.PathLike[str], used: Iterable[str] | None, *, extent: Extent = "whole", **options: Any
) -> pl.DataFrame:
    """Read a table from a CSV, TSV, workbook or Parquet file, with the options of `read_table`.

    `used` names the columns that the caller needs, or is None for all. An ambiguous column raises a `ValueError` if it
    is used, and otherwise stays text. `extent` says how much of a large file to read.
    """
    if not os.path.exists(path) and glob.has_magic(os.fspath(path)) and glob.glob(os.fspath(path)):
        raise ValueError(f'"{path}" is a pattern, and this reads one file. A plan or a Job can read several as one.')
    return Reader.of(used, **options).read(path, extent)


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
    """Read a table from a CSV, TSV, workbook or Parquet file, as a spreadsheet or a till exported it.

    The format is detected from the file's content, and each option is inferred from the file unless it is given.
    Except in Parquet, text is parsed as numbers, dates or yes/no flags (1 and 0) wherever a whole column allows it.

    Parameters
    ----------
    path : str or path-like
        The file to read. CSV and TSV may be zipped or gzipped. A workbook may be xlsx, xlsb, xls or ods.
    separator : str, optional
        The character between the cells of a text file, such as ";", or "tab".
    decimal : {".", ","}, optional
        The decimal mark, for numbers such as 1,234 that can be read in two ways.
    encoding : str, optional
        The encoding of a text file, such as "utf-8" or "cp1252". UTF-8, UTF-16 and Western text in Windows-1252 are
        recognised. Another Windows code page is guessed from the words, and a warning states the guess.
    date_order : {"dmy", "mdy", "ymd"}, optional
        The order of day, month and year, for dates such as 01/02/2024 that can be read in two ways.
    sheet : str or int, optional
        The sheet of a workbook, by name or by number from 1. By default, the only visible sheet of data is read,
        apart from one named "Totals".
    text : sequence of str, default ()
        The names of columns that stay text, such as product codes made of digits.

    Returns
    -------
    polars.DataFrame
        The table, without any title, empty rows, repeated headers or closing totals.

    Raises
    ------
    ValueError
        If the file cannot be read, or a column can be read in two ways. In the second case, the message names the
        option that decides between them.

    Notes
    -----
    **Rows.** A title above the header, empty rows, repeated headers and closing notes are skipped. A closing total and
    a spreadsheet's subtotals are left out with a warning.

    **Numbers** may have thousands separators, decimal commas, a currency on either side, brackets or a percent sign. A
    column with several currencies gets a warning, and its signs are kept in a further column, such as `price currency`.
    A lone `1.234` is a fraction in a file that is separated by commas; in other files, but for those with semicolons,
    it is one if every cell of its column has the point.

    **Text.** `NA`, `N/A`, `NULL`, `NaN`, `-` and a spreadsheet's errors are missing, but `NA` among codes such as `EU`
    is kept. A column with codes such as `007` or `1E5` stays text. Keys that a spreadsheet has rounded, such as
    `4.00638E+12`, get a warning.

    **Dates** may be spelt as `20240131`, `2024-W05`, `2024-05`, `Jan-24` or `2025年3月1日`, with a weekday beside
    them, or with the months of 21 European languages. Times are read as written, and a zone's offset is ignored.

    **Workbooks.** Hidden sheets and sheets of notes are passed over. A formula gives its saved result, and one that was
    never calculated is empty, with a warning. A label or date that is merged over several rows belongs to each, and a
    merged amount to the first. A workbook with a password is refused, and so is a column whose days and months a
    spreadsheet has half swapped: use the original export.

    Examples
    --------
    >>> import fractile as fr
    >>> from pathlib import Path
    >>> _ = Path("sales.csv").write_text("product;price\\n101;2,50\\n102;3,75\\n")
    >>> fr.read_table("sales.csv", text=["product"]).rows()
    [('101', 2.5), ('102', 3.75)]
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
