"""The losses of given residuals, for scores and for checking other solvers' answers."""

import numpy as np

from fractile._types import Floats


def check_loss(residuals: Floats, weights: Floats | None, level: float) -> float:
    return float(np.average(residuals * (level - (residuals < 0)), weights=weights))


def rank_integral(t: Floats) -> Floats:
    """`G(t) = t - t ln t`, capped at one: the rank weight of the top share `t` of the tail."""
    t = np.clip(t, 1e-300, 1)
    return t - t * np.log(t)


def ranked(residuals: Floats, weights: Floats | None) -> tuple[Floats, Floats]:
    """The residuals from the largest down, and the share of the weight above each, ending with 1."""
    order = np.argsort(-residuals)
    above = np.concatenate([[0], np.cumsum(np.ones(len(order)) if weights is None else weights[order])])
    return residuals[order], above / above[-1]


def deviation(residuals: Floats, weights: Floats | None, level: float) -> float:
    """The objective of superquantile regression, which ignores the intercept."""
    values, above = ranked(residuals - np.median(residuals), weights)
    return float(np.diff(rank_integral(above / (1 - level)) - above) @ values)


def superquantile_error(residuals: Floats, weights: Floats | None, level: float) -> float:
    """Rockafellar, Royset and Miranda's error: the deviation, and more if the intercept is wrong.

    It is `integral of max(0, superquantile at b) db / (1 - level) - mean`.
    """
    values, above = ranked(residuals, weights)
    sums = np.concatenate([[0], np.cumsum(values * np.diff(above))])
    # The superquantile is positive for the top `share` of the weight.
    falling = np.flatnonzero(sums < 0)
    share = above[falling[0] - 1] - sums[falling[0] - 1] / values[falling[0] - 1] if len(falling) else 1.0
    integral = share * (np.diff(rank_integral(above / share)) @ values) if share > 0 else 0.0
    return float(integral / (1 - level) - sums[-1])
