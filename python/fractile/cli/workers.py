"""The workers of `--jobs` and `--scheduler`. Local ones end with the command, however that ends."""

import asyncio
import multiprocessing
import os
import signal
import sys
import threading
from argparse import Namespace
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any

from fractile._checks import check_count

# More processes than any one machine has cores for.
MAX_JOBS = 512
# Windows cannot wait for more processes at once.
_MOST_ON_WINDOWS = 61
# A scheduler that is running answers well within this.
_CONNECT_SECONDS = 10


@contextmanager
def executor_from(options: Namespace) -> Iterator[Executor | None]:
    if options.scheduler:
        with cluster(options.scheduler) as client:
            yield client.get_executor(pure=False)
    elif options.jobs is not None:
        with _local_workers(check_count(options.jobs, "--jobs", most=MAX_JOBS)) as executor:
            yield executor
    else:
        yield None


@contextmanager
def cluster(address: str) -> Iterator[Any]:
    """A client of a Dask cluster, on which Dask arrays are then computed too."""
    try:
        from distributed import Client, KilledWorker
        from distributed.comm import connect
    except ImportError:
        raise ValueError('--scheduler needs Dask. Install fractile with its extra: pip install ".[dask]"') from None

    async def greet() -> None:
        (await asyncio.wait_for(connect(address, timeout=_CONNECT_SECONDS), _CONNECT_SECONDS)).abort()

    try:
        # A client's own time limit does not cover a port that takes the connection and then says nothing.
        asyncio.run(greet())
        client = Client(address, timeout=_CONNECT_SECONDS)
    except OSError as error:
        raise ValueError(f'No Dask scheduler answers at "{address}".') from error
    with client:
        try:
            yield client
        except KilledWorker as error:
            raise ValueError("The cluster lost its workers on one task, as when they run out of memory.") from error


class _Pool(ProcessPoolExecutor):
    def submit(self, function: Callable[..., Any], /, *arguments: Any, **options: Any) -> Future[Any]:
        with _ctrl_c_blocked():
            future = super().submit(function, *arguments, **options)
        # A pool that loses a worker while it holds a cancelled task hangs. Ending the workers cancels all anyway.
        future.cancel = lambda: False  # type: ignore[method-assign]
        return future


@contextmanager
def _ctrl_c_blocked() -> Iterator[None]:
    """A terminal sends Ctrl-C to the workers too, and one that is still starting would print a traceback.

    A worker that is started meanwhile inherits the block. Windows has none.
    """
    if sys.platform == "win32":
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _start_worker() -> None:
    """Leave Ctrl-C to the command, and end as soon as it has gone, even if it was killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def end_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()


@contextmanager
def _local_workers(jobs: int) -> Iterator[Executor]:
    # Each worker has one core, which its libraries learn from the environment as they load.
    os.environ.update(dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "POLARS_MAX_THREADS"], "1"))
    jobs = min(jobs, _MOST_ON_WINDOWS) if sys.platform == "win32" else jobs
    others = set(multiprocessing.active_children())
    with _Pool(jobs, multiprocessing.get_context("spawn"), _start_worker) as executor:
        try:
            yield executor
        except BaseException as error:
            # The pool would wait for the tasks that are running.
            for worker in set(multiprocessing.active_children()) - others:
                worker.kill()
            if isinstance(error, BrokenExecutor):
                raise ValueError(
                    "A worker ended before its task was done, as when memory runs out. Try fewer --jobs, or none."
                ) from error
            raise
