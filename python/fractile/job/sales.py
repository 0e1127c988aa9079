"""Reading of the sales, which are joined, filtered and totalled by period as the options or a saved model say."""

from argparse import Namespace
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np
import polars as pl

from fractile._checks import plain_name
from fractile._types import Mask
from fractile.demand.model import FittedModel, History, Spec, build_history, clean_table
from fractile.files.cells import Conventions
from fractile.files.pieces import Extent
from fractile.job.inputs import read_list
from fractile.job.messages import tell
from fractile.job.objects import TOTALLING_OPTIONS, columns_named, cost_texts
from fractile.job.options import flag, given
from fractile.job.sales_lines import Roles, SalesLines, read_sales_lines
from fractile.planning.problem.supply import TABLES, Supply
from fractile.tables.clean import CleanTable
from fractile.tables.expressions import mentioned_columns, rows_where
from fractile.tables.frames import pick, respelt
from fractile.tables.labels import first_match
from fractile.tables.totals.account import Account, counted
from fractile.tables.totals.doubts import is_for_whole_line
from fractile.tables.totals.keys import Distinct
from fractile.tables.totals.lists import matches, with_keys
from fractile.tables.totals.rules import SideList, Totalling, is_expression
from fractile.tables.totals.steps import Totals, make_history


@dataclass(frozen=True)
class Sales:
    """The sales table, after any joining, filtering and totalling by period."""

    lines: SalesLines
    """What was found in reading the files. Lines that have been totalled are not kept, so its frame is then empty."""
    totals: Totals | None
    """The result of those steps, or None if the rows were used as they stood."""
    account: list[str]
    """The sentences that tell the user what was read, netted and left out."""

    @classmethod
    def told(cls, lines: SalesLines, totals: Totals | None) -> Self:
        """Return the sales, having told the user their account."""
        sentences = []
        for account in [lines.account, *([totals.account] if totals else [])]:
            for sentence in account.sentences:
                sentences.append(lines.located(sentence))
                tell(sentences[-1], is_warning=sentence not in account.overview)
        return cls(lines if totals is None else SalesLines(pl.DataFrame(), lines.account), totals, sentences)

    @property
    def frame(self) -> pl.DataFrame:
        return self.totals.history if self.totals else self.lines.frame

    def history(self, table: CleanTable, spec: Spec) -> History:
        """Return the `History` that a demand model is fitted to, built from the cleaned sales table."""
        with self.lines.locating_errors():
            return build_history(table, spec, self.totals)

    def clean(self, spec: Spec, costs: Sequence[str] = ()) -> CleanTable:
        """Return the sales table checked and cleaned for the model `spec`. `costs` are cost columns or expressions."""
        with self.lines.locating_errors():
            return clean_table(self.frame, spec, "history", costs)


def _read_lookup_tables(options: Namespace, used: list[str], keys: list[str]) -> list[SideList]:
    """Read the lookup tables given by --with, such as of costs. The `keys` columns stay text.

    Such a table seldom comes from the same system as the sales, so of the file options only --decimal and --date-order
    apply to it.
    """
    settings = given(options, ["decimal", "date_order"])
    return [SideList(Path(path).name, read_list(path, used, text=keys, **settings)) for path in options.lists or []]


def _is_number(text: str | None) -> bool:
    try:
        float(text or "")
    except ValueError:
        return False
    return True


def _columns_to_average(options: Namespace, spec: Spec | None) -> list[str]:
    """Return the columns to average within each period when lines are totalled: those that the model's terms use.

    Categorical columns are left out, as are cost and limit columns that are not drivers. They take their last value.
    """
    if spec is None:
        return [name for name in mentioned_columns(options.drivers or []) if name not in (options.last or [])]
    at_last = set(columns_named(options, None)) - set(mentioned_columns(spec.drivers))
    at_last |= set(spec.categorical)
    return [name for name in mentioned_columns([*spec.given_terms, *spec.lags]) if name not in at_last]


