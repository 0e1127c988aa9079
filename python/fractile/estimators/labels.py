"""One-hot encoding of categorical columns. Each label but the first, which is the baseline, has a term of its own."""

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from fractile._checks import MISTAKEN_SHARE, WHOLE_WITH_ZEROS, quoted
from fractile._numbers import as_array, library_of
from fractile._types import Floats, Ints
from fractile.solvers.sparse import SparseTable

_UNSEEN = -1
# Up to this many labels raise no suspicion that a column is a quantity, even in a few rows.
_FEW_LABELS = 20


def label_text(value: Any) -> str:
    """Return the text by which a label is compared: 7, 7.0 and "7" agree, and so do a date and its midnight."""
    if isinstance(value, str):
        return str(value)
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = value.astype(f"{value.dtype.kind}8[us]").item()
    if isinstance(value, timedelta):
        return str(timedelta(value.days, value.seconds, value.microseconds))
    is_whole = isinstance(value, float | np.floating | Decimal) and float(value).is_integer() and value == int(value)
    if is_whole or isinstance(value, int | np.integer | np.bool_):
        return str(int(value))
    return str(value).removesuffix(" 00:00:00")


@dataclass(frozen=True)
class DistinctValues:
    """A column as its distinct values and an index into them for each row."""

    names: list[str]
    """The distinct values in order, as text."""
    places: Ints
    """Each row's position in `names`, or -1 if its value is missing."""

    @classmethod
    def of(cls, column: Any, label: str) -> Self:
        """Find the distinct values of a column, which `label` names in messages.

        Their order is the one that the column's type declares, or else that of its numbers or its text.
        """
        try:
            values, places, is_ordered = _factorised(column)
        except TypeError:
            raise _nested_column_error(label) from None
        names = [label_text(value) for value in values]
        is_numeric = all(isinstance(value, Real) for value in values)
        keys: Sequence[Any] = range(len(names)) if is_ordered else values if is_numeric else names
        ranks: dict[str, int] = {}
        for k in sorted(range(len(names)), key=keys.__getitem__):
            ranks.setdefault(names[k], len(ranks))
        return cls(list(ranks), np.array([*(ranks[name] for name in names), -1])[places])

    def look_categorical(self) -> bool:
        """Return whether a text column should be treated as categorical, and not as numbers.

        That is so if every value is a string of digits, as codes are, or if at least the share `MISTAKEN_SHARE` of the
        non-missing rows cannot be read as numbers.
        """
        if all(name.strip().isdigit() for name in self.names):
            return bool(self.names)
        is_word = np.array([not _is_number(name) for name in self.names])
        return bool(is_word[self.places[self.places >= 0]].mean() >= MISTAKEN_SHARE)


def codes_of(column: Any, label: str) -> Ints:
    """Return a small integer code for each row's label, or -1 where it is missing. The codes may have gaps."""
    is_plain = getattr(column.dtype, "kind", "") in ("i", "u") or str(column.dtype) in ("Int32", "Int64", "UInt32")
    if is_plain and (array := as_array(column)).dtype.kind in "iu":
        # Whole numbers in a narrow range need no sorting.
        least, most = int(array.min()), int(array.max())
        if most - least < min(len(array), np.iinfo(array.dtype).max):
            return (array - array.dtype.type(least)).astype(np.int64, copy=False)
    try:
        return _factorised(column).places
    except TypeError:
        raise _nested_column_error(label) from None


def _nested_column_error(label: str) -> ValueError:
    """Return the error for a categorical column whose cells hold several values each."""
    return ValueError(f"{label} has several values in each row, so it cannot hold labels.")


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


class _Factorised(NamedTuple):
    """A column's distinct values, each row's position among them (-1 if missing), and whether they are in order."""

    values: Sequence[Any]
    """The distinct values."""
    places: Ints
    is_ordered: bool


def _factorised(column: Any) -> _Factorised:
    """Split a pandas, polars or NumPy column into distinct values and row codes. Raise TypeError if it is nested."""
    if library_of(column) == "pandas":
        if hasattr(column.dtype, "categories"):
            categorical = getattr(column, "array", column)
            return _Factorised(list(categorical.categories), categorical.codes.astype(np.int64), True)
        places, values = column.factorize()
        return _Factorised(list(values.to_numpy() if values.dtype.kind == "f" else values), places, False)
    if library_of(column) == "polars" and str(column.dtype).startswith(("String", "Categorical", "Enum")):
        import polars as pl

        column, is_ordered = column.alias(""), isinstance(column.dtype, pl.Enum)
        if not is_ordered:
            column = column.cast(pl.String)
            column = column.cast(pl.Enum(column.drop_nulls().unique()))
        places = column.to_physical().cast(pl.Int64).fill_null(-1).to_numpy()
        return _Factorised(column.dtype.categories.to_list(), places, is_ordered)
    # NumPy would make floats of integers beside a null, and long codes would then run together.
    needs_objects = library_of(column) == "polars" and (column.null_count() or "128" in str(column.dtype))
    array = np.fromiter(column, object) if needs_objects else as_array(column)
    if array.ndim != 1:
        raise TypeError
    if array.dtype == object:
        seen: dict[Any, int] = {}
        places = np.array([-1 if _is_missing(cell) else seen.setdefault(cell, len(seen)) for cell in array], dtype=int)
        return _Factorised(list(seen), places, False)
    is_present = array == array
    values, places = np.unique(array[is_present], return_inverse=True)
    all_places = np.full(len(array), -1)
    all_places[is_present] = places
    return _Factorised(list(values), all_places, True)


