"""The estimate of the demand that a stock leaves unmet. docs/explanations/maths.md has the formulas.

A default model that was saved by a release without the estimate from quantiles chooses its price by the published
formula. It uses the quantiles only where demand cannot be negative and that formula contradicts this.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fractile._levels import LEVELS
from fractile._types import Floats, Mask
from fractile.demand.model import DemandAtPrices, QuantileGrid, Safeguards
from fractile.planning.problem.numerics import LAST_DIGITS
from fractile.planning.value.quantiles import chance_in_stock, expected_leftover


@dataclass(frozen=True)
class Shortage:
    """Expected shortages of some rows at k prices each. Stocks have the shape (candidate, row, k).

    The default method takes them from the quantiles alone. The published methods anchor them at the superquantile of
    the critical `level`, which under a heavy tail is noisy.
    """

    demand: DemandAtPrices
    level: Floats
    nonnegative: Mask
    safeguards: Safeguards

    @cached_property
    def grid(self) -> QuantileGrid:
        return self.demand.quantile_grid()

    @cached_property
    def quantile(self) -> Floats:
        return self.demand.quantile(self.level)

    @cached_property
    def superquantile(self) -> Floats:
        return self.demand.superquantile(self.level)

    def expected(self, stocks: Floats, is_rationed: Mask | None = None) -> Floats:
        """Return `E max(demand - stock, 0)`. `is_rationed` marks the rows whose stock a budget or capacity cuts.

        The further such a stock is below the critical level, the more the quantiles count against the superquantile.
        """
        if self.safeguards is Safeguards.ALL:
            return np.maximum(self._from_quantiles(stocks), 0)
        shortage, weight = self._from_superquantile(stocks), np.zeros_like(stocks)
        if is_rationed is not None and is_rationed.any():
            chances = np.array([chance_in_stock(self.grid, stock) for stock in stocks])
            weight = np.maximum(1 - chances / self.level, 0) * is_rationed
        if self.safeguards is Safeguards.BASIC:
            weight[self._is_impossible(stocks, shortage)] = 1
        return (
            np.maximum(shortage + weight * (self._from_quantiles(stocks) - shortage), 0) if weight.any() else shortage
        )

    def _from_quantiles(self, stocks: Floats) -> Floats:
        """Return the expected shortage as mean demand less expected sales, which come from the quantile grid."""
        return self.demand.mean - np.array([stock - expected_leftover(self.grid, stock) for stock in stocks])

    def _from_superquantile(self, stocks: Floats) -> Floats:
        """Return `(1 - level) (superquantile - stock)` plus the integral of `F(t) - level` from quantile to stock."""
        level, quantile = self.level, self.quantile
        shortages = (1 - level) * (self.superquantile - stocks)
        # The integral is costly. No stock needs none, if demand is hardly ever negative.
        is_empty = (stocks <= 0) & (self.nonnegative[:, None] | ((level == LEVELS[0]) & (quantile >= 0)))
        needs_integral = ~is_empty & (np.abs(stocks - quantile) > LAST_DIGITS * stocks)
        if needs_integral.any():
            at_quantile = expected_leftover(self.grid, quantile)
            leftovers = np.array([expected_leftover(self.grid, stock) for stock in stocks])
            shortages += needs_integral * np.maximum(leftovers - at_quantile - level * (stocks - quantile), 0)
        return np.maximum(np.where(is_empty, self.demand.mean, shortages), 0)

    def _is_impossible(self, stocks: Floats, shortages: Floats) -> Mask:
        """Tell where no demand of zero or more could have this mean, this superquantile and these shortages."""
        mean = self.demand.mean
        sales, slack = mean - shortages, LAST_DIGITS * np.abs(mean)
        lower_part_is_negative = mean < (1 - self.level) * self.superquantile - slack
        is_out_of_range = (sales < -slack) | (sales > stocks + slack)
        return self.nonnegative[:, None] & (stocks > 0) & (lower_part_is_negative | is_out_of_range)
