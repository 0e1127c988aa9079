"""How far groups differ in the shape of their noise, beyond what chance would give."""

from dataclasses import replace

import numpy as np
from scipy import constants

from fractile._levels import bracket, smoothed_paths
from fractile._records import take
from fractile._types import Floats, Mask
from fractile.demand.fit.parameters import QUANTILE
from fractile.demand.fit.pools import Pools
from fractile.solvers.problem import Data

# The shape is judged by the share of a group's rows below these quantiles of its pool: each tail, and the middle.
_JUDGED_LEVELS = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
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
TIED_NOISE = 1e-9
"""Noise that differs by less than this is equal, as that of all the rows without a sale can be but for rounding."""


def evenly_drawn(rows: int, shares: Floats | float) -> Mask:
    """Mark about this share of so many rows. Multiples of the golden ratio spread evenly, and so follow no cycle."""
    return np.modf(np.arange(rows) * (constants.golden - 1))[0] < shares


def own_shares(noise: Data, lent_paths: Floats, levels: Floats, pools: Pools) -> Floats:
    """For each group, the weight from 0 to 1 that its own quantiles deserve against the `lent_paths` of its pool.

    If the pool's fit it, a group's count of rows below each is binomial. What its squared score
    has beyond one is its rows times the variance between groups.
    """
    quantiles = bracket(levels, _JUDGED_LEVELS).interpolate(np.ascontiguousarray(lent_paths)[:, None])
    below = noise.mean(noise.y[:, None] <= noise.per_row(quantiles) + TIED_NOISE)
    rows = noise.masses
    scores = rows * np.mean((below - _JUDGED_LEVELS) ** 2 / (_JUDGED_LEVELS * (1 - _JUDGED_LEVELS)), axis=1)
    groups = pools.sums(np.minimum(rows, 1))
    between = np.maximum(pools.sums(scores) - groups - _STANDARD_ERRORS * np.sqrt(groups), 0) / pools.sums(rows)
    # One group that is unlike many others is as good as its own score says.
    alone = 1 - (1 + _STANDARD_ERRORS * np.log(1 + groups)) / np.maximum(scores, 1)
    between = np.maximum(between, 1 / _MOST_LENT_ROWS)
    return np.maximum(between * rows / (1 + between * rows), alone)


def with_lent_tails(paths: Floats, noise: Data, is_smooth: Mask, levels: Floats) -> Floats:
    """The paths of the groups with smooth noise, averaged with those of all such groups' noise together."""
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
