"""What a unit costs, and what happens when demand and the order differ."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from fractile._types import Flags, Floats
from fractile.planning.values import Value, by_row, check_below, check_value


@dataclass(frozen=True, kw_only=True)
class _Costs:
    cost: Value
    salvage: Value = 0.0

    def __post_init__(self) -> None:
        check_value(self.cost, "cost")
        check_value(self.salvage, "salvage", signed=True)
        check_below(self, "salvage", "cost", ", or no order would be too large")


@dataclass(frozen=True, kw_only=True)
class LostSales(_Costs):
    """Unmet demand is lost, and costs `goodwill` a unit besides. Leftovers fetch `salvage`, which may be negative."""

    goodwill: Value = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_value(self.goodwill, "goodwill")


@dataclass(frozen=True, kw_only=True)
class EmergencyOrder(_Costs):
    """All demand is met: what the order lacks is bought at `emergency_cost`. Leftovers fetch `salvage`."""

    emergency_cost: Value

    def __post_init__(self) -> None:
        super().__post_init__()
        check_value(self.emergency_cost, "emergency_cost")
        check_below(self, "cost", "emergency_cost", ", or nothing would be ordered in advance")


Costs = LostSales | EmergencyOrder


def check_costs(costs: object) -> None:
    if not isinstance(costs, Costs):
        raise ValueError(f"costs must be a LostSales or an EmergencyOrder, not {costs!r}.")


@dataclass(frozen=True)
class RowCosts:
    """Costs as columns of shape (rows, 1). A unit short costs `penalty`, and the price too if the sale is `lost`."""

    cost: Floats
    salvage: Floats
    penalty: Floats
    lost: bool

    @classmethod
    def of(cls, costs: Costs, rows: pl.DataFrame) -> "RowCosts":
        penalty = costs.goodwill if isinstance(costs, LostSales) else costs.emergency_cost
        cost, salvage, penalties = (by_row(value, rows)[:, None] for value in (costs.cost, costs.salvage, penalty))
        return cls(cost, salvage, penalties, isinstance(costs, LostSales))

    @property
    def valid(self) -> Flags:
        sound = self.penalty >= 0 if self.lost else self.penalty > self.cost
        return (sound & (self.salvage < self.cost) & (self.cost >= 0))[:, 0]

    def stake(self, prices: Floats) -> Floats:
        """The loss on a unit short, plus the loss on a unit left over."""
        return self.lost * prices + self.penalty - self.salvage

    def level(self, prices: Floats) -> Floats:
        """The best chance of meeting demand from stock; zero where a sale is not worth the cost."""
        waste = self.cost - self.salvage
        return 1 - waste / np.maximum(self.stake(prices), waste)

    def profit(self, prices: Floats, stock: Floats, demand: Floats, shortage: Floats) -> Floats:
        """With all the stock paid for. It is linear, so expected values give the expected profit."""
        return (prices - self.salvage) * demand - (self.cost - self.salvage) * stock - self.stake(prices) * shortage
