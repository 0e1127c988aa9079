"""A review arranged for a reader, in the terminal or on its page."""

import os

import polars as pl

from fractile.evaluation.review.result import MISSES, Review
from fractile.report.cells import formatted, formatted_like
from fractile.tables.frames import pick


def summary_as_text(review: Review) -> pl.DataFrame:
    """Return the summary with each measure's figures formatted in its own way."""
    lines = []
    for name, promised, achieved, rows in review.summary.iter_rows():
        figures = [promised, achieved]
        texts = [f"{one:.1%}" for one in figures] if name == "service" else formatted_like(figures, "expected")
        lines.append([name, *texts, f"{rows:,}"])
    return pl.DataFrame(lines, schema=dict.fromkeys(review.summary.columns, pl.String), orient="row")


def _labels(rows: pl.DataFrame) -> list[str]:
    """Return the names of the columns that say which row is which."""
    return rows.columns[: rows.columns.index("price")]


def misses_for_reading(review: Review) -> pl.DataFrame:
    """Return the rows that missed by more than chance, with only the columns that show by how much."""
    return pick(review.misses, [*_labels(review.rows), "expected_demand", "usual_low", "usual_high", "sold", "finding"])


def write_review_page(path: str | os.PathLike[str], review: Review, account: list[str]) -> None:
    """Write the HTML report of a review. `account` holds the sentences on how the sales were read."""
    # The charts' library is slow to load, and the terminal needs none.
    from fractile.report import figures
    from fractile.report.page import MAX_ROWS, page_table, write_page

    rows, remarks = review.rows, review.remarks
    rows = rows.sort(pl.col("finding").is_in(MISSES), descending=True, maintain_order=True).head(MAX_ROWS)
    if len(rows) < len(review.rows):
        remarks = [*remarks, f"This page lists {len(rows):,} of {len(review.rows):,} rows; the totals cover all."]
    names = [" ".join(cells) for cells in zip(*map(formatted, pick(rows, _labels(rows))), strict=True)]
    if (rows["shortage"] % 1 == 0).all():
        rows = rows.with_columns(pl.col("shortage").cast(pl.Int64))
    listed = rows.drop("usual_low", "usual_high", "in_stock", "in_stock_probability")
    data = {
        "totals": [
            (name.capitalize(), done, f"promised: {promised}")
            for name, promised, done, _ in summary_as_text(review).rows()
        ],
        "remarks": remarks,
        "account": account,
        "misses": page_table(misses_for_reading(review).head(MAX_ROWS)),
        "table": page_table(listed.with_columns(pl.col("finding").str.replace("_", " "))),
        "figures": {"sales": figures.review_figure(rows, names).to_dict()} if len(review.summary) else {},
    }
    write_page(path, "review", "Review of the plan", data)
