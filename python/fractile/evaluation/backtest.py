"""Rolling-origin backtests of the order, at the prices that were really charged."""

import warnings
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from fractile._checks import check_count
from fractile._records import put
from fractile._tasks import run_tasks
from fractile._types import Floats, Ints, Mask
from fractile.demand.model import (
    DemandModel,
    Spec,
    as_they_happen,
    build_history,
    clean_table,
    describe_left_out,
    fit_model,
    spec_of,
    upcoming_rows,
)
from fractile.evaluation.baselines import BASELINES, Fold, baseline_orders
from fractile.planning.costs import Costs, RowCosts, check_costs
from fractile.planning.decisions import PlanInputs, decide
from fractile.planning.limits import ON_PRICE, Limits, check_limits
from fractile.planning.values import RowValues, texts_in
from fractile.tables.clean import CleanTable
from fractile.tables.frames import beside, pick

METHODS = ["fractile", *BASELINES]
# Each fold is a whole fit. This many allow a refit for every day of the later half of five years.
MAX_FOLDS = 1_000


@dataclass(frozen=True)
class Backtest:
    """`summary` has a row for each method, and `rows` one for each method and tested row of the history."""

    summary: pl.DataFrame
    rows: pl.DataFrame


def sold_out_remarks(result: Backtest) -> list[str]:
    """What a reader must know of a backtest with sold-out rows; nothing if it has none."""
    if not (count := result.summary["sold_out_rows"][0]):
        return []
    return [
        f"On {count:,} sold-out rows, sales stand in for demand. That flatters the service, and counts as waste "
        "what a larger order would have sold, so the profits favour small orders."
    ]


@dataclass(frozen=True)
class _Orders:
    critical_level: Floats
    """For each row; NaN if it was not planned from its own group's past."""
    by_method: Floats
    """Shape (row, method)."""


@dataclass(frozen=True)
class _RowFacts:
    """For each row of the table."""

    fold_index: Ints
    usable: Mask
    sold_out: Mask
    place_in_group: Ints


def backtest(
    model: DemandModel,
    history: Any,
    costs: Costs,
    folds: int = 4,
    *,
    limits: Limits | None = None,
    executor: Executor | None = None,
) -> Backtest:
    """Order for the later half of the history in `folds` stretches, each from a fit to the rows before it.

    Between fits, a moving level sees each period once it has been ordered for, as a shop would.
    Prices stay as they were charged, since what others would have sold is unknown; the `limits` on orders
    bind every method. Beside the model stand least squares with a normal safety stock, and the quantiles of
    all and of recent sales. On a sold-out row the sales stand in for demand, which flatters the service
    and favours small orders.
    """
    if not isinstance(model, DemandModel):
        raise ValueError("backtest fits the model again, so it needs a DemandModel.")
    folds, spec = check_count(folds, "folds", most=MAX_FOLDS), spec_of(model)
    check_costs(costs)
    limits = _on_orders(check_limits(limits))
    table = clean_table(history, spec, "history", texts_in(costs, limits))
    whole, rows = build_history(table, spec), len(table.frame)
    values, fold_index = RowValues(table.frame, spec.price), _fold_index(table.frame, spec, folds)
    row_costs, on_hand = RowCosts.of(costs, values), values.of(limits.on_hand, 0)
    usable, sold_out = np.zeros((2, rows), dtype=bool)
    usable[whole.source_rows], sold_out[whole.source_rows] = True, whole.sold_out
    if len(np.unique(fold_index[usable])) <= folds:
        raise ValueError(f"The history has too few periods for {folds} fold(s). Use fewer folds, or more history.")

    facts = _RowFacts(fold_index, usable, sold_out, _places(table.frame, spec))
    tasks = [(table, spec, costs, limits, facts, fold) for fold in range(1, folds + 1)]
    orders = _Orders(np.full(rows, np.nan), np.full((rows, len(METHODS)), np.nan))
    for fold, ordered in enumerate(run_tasks("Backtesting", _order_for_fold, tasks, executor), start=1):
        put(orders, fold_index == fold, ordered)

    tested = usable & ~np.isnan(orders.critical_level)
    left_out = dict(whole.left_out)
    if untested := int(np.sum(usable & (fold_index > 0) & ~tested)):
        left_out["no earlier history or no valid costs and limits"] = untested
    if left_out:
        warnings.warn(f"Rows left out: {describe_left_out(left_out)}.", stacklevel=2)
    for remark in whole.remarks:
        warnings.warn(remark, stacklevel=2)
    if not tested.any():
        raise ValueError("No row could be tested: none has valid costs and limits, and an earlier row of its group.")
    outcomes = {"fold": fold_index[:, None], **_outcomes(table.frame, spec, row_costs, on_hand, sold_out, orders)}
    tested_rows = _long_table(pick(table.frame, [*spec.by, *filter(None, [spec.time])]), outcomes, tested)
    return Backtest(_summary(tested_rows), tested_rows)


