"""Intervals for a plan, by the paired bootstrap."""

import warnings
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from fractile._checks import check_count, check_level
from fractile._levels import LEVELS
from fractile._tasks import run_tasks
from fractile._types import Floats, Mask
from fractile.demand.model import (
    DemandModel,
    FittedModel,
    History,
    Refitter,
    UpcomingInGroups,
    build_history,
    clean_table,
    fit_and_warn,
    spec_of,
)
from fractile.planning.output.carried_values import about_carried_values
from fractile.planning.output.flags import decision_flags
from fractile.planning.output.table import plan_table
from fractile.planning.plan import outlook_of, rows_to_plan, texts_of
from fractile.planning.problem.costs import Costs, check_costs
from fractile.planning.problem.limits import Limits, check_limits
from fractile.planning.problem.risk import Risk
from fractile.planning.problem.shared_limits import NoRoom
from fractile.planning.problem.supply import Supply
from fractile.planning.search.inputs import PlanInputs, SolvedPlan
from fractile.planning.search.policy import Policy
from fractile.planning.stock.state import StockState
from fractile.solvers.problem import Data

# Far more than any interval needs. All resampled results are held at once, and the most take 2.4 GB.
MAX_RESAMPLES = 100_000
MAX_RESAMPLED_ROWS = 100_000_000
_BOUNDED = ["price", "order", "expected_profit"]
"""The fields of `Decisions` that get an interval."""
# Resamples are shared out in at most this many tasks: enough for a smooth progress bar and for many workers.
_TASKS = 50
# Quantiles are sorted, so a few levels on each side of those needed can still change them.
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
    worst_share: float | None = None,
    risk_weight: float | None = None,
    supply: Supply | None = None,
    executor: Executor | None = None,
) -> pl.DataFrame:
    """Make a plan, with bootstrap intervals for its price, order and expected profit.

    The intervals say how well the history pins down the best decision, and not how much one period's profit will vary.
    So a price that is kept for `min_confidence` can lie outside its interval.

    Parameters
    ----------
    model : DemandModel
        The options to fit with. It need not be fitted, and is not changed.
    history : polars or pandas frame, or dict of columns
        The sales history to resample. With `time` its rows keep their order: their errors are resampled, and the
        uncertainty of the latest level is added.
    costs : LostSales or EmergencyOrder
        The costs, as for `plan`.
    upcoming : polars or pandas frame, or dict of columns, optional
        The rows to plan, as for `plan`.
    limits : Limits, optional
        The limits, as for `plan`.
    resamples : int, default=200
        How often to fit and plan again.
    confidence : float, default=0.95
        The coverage of the intervals.
    seed : int, default=0
        The seed, which alone decides the draws.
    block : int, default=1
        How many consecutive rows to draw together. Raise it if neighbouring errors are alike.
    periods : int, default=1
        How many periods to plan, as for `plan`.
    worst_share : float, optional
        The share of outcomes to guard against, as for `plan`.
    risk_weight : float, optional
        The weight of those outcomes, as for `plan`.
    supply : Supply, optional
        The supply, as for `plan`.
    executor : concurrent.futures.Executor, optional
        Workers to share the resamples among.

    Returns
    -------
    polars.DataFrame
        The plan, with `price_low`, `price_high`, `order_low`, `order_high`, `expected_profit_low` and
        `expected_profit_high`. A resample that does not converge, or whose least orders do not fit a shared limit, is
        left out and counted in the row's note.

    Examples
    --------
    >>> import fractile as fr
    >>> history = fr.markets.MARKETS["normal"].sample(200)
    >>> model = fr.DemandModel(demand="demand", price="price")
    >>> plan = fr.bootstrap_plan(model, history, fr.markets.COSTS, resamples=20)
    >>> plan["order_low"][0] < plan["order_high"][0]
    True
    """
    if not isinstance(model, DemandModel):
        raise ValueError("bootstrap_plan fits the model again, so it needs a DemandModel.")
    options, spec, limits = Bootstrap(resamples, confidence, seed, block), spec_of(model), check_limits(limits)
    check_costs(costs)
    risk, texts = Risk.of(worst_share, risk_weight), texts_of(costs, limits, supply)
    arrays = build_history(clean_table(history, spec, "history", texts), spec)
    fitted = fit_and_warn(arrays, executor)
    rows = rows_to_plan(fitted, upcoming, texts, periods)
    solution = PlanInputs.of(rows, costs, limits, risk, outlook=outlook_of(fitted, rows, limits, supply)).solve(
        executor
    )
    for message in solution.inputs.remarks + about_carried_values(solution, costs):
        warnings.warn(message, stacklevel=2)
    return plan_with_intervals(solution, arrays, fitted, options, executor)


