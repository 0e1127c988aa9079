"""Conversion of one sheet's cells to a table. A stored number or date keeps its value even in a column with text."""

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

# The limit on non-empty rows times non-empty columns. Each cell takes nine bytes.
MAX_CELLS = 500_000_000
# The header is looked for in this many filled rows.
_HEAD_ROWS = 200
# Whole numbers beyond this are not exact as floats.
_MAX_EXACT_INTEGER = 2**53
_MICROSECONDS_IN_DAY = 86_400e6
_MONTHS = 12
# The serial day of 1950-01-01. A date cell with a smaller value is a number that was formatted as a date by accident.
_MIN_PLAUSIBLE_SERIAL_DAY = 18_264


@dataclass(frozen=True)
class _Column:
    """One column of a sheet: each cell's `Kind` and numeric value, and the strings that text cells index."""

    kinds: NDArray[np.uint8]
    values: Floats
    texts: pl.Series

    def holds(self, kind: Kind) -> Mask:
        """Return a mask of the cells of this kind."""
        return self.kinds == kind

    def _values_of(self, cells: Mask) -> pl.Series:
        """Return the values of the cells in the mask, and null elsewhere."""
        return pl.Series(np.where(cells, self.values, np.nan), nan_to_null=True)

    def text_cells(self) -> pl.Series:
        """Return the string of each text cell, and null for other cells."""
        return self.texts.gather(self._values_of(self.holds(Kind.TEXT)).cast(pl.Int64))

    def text_with_placeholders(self) -> pl.Series:
        """Return the string of each text cell, null for empty cells, and the placeholder "0" for all others."""
        return self.text_cells().set(pl.Series(~self.holds(Kind.TEXT) & ~self.holds(Kind.EMPTY)), "0")

    def stored_values(self) -> pl.Series:
        """Return the raw value of each number, date or duration, and null for text and empty cells."""
        return self._values_of(~self.holds(Kind.TEXT) & ~self.holds(Kind.EMPTY))

    @property
    def mixes_dates_and_amounts(self) -> bool:
        """Return whether the column has both real dates and numbers too small to be dates.

        This happens when a spreadsheet has turned 1.5 into the first of May. Neither kind converts to the other.
        """
        dates, numbers = (self.values[self.holds(kind)] for kind in (Kind.DATE, Kind.NUMBER))
        return bool(np.any(dates >= _MIN_PLAUSIBLE_SERIAL_DAY) and np.any(numbers < _MIN_PLAUSIBLE_SERIAL_DAY))

    def typed_cells(self) -> pl.Series:
        """Return the non-text cells as numbers, dates, times or durations, and null for text cells.

        The most common kind decides the type, since a cell's format is easily lost or applied by accident. A column
        that mixes dates and amounts is returned as text.
        """
        if self.mixes_dates_and_amounts:
            return self.typed_cells_as_text()
        values, numbers = self.stored_values(), np.sum(self.holds(Kind.NUMBER))
        if np.sum(self.holds(Kind.DATE)) > numbers:
            dates = from_serial_days(values)
            return dates.dt.time() if dates.dtype == pl.Datetime and (values < 1).all() else dates
        if np.sum(self.holds(Kind.DURATION)) > numbers:
            return (values * _MICROSECONDS_IN_DAY).round().cast(pl.Int64).cast(pl.Duration("us"))
        is_whole = ((values % 1 == 0) & (values.abs() < _MAX_EXACT_INTEGER)).all()
        return values.cast(pl.Int64) if is_whole else values

    def typed_cells_as_text(self) -> pl.Series:
        """Return the non-text cells as strings, much as the spreadsheet shows them, and null for text cells."""
        numbers = self._values_of(self.holds(Kind.NUMBER) | self.holds(Kind.DURATION))
        dates = from_serial_days(self._values_of(self.holds(Kind.DATE)))
        return numbers.cast(pl.String).str.strip_suffix(".0").fill_null(dates.cast(pl.String))


