"""Self-contained HTML reports. Text from users' data is embedded as JSON, and is only ever displayed as text."""

import base64
import html
import json
import os
from dataclasses import dataclass
from importlib.resources import files
from string import Template
from typing import Any

import numpy as np
import polars as pl
from plotly.offline import get_plotlyjs

from fractile._types import Floats, Ints
from fractile.demand.model import FittedModel
from fractile.evaluation.backtest import Backtest, below_cost_remarks, horizon_remark, sold_out_remarks
from fractile.files.atomic import replacing
from fractile.planning.output.notes import NOTES
from fractile.planning.output.sums import order_costs
from fractile.planning.search.shared.steps import SHADOW_COLUMNS
from fractile.report import figures
from fractile.report.cells import formatted, formatted_like, holds_figures
from fractile.report.changes import RANGE_CHANCE, Changes, shelf_changes
from fractile.report.marks import chart_marks
from fractile.report.periods import planned_periods
from fractile.report.reading import (
    count_flags,
    for_reading,
    gravest_first,
    naming_columns,
    needs_attention,
    own_words,
    with_names_in_front,
)
from fractile.report.remarks import about_safety
from fractile.report.rivals import diversions
from fractile.report.series import AXES, PlanView, Series
from fractile.tables.columns import is_text

# More rows would make the page too heavy to send or to open.
MAX_ROWS = 20_000
# The total number of past sales in all rows' charts, at four bytes each. The bounds for one chart give it enough points
# to show a shape, but not so many that they blur.
_PAST_POINTS = 1_000_000
_MIN_PAST_POINTS, _MAX_PAST_POINTS = 50, 1_500
# The total number of periods drawn with a forecast band, which is costlier to compute, and the bounds for one chart.
# The lower bound is half a year of weeks.
_BANDED_PERIODS = 150_000
_MIN_BANDED_PERIODS, _MAX_BANDED_PERIODS = 26, 160
_LARGEST_CHANGES = 8
# Charts are computed for this many rows at a time, which bounds the memory.
_CHUNK_ROWS = 1_000
_MAX_QUANTISED = np.iinfo(np.uint16).max


def write_page(path: str | os.PathLike[str], kind: str, title: str, data: dict[str, Any]) -> None:
    """Write a self-contained HTML page with `data` embedded as JSON. `kind` selects its HTML and script assets."""
    assets = files("fractile.report") / "assets"
    parts = {name: (assets / name).read_text(encoding="utf-8") for name in ("page.html", "page.css", "common.js")}
    page = Template(parts["page.html"]).substitute(
        title=html.escape(title),
        style=parts["page.css"],
        body=(assets / f"{kind}.html").read_text(encoding="utf-8"),
        data=json.dumps(data, separators=(",", ":")).replace("<", "\\u003c"),
        plotly=get_plotlyjs(),
        script=parts["common.js"] + (assets / f"{kind}.js").read_text(encoding="utf-8"),
    )
    with replacing(path) as file:
        file.write(page.encode())


def page_table(frame: pl.DataFrame) -> dict[str, Any]:
    """Return a frame as the JSON data of a page's table: column descriptions, and rows of formatted text."""
    return {
        "columns": [{"name": column.name.replace("_", " "), "numeric": holds_figures(column)} for column in frame],
        "rows": list(zip(*map(formatted, frame), strict=True)),
    }


def _encode_series(series: Series) -> str:
    """Encode one plan row's chart series compactly as base64, with the values quantised to 16 bits.

    First comes the range of each axis, as two float32. Then, for each axis, come the lengths of its series and the
    positions of their values within that range, as uint16.
    """
    ranges, places = list[float](), list[Any]()
    for names in AXES.values():
        values = np.concatenate([series[name] for name in names])
        low, high = (values.min(), values.max()) if len(values) else (0, 0)
        ranges += [low, high]
        places += [
            [len(series[name]) for name in names],
            (values - low) * (_MAX_QUANTISED / ((high - low) or 1)) + 0.5,
        ]
    return base64.b64encode(np.array(ranges, "<f4").tobytes() + np.concatenate(places).astype("<u2").tobytes()).decode()


