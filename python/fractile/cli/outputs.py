"""The check, before any work is done, that a command's outputs can be written and harm no input."""

import sys
from argparse import Namespace
from pathlib import Path

from fractile.files.patterns import would_match
from fractile.files.write import check_format
from fractile.job.options import INPUTS, OUTPUTS, flag, given


def check_outputs(options: Namespace, other_inputs: list[str]) -> None:
    """Raise a `ValueError` if an output cannot be written, or would overwrite an input or another output.

    `other_inputs` names the files that are read besides those of the options, such as a job file.
    """
    if sys.stdout is None and not given(options, ["out", "report", "orders", "save"]):
        raise ValueError("Standard output is closed, so the result would be lost. Name a file for it with --out.")
    inputs = [
        one for value in given(options, INPUTS).values() for one in (value if isinstance(value, list) else [value])
    ]
    taken = {Path(path): "an input" for path in (*inputs, *other_inputs)}
    for name, text in given(options, OUTPUTS).items():
        path = Path(text)
        try:
            path.exists()
        except OSError as error:
            raise ValueError(f'Cannot write "{text}": {error.strerror}.') from error
        for other, role in taken.items():
            same = path.resolve() == other.resolve() or (path.exists() and other.exists() and path.samefile(other))
            if same or (other.is_dir() and path.suffix == ".parquet" and other.resolve() in path.resolve().parents):
                raise ValueError(f'{flag(name)} "{text}" is also {role}. Choose another name.')
        if not path.resolve().parent.is_dir():
            raise ValueError(f'Cannot write "{text}": the folder "{path.parent}" does not exist.')
        if pattern := next((one for one in inputs if would_match(one, path)), None):
            raise ValueError(
                f'{flag(name)} "{text}" matches "{pattern}", and so would be read as an input. Write it elsewhere.'
            )
        if name in ("out", "orders"):
            check_format(path)
        if name == "save_job" and path.suffix.lower() != ".toml":
            raise ValueError(f'A job file is known by its name, so end "{text}" with ".toml".')
        taken[path] = f"the file for {flag(name)}"
