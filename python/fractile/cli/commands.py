"""The planner's commands."""

import dataclasses
from argparse import Namespace

import polars as pl

from fractile._checks import plain_name, quoted
from fractile.cli.options import (
    MODEL_OPTIONS,
    check_outputs,
    cost_texts,
    costs_from,
    flag,
    given,
    limits_from,
    model_from,
    read,
    supply_from,
)
from fractile.cli.overview import explain_flags, explain_prices, is_too_long, name_periods, show_overview
from fractile.cli.sales import (
    TOTALLING_OPTIONS,
    Sales,
    read_sales,
    read_sales_for,
    supply_within_filter,
    with_newer_lists,
    with_totalling,
    within_filter,
)
from fractile.cli.suggest.command import suggestion
from fractile.cli.terminal import commentary, say, show
from fractile.cli.workers import executor_from
from fractile.demand.model import (
    DemandModel,
    FittedModel,
    caught_up,
    fit_and_warn,
    fit_of,
    model_of,
    past_sales,
    skipped_days,
    spec_of,
)
from fractile.evaluation.backtest import backtest, horizon_remark, sold_out_remarks
from fractile.evaluation.intervals import Bootstrap, plan_with_intervals
from fractile.files.write import write_table
from fractile.planning.output.carried_values import about_carried_values
from fractile.planning.output.table import plan_table
from fractile.planning.plan import outlook_of, rows_to_plan, texts_of
from fractile.planning.problem.risk import Risk
from fractile.planning.search.inputs import PlanInputs
from fractile.report.changes import Changes
from fractile.report.reading import for_reading
from fractile.report.remarks import about_options
from fractile.report.safety import SafetyCosts
from fractile.tables.expressions import columns_behind
from fractile.tables.frames import require_columns
from fractile.tables.terms import Term

# When the whole table goes to a file, the terminal shows this many rows of it.
_PREVIEW_ROWS = 12
_BOOTSTRAP_OPTIONS = [field.name for field in dataclasses.fields(Bootstrap)]


def _deliver(table: pl.DataFrame, options: Namespace, shown: pl.DataFrame | None = None) -> None:
    """Write a table to the file of --out, if there is one, and print it or `shown` in its place."""
    if options.out:
        write_table(table, options.out)
    show(table if shown is None else shown, _PREVIEW_ROWS if options.out else None)
    if options.out:
        say(f'Wrote {len(table):,} rows to "{options.out}".')


def _saved_model(options: Namespace) -> FittedModel | None:
    """Load the model of --model, if one is named, and raise if other flags contradict it."""
    if not options.intervals and (stray := given(options, _BOOTSTRAP_OPTIONS)):
        raise ValueError(f"{flag(next(iter(stray)))} needs --intervals.")
    if options.file is None and (options.model is None or options.intervals):
        raise ValueError(
            "Name the sales history" + (", which --intervals resamples." if options.model else ", or a --model.")
        )
    if options.model is None:
        return None
    if fixed := given(options, [*MODEL_OPTIONS, *TOTALLING_OPTIONS]):
        raise ValueError(f"{flag(next(iter(fixed)))} is part of the saved model, so it cannot be given with --model.")
    return with_newer_lists(fit_of(DemandModel.load(options.model)), options)


def _model_and_sales(options: Namespace) -> tuple[DemandModel, Sales]:
    """Read the sales file, and make the unfitted model that the flags describe."""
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
        say(f"warning: The plan is from the saved model alone, which cannot follow this file's newer rows. {error}")
        return model
    say("The saved model follows the level of any newer periods. To learn their prices and patterns, fit it again.")
    for message in update.warnings:
        say(f"warning: {message}")
    return update.model


