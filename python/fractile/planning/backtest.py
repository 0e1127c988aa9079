"""Rolling-origin backtests of the order, at the prices that were really charged."""

import warnings
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from scipy import special

from fractile._checks import check_count
from fractile._tasks import run_tasks
from fractile._types import Flags, Floats
from fractile.demand.history import History, describe_left_out, prepare, typed
from fractile.demand.levels import LEVELS, between, bracket
from fractile.demand.model import DemandModel
from fractile.demand.situation import FittedModel
from fractile.demand.spec import Spec
from fractile.demand.surface import fit_surface
from fractile.demand.tuning import resolve_penalties
from fractile.files.columns import as_frame, beside, respelt
from fractile.planning.costs import Costs, RowCosts, check_costs
from fractile.planning.limits import Limits
from fractile.planning.plan import Task
from fractile.planning.values import named_columns
from fractile.solvers.location_scale import least_squares
from fractile.solvers.problem import Settings

METHODS = ["fractile", "least squares", "sample quantile"]
MAX_FOLDS = 1_000


@dataclass(frozen=True)
class Backtest:
    """`summary` has a row for each method, and `rows` one for each method and tested row of the history."""

    summary: pl.DataFrame
    rows: pl.DataFrame


def _baselines(history: History, task: Task, levels: Floats) -> list[Floats]:
    """Orders by least squares with a normal safety stock, and by each group's sample quantile."""
    curves: Any = task.problem.curves
    in_mean = history.catalogue.terms.in_mean
    data = history.data.columns(in_mean)
    slots = np.minimum(curves.slots, len(data.sizes) - 1)
    fits = least_squares(data, Settings())
    freedom = np.maximum(data.masses - 1 - np.sum(~fits.redundant, axis=1), 1)
    deviations = np.sqrt(data.total((data.y - data.linear(fits.mean)) ** 2) / freedom)
    x = np.where(np.isnan(curves.x[:, in_mean]), data.mean(data.x)[slots], curves.x[:, in_mean])
    means = fits.mean[slots, 0] + np.einsum("ij,ij->i", x, fits.mean[slots, 1:])
    normal = means + deviations[slots] * special.ndtri(np.clip(levels, 1e-9, 1))
    sample = between(data.tails(data.y, LEVELS)[0][slots], *bracket(LEVELS, levels))
    return [np.where(levels > 0, np.maximum(orders, 0), 0) for orders in (normal, sample)]


def _fold(frame: pl.DataFrame, spec: Spec, costs: Costs, past: Flags, present: Flags) -> Floats:
    """For each present row: the critical level, then each method's order. NaN if its group has no past."""
    history = prepare(frame.filter(past), spec)
    spec = resolve_penalties(history, spec, None)
    model = FittedModel(spec, history.catalogue, fit_surface(history, spec))
    # A lag looks back from each row to what had happened by then, and never to the row itself.
    task = Task.within(model.situation(frame.filter(present), []), costs, Limits(keep_price=True))
    results = task.solve()
    levels = np.where(task.situation.flags["new_group"], np.nan, results[:, -2])
    return np.column_stack([levels, results[:, 1], *_baselines(history, task, np.nan_to_num(levels))])


def _folds(frame: pl.DataFrame, spec: Spec, folds: int) -> np.typing.NDArray[np.int64]:
    """The fold in which each row is tested; 0 for the first half, which is only learnt from."""
    if spec.time:
        place, count = pl.col(spec.time).rank("dense") - 1, pl.col(spec.time).drop_nulls().n_unique()
    else:
        place, count = (value.over(spec.by) if spec.by else value for value in (pl.int_range(pl.len()), pl.len()))
    fold = (place.cast(pl.Int64) * 2 * folds // count - folds + 1).clip(0)
    return frame.select(fold.fill_null(0)).to_series().to_numpy()


def backtest(
    model: DemandModel, history: Any, costs: Costs, folds: int = 4, *, executor: Executor | None = None
) -> Backtest:
    """Order for the later half of the history in `folds` stretches, each from a fit to the rows before it.

    Prices stay as they were charged, since what others would have sold is unknown. Beside the model
    stand least squares with a normal safety stock and a plain sample quantile, on the same rows.
    On a sold-out row the sales stand in for demand, which flatters every method's service.
    """
    if not isinstance(model, DemandModel):
        raise ValueError("backtest fits the model again, so it needs a DemandModel.")
    folds, spec = check_count(folds, "folds", most=MAX_FOLDS), model._spec
    check_costs(costs)
    frame = respelt(as_frame(history, "history"), named_columns(costs))
    whole, frame = prepare(frame, spec), typed(frame, spec)
    row_costs, fold = RowCosts.of(costs, frame), _folds(frame, spec, folds)
    usable, sold_out = np.zeros((2, len(frame)), dtype=bool)
    usable[whole.source_rows], sold_out[whole.source_rows] = True, whole.sold_out
    if len(np.unique(fold[usable])) <= folds:
        raise ValueError(f"The history has too few periods for {folds} fold(s). Use fewer folds, or more history.")

    tasks = [(frame, spec, costs, fold < k, fold == k) for k in range(1, folds + 1)]
    results = np.full((len(frame), 1 + len(METHODS)), np.nan)
    for k, result in enumerate(run_tasks("Backtesting", _fold, tasks, executor), start=1):
        results[fold == k] = result
    tested = usable & ~np.isnan(results[:, 0])
    left_out = whole.left_out | {"no earlier history or no valid costs": int(np.sum(usable & (fold > 0) & ~tested))}
    if left_out := {reason: count for reason, count in left_out.items() if count}:
        warnings.warn(f"Rows left out: {describe_left_out(left_out)}.", stacklevel=2)
    if not tested.any():
        raise ValueError("No row could be tested: none has both valid costs and an earlier row of its group.")

    prices, demand = (frame[name].to_numpy()[:, None] for name in (spec.price, spec.demand))
    orders = results[:, 1:]
    shortage = np.maximum(demand - orders, 0)
    outcomes = {
        "fold": fold[:, None],
        "price": prices,
        "demand": demand,
        "sold_out": sold_out[:, None],
        "order": orders,
        "profit": row_costs.profit(prices, orders, demand, shortage),
        "waste": np.maximum(orders - demand, 0),
        "shortage": shortage,
        "service_promised": results[:, :1],
        "in_stock": demand <= orders,
    }
    columns = {name: np.broadcast_to(values, orders.shape)[tested].T.ravel() for name, values in outcomes.items()}
    keys = frame.select(*spec.by, *filter(None, [spec.time]))
    keys = keys[np.tile(np.flatnonzero(tested), len(METHODS))] if keys.width else keys
    rows = beside(keys, pl.DataFrame({"method": np.repeat(METHODS, tested.sum()), **columns}))
    summary = rows.group_by("method", maintain_order=True).agg(
        pl.len().cast(pl.Int64).alias("rows"),
        pl.col("profit", "waste", "shortage").sum(),
        pl.col("service_promised").mean(),
        pl.col("in_stock").mean().alias("service_achieved"),
        pl.col("sold_out").sum().cast(pl.Int64).alias("sold_out_rows"),
    )
    return Backtest(summary, rows)
