"""Smoothing of the rows' curvatures (second derivatives of the expected loss) where few rows measure them.

Curvatures are estimated from the rows near a quantile, or in a tail, of which a small category has few.
"""

import numpy as np

from fractile._types import Floats, Mask
from fractile.inference.columns import DesignMatrix

# A category's curvature is measured alone once this many of its rows inform it: its error is then about a fifth.
_ENOUGH_ROWS = 20
# A row's scale is clipped to within this factor of the typical one. So too is a residual that is near zero by chance.
_MOST_SCALE = 1e3
# A category's scale is shrunk towards the typical one, which counts as this many rows.
_PRIOR_ROWS = 4


def noise_scales(columns: DesignMatrix, sizes: Floats, is_tied: Mask) -> Floats:
    """Return each row's noise scale relative to the typical one, by regressing the log of the absolute residuals.

    `sizes` are the absolute residuals, and `is_tied` marks those that are zero, which say nothing of the scale.
    """
    sample, tied = columns.sample, np.flatnonzero(is_tied)
    if len(tied) == len(sizes):
        return np.ones(len(sizes))
    # The arrays are worked on in place, since fresh memory would take most of the time.
    logs = np.maximum(sizes, np.finfo(float).tiny)
    logs[tied] = 1
    np.log(logs, out=logs)
    usual = sample.weighted(logs).sum() / (sample.total_weight - sample.weights[tied].sum())
    # Where few rows are alike, one that is near the fit must not shrink its own scale, nor may the few be trusted.
    prior = _PRIOR_ROWS * sample.total_weight / sample.effective_size
    thinness: Floats | float = 1 / _MOST_SCALE
    if prior * columns.least_squares_leverages.max() > thinness:
        thinness = np.clip(prior * columns.least_squares_leverages, thinness, 1)
    logs -= usual
    np.maximum(logs, np.log(thinness), out=logs)
    logs[tied] = 0
    fitted = columns.fitted(columns.least_squares_solver(columns.sums(sample.weighted(logs))))
    fitted /= 1 + thinness
    return np.exp(np.clip(fitted, -np.log(_MOST_SCALE), np.log(_MOST_SCALE), out=fitted), out=fitted)


def reliability_weights(columns: DesignMatrix, informing_share: float) -> Floats | None:
    """Return each row's weight, from 0 to 1, on its raw curvature against a smoothed one, or None if all are 1.

    A curvature is a second derivative of the expected loss, such as the density at a quantile. The weight is low in
    rows of high leverage, such as those of a small category, where few similar rows estimate it. `informing_share` is
    the share of all rows that the estimate uses, such as those near the quantile.
    """
    trusted_leverage = informing_share * columns.sample.effective_size / columns.sample.total_weight / _ENOUGH_ROWS
    if columns.least_squares_leverages.max() <= trusted_leverage:
        return None
    # It falls fast, since a row that outweighs the others of its category would explain its own column away.
    return (trusted_leverage / np.maximum(columns.least_squares_leverages, trusted_leverage)) ** 2


def smooth_curvatures(rough: Floats, row_trusts: Floats, row_scales: Floats, weights: Floats) -> Floats:
    """Return the raw curvatures `rough`, shrunk towards those of a location-scale model of the noise.

    Each row keeps the share `row_trusts` of its raw value. The model's curvature is proportional to `1 / row_scales`.
    """
    smooth = np.average(rough * row_scales, weights=weights) / row_scales
    return row_trusts * rough + (1 - row_trusts) * smooth
