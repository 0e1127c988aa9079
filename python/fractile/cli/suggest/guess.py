"""Flags, from the start of a file."""

import polars as pl

from fractile._checks import quoted
from fractile.cli.suggest.columns import Columns, is_dated, mentions_tax
from fractile.cli.suggest.evidence import as_numbers, count_distinct, follows_calendar, tell_rows_apart
from fractile.cli.suggest.flags import Guess
from fractile.cli.suggest.periods import (
    are_of_receipts,
    has_several_a_day,
    lacks_zeros,
    name_period,
    read_times,
    refuse_years_apart,
)
from fractile.cli.suggest.roles import Roles
from fractile.files.dates import looks_like_date
from fractile.files.pieces import MOST_KINDS
from fractile.tables.columns import is_text, unnamed
from fractile.tables.expressions import written_name
from fractile.tables.totals.doubts import is_for_whole_line
from fractile.tables.totals.keys import Distinct
from fractile.tables.totals.mixtures import SampledLines, about_baskets, find_mixture
from fractile.tables.totals.subtotals import total_rows

UNDECIDED = "COLUMN"
"""What stands in a command for a column that the user must choose."""

# Each shop's product is planned apart if it has at least a line in this many days.
_DAYS_A_LINE = 7
# A day without a sale means that a shop was closed only if it has this many lines on a usual day.
_BUSY_LINES = 5
# A file is wide if it has this many columns for periods, or for products.
_WIDE_COLUMNS = 3
_WANTED = {"demand": "the column of units sold", "price": "the price of one unit", "by": "the product's column"}


def guess_flags(frame: pl.DataFrame) -> Guess:
    """Guess the flags that would plan this table. Raise a `ValueError` if no command could, as for a wide one."""
    _refuse_columns_of_periods(frame)
    frame, guess = _without_totals(frame), Guess()
    columns = Columns([one for one in frame if one.count()])
    time, clock = columns.take_time(), columns.take_clock()
    moments = None if time is None else read_times(time, clock, guess)
    is_dated_file = moments is not None and moments.dtype.is_temporal()
    if time is None:
        guess.remarks.append("No column holds dates, so the plan cannot follow recent sales or the calendar.")
    elif not is_dated_file:
        refuse_years_apart(time, columns.free)
    if others := [one.name for one in columns.free if is_dated(one) and one.n_unique() > MOST_KINDS]:
        guess.remarks.append(f"There are dates in {quoted(others)} too: make sure that --time names the day of sale.")
    if moments is not None and is_dated_file:
        columns.free = [one for one in columns.free if not follows_calendar(one, moments)]
    cost, sold_out = (columns.take(role, numeric=True) for role in ("cost", "sold_out"))
    roles, driver, shop, variant = _named_roles(columns)
    roles.cost = cost
    are_receipts = moments is not None and is_dated_file and are_of_receipts(moments, frame.columns)
    named_keys = [key for key in (shop, roles.product) if key is not None]
    is_complete = moments is not None and not are_receipts and tell_rows_apart([moments, *named_keys])
    roles.find_figures_that_multiply()
    roles.find_quantity_named_like_money()
    roles.find_quantity_behind_amount()
    if not is_complete:
        roles.find_steadiest_money()
        roles.find_product_by_price()

    shops, products = (
        [key for key in keys if key is not None and key.n_unique() > 1] for keys in ([shop], [roles.product])
    )
    if variant is not None and is_text(variant) and count_distinct([*products, variant]) > count_distinct(products):
        products.append(variant)
    if moments is not None and not are_receipts and not tell_rows_apart([moments, *shops, *products]):
        products += roles.keys_that_repeat(moments, shops + products)
    for column in products or [one for one in columns.free if is_text(one)]:
        guess.remarks += about_baskets(column)
    keys = shops + products
    are_lines = moments is not None and is_dated_file and (are_receipts or not tell_rows_apart([moments, *keys]))
    roles.settle_figures(are_lines=are_lines)
    if not (products or is_complete):
        roles.find_product_by_price()
        roles.settle_product()
        products = [] if roles.product is None or roles.product.n_unique() == 1 else [roles.product]
        keys = shops + products

    groups = Distinct.of(products).codes if products else pl.zeros(len(frame), eager=True)
    if moments is not None and is_dated_file:
        if are_lines or lacks_zeros(moments, keys, roles.demand):
            name_period(moments, guess)
        if are_lines:
            guess.kind, keys = "receipt lines", _keys_of_lines(shops, products, moments.dt.date().n_unique(), guess)
    guess.name("time", time, clock if are_lines or has_several_a_day(moments, keys) else None)
    guess.name("by", *keys)
    _name_figures(roles, groups, guess)
    guess.name("drivers", driver)
    guess.name("sold_out", sold_out)
    guess.remarks += roles.remarks
    _leave_open(roles, keys, frame.columns, guess)
    if are_lines:
        _point_out_mixtures(roles, groups, guess)
    return guess


def _named_roles(columns: Columns) -> tuple[Roles, pl.Series | None, pl.Series | None, pl.Series | None]:
    """Those that the headers give; and a driver, the shop and a product's variant."""
    line_total = columns.take_line_total()
    price, demand, revenue, driver = (
        columns.take(role, numeric=True) for role in ("price", "demand", "revenue", "driver")
    )
    shop, variant = columns.take("shop"), columns.take("variant")
    roles = Roles(columns, demand, price, revenue if line_total is None else line_total, columns.take("product"))
    return roles, driver, shop, variant