@dataclass(frozen=True)
class Sheet:
    """One sheet's cells as a grid of only its non-empty rows and columns, so that a far stray cell costs nothing."""

    book: Book
    name: str
    kinds: NDArray[np.uint8]
    values: Floats
    """Each cell's numeric value. Like `kinds`, it has the shape (column, row)."""
    texts: pl.Series
    row_numbers: Ints
    """The position in the sheet of each row of the grid."""
    column_numbers: Ints
    """The position in the sheet of each column of the grid."""

    @classmethod
    def read(cls, book: Book, name: str) -> Self:
        """Load the named sheet of a workbook. Raise a `ValueError` if its grid has more than `MAX_CELLS` cells."""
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
        """Return the cells of one column of the grid in the selected rows."""
        return _Column(self.kinds[column, rows], self.values[column, rows], self.texts)

    @property
    def height(self) -> int:
        """Return the number of non-empty rows, including the header."""
        return len(self.row_numbers)

    @cached_property
    def _head(self) -> list[tuple[str | None, ...]]:
        """Return the first `_HEAD_ROWS` non-empty rows, with every cell as text or None."""
        columns = [self._column(column, slice(_HEAD_ROWS)) for column in range(len(self.kinds))]
        return list(zip(*(one.text_cells().fill_null(one.typed_cells_as_text()) for one in columns), strict=True))

    @cached_property
    def _header_row(self) -> int:
        """Return the index of the header among the non-empty rows."""
        return find_header(self._head)

    @property
    def header(self) -> list[str]:
        """Return the trimmed text of the header row's non-empty cells."""
        return [cell.strip() for cell in self._head[self._header_row] if cell]

    @property
    def has_numeric_column(self) -> bool:
        """Return whether some column is mostly numbers or dates, even stored as text. A sheet of notes has none."""
        for cells in zip(*self._head[self._header_row + 1 :], strict=True):
            column = pl.Series(cells, dtype=pl.String)
            if 2 * column.str.contains(r"^\W*\d[\d\W]*$").sum() > len(column):
                return True
        return False

    def table(self, conventions: Conventions) -> pl.DataFrame:
        """Return the sheet's data as a frame with named, typed columns."""
        columns = self._with_merged_labels(conventions)._data_columns()
        # Text cells are parsed as in any other file. Columns without text are passed too, since their fractions are
        # evidence of the decimal mark.
        has_text = {name: column.holds(Kind.TEXT).any() for name, column in columns.items()}
        frame = pl.DataFrame(
            {name: c.text_cells() if has_text[name] else c.typed_cells() for name, c in columns.items()}
        )
        read = convert(frame, conventions)
        joined = {
            name: _merge_stored_and_parsed(name, column, read[name], conventions) for name, column in columns.items()
        }
        return pl.DataFrame(read.to_dict() | joined)

    def _data_columns(self) -> dict[str, _Column]:
        """Return the data rows below the header, by column name.

        Totals are left out, and so are side notes that share no row with a named column.
        """
        header, is_filled = self._head[self._header_row], self.kinds != Kind.EMPTY
        is_named = np.array([cell is not None for cell in header])
        rows = is_filled[is_named].any(axis=0) & (np.arange(self.height) > self._header_row)
        columns = np.flatnonzero(is_named | is_filled[:, rows].any(axis=1)).tolist()
        offsets = self.column_numbers - self.column_numbers[0]
        names = column_names([header[column] or f"column_{offsets[column] + 1}" for column in columns])
        cells = {
            name: self._column(column, rows).text_with_placeholders()
            for name, column in zip(names, columns, strict=True)
        }
        rows[rows] = data_rows(pl.DataFrame(cells), np.diff(self.row_numbers[rows], prepend=-1) > 1)
        return {name: self._column(column, rows) for name, column in zip(names, columns, strict=True)}

    def _with_merged_labels(self, conventions: Conventions) -> Self:
        """Return the sheet with each vertically merged label or date copied into all the rows that it spans.

        A merged amount stays in its first row, since copies would be counted twice.
        """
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
        """Return whether the text is a number, perhaps with a currency sign, and not a date."""
        return re.fullmatch(r"[^\w]*\d[\d., ']*[^\w]*", text) is not None and not looks_like_date(pl.Series([text]))[0]


def _merge_stored_and_parsed(name: str, column: _Column, read: pl.Series, conventions: Conventions) -> pl.Series:
    """Return one series of a single type from a sheet's column that may hold text cells among numbers or dates.

    `read` holds the column's text cells after parsing. If their type does not agree with that of the other cells, the
    whole column is returned as text. Raise a `ValueError` if a used column seems to have swapped days and months.
    """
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
            _check_day_and_month_not_swapped(name, typed.drop_nulls(), read.drop_nulls())
        return typed.fill_null(read)
    return (read if read.dtype == pl.String else column.text_cells()).fill_null(column.typed_cells_as_text())


def _check_day_and_month_not_swapped(name: str, stored: pl.Series, written: pl.Series) -> None:
    """Raise a `ValueError` if a spreadsheet seems to have swapped day and month in the dates that it converted.

    One that expects the month first converts 01/02/2024 wrongly, and leaves 13/02/2024 as text. `stored` holds the date
    cells, and `written` the dates that were parsed from text cells.
    """
    stored, written = stored.cast(pl.Date), written.cast(pl.Date)
    if (stored.dt.day() > _MONTHS).any() or (written.dt.day() <= _MONTHS).any():
        return
    swapped = stored.dt.strftime("%Y-%d-%m").str.to_date("%Y-%m-%d")
    as_stored, as_swapped = (np.ptp(pl.concat([dates, written]).to_numpy()) for dates in (stored, swapped))
    # In a history of a year or more, swapping would not shorten the span. But so many dates do not split at the 12th by
    # chance.
    if as_swapped < as_stored or min(stored.n_unique(), written.n_unique()) > _MONTHS:
        raise ValueError(
            f'column "{name}" has text for the days after the 12th of each month, and dates for the others. A '
            "spreadsheet leaves that when it has swapped their day and month. Use the original export, as CSV."
        )
