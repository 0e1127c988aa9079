"""Independent tasks, run here or on a caller's executor, with progress for whoever listens."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from contextvars import ContextVar
from typing import Any, TypeVar

from fractile import _core

T = TypeVar("T")

progress_listener: ContextVar[Callable[[str, int, int], None] | None] = ContextVar("progress", default=None)
"""Called with a label, the tasks done and their total. Tasks within a task are not reported."""


def on_one_thread(function: Callable[..., T], *arguments: Any) -> T:
    """Run a task for a scheduler that already keeps every core busy."""
    before = _core.set_serial(True)
    try:
        return function(*arguments)
    finally:
        _core.set_serial(before)


def run_tasks(
    label: str, function: Callable[..., T], tasks: Sequence[tuple[Any, ...]], executor: Executor | None
) -> list[T]:
    """`function(*task)` for each task, in order."""
    if executor is not None and not hasattr(executor, "submit"):
        raise ValueError(f"executor must be a concurrent.futures.Executor, not {executor!r}.")
    listener = progress_listener.get()
    token = progress_listener.set(None)
    futures = [] if executor is None else [executor.submit(on_one_thread, function, *task) for task in tasks]
    results = []
    try:
        for k, task in enumerate(tasks):
            results.append(futures[k].result() if futures else function(*task))
            if listener:
                listener(label, k + 1, len(tasks))
    finally:
        progress_listener.reset(token)
        for future in futures[len(results) :]:
            future.cancel()
    return results
