"""Detection of the rows in or below a table that are not data: repeated headers, totals and footnotes."""

import re
import warnings

import numpy as np
import polars as pl

from fractile._types import Mask
from fractile.files.dates import glance, looks_like_date

# A total and closing notes are looked for in this many rows at the end.
_FOOTER_ROWS = 12
TOTAL_WORD = "(?:totals?|totale|totaal|sum|summe|gesamt|ergebnis)"
_TOTAL = re.compile(rf"(grand |gesamt)?{TOTAL_WORD}:?", re.IGNORECASE)
# This matches "Subtotal" and "Gesamtbetrag", but not "Sumner" or "Consumer".
_NAMES_A_TOTAL = rf"(?i)(\b|sub|grand|zwischen|tages|wochen|monats|teil|end){TOTAL_WORD}\b|\bgesamt"
_STATISTIC = re.compile(r"(average|avg|mean|median|count|min(imum)?|max(imum)?):?", re.IGNORECASE)


def data_rows(cells: pl.DataFrame, follows_gap: Mask | None = None) -> Mask:
    """Return a mask of the rows that are data, and not repeated headers, subtotals, or closing totals and notes.

    A cell that is not text may be given as any non-null placeholder. `follows_gap` marks the rows that follow an empty
    row, for use when the empty rows have been removed from `cells`.
    """
    return ~(_repeated_header_rows(cells) | _subtotal_rows(cells) | closing_rows(cells, follows_gap))


def closing_rows(cells: pl.DataFrame, follows_gap: Mask | None = None) -> Mask:
    """Return a mask of the totals and notes below a table, and warn of a total. See `data_rows` for the arguments."""
    is_closing = np.zeros(len(cells), dtype=bool)
    start = max(0, len(cells) - _FOOTER_ROWS)
    filled = {start + k: _non_blank_cells(row) for k, row in enumerate(cells[start:].iter_rows())}
    rows = [row for row, found in filled.items() if found]

    closing: list[int] = []
    while len(rows) > 1 and (_is_note(filled[rows[-1]], cells.width) or _is_summary(filled[rows[-1]], cells)):
        closing.insert(0, rows.pop())
    # Only an empty row or a total distinguishes a footer from final data rows whose values are missing.
    is_in_footer, previous = False, rows[-1] if rows else 0
    for row in closing:
        label = str(next(iter(filled[row].values()))).strip()
        if _TOTAL.fullmatch(label):
            warnings.warn(f'The closing row "{label}" is taken for a total and left out.', stacklevel=1)
            is_in_footer = True
        is_in_footer |= previous + 1 < row or (follows_gap is not None and bool(follows_gap[row]))
        is_closing[row], previous = is_in_footer, row
    return is_closing


def _non_blank_cells(row: tuple[object, ...]) -> dict[int, object]:
    """Return a row's non-blank cells, keyed by column index."""
    return {k: cell for k, cell in enumerate(row) if cell is not None and str(cell).strip()}


def _is_note(filled: dict[int, object], width: int) -> bool:
    """Return whether a row's `filled` cells are a footnote: one cell of words, or "Source:" or the like with text."""
    first = next(iter(filled.values()))
    if not isinstance(first, str) or not any(map(str.isalpha, first)) or _TOTAL.fullmatch(first.strip()):
        return False
    return len(filled) == 1 < width or (len(filled) == 2 and first.rstrip().endswith(":"))


def _is_summary(filled: dict[int, object], cells: pl.DataFrame) -> bool:
    """Return whether a row's `filled` cells are a summary: a label such as "Total" or "Mean", and no date.

    The label must occur only once in its column, since a brand of that name would have more rows.
    """
    (column, label), *others = filled.items()
    if not isinstance(label, str) or not (_TOTAL.fullmatch(label.strip()) or _STATISTIC.fullmatch(label.strip())):
        return False
    has_date = looks_like_date(pl.Series([str(cell) for _, cell in others], dtype=pl.String)).any()
    return not has_date and (cells.to_series(column).alias("") == label).sum() == 1


def _subtotal_rows(cells: pl.DataFrame) -> Mask:
    """Return a mask of the subtotal rows, and warn if there are any.

    These are the rows that a spreadsheet puts below each run of a label, as "Rye Total" below "Rye", and the rows with
    a word such as "Total" in place of their date. A single closing total is left to `data_rows`.
    """
    found = np.zeros(len(cells), dtype=bool)
    for column in cells.select(pl.col(pl.String, pl.Categorical)):
        labels = column.alias("")
        if 2 * looks_like_date(first := glance(labels)).sum() > len(first):
            found |= labels.cast(pl.String).str.contains(_NAMES_A_TOTAL).fill_null(False).to_numpy()
    if not found[:-_FOOTER_ROWS].any() and found.sum() == 1:
        found[:] = False
    for column in cells.select(pl.col(pl.String)):
        labels = column.alias("")
        if labels.str.ends_with(" Total").any():
            found |= (labels == labels.forward_fill().shift() + " Total").fill_null(False).to_numpy()
    if found.any():
        warnings.warn(f"{found.sum():,} row(s) of subtotals are left out.", stacklevel=1)
    return found


def _repeated_header_rows(cells: pl.DataFrame) -> Mask:
    """Return a mask of the rows that repeat the header, as occur when several exports are concatenated."""
    repeats = np.full(len(cells), cells.width > 1)
    for column in cells:
        if column.dtype == pl.Null:
            continue
        if column.dtype not in (pl.String, pl.Categorical) or not repeats.any():
            return np.zeros(len(cells), dtype=bool)
        repeats &= (column.alias("") == column.name).fill_null(False).to_numpy()
    return repeats
