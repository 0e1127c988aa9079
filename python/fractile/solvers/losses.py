"""The losses of given residuals, for scores and for checking other solvers' answers."""

import numpy as np

from fractile._types import Floats

# A quantile of a sample of this size is nearly always within this margin of its level in the whole.
_SAMPLE, _MARGIN = 20_000, 0.02
# If less than this share of the rows is wanted, it is faster to select them before sorting. Slightly more are selected,
# to allow for rounding.
_MOST_SELECTED, _SPARE = 0.5, 1.01


def check_loss(residuals: Floats, weights: Floats | None, level: float) -> float:
    """Return the weighted mean of the check (pinball) loss `r * (level - (r < 0))` of the residuals."""
    losses = level - (residuals < 0)
    return float(np.average(np.multiply(losses, residuals, out=losses), weights=weights))


def quantile_of(values: Floats, weights: Floats | None, level: float) -> float:
    """Return the smallest value with at least the share `level` of the weight at or below it, avoiding a full sort."""
    if weights is None:
        rank = int(np.clip(np.ceil(level * len(values)) - 1, 0, len(values) - 1))
        return float(np.partition(values, rank)[rank])
    wanted, below = level * weights.sum(), 0.0
    if len(values) > 4 * _SAMPLE:
        step = len(values) // _SAMPLE
        ends = np.clip([level - _MARGIN, level + _MARGIN], 0, 1)
        low, high = (quantile_of(values[::step], weights[::step], end) for end in ends)
        near, before = (low <= values) & (values <= high), weights.sum(where=values < low)
        if before < wanted <= before + weights[near].sum():
            values, weights, below = values[near], weights[near], before
    order = np.argsort(values)
    return float(values[order[min(np.searchsorted(below + np.cumsum(weights[order]), wanted), len(values) - 1)]])


def rank_integral(t: Floats) -> Floats:
    """Return `G(t) = t - t ln t`, the integral of `-ln u` from 0 to `t`, with `t` clipped to between 0 and 1.

    The mean of the superquantiles above a level is a weighted mean of the sorted values in the tail. `G(t)` is the
    total weight that it gives to the top fraction `t` of that tail.
    """
    t = np.clip(t, 1e-300, 1)
    return t - t * np.log(t)


def sort_top_residuals(residuals: Floats, weights: Floats | None, share: float = 1.0) -> tuple[Floats, Floats]:
    """Return at least the top `share` of the residuals in descending order, and their cumulative shares of the weight.

    The second array starts at zero and is one longer: entry `i` is the share of the weight above residual `i`.
    """
    mass = len(residuals) if weights is None else weights.sum()
    if is_part := share < _MOST_SELECTED:
        top = np.flatnonzero(residuals >= quantile_of(residuals, weights, 1 - _SPARE * share))
        residuals, weights = residuals[top], None if weights is None else weights[top]
    if weights is None:
        return np.sort(residuals)[::-1], np.arange(len(residuals) + 1) / mass
    order = np.argsort(residuals)[::-1]
    above = np.concatenate([[0], np.cumsum(weights[order])])
    return residuals[order], above / (mass if is_part else above[-1])


def _tail_integral(values: Floats, above: Floats, share: float) -> float:
    """Return the mean of the superquantiles of `values` over all levels from `1 - share` to 1.

    `values` are in descending order, and `above` holds their cumulative shares of the weight, as `sort_top_residuals`
    returns them.
    """
    count = min(int(np.searchsorted(above, share)), len(values))
    return float(np.sum(np.diff(rank_integral(above[: count + 1] / share)) * values[:count]))


def deviation(residuals: Floats, weights: Floats | None, level: float) -> float:
    """Return the superquantile deviation of the residuals, which superquantile regression minimises.

    It is the mean of their superquantiles above `level`, less their mean, and so does not depend on the intercept.
    """
    values, above = sort_top_residuals(residuals, weights, 1 - level)
    centre = values[len(values) // 2]
    return _tail_integral(values - centre, above, 1 - level) - float(np.average(residuals - centre, weights=weights))


def superquantile_error(residuals: Floats, weights: Floats | None, level: float) -> float:
    """Return Rockafellar, Royset and Miranda's superquantile error of the residuals.

    It is the integral over `b` from 0 to 1 of `max(0, superquantile at b) / (1 - level)`, less the mean residual. It
    equals `deviation` if the residuals' superquantile at `level` is zero, and is otherwise at least as large.
    """
    # The superquantile is positive for the top `share` of the weight, which is the tail if the intercept is right.
    for sorted_share in (2 * (1 - level), 1.0):
        values, above = sort_top_residuals(residuals, weights, sorted_share)
        sums = np.concatenate([[0], np.cumsum(values * np.diff(above))])
        if sums[-1] < 0 or len(values) == len(residuals):
            break
    last = int(np.argmax(sums < 0)) - 1
    share = above[last] - sums[last] / values[last] if last >= 0 else 1.0
    integral = share * _tail_integral(values, above, share) if share > 0 else 0.0
    return float(integral / (1 - level) - np.average(residuals, weights=weights))
