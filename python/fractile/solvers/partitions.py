"""Dask arrays as the partitions of one exact fit. Only each pass's summary leaves a worker."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fractile import _core
from fractile._checks import check_finite
from fractile._tasks import on_one_thread
from fractile._types import Floats
from fractile.solvers.problem import Data, aligned


def is_dask_array(value: object) -> bool:
    return type(value).__module__.startswith("dask.array")


def _block(x: Any, y: Any, weights: Any) -> Data:
    x = np.require(x, np.float64, ["E"])
    y, weights = (None if v is None else np.require(v, np.float64, ["C", "E"]) for v in (y, weights))
    if weights is not None and not np.all(weights >= 0):
        raise ValueError("sample_weight has a value that is negative or missing.")
    return Data(x if x.flags.forc else np.ascontiguousarray(x), np.asarray(y), weights)


def _serve(x: Any, y: Any, weights: Any, request: Floats) -> Floats:
    block = _block(x, y, weights)
    return on_one_thread(_core.serve, block.x, block.y, block.weights, aligned(request))


def _add(*replies: Floats) -> Floats:
    return np.sum(replies, axis=0)


def _complaint(x: Any, y: Any, weights: Any, names: Sequence[str], first_row: int) -> str | None:
    block = _block(x, y, weights)
    try:
        check_finite(np.column_stack([block.x, block.y]), names, first_row)
    except ValueError as error:
        return str(error)
    return None


class DaskPartitions:
    """Each pass computes the arrays again, so they must give the same rows every time."""

    def __init__(self, x: Any, y: Any, weights: Any = None) -> None:
        import dask.array as da

        if np.isnan(x.shape).any():
            raise ValueError("The Dask array's chunk sizes are unknown. Call compute_chunk_sizes() on it first.")
        if x.ndim != 2 or any(v is not None and np.shape(v) != x.shape[:1] for v in (y, weights)):
            raise ValueError(f"X must be a table with one y (and weight) for each row, but its shape is {x.shape}.")
        self.x = x.rechunk({1: -1})
        self.y, self.weights = (None if v is None else da.asarray(v).rechunk(self.x.chunks[:1]) for v in (y, weights))
        self.width: int = x.shape[1]

    def _blocks(self) -> list[tuple[Any, ...]]:
        count = self.x.numblocks[0]
        arrays = (self.x, self.y, self.weights)
        blocks = ([None] * count if v is None else v.to_delayed(optimize_graph=False).ravel() for v in arrays)
        return list(zip(*blocks, strict=True))

    def transport(self, request: Floats, add: bool) -> Floats:
        import dask

        shared = dask.delayed(request, traverse=False)
        replies = [dask.delayed(_serve)(*block, shared) for block in self._blocks()]
        while add and len(replies) > 1:
            replies = [dask.delayed(_add)(*replies[k : k + 8]) for k in range(0, len(replies), 8)]
        return np.concatenate(dask.compute(*replies))

    def check_finite(self, names: Sequence[str]) -> None:
        import dask

        starts = np.cumsum([0, *self.x.chunks[0][:-1]]).tolist()
        tasks = [dask.delayed(_complaint)(*b, names, start) for b, start in zip(self._blocks(), starts, strict=True)]
        if complaint := next(filter(None, dask.compute(*tasks)), None):
            raise ValueError(complaint)

    def sample(self, count: int) -> tuple[Data, float]:
        """About `count` random rows in memory, and their share of all rows."""
        import dask

        rows = self.x.shape[0]
        chosen = np.sort(np.random.default_rng(0).choice(rows, min(count, rows), replace=False))
        parts = dask.compute(*(None if v is None else v[chosen] for v in (self.x, self.y, self.weights)))
        return _block(*parts), len(chosen) / rows
