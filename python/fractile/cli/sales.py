"""From the sales file to a history: joined, filtered and totalled as the flags or a saved model say."""

from argparse import Namespace
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import polars as pl

from fractile._checks import plain_name
from fractile.cli.options import columns_named, cost_texts, flag, given, read, reading_options
from fractile.cli.terminal import say
from fractile.demand.model import FittedModel, History, Spec, build_history, clean_table
from fractile.files.cells import Conventions
from fractile.files.read import read_file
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

TOTALLING_OPTIONS = ["per", "revenue", "shop", "week_start", "day_start", "where"]
"""Those that a saved model fixes. A newer list may replace its own."""


@dataclass(frozen=True)
class Sales:
    frame: pl.DataFrame
    totals: Totals | None
    """None if the file was a history as it stood."""

    @property
    def account(self) -> list[str]:
        return self.totals.account.sentences if self.totals else []

    def history(self, table: CleanTable, spec: Spec) -> History:
        return build_history(table, spec, self.totals)

    def clean(self, spec: Spec, costs: Sequence[str] = ()) -> CleanTable:
        return clean_table(self.frame, spec, "history", costs)


def _side_lists(options: Namespace, used: list[str], keys: list[str]) -> list[SideList]:
    """A list seldom comes from the till, so only the options that settle its cells apply to it."""
    settings = given(options, ["decimal", "date_order"])
    return [SideList(Path(path).name, read_file(path, used, text=keys, **settings)) for path in options.lists or []]


def _is_number(text: str | None) -> bool:
    try:
        float(text or "")
    except ValueError:
        return False
    return True


def _averaged(options: Namespace, spec: Spec | None) -> list[str]:
    """The columns behind the terms. Categories take their last value, as do costs and limits that are no drivers."""
    if spec is None:
        return [name for name in mentioned_columns(options.drivers or []) if name not in (options.last or [])]
    at_last = set(columns_named(options, None)) - set(mentioned_columns(spec.drivers))
    at_last |= set(spec.categorical)
    return [name for name in mentioned_columns([*spec.given_terms, *spec.lags]) if name not in at_last]


def read_sales(options: Namespace, spec: Spec | None) -> Sales:
    """By the flags. `spec` is None for the command that only totals."""
    if options.per is None and (stray := given(options, ["shop", "week_start", "day_start"])):
        raise ValueError(f"{flag(next(iter(stray)))} needs --per.")
    if options.week_start and options.per != "week":
        raise ValueError("--week-start needs --per week.")
    time, by = options.time or [], list(dict.fromkeys(options.by or []))
    frame = None
    if not (options.lists or given(options, TOTALLING_OPTIONS) or len(time) > 1 or _is_number(options.price)):
        frame = read(options.file, options, spec)
        known = set(map(plain_name, frame.columns))
        if not any(is_expression(text, known) for text in given(options, ["demand", "price"]).values()):
            return Sales(frame, None)

    labels = [*by, *(spec.pool or [] if spec else [])]
    rules = Totalling(
        time=time,
        by=by,
        averaged=[name for name in _averaged(options, spec) if name not in labels],
        **{name: getattr(options, name) for name in ("per", "demand", "price", "revenue", "shop", "where", "sold_out")},
        **given(options, ["week_start", "day_start"]),
    )
    rules = replace(
        rules, lists=_side_lists(options, [*rules.mentioned_columns, *columns_named(options, spec)], labels)
    )
    return _totalled(options, rules, spec, None, frame)


def read_sales_for(model: FittedModel, options: Namespace) -> Sales:
    """As the model's own were. Unless they are to be fitted again, they continue its history."""
    if (rules := model.digest.totalling) is None:
        return Sales(read(options.file, options, model.spec), None)
    return _totalled(options, rules, model.spec, None if options.intervals else model.digest.latest_rows)


