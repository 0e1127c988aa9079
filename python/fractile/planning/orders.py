"""The best order at given prices, and its expected profit. docs/maths.md has the formula."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fractile._levels import LEVELS
from fractile._records import map_arrays, take
from fractile._types import Floats, Ints, Mask
from fractile.demand.model import DemandAtPrices, Forecast, QuantilePaths, Safeguards, TailValues
from fractile.planning.allowed_orders import AllowedOrders
from fractile.planning.costs import RowCosts
from fractile.planning.prices.allowed import AllowedPrices
from fractile.planning.prices.averaged import without_doubt
from fractile.planning.risk import Risk, WorstOutcomes
from fractile.planning.service import order_for_service
from fractile.planning.stock import chance_in_stock, expected_leftover

# A stock within this share of the quantile is the quantile, but for rounding.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Outcomes:
    """Some orders, and what comes of them. All arrays have one shape."""

    order: Floats
    expected_profit: Floats
    value: Floats
    """What a plan maximises: the expected profit, or its mix with the worst, less the charge on the order."""


@dataclass(frozen=True)
class Newsvendor:
    """Some rows' decisions: all that their profit depends on, and what may be chosen."""

    forecast: Forecast
    nonnegative: Mask
    """Whether a row's demand cannot be below zero."""
    costs: RowCosts
    prices: AllowedPrices
    orders: AllowedOrders
    safeguards: Safeguards
    risk: Risk | None = None

    def take(self, rows: Ints) -> "Newsvendor":
        return Newsvendor(
            forecast=self.forecast.take(rows),
            nonnegative=self.nonnegative[rows],
            costs=take(self.costs, rows),
            prices=take(self.prices, rows),
            orders=take(self.orders, rows),
            safeguards=self.safeguards,
            risk=self.risk,
        )

    def charged(self, charge: Floats) -> "Newsvendor":
        """With this charge on a unit of each row's order."""
        return replace(self, costs=replace(self.costs, charge=charge[:, None]))

    def unconstrained(self) -> "Newsvendor":
        """For expected profit alone, with any order allowed."""
        return replace(self.charged(np.zeros(len(self.nonnegative))), orders=self.orders.without_limits(), risk=None)

    def at(self, prices: Floats) -> "Priced":
        """`prices` has the shape (row, k)."""
        return Priced(self, prices, self.forecast.at(prices))

    def values(self, prices: Floats) -> Floats:
        """Of each price with its best order. One at which no allowed order meets `min_service` has minus infinity."""
        priced = self.at(prices)
        return np.where(priced.can_serve, priced.best.value, -np.inf)


def within_fitted_levels(levels: Floats) -> Floats:
    """Tails are not known beyond these, so an order stops there."""
    return np.clip(levels, LEVELS[0], LEVELS[-1])


