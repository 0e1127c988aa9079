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

from fractile.cli.parser import parse
from fractile.job.options import INPUTS, OUTPUTS

_PATH_OPTIONS = (*INPUTS, *OUTPUTS, "file", "old_plan")
# By shell convention, a program that a signal ends has this exit status plus the signal's number.
_SIGNAL_STATUS_OFFSET = 128


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. A user's mistake gives 2, with a message and no traceback."""
    try:
        with _graceful_shutdown():
            return _run(list(sys.argv[1:] if arguments is None else arguments))
    except KeyboardInterrupt:
        return _SIGNAL_STATUS_OFFSET + signal.SIGINT


def _run(arguments: list[str]) -> int:
    """Parse the arguments and run the command. Return 0, or print the message of a `ValueError` and return 2."""
    _prefer_utf8()
    parsed = vars(parse(arguments))
    options = Namespace(
        **{name: value if name in _PATH_OPTIONS else _decode_argument(value) for name, value in parsed.items()}
    )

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
    """A subclass of `KeyboardInterrupt` that is raised on Ctrl-C in its place.

    If a plain `KeyboardInterrupt` passes through `exec`, as it may during any import, CPython ends the process by the
    signal even though the exception was handled.
    """


def _interrupt(*_: object) -> None:
    """Handle SIGINT by raising `_Interrupted`."""
    raise _Interrupted


def _terminate(*_: object) -> None:
    """Handle SIGTERM by raising `SystemExit` with the shell's usual status for that signal."""
    sys.exit(_SIGNAL_STATUS_OFFSET + signal.SIGTERM)


@contextmanager
def _graceful_shutdown() -> Iterator[None]:
    """Turn Ctrl-C and SIGTERM into exceptions within the block, so that workers end and no partial file is left."""
    handlers = [(signal.SIGINT, signal.default_int_handler, _interrupt), (signal.SIGTERM, signal.SIG_DFL, _terminate)]
    with ExitStack() as restore:
        for number, default, handler in handlers:
            if threading.current_thread() is threading.main_thread() and signal.getsignal(number) == default:
                restore.callback(signal.signal, number, signal.signal(number, handler))
        yield


def _prefer_utf8() -> None:
    """Switch standard output and error from ASCII to UTF-8, unless PYTHONIOENCODING is set.

    An ASCII locale, as in a scheduled job, means that no locale was configured.
    """
    if "PYTHONIOENCODING" in os.environ:
        return
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and codecs.lookup(stream.encoding).name == "ascii":
            stream.reconfigure(encoding="utf-8", errors="surrogateescape")


def _decode_argument(value: Any) -> Any:
    """Return an option's value with any bytes that Python left undecoded read as UTF-8.

    In an ASCII locale, Python does not decode an argument such as "Stück". Its bytes are nearly always UTF-8.
    """
    if isinstance(value, list):
        return [_decode_argument(entry) for entry in value]
    if isinstance(value, str) and any("\udc80" <= character <= "\udcff" for character in value):
        return os.fsencode(value).decode(errors="replace")
    return value
