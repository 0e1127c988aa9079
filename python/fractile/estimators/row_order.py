"""Checks that pandas arguments have their indexes in the same order, since rows are matched by position."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fractile._numbers import library_of


@dataclass(frozen=True)
class RowIndex:
    """A pandas index, and the name of the argument that had it."""

    index: Any
    source: str

    def check_order(self, value: Any, name: str, *, stacklevel: int) -> None:
        """Raise if `value` has this index in another order. An index with other labels says nothing of the order.

        If either index is 0, 1, 2, ..., it may have been reset after the rows were shuffled or sorted, and the order
        may well be right. That gets a warning, whose `stacklevel` counts from the caller.
        """
        other = _index_of(value)
        if other is None or len(other) != len(self.index) or other.equals(self.index):
            return
        own_codes, other_codes = np.split(self.index.append(other).factorize()[0], 2)
        if (own_codes == other_codes).all() or not np.array_equal(np.sort(own_codes), np.sort(other_codes)):
            return
        row = int(np.argmax(own_codes != other_codes))
        # With repeated labels, loc would multiply the rows.
        remedy = f"pass {name}.loc[{self.source}.index]" if other.is_unique else "take both from one frame"
        message = (
            f"The index of {name} is in another order than that of {self.source}: row {row} (counting from 0) is "
            f'"{other[row]}" in {name} and "{self.index[row]}" in {self.source}. Rows are matched by position. If that '
            f"is right, as it is when one index was reset, pass {name}.to_numpy(). If only one of the two was sorted "
            f"or shuffled, {remedy}."
        )
        if not _is_row_numbers(self.index) and not _is_row_numbers(other):
            raise ValueError(message)
        warnings.warn(message, UserWarning, stacklevel=stacklevel + 1)


def common_index(arguments: Mapping[str, Any], *, stacklevel: int) -> RowIndex | None:
    """Return the first pandas index among the named arguments, or None, and check that later ones have its order."""
    first = None
    for name, value in arguments.items():
        if first is not None:
            first.check_order(value, name, stacklevel=stacklevel + 1)
        elif (index := _index_of(value)) is not None:
            first = RowIndex(index, name)
    return first


def _index_of(value: Any) -> Any:
    """Return the index of a pandas object, or None for anything else."""
    return getattr(value, "index", None) if library_of(value) == "pandas" else None


def _is_row_numbers(index: Any) -> bool:
    """Return whether a pandas index is 0, 1, 2, ..., as it is after a reset."""
    return index.dtype.kind in "iu" and not index.hasnans and np.array_equal(index, np.arange(len(index)))
