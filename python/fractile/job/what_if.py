"""A price, an order or a driver that the user has in mind, valued beside the plan."""

import re
from argparse import Namespace
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from fractile._checks import did_you_mean, plain_name, quoted
from fractile._types import Floats, Mask
from fractile.files.cells import FLAG_WORDS
from fractile.job.objects import assignments
from fractile.job.planning import PlanRun
from fractile.planning.plan import given_decisions, rows_to_plan, texts_of
from fractile.planning.problem.values import RowValues
from fractile.report.cells import formatted_like
from fractile.tables.columns import amounts, is_text, unnamed
from fractile.tables.expressions import columns_behind, mentioned_columns, rows_where
from fractile.tables.frames import pick, respelt

_COMPARED = ["price", "order", "expected_demand", "expected_profit", "in_stock_probability"]
# A smaller relative change in a row that was not chosen is rounding error.
_UNCHANGED = 1e-6


@dataclass(frozen=True)
class WhatIf:
    """The rows that a change bears on, each with the plan's figures and its own, and remarks on the whole."""

    table: pl.DataFrame
    """The comparison, followed by the columns that --show asks for."""
    planned: pl.DataFrame
    changed: pl.DataFrame
    """The same rows of the plan, and with the changes, each as a plan's table."""
    shown: pl.DataFrame
    compared: list[str]
    """The columns of a plan that are set side by side."""
    remarks: list[str]


def _value_of(text: str, rows: RowValues) -> pl.Series:
    """Return a number, a label in single quotes, yes or no, or an expression, for each row."""
    constant: float | str | None = FLAG_WORDS.get(text.lower())
    if label := re.fullmatch(r"'((?:[^']|'')*)'", text):
        constant = label[1].replace("''", "'")
    elif re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)", text):
        constant = float(text)
    return unnamed(rows.column(text)) if constant is None else pl.repeat(constant, len(rows), eager=True)


def _with_column_set(frame: pl.DataFrame, name: str, values: pl.Series, is_chosen: Mask) -> pl.DataFrame:
    """Return the rows with a column replaced by `values` in the chosen ones."""
    old = unnamed(frame[name])
    if is_text(values) and old.dtype.is_numeric() and old.count():
        raise ValueError(f'"{name}" holds numbers, so --set cannot give it a label.')
    if not is_text(values) and old.dtype != pl.Float64 and (values.cast(pl.Float64) % 1 == 0).all():
        values = values.cast(pl.Int64)
    old = old.cast(pl.String) if is_text(old) else old
    return frame.with_columns(pl.when(pl.Series(is_chosen)).then(values).otherwise(old).alias(name))


def _chosen_rows(condition: str | None, frame: pl.DataFrame) -> Mask:
    """Mark the rows that meet the condition of --only, or all if there is none. Raise if none does."""
    if condition is None:
        return np.ones(len(frame), dtype=bool)
    if not (is_chosen := rows_where(condition, frame).fill_null(False).to_numpy()).any():
        spelt = respelt(frame, names := mentioned_columns([condition]))
        labels = [
            one for name in names if name in spelt and is_text(spelt[name]) for one in unnamed(spelt[name]).unique()
        ]
        hints = [did_you_mean(word, filter(None, labels)) for word in re.findall(r"'([^']+)'", condition)]
        raise ValueError(f"No planned row meets the condition {condition}. {next(filter(None, hints), '')}".rstrip())
    return is_chosen


