"""Reading of delimited text such as CSV, including detection of the separator and the header row."""

import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice

import polars as pl

from fractile._types import Mask
from fractile.files.cells import MISSING, Conventions, convert
from fractile.files.margins import data_rows

_SEPARATORS = "\t;|,"
_USUAL_DECIMALS = {",": ".", ";": ","}
# The separator and the header are judged from the start of the file: enough for a wide table under a long title.
_HEAD_BYTES, _HEAD_ROWS = 1 << 18, 500
# A candidate header may still be a title, if a row with more filled cells follows within this many rows.
_TITLE_ROWS = 3


def _first_records(text: str, separator: str) -> list[tuple[list[str], int]]:
    """Parse the first non-empty rows, and return each with the number of its last line; none if the CSV is invalid."""
    reader = csv.reader(io.StringIO(text, newline="\n"), delimiter=separator)
    try:
        return [(row, reader.line_num) for row in islice(reader, _HEAD_ROWS) if any(map(str.strip, row))]
    except csv.Error:
        return []


def _modal_width(rows: Sequence[Sequence[object]]) -> tuple[int, int]:
    """Return the most common number of cells in a row (the larger in a tie), and how many rows have it."""
    return max(Counter(map(len, rows)).items(), key=lambda pair: pair[::-1], default=(0, 0))


def _guess_separator(text: str) -> str:
    """Return the separator that splits the rows most consistently into several cells, or "," if none does."""

    def consistency(separator: str) -> float:
        """Return the share of rows that have the most common width, or 0 if under half do or that width is 1.

        A count would mislead, since a wrong separator splits a row that has a line break in a cell.
        """
        rows = [row for row, _ in _first_records(text, separator)]
        width, count = _modal_width(rows)
        return count / len(rows) if width > 1 and 2 * count >= len(rows) else 0

    return max(_SEPARATORS, key=consistency) if any(map(consistency, _SEPARATORS)) else ","


def find_header(rows: Sequence[Sequence[str | None]]) -> int:
    """Return the index of the header: the first row with about as many filled cells as the table has columns.

    A title above the header has fewer filled cells, and so is skipped.
    """
    filled = [sum(bool(cell and cell.strip()) for cell in row) for row in rows]
    width, fullest = _modal_width(rows)[0], max(filled)
    candidates = (k for k, row in enumerate(rows) if len(row) >= width - 1 and 2 * filled[k] > min(fullest, width))
    first = next(candidates, 0)
    # A title with a few cells can pass for the header of a narrow table, but then a fuller row of names follows.
    for k in range(first + 1, min(first + 1 + _TITLE_ROWS, len(rows))):
        if filled[k] > filled[first] and not any(re.match(r"\W*\d", cell or "") for cell in rows[k]):
            return k if any(re.match(r"\W*\d", cell or "") for row in rows[k + 1 :] for cell in row) else first
    return first


def column_names(header: Sequence[str | None]) -> list[str]:
    """Return trimmed column names, with `column_N` for blank cells. Raise a `ValueError` if a name is repeated."""
    names = [(cell or "").strip() or f"column_{k + 1}" for k, cell in enumerate(header)]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f'more than one column is called "{repeated[0]}". Rename one of them.')
    return names


def _describe_malformed_line(content: bytes, separator: str, width: int, lines_before: int = 0) -> str:
    """Return a phrase for an error message on the first line with bad quoting or more than `width` cells.

    `lines_before` is the number of the file's lines that precede `content`.
    """
    reader = csv.reader(io.StringIO(content.decode(), newline="\n"), delimiter=separator, strict=True)
    try:
        for row in reader:
            if len(row) > width:
                return f"line {lines_before + reader.line_num} has {len(row)} cells, but the header has {width}"
    except csv.Error:
        return f"a quotation mark at or before line {lines_before + reader.line_num} is not closed properly"
    return "a cell has a quotation mark that does not enclose it"