@dataclass(frozen=True)
class Priced:
    """Some rows at k prices each, with their orders still to choose. Arrays have the shape (row, k)."""

    problem: Newsvendor
    prices: Floats
    demand: DemandAtPrices

    def charged(self, charge: Floats) -> "Priced":
        return replace(self, problem=self.problem.charged(charge))

    def uncharged(self) -> "Priced":
        return self.charged(np.zeros(len(self.prices)))

    @cached_property
    def paths(self) -> QuantilePaths:
        return self.demand.paths()

    @cached_property
    def critical_level(self) -> Floats:
        return self.problem.costs.critical_level(self.prices)

    @cached_property
    def unlimited_order(self) -> Floats:
        """The order that would be best without limits; it can be negative."""
        stock = self._worst.best_stock(self._level) if self._weighs_risk else self._tail.quantile
        return np.where(self.critical_level > 0, stock - self.problem.orders.on_hand, -np.inf)

    @property
    def unlimited_level(self) -> Floats:
        """The chance that the unlimited order meets demand."""
        if not self._weighs_risk:
            return self.critical_level
        return chance_in_stock(self.paths, self._worst.best_stock(self._level)) * (self.critical_level > 0)

    @cached_property
    def service_order(self) -> Floats:
        """The least that meets `min_service`. That is a promise of the model's own forecast, whatever the doubt."""
        orders = self.problem.orders
        if not orders.min_service.any():
            return np.zeros_like(orders.least)
        return order_for_service(without_doubt(self.demand), orders)

    @property
    def can_serve(self) -> Mask:
        return self.service_order <= self.problem.orders.most

    @cached_property
    def allowed(self) -> AllowedOrders:
        """With the floor of `min_service`, which makes `least` depend on the price."""
        orders = self.problem.orders
        return replace(orders, least=np.clip(self.service_order, orders.least, orders.most))

    @cached_property
    def best(self) -> Outcomes:
        """The value is concave in the order, so the best is an allowed neighbour of the unlimited one."""
        orders = self.allowed.around(self.unlimited_order)
        near = self._outcomes(orders, self._shortages(orders))
        best = _better(take(near, 0), take(near, -1))
        # Separate estimates of the mean and the tail can make a small order look worse than none at all.
        may_stay_empty = self.problem.nonnegative[:, None] & (self.allowed.least + self.allowed.on_hand == 0)
        nothing = self._outcomes(np.zeros((1, *self.prices.shape)), self.demand.mean[None])
        return _better(best, replace(take(nothing, 0), value=np.where(may_stay_empty, nothing.value[0], -np.inf)))

    def outcomes(self, orders: Floats) -> Outcomes:
        """`orders` has the shape (candidate, row, k). Their profits do not depend on the size of a charge.

        A fitted mean and superquantile are not quite those of the quantiles. The more deeply a charge cuts a stock,
        the less they have to do with its sales, and the more those are taken from the quantiles alone.
        """
        is_charged, stocks = self.problem.costs.charge > 0, orders + self.problem.orders.on_hand
        if not is_charged.any() or self.problem.safeguards is Safeguards.ALL:
            return self._outcomes(orders, self._shortages(orders))
        plain = self.uncharged()
        shortages = plain._shortages(orders, self.paths)
        for stock, shortage in zip(stocks, shortages, strict=True):
            cut = np.maximum(1 - chance_in_stock(self.paths, stock) / plain._level, 0) * is_charged
            shortage += cut * (self.demand.mean - stock + expected_leftover(self.paths, stock) - shortage)
        return self._outcomes(orders, np.maximum(shortages, 0))

    def _shortages(self, orders: Floats, paths: QuantilePaths | None = None) -> Floats:
        """The expected demand that each order leaves unmet. `orders` has the shape (candidate, row, k)."""
        stocks, safeguards = orders + self.problem.orders.on_hand, self.problem.safeguards
        if safeguards is Safeguards.ALL:
            return self._shortages_from_quantiles(stocks)
        published = self._published_shortages(stocks, paths)
        if safeguards is Safeguards.BASIC and (is_impossible := self._are_impossible(stocks, published)).any():
            return np.where(is_impossible, self._shortages_from_quantiles(stocks), published)
        return published

    def _shortages_from_quantiles(self, stocks: Floats) -> Floats:
        """Sales are the stock less its leftovers, which only the quantiles below the stock decide."""
        sales = np.array([stock - expected_leftover(self.paths, stock) for stock in stocks])
        return np.maximum(self.demand.mean - sales, 0)

    def _are_impossible(self, stocks: Floats, shortages: Floats) -> Mask:
        """Whether no demand of zero or more could have this mean, this superquantile and these shortages."""
        mean = self.demand.mean
        sales, slack = mean - shortages, _ROUNDING * np.abs(mean)
        lower_part_is_negative = mean < (1 - self._level) * self._tail.superquantile - slack
        is_out_of_range = (sales < -slack) | (sales > stocks + slack)
        return self.problem.nonnegative[:, None] & (stocks > 0) & (lower_part_is_negative | is_out_of_range)

    def _published_shortages(self, stocks: Floats, paths: QuantilePaths | None) -> Floats:
        """From the superquantile at the critical level. Under a heavy tail, that and the mean are both noisy."""
        # A charge leaves many prices with no order. Demand that is hardly ever negative then spares their integrals.
        is_deterred = (self.problem.costs.charge > 0) & (self._level == LEVELS[0]) & (self._tail.quantile >= 0)
        is_empty = (stocks <= 0) & (self.problem.nonnegative[:, None] | is_deterred)
        return np.maximum(np.where(is_empty, self.demand.mean, self._expected_shortage(stocks, ~is_empty, paths)), 0)

    def worst_profit(self, order: Floats, expected_profit: Floats) -> Floats:
        """It rests on the quantiles alone, so an estimate of the mean that they contradict caps it."""
        costs, on_hand = self.problem.costs, self.problem.orders.on_hand
        return np.minimum(self._worst.profit(order + on_hand) + costs.cost * on_hand, expected_profit)

    def _outcomes(self, orders: Floats, shortages: Floats) -> Outcomes:
        costs, on_hand, risk = self.problem.costs, self.problem.orders.on_hand, self.problem.risk
        # Stock on hand is already paid for.
        profit: Floats = costs.profit(self.prices, orders + on_hand, self.demand.mean, shortages) + costs.cost * on_hand
        value = profit
        if risk and risk.weight:
            value = risk.mix(profit, np.array([self.worst_profit(*pair) for pair in zip(orders, profit, strict=True)]))
        return Outcomes(orders, profit, value - costs.charge * orders)

    @property
    def _weighs_risk(self) -> bool:
        return self.problem.risk is not None and self.problem.risk.weight > 0

    @cached_property
    def _worst(self) -> WorstOutcomes:
        assert self.problem.risk is not None
        return WorstOutcomes(self.problem.risk, self.paths, self.problem.costs, self.prices)

    @cached_property
    def _level(self) -> Floats:
        return within_fitted_levels(self.critical_level)

    @cached_property
    def _tail(self) -> TailValues:
        return self.demand.tails(self._level)

    def _expected_shortage(self, stocks: Floats, wanted: Mask, paths: QuantilePaths | None) -> Floats:
        """`(1 - level) (superquantile - stock)`, plus the integral of `F(t) - level` from the quantile to the stock.

        `stocks` has the shape (candidate, row, k). The integral is costly, and is found only where it is `wanted`.
        """
        shortages = (1 - self._level) * (self._tail.superquantile - stocks)
        needs_integral = wanted & (np.abs(stocks - self._tail.quantile) > _ROUNDING * stocks)
        cells = needs_integral.any(axis=0)
        if cells.any():
            level, quantile = self._level[cells], self._tail.quantile[cells]
            paths = paths or self.paths
            paths = replace(paths, quantiles=paths.quantiles[cells])
            at_quantile = expected_leftover(paths, quantile)
            for stock, shortage, needed in zip(stocks, shortages, needs_integral, strict=True):
                integral = expected_leftover(paths, stock[cells]) - at_quantile - level * (stock[cells] - quantile)
                shortage[cells] += needed[cells] * np.maximum(integral, 0)
        return shortages


def _better(first: Outcomes, second: Outcomes) -> Outcomes:
    """In each cell, and the first of equals."""
    second_wins = second.value > first.value
    return map_arrays(lambda one, other: np.where(second_wins, other, one), first, second)
