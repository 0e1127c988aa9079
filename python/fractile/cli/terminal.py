"""Terminal output. Results go to standard output, and progress and warnings to standard error."""

import os
import re
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TextIO

import polars as pl
from rich.cells import cell_len
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from fractile._tasks import progress_listener
from fractile.job import messages
from fractile.report.cells import formatted, holds_figures
from fractile.solvers.progress import listening

# Work that ends within this time shows no progress bar.
_QUIET_SECONDS = 1.0


def _printable(text: str) -> str:
    """Return the text with control characters escaped, since those in a user's data could control the terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)


def _encodable(text: str) -> str:
    """Return the text with backslash escapes for the characters that standard output cannot encode."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text if text.isascii() else text.encode(encoding, "backslashreplace").decode(encoding)


def print_result(text: str) -> None:
    """Print text to standard output. Raise a `ValueError` if that fails for any reason but a closed pipe.

    A reader that stops early, as `head` does, has what it wanted, and the command should still write its files.
    """
    try:
        if sys.stdout is not None:
            print(_encodable(text), flush=True)
    except OSError as error:
        _discard(sys.stdout)
        if not isinstance(error, BrokenPipeError):
            raise ValueError(f"Cannot write to standard output: {error.strerror}.") from error


def _discard(stream: TextIO) -> None:
    """Redirect a stream to the null device, which also keeps Python from complaining when it flushes at exit."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def say(message: str) -> None:
    """Print a message to standard error. A failure to write is ignored, so that the work goes on."""
    try:
        if sys.stderr is not None:
            print(_printable(message), file=sys.stderr, flush=True)
    except OSError:
        _discard(sys.stderr)


def show(frame: pl.DataFrame, most: int | None = None) -> None:
    """Print a frame, or its first `most` rows, to standard output.

    The columns are plain aligned text, which is fast for any number of rows and is never cut to the terminal's width.
    """
    columns = []
    for column in frame if most is None else frame.head(most):
        cells = [_encodable(_printable(cell)) for cell in (column.name, *formatted(column))]
        width = max(map(cell_len, cells))
        gaps = [" " * (width - cell_len(cell)) for cell in cells]
        right = holds_figures(column)
        columns.append([gap + cell if right else cell + gap for cell, gap in zip(cells, gaps, strict=True)])
    lines = ["  ".join(cells).rstrip() for cells in zip(*columns, strict=True)]
    if most is not None and len(frame) > most:
        lines.append(f"... and {len(frame) - most:,} more rows")
    print_result("\n".join(lines))


@contextmanager
def commentary() -> Iterator[None]:
    """Within the block, print warnings as single lines, and show a progress bar for work that takes a while."""
    console, start = Console(stderr=True), time.monotonic()
    columns = TextColumn("{task.description}"), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    progress = Progress(*columns, console=console, transient=True, redirect_stdout=False)
    bar = progress.add_task("")

    def listen(label: str, done: int, total: int) -> None:
        """Update the progress bar, showing it on a terminal after a delay and removing it when the work is done."""
        progress.update(bar, description=label, completed=done, total=total)
        if done == total:
            progress.live.stop()
        elif console.is_terminal and time.monotonic() - start > _QUIET_SECONDS:
            progress.live.start(refresh=True)

    token, telling = progress_listener.set(listen), messages.listener.set(say)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
            yield
    finally:
        progress.live.stop()
        progress_listener.reset(token)
        messages.listener.reset(telling)


@contextmanager
def progress_of_fit() -> Iterator[None]:
    """Within the block, show on a terminal the step count and optimality gap of a fit that takes a while."""
    console, start = Console(stderr=True), time.monotonic()
    columns = TextColumn("{task.description}"), TimeElapsedColumn()
    progress = Progress(*columns, console=console, transient=True, redirect_stdout=False)
    line = progress.add_task("", total=None)

    def listen(steps: int, gap: float) -> None:
        """Update the progress line with the solver's step count and optimality gap."""
        proven = f"gap {gap:.1g}" if gap < 1 else "no lower bound yet"
        progress.update(line, description=f"Fitting: step {steps:,}, {proven}")
        if console.is_terminal and time.monotonic() - start > _QUIET_SECONDS:
            progress.live.start(refresh=True)

    try:
        with listening(listen):
            yield
    finally:
        progress.live.stop()
