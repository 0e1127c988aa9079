"""The public function `totals`, which turns a frame of receipt lines into a history."""

import warnings
from collections.abc import Sequence
from typing import Any

import polars as pl

from fractile._checks import names, plain_name
from fractile.tables.columns import holds_numbers, unnamed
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
    day_start: str | None = None,
) -> pl.DataFrame:
    """Total receipt lines into a history, with a row for each group and open period from the group's first sale on.

    Refunds are netted against the sales that they undo. A warning tells of that, and of all that is left out.

    Parameters
    ----------
    lines : polars or pandas frame, or polars LazyFrame
        A row for each receipt line. Of the columns that are not named below, numbers take their mean in each period,
        and labels their last value. One that is blank in most periods stays blank in them.
    time : str or list of str
        The column of dates or times, or two columns: the date and the time of day.
    per : {"hour", "day", "week", "month"}
        The period to total by.
    by : str or list of str, optional
        The columns that name a group, such as the store and the product.
    demand : str, optional
        The quantity, as a column or an expression such as ``"quantity * pack"``. Without it, lines are counted.
        A count or an expression gets the name ``units``.
    price : str or float, optional
        The price of one unit, as a column, an expression or a number.
    revenue : str, optional
        The money for the whole line, as a column or an expression, in place of `price`.
    shop : str, optional
        The column of what opens and closes as one. By default that is the whole table.
    week_start : str, default "monday"
        The first day of a week.
    sold_out : str, optional
        A column that is above zero where stock ran out. It takes its maximum.
    last : str or list of str, optional
        Columns that take their last value, which stands until the next is given, such as a cost or the stock.
    day_start : str, optional
        When the trading day starts, such as ``"06:00"``. Earlier lines belong to the day before.

    Returns
    -------
    polars.DataFrame
        The start of each period, the group's keys, its demand and price, and the other columns.

    Examples
    --------
    >>> lines = {"at": [f"2025-03-{day:02}" for day in (3, 3, 4, 5, 6)], "item": ["Rye", "Rye", "Oat", "Rye", "Oat"]}
    >>> totals(lines, time="at", per="day", by="item").filter(item="Rye")["units"].to_list()
    [2, 0, 1, 0]
    """
    if per is None:
        raise ValueError('per must be "hour", "day", "week" or "month", not None.')
    frame = _collect_with_categoricals(lines) if isinstance(lines, pl.LazyFrame) else as_frame(lines, "lines")
    require_columns(respelt(frame, kept := names(last, "last")), kept)
    others = [name for name in frame.columns if plain_name(name) not in map(plain_name, kept)]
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
        day_start=day_start,
        averaged=[name for name in others if holds_numbers(frame[name])],
    )
    result = make_history(frame, rules, None, drivers=others)
    if result.last_period is not None and result.last_period[0] > result.history[rules.time[0]].max():
        result.account.remarks.append(f"A plan from these totals is for that last {per}; periods=2 adds the next.")
    if result.account.warnings:
        warnings.warn(" ".join(result.account.warnings), stacklevel=2)
    return result.history


def _collect_with_categoricals(lines: pl.LazyFrame) -> pl.DataFrame:
    """Collect a lazy frame with repetitive text as Categorical, so that a scanned file takes a fraction of its size."""
    head = lines.head(10_000).collect()
    repeating = [k for k, one in enumerate(head) if one.dtype == pl.String and 2 * unnamed(one).n_unique() < len(one)]
    return lines.with_columns(pl.nth(k).cast(pl.Categorical) for k in repeating).collect(engine="streaming")
