"""Rows that are not data, though they lie in or under a table: repeated headers, totals, and closing notes."""

import re
import warnings

import numpy as np
import polars as pl

from fractile._types import Mask
from fractile.files.dates import glance, looks_like_date

# A total and closing notes are looked for in this many rows at the end.
_LAST_ROWS = 12
TOTAL_WORD = "(?:totals?|totale|totaal|sum|summe|gesamt|ergebnis)"
_TOTAL = re.compile(rf"(grand |gesamt)?{TOTAL_WORD}:?", re.IGNORECASE)
# As in "Subtotal" and "Gesamtbetrag", but not in "Sumner" or "Consumer".
_NAMES_A_TOTAL = rf"(?i)(\b|sub|grand|zwischen|tages|wochen|monats|teil|end){TOTAL_WORD}\b|\bgesamt"
_STATISTIC = re.compile(r"(average|avg|mean|median|count|min(imum)?|max(imum)?):?", re.IGNORECASE)


def data_rows(cells: pl.DataFrame, follows_gap: Mask | None = None) -> Mask:
    """Which rows are data. Cells that are not text may be anything but null.

    `follows_gap` marks the rows after an empty one, if the empty ones are not among `cells`.
    """
    is_data = ~_repeats_header(cells) & ~_subtotals(cells)
    start = max(0, len(cells) - _LAST_ROWS)
    filled = {start + k: _filled(row) for k, row in enumerate(cells[start:].iter_rows())}
    rows = [row for row, found in filled.items() if found]

    closing: list[int] = []
    while len(rows) > 1 and (_is_note(filled[rows[-1]], cells.width) or _is_summary(filled[rows[-1]], cells)):
        closing.insert(0, rows.pop())
    # Only a gap or a total tells closing rows from last rows that lack their values.
    has_begun, previous = False, rows[-1] if rows else 0
    for row in closing:
        label = str(next(iter(filled[row].values()))).strip()
        if _TOTAL.fullmatch(label):
            warnings.warn(f'The closing row "{label}" is taken for a total and left out.', stacklevel=1)
            has_begun = True
        has_begun |= previous + 1 < row or (follows_gap is not None and bool(follows_gap[row]))
        is_data[row], previous = is_data[row] and not has_begun, row
    return is_data


def _filled(row: tuple[object, ...]) -> dict[int, object]:
    return {k: cell for k, cell in enumerate(row) if cell is not None and str(cell).strip()}


def _is_note(filled: dict[int, object], width: int) -> bool:
    """A lone cell of words, or a caption such as "Source:" with its text."""
    first = next(iter(filled.values()))
    if not isinstance(first, str) or not any(map(str.isalpha, first)) or _TOTAL.fullmatch(first.strip()):
        return False
    return len(filled) == 1 < width or (len(filled) == 2 and first.rstrip().endswith(":"))


def _is_summary(filled: dict[int, object], cells: pl.DataFrame) -> bool:
    """A label such as "Total" that no other row has, and beside it only figures. A brand of that name has more."""
    (column, label), *others = filled.items()
    if not isinstance(label, str) or not (_TOTAL.fullmatch(label.strip()) or _STATISTIC.fullmatch(label.strip())):
        return False
    has_date = looks_like_date(pl.Series([str(cell) for _, cell in others], dtype=pl.String)).any()
    return not has_date and (cells.to_series(column).alias("") == label).sum() == 1


def _subtotals(cells: pl.DataFrame) -> Mask:
    """The rows that a spreadsheet puts under each run of a label, as "Rye Total" under "Rye", and those
    that have such a word in place of their date. The closing rows are left to `data_rows`."""
    found = np.zeros(len(cells), dtype=bool)
    for column in cells.select(pl.col(pl.String, pl.Categorical)):
        labels = column.alias("")
        if 2 * looks_like_date(first := glance(labels)).sum() > len(first):
            found |= labels.cast(pl.String).str.contains(_NAMES_A_TOTAL).fill_null(False).to_numpy()
    if not found[:-_LAST_ROWS].any() and found.sum() == 1:
        found[:] = False
    for column in cells.select(pl.col(pl.String)):
        labels = column.alias("")
        if labels.str.ends_with(" Total").any():
            found |= (labels == labels.forward_fill().shift() + " Total").fill_null(False).to_numpy()
    if found.any():
        warnings.warn(f"{found.sum():,} row(s) of subtotals are left out.", stacklevel=1)
    return found


def _repeats_header(cells: pl.DataFrame) -> Mask:
    """As exports do that were joined end to end."""
    repeats = np.full(len(cells), cells.width > 1)
    for column in cells:
        if column.dtype == pl.Null:
            continue
        if column.dtype not in (pl.String, pl.Categorical) or not repeats.any():
            return np.zeros(len(cells), dtype=bool)
        repeats &= (column.alias("") == column.name).fill_null(False).to_numpy()
    return repeats
