"""Superquantile, quantile and mixed-quantile regression in the Rust core, each with a checked proof."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from fractile import _core
from fractile._types import Floats, Mask
from fractile.solvers import sparse
from fractile.solvers.problem import STATUSES, Data, Fits, Settings, Solution

MAX_VARIABLES = 5_000
# A sparse fit that stalls goes on with dense columns, and so has HiGHS behind it, if they are this small: 80 MB.
_MOST_STALLED_COLUMNS, _MOST_STALLED_CELLS = 300, 10_000_000

Nodes = Sequence[tuple[float, float]]
"""The levels of a mixed-quantile fit, each with its weight."""


class Partitions(Protocol):
    """Rows that are held elsewhere."""

    @property
    def width(self) -> int: ...

    def transport(self, request: Floats, add: bool) -> Floats: ...


def _linear_solver(*program: Any) -> tuple[Floats, Floats] | None:
    # Few fits need HiGHS, so it is loaded only when one does.
    from fractile.solvers import kinks

    return kinks.minimise(*program)


@dataclass(frozen=True)
class Task:
    """What the core is asked to fit: the superquantile levels, or else the lists of nodes."""

    superquantile_levels: Sequence[float]
    nodes: Sequence[Nodes]
    shared: Sequence[bool]
    l1: Sequence[float]
    l2: Sequence[float]
    start: Sequence[float] | None
    """Another solver's intercept and slopes, to prove or else to go on from."""
    tol: float
    max_iter: int
    time_limit: float | None
    linear_solver: Callable[..., tuple[Floats, Floats] | None] = _linear_solver
    """Solves the programs of the sure route, which a fit takes when the fast one stalls."""
    surely: bool = False
    """Take the sure route alone, to test it."""


def _run(
    data: Data | Partitions,
    settings: Settings,
    *,
    levels: Sequence[float] = (),
    nodes: Sequence[Nodes] = (),
    shared: Sequence[bool] = (),
    start: Sequence[float] | None = None,
) -> Fits:
    size = max(map(len, nodes), default=1) * (data.width + 1 - sum(shared)) + sum(shared)
    if size > MAX_VARIABLES:
        remedy = "Use fewer nodes or share more slopes." if any(shared) else "Use fewer columns."
        raise ValueError(f"This fit has {size:,} coefficients, and the limit is {MAX_VARIABLES:,}. {remedy}")
    l1, l2 = (np.full(data.width, penalty, dtype=float).tolist() for penalty in (settings.l1, settings.l2))
    task = Task(levels, nodes, shared, l1, l2, start, settings.tol, settings.max_iter, settings.time_limit)
    if isinstance(data, Data):
        return Fits(*_core.fit_convex(data.x, data.y, data.weights, data.offsets, task))
    return Fits(*_core.fit_partitioned(data.transport, data.width, task))


def _run_sparse(
    data: sparse.SparseData,
    loss: sparse.Loss,
    levels: list[float],
    settings: Settings,
    dense_fit: Callable[[Data, list[float], Settings], Fits],
) -> Fits:
    fits = sparse.fit(data, loss, levels, settings)
    is_small = data.width <= _MOST_STALLED_COLUMNS and data.width * len(data.y) <= _MOST_STALLED_CELLS
    if not is_small or STATUSES.index("stalled") not in fits.statuses:
        return fits
    return min(
        fits, dense_fit(data.as_dense(), levels, settings), key=lambda one: (-one.converged.sum(), one.gaps.max())
    )


def superquantiles(data: Data | Partitions, levels: Iterable[float], settings: Settings) -> Fits:
    """Superquantile regression at each level. On dense columns, each fit starts from the one before."""
    if isinstance(data, sparse.SparseData):
        return _run_sparse(data, "deviation", list(levels), settings, superquantiles)
    return _run(data, settings, levels=list(levels))


def finish_superquantile(data: Data, level: float, settings: Settings, slopes: Floats) -> Solution:
    """Prove another solver's slopes optimal, or else go on from them."""
    return _run(data, settings, levels=[level], start=[0.0, *slopes.tolist()]).solutions()[0]


def quantiles(data: Data | Partitions, levels: Iterable[float], settings: Settings) -> Fits:
    """Quantile regression at each level. On dense columns, each fit starts from the one before."""
    if isinstance(data, sparse.SparseData):
        return _run_sparse(data, "check", list(levels), settings, quantiles)
    return _run(data, settings, nodes=[[(level, 1.0)] for level in levels])


def mixed_quantiles(data: Data, mixtures: Sequence[Nodes], shared: Mask, settings: Settings) -> Fits:
    """For each mixture, the weighted mean of its nodes' quantile fits, with `shared` slopes in common."""
    if shared.any():
        fits = _run(data, settings, nodes=mixtures, shared=shared.tolist())
        places = np.arange(sum(map(len, mixtures)))
    else:
        # The nodes are then separate problems, and mixtures may have some in common.
        every = np.array([level for nodes in mixtures for level, _ in nodes])
        _, firsts, places = np.unique(every.round(14), return_index=True, return_inverse=True)
        fits = quantiles(data, every[firsts], settings)
    mixing = np.zeros((len(mixtures), fits.coefs.shape[1]))
    owners = np.repeat(np.arange(len(mixtures)), [len(nodes) for nodes in mixtures])
    np.add.at(mixing, (owners, places), [weight for nodes in mixtures for _, weight in nodes])
    coefs = mixing @ fits.coefs
    if shared.any():
        return replace(fits, coefs=coefs)
    objectives, used = fits.objectives @ mixing.T, mixing.T > 0
    gaps = (fits.gaps * fits.objectives) @ mixing.T / np.where(objectives > 0, objectives, 1)
    passes = (fits.passes @ used).astype(np.uintp)
    statuses = np.max(fits.statuses[:, :, None] * used, axis=1)
    return replace(fits, coefs=coefs, objectives=objectives, gaps=gaps, passes=passes, statuses=statuses)
