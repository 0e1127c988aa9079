"""Fits to a response that has values far beyond all others, such as a code for "missing".

Such values swamp the objective, until its digits no longer tell two fits apart. But every loss here is
linear in a residual that keeps its rank. So while the fitted values stay well within the gaps between
the responses, narrowing those gaps changes no slope, and shifts the objective and the intercept by constants.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fractile._types import Floats
from fractile.solvers.problem import Data, Solution

# A gap is narrowed to this many robust spreads times the number of rows. A column that singles out the extreme row then
# still gains more than any other, as it would have before.
_GAP_SPREADS = 1e3
# The range of the fitted values may be this share of that gap. It is small because a mixed-quantile fit shows only the
# mean of its nodes.
_MAX_FITTED_RANGE = 1e-3
# Enough responses for a rough spread.
_SAMPLE = 64


def robust_spread(y: Floats) -> float:
    """Return a rough median absolute deviation of `y`, from a small sample and ignoring deviations of zero.

    It is the lower median, and is zero if the sample is constant.
    """
    sample = np.sort(y[:: len(y) // _SAMPLE + 1])
    distances = np.abs(sample - sample[len(sample) // 2])
    distances = np.sort(distances[distances > 0])
    return float(distances[(len(distances) - 1) // 2]) if len(distances) else 0.0


def cap_gaps(y: Floats, widest_gap: float) -> Floats:
    """Return `y` with each gap between neighbouring sorted values cut to at most `widest_gap`.

    The values around the median stay exactly as they are.
    """
    order = np.argsort(y)
    blocks = np.split(y[order], np.flatnonzero(np.diff(y[order]) > widest_gap) + 1)
    middle = int(np.searchsorted(np.cumsum([len(block) for block in blocks]), len(y) // 2, side="right"))
    for k in range(middle + 1, len(blocks)):
        blocks[k] = blocks[k] - blocks[k][0] + (blocks[k - 1][-1] + widest_gap)
    for k in reversed(range(middle)):
        blocks[k] = blocks[k] - blocks[k][-1] + (blocks[k + 1][0] - widest_gap)
    return np.concatenate(blocks)[np.argsort(order)]


def refit(
    first: Solution,
    data: Data,
    fit: Callable[[Data], Solution],
    fit_constant: Callable[[Data], Solution],
    *,
    has_intercept: bool,
) -> Solution:
    """Refit with extreme responses moved closer to the rest, and shift the intercept and objective back.

    `first` is the fit to the original data. It is returned if no gap between sorted responses is wide enough to narrow,
    or if the new fitted values range so widely that the narrowing could have changed the slopes. `fit` and
    `fit_constant` fit the model with and without slopes.
    """
    gap = _GAP_SPREADS * len(data.y) * robust_spread(data.y)
    tame = replace(data, y=cap_gaps(data.y, gap))
    if np.array_equal(tame.y, data.y):
        return first
    solution = fit(tame)
    # Without an intercept, nothing brings the fit to the responses' median, around which they are as they were.
    ends = [] if has_intercept else [0.0, float(np.median(data.y))]
    if np.ptp(np.append(data.x @ solution.coef[1:], ends)) > _MAX_FITTED_RANGE * gap:
        return first
    # A fit without columns is shifted by the same constants.
    wild_constant, tame_constant = fit_constant(data), fit_constant(tame)
    coef = np.append(solution.coef[0] + (wild_constant.coef[0] - tame_constant.coef[0]), solution.coef[1:])
    objective = solution.objective + (wild_constant.objective - tame_constant.objective)
    return replace(solution, coef=coef, objective=objective, gap=solution.gap * solution.objective / objective)
