"""From one sheet's cells to a table. A stored number or date keeps its value, whatever else its column holds."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import polars as pl
from numpy.typing import NDArray

from fractile._types import Floats, Ints, Mask
from fractile.files.books import Book, Kind
from fractile.files.cells import Conventions, convert
from fractile.files.dates import from_serial_days, looks_like_date
from fractile.files.delimited import column_names, find_header
from fractile.files.margins import data_rows

# Rows times columns, of those that hold anything. Each takes nine bytes.
MAX_CELLS = 500_000_000
# The header is looked for in this many filled rows.
_HEAD_ROWS = 200
# Whole numbers beyond this are not exact as floats.
_LARGEST_WHOLE = 2**53
_MICROSECONDS_IN_DAY = 86_400e6
_MONTHS = 12
# The serial number of 1950. A cell in a date's format with less than this is a number that picked the format up.
_FIRST_REAL_DAY = 18_264


@dataclass(frozen=True)
class _Column:
    kinds: NDArray[np.uint8]
    values: Floats
    texts: pl.Series

    def holds(self, kind: Kind) -> Mask:
        return self.kinds == kind

    def _values_of(self, cells: Mask) -> pl.Series:
        return pl.Series(np.where(cells, self.values, np.nan), nan_to_null=True)

    def text_cells(self) -> pl.Series:
        """Null where a cell is not text."""
        return self.texts.gather(self._values_of(self.holds(Kind.TEXT)).cast(pl.Int64))

    def marked_text(self) -> pl.Series:
        """The text, with a mere "0" for a cell that holds something else."""
        return self.text_cells().set(pl.Series(~self.holds(Kind.TEXT) & ~self.holds(Kind.EMPTY)), "0")

    def stored_values(self) -> pl.Series:
        """Null where a cell is text."""
        return self._values_of(~self.holds(Kind.TEXT) & ~self.holds(Kind.EMPTY))

    @property
    def mixes_dates_and_amounts(self) -> bool:
        """As when a spreadsheet has turned 1.5 into the first of May. Neither kind can stand for the other."""
        dates, numbers = (self.values[self.holds(kind)] for kind in (Kind.DATE, Kind.NUMBER))
        return bool(np.any(dates >= _FIRST_REAL_DAY) and np.any(numbers < _FIRST_REAL_DAY))

    def typed_cells(self) -> pl.Series:
        """Null where a cell is text. The commonest kind decides, since a cell's format is easily lost or picked up."""
        if self.mixes_dates_and_amounts:
            return self.typed_cells_as_text()
        values, numbers = self.stored_values(), np.sum(self.holds(Kind.NUMBER))
        if np.sum(self.holds(Kind.DATE)) > numbers:
            dates = from_serial_days(values)
            return dates.dt.time() if dates.dtype == pl.Datetime and (values < 1).all() else dates
        if np.sum(self.holds(Kind.DURATION)) > numbers:
            return (values * _MICROSECONDS_IN_DAY).round().cast(pl.Int64).cast(pl.Duration("us"))
        is_whole = ((values % 1 == 0) & (values.abs() < _LARGEST_WHOLE)).all()
        return values.cast(pl.Int64) if is_whole else values

    def typed_cells_as_text(self) -> pl.Series:
        """Much as the user sees them. Null where a cell is text."""
        numbers = self._values_of(self.holds(Kind.NUMBER) | self.holds(Kind.DURATION))
        dates = from_serial_days(self._values_of(self.holds(Kind.DATE)))
        return numbers.cast(pl.String).str.strip_suffix(".0").fill_null(dates.cast(pl.String))


