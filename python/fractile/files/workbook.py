"""Reading of spreadsheet workbooks, including the choice of sheet, and writing of xlsx files."""

import io
import warnings

import polars as pl

from fractile._checks import plain_name, quoted
from fractile.files.books import Book
from fractile.files.cells import Conventions
from fractile.files.sheets import Sheet

# Excel's limit on the rows of a sheet, minus one for the header.
_MAX_ROWS = 1_048_575
# A spreadsheet shows 15 digits of a number, so a longer key is written as text.
_LARGEST_KEY = 10**15 - 1
# The minimum column width in characters, which leaves room for a date.
_MIN_COLUMN_WIDTH = 12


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

    Hidden sheets and sheets of notes are skipped, and so are tables that lack a used column which another table has.
    """
    sheets = [Sheet.read(book, name) for name, is_visible in book.sheets() if is_visible]
    filled = [sheet for sheet in sheets if sheet.height > 1] or [sheet for sheet in sheets if sheet.height][:1]
    if not filled:
        raise ValueError("it is empty, but for any hidden sheets. To read one of those, name it (--sheet).")
    tables = filled if len(filled) == 1 else [sheet for sheet in filled if sheet.has_numeric_column] or filled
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


def workbook_bytes(frame: pl.DataFrame) -> bytes:
    """Return a frame as the bytes of an xlsx file.

    Cells are written one by one with explicit types, since xlsxwriter would otherwise turn some text into formulas.
    """
    import xlsxwriter

    if len(frame) > _MAX_ROWS:
        raise ValueError(f"A workbook holds at most {_MAX_ROWS:,} rows, not {len(frame):,}. Write CSV or Parquet.")
    file = io.BytesIO()
    with xlsxwriter.Workbook(file, {"in_memory": True, "remove_timezone": True, "nan_inf_to_errors": True}) as book:
        sheet, bold = book.add_worksheet(), book.add_format({"bold": True})
        for k, column in enumerate(frame):
            sheet.write_string(0, k, column.name, bold)
            sheet.set_column(k, k, max(_MIN_COLUMN_WIDTH, len(column.name) + 2))
            column = column.alias("")
            has_long_keys = column.dtype.is_integer() and (column.cast(pl.Float64).abs() > _LARGEST_KEY).any()
            if column.dtype in (pl.Date, pl.Datetime):
                pattern = "yyyy-mm-dd" if column.dtype == pl.Date else "yyyy-mm-dd hh:mm"
                write, style = sheet.write_datetime, book.add_format({"num_format": pattern})
            elif (column.dtype.is_numeric() and not has_long_keys) or column.dtype == pl.Boolean:
                write, style = sheet.write, None
            else:
                write, style, column = sheet.write_string, None, column.cast(pl.String)
            for row, value in enumerate(column, start=1):
                if value is not None:
                    write(row, k, value, style)
        sheet.freeze_panes(1, 0)
    return file.getvalue()
