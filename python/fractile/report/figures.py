"""The charts, as Plotly figures.

A plan's charts are made empty: each trace names its series in `meta`, so that the page can fill the
same figure for whichever row is picked.
"""

import html
from typing import Any

import numpy as np
import plotly.graph_objects as go
import polars as pl

from fractile.evaluation.backtest import METHODS, Backtest
from fractile.evaluation.review.result import MISSES
from fractile.report.changes import RANGE_CHANCE
from fractile.report.safety import SafetyCosts
from fractile.report.series import Series

_BLUE, _ORANGE, _GREY, _GREEN, _PURPLE, _INK = "#1f62a8", "#d9590f", "#8b939c", "#2d8a4e", "#8a55b5", "#1c2530"
_METHOD_COLOURS = dict(zip(METHODS, [_BLUE, _ORANGE, _GREY, _GREEN, _PURPLE, "#b08a00", _INK], strict=True))
_PLANNED = {"color": _ORANGE, "size": 13, "symbol": "diamond", "line": {"color": "white", "width": 1.5}}
# A proportion estimated from this many rows has a standard error of at most 3.5 percentage points. More points than the
# maximum would crowd the chart.
_ROWS_PER_POINT = 200
_MAX_POINTS = 6
_SMALL_HEIGHT = 250


def _figure(traces: list[Any], x: str, y: str) -> go.Figure:
    """Return a figure of these traces in the reports' common style, with the axis titles `x` and `y`."""
    axis = {"gridcolor": "#e8ebee", "zeroline": False, "automargin": True}
    layout = {
        "template": "none",
        "height": 380,
        "margin": {"l": 10, "r": 10, "t": 10, "b": 10},
        "font": {"family": "system-ui, sans-serif", "color": _INK, "size": 13},
        "legend": {"orientation": "h", "y": 1.02, "yanchor": "bottom", "traceorder": "normal"},
        "xaxis": axis | {"title": x},
        "yaxis": axis | {"title": y},
    }
    return go.Figure(traces, layout)


def _decision_traces(y: str, name: str) -> list[go.Scatter]:
    """Return three empty traces: the planned price's interval, the interval of `y`, and a marker at (price, `y`).

    `y` names a chart series, such as `"stock"` or `"profit"`, and `name` is the marker's label in the legend.
    """
    line = {
        "mode": "lines",
        "line": {"color": _ORANGE, "width": 2},
        "legendgroup": "interval",
        "name": "Interval",
    }
    return [
        go.Scatter(meta=["price_interval", y], **line),
        go.Scatter(meta=["price", f"{y}_interval"], showlegend=False, **line),
        go.Scatter(meta=["price", y], name=name, mode="markers", marker=_PLANNED, cliponaxis=False),
    ]


def demand_figure() -> go.Figure:
    """Return an empty chart of demand against price: mean, quantile bands, past sales and the planned stock."""
    traces = [
        *_band_traces("prices", "q05", "q95", "Middle 90%", 0.13),
        *_band_traces("prices", "q25", "q75", "Middle 50%", 0.25),
    ]
    dots = {"color": "#59626c", "size": 5, "opacity": 0.5}
    traces.append(go.Scatter(meta=["past_price", "past_demand"], name="Past sales", mode="markers", marker=dots))
    stars = {"color": _PURPLE, "size": 8, "symbol": "star"}
    special = ["special_price", "special_demand"]
    traces.append(go.Scatter(meta=special, name="Holidays and events", mode="markers", marker=stars))
    traces.append(go.Scatter(meta=["prices", "mean"], name="Mean", mode="lines", line={"color": _BLUE}))
    return _figure([*traces, *_decision_traces("stock", "Planned stock")], "Price", "Demand")


