"""The `fractile` command. Only the parser is imported up front, so that help is instant."""

import codecs
import io
import os
import sys
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

from fractile.cli.parser import PATH_OPTIONS, parse


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return the exit status: 2 for a mistake, with a message and no traceback."""
    _prefer_utf8()
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    parsed = vars(parse(arguments))
    options = Namespace(**{name: value if name in PATH_OPTIONS else _decoded(value) for name, value in parsed.items()})
    try:
        from fractile.cli.commands import run

        run(options, arguments)
    except ValueError as error:
        from fractile.cli.terminal import say

        say(f"error: {error}")
        if command := getattr(error, "command", None):
            say(f"  {command}")
        return 2
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        from fractile.cli.terminal import discard_output

        discard_output()  # The reader has what it wanted.
    return 0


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
