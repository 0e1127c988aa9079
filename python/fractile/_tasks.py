"""Run independent tasks in this process or on a caller's executor, and report progress to an optional callback."""

import io
import os
import pickle
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from contextlib import suppress
from contextvars import ContextVar
from typing import Any, TypeVar

from fractile import _core

T = TypeVar("T")
_IMPORTING_PROCESS = os.getpid()
# The longest time for which waiting on a task may delay the response to Ctrl-C.
_WAIT_SECONDS = 0.25

progress_listener: ContextVar[Callable[[str, int, int], None] | None] = ContextVar("progress", default=None)
"""The callback that gets a label, the number of tasks done and their total. Nested tasks are not reported."""


def on_one_thread(function: Callable[..., T], *arguments: Any) -> T:
    """Return `function(*arguments)` with the Rust core on one thread, for a scheduler that already uses every core."""
    before = _core.set_serial(True)
    try:
        return function(*arguments)
    finally:
        _core.set_serial(before)


def _wait_for_result(future: Future[T]) -> T:
    """Wait for a future and return its result. It polls, since on Windows a wait without a timeout ignores Ctrl-C."""
    while not future.done():
        with suppress(TimeoutError):
            future.exception(_WAIT_SECONDS)
    return future.result()


def _is_forked() -> bool:
    """Return whether this process was forked from the one that imported this module."""
    return os.getpid() != _IMPORTING_PROCESS


class _PolarsDetector(pickle.Pickler):
    """A pickler that sets `found` if the pickled value contains any polars object."""

    found = False

    def reducer_override(self, value: Any) -> Any:
        """Record whether `value` is a polars object, and leave it to be pickled as usual."""
        self.found |= type(value).__module__.startswith("polars")
        return NotImplemented


def _would_hang(executor: Executor, task: tuple[Any, ...]) -> bool:
    """Return whether the task would deadlock because it holds polars objects and the executor forks its workers.

    A forked child inherits polars' thread pool without its threads. Tasks of arrays alone are safe there.
    """
    if not isinstance(executor, ProcessPoolExecutor) or not _wait_for_result(executor.submit(_is_forked)):
        return False
    finder = _PolarsDetector(io.BytesIO())
    finder.dump(task)
    return finder.found


def run_tasks(
    label: str, function: Callable[..., T], tasks: Sequence[tuple[Any, ...]], executor: Executor | None
) -> list[T]:
    """Return `function(*task)` for each task, in order, using `executor` if given.

    Progress is reported under `label`.
    """
    if executor is not None and not hasattr(executor, "submit"):
        raise ValueError(f"executor must be a concurrent.futures.Executor, not {executor!r}.")
    if executor is not None and tasks and _would_hang(executor, tasks[0]):
        warnings.warn(
            f"{label} runs in this process, since polars hangs in the executor's forked workers. "
            'Give the executor multiprocessing.get_context("spawn").',
            stacklevel=1,
        )
        executor = None
    listener = progress_listener.get()
    token = progress_listener.set(None)
    futures: list[Future[T]] = []
    results = []
    try:
        if executor is not None:
            futures.extend(executor.submit(on_one_thread, function, *task) for task in tasks)
        for k, task in enumerate(tasks):
            results.append(_wait_for_result(futures[k]) if futures else function(*task))
            if listener:
                listener(label, k + 1, len(tasks))
    finally:
        progress_listener.reset(token)
        for future in futures[len(results) :]:
            future.cancel()
    return results
