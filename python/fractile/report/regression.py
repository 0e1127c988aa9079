"""The page of a regression: each coefficient across levels, with its band."""

import os
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from fractile.report import figures
from fractile.report.page import MAX_ROWS, page_table, write_page

# More charts would be slow to draw. The other terms are a pick away.
_MOST_CHARTS = 12
_DISPERSION = "dispersion: "


@dataclass(frozen=True)
class Regression:
    title: str
    summary: pl.DataFrame
    levels: Sequence[float]
    totals: Sequence[tuple[str, str]]
    method: str
    """A sentence on how the bands were made."""
    remarks: Sequence[str]
    label_columns: Sequence[str]


def write_regression_page(path: str | os.PathLike[str], regression: Regression) -> None:
    """Beyond `MAX_ROWS`, the terms of labels are left to the coefficients' own file."""
    summary, order = regression.summary, np.argsort(regression.levels)
    count, is_dispersion = len(summary) // len(order), summary["term"].str.starts_with(_DISPERSION).to_numpy()
    # The terms of a dispersion follow those of all levels. Here each level's rows are brought together.
    level_of_row = np.empty(len(summary), dtype=int)
    for rows in (is_dispersion, ~is_dispersion):
        level_of_row[rows] = np.repeat(np.arange(len(order)), rows.sum() // len(order))
    summary = summary[np.argsort(level_of_row, kind="stable")]
    names, remarks = summary["term"][:count].to_list(), list(regression.remarks)
    prefixes = tuple(f"{column}=" for column in regression.label_columns)
    labels_last = np.argsort([name.removeprefix(_DISPERSION).startswith(prefixes) for name in names], kind="stable")
    listed = np.sort(labels_last[: max(MAX_ROWS // len(order), 1)])
    if len(listed) < count:
        remarks.append(f"This page lists {len(listed):,} of {count:,} terms.")
    # Each term's levels together, from the lowest up.
    table = summary[(listed[:, None] + count * order).ravel()]
    by_term = {name: table[name].reshape((len(listed), -1)).to_list() for name in ("estimate", "low", "high")}
    terms = [{"name": names[j], **{name: by_term[name][k] for name in by_term}} for k, j in enumerate(listed)]
    levels = np.asarray(regression.levels)[order].tolist()
    data = {
        "totals": regression.totals,
        "remarks": remarks,
        "account": [],
        "method": regression.method,
        "levels": levels,
        "terms": terms,
        "shown": np.searchsorted(listed, labels_last[: min(_MOST_CHARTS, len(listed))]).tolist(),
        "table": page_table(table.select("term", pl.exclude("term", "r_squared"))),
        "figure": figures.coefficient_figure(levels).to_dict(),
    }
    write_page(path, "regression", regression.title, data)