@dataclass(frozen=True)
class Sheet:
    """A grid of just the rows and columns that hold anything, so that a stray cell far away costs nothing."""

    book: Book
    name: str
    kinds: NDArray[np.uint8]
    values: Floats
    """Both have the shape (column, row)."""
    texts: pl.Series
    row_numbers: Ints
    column_numbers: Ints
    """Their places in the sheet."""

    @classmethod
    def read(cls, book: Book, name: str) -> Self:
        rows, columns, cell_kinds, cell_values, texts = book.cells(name)
        row_numbers, row_index = np.unique(rows, return_inverse=True)
        column_numbers, column_index = np.unique(columns, return_inverse=True)
        shape = len(column_numbers), len(row_numbers)
        if shape[0] * shape[1] > MAX_CELLS:
            raise ValueError(
                f'the sheet "{name}" fills {shape[0]:,} columns of {shape[1]:,} rows, over {MAX_CELLS:,} cells.'
            )
        kinds, values = np.zeros(shape, dtype=np.uint8), np.zeros(shape)
        kinds[column_index, row_index], values[column_index, row_index] = cell_kinds, cell_values
        places = row_numbers.astype(np.int64), column_numbers.astype(np.int64)
        return cls(book, name, kinds, values, pl.Series(texts, dtype=pl.String), *places)

    def _column(self, column: int, rows: slice | Mask) -> _Column:
        return _Column(self.kinds[column, rows], self.values[column, rows], self.texts)

    @property
    def height(self) -> int:
        return len(self.row_numbers)

    @cached_property
    def _head(self) -> list[tuple[str | None, ...]]:
        columns = [self._column(column, slice(_HEAD_ROWS)) for column in range(len(self.kinds))]
        return list(zip(*(one.text_cells().fill_null(one.typed_cells_as_text()) for one in columns), strict=True))

    @cached_property
    def _header_row(self) -> int:
        return find_header(self._head)

    @property
    def header(self) -> list[str]:
        return [cell.strip() for cell in self._head[self._header_row] if cell]

    @property
    def has_figures(self) -> bool:
        """Whether some column holds mostly numbers or dates, stored as such or as text. A sheet of notes has none."""
        for cells in zip(*self._head[self._header_row + 1 :], strict=True):
            column = pl.Series(cells, dtype=pl.String)
            if 2 * column.str.contains(r"^\W*\d[\d\W]*$").sum() > len(column):
                return True
        return False

    def table(self, conventions: Conventions) -> pl.DataFrame:
        columns = self._with_merged_labels(conventions)._body()
        # Text is read as in any file. Columns without any go along, as their fractions tell of the decimal mark.
        has_text = {name: column.holds(Kind.TEXT).any() for name, column in columns.items()}
        frame = pl.DataFrame(
            {name: c.text_cells() if has_text[name] else c.typed_cells() for name, c in columns.items()}
        )
        read = convert(frame, conventions)
        joined = {name: _joined(name, column, read[name], conventions) for name, column in columns.items()}
        return pl.DataFrame(read.to_dict() | joined)

    def _body(self) -> dict[str, _Column]:
        """The columns below the header. Jottings that share no row with a named column are left out."""
        header, is_filled = self._head[self._header_row], self.kinds != Kind.EMPTY
        is_named = np.array([cell is not None for cell in header])
        rows = is_filled[is_named].any(axis=0) & (np.arange(self.height) > self._header_row)
        columns = np.flatnonzero(is_named | is_filled[:, rows].any(axis=1)).tolist()
        offsets = self.column_numbers - self.column_numbers[0]
        names = column_names([header[column] or f"column_{offsets[column] + 1}" for column in columns])
        cells = {name: self._column(column, rows).marked_text() for name, column in zip(names, columns, strict=True)}
        rows[rows] = data_rows(pl.DataFrame(cells), np.diff(self.row_numbers[rows], prepend=-1) > 1)
        return {name: self._column(column, rows) for name, column in zip(names, columns, strict=True)}

    def _with_merged_labels(self, conventions: Conventions) -> Self:
        """A label or date that is merged over several rows belongs to each. An amount would be counted twice."""
        is_empty = self.kinds[:, self._header_row + 1 :] == Kind.EMPTY
        # Finding the merged cells reads the sheet again, so it is done only if there may be some.
        if not np.any(is_empty[:, 1:] & ~is_empty[:, :-1]):
            return self
        kinds, values, header = self.kinds.copy(), self.values.copy(), self._head[self._header_row]
        columns = {int(number): column for column, number in enumerate(self.column_numbers)}
        for column_number, first_row, last_row in self.book.merged_downwards(self.name):
            first, end = np.searchsorted(self.row_numbers, [first_row, last_row + 1])
            if (column := columns.get(column_number)) is None or not self._header_row < first < end:
                continue
            is_word = kinds[column, first] == Kind.TEXT and not self._is_amount(self.texts[int(values[column, first])])
            if is_word or kinds[column, first] == Kind.DATE or conventions.keep_text((header[column] or "").strip()):
                kinds[column, first:end], values[column, first:end] = kinds[column, first], values[column, first]
        return replace(self, kinds=kinds, values=values)

    @staticmethod
    def _is_amount(text: str) -> bool:
        return re.fullmatch(r"[^\w]*\d[\d., ']*[^\w]*", text) is not None and not looks_like_date(pl.Series([text]))[0]


def _joined(name: str, column: _Column, read: pl.Series, conventions: Conventions) -> pl.Series:
    """One type for a whole column, given what its text was `read` as."""
    read, typed = read.alias(""), column.typed_cells()
    if not column.holds(Kind.TEXT).any() or read.null_count() == len(read):
        return column.typed_cells_as_text() if conventions.keep_text(name) and typed.dtype.is_numeric() else typed
    if typed.null_count() == len(typed):
        # An ods file stores its dates as text, with a time.
        return read.dt.date() if read.dtype == pl.Datetime and (read.dt.truncate("1d") == read).all() else read
    if read.dtype.is_numeric() and typed.dtype.is_numeric():
        return typed.fill_null(read)
    if read.dtype in (pl.Date, pl.Datetime) and typed.dtype in (pl.Date, pl.Datetime):
        if conventions.wanted(name):
            _refuse_half_swapped(name, typed.drop_nulls(), read.drop_nulls())
        return typed.fill_null(read)
    return (read if read.dtype == pl.String else column.text_cells()).fill_null(column.typed_cells_as_text())


def _refuse_half_swapped(name: str, stored: pl.Series, written: pl.Series) -> None:
    """A spreadsheet that expects the month first converts 01/02/2024 wrongly, and leaves 13/02/2024 as text."""
    stored, written = stored.cast(pl.Date), written.cast(pl.Date)
    if (stored.dt.day() > _MONTHS).any() or (written.dt.day() <= _MONTHS).any():
        return
    swapped = stored.dt.strftime("%Y-%d-%m").str.to_date("%Y-%m-%d")
    as_stored, as_swapped = (np.ptp(pl.concat([dates, written]).to_numpy()) for dates in (stored, swapped))
    # In a history of a year or more, swapping would not shorten the span; but no chance splits so many days so neatly.
    if as_swapped < as_stored or min(stored.n_unique(), written.n_unique()) > _MONTHS:
        raise ValueError(
            f'column "{name}" has text for the days after the 12th of each month, and dates for the others. A '
            "spreadsheet leaves that when it has swapped their day and month. Use the original export, as CSV."
        )
