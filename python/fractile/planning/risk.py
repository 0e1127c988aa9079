"""The mean profit of the worst share of outcomes, and the stock that is best for it. docs/maths.md has the formulas."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from fractile._checks import check_level, check_number
from fractile._levels import LEVELS, bracket
from fractile._types import Floats, Mask
from fractile.demand.model import QuantilePaths
from fractile.planning.costs import RowCosts
from fractile.planning.stock import chance_in_stock, demand_up_to

# This many halvings place a level to a millionth of the worst share.
_HALVINGS = 20


@dataclass(frozen=True)
class Risk:
    """A plan maximises `(1 - weight) * expected profit + weight * worst profit`."""

    worst_share: float
    weight: float

    @classmethod
    def of(cls, worst_share: float | None, risk_weight: float | None) -> Self | None:
        """From the options of `plan`, checked."""
        if worst_share is None:
            if risk_weight is not None:
                raise ValueError("risk_weight needs worst_share, the share of outcomes to guard against, such as 0.1.")
            return None
        share = check_level(worst_share, one=True, name="worst_share")
        if share < LEVELS[0]:
            raise ValueError(f"worst_share is {share:g}, but no tail of demand under {LEVELS[0]:g} is known.")
        weight = 1.0 if risk_weight is None else check_number(risk_weight, "risk_weight")
        if weight > 1:
            raise ValueError(f"risk_weight is a share from 0 to 1, such as 0.5, but it is {weight:g}.")
        return cls(share, weight)

    def mix(self, expected_profit: Floats, worst_profit: Floats) -> Floats:
        return (1 - self.weight) * expected_profit + self.weight * worst_profit


@dataclass(frozen=True)
class WorstOutcomes:
    """For some rows at k prices each. Arrays in and out have the shape (row, k).

    Profit rises with demand up to the stock, and may fall beyond it. So the worst outcomes are the lowest demands,
    which make up the *low share*, and the highest, which make up the rest of the worst share.
    """

    risk: Risk
    paths: QuantilePaths
    costs: RowCosts
    prices: Floats

    def best_stock(self, critical_level: Floats) -> Floats:
        """Where `(1 - weight) * F(stock) + weight * low share / worst share` is the critical level."""
        share, weight = self.risk.worst_share, self.risk.weight
        if weight == 1:
            return self._balanced_stock(share * critical_level)

        def stock_for_mean(low_share: Floats) -> Floats:
            return self._quantile((critical_level - weight * low_share / share) / (1 - weight))

        least = np.maximum(share * (critical_level - 1 + weight) / weight, 0)
        most = np.minimum(share * critical_level / weight, share)
        low_share = _first_where(lambda low: self._balanced_stock(low) >= stock_for_mean(low), least, most)
        # Beyond the balanced stocks, all the worst outcomes lie in one tail.
        all_high, all_low = stock_for_mean(least), stock_for_mean(most)
        return np.select(
            [all_high < self._balanced_stock(least), all_low > self._balanced_stock(most)],
            [all_high, all_low],
            self._balanced_stock(low_share),
        )

    def profit(self, stock: Floats) -> Floats:
        """Their mean profit, with all the stock paid for."""
        share, nothing = self.risk.worst_share, np.zeros_like(stock)
        # Where profit only rises with demand, or only falls, there is one tail.
        low_share = np.where(self._shortage_weight < 1, share, 0)
        if np.any(has_two := (self._shortage_weight > 0) & (self._shortage_weight < 1)):
            balanced = _first_where(lambda low: self._balanced_stock(low) > stock, nothing, nothing + share)
            low_share = np.where(has_two, balanced, low_share)
        in_stock = chance_in_stock(self.paths, stock)
        demand, shortage = nothing.copy(), nothing.copy()
        for start, end in ((nothing, low_share), (1 - share + low_share, nothing + 1)):
            short_from = np.clip(in_stock, start, end)
            to_start, to_short, to_end = (self._demand_up_to(level) for level in (start, short_from, end))
            demand += to_end - to_start
            shortage += np.maximum(to_end - to_short - stock * (end - short_from), 0)
        return self.costs.profit(self.prices, stock, demand / share, shortage / share)

    def _balanced_stock(self, low_share: Floats) -> Floats:
        """That at which the inner ends of the two tails earn the same."""
        low, high = self._quantile(low_share), self._quantile(1 - self.risk.worst_share + low_share)
        return low + self._shortage_weight * (high - low)

    @cached_property
    def _shortage_weight(self) -> Floats:
        """The fall of profit for a unit of demand beyond the stock, as a share of that and its rise below."""
        rise, stake = self.prices - self.costs.salvage, self.costs.stake(self.prices)
        return np.clip(np.divide(stake - rise, stake, out=np.zeros_like(rise), where=stake > 0), 0, 1)

    def _quantile(self, levels: Floats) -> Floats:
        return bracket(self.paths.levels, levels).interpolate(self.paths.quantiles)

    @cached_property
    def _demand_up_to(self) -> Callable[[Floats], Floats]:
        return demand_up_to(self.paths)


def _first_where(holds: Callable[[Floats], Mask], low: Floats, high: Floats) -> Floats:
    """The least value from which on a condition holds, or else `high`."""
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        is_met = holds(middle)
        low, high = np.where(is_met, low, middle), np.where(is_met, middle, high)
    return high
