"""From a demand model, costs and limits to a plan: pose the inputs, decide, and lay out the table."""

import warnings
from concurrent.futures import Executor
from typing import Any

import polars as pl

from fractile._types import Floats
from fractile.demand.model import (
    Demand,
    DemandModel,
    FittedModel,
    UpcomingInGroups,
    fit_of,
    foreign_rows,
    upcoming_rows,
)
from fractile.planning.carried_values import about_carried_values
from fractile.planning.costs import Costs, check_costs
from fractile.planning.decisions import Decisions
from fractile.planning.flags import Flags, decision_flags, flag_columns
from fractile.planning.inputs import PlanInputs
from fractile.planning.limits import Limits, check_limits
from fractile.planning.risk import Risk
from fractile.planning.solution import Solution, solve
from fractile.planning.values import texts_in
from fractile.tables.frames import as_frame, beside, pick

RESULT_COLUMNS = ["price", "order", "expected_demand", "expected_profit", "in_stock_probability"]
"""The fields of `Decisions` that a plan shows."""


def plan(
    model: Demand,
    costs: Costs,
    upcoming: Any = None,
    limits: Limits | None = None,
    *,
    periods: int = 1,
    worst_share: float | None = None,
    risk_weight: float | None = None,
    executor: Executor | None = None,
) -> pl.DataFrame:
    """The price and order that maximise each row's expected profit, chosen together within the limits.

    By default a price changes only where its gain is likely, in whole cents, and by at most a quarter of the current
    or the median recent price. Beside each price are the `current_price`, the `expected_gain` over keeping that, and
    the `gain_probability`.

    With `worst_share`, each row maximises `(1 - risk_weight) * expected_profit + risk_weight * worst_profit`, where
    that is the mean profit of the worst share of its outcomes. `risk_weight` is then 1 unless it is given.

    Without `upcoming`, a `DemandModel` plans the next open period after the history, or as many as
    `periods`: time and lags advance, and other columns carry over from each group's latest row.
    A row that cannot be planned has nulls, and any
    row to be doubted has `flags` and a `note`.

    >>> import fractile as fr
    >>> market = fr.markets.MARKETS["normal"]
    >>> best = plan(market, fr.markets.COSTS, limits=fr.markets.LIMITS)
    >>> round(best["price"][0], 2), round(best["order"][0], 1)
    (3.32, 105.6)
    """
    inputs = plan_inputs(model, costs, upcoming, limits, periods, Risk.of(worst_share, risk_weight))
    solution = solve(inputs, executor)
    for message in about_carried_values(solution, costs):
        warnings.warn(message, stacklevel=2)
    return plan_for(solution)


def plan_inputs(
    model: Demand, costs: Costs, upcoming: Any, limits: Limits | None, periods: int = 1, risk: Risk | None = None
) -> PlanInputs:
    """Check the arguments of `plan`, and put them together."""
    check_costs(costs)
    limits = check_limits(limits)
    if isinstance(model, DemandModel):
        return PlanInputs.of(rows_to_plan(fit_of(model), costs, upcoming, limits, periods), costs, limits, risk)
    if periods != 1:
        raise ValueError("This model has no history of periods. In place of periods, give an upcoming row for each.")
    has_range = None not in (limits.min_price, limits.max_price) or limits.max_change is not None
    if not (has_range or limits.price_points or limits.keep_price):
        raise ValueError("This model has no history of prices. Give min_price and max_price, or price_points.")
    rows = foreign_rows(model, _given_rows(upcoming))
    if limits.max_change is not None and rows.price_column not in rows.frame.columns:
        raise ValueError('max_change needs the current price, in a column "price" of the upcoming rows.')
    return PlanInputs.of(rows, costs, limits, risk)


def rows_to_plan(model: FittedModel, costs: Costs, upcoming: Any, limits: Limits, periods: int) -> UpcomingInGroups:
    """The user's upcoming rows or else the next periods, with the columns that the costs and limits name."""
    frame, values = _given_rows(upcoming), texts_in(costs, limits)
    table = None if frame is None else model.clean(frame, "upcoming", values)
    return upcoming_rows(model, table, values, periods)


def _given_rows(upcoming: Any) -> pl.DataFrame | None:
    frame = None if upcoming is None else as_frame(upcoming, "upcoming")
    if frame is not None and frame.is_empty():
        raise ValueError("There are no upcoming rows to plan.")
    return frame


def plan_for(solution: Solution) -> pl.DataFrame:
    return plan_table(solution, result_columns(solution.decisions), decision_flags(solution))


def result_columns(decisions: Decisions) -> dict[str, Floats]:
    return {name: getattr(decisions, name) for name in RESULT_COLUMNS}


def plan_table(solution: Solution, results: dict[str, Floats], flags: Flags) -> pl.DataFrame:
    """The columns that identify each row, then the results with null for NaN, the flags, recent sales and the gain.

    Last come the columns that the options add.
    """
    inputs, decisions = solution.inputs, solution.decisions
    shown = pick(inputs.upcoming.frame, inputs.upcoming.shown_columns)
    table = (
        pl.DataFrame(results)
        .hstack(flag_columns(flags))
        .with_columns(
            recent_demand=inputs.upcoming.recent_demand,
            current_price=inputs.upcoming.current_price,
            expected_gain=decisions.choice.expected_gain,
            gain_probability=decisions.choice.gain_probability,
            **solution.columns,
        )
    )
    return beside(shown, table.fill_nan(None))


def naming_columns(plan: pl.DataFrame) -> list[str]:
    """As many of a plan's first columns as it takes to tell its rows apart."""
    keys = plan.columns[: plan.columns.index("price")]
    return next((keys[:k] for k in range(1, len(keys)) if not pick(plan, keys[:k]).is_duplicated().any()), keys)


def for_reading(plan: pl.DataFrame) -> pl.DataFrame:
    """A plan's columns as a person wants them: each beside what it is judged by, and none that says nothing."""
    before = {
        "current_price": "price",
        "expected_gain": "order",
        "gain_probability": "order",
        "recent_demand": "expected_demand",
    }
    names = [name for name in plan.columns if name not in ("note", *before)]
    has_changes = (plan["price"] != plan["current_price"]).any()
    for name, follower in before.items():
        if plan[name].count() and (has_changes or name == "recent_demand"):
            names.insert(names.index(follower), name)
    names.sort(key=lambda name: name == "flags")
    return pick(plan, names)
