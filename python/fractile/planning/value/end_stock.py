"""What the stock is worth that a simulation leaves at its end, when selling goes on.

A unit is worth the less of two amounts: what it will fetch, and the cost of buying one when it is needed. Both are net
of holding it until then, and of the chance that it expires first. The total demand of several periods is taken to have
a gamma distribution.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from fractile._records import take
from fractile._types import Floats, Ints, Mask
from fractile.planning.problem.costs import RowCosts

# So many slices grow in a fixed ratio, up to at least this many periods' demand.
_EVEN_SLICES, _PERIODS_OF_DEMAND = 12, 16
# Further ones end at these multiples of that, for buying far ahead. A unit beyond them is worth its salvage.
_FAR_MULTIPLES = (2, 4, 8, 16)
# Others end where it matters most: at these quantiles of what sells in time, and these shares of the expected stock.
_SELLING_LEVELS, _STOCK_SHARES = (0.05, 0.5, 0.95), (0.8, 0.93, 1.05)
# No unit is taken to wait longer than this many periods, and no demand to be below this many units.
LONGEST_WAIT, LEAST_DEMAND = 1e6, 1e-9


@dataclass(frozen=True)
class LaterDemand:
    """The demand of a period after the simulation. Arrays have the shape (row, 1)."""

    mean: Floats
    variance: Floats
    lasting: Floats
    """The share of an error that stays in all later periods."""

    def _gamma(self, periods: Floats) -> tuple[Floats, Floats]:
        """Return the shape and the scale of the total demand in so many periods."""
        mean, independent = periods * np.maximum(self.mean, LEAST_DEMAND), periods * self.variance
        variance = np.minimum(independent * (1 + self.lasting * (periods - 1) / 2) ** 2, independent + mean**2)
        variance = np.maximum(variance, LEAST_DEMAND * mean**2)
        return mean**2 / variance, variance / mean

    def chance_below(self, units: Floats, periods: Floats) -> Floats:
        shape, scale = self._gamma(periods)
        return special.gammainc(shape, units / scale)

    def quantile(self, level: Floats, periods: Floats) -> Floats:
        shape, scale = self._gamma(periods)
        return special.gammaincinv(shape, level) * scale

    def sales(self, units: Floats, periods: Floats) -> Floats:
        """Return how many of these units are expected to sell in so many periods."""
        shape, scale = self._gamma(periods)
        return units * special.gammaincc(shape, units / scale) + shape * scale * special.gammainc(
            shape + 1, units / scale
        )

    def unsold_shares(self, edges: Floats, periods: Floats) -> Floats:
        """Return the share of the units between each two rising `edges` that is expected to stay unsold."""
        return np.clip(1 - np.diff(self.sales(edges, periods)) / np.diff(edges), 0, 1)


@dataclass(frozen=True)
class Markdowns:
    """Ever lower prices for the `rows` that have a surplus. The first column is their usual price."""

    rows: Ints
    prices: Floats
    demands: Floats
    """As multiples of the usual demand. They never fall."""
    elapsed: Floats
    """The periods that were simulated at the usual price, though a markdown would have been spread over them too."""

    def clear(self, demand: LaterDemand, edges: Floats, life: Floats, salvage: Floats) -> tuple[Floats, Floats, Floats]:
        """Return each slice's unsold share without markdowns and with them, and what they add to a unit's salvage."""
        edges, life = edges + self.elapsed * demand.mean, life + self.elapsed
        # Each cut sells more units, which fetch its marginal revenue.
        added, more = np.diff(self.prices * self.demands), np.diff(self.demands)
        gains = np.minimum.accumulate(np.divide(added, more, out=0 * more + salvage, where=more > 0) - salvage, axis=1)
        surplus = demand.unsold_shares(edges, life)
        unsold, fetched = surplus, np.zeros_like(surplus)
        for gain, factor in zip(gains.T[..., None], self.demands.T[1:, :, None], strict=True):
            after = np.where(gain > 0, demand.unsold_shares(edges / factor, life), unsold)
            fetched, unsold = fetched + gain * (unsold - after), after
        return surplus, unsold, fetched


@dataclass(frozen=True)
class EndStock:
    """The stock in slices, which start at `slices`, with a unit's worth and its chance of being discarded in each."""

    slices: Floats
    worths: Floats
    waste_chances: Floats
    waste_after_markdowns: Floats

    def after_waste(self, units: Floats, salvage: Floats) -> "EndStock":
        """Return the same with a first slice of so many units, which are discarded."""
        firsts = 0 * units, salvage, 0 * units + 1, 0 * units + 1
        others = self.slices + units, self.worths, self.waste_chances, self.waste_after_markdowns
        return EndStock(*map(np.hstack, zip(firsts, others, strict=True)))


