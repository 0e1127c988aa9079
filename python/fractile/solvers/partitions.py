"""Exact fits to Dask arrays, one partition at a time. Only a summary of each pass over the rows leaves a worker.

What travels is one sample of the rows, and then sums. A quantile fit also fetches its narrow band. A superquantile fit
fetches its tail if that is small enough, and treats it as in memory. Otherwise rows in the same bin of residuals share
that bin's mean rank weight. Those weights are still allowed, and the Cauchy-Schwarz inequality within each bin bounds
the deviation from above, so the objective that is reported is that upper bound. One more read gives finer sums and the
highest rows, whose transfers are the proof. If the top of such a tail has heavy ties or lacks a rare category, the
proof needs two reads for each of more steps than there are columns, and the bins may be too coarse for the default
tolerance.
"""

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
_FINGERPRINT_TOLERANCE = 1e-11
_DECLARE = "Give map_blocks or from_delayed the true shapes, or call compute_chunk_sizes()."


def is_dask_array(value: object) -> bool:
    return type(value).__module__.startswith("dask.array")


@dataclass(frozen=True)
class _ChunkReader:
    """Converts one partition's chunks to checked `Data`, on the worker that holds them."""

    width: int
    sign: int

    def read(self, x: Any, y: Any, weights: Any) -> Data:
        """Check the chunks' shapes and weights, and return them as `Data` with `y` multiplied by `sign`."""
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
    """The numbers that one or more partitions computed for a request, with a fingerprint of their rows."""

    numbers: Floats
    fingerprint: Floats
    """Sums that tell whether the rows were the same as in other passes."""


@np.errstate(all="ignore")
def _fingerprint(block: Data) -> Floats:
    """Return sums that identify a partition's rows, in one row, and bounds on their sizes in a second.

    The sums are the number of rows, and the products of each column with itself, with the weights and with `y`.
    """
    others = np.column_stack([block.row_weights, block.y])
    own_squares, other_squares = np.einsum("ij,ij->j", block.x, block.x), np.einsum("ij,ij->j", others, others)
    squares = np.append(own_squares, other_squares)
    products = np.vstack([block.x.T @ others, others.T @ others])
    bounds = np.outer(np.sqrt(squares), np.sqrt(other_squares))
    return np.array([[len(block.y), *squares, *products.ravel()], [0, *squares, *bounds.ravel()]])


def _answer_request(block: Data, request: Floats) -> _Reply:
    """Compute one partition's reply to a request from the Rust core."""
    return _Reply(on_one_thread(_core.serve, block.x, block.y, block.weights, aligned(request)), _fingerprint(block))


def _sum_replies(*replies: _Reply) -> _Reply:
    """Return the elementwise sum of several partitions' replies."""
    with np.errstate(all="ignore"):
        return _Reply(np.sum([r.numbers for r in replies], axis=0), np.sum([r.fingerprint for r in replies], axis=0))


def _non_finite_message(block: Data, names: Sequence[str], first_row: int) -> str | None:
    """Return the error message for a NaN or infinite value in this partition, or None if it has none."""
    try:
        check_finite(np.column_stack([block.x, block.y]), names, first_row)
    except ValueError as error:
        return str(error)
    return None


def _check_loss(block: Data, slopes: Floats, level: float) -> _Reply:
    """Return one partition's weighted sum of check losses, without an intercept, and its total weight."""
    mass = block.row_weights.sum()
    total = mass * check_loss(block.y - block.x @ slopes, block.weights, level) if mass else 0.0
    return _Reply(np.array([total, mass]), _fingerprint(block))


def _sample(block: Data, share: float, seed: int) -> tuple[Data, Floats]:
    """Return a random `share` of a partition's rows, and the fingerprint of all its rows."""
    rows = np.random.default_rng(seed).random(len(block.y)) < share
    return Data(block.x[rows], block.y[rows], None if block.weights is None else block.weights[rows]), _fingerprint(
        block
    )


