"""Lazy reading of a folder of Parquet files as a Dask array, so that it never has to fit in memory at once."""

from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import polars as pl

from fractile._checks import unknown_column
from fractile._types import Floats

# About 100 MB a chunk, as Dask advises.
_CHUNK_CELLS = 12_000_000


def _scan(path: Path, keys: dict[str, Any]) -> pl.LazyFrame:
    """Return a lazy scan of a Parquet file, with its partition `keys` added as constant columns.

    A column of the file takes precedence over a key of the same name.
    """
    scan = pl.scan_parquet(path, glob=False, hive_partitioning=False)
    own = scan.collect_schema()
    return scan.with_columns(pl.lit(value).alias(name) for name, value in keys.items() if name not in own)


def _load_chunk(path: Path, keys: dict[str, Any], columns: list[str], start: int, rows: int) -> Floats:
    """Read `rows` rows of these columns from a Parquet file, from row `start` on, as a column-major float matrix."""
    scan = _scan(path, keys).slice(start, rows)
    return scan.select(pl.selectors.by_name(columns).cast(pl.Float64)).collect().to_numpy(order="fortran")


def parquet_files(folder: Path) -> list[Path]:
    """Return the sorted paths of the Parquet files under a folder. Raise a `ValueError` if there are none.

    Hidden files and folders are skipped, such as Spark's unfinished ones, whose names start with a dot or an
    underscore.
    """
    found = (path for path in folder.rglob("*") if path.suffix.lower() in (".parquet", ".pq") and path.is_file())
    files = sorted(path for path in found if not any(map(_is_hidden, path.relative_to(folder).parts)))
    if not files:
        raise ValueError(f'The folder "{folder}" has no Parquet files.')
    return files


def _is_hidden(name: str) -> bool:
    """Return whether a name starts with a dot, or starts with an underscore and is not a `key=value` partition."""
    return name.startswith(".") or (name.startswith("_") and "=" not in name)


def _partition_keys(path: Path, folder: Path) -> dict[str, Any]:
    """Return the column values that parent folders such as `store=2` encode, as floats where they are numeric."""
    keys: dict[str, Any] = {}
    for part in path.relative_to(folder).parent.parts:
        name, equals, value = map(unquote, part.partition("="))
        if equals:
            try:
                keys[name] = float(value)
            except ValueError:
                keys[name] = value
    return keys


def parquet_array(folder: Path, columns: list[str]) -> Any:
    """Return these numeric columns of a folder's Parquet files as a lazy Dask array of shape (row, column).

    Dask workers read the files themselves, so they must see them under the same path.
    """
    try:
        import dask
        import dask.array as da
    except ImportError:
        raise ValueError('A folder needs Dask. Install fractile with its extra: pip install ".[dask]"') from None
    chunks, size = [], _CHUNK_CELLS // len(columns)
    for path in parquet_files(folder):
        keys = _partition_keys(path, folder)
        try:
            scan = _scan(path, keys)
            schema, rows = scan.collect_schema(), scan.select(pl.len()).collect().item()
        except (OSError, pl.exceptions.PolarsError) as error:
            raise ValueError(f'Cannot read "{path}": {str(error).splitlines()[0]}.') from error
        if absent := [name for name in columns if name not in schema]:
            raise unknown_column(absent[0], schema.names(), f' in "{path.name}"')
        if wrong := [name for name in columns if not (schema[name].is_numeric() or schema[name] == pl.Boolean)]:
            raise ValueError(f'In a folder, every driver must be a column of numbers, but "{wrong[0]}" is not.')
        for start in range(0, rows, size):
            count = min(size, rows - start)
            load = dask.delayed(_load_chunk)(path.resolve(), keys, columns, start, count)
            chunks.append(da.from_delayed(load, (count, len(columns)), np.float64))
    if not chunks:
        raise ValueError(f'The files in "{folder}" have no rows.')
    return da.concatenate(chunks)
