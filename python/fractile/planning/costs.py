"""What a unit costs, and what happens when demand and the order differ."""

from dataclasses import dataclass

import numpy as np

from fractile._types import Floats, Mask
from fractile.planning.values import RowValues, Value, check_below, check_value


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
    """Unmet demand is lost, and costs `goodwill` a unit besides. Leftovers fetch `salvage`, which may be negative.

    With a `holding_cost`, each unit that is left at a period's end costs that much and is carried into the next.
    Only the last period's are then salvaged.
    """

    goodwill: Value = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_value(self.goodwill, "goodwill")


@dataclass(frozen=True, kw_only=True)
class EmergencyOrder(_Costs):
    """All demand is met: what the order lacks is bought at `emergency_cost`.

    Leftovers fetch `salvage`, or with a `holding_cost` are carried over, as for `LostSales`.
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
    charge: Floats
    """What an ordered unit takes of shared limits, at their shadow prices. It sways the order, and is not paid."""

    @classmethod
    def of(cls, costs: Costs, rows: RowValues) -> "RowCosts":
        shortage_cost = costs.goodwill if isinstance(costs, LostSales) else costs.emergency_cost
        return cls(
            cost=rows.of(costs.cost)[:, None],
            salvage=rows.of(costs.salvage)[:, None],
            shortage_cost=rows.of(shortage_cost)[:, None],
            loses_sale=isinstance(costs, LostSales),
            holding_cost=rows.of(0 if costs.holding_cost is None else costs.holding_cost)[:, None],
            charge=np.zeros((len(rows), 1)),
        )

    @property
    def valid(self) -> Mask:
        """For each row, whether its costs are all there and pass the checks that numbers get."""
        sound_shortage = self.shortage_cost >= 0 if self.loses_sale else self.shortage_cost > self.cost
        return (sound_shortage & (self.salvage < self.cost) & (self.holding_cost >= 0))[:, 0]

    def stake(self, prices: Floats) -> Floats:
        """The loss on a unit short, plus the loss on a unit left over."""
        return self.loses_sale * prices + self.shortage_cost - self.salvage

    def critical_level(self, prices: Floats) -> Floats:
        """The best chance of meeting demand from stock; zero where a sale is not worth the cost."""
        waste = self.cost + self.charge - self.salvage
        return 1 - waste / np.maximum(self.stake(prices), waste)

    def profit(self, prices: Floats, stock: Floats, demand: Floats, shortage: Floats) -> Floats:
        """With all the stock paid for. It is linear, so expected values give the expected profit."""
        return (prices - self.salvage) * demand - (self.cost - self.salvage) * stock - self.stake(prices) * shortage