def _plan(options: Namespace) -> None:
    """Run `fractile plan`: fit or load a model, plan, and write the table, the page and the remarks."""
    saved, costs, limits = _saved_model(options), costs_from(options), limits_from(options)
    risk = Risk.of(options.worst_share, options.risk_weight)
    bootstrap, sales = Bootstrap(**given(options, _BOOTSTRAP_OPTIONS)), None
    if saved:
        spec, sales = saved.spec, read_sales_for(saved, options) if options.file else None
    else:
        model, sales = _model_and_sales(options)
        spec = spec_of(model)
    supply = supply_from(options, spec)
    texts = texts_of(costs, limits, supply)
    cleaned = sales.clean(spec, cost_texts(options)) if sales else None
    upcoming = read(options.upcoming, options, spec) if options.upcoming else None
    # A saved model is not fitted again, unless its options are to be fitted to the history for resampling.
    history = sales.history(cleaned, spec) if sales and cleaned and (options.intervals or not saved) else None
    with executor_from(options) as executor:
        if history:
            fitted = fit_and_warn(history, executor)
        else:
            assert saved
            fitted = _brought_up_to_date(saved, sales, cost_texts(options))
        upcoming = None if upcoming is None else within_filter(upcoming, fitted)
        rows = rows_to_plan(fitted, upcoming, texts, 1 if options.periods is None else options.periods)
        outlook = outlook_of(fitted, rows, limits, supply_within_filter(supply, fitted))
        solution = PlanInputs.of(rows, costs, limits, risk, outlook=outlook).solve(executor)
        if history and options.intervals:
            table = plan_with_intervals(solution, history, fitted, bootstrap, executor)
        else:
            table = plan_table(solution)
        safety = SafetyCosts.of(solution, executor) if risk and options.report else None
    remarks = (
        _about_next_periods(fitted, rows.frame, texts)
        if upcoming is None
        else _about_unread_prices(fitted, upcoming, texts)
    )
    remarks += solution.inputs.remarks + about_carried_values(solution, costs) + about_options(solution)
    changes = Changes.of(solution, table)
    if options.report:
        from fractile.report.page import periods_to_show, write_plan_page
        from fractile.report.series import PlanView

        past = past_sales(fitted, cleaned, rows.frame, periods_to_show(len(rows.frame))) if cleaned else None
        view = PlanView(solution, table, past, safety)
        write_plan_page(options.report, view, changes, remarks, sales.account if sales else [], fitted)
        remarks.append(f'Wrote the report to "{options.report}".')
    _deliver_plan(table, options)
    explain_prices(table, changes)
    for remark in remarks:
        say(remark)


def _about_next_periods(model: FittedModel, rows: pl.DataFrame, texts: list[str]) -> list[str]:
    """Return remarks that name the planned periods, and say where their drivers' values came from."""
    rules = model.digest.totalling
    remarks = [name_periods(rows[model.spec.time], rules.per if rules else None)] if model.spec.time else []
    if model.spec.time and (closed := skipped_days(model, rows[model.spec.time])):
        remarks.append(f"Not planned where the shop has always been closed then: {', '.join(closed)}.")
    listed = [name for side in (rules.lists if rules else []) for name in side.frame.columns]
    patterns = [] if model.digest.repeating is None else model.digest.repeating.columns
    if repeated := [
        name for name in patterns if name in (model.spec.price, *model.driver_columns, *columns_behind(texts, patterns))
    ]:
        remarks.append(
            f"{', '.join(repeated)}: continued as in the last day or week, in each group where that pattern repeats. "
            "In any other, the latest value stands. To change them, give the coming values with --for."
        )
    drivers = [name for name in model.driver_columns if name not in repeated]
    if special := [name for name in model.digest.passing_marks if name in drivers]:
        remarks.append(
            f"{', '.join(special)}: blank in the coming periods, as in any ordinary one"
            f"{', unless a list has their dates' if set(listed).intersection(special) else ''}. "
            "To plan a special one, give its value with --for."
        )
    if carried := [name for name in drivers if name not in special]:
        remarks.append(
            f"{', '.join(carried)}: carried over from each group's latest row"
            f"{'' if set(listed).isdisjoint(carried) else ', unless a list has the coming values'}. "
            "If they will differ, as after a promotion, give the coming values with --for."
        )
    return remarks


def _about_unread_prices(model: FittedModel, upcoming: pl.DataFrame, texts: list[str]) -> list[str]:
    """Return a warning if the upcoming rows lack the price, and have unused numbers that may be meant for it."""
    used = [*model.spec.named_columns, *model.driver_columns, *columns_behind(texts, upcoming.columns)]
    numeric = {plain_name(column.name): column.name for column in upcoming if column.dtype.is_float()}
    unused = [name for plain, name in numeric.items() if plain not in map(plain_name, used)]
    if not unused or plain_name(model.spec.price) in map(plain_name, upcoming.columns):
        return []
    return [
        f"warning: Nothing uses {quoted(unused)} in the file of --for, and each price is the group's latest. "
        f'To give the coming prices, name their column "{model.spec.price}".'
    ]


