"""The planner's commands."""

import dataclasses
from argparse import Namespace

import polars as pl

from fractile.cli.options import (
    MODEL_OPTIONS,
    check_outputs,
    costs_from,
    executor_from,
    flag,
    given,
    limits_from,
    model_from,
    read,
)
from fractile.cli.terminal import commentary, say, show
from fractile.demand.model import (
    DemandModel,
    Refitter,
    build_history,
    clean_table,
    fit_and_warn,
    fit_of,
    past_sales,
    spec_of,
)
from fractile.evaluation.backtest import backtest, sold_out_remarks
from fractile.evaluation.intervals import Bootstrap, plan_with_intervals
from fractile.files.write import write_table
from fractile.planning.decisions import PlanInputs
from fractile.planning.flags import NOTES, count_flags
from fractile.planning.plan import plan_for, rows_to_plan

# When the whole table goes to a file, the terminal shows this many rows of it.
_PREVIEW_ROWS = 12
_BOOTSTRAP_OPTIONS = [field.name for field in dataclasses.fields(Bootstrap)]


def _deliver(table: pl.DataFrame, options: Namespace, shown: pl.DataFrame | None = None) -> None:
    if options.out:
        write_table(table, options.out)
    show(table if shown is None else shown, _PREVIEW_ROWS if options.out else None)
    if options.out:
        say(f'Wrote {len(table):,} rows to "{options.out}".')


def _starting_model(options: Namespace) -> DemandModel:
    if not options.intervals and (stray := given(options, _BOOTSTRAP_OPTIONS)):
        raise ValueError(f"{flag(next(iter(stray)))} needs --intervals.")
    if options.file is None and (options.model is None or options.intervals):
        raise ValueError(
            "Name the sales history" + (", which --intervals resamples." if options.model else ", or a --model.")
        )
    if options.model is None:
        return model_from(options)
    if fixed := given(options, MODEL_OPTIONS):
        raise ValueError(f"{flag(next(iter(fixed)))} is part of the saved model, so it cannot be given with --model.")
    return DemandModel.load(options.model)


def _plan(options: Namespace) -> None:
    model, costs, limits = _starting_model(options), costs_from(options), limits_from(options)
    spec, bootstrap = spec_of(model), Bootstrap(**given(options, _BOOTSTRAP_OPTIONS))
    sales = clean_table(read(options.file, options, spec), spec, "history") if options.file else None
    upcoming = read(options.upcoming, options, spec) if options.upcoming else None
    # A saved model is used as it is, unless its options are to be fitted to the history for resampling.
    history = build_history(sales, spec) if sales and (options.intervals or not options.model) else None
    with executor_from(options) as executor:
        fitted = fit_and_warn(history, executor) if history else fit_of(model)
        rows = rows_to_plan(fitted, costs, upcoming, limits)
        inputs = PlanInputs.of(rows, costs, limits)
        if history and options.intervals:
            table = plan_with_intervals(inputs, Refitter.of(history, fitted, rows.terms), bootstrap, executor)
        else:
            table = plan_for(inputs, executor)
    remarks = []
    if upcoming is None and (carried := fitted.driver_columns):
        remarks.append(
            f"{', '.join(carried)}: carried over from each group's latest row. "
            "If they will differ, as after a promotion, give the coming values with --for."
        )
    if options.report:
        from fractile.report.page import write_plan_page
        from fractile.report.series import PlanView

        past = past_sales(fitted, sales, rows.frame) if sales else None
        write_plan_page(options.report, PlanView(inputs, table, past), remarks)
        remarks.append(f'Wrote the report to "{options.report}".')
    _deliver(table, options, table.drop("note"))
    for code, count in count_flags(table):
        say(f"{count:,} of {len(table):,} rows, {code}: {NOTES[code]}")
    for remark in remarks:
        say(remark)


def _fit(options: Namespace) -> None:
    model = model_from(options)
    with executor_from(options) as executor:
        model.fit(read(options.file, options, spec_of(model)), executor=executor)
    if options.save:
        model.save(options.save)
    _deliver(model.summary(), options)
    if options.save:
        say(f'Saved the model to "{options.save}".')


def _backtest(options: Namespace) -> None:
    model, costs = model_from(options), costs_from(options)
    history = read(options.file, options, spec_of(model))
    with executor_from(options) as executor:
        result = backtest(model, history, costs, executor=executor, **given(options, ["folds"]))
    if options.report:
        from fractile.report.page import write_backtest_page

        write_backtest_page(options.report, result)
    _deliver(result.rows, options, result.summary)
    say("Prices are those that were charged; only the orders differ between the methods.")
    for remark in sold_out_remarks(result):
        say(remark)
    if options.time is None:
        say("Without --time, each group's rows were taken to be in time order.")
    if options.report:
        say(f'Wrote the report to "{options.report}".')


def _regress(options: Namespace) -> None:
    from fractile.cli.regress import regress

    regress(options)


def run(options: Namespace) -> None:
    check_outputs(options)
    command = {"plan": _plan, "fit": _fit, "backtest": _backtest, "regress": _regress}[options.command]
    try:
        with commentary():
            command(options)
    except pl.exceptions.PolarsError as error:
        raise ValueError(f"A column cannot be used in the way asked: {str(error).splitlines()[0]}") from error
    except MemoryError as error:
        raise ValueError("This job needs more memory than there is. Use fewer rows or columns.") from error
