"""Fits through the origin, by way of solvers that always have an intercept.

For a quantile, an *anchor* is added: a row of zeros, whose loss is its weight times that of the intercept. No fit
through the origin pays for it, so every lower bound still holds; and once it is heavy enough, the best intercept is
zero. For least squares, each row is joined by its mirror image.
"""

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
from fractile.solvers.wild_responses import spread_of

# A heavy anchor far from the rows slows the search, so it starts light and grows by this factor while it gives way.
_GROWTH = 30.0
# Against the rows' weight. With less, a column of ones would be taken for a near copy of the intercept.
_LIGHTEST = 1e-4
# Enough rows to tell roughly how far they are from the origin.
_PROBE = 1000
# The rounding error of a fitted value, against the size of its terms.
_ROUNDING = 16 * np.finfo(float).eps


def quantiles(
    rows: Data | DaskPartitions, levels: list[float], settings: Settings, *, has_intercept: bool
) -> list[Solution]:
    """Quantile regression at each level. Without an intercept, that coefficient is exactly zero."""
    if has_intercept:
        return exact.quantiles(rows, levels, settings).solutions()
    if isinstance(rows, Data):
        some = slice(None, None, len(rows.y) // _PROBE + 1)
        probe = replace(rows, x=rows.x[some], y=rows.y[some], weights=None)
    else:
        probe = rows.sample(_PROBE)[0]
    return [_quantile(rows, level, settings, probe) for level in levels]


def _quantile(rows: Data | DaskPartitions, level: float, settings: Settings, probe: Data) -> Solution:
    # From this weight on, moving the intercept to zero saves the anchor more than it can cost all the rows.
    sure = 2 * max(level, 1 - level) / min(level, 1 - level)
    anchor, passes = _first_anchor(probe.x), 0
    while True:
        solution = _anchored(rows, level, settings, anchor)
        passes += solution.iterations
        rounding = _ROUNDING * _term_size(probe.x, solution.coef[1:])
        # One wild response makes the objective so large that any intercept would pass for small beside it.
        small = settings.tol * min(solution.objective, spread_of(probe.y))
        if anchor == sure or (solution.converged and abs(solution.coef[0]) <= rounding + small):
            break
        anchor = min(anchor * _GROWTH, sure) if solution.converged else sure

    # The anchor's lower bound stands, but the objective is that of the slopes alone.
    slopes, lower = solution.coef[1:], solution.objective * (1 - solution.gap)
    if isinstance(rows, Data):
        loss = check_loss(rows.y - rows.x @ slopes, rows.weights, level)
    else:
        loss = rows.check_loss(slopes, level)
    objective = loss + settings.penalty(slopes)
    gap = max(0.0, objective - lower - rounding) / objective if objective else 0.0
    status = "stalled" if solution.converged and gap > settings.tol else solution.status
    return replace(solution, coef=np.append(0, slopes), iterations=passes, objective=objective, gap=gap, status=status)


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


def _term_size(x: Floats | SparseTable, slopes: Floats) -> float:
    """The mean size of the terms that make up a fitted value."""
    sizes = replace(x, dense=np.abs(x.dense), sparse=abs(x.sparse)) if isinstance(x, SparseTable) else np.abs(x)
    return float(np.mean(sizes @ np.abs(slopes))) if len(x) else 0.0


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
