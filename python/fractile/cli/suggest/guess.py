"""Guessing of a command's flags from the first rows of a file."""

import polars as pl

from fractile._checks import quoted
from fractile.cli.suggest.columns import Columns, holds_dates, mentions_tax
from fractile.cli.suggest.evidence import count_distinct, is_nearly_unique_key, repeats_date_part
from fractile.cli.suggest.flags import Guess
from fractile.cli.suggest.periods import (
    check_year_not_separate,
    has_several_rows_per_day,
    look_like_receipt_lines,
    omits_zero_periods,
    read_times,
    set_period_flags,
)
from fractile.cli.suggest.roles import Roles
from fractile.cli.suggest.wide import WIDE_COLUMNS, guess_for_dates, guess_for_products, has_column_for_each_period
from fractile.files.pieces import MOST_KINDS
from fractile.tables.columns import is_text, unnamed
from fractile.tables.expressions import written_name
from fractile.tables.totals.doubts import is_for_whole_line
from fractile.tables.totals.keys import Distinct
from fractile.tables.totals.mixtures import SampledLines, about_baskets, find_mixture
from fractile.tables.totals.subtotals import total_rows

UNDECIDED = "COLUMN"
"""The placeholder, in a suggested command, for a column that the user must choose."""

# Products are planned separately for each shop if, on average, each has at least one line there in this many days.
_MAX_DAYS_PER_LINE = 7
# A day without a sale means that a shop was closed only if it has this many lines on a usual day.
_BUSY_LINES = 5
_ROLE_DESCRIPTIONS = {
    "demand": "the column of units sold",
    "price": "the price of one unit",
    "by": "the product's column",
}


def guess_flags(frame: pl.DataFrame) -> Guess:
    """Guess the flags that would plan this table. Raise a `ValueError` if no command could."""
    if has_column_for_each_period(frame):
        return guess_for_dates(frame)
    frame, guess = _without_totals(frame), Guess()
    columns = Columns([one for one in frame if one.count()])
    time, clock = columns.take_time(), columns.take_time_of_day()
    moments = None if time is None else read_times(time, clock, guess)
    is_dated_file = moments is not None and moments.dtype.is_temporal()
    if time is None:
        guess.remarks.append("No column holds dates, so the plan cannot follow recent sales or the calendar.")
    elif not is_dated_file:
        check_year_not_separate(time, columns.unassigned)
    if others := [one.name for one in columns.unassigned if holds_dates(one) and one.n_unique() > MOST_KINDS]:
        guess.remarks.append(f"There are dates in {quoted(others)} too: make sure that --time names the day of sale.")
    if moments is not None and is_dated_file:
        columns.unassigned = [one for one in columns.unassigned if not repeats_date_part(one, moments)]
    cost, sold_out = (columns.take(role, numeric=True) for role in ("cost", "sold_out"))
    roles, driver, shop, variant = _roles_from_headers(columns)
    roles.cost = cost
    are_receipts = moments is not None and is_dated_file and look_like_receipt_lines(moments, frame.columns)
    named_keys = [key for key in (shop, roles.product) if key is not None]
    is_complete = moments is not None and not are_receipts and is_nearly_unique_key([moments, *named_keys])
    roles.find_quantity_and_price_by_multiplication()
    roles.find_quantity_named_like_money()
    roles.find_quantity_and_revenue_by_ratio()
    if not is_complete:
        roles.find_money_by_constancy()
        roles.find_product_by_price()

    shops, products = (
        [key for key in keys if key is not None and key.n_unique() > 1] for keys in ([shop], [roles.product])
    )
    if variant is not None and is_text(variant) and count_distinct([*products, variant]) > count_distinct(products):
        products.append(variant)
    if moments is not None and not are_receipts and not is_nearly_unique_key([moments, *shops, *products]):
        products += roles.take_panel_keys(moments, shops + products)
    for column in products or [one for one in columns.unassigned if is_text(one)]:
        guess.remarks += about_baskets(column)
    keys = shops + products
    are_lines = moments is not None and is_dated_file and (are_receipts or not is_nearly_unique_key([moments, *keys]))
    roles.assign_numbers_by_elimination(are_lines=are_lines)
    if not (products or is_complete):
        roles.find_product_by_price()
        roles.assign_product_by_elimination()
        products = [] if roles.product is None or roles.product.n_unique() == 1 else [roles.product]
        keys = shops + products

    groups = Distinct.of(products).codes if products else pl.zeros(len(frame), eager=True)
    if moments is not None and is_dated_file:
        if are_lines or omits_zero_periods(moments, keys, roles.demand):
            set_period_flags(moments, guess)
        if are_lines:
            guess.kind, keys = (
                "receipt lines",
                _group_keys_for_lines(shops, products, moments.dt.date().n_unique(), guess),
            )
    guess.name("time", time, clock if are_lines or has_several_rows_per_day(moments, keys) else None)
    guess.name("by", *keys)
    _set_demand_and_money_flags(roles, groups, guess)
    guess.name("drivers", driver)
    guess.name("sold_out", sold_out)
    guess.remarks += roles.remarks
    is_one_series = time is not None and not (keys or "per" in guess.flags or roles.price is not None)
    if is_one_series and len(roles.undecided.get("demand", [])) >= WIDE_COLUMNS:
        return guess_for_products(frame)
    _add_placeholders(roles, frame.columns, guess)
    if are_lines:
        _report_mixed_line_types(roles, groups, guess)
    return guess


