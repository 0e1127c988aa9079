"""Large files in a fraction of their size: a piece at a time, with only the columns needed, and text held as codes."""

import codecs
from collections.abc import Iterator
from itertools import chain
from typing import Literal

import polars as pl

from fractile.files.cells import Conventions
from fractile.files.dates import glance, looks_like_date
from fractile.files.delimited import as_utf8, open_delimited, wide_encoding
from fractile.files.margins import TOTAL_WORD

Extent = Literal["whole", "start", "used", "all but identifiers"]
"""How much of a large file to read. A column that is passed over is all null, so that messages can still name it."""

# A column is an identifier, such as a receipt's number, if over one in this many cells of the first piece is new.
_IDENTIFIER_CELLS = 20
_FIRST_ROWS = 500_000
# A quoted cell may hold line breaks, but hardly more than these.
_QUOTED_LINES = 100


def _is_needed(column: pl.Series, conventions: Conventions, extent: Extent) -> bool:
    if extent == "start" or conventions.wanted(column.name):
        return True
    if _IDENTIFIER_CELLS * column.n_unique() > len(column):
        return False
    may_mark_totals = column.dtype == pl.String and column.alias("").unique().str.contains(f"(?i){TOTAL_WORD}").any()
    return extent == "all but identifiers" or may_mark_totals


def _compact_columns(first: pl.DataFrame, conventions: Conventions, extent: Extent) -> list[pl.Expr]:
    """Times stay text, since nearly each may be new."""
    columns = []
    for k, column in enumerate(first):
        if not _is_needed(column, conventions, extent):
            columns.append(pl.repeat(None, pl.len(), dtype=pl.Null).alias(column.name))
        elif column.dtype != pl.String or looks_like_date(glance(column.alias(""))).any():
            columns.append(pl.nth(k))
        else:
            columns.append(pl.nth(k).cast(pl.Categorical))
    return columns


def read_parquet_columns(content: bytes, conventions: Conventions, extent: Extent) -> pl.DataFrame:
    rows = pl.scan_parquet(content)
    first = rows.head(_FIRST_ROWS).collect()
    return (
        first
        if extent == "start"
        else rows.select(_compact_columns(first, conventions, extent)).collect(engine="streaming")
    )


def read_delimited_pieces(
    pieces: Iterator[bytes], separator: str | None, encoding: str | None, conventions: Conventions, extent: Extent
) -> pl.DataFrame:
    """The cells get their types once all are read, and so the same as if the file were read whole."""
    texts = _in_whole_rows(pieces, encoding)
    start = next(texts)
    opened, lines_before = open_delimited(start, separator), _count_lines(start)
    first = opened.layout.cells(opened.body, opened.lines_before)
    columns = _compact_columns(first, conventions, extent)
    parts = [first.select(columns)]
    for text in () if extent == "start" else texts:
        parts.append(opened.layout.later_cells(text, lines_before).select(columns))
        lines_before += _count_lines(text)
    return opened.layout.table(pl.concat(parts), conventions)


def _count_lines(text: bytes) -> int:
    return text.count(b"\n") or text.count(b"\r")


def _in_whole_rows(pieces: Iterator[bytes], encoding: str | None) -> Iterator[bytes]:
    """UTF-8 text, cut where a row ends."""
    start = next(pieces)
    pieces = chain([start], pieces)
    if encoding := encoding or wide_encoding(start):
        pieces = _recoded(pieces, encoding)
    rest = b""
    for piece in pieces:
        end = _end_of_rows(text := rest + piece)
        rest = text[end:]
        if end:
            yield as_utf8(text[:end], encoding and "utf-8")
    if rest:
        yield as_utf8(rest, encoding and "utf-8")


def _recoded(pieces: Iterator[bytes], encoding: str) -> Iterator[bytes]:
    try:
        yield from (text.encode() for text in codecs.iterdecode(pieces, encoding))
    except LookupError:
        raise ValueError(f'there is no encoding called "{encoding}".') from None
    except UnicodeError:
        raise ValueError(f"it is not text in {encoding}. Name its encoding (--encoding).") from None


def _end_of_rows(text: bytes) -> int:
    """After the last line break outside quotation marks; if stray marks hide that, after the last of all."""
    line_break = b"\n" if b"\n" in text else b"\r"
    end = last = text.rfind(line_break) + 1
    marks = text.count(b'"', 0, end)
    for _ in range(_QUOTED_LINES):
        if marks % 2 == 0:
            return end or last
        start = text.rfind(line_break, 0, end - 1) + 1
        end, marks = start, marks - text.count(b'"', start, end)
    return last