def _on_orders(limits: Limits) -> Limits:
    if any(getattr(limits, name) is not None for name in ON_PRICE):
        warnings.warn("A backtest keeps the prices that were charged, so limits on price have no effect.", stacklevel=3)
    return replace(limits, keep_price=True, **dict.fromkeys(ON_PRICE))


def _fold_index(frame: pl.DataFrame, spec: Spec, folds: int) -> Ints:
    """The fold in which each row is tested; 0 for the first half, which is only learnt from.

    With a time column all groups share the folds. Without one, each group's rows are taken to be in order.
    """
    if spec.time:
        keys = pl.DataFrame({"time": frame[spec.time]})
        place, count = pl.col("time").rank("dense") - 1, pl.col("time").drop_nulls().n_unique()
    else:
        keys = _group_keys(frame, spec)
        place, count = pl.int_range(pl.len()).over(keys.columns), pl.len().over(keys.columns)
    fold = (place.cast(pl.Int64) * 2 * folds // count - folds + 1).clip(0)
    return keys.select(fold.fill_null(0)).to_series().to_numpy()


def _places(frame: pl.DataFrame, spec: Spec) -> Ints:
    keys = _group_keys(frame, spec)
    return keys.select(pl.int_range(pl.len()).over(keys.columns)).to_series().to_numpy()


def _group_keys(frame: pl.DataFrame, spec: Spec) -> pl.DataFrame:
    return pl.DataFrame({"all": np.zeros(len(frame))} | {f"key{k}": frame[key] for k, key in enumerate(spec.by)})


def _order_for_fold(
    table: CleanTable, spec: Spec, costs: Costs, limits: Limits, facts: _RowFacts, fold: int
) -> _Orders:
    """Each method's orders for the fold's rows, each from the periods before it."""
    past, present = facts.fold_index < fold, facts.fold_index == fold
    history, later = build_history(table.filter(past), spec), table.filter(present)
    model, timeline, sales = fit_model(history), history.digest.timeline, later.frame[spec.demand].to_numpy()
    # A lag looks back from each row to what had happened by then, and never to the row itself.
    rows = as_they_happen(model, upcoming_rows(model, later), sales, facts.sold_out[present], facts.usable[present])
    inputs = PlanInputs.of(rows, costs, limits)
    decisions = decide(inputs.problem, inputs.stance, inputs.plannable)
    critical_level = np.where(rows.flags["new_group"], np.nan, decisions.critical_level)
    periods = (
        timeline.periods(table.frame[spec.time]).fill_null(0).to_numpy()
        if timeline and spec.time
        else facts.place_in_group
    )
    stretch = Fold(history, rows, sales, facts.usable[present], periods[past][history.source_rows], periods[present])
    stocks, allowed = np.column_stack(baseline_orders(stretch, np.nan_to_num(critical_level))), inputs.problem.orders
    return _Orders(critical_level, np.column_stack([decisions.order, allowed.nearest(stocks - allowed.on_hand)]))


def _outcomes(
    frame: pl.DataFrame, spec: Spec, costs: RowCosts, on_hand: Floats, sold_out: Mask, orders: _Orders
) -> dict[str, Any]:
    """What came of each order, as arrays that broadcast to (row, method)."""
    price, demand = frame[spec.price].to_numpy()[:, None], frame[spec.demand].to_numpy()[:, None]
    order, stock = orders.by_method, orders.by_method + on_hand[:, None]
    shortage = np.maximum(demand - stock, 0)
    return {
        "price": price,
        "demand": demand,
        "sold_out": sold_out[:, None],
        "order": order,
        "profit": costs.profit(price, stock, demand, shortage) + costs.cost * on_hand[:, None],
        "waste": np.maximum(stock - demand, 0),
        "shortage": shortage,
        "service_promised": orders.critical_level[:, None],
        "in_stock": demand <= stock,
    }


def _long_table(keys: pl.DataFrame, outcomes: dict[str, Any], tested: Mask) -> pl.DataFrame:
    """The tested rows once for each method, one method after another."""
    shape = (len(tested), len(METHODS))
    columns = {name: np.broadcast_to(values, shape)[tested].T.ravel() for name, values in outcomes.items()}
    keys = keys[np.tile(np.flatnonzero(tested), len(METHODS))] if keys.width else keys
    return beside(keys, pl.DataFrame({"method": np.repeat(METHODS, tested.sum()), **columns}))


def _summary(rows: pl.DataFrame) -> pl.DataFrame:
    return rows.group_by("method", maintain_order=True).agg(
        pl.len().cast(pl.Int64).alias("rows"),
        pl.col("profit", "waste", "shortage").sum(),
        pl.col("service_promised").mean(),
        pl.col("in_stock").mean().alias("service_achieved"),
        pl.col("sold_out").sum().cast(pl.Int64).alias("sold_out_rows"),
    )
