"""Results on standard output; progress and warnings on standard error."""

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
from fractile.report.cells import formatted
from fractile.solvers.progress import listening

# Work that ends within this time shows no progress bar.
_QUIET_SECONDS = 1.0


def _printable(text: str) -> str:
    """Control characters in a user's text could drive the terminal, so they are spelt out."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)


def _encodable(text: str) -> str:
    """With escapes for what standard output cannot show."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text if text.isascii() else text.encode(encoding, "backslashreplace").decode(encoding)


def print_result(text: str) -> None:
    """A reader that stops early, as `head` does, has what it wanted. The command still writes its files."""
    try:
        if sys.stdout is not None:
            print(_encodable(text), flush=True)
    except OSError as error:
        _discard(sys.stdout)
        if not isinstance(error, BrokenPipeError):
            raise ValueError(f"Cannot write to standard output: {error.strerror}.") from error


def _discard(stream: TextIO) -> None:
    """Send the rest of a stream nowhere, which also keeps Python from complaining when it flushes at exit."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def say(message: str) -> None:
    """The work goes on even if nobody is listening."""
    try:
        if sys.stderr is not None:
            print(_printable(message), file=sys.stderr, flush=True)
    except OSError:
        _discard(sys.stderr)


def show(frame: pl.DataFrame, most: int | None = None) -> None:
    """Plain aligned columns, which stay quick for any number of rows and are never cut to fit."""
    columns = []
    for column in frame if most is None else frame.head(most):
        cells = [_encodable(_printable(cell)) for cell in (column.name, *formatted(column))]
        width = max(map(cell_len, cells))
        gaps = [" " * (width - cell_len(cell)) for cell in cells]
        right = column.dtype.is_numeric()
        columns.append([gap + cell if right else cell + gap for cell, gap in zip(cells, gaps, strict=True)])
    lines = ["  ".join(cells).rstrip() for cells in zip(*columns, strict=True)]
    if most is not None and len(frame) > most:
        lines.append(f"... and {len(frame) - most:,} more rows")
    print_result("\n".join(lines))


@contextmanager
def commentary() -> Iterator[None]:
    """Show warnings as single lines, and a progress bar for work that takes a while."""
    console, start = Console(stderr=True), time.monotonic()
    columns = TextColumn("{task.description}"), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    progress = Progress(*columns, console=console, transient=True, redirect_stdout=False)
    bar = progress.add_task("")

    def listen(label: str, done: int, total: int) -> None:
        progress.update(bar, description=label, completed=done, total=total)
        if done == total:
            progress.live.stop()
        elif console.is_terminal and time.monotonic() - start > _QUIET_SECONDS:
            progress.live.start(refresh=True)

    token = progress_listener.set(listen)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
            yield
    finally:
        progress.live.stop()
        progress_listener.reset(token)


@contextmanager
def progress_of_fit() -> Iterator[None]:
    """On a terminal, show the steps and the proven gap of a fit that takes a while."""
    console, start = Console(stderr=True), time.monotonic()
    columns = TextColumn("{task.description}"), TimeElapsedColumn()
    progress = Progress(*columns, console=console, transient=True, redirect_stdout=False)
    line = progress.add_task("", total=None)

    def listen(steps: int, gap: float) -> None:
        proven = f"gap {gap:.1g}" if gap < 1 else "no lower bound yet"
        progress.update(line, description=f"Fitting: step {steps:,}, {proven}")
        if console.is_terminal and time.monotonic() - start > _QUIET_SECONDS:
            progress.live.start(refresh=True)

    try:
        with listening(listen):
            yield
    finally:
        progress.live.stop()
