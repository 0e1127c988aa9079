"""Self-contained web pages. All text from users' data reaches them as JSON and is shown as text."""

import base64
import json
import os
from importlib.resources import files
from string import Template
from typing import Any

import numpy as np
import polars as pl
from plotly.offline import get_plotlyjs

from fractile.evaluation.backtest import Backtest, sold_out_remarks
from fractile.files.atomic import replacing
from fractile.planning.flags import NOTES, count_flags, gravest_first
from fractile.planning.plan import for_reading
from fractile.report import figures
from fractile.report.cells import formatted
from fractile.report.series import AXES, PlanView, Series

# More rows would make the page too heavy to send or to open.
MAX_ROWS = 20_000
# The rows' charts share this many past sales, at four bytes each. One chart gets enough to show a shape, and no smear.
_PAST_POINTS = 1_000_000
_LEAST_PAST_POINTS, _MOST_PAST_POINTS = 50, 1_500
# Charts are computed for this many rows at a time, which bounds the memory.
_CHUNK_ROWS = 1_000
_HIGHEST_PLACE = np.iinfo(np.uint16).max


def _write(path: str | os.PathLike[str], kind: str, title: str, data: dict[str, Any]) -> None:
    assets = files("fractile.report") / "assets"
    parts = {name: (assets / name).read_text(encoding="utf-8") for name in ("page.html", "page.css", "common.js")}
    page = Template(parts["page.html"]).substitute(
        title=title,
        style=parts["page.css"],
        body=(assets / f"{kind}.html").read_text(encoding="utf-8"),
        data=json.dumps(data, separators=(",", ":")).replace("<", "\\u003c"),
        plotly=get_plotlyjs(),
        script=parts["common.js"] + (assets / f"{kind}.js").read_text(encoding="utf-8"),
    )
    with replacing(path) as file:
        file.write(page.encode())


def _table(frame: pl.DataFrame) -> dict[str, Any]:
    return {
        "columns": [{"name": column.name.replace("_", " "), "numeric": column.dtype.is_numeric()} for column in frame],
        "rows": list(zip(*map(formatted, frame), strict=True)),
    }


def _packed(series: Series) -> str:
    """For each axis its range as two float32; then for each series its length and 16-bit places in that range."""
    ranges, places = [], []
    for names in AXES.values():
        values = np.concatenate([series[name] for name in names])
        low, high = values.min(), values.max()
        ranges += [low, high]
        places += [
            [len(series[name]) for name in names],
            (values - low) * (_HIGHEST_PLACE / ((high - low) or 1)) + 0.5,
        ]
    return base64.b64encode(np.array(ranges, "<f4").tobytes() + np.concatenate(places).astype("<u2").tobytes()).decode()


def write_plan_page(path: str | os.PathLike[str], view: PlanView, remarks: list[str], account: list[str]) -> None:
    """Rows with the gravest flags come first, and beyond `MAX_ROWS` the rest are left to the plan's own file."""
    plan = view.table
    rows = gravest_first(plan)[:MAX_ROWS]
    if len(plan) > MAX_ROWS:
        remarks = [
            *remarks,
            f"This page lists the first {MAX_ROWS:,} of {len(plan):,} rows; the totals cover all.",
        ]
    planned = rows[view.inputs.plannable[rows]]
    charts: dict[int, str] = {}
    most_past = int(np.clip(_PAST_POINTS // max(len(planned), 1), _LEAST_PAST_POINTS, _MOST_PAST_POINTS))
    for start in range(0, len(planned), _CHUNK_ROWS):
        chunk = planned[start : start + _CHUNK_ROWS]
        charts |= dict(zip(chunk.tolist(), map(_packed, view.series(chunk, most_past)), strict=True))
    totals = [
        ("Rows planned", f"{plan['order'].count():,} of {len(plan):,}"),
        ("Need attention", f"{(plan['flags'] != '').sum():,}"),
        *(
            (label, formatted(plan.select(name).sum()[name])[0])
            for name, label in (("order", "Total order"), ("expected_profit", "Expected profit"))
        ),
    ]
    data = {
        "totals": totals,
        "remarks": remarks,
        "account": account,
        "flagCounts": count_flags(plan),
        "notes": NOTES,
        "table": _table(for_reading(plan[rows]).drop("flags")),
        "keyCount": plan.columns.index("price"),
        "flags": plan["flags"][rows].to_list(),
        "axes": list(AXES.values()),
        "series": [charts.get(row) for row in rows.tolist()],
        "figures": {"demand": figures.demand_figure().to_dict(), "profit": figures.profit_figure().to_dict()},
    }
    _write(path, "plan", "Price and order plan", data)


def write_backtest_page(path: str | os.PathLike[str], result: Backtest, account: list[str]) -> None:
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
        "remarks": sold_out_remarks(result),
        "account": account,
        "table": _table(result.summary.drop("sold_out_rows")),
        "figures": {
            "service": figures.service_figure(result).to_dict(),
            "baselines": figures.baselines_figure(result).to_dict(),
        },
    }
    _write(path, "backtest", "Backtest of the orders", data)
