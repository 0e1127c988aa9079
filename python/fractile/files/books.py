"""Access to a workbook's cells through the Rust reader, plus the details of the file that this reader misses."""

import io
import re
import warnings
import zipfile
from enum import IntEnum
from functools import cached_property
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from fractile import _core
from fractile._types import Floats

Cells = tuple[NDArray[np.uint32], NDArray[np.uint32], NDArray[np.uint8], Floats, list[str]]
"""The row, column, `Kind` and value of each non-empty cell, followed by the sheet's distinct strings."""

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_ODS_TIME = re.compile(r"^PT(\d\d?)H(\d\d)M(\d\d(?:\.\d+)?)S$")
# In a worksheet's XML, a cell's formula <f> comes directly before its saved result <v>.
_RESULT_OF_FORMULA = re.compile(rb"(?:</f>|<f [^>]*/>)<v>([^<]+)</v>")


class Kind(IntEnum):
    """The type of a cell, which says how to interpret its numeric value. The Rust reader uses the same codes."""

    EMPTY = 0
    NUMBER = 1
    TEXT = 2
    """The value is an index into the sheet's distinct strings."""
    DATE = 3
    """The value is the number of days since 1899-12-30."""
    DURATION = 4
    """The value is a length of time in days."""


class Book:
    """An open workbook, which wraps the Rust reader.

    It adds support for merged cells and times of day in ods files, and drops formulas that were never calculated.
    """

    def __init__(self, content: bytes) -> None:
        self._book = _core.Workbook(content)
        self._archive = zipfile.ZipFile(io.BytesIO(content)) if content.startswith(b"PK") else None

    def _read_member(self, name: str) -> bytes:
        """Return the bytes of the named file in the workbook's zip archive, or empty bytes if there is none."""
        return self._archive.read(name) if self._archive and name in self._archive.namelist() else b""

    def sheets(self) -> list[tuple[str, bool]]:
        """Return the name of each sheet, and whether the sheet is visible."""
        return self._book.sheets()

    def cells(self, sheet: str) -> Cells:
        """Return a sheet's non-empty cells. Formulas that were never calculated are dropped with a warning."""
        rows, columns, kinds, values, texts = self._book.cells(sheet)
        texts = [_ODS_TIME.sub(r"\1:\2:\3", text) if text.startswith("PT") else text for text in texts]
        if not self._has_uncalculated_formulas:
            return rows, columns, kinds, values, texts
        formulas = np.array([row << 32 | column for row, column in self._book.formulas(sheet)], dtype=np.int64)
        is_formula = np.isin(rows.astype(np.int64) << 32 | columns, formulas)
        has_result = is_formula & ((values != 0) | (kinds == Kind.TEXT))
        if count := len(formulas) - has_result.sum():
            warnings.warn(
                f'{count:,} formula(s) of the sheet "{sheet}" were never calculated, and are read as empty. '
                "Open the workbook in a spreadsheet, and save it again.",
                stacklevel=1,
            )
        kept = has_result | ~is_formula
        return rows[kept], columns[kept], kinds[kept], values[kept], texts

    @cached_property
    def _has_uncalculated_formulas(self) -> bool:
        """Return whether the workbook was saved without calculating its formulas.

        A program that cannot calculate them requests a recalculation on load, and saves 0 or nothing as most results.
        """
        if not (self._archive and re.search(rb'fullCalcOnLoad="(1|true)"', self._read_member("xl/workbook.xml"))):
            return False
        formulas = results = 0
        for name in self._archive.namelist():
            if name.startswith("xl/worksheets/") and b"</f>" in (content := self._read_member(name)):
                formulas += content.count(b"<f>") + content.count(b"<f ")
                results += sum(result[1] != b"0" for result in _RESULT_OF_FORMULA.finditer(content))
        return 2 * results < formulas

    def merged_downwards(self, sheet: str) -> list[tuple[int, int, int]]:
        """Return the column, first row and last row of each cell that is merged over several rows."""
        content = self._read_member("content.xml")
        return _merged_in_ods(content, sheet) if b"rows-spanned" in content else self._book.merged_downwards(sheet)


def _merged_in_ods(content: bytes, sheet: str) -> list[tuple[int, int, int]]:
    """Return (column, first row, last row) of each vertically merged cell of a sheet, from an ods `content.xml`."""
    merged, row, is_in_sheet = [], 0, False
    for event, element in ElementTree.iterparse(io.BytesIO(content), events=("start", "end")):
        if element.tag == f"{_TABLE}table":
            row, is_in_sheet = 0, event == "start" and element.get(f"{_TABLE}name") == sheet
        elif element.tag == f"{_TABLE}table-row" and event == "end":
            column = 0
            for cell in element if is_in_sheet else ():
                if (span := int(cell.get(f"{_TABLE}number-rows-spanned", 1))) > 1:
                    merged.append((column, row, row + span - 1))
                column += int(cell.get(f"{_TABLE}number-columns-repeated", 1))
            row += int(element.get(f"{_TABLE}number-rows-repeated", 1))
            element.clear()
    return merged
