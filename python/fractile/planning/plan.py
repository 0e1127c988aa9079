"""The public functions that make a plan, and that value decisions which a user has in mind."""

import warnings
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from fractile._types import Floats
from fractile.demand.model import (
    Demand,
    DemandModel,
    FittedModel,
    UpcomingInGroups,
    UpcomingRows,
    fit_of,
    foreign_rows,
    upcoming_rows,
)
from fractile.planning.output.carried_values import about_carried_values
from fractile.planning.output.flags import decision_flags
from fractile.planning.output.table import plan_table
from fractile.planning.problem.costs import Costs, check_costs
from fractile.planning.problem.limits import SHARED, Limits, check_limits
from fractile.planning.problem.risk import Risk
from fractile.planning.problem.shared_limits import NoRoom
from fractile.planning.problem.values import RowValues, Value, check_value, texts_in
from fractile.planning.search.inputs import PlanInputs
from fractile.planning.search.shared.steps import shadow_columns
from fractile.tables.frames import as_frame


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
    """Choose the price and the order that maximise each row's expected profit, within the limits.

    By default a price changes only where its gain is likely, in whole cents, and by at most a quarter.

    Parameters
    ----------
    model : DemandModel, or any object with the methods of `Demand`
    costs : LostSales or EmergencyOrder
    upcoming : polars or pandas frame, optional
        The rows to plan. By default each group's latest row is taken on to the next open period.
    limits : Limits, optional
    periods : int, default 1
        How many of the next open periods to plan.
    worst_share, risk_weight : float, optional
        With these, each row maximises `(1 - risk_weight) * expected_profit + risk_weight * worst_profit`, where that is
        the mean profit of the worst share of its outcomes. The weight is 1 unless it is given.
    executor : concurrent.futures.Executor, optional
        Workers to share the rows among.

    Returns
    -------
    polars.DataFrame
        Each row's `price` and `order`, what to expect of them, and the gain over the `current_price`. A row that cannot
        be planned has nulls, and any row to be doubted has `flags` and a `note`.

    Examples
    --------
    >>> import fractile as fr
    >>> best = plan(fr.markets.MARKETS["normal"], fr.markets.COSTS, limits=fr.markets.LIMITS)
    >>> round(best["price"][0], 2), round(best["order"][0], 1)
    (3.32, 105.6)
    """
    solution = plan_inputs(model, costs, upcoming, limits, periods, Risk.of(worst_share, risk_weight)).solve(executor)
    for message in about_carried_values(solution, costs):
        warnings.warn(message, stacklevel=2)
    return plan_table(solution)


def what_if(
    model: Demand,
    costs: Costs,
    upcoming: Any = None,
    limits: Limits | None = None,
    price: Value | None = None,
    order: Value | None = None,
    *,
    periods: int = 1,
    worst_share: float | None = None,
    risk_weight: float | None = None,
) -> pl.DataFrame:
    """Return a plan's columns for given prices and orders, valued as `plan` values its own.

    Parameters
    ----------
    model, costs, upcoming, limits, periods, worst_share, risk_weight
        As for `plan`. The limits bind only the orders that are left open.
    price, order : float or str, optional
        A number, the name of a column, or an expression of the row. None, or an empty cell, stands for the current
        price, and for the best order at the row's price. With a `holding_cost`, what is given for a later period holds
        whatever stock that period finds, unlike a plan's later rows, which are means of decisions that react to it.

    Examples
    --------
    >>> import fractile as fr
    >>> what_if(fr.markets.MARKETS["normal"], fr.markets.COSTS, price=3.3)["order"].round().to_list()
    [106.0]
    """
    check_costs(costs)
    limits, texts = check_limits(limits), [value for value in (price, order) if isinstance(value, str)]
    rows = _rows_of(model, upcoming, [*texts_in(costs, limits), *texts], periods)
    prices, orders = _given_decisions(price, "price", rows), _given_decisions(order, "order", rows)
    prices, is_given = np.where(np.isnan(prices), rows.current_price, prices), ~np.isnan(orders)
    if np.isnan(prices).all():
        raise ValueError('No row has a price. Give price, or upcoming rows with a column "price".')
    inputs = PlanInputs.of(rows, costs, limits, Risk.of(worst_share, risk_weight), prices)
    if (inputs.shared or inputs.chains) and not is_given.all():
        # The orders that are left open must allow for the others.
        allowed = inputs.problem.orders.fixed_at(orders[:, None])
        inputs = replace(inputs, problem=replace(inputs.problem, orders=allowed))
    try:
        solution = inputs.solve(orders=orders)
    except NoRoom:
        if not (inputs.shared and is_given.all()):
            raise
        solution = replace(inputs, shared=None).solve(orders=orders)
        solution.columns.update(shadow_columns(inputs.shared, np.nan))
    if inputs.shared:
        solution.columns["profit_gap"] *= np.nan
        planned = np.flatnonzero(inputs.plannable)
        excess = -inputs.shared.take(planned).spare(solution.decisions.order[planned]).min(axis=0)
        for kind in np.flatnonzero(excess > 0):
            warnings.warn(f"These orders exceed the {SHARED[kind]} by {excess[kind]:,.6g}.", stacklevel=2)
    flags = decision_flags(solution)
    for about_best_order in ("order_at_limit", "far_from_recent_costs", "far_from_recent_limits"):
        flags.raised[about_best_order] &= ~is_given
    return plan_table(solution, flags)


