"""Records of arrays: frozen dataclasses whose arrays share their first axis. Records may hold records."""

from collections.abc import Callable, Sequence
from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar

import numpy as np

Record = TypeVar("Record")


def map_arrays(function: Callable[..., Any], *records: Record) -> Record:
    """Return a copy of the first record with each array field set to `function` of that field of all the records."""
    first: Any = records[0]
    changes = {}
    for field in fields(first):
        values = [getattr(record, field.name) for record in records]
        if isinstance(values[0], np.ndarray):
            changes[field.name] = function(*values)
        elif is_dataclass(values[0]):
            changes[field.name] = map_arrays(function, *values)
    return replace(first, **changes)


def take(record: Record, index: Any) -> Record:
    """Return a copy of the record with every array indexed by `index`."""
    return map_arrays(lambda array: array[index], record)


def concatenate(records: Sequence[Record]) -> Record:
    """Return one record whose arrays are those of `records`, concatenated along the first axis."""
    return map_arrays(lambda *arrays: np.concatenate(arrays), *records)


def where(first_wins: Any, first: Record, second: Record) -> Record:
    """Return a record with the rows of `first` where the mask `first_wins` is true, and those of `second` elsewhere."""
    return map_arrays(lambda one, other: np.where(first_wins, one.T, other.T).T, first, second)


def put(record: Record, index: Any, part: Record) -> None:
    """Overwrite, in place, the rows at `index` of each array of `record` with the rows of `part`."""
    map_arrays(lambda array, values: array.__setitem__(index, values), record, part)
