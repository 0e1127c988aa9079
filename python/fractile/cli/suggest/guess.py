"""Flags, from the start of a file."""

import re
import warnings
from contextlib import suppress
from dataclasses import dataclass, field

import polars as pl

from fractile.cli.suggest.columns import Columns, names_a_receipt
from fractile.files.dates import AmbiguousCell, parse_clocks, parse_dates
from fractile.tables.columns import is_text, unnamed
from fractile.tables.times import times
from fractile.tables.totals.doubts import is_for_whole_line
from fractile.tables.totals.keys import Distinct
from fractile.tables.totals.subtotals import total_rows

# Rows are receipt lines if this share of them repeat a group and time.
_REPEATED_SHARE = 0.05
# Each shop's product is planned apart if it has at least a line in this many days.
_DAYS_A_LINE = 7
# A day without a sale means that a shop was closed only if it has this many lines on a usual day.
_BUSY_LINES = 5
_NO_SALE = r"(?i)(return(s|ed)?|refund(s|ed)?|void(ed)?|cancell?(ed|ation)?|storno|retoure?|rückgabe|devolución)$"
# A label on a larger share of the lines is something that is sold, such as a return ticket.
_REFUND_SHARE = 0.15
# A column of the kinds of line has no more labels than this.
_MOST_KINDS = 10


@dataclass
class Guess:
    flags: dict[str, list[str]] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)

    def name(self, option: str, *columns: pl.Series | None) -> None:
        if names := [column.name for column in columns if column is not None]:
            self.flags[option] = names


def guess_flags(frame: pl.DataFrame) -> Guess:
    frame, guess = _without_totals(frame), Guess()
    columns = Columns([one for one in frame if one.count()])
    time, clock = columns.take_time(), columns.take_clock()
    cost, sold_out = (columns.take(role, numeric=True) for role in ("cost", "sold_out"))
    line_total = columns.take_line_total()
    price, demand, revenue, driver = (
        columns.take(role, numeric=True) for role in ("price", "demand", "revenue", "driver")
    )
    revenue = revenue if line_total is None else line_total
    shop, variant = columns.take("shop"), columns.take("variant")
    product = columns.take_product()
    shops, products = ([key for key in keys if key is not None and key.n_unique() > 1] for keys in ([shop], [product]))
    if variant is not None and is_text(variant) and _count_distinct([*products, variant]) > _count_distinct(products):
        products.append(variant)

    moments, keys = None if time is None else _times(time, guess), shops + products
    are_lines = moments is not None and moments.dtype.is_temporal() and _are_lines(moments, keys, clock, frame.columns)
    if are_lines and moments is not None:
        guess.flags["per"] = ["day"]
        keys = _keys_of_lines(shops, products, moments.dt.date().n_unique(), guess)
    elif moments is None or _is_unique([moments, *keys]):
        clock = None
    if demand is None and not are_lines:
        demand, revenue = revenue, None

    def is_line_total(money: pl.Series | None) -> bool:
        groups = Distinct.of(products).codes if products else pl.zeros(len(frame), eager=True)
        return money is not None and demand is not None and is_for_whole_line(money, demand, groups)

    if is_line_total(price):
        price, revenue = None, price
    guess.name("time", time, clock)
    guess.name("by", *keys)
    guess.name("demand", demand)
    guess.name("price", price)
    guess.name("revenue", revenue if price is None else None)
    guess.name("drivers", driver)
    guess.name("sold_out", sold_out)
    if not is_line_total(cost):
        guess.name("cost", cost)
    elif are_lines and cost is not None and demand is not None:
        guess.flags["cost"] = [f'"{cost.name}" / "{demand.name}"']
    elif cost is not None:
        guess.remarks.append(f'"{cost.name}" seems to be for all the units of a row, so it is passed over.')
    if are_lines:
        _leave_out_unsigned_refunds(columns.free, [one for one in (demand, price, revenue) if one is not None], guess)
    return guess


def _without_totals(frame: pl.DataFrame) -> pl.DataFrame:
    """Before the columns are known, a total is known only by its label, or by lying among few other cells."""
    filled = frame.select(pl.sum_horizontal(pl.all().is_not_null())).to_series()
    times = filled.set(filled < (filled.quantile(0.5) or 0), None)
    return frame.filter(~total_rows(frame, pl.ones(len(frame), eager=True), times).is_total)


def _times(column: pl.Series, guess: Guess) -> pl.Series | None:
    try:
        with warnings.catch_warnings(action="ignore"):
            return unnamed(times(column))
    except AmbiguousCell:
        guess.flags["date_order"] = ["dmy"]
        guess.remarks.append(
            "The dates could be read two ways: write mdy if the month comes first, or ymd if the year does."
        )
        with suppress(ValueError):
            return parse_dates(unnamed(column), "dmy", column.name)
    except ValueError:
        pass
    return None


def _keys_of_lines(shops: list[pl.Series], products: list[pl.Series], days: int, guess: Guess) -> list[pl.Series]:
    if not (shops and products):
        return shops + products
    shop = shops[0]
    if _DAYS_A_LINE * len(shop) < _count_distinct(shops + products) * days:
        guess.remarks.append(f'Sales are too few to plan for each "{shop.name}", so it adds them up.')
        return products
    if len(shop) >= _BUSY_LINES * shop.drop_nulls().n_unique() * days:
        guess.name("shop", shop)
    return shops + products


def _leave_out_unsigned_refunds(columns: list[pl.Series], figures: list[pl.Series], guess: Guess) -> None:
    """Some tills mark a refund only by a word, and it would count as a sale."""
    signs = [unnamed(one).cast(pl.String).str.contains(r"[-(]").fill_null(False) for one in figures]
    for column in (one for one in columns if is_text(one) and one.n_unique() <= _MOST_KINDS):
        labels = unnamed(column).cast(pl.String)
        unsigned = labels.filter(~pl.select(pl.any_horizontal(signs)).to_series()) if signs else labels
        kinds = [kind for kind in unsigned.drop_nulls().unique().sort() if re.match(_NO_SALE, kind)]
        if kinds and labels.is_in(kinds).sum() <= _REFUND_SHARE * len(labels):
            guess.flags["where"] = [" and ".join(f"\"{column.name}\" != '{kind}'" for kind in kinds)]
            guess.remarks.append(f'Lines marked "{kinds[0]}" have no minus sign, so it leaves them out.')
            return


def _count_distinct(columns: list[pl.Series]) -> int:
    return pl.DataFrame({f"key{k}": one for k, one in enumerate(columns)}).n_unique() if columns else 1


def _is_unique(columns: list[pl.Series]) -> bool:
    return _count_distinct(columns) > (1 - _REPEATED_SHARE) * len(columns[0])


def _are_lines(moments: pl.Series, keys: list[pl.Series], clock: pl.Series | None, names: list[str]) -> bool:
    """Unless each row has a group and a round time of its own."""
    if clock is not None and moments.dtype == pl.Date:
        clocks = parse_clocks(unnamed(clock)) if is_text(clock) else unnamed(clock).cast(pl.Duration("us"))
        moments = moments.cast(pl.Datetime("us")) + clocks
    has_odd_minutes = moments.dtype == pl.Datetime and 2 * (moments.dt.minute() % 15 != 0).sum() > len(moments)
    return has_odd_minutes or any(map(names_a_receipt, names)) or not _is_unique([moments, *keys])
