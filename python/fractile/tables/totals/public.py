"""`totals`, for frames."""

import warnings
from collections.abc import Sequence
from typing import Any

import polars as pl

from fractile._checks import names, plain_name
from fractile.tables.frames import as_frame, require_columns, respelt
from fractile.tables.totals.rules import Totalling
from fractile.tables.totals.steps import make_history


def totals(
    lines: Any,
    *,
    time: str | Sequence[str],
    per: str,
    by: str | Sequence[str] | None = None,
    demand: str | None = None,
    price: str | float | None = None,
    revenue: str | None = None,
    shop: str | None = None,
    week_start: str = "monday",
    sold_out: str | None = None,
    last: str | Sequence[str] | None = None,
) -> pl.DataFrame:
    """Receipt lines as a history, with a row for each group and open period from the group's first sale on.

    `per` is `"hour"`, `"day"`, `"week"` or `"month"`. Without `demand`, lines are counted. `price` is of one
    unit, and `revenue` of a whole line. Of the other columns, numbers take their mean, `sold_out` its maximum,
    and labels and those in `last` their last value. Refunds are netted, and a warning tells of that and of
    all that is left out. docs/tills.md has the rules.

    >>> lines = {"at": [f"2025-03-{day:02}" for day in (3, 3, 4, 5, 6)], "item": ["Rye", "Rye", "Oat", "Rye", "Oat"]}
    >>> totals(lines, time="at", per="day", by="item").filter(item="Rye")["units"].to_list()
    [2, 0, 1, 0]
    """
    if per is None:
        raise ValueError('per must be "hour", "day", "week" or "month", not None.')
    frame = _compact(lines) if isinstance(lines, pl.LazyFrame) else as_frame(lines, "lines")
    require_columns(respelt(frame, kept := names(last, "last")), kept)
    rules = Totalling(
        per=per,
        time=names(time, "time"),
        by=names(by, "by"),
        demand=demand,
        price=price,
        revenue=revenue,
        shop=shop,
        week_start=week_start.lower() if isinstance(week_start, str) else week_start,
        sold_out=sold_out,
        averaged=[
            one.name for one in frame if not _is_labels(one) and plain_name(one.name) not in map(plain_name, kept)
        ],
    )
    result = make_history(frame, rules, None)
    if result.last_period is not None and result.last_period[0] > result.history[rules.time[0]].max():
        result.account.remarks.append(f"A plan from these totals is for that last {per}; periods=2 adds the next.")
    if result.account.warnings:
        warnings.warn(" ".join(result.account.warnings), stacklevel=2)
    return result.history


def _is_labels(column: pl.Series) -> bool:
    return not (column.dtype.is_numeric() or column.dtype == pl.Boolean)


def _compact(lines: pl.LazyFrame) -> pl.DataFrame:
    """Text that repeats is held as codes, so that a scanned file takes a fraction of its size."""
    head = lines.head(10_000).collect()
    repeating = [one.name for one in head if one.dtype == pl.String and 2 * one.n_unique() < len(one)]
    return lines.cast(dict.fromkeys(repeating, pl.Categorical)).collect(engine="streaming")
