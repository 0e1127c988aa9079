"""Reading of spreadsheet workbooks, including the choice of sheet."""

import re
import warnings

import polars as pl

from fractile._checks import plain_name, quoted
from fractile.files.books import Book
from fractile.files.cells import Conventions
from fractile.files.margins import TOTAL_WORD
from fractile.files.sheets import Sheet


def read_workbook(content: bytes, sheet: str | int | None, conventions: Conventions) -> pl.DataFrame:
    """Return the table in the given sheet of a workbook or, if `sheet` is None, in its only sheet of data."""
    book = Book(content)
    chosen = _find_data_sheet(book, conventions) if sheet is None else Sheet.read(book, _sheet_name(book, sheet))
    if not chosen.height:
        raise ValueError("it is empty.")
    return chosen.table(conventions)


def _sheet_name(book: Book, sheet: str | int) -> str:
    """Return the name of the sheet that the user gave by name or by number from 1, or raise a `ValueError`."""
    names = [name for name, _ in book.sheets()]
    if str(sheet) in names and isinstance(sheet, str):
        return sheet
    if str(sheet).isdecimal() and 1 <= int(sheet) <= len(names):
        return names[int(sheet) - 1]
    if alike := [name for name in names if plain_name(name) == plain_name(str(sheet))]:
        return alike[0]
    raise ValueError(f'it has no sheet "{sheet}". There are {quoted(names)}.')


def _find_data_sheet(book: Book, conventions: Conventions) -> Sheet:
    """Return the workbook's only sheet of data. Raise a `ValueError` if there is none, or more than one.

    Hidden sheets, notes and one named "Totals" are skipped, and so are tables that lack a used column that another has.
    """
    sheets = [Sheet.read(book, name) for name, is_visible in book.sheets() if is_visible]
    filled = [sheet for sheet in sheets if sheet.height > 1] or [sheet for sheet in sheets if sheet.height][:1]
    if not filled:
        raise ValueError("it is empty, but for any hidden sheets. To read one of those, name it (--sheet).")
    tables = filled if len(filled) == 1 else [sheet for sheet in filled if sheet.has_numeric_column] or filled
    tables = [table for table in tables if not re.fullmatch(TOTAL_WORD, plain_name(table.name))] or tables
    if len(tables) == 1:
        return tables[0]
    if conventions.names is not None:
        found = [set(map(plain_name, table.header)) & conventions.names for table in tables]
        complete = [table for table, names in zip(tables, found, strict=True) if names == set.union(*found)]
        if len(complete) == 1:
            warnings.warn(f'Read the sheet "{complete[0].name}", which alone has all the named columns.', stacklevel=1)
            return complete[0]
    raise ValueError(
        f"it has several sheets with data: {quoted(table.name for table in tables)}. Choose one (--sheet)."
    )
