"""Rows are matched by position. A pandas index can show that this is not what the caller meant."""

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

    def require_same_order(self, value: Any, name: str) -> None:
        """Raise if `value` has this index in another order. An index with other labels says nothing of the order."""
        other = _index_of(value)
        if other is None or len(other) != len(self.index) or other.equals(self.index):
            return
        own_codes, other_codes = np.split(self.index.append(other).factorize()[0], 2)
        if (own_codes != other_codes).any() and np.array_equal(np.sort(own_codes), np.sort(other_codes)):
            row = int(np.argmax(own_codes != other_codes))
            raise ValueError(
                f"The index of {name} is in another order than that of {self.source}: row {row} (counting from 0) is "
                f'"{other[row]}" in {name} and "{self.index[row]}" in {self.source}. Rows are matched by position. '
                f"Pass {name}.loc[{self.source}.index] to match them by index, or {name}.to_numpy() if the order is "
                "right."
            )


def common_index(arguments: Mapping[str, Any]) -> RowIndex | None:
    """The first pandas index among these arguments, by name. Raises if a later one has it in another order."""
    first = None
    for name, value in arguments.items():
        if first is not None:
            first.require_same_order(value, name)
        elif (index := _index_of(value)) is not None:
            first = RowIndex(index, name)
    return first


def _index_of(value: Any) -> Any:
    return getattr(value, "index", None) if library_of(value) == "pandas" else None
