"""Reading a job's tables, each of which may be several files."""

from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import polars as pl

from fractile.files.exports import read_exports
from fractile.files.patterns import matching_files
from fractile.files.read import read_file
from fractile.job.options import given


def reading_options(options: Namespace, keys: list[str]) -> dict[str, Any]:
    """Return the keyword arguments for `read_file`. The group `keys` and any column of price points stay text."""
    # Parsed as a number, the price points "149 199 249" would become a single price.
    points = [column for column in getattr(options, "price_points", None) or [] if isinstance(column, str)]
    return given(options, ["separator", "decimal", "encoding", "date_order", "sheet"]) | {"text": keys + points}


def read_tables(paths: Sequence[str], used: list[str] | None, **options: Any) -> dict[str, pl.DataFrame]:
    """Return the table of each of these files, by its name. The options are those of `read_file`."""
    return read_exports(paths, used, **options) if len(paths) > 1 else {paths[0]: read_file(paths[0], used, **options)}


def read_list(pattern: str, used: list[str] | None, **options: Any) -> pl.DataFrame:
    """Return the rows of all the files that a name or a pattern stands for, end to end."""
    return pl.concat(read_tables(matching_files([pattern]), used, **options).values())
