"""Reading of large files in little memory: chunk by chunk, with only the needed columns, and text as categoricals."""

from collections.abc import Iterator
from typing import Literal

import polars as pl

from fractile.files.cells import Conventions
from fractile.files.dates import glance, looks_like_date
from fractile.files.delimited import Layout, open_delimited
from fractile.files.margins import TOTAL_WORD

Extent = Literal["whole", "start", "used", "all but identifiers"]
"""How much of a large file to read. A skipped column is kept as all null, so that messages can still name it.

"whole" reads everything, and "start" only the first rows. "used" reads the used columns, and text columns that have few
labels or may mark totals. "all but identifiers" skips only unused columns with many distinct values.
"""
MOST_KINDS = 12
"""A text column with at most this many labels may mark drafts, currencies or units of measure, so it is read."""

# A column is an identifier, such as a receipt number, if it has more than one distinct value per this many cells of the
# first chunk.
_IDENTIFIER_CELLS = 20
_FIRST_ROWS = 500_000
# A quoted cell may hold line breaks, but hardly more than these.
_MAX_QUOTED_LINES = 100


def _is_needed(column: pl.Series, conventions: Conventions, extent: Extent) -> bool:
    """Return whether a column must be read under this `extent`, judging by its values in the first chunk."""
    if extent == "start" or conventions.wanted(column.name):
        return True
    if _IDENTIFIER_CELLS * column.n_unique() > len(column):
        return False
    if extent == "all but identifiers":
        return True
    if column.dtype != pl.String:
        return False
    labels = column.alias("").unique()
    return len(labels) <= MOST_KINDS or labels.str.contains(f"(?i){TOTAL_WORD}").any()


def compact_columns(first: pl.DataFrame, conventions: Conventions, extent: Extent) -> list[pl.Expr]:
    """Return an expression for each column that saves memory: null if it is not needed, and categorical if text.

    `first` is the file's first chunk. Dates and times stay plain text, since nearly every value may be distinct.
    """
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
    """Read the part of a large Parquet file that `extent` asks for. Skipped columns are all null."""
    rows = pl.scan_parquet(content)
    first = rows.head(_FIRST_ROWS).collect()
    return (
        first
        if extent == "start"
        else rows.select(compact_columns(first, conventions, extent)).collect(engine="streaming")
    )


def read_delimited_pieces(
    pieces: Iterator[bytes], separator: str | None, conventions: Conventions, extent: Extent
) -> pl.DataFrame:
    """Read the part of a large delimited file that `extent` asks for, from its chunks of UTF-8 text.

    Column types are inferred after all chunks are read, so they are the same as if the file were read at once.
    """
    layout, chunks = delimited_cells(pieces, separator)
    columns = compact_columns(first := next(chunks), conventions, extent)
    parts = [first.select(columns), *(chunk.select(columns) for chunk in (() if extent == "start" else chunks))]
    return layout.table(pl.concat(parts), conventions)


def delimited_cells(pieces: Iterator[bytes], separator: str | None) -> tuple[Layout, Iterator[pl.DataFrame]]:
    """Return the layout of a delimited file, from its chunks of UTF-8 text, and its cells as text, chunk by chunk."""
    texts = _in_whole_rows(pieces)
    opened = open_delimited(start := next(texts, b""), separator)
    layout, first = opened.layout, opened.layout.cells(opened.body, opened.lines_before)

    def chunks(lines_before: int) -> Iterator[pl.DataFrame]:
        yield first
        for text in texts:
            yield layout.parse_later_chunk(text, lines_before)
            lines_before += _count_lines(text)

    return layout, chunks(_count_lines(start))


def _count_lines(text: bytes) -> int:
    """Return the number of line feeds in the text or, if there are none, the number of carriage returns."""
    return text.count(b"\n") or text.count(b"\r")


def _in_whole_rows(pieces: Iterator[bytes]) -> Iterator[bytes]:
    """Yield the same bytes, cut again so that each chunk ends at the end of a row."""
    rest = b""
    for piece in filter(None, pieces):
        if end := _end_of_last_row(rest):
            yield rest[:end]
        rest = rest[end:] + piece
    if rest:
        yield rest


def _end_of_last_row(text: bytes) -> int:
    """Return the offset just after the last line break that is outside quotation marks.

    If stray quotation marks make that impossible to tell, return the offset after the very last line break.
    """
    line_break = b"\n" if b"\n" in text else b"\r"
    end = last = text.rfind(line_break) + 1
    marks = text.count(b'"', 0, end)
    for _ in range(_MAX_QUOTED_LINES):
        if marks % 2 == 0:
            return end or last
        start = text.rfind(line_break, 0, end - 1) + 1
        end, marks = start, marks - text.count(b'"', start, end)
    return last