def read_sales(options: Namespace, spec: Spec | None) -> Sales:
    """Read the sales file, and join, filter and total it as the options say.

    `spec` describes the demand model, and is None for the `totals` command, which has no model.
    """
    if options.per is None and (stray := given(options, ["shop", "week_start", "day_start"])):
        raise ValueError(f"{flag(next(iter(stray)))} needs --per.")
    if options.week_start and options.per != "week":
        raise ValueError("--week-start needs --per week.")
    time, by = options.time or [], list(dict.fromkeys(options.by or []))
    lines = None
    if spec and not (options.lists or given(options, TOTALLING_OPTIONS) or len(time) > 1 or _is_number(options.price)):
        lines = _read_history(options, spec)
        known = set(map(plain_name, lines.frame.columns))
        if not any(is_expression(text, known) for text in given(options, ["demand", "price"]).values()):
            return Sales.told(lines, None)

    labels = [*by, *(spec.labels if spec else [])]
    rules = Totalling(
        time=time,
        by=by,
        averaged=[name for name in _columns_to_average(options, spec) if name not in labels],
        **{name: getattr(options, name) for name in ("per", "demand", "price", "revenue", "shop", "where", "sold_out")},
        **given(options, ["week_start", "day_start"]),
    )
    rules = replace(
        rules, lists=_read_lookup_tables(options, [*rules.mentioned_columns, *columns_named(options, spec)], labels)
    )
    return _total_sales(options, rules, spec, None, lines)


def _read_history(options: Namespace, spec: Spec) -> SalesLines:
    """Read sales that need no totalling. Only the columns that the options mention must be unambiguous."""
    roles = Roles([spec.time] if spec.time else [], spec.by, spec.demand, [spec.demand, spec.price], is_history=True)
    return read_sales_lines(options, roles, columns_named(options, spec), spec.labels, "whole")


def read_sales_for(model: FittedModel, options: Namespace) -> Sales:
    """Read the sales file for a saved model, totalled by the same rules as the sales that it was fitted to.

    The totals continue the model's history, unless --intervals requires a new fit.
    """
    if (rules := model.digest.totalling) is None:
        return Sales.told(_read_history(options, model.spec), None)
    return _total_sales(options, rules, model.spec, None if given(options, ["intervals"]) else model.digest.latest_rows)


def _total_sales(
    options: Namespace,
    rules: Totalling,
    spec: Spec | None,
    earlier: pl.DataFrame | None,
    read: SalesLines | None = None,
) -> Sales:
    """Build the sales history by the totalling `rules`, and tell what was read and left out.

    `earlier` holds the latest rows of a history to continue, if any. `read` holds the files' rows if they have
    been read already.
    """
    # A model that is saved must keep the columns that a later plan may name as costs.
    keeps_all, named = options.command == "fit", columns_named(options, spec)
    keys = [*rules.by, *(spec.labels if spec else [])]
    if read is None:
        figures = [*rules.figures, *rules.computed.values()]
        roles = Roles(rules.time, rules.by, rules.demand_name, figures, is_history=rules.per is None)
        extent: Extent = "whole" if rules.per is None else "all but identifiers" if keeps_all else "used"
        read = read_sales_lines(options, roles, [*named, *rules.mentioned_columns], keys, extent)
    lines = read.frame
    columns = [*lines.columns, *(name for side in rules.lists for name in side.frame.columns)]
    if (
        isinstance(rules.price, str)
        and _is_number(rules.price)
        and plain_name(rules.price) not in map(plain_name, columns)
    ):
        rules = replace(rules, price=float(rules.price))
    others = [*named, *_columns_worth_saving(lines, rules)] if keeps_all else named
    drivers = mentioned_columns([*spec.given_terms, *spec.lags] if spec else options.drivers or [])
    conventions = Conventions(options.decimal, options.date_order, frozenset(map(plain_name, keys)))
    with read.locating_errors():
        costs = cost_texts(options)
        totals = make_history(lines, rules, others, earlier, costs, drivers=drivers, conventions=conventions)
    return Sales.told(read, totals)


