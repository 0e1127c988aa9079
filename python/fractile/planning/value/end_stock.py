"""What the stock is worth that a simulation leaves at its end, when selling goes on.

A unit is worth the less of two amounts: what it will fetch, and the cost of buying one when it is needed. Both are net
of holding it until then, and of the chance that it expires first. The total demand of several periods is taken to have
a gamma distribution.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from fractile._types import Floats, Mask
from fractile.planning.problem.costs import RowCosts

_SLICES = 16
# The slices reach at least this many periods' demand. A unit beyond them is worth its salvage.
_PERIODS_OF_DEMAND = 16
# No unit is taken to wait longer than this many periods, and no demand to be below this many units.
_LONGEST_WAIT, _LEAST_DEMAND = 1e6, 1e-9


@dataclass(frozen=True)
class LaterDemand:
    """The demand of a period after the simulation. Arrays have the shape (row, 1)."""

    mean: Floats
    variance: Floats
    lasting: Floats
    """The share of an error that stays in all later periods."""

    def _gamma(self, periods: Floats) -> tuple[Floats, Floats]:
        """Return the shape and the scale of the total demand in so many periods."""
        mean, independent = periods * np.maximum(self.mean, _LEAST_DEMAND), periods * self.variance
        variance = np.minimum(independent * (1 + self.lasting * (periods - 1) / 2) ** 2, independent + mean**2)
        variance = np.maximum(variance, _LEAST_DEMAND * mean**2)
        return mean**2 / variance, variance / mean

    def chance_below(self, units: Floats, periods: Floats) -> Floats:
        shape, scale = self._gamma(periods)
        return special.gammainc(shape, units / scale)

    def quantile(self, level: Floats, periods: Floats) -> Floats:
        shape, scale = self._gamma(periods)
        return special.gammaincinv(shape, level) * scale


@dataclass(frozen=True)
class EndStock:
    """The stock in slices, which start at `slices`, with a unit's worth and its chance of being discarded in each."""

    slices: Floats
    worths: Floats
    waste_chances: Floats


def end_stock(
    demand: LaterDemand,
    costs: RowCosts,
    price: Floats,
    *,
    life_left: Floats,
    lead_time: Floats,
    interval: Floats,
    most_stock: Floats,
    is_counted: Mask,
) -> EndStock:
    """Value a stock of up to `most_stock` that lasts `life_left` more periods, with orders at every `interval`."""
    first = np.maximum(np.sqrt(demand.variance) / 2, np.maximum(is_counted[:, None], demand.mean / _PERIODS_OF_DEMAND))
    first = np.maximum(first, _LEAST_DEMAND)
    top = np.maximum(2 * most_stock, _PERIODS_OF_DEMAND * (demand.mean + first))
    edges = np.geomspace(first[:, 0], top[:, 0], _SLICES - 1, axis=1)
    edges = np.where(is_counted[:, None], np.maximum(edges.round(), np.arange(1, _SLICES)), edges)
    slices = np.hstack([0 * first, edges])
    middles, life = (slices[:, 1:] + slices[:, :-1]) / 2, np.clip(life_left, 1, _LONGEST_WAIT)
    waste = np.where(life_left > 0, demand.chance_below(middles, life), 1) * np.isfinite(life_left)

    of_sale, mean = costs.loses_sale * price + costs.shortage_cost, np.maximum(demand.mean, _LEAST_DEMAND)
    fetches = of_sale - waste * (of_sale - costs.salvage) - costs.holding_cost * np.minimum(middles / mean, life)
    # Any policy would hold its safety stock, so only the units beyond that wait longer than those bought later.
    level = costs.kept_over(interval, life).critical_level(price)
    usual = np.maximum(demand.quantile(level, lead_time + interval) - lead_time * mean, 0)
    waits = np.clip((middles - usual) / mean, 0, life)
    replaces = costs.cost - waste * (costs.cost - costs.salvage) - costs.holding_cost * waits
    worths = np.maximum(np.minimum.accumulate(np.minimum(fetches, replaces), axis=1), costs.salvage)
    return EndStock(slices, np.hstack([worths, costs.salvage]), np.hstack([waste, 1.0 * np.isfinite(life_left)]))
