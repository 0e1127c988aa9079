"""Stock that carries over, valued by a dynamic program on a lattice. The loops are in `rust/core/src/stock`.

Orders are not held to the lattice: at each price, the order is the allowed one that is best near the best stock. After
a period that stocks hundreds of times as much, the lattice is coarser, and the expectations are rough.
"""

from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any, Self

import numpy as np

from fractile import _core
from fractile._records import take
from fractile._types import Floats, Ints, Mask
from fractile.demand.model import DemandAtPrices
from fractile.planning.problem.orders import AllowedOrders
from fractile.planning.value.quantiles import chance_in_stock, stocked_quantiles
from fractile.planning.value.valuation import Outcomes, Valuation

# The lattice has about this many steps to a standard deviation of demand. Orders are not held to it, so its error
# goes with the step's square.
_STEPS_FOR_DEVIATION = 6
# A normal distribution has this level a standard deviation below its mean.
_SPREAD_LEVEL = 0.16
# The lattice first reaches this factor above what the period would stock by itself, in at least this many steps.
_HEADROOM, _LEAST_STEPS = 1.5, 48
# A unit that `min_service` lacks counts as this many times the price, so earlier periods build stock if they can.
_UNSERVED_PENALTY = 1e3


@dataclass(frozen=True)
class Lattice:
    """The stocks at which each row's values are held. The core makes the step coarser and the top higher as it must."""

    step: Floats
    top: Floats

    @classmethod
    def around(cls, demand: DemandAtPrices, stock: Floats, orders: AllowedOrders) -> Self:
        """Choose each row's grid of stock levels: a step from demand's spread, and a top above its likely `stock`."""
        low, high = (demand.quantile(np.full_like(stock, level)) for level in (_SPREAD_LEVEL, 1 - _SPREAD_LEVEL))
        top = _HEADROOM * (np.maximum(np.maximum(stock, high), orders.least) + 2 * orders.pack_size)
        top = np.where(top > 0, top, 1)[:, 0]
        step = np.clip((high - low)[:, 0] / 2 / _STEPS_FOR_DEVIATION, top * np.finfo(float).eps, top / _LEAST_STEPS)
        # With a power of two, whole numbers are nodes or nodes are whole numbers, as demand in counts needs.
        return cls(np.maximum(2 ** np.log2(step).round(), orders.is_counted), top)


@dataclass(frozen=True)
class FutureValue:
    """What later periods earn from each row's closing stock: `slope * stock`, plus a bend at each `step` of it."""

    slope: Floats
    step: Floats
    bends: Any
    """An array of objects, which holds an array for each row."""


@dataclass(frozen=True)
class Expectations:
    """Each row's means over the opening stocks that it may find. `profit` is the period's money in less money out."""

    price: Floats
    order: Floats
    demand: Floats
    profit: Floats
    in_stock_probability: Floats
    closing_stock: Floats
    future: FutureValue
    money_future: FutureValue
    """The `future` of periods that build no stock ahead for `min_service`, which holds no penalty for missing it."""


def solve_chains(
    valuation: Valuation, orders: AllowedOrders, lattice: Lattice, is_first: Mask, prices: Floats, bonuses: Floats
) -> Expectations:
    """Run the dynamic program over each group's consecutive periods, which start where `is_first` is true.

    Each period picks among its (row, k) `prices`. `bonuses` add to their values for that choice, and are not earned.
    """
    demand, offsets = valuation.forecast.at(prices), np.flatnonzero(np.append(is_first, True))
    is_repeat = np.any(np.tril(prices[:, :, None] == prices[:, None, :], -1), axis=2)
    periods = _periods(valuation, demand, prices, orders, orders.stock_for_service(demand), lattice)
    periods.bonuses = np.ascontiguousarray(np.where(is_repeat, -np.inf, bonuses))
    on_hand, salvage = valuation.stock.on_hand[offsets[:-1], 0], valuation.costs.salvage[offsets[1:] - 1, 0]

    def solve(penalty: float) -> list[Any]:
        periods.unserved_penalty = penalty
        table, bends = _core.plan_stock(periods, offsets, on_hand, salvage)
        return [*table.T[:-2], FutureValue(table[:, -2], table[:, -1], np.fromiter(bends, object))]

    found = solve(_UNSERVED_PENALTY)
    return Expectations(*found, money_future=(solve(0) if orders.may_miss_service else found)[-1])  # type: ignore[misc]