def _columns_worth_saving(lines: pl.DataFrame, rules: Totalling) -> list[str]:
    """Return the columns that a saved model should keep: all except amounts of money for a whole receipt line.

    A later plan would mistake such an amount for a cost of one unit.
    """
    spelt = respelt(lines, rules.named_columns)
    if rules.per is None or rules.demand is None or not {rules.demand, *rules.by} <= set(spelt.columns):
        return lines.columns
    groups = Distinct.of([spelt[name] for name in rules.by]).codes if rules.by else pl.zeros(len(lines), eager=True)
    return [column.name for column in lines if not is_for_whole_line(column, spelt[rules.demand], groups)]


def with_newer_lists(model: FittedModel, options: Namespace) -> FittedModel:
    """Return a saved model with its lookup tables replaced by those of --with, or unchanged if there are none."""
    if not options.lists:
        return model
    spec, digest = model.spec, model.digest
    time = [spec.time] if spec.time else []
    plain = Totalling(per=None, time=time, by=spec.by, demand=spec.demand, price=spec.price, revenue=None)
    rules = replace(
        digest.totalling or plain, lists=_read_lookup_tables(options, columns_named(options, spec), spec.by)
    )
    if options.sales is None:
        rules = _with_join_keys_from_groups(rules, model)
    return with_totalling(model, rules)


def _with_join_keys_from_groups(rules: Totalling, model: FittedModel) -> Totalling:
    """Return the rules with each lookup table's join keys found from the model's groups, when no sales are given.

    A table's price column is used only if the saved model also took it from a lookup table.
    """
    groups = pick(model.digest.latest_rows, [*rules.by, *rules.time[:1]])
    saved = model.digest.totalling.lists if model.digest.totalling else []
    own = [name for name in rules.figures if not any(name in side.frame.columns for side in saved)]
    lists = [with_keys(side, [*groups.columns, *own], rules, Account()) for side in rules.lists]
    for side in lists:
        matches(side, groups, rules)  # It refuses a list that needs a further key.
    return replace(rules, lists=lists)


def within_filter(upcoming: pl.DataFrame, model: FittedModel) -> pl.DataFrame:
    """Return the upcoming rows without the groups that the model's `--where` filter excluded.

    Such groups would otherwise be taken for new ones. Raise a `ValueError` if no row is left.
    """
    if not (is_outside := _outside_filter(upcoming, model)).any():
        return upcoming
    where = model.digest.totalling and model.digest.totalling.where
    if is_outside.all():
        raise ValueError(f"No upcoming row is of a group that meets the condition {where}.")
    tell(
        f"Left out {counted(int(is_outside.sum()), 'upcoming row')} of groups outside the filter {where}.",
        is_warning=True,
    )
    return upcoming.filter(~is_outside)


def supply_within_filter(supply: Supply | None, model: FittedModel) -> Supply | None:
    """Return the supply without the lines of groups that the filter excluded, which would be taken for unknown ones."""
    tables = {name: table for name in TABLES if supply and (table := getattr(supply, name)) is not None}
    return supply and replace(
        supply, **{name: one.filter(~_outside_filter(one, model)) for name, one in tables.items()}
    )


def _outside_filter(rows: pl.DataFrame, model: FittedModel) -> Mask:
    """Mark the rows of groups that the model's `--where` filter excluded."""
    rules, by, is_outside = model.digest.totalling, model.spec.by, np.zeros(len(rows), dtype=bool)
    keys = pick(spelt := respelt(rows, by), [name for name in by if name in spelt.columns])
    if not (rules and rules.where and by and keys.width == len(by)):
        return is_outside
    if rules.groups_left_out is not None:
        is_outside = first_match(keys, rules.groups_left_out, by) >= 0
    if set(map(plain_name, mentioned_columns([rules.where])[1:] or [rules.where])) <= set(map(plain_name, by)):
        with suppress(ValueError):  # A key may be a number in the sales, and text here.
            is_outside |= ~rows_where(rules.where, keys).fill_null(False).to_numpy()
    return is_outside & (model.group_index(keys) < 0)


def with_totalling(model: FittedModel, rules: Totalling) -> FittedModel:
    """Return a copy of the fitted model that stores these totalling rules."""
    return replace(model, digest=replace(model.digest, totalling=rules))
