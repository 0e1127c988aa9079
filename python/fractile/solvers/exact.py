"""Superquantile, quantile and mixed-quantile regression in the Rust core, each with a checked optimality gap."""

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
# A sparse fit that stalls is repeated with dense columns, which can fall back on HiGHS, if they are this small (80 MB).
_MOST_STALLED_COLUMNS, _MOST_STALLED_CELLS = 300, 10_000_000


class Partitions(Protocol):
    """A table whose rows are held in partitions outside this process's arrays, such as on Dask workers."""

    @property
    def width(self) -> int: ...

    def broadcast_request(self, request: Floats, add: bool) -> Floats: ...


def _run_task(data: Data | Partitions, task: Task) -> Fits:
    """Solve the task with the core's routine for this kind of table: dense, sparse or partitioned."""
    if isinstance(data, sparse.SparseData):
        return _run_sparse(data, task)
    size = max(map(len, task.nodes), default=1) * (data.width + 1 - sum(task.shared)) + sum(task.shared)
    if size > MAX_VARIABLES:
        remedy = "Use fewer nodes or share more slopes." if any(task.shared) else "Use fewer columns."
        raise ValueError(f"This fit has {size:,} coefficients, and the limit is {MAX_VARIABLES:,}. {remedy}")
    if isinstance(data, Data):
        return Fits(*_core.fit_convex(data.x, data.y, data.weights, data.offsets, task))
    return Fits(*_core.fit_partitioned(data.broadcast_request, data.width, task))


def _run_sparse(data: sparse.SparseData, task: Task) -> Fits:
    """Solve the task on a sparse table. If a small one stalls, try it as dense too, and return the better fits.

    Only dense columns have a path with warm starts, so a small table takes that, and a large one separate fits.
    """
    is_small = data.width <= _MOST_STALLED_COLUMNS and data.width * len(data.y) <= _MOST_STALLED_CELLS
    if task.lasso_factors and is_small:
        return _run_task(data.as_dense(), task)
    if task.lasso_factors:
        return Fits.stacked([sparse.fit(data, one) for one in task.along_path()])
    fits = sparse.fit(data, task)
    if not is_small or STATUSES.index("stalled") not in fits.statuses:
        return fits
    return min(fits, _run_task(data.as_dense(), task), key=lambda one: (-one.converged.sum(), one.gaps.max()))


def superquantiles(
    data: Data | Partitions,
    levels: Iterable[float],
    settings: Settings,
    start: Floats | None = None,
    *,
    in_turn: bool = False,
) -> Fits:
    """Fit a superquantile regression at each level. On dense columns, each fit starts from the one before.

    `start` is an intercept and slopes that are thought to be nearly optimal, which the core proves or else improves.
    With `in_turn`, each group starts from the answer for the one before.
    """
    first = None if start is None else start.tolist()
    return _run_task(
        data, Task.of(settings, data.width, superquantile_levels=list(levels), start=first, in_turn=in_turn)
    )


def quantiles(
    data: Data | Partitions, levels: Iterable[float], settings: Settings, start: Floats | None = None
) -> Fits:
    """Fit a quantile regression at each level. On dense columns, each starts from `start` or else the one before."""
    first = None if start is None else start.tolist()
    return _run_task(data, Task.of(settings, data.width, nodes=[[(level, 1.0)] for level in levels], start=first))


def mixed_quantiles(data: Data, mixtures: Sequence[Nodes], shared: Mask, settings: Settings) -> Fits:
    """Return, for each mixture, the weighted mean of the quantile regressions at its levels (nodes).

    The slopes that `shared` marks are the same at all the nodes of a mixture.
    """
    return _mixtures_and_nodes(data, mixtures, shared, settings)[0]


def mixed_quantile_solutions(data: Data, mixtures: Sequence[Nodes], shared: Mask, settings: Settings) -> list[Solution]:
    """Return `mixed_quantiles` as solutions, each of which knows whether a constraint binds at its nodes alone."""
    fits, node_slopes = _mixtures_and_nodes(data, mixtures, shared, settings)
    if (constraints := settings.constraints) is None or settings.lasso_factors:
        return fits.solutions()
    return [
        replace(
            one,
            is_held_at_nodes=any(
                np.any(constraints.binding(node) & ~constraints.binding(one.coef[1:])) for node in nodes
            ),
        )
        for one, nodes in zip(fits.solutions(), node_slopes, strict=True)
    ]


def _mixtures_and_nodes(
    data: Data, mixtures: Sequence[Nodes], shared: Mask, settings: Settings
) -> tuple[Fits, list[Floats]]:
    """Return the fits of `mixed_quantiles`, and for each mixture the first group's slopes at its nodes."""
    if shared.any():
        fits = _run_task(data, Task.of(settings, data.width, nodes=mixtures, shared=shared.tolist()))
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
    if settings.constraints is not None:
        coefs[..., 1:] = settings.constraints.snapped(coefs[..., 1:])
    node_slopes = [fits.coefs[0, weights > 0, 1:] for weights in mixing]
    if shared.any():
        return replace(fits, coefs=coefs), node_slopes
    objectives, used = fits.objectives @ mixing.T, mixing.T > 0
    gaps = (fits.gaps * fits.objectives) @ mixing.T / np.where(objectives > 0, objectives, 1)
    passes = (fits.passes @ used).astype(np.uintp)
    statuses = np.max(fits.statuses[:, :, None] * used, axis=1)
    return replace(fits, coefs=coefs, objectives=objectives, gaps=gaps, passes=passes, statuses=statuses), node_slopes
