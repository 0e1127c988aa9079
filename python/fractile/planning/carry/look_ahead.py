"""One period's order at a kept price, where leftovers carry into periods of which nothing is known yet.

A backtest orders so: the later rows of its history would tell it what really came.
"""

from dataclasses import dataclass, replace

import numpy as np

from fractile._records import map_arrays
from fractile._types import Floats, Ints, Mask
from fractile.demand.model import DemandAtPrices, PriceDoubt, QuantilePaths, TailValues
from fractile.planning.carry.program import best_policy, lattice_for, with_worth_of_leftovers
from fractile.planning.orders import Newsvendor, Priced, within_fitted_levels
from fractile.planning.stock import expected_leftover

# Stock seldom waits longer than this many later periods. What is left then is worth its cost, unless sales end there.
_LATER_PERIODS = 7
# This many halvings place a threshold to a billionth of a pack.
_HALVINGS = 30


def looking_ahead(problem: Newsvendor, usual_price: Floats, periods_left: Ints) -> Newsvendor:
    """Each row with what its leftovers are worth, if the periods that are left are average ones at the usual price."""
    sizes = 1 + np.minimum(periods_left, _LATER_PERIODS)
    rows, starts, costs = np.repeat(np.arange(len(sizes)), sizes), np.cumsum(sizes) - sizes, problem.costs
    is_now = np.diff(rows, prepend=-1) != 0
    salvage = np.where(periods_left[:, None] > _LATER_PERIODS, costs.cost, costs.salvage)
    chains = replace(problem, costs=replace(costs, salvage=salvage), orders=problem.orders.without_limits()).take(rows)
    prices = np.where(is_now | np.isnan(usual_price[rows]), chains.prices.low, usual_price[rows])[:, None]
    demand = _NowOrLater(is_now, chains.forecast.at(prices), chains.forecast.at_average_terms().at(prices))
    alone = Priced(with_worth_of_leftovers(chains, chains.costs.cost), prices, demand)
    lattice = lattice_for(alone, chains)
    expected = best_policy(Priced(chains, prices, demand), starts, lattice, np.zeros_like(prices))
    return with_worth_of_leftovers(problem, expected.worth_of_unit[starts, None])


def least_stock(priced: Priced) -> Floats:
    """Shape (row, 1): the best order is the smallest that reaches this. For rows without stock on hand.

    With packs it is the stock from which one more pack gains nothing.
    """
    pack_size, level = priced.problem.orders.pack_size, within_fitted_levels(priced.critical_level)
    low, high = np.maximum(priced.unlimited_order, 0) - pack_size, np.maximum(priced.unlimited_order, 0)
    for _ in range(_HALVINGS if pack_size.any() else 0):
        middle = (low + high) / 2
        wasted = expected_leftover(priced.paths, middle + pack_size) - expected_leftover(priced.paths, middle)
        low, high = np.where(wasted < level * pack_size, [middle, high], [low, middle])
    return np.where(priced.critical_level > 0, high, 0)


@dataclass(frozen=True)
class _NowOrLater:
    """Each row's demand from the one forecast or the other."""

    is_now: Mask
    now: DemandAtPrices
    later: DemandAtPrices

    def _either(self, now: Floats, later: Floats) -> Floats:
        return np.where(self.is_now, now.T, later.T).T

    @property
    def mean(self) -> Floats:
        return self._either(self.now.mean, self.later.mean)

    def tails(self, levels: Floats) -> TailValues:
        return map_arrays(self._either, self.now.tails(levels), self.later.tails(levels))

    def paths(self) -> QuantilePaths:
        now = self.now.paths()
        return replace(now, quantiles=self._either(now.quantiles, self.later.paths().quantiles))

    def doubt(self) -> PriceDoubt:
        raise TypeError("A price that is kept has no doubt to weigh.")
