"""Lumpy demand, in which a few huge periods hold much of the volume, as a wholesaler's bulk orders do.

A level that follows the mean of such sales jumps with each lump, and so would every order. So a lumpy group's level
follows its ordinary sales, and its quantiles are that level times those of its past sales over their levels.
"""

import numpy as np
import polars as pl

from fractile._levels import LEVELS, smoothed_paths
from fractile._types import Floats, Ints, Mask
from fractile.demand.fit.likeness import own_shares
from fractile.demand.fit.moving.constants import Constants
from fractile.demand.fit.pools import Pools
from fractile.solvers.problem import Data

# Demand is lumpy if lumps are this share of it. Lognormal sales reach that at a deviation of about 1.1 in logarithms,
# from where on orders earn more this way. `benches/lumpy.py` measures the gain.
_LUMPY_SHARE = 0.15
# With fewer sales than this, a group has no ordinary size to tell a lump from.
_LEAST_SALES = 8
# The share of lumps in a group's pool counts as this many sales of its own, once it has had this share itself.
_LENT_SALES, _LEAST_OWN_SHARE = 30, 0.03


def _running_median(sizes: Floats, group_index: Ints, window: int, *, centred: bool) -> Floats:
    """Return the median of each sale's window in its group: centred on it, or else ending with it (0 until full)."""
    median = pl.col("size").rolling_median(window, min_samples=1 if centred else None, center=centred)
    sales = pl.DataFrame({"size": sizes, "group": group_index})
    return sales.select(median.over("group")).to_series().fill_null(0).to_numpy()


def find_lumpy(data: Data, effect: Floats, pools: Pools, constants: Constants) -> Mask:
    """Mark the groups where spikes above neighbouring sales hold over 15% of demand, once divided by `effect`."""
    groups, sizes = len(data.sizes), data.y / effect
    # One slip of the keyboard is not lumpy demand, so the largest sale counts as the second largest.
    _, largest = data.extremes(sizes)
    _, second = data.extremes(np.where(sizes < data.per_row(largest), sizes, 0))
    is_sale = sizes > 0
    sizes, group_index = np.minimum(sizes, data.per_row(second))[is_sale], data.per_row(np.arange(groups))[is_sale]
    is_adjacent = np.diff(group_index) == 0
    beside = np.maximum(np.append(0, sizes[:-1] * is_adjacent), np.append(sizes[1:] * is_adjacent, 0))[: len(sizes)]
    median = _running_median(sizes, group_index, constants.neighbours, centred=True)
    ordinary = np.maximum(constants.ceiling_factor * median, constants.run_factor * beside)
    in_lumps = np.maximum(sizes - ordinary, 0)
    sales, volume, volume_in_lumps = (np.bincount(group_index, one, groups) for one in (None, sizes, in_lumps))
    share = volume_in_lumps / np.where(volume > 0, volume, 1)
    # A short history may have had only small lumps yet, where those of its pool show that large ones come.
    lent = pools.sums(sales * share) / np.maximum(pools.sums(1.0 * sales), 1)
    with_pool = np.where(share > _LEAST_OWN_SHARE, (sales * share + _LENT_SALES * lent) / (sales + _LENT_SALES), 0)
    return (sales >= _LEAST_SALES) & (np.maximum(share, with_pool) > _LUMPY_SHARE)


def without_lumps(demand: Floats, effect: Floats, ceiling: Floats, group_index: Ints, constants: Constants) -> Floats:
    """Cap demand at `ceiling * effect` (the row's multiplier), or higher if most of the latest sales were as high."""
    sales, highest = np.flatnonzero(demand > 0), ceiling.copy()
    lately = _running_median((demand / effect)[sales], group_index[sales], constants.neighbours, centred=False)
    highest[sales] = np.maximum(ceiling[sales], constants.run_factor * lately)
    return np.clip(demand, -ceiling * effect / constants.ceiling_factor, highest * effect)


def ratio_paths(ratios: Data, pools: Pools) -> Floats:
    """Return each lumpy group's quantiles of `ratios`, its demand over its forecast, shrunk towards its pool's."""

    def quantiles_of(rows: Data) -> Floats:
        return smoothed_paths(rows.tails(rows.y, LEVELS)[0], LEVELS, rows.masses)

    lent = quantiles_of(pools.as_groups(ratios))[pools.index]
    shares = own_shares(ratios, lent, LEVELS, pools)[:, None]
    return shares * quantiles_of(ratios) + (1 - shares) * lent
