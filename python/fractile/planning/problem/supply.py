"""How goods reach the shelf, and how long they last there."""

import datetime as dt
import re
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np
import polars as pl

from fractile._checks import check_choice, quoted
from fractile._types import Floats, Ints, Mask
from fractile.planning.problem.values import RowValues, Value, check_value
from fractile.tables.frames import as_frame
from fractile.tables.times import DAYS_IN_WEEK
from fractile.tables.totals.rules import WEEKDAYS

# The work of a plan grows with its lead time and with the periods between orders, but not with a long shelf life.
_RANGES = {"lead_time": (0, 366), "order_every": (1, 366), "shelf_life": (1, 100_000)}
TABLES = ("on_order", "expiring")
"""The options that are tables of quantities by group and period."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Supply:
    """When orders arrive, what is on its way, and how long goods last.

    In each period, the deliveries that are due arrive first. Demand is then met from stock, and the rest is lost or
    bought late. Stock at the end of its life is discarded and fetches `salvage`, and what remains pays `holding_cost`.
    The plan needs a `holding_cost`, a `shelf_life` or a `season_end`, since stock is otherwise free.

    An option of type "int or str" is a whole number of periods, the name of a column, or an expression. It is read from
    each group's first planned row, and an empty cell stands for the default. Closed periods count.

    Parameters
    ----------
    lead_time : int or str, default=0
        An order that is placed at the start of period t is on sale from period `t + lead_time`. It is at most 366.
    on_order : polars or pandas frame, or dict of columns, optional
        The orders on their way: the group's columns, the period in which each is due in the time column, and
        `quantity`. `Limits.on_hand` excludes them. An overdue one is taken as due in the first planned period.
        A date belongs to the last period that starts by then, unless months are named by their last day.
    delivery_days : sequence of str, or str, optional
        An order is placed only if it would arrive on one of these weekdays, such as `["mon", "thu"]`. A column holds
        text such as `mon thu` or `mon-fri`. An order that would fall on a closed day is placed on the open one before,
        and one that arrives on a holiday goes on sale after it.
    order_every : int or str, default=1
        An order is placed only every so many periods, counted from the first planned one. It is at most 366.
    shelf_life : int or str, optional
        The periods that a unit is on sale, counting that of its arrival, up to 100,000. By default goods keep for ever.
        A life of 1 with no lead time is the plain newsvendor.
    expiring : polars or pandas frame, or dict of columns, optional
        A table like `on_order`, of the part of `on_hand` whose last period of sale is known. The rest counts as just
        delivered, and so does a lot that would outlast `shelf_life`, or that lasts over 120 more periods.
    sells_first : {"oldest", "newest"}, default="oldest"
        Which units customers take.
    season_end : str, date or number, optional
        The last period of sale. Its leftovers pay `holding_cost` and fetch `salvage`. By default selling goes on.

    Notes
    -----
    The plan looks beyond its rows by itself. Those later periods have their calendar and events, each group's median
    recent price and drivers, and the costs and limits of its last planned row. If the plan itself moves a regular
    price, the new one is taken to stay; a price that is given to `what_if` is not. To tell it of a coming promotion,
    plan the periods up to then.

    Where a day has several periods, a plain date in `expiring` or `season_end` includes all of that day.
    Without a time column, each group's rows are periods 1, 2, 3 and so on, and the tables name them in a column
    `period`.

    Examples
    --------
    >>> import fractile as fr
    >>> history = {"day": range(1, 61), "price": 2.0, "units": [9, 11, 10] * 20}
    >>> model = fr.DemandModel(demand="units", price="price", time="day").fit(history)
    >>> supply = fr.Supply(lead_time=2, shelf_life=5, on_order={"day": [62], "quantity": [10]})
    >>> plan = fr.plan(model, fr.LostSales(cost=1), limits=fr.Limits(on_hand=12), supply=supply)
    >>> plan["day"][0], plan["arrives"][0]
    (61, 63)
    """

    lead_time: Value = 0
    on_order: Any = None
    delivery_days: Sequence[str] | str | None = None
    order_every: Value = 1
    shelf_life: Value | None = None
    expiring: Any = None
    sells_first: str = "oldest"
    season_end: str | dt.date | float | None = None

    def __post_init__(self) -> None:
        for name in _RANGES:
            if not isinstance(value := getattr(self, name), str) and (value is not None or name != "shelf_life"):
                check_value(value, name, signed=True)
                _check_periods(np.array([float(value)]), name)
        for name in TABLES:
            if getattr(self, name) is not None:
                object.__setattr__(self, name, as_frame(getattr(self, name), name))
        check_choice(self.sells_first, "sells_first", ("oldest", "newest"))
        if isinstance(self.season_end, bool) or not isinstance(self.season_end, str | dt.date | Real | None):
            raise ValueError(f"season_end must be a date or a period's number, not {self.season_end!r}.")
        if not isinstance(days := self.delivery_days, str | None):
            if (
                not hasattr(days, "__iter__")
                or not (days := tuple(days))
                or _weekdays(" ".join(map(str, days))) is None
            ):
                raise ValueError(f'delivery_days must be weekdays, such as ["mon", "thu"], not {self.delivery_days!r}.')
            object.__setattr__(self, "delivery_days", days)


def check_supply(supply: object) -> None:
    if not isinstance(supply, Supply | None):
        raise ValueError(f"supply must be a Supply, not {supply!r}.")


def supply_texts(supply: Supply | None) -> list[str]:
    """Return the column names and expressions among the options."""
    if supply is None:
        return []
    texts = [value for name in _RANGES if isinstance(value := getattr(supply, name), str)]
    days = supply.delivery_days
    return [*texts, days] if isinstance(days, str) and _weekdays(days) is None else texts


@dataclass(frozen=True)
class GroupSupply:
    """The options of `Supply` that differ by group, with an entry for each."""

    lead_time: Ints
    order_every: Ints
    shelf_life: Floats
    """Infinite for goods that keep."""
    delivery_days: Mask
    """Shape (group, weekday)."""
    lacks_lead_time: Mask

    @classmethod
    def of(cls, supply: Supply, values: RowValues, rows: Ints) -> Self:
        """Read the options from these rows, and raise if a value is out of its range."""
        lead_time, order_every, life = (values.of(getattr(supply, name))[rows] for name in _RANGES)
        for name, periods in zip(_RANGES, (lead_time, order_every, life), strict=True):
            _check_periods(periods, name, rows)
        return cls(
            lead_time=np.nan_to_num(lead_time, nan=0).astype(np.int64),
            order_every=np.nan_to_num(order_every, nan=1).astype(np.int64),
            shelf_life=np.where(np.isnan(life), np.inf, life),
            delivery_days=_delivery_days(supply.delivery_days, values, rows),
            lacks_lead_time=np.isnan(lead_time),
        )

    @property
    def has_delivery_days(self) -> Mask:
        return self.delivery_days.sum(axis=1) < DAYS_IN_WEEK


def _check_periods(periods: Floats, name: str, rows: Ints | None = None) -> None:
    """Raise unless each number of periods is whole and within the option's range, or is missing."""
    least, most = _RANGES[name]
    for k in np.flatnonzero((periods < least) | (periods > most) | (periods % 1 > 0))[:1]:
        found = f"{periods[k]:g}{'' if rows is None else f' in row {rows[k] + 1}'}"
        advice = " Round it, or total the sales by a shorter period." if periods[k] % 1 and periods[k] > 0 else ""
        raise ValueError(f"{name} is a whole number of periods from {least} to {most:,}, but it is {found}.{advice}")


