"""A lead time and a shelf life, valued by a rollout on paths of demand. The loops are in `rust/core/src/supply`."""

from dataclasses import dataclass, fields, replace
from types import SimpleNamespace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from fractile import _core
from fractile._records import take
from fractile._types import Floats, Ints, Mask
from fractile.demand.model import Forecast
from fractile.planning.problem.costs import RowCosts
from fractile.planning.problem.orders import AllowedOrders
from fractile.planning.stock.state import StockState
from fractile.planning.value.end_stock import EndStock
from fractile.planning.value.newsvendor import Newsvendor
from fractile.planning.value.quantiles import stocked_quantiles
from fractile.planning.value.uncertain_demand import without_uncertainty
from fractile.planning.value.valuation import Outcomes, Valuation


@dataclass(frozen=True)
class Products:
    """Each row's periods ahead, of which the first is today. `Product` in the Rust core explains the fields."""

    periods: Ints
    price: Floats
    costs: RowCosts
    least: Floats
    most: Floats
    arrival: Ints
    next_arrival: Ints
    due: Floats
    expiring: Floats
    on_hand: Floats
    shelf_life: Floats
    sells_newest: bool
    ends: Mask
    pack_size: Floats
    smallest_order: Floats
    delay_cost: Floats
    lasting_periods: Ints
    min_service: Floats
    is_counted: Mask
    quantiles: NDArray[np.float32]
    rank_index: Ints
    end: EndStock


@dataclass(frozen=True)
class SamplePaths:
    """What all rows share: the levels of their quantiles, and the ranks of the paths that `rank_index` picks from."""

    levels: Floats
    ranks: NDArray[np.uint16]

    def with_products(self, products: Products) -> SimpleNamespace:
        """Gather what the Rust core reads."""
        named = vars(products) | vars(products.costs) | vars(products.end) | vars(self)
        return SimpleNamespace(
            **{name: np.ascontiguousarray(one) if np.ndim(one) else one for name, one in named.items()}
        )

    def best_rules(self, products: Products) -> Floats:
        """Return each row's rule for later orders: its safety factor, its weight on the stock, and its profit."""
        return _core.supply_rules(self.with_products(products))


@dataclass(frozen=True)
class Projection:
    """Means over the paths, of shape (row, period)."""

    order: Floats
    sold: Floats
    discarded: Floats
    closing_stock: Floats
    in_stock: Floats
    service: Floats
    """The chances of meeting this period's demand, and all that its order must cover."""
    discarded_later: Floats
    """What is discarded, after the last period, of the stock up to this period's order."""


