"""The `fractile` command. Only the parser is imported up front, so that help is instant."""

import codecs
import io
import os
import signal
import sys
import threading
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from fractile.cli.parser import PATH_OPTIONS, parse

# A shell's status for a program that a signal has ended is this plus the signal's number.
_SIGNALLED = 128


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return the exit status: 2 for a mistake, with a message and no traceback."""
    try:
        with _ending_in_order():
            return _run(list(sys.argv[1:] if arguments is None else arguments))
    except KeyboardInterrupt:
        return _SIGNALLED + signal.SIGINT


def _run(arguments: list[str]) -> int:
    _prefer_utf8()
    parsed = vars(parse(arguments))
    options = Namespace(**{name: value if name in PATH_OPTIONS else _decoded(value) for name, value in parsed.items()})

    from fractile.cli.commands import run
    from fractile.cli.terminal import say

    try:
        run(options, arguments)
    except ValueError as error:
        say(f"error: {error}")
        if command := getattr(error, "command", None):
            say(f"  {command}")
        return 2
    return 0


class _Interrupted(KeyboardInterrupt):
    """Ctrl-C, under another name.

    If a plain `KeyboardInterrupt` passes through `exec`, as it may during any import, CPython ends the process by the
    signal even though the exception was handled.
    """


def _interrupt(*_: object) -> None:
    raise _Interrupted


def _terminate(*_: object) -> None:
    sys.exit(_SIGNALLED + signal.SIGTERM)


@contextmanager
def _ending_in_order() -> Iterator[None]:
    """Ctrl-C and SIGTERM unwind the command, so that workers end and no half-written file is left."""
    handlers = [(signal.SIGINT, signal.default_int_handler, _interrupt), (signal.SIGTERM, signal.SIG_DFL, _terminate)]
    with ExitStack() as restore:
        for number, default, handler in handlers:
            if threading.current_thread() is threading.main_thread() and signal.getsignal(number) == default:
                restore.callback(signal.signal, number, signal.signal(number, handler))
        yield


def _prefer_utf8() -> None:
    """An ASCII locale, as in a scheduled job, means that none was set. An encoding that was asked for stands."""
    if "PYTHONIOENCODING" in os.environ:
        return
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and codecs.lookup(stream.encoding).name == "ascii":
            stream.reconfigure(encoding="utf-8", errors="surrogateescape")


def _decoded(value: Any) -> Any:
    """In an ASCII locale, Python leaves the bytes of a name such as "Stück" undecoded. They are nearly always UTF-8."""
    if isinstance(value, list):
        return [_decoded(entry) for entry in value]
    if isinstance(value, str) and any("\udc80" <= character <= "\udcff" for character in value):
        return os.fsencode(value).decode(errors="replace")
    return value