@dataclass(frozen=True)
class CarriedStock(Valuation):
    """The valuation of a period whose leftovers carry over. Its profits include what those will earn later."""

    future: FutureValue
    money_future: FutureValue
    is_counted: Mask
    bears_risk: Mask
    """False for the later periods of a chain, which maximise expected profit."""

    def take(self, rows: Ints) -> Self:
        own: dict[str, Any] = {"is_counted": self.is_counted[rows], "bears_risk": self.bears_risk[rows]}
        own |= {"future": take(self.future, rows), "money_future": take(self.money_future, rows)}
        return replace(super().take(rows), **own)

    def outcomes(self, prices: Floats, orders: Floats, charge: Floats) -> Outcomes:
        return self._evaluate(prices, charge, self._any_order, orders)[0]

    def best_orders(self, prices: Floats, charge: Floats, allowed: AllowedOrders) -> Outcomes:
        best = take(self._evaluate(prices, charge, allowed)[0], 0)
        return replace(best, order=np.clip(best.order, allowed.least, allowed.most))

    def critical_fractile(self, prices: Floats, charge: Floats) -> tuple[Floats, Floats]:
        _, stock = self._evaluate(prices, charge, self._any_order)
        level = chance_in_stock(self.forecast.at(prices).quantile_grid(), stock)
        return level * (stock > 0), np.where(stock > 0, stock - self.stock.on_hand, -np.inf)

    def in_money(self) -> Self:
        return replace(self, future=self.money_future)

    def highest_unit_profit(self, prices: Floats) -> Floats:
        later = self.future.slope + np.array([np.diff(bends).max() for bends in self.future.bends]) / self.future.step
        if_carried = later[:, None] - self.costs.holding_cost - self.costs.cost
        return np.maximum(super().highest_unit_profit(prices), if_carried)

    @property
    def _any_order(self) -> AllowedOrders:
        """Return order rules with no minimum, maximum, pack size or service level."""
        return AllowedOrders.unlimited(self.is_counted)

    def _evaluate(
        self, prices: Floats, charge: Floats, allowed: AllowedOrders, orders: Floats | None = None
    ) -> tuple[Outcomes, Floats]:
        """Return the outcomes of these `orders`, or else of the best allowed, and the best stock without limits."""
        on_hand, future, risk = self.stock.on_hand, self.future, self.risk
        floors, allowed = allowed.least + on_hand + 0 * prices, replace(allowed, least=0 * on_hand)
        periods = _periods(self, self.forecast.at(prices), prices, allowed, floors, Lattice(future.step, future.step))
        weights = self.bears_risk * (risk.weight if risk else 0.0)
        shares = self.bears_risk * (risk.worst_share if risk else 0.0)
        aims = np.column_stack([on_hand, future.slope, charge, weights, shares])
        given = None if orders is None else np.moveaxis(orders + 0 * prices, 0, -1).reshape(len(prices), -1).copy()
        found = _core.value_orders(periods, aims, list(future.bends), given)
        order, expected, worst, stock = found.transpose(3, 2, 0, 1)
        return self._net_outcomes(order, expected, worst if risk else np.nan * worst, charge), stock[0]


def _periods(
    valuation: Valuation,
    demand: DemandAtPrices,
    prices: Floats,
    orders: AllowedOrders,
    floors: Floats,
    lattice: Lattice,
) -> SimpleNamespace:
    """Gather a row for each period of what the Rust core reads. `floors` is the least stock to hold at each price."""
    levels, quantiles, mean = stocked_quantiles(demand, valuation.nonnegative, valuation.safeguards, orders.is_counted)
    tables = {"prices": prices, "means": mean, "floors": floors, "bonuses": 0 * prices, "quantiles": quantiles}
    columns = vars(valuation.costs) | vars(orders) | vars(lattice) | {"levels": levels}
    return SimpleNamespace(
        unserved_penalty=0,
        **{name: np.ascontiguousarray(table).reshape(len(prices), -1) for name, table in tables.items()},
        **{name: np.ravel(column) if np.ndim(column) else column for name, column in columns.items()},
    )
