"""All of a plan's decisions, by the route that its options call for."""

from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from fractile._types import Floats
from fractile.planning.carry.steps import decide_with_carry_over
from fractile.planning.decisions import Decisions, decide
from fractile.planning.inputs import PlanInputs
from fractile.planning.orders import Newsvendor
from fractile.planning.shared.steps import decide_under_shared_limits


@dataclass(frozen=True)
class Solution:
    inputs: PlanInputs
    one_by_one: Newsvendor
    """Each row as a problem of its own: with its charge for shared limits, or the stock and worth of carry-over."""
    decisions: Decisions
    columns: dict[str, Floats]
    """Those that the options add to a plan."""


def solve(inputs: PlanInputs, executor: Executor | None) -> Solution:
    problem, stance, plannable = inputs.problem, inputs.stance, inputs.plannable
    if inputs.shared:
        shared = decide_under_shared_limits(problem, stance, plannable, inputs.shared, executor)
        decisions, problem, columns = shared.decisions, problem.charged(shared.charge), shared.columns
    elif inputs.chains:
        carried = decide_with_carry_over(problem, stance, plannable, inputs.chains, executor)
        decisions, problem, columns = carried.decisions, carried.one_by_one, {"expected_stock": carried.expected_stock}
    else:
        decisions, columns = decide(problem, stance, plannable, executor), {}
    if problem.risk:
        columns = {"worst_profit": decisions.worst_profit, **columns}
    solution = Solution(inputs, problem, decisions, columns)
    _enter_stopped(solution)
    return solution


def _enter_stopped(solution: Solution) -> None:
    """A group that has stopped keeps its price and its stock and orders nothing, whatever its costs and limits."""
    inputs, decisions = solution.inputs, solution.decisions
    upcoming, stopped = inputs.upcoming, inputs.upcoming.has_stopped
    decisions.price[stopped], decisions.in_stock_probability[stopped] = upcoming.current_price[stopped], 1
    for nothing in (decisions.order, decisions.expected_demand, decisions.expected_profit, decisions.worst_profit):
        nothing[stopped] = 0
    decisions.choice.expected_gain[stopped & ~np.isnan(decisions.price)] = 0
    if inputs.chains:
        solution.columns["expected_stock"][stopped] = inputs.problem.orders.on_hand[inputs.chains.first[stopped], 0]
