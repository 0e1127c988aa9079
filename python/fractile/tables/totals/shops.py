"""Shops, which are the sets of groups that open and close together, and the periods in which each was open."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from fractile._types import Ints
from fractile.tables.labels import as_labels
from fractile.tables.times import DAYS_IN_WEEK
from fractile.tables.totals.account import Account, counted
from fractile.tables.totals.keys import Groups, assign_groups
from fractile.tables.totals.lines import Lines
from fractile.tables.totals.periods import DAY, HOURS_IN_DAY, Periods, usual_weekdays
from fractile.tables.totals.rules import Totalling

# An hour without a sale counts as open if the shop sells in it on this share of such days.
_OPEN_HOUR_SHARE = 0.25
# Closures may really be open days without a sale if there are this many, and one for this share of the open days.
# Holidays are fewer.
_IRREGULAR_CLOSURES, _IRREGULAR_SHARE = 3, 0.1
# A shop may have closed for good if the others have sold on this many days since it did.
_SILENT_DAYS = 7


@dataclass(frozen=True)
class Shops:
    """The assignment of groups to shops. The groups of one shop open and close together."""

    index: Ints
    """The index of each group's shop."""
    names: list[str]
    """The name of each shop. It is empty if the whole file is one shop."""

    @classmethod
    def of(cls, lines: Lines, groups: Groups, rules: Totalling) -> Self:
        """Assign groups to shops by the `shop` column. If some group sells in several shops, they all count as one."""
        index = np.zeros(len(groups), dtype=np.int64)
        if rules.shop in rules.by:
            labels = as_labels(groups.keys[rules.shop])
            return cls(labels.rank("dense").to_numpy().astype(np.int64) - 1, labels.unique().sort().to_list())
        if rules.shop and groups.of_earlier is None:
            shops = assign_groups(lines.frame, [rules.shop], None, Account())
            pairs = pl.LazyFrame({"group": groups.codes, "shop": shops.codes}).filter(lines.is_kept)
            if not (found := pairs.drop_nulls().unique().collect())["group"].is_duplicated().any():
                index[found["group"]] = found["shop"]
                return cls(index, as_labels(shops.keys[rules.shop]).to_list())
        return cls(index, [])