@dataclass(frozen=True)
class Simulated(Valuation):
    """The valuation of today's price and order, when later orders follow a rule that was tuned on the same paths.

    `forecast` is today's, and `costs` are those of a period by itself. Profits are of all the periods, less a
    `baseline` that no decision changes and that leaves them about the size of one period's.
    """

    products: Products
    paths: SamplePaths
    rules: Floats
    baseline: Floats
    lasting_from: Floats | None = None
    """If given, today's mean demand at `products.price`. The `lasting_periods` then move with today's price."""

    def take(self, rows: Ints) -> Self:
        lasting_from = None if self.lasting_from is None else self.lasting_from[rows]
        by_row = replace(super().take(rows), rules=self.rules[rows], baseline=self.baseline[rows])
        return replace(by_row, products=take(self.products, rows), lasting_from=lasting_from)

    def outcomes(self, prices: Floats, orders: Floats, charge: Floats) -> Outcomes:
        return self._best_between(prices, orders + 0 * prices, orders + 0 * prices, 0 * charge, charge)

    def best_orders(self, prices: Floats, charge: Floats, allowed: AllowedOrders) -> Outcomes:
        least, most = (np.broadcast_to(end, prices.shape)[None] for end in (allowed.least, allowed.most))
        return take(self._best_between(prices, least, most, allowed.pack_size, charge), 0)

    def critical_fractile(self, prices: Floats, charge: Floats) -> tuple[Floats, Floats]:
        """Return the level of a period by itself, and NaN: the order would take a second search, and is seldom used."""
        return self.costs.critical_level(prices, charge), np.full_like(prices, np.nan)

    def service_orders(self, prices: Floats, allowed: AllowedOrders) -> Floats:
        """Return the least order that meets `min_service` after its arrival, or else the largest that is allowed."""
        offers, levels = (
            self._offers(without_uncertainty(self.forecast), prices),
            allowed.min_service * (allowed.most > 0),
        )
        found = _core.supply_service_orders(self._products, offers, levels.ravel(), allowed.pack_size.ravel())
        return np.minimum(found[..., 0], allowed.most)

    def sells_nothing(self, prices: Floats, orders: Floats) -> Mask:
        return self.projection(prices[:, 0], orders[:, 0]).sold[:, 0] <= 0

    def without_stock(self) -> Valuation:
        stock = StockState(0 * self.stock.on_hand)
        return Newsvendor(self.forecast, self.nonnegative, self.safeguards, self.costs, None, stock)

    def highest_unit_profit(self, prices: Floats) -> Floats:
        products, costs = self.products, self.products.costs
        later = np.maximum(costs.loses_sale * products.price + costs.shortage_cost, costs.cost).max(
            axis=1, keepdims=True
        )
        return np.maximum(super().highest_unit_profit(prices), later - self.costs.cost)

    def projection(self, prices: Floats, orders: Floats) -> Projection:
        """Return what to expect of every period, with one price and one order for each row today."""
        # Later markdowns are counted on only where today's price has begun them.
        products, end = self._products, self.products.end
        is_cut = prices[:, None] < self.products.price[:, :1]
        products.waste_chances = np.where(is_cut, end.waste_after_markdowns, end.waste_chances)
        found = _core.supply_expectations(products, self._offers(self.forecast, prices[:, None]), orders.copy())
        return Projection(*np.moveaxis(found.reshape(len(prices), -1, len(fields(Projection))), -1, 0))

    @property
    def _products(self) -> SimpleNamespace:
        return self.paths.with_products(self.products)

    def _offers(self, forecast: Forecast, prices: Floats) -> SimpleNamespace:
        """Gather today's demand at each price, for the Rust core."""
        is_counted = self.products.is_counted
        _, quantiles, mean = stocked_quantiles(forecast.at(prices), self.nonnegative, self.safeguards, is_counted)
        later_prices = later_demands = np.ones_like(prices)
        if self.lasting_from is not None:
            later_prices = prices / self.products.price[:, :1]
            later_demands = np.divide(mean, self.lasting_from, out=np.ones_like(mean), where=self.lasting_from > 0)
        tables = {"prices": prices, "means": mean, "quantiles": quantiles, "rules": self.rules}
        tables |= {"later_prices": later_prices, "later_demands": later_demands}
        return SimpleNamespace(
            **{name: np.ascontiguousarray(one).reshape(len(prices), -1) for name, one in tables.items()}
        )

    def _best_between(self, prices: Floats, least: Floats, most: Floats, pack_size: Floats, charge: Floats) -> Outcomes:
        """Return the outcomes of the best orders between bounds of shape (candidate, row, k)."""
        weight, share = (self.risk.weight, self.risk.worst_share) if self.risk else (0.0, 0.0)
        aims = np.column_stack([charge, weight + 0 * charge, share + 0 * charge, pack_size])
        bounds = np.ascontiguousarray(np.array([least, most]).transpose(2, 3, 1, 0)).reshape(len(prices), -1)
        found = _core.supply_orders(self._products, self._offers(self.forecast, prices), aims, bounds)
        order, expected, worst = found.reshape(*prices.shape, len(least), 3).transpose(3, 2, 0, 1)
        return self._net_outcomes(order, expected - self.baseline, worst - self.baseline, charge)
