"""The fast route: superquantile, quantile and mixed-quantile regression in the Rust core."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fractile import _core
from fractile._types import Flags, Floats
from fractile.solvers.problem import Data, Settings, Solution

MAX_VARIABLES = 5_000

Nodes = Sequence[tuple[float, float]]
"""The levels of a mixed-quantile fit, each with its weight."""


class Partitions(Protocol):
    """Rows that are held elsewhere."""

    @property
    def width(self) -> int: ...

    def transport(self, request: Floats, add: bool) -> Floats: ...


@dataclass(frozen=True)
class Task:
    """What the core is asked to fit: the superquantile levels, or else the lists of nodes."""

    superquantile_levels: Sequence[float]
    nodes: Sequence[Nodes]
    shared: Sequence[bool]
    l1: Sequence[float]
    l2: Sequence[float]
    tol: float
    max_iter: int
    time_limit: float | None


@dataclass(frozen=True)
class Fits:
    """Results by group and fit; `coefs` has a last axis of the intercept and slopes."""

    coefs: Floats
    objectives: Floats
    gaps: Floats
    passes: np.typing.NDArray[np.uintp]
    converged: Flags
    redundant: Flags

    def solutions(self) -> list[Solution]:
        """The fits of the first group."""
        redundant = np.flatnonzero(self.redundant[0])
        fits = zip(self.coefs[0], self.passes[0], self.converged[0], self.objectives[0], self.gaps[0], strict=True)
        return [
            Solution(coef, int(passes), bool(converged), float(objective), float(gap), redundant)
            for coef, passes, converged, objective, gap in fits
        ]


def _run(
    data: Data | Partitions,
    settings: Settings,
    *,
    levels: Sequence[float] = (),
    nodes: Sequence[Nodes] = (),
    shared: Sequence[bool] = (),
) -> Fits:
    size = max(map(len, nodes), default=1) * (data.width + 1 - sum(shared)) + sum(shared)
    if size > MAX_VARIABLES:
        remedy = "Use fewer nodes or share more slopes." if any(shared) else "Use fewer columns."
        raise ValueError(f"This fit has {size:,} coefficients, and the limit is {MAX_VARIABLES:,}. {remedy}")
    l1, l2 = (np.full(data.width, penalty, dtype=float).tolist() for penalty in (settings.l1, settings.l2))
    task = Task(levels, nodes, shared, l1, l2, settings.tol, settings.max_iter, settings.time_limit)
    if isinstance(data, Data):
        return Fits(*_core.fit_convex(data.x, data.y, data.weights, data.offsets, task))
    return Fits(*_core.fit_partitioned(data.transport, data.width, task))


def superquantiles(data: Data | Partitions, levels: Iterable[float], settings: Settings) -> Fits:
    """Superquantile regression at each level, each fit started from the one before."""
    return _run(data, settings, levels=list(levels))


def quantiles(data: Data | Partitions, levels: Iterable[float], settings: Settings) -> Fits:
    """Quantile regression at each level, each fit started from the one before."""
    return _run(data, settings, nodes=[[(level, 1.0)] for level in levels])


def mixed_quantiles(data: Data, mixtures: Sequence[Nodes], shared: Flags, settings: Settings) -> Fits:
    """For each mixture, the weighted mean of its nodes' quantile fits, with `shared` slopes in common."""
    if shared.any():
        fits = _run(data, settings, nodes=mixtures, shared=shared.tolist())
        places = np.arange(sum(map(len, mixtures)))
    else:
        # The nodes are then separate problems, and mixtures may have some in common.
        every = np.round([level for nodes in mixtures for level, _ in nodes], 14)
        levels, places = np.unique(every, return_inverse=True)
        fits = quantiles(data, levels, settings)
    mixing = np.zeros((len(mixtures), fits.coefs.shape[1]))
    owners = np.repeat(np.arange(len(mixtures)), [len(nodes) for nodes in mixtures])
    np.add.at(mixing, (owners, places), [weight for nodes in mixtures for _, weight in nodes])
    coefs = mixing @ fits.coefs
    if shared.any():
        return Fits(coefs, fits.objectives, fits.gaps, fits.passes, fits.converged, fits.redundant)
    objectives, used = fits.objectives @ mixing.T, mixing.T > 0
    gaps = (fits.gaps * fits.objectives) @ mixing.T / np.where(objectives > 0, objectives, 1)
    passes = (fits.passes @ used).astype(np.uintp)
    return Fits(coefs, objectives, gaps, passes, ~(~fits.converged @ used), fits.redundant)
