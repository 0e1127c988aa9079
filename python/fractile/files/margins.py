"""Rows that are not data, though they lie in or under a table: repeated headers, a total, and closing notes."""

import re
import warnings

import numpy as np
import polars as pl

from fractile._types import Mask

# A total and closing notes are looked for in this many rows at the end.
_LAST_ROWS = 12
_TOTAL = re.compile(r"(grand |gesamt)?(totals?|totale|totaal|sum|summe|gesamt|ergebnis):?", re.IGNORECASE)


def data_rows(cells: pl.DataFrame, follows_gap: Mask | None = None) -> Mask:
    """Which rows are data. Cells that are not text may be anything but null.

    `follows_gap` marks the rows after an empty one, if the empty ones are not among `cells`.
    """
    is_data = ~_repeats_header(cells)
    start = max(0, len(cells) - _LAST_ROWS)
    filled = {start + k: _filled(row) for k, row in enumerate(cells[start:].iter_rows())}
    rows = [row for row, found in filled.items() if found]

    notes: list[int] = []
    while len(rows) > 1 and cells.width > 1 and _is_note(filled[rows[-1]]):
        notes.insert(0, rows.pop())
    # Only a gap tells a note from a last row that lacks its values.
    if notes and (rows[-1] + 1 < notes[0] or (follows_gap is not None and follows_gap[notes[0]])):
        is_data[notes] = False
    elif notes:
        return is_data

    if len(rows) > 1:
        column, label = next(iter(filled[rows[-1]].items()))
        is_total = isinstance(label, str) and _TOTAL.fullmatch(label.strip())
        if is_total and (cells.to_series(column).alias("") == label).sum() == 1:
            warnings.warn(f'The last row, "{label}", is taken for a total and left out.', stacklevel=1)
            is_data[rows[-1]] = False
    return is_data


def _filled(row: tuple[object, ...]) -> dict[int, object]:
    return {k: cell for k, cell in enumerate(row) if cell is not None and str(cell).strip()}


def _is_note(filled: dict[int, object]) -> bool:
    """One cell, of several words."""
    return len(filled) == 1 and all(isinstance(cell, str) and len(cell.split()) > 1 for cell in filled.values())


def _repeats_header(cells: pl.DataFrame) -> Mask:
    """As exports do that were joined end to end."""
    repeats = np.full(len(cells), cells.width > 1)
    for column in cells:
        if column.dtype != pl.String or not repeats.any():
            return np.zeros(len(cells), dtype=bool)
        repeats &= (column.alias("") == column.name).fill_null(False).to_numpy()
    return repeats
