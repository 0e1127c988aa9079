"""The numbers behind a page's chart of several planned periods."""

from typing import Any

import numpy as np
import polars as pl

from fractile.demand.model import BAND_LEVELS
from fractile.planning.search.problem import in_chunks
from fractile.report.series import PlanView
from fractile.tables.labels import as_labels
from fractile.tables.times import on_the_local_clock

# The page draws no more digits than this.
_DIGITS = 5


def planned_periods(view: PlanView, most_rows: int, labels: list[pl.Series], time: str | None) -> list[dict[str, Any]]:
    """Return the chart series of a plan's groups, if any has several periods; of whole ones up to `most_rows`.

    `labels` are the columns that name each planned row's group.
    """
    upcoming, table = view.inputs.upcoming, view.table
    rows = np.flatnonzero(view.inputs.plannable)
    if time is None or time not in upcoming.frame.columns or not len(rows):
        return []
    rows = rows[np.lexsort((upcoming.period_index[rows], upcoming.series_index[rows]))]
    if not np.any((np.diff(upcoming.series_index[rows]) == 0) & (np.diff(upcoming.period_index[rows]) > 0)):
        return []
    rows = rows[upcoming.series_index[rows] <= upcoming.series_index[rows[:most_rows][-1]]]
    prices, band = table["price"].to_numpy(), np.empty((len(table), len(BAND_LEVELS)))
    for part in (rows[chunk] for chunk in in_chunks(np.arange(len(rows)))):
        demand = upcoming.forecast.take(part).at(np.repeat(prices[part, None], len(BAND_LEVELS), axis=1))
        band[part] = demand.quantile(np.tile(BAND_LEVELS, (len(part), 1)))
    numbers = pl.DataFrame({"low": band[:, 0], "high": band[:, 1], "mean": table["expected_demand"]})
    numbers = numbers.with_columns(table["order"], table["price"], today=table["current_price"])[rows]
    times = on_the_local_clock(upcoming.frame[time].alias("time")).gather(rows)
    names = [as_labels(key).gather(rows).fill_null("").to_list() for key in labels]
    series = numbers.select(pl.all().round_sig_figs(_DIGITS)).with_columns(
        time=times.cast(pl.String) if times.dtype.is_temporal() else times,
        name=pl.Series([" ".join(parts) for parts in zip(*names, strict=True)] or [""] * len(rows)),
        group=upcoming.series_index[rows],
    )
    return series.group_by("group", "name", maintain_order=True).all().to_dicts()
