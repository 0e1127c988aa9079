"""Intervals for a plan, by the paired bootstrap."""

import warnings
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from fractile._checks import check_count, check_level
from fractile._levels import LEVELS
from fractile._tasks import run_tasks
from fractile._types import Floats, Mask
from fractile.demand.model import DemandModel, Refitter, build_history, clean_table, fit_and_warn, spec_of
from fractile.planning.carried_values import about_carried_values
from fractile.planning.combinations import INTERVALS, check_together, options_given
from fractile.planning.costs import Costs, check_costs
from fractile.planning.decisions import decide
from fractile.planning.flags import decision_flags
from fractile.planning.inputs import PlanInputs
from fractile.planning.limits import Limits, check_limits
from fractile.planning.orders import Newsvendor
from fractile.planning.plan import plan_table, result_columns, rows_to_plan
from fractile.planning.prices.choice import Stance
from fractile.planning.solution import Solution, solve
from fractile.planning.values import texts_in
from fractile.solvers.problem import Data

# Far more than any interval needs. All resampled results are held at once, and the most take 2.4 GB.
MAX_RESAMPLES = 100_000
MAX_RESAMPLED_ROWS = 100_000_000
_BOUNDED = ["price", "order", "expected_profit"]
"""The fields of `Decisions` that get an interval."""
# Resamples are shared out in at most this many tasks: enough for a smooth progress bar and for many workers.
_TASKS = 50
# Paths are sorted, so a few levels on each side of those needed can still change them.
_SPARE_LEVELS = 3


@dataclass(frozen=True)
class Bootstrap:
    """The options of `bootstrap_plan`, checked."""

    resamples: int = 200
    confidence: float = 0.95
    seed: int = 0
    block: int = 1

    def __post_init__(self) -> None:
        check_count(self.resamples, "resamples", least=2, most=MAX_RESAMPLES)
        check_level(self.confidence, name="confidence")
        check_count(self.seed, "seed", least=0)
        check_count(self.block, "block")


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
    periods: int = 1,
    executor: Executor | None = None,
) -> pl.DataFrame:
    """The plan from `model`'s options and `history`, with `_low` and `_high` for price, order and profit.

    The intervals are for the best decision and its expected profit, not for one period's outcome.
    For a time series, set `block` to the number of consecutive rows to draw together. The result
    depends on `seed` alone. A row's failed resamples are left out, and counted in its note.
    """
    if not isinstance(model, DemandModel):
        raise ValueError("bootstrap_plan fits the model again, so it needs a DemandModel.")
    options, spec, limits = Bootstrap(resamples, confidence, seed, block), spec_of(model), check_limits(limits)
    check_costs(costs)
    check_together([INTERVALS, *options_given(costs, limits)])
    arrays = build_history(clean_table(history, spec, "history", texts_in(costs, limits)), spec)
    fitted = fit_and_warn(arrays, executor)
    rows = rows_to_plan(fitted, costs, upcoming, limits, periods)
    solution = solve(PlanInputs.of(rows, costs, limits), executor)
    for message in about_carried_values(solution, costs):
        warnings.warn(message, stacklevel=2)
    return plan_with_intervals(solution, Refitter.of(arrays, fitted, rows.terms), options, executor)


def plan_with_intervals(
    solution: Solution, refitter: Refitter, options: Bootstrap, executor: Executor | None
) -> pl.DataFrame:
    inputs = solution.inputs
    plannable, longest = inputs.plannable, refitter.data.sizes.max()
    check_count(int(options.resamples) * len(plannable), "Resamples times planned rows", most=MAX_RESAMPLED_ROWS)
    if options.block > 1 and 2 * options.block > longest:
        raise ValueError(f"block is {options.block:,}, more than half of the longest history ({longest:,} rows).")

    draws = _resampled_results(inputs, refitter, options, executor)
    failures = np.isnan(draws["price"]).sum(axis=0) * plannable
    # A group of one row, or within one block, is the same in every resample, which is no interval.
    has_interval = plannable & (failures <= options.resamples / 2) & (refitter.own_history_rows >= 2 * options.block)
    columns = {}
    for name, values in result_columns(solution.decisions).items():
        columns[name] = values
        if name in _BOUNDED:
            columns[f"{name}_low"], columns[f"{name}_high"] = _interval(draws[name], has_interval, options.confidence)

    flags, failed = decision_flags(solution), np.flatnonzero(failures)
    flags.raised["resamples_failed"] = failures > 0
    flags.details["resamples_failed"] = {
        int(row): f"That was {failures[row]} of {options.resamples}." for row in failed
    }
    if len(failed):
        warnings.warn(
            f"Resamples failed for {len(failed):,} row(s): at most {failures.max()} of {options.resamples}.",
            stacklevel=3,
        )
    return plan_table(solution, columns, flags)


