"""The grid of probability levels at which demand is fitted, with interpolation and smoothing over it.

A *path* holds a statistic, such as the quantile, at each level of a grid, along an array's last axis.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from fractile._types import Floats, Ints

# Steps of 0.025 leave errors far below those of sampling, but for the ends, where quantiles change fastest.
_EXTREMES = np.array([0.001, 0.0025, 0.005, 0.01])
LEVELS = np.concatenate([_EXTREMES, np.arange(1, 40) / 40, 1 - _EXTREMES[::-1]])
# Groups whose numbers of rows are within a factor of the root of 2 share one smoothing kernel.
_KERNELS_PER_DOUBLING = 2
# Added to both parameters of the kernel's beta distribution, this puts its median at the level.
_MEDIAN_OFFSET = 1 / 3
# Smoothing is nearly linear within this many interquartile ranges of the median, which hold 99% of normal noise.
_LINEAR_RANGES = 2


@dataclass(frozen=True)
class Bracket:
    """The positions of some probability levels on a grid, for linear interpolation."""

    below: Ints
    """For each level, the index of the grid level at the lower end of its interval."""
    share: Floats
    """For each level, the fraction of the way from that grid level to the next."""

    def interpolate(self, paths: Floats) -> Floats:
        """Interpolate values that are given on the grid, along the last axis of `paths`, at these levels.

        All other axes of `paths` broadcast against the levels.
        """
        starts = np.arange(0, paths.size, paths.shape[-1]).reshape(paths.shape[:-1]) + self.below
        values = paths.ravel()
        low = values[starts]
        return low + self.share * (values[starts + 1] - low)


def bracket(grid: Floats, levels: Floats, *, in_logits: bool = False) -> Bracket:
    """Locate `levels` on `grid` for linear interpolation. Levels outside the grid are clipped to its ends.

    A superquantile bends sharply near level 1 but is nearly straight in the logit, which `in_logits` uses.
    """
    levels = np.clip(levels, grid[0], grid[-1])
    below = np.minimum(np.searchsorted(grid, levels, side="right") - 1, len(grid) - 2)
    if in_logits:
        grid, levels = np.log(grid / (1 - grid)), np.log(levels / (1 - levels))
    return Bracket(below, (levels - grid[below]) / np.diff(grid)[below])


def cell_widths(grid: Floats) -> Floats:
    """Return, for each grid level, the length of the part of [0, 1] that is nearer to it than to any other."""
    return np.diff(np.concatenate([[0], (grid[1:] + grid[:-1]) / 2, [1]]))


def smoothed_paths(quantiles: Floats, levels: Floats, rows: Floats) -> Floats:
    """Smooth quantiles over neighbouring levels, much as the Harrell-Davis estimator does, to lower their variance.

    `quantiles` has shape (groups, levels), and `rows` is each group's sample size. Far from the median the quantiles
    are averaged in logarithms, or a few huge values would leak into the quantiles below them.
    """
    quartiles = bracket(levels, np.array([0.25, 0.5, 0.75])).interpolate(np.ascontiguousarray(quantiles)[:, None])
    low, median, high = np.split(quartiles, 3, axis=1)
    scale = _LINEAR_RANGES * np.where(high > low, high - low, np.abs(quantiles).max(axis=1, keepdims=True) + 1)
    quantiles = np.arcsinh((quantiles - median) / scale)
    edges = np.concatenate([[0], np.cumsum(cell_widths(levels))]).clip(0, 1)
    rounded_rows = 2 ** (np.round(_KERNELS_PER_DOUBLING * np.log2(np.maximum(rows, 2))) / _KERNELS_PER_DOUBLING)
    smoothed = np.empty_like(quantiles)
    for count in np.unique(rounded_rows):
        below, above = count * levels + _MEDIAN_OFFSET, count * (1 - levels) + _MEDIAN_OFFSET
        kernel = np.diff(special.betainc(below[:, None], above[:, None], edges))
        smoothed[rounded_rows == count] = np.einsum("gl,kl->gk", quantiles[rounded_rows == count], kernel)
    return median + scale * np.sinh(smoothed)


def mean_above(levels: Floats) -> Floats:
    """Return the matrix that maps quantiles at `levels` to superquantiles, their means from each level to 1."""
    widths = np.triu(np.tile(cell_widths(levels), (len(levels), 1)))
    np.fill_diagonal(widths, np.cumsum(cell_widths(levels)) - levels)
    return widths / widths.sum(axis=1, keepdims=True)
