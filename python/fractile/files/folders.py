"""A folder of Parquet files as a Dask array, read a slice at a time and never all at once."""

from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from fractile._checks import unknown_column
from fractile._types import Floats

_CHUNK_CELLS = 12_000_000


def _load(path: str, columns: list[str], start: int, rows: int) -> Floats:
    frame = pl.scan_parquet(path, glob=False).slice(start, rows).select(pl.col(columns).cast(pl.Float64)).collect()
    return frame.to_numpy(order="fortran")


def parquet_files(folder: Path) -> list[Path]:
    files = sorted(
        path.resolve() for path in folder.rglob("*") if path.suffix.lower() in (".parquet", ".pq") and path.is_file()
    )
    if not files:
        raise ValueError(f'The folder "{folder}" has no Parquet files.')
    return files


def parquet_array(folder: Path, columns: list[str]) -> Any:
    """Workers read the files themselves, so they must see them under the same path."""
    try:
        import dask
        import dask.array as da
    except ImportError:
        raise ValueError('A folder needs Dask. Install fractile with its extra: pip install ".[dask]"') from None
    chunks, size = [], _CHUNK_CELLS // len(columns)
    for path in parquet_files(folder):
        try:
            scan = pl.scan_parquet(path, glob=False)
            schema, rows = scan.collect_schema(), scan.select(pl.len()).collect().item()
        except (OSError, pl.exceptions.PolarsError) as error:
            raise ValueError(f'Cannot read "{path}": {str(error).splitlines()[0]}.') from error
        if absent := [name for name in columns if name not in schema]:
            raise unknown_column(absent[0], schema.names(), f' in "{path.name}"')
        if wrong := [name for name in columns if not (schema[name].is_numeric() or schema[name] == pl.Boolean)]:
            raise ValueError(f'In a folder, every driver must be a column of numbers, but "{wrong[0]}" is not.')
        for start in range(0, rows, size):
            count = min(size, rows - start)
            load = dask.delayed(_load)(str(path), columns, start, count)
            chunks.append(da.from_delayed(load, (count, len(columns)), np.float64))
    if not chunks:
        raise ValueError(f'The files in "{folder}" have no rows.')
    return da.concatenate(chunks)
