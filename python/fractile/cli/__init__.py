"""The `fractile` command. Only the parser is imported up front, so that help is instant."""

import os
import sys
from collections.abc import Sequence

from fractile.cli.parser import build_parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return the exit status: 2 for a mistake, with a message and no traceback."""
    options = build_parser().parse_args(arguments)
    try:
        from fractile.cli.commands import run

        run(options)
        sys.stdout.flush()
    except ValueError as error:
        from fractile.cli.terminal import say

        say(f"error: {error}")
        return 2
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        # The reader has what it wanted. This keeps Python from complaining when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0
