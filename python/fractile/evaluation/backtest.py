"""Rolling-origin backtests of the order, at the prices that were really charged."""

import warnings
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from fractile._checks import check_count
from fractile._records import map_arrays, put
from fractile._tasks import run_tasks
from fractile._types import Floats, Ints, Mask
from fractile.demand.model import (
    DemandModel,
    History,
    Spec,
    build_history,
    clean_table,
    describe_left_out,
    in_long_silence,
    spec_of,
)
from fractile.evaluation.baselines import BASELINES
from fractile.evaluation.carried import RowsInTime, Stocks, carry_stock
from fractile.evaluation.folds import RowFacts, orders_for_fold
from fractile.planning.combinations import BACKTEST, check_together, options_given
from fractile.planning.costs import Costs, RowCosts, check_costs
from fractile.planning.limits import ON_PRICE, Limits, check_limits
from fractile.planning.values import RowValues, texts_in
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


def below_cost_remarks(result: Backtest) -> list[str]:
    """What a reader must know of rows that got no order because they sold below cost; nothing if there are none."""
    own = result.rows.filter(method=METHODS[0])
    unserved = own.filter(pl.col("below_cost"), pl.col("order") == 0)
    if unserved.is_empty():
        return []
    missed, total = (float(rows["demand"].clip(0).sum()) for rows in (unserved, own))
    return [
        f"{len(unserved):,} of {len(own):,} rows, with {missed / (total or 1):.0%} of the demand, got no order because "
        "their price was at or below the cost. If offers have a lower cost, give a column of costs; to stock them at a "
        "loss, give goodwill (--goodwill), min_service (--min-service) or an emergency cost (--emergency-cost)."
    ]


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
    and favours small orders. With a `holding_cost`, each method carries its own leftovers through the tested rows.

    The service that a method promises is its own chance that the stock which it really had meets demand, so it allows
    for limits and whole units. Rows of a group that has stopped selling are left out, with a warning.
    """
    if not isinstance(model, DemandModel):
        raise ValueError("backtest fits the model again, so it needs a DemandModel.")
    folds, spec = check_count(folds, "folds", most=MAX_FOLDS), spec_of(model)
    check_costs(costs)
    limits = _on_orders(check_limits(limits))
    check_together([BACKTEST, *options_given(costs, limits)])
    table = clean_table(history, spec, "history", texts_in(costs, limits))
    whole, rows = build_history(table, spec), len(table.frame)
    values, fold_index = RowValues(table.frame, spec.price), _fold_index(table.frame, spec, folds)
    row_costs, on_hand = RowCosts.of(costs, values), np.maximum(values.of(limits.on_hand, 0), 0)[:, None]
    usable, sold_out = np.zeros((2, rows), dtype=bool)
    usable[whole.source_rows], sold_out[whole.source_rows] = True, whole.sold_out
    if len(np.unique(fold_index[usable])) <= folds:
        raise ValueError(f"The history has too few periods for {folds} fold(s). Use fewer folds, or more history.")

    in_time = RowsInTime.of(_group_keys(table.frame, spec), table.frame[spec.time] if spec.time else None)
    facts = RowFacts(fold_index, usable, sold_out, _places(table.frame, spec), in_time.rows_after(usable))
    tasks = [(table, spec, costs, limits, facts, fold) for fold in range(1, folds + 1)]
    by_fold, forecasts = zip(*run_tasks("Backtesting", orders_for_fold, tasks, executor), strict=True)
    orders = map_arrays(lambda array: np.zeros((rows, *array.shape[1:]), array.dtype), by_fold[0])
    for fold, ordered in enumerate(by_fold, start=1):
        put(orders, fold_index == fold, ordered)

    has_stopped = _has_stopped_selling(whole, table.frame) & usable & orders.is_planned
    tested = usable & orders.is_planned & ~has_stopped
    left_out = dict(whole.left_out)
    if untested := int(np.sum(usable & (fold_index > 0) & ~orders.is_planned)):
        left_out["no earlier history or no valid costs and limits"] = untested
    if has_stopped.any():
        left_out["a group that had stopped selling"] = int(has_stopped.sum())
    if left_out:
        warnings.warn(f"Rows left out: {describe_left_out(left_out)}.", stacklevel=2)
    for remark in whole.remarks:
        warnings.warn(remark, stacklevel=2)
    if not tested.any():
        raise ValueError(
            "No row could be tested: none has valid costs and limits, and an earlier row of a group that sells."
        )
    if costs.holding_cost is None:
        stocks = Stocks(on_hand, orders.by_method, np.ones(rows, dtype=bool))
    else:
        sales = table.frame[spec.demand].to_numpy()
        stocks = carry_stock(orders.by_method, replace(orders.allowed, on_hand=on_hand), sales, in_time, tested)
    promised, total_stock = np.zeros((rows, len(METHODS))), np.nan_to_num(stocks.opening + stocks.order)
    for fold, forecast in enumerate(forecasts, start=1):
        promised[fold_index == fold] = forecast.promised(total_stock[fold_index == fold])
    outcomes = {"fold": fold_index[:, None]}
    outcomes |= _outcomes(table.frame, spec, row_costs, stocks, promised, sold_out)
    outcomes["below_cost"] = orders.is_below_cost[:, None]
    tested_rows = _long_table(pick(table.frame, [*spec.by, *filter(None, [spec.time])]), outcomes, tested)
    result = Backtest(_summary(tested_rows), tested_rows)
    for remark in below_cost_remarks(result):
        warnings.warn(remark, stacklevel=2)
    return result


def _has_stopped_selling(whole: History, frame: pl.DataFrame) -> Mask:
    """For each row of the table, whether it sold nothing, and its group never sold or had stopped by then.

    A plan orders nothing for such a row and nothing is missed, so it would only flatter every method's service.
    """
    digest, data, has_stopped = whole.digest, whole.data, np.zeros(len(frame), dtype=bool)
    is_sale = (data.y != 0) | whole.sold_out
    has_stopped[whole.source_rows] = data.per_row(data.total(is_sale) == 0)
    if whole.spec.time and digest.timeline:
        periods = digest.timeline.periods(frame[whole.spec.time].gather(whole.source_rows)).to_numpy()
        group_index = data.per_row(np.arange(len(data.sizes)))
        has_stopped[whole.source_rows] |= in_long_silence(group_index, periods, is_sale, digest.timeline)
    return has_stopped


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


def _outcomes(
    frame: pl.DataFrame, spec: Spec, costs: RowCosts, stocks: Stocks, promised: Floats, sold_out: Mask
) -> dict[str, Any]:
    """What came of each order, as arrays that broadcast to (row, method)."""
    price, demand = frame[spec.price].to_numpy()[:, None], frame[spec.demand].to_numpy()[:, None]
    stock, is_last = stocks.order + stocks.opening, stocks.is_last[:, None]
    shortage, left = np.maximum(demand - stock, 0), np.maximum(stock - demand, 0)
    # What is carried over is not salvaged.
    for_leftovers = (costs.holding_cost + np.where(is_last, 0, costs.salvage)) * left
    return {
        "price": price,
        "demand": demand,
        "sold_out": sold_out[:, None],
        "order": stocks.order,
        "profit": costs.profit(price, stock, demand, shortage) + costs.cost * stocks.opening - for_leftovers,
        "waste": left * is_last,
        "shortage": shortage,
        "service_promised": promised,
        "in_stock": demand <= stock,
    } | ({} if stocks.is_last.all() else {"closing_stock": left})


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
        (pl.col("order") == 0).sum().cast(pl.Int64).alias("rows_without_order"),
    )
