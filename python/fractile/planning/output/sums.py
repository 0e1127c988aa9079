"""Sums of a plan: by any keys, and of its expected sales."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from fractile._types import Floats
from fractile.demand.model import Forecast, QuantileGrid
from fractile.planning.search.inputs import SolvedPlan
from fractile.planning.search.problem import in_chunks
from fractile.planning.value.quantiles import expected_leftover
from fractile.tables.frames import beside

_ADDITIVE = ["recent_demand", "expected_demand", "expected_profit", "expected_gain"]


def order_costs(solution: SolvedPlan) -> Floats:
    """Return what each row's order costs, or NaN for a row without a plan. An order of nothing is free."""
    order = solution.decisions.order
    return np.where(order == 0, 0, order * solution.inputs.problem.valuation.costs.cost[:, 0])


def totals_by(solution: SolvedPlan, plan: pl.DataFrame, keys: list[pl.Series]) -> pl.DataFrame:
    """Return the count of rows and the sums of the orders, their cost and the forecasts, by these keys."""
    aliases = {f"key{k}": key for k, key in enumerate(keys)}
    rows = plan.select("order", *_ADDITIVE).with_columns(order_cost=order_costs(solution), **aliases).fill_nan(None)
    sums = rows.group_by(list(aliases)).agg(
        pl.len().cast(pl.Int64).alias("rows"),
        pl.col("order").null_count().cast(pl.Int64).alias("without_plan"),
        pl.col("order", "order_cost", *_ADDITIVE).sum(),
    )
    sums = sums.sort(list(aliases), nulls_last=True).drop([] if plan["order"].has_nulls() else ["without_plan"])
    return beside(
        sums.select(list(aliases)).rename({name: key.name for name, key in aliases.items()}), sums.drop(list(aliases))
    )


def quantiles_around(forecast: Forecast, prices: Floats, means: Floats) -> QuantileGrid:
    """Return demand's quantiles at one price for each row, scaled so that the forecast's means become these."""
    demand = forecast.at(prices[:, None])
    scale = np.divide(means[:, None], demand.mean, out=np.ones_like(demand.mean), where=demand.mean > 0)
    return demand.quantile_grid().stretched(scale, np.zeros_like(scale))


@dataclass(frozen=True)
class Trade:
    """Each row's expected units sold, their revenue, and that less their cost. NaN unless it is decided now."""

    volume: Floats
    revenue: Floats
    margin: Floats

    @classmethod
    def of(cls, solution: SolvedPlan) -> Self:
        inputs, decisions, costs = solution.inputs, solution.decisions, solution.inputs.problem.valuation.costs
        is_on_sale = (
            inputs.simulated.of_rows(inputs.simulated.groups.deliveries.arrival) == 0 if inputs.simulated else 1
        )
        stock, demand = inputs.opening_stock + decisions.order * is_on_sale, decisions.expected_demand
        sold, rows = np.full(len(stock), np.nan), np.flatnonzero(inputs.plannable & inputs.is_decision)
        for part in (rows[chunk] for chunk in in_chunks(rows)) if len(rows) else ():
            grid = quantiles_around(inputs.upcoming.forecast.take(part), decisions.price[part], demand[part])
            sold[part] = np.clip(stock[part] - expected_leftover(grid, stock[part, None])[:, 0], 0, demand[part])
        bought_late = (demand - sold) * (not costs.loses_sale)
        revenue = decisions.price * (sold + bought_late)
        return cls(
            sold + bought_late, revenue, revenue - costs.cost[:, 0] * sold - costs.shortage_cost[:, 0] * bought_late
        )
