"""Curvatures that are measured on the rows near a quantile, or in a tail, made steady where those rows are few."""

import numpy as np

from fractile._types import Floats, Mask
from fractile.inference.columns import Columns

# A category's curvature is measured alone once this many of its rows inform it: its error is then about a fifth.
_ENOUGH_ROWS = 20
# A row's scale is taken to be within this factor of the usual one. So too is a residual that is near zero by chance.
_MOST_SCALE = 1e3
# The usual scale counts as much as this many rows of a category.
_PRIOR_ROWS = 4


def scales(columns: Columns, sizes: Floats, is_tied: Mask) -> Floats:
    """Each row's scale of noise, against the usual one, by a regression of the logarithm of the residuals' `sizes`."""
    sample, tied = columns.sample, np.flatnonzero(is_tied)
    if len(tied) == len(sizes):
        return np.ones(len(sizes))
    # The arrays are worked on in place, since fresh memory would take most of the time.
    logs = np.maximum(sizes, np.finfo(float).tiny)
    logs[tied] = 1
    np.log(logs, out=logs)
    usual = sample.weighted(logs).sum() / (sample.mass - sample.weights[tied].sum())
    # Where few rows are alike, one that is near the fit must not shrink its own scale, nor may the few be trusted.
    prior = _PRIOR_ROWS * sample.mass / sample.observations
    thinness: Floats | float = 1 / _MOST_SCALE
    if prior * columns.plain_leverages.max() > thinness:
        thinness = np.clip(prior * columns.plain_leverages, thinness, 1)
    logs -= usual
    np.maximum(logs, np.log(thinness), out=logs)
    logs[tied] = 0
    fitted = columns.fitted(columns.plain_solver(columns.sums(sample.weighted(logs))))
    fitted /= 1 + thinness
    return np.exp(np.clip(fitted, -np.log(_MOST_SCALE), np.log(_MOST_SCALE), out=fitted), out=fitted)


def trusts(columns: Columns, informing_share: float) -> Floats | None:
    """For each row up to 1, how well the rows like it measure its curvature, if this share of them inform it.

    None if it is 1 for all.
    """
    trusted_leverage = informing_share * columns.sample.observations / columns.sample.mass / _ENOUGH_ROWS
    if columns.plain_leverages.max() <= trusted_leverage:
        return None
    # It falls fast, since a row that outweighs the others of its category would explain its own column away.
    return (trusted_leverage / np.maximum(columns.plain_leverages, trusted_leverage)) ** 2


def steadied(rough: Floats, row_trusts: Floats, row_scales: Floats, weights: Floats) -> Floats:
    """`rough` as far as it is trusted, and for the rest the curvature that noise of one shape would have."""
    smooth = np.average(rough * row_scales, weights=weights) / row_scales
    return row_trusts * rough + (1 - row_trusts) * smooth