def _refuse_columns_of_periods(frame: pl.DataFrame) -> None:
    names = pl.Series(
        [one.name for one in frame if not is_text(one) or not as_numbers(one).is_null().all()], dtype=pl.String
    )
    numbered = names.str.contains(r"(?i)^((d|day|w|wk|week|kw|m|month)[ _]?\d+|\d{4}-?W\d\d|\d{5,8})$")
    months = looks_like_date(names + " 2025") & ~names.str.contains(r"\d")
    periods = names.filter(numbered | months | looks_like_date(names))
    if len(periods) >= _WIDE_COLUMNS and 2 * len(periods) > len(names) and not any(map(is_dated, frame)):
        raise ValueError(
            f"The file is wide: it has a column for each period ({quoted(periods, 3)}). A plan needs a row for each "
            "product and period. Unpivot it first, as with Unpivot Columns in Excel's Power Query."
        )


def _without_totals(frame: pl.DataFrame) -> pl.DataFrame:
    """Before the columns are known, a total is known only by its label, or by lying among few other cells."""
    filled = frame.select(pl.sum_horizontal(pl.all().is_not_null())).to_series()
    times = filled.set(filled < (filled.quantile(0.5) or 0), None)
    return frame.filter(~total_rows(frame, pl.ones(len(frame), eager=True), times).is_total)


def _keys_of_lines(shops: list[pl.Series], products: list[pl.Series], days: int, guess: Guess) -> list[pl.Series]:
    if not (shops and products):
        return shops + products
    shop = shops[0]
    if _DAYS_A_LINE * len(shop) < count_distinct(shops + products) * days:
        guess.remarks.append(f'Sales are too few to plan for each "{shop.name}", so it adds them up.')
        return products
    if len(shop) >= _BUSY_LINES * shop.drop_nulls().n_unique() * days:
        guess.name("shop", shop)
    return shops + products


def _name_figures(roles: Roles, groups: pl.Series, guess: Guess) -> None:
    cost = roles.cost

    def is_line_total(money: pl.Series | None) -> bool:
        return money is not None and roles.demand is not None and is_for_whole_line(money, roles.demand, groups)

    if is_line_total(roles.price):
        roles.price, roles.revenue = None, roles.price
    money = roles.revenue if roles.price is None else roles.price
    guess.name("demand", roles.demand)
    if roles.demand_expression:
        guess.flags["demand"] = [roles.demand_expression]
    if roles.price is not None and (other := roles.columns.take("price", numeric=True)) is not None:
        guess.remarks.append(f'"{other.name}" is a price too: make sure that --price names the one that was paid.')
    guess.name("revenue" if roles.price is None else "price", money)
    if money is not None and mentions_tax(money.name):
        guess.remarks.append(f'The cost must agree with "{money.name}" on whether it includes tax.')
    if not is_line_total(cost):
        guess.name("cost", cost)
    elif cost is not None and roles.demand is not None:
        guess.flags["cost"] = [f"{written_name(cost.name)} / {written_name(roles.demand.name)}"]


def _leave_open(roles: Roles, keys: list[pl.Series], names: list[str], guess: Guess) -> None:
    """Write `UNDECIDED` for each role that the values do not decide, and say what could stand there."""
    is_one_series = "time" in guess.flags and not (keys or "per" in guess.flags or roles.price is not None)
    for option, able in roles.undecided.items():
        guess.flags[option] = [*(guess.flags.get(option, []) if option == "by" else []), UNDECIDED]
        if option == "demand" and is_one_series and len(able) >= _WIDE_COLUMNS:
            guess.kind = "a wide table, with a column for each product"
            guess.remarks.append("To plan all the products at once, unpivot it to a row for each product and period.")
        can_lack = option == "by" or (option == "demand" and "per" in guess.flags)
        guess.remarks.append(
            f"After --{option}, put {_WANTED[option]} in place of {UNDECIDED}"
            f"{', or leave it out if there is none' * can_lack}. It could be {quoted(able or names)}."
        )


def _point_out_mixtures(roles: Roles, groups: pl.Series, guess: Guess) -> None:
    """Leave out the lines that are no sales, and name whatever else sets lines apart."""
    figures = [one for one in (roles.demand, roles.price, roles.revenue) if one is not None]
    signs = [unnamed(one).cast(pl.String).str.contains(r"^\D*[-(]|-$").fill_null(False) for one in figures]
    option = "price" if "price" in guess.flags else "revenue"
    lines = SampledLines(
        groups=groups,
        is_negative=pl.select(pl.any_horizontal(signs)).to_series() if signs else groups.is_null(),
        unit_prices=roles.unit_prices,
        demand=guess.flags.get("demand", [None])[0],
        money=(option, guess.flags[option][0]) if option in guess.flags else None,
    )
    conditions, others = [], []
    for column in roles.columns.free:
        if mixture := find_mixture(column, lines, by_price="by" in guess.flags and "by" not in roles.undecided):
            guess.remarks.append(mixture.remark + " The filter leaves them out." * bool(mixture.condition))
            conditions += [mixture.condition] if mixture.condition else []
        elif (
            is_text(column) and column.n_unique() <= MOST_KINDS and count_distinct([groups, column]) > groups.n_unique()
        ):
            others.append(
                f'"{column.name}" ({quoted(unnamed(column).drop_nulls().unique().cast(pl.String).sort(), 4)})'
            )
    if conditions:
        guess.flags["where"] = [" and ".join(conditions)]
    if others:
        guess.remarks.append(
            f"All lines are added up whatever their {', '.join(others)}. If some of those are no sales, leave them out "
            "with --where; to plan them apart, add the column to --by."
        )
