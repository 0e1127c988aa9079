"""The report's charts, as Plotly figures for a notebook.

Examples
--------
>>> import fractile as fr
>>> figure = fr.charts.profit(fr.markets.MARKETS["normal"], fr.markets.COSTS, limits=fr.markets.LIMITS)
"""

from dataclasses import replace
from typing import Any

import numpy as np
import plotly.graph_objects as go
import polars as pl

from fractile._checks import check_count
from fractile.demand.model import Demand, DemandModel, fit_of, past_sales
from fractile.evaluation.backtest import Backtest
from fractile.planning.output.table import plan_table
from fractile.planning.plan import plan_inputs
from fractile.planning.problem.costs import Costs
from fractile.planning.problem.limits import Limits
from fractile.planning.problem.risk import Risk
from fractile.planning.search.decisions import Decisions
from fractile.planning.search.inputs import SolvedPlan
from fractile.report import figures
from fractile.report.series import PlanView, Series

__all__ = ["baselines", "demand", "profit", "service"]

# More points than this add nothing to a chart but weight.
_MOST_PAST_POINTS = 5_000


def _view(
    model: Demand,
    costs: Costs,
    upcoming: Any,
    limits: Limits | None,
    plan: pl.DataFrame | None,
    risk: Risk | None = None,
) -> PlanView:
    """Return a plan with the valuation that it was made by. The plan is made here unless it is given."""
    # The plan's length tells its periods. Carry-over has no bearing on that, and would refuse a single one.
    apart = replace(costs, holding_cost=None) if isinstance(costs, Costs) else costs
    periods = 1 if plan is None else len(plan) // len(plan_inputs(model, apart, upcoming, limits).plannable)
    inputs = plan_inputs(model, costs, upcoming, limits, max(periods, 1), risk)
    if plan is not None and not (inputs.shared or inputs.chains):
        problem = inputs.problem.given(plan["price"].to_numpy()).take(np.flatnonzero(inputs.plannable))
        decisions = replace(Decisions.none(len(plan)), opening_stock=inputs.problem.valuation.stock.on_hand[:, 0])
        return PlanView(SolvedPlan(decisions, {}, problem, np.cumsum(inputs.plannable) - 1, inputs=inputs), plan, None)
    solution = inputs.solve()
    return PlanView(solution, plan_table(solution) if plan is None else plan, None)


def _series(view: PlanView, model: Demand, history: Any, row: int) -> Series:
    """Return the arrays to draw for one row of a plan, with its group's past sales if a history is given."""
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
    """Draw past sales, and the fitted mean and bands of demand against price, for one row of a plan.

    Parameters
    ----------
    model : DemandModel or Demand
        The fitted model of demand.
    history : polars or pandas frame, or None
        The past sales to show.
    costs : LostSales or EmergencyOrder
        The costs, as for `plan`.
    upcoming : polars or pandas frame, or dict of columns, optional
        The rows to plan, as for `plan`.
    limits : Limits, optional
        The limits, as for `plan`.
    row : int, default=0
        The row of the plan to draw, counted from 0.
    plan : polars.DataFrame, optional
        The plan, if you have it already. Give it to show its `periods`, or the intervals of `bootstrap_plan`.

    Returns
    -------
    plotly.graph_objects.Figure
        The chart. In a script, call its `show` or `write_html`.

    Examples
    --------
    >>> import fractile as fr
    >>> history = fr.markets.MARKETS["normal"].sample(200)
    >>> model = fr.DemandModel(demand="demand", price="price").fit(history)
    >>> fr.charts.demand(model, history, fr.markets.COSTS).write_html("demand.html")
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
    worst_share: float | None = None,
    risk_weight: float | None = None,
) -> go.Figure:
    """Draw profit against price for one row of a plan, with the plan's choice marked.

    Under `compete_within`, the curve also counts what the row's rivals gain or lose, at their planned prices.

    Parameters
    ----------
    model : DemandModel or Demand
        The fitted model of demand.
    costs : LostSales or EmergencyOrder
        The costs, as for `plan`.
    upcoming : polars or pandas frame, or dict of columns, optional
        The rows to plan, as for `plan`.
    limits : Limits, optional
        The limits, as for `plan`.
    row : int, default=0
        The row of the plan to draw, counted from 0.
    plan : polars.DataFrame, optional
        The plan, if you have it already.
    worst_share : float, optional
        As for `plan`. With it, the curve is the mixed profit that such a plan maximises. Without it, the curve is the
        expected profit, and the mark of a plan with risk lies below it by what that plan gives up.
    risk_weight : float, optional
        The weight of the worst outcomes, as for `plan`.

    Returns
    -------
    plotly.graph_objects.Figure
        The chart. In a script, call its `show` or `write_html`.

    Examples
    --------
    >>> import fractile as fr
    >>> history = fr.markets.MARKETS["normal"].sample(200)
    >>> model = fr.DemandModel(demand="demand", price="price").fit(history)
    >>> fr.charts.profit(model, fr.markets.COSTS).write_html("profit.html")
    """
    view = _view(model, costs, upcoming, limits, plan, Risk.of(worst_share, risk_weight))
    return figures.filled(figures.profit_figure(view.aim), _series(view, model, None, row))


def service(result: Backtest) -> go.Figure:
    """Draw each method's achieved service level in a backtest against the one that it promised.

    Parameters
    ----------
    result : Backtest
        What `backtest` returned.

    Returns
    -------
    plotly.graph_objects.Figure
        The chart. In a script, call its `show` or `write_html`.

    Examples
    --------
    >>> import fractile as fr
    >>> history = fr.markets.MARKETS["normal"].sample(200)
    >>> result = fr.backtest(fr.DemandModel(demand="demand", price="price"), history, fr.markets.COSTS)
    >>> fr.charts.service(result).write_html("service.html")
    """
    return figures.service_figure(result)


def baselines(result: Backtest) -> go.Figure:
    """Draw each method's realised profit in each fold of a backtest.

    Parameters
    ----------
    result : Backtest
        What `backtest` returned.

    Returns
    -------
    plotly.graph_objects.Figure
        The chart. In a script, call its `show` or `write_html`.

    Examples
    --------
    >>> import fractile as fr
    >>> history = fr.markets.MARKETS["normal"].sample(200)
    >>> result = fr.backtest(fr.DemandModel(demand="demand", price="price"), history, fr.markets.COSTS)
    >>> fr.charts.baselines(result).write_html("baselines.html")
    """
    return figures.baselines_figure(result)