def _weekdays(text: str) -> Mask | None:
    """Mark the weekdays in text such as "Mon, Thu" or "mon-fri", or return None if it has any other word."""
    days = np.zeros(DAYS_IN_WEEK, dtype=bool)
    for word in re.findall(r"[^\s,;/|+&.]+", re.sub(r"\s*-\s*", "-", text.lower())):
        ends = [[k for k, day in enumerate(WEEKDAYS) if day.startswith(part)] for part in word.split("-")]
        if len(ends) > 2 or any(len(found) != 1 for found in ends):
            return None
        days[(ends[0][0] + np.arange((ends[-1][0] - ends[0][0]) % DAYS_IN_WEEK + 1)) % DAYS_IN_WEEK] = True
    return days if days.any() else None


def _delivery_days(given: Sequence[str] | str | None, values: RowValues, rows: Ints) -> Mask:
    """Return the weekdays on which these rows take deliveries, which are all where none are named."""
    text = given if isinstance(given, str) else " ".join(given or WEEKDAYS)
    if (days := _weekdays(text)) is not None:
        return np.tile(days, (len(rows), 1))
    column = values.column(text).alias("days").gather(rows)
    column = column.cast(pl.List(pl.String)).list.join(" ") if column.dtype == pl.List else column.cast(pl.String)
    cells, index = np.unique(column.fill_null("").str.strip_chars().to_numpy().astype(str), return_inverse=True)
    found = [_weekdays(cell or "mon-sun") for cell in cells]
    for k in (k for k, days in enumerate(found) if days is None):
        raise ValueError(
            f"delivery_days: {quoted([text])} is {quoted([cells[k]])} in row {rows[np.argmax(index == k)] + 1}. "
            'Write weekdays in English, such as "mon thu".'
        )
    return np.array(found)[index]