def _interval(draws: Floats, rows: Mask, confidence: float) -> Floats:
    """The low and the high end for these rows, and NaN for the others. `draws` has the shape (resample, row)."""
    ends = np.full((2, len(rows)), np.nan)
    if rows.any():
        shares = [(1 - confidence) / 2, (1 + confidence) / 2]
        ends[:, rows] = np.nanquantile(draws[:, rows], shares, axis=0, method="weibull")
    return ends


@dataclass(frozen=True)
class _Replanner:
    """What a worker needs to plan from a resample."""

    refitter: Refitter
    problem: Newsvendor
    stance: Stance
    plannable: Mask
    levels: Floats
    options: Bootstrap

    def replan(self, resamples: range) -> dict[str, Floats]:
        """Each bounded result, of shape (resample, row); NaN where the resample's fit did not converge."""
        draws: dict[str, Floats] = {name: np.empty((len(resamples), len(self.plannable))) for name in _BOUNDED}
        for k, resample in enumerate(resamples):
            generator = np.random.default_rng([self.options.seed, resample])
            weights = _draw_weights(self.refitter.data, generator, self.options.block)
            refit = self.refitter.refit(weights, self.levels, generator)
            decisions = decide(replace(self.problem, forecast=refit.forecast), self.stance, self.plannable)
            for name in _BOUNDED:
                draws[name][k] = np.where(refit.converged, getattr(decisions, name), np.nan)
        return draws


def _resampled_results(
    inputs: PlanInputs, refitter: Refitter, options: Bootstrap, executor: Executor | None
) -> dict[str, Floats]:
    resamples, plannable = range(options.resamples), inputs.plannable
    if not plannable.any():
        return {name: np.full((len(resamples), len(plannable)), np.nan) for name in _BOUNDED}
    levels = LEVELS if refitter.needs_all_levels else _needed_levels(inputs.problem.take(np.flatnonzero(plannable)))
    replanner = _Replanner(refitter, inputs.problem, inputs.stance.for_best_price(), plannable, levels, options)
    size = len(resamples) // _TASKS + 1
    tasks = [(replanner, resamples[start : start + size]) for start in resamples[::size]]
    parts = run_tasks("Resampling", _Replanner.replan, tasks, executor)
    return {name: np.concatenate([part[name] for part in parts]) for name in _BOUNDED}


def _needed_levels(problem: Newsvendor) -> Floats:
    """The levels that the allowed prices can call for; all, where a limit can move an order from its quantile."""
    if not problem.orders.are_unlimited:
        return LEVELS
    critical = problem.costs.critical_level(np.column_stack([problem.prices.low, problem.prices.high]))
    first, last = np.searchsorted(LEVELS, [critical.min(), critical.max()])
    return LEVELS[max(0, first - _SPARE_LEVELS) : last + _SPARE_LEVELS]


def _draw_weights(data: Data, generator: np.random.Generator, block: int) -> Floats:
    """How often each row is drawn. Each group is resampled apart, in circular blocks of consecutive rows."""
    group_start, group_size = data.per_row(data.offsets[:-1]), data.per_row(data.sizes)
    rows = np.arange(len(data.y))
    place_in_block = (rows - group_start) % block
    block_start = generator.integers(group_size)[rows - place_in_block]
    return np.bincount(group_start + (block_start + place_in_block) % group_size, minlength=len(rows)).astype(float)
