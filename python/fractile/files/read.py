"""The one reader of users' tables."""

import gzip
import os
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path

import polars as pl

from fractile._checks import check_choice
from fractile.files.cells import Conventions
from fractile.files.dates import DATE_ORDERS
from fractile.files.delimited import column_names, read_delimited
from fractile.files.workbook import read_workbook

MAX_UNPACKED_BYTES = 8 << 30


def _content(path: Path) -> bytes:
    content = path.read_bytes()
    if not content.startswith(b"\x1f\x8b"):
        return content
    pieces: list[bytes] = []
    with gzip.open(path) as file:
        while piece := file.read(1 << 26):
            pieces.append(piece)
            if len(pieces) << 26 > MAX_UNPACKED_BYTES:
                raise ValueError(f"it unpacks to more than the limit of {MAX_UNPACKED_BYTES >> 30} GB.")
    return b"".join(pieces)


def _without_empty_parts(frame: pl.DataFrame) -> pl.DataFrame:
    frame = frame.drop(c.name for k, c in enumerate(frame) if c.name == f"column_{k + 1}" and c.null_count() == len(c))
    return frame.filter(pl.any_horizontal(pl.all().is_not_null())) if all(c.has_nulls() for c in frame) else frame


def read_file(
    path: str | os.PathLike[str],
    wanted: Callable[[str], bool],
    *,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    date_order: str | None = None,
    sheet: str | int | None = None,
    text: Sequence[str] = (),
) -> pl.DataFrame:
    """As `read_table`, but an ambiguous column stays text unless it is `wanted`."""
    separator = {"tab": "\t", "\\t": "\t"}.get(separator or "", separator)
    if separator is not None and (len(separator) != 1 or not separator.isascii() or separator in '"\r\n'):
        raise ValueError(f'separator must be one character, such as ";", or "tab", not {separator!r}.')
    keys = {name.strip().casefold() for name in ([text] if isinstance(text, str) else text)}
    conventions = Conventions(
        decimal and check_choice(decimal, "decimal", [".", ","]),
        date_order and check_choice(date_order, "date_order", DATE_ORDERS),
        lambda name: name.casefold() in keys,
        wanted,
    )
    try:
        content = _content(Path(path))
        if content.startswith(b"PAR1"):
            frame = pl.read_parquet(content)
            frame.columns = column_names(frame.columns)
        elif content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            frame = read_workbook(content, sheet, conventions)
        else:
            frame = read_delimited(content, separator, encoding, conventions)
    except (OSError, EOFError, zlib.error, pl.exceptions.PolarsError) as error:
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
    """Read CSV or TSV (also gzipped), xlsx or Parquet, as a spreadsheet or a till exported it.

    The options are worked out from the file unless given: `decimal` is `"."` or `","`, `date_order`
    is `"dmy"`, `"mdy"` or `"ymd"`, and `sheet` is a name or a number from 1. Columns named in `text`
    stay text. Where a column has two readings, a `ValueError` names the option that settles it.
    """
    return read_file(
        path,
        lambda _: True,
        separator=separator,
        decimal=decimal,
        encoding=encoding,
        date_order=date_order,
        sheet=sheet,
        text=text,
    )
