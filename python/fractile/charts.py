"""The report's charts, as Plotly figures for a notebook."""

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
from fractile.report import figures
from fractile.report.series import PlanView, Series

__all__ = ["baselines", "demand", "profit", "service"]

# More points than this add nothing to a chart but weight.
_MOST_PAST_POINTS = 5_000


def _series(
    model: Demand,
    costs: Costs,
    upcoming: Any,
    limits: Limits | None,
    history: Any,
    plan: pl.DataFrame | None,
    row: int,
) -> Series:
    inputs = plan_inputs(model, costs, upcoming, limits)
    if plan is not None and (periods := len(plan) // len(inputs.plannable)) > 1:
        inputs = plan_inputs(model, costs, upcoming, limits, periods)
    table = plan_for(inputs, None) if plan is None else plan
    if not inputs.plannable[check_count(row, "row", least=0, most=len(table) - 1)]:
        raise ValueError(f"Row {row} has no plan to draw. {table['note'][row]}")
    past = None
    if history is not None and isinstance(model, DemandModel):
        fitted = fit_of(model)
        past = past_sales(fitted, fitted.clean(history, "history"), inputs.upcoming.frame)
    return PlanView(inputs, table, past).series(np.array([row]), _MOST_PAST_POINTS)[0]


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
    return figures.filled(figures.demand_figure(), _series(model, costs, upcoming, limits, history, plan, row))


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
    return figures.filled(figures.profit_figure(), _series(model, costs, upcoming, limits, None, plan, row))


def service(result: Backtest) -> go.Figure:
    """Each method's achieved service level against the one promised."""
    return figures.service_figure(result)


def baselines(result: Backtest) -> go.Figure:
    """Each method's realised profit in each fold."""
    return figures.baselines_figure(result)
