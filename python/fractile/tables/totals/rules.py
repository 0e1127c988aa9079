"""The user's options for turning receipt lines into a history."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import polars as pl

from fractile._checks import check_choice, check_number, plain_name
from fractile.tables.expressions import mentioned_columns
from fractile.tables.frames import pick

PERIODS = ("hour", "day", "week", "month")
WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_CLOCK = re.compile(r"([01]?\d|2[0-3])(:[0-5]\d)?")
_COMPUTED_NAMES = {"demand": "units", "price": "price", "revenue": "revenue"}


def is_expression(text: str, plain_columns: Collection[str]) -> bool:
    """Return whether the text is an expression: neither a column, nor mere words, which would be a misspelt column."""
    return plain_name(text) not in plain_columns and not re.fullmatch(r"(?!\s*(?i:case)\b)[\w\s]*", text)


@dataclass(frozen=True)
class SideList:
    """A table to join to the lines, such as a list of costs."""

    name: str
    frame: pl.DataFrame
    keys: list[str] = field(default_factory=list)
    """The columns that it shares with the lines. They are found when it is joined."""

    @property
    def values(self) -> pl.DataFrame:
        """The table's columns other than its keys."""
        return pick(self.frame, [name for name in self.frame.columns if name not in self.keys])


@dataclass(frozen=True, kw_only=True)
class Totalling:
    """The options that turn receipt lines into a history. A saved model keeps them, to treat new lines the same way.

    `time` names the date column and perhaps a time-of-day column, and `by` the columns that identify a group. `demand`
    is the quantity column, or None to count lines. `price` is a column or a number for one unit, and `revenue` a column
    for the whole line; at most one is set. `shop` names the column of what opens and closes as one, and `sold_out` one
    that is above zero where stock ran out. `lists` are tables to join, and `where` is a SQL filter on the lines.
    """

    per: str | None
    """The period to total by. None if each row is a period already, and only needs joining, filtering or a price."""
    time: list[str]
    by: list[str]
    demand: str | None
    price: str | float | None
    revenue: str | None
    shop: str | None = None
    week_start: str = "monday"
    lists: list[SideList] = field(default_factory=list)
    where: str | None = None
    averaged: list[str] = field(default_factory=list)
    """Other columns that take their mean if they hold numbers. The rest take their last value."""
    sold_out: str | None = None
    closed_weekdays: list[int] = field(default_factory=list)
    """The usually closed weekdays, learnt from the first file. A later file of one week cannot show them."""
    groups_left_out: pl.DataFrame | None = None
    """The keys of the groups whose lines all fail `where`, if there are any."""
    day_start: str | None = None
    """The time at which the trading day starts, such as "06:00". Earlier lines belong to the day before."""
    computed: dict[str, str] = field(default_factory=dict)
    """The expression behind each of `demand`, `price` and `revenue` that is no column of the lines, by its name."""

    def __post_init__(self) -> None:
        if self.per is not None:
            check_choice(self.per, "per", PERIODS)
            if not self.time:
                raise ValueError("Totals for each period need a time column. Name it with time= (--time).")
        check_choice(self.week_start, "week_start", WEEKDAYS)
        if self.day_start is not None:
            if not (isinstance(self.day_start, str) and _CLOCK.fullmatch(self.day_start)):
                raise ValueError(f'day_start must be a time of day, such as "06:00", not {self.day_start!r}.')
            if self.per in (None, "hour"):
                raise ValueError("day_start (--day-start) is for totals by day, week or month.")
        if len(self.time) > 2:
            raise ValueError(f"time is one column, or two for the date and the time of day, not {len(self.time)}.")
        if self.price is not None and self.revenue is not None:
            raise ValueError("Give either price, for one unit, or revenue, for a whole line, but not both.")
        if not isinstance(self.price, str | None):
            check_number(self.price, "price, unless it names a column,", positive=True)
        for option in ("demand", "revenue", "shop", "sold_out"):
            if not isinstance(getattr(self, option), str | None):
                raise ValueError(f"{option} must be text that names a column, not {getattr(self, option)!r}.")
        roles = [*self.time, *self.by, *self.figures, *filter(None, [self.sold_out])]
        if repeated := [name for name in roles if roles.count(name) > 1]:
            raise ValueError(f'Column "{repeated[0]}" has two roles among time, by, demand, price and revenue.')
        made = [self.time[0] if self.time else None, *self.by, self.demand_name, self.price_name]
        if repeated := [name for name in made if name and made.count(name) > 1]:
            raise ValueError(f'The totals need the name "{repeated[0]}" for a column of their own. Rename yours.')

    @property
    def figures(self) -> list[str]:
        """The names of the quantity, price and revenue columns, as far as they are given."""
        return [name for name in (self.demand, self.price, self.revenue) if isinstance(name, str)]

    @property
    def named_columns(self) -> list[str]:
        """The names of the columns that have a role: time, group, quantity, money, shop or sold-out mark."""
        return [*self.time, *self.by, *self.figures, *filter(None, [self.shop, self.sold_out])]

    @property
    def mentioned_columns(self) -> list[str]:
        """The names of all columns that may be needed from the lines, including those for joins and expressions."""
        listed = [name for side in self.lists for name in side.frame.columns]
        texts = [*self.figures, *self.computed.values(), *filter(None, [self.where])]
        return [*self.named_columns, *self.averaged, *listed, *mentioned_columns(texts)]

    @property
    def minutes_before_day_start(self) -> int:
        """The number of minutes from midnight to `day_start`, or 0 if it is not set."""
        hours, _, minutes = (self.day_start or "0").partition(":")
        return 60 * int(hours) + int(minutes or 0)

    def with_computed_figures(self, columns: Sequence[str]) -> "Totalling":
        """Return a copy in which a quantity, price or revenue that is an expression is replaced by a column name.

        `columns` are the names of the existing columns. The new name is "units", "price" or "revenue", and `computed`
        maps it to the expression. The computed values later replace any column of that name, so that `price` in a cost
        is the price that is planned.
        """
        known, rules = set(map(plain_name, columns)), self
        for option, name in _COMPUTED_NAMES.items():
            text = getattr(self, option)
            if isinstance(text, str) and is_expression(text, known):
                changes: dict[str, Any] = {option: name, "computed": rules.computed | {name: text}}
                rules = replace(rules, **changes)
        return rules

    @property
    def has_price(self) -> bool:
        return self.price is not None or self.revenue is not None

    @property
    def demand_name(self) -> str:
        """The name of the history's demand column."""
        return self.demand or "units"

    @property
    def price_name(self) -> str:
        """The name of the history's price column."""
        return self.price if isinstance(self.price, str) else "price"