def _deliver_plan(table: pl.DataFrame, options: Namespace) -> None:
    """Write a plan to the file of --out, and print it, or an overview of it if it is long."""
    if not is_too_long(table):
        _deliver(table, options, for_reading(table))
        explain_flags(table)
        return
    if options.out:
        write_table(table, options.out)
    show_overview(table)
    explain_flags(table)
    if options.out:
        say(f'Wrote all {len(table):,} rows to "{options.out}".')
    else:
        say(f"For all {len(table):,} rows, add --out plan.csv or --report plan.html, or pipe the output.")


def _totals(options: Namespace) -> None:
    """Run `fractile totals`, which sums receipt lines into a history."""
    if options.per is None:
        raise ValueError("Name the period with --per: hour, day, week or month.")
    history = read_sales(options, None).frame
    require_columns(history, options.last or [])
    for term in options.drivers or []:
        Term.read(term, history, categorical=False)
    if options.out or not is_too_long(history):
        _deliver(history, options)
    else:
        show(history, _PREVIEW_ROWS)
        say(f"For all {len(history):,} rows, add --out history.csv, or pipe the output.")


def _fit(options: Namespace) -> None:
    """Run `fractile fit`, which fits a demand model, prints its summary, and may save it."""
    model, sales = _model_and_sales(options)
    with executor_from(options) as executor:
        history = sales.history(sales.clean(spec_of(model)), spec_of(model))
        model = model_of(fit_and_warn(history, executor), DemandModel)
    if options.save:
        model.save(options.save)
    _deliver(model.summary(), options)
    if options.save:
        say(f'Saved the model to "{options.save}".')


def _backtest(options: Namespace) -> None:
    """Run `fractile backtest`, and write its summary, its rows and its page."""
    costs, limits = costs_from(options), limits_from(options)
    model, sales = _model_and_sales(options)
    with executor_from(options) as executor:
        result = backtest(
            model,
            sales.frame,
            costs,
            limits=limits,
            supply=supply_from(options, spec_of(model)),
            executor=executor,
            **given(options, ["folds", "periods", "gap", "since", "own_orders"]),
        )
    if options.report:
        from fractile.report.page import write_backtest_page

        write_backtest_page(options.report, result, sales.account)
    _deliver(result.rows, options, result.summary)
    say(horizon_remark(result))
    say("Prices are those that were charged; only the orders differ between the methods.")
    if options.own_orders and options.per:
        say(f"Your own orders are not summed: each {options.per} has its last value of {quoted([options.own_orders])}.")
    for remark in sold_out_remarks(result):
        say(remark)
    if options.time is None:
        say("Without --time, each group's rows were taken to be in time order.")
    if options.report:
        say(f'Wrote the report to "{options.report}".')


def _regress(options: Namespace) -> None:
    """Run `fractile regress`, whose imports are slow and so are put off until here."""
    from fractile.cli.regress import regress

    regress(options)


def _names_no_column(options: Namespace) -> bool:
    """Tell whether a file was given without the flags for its columns, so that those are to be suggested."""
    return (
        options.command != "regress"
        and options.file
        and not given(options, ["demand", "price", "revenue", "model"])
        and not (options.per and options.time and options.command == "totals")
    )


def run(options: Namespace, arguments: list[str]) -> None:
    """Run the parsed command, and turn failures of polars or of memory into messages for the user."""
    check_outputs(options)
    commands = {"plan": _plan, "fit": _fit, "backtest": _backtest, "totals": _totals, "regress": _regress}
    try:
        with commentary():
            if _names_no_column(options):
                raise suggestion(options, arguments)
            commands[options.command](options)
    except pl.exceptions.PolarsError as error:
        raise ValueError(f"A column cannot be used in the way asked: {str(error).splitlines()[0]}") from error
    except MemoryError as error:
        raise ValueError("This job needs more memory than there is. Use fewer rows or columns.") from error