def _band_traces(x: str, low: str, high: str, name: str, shade: float) -> list[go.Scatter]:
    """Return two empty traces that shade the area between the series `low` and `high`, with opacity `shade`."""
    edge = {"mode": "lines", "line": {"width": 0}, "legendgroup": name, "name": name}
    return [
        go.Scatter(meta=[x, low], showlegend=False, **edge),
        go.Scatter(meta=[x, high], fill="tonexty", fillcolor=f"rgba(31,98,168,{shade})", **edge),
    ]


def profit_figure(aim: str) -> go.Figure:
    """Return an empty chart of profit against price, with the current and planned prices. `aim` titles the y axis."""
    curve = go.Scatter(meta=["prices", "profits"], name="With the best order", mode="lines", line={"color": _BLUE})
    band = _band_traces("prices", "profits_low", "profits_high", f"{RANGE_CHANCE:.0%} range", 0.15)
    ring = {"color": _INK, "size": 17, "symbol": "circle-open", "line": {"width": 2}}
    today = go.Scatter(
        meta=["today", "todays_profit"], name="Today's price", mode="markers", marker=ring, cliponaxis=False
    )
    return _figure([curve, *band, today, *_decision_traces("profit", "Planned price")], "Price", aim)


def safety_figure(safety: SafetyCosts) -> go.Figure:
    """Return an empty chart of expected profit against mean profit in the worst outcomes, a point per risk weight."""
    curve = go.Scatter(
        meta=["safe_worst", "safe_expected"],
        name="At each risk weight",
        mode="lines+markers+text",
        text=[f"{weight:g}" for weight in safety.weights],
        textposition="top right",
        line={"color": _BLUE},
        cliponaxis=False,
    )
    planned = go.Scatter(
        meta=["worst", "expected"], name="This plan", mode="markers", marker=_PLANNED, cliponaxis=False
    )
    return _figure([curve, planned], f"Mean profit of the worst {100 * safety.worst_share:g}%", "Expected profit")


def total_safety_figure(safety: SafetyCosts) -> go.Figure:
    """Return the chart of expected against worst-outcome profit at each risk weight, summed over the plan's rows."""
    figure, (expected, worst) = safety_figure(safety), safety.totals
    for trace, places in zip(figure.data, (list(range(len(worst))), [safety.planned]), strict=True):
        trace.update(x=worst[places].tolist(), y=expected[places].tolist(), meta=None)
    return figure


def time_figure(x: str) -> go.Figure:
    """Return an empty chart of sales and their forecast over time, with the price below. `x` titles the time axis."""
    planned = {"legendgroup": "planned", "name": "Planned", "cliponaxis": False}
    diamond = {"mode": "markers", "marker": {"color": _ORANGE, "size": 11, "symbol": "diamond"}, **planned}
    steps = {"color": _GREEN, "shape": "hvh", "width": 1.5}
    traces = [
        *_band_traces("times", "sales_low", "sales_high", "Forecast, middle 90%", 0.18),
        go.Scatter(
            meta=["times", "sales"],
            name="Sales",
            mode="lines+markers",
            line={"color": _INK, "width": 1},
            marker={"size": 4},
        ),
        go.Scatter(meta=["times", "charged"], name="Price", mode="lines", line=steps, yaxis="y2"),
        go.Scatter(
            meta=["planned_time", "planned_band"], mode="lines", line={"color": _ORANGE}, showlegend=False, **planned
        ),
        go.Scatter(meta=["planned_time", "price"], yaxis="y2", showlegend=False, **diamond),
        go.Scatter(meta=["planned_time", "planned_demand"], **diamond),
    ]
    return _with_price_strip(_figure(traces, x, "Sales"))


