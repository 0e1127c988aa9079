"""Independent tasks, run here or on a caller's executor, with progress for whoever listens."""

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
# How long a wait for a task may keep Ctrl-C from being seen.
_WAIT_SECONDS = 0.25

progress_listener: ContextVar[Callable[[str, int, int], None] | None] = ContextVar("progress", default=None)
"""Called with a label, the tasks done and their total. Tasks within a task are not reported."""


def on_one_thread(function: Callable[..., T], *arguments: Any) -> T:
    """Run a task for a scheduler that already keeps every core busy."""
    before = _core.set_serial(True)
    try:
        return function(*arguments)
    finally:
        _core.set_serial(before)


def _result(future: Future[T]) -> T:
    """On Windows a wait without a time limit does not see Ctrl-C."""
    while not future.done():
        with suppress(TimeoutError):
            future.exception(_WAIT_SECONDS)
    return future.result()


def _is_forked() -> bool:
    return os.getpid() != _IMPORTING_PROCESS


class _FrameFinder(pickle.Pickler):
    """Notes whether what it pickles holds anything from polars."""

    found = False

    def reducer_override(self, value: Any) -> Any:
        self.found |= type(value).__module__.startswith("polars")
        return NotImplemented


def _would_hang(executor: Executor, task: tuple[Any, ...]) -> bool:
    """A forked child inherits polars' thread pool without its threads. Tasks of arrays alone are safe there."""
    if not isinstance(executor, ProcessPoolExecutor) or not _result(executor.submit(_is_forked)):
        return False
    finder = _FrameFinder(io.BytesIO())
    finder.dump(task)
    return finder.found


def run_tasks(
    label: str, function: Callable[..., T], tasks: Sequence[tuple[Any, ...]], executor: Executor | None
) -> list[T]:
    """`function(*task)` for each task, in order."""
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
            results.append(_result(futures[k]) if futures else function(*task))
            if listener:
                listener(label, k + 1, len(tasks))
    finally:
        progress_listener.reset(token)
        for future in futures[len(results) :]:
            future.cancel()
    return results