def _is_well_quoted(text: str, separator: str) -> bool:
    """Return whether every quotation mark in the text encloses a cell, or is doubled within one."""
    mark = rf"\x{ord(separator):02x}"
    cell = rf'(?:"(?:[^"]|"")*"|[^"{mark}\n]*)'
    return bool(pl.Series([text]).str.contains(rf"\A(?:{cell}(?:{mark}|\r?\n))*{cell}\r?\z").item())


def _repair_quoting(content: bytes, separator: str, lines_before: int = 0) -> bytes:
    """Return the CSV content with proper quoting for cells that contain a quotation mark, as in 12" pizza.

    polars treats any such mark as the start of a quoted cell, and could join all the rows up to the next one. Raise a
    `ValueError` if a quoted cell is not closed.
    """
    if b'"' not in content or _is_well_quoted(content.decode(), separator):
        return content
    # A title above the header is free text.
    records = _first_records(_head(content), separator)
    first = find_header([row for row, _ in records]) if records else 0
    title_lines = records[first - 1][1] if first else 0
    start = _line_start(content, title_lines)
    if _is_well_quoted(text := content[start:].decode(), separator):
        return content
    # Database exports escape a quotation mark inside a quoted cell as \".
    for escape in [None, "\\"] if '\\"' in text else [None]:
        lines, rewritten = io.StringIO(text, newline="\n"), io.StringIO()
        reader = csv.reader(lines, delimiter=separator, escapechar=escape, strict=True, skipinitialspace=True)
        with suppress(csv.Error):
            csv.writer(rewritten, delimiter=separator, lineterminator="\n").writerows(reader)
            return content[:start] + rewritten.getvalue().encode()
    line = lines_before + title_lines + reader.line_num
    raise ValueError(f"a quotation mark at or before line {line} is not closed properly.")


def _line_start(content: bytes, lines_before: int) -> int:
    """Return the byte offset of the line that follows the first `lines_before` lines."""
    return sum(map(len, islice(io.BytesIO(content), lines_before)))


def _head(content: bytes) -> str:
    """Return the complete lines within the first `_HEAD_BYTES` of the content, as text."""
    head = content[:_HEAD_BYTES].decode(errors="ignore")
    return head if len(content) <= _HEAD_BYTES else head.rpartition("\n")[0]


@dataclass(frozen=True)
class Layout:
    """The structure of a delimited file: its separator, its column names and a sample of its rows."""

    separator: str
    names: list[str]
    first_rows: list[list[str]]
    """The first rows below the header."""
    top: bytes
    """The file's bytes down to the end of its header. Another file that starts with them has the same layout."""

    @property
    def header(self) -> bytes:
        """Return a placeholder header line to put above rows, since polars takes the width from the first line."""
        return self.separator.join(f"x{k}" for k in range(len(self.names))).encode() + b"\n"

    def body_of(self, content: bytes) -> bytes | None:
        """Return the whole lines below the header of another file with this layout, or None if it starts otherwise."""
        if not (self.top.endswith(b"\n") and content.startswith(self.top)):
            return None
        body = _normalise_line_ends(content[len(self.top) :])
        return body + b"\n" if body and not body.endswith(b"\n") else body

    def cells(self, body: bytes, lines_before: int, float_columns: Sequence[str] = ()) -> pl.DataFrame:
        """Parse `body`, which starts with a one-line header, into a frame of text columns.

        The columns named in `float_columns` are read as floats instead, if all of them parse as such. `lines_before` is
        the number of the file's lines above that header, and offsets the line numbers in error messages.
        """
        for numeric in (float_columns, ()):
            schema = {f"x{k}": pl.Float64 if name in numeric else pl.String for k, name in enumerate(self.names)}
            with suppress(pl.exceptions.PolarsError):
                frame = pl.read_csv(body, separator=self.separator, schema=schema)
                frame.columns = self.names
                return frame
        raise ValueError(f"{_describe_malformed_line(body, self.separator, len(self.names), lines_before)}.")

    def parse_later_chunk(self, content: bytes, lines_before: int) -> pl.DataFrame:
        """Parse a later chunk of the file, which follows `lines_before` lines, into a frame of text columns."""
        body = _repair_quoting(self.header + _normalise_line_ends(content), self.separator, lines_before - 1)
        return self.cells(body, lines_before - 1)

    def table(self, cells: pl.DataFrame, conventions: Conventions) -> pl.DataFrame:
        """Return the final table from raw cells: drop the rows that are not data, and infer the column types."""
        return self.table_and_rows(cells, conventions)[0]

    def table_and_rows(self, cells: pl.DataFrame, conventions: Conventions) -> tuple[pl.DataFrame, Mask]:
        """Return the final table, and a mask of the rows of `cells` that it holds."""
        is_data = data_rows(cells)
        conventions = replace(conventions, usual_decimal=_USUAL_DECIMALS.get(self.separator))
        return convert(cells if is_data.all() else cells.filter(is_data), conventions), is_data


