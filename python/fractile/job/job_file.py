"""Reading and writing of job files. They are TOML, which holds only data, and their paths are relative to them."""

import json
import os
import re
import textwrap
import tomllib
from collections.abc import Callable, Mapping
from itertools import groupby
from pathlib import Path
from typing import Any

from fractile.files.atomic import replacing
from fractile.files.encodings import as_utf8
from fractile.files.read import errors_naming
from fractile.job.options import INPUTS, OUTPUTS, read_keys, written_keys

_HEADING = """\
# A job for fractile. Each key is a flag without its dashes; see fractile plan --help.
# A flag overrules its key. Paths are relative to this file. The sales may be a pattern such as "exports/*.csv".
"""
_COMMENT_WIDTH = 110
_SYNTAX_ADVICE = "Write key = value, with text in quotes, true and false in small letters, and / in paths."


def _with_paths(values: Mapping[str, Any], change: Callable[[str], str]) -> dict[str, Any]:
    """Return the options with `change` applied to each path."""
    paths = {name: value for name, value in values.items() if name in (*INPUTS, *OUTPUTS)}
    return {
        **values,
        **{name: [*map(change, one)] if isinstance(one, list) else change(one) for name, one in paths.items()},
    }


def read_job_file(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return the options in a job file, with each path joined to the file's folder."""
    with errors_naming(path):
        text = b"".join(as_utf8(iter([Path(path).read_bytes()]), None)).decode()
        try:
            entries = tomllib.loads(text)
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            number = re.search(r"at line (\d+)", str(error))
            line = text.rstrip().split("\n")[int(number[1]) - 1 :][:1] if number else text.rstrip().split("\n")[-1:]
            raise ValueError(
                f"it is not valid TOML: {error}, in: {''.join(line).strip():.80}. {_SYNTAX_ADVICE}"
            ) from None
    try:
        values = read_keys(entries)
    except ValueError as error:
        raise ValueError(f'In "{path}": {error}') from None
    return _with_paths(values, lambda name: os.path.join(os.path.dirname(path), os.path.expanduser(name)))


def _as_toml(value: Any) -> str:
    """Return a number, a switch, text or a list of them as TOML."""
    if isinstance(value, list):
        return f"[{', '.join(map(_as_toml, value))}]"
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    if isinstance(value, str) and re.search(r'["\\]', value) and "'" not in value and value.isprintable():
        return f"'{value}'"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")


def write_job_file(values: Mapping[str, Any], path: str | os.PathLike[str]) -> None:
    """Write these options as a job file, each under a comment that says what it does."""
    folder = os.path.realpath(os.path.dirname(path))

    def from_folder(name: str) -> str:
        if os.path.isabs(name) or Path(folder).drive != Path.cwd().drive:
            return Path(name).absolute().as_posix()
        return Path(os.path.relpath(name, folder)).as_posix()

    lines = [_HEADING]
    for section, entries in groupby(written_keys(_with_paths(values, from_folder)), lambda entry: entry[0].section):
        lines.append(f"## {section.partition(' (')[0].capitalize()}\n")
        for key, value in entries:
            comment = key.comment[0].upper() + key.comment[1:]
            lines += textwrap.wrap(comment, _COMMENT_WIDTH, initial_indent="# ", subsequent_indent="# ")
            lines.append(
                f"{key.name} = {_as_toml(value[0] if isinstance(value, list) and len(value) == 1 else value)}\n"
            )
    try:
        content = "\n".join(lines).encode()
    except UnicodeEncodeError:
        raise ValueError(f'Cannot write "{path}": the name of a file in the job is not valid UTF-8.') from None
    with replacing(path) as file:
        file.write(content)