def _slices(demand: LaterDemand, life: Floats, stock: Floats, lot: Floats, is_counted: Mask) -> Floats:
    """Return the rising edges of the slices, from zero."""
    first = np.maximum(np.sqrt(demand.variance) / 2, np.maximum(is_counted[:, None], demand.mean / _PERIODS_OF_DEMAND))
    first = np.maximum(first, LEAST_DEMAND)
    top = np.maximum(2 * (stock + lot), _PERIODS_OF_DEMAND * (demand.mean + first))
    near = np.hstack([demand.quantile(np.array(_SELLING_LEVELS), life), stock * _STOCK_SHARES])
    far = top * _FAR_MULTIPLES
    edges = np.hstack(
        [0 * first, np.geomspace(first[:, 0], top[:, 0], _EVEN_SLICES, axis=1), near.clip(first, top), far]
    )
    edges = np.sort(np.where(is_counted[:, None], edges.round(), edges))
    # No slice is narrower than a unit of goods that are counted, or than a share of the first.
    least = np.where(is_counted[:, None], 1, first / _EVEN_SLICES) * np.arange(edges.shape[1])
    return np.maximum.accumulate(edges - least, axis=1) + least


def end_stock(
    demand: LaterDemand,
    costs: RowCosts,
    price: Floats,
    markdowns: Markdowns,
    *,
    life_left: Floats,
    lead_time: Floats,
    interval: Floats,
    stock: Floats,
    lot: Floats,
    replacement_cost: Floats,
    is_counted: Mask,
) -> EndStock:
    """Value about this `stock`, which lasts `life_left` more periods, with orders of a `lot` at every `interval`."""
    life, mean = np.clip(life_left, 1, LONGEST_WAIT), np.maximum(demand.mean, LEAST_DEMAND)
    slices, perishes = _slices(demand, life, stock, lot, is_counted), np.isfinite(life_left)
    middles = (slices[:, 1:] + slices[:, :-1]) / 2
    surplus = np.where(life_left > 0, demand.unsold_shares(slices, life), 1) * perishes
    rows, waste, of_markdowns = markdowns.rows, surplus.copy(), np.zeros_like(surplus)
    surplus[rows], waste[rows], of_markdowns[rows] = markdowns.clear(
        take(demand, rows), slices[rows], life[rows], costs.salvage[rows]
    )

    def worth(if_needed: Floats, waits: Floats) -> Floats:
        return (
            if_needed - surplus * (if_needed - costs.salvage) + of_markdowns - costs.holding_cost * waits.clip(0, life)
        )

    # Any policy would hold its safety stock, so only the units beyond that wait longer than those bought later.
    level = costs.kept_over(interval, life).critical_level(price)
    usual = np.maximum(demand.quantile(level, lead_time + interval) - lead_time * mean, 0)
    fetches = worth(costs.loses_sale * price + costs.shortage_cost, middles / mean)
    worths = np.minimum.accumulate(np.minimum(fetches, worth(replacement_cost, (middles - usual) / mean)), axis=1)
    worths = np.hstack([np.maximum(worths, costs.salvage), costs.salvage])
    return EndStock(slices, worths, *(np.hstack([shares, 1.0 * perishes]) for shares in (surplus, waste)))
