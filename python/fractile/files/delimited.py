"""Delimited text: its separator, and where its table starts."""

import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice

import polars as pl

from fractile.files.cells import MISSING, Conventions, convert
from fractile.files.margins import data_rows

_SEPARATORS = "\t;|,"
_USUAL_DECIMALS = {",": ".", ";": ","}
# The separator and the header are judged from the start of the file: enough for a wide table under a long title.
_HEAD_BYTES, _HEAD_ROWS = 1 << 18, 500
# A row that passed for the header may still be a title, if a fuller one follows within this many.
_TITLE_ROWS = 3


def _records(text: str, separator: str) -> list[tuple[list[str], int]]:
    """The first rows that are not empty, each with the number of lines up to its end."""
    reader = csv.reader(io.StringIO(text, newline="\n"), delimiter=separator)
    try:
        return [(row, reader.line_num) for row in islice(reader, _HEAD_ROWS) if any(map(str.strip, row))]
    except csv.Error:
        return []


def _usual_width(rows: Sequence[Sequence[object]]) -> tuple[int, int]:
    """The commonest number of cells in a row, the larger of equals, and how many rows have it."""
    return max(Counter(map(len, rows)).items(), key=lambda pair: pair[::-1], default=(0, 0))


def _guess_separator(text: str) -> str:
    def agreeing(separator: str) -> float:
        """As a share, since a wrong separator splits a row that has a line break in a cell."""
        rows = [row for row, _ in _records(text, separator)]
        width, count = _usual_width(rows)
        return count / len(rows) if width > 1 and 2 * count >= len(rows) else 0

    return max(_SEPARATORS, key=agreeing) if any(map(agreeing, _SEPARATORS)) else ","


def find_header(rows: Sequence[Sequence[str | None]]) -> int:
    """The first row that is about as full as the table is wide; a title above it is not."""
    filled = [sum(bool(cell and cell.strip()) for cell in row) for row in rows]
    width, fullest = _usual_width(rows)[0], max(filled)
    candidates = (k for k, row in enumerate(rows) if len(row) >= width - 1 and 2 * filled[k] > min(fullest, width))
    first = next(candidates, 0)
    # A title with a few cells can pass for the header of a narrow table, but then a fuller row of names follows.
    for k in range(first + 1, min(first + 1 + _TITLE_ROWS, len(rows))):
        if filled[k] > filled[first] and not any(re.match(r"\W*\d", cell or "") for cell in rows[k]):
            return k if any(re.match(r"\W*\d", cell or "") for row in rows[k + 1 :] for cell in row) else first
    return first


def column_names(header: Sequence[str | None]) -> list[str]:
    names = [(cell or "").strip() or f"column_{k + 1}" for k, cell in enumerate(header)]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f'more than one column is called "{repeated[0]}". Rename one of them.')
    return names


def _first_ragged_line(content: bytes, separator: str, width: int, lines_before: int = 0) -> str:
    reader = csv.reader(io.StringIO(content.decode(), newline="\n"), delimiter=separator, strict=True)
    try:
        for row in reader:
            if len(row) > width:
                return f"line {lines_before + reader.line_num} has {len(row)} cells, but the header has {width}"
    except csv.Error:
        return f"a quotation mark at or before line {lines_before + reader.line_num} is not closed properly"
    return "a cell has a quotation mark that does not enclose it"


def _with_sound_quotes(content: bytes, separator: str, lines_before: int = 0) -> bytes:
    """The same cells, with those quoted that have a quotation mark within them, as in 12" pizza.

    polars takes any such mark for the start of a quotation, and could join the rows up to the next.
    """
    if b'"' not in content:
        return content
    # A title above the header is free text.
    records = _records(_head(content), separator)
    first = find_header([row for row, _ in records]) if records else 0
    title_lines = records[first - 1][1] if first else 0
    start = _line_start(content, title_lines)
    text, mark = content[start:].decode(), rf"\x{ord(separator):02x}"
    cell = rf'(?:"(?:[^"]|"")*"|[^"{mark}\n]*)'
    if pl.Series([text]).str.contains(rf"\A(?:{cell}(?:{mark}|\r?\n))*{cell}\r?\z").item():
        return content
    # Databases write a mark within a quotation as \".
    for escape in [None, "\\"] if '\\"' in text else [None]:
        lines, rewritten = io.StringIO(text, newline="\n"), io.StringIO()
        reader = csv.reader(lines, delimiter=separator, escapechar=escape, strict=True, skipinitialspace=True)
        with suppress(csv.Error):
            csv.writer(rewritten, delimiter=separator, lineterminator="\n").writerows(reader)
            return content[:start] + rewritten.getvalue().encode()
    line = lines_before + title_lines + reader.line_num
    raise ValueError(f"a quotation mark at or before line {line} is not closed properly.")


