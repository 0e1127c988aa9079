"""The levels at which tails are fitted, and values between them."""

import numpy as np

from fractile._types import Floats, Ints

_EXTREMES = np.array([0.001, 0.0025, 0.005, 0.01])
LEVELS = np.concatenate([_EXTREMES, np.arange(1, 40) / 40, 1 - _EXTREMES[::-1]])


def bracket(grid: Floats, levels: Floats, *, curved: bool = False) -> tuple[Ints, Floats]:
    """The grid level below each level, and the share of the way to the next. Beyond the grid, its end.

    A superquantile bends sharply near level 1 but is nearly straight in the logit, which `curved` uses.
    """
    levels = np.clip(levels, grid[0], grid[-1])
    below = np.minimum(np.searchsorted(grid, levels, side="right") - 1, len(grid) - 2)
    if curved:
        grid, levels = np.log(grid / (1 - grid)), np.log(levels / (1 - levels))
    return below, (levels - grid[below]) / np.diff(grid)[below]


def between(paths: Floats, below: Ints, shares: Floats) -> Floats:
    """Interpolate `paths` along its last axis; its other axes broadcast against `below`."""
    starts = np.arange(0, paths.size, paths.shape[-1]).reshape(paths.shape[:-1]) + below
    low = paths.ravel()[starts]
    return low + shares * (paths.ravel()[starts + 1] - low)


def cell_widths(grid: Floats) -> Floats:
    """The probability nearest to each level of the grid."""
    return np.diff(np.concatenate([[0], (grid[1:] + grid[:-1]) / 2, [1]]))
