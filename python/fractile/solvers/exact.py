"""Superquantile, quantile and mixed-quantile regression in the Rust core, each with a checked proof."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from fractile import _core
from fractile._types import Floats, Mask
from fractile.solvers import sparse
from fractile.solvers.problem import STATUSES, Data, Fits, Settings, Solution
from fractile.solvers.task import Nodes, Task

MAX_VARIABLES = 5_000
# A sparse fit that stalls goes on with dense columns, and so has HiGHS behind it, if they are this small: 80 MB.
_MOST_STALLED_COLUMNS, _MOST_STALLED_CELLS = 300, 10_000_000


class Partitions(Protocol):
    """Rows that are held elsewhere."""

    @property
    def width(self) -> int: ...

    def transport(self, request: Floats, add: bool) -> Floats: ...


def _run(data: Data | Partitions, task: Task) -> Fits:
    """Give the task to the core's entry for this kind of table."""
    if isinstance(data, sparse.SparseData):
        return _run_sparse(data, task)
    size = max(map(len, task.nodes), default=1) * (data.width + 1 - sum(task.shared)) + sum(task.shared)
    if size > MAX_VARIABLES:
        remedy = "Use fewer nodes or share more slopes." if any(task.shared) else "Use fewer columns."
        raise ValueError(f"This fit has {size:,} coefficients, and the limit is {MAX_VARIABLES:,}. {remedy}")
    if isinstance(data, Data):
        return Fits(*_core.fit_convex(data.x, data.y, data.weights, data.offsets, task))
    return Fits(*_core.fit_partitioned(data.transport, data.width, task))


def _run_sparse(data: sparse.SparseData, task: Task) -> Fits:
    fits = sparse.fit(data, task)
    is_small = data.width <= _MOST_STALLED_COLUMNS and data.width * len(data.y) <= _MOST_STALLED_CELLS
    if not is_small or STATUSES.index("stalled") not in fits.statuses:
        return fits
    return min(fits, _run(data.as_dense(), task), key=lambda one: (-one.converged.sum(), one.gaps.max()))


def superquantiles(data: Data | Partitions, levels: Iterable[float], settings: Settings) -> Fits:
    """Superquantile regression at each level. On dense columns, each fit starts from the one before."""
    return _run(data, Task.of(settings, data.width, superquantile_levels=list(levels)))


def finish_superquantile(data: Data, level: float, settings: Settings, slopes: Floats) -> Solution:
    """Prove another solver's slopes optimal, or else go on from them."""
    task = Task.of(settings, data.width, superquantile_levels=[level], start=[0.0, *slopes.tolist()])
    return _run(data, task).solutions()[0]


def quantiles(data: Data | Partitions, levels: Iterable[float], settings: Settings) -> Fits:
    """Quantile regression at each level. On dense columns, each fit starts from the one before."""
    return _run(data, Task.of(settings, data.width, nodes=[[(level, 1.0)] for level in levels]))


def mixed_quantiles(data: Data, mixtures: Sequence[Nodes], shared: Mask, settings: Settings) -> Fits:
    """For each mixture, the weighted mean of its nodes' quantile fits, with `shared` slopes in common."""
    if shared.any():
        fits = _run(data, Task.of(settings, data.width, nodes=mixtures, shared=shared.tolist()))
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
