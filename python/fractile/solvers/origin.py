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
from fractile.solvers.wild_responses import robust_spread

# A heavy anchor far from the rows slows the search, so it starts light and grows by this factor until the intercept is
# zero.
_ANCHOR_GROWTH = 30.0
# The anchor's least weight, as a share of the rows' total. With less, a column of ones would look like a near copy of
# the intercept.
_MIN_ANCHOR_WEIGHT = 1e-4
# Enough rows to tell roughly how far they are from the origin.
_SAMPLED_ROWS = 1000
# The rounding error of a fitted value, as a share of the size of its terms.
_ROUNDING = 16 * np.finfo(float).eps


def quantiles(
    rows: Data | DaskPartitions, levels: list[float], settings: Settings, *, has_intercept: bool
) -> list[Solution]:
    """Fit a quantile regression at each level. Without an intercept, that coefficient is exactly zero."""
    if has_intercept:
        return exact.quantiles(rows, levels, settings).solutions()
    if isinstance(rows, Data):
        some = slice(None, None, len(rows.y) // _SAMPLED_ROWS + 1)
        probe = replace(rows, x=rows.x[some], y=rows.y[some], weights=None)
    else:
        probe = rows.sample(_SAMPLED_ROWS)[0]
    return [_quantile_through_origin(rows, level, one, probe) for one in settings.along_path() for level in levels]


def _quantile_through_origin(rows: Data | DaskPartitions, level: float, settings: Settings, probe: Data) -> Solution:
    """Fit one quantile without an intercept, raising the weight of a row of zeros until the intercept vanishes.

    `probe` is a small sample of the rows, which sets the first weight and the tolerances.
    """
    # From this weight on, moving the intercept to zero saves the anchor more than it can cost all the rows.
    sure = 2 * max(level, 1 - level) / min(level, 1 - level)
    anchor, passes = _initial_anchor_weight(probe.x), 0
    while True:
        solution = _fit_with_anchor(rows, level, settings, anchor)
        passes += solution.iterations
        rounding = _ROUNDING * _term_size(probe.x, solution.coef[1:])
        # One wild response makes the objective so large that any intercept would pass for small beside it.
        small = settings.tol * min(solution.objective, robust_spread(probe.y))
        if anchor == sure or (solution.converged and abs(solution.coef[0]) <= rounding + small):
            break
        anchor = min(anchor * _ANCHOR_GROWTH, sure) if solution.converged else sure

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


def _initial_anchor_weight(probe: Floats | SparseTable) -> float:
    """Return the first weight to try for the added row of zeros, as a multiple of the rows' total weight.

    It is lower the more standard deviations the rows lie from the origin, since that row then has more leverage.
    """
    x = probe.dense if isinstance(probe, SparseTable) else probe
    if not x.size:
        return 1.0
    with np.errstate(all="ignore"):
        nearness = np.nan_to_num(x.std(axis=0) / np.abs(x.mean(axis=0)), nan=1)
    return float(np.clip(nearness.min(), _MIN_ANCHOR_WEIGHT, 1))


def _fit_with_anchor(rows: Data | DaskPartitions, level: float, settings: Settings, anchor: float) -> Solution:
    """Fit a quantile with an added row of zeros that weighs `anchor` times all the others.

    The objective is rescaled to the units of the original rows' objective.
    """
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
    """Return the mean over the rows of `|x| @ |slopes|`, which sets the rounding error of a fitted value."""
    sizes = replace(x, dense=np.abs(x.dense), sparse=abs(x.sparse)) if isinstance(x, SparseTable) else np.abs(x)
    return float(np.mean(sizes @ np.abs(slopes))) if len(x) else 0.0


def least_squares(data: Data, settings: Settings, columns: Mask) -> Solution:
    """Fit penalised least squares with an intercept of exactly zero. It has the signature of a `subset.Solver`."""
    weights = None if data.weights is None else np.tile(data.weights, 2)
    mirrored = replace(data, x=_stacked(data.x, data.x, -1), y=np.append(data.y, -data.y), weights=weights)
    solution = squared_error(mirrored, settings, columns)
    return replace(solution, coef=np.append(0, solution.coef[1:]))


def _stacked(x: Any, below: Any, factor: float) -> Any:
    """Return the rows of `x` followed by those of `below` times `factor`, for arrays or sparse tables."""
    if isinstance(x, SparseTable):
        entries = sparse.csr_array(sparse.vstack([x.sparse, factor * below.sparse], format="csr"))
        entries.eliminate_zeros()
        return replace(x, dense=np.vstack([x.dense, factor * below.dense]), sparse=entries)
    with np.errstate(invalid="ignore"):
        return np.vstack([x, factor * below])
