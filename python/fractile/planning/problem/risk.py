"""How much a plan weighs its worst outcomes."""

from dataclasses import dataclass
from typing import Self

from fractile._checks import check_level, check_number
from fractile._levels import LEVELS
from fractile._types import Floats


@dataclass(frozen=True)
class Risk:
    """A plan maximises `(1 - weight) * expected profit + weight * worst profit`."""

    worst_share: float
    weight: float

    @classmethod
    def of(cls, worst_share: float | None, risk_weight: float | None) -> Self | None:
        """Check the options `worst_share` and `risk_weight`, and return None if neither is given."""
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
        """Return the weighted mean of the two profits, which is what a plan maximises."""
        return (1 - self.weight) * expected_profit + self.weight * worst_profit