def what_if_beside(run: PlanRun, options: Namespace) -> WhatIf:
    """Value the changes of --set in the rows of --only. Other prices stay as planned, and open orders adapt."""
    model, plan, valuer, frame = run.model, run.table, run.valuer, run.rows.frame
    # In an expression, price is the current one, as it is in a cost. The order has no value but the plan's.
    known = RowValues(frame if "order" in frame else frame.with_columns(plan["order"]), run.rows.price_column)
    is_chosen = _chosen_rows(options.only, known.frame)
    used = [*model.driver_columns, *columns_behind(texts_of(valuer.costs, valuer.limits, valuer.supply), frame.columns)]
    fixed = set(map(plain_name, [*model.spec.by, model.spec.time or "", model.spec.price]))
    settable = set(map(plain_name, used)) - fixed
    columns = {plain_name(name): name for name in frame.columns if plain_name(name) in settable}
    decisions: dict[str, Floats] = {"price": plan["price"].to_numpy(), "order": np.full(len(plan), np.nan)}
    for name, text in assignments(options.set):
        values, plain = _value_of(text, known), plain_name(name)
        if (decision := "price" if plain == plain_name(model.spec.price) else plain) in decisions:
            given = RowValues(amounts(values.alias(decision)).set(pl.Series(~is_chosen), None).to_frame(), "")
            new = given_decisions(decision, decision, given)
            decisions[decision] = np.where(np.isnan(new), decisions[decision], new)
        elif plain in columns:
            frame = _with_column_set(frame, columns[plain], values, is_chosen)
        else:
            choices = [*decisions, *columns.values()]
            hint = did_you_mean(name, choices) or "For a promotion, the job needs its column among --drivers."
            raise ValueError(f'The plan does not depend on "{name}". --set can change {quoted(choices)}. {hint}')
    rows = run.rows
    if frame is not rows.frame:
        rows = replace(rows_to_plan(model, frame, run.texts, 1), is_later_period=rows.is_later_period)
    return _beside_plan(run, valuer.value(rows, decisions["price"], decisions["order"])[1], is_chosen)


def _beside_plan(run: PlanRun, other: pl.DataFrame, is_chosen: Mask) -> WhatIf:
    """Lay the `other` plan out beside the job's, for the chosen rows and those that they move."""
    plan, inputs = run.table, run.solution.inputs
    before, after = (pick(table, ["order", "expected_demand", "expected_profit"]).to_numpy() for table in (plan, other))
    is_moved = ~np.isclose(before, after, rtol=_UNCHANGED, equal_nan=True).all(axis=1)
    if not (run.model.rivals or inputs.shared or inputs.suppliers.minimum.any()):
        series = run.rows.series_index
        is_moved &= np.isin(series, series[is_chosen]) & bool(inputs.chains or run.model.spec.lags)
    is_listed = is_chosen | is_moved
    compared = [*_COMPARED, "expected_waste", "service_after_arrival"] if inputs.simulated else _COMPARED
    pairs = [column for name in compared for column in (plan[name].alias(f"plan_{name}"), other[name])]
    change = (other["expected_profit"] - plan["expected_profit"]).alias("profit_change")
    keys = other[:, : other.columns.index("price")]
    table = pl.DataFrame([*keys, *pairs, change, other["flags"], other["note"]]).filter(is_listed)
    known = table.filter(pl.col("profit_change").is_not_null())
    old, new, gain = formatted_like(
        [float(known[name].sum()) for name in ("plan_expected_profit", "expected_profit", "profit_change")],
        "expected_profit",
    )
    remarks = [f"These rows' expected profit goes from {old} in the plan to {new}, a change of {gain}."]
    if others := int(np.sum(is_moved & ~is_chosen)):
        remarks.append(
            f"That includes {others:,} other rows, which share customers, stock or a limit with those chosen."
        )
    if len(known) < len(table):
        remarks.append(f"It leaves out {len(table) - len(known):,} rows that cannot be valued; see their flags.")
    if inputs.simulated:
        remarks.append(
            "That is the profit of the planned periods alone. An order also bears on later ones: see "
            "expected_waste and service_after_arrival."
        )
    if run.model.spec.price in run.model.spec.lags and not plan["price"].equals(other["price"]):
        remarks.append(
            "A lag of the price keeps its current value, as in a plan. To allow for it, give the prices with --for."
        )
    shown = pl.DataFrame([one.filter(is_listed) for one in run.shown])
    return WhatIf(
        pl.DataFrame([*table, *shown]), plan.filter(is_listed), other.filter(is_listed), shown, compared, remarks
    )
