"""The report's charts, as Plotly figures for a notebook."""

from dataclasses import replace
from typing import Any

import numpy as np
import plotly.graph_objects as go
import polars as pl

from fractile._checks import check_count
from fractile.demand.model import Demand, DemandModel, fit_of, past_sales
from fractile.evaluation.backtest import Backtest
from fractile.planning.costs import Costs
from fractile.planning.limits import Limits
from fractile.planning.plan import plan_for, plan_inputs
from fractile.planning.solution import solve
from fractile.report import figures
from fractile.report.series import PlanView, Series

__all__ = ["baselines", "demand", "profit", "service"]

# More points than this add nothing to a chart but weight.
_MOST_PAST_POINTS = 5_000


def _view(model: Demand, costs: Costs, upcoming: Any, limits: Limits | None, plan: pl.DataFrame | None) -> PlanView:
    # The plan's length tells its periods. Carry-over has no bearing on that, and would refuse a single one.
    apart = replace(costs, holding_cost=None) if isinstance(costs, Costs) else costs
    periods = 1 if plan is None else len(plan) // len(plan_inputs(model, apart, upcoming, limits).plannable)
    inputs = plan_inputs(model, costs, upcoming, limits, max(periods, 1))
    if plan is not None and not (inputs.shared or inputs.chains):
        return PlanView(inputs, inputs.problem, plan, None)
    solution = solve(inputs, None)
    return PlanView(inputs, solution.one_by_one, plan_for(solution) if plan is None else plan, None)


def _series(view: PlanView, model: Demand, history: Any, row: int) -> Series:
    inputs, table = view.inputs, view.table
    if not inputs.plannable[check_count(row, "row", least=0, most=len(table) - 1)]:
        raise ValueError(f"Row {row} has no plan to draw. {table['note'][row]}")
    past = None
    if history is not None and isinstance(model, DemandModel):
        fitted = fit_of(model)
        past = past_sales(fitted, fitted.clean(history, "history"), inputs.upcoming.frame)
    return replace(view, past=past).series(np.array([row]), _MOST_PAST_POINTS)[0]


def demand(
    model: Demand,
    history: Any,
    costs: Costs,
    upcoming: Any = None,
    limits: Limits | None = None,
    *,
    row: int = 0,
    plan: pl.DataFrame | None = None,
) -> go.Figure:
    """Past sales, and the fitted mean and bands against price, for one row of the plan.

    Pass the `plan` if you have it, to save making it again or to show `bootstrap_plan`'s intervals.
    """
    view = _view(model, costs, upcoming, limits, plan)
    return figures.filled(figures.demand_figure(), _series(view, model, history, row))


def profit(
    model: Demand,
    costs: Costs,
    upcoming: Any = None,
    limits: Limits | None = None,
    *,
    row: int = 0,
    plan: pl.DataFrame | None = None,
) -> go.Figure:
    """Expected profit against price for one row of the plan, with the choice marked."""
    if plan is not None and "worst_profit" in plan.columns:
        raise ValueError(
            "This chart knows nothing of worst_share. The page from fractile plan --report draws such a plan."
        )
    view = _view(model, costs, upcoming, limits, plan)
    return figures.filled(figures.profit_figure(view.aim), _series(view, model, None, row))


def service(result: Backtest) -> go.Figure:
    """Each method's achieved service level against the one promised."""
    return figures.service_figure(result)


def baselines(result: Backtest) -> go.Figure:
    """Each method's realised profit in each fold."""
    return figures.baselines_figure(result)