def _is_missing(cell: Any) -> bool:
    return cell is None or type(cell).__name__ == "NAType" or bool(cell != cell)


@dataclass(frozen=True)
class Labels:
    """The categories that a column had in the fit, and each one's share of the total weight."""

    names: list[str]
    shares: Floats
    baselines: int
    """One if the first label has no term, and otherwise zero."""

    @classmethod
    def learn(cls, column: DistinctValues, weights: Floats | None, *, has_baseline: bool) -> Self:
        """Return the categories of a training column. One whose rows have no weight is left out, and so is unseen."""
        masses = np.bincount(column.places, weights, len(column.names))
        names = [name for name, mass in zip(column.names, masses, strict=True) if mass]
        # A lone label keeps its term, which the fit then names as redundant.
        return cls(names, masses[masses > 0] / masses.sum(), int(has_baseline and len(names) > 1))

    def term_names(self, column: str) -> list[str]:
        """Return the name `column=label` for each category but the baseline."""
        return [f"{column}={name}" for name in self.names[self.baselines :]]

    def codes(self, column: DistinctValues) -> Ints:
        """Return each row's position in `names`, or -1 for a label that the fit did not see."""
        known = {name: code for code, name in enumerate(self.names)}
        if any(name not in known for name in column.names):
            known = {_without_decimal_zeros(name): code for name, code in known.items()} | known
        codes = [
            known[name] if name in known else known.get(_without_decimal_zeros(name), _UNSEEN) for name in column.names
        ]
        return np.array(codes)[column.places]


def _without_decimal_zeros(name: str) -> str:
    """Return "7" for "7.0", since the text of a whole number depends on the program that saved it."""
    return re.sub(WHOLE_WITH_ZEROS, r"\1", name)


def term_counts(labels: Mapping[int, Labels], width: int) -> Ints:
    """Return the number of terms for each of the `width` columns of X, which is one unless it is categorical."""
    counts = np.ones(width, dtype=np.int64)
    counts[list(labels)] = [len(known.names) - known.baselines for known in labels.values()]
    return counts


def warn_if_quantity(column: DistinctValues, label: str, how_to_declare: str = "name it in categorical") -> None:
    """Warn if a column that is categorical only by its type has so many labels that it may be a quantity."""
    if len(column.names) > max(_FEW_LABELS, len(column.places) / 2):
        message = (
            f"{label} is taken as labels, and has {len(column.names):,} of them in {len(column.places):,} rows. If it "
            f"is a quantity, make it numeric. If they are labels, {how_to_declare}."
        )
        warnings.warn(message, UserWarning, stacklevel=6)


def warn_of_unseen(column: DistinctValues, codes: Ints, label: str) -> None:
    """Warn if any of the column's `codes` marks a label that the fit did not see."""
    if (unseen := codes == _UNSEEN).any():
        names = quoted(column.names[place] for place in np.unique(column.places[unseen]))
        message = (
            f"{label} has labels that the fit did not see: {names}. Rows with these ({unseen.sum():,}) get the mean "
            "effect of the known labels, by their weight in the fit."
        )
        warnings.warn(message, UserWarning, stacklevel=5)


def one_hot_encode(table: Floats | SparseTable, labels: Mapping[int, Labels], codes: Mapping[int, Ints]) -> SparseTable:
    """Return `table` with each categorical column replaced by the indicators of its labels, except the baseline.

    `labels` and `codes` are keyed by column position. `codes` gives each row's index among that column's labels, or -1
    for a label that the fit did not see. Such a label is encoded as the mean of the known ones, weighted by their
    shares of the training rows.
    """
    counts = term_counts(labels, table.shape[1])
    has_labels = np.isin(np.arange(table.shape[1]), list(labels))
    firsts = np.cumsum([0, *counts[has_labels]])
    all_codes, baselines = np.column_stack([codes[j] for j in labels]), [known.baselines for known in labels.values()]
    has_term = all_codes >= baselines
    starts, columns = np.append(0, np.cumsum(has_term.sum(axis=1))), (all_codes + (firsts[:-1] - baselines))[has_term]
    indicators = sparse.csr_array((np.ones(len(columns)), columns, starts), shape=(len(table), firsts[-1]))
    blends = None
    if (unseen := all_codes == _UNSEEN).any():
        shares = sparse.block_diag([known.shares[None, known.baselines :] for known in labels.values()])
        blends = sparse.csr_array(unseen.astype(float)), sparse.csr_array(shares)
    label_places, first_terms = np.flatnonzero(np.repeat(has_labels, counts)), np.cumsum(counts) - counts
    if isinstance(table, np.ndarray):
        return SparseTable(table[:, ~has_labels], indicators, np.append(first_terms[~has_labels], label_places), blends)
    # The columns of labels hold zeros in `table`, and so are among its sparse ones.
    of_dense, of_sparse = np.split(table.places, [table.dense.shape[1]])
    is_kept = ~has_labels[of_sparse]
    entries = sparse.csr_array(sparse.hstack([indicators, table.sparse[:, is_kept]], format="csr")).sorted_indices()
    if blends is not None:
        blends[1].resize(len(labels), entries.shape[1])
    places = np.concatenate([first_terms[of_dense], label_places, first_terms[of_sparse[is_kept]]])
    return SparseTable(table.dense, entries, places, blends)