def periods_figure() -> go.Figure:
    """Return an empty chart of a group's planned periods: the forecast with its band, the orders and the prices."""
    steps = {"mode": "lines", "yaxis": "y2"}
    traces = [
        *_band_traces("time", "low", "high", "Demand, middle 90%", 0.18),
        go.Scatter(meta=["time", "mean"], name="Expected demand", mode="lines", line={"color": _BLUE, "width": 1.5}),
        go.Scatter(
            meta=["time", "order"],
            name="Order",
            mode="markers",
            marker={"color": _ORANGE, "symbol": "diamond", "size": 7},
            cliponaxis=False,
        ),
        go.Scatter(
            meta=["time", "today"], name="Current price", line={"color": _GREY, "shape": "hvh", "dash": "dot"}, **steps
        ),
        go.Scatter(meta=["time", "price"], name="Planned price", line={"color": _GREEN, "shape": "hvh"}, **steps),
    ]
    return _with_price_strip(_figure(traces, "", "Units")).update_layout(hovermode="x unified")


def stock_figure() -> go.Figure:
    """Return an empty chart of a group's projected stock and deliveries, with the chance of running out below."""
    deliveries = {
        "on_order": ("Already ordered", _GREY),
        "this_order": ("This order", _ORANGE),
        "later_orders": ("Later orders", "#f3cdb5"),
    }
    lines = {"closing_stock": ("Stock at the close", _BLUE), "discarded": ("Discarded", _PURPLE)}
    traces = [
        *(go.Bar(meta=["times_ahead", y], name=name, marker_color=colour) for y, (name, colour) in deliveries.items()),
        *(
            go.Scatter(meta=["times_ahead", y], name=name, mode="lines+markers", line={"color": colour})
            for y, (name, colour) in lines.items()
        ),
        go.Bar(meta=["times_ahead", "runs_out"], name="Chance of running out", marker_color="#b3261e", yaxis="y2"),
    ]
    figure = _with_price_strip(_figure(traces, "", "Units")).update_layout(barmode="stack", hovermode="x unified")
    chances = {"title": "Runs out", "tickformat": ".0%", "nticks": 4, "autorangeoptions": {"include": [0, 0.1]}}
    return figure.update_layout(yaxis={"hoverformat": ",.1f"}, yaxis2=chances)


def rivals_figure() -> go.Figure:
    """Return an empty chart of the percent of each group's lost sales that goes to each of its rivals."""
    heatmap = go.Heatmap(
        colorscale=[[0, "#f5f8fc"], [1, _BLUE]],
        zmin=0,
        showscale=False,
        xgap=2,
        ygap=2,
        hoverongaps=False,
        hoverinfo="text",
        texttemplate="%{text}",
    )
    figure = _figure([heatmap], "The rival that gains them", "The product that loses sales").update_layout(height=460)
    return figure.update_xaxes(showgrid=False, tickangle=-35).update_yaxes(showgrid=False, autorange="reversed")


def _with_price_strip(figure: go.Figure) -> go.Figure:
    """Return a chart over time with room below it for the traces of price, which are on the axis `y2`."""
    strip = figure.layout.yaxis.to_plotly_json() | {"title": "Price", "domain": [0, 0.27], "nticks": 6}
    return figure.update_layout(
        xaxis={"anchor": "y2"}, yaxis={"domain": [0.33, 1], "rangemode": "tozero"}, yaxis2=strip
    )


def filled(figure: go.Figure, series: Series) -> go.Figure:
    """Fill each trace of an empty chart with the `series` that its `meta` names, and return the same figure.

    A single value is repeated to match the other coordinate, and a trace without values is hidden.
    """
    for trace in figure.data:
        x, y = (series[name] for name in trace.meta)
        x, y = np.broadcast_arrays(x, y) if len(x) and len(y) else (x[:0], y[:0])
        trace.update(x=x, y=y, visible=len(x) > 0)
    return figure


