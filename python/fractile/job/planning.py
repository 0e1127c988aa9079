"""The work of the commands `plan`, `fit`, `backtest` and `totals`, from a job's options to its results."""

import dataclasses
from argparse import Namespace
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import AbstractContextManager
from dataclasses import dataclass

import polars as pl

from fractile._checks import plain_name
from fractile.demand.model import (
    DemandModel,
    FittedModel,
    UpcomingInGroups,
    caught_up,
    fit_and_warn,
    fit_of,
    model_of,
    spec_of,
)
from fractile.evaluation.backtest import Backtest, backtest
from fractile.evaluation.intervals import Bootstrap, plan_with_intervals
from fractile.job.messages import tell
from fractile.job.objects import (
    FIXED_BY_MODEL,
    cost_texts,
    costs_from,
    limits_from,
    listing_texts,
    model_from,
    supply_from,
    upcoming_from,
    with_new_names,
)
from fractile.job.options import flag, given
from fractile.job.remarks import about_next_periods, about_unread_prices
from fractile.job.sales import (
    Sales,
    read_sales,
    read_sales_for,
    supply_within_filter,
    with_newer_lists,
    with_totalling,
    within_filter,
)
from fractile.planning.output.carried_values import about_carried_values
from fractile.planning.output.table import plan_table
from fractile.planning.plan import Valuer, outlook_of, rows_to_plan, texts_of
from fractile.planning.problem.risk import Risk
from fractile.planning.search.inputs import PlanInputs, SolvedPlan
from fractile.report.remarks import about_options
from fractile.report.safety import SafetyCosts
from fractile.tables.clean import CleanTable
from fractile.tables.expressions import columns_behind
from fractile.tables.frames import require_columns, respelt
from fractile.tables.terms import Term

Workers = Callable[[], AbstractContextManager[Executor | None]]
"""Starts the workers of a job, once its files have been read."""
_BOOTSTRAP_OPTIONS = [field.name for field in dataclasses.fields(Bootstrap)]


@dataclass(frozen=True)
class PlanRun:
    """A job's plan, with all that it was made from."""

    model: FittedModel
    sales: Sales | None
    history: CleanTable | None
    rows: UpcomingInGroups
    texts: list[str]
    """The columns and expressions whose values `rows` holds."""
    valuer: Valuer
    solution: SolvedPlan
    table: pl.DataFrame
    """The plan as `fractile.plan` gives it."""
    shown: pl.DataFrame
    """The further columns that --show asks for."""
    warnings: list[str]
    remarks: list[str]
    """The warnings, among routine sentences on the plan."""
    safety: SafetyCosts | None

    @property
    def whole(self) -> pl.DataFrame:
        """The plan, followed by the columns to show."""
        return pl.DataFrame([*self.table, *self.shown])

    def columns(self, names: list[str]) -> list[pl.Series]:
        """Return these columns of the planned rows, or else of the plan."""
        rows = respelt(self.rows.frame, names)
        require_columns(pl.DataFrame(schema={**self.table.schema, **rows.schema}), names)
        return [(rows if name in rows.columns else self.table)[name] for name in dict.fromkeys(names)]


def saved_model(options: Namespace) -> FittedModel | None:
    """Load the model of --model, if one is named, and raise if other flags contradict it."""
    intervals = getattr(options, "intervals", None)
    if not intervals and (stray := given(options, _BOOTSTRAP_OPTIONS)):
        raise ValueError(f"{flag(next(iter(stray)))} needs --intervals.")
    if options.sales is None and (options.model is None or intervals):
        raise ValueError(
            "Name the sales history" + (", which --intervals resamples." if options.model else ", or a --model.")
        )
    if options.model is None:
        return None
    if fixed := given(options, FIXED_BY_MODEL):
        raise ValueError(f"{flag(next(iter(fixed)))} is part of the saved model, so it cannot be given with --model.")
    return with_newer_lists(fit_of(DemandModel.load(options.model)), options)


def model_and_sales(options: Namespace) -> tuple[DemandModel, Sales]:
    """Read the sales, and make the unfitted model that the options describe."""
    sales = read_sales(options, spec_of(model_from(options)))
    return model_from(options, sales.totals.rules if sales.totals else None), sales


def _brought_up_to_date(model: FittedModel, sales: Sales | None, costs: list[str]) -> FittedModel:
    """Return a saved model after it has followed the newer periods of the sales file, if one was given."""
    if sales is None:
        return model
    file_end = None
    if sales.totals:
        model, file_end = with_totalling(model, sales.totals.rules), sales.totals.last_period
    try:
        update = caught_up(model, model.clean(sales.frame, "history", costs), file_end)
    except ValueError as error:
        message = f"The plan is from the saved model alone, which cannot follow this file's newer rows. {error}"
        tell(f"warning: {message}", is_warning=True)
        return model
    tell("The saved model follows the level of any newer periods. To learn their prices and patterns, fit it again.")
    for message in update.warnings:
        tell(f"warning: {message}", is_warning=True)
    return update.model


