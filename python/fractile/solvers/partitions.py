"""Dask arrays as the partitions of one exact fit. Only each pass's summary leaves a worker."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fractile import _core
from fractile._checks import check_finite
from fractile._numbers import as_floats
from fractile._tasks import on_one_thread
from fractile._types import Floats
from fractile.solvers.losses import check_loss
from fractile.solvers.problem import Data, aligned

# Replies are added in a tree with this many branches, so that no worker holds many at once.
_BRANCHES = 8
# Sums of the same rows in another order agree to this share of their bounds; sums of other rows do not.
_SAME_ROWS = 1e-11
_DECLARE = "Give map_blocks or from_delayed the true shapes, or call compute_chunk_sizes()."


def is_dask_array(value: object) -> bool:
    return type(value).__module__.startswith("dask.array")


@dataclass(frozen=True)
class _Reader:
    """Makes checked rows of one partition's chunks, on the worker that holds them."""

    width: int
    sign: int

    def read(self, x: Any, y: Any, weights: Any) -> Data:
        x, y = np.require(as_floats(x, "X"), requirements=["E"]), as_floats(y, "The response y")
        weights = None if weights is None else np.ascontiguousarray(as_floats(weights, "sample_weight"))
        if not x.size and not y.size:
            return Data(np.empty((0, self.width)), np.empty(0), None if weights is None else np.empty(0))
        if x.shape[1:] != (self.width,):
            raise ValueError(f"A chunk of X has shape {x.shape}, but X declares {self.width} columns. {_DECLARE}")
        for name, values in {"y": y, "sample_weight": weights}.items():
            if values is not None and values.shape != x.shape[:1]:
                raise ValueError(f"A chunk of X has shape {x.shape}, but that of {name} has {values.shape}. {_DECLARE}")
        if weights is not None and not np.all((weights >= 0) & (weights < np.inf)):
            raise ValueError("sample_weight has a value that is negative, infinite or missing.")
        y = np.ascontiguousarray(y if self.sign == 1 else -y)
        return Data(x if x.flags.forc else np.ascontiguousarray(x), y, weights)


@dataclass(frozen=True)
class _Reply:
    numbers: Floats
    fingerprint: Floats
    """Sums that tell whether the rows were the same as in other passes."""


@np.errstate(all="ignore")
def _fingerprint(block: Data) -> Floats:
    """Two rows of sums: the products of each column with itself, with y and with the weights; and bounds on those."""
    others = np.column_stack([block.row_weights, block.y])
    own_squares, other_squares = np.einsum("ij,ij->j", block.x, block.x), np.einsum("ij,ij->j", others, others)
    squares = np.append(own_squares, other_squares)
    products = np.vstack([block.x.T @ others, others.T @ others])
    bounds = np.outer(np.sqrt(squares), np.sqrt(other_squares))
    return np.array([[len(block.y), *squares, *products.ravel()], [0, *squares, *bounds.ravel()]])


def _serve(block: Data, request: Floats) -> _Reply:
    return _Reply(on_one_thread(_core.serve, block.x, block.y, block.weights, aligned(request)), _fingerprint(block))


def _add(*replies: _Reply) -> _Reply:
    with np.errstate(all="ignore"):
        return _Reply(np.sum([r.numbers for r in replies], axis=0), np.sum([r.fingerprint for r in replies], axis=0))


def _complaint(block: Data, names: Sequence[str], first_row: int) -> str | None:
    try:
        check_finite(np.column_stack([block.x, block.y]), names, first_row)
    except ValueError as error:
        return str(error)
    return None


def _check_loss(block: Data, slopes: Floats, level: float) -> _Reply:
    """Its sum, and the rows' weight."""
    mass = block.row_weights.sum()
    total = mass * check_loss(block.y - block.x @ slopes, block.weights, level) if mass else 0.0
    return _Reply(np.array([total, mass]), _fingerprint(block))


def _sample(block: Data, share: float, seed: int) -> tuple[Data, Floats]:
    """This share of the rows, and the fingerprint of them all."""
    rows = np.random.default_rng(seed).random(len(block.y)) < share
    return Data(block.x[rows], block.y[rows], None if block.weights is None else block.weights[rows]), _fingerprint(
        block
    )


def _on_block(work: Callable[..., Any], reader: _Reader, x: Any, y: Any, weights: Any, *arguments: Any) -> Any:
    return work(reader.read(x, y, weights), *arguments)


def _as_declared(chunk: Any, label: str, block_info: Any = None) -> Any:
    declared = block_info[None]["chunk-shape"]
    if np.shape(chunk) != declared:
        raise ValueError(f"A chunk of {label} has shape {np.shape(chunk)}, but declares {declared}. {_DECLARE}")
    return chunk


def rechunked(array: Any, chunks: tuple[tuple[int, ...], ...], label: str) -> Any:
    """Dask cuts chunks by their declared shapes, which would lose values unseen if those were wrong."""
    if array.chunks == chunks:
        return array
    return array.map_blocks(_as_declared, label, meta=array._meta).rechunk(chunks)


