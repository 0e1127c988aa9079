"""A price and an order for each row, with what the plan says of them."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from fractile._levels import LEVELS
from fractile._records import take
from fractile._types import Floats
from fractile.planning.search.price_choice import PriceChoice, choose_prices
from fractile.planning.search.problem import Problem
from fractile.planning.value.quantiles import chance_in_stock

# A grid of quantiles gives the level of a quantile only this closely, if that level is not on the grid.
_LEVEL_ERROR = 1e-3


@dataclass(frozen=True)
class Decisions:
    """Each row's decision and its outlook; NaN for a row that has no plan."""

    choice: PriceChoice
    order: Floats
    expected_demand: Floats
    expected_profit: Floats
    worst_profit: Floats
    value: Floats
    """What the plan maximises, before any charge for shared limits."""
    in_stock_probability: Floats
    critical_level: Floats
    """The chance of meeting demand that the costs, the risk and `min_service` call for."""
    unlimited_order: Floats
    """The order that would be best at this price without limits; it can be negative."""
    opening_stock: Floats
    charge: Floats
    settlement: Floats
    wanted_order: Floats
    """What `min_order_value` did to the row's basket, as a `Settlement`, and the order without it."""

    @classmethod
    def none(cls, rows: int) -> Self:
        """Return so many rows without a plan."""
        return cls(PriceChoice.none(rows), *np.full((len(fields(cls)) - 1, rows), np.nan))

    @classmethod
    def of(cls, problem: Problem, choice: PriceChoice, order: Floats) -> Self:
        """Work out the expected demand, profit and service of each row's chosen price and given `order`."""
        valuation, orders, prices, order = problem.valuation, problem.orders, choice.price[:, None], order[:, None]
        outcome = take(valuation.outcomes(prices, order[None], problem.charge), 0)
        demand = valuation.forecast.at(prices)
        level, unlimited = valuation.critical_fractile(prices, problem.charge)
        # A smooth distribution stands for counts, so a count of k is all of it up to k + 1/2.
        stock, fitted_level = order + valuation.stock.on_hand, np.clip(level, LEVELS[0], LEVELS[-1])
        counted = np.where(orders.is_counted[:, None], np.floor(stock) + 0.5, stock)
        chance = chance_in_stock(demand.quantile_grid(), counted)
        # At a quantile itself the chance is its level, unless demand has an atom there.
        chance = np.where((order == unlimited) & (chance < fitted_level + _LEVEL_ERROR), fitted_level, chance)
        columns = {
            "order": order,
            "expected_demand": np.maximum(demand.mean, 0),
            "expected_profit": outcome.expected_profit + 0.0,  # This turns -0.0 into 0.0.
            "worst_profit": outcome.worst_profit + 0.0,
            "value": outcome.value + problem.charge * order,
            "in_stock_probability": np.maximum(chance, orders.min_service * (order >= problem.service_orders(prices))),
            "critical_level": np.maximum(level, orders.min_service),
            "unlimited_order": unlimited,
            "opening_stock": valuation.stock.on_hand,
            "charge": problem.charge,
            "settlement": np.zeros_like(order),
            "wanted_order": order.copy(),
        }
        return cls(choice, **{name: column[:, 0] for name, column in columns.items()})

    @property
    def price(self) -> Floats:
        return self.choice.price


def decide(problem: Problem, proposed: Floats | None = None) -> Decisions:
    """Choose prices as `choose_prices` does, and at each the best order under the model's own forecast."""
    choice = choose_prices(problem, proposed)
    return Decisions.of(problem, choice, problem.best_orders(choice.price[:, None]).order[:, 0])
