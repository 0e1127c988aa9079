"""Records of arrays: frozen dataclasses whose arrays share their first axis. Records may hold records."""

from collections.abc import Callable, Sequence
from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar

import numpy as np

Record = TypeVar("Record")


def map_arrays(function: Callable[..., Any], *records: Record) -> Record:
    """The first record, with each array replaced by `function` of that array in every record."""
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
    """The same rows of each array."""
    return map_arrays(lambda array: array[index], record)


def concatenate(records: Sequence[Record]) -> Record:
    return map_arrays(lambda *arrays: np.concatenate(arrays), *records)


def where(first_wins: Any, first: Record, second: Record) -> Record:
    """Each row from the first record or from the second."""
    return map_arrays(lambda one, other: np.where(first_wins, one.T, other.T).T, first, second)


def put(record: Record, index: Any, part: Record) -> None:
    """Overwrite these rows of each array with those of `part`."""
    map_arrays(lambda array, values: array.__setitem__(index, values), record, part)
