"""Labels: the values that name a group or a category. They are compared as text."""

import numpy as np
import polars as pl

from fractile._types import Ints


def as_labels(column: pl.Series) -> pl.Series:
    """Labels that compare equal whether they were read as 7, 7.0 or "7"."""
    if column.dtype == pl.Boolean or (column.dtype.is_float() and (column.fill_nan(None) % 1 == 0).all()):
        column = column.cast(pl.Int64, strict=False)
    return column.cast(pl.String)


def first_match(rows: pl.DataFrame, table: pl.DataFrame, keys: list[str]) -> Ints:
    """For each row, the index of the table's first row with the same labels in `keys`, or -1."""
    if not keys:
        return np.zeros(len(rows), dtype=np.int64)
    left, right = (pl.DataFrame({f"key{k}": as_labels(f[key]) for k, key in enumerate(keys)}) for f in (rows, table))
    right = right.with_row_index("match").unique(left.columns, keep="first")
    matches = left.join(right, on=left.columns, how="left", maintain_order="left")["match"]
    return matches.cast(pl.Int64).fill_null(-1).to_numpy()
