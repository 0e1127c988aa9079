"""The HTML report of a regression, which charts each coefficient across levels with its confidence band."""

import os
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from fractile.report import figures
from fractile.report.page import MAX_ROWS, page_table, write_page

# More charts would be slow to draw. The reader can select the other terms on the page.
_MAX_CHARTS = 12
_DISPERSION = "dispersion: "


@dataclass(frozen=True)
class Regression:
    """The content of a regression's report."""

    title: str
    summary: pl.DataFrame
    """The table of coefficients, with a row for each term at each level."""
    levels: Sequence[float]
    totals: Sequence[tuple[str, str]]
    """The headline figures, each as a name and a formatted value."""
    method: str
    """A sentence that says how the confidence bands were computed."""
    remarks: Sequence[str]
    label_columns: Sequence[str]
    """The names of the categorical predictors, which have a term for each category."""


def write_regression_page(path: str | os.PathLike[str], regression: Regression) -> None:
    """Write the HTML report of a regression, with a table and charts of its coefficients.

    If the table would exceed `MAX_ROWS`, terms are left out, starting with those of categorical predictors.
    """
    summary, order = regression.summary, np.argsort(regression.levels)
    count, is_dispersion = len(summary) // len(order), summary["term"].str.starts_with(_DISPERSION).to_numpy()
    # In the summary, the dispersion terms follow the other terms of all levels. Regroup the rows by level.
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
    # Order the table by term, and within each term by increasing level.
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
        "shown": np.searchsorted(listed, labels_last[: min(_MAX_CHARTS, len(listed))]).tolist(),
        "table": page_table(table.select("term", pl.exclude("term", "r_squared"))),
        "figure": figures.coefficient_figure(levels).to_dict(),
    }
    write_page(path, "regression", regression.title, data)