def _apply_to_partition(
    work: Callable[..., Any], reader: _ChunkReader, x: Any, y: Any, weights: Any, *arguments: Any
) -> Any:
    """Read one partition's chunks as `Data`, and return `work(data, *arguments)`."""
    return work(reader.read(x, y, weights), *arguments)


def _check_chunk_shape(chunk: Any, label: str, block_info: Any = None) -> Any:
    """Return the chunk, or raise if its shape is not the one that its Dask array declares."""
    declared = block_info[None]["chunk-shape"]
    if np.shape(chunk) != declared:
        raise ValueError(f"A chunk of {label} has shape {np.shape(chunk)}, but declares {declared}. {_DECLARE}")
    return chunk


def checked_rechunk(array: Any, chunks: tuple[tuple[int, ...], ...], label: str) -> Any:
    """Return a Dask array with these `chunks`, checking the true shapes of the old ones when it is computed.

    Dask cuts chunks by their declared shapes, and would silently lose values if those were wrong.
    """
    if array.chunks == chunks:
        return array
    return array.map_blocks(_check_chunk_shape, label, meta=array._meta).rechunk(chunks)


class DaskPartitions:
    """The rows of a fit as Dask arrays, which stay on their workers. `sign` multiplies `y`.

    Each pass computes the arrays again, so they must give the same rows every time.
    """

    def __init__(self, x: Any, y: Any, weights: Any = None, sign: int = 1) -> None:
        if np.isnan(x.shape).any() or any(is_dask_array(v) and np.isnan(v.shape).any() for v in (y, weights)):
            raise ValueError("The Dask array's chunk sizes are unknown. Call compute_chunk_sizes() on it first.")
        if x.ndim != 2 or np.shape(y) != x.shape[:1] or (weights is not None and np.shape(weights) != x.shape[:1]):
            raise ValueError(f"X must be a table with one y (and weight) for each row, but its shape is {x.shape}.")
        self.width: int = x.shape[1]
        self._x = checked_rechunk(x, (x.chunks[0], (self.width,)), "X")
        self._y, self._weights = self._chunked_like_x(y, "y"), self._chunked_like_x(weights, "sample_weight")
        self._reader = _ChunkReader(self.width, sign)
        self._fingerprint: Floats | None = None

    def _chunked_like_x(self, values: Any, name: str) -> Any:
        """Return `values` as a Dask array with the row chunks of X, or None if they are None."""
        import dask.array as da

        if values is None:
            return None
        if type(values).__module__.startswith("dask"):
            return checked_rechunk(da.asarray(values), self._x.chunks[:1], name)
        return da.from_array(as_floats(values, name), self._x.chunks[:1], name=False)

    def with_row_of_zeros(self, times_mass: float) -> "DaskPartitions":
        """Return these rows and an added row of zeros, whose weight is `times_mass` times their total weight."""
        import dask.array as da

        weights = da.ones(self._y.shape, chunks=self._y.chunks) if self._weights is None else self._weights
        x, y = (da.concatenate([v, da.zeros((1, *v.shape[1:]), dtype=v.dtype)]) for v in (self._x, self._y))
        weights = da.concatenate([weights, np.array([times_mass * float(weights.sum().compute())])])
        return DaskPartitions(x, y, weights, self._reader.sign)

    def count_weighted(self) -> int:
        """Return the number of rows, as an upper bound on those of non-zero weight that needs no computation."""
        return int(self._x.shape[0])

    def without_columns(self) -> "DaskPartitions":
        """Return the same responses and weights with no columns of X, for a fit of the intercept alone."""
        return DaskPartitions(self._x[:, :0], self._y, self._weights, self._reader.sign)

    def _tasks(self, work: Callable[..., Any], arguments: Callable[[int], tuple[Any, ...]]) -> list[Any]:
        """Return a delayed call of `work(rows, *arguments(k))` for each partition `k`."""
        import dask

        count, arrays = self._x.numblocks[0], (self._x, self._y, self._weights)
        chunks = ([None] * count if v is None else v.to_delayed(optimize_graph=False).ravel() for v in arrays)
        # Not pure, or a cluster could answer with what it kept from an earlier call.
        task, reader = (
            dask.delayed(_apply_to_partition, pure=False),
            dask.delayed(self._reader, traverse=False, pure=False),
        )
        return [task(work, reader, *block, *arguments(k)) for k, block in enumerate(zip(*chunks, strict=True))]

    def broadcast_request(self, request: Floats, add: bool) -> Floats:
        """Have every partition compute its part of one pass of the Rust solver, which `request` encodes.

        Return the replies summed if `add`, or else concatenated. Raise if the rows differ from those of earlier passes.
        """
        import dask

        shared = dask.delayed(request, traverse=False, pure=False)
        tasks = self._tasks(_answer_request, lambda _: (shared,))
        while add and len(tasks) > 1:
            tasks = [
                dask.delayed(_sum_replies, pure=False)(*tasks[k : k + _BRANCHES])
                for k in range(0, len(tasks), _BRANCHES)
            ]
        replies = dask.compute(*tasks)
        self._require_same_rows([reply.fingerprint for reply in replies])
        return np.concatenate([reply.numbers for reply in replies])

    @np.errstate(all="ignore")
    def _require_same_rows(self, fingerprints: Sequence[Floats]) -> None:
        """Raise if the partitions' fingerprints show other rows than the first pass saw."""
        fingerprint = np.sum(fingerprints, axis=0)
        if self._fingerprint is None:
            self._fingerprint = fingerprint
        (sums, bounds), (first_sums, _) = fingerprint, self._fingerprint
        if np.any(
            (np.abs(sums - first_sums) > _FINGERPRINT_TOLERANCE * bounds)
            | (np.isfinite(sums) != np.isfinite(first_sums))
        ):
            raise ValueError(
                "The Dask arrays gave other values when they were computed again, and a fit and its standard errors "
                "read them many times. Fit again if their source has changed. Otherwise seed what is random in them, "
                "or call persist() on them first."
            )

    def lengths(self) -> tuple[Floats, float]:
        """Return the Euclidean norms of the columns and of the response, as recorded in the first pass."""
        assert self._fingerprint is not None
        lengths = np.sqrt(self._fingerprint[0, 1 : self.width + 3])
        return lengths[: self.width], float(lengths[-1])

    def check_loss(self, slopes: Floats, level: float) -> float:
        """Return the weighted mean check loss of these slopes, without an intercept."""
        import dask

        replies = dask.compute(*self._tasks(_check_loss, lambda _: (slopes, level)))
        self._require_same_rows([reply.fingerprint for reply in replies])
        total, mass = np.sum([reply.numbers for reply in replies], axis=0)
        return float(total / mass)

    def check_finite(self, names: Sequence[str]) -> None:
        """Raise if X or `y` has a NaN or infinite value. `names` describes each column, and then the response."""
        import dask

        starts = np.cumsum([0, *self._x.chunks[0]]).tolist()
        complaints = dask.compute(*self._tasks(_non_finite_message, lambda k: (names, starts[k])))
        if complaint := next(filter(None, complaints), None):
            raise ValueError(complaint)

    def sample(self, count: int) -> tuple[Data, float]:
        """Fetch about `count` random rows into memory, and return them with their share of all rows."""
        import dask

        rows = self._x.shape[0] if self._fingerprint is None else self._fingerprint[0, 0]
        parts, fingerprints = zip(*dask.compute(*self._tasks(_sample, lambda k: (count / rows, k))), strict=True)
        self._require_same_rows(fingerprints)
        x, y = np.concatenate([part.x for part in parts]), np.concatenate([part.y for part in parts])
        weights = None if self._weights is None else np.concatenate([part.weights for part in parts])
        return Data(x, y, weights), len(y) / rows
