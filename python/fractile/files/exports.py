"""Reading of several files with the same columns as one table.

The cells of text files are joined before their types are inferred. That is quick for hundreds of small files, and one
day's export could not tell by itself whether 03/04/2025 is in March.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

import numpy as np
import polars as pl

from fractile._checks import plain_name, quoted
from fractile.files.cells import TEXT_TYPES, Conventions, convert
from fractile.files.delimited import Layout
from fractile.files.encodings import as_utf8
from fractile.files.margins import closing_rows
from fractile.files.pieces import Extent, compact_columns, delimited_cells
from fractile.files.read import PIECE_BYTES, Reader, errors_naming, is_delimited, open_chunks, without_empty_parts

# A batch of small files is large enough to make the cost of a call negligible, and small beside the table.
_BATCH_BYTES = 1 << 22


@dataclass
class _TextFiles:
    """The raw cells of the text files that share a separator, and so a way of writing numbers."""

    layout: Layout
    cells: dict[str, pl.DataFrame] = field(default_factory=dict)
    """By the file's name."""
    size: int = 0
    """About how many bytes have been read."""
    compact: list[pl.Expr] | None = None
    """The expressions that save memory, which are chosen once the files prove large."""

    def add(self, path: str, parts: Iterable[pl.DataFrame], conventions: Conventions, extent: Extent) -> None:
        """Store the cells of one file, which come in `parts`."""
        kept: list[pl.DataFrame] = []
        for part in parts:
            self.size += int(part.estimated_size())
            if self.compact is None and self.size >= PIECE_BYTES and extent != "whole":
                self.compact = compact_columns(pl.concat([*self.cells.values(), *kept, part]), conventions, extent)
                self.cells = {name: cells.select(self.compact) for name, cells in self.cells.items()}
                kept = [cells.select(self.compact) for cells in kept]
            kept.append(part if self.compact is None else part.select(self.compact))
        self.cells[path] = pl.concat(kept)

    def tables(self, conventions: Conventions) -> dict[str, pl.DataFrame]:
        """Return each file's table, with the types that all of them together show."""
        sizes, first = [len(cells) for cells in self.cells.values()], max(self.cells.values(), key=len)
        table, is_data = self.layout.table_and_rows(pl.concat(self.cells.values()), conventions)
        if all(one.has_nulls() for one in table):
            is_data[is_data] = table.select(pl.any_horizontal(pl.all().is_not_null())).to_series().to_numpy()
        table = without_empty_parts(table)
        as_text = [one.name for one in table if one.dtype in TEXT_TYPES and conventions.wanted(one.name)]
        if as_text := [name for name in as_text if not conventions.keep_text(name) and name in first.columns]:
            # A file that was saved again from a spreadsheet may spell its dates or numbers in its own way.
            with suppress(ValueError):
                if any(one.dtype not in TEXT_TYPES for one in self.layout.table(first[as_text], conventions)):
                    return {
                        path: without_empty_parts(self.layout.table(cells, conventions))
                        for path, cells in self.cells.items()
                    }
        ends = np.append(0, np.cumsum(is_data))[np.cumsum([0, *sizes])].tolist()
        return {path: table[start:end] for path, start, end in zip(self.cells, ends, ends[1:], strict=False)}


def read_exports(
    paths: Sequence[str], used: Iterable[str] | None, *, extent: Extent = "whole", **options: Any
) -> dict[str, pl.DataFrame]:
    """Return the table of each of several files, all with the same columns of the same types, by the file's name.

    The arguments are those of `read_file`. A file that has no bytes, as for a day without sales, is passed over.
    """
    reader, tables, texts = Reader.of(used, **options), dict[str, pl.DataFrame](), dict[str, _TextFiles]()
    # A column of shops or tills is needed to tell an overlap from another shop's sales.
    extent = "all but identifiers" if extent == "used" else extent
    header = _Header()
    for path, layout, parts in _opened(paths, reader):
        if layout is None:
            table = reader.read(path, extent)
            tables[path] = header.aligned(table, header.check(path, table.columns))
            continue
        names, files = header.check(path, layout.names), texts.setdefault(layout.separator, _TextFiles(layout))
        with errors_naming(path):
            files.add(
                path, (header.aligned(part, names) for part in _without_footer(parts)), reader.conventions, extent
            )
        if extent == "start" and files.size >= PIECE_BYTES:
            break
    for files in texts.values():
        with errors_naming(*files.cells):
            tables |= files.tables(reader.conventions)
    if not tables:
        raise ValueError(f"Cannot read {quoted(paths, 3)}: they are all empty.")
    return with_common_types({path: tables[path] for path in paths if path in tables}, reader.conventions)


def _opened(paths: Sequence[str], reader: Reader) -> Iterator[tuple[str, Layout | None, Iterator[pl.DataFrame]]]:
    """Yield each file that is not empty, with its layout and its cells in parts. Only a text file has those.

    Small files that start as the one before did are parsed many at once, since each call of the parser has a cost.
    """
    layout, waiting = None, dict[str, bytes]()
    for path in paths:
        with ExitStack() as stack:
            with errors_naming(path):
                start = next(pieces := open_chunks(path, stack), b"")
                text, body = as_utf8(chain([start], pieces), reader.encoding), None
                if layout and len(start) < PIECE_BYTES and is_delimited(start):
                    text, body = iter([whole := b"".join(text)]), layout.body_of(whole)
            if layout and (body is None or sum(map(len, waiting.values())) >= _BATCH_BYTES):
                yield from _parsed_together(waiting, layout)
                waiting = {}
            if body is not None:
                waiting[path] = body
            elif not is_delimited(start):
                yield path, None, iter(())
            elif start.strip():
                with errors_naming(path):
                    layout, parts = delimited_cells(text, reader.separator)
                yield path, layout, parts
    if layout:
        yield from _parsed_together(waiting, layout)