def _further_texts(
    options: Namespace, model: FittedModel, upcoming: pl.DataFrame | None, texts: list[str]
) -> list[str]:
    """Return the columns that the listings or a what-if need, beyond those of the plan's own `texts`."""
    own = [*model.digest.latest_rows.columns, *(upcoming.columns if upcoming is not None else [])]
    known = respelt(pl.DataFrame(schema=dict.fromkeys(own, pl.Null)), options.show or [])
    require_columns(known, options.show or [], " for --show")
    if options.show and plain_name(model.spec.demand) in map(plain_name, options.show):
        raise ValueError(f'--show cannot repeat "{model.spec.demand}", which is not known yet. See recent_demand.')
    needed = columns_behind(texts, own)
    return with_new_names(needed, columns_behind(listing_texts(options), own))[len(needed) :]


def make_plan(options: Namespace, workers: Workers) -> PlanRun:
    """Fit or load the job's model, and plan."""
    saved, costs, limits = saved_model(options), costs_from(options), limits_from(options)
    risk, has_intervals = Risk.of(options.worst_share, options.risk_weight), getattr(options, "intervals", None)
    bootstrap, sales = Bootstrap(**given(options, _BOOTSTRAP_OPTIONS)), None
    if saved:
        spec, sales = saved.spec, read_sales_for(saved, options) if options.sales else None
    else:
        model, sales = model_and_sales(options)
        spec = spec_of(model)
    supply = supply_from(options, spec)
    texts = texts_of(costs, limits, supply)
    cleaned = sales.clean(spec, cost_texts(options)) if sales else None
    upcoming = upcoming_from(options, spec)
    # A saved model is not fitted again, unless its options are to be fitted to the history for resampling.
    history = sales.history(cleaned, spec) if sales and cleaned and (has_intervals or not saved) else None
    with workers() as executor:
        if history:
            fitted = fit_and_warn(history, executor)
        else:
            assert saved
            fitted = _brought_up_to_date(saved, sales, cost_texts(options))
        upcoming = None if upcoming is None else within_filter(upcoming, fitted)
        all_texts = [*texts, *_further_texts(options, fitted, upcoming, texts)]
        rows = rows_to_plan(fitted, upcoming, all_texts, 1 if options.periods is None else options.periods)
        supply = supply_within_filter(supply, fitted)
        outlook = outlook_of(fitted, rows, limits, supply)
        solution = PlanInputs.of(rows, costs, limits, risk, outlook=outlook).solve(executor)
        if history and has_intervals:
            table = plan_with_intervals(solution, history, fitted, bootstrap, executor)
        else:
            table = plan_table(solution)
        safety = SafetyCosts.of(solution, executor) if risk and getattr(options, "report", None) else None
    doubts = solution.inputs.remarks + about_carried_values(solution, costs)
    if upcoming is None:
        remarks = [*about_next_periods(fitted, rows.frame, texts), *doubts]
    else:
        doubts = remarks = [*about_unread_prices(fitted, upcoming, all_texts), *doubts]
    return PlanRun(
        model=fitted,
        sales=sales,
        history=cleaned,
        rows=rows,
        texts=all_texts,
        valuer=Valuer(fitted, costs, limits, risk, supply),
        solution=solution,
        table=table,
        shown=_shown_columns(options.show or [], rows, table),
        warnings=doubts,
        remarks=remarks + about_options(solution),
        safety=safety,
    )


def _shown_columns(names: list[str], rows: UpcomingInGroups, plan: pl.DataFrame) -> pl.DataFrame:
    """Return the named columns that the plan lacks. One that has the name of a result gets the suffix `_input`."""
    frame, present = respelt(rows.frame, names), set(map(plain_name, rows.shown_columns))
    require_columns(frame, wanted := [name for name in names if plain_name(name) not in present], " for --show")
    return pl.DataFrame({f"{name}_input" if name in plan.columns else name: frame[name] for name in wanted})


def fit_job_model(options: Namespace, workers: Workers) -> DemandModel:
    """Fit the job's demand model."""
    model, sales = model_and_sales(options)
    with workers() as executor:
        history = sales.history(sales.clean(spec_of(model)), spec_of(model))
        return model_of(fit_and_warn(history, executor), DemandModel)


def backtest_job(options: Namespace, workers: Workers) -> tuple[Backtest, Sales]:
    """Test the job's orders on the past, and return the result with the sales that were read."""
    costs, limits = costs_from(options), limits_from(options)
    model, sales = model_and_sales(options)
    settings = given(options, ["folds", "periods", "gap", "since", "own_orders"])
    with workers() as executor:
        supply = supply_from(options, spec_of(model))
        sales.clean(spec_of(model))  # A mistake in a row is reported with its file.
        return backtest(model, sales.frame, costs, limits=limits, supply=supply, executor=executor, **settings), sales


def total_sales(options: Namespace) -> pl.DataFrame:
    """Return the job's receipt lines summed into a history."""
    if options.per is None:
        raise ValueError("Name the period with --per: hour, day, week or month.")
    history = read_sales(options, None).frame
    require_columns(history, options.last or [])
    for term in options.drivers or []:
        Term.read(term, history, categorical=False)
    return history