def plan_with_intervals(
    solution: SolvedPlan, history: History, model: FittedModel, options: Bootstrap, executor: Executor | None
) -> pl.DataFrame:
    """Return a plan's table with intervals, from running its policy again on fits to resamples."""
    inputs, forecast_rows = solution.inputs, solution.inputs.forecast_rows
    assert isinstance(forecast_rows, UpcomingInGroups)
    refitter = Refitter.of(history, model, forecast_rows)
    plannable, longest = inputs.plannable, refitter.data.sizes.max()
    check_count(int(options.resamples) * len(plannable), "Resamples times planned rows", most=MAX_RESAMPLED_ROWS)
    if options.block > 1 and 2 * options.block > longest:
        raise ValueError(f"block is {options.block:,}, more than half of the longest history ({longest:,} rows).")

    draws = _resampled_results(inputs, refitter, options, executor)
    failures = np.isnan(draws["price"]).sum(axis=0) * plannable
    # A group of one row, or within one block, is the same in every resample, which is no interval.
    has_rows = refitter.own_history_rows[: len(plannable)] >= 2 * options.block
    has_interval = plannable & (failures <= options.resamples / 2) & has_rows
    intervals = {name: _interval(draws[name], has_interval, options.confidence) for name in _BOUNDED}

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
    return plan_table(solution, flags, intervals)


def _interval(draws: Floats, rows: Mask, confidence: float) -> Floats:
    """Return the low and the high ends of draws of shape (resample, row), for the marked rows; NaN for the others."""
    ends = np.full((2, len(rows)), np.nan)
    if rows.any():
        shares = [(1 - confidence) / 2, (1 + confidence) / 2]
        ends[:, rows] = np.nanquantile(draws[:, rows], shares, axis=0, method="weibull")
    return ends


@dataclass(frozen=True)
class _Replanner:
    """What a worker needs to plan from a resample."""

    refitter: Refitter
    policy: Policy
    stock: StockState
    levels: Floats
    options: Bootstrap

    def replan(self, resamples: range) -> dict[str, Floats]:
        """Return each result by resample and row; NaN where the fit did not converge, or no plan fits the limits."""
        draws: dict[str, Floats] = {
            name: np.full((len(resamples), len(self.stock.on_hand)), np.nan) for name in _BOUNDED
        }
        for k, resample in enumerate(resamples):
            generator = np.random.default_rng([self.options.seed, resample])
            weights = _draw_weights(self.refitter.data, generator, self.options.block)
            refit = self.refitter.refit(weights, self.levels, generator)
            with suppress(NoRoom):
                decisions = self.policy(refit.forecast, self.stock)
                for name in _BOUNDED:
                    draws[name][k] = np.where(refit.converged[: len(decisions.order)], getattr(decisions, name), np.nan)
        return draws


def _resampled_results(
    inputs: PlanInputs, refitter: Refitter, options: Bootstrap, executor: Executor | None
) -> dict[str, Floats]:
    """Return the price, order and profit of every resample, each of shape (resample, row)."""
    resamples, plannable = range(options.resamples), inputs.plannable
    if not plannable.any():
        return {name: np.full((len(resamples), len(plannable)), np.nan) for name in _BOUNDED}
    policy = replace(inputs.policy, problem=replace(inputs.problem, pricing=inputs.problem.pricing.for_best_price()))
    levels = LEVELS if refitter.needs_all_levels else _needed_levels(inputs)
    replanner = _Replanner(refitter, policy, inputs.problem.valuation.stock, levels, options)
    size = len(resamples) // _TASKS + 1
    tasks = [(replanner, resamples[start : start + size]) for start in resamples[::size]]
    parts = run_tasks("Resampling", _Replanner.replan, tasks, executor)
    return {name: np.concatenate([part[name] for part in parts]) for name in _BOUNDED}


def _needed_levels(inputs: PlanInputs) -> Floats:
    """Return the quantile levels to refit: those near the critical ratios, or all if limits, stock or risk apply."""
    problem = inputs.problem.take(np.flatnonzero(inputs.plannable))
    valuation, orders = problem.valuation, problem.orders
    limits = (
        orders.pack_size,
        orders.least,
        orders.min_service,
        np.isfinite(orders.most),
        valuation.stock.on_hand,
        orders.moq,
    )
    if inputs.shared or inputs.chains or valuation.risk or np.any(limits) or inputs.suppliers.minimum.any():
        return LEVELS
    critical = valuation.costs.critical_level(np.column_stack([problem.prices.low, problem.prices.high]))
    first, last = np.searchsorted(LEVELS, [critical.min(), critical.max()])
    return LEVELS[max(0, first - _SPARE_LEVELS) : last + _SPARE_LEVELS]


def _draw_weights(data: Data, generator: np.random.Generator, block: int) -> Floats:
    """Return how often each row is drawn. Each group is resampled apart, in circular blocks of consecutive rows."""
    group_start, group_size = data.per_row(data.offsets[:-1]), data.per_row(data.sizes)
    rows = np.arange(len(data.y))
    place_in_block = (rows - group_start) % block
    block_start = generator.integers(group_size)[rows - place_in_block]
    return np.bincount(group_start + (block_start + place_in_block) % group_size, minlength=len(rows)).astype(float)
