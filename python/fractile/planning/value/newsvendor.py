"""The newsvendor's profit in closed form: one period, whose leftovers are salvaged.

docs/explanations/maths.md has the formula.
"""

import numpy as np

from fractile._levels import LEVELS
from fractile._records import map_arrays, take
from fractile._types import Floats
from fractile.planning.problem.orders import AllowedOrders
from fractile.planning.value.quantiles import chance_in_stock
from fractile.planning.value.shortage import Shortage
from fractile.planning.value.valuation import Outcomes, Valuation
from fractile.planning.value.worst_outcomes import WorstOutcomes


class Newsvendor(Valuation):
    """The valuation of a single period."""

    def outcomes(self, prices: Floats, orders: Floats, charge: Floats) -> Outcomes:
        shortage = self._shortage(prices, 0 * charge)
        unmet = shortage.expected(orders + self.stock.on_hand, is_rationed=charge > 0)
        return self._outcomes(shortage, prices, orders, unmet, charge, self.risk is not None)

    def best_orders(self, prices: Floats, charge: Floats, allowed: AllowedOrders) -> Outcomes:
        """Return the outcome of the best allowed order at each price: one next to the unlimited optimum, or zero."""
        shortage, on_hand = self._shortage(prices, charge), self.stock.on_hand
        orders = allowed.neighbours(self._unlimited_order(shortage, prices, charge))
        # Separate estimates of the mean and the tail can make a small order look worse than none at all.
        unmet = np.concatenate([shortage.expected(orders + on_hand), shortage.demand.mean[None]])
        orders = np.concatenate([orders, np.zeros_like(orders[:1])])
        found = self._outcomes(shortage, prices, orders, unmet, charge, self._weighs_risk)
        found.value[-1] = np.where(self.nonnegative[:, None] & (allowed.least + on_hand == 0), found.value[-1], -np.inf)
        best = found.value.argmax(axis=0)[None]
        return take(map_arrays(lambda array: np.take_along_axis(array, best, axis=0), found), 0)

    def critical_fractile(self, prices: Floats, charge: Floats) -> tuple[Floats, Floats]:
        shortage, level = self._shortage(prices, charge), self.costs.critical_level(prices, charge)
        order = self._unlimited_order(shortage, prices, charge)
        if self._weighs_risk:
            level = chance_in_stock(shortage.grid, order + self.stock.on_hand)
        return level, order

    @property
    def _weighs_risk(self) -> bool:
        return self.risk is not None and self.risk.weight > 0

    def _shortage(self, prices: Floats, charge: Floats) -> Shortage:
        """Return the estimator of unmet demand at these prices, at the critical level clipped to the fitted levels."""
        level = np.clip(self.costs.critical_level(prices, charge), LEVELS[0], LEVELS[-1])
        return Shortage(self.forecast.at(prices), level, self.nonnegative, self.safeguards)

    def _worst_outcomes(self, shortage: Shortage, prices: Floats) -> WorstOutcomes:
        assert self.risk is not None
        return WorstOutcomes(self.risk, shortage.grid, self.costs, prices)

    def _unlimited_order(self, shortage: Shortage, prices: Floats, charge: Floats) -> Floats:
        """Return the best order without limits, or minus infinity where a sale is not worth its cost."""
        weighs_risk = self._weighs_risk
        stock = self._worst_outcomes(shortage, prices).best_stock(shortage.level) if weighs_risk else shortage.quantile
        return np.where(self.costs.critical_level(prices, charge) > 0, stock - self.stock.on_hand, -np.inf)

    def _outcomes(
        self, shortage: Shortage, prices: Floats, orders: Floats, unmet: Floats, charge: Floats, with_worst: bool
    ) -> Outcomes:
        """Return the outcomes of orders that are expected to leave this demand `unmet`."""
        stocks, already_paid = orders + self.stock.on_hand, self.costs.cost * self.stock.on_hand
        profit = self.costs.profit(prices, stocks, shortage.demand.mean, unmet) + already_paid
        worst = np.full_like(profit, np.nan)
        if with_worst:
            # The worst profit rests on the quantiles alone, so an estimate of the mean that they contradict caps it.
            outcomes = self._worst_outcomes(shortage, prices)
            worst = np.minimum(np.array([outcomes.profit(stock) for stock in stocks]) + already_paid, profit)
        return self._net_outcomes(orders, profit, worst, charge)
