"""The public functions that make a plan, and that value decisions which a user has in mind."""

import warnings
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from fractile._types import Floats
from fractile.demand.model import (
    Demand,
    DemandModel,
    FittedFuture,
    FittedModel,
    ForeignFuture,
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
from fractile.planning.problem.supply import Supply, check_supply, supply_texts
from fractile.planning.problem.values import RowValues, Value, check_value, texts_in
from fractile.planning.search.inputs import PlanInputs, SolvedPlan
from fractile.planning.search.shared.steps import shadow_columns
from fractile.planning.stock.outlook import Outlook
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
    supply: Supply | None = None,
    executor: Executor | None = None,
) -> pl.DataFrame:
    """Choose the price and the order that maximise each row's expected profit, within the limits.

    By default a price changes only where its gain is likely, in whole cents, and by a bounded step; `Limits` has those
    rules.

    Parameters
    ----------
    model : DemandModel or Demand
        The fitted model of demand.
    costs : LostSales or EmergencyOrder
        What a unit costs, and what happens when too few or too many are ordered.
    upcoming : polars or pandas frame, or dict of columns, optional
        The rows to plan, with their drivers, costs and limits. By default every group is planned for the next period in
        which its shop opens. The current price, and any other column that is needed and not given, come from the
        group's latest row, or
        are continued if they repeat each day or week.
    limits : Limits, optional
        The allowed prices and orders, and the stock on hand.
    periods : int, default=1
        How many of the next open periods to plan. Each stands alone unless there is a `holding_cost`, and `on_hand`
        serves the first. With more than one, `upcoming` must have no time column.
    worst_share : float, optional
        The share of each row's outcomes to guard against, from 0.001 to 1. The row then maximises `(1 - risk_weight) *
        expected_profit + risk_weight * worst_profit`.
    risk_weight : float, optional
        The weight of the worst outcomes, from 0 to 1. It needs `worst_share`, and is 1 unless it is given.
    supply : Supply, optional
        The lead time, the orders on their way and the shelf life. Leftovers then carry over, and selling goes on after
        the planned periods.
    executor : concurrent.futures.Executor, optional
        Workers to share the rows among. The result is the same as without them.

    Returns
    -------
    polars.DataFrame
        A row for each decision, with its group, time and drivers. An input column that has one of the names below gets
        the suffix `_input`. A row that cannot be planned has nulls.

        - `price`, `order`: the decision. The order excludes the stock on hand.
        - `expected_demand`, `expected_profit`: their means at that price and order.
        - `in_stock_probability`: the chance that the order and the stock on hand meet all demand.
        - `flags`: codes for the reasons to doubt the row, separated by spaces, with the gravest first.
        - `note`: what the flags mean, and what to do.
        - `recent_demand`: the mean of the group's sales in the history's last 28 days, or in its last 13 periods of a
          week or more.
        - `current_price`: the upcoming row's price, or its group's latest if the rows have no such column. A blank
          price stays null, and under `keep_price` or in `what_if` such a row has no plan.
        - `expected_gain`: the profit over keeping that price, each price with its own best order. It allows for the
          uncertainty of demand, and so is not simply the difference of two plans. Under a budget or a capacity it is
          net of the shadow prices.
        - `gain_probability`: the chance that the change gains at all. It is null for a price that stays. Both are null
          where the history says nothing to be trusted of other prices, and for a model of your own.

        Some options add columns.

        - `worst_profit`, with `worst_share`: the mean profit of that share of outcomes. Gains, shadow prices and gaps
          are then of the mixed profit.
        - `shadow_price`, `capacity_shadow_price`, with a budget or a capacity: the profit from one more unit of it.
        - `profit_gap`, with either: no plan of the rows that share the limit earns more than this beyond this one.
          Under `min_confidence` it compares plans at these prices. With a few large packs it is a loose bound.
        - `expected_stock`, with a `holding_cost`: the mean stock at the period's end.
        - `opening_stock`, with `on_hand` or `on_order`: the units on sale in the period, apart from the row's own
          order. A review needs it. It is null in later periods that stock is carried into.
        - `arrives`, with `supply`: the period in which the order goes on sale. It is null where none can be placed.
        - `expected_waste`: how much of the stock, of what arrives before this order, and of this order will be
          discarded in the end.
        - `service_after_arrival`: the chance of meeting all demand from this order's arrival until the next one's.

    Notes
    -----
    With a `holding_cost`, a group's rows are its consecutive periods, and only the first one's price and order are the
    decision. Later rows are means over the stock that they may find. A row's `expected_profit` is its money in less its
    money out, so judge a group by its sum. If one of its periods has no plan, none has.

    - A budget, a capacity and risk bind the first period alone. Its `worst_profit` counts what the leftovers of its
      worst outcomes will earn later.
    - If `max_order` would keep a later period from `min_service`, earlier ones build stock for it, unless a budget or a
      capacity binds. Later rows that then fall short are flagged.
    - `same_price` holds in every period, and a later shared price does not react to the stock that is found.
      `max_change` is from each row's current price, and not from the period before.
    - Returns are not restocked.

    With `supply` too, the first period is the decision and later rows are means, but a row's `expected_profit` is its
    revenue less the cost of what it sells, holds and discards. `order` is what to place in the row's period, while
    `in_stock_probability` is of that period itself. Risk is that of the periods until the next order's arrival, and
    `profit_gap` is null.

    Examples
    --------
    >>> import fractile as fr
    >>> best = fr.plan(fr.markets.MARKETS["normal"], fr.markets.COSTS, limits=fr.markets.LIMITS)
    >>> round(best["price"][0], 2), round(best["order"][0], 1)
    (3.32, 105.6)
    """
    risk = Risk.of(worst_share, risk_weight)
    solution = plan_inputs(model, costs, upcoming, limits, periods, risk, supply).solve(executor)
    for message in solution.inputs.remarks + about_carried_values(solution, costs):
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
    supply: Supply | None = None,
) -> pl.DataFrame:
    """Value prices and orders of your own, as `plan` values its own.

    Parameters
    ----------
    model : DemandModel or Demand
        The fitted model of demand.
    costs : LostSales or EmergencyOrder
        The costs, as for `plan`.
    upcoming : polars or pandas frame, or dict of columns, optional
        The rows to plan, as for `plan`.
    limits : Limits, optional
        The stock on hand, and the limits on the orders that are left open. A given price or order is valued whatever
        the limits say, with a warning if the orders exceed a budget or a capacity, and a flag if they fall short of
        `min_order_value`.
    price : float or str, optional
        The price to value: a number, a column, or an expression such as `"1.05 * price"`. None, or an empty cell,
        stands for the current price.
    order : float or str, optional
        The order to value, given in the same way. None, or an empty cell, stands for the best order at the row's price.
    periods : int, default=1
        How many periods to plan, as for `plan`.
    worst_share : float, optional
        The share of outcomes to guard against, as for `plan`.
    risk_weight : float, optional
        The weight of those outcomes, as for `plan`.
    supply : Supply, optional
        The supply, as for `plan`. A given price holds in its own period alone, and a given order is placed even on a
        day that has no delivery.

    Returns
    -------
    polars.DataFrame
        The columns of a plan. `expected_gain` is that of the price alone, with the best order at both prices.
        `profit_gap` is null, since the decisions are not claimed to be the best.

    Notes
    -----
    Under a budget or a capacity, the shadow prices are found again at the given prices. They and the gains can then
    differ from a plan's, most of all with packs.

    With a `holding_cost`, what is given for a later period holds whatever stock that period finds, while a plan's later
    rows are means of decisions that react to it. To get a plan's numbers back, give its first period's orders and leave
    the others empty. Unless the price is kept, the later rows then still match only approximately.

    Examples
    --------
    >>> import fractile as fr
    >>> fr.what_if(fr.markets.MARKETS["normal"], fr.markets.COSTS, price=3.3)["order"].round().to_list()
    [106.0]
    """
    check_costs(costs)
    limits, texts = check_limits(limits), [value for value in (price, order) if isinstance(value, str)]
    rows = _rows_of(model, upcoming, [*texts_of(costs, limits, supply), *texts], periods)
    values = RowValues(rows.frame, rows.price_column)
    prices, orders = given_decisions(price, "price", values), given_decisions(order, "order", values)
    fit = fit_of(model) if isinstance(model, DemandModel) else model
    return Valuer(fit, costs, limits, Risk.of(worst_share, risk_weight), supply).value(rows, prices, orders)[1]


