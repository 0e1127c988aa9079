"""How far groups differ in the shape of their noise, beyond what chance would give."""

from dataclasses import replace

import numpy as np
from scipy import constants

from fractile._levels import bracket, smoothed_paths
from fractile._records import take
from fractile._types import Floats, Mask
from fractile.demand.fit.parameters import QUANTILE
from fractile.demand.fit.pools import Pools
from fractile.demand.tolerances import ROUNDING
from fractile.solvers.problem import Data

# A distribution's shape and spread are judged at these probability levels: each tail, and the middle.
JUDGED_LEVELS = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
# Only a variance between groups of over this many of its own standard errors is believed.
_STANDARD_ERRORS = 1.0
# Far tails can differ unseen, so others never count for more than this many of a group's own rows.
_MOST_LENT_ROWS = 500
# Noise has a mean size of about one. A group far below that was fitted exactly, and has no shape to lend.
_LEAST_NOISE = 0.5
# The noise that all groups share is learnt from about this many rows. More would change nothing.
_LENDING_ROWS = 200_000
LARGEST_NOISE = 50
"""One slip of the keyboard must not set the tail of all the groups."""


def evenly_drawn(rows: int, shares: Floats | float) -> Mask:
    """Mark about this share of so many rows. Multiples of the golden ratio spread evenly, and so follow no cycle."""
    return np.modf(np.arange(rows) * (constants.golden - 1))[0] < shares


def own_shares(noise: Data, lent_paths: Floats, levels: Floats, pools: Pools) -> Floats:
    """Return the weight, from 0 to 1, of each group's own quantiles against its pool's quantile grid, `lent_paths`.

    The weight grows with the group's rows, and as the shares of `noise` below the pool's quantiles depart from their
    probability `levels` by more than binomial chance, in the pool as a whole or in this group alone.
    """
    quantiles = bracket(levels, JUDGED_LEVELS).interpolate(np.ascontiguousarray(lent_paths)[:, None])
    # The noise of all the rows without a sale can be equal but for rounding.
    below = noise.mean(noise.y[:, None] <= noise.per_row(quantiles) + ROUNDING)
    rows = noise.masses
    scores = rows * np.mean((below - JUDGED_LEVELS) ** 2 / (JUDGED_LEVELS * (1 - JUDGED_LEVELS)), axis=1)
    groups = pools.sums(np.minimum(rows, 1))
    between = np.maximum(pools.sums(scores) - groups - _STANDARD_ERRORS * np.sqrt(groups), 0) / pools.sums(rows)
    # One group that is unlike many others is as good as its own score says.
    alone = 1 - (1 + _STANDARD_ERRORS * np.log(1 + groups)) / np.maximum(scores, 1)
    between = np.maximum(between, 1 / _MOST_LENT_ROWS)
    return np.maximum(between * rows / (1 + between * rows), alone)


def with_shrunk_tails(paths: Floats, noise: Data, is_smooth: Mask, levels: Floats) -> Floats:
    """Shrink the quantile and superquantile grids (`paths`) of `is_smooth` groups to those of their joint noise."""
    lends = is_smooth & (noise.mean(np.abs(noise.y)) > _LEAST_NOISE)
    if lends.sum() < 2:
        return paths
    own, paths = noise.groups(lends), paths.copy()
    sample = take(replace(own, bounds=None), evenly_drawn(len(own.y), _LENDING_ROWS / len(own.y)))
    lent = np.stack(sample.tails(np.clip(sample.y, -LARGEST_NOISE, LARGEST_NOISE), levels), axis=1)
    lent[:, QUANTILE] = smoothed_paths(lent[:, QUANTILE], levels, sample.masses)
    everyone = Pools(np.zeros(lends.sum(), dtype=np.int64))
    shares = own_shares(own, np.repeat(lent[:, QUANTILE], lends.sum(), axis=0), levels, everyone)[:, None, None]
    paths[lends] = shares * paths[lends] + (1 - shares) * lent
    return paths
