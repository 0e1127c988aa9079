"""Files that are written whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A new file that takes the place of `path` once it is complete."""
    try:
        target = Path(path).resolve()
        if target.exists() and not target.is_file():
            raise ValueError(f'Cannot write "{path}": it exists, and is not a file.')
        # The draft's name leaves out the target's, which may be as long as a name can be.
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