def service_figure(result: Backtest) -> go.Figure:
    """Return a backtest's calibration chart: the achieved in-stock rate against the promised one, for each method.

    Rows are binned by their promised service level, with a point for each bin.
    """
    count = min(_MAX_POINTS, max(1, result.summary["rows"][0] // _ROWS_PER_POINT))
    part = ((pl.col("service_promised").round(2).rank("min") - 1) * count // pl.len()).over("method").alias("part")
    promising = result.rows.drop_nulls("service_promised")
    points = promising.group_by("method", part).agg(pl.col("service_promised", "in_stock").mean()).sort("part")
    values = points.select("service_promised", "in_stock").to_numpy()
    ends = [max(0, values.min() - 0.05), min(1, values.max() + 0.05)]
    traces = [
        go.Scatter(x=ends, y=ends, name="As promised", mode="lines", line={"color": _INK, "dash": "dot", "width": 1})
    ]
    for method in promising["method"].unique(maintain_order=True):
        x, y = values[(points["method"] == method).to_numpy()].T
        traces.append(
            go.Scatter(
                x=x.tolist(),
                y=y.tolist(),
                name=method,
                mode="lines+markers",
                marker={"color": _METHOD_COLOURS[method], "size": 9},
            )
        )
    figure = _figure(traces, "Promised chance of being in stock", "Achieved")
    return figure.update_xaxes(tickformat=".0%").update_yaxes(tickformat=".0%")


def baselines_figure(result: Backtest) -> go.Figure:
    """Return a bar chart of each method's realised profit in each fold of a backtest."""
    profits = result.rows.group_by("method", "fold").agg(pl.col("profit").sum()).sort("fold")
    traces = []
    for method in result.summary["method"]:
        own, colour = profits.filter(pl.col("method") == method), _METHOD_COLOURS[method]
        traces.append(go.Bar(x=own["fold"].to_list(), y=own["profit"].to_list(), name=method, marker_color=colour))
    return _figure(traces, "Fold, in time order", "Realised profit").update_xaxes(type="category")


def review_figure(rows: pl.DataFrame, names: list[str]) -> go.Figure:
    """Return a chart of a review's sales against their forecasts, with each row's entry of `names` on hovering."""
    # Plotly reads tags in text, and names are the user's.
    rows = rows.select("expected_demand", "sold", "finding", name=pl.Series([html.escape(one, False) for one in names]))
    rows = rows.drop_nulls()
    ends = [min(0, *rows["sold"]), max(*rows["sold"], *rows["expected_demand"])]
    line = {"color": _INK, "dash": "dot", "width": 1}
    traces = [go.Scatter(x=ends, y=ends, name="As forecast", mode="lines", line=line, hoverinfo="skip")]
    kinds = {
        "Within chance": ([""], {"color": _BLUE}),
        "Sold out": (["sold_out"], {"color": _PURPLE, "symbol": "triangle-up"}),
        "Missed": (MISSES, {"color": _ORANGE, "symbol": "diamond"}),
    }
    for name, (findings, marker) in kinds.items():
        x, y, _, text = (column.to_list() for column in rows.filter(pl.col("finding").is_in(list(findings))))
        points = {"mode": "markers", "marker": marker | {"size": 9, "opacity": 0.8}, "cliponaxis": False}
        traces += [go.Scatter(x=x, y=y, name=name, hovertext=text, **points)] if x else []
    return _figure(traces, "Expected demand", "Units sold")


def coefficient_figure(levels: list[float]) -> go.Figure:
    """Return an empty chart of a coefficient against the level, for the page to fill with estimates and a band."""
    band = go.Scatter(
        mode="lines", line={"width": 0}, fill="toself", fillcolor="rgba(31,98,168,0.18)", hoverinfo="skip"
    )
    bars = {"type": "data", "symmetric": False, "thickness": 1, "width": 3}
    line = go.Scatter(mode="lines+markers", line={"color": _BLUE}, marker={"size": 7}, error_y=bars, name="")
    figure = _figure([band, line], "Level", "Coefficient").update_layout(height=_SMALL_HEIGHT, showlegend=False)
    ticks = levels if len(levels) <= _MAX_POINTS else None
    return figure.update_xaxes(tickvals=ticks).update_yaxes(zeroline=True, zerolinecolor=_GREY)