def periods_to_show(groups: int) -> int:
    """Return how many of each group's latest periods to chart on a page with this many groups."""
    return int(np.clip(_BANDED_PERIODS // max(groups, 1), _MIN_BANDED_PERIODS, _MAX_BANDED_PERIODS))


def _plan_totals(plan: pl.DataFrame, changes: Changes, order_cost: float) -> list[tuple[str, ...]]:
    """Return a plan's headline figures, each as a name, a formatted value and an optional line of detail."""
    order, profit = (formatted(plan.select(name).sum()[name])[0] for name in ("order", "expected_profit"))
    moved = f"{changes.rises:,} up, {changes.cuts:,} down"
    totals: list[tuple[str, ...]] = [
        ("Prices that change", f"{changes.rises + changes.cuts:,} of {len(plan):,}", moved)
    ]
    if changes.gain is not None:
        gain, low, high = formatted_like([changes.gain, changes.low, changes.high], "expected_gain")
        unknown = f"; not known for {changes.unknown:,}" if changes.unknown else ""
        totals.append(("Expected gain", gain, f"{RANGE_CHANCE:.0%} range: {low} to {high}{unknown}"))
    is_urgent = needs_attention(plan)
    has_only_note = (plan["flags"] != "") & ~is_urgent
    others = {"without a plan": plan["order"].null_count(), "more have a note": has_only_note.sum()}
    return [
        *totals,
        ("Expected profit", profit),
        ("Total order", order, f"units, which cost {order_cost:,.2f}"),
        (
            "Need attention",
            f"{is_urgent.sum():,}",
            "; ".join(f"{count:,} {what}" for what, count in others.items() if count),
        ),
    ]


def _largest_changes(plan: pl.DataFrame, change: Floats) -> Ints:
    """Return the indices of the top price changes, ranked by absolute expected gain and then by size of `change`."""
    by_gain = np.lexsort((-np.abs(change), -plan["expected_gain"].abs().fill_null(0).to_numpy()))
    return by_gain[change[by_gain] != 0][:_LARGEST_CHANGES]


def _listed_rows(plan: pl.DataFrame, largest: Ints) -> Ints:
    """Return the indices of at most `MAX_ROWS` rows to list, most serious flags first, always including `largest`."""
    rows = gravest_first(plan)
    is_other = ~np.isin(rows, largest)
    return rows[~is_other | (np.cumsum(is_other) <= MAX_ROWS - len(largest))]


def _constant_limit_columns(plan: pl.DataFrame) -> list[str]:
    """Return the names of the constant shadow-price and profit-gap columns, whose values the remarks give instead."""
    return [
        name
        for name in (*SHADOW_COLUMNS, "profit_gap")
        if name in plan.columns and plan[name].drop_nulls().n_unique() == 1
    ]


@dataclass(frozen=True)
class PageExtras:
    """What a plan's page shows besides the plan."""

    remarks: list[str]
    account: list[str]
    """The sentences on how the sales were read."""
    shown: pl.DataFrame
    """Further columns for the plan's rows, such as their names."""
    trade: pl.DataFrame
    """The revenue, margin and volume."""
    totals: pl.DataFrame | None
    """The plan's sums by some keys."""


def write_plan_page(
    path: str | os.PathLike[str], view: PlanView, changes: Changes, model: FittedModel, extras: PageExtras
) -> None:
    """Write the HTML report of a plan, with its totals, a table of at most `MAX_ROWS` rows, and their charts.

    `view` holds the plan and its past sales, and `changes` sums up its price changes. `model` is the one that was
    planned with.
    """
    past, remarks, by = view.past, extras.remarks, model.spec.by
    plan = with_names_in_front(view.table, extras.shown, by)
    names = [one for one in plan[:, : len(by) + extras.shown.width] if one.name in by or is_text(one)]
    change = shelf_changes(plan)
    is_decision = view.inputs.is_decision
    largest = _largest_changes(plan, change * is_decision)
    rows = _listed_rows(plan, largest)
    if len(plan) > MAX_ROWS:
        remarks = [
            *remarks,
            f"This page lists {MAX_ROWS:,} of {len(plan):,} rows; the totals cover all.",
        ]
    planned = rows[view.inputs.plannable[rows]]
    charts: dict[int, str] = {}
    most_past = int(np.clip(_PAST_POINTS // max(len(planned), 1), _MIN_PAST_POINTS, _MAX_PAST_POINTS))
    for start in range(0, len(planned), _CHUNK_ROWS):
        chunk = planned[start : start + _CHUNK_ROWS]
        charts |= dict(zip(chunk.tolist(), map(_encode_series, view.series(chunk, most_past)), strict=True))
    data: dict[str, Any] = {
        "totals": _plan_totals(plan, changes, float(np.nansum(order_costs(view.solution)))),
        "remarks": remarks,
        "account": extras.account,
        "trade": page_table(extras.trade),
        "sums": None if extras.totals is None else page_table(extras.totals.head(MAX_ROWS)),
        "flagCounts": count_flags(plan),
        "notes": NOTES,
        "table": page_table(for_reading(plan[rows]).drop("flags", *_constant_limit_columns(plan))),
        "keyCount": plan.columns.index("price"),
        "nameCount": max(len(naming_columns(plan)), (len(by) + extras.shown.width) * bool(extras.shown.width)),
        "changes": [f"{share:+.1%}" if share else "" for share in change[rows]],
        "largest": [int(np.argmax(rows == row)) for row in largest],
        "isDecision": is_decision[rows].astype(int).tolist(),
        "isLinked": (links.has_rivals if (links := view.inputs.problem.links) else 0 * is_decision)[rows]
        .astype(int)
        .tolist(),
        "ownWords": own_words(plan[rows]).to_list(),
        "time": {"origin": view.origin, "hasDates": bool(model.digest.timeline and model.digest.timeline.has_dates)},
        "flags": plan["flags"][rows].to_list(),
        "needsAttention": needs_attention(plan[rows]).cast(pl.Int8).to_list(),
        "axes": list(AXES.values()),
        "series": [charts.get(row) for row in rows.tolist()],
        "figures": {
            "time": figures.time_figure("" if past and past.has_dates else "Period").to_dict(),
            "profit": figures.profit_figure(view.aim).to_dict(),
            "demand": figures.demand_figure().to_dict(),
        },
    }
    if marks := chart_marks(view, model):
        data["marks"], data["groups"] = marks, view.inputs.upcoming.series_index[rows].tolist()
    if periods := planned_periods(view, MAX_ROWS, names, model.spec.time):
        data["periods"], data["figures"]["periods"] = periods, figures.periods_figure().to_dict()
    if view.inputs.simulated:
        data["figures"]["stock"] = figures.stock_figure().to_dict()
    if rivals := diversions(model, view.inputs.upcoming.group_index[rows]):
        data["rivals"], data["figures"]["rivals"] = rivals, figures.rivals_figure().to_dict()
    if view.safety:
        data["safety"] = about_safety(view.safety)
        data["figures"] |= {
            "safety": figures.safety_figure(view.safety).to_dict(),
            "total-safety": figures.total_safety_figure(view.safety).to_dict(),
        }
    write_page(path, "plan", "Price and order plan", data)


def write_backtest_page(path: str | os.PathLike[str], result: Backtest, account: list[str]) -> None:
    """Write the HTML report of a backtest. `account` holds the sentences on how the sales file was read."""
    own, *others = result.summary.to_dicts()
    rival = max(others, key=lambda method: method["profit"])
    totals = [
        ("Rows tested", f"{own['rows']:,}"),
        ("Service promised", f"{own['service_promised']:.1%}"),
        ("Service achieved", f"{own['service_achieved']:.1%}"),
        (f"Profit against {rival['method']}", f"{own['profit'] - rival['profit']:+,.0f}"),
    ]
    data = {
        "totals": totals,
        "remarks": [horizon_remark(result), *below_cost_remarks(result), *sold_out_remarks(result)],
        "account": account,
        "table": page_table(result.summary.drop("sold_out_rows", "periods_ahead")),
        "figures": {
            "service": figures.service_figure(result).to_dict(),
            "baselines": figures.baselines_figure(result).to_dict(),
        },
    }
    write_page(path, "backtest", "Backtest of the orders", data)
