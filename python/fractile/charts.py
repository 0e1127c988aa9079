"""The report's charts, as Plotly figures for a notebook."""

from typing import Any

import numpy as np
import plotly.graph_objects as go
import polars as pl

from fractile._checks import check_count
from fractile.demand.protocol import Demand
from fractile.planning.backtest import Backtest
from fractile.planning.costs import Costs
from fractile.planning.limits import Limits
from fractile.planning.plan import plan as make_plan
from fractile.report import figures
from fractile.report.series import PlanView, Series

__all__ = ["baselines", "demand", "profit", "service"]


def _series(
    model: Demand,
    costs: Costs,
    upcoming: Any,
    limits: Limits | None,
    history: Any,
    plan: pl.DataFrame | None,
    row: int,
) -> Series:
    table = make_plan(model, costs, upcoming, limits) if plan is None else plan
    if table["price"][check_count(row, "row", least=0, most=len(table) - 1)] is None:
        raise ValueError(f"Row {row} has no plan to draw. {table['note'][row]}")
    return PlanView(model, costs, upcoming, limits, history, table).series(np.array([row]), 5_000)[0]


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
