"""A workbook's cells from the core's reader, with what that reader does not see in the file."""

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
"""Each filled cell's row, column, kind and value, and the sheet's distinct texts."""

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_ODS_TIME = re.compile(r"^PT(\d\d?)H(\d\d)M(\d\d(?:\.\d+)?)S$")
# A formula comes before its cell's result.
_RESULT_OF_FORMULA = re.compile(rb"(?:</f>|<f [^>]*/>)<v>([^<]+)</v>")


class Kind(IntEnum):
    """What a cell's value means. The core has the same codes."""

    EMPTY = 0
    NUMBER = 1
    TEXT = 2
    """An index into the sheet's texts."""
    DATE = 3
    """Days since 1899-12-30."""
    DURATION = 4
    """Days."""


class Book:
    """An open workbook. It adds an ods file's merged cells and times of day, and drops uncalculated formulas."""

    def __init__(self, content: bytes) -> None:
        self._book = _core.Workbook(content)
        self._archive = zipfile.ZipFile(io.BytesIO(content)) if content.startswith(b"PK") else None

    def _member(self, name: str) -> bytes:
        return self._archive.read(name) if self._archive and name in self._archive.namelist() else b""

    def sheets(self) -> list[tuple[str, bool]]:
        """Each one's name, and whether it is shown."""
        return self._book.sheets()

    def cells(self, sheet: str) -> Cells:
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
        """A program that cannot calculate asks the spreadsheet to, and saves 0 or nothing as most results."""
        if not (self._archive and re.search(rb'fullCalcOnLoad="(1|true)"', self._member("xl/workbook.xml"))):
            return False
        formulas = results = 0
        for name in self._archive.namelist():
            if name.startswith("xl/worksheets/") and b"</f>" in (content := self._member(name)):
                formulas += content.count(b"<f>") + content.count(b"<f ")
                results += sum(result[1] != b"0" for result in _RESULT_OF_FORMULA.finditer(content))
        return 2 * results < formulas

    def merged_downwards(self, sheet: str) -> list[tuple[int, int, int]]:
        """The column, first row and last row of each cell that is merged over several rows."""
        content = self._member("content.xml")
        return _merged_in_ods(content, sheet) if b"rows-spanned" in content else self._book.merged_downwards(sheet)


def _merged_in_ods(content: bytes, sheet: str) -> list[tuple[int, int, int]]:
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
