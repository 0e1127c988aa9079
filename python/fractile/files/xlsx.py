"""Writing of xlsx files. Cells are written one by one with explicit types, so that no text becomes a formula."""

import io
import re
from collections.abc import Iterable, Mapping
from typing import Any

import polars as pl

# Excel's limit on the rows of a sheet, minus one for the header, and on the length of a sheet's name.
_MAX_ROWS, _MAX_NAME = 1_048_575, 31
# A spreadsheet shows 15 digits of a number, so a longer key is written as text.
_LARGEST_KEY = 10**15 - 1
# The bounds on a column's width in characters. The least leaves room for a date, and longer text is wrapped.
_MIN_WIDTH, _MAX_WIDTH = 12, 50
_MONEY_COLUMNS = {"cost": "#,##0.00", "order_cost": "#,##0.00", "unit_cost": "#,##0.00##"}


def _sheet_names(wanted: Iterable[str]) -> list[str]:
    """Return the nearest names that sheets can have: short, without some signs, and distinct in any letter case."""
    names, taken = [], {"history"}  # Excel keeps that name for itself.
    for text in wanted:
        base, count = re.sub(r"[\[\]:*?/\\\x00-\x1f]", " ", text).strip("' ") or "Sheet1", 1
        # Excel counts a character beyond the first 65,536 as two.
        base = base.encode("utf-16-le")[: 2 * _MAX_NAME].decode("utf-16-le", "ignore").rstrip("' ")
        name = base
        while name.lower() in taken:
            suffix = f" ({(count := count + 1)})"
            name = (
                base[: max(1, len(base) - max(0, len(base.encode("utf-16-le")) // 2 + len(suffix) - _MAX_NAME))]
                + suffix
            )
        names.append(name)
        taken.add(name.lower())
    return names


def workbook_bytes(sheets: Mapping[str, pl.DataFrame]) -> bytes:
    """Return the bytes of an xlsx file with a sheet for each of these frames, by name."""
    import xlsxwriter

    if (rows := max(map(len, sheets.values()))) > _MAX_ROWS:
        raise ValueError(f"A workbook holds at most {_MAX_ROWS:,} rows, not {rows:,}. Write CSV or Parquet.")
    file = io.BytesIO()
    with xlsxwriter.Workbook(file, {"in_memory": True, "remove_timezone": True, "nan_inf_to_errors": True}) as book:
        for name, frame in zip(_sheet_names(sheets), sheets.values(), strict=True):
            sheet = book.add_worksheet(name)
            for place, column in enumerate(frame):
                _write_column(book, sheet, place, column)
            sheet.freeze_panes(1, 0)
            sheet.repeat_rows(0)
            sheet.set_landscape()
            # A row of totals would be taken for an order by whatever reads the sheet.
            if "unit_cost" in frame.columns and frame.schema.get("cost") == pl.Float64:
                sheet.set_footer(f"&RTotal cost {frame['cost'].sum():,.2f}")
            sheet.fit_to_pages(1, 0)
    return file.getvalue()


def _write_column(book: Any, sheet: Any, place: int, column: pl.Series) -> None:
    """Write a column with its header, in a width and a format that show all of it."""
    name, column, width = column.name, column.alias(""), _MIN_WIDTH
    has_long_keys = column.dtype.is_integer() and (column.cast(pl.Float64).abs() > _LARGEST_KEY).any()
    style: dict[str, Any] = {}
    if column.dtype in (pl.Date, pl.Datetime):
        write, style["num_format"] = sheet.write_datetime, "yyyy-mm-dd" + " hh:mm" * (column.dtype == pl.Datetime)
        width = len(style["num_format"])
    elif column.dtype.is_float() or column.dtype == pl.Boolean:
        write, style = sheet.write, {"num_format": _MONEY_COLUMNS[name]} if name in _MONEY_COLUMNS else {}
    elif column.dtype.is_numeric() and not has_long_keys:
        # By default a barcode would show as 4.00638E+12.
        write, style = sheet.write, {"num_format": "0"} if column.dtype.is_integer() else {}
        width = max(column.cast(pl.String).str.len_chars().fill_null(0), default=0)
    else:
        write, column = sheet.write_string, column.cast(pl.String)
        width = max(column.str.len_chars().fill_null(0), default=0)
        style = {"text_wrap": True} if width > _MAX_WIDTH and name != "note" else {}
    align = "left" if write == sheet.write_string else "right"
    sheet.write_string(0, place, name, book.add_format({"bold": True, "align": align}))
    sheet.set_column(place, place, max(_MIN_WIDTH, len(name) + 2, min(width, _MAX_WIDTH) + 2))
    cell_format = book.add_format(style) if style else None
    for row, value in enumerate(column, start=1):
        if value is not None:
            write(row, place, value, cell_format)
