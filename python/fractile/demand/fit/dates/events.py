"""The effects of holidays and events, from how their demand compares with that of the ordinary days around them."""

from dataclasses import dataclass

import numpy as np

from fractile._types import Floats, Ints
from fractile.demand.fit.dates.nested import Observed, fit_nested
from fractile.demand.fit.dates.parameters import DAY_OFF, EventEffects, NestedEffects, weekdays
from fractile.demand.fit.pools import Pools
from fractile.demand.history.events.calendar import DISTANCES
from fractile.demand.history.events.public import Source
from fractile.demand.tolerances import TINY

# Until the data say otherwise, the effects of a day itself and of a day near it have these standard deviations;
_OWN_DAY_DEVIATION, _NEAR_DAY_DEVIATION = 0.2, 0.07
# a group departs from its pool by this share of those, and a holiday is like a day of rest to about this degree.
_GROUP_SHARE, _REST_DEVIATION = 0.3, 0.5
# An effect changes from one year to the next by these shares of the variance between labels: a pool's, and a group's.
_POOL_YEARLY, _GROUP_YEARLY = 0.2, 1.0
# A group's own effect has a variance of this share of its square.
_OWN_VARIANCE = 0.1
# Each round is a Newton step for all effects. One cuts an expectation to no less than this share.
_ROUNDS, _LOWEST_STEP = 3, 0.1
# A group's day counts as at most this many standard deviations, or this factor, above its pool's. More is a bulk order.
_LARGEST_DEVIATIONS, _LARGEST_FACTOR = 4, 1.5


@dataclass(frozen=True)
class MarkedDays:
    """The groups' days that have a mark."""

    groups: Ints
    days: Ints
    labels: Ints
    """Shape (day, overlap), padded with -1."""
    ratios: Floats
    """Demand over what an ordinary day would have had."""
    noise: Floats
    """The variance of that ratio on an ordinary day, with bulk orders and the like cut down."""
    wild_noise: Floats
    """The same with those left in."""


def fit_events(
    marked: MarkedDays, kinds: Ints, rest_gaps: Floats, shared_noise: Floats, pools: Pools, period_days: int
) -> EventEffects:
    """Fit the effects. `shared_noise` is each pool's variance of the shocks that its groups share on ordinary days."""
    cell, place = np.nonzero(marked.labels >= 0)
    groups, labels, days = marked.groups[cell], marked.labels[cell, place], marked.days[cell]
    overlap, pool = np.bincount(cell)[cell], pools.index[groups]
    gaps = rest_gaps[groups, weekdays(days)] * (kinds[labels] == DAY_OFF)
    days = days - days.min(initial=0)
    occasions, occasion = np.unique(
        (pool * len(kinds) + labels) * (days.max(initial=0) + 1) + days, return_inverse=True
    )
    of_pool, of_label = np.divmod(occasions // (days.max(initial=0) + 1), len(kinds))
    deviations = np.where(np.array(DISTANCES) == 0, _OWN_DAY_DEVIATION, _NEAR_DAY_DEVIATION)
    prior, each_pool = np.tile(deviations**2, len(Source)) / np.sqrt(period_days), np.arange(len(pools.sizes))
    has_fellows = pools.sizes[pools.index] > 1

    def means(values: Floats, weights: Floats) -> Floats:
        return np.bincount(occasion, weights * values, len(occasions)) / np.bincount(occasion, weights, len(occasions))

    # Groups may differ in what a day of rest does to them, so each occasion's share is a regression on their gaps.
    weights = 1 / marked.noise[cell]
    gap_sizes = np.sqrt(means(gaps**2, weights)) + TINY
    alignment = (means(gaps, weights) / gap_sizes) ** 2
    happened = np.zeros(len(cell))
    for _ in range(_ROUNDS):
        # Marks that fall on one day share its error equally.
        factor = np.exp(np.bincount(cell, happened))[cell]
        ratios, noise = marked.ratios[cell] / factor, marked.noise[cell] / np.sqrt(factor)
        together = np.maximum(means(ratios, 1 / noise), _LOWEST_STEP)[occasion]
        ratios = np.minimum(ratios, together * np.maximum(1 + _LARGEST_DEVIATIONS * np.sqrt(noise), _LARGEST_FACTOR))
        together = np.maximum(means(ratios, 1 / noise), _LOWEST_STEP)[occasion]
        seen = happened + (np.log(together) + ratios / together - 1) / overlap
        sampling = 1 / np.bincount(occasion, 1 / noise, len(occasions))

        along_gaps = means(gaps * seen, 1 / noise) / gap_sizes
        observed = Observed(of_pool, of_label, along_gaps, sampling + alignment * shared_noise[of_pool], gap_sizes)
        rest_shares = fit_nested(observed, each_pool, kinds, 0 * prior + _REST_DEVIATION**2, _POOL_YEARLY)
        of_rest = rest_shares.at(of_pool, of_label, kinds)[0][occasion] * gaps
        observed = Observed(of_pool, of_label, means(seen - of_rest, 1 / noise), sampling + shared_noise[of_pool])
        common = fit_nested(observed, each_pool, kinds, prior, _POOL_YEARLY)
        happened = of_rest + observed.values[occasion]

    # A group's own effect is its departure from what its pool really did that day.
    factor = np.exp(np.bincount(cell, happened))[cell]
    errors = (marked.ratios[cell] / factor - 1) / overlap * has_fellows[groups]
    noise = marked.wild_noise[cell] / np.sqrt(factor)
    own = fit_nested(
        Observed(groups, labels, errors, noise), pools.index, kinds, _GROUP_SHARE**2 * prior, _GROUP_YEARLY
    )
    # The variances that this finds are mostly those of stock-outs and bulk orders, which ordinary days have too.
    logs, kind_logs = (np.log(np.maximum(1 + one, _LOWEST_STEP)) for one in (own.means, own.kind_means))
    own = NestedEffects(own.keys, logs, _OWN_VARIANCE * logs**2, kind_logs, _OWN_VARIANCE * kind_logs**2)
    return EventEffects(common, rest_shares, own, rest_gaps)
