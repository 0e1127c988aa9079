"""Finding the files that a name, a pattern such as `exports/*.csv`, or a folder stands for."""

import fnmatch
import glob
import os
import re
from collections.abc import Sequence
from pathlib import Path

from fractile._checks import did_you_mean, quoted

# Hidden files, and the lock file that a spreadsheet keeps beside an open workbook.
_PASSED_OVER = (".", "~$")


def _folder_and_pattern(text: str) -> tuple[Path, str] | None:
    """Split a pattern into the deepest folder that exists and the rest, or return None if the text is a plain name.

    The name of an existing file or folder is never a pattern. A folder stands for all its files.
    """
    if os.path.exists(text):
        return (Path(text), "*") if os.path.isdir(text) else None
    folder = next((parent for parent in Path(text).parents if os.path.isdir(parent)), None)
    rest = "" if folder is None else str(Path(text).relative_to(folder))
    return (folder, rest) if folder is not None and glob.has_magic(rest) else None


def is_pattern(text: str) -> bool:
    """Return whether the text stands for whichever files match it, and not for one file."""
    return _folder_and_pattern(text) is not None


def would_match(text: str, path: Path) -> bool:
    """Return whether the pattern `text` would match a file at `path`, if one were written there."""
    if (split := _folder_and_pattern(text)) is None or not path.resolve().is_relative_to(split[0].resolve()):
        return False
    parts, patterns = path.resolve().relative_to(split[0].resolve()).parts, Path(split[1]).parts
    if "**" in patterns:
        return fnmatch.fnmatch(parts[-1], patterns[-1])
    return len(parts) == len(patterns) and all(map(fnmatch.fnmatch, parts, patterns))


def _in_natural_order(path: str) -> list[str | int]:
    """Return a key by which "day 9" sorts before "day 10"."""
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"([0-9]+)", path))]


def matching_files(texts: Sequence[str]) -> list[str]:
    """Return the files that these names and patterns stand for, each once. Raise if a pattern matches none."""
    files: list[str] = []
    for text in texts:
        if (split := _folder_and_pattern(text)) is None:
            folder, name = os.path.split(text)
            is_missing = not os.path.exists(text) and os.path.isdir(folder or ".")
            if is_missing and (hint := did_you_mean(name, os.listdir(folder or "."))):
                raise ValueError(f'Cannot read "{text}": No such file or directory. {hint}')
            files.append(text)
            continue
        paths = (split[0] / name for name in glob.glob(split[1], root_dir=split[0], recursive=True))
        if not (found := [str(path) for path in paths if path.is_file() and not path.name.startswith(_PASSED_OVER)]):
            there = sorted(os.listdir(split[0]))
            raise ValueError(f'No file matches "{text}". The folder "{split[0]}" has {quoted(there, 4) or "nothing"}.')
        files += sorted(found, key=_in_natural_order)
    return list({os.path.realpath(path): path for path in files}.values())
