"""Intervals for a plan, by the paired bootstrap."""

import copy
import warnings
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from fractile._checks import check_count, check_level
from fractile._tasks import run_tasks
from fractile._types import Floats
from fractile.demand.history import History, prepare
from fractile.demand.levels import LEVELS
from fractile.demand.model import DemandModel
from fractile.demand.situation import FittedModel
from fractile.demand.surface import fit_surface
from fractile.files.columns import as_frame
from fractile.planning.costs import Costs
from fractile.planning.limits import Limits
from fractile.planning.plan import RESULTS, Task
from fractile.solvers.problem import Data

MAX_RESAMPLES = 100_000
MAX_RESAMPLED_ROWS = 100_000_000
_BOUNDED = ["price", "order", "expected_profit"]


def draw_weights(data: Data, generator: np.random.Generator, block: int) -> Floats:
    """How often each row is drawn. Each group is resampled apart, in circular blocks of consecutive rows."""
    first, sizes = data.per_row(data.offsets[:-1]), data.per_row(data.sizes)
    rows = np.arange(len(data.y))
    within = (rows - first) % block
    starts = generator.integers(sizes)[rows - within]
    return np.bincount(first + (starts + within) % sizes, minlength=len(rows)).astype(float)


def _needed_levels(model: FittedModel, task: Task) -> Floats:
    """The levels that the prices in question can call for; all, where an order can leave its quantile."""
    problem = task.problem.take(np.flatnonzero(task.plannable))
    limits = problem.limits
    if (
        model.spec.mix is None
        or limits.pack.any()
        or limits.least.any()
        or limits.on_hand.any()
        or np.isfinite(limits.most).any()
    ):
        return LEVELS
    levels = problem.costs.level(np.column_stack([limits.low, limits.high]))
    return LEVELS[max(0, np.searchsorted(LEVELS, levels.min()) - 3) : np.searchsorted(LEVELS, levels.max()) + 3]


def _replan(
    history: History, model: FittedModel, task: Task, levels: Floats, seeds: list[list[int]], block: int
) -> Floats:
    """The bounded results of shape (seed, row, result); NaN where a resample's fit did not converge."""
    curves: Any = task.problem.curves
    results = []
    for seed in seeds:
        weights = draw_weights(history.data, np.random.default_rng(seed), block)
        surface = fit_surface(history.weighted(weights), model.spec, levels=levels)
        problem = replace(task.problem, curves=replace(curves, surface=surface))
        result = replace(task, problem=problem).solve()[:, [RESULTS.index(name) for name in _BOUNDED]]
        results.append(np.where(surface.converged[curves.slots, None], result, np.nan))
    return np.array(results)


def bootstrap_plan(
    model: DemandModel,
    history: Any,
    costs: Costs,
    upcoming: Any = None,
    limits: Limits | None = None,
    *,
    resamples: int = 200,
    confidence: float = 0.95,
    seed: int = 0,
    block: int = 1,
    executor: Executor | None = None,
) -> pl.DataFrame:
    """The plan from `model`'s options and `history`, with `_low` and `_high` for price, order and profit.

    The intervals are for the best decision and its expected profit, not for one period's outcome.
    For a time series, set `block` to the number of consecutive rows to draw together. The result
    depends on `seed` alone. A row's failed resamples are left out, and counted in its note.
    """
    if not isinstance(model, DemandModel):
        raise ValueError("bootstrap_plan fits the model again, so it needs a DemandModel.")
    resamples = check_count(resamples, "resamples", least=2, most=MAX_RESAMPLES)
    confidence = check_level(confidence, name="confidence")
    seed, block = check_count(seed, "seed", least=0), check_count(block, "block")
    frame = as_frame(history, "history")
    model = copy.copy(model).fit(frame, executor=executor)
    fit, task = model._fitted, Task.of(model, costs, upcoming, limits)
    prepared = prepare(frame, fit.spec)
    check_count(resamples * len(task.plannable), "Resamples times planned rows", most=MAX_RESAMPLED_ROWS)
    if block > 1 and 2 * block > prepared.data.sizes.max():
        raise ValueError(
            f"block is {block:,}, more than half of the longest history ({prepared.data.sizes.max():,} rows)."
        )

    results, draws = task.solve(executor), np.full((resamples, len(task.plannable), len(_BOUNDED)), np.nan)
    if task.plannable.any():
        seeds, size, levels = (
            [[seed, k] for k in range(resamples)],
            resamples // 50 + 1,
            _needed_levels(fit, task),
        )
        tasks = [(prepared, fit, task, levels, seeds[k : k + size], block) for k in range(0, resamples, size)]
        draws = np.concatenate(run_tasks("Resampling", _replan, tasks, executor))
    failed = np.isnan(draws[:, :, 0]).sum(axis=0) * task.plannable
    # A group of one row, or within one block, is the same in every resample, which is no interval.
    short = np.append(prepared.data.sizes < 2 * block, np.zeros(len(fit.surface.converged), dtype=bool))
    usable = task.plannable & (failed <= resamples / 2) & ~short[task.problem.curves.slots]  # type: ignore[attr-defined]
    ends = np.full((2, *draws.shape[1:]), np.nan)
    if usable.any():
        shares = [(1 - confidence) / 2, (1 + confidence) / 2]
        ends[:, usable] = np.nanquantile(draws[:, usable], shares, axis=0, method="weibull")

    columns = {}
    for name, values in zip(RESULTS, results.T, strict=False):
        columns[name] = values
        if name in _BOUNDED:
            columns[f"{name}_low"], columns[f"{name}_high"] = ends[:, :, _BOUNDED.index(name)]
    table = task.table(columns, task.flags(results) | {"resamples_failed": failed > 0})
    if not failed.any():
        return table
    warnings.warn(
        f"Resamples failed for {np.count_nonzero(failed):,} row(s): at most {failed.max()} of {resamples}.",
        stacklevel=2,
    )
    counts = pl.Series([f" That was {count} of {resamples}." if count else "" for count in failed])
    return table.with_columns(pl.col("note") + counts)
