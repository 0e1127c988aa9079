"""What a unit costs, and what happens when demand and the order differ."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fractile._types import Floats, Mask
from fractile.planning.problem.values import RowValues, Value, check_below, check_value

# A leftover is worth less than its cost by at least this share of the price, or no order would be too large.
_LEAST_OVERAGE = 1e-6


@dataclass(frozen=True, kw_only=True)
class _Costs:
    cost: Value
    salvage: Value = 0.0
    holding_cost: Value | None = None

    def __post_init__(self) -> None:
        check_value(self.cost, "cost", signed=True)
        check_value(self.salvage, "salvage", signed=True)
        check_below(self, "salvage", "cost", ", or no order would be too large")
        if self.holding_cost is not None:
            check_value(self.holding_cost, "holding_cost")


@dataclass(frozen=True, kw_only=True)
class LostSales(_Costs):
    """The costs of a shop in which unmet demand is lost.

    Each is a number, the name of a column, or an expression such as `"0.4 * price"`, in which `price` is the current
    price. Costs and prices must agree on tax.

    Parameters
    ----------
    cost : float or str
        What one ordered unit costs. It may be negative, as for wholesale power.
    salvage : float or str, default=0.0
        What a leftover unit fetches, which must be below its cost. It is negative if disposal costs money.
    holding_cost : float or str, optional
        What it costs to keep one unit from a period's end into the next. If it is given, leftovers carry over, and only
        the last planned period's are salvaged, after they too have paid it.
    goodwill : float or str, default=0.0
        What a lost sale costs beyond its margin, as when customers stay away afterwards.

    Examples
    --------
    >>> import fractile as fr
    >>> costs = fr.LostSales(cost="0.4 * price", salvage=0.1)
    >>> fr.what_if(fr.markets.MARKETS["normal"], costs, {"price": [3.0]})["in_stock_probability"].round(3).to_list()
    [0.621]
    """

    goodwill: Value = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_value(self.goodwill, "goodwill")


@dataclass(frozen=True, kw_only=True)
class EmergencyOrder(_Costs):
    """The costs of a seller who meets all demand, and buys late what the order lacks.

    Each is a number, the name of a column, or an expression.

    Parameters
    ----------
    cost : float or str
        What one unit costs when it is ordered in advance.
    salvage : float or str, default=0.0
        What a leftover unit fetches, as for `LostSales`.
    holding_cost : float or str, optional
        What it costs to carry a leftover into the next period, as for `LostSales`.
    emergency_cost : float or str
        What a unit costs when it is bought late. It must be above `cost`. Such units count against no budget or
        capacity.

    Examples
    --------
    >>> import fractile as fr
    >>> costs = fr.EmergencyOrder(cost=1, emergency_cost=4)
    >>> fr.what_if(fr.markets.MARKETS["normal"], costs, price=3)["in_stock_probability"].round(3).to_list()
    [0.75]
    """

    emergency_cost: Value

    def __post_init__(self) -> None:
        super().__post_init__()
        check_value(self.emergency_cost, "emergency_cost", signed=True)
        check_below(self, "cost", "emergency_cost", ", or nothing would be ordered in advance")


Costs = LostSales | EmergencyOrder


def check_costs(costs: object) -> None:
    if not isinstance(costs, Costs):
        raise ValueError(f"costs must be a LostSales or an EmergencyOrder, not {costs!r}.")


@dataclass(frozen=True)
class RowCosts:
    """Either cost model as columns of shape (row, 1), which broadcast against prices of shape (row, k)."""

    cost: Floats
    salvage: Floats
    shortage_cost: Floats
    """What a unit short costs: the goodwill, or the emergency cost."""
    loses_sale: bool
    """Whether a unit short also forgoes its price."""
    holding_cost: Floats
    """Zero where nothing is carried over. It is no part of one period's `profit`."""

    @classmethod
    def of(cls, costs: Costs, rows: RowValues) -> Self:
        shortage_cost = costs.goodwill if isinstance(costs, LostSales) else costs.emergency_cost
        return cls(
            cost=rows.of(costs.cost)[:, None],
            salvage=rows.of(costs.salvage)[:, None],
            shortage_cost=rows.of(shortage_cost)[:, None],
            loses_sale=isinstance(costs, LostSales),
            holding_cost=rows.of(0 if costs.holding_cost is None else costs.holding_cost)[:, None],
        )

    @property
    def valid(self) -> Mask:
        """Tell for each row whether its costs are all present, and in the order that the cost model needs."""
        sound_shortage = self.shortage_cost >= 0 if self.loses_sale else self.shortage_cost > self.cost
        return (sound_shortage & (self.salvage < self.cost) & (self.holding_cost >= 0))[:, 0]

    def underage_plus_overage(self, prices: Floats) -> Floats:
        """Return the loss on a unit short plus the loss on a unit left over, at these prices."""
        return self.loses_sale * prices + self.shortage_cost - self.salvage

    def critical_level(self, prices: Floats, charge: Floats | float = 0.0) -> Floats:
        """Return the critical fractile if a unit costs `charge` more; zero where a sale is not worth its cost."""
        overage = self.cost + charge - self.salvage
        return 1 - overage / np.maximum(self.underage_plus_overage(prices), overage)

    def with_leftover_value(self, value: Floats, prices: Floats) -> Self:
        """Set salvage to `value` less the holding cost, capped a small share of `prices` below the unit cost."""
        return replace(self, salvage=np.minimum(value - self.holding_cost, self.cost - _LEAST_OVERAGE * prices))

    def kept_over(self, interval: Floats, shelf_life: Floats) -> Self:
        """Return the costs of one order whose leftovers are held for `interval`, and lose that part of their life."""
        spoilage = np.minimum(interval / shelf_life, 1) * (self.cost - self.salvage)
        overage = spoilage + self.holding_cost * np.minimum(interval, shelf_life - 1)
        return replace(self, salvage=self.cost - np.maximum(overage, _LEAST_OVERAGE * (self.cost - self.salvage)))

    def profit(self, prices: Floats, stock: Floats, demand: Floats, shortage: Floats) -> Floats:
        """Return one period's profit with all the stock paid for. Expected values give the expected profit."""
        without_shortage = (prices - self.salvage) * demand - (self.cost - self.salvage) * stock
        return without_shortage - self.underage_plus_overage(prices) * shortage