def _given_decisions(value: Value | None, name: str, rows: UpcomingRows) -> Floats:
    """Return the `price` or `order` of `what_if` for each row, checked, with NaN where none is given."""
    values = np.full(len(rows.frame), np.nan)
    if value is not None:
        check_value(value, name, positive=name == "price")
        values = RowValues(rows.frame, rows.price_column).of(value)
    for row in np.flatnonzero((values <= 0) | np.isinf(values)).tolist():
        check_value(float(values[row]), f"{name} in row {row + 1}", positive=name == "price")
    return values


def plan_inputs(
    model: Demand, costs: Costs, upcoming: Any, limits: Limits | None, periods: int = 1, risk: Risk | None = None
) -> PlanInputs:
    """Check the arguments of `plan`, and build the rows to plan with their forecast, costs and allowed decisions."""
    check_costs(costs)
    limits = check_limits(limits)
    rows = _rows_of(model, upcoming, texts_in(costs, limits), periods)
    if not isinstance(model, DemandModel):
        has_range = None not in (limits.min_price, limits.max_price) or limits.max_change is not None
        if not (has_range or limits.price_points or limits.keep_price):
            raise ValueError("This model has no history of prices. Give min_price and max_price, or price_points.")
        if limits.max_change is not None and rows.price_column not in rows.frame.columns:
            raise ValueError('max_change needs the current price, in a column "price" of the upcoming rows.')
    return PlanInputs.of(rows, costs, limits, risk)


def _rows_of(model: Demand, upcoming: Any, texts: list[str], periods: int) -> UpcomingRows:
    """Return the rows to plan, with their forecast. `texts` are the column expressions in the costs and limits."""
    if isinstance(model, DemandModel):
        return rows_to_plan(fit_of(model), upcoming, texts, periods)
    if periods != 1:
        raise ValueError("This model has no history of periods. In place of periods, give an upcoming row for each.")
    return foreign_rows(model, _as_rows(upcoming))


def rows_to_plan(model: FittedModel, upcoming: Any, texts: list[str], periods: int) -> UpcomingInGroups:
    """Return `upcoming`, or else the next `periods`, with a forecast and the columns used by expressions `texts`."""
    frame = _as_rows(upcoming)
    return upcoming_rows(model, None if frame is None else model.clean(frame, "upcoming", texts), texts, periods)


def _as_rows(upcoming: Any) -> pl.DataFrame | None:
    """Convert a user's upcoming rows to a frame, and raise if it is empty."""
    frame = None if upcoming is None else as_frame(upcoming, "upcoming")
    if frame is not None and frame.is_empty():
        raise ValueError("There are no upcoming rows to plan.")
    return frame