@dataclass(frozen=True)
class DelimitedFile:
    """A delimited file whose layout has been detected, and whose rows are not yet parsed."""

    layout: Layout
    body: bytes
    """The rows below the file's header, preceded by the placeholder `layout.header`."""
    lines_before: int
    """The number of lines in the file above its header."""


def _normalise_line_ends(content: bytes) -> bytes:
    """Return the content without a final Ctrl-Z, and with line feeds if its lines end in lone carriage returns."""
    content = content.removesuffix(b"\x1a")  # Old Windows tools end a file with it.
    return re.sub(rb"\r+\n?", b"\n", content) if re.search(rb"\r[^\n]", content[:_HEAD_BYTES]) else content


def open_delimited(content: bytes, separator: str | None) -> DelimitedFile:
    """Detect the separator and header of a UTF-8 file, or of its first chunk, and return its layout and rows."""
    if b"\0" in content[:_HEAD_BYTES]:
        raise ValueError("it has bytes of zero, so it is damaged, or is not a CSV, TSV, xlsx or Parquet file.")
    if re.match(rb"(?i)\s*<(html|table|!doctype|\?xml)", content):
        raise ValueError("it is a web page or XML. Open it in a spreadsheet, and save it as xlsx or CSV.")
    content = _normalise_line_ends(content)
    separator = separator or _guess_separator(_head(content))
    content = _repair_quoting(content, separator)
    records = _first_records(_head(content), separator)
    if not records:
        raise ValueError("it is empty.")
    rows = [row for row, _ in records]
    first = find_header(rows)
    names = column_names(rows[first] + [""] * (_modal_width(rows[first:])[0] - len(rows[first])))
    if any(cell.strip() for row in rows[first + 1 :] for cell in row[len(rows[first]) :]):
        raise ValueError(f"{_describe_malformed_line(content, separator, len(rows[first]))}. Is the separator right?")
    header_end = records[first][1]
    layout = Layout(separator, names, rows[first + 1 :], content[: _line_start(content, header_end)])
    return DelimitedFile(layout, b"".join([layout.header, memoryview(content)[len(layout.top) :]]), header_end - 1)


def _plain_float_columns(layout: Layout, conventions: Conventions) -> list[str]:
    """Return the names of the columns whose first rows are unambiguous decimal numbers with a point.

    polars can parse these as floats directly, which is fastest.
    """
    found = []
    for k, name in enumerate(layout.names):
        cells = [row[k] for row in layout.first_rows if k < len(row) and row[k].lower() not in MISSING]
        plain = all(re.fullmatch(r"-?(0|[1-9]\d*)(\.\d+)?(e[+-]?\d+)?", cell) for cell in cells)
        decided = any(re.search(r"\.(\d{1,2}|\d{4,})$|^-?0\.", cell) for cell in cells)
        if plain and decided and conventions.decimal != "," and not conventions.keep_text(name):
            found.append(name)
    return found


def read_delimited(content: bytes, separator: str | None, conventions: Conventions) -> pl.DataFrame:
    """Return the table, with inferred column types, in a complete file of delimited UTF-8 text."""
    opened = open_delimited(content, separator)
    cells = opened.layout.cells(opened.body, opened.lines_before, _plain_float_columns(opened.layout, conventions))
    return opened.layout.table(cells, conventions)