class DaskPartitions:
    """Each pass computes the arrays again, so they must give the same rows every time. `sign` multiplies `y`."""

    def __init__(self, x: Any, y: Any, weights: Any = None, sign: int = 1) -> None:
        if np.isnan(x.shape).any() or any(is_dask_array(v) and np.isnan(v.shape).any() for v in (y, weights)):
            raise ValueError("The Dask array's chunk sizes are unknown. Call compute_chunk_sizes() on it first.")
        if x.ndim != 2 or np.shape(y) != x.shape[:1] or (weights is not None and np.shape(weights) != x.shape[:1]):
            raise ValueError(f"X must be a table with one y (and weight) for each row, but its shape is {x.shape}.")
        self.width: int = x.shape[1]
        self._x = rechunked(x, (x.chunks[0], (self.width,)), "X")
        self._y, self._weights = self._beside_x(y, "y"), self._beside_x(weights, "sample_weight")
        self._reader = _Reader(self.width, sign)
        self._fingerprint: Floats | None = None

    def _beside_x(self, values: Any, name: str) -> Any:
        import dask.array as da

        if values is None:
            return None
        if type(values).__module__.startswith("dask"):
            return rechunked(da.asarray(values), self._x.chunks[:1], name)
        return da.from_array(as_floats(values, name), self._x.chunks[:1], name=False)

    def with_row_of_zeros(self, times_mass: float) -> "DaskPartitions":
        """These rows and one of zeros, whose weight is so many times theirs."""
        import dask.array as da

        weights = da.ones(self._y.shape, chunks=self._y.chunks) if self._weights is None else self._weights
        x, y = (da.concatenate([v, da.zeros((1, *v.shape[1:]), dtype=v.dtype)]) for v in (self._x, self._y))
        weights = da.concatenate([weights, np.array([times_mass * float(weights.sum().compute())])])
        return DaskPartitions(x, y, weights, self._reader.sign)

    def count_weighted(self) -> int:
        """An upper bound on the number of rows whose weight is not zero, which takes no read."""
        return int(self._x.shape[0])

    def without_columns(self) -> "DaskPartitions":
        return DaskPartitions(self._x[:, :0], self._y, self._weights, self._reader.sign)

    def _tasks(self, work: Callable[..., Any], arguments: Callable[[int], tuple[Any, ...]]) -> list[Any]:
        """`work(rows, *arguments(k))` for each partition `k`."""
        import dask

        count, arrays = self._x.numblocks[0], (self._x, self._y, self._weights)
        chunks = ([None] * count if v is None else v.to_delayed(optimize_graph=False).ravel() for v in arrays)
        # Not pure, or a cluster could answer with what it kept from an earlier call.
        task, reader = dask.delayed(_on_block, pure=False), dask.delayed(self._reader, traverse=False, pure=False)
        return [task(work, reader, *block, *arguments(k)) for k, block in enumerate(zip(*chunks, strict=True))]

    def transport(self, request: Floats, add: bool) -> Floats:
        import dask

        shared = dask.delayed(request, traverse=False, pure=False)
        tasks = self._tasks(_serve, lambda _: (shared,))
        while add and len(tasks) > 1:
            tasks = [dask.delayed(_add, pure=False)(*tasks[k : k + _BRANCHES]) for k in range(0, len(tasks), _BRANCHES)]
        replies = dask.compute(*tasks)
        self._require_same_rows([reply.fingerprint for reply in replies])
        return np.concatenate([reply.numbers for reply in replies])

    @np.errstate(all="ignore")
    def _require_same_rows(self, fingerprints: Sequence[Floats]) -> None:
        fingerprint = np.sum(fingerprints, axis=0)
        if self._fingerprint is None:
            self._fingerprint = fingerprint
        (sums, bounds), (first_sums, _) = fingerprint, self._fingerprint
        if np.any((np.abs(sums - first_sums) > _SAME_ROWS * bounds) | (np.isfinite(sums) != np.isfinite(first_sums))):
            raise ValueError(
                "The Dask arrays gave other values when they were computed again, and a fit and its standard errors "
                "read them many times. Fit again if their source has changed. Otherwise seed what is random in them, "
                "or call persist() on them first."
            )

    def lengths(self) -> tuple[Floats, float]:
        """The Euclidean lengths of the columns and of the response, as a fit saw them."""
        assert self._fingerprint is not None
        lengths = np.sqrt(self._fingerprint[0, 1 : self.width + 3])
        return lengths[: self.width], float(lengths[-1])

    def check_loss(self, slopes: Floats, level: float) -> float:
        """Of a fit without an intercept."""
        import dask

        replies = dask.compute(*self._tasks(_check_loss, lambda _: (slopes, level)))
        self._require_same_rows([reply.fingerprint for reply in replies])
        total, mass = np.sum([reply.numbers for reply in replies], axis=0)
        return float(total / mass)

    def check_finite(self, names: Sequence[str]) -> None:
        import dask

        starts = np.cumsum([0, *self._x.chunks[0]]).tolist()
        complaints = dask.compute(*self._tasks(_complaint, lambda k: (names, starts[k])))
        if complaint := next(filter(None, complaints), None):
            raise ValueError(complaint)

    def sample(self, count: int) -> tuple[Data, float]:
        """About `count` random rows in memory, and their share of all rows."""
        import dask

        rows = self._x.shape[0] if self._fingerprint is None else self._fingerprint[0, 0]
        parts, fingerprints = zip(*dask.compute(*self._tasks(_sample, lambda k: (count / rows, k))), strict=True)
        self._require_same_rows(fingerprints)
        x, y = np.concatenate([part.x for part in parts]), np.concatenate([part.y for part in parts])
        weights = None if self._weights is None else np.concatenate([part.weights for part in parts])
        return Data(x, y, weights), len(y) / rows
