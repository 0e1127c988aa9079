"""The rows of a frame that have every value that a model reads, and their place among all its rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fractile._checks import unknown_column
from fractile._numbers import library_of
from fractile._types import Mask
from fractile.estimators.collecting import materialise
from fractile.estimators.frames import is_frame
from fractile.estimators.row_order import RowIndex


@dataclass(frozen=True)
class FittedRows:
    """The rows of a frame that a model was fitted to, with all their columns, and which of the frame's they are."""

    frame: Any
    kept: Mask
    index: RowIndex | None
    """The pandas index of the whole frame, if it had one."""

    def labels(self, cluster: Any) -> Any:
        """Return the clusters of these rows, from a column's name or a label for each row of the frame or the fit."""
        if isinstance(cluster, str):
            complete_rows(self.frame, [cluster])
            return self.frame[cluster]
        if self.kept.all() or not hasattr(cluster, "__len__") or len(cluster) != len(self.kept):
            return cluster
        if self.index is not None:
            self.index.check_order(cluster, "cluster", stacklevel=5)
        return np.asarray(cluster, dtype=object)[self.kept]


def as_frame(data: Any, name: str) -> Any:
    """Return the argument `name` as a pandas or polars frame in memory, or raise if it is no table with names."""
    frame = materialise(data, name)
    if not is_frame(frame):
        raise ValueError(f"With a formula, {name} must be a frame with named columns, not a {type(data).__name__}.")
    return frame


def complete_rows(frame: Any, names: Sequence[str]) -> Mask:
    """Return a mask of the rows with a value in each of these columns, or raise if the frame lacks a column."""
    is_complete = np.ones(len(frame), dtype=bool)
    for name in names:
        if name not in frame.columns:
            raise unknown_column(name, [str(column) for column in frame.columns])
        column = frame[name]
        if is_frame(column):
            raise ValueError(f'Several columns are named "{name}". Rename all but one.')
        if library_of(column) == "pandas":
            is_complete &= column.notna().to_numpy()
        else:
            is_complete &= (column.fill_nan(None) if column.dtype.is_float() else column).is_not_null().to_numpy()
    return is_complete


def take_rows(frame: Any, kept: Mask) -> Any:
    """Return the marked rows of a frame or column, which later changes to the original do not reach."""
    return frame[kept] if library_of(frame) == "pandas" else frame.filter(kept)