def _parsed_together(bodies: dict[str, bytes], layout: Layout) -> Iterator[tuple[str, Layout, Iterator[pl.DataFrame]]]:
    """Yield files as `_opened` does, from the whole lines below their headers."""
    ends, cells = np.cumsum([0, *(body.count(b"\n") for body in bodies.values())]).tolist(), None
    with suppress(ValueError):  # Each is then parsed alone, so that the error names its file.
        cells = layout.parse_later_chunk(b"".join(bodies.values()), 0) if bodies else None
    for (path, body), start, end in zip(bodies.items(), ends, ends[1:], strict=False):
        if cells is not None and len(cells) == ends[-1]:  # Rows are lines unless a cell holds a line break.
            own = cells[start:end]
        else:
            with errors_naming(path):
                own = layout.parse_later_chunk(body, layout.top.count(b"\n"))
        yield path, layout, iter([own])


def _without_footer(parts: Iterator[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """Yield a file's cells part by part, without the totals and notes that close the last."""
    last = next(parts)
    for part in parts:
        yield last
        last = part
    yield last.filter(~is_closing) if (is_closing := closing_rows(last)).any() else last


@dataclass
class _Header:
    """The column names of the first file, which all others must have, in any order and letter case."""

    path: str = ""
    names: list[str] = field(default_factory=list)

    def check(self, path: str, names: list[str]) -> list[str]:
        """Return a file's column names as the first file spells them, or raise with the names that differ."""
        if not self.names:
            self.path, self.names = path, names
        if names == self.names:
            return names
        spellings = {plain_name(name): name for name in self.names}
        respelt = [spellings.get(plain_name(name), name) for name in names]
        differences = {
            "lacks": [name for name in self.names if name not in respelt and not _is_unnamed(name, self.names)],
            "has": [name for name in respelt if name not in self.names and not _is_unnamed(name, respelt)],
        }
        if found := " and ".join(f"{verb} {quoted(columns)}" for verb, columns in differences.items() if columns):
            raise ValueError(
                f'The columns of "{path}" differ from those of "{self.path}": it {found}. Export it with the same '
                "columns, or leave it out."
            )
        return respelt

    def aligned(self, table: pl.DataFrame, names: list[str]) -> pl.DataFrame:
        """Return a table, whose checked column names are `names`, with exactly the first file's columns."""
        if table.columns == self.names:
            return table
        columns, blank = dict(zip(names, table, strict=True)), pl.Series(dtype=pl.String).clear(len(table))
        return pl.DataFrame({name: columns.get(name, blank) for name in self.names})


def _is_unnamed(name: str, names: list[str]) -> bool:
    """Return whether a column had a blank header, as a separator at the end of each line makes."""
    return name == f"column_{names.index(name) + 1}"


def with_common_types(tables: dict[str, pl.DataFrame], conventions: Conventions) -> dict[str, pl.DataFrame]:
    """Return the tables with one type for each column, where their formats gave it several."""
    schemas = {tuple(table.schema.items()) for table in tables.values()}
    if len(schemas) == 1:
        return tables
    columns = {}
    for name in dict.fromkeys(name for table in tables.values() for name in table.columns):
        parts = [table.get_column(name, default=pl.Series().clear(len(table))).alias("") for table in tables.values()]
        columns[name] = _joined(parts, name, conventions)
    joined, ends = pl.DataFrame(columns), np.cumsum([0, *map(len, tables.values())]).tolist()
    return {path: joined[start:end] for path, start, end in zip(tables, ends, ends[1:], strict=False)}


def _joined(parts: list[pl.Series], name: str, conventions: Conventions) -> pl.Series:
    """Return the parts of one column end to end. Where some are text, the whole is read as a text file's would be."""
    if not conventions.wanted(name) and any(part.dtype == pl.Null for part in parts):
        return pl.Series().clear(sum(map(len, parts)))  # A large file's reader skipped this column.
    zones = [getattr(part.dtype, "time_zone", None) for part in parts]
    local = next((zone for zone in zones if zone not in (None, "UTC")), "UTC")
    parts = [part.dt.convert_time_zone(local) if zone else part for part, zone in zip(parts, zones, strict=True)]
    parts = [part.dt.replace_time_zone(None) if part.dtype == pl.Datetime else part for part in parts]
    parts = [part if part.count() else pl.Series().clear(len(part)) for part in parts]
    kinds = {"number" if one.dtype.is_numeric() else "text" if one.dtype in TEXT_TYPES else one.dtype for one in parts}
    kinds -= {pl.Null()}
    if kinds <= {"number", pl.Boolean()} or all(kind in (pl.Date, pl.Datetime, pl.Time) for kind in kinds):
        return pl.concat([part.to_frame() for part in parts], how="vertical_relaxed").to_series()
    texts = [_as_text(_parsed(part, name, conventions) if part.dtype in TEXT_TYPES else part) for part in parts]
    return _parsed(pl.concat(texts), name, replace(conventions, decimal="."))


def _parsed(text: pl.Series, name: str, conventions: Conventions) -> pl.Series:
    return convert(pl.DataFrame({name: text.cast(pl.String)}), conventions)[name].alias("")


def _as_text(column: pl.Series) -> pl.Series:
    """Return a column as text. Whole numbers get no decimal point, since they may be codes."""
    is_whole = column.dtype.is_float() and (column % 1 == 0).all()
    return (column.cast(pl.Int64, strict=False) if is_whole else column).cast(pl.String)
