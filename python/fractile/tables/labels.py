"""Labels: the values that name a group or a category. They are compared as text."""

import unicodedata
from collections import defaultdict
from collections.abc import Iterable

import numpy as np
import polars as pl

from fractile._checks import WHOLE_WITH_ZEROS, plain_name
from fractile._types import Ints
from fractile.files.cells import bytes_as_text
from fractile.tables.columns import unnamed

BLANK = "(blank)"
"""The label of an empty cell, in a column that only some products or days have."""


def as_labels(column: pl.Series) -> pl.Series:
    """Convert a column to unnamed strings. Whole numbers get no decimal point, unless others in the column need one."""
    column = unnamed(column)
    if column.dtype == pl.Binary:
        return bytes_as_text(column)
    if column.dtype.is_float():
        column = column.fill_nan(None)
    if column.dtype == pl.Boolean or (column.dtype.is_float() and ((column % 1 == 0) & (column.abs() < 2**63)).all()):
        column = column.cast(pl.Int64)
    return column.cast(pl.String)


def match_number_spellings(labels: pl.Series, known: pl.Series) -> pl.Series:
    """Return `labels` with an unknown label such as "7.0" replaced by the `known` label "7", or the reverse.

    Which spelling a number gets depends on the rest of its column, and on the program that saved it.
    """
    strange = labels.drop_nulls().unique()
    strange = strange.filter(~strange.is_in(known.implode()))
    if strange.is_empty():
        return labels
    known = known.drop_nulls().unique(maintain_order=True)
    spellings = dict(zip(_without_trailing_zeros(known), known, strict=True))
    plain = _without_trailing_zeros(strange)
    renames = {label: spellings[bare] for label, bare in zip(strange, plain, strict=True) if bare in spellings}
    return labels.replace(renames) if renames else labels


def _without_trailing_zeros(labels: pl.Series) -> pl.Series:
    """Strip an all-zero fraction from each label, so that "7.0" becomes "7" but "1.10" stays."""
    return labels.str.replace(WHOLE_WITH_ZEROS, "$1")


def first_match(rows: pl.DataFrame, table: pl.DataFrame, keys: list[str]) -> Ints:
    """Return, for each of `rows`, the index of the first row of `table` with the same labels in `keys`, or -1."""
    if not keys:
        return np.zeros(len(rows), dtype=np.int64)
    known = {f"key{k}": as_labels(table[key]) for k, key in enumerate(keys)}
    sought = {
        alias: match_number_spellings(as_labels(rows[key]), known[alias])
        for alias, key in zip(known, keys, strict=True)
    }
    firsts = pl.DataFrame(known).with_row_index("match").unique(list(known), keep="first")
    matches = pl.DataFrame(sought).join(firsts, on=list(known), how="left", maintain_order="left")["match"]
    return matches.cast(pl.Int64).fill_null(-1).to_numpy()


def normalise_label(label: str) -> str:
    """Normalise a label for comparison: fold case and spacing, and turn full-width letters into ordinary ones."""
    return plain_name(unicodedata.normalize("NFKC", label))


def near_duplicates(labels: Iterable[str | None]) -> list[list[str]]:
    """Return the sets of labels that differ only in letter case or spacing, each as a sorted list."""
    spellings: dict[str, set[str]] = defaultdict(set)
    for label in filter(None, labels):
        spellings[normalise_label(label)].add(label)
    return [sorted(alike) for alike in spellings.values() if len(alike) > 1]