def open_periods(sales: pl.LazyFrame, shops: Shops, periods: Periods, account: Account) -> pl.DataFrame:
    """Return a sorted frame of each `shop` and `period` in which that shop was open, and report the closures.

    `sales` has the `shop` and `moment` of each sale. A shop was open in a period if it sold anything in it. An hour
    without a sale also counts if the shop sold on that day, and often sells in that hour on that weekday.
    """
    ticks = sales.select("shop", tick=pl.col("moment") // periods.tick).unique().collect(engine="streaming")
    days = ticks.select("shop", day=pl.col("tick") // (HOURS_IN_DAY if periods.per == "hour" else 1))
    by_shop = days.unique().sort("shop", "day").partition_by("shop")
    open_days = {own["shop"][0]: own["day"].to_numpy() for own in by_shop}
    _report_shops_ending_early(open_days, shops, periods, account)
    if periods.per == "hour":
        ticks = _with_quiet_hours(ticks)
    elif periods.per == "day":
        _report_closed_days(open_days, shops, account)
    numbers = periods.numbers(ticks["tick"].to_numpy() * periods.tick)
    return pl.DataFrame({"shop": ticks["shop"], "period": numbers}).unique().sort("shop", "period")


def closed_weekdays(sales: pl.LazyFrame) -> list[int]:
    """Return the weekdays on which some shop is usually closed, as day numbers since 1970 modulo 7."""
    days = sales.select("shop", day=pl.col("moment") // DAY).unique().collect(engine="streaming")
    usual = [usual_weekdays(own["day"].to_numpy(), []) for own in days.sort("day").partition_by("shop")]
    return [weekday for weekday in range(DAYS_IN_WEEK) if not all(weekday in own for own in usual)]


def _with_quiet_hours(hours: pl.DataFrame) -> pl.DataFrame:
    """Return the hours with a sale, and on each open day those in which the shop usually sells on that weekday."""
    day = pl.col("tick") // HOURS_IN_DAY
    sold = hours.select("shop", day=day, weekday=day % DAYS_IN_WEEK, hour=pl.col("tick") % HOURS_IN_DAY)
    sold = sold.with_columns(days=pl.col("day").n_unique().over("shop", "weekday"))
    usual = sold.group_by("shop", "weekday", "hour").agg(share=pl.len() / pl.first("days"))
    usual = usual.filter(pl.col("share") >= _OPEN_HOUR_SHARE)
    quiet = sold.select("shop", "day", "weekday").unique().join(usual, on=["shop", "weekday"])
    quiet = quiet.select("shop", tick=pl.col("day") * HOURS_IN_DAY + pl.col("hour"))
    return pl.concat([hours, quiet.filter(pl.col("tick").is_between(hours["tick"].min(), hours["tick"].max()))])


def _days_with_any_shop_open(open_days: dict[int, Ints]) -> Ints:
    """Return the sorted days on which at least one shop was open."""
    return np.unique(np.concatenate(list(open_days.values())))


def _report_shops_ending_early(open_days: dict[int, Ints], shops: Shops, periods: Periods, account: Account) -> None:
    """Add a warning to `account` if some shops' sales end well before the others', as after closing for good."""
    any_open, least = _days_with_any_shop_open(open_days), max(_SILENT_DAYS, periods.days)
    if silent := [shop for shop, days in open_days.items() if np.sum(any_open > days[-1]) >= least]:
        since = np.datetime64(int(open_days[silent[0]][-1]), "D")
        account.remarks.append(
            f'The sales of {counted(len(silent), "shop")} end early, such as those of "{shops.names[silent[0]]}" on '
            f"{since}. Such a shop is still planned; if it has closed for good, leave it out."
        )


def _report_closed_days(open_days: dict[int, Ints], shops: Shops, account: Account) -> None:
    """Note in `account` how many days were taken as closed, and warn if many of them follow no weekly pattern."""
    any_open = _days_with_any_shop_open(open_days)
    if closed := any_open[-1] - any_open[0] + 1 - len(any_open):
        account.overview.append(f"Nothing sold on {counted(closed, 'day')}, taken as closed.")
    if alone := sum(np.sum((any_open >= days[0]) & (any_open <= days[-1])) - len(days) for days in open_days.values()):
        account.overview.append(f"A shop was closed while others sold {counted(alone, 'time')}.")
    if odd := [shop for shop, days in open_days.items() if _closes_at_random(days)]:
        where = f' in {counted(len(odd), "shop")}, such as "{shops.names[odd[0]]}",' if shops.names else ""
        advice = "leave out shop= (--shop)" if shops.names else "keep its other products in the file"
        account.remarks.append(
            f"Many of the days taken as closed{where} follow no weekday. If the shop was open then, the totals lack "
            f"those zeros and a plan will be too high: {advice}, or total by week."
        )


def _closes_at_random(days: Ints) -> bool:
    """Return whether a shop with these open days has many closures that no weekly pattern explains.

    A run of closed days counts once. Weekdays that never open do not count, nor does the one that opens least.
    """
    openings = np.bincount(days % DAYS_IN_WEEK, minlength=DAYS_IN_WEEK)
    openings[np.argmin(np.where(openings > 0, openings, np.inf))] = 0
    every = np.arange(days[0], days[-1] + 1)
    is_open = np.isin(every[openings[every % DAYS_IN_WEEK] > 0], days)
    return bool(np.sum(is_open[:-1] & ~is_open[1:]) >= max(_IRREGULAR_CLOSURES, _IRREGULAR_SHARE * len(days)))
