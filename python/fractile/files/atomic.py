"""Atomic file writes: a file is written completely or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a temporary binary file that atomically replaces `path` if the block ends without an error.

    Raise a `ValueError` if the file cannot be written.
    """
    try:
        target = Path(path).resolve()
        if target.exists() and not target.is_file():
            raise ValueError(f'Cannot write "{path}": it exists, and is not a file.')
        # The temporary name does not include the target's name, which may already have the maximum length.
        draft = target.with_name(f".fractile-{secrets.token_hex(8)}.part")
        try:
            with draft.open("xb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                draft.chmod(target.stat().st_mode)
            draft.replace(target)
        finally:
            with suppress(OSError):
                draft.unlink()
    except OSError as error:
        raise ValueError(f'Cannot write "{path}": {error.strerror or error}.') from error
