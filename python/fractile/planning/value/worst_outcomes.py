"""The mean profit of the worst share of outcomes, and the stock that is best for it.

docs/explanations/maths.md has the formulas.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fractile._levels import bracket
from fractile._types import Floats
from fractile.demand.model import QuantileGrid
from fractile.planning.problem.costs import RowCosts
from fractile.planning.problem.numerics import bisect
from fractile.planning.problem.risk import Risk
from fractile.planning.value.quantiles import chance_in_stock, demand_up_to


@dataclass(frozen=True)
class WorstOutcomes:
    """The worst outcomes of some rows at k prices each. Arrays in and out have the shape (row, k).

    Profit rises with demand up to the stock, and may fall beyond it. So the worst outcomes are the lowest demands,
    which make up the *low share*, and the highest, which make up the rest of the worst share.
    """

    risk: Risk
    grid: QuantileGrid
    costs: RowCosts
    prices: Floats

    def best_stock(self, critical_level: Floats) -> Floats:
        """Return the stock at which `(1 - weight) F(stock) + weight low share / worst share` is the critical level."""
        share, weight = self.risk.worst_share, self.risk.weight
        if weight == 1:
            return self._balanced_stock(share * critical_level)

        def stock_for_mean(low_share: Floats) -> Floats:
            return self._quantile((critical_level - weight * low_share / share) / (1 - weight))

        least = np.maximum(share * (critical_level - 1 + weight) / weight, 0)
        most = np.minimum(share * critical_level / weight, share)
        low_share = bisect(lambda low: self._balanced_stock(low) >= stock_for_mean(low), least, most)
        # Beyond the balanced stocks, all the worst outcomes lie in one tail.
        all_high, all_low = stock_for_mean(least), stock_for_mean(most)
        is_at_end = [all_high < self._balanced_stock(least), all_low > self._balanced_stock(most)]
        return np.select(is_at_end, [all_high, all_low], self._balanced_stock(low_share))

    def profit(self, stock: Floats) -> Floats:
        """Return the mean profit of the worst outcomes with this stock, all of it paid for."""
        share, nothing = self.risk.worst_share, np.zeros_like(stock)
        # Where profit only rises with demand, or only falls, there is one tail.
        low_share = np.where(self._shortage_weight < 1, share, 0)
        if np.any(has_two := (self._shortage_weight > 0) & (self._shortage_weight < 1)):
            balanced = bisect(lambda low: self._balanced_stock(low) > stock, nothing, nothing + share)
            low_share = np.where(has_two, balanced, low_share)
        in_stock = chance_in_stock(self.grid, stock)
        demand, shortage = nothing.copy(), nothing.copy()
        for start, end in ((nothing, low_share), (1 - share + low_share, nothing + 1)):
            short_from = np.clip(in_stock, start, end)
            to_start, to_short, to_end = (self._demand_up_to(level) for level in (start, short_from, end))
            demand += to_end - to_start
            shortage += np.maximum(to_end - to_short - stock * (end - short_from), 0)
        return self.costs.profit(self.prices, stock, demand / share, shortage / share)

    def _balanced_stock(self, low_share: Floats) -> Floats:
        """Return the stock that earns the same at demand's quantiles `low_share` and `1 - worst_share + low_share`."""
        low, high = self._quantile(low_share), self._quantile(1 - self.risk.worst_share + low_share)
        return low + self._shortage_weight * (high - low)

    @cached_property
    def _shortage_weight(self) -> Floats:
        """Return the fall of profit per unit of demand beyond the stock, over that plus its rise below the stock."""
        rise, total = self.prices - self.costs.salvage, self.costs.underage_plus_overage(self.prices)
        return np.clip(np.divide(total - rise, total, out=np.zeros_like(rise), where=total > 0), 0, 1)

    def _quantile(self, levels: Floats) -> Floats:
        return bracket(self.grid.levels, levels).interpolate(self.grid.quantiles)

    @cached_property
    def _demand_up_to(self) -> Callable[[Floats], Floats]:
        """Return the function that integrates demand's quantiles from level 0 to a given level."""
        return demand_up_to(self.grid)
