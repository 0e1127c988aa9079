"""Summation of the lines of each group and period, after netting refunds and screening out mistyped prices."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
import polars as pl

from fractile import _core
from fractile._types import Ints
from fractile.tables.totals.account import Account, counted
from fractile.tables.totals.cents import recover_shelf_prices
from fractile.tables.totals.other_columns import DIGITS, EarlierGroups
from fractile.tables.totals.periods import Periods
from fractile.tables.totals.rules import Totalling

# Groups are sorted and summed about this many lines at a time, which bounds the memory.
_BATCH_LINES = 2_000_000
# A price is mistyped beyond this factor from its group's median, which catches a misplaced decimal point, and
# beyond the second from the edges of its usual prices, which spares goods that are sold by weight.
_FROM_MEDIAN, _FROM_EDGE, _EDGE = 8, 5, 0.1
# Money back of under this share of the usual price is a discount, and returns no unit.
_REFUND_SHARE = 0.5
# With fewer priced lines than this, a group that was on sale earlier is judged by its last price then.
_FEW_LINES = 10
# A free line corrects the stock if it is larger than any paid one, and this many times a large one.
_CORRECTION_FACTOR = 20


def clean_and_sum_by_period(
    lines: pl.LazyFrame,
    others: list[pl.Expr],
    earlier: EarlierGroups | None,
    periods: Periods,
    account: Account,
    *,
    rules: Totalling,
) -> pl.DataFrame:
    """Sum the lines into a row for each group and period that had a sale, in order of group and period.

    First wrong prices are screened, with the help of `earlier` ones, refunds are netted, and discount lines and stock
    corrections are dropped; `account` records all that. The means of price use only the prices that passed.

    The columns are `group`, `period`, `units`, `revenue`, `price` (the mean over units), `line_price` (the mean over
    lines) and the aggregates in `others`.
    """
    parts, counts = [], Counter[str]()
    for batch in _batches(lines):
        batch = batch.with_columns(period=periods.numbers(batch["moment"].to_numpy()))
        shelf = (
            recover_shelf_prices(*batch.select("group", "period", "units", "price"))
            if rules.revenue
            else batch["price"]
        )
        batch = batch.with_columns(paid=batch["price"], price=shelf)
        batch = _drop_stock_corrections(_net_refunds(_screen_prices(batch, earlier, counts), counts), counts)
        is_sound, money = pl.col("is_sound"), pl.col("units") * pl.col("price")
        sales = batch.lazy().filter(pl.col("units") > 0).group_by("group", "period")
        summed = sales.agg(
            *others,
            units=pl.sum("units"),
            revenue=(pl.col("units") * pl.col("paid")).sum(),
            price=(money * is_sound).sum() / (pl.col("units") * is_sound).sum(),
            line_price=pl.when(is_sound.sum() > 1).then((pl.col("price") * is_sound).sum() / is_sound.sum()),
        )
        rounded = pl.col("units", "revenue", "price").fill_nan(None).round_sig_figs(DIGITS)
        parts.append(summed.with_columns(rounded).sort("group", "period").collect())
    _report(counts, account, has_price=rules.has_price)
    return pl.concat(parts)


def _batches(lines: pl.LazyFrame) -> Iterator[pl.DataFrame]:
    """Yield the lines in batches of whole groups, sorted by group and time. At one moment, sales precede refunds."""
    sizes = lines.group_by("group").len().sort("group").collect(engine="streaming")
    batches = sizes.group_by(pl.col("len").cum_sum() // _BATCH_LINES, maintain_order=True)
    for _, first, last in batches.agg(first=pl.min("group"), last=pl.max("group")).iter_rows():
        batch = lines.filter(pl.col("group").is_between(first, last)).collect(engine="streaming")
        yield batch.sort("group", "moment", pl.col("units") < 0, maintain_order=True)


def _screen_prices(lines: pl.DataFrame, earlier: EarlierGroups | None, counts: Counter[str]) -> pl.DataFrame:
    """Drop discount lines, and add `is_sound`, which is true where a price is plausible enough to enter the mean.

    A discount line has negative money that is small beside the group's median price. A sound price is within a wide
    factor of the group's usual prices or, if the group has few lines, of its last price in `earlier`. The numbers of
    mistyped, unpriced and discount lines are added to `counts`.
    """
    price, is_sale = pl.col("price"), pl.col("units") > 0
    usual = (
        lines.lazy()
        .filter(is_sale, price > 0)
        .group_by("group")
        .agg(
            median=price.quantile(0.5, "lower"),
            low=price.quantile(_EDGE, "higher"),
            high=price.quantile(1 - _EDGE, "lower"),
            lines=pl.len(),
        )
    )
    if earlier and "price" in earlier.values.columns:
        before = pl.col("group").replace_strict(earlier.group_index, earlier.values["price"], default=None)
        is_short = (pl.col("lines") < _FEW_LINES) & (before > 0)
        usual = usual.with_columns(
            pl.when(is_short).then(before).otherwise(name).alias(name) for name in ("median", "low", "high")
        )
    median = pl.col("median")
    least = pl.min_horizontal(median / _FROM_MEDIAN, pl.col("low") / _FROM_EDGE)
    most = pl.max_horizontal(median * _FROM_MEDIAN, pl.col("high") * _FROM_EDGE)
    judged = lines.lazy().join(usual, on="group", how="left", maintain_order="left")
    judged = judged.with_columns(
        is_sound=price.is_between(least, most).fill_null(False),
        is_discount=pl.col("is_credit") & (price < _REFUND_SHARE * median).fill_null(True),
    )
    lines = judged.drop("median", "low", "high", "lines").collect()
    found = lines.select(
        mistyped=(is_sale & (price > 0) & ~pl.col("is_sound")).sum(),
        unpriced=(is_sale & price.is_null()).sum(),
        discounts=pl.sum("is_discount"),
    )
    counts.update(found.row(0, named=True))
    return lines.filter(~pl.col("is_discount")) if found["discounts"][0] else lines


def _group_offsets(groups: pl.Series) -> Ints:
    """Return the index at which each run of one group starts, followed by the number of rows."""
    return np.append(0, groups.rle().struct.field("len").cum_sum()).astype(np.int64)


def _net_refunds(lines: pl.DataFrame, counts: Counter[str]) -> pl.DataFrame:
    """Return the lines with refunds subtracted from the `units` of the sales that they undo, and update `counts`."""
    units, prices, periods = (lines[name].to_numpy() for name in ("units", "price", "period"))
    if not (is_refund := units < 0).any():
        return lines
    left = _core.net_refunds(units, prices, periods, _group_offsets(lines["group"]))
    is_netted = is_refund & (left == 0)
    counts.update(netted=int(is_netted.sum()), unmatched=int(np.sum(left < 0)))
    counts.update(netted_units=-units[is_netted].sum().item())
    return lines.with_columns(units=left)


def _drop_stock_corrections(lines: pl.DataFrame, counts: Counter[str]) -> pl.DataFrame:
    """Drop the huge lines at a price of zero by which some tills correct the stock, and update `counts`."""
    units, is_free = pl.col("units"), (pl.col("price") == 0) & (pl.col("units") > 0)
    if not (free := lines.select("group", "units", "price").with_row_index().filter(is_free)).height:
        return lines
    paid = lines.lazy().filter("is_sound", units > 0, pl.col("group").is_in(free["group"].unique().implode()))
    most = paid.group_by("group").agg(
        most=pl.max_horizontal(units.max(), _CORRECTION_FACTOR * units.quantile(1 - _EDGE))
    )
    corrections = free.join(most.collect(), on="group").filter(units > pl.col("most"))["index"]
    counts.update(free=len(free) - len(corrections), corrections=len(corrections))
    return lines.filter(~pl.row_index().is_in(corrections.implode())) if len(corrections) else lines


def _report(counts: Counter[str], account: Account, *, has_price: bool) -> None:
    """Add to `account` the counts of discounts, refunds, stock corrections, and free, mistyped or unpriced lines."""
    account.leave_out(counts["discounts"], "of discounts")
    account.leave_out(counts["unmatched"], "of refunds or write-offs that undo no sale in the file")
    account.leave_out(counts["corrections"], "for no money and far larger than any sale, taken for stock corrections")
    if counts["netted"]:
        account.remarks.append(
            f"Netted {counted(counts['netted'], 'refund')} ({counted(counts['netted_units'], 'unit')}) against the "
            "sales that they undo."
        )
    kinds = {"free": "given free", "mistyped": "at a mistyped price"} | (
        {"unpriced": "with no price"} if has_price else {}
    )
    described = [f"{counted(counts[kind], 'line')} {words}" for kind, words in kinds.items() if counts[kind]]
    if described:
        account.remarks.append(f"Counted {' and '.join(described)} as demand, but not towards the price.")
