"""What each day would have sold had it been an ordinary one, judged from the days on both sides, and how surely."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fractile._types import Floats, Ints
from fractile.demand.fit.pools import Pools
from fractile.demand.tolerances import TINY
from fractile.solvers.filters import running_sums

# The other days' weights halve in this many days, or in one period if that is longer.
_HALF_LIFE_DAYS = 7.0
# The group's mean counts as this many days there, and a level is at least the second share of it.
_MEAN_DAYS, _LEAST_LEVEL = 0.02, 1e-3
# A squared error counts as at most this many times the mean of them. No group's is taken to be less than the second.
_LARGEST_SQUARES, _LEAST_DISPERSION = 16, 1e-6
# In the noise, a special day has this weight, so that a group with nothing else still has some.
_SPECIAL_WEIGHT = 0.02


@dataclass(frozen=True)
class Days:
    """Rows in order of group and day. Effects are factors on demand."""

    groups: Ints
    days: Ints
    demand: Floats
    capped_demand: Floats
    effect: Floats
    """The effect of all but holidays and events."""
    whole_effect: Floats
    """The same with theirs, as far as it is known."""
    weights: Floats
    """How much each counts in the others' levels. It is 1 for an ordinary day, and less for any other."""

    def totalled(self) -> tuple[Self, Ints]:
        """Return one row for each group and day, and the first of the rows that each was totalled from."""
        firsts = np.flatnonzero(np.append(True, (np.diff(self.days) != 0) | (np.diff(self.groups) != 0)))
        if len(firsts) == len(self.days):
            return self, firsts
        names = ("demand", "capped_demand", "effect", "whole_effect")
        sums = {name: np.add.reduceat(getattr(self, name), firsts) for name in names}
        return replace(
            self, groups=self.groups[firsts], days=self.days[firsts], weights=self.weights[firsts], **sums
        ), firsts


@dataclass(frozen=True)
class OrdinaryDays:
    level: Floats
    """Each day's level, from its group's other days."""
    noise: Floats
    """The variance of each day's demand over its mean, were it ordinary, with bulk orders and the like cut down."""
    wildness: Floats
    """For each group, the factor by which leaving those in raises the variance."""
    shared_noise: Floats
    """For each pool, the variance of the shocks that its groups share, such as the weather's."""

    @classmethod
    def of(cls, days: Days, pools: Pools, period_days: int) -> Self:
        starts, is_ordinary = np.searchsorted(days.groups, np.arange(len(pools.index))), days.weights == 1
        sizes, weights = np.diff(starts, append=len(days.days)), np.where(is_ordinary, 1, _SPECIAL_WEIGHT)
        level, totals = (
            _levels(days, starts, sizes, max(_HALF_LIFE_DAYS, period_days)),
            np.add.reduceat(weights, starts),
        )

        def means(values: Floats) -> Floats:
            return np.add.reduceat(weights * values, starts) / totals

        mean, precisions = level * days.effect, level * np.sqrt(days.effect)
        errors = days.capped_demand / mean - 1
        squares = errors**2 * precisions
        dispersion = means(np.minimum(squares, np.repeat(_LARGEST_SQUARES * means(squares), sizes))) + _LEAST_DISPERSION
        noise = np.repeat(dispersion, sizes) / precisions
        wildness = np.maximum(means(is_ordinary * (days.demand / mean - 1) ** 2 / noise), 1)
        return cls(level, noise, wildness, _shared_noise(errors, is_ordinary / noise, days, pools))


def _levels(days: Days, starts: Ints, sizes: Ints, half_life: float) -> Floats:
    """Return the discounted demand of each day's group on its other days, over their effect."""
    columns = np.column_stack([days.weights * days.capped_demand, days.weights * days.whole_effect])
    offsets, means = np.append(starts, len(columns)), np.abs(np.add.reduceat(columns, starts)) / sizes[:, None] + TINY
    sums = running_sums(columns, days.days, offsets, [half_life], None)[:, 0]
    sums += running_sums(columns[::-1].copy(), -days.days[::-1], len(columns) - offsets[::-1], [half_life], None)[
        ::-1, 0
    ]
    columns *= 2
    sums -= columns
    sums += np.repeat(_MEAN_DAYS * means, sizes, axis=0)
    return np.maximum(sums[:, 0] / sums[:, 1], np.repeat(_LEAST_LEVEL * means[:, 0] / means[:, 1], sizes))


def _shared_noise(errors: Floats, precisions: Floats, days: Days, pools: Pools) -> Floats:
    """Return the variance of each pool's mean error on a day, less what its groups' own noise explains."""
    span = int(np.ptp(days.days)) + 1
    cell = pools.index[days.groups] * span + days.days - days.days.min()
    cells = np.arange(cell.max() + 1 if cell.max() < len(cell) else 0)
    if not len(cells):
        cells, cell = np.unique(cell, return_inverse=True)
    precision = np.bincount(cell, precisions)
    excess = (np.bincount(cell, precisions * errors) ** 2 - precision) / np.maximum(precision, TINY)
    return np.maximum(np.bincount(cells // span, excess) / np.maximum(np.bincount(cells // span, precision), TINY), 0)
