"""Excel workbooks, in and out."""

import datetime
from typing import BinaryIO

import polars as pl

from fractile._checks import quoted
from fractile.files.cells import Conventions, convert
from fractile.files.delimited import column_names, find_header

_MAX_ROWS = 1_048_575


def _narrowed(column: pl.Series, conventions: Conventions) -> pl.Series:
    """A workbook stores every number as a fraction, and every date as a time."""
    if column.dtype == pl.Datetime and (column.dt.time() == datetime.time()).all():
        return column.dt.date()
    whole = column.dtype.is_float() and ((column % 1 == 0) & (column.abs() < 2**53)).all()
    column = column.cast(pl.Int64) if whole or column.dtype == pl.Boolean else column
    return column.cast(pl.String) if column.dtype.is_numeric() and conventions.keep_text(column.name) else column


def read_workbook(content: bytes, sheet: str | int | None, conventions: Conventions) -> pl.DataFrame:
    import fastexcel

    try:
        book = fastexcel.read_excel(content)
        names = book.sheet_names
        if sheet is None:
            filled = [name for name in names if book.load_sheet(name, header_row=None).height > 1]
            if len(filled) > 1:
                raise ValueError(f"it has several sheets with data: {quoted(filled)}. Choose one (--sheet).")
            sheet = (filled or names)[0]
        elif sheet not in names:
            if not str(sheet).isdigit() or not 1 <= int(sheet) <= len(names):
                raise ValueError(f'it has no sheet "{sheet}". There are {quoted(names)}.')
            sheet = names[int(sheet) - 1]
        top = book.load_sheet(sheet, header_row=None, skip_rows=0, dtypes="string").to_polars().head(200).rows()
        if not top:
            raise ValueError("it is empty.")
        first = find_header(top)
        body = book.load_sheet(sheet, header_row=None, skip_rows=first + 1, schema_sample_rows=None).to_polars()
    except fastexcel.FastExcelError as error:
        raise ValueError(f"it is not a sound workbook ({str(error).splitlines()[0]}).") from error
    body.columns = column_names(top[first])
    return convert(pl.DataFrame([_narrowed(column, conventions) for column in body]), conventions)


def write_workbook(frame: pl.DataFrame, file: BinaryIO) -> None:
    """Cell by cell, since the library's own guess would turn some text into formulas."""
    import xlsxwriter

    if len(frame) > _MAX_ROWS:
        raise ValueError(f"A workbook holds at most {_MAX_ROWS:,} rows, not {len(frame):,}. Write CSV or Parquet.")
    with xlsxwriter.Workbook(file, {"in_memory": True, "remove_timezone": True, "nan_inf_to_errors": True}) as book:
        sheet, bold = book.add_worksheet(), book.add_format({"bold": True})
        for k, column in enumerate(frame):
            sheet.write_string(0, k, column.name, bold)
            sheet.set_column(k, k, max(12, len(column.name) + 2))
            if column.dtype in (pl.Date, pl.Datetime):
                pattern = "yyyy-mm-dd" if column.dtype == pl.Date else "yyyy-mm-dd hh:mm"
                write, style = sheet.write_datetime, book.add_format({"num_format": pattern})
            elif column.dtype.is_numeric() or column.dtype == pl.Boolean:
                write, style = sheet.write, None
            else:
                write, style, column = sheet.write_string, None, column.cast(pl.String)
            for row, value in enumerate(column, start=1):
                if value is not None:
                    write(row, k, value, style)
        sheet.freeze_panes(1, 0)
