"""Guessing of the flags for a wide table, which has a column for each period or for each product."""

import polars as pl

from fractile._checks import plain_name, quoted
from fractile.cli.suggest.columns import Columns, holds_dates, holds_numbers
from fractile.cli.suggest.evidence import count_distinct
from fractile.cli.suggest.flags import Guess
from fractile.tables.wide import period_columns, product_columns

WIDE_COLUMNS = 3
"""A file is wide if it has at least this many columns that are periods, or that are products."""


def has_column_for_each_period(frame: pl.DataFrame) -> bool:
    """Return whether most of the table's columns of numbers are headed by periods."""
    periods, figures = period_columns(frame), [one for one in frame if holds_numbers(one)]
    return len(periods) >= WIDE_COLUMNS and 2 * len(periods) > len(figures) and not any(map(holds_dates, frame))


def _new_name(name: str, frame: pl.DataFrame) -> list[str]:
    """Return a name for a new column that the frame does not have yet, as a flag's arguments."""
    while plain_name(name) in map(plain_name, frame.columns):
        name += "_"
    return [name]


def guess_for_dates(frame: pl.DataFrame) -> Guess:
    """Guess the flags for a table with a column for each period."""
    periods = period_columns(frame)
    guess = Guess({"wide": ["dates"]}, kind=f"a wide table, with a column for each period ({quoted(periods, 2)})")
    headers = set(periods)
    columns = Columns([one for one in frame if one.name not in headers and one.count()])
    cost, price = (columns.take(role, numeric=True) for role in ("cost", "price"))
    named = [one for one in (columns.take("shop"), columns.take("product")) if one is not None]
    keys: list[pl.Series] = []
    for column in [*named, *(one for one in columns.unassigned if not one.dtype.is_float())]:
        if count_distinct([*keys, column]) > count_distinct(keys):
            keys.append(column)
    guess.flags |= {"time": _new_name("date", frame), "demand": _new_name("units", frame)}
    guess.name("by", *keys)
    guess.name("price", price)
    guess.name("cost", cost)
    guess.flags["keep_price"] = []
    return guess


def guess_for_products(frame: pl.DataFrame) -> Guess:
    """Guess the flags for a table with a column for each product."""
    guess, columns = (
        Guess({"wide": ["products"]}, kind="a wide table, with a column for each product"),
        Columns([*frame]),
    )
    if (time := columns.take_time()) is None:
        raise ValueError(
            f"--wide products needs a column of dates, and none of {quoted(frame.columns)} seems to be one."
        )
    shop = (
        Columns([one for one in columns.unassigned if not one.dtype.is_float()]).take("shop")
        if time.n_unique() < len(time)
        else None
    )
    products, others = product_columns(frame, time.name, [] if shop is None else [shop.name])
    guess.name("time", time)
    guess.name("by", shop, pl.Series(_new_name("product", frame)[0], []))
    guess.flags |= {"demand": _new_name("units", frame), "keep_price": []}
    guess.remarks.append(f"The products would be {quoted(products)}{f', and not {quoted(others)}' if others else ''}.")
    return guess
