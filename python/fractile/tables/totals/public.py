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
        The column of what opens and closes as one, which `by` must name too. By default that is the whole table.
    week_start : str, default "monday"
        The weekday on which a week starts, under `per="week"`.
    sold_out : str, optional
        A column that is above zero where stock ran out. It takes its maximum.
    last : str or list of str, optional
        Columns that take their last value, which stands until the next is given, such as a cost or the stock.
    day_start : str, optional
        When the trading day starts, such as ``"06:00"``. Earlier lines belong to the day before.

    Returns
    -------
    polars.DataFrame
        The start of each period, the group's keys, its demand and price, and the other columns. The price is the mean
        over the period's units; amounts that differ only by rounding to cents count as one price. Where a product
        sold nothing, its last values stand, but for a column that belongs to the day, as the weather does.

    Notes
    -----
    **Which periods count.**

    - A period in which others sold, and this product did not, is a zero at its last price. So are those after its last
      sale.
    - A day on which the shop sold nothing is closed, and has no row. An hour without a sale is open if the shop sells
      in it on a quarter of such weekdays.
    - A product has no rows before its first sale, or in a gap of 28 days and 3 periods or more that its other gaps put
      at under one in a million.
    - A first or last week or month that lacks a usual open day is partial, and is left out. So is a first or last day
      whose sales start late or end early. The command still plans the period after it; in Python that takes
      `periods=2`.

    **Which lines count.**

    - A refund, which has a negative quantity or amount, comes off the sale that it undoes, on that sale's day. That is
      the latest sale of the same rare quantity, or one period's large lines that add up to it, or else the latest that
      is large enough, if possible at the same price.
    - A free line, or one whose price is beyond 8 times or an eighth of the median, is demand but does not set the
      price.
    - `Rye`, `rye` and `Rye ` are one product, under its commonest spelling. A missing size or variant is the label
      `(blank)`.
    - These are left out: a refund of no sale in the file; a discount; a stock correction (a huge free line, or a
      negative quantity for no money); a line without a quantity, time or product; a stray date far from all others; and
      totals and subtotals, whose labels are known in English and German.
    - Drafts, cancellations, and several currencies or units of measure are counted, but pointed out. They are judged
      from the first 100,000 lines, and in a large file only from columns with up to 12 labels.
    - A product column whose cells list whole baskets, such as `1 x Bun, 2 x Rye`, is refused.

    For a large file, pass a `polars.LazyFrame` of just the columns that are needed.

    Examples
    --------
    >>> import fractile as fr
    >>> lines = {"at": [f"2025-03-{day:02}" for day in (3, 3, 4, 5, 6)], "item": ["Rye", "Rye", "Oat", "Rye", "Oat"]}
    >>> fr.totals(lines, time="at", per="day", by="item").filter(item="Rye")["units"].to_list()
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
