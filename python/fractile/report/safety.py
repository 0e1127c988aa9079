"""What safety costs: the same plan at other weights on the worst outcomes."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fractile._types import Floats
from fractile.planning.solution import Solution, solve

# Each costs a whole plan. Most of the safety comes cheaply with the first of the weight, so they are closer there.
_WEIGHTS = (0.0, 0.2, 0.5, 1.0)


@dataclass(frozen=True)
class SafetyCosts:
    worst_share: float
    weights: list[float]
    """Rising from zero."""
    planned: int
    """The place of the plan's own weight."""
    expected_profit: Floats
    worst_profit: Floats
    """Both of shape (row, weight); NaN for a row without a plan."""

    @classmethod
    def of(cls, solution: Solution, executor: Executor | None) -> Self:
        inputs, risk = solution.inputs, solution.inputs.problem.risk
        assert risk is not None
        weights, plans = sorted({*_WEIGHTS, risk.weight}), []
        for weight in weights:
            other = replace(inputs, problem=replace(inputs.problem, risk=replace(risk, weight=weight)))
            plans.append((solution if weight == risk.weight else solve(other, executor)).decisions)
        return cls(
            worst_share=risk.worst_share,
            weights=weights,
            planned=weights.index(risk.weight),
            expected_profit=np.column_stack([plan.expected_profit for plan in plans]),
            worst_profit=np.column_stack([plan.worst_profit for plan in plans]),
        )

    @property
    def totals(self) -> tuple[Floats, Floats]:
        """Of the expected and the worst profit, for each weight."""
        return np.nansum(self.expected_profit, axis=0), np.nansum(self.worst_profit, axis=0)
