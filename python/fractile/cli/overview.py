"""Summaries of a plan for the terminal."""

import sys

import numpy as np
import polars as pl

from fractile.cli.terminal import print_result, say, show
from fractile.job.what_if import WhatIf
from fractile.planning.output.notes import BARELY_MOVED, KEPT, NOTES
from fractile.planning.output.order_list import OrderList
from fractile.report.cells import formatted, formatted_like
from fractile.report.changes import RANGE_CHANCE, Changes, shelf_changes
from fractile.report.reading import (
    count_flags,
    for_reading,
    gravest_first,
    naming_columns,
    needs_attention,
    own_words,
    with_names_in_front,
)
from fractile.tables.frames import beside, pick
from fractile.tables.totals.account import counted

# A terminal shows a plan in full up to about two screens. Of a longer one it shows only some rows that need attention.
_MAX_FULL_PLAN_ROWS, _MAX_ATTENTION_ROWS = 80, 20
# At most this many rows have their row-specific note printed, such as a price to test.
_MAX_ROW_NOTES = 5


def is_too_long(plan: pl.DataFrame) -> bool:
    """Return whether a table has too many rows to print on a terminal. Output to a pipe or file is never cut."""
    return len(plan) > _MAX_FULL_PLAN_ROWS and sys.stdout.isatty()


def show_overview(plan: pl.DataFrame) -> None:
    """Print a plan's totals, and a selection of the rows that need attention.

    Rows are picked from each combination of flags in turn, largest orders first, so that a common flag hides no other.
    """
    flagged = plan.filter(needs_attention(plan)).sort("order", descending=True, maintain_order=True)
    order, recent, profit = (
        formatted(plan.select(name).sum()[name])[0] for name in ("order", "recent_demand", "expected_profit")
    )
    print_result(f"Planned {plan['order'].count():,} of {len(plan):,} rows.")
    print_result(
        f"Total order {order}" + (f", against recent demand of {recent}." if plan["recent_demand"].count() else ".")
    )
    print_result(f"Expected profit {profit}.")
    if len(flagged):
        print_result(f"\nRows that need attention: {len(flagged):,}, some of each kind, the gravest first.")
        flagged = flagged[gravest_first(flagged)]
        turn = pl.int_range(pl.len()).over("flags")
        is_shown = turn.rank("ordinal") <= _MAX_ATTENTION_ROWS
        show(for_reading(flagged.sort(~is_shown, maintain_order=True)), _MAX_ATTENTION_ROWS)


def explain_flags(plan: pl.DataFrame) -> None:
    """Print to standard error each flag's count and meaning, then the first few row-specific notes of the plan."""
    for code, count in count_flags(plan):
        say(f"{count:,} of {len(plan):,} rows, {code}: {NOTES[code]}")
    words = own_words(plan).str.replace(BARELY_MOVED, KEPT, literal=True).str.split(KEPT).list.first().str.strip_chars()
    keys, rows = pick(plan, naming_columns(plan)), np.flatnonzero(words != "")
    # What a flag goes on to say comes before remarks on holidays.
    rows = rows[gravest_first(plan[rows])] if len(rows) else rows
    for row in rows[:_MAX_ROW_NOTES].tolist():
        say(f"{' '.join(formatted(column[[row]])[0] for column in keys) or 'The plan'}: {words[row]}")
    if len(rows) > _MAX_ROW_NOTES:
        say(f"The column note, which --out writes, has the like for {len(rows) - _MAX_ROW_NOTES:,} more.")


def explain_prices(plan: pl.DataFrame, changes: Changes) -> None:
    """Print to standard error how many prices change, the expected gain, and how many uncertainty holds back."""
    if count := changes.rises + changes.cuts:
        words = f"{count:,} of {len(plan):,} prices change: {changes.rises:,} up and {changes.cuts:,} down."
        if changes.gain is not None:
            gain, low, high = formatted_like([changes.gain, changes.low, changes.high], "expected_gain")
            words += f" The expected gain is {gain} ({RANGE_CHANCE:.0%} range: {low} to {high})."
            words += f" It leaves out {changes.unknown:,} whose gain is not known." if changes.unknown else ""
        say(words)
    is_held, is_changed = plan["note"].str.contains_any([KEPT, BARELY_MOVED]).to_numpy(), shelf_changes(plan) != 0
    if kept := np.sum(is_held & ~is_changed):
        say(f"{kept:,} of {len(plan):,} prices are kept because no gain is sure enough; see --min-confidence.")
    if moved := np.sum(is_held & is_changed):
        say(f"{moved:,} of {len(plan):,} prices move only to meet the limits, as no further gain is sure enough.")


def explain_orders(orders: OrderList, plan: pl.DataFrame, path: str) -> None:
    """Print to standard error what the order list at `path` holds, and which rows of the plan it could not."""
    parts = orders.by_supplier()
    costs = [f"{lines['cost'].sum():,.2f}{f' from {name}' if name else ''}" for name, lines in parts.items()]
    if len(costs) > _MAX_ROW_NOTES:
        costs = [f"{orders.lines['cost'].sum():,.2f} from {len(costs):,} suppliers"]
    said = f'{counted(len(orders.lines), "order")} to "{path}"'
    say(f"Wrote {said}, for {', '.join(costs)}." if costs else f'Nothing is to be ordered, so "{path}" lists nothing.')
    if lacking := plan["order"].null_count():
        say(f"warning: The order list lacks {counted(lacking, 'row')} that could not be planned; see the flags.")


def show_what_if(result: WhatIf, by: list[str], most: int | None) -> None:
    """Print a what-if, with a line for each row as planned and one as changed."""
    cases = []
    for case, table in {"plan": result.planned, "what if": result.changed}.items():
        keys = with_names_in_front(table[:, : table.columns.index("price")], result.shown, by)
        label = pl.repeat(case, len(table), eager=True).alias("case")
        cases.append(beside(keys, pick(table, [*result.compared, "flags"]).insert_column(0, label)))
    alternating = np.arange(2 * len(result.table)).reshape(2, -1).T.ravel()
    show(pl.concat(cases, how="vertical_relaxed")[alternating], most)