def _line_start(content: bytes, lines_before: int) -> int:
    return sum(map(len, islice(io.BytesIO(content), lines_before)))


def _head(content: bytes) -> str:
    """The first whole lines."""
    head = content[:_HEAD_BYTES].decode(errors="ignore")
    return head if len(content) <= _HEAD_BYTES else head.rpartition("\n")[0]


@dataclass(frozen=True)
class Layout:
    separator: str
    names: list[str]
    first_rows: list[list[str]]
    """Some of those under the header."""

    @property
    def header(self) -> bytes:
        """One to read rows under, since polars takes the table's width from its first line."""
        return self.separator.join(f"x{k}" for k in range(len(self.names))).encode() + b"\n"

    def cells(self, body: bytes, lines_before: int, fractions: Sequence[str] = ()) -> pl.DataFrame:
        """The rows under a header of one line, as text, but for the columns of `fractions` if they prove to be so."""
        for numeric in (fractions, ()):
            schema = {f"x{k}": pl.Float64 if name in numeric else pl.String for k, name in enumerate(self.names)}
            with suppress(pl.exceptions.PolarsError):
                frame = pl.read_csv(body, separator=self.separator, schema=schema)
                frame.columns = self.names
                return frame
        raise ValueError(f"{_first_ragged_line(body, self.separator, len(self.names), lines_before)}.")

    def later_cells(self, content: bytes, lines_before: int) -> pl.DataFrame:
        """The rows in a later piece of the file, which starts after so many lines."""
        body = _with_sound_quotes(self.header + _with_plain_line_ends(content), self.separator, lines_before - 1)
        return self.cells(body, lines_before - 1)

    def table(self, cells: pl.DataFrame, conventions: Conventions) -> pl.DataFrame:
        is_data = data_rows(cells)
        conventions = replace(conventions, usual_decimal=_USUAL_DECIMALS.get(self.separator))
        return convert(cells if is_data.all() else cells.filter(is_data), conventions)


@dataclass(frozen=True)
class Opened:
    layout: Layout
    body: bytes
    """The rows, under `layout.header`."""
    lines_before: int
    """Those of the file that are above its header."""


def _with_plain_line_ends(content: bytes) -> bytes:
    content = content.removesuffix(b"\x1a")  # Old Windows tools end a file with it.
    return re.sub(rb"\r+\n?", b"\n", content) if re.search(rb"\r[^\n]", content[:_HEAD_BYTES]) else content


def open_delimited(content: bytes, separator: str | None) -> Opened:
    """Find the table in a UTF-8 file, or in its first piece."""
    if b"\0" in content[:_HEAD_BYTES]:
        raise ValueError("it has bytes of zero, so it is damaged, or is not a CSV, TSV, xlsx or Parquet file.")
    if re.match(rb"(?i)\s*<(html|table|!doctype|\?xml)", content):
        raise ValueError("it is a web page or XML. Open it in a spreadsheet, and save it as xlsx or CSV.")
    content = _with_plain_line_ends(content)
    separator = separator or _guess_separator(_head(content))
    content = _with_sound_quotes(content, separator)
    records = _records(_head(content), separator)
    if not records:
        raise ValueError("it is empty.")
    rows = [row for row, _ in records]
    first = find_header(rows)
    names = column_names(rows[first] + [""] * (_usual_width(rows[first:])[0] - len(rows[first])))
    if any(cell.strip() for row in rows[first + 1 :] for cell in row[len(rows[first]) :]):
        raise ValueError(f"{_first_ragged_line(content, separator, len(rows[first]))}. Is the separator right?")
    layout, header_end = Layout(separator, names, rows[first + 1 :]), records[first][1]
    return Opened(
        layout, b"".join([layout.header, memoryview(content)[_line_start(content, header_end) :]]), header_end - 1
    )


def _plain_fractions(layout: Layout, conventions: Conventions) -> list[str]:
    """The columns that polars can read as numbers itself, which is fastest."""
    found = []
    for k, name in enumerate(layout.names):
        cells = [row[k] for row in layout.first_rows if k < len(row) and row[k].lower() not in MISSING]
        plain = all(re.fullmatch(r"-?(0|[1-9]\d*)(\.\d+)?(e[+-]?\d+)?", cell) for cell in cells)
        decided = any(re.search(r"\.(\d{1,2}|\d{4,})$|^-?0\.", cell) for cell in cells)
        if plain and decided and conventions.decimal != "," and not conventions.keep_text(name):
            found.append(name)
    return found


def read_delimited(content: bytes, separator: str | None, conventions: Conventions) -> pl.DataFrame:
    """The table in a whole file of UTF-8 text."""
    opened = open_delimited(content, separator)
    cells = opened.layout.cells(opened.body, opened.lines_before, _plain_fractions(opened.layout, conventions))
    return opened.layout.table(cells, conventions)