@dataclass(frozen=True)
class Valuer:
    """The model and the terms by which given decisions are valued."""

    model: FittedModel | Demand
    costs: Costs
    limits: Limits
    risk: Risk | None
    supply: Supply | None

    def value(self, rows: UpcomingRows, prices: Floats, orders: Floats) -> tuple[SolvedPlan, pl.DataFrame]:
        """Return the solution and the table for these decisions. NaN is the current price, or the best order."""
        prices, is_given = np.where(np.isnan(prices), rows.current_price, prices), ~np.isnan(orders)
        if np.isnan(prices).all():
            raise ValueError('No row has a price. Give price, or upcoming rows with a column "price".')
        outlook = outlook_of(self.model, rows, self.limits, self.supply)
        inputs = PlanInputs.of(rows, self.costs, self.limits, self.risk, prices, outlook)
        if ((inputs.shared or inputs.chains) and not is_given.all()) or inputs.suppliers.minimum.any():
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
            excess = (
                -(solution.shared or inputs.shared).take(planned).spare(solution.decisions.order[planned]).min(axis=0)
            )
            for kind in np.flatnonzero(excess > 0):
                warnings.warn(f"These orders exceed the {SHARED[kind]} by {excess[kind]:,.6g}.", stacklevel=2)
        flags = decision_flags(solution)
        for about_best_order in ("order_at_limit", "far_from_recent_costs", "far_from_recent_limits"):
            flags.raised[about_best_order] &= ~is_given
        return solution, plan_table(solution, flags)


