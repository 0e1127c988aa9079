"""Parallel workers for `--jobs` and `--scheduler`. Local workers end with the command, however it ends."""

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
_MAX_JOBS_ON_WINDOWS = 61
# A scheduler that is running answers well within this.
_CONNECT_SECONDS = 10


@contextmanager
def executor_from(options: Namespace) -> Iterator[Executor | None]:
    """Yield the executor that the options ask for: a Dask cluster's, a local process pool, or None."""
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
    """Yield a client of the Dask scheduler at `address`. Dask arrays are computed on that cluster within the block."""
    try:
        from distributed import Client, KilledWorker
        from distributed.comm import connect
    except ImportError:
        raise ValueError('--scheduler needs Dask. Install fractile with its extra: pip install ".[dask]"') from None

    async def check_connection() -> None:
        """Open and close a connection to the scheduler, to check that it answers in time."""
        (await asyncio.wait_for(connect(address, timeout=_CONNECT_SECONDS), _CONNECT_SECONDS)).abort()

    try:
        # A client's own time limit does not cover a port that takes the connection and then says nothing.
        asyncio.run(check_connection())
        client = Client(address, timeout=_CONNECT_SECONDS)
    except OSError as error:
        raise ValueError(f'No Dask scheduler answers at "{address}".') from error
    with client:
        try:
            yield client
        except KilledWorker as error:
            raise ValueError("The cluster lost its workers on one task, as when they run out of memory.") from error


class _Pool(ProcessPoolExecutor):
    """A process pool whose workers start with Ctrl-C blocked, and whose tasks cannot be cancelled."""

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **options: Any) -> Future[Any]:
        """Schedule a call in a worker, and return a future that cannot be cancelled."""
        with _ctrl_c_blocked():
            future = super().submit(function, *arguments, **options)
        # A pool that loses a worker while it holds a cancelled task hangs. Ending the workers cancels all anyway.
        future.cancel = lambda: False  # type: ignore[method-assign]
        return future


@contextmanager
def _ctrl_c_blocked() -> Iterator[None]:
    """Block SIGINT within the context, so that workers started in it inherit the block. Do nothing on Windows.

    A terminal sends Ctrl-C to the workers too, and one that is still starting would print a traceback.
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
    """Set up a worker process to ignore Ctrl-C, and to exit as soon as its parent has ended or been killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def end_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()


@contextmanager
def _local_workers(jobs: int) -> Iterator[Executor]:
    """Yield a pool of `jobs` single-threaded worker processes, which are killed if the block raises."""
    # Each worker has one core, which its libraries learn from the environment as they load.
    os.environ.update(dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "POLARS_MAX_THREADS"], "1"))
    jobs = min(jobs, _MAX_JOBS_ON_WINDOWS) if sys.platform == "win32" else jobs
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
