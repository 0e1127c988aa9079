"""Fits through the origin, by way of solvers that always have an intercept.

For a quantile, an *anchor* is added: a row of zeros, whose loss is its weight times that of the intercept. No fit
through the origin pays for it, so every lower bound still holds; and once it is heavy enough, the best intercept is
zero. For least squares, each row is joined by its mirror image.
"""

import time
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from fractile._types import Floats, Mask
from fractile.solvers import exact
from fractile.solvers.losses import check_loss
from fractile.solvers.partitions import DaskPartitions
from fractile.solvers.problem import Data, Settings, Solution
from fractile.solvers.sparse import SparseTable
from fractile.solvers.subset import squared_error

# A heavy anchor far from the rows slows the search, so it starts light and grows by this factor while it gives way.
_GROWTH = 30.0
# Against the rows' weight. With less, a column of ones would be taken for a near copy of the intercept.
_LIGHTEST = 1e-4
# Enough rows to tell roughly how far they are from the origin.
_PROBE = 1000
# An intercept is rounding error up to this share of the terms of a fitted value, and this share of the objective.
_ROUNDING_OF_TERMS, _ROUNDING_OF_OBJECTIVE = 16 * np.finfo(float).eps, 1e-7


def quantiles(
    rows: Data | DaskPartitions, levels: list[float], settings: Settings, *, has_intercept: bool
) -> list[Solution]:
    """Quantile regression at each level. Without an intercept, that coefficient is exactly zero."""
    if has_intercept:
        return exact.quantiles(rows, levels, settings).solutions()
    x = rows.x[:: len(rows.y) // _PROBE + 1] if isinstance(rows, Data) else rows.sample(_PROBE)[0].x
    return [_quantile(rows, level, settings, x) for level in levels]


def _quantile(rows: Data | DaskPartitions, level: float, settings: Settings, probe: Floats | SparseTable) -> Solution:
    # From this weight on, moving the intercept to zero saves the anchor more than it can cost all the rows.
    sure = 2 * max(level, 1 - level) / min(level, 1 - level)
    anchor, passes, started = _first_anchor(probe), 0, time.monotonic()
    while True:
        left = settings.time_limit and max(settings.time_limit - (time.monotonic() - started), np.finfo(float).tiny)
        solution = _anchored(rows, level, replace(settings, time_limit=left), anchor)
        passes += solution.iterations
        if anchor == sure or (solution.converged and _holds(solution, probe, settings.tol)):
            break
        anchor = min(anchor * _GROWTH, sure) if solution.converged else sure
    solution = replace(solution, coef=np.append(0, solution.coef[1:]), iterations=passes)
    return solution if solution.converged or not isinstance(rows, Data) else _revalued(solution, rows, level, settings)


def _first_anchor(probe: Floats | SparseTable) -> float:
    """The farther the origin is from the rows, in their spreads, the longer the anchor's lever."""
    x = probe.dense if isinstance(probe, SparseTable) else probe
    if not x.size:
        return 1.0
    with np.errstate(all="ignore"):
        nearness = np.nan_to_num(x.std(axis=0) / np.abs(x.mean(axis=0)), nan=1)
    return float(np.clip(nearness.min(), _LIGHTEST, 1))


def _anchored(rows: Data | DaskPartitions, level: float, settings: Settings, anchor: float) -> Solution:
    """The fit with an anchor of this many times the rows' weight, in the units of the rows' own objective."""
    with_anchor: Data | DaskPartitions
    if isinstance(rows, Data):
        weights = np.append(rows.row_weights, anchor * rows.masses[0])
        with_anchor = replace(rows, x=_stacked(rows.x, rows.x[:1], 0), y=np.append(rows.y, 0), weights=weights)
    else:
        with_anchor = rows.with_row_of_zeros(anchor)
    diluted = replace(settings, l1=settings.l1 / (1 + anchor), l2=settings.l2 / (1 + anchor))
    solution = exact.quantiles(with_anchor, [level], diluted).solutions()[0]
    return replace(solution, objective=solution.objective * (1 + anchor))


def _holds(solution: Solution, probe: Floats | SparseTable, tol: float) -> bool:
    """Whether the intercept is so near zero that the fit is still proven without it."""
    x = replace(probe, dense=np.abs(probe.dense)) if isinstance(probe, SparseTable) else np.abs(probe)
    terms = (x @ np.abs(solution.coef[1:])).mean() if len(x) else 0.0
    rounding = min(_ROUNDING_OF_TERMS * terms, _ROUNDING_OF_OBJECTIVE * solution.objective)
    return bool(abs(solution.coef[0]) <= rounding + (tol - solution.gap) * solution.objective)


def _revalued(solution: Solution, data: Data, level: float, settings: Settings) -> Solution:
    """A fit that stopped short gains by losing its intercept, and keeps its lower bound."""
    slopes = solution.coef[1:]
    objective = check_loss(data.y - data.x @ slopes, data.weights, level) + settings.penalty(slopes)
    lower = solution.objective * (1 - solution.gap)
    return replace(solution, objective=objective, gap=max(0.0, 1 - lower / objective) if objective else 0.0)


def least_squares(data: Data, settings: Settings, columns: Mask) -> Solution:
    """As `squared_error`, with an intercept of exactly zero."""
    weights = None if data.weights is None else np.tile(data.weights, 2)
    mirrored = replace(data, x=_stacked(data.x, data.x, -1), y=np.append(data.y, -data.y), weights=weights)
    solution = squared_error(mirrored, settings, columns)
    return replace(solution, coef=np.append(0, solution.coef[1:]))


def _stacked(x: Any, below: Any, factor: float) -> Any:
    """The rows of `x`, and then those of `below` times the factor."""
    if isinstance(x, SparseTable):
        entries = sparse.csr_array(sparse.vstack([x.sparse, factor * below.sparse], format="csr"))
        entries.eliminate_zeros()
        return replace(x, dense=np.vstack([x.dense, factor * below.dense]), sparse=entries)
    with np.errstate(invalid="ignore"):
        return np.vstack([x, factor * below])
