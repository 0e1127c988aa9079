"""Fits of many groups, split into slabs for an executor and for the progress bar."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import fields, replace
from typing import Any, TypeVar

import numpy as np

from fractile._tasks import run_tasks
from fractile._types import Flags
from fractile.solvers.problem import Data

T = TypeVar("T")
_SLAB_ROWS = 100_000


def take(record: T, index: Any) -> T:
    """A dataclass with the same rows of each of its arrays."""
    arrays = {f.name: getattr(record, f.name) for f in fields(record)}  # type: ignore[arg-type]
    return replace(record, **{name: v[index] for name, v in arrays.items() if isinstance(v, np.ndarray)})  # type: ignore[type-var]


def combine(records: list[T], join: Callable[[list[Any]], Any] = np.concatenate) -> T:
    """A dataclass whose arrays are those of `records`, joined."""
    names = [f.name for f in fields(records[0]) if isinstance(getattr(records[0], f.name), np.ndarray)]  # type: ignore[arg-type]
    return replace(records[0], **{name: join([getattr(r, name) for r in records]) for name in names})  # type: ignore[type-var]


def by_slabs(
    label: str,
    function: Callable[..., T],
    data: Data,
    task: Callable[[Flags], tuple[Any, ...]],
    executor: Executor | None,
) -> T:
    """`function(*task(groups))` for runs of groups, with the results joined by group."""
    rows = _SLAB_ROWS if executor is None else min(_SLAB_ROWS, len(data.y) // 16 + 1)
    slab = data.offsets[:-1] // rows
    return combine(run_tasks(label, function, [task(slab == k) for k in np.unique(slab)], executor))
