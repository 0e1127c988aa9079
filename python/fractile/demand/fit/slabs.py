"""Fits of many groups, split into slabs of consecutive groups for an executor and for the progress bar."""

from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, TypeVar

import numpy as np

from fractile._records import concatenate
from fractile._tasks import run_tasks
from fractile._types import Mask
from fractile.solvers.problem import Data

Record = TypeVar("Record")
# About a second of work: enough to make the cost of a task small, and little enough to show progress.
_SLAB_ROWS = 100_000
# An executor gets at least this many tasks, so that a small job still occupies its workers.
_LEAST_TASKS = 16


def by_slabs(
    label: str,
    function: Callable[..., Record],
    data: Data,
    arguments: Callable[[Mask], tuple[Any, ...]],
    executor: Executor | None,
) -> Record:
    """Run `function(*arguments(groups))` for each batch of consecutive groups, and join the results by group."""
    slab_rows = _SLAB_ROWS if executor is None else min(_SLAB_ROWS, len(data.y) // _LEAST_TASKS + 1)
    slab_index = data.offsets[:-1] // slab_rows
    tasks = [arguments(slab_index == slab) for slab in np.unique(slab_index)]
    return concatenate(run_tasks(label, function, tasks, executor))
