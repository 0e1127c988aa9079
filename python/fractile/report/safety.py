"""What safety costs: the same plan at other weights on the worst outcomes."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fractile._types import Floats
from fractile.planning.search.inputs import SolvedPlan

# Each costs a whole plan. Most of the safety comes cheaply with the first of the weight, so they are closer there.
_WEIGHTS = (0.0, 0.2, 0.5, 1.0)


@dataclass(frozen=True)
class SafetyCosts:
    """Each row's expected and worst profit under plans with several weights on the worst outcomes."""

    worst_share: float
    weights: list[float]
    """Rising from zero."""
    planned: int
    """The place of the plan's own weight."""
    expected_profit: Floats
    worst_profit: Floats
    """Both have the shape (row, weight). A later period of carry-over bears no risk, and has its expected profit."""

    @classmethod
    def of(cls, solution: SolvedPlan, executor: Executor | None) -> Self:
        """Solve a risk-averse plan again at several risk weights, and collect each row's expected and worst profit.

        A risk weight is the objective's weight on the mean profit of the worst outcomes. Those used are `_WEIGHTS` and
        the plan's own, for which `solution` is reused. `executor`, if given, runs the solves.
        """
        inputs, risk = solution.inputs, solution.inputs.problem.valuation.risk
        assert risk is not None
        weights, plans = sorted({*_WEIGHTS, risk.weight}), []
        for weight in weights:
            other = replace(inputs, problem=inputs.problem.with_valuation(risk=replace(risk, weight=weight)))
            plans.append((solution if weight == risk.weight else other.solve(executor)).decisions)
        return cls(
            worst_share=risk.worst_share,
            weights=weights,
            planned=weights.index(risk.weight),
            expected_profit=np.column_stack([plan.expected_profit for plan in plans]),
            worst_profit=np.column_stack([np.fmin(plan.worst_profit, plan.expected_profit) for plan in plans]),
        )

    @property
    def totals(self) -> tuple[Floats, Floats]:
        """The sums over all rows of the expected profit and of the mean worst-outcome profit, by risk weight."""
        return np.nansum(self.expected_profit, axis=0), np.nansum(self.worst_profit, axis=0)