def _roles_from_headers(columns: Columns) -> tuple[Roles, pl.Series | None, pl.Series | None, pl.Series | None]:
    """Assign roles by header. Return the `Roles`, then the driver, shop and product-variant columns (or None)."""
    line_total = columns.take_line_total()
    price, demand, revenue, driver = (
        columns.take(role, numeric=True) for role in ("price", "demand", "revenue", "driver")
    )
    shop, variant = columns.take("shop"), columns.take("variant")
    roles = Roles(columns, demand, price, revenue if line_total is None else line_total, columns.take("product"))
    return roles, driver, shop, variant


def _without_totals(frame: pl.DataFrame) -> pl.DataFrame:
    """Return the frame without its rows of totals.

    The columns' roles are not known yet, so a total is recognised only by its label or by having few filled cells.
    """
    filled = frame.select(pl.sum_horizontal(pl.all().is_not_null())).to_series()
    times = filled.set(filled < (filled.quantile(0.5) or 0), None)
    return frame.filter(~total_rows(frame, pl.ones(len(frame), eager=True), times).is_total)


def _group_keys_for_lines(
    shops: list[pl.Series], products: list[pl.Series], days: int, guess: Guess
) -> list[pl.Series]:
    """Return the columns by which to group receipt lines: shop and product, or only product if sales are sparse.

    If the shops are busy enough that a day without sales means closure, also set --shop in `guess`.
    """
    if not (shops and products):
        return shops + products
    shop = shops[0]
    if _MAX_DAYS_PER_LINE * len(shop) < count_distinct(shops + products) * days:
        guess.remarks.append(f'Sales are too few to plan for each "{shop.name}", so it adds them up.')
        return products
    if len(shop) >= _BUSY_LINES * shop.drop_nulls().n_unique() * days:
        guess.name("shop", shop)
    return shops + products


def _set_demand_and_money_flags(roles: Roles, groups: pl.Series, guess: Guess) -> None:
    """Set the flags for demand, price or revenue, and cost in `guess`, from the columns in `roles`.

    A price that proves to be a line's total is given as revenue, and such a cost is divided by the quantity.
    """
    cost = roles.cost

    def is_line_total(money: pl.Series | None) -> bool:
        """Return whether a column of money is for a whole receipt line, and not for one unit."""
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


def _add_placeholders(roles: Roles, names: list[str], guess: Guess) -> None:
    """Put the placeholder `UNDECIDED` in `guess` for each undecided role, with a remark that lists its candidates."""
    for option, candidates in roles.undecided.items():
        guess.flags[option] = [*(guess.flags.get(option, []) if option == "by" else []), UNDECIDED]
        can_lack = option == "by" or (option == "demand" and "per" in guess.flags)
        guess.remarks.append(
            f"After --{option}, put {_ROLE_DESCRIPTIONS[option]} in place of {UNDECIDED}"
            f"{', or leave it out if there is none' * can_lack}. It could be {quoted(candidates or names)}."
        )


def _report_mixed_line_types(roles: Roles, groups: pl.Series, guess: Guess) -> None:
    """Add to `guess` a --where filter for lines that are not sales, and remarks on columns that mark kinds of line."""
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
    for column in roles.columns.unassigned:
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
