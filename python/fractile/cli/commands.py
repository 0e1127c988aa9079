"""The planner's commands. Each builds a job, has it run, and prints and writes its results."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial

import polars as pl

from fractile._checks import quoted
from fractile.cli.outputs import check_outputs
from fractile.cli.overview import (
    explain_flags,
    explain_orders,
    explain_prices,
    is_too_long,
    show_overview,
    show_what_if,
)
from fractile.cli.suggest.command import shell_quote, suggestion
from fractile.cli.terminal import commentary, print_result, say, show
from fractile.cli.workers import executor_from
from fractile.evaluation.backtest import horizon_remark, sold_out_remarks
from fractile.files.patterns import is_pattern
from fractile.files.write import write_table
from fractile.job import listings
from fractile.job.job_file import write_job_file
from fractile.job.options import given
from fractile.job.planning import backtest_job, fit_job_model, make_plan, total_sales
from fractile.job.public import job_from_flags, options_of, values_of
from fractile.job.review import review_plan
from fractile.job.what_if import what_if_beside
from fractile.report.changes import Changes
from fractile.report.reading import for_reading, with_names_in_front
from fractile.report.review import misses_for_reading, summary_as_text, write_review_page

# When the whole table goes to a file, the terminal shows this many rows of it.
_PREVIEW_ROWS = 12


def _deliver(table: pl.DataFrame, options: Namespace, shown: pl.DataFrame | None = None) -> None:
    """Write a table to the file of --out, if there is one, and print it or `shown` in its place."""
    if options.out:
        write_table(table, options.out)
    show(table if shown is None else shown, _PREVIEW_ROWS if options.out else None)
    if options.out:
        say(f'Wrote {len(table):,} rows to "{options.out}".')


def _plan(options: Namespace) -> None:
    """Run `fractile plan`: fit or load a model, plan, and write the table, the order list, the page and the remarks."""
    run = make_plan(options, partial(executor_from, options))
    table, changes, totals = run.table, Changes.of(run.solution, run.table), listings.plan_totals(run, options)
    orders = listings.order_list(run, options) if options.orders else None
    if options.report:
        listings.write_plan_report(run, options.report, changes, totals)
    if options.out:
        write_table(run.whole, options.out, None if totals is None else {"Plan": run.whole, "Totals": totals})
    if orders:
        write_table(orders.lines, options.orders, orders.by_supplier())
    named = with_names_in_front(table, run.shown, run.model.spec.by)
    if is_too_long(table):
        show_overview(named)
    else:
        show(for_reading(named), _PREVIEW_ROWS if options.out else None)
    if totals is not None:
        print_result("")
        show(totals)
    if options.out:
        say(f'Wrote {"all " if is_too_long(table) else ""}{len(table):,} rows to "{options.out}".')
    explain_flags(table)
    if is_too_long(table) and not options.out:
        say(f"For all {len(table):,} rows, add --out plan.csv or --report plan.html, or pipe the output.")
    explain_prices(table, changes)
    for remark in run.remarks:
        say(remark)
    if totals is not None and not run.solution.inputs.is_decision.all():
        say("The totals include the orders of later periods, which are expectations and are in no order list.")
    if orders:
        explain_orders(orders, table, options.orders)
    if options.report:
        say(f'Wrote the report to "{options.report}".')


def _review(options: Namespace) -> None:
    """Run `fractile review`, and write its summary, its misses, its rows and its page."""
    review, sales = review_plan(options, options.old_plan)
    if options.report:
        write_review_page(options.report, review, sales.account)
    if options.out:
        write_table(review.rows, options.out)
    if len(review.summary):
        show(summary_as_text(review))
    if len(review.misses):
        print_result("")
        show(misses_for_reading(review), _PREVIEW_ROWS)
    print_result("\n".join(["", *review.remarks] if len(review.summary) else review.remarks))
    if options.out:
        say(f'Wrote {len(review.rows):,} rows to "{options.out}".')
    if options.report:
        say(f'Wrote the report to "{options.report}".')


def _what_if(options: Namespace) -> None:
    """Run `fractile what-if`, which values the user's changes beside the plan."""
    if not options.set:
        raise ValueError('Say what you have in mind with --set, such as --set "price = 1.99" or --set "order = 24".')
    run = make_plan(options, partial(executor_from, options))
    result = what_if_beside(run, options)
    if options.out:
        write_table(result.table, options.out)
    show_what_if(result, run.model.spec.by, _PREVIEW_ROWS if options.out else None)
    if options.out:
        say(f'Wrote {len(result.table):,} rows to "{options.out}".')
    explain_flags(result.changed)
    for remark in [*run.warnings, *result.remarks]:
        say(remark)