def given_decisions(value: Value | None, name: str, rows: RowValues) -> Floats:
    """Return the `price` or `order` of `what_if` for each row, checked, with NaN where none is given."""
    values = np.full(len(rows), np.nan)
    if value is not None:
        check_value(value, name, positive=name == "price")
        values = rows.of(value)
    for row in np.flatnonzero((values <= 0) | np.isinf(values)).tolist():
        check_value(float(values[row]), f"{name} in row {row + 1}", positive=name == "price")
    return values


def plan_inputs(
    model: Demand,
    costs: Costs,
    upcoming: Any,
    limits: Limits | None,
    periods: int = 1,
    risk: Risk | None = None,
    supply: Supply | None = None,
) -> PlanInputs:
    """Check the arguments of `plan`, and build the rows to plan with their forecast, costs and allowed decisions."""
    check_costs(costs)
    limits = check_limits(limits)
    rows = _rows_of(model, upcoming, texts_of(costs, limits, supply), periods)
    if not isinstance(model, DemandModel):
        has_range = None not in (limits.min_price, limits.max_price) or limits.max_change is not None
        if not (has_range or limits.price_points or limits.keep_price):
            raise ValueError("This model has no history of prices. Give min_price and max_price, or price_points.")
        if limits.max_change is not None and rows.price_column not in rows.frame.columns:
            raise ValueError('max_change needs the current price, in a column "price" of the upcoming rows.')
    outlook = outlook_of(fit_of(model) if isinstance(model, DemandModel) else model, rows, limits, supply)
    return PlanInputs.of(rows, costs, limits, risk, outlook=outlook)


def texts_of(costs: Costs, limits: Limits, supply: Supply | None) -> list[str]:
    """Check the type of `supply`, and return the column names and expressions among all the options."""
    check_supply(supply)
    return [*texts_in(costs, limits), *supply_texts(supply)]


def outlook_of(
    model: FittedModel | Demand, rows: UpcomingRows, limits: Limits, supply: Supply | None
) -> Outlook | None:
    """Return what lies ahead of the rows, or None without `supply`."""
    if supply is None:
        return None
    future = FittedFuture.of(model, rows) if isinstance(model, FittedModel) else ForeignFuture.of(model, rows)
    return Outlook.of(supply, limits, future)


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
    rows = upcoming_rows(model, None if frame is None else model.clean(frame, "upcoming", texts), texts, periods)
    for message in rows.warnings:
        warnings.warn(message, stacklevel=2)
    return rows


def _as_rows(upcoming: Any) -> pl.DataFrame | None:
    """Convert a user's upcoming rows to a frame, and raise if it is empty."""
    frame = None if upcoming is None else as_frame(upcoming, "upcoming")
    if frame is not None and frame.is_empty():
        raise ValueError("There are no upcoming rows to plan.")
    return frame
