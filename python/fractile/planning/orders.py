"""The best order at given prices, and its expected profit. docs/maths.md has the formula."""

from dataclasses import dataclass, replace

import numpy as np

from fractile._levels import LEVELS
from fractile._records import take
from fractile._types import Floats, Ints, Mask
from fractile.demand.model import DemandAtPrices, Forecast
from fractile.planning.allowed_orders import AllowedOrders
from fractile.planning.costs import RowCosts
from fractile.planning.prices.allowed import AllowedPrices
from fractile.planning.stock import expected_leftover

# A stock within this share of the quantile is the quantile, but for rounding.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class BestOrders:
    """Arrays of the prices' shape."""

    order: Floats
    expected_profit: Floats
    expected_demand: Floats
    critical_level: Floats
    unlimited_order: Floats
    """The order that would be best without limits; it can be negative."""


@dataclass(frozen=True)
class Newsvendor:
    """Some rows' decisions: all that their profit depends on, and what may be chosen."""

    forecast: Forecast
    nonnegative: Mask
    """Whether a row's demand cannot be below zero."""
    costs: RowCosts
    prices: AllowedPrices
    orders: AllowedOrders

    def take(self, rows: Ints) -> "Newsvendor":
        return Newsvendor(
            forecast=self.forecast.take(rows),
            nonnegative=self.nonnegative[rows],
            costs=take(self.costs, rows),
            prices=take(self.prices, rows),
            orders=take(self.orders, rows),
        )

    def profits(self, prices: Floats) -> Floats:
        return self.best_orders(prices).expected_profit

    def best_orders(self, prices: Floats) -> BestOrders:
        """Profit is concave in the order, so the best is an allowed neighbour of the critical quantile.

        `prices` has the shape (row, k).
        """
        demand, costs, on_hand = self.forecast.at(prices), self.costs, self.orders.on_hand
        critical_level, mean = costs.critical_level(prices), demand.mean
        critical = _CriticalPoint.of(demand, critical_level)
        unlimited_order = np.where(critical_level > 0, critical.quantile - on_hand, -np.inf)

        candidates = self.orders.around(unlimited_order)
        stocks = candidates + on_hand
        is_empty = (stocks <= 0) & self.nonnegative[:, None]
        shortages = np.where(is_empty, mean, critical.expected_shortage(demand, stocks, wanted=~is_empty))
        # Stock on hand is already paid for.
        profits = costs.profit(prices, stocks, mean, np.maximum(shortages, 0)) + costs.cost * on_hand
        order, profit = np.where(profits[-1] > profits[0], candidates[-1], candidates[0]), profits.max(axis=0)

        # Separate estimates of the mean and the tail can make a small order look worse than none at all.
        profit_of_nothing = costs.profit(prices, np.zeros_like(prices), mean, mean)
        may_stay_empty = self.nonnegative[:, None] & (self.orders.least + on_hand == 0)
        stays_empty = may_stay_empty & (profit_of_nothing > profit)
        return BestOrders(
            order=np.where(stays_empty, 0.0, order),
            expected_profit=np.where(stays_empty, profit_of_nothing, profit),
            expected_demand=np.maximum(mean, 0),
            critical_level=critical_level,
            unlimited_order=unlimited_order,
        )


def within_fitted_levels(levels: Floats) -> Floats:
    """Tails are not known beyond these, so an order stops there."""
    return np.clip(levels, LEVELS[0], LEVELS[-1])


@dataclass(frozen=True)
class _CriticalPoint:
    """Demand's tail at the critical level, for each row and price."""

    level: Floats
    quantile: Floats
    superquantile: Floats

    @classmethod
    def of(cls, demand: DemandAtPrices, critical_level: Floats) -> "_CriticalPoint":
        level = within_fitted_levels(critical_level)
        tails = demand.tails(level)
        return cls(level, tails.quantile, tails.superquantile)

    def expected_shortage(self, demand: DemandAtPrices, stocks: Floats, wanted: Mask) -> Floats:
        """`(1 - level) (superquantile - stock)`, plus the integral of `F(t) - level` from the quantile to the stock.

        `stocks` has the shape (candidate, row, k). The integral is costly, and is found only where it is `wanted`.
        """
        shortages = (1 - self.level) * (self.superquantile - stocks)
        needs_integral = wanted & (np.abs(stocks - self.quantile) > _ROUNDING * stocks)
        cells = needs_integral.any(axis=0)
        if cells.any():
            paths, level, quantile = demand.paths(), self.level[cells], self.quantile[cells]
            paths = replace(paths, quantiles=paths.quantiles[cells])
            at_quantile = expected_leftover(paths, quantile)
            for stock, shortage, needed in zip(stocks, shortages, needs_integral, strict=True):
                integral = expected_leftover(paths, stock[cells]) - at_quantile - level * (stock[cells] - quantile)
                shortage[cells] += needed[cells] * np.maximum(integral, 0)
        return shortages
