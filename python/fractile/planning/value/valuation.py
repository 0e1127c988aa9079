"""The interface through which searches, flags and charts learn what a decision is worth."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

from fractile._records import take
from fractile._types import Floats, Ints, Mask
from fractile.demand.model import Forecast, Markets, RivalForecast, Safeguards
from fractile.planning.problem.costs import RowCosts
from fractile.planning.problem.orders import AllowedOrders
from fractile.planning.problem.risk import Risk
from fractile.planning.stock.state import StockState
from fractile.planning.value.uncertain_demand import AveragedForecast, without_uncertainty


@dataclass(frozen=True)
class Outcomes:
    """Some orders, and what they earn. All arrays have one shape."""

    order: Floats
    expected_profit: Floats
    worst_profit: Floats
    """NaN without risk."""
    value: Floats
    """What a plan maximises: the expected profit, or its mix with the worst, less the charge on the order."""


@dataclass(frozen=True)
class Valuation(ABC):
    """The worth of one decision for each row, from its opening stock.

    Prices have the shape (row, k). A `charge`, of shape (row, 1), is what an ordered unit takes of shared limits at
    their shadow prices. It sways the order, and is not paid.
    """

    forecast: Forecast
    nonnegative: Mask
    """Whether a row's demand cannot be below zero."""
    safeguards: Safeguards
    costs: RowCosts
    risk: Risk | None
    stock: StockState

    @abstractmethod
    def outcomes(self, prices: Floats, orders: Floats, charge: Floats) -> Outcomes:
        """Return the outcomes of these orders, of shape (candidate, row, k), at these prices."""

    @abstractmethod
    def best_orders(self, prices: Floats, charge: Floats, allowed: AllowedOrders) -> Outcomes:
        """Return the outcome of the most valuable allowed order at each price."""

    @abstractmethod
    def critical_fractile(self, prices: Floats, charge: Floats) -> tuple[Floats, Floats]:
        """Return the optimal in-stock probability without order limits, and its order, which can be negative."""

    def service_orders(self, prices: Floats, allowed: AllowedOrders) -> Floats:
        """Return the least order that meets `min_service` at each price, by the forecast before any averaging."""
        return allowed.for_service(without_uncertainty(self.forecast).at(prices), self.stock.on_hand)

    @property
    def markets(self) -> Markets | None:
        """Return how the rows compete, or None if the forecast knows no rivals."""
        forecast = without_uncertainty(self.forecast)
        return forecast.markets if isinstance(forecast, RivalForecast) else None

    def among(self, markets: Markets, scale: float = 1.0) -> Self:
        """Return the valuation of rows that compete as in `markets`, with all their demand multiplied by `scale`."""
        own = without_uncertainty(self.forecast)
        assert isinstance(own, RivalForecast)
        own = RivalForecast(own.alone, markets, scale)
        return replace(
            self, forecast=replace(self.forecast, forecast=own) if isinstance(self.forecast, AveragedForecast) else own
        )

    def given(self, prices: Floats) -> Self:
        """Return the valuation for when each row's rivals charge their entries of `prices`, or as before for NaN."""
        return self.among(self.markets.given(prices)) if self.markets else self

    def sells_nothing(self, prices: Floats, orders: Floats) -> Mask:
        """Mark the rows that have nothing to sell in their own period, at one price and one order for each."""
        return ((self.stock.on_hand + orders <= 0) & self.costs.loses_sale)[:, 0]

    def without_stock(self) -> "Valuation":
        """Return the valuation of the same rows with nothing on hand, and no aversion to risk."""
        return replace(self, risk=None, stock=StockState(0 * self.stock.on_hand))

    def in_money(self) -> Self:
        """Return the valuation without the artificial penalty for missing `min_service` in later periods."""
        return self

    def highest_unit_profit(self, prices: Floats) -> Floats:
        """Return the most that one more ordered unit can earn at each price."""
        return self.costs.underage_plus_overage(prices) - (self.costs.cost - self.costs.salvage)

    def take(self, rows: Ints) -> Self:
        forecast, costs, stock = self.forecast.take(rows), take(self.costs, rows), take(self.stock, rows)
        return replace(self, forecast=forecast, nonnegative=self.nonnegative[rows], costs=costs, stock=stock)

    def _net_outcomes(self, orders: Floats, expected: Floats, worst: Floats, charge: Floats) -> Outcomes:
        """Put orders and their profits together with their value, net of the charge."""
        value = self.risk.mix(expected, worst) if self.risk and self.risk.weight else expected
        return Outcomes(orders, expected, worst, value - charge * orders)