def _totals(options: Namespace) -> None:
    """Run `fractile totals`, which sums receipt lines into a history."""
    history = total_sales(options)
    if options.out or not is_too_long(history):
        _deliver(history, options)
    else:
        show(history, _PREVIEW_ROWS)
        say(f"For all {len(history):,} rows, add --out history.csv, or pipe the output.")


def _fit(options: Namespace) -> None:
    """Run `fractile fit`, which fits a demand model, prints its summary, and may save it."""
    model = fit_job_model(options, partial(executor_from, options))
    if options.save:
        model.save(options.save)
    _deliver(model.summary(), options)
    if options.save:
        say(f'Saved the model to "{options.save}".')


def _backtest(options: Namespace) -> None:
    """Run `fractile backtest`, and write its summary, its rows and its page."""
    result, sales = backtest_job(options, partial(executor_from, options))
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


_COMMANDS: dict[str, Callable[[Namespace], None]] = {
    "plan": _plan,
    "review": _review,
    "what-if": _what_if,
    "totals": _totals,
    "fit": _fit,
    "backtest": _backtest,
}


def _names_no_column(options: Namespace) -> bool:
    """Tell whether a file was given without the flags for its columns, so that those are to be suggested."""
    named = given(options, ["price", "revenue", "model", *(["demand"] if options.wide is None else [])])
    return bool(options.sales and not named and not (options.per and options.time and options.command == "totals"))


def _run_job(parsed: Namespace, arguments: list[str]) -> None:
    """Build the job that the flags and any job file describe, run the command on it, and save it if that is asked."""
    command, old_plan = parsed.command, given(parsed, ["old_plan"])
    job_files = [name for name in parsed.sales or [] if name.lower().endswith(".toml")]
    if len(job_files) > 1:
        raise ValueError(f"Name one job file, not {quoted(job_files)}.")
    parsed.sales = [name for name in parsed.sales or [] if name not in job_files] or None
    flags = given(parsed, set(vars(parsed)) - {"command", "old_plan"})
    job = job_from_flags(command, flags, next(iter(job_files), None))
    options = Namespace(**vars(options_of(job, command, flags)), **old_plan)
    check_outputs(options, [*job_files, *old_plan.values()])
    if _names_no_column(options):
        raise suggestion(options, parsed if options.wide and not job_files else options, arguments)
    _COMMANDS[command](options)
    if path := flags.get("save_job"):
        write_job_file(values_of(job), path)
        say(f'Saved the job to "{path}". To run it again: fractile {command} {shell_quote(path)}')
        if len(options.sales or []) > 1 and not any(map(is_pattern, options.sales)):
            say(
                f"warning: The job has a list of {len(options.sales):,} files, so it will not see newer exports. For "
                'those, save it with a pattern in quotes, such as "exports/*.csv".'
            )


def run(parsed: Namespace, arguments: list[str]) -> None:
    """Run the parsed command, and turn failures of polars or of memory into messages for the user."""
    try:
        with commentary():
            if parsed.command == "regress":
                from fractile.cli.regress import regress  # Its imports are slow.

                check_outputs(parsed, [parsed.file])
                regress(parsed)
            else:
                _run_job(parsed, arguments)
    except pl.exceptions.PolarsError as error:
        raise ValueError(f"A column cannot be used in the way asked: {str(error).splitlines()[0]}") from error
    except MemoryError as error:
        raise ValueError("This job needs more memory than there is. Use fewer rows or columns.") from error