def _totalled(
    options: Namespace,
    rules: Totalling,
    spec: Spec | None,
    earlier: pl.DataFrame | None,
    lines: pl.DataFrame | None = None,
) -> Sales:
    """`lines` are the file's, if it has been read already."""
    # A model that is saved must keep the columns that a later plan may name as costs.
    keeps_all, named = options.command == "fit", columns_named(options, spec)
    keys = [*rules.by, *(spec.pool or [] if spec else [])]
    if lines is None:
        lines = read_file(
            options.file,
            [*named, *rules.mentioned_columns],
            extent="whole" if rules.per is None else "all but identifiers" if keeps_all else "used",
            **reading_options(options, keys),
        )
    columns = [*lines.columns, *(name for side in rules.lists for name in side.frame.columns)]
    if (
        isinstance(rules.price, str)
        and _is_number(rules.price)
        and plain_name(rules.price) not in map(plain_name, columns)
    ):
        rules = replace(rules, price=float(rules.price))
    others = [*named, *_worth_saving(lines, rules)] if keeps_all else named
    drivers = mentioned_columns([*spec.given_terms, *spec.lags] if spec else options.drivers or [])
    conventions = Conventions(options.decimal, options.date_order, frozenset(map(plain_name, keys)))
    totals = make_history(lines, rules, others, earlier, cost_texts(options), drivers=drivers, conventions=conventions)
    for sentence in totals.account.sentences:
        say(sentence)
    return Sales(totals.history, totals)


def _worth_saving(lines: pl.DataFrame, rules: Totalling) -> list[str]:
    """Not money for a whole line, which a later plan would take to be for one unit."""
    spelt = respelt(lines, rules.named_columns)
    if rules.per is None or rules.demand is None or not {rules.demand, *rules.by} <= set(spelt.columns):
        return lines.columns
    groups = Distinct.of([spelt[name] for name in rules.by]).codes if rules.by else pl.zeros(len(lines), eager=True)
    return [column.name for column in lines if not is_for_whole_line(column, spelt[rules.demand], groups)]


def with_newer_lists(model: FittedModel, options: Namespace) -> FittedModel:
    """A saved model with the lists of this run, if it names any, in place of its own."""
    if not options.lists:
        return model
    spec, digest = model.spec, model.digest
    time = [spec.time] if spec.time else []
    plain = Totalling(per=None, time=time, by=spec.by, demand=spec.demand, price=spec.price, revenue=None)
    rules = replace(digest.totalling or plain, lists=_side_lists(options, columns_named(options, spec), spec.by))
    if options.file is None:
        rules = _joined_to_groups(rules, model)
    return with_totalling(model, rules)


def _joined_to_groups(rules: Totalling, model: FittedModel) -> Totalling:
    """With the lists' keys, where there are no lines to find them by. A list's price counts if the saved one's did."""
    groups = pick(model.digest.latest_rows, [*rules.by, *rules.time[:1]])
    saved = model.digest.totalling.lists if model.digest.totalling else []
    own = [name for name in rules.figures if not any(name in side.frame.columns for side in saved)]
    lists = [with_keys(side, [*groups.columns, *own], rules, Account()) for side in rules.lists]
    for side in lists:
        matches(side, groups, rules)  # It refuses a list that needs a further key.
    return replace(rules, lists=lists)


def within_filter(upcoming: pl.DataFrame, model: FittedModel) -> pl.DataFrame:
    """The upcoming rows without those of the groups that `--where` leaves out, which are not new."""
    rules, by = model.digest.totalling, model.spec.by
    keys = pick(spelt := respelt(upcoming, by), [name for name in by if name in spelt.columns])
    if not (rules and rules.where and by and keys.width == len(by)):
        return upcoming
    is_outside = np.zeros(len(keys), dtype=bool)
    if rules.groups_left_out is not None:
        is_outside = first_match(keys, rules.groups_left_out, by) >= 0
    if set(map(plain_name, mentioned_columns([rules.where])[1:] or [rules.where])) <= set(map(plain_name, by)):
        with suppress(ValueError):  # A key may be a number in the sales, and text here.
            is_outside |= ~rows_where(rules.where, keys).fill_null(False).to_numpy()
    is_outside &= model.group_index(keys) < 0
    if is_outside.all():
        raise ValueError(f"No upcoming row is of a group that meets the condition {rules.where}.")
    if is_outside.any():
        say(f"Left out {counted(int(is_outside.sum()), 'upcoming row')} of groups outside the filter {rules.where}.")
    return upcoming.filter(~is_outside)


def with_totalling(model: FittedModel, rules: Totalling) -> FittedModel:
    return replace(model, digest=replace(model.digest, totalling=rules))
