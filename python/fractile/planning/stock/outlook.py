"""The periods that a plan with `Supply` looks ahead to: their rows, their deliveries, and the stock to start from."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import polars as pl

from fractile._checks import check_count
from fractile._types import Floats, Ints, Mask
from fractile.demand.model import Future, PeriodGrid, UpcomingRows
from fractile.planning.problem.costs import RowCosts
from fractile.planning.problem.limits import Limits
from fractile.planning.problem.supply import GroupSupply, Supply
from fractile.planning.problem.values import RowValues
from fractile.planning.stock.chains import Chains
from fractile.planning.stock.deliveries import (
    FURTHEST_END,
    NEVER,
    SHORT_LIFE,
    Deliveries,
    closed_delivery_day,
    first_open,
)
from fractile.planning.stock.pipeline import ListedStock, Pipeline, group_in_words

# A first grid has this many periods beyond the last arrival, and is doubled until it holds all that is needed.
_SPARE_PERIODS, _MOST_PERIODS = 24, 10_000
# Each takes about a kilobyte while it is forecast.
_MOST_GROUP_PERIODS = 10_000_000


@dataclass(frozen=True)
class GroupOutlook:
    """Each group's periods, by *step* from its first planned one. Arrays by step are padded beyond `periods`."""

    periods: Ints
    periods_after: Floats
    """How many more are left until the season's end, which is infinite without one."""
    supply: GroupSupply
    deliveries: Deliveries
    stock: ListedStock
    row: Ints
    """Shape (group, step): the period's place among `Outlook.rows`, or -1 if nothing is on sale then."""
    source: Ints
    """Shape (group, step): the last planned row up to then, whose costs and limits hold."""
    correlations: Floats
    """Shape (group, k): how an error of the forecast correlates with the one k + 1 periods later."""


@dataclass(frozen=True)
class Resumed:
    """Each group's state part of the way through a backtest, in place of a user's tables and columns."""

    stock: Pipeline
    supply: GroupSupply
    elapsed: Ints
    """The periods since the first, from which `order_every` counts."""


@dataclass(frozen=True)
class Outlook:
    """What lies ahead of some planned rows. Its groups are in the order of `chains`."""

    upcoming: UpcomingRows
    """The planned rows, stopped after the season's end, and on sale if their group is when their order arrives."""
    chains: Chains
    group: Ints
    step: Ints
    """These two place each planned row."""
    rows: UpcomingRows
    """The planned rows, and then those of all other open periods."""
    groups: GroupOutlook
    grid: PeriodGrid
    sells_newest: bool

    @classmethod
    def of(cls, supply: Supply, limits: Limits, future: Future, resumed: Resumed | None = None) -> Self:
        """Look ahead from the rows of `future`. A backtest has one for each group, and gives their state."""
        upcoming, timeline = future.upcoming, future.timeline
        periods = timeline.periods(future.times).to_numpy()
        period_index = np.unique(periods, return_inverse=True)[1] + 1
        upcoming = replace(upcoming, period_index=period_index)
        chains = Chains.of(replace(upcoming, has_stopped=upcoming.flag("closed")), "supply")
        firsts, group = np.unique(chains.first, return_inverse=True)
        values = RowValues(upcoming.frame, upcoming.price_column)
        terms = resumed.supply if resumed else GroupSupply.of(supply, values, firsts)
        sells_newest = supply.sells_first == "newest"
        check_delivery_days(terms, future, firsts)
        end = season_end(supply, future)
        periods_left = np.full(len(firsts), np.inf) if end is None else timeline.periods(end)[0] - periods[firsts] + 1.0

        follows_ends = end is not None or supply.expiring is not None or resumed is not None
        width = int(np.max(periods - periods[chains.first]) + terms.lead_time.max()) + _SPARE_PERIODS
        width += FURTHEST_END if follows_ends else SHORT_LIFE * (supply.on_order is not None)
        while True:
            check_count(width * len(firsts), "The periods to look ahead, times groups,", most=4 * _MOST_GROUP_PERIODS)
            grid = future.periods(firsts, width)
            step, last_planned = grid.steps_of(group, future.times), np.zeros(len(firsts), dtype=np.int64)
            np.maximum.at(last_planned, group, step)
            # A row that is given is open, whatever the usual week.
            is_open, planned = grid.is_open.copy(), np.flatnonzero(step >= 0)
            is_open[group[planned], step[planned]] = ~upcoming.flag("closed")[planned]
            grid, last_step = replace(grid, is_open=is_open), np.full(len(firsts), NEVER)
            if end is not None:
                last_step = grid.steps_of(np.arange(len(firsts)), end.new_from_index(0, len(firsts)))
                last_step[last_step == width - 1] = NEVER
            deliveries = Deliveries.of(terms, grid, last_step, resumed.elapsed if resumed else 0 * firsts)
            needed = deliveries.horizon(is_open, last_planned, terms.shelf_life, sells_newest=sells_newest)
            if not np.any(is_beyond := np.minimum(needed, last_step + 1) >= width):
                break
            if (width := 2 * width) > _MOST_PERIODS:
                raise ValueError(
                    f"No further order{group_in_words(future, firsts[is_beyond.argmax()])} can be placed: order_every "
                    "counts from the first planned period, and never falls in one that is open and whose order "
                    "arrives on a day of delivery. Start from another period, or give delivery_days alone."
                )

        if resumed is None:
            on_hand = np.maximum(values.of(limits.on_hand, 0)[chains.earliest[firsts]], 0)
            listed = ListedStock.of(supply, future, firsts, grid, on_hand, terms.shelf_life)
        else:
            listed = ListedStock(resumed.stock, *np.zeros((2, len(firsts))))
        horizon = np.maximum(needed, _last_lot(listed.pipeline, terms.shelf_life) + 1)
        ends = last_step < np.maximum(horizon, FURTHEST_END)
        horizon = np.where(ends, np.maximum(last_step + 1, 1), horizon)
        check_count(
            int(horizon.max()) * len(firsts), "The periods to look ahead, times groups,", most=_MOST_GROUP_PERIODS
        )

        is_over, steps = step > last_step[group], np.arange(horizon.max())
        row, source = np.full((2, len(firsts), len(steps)), -1)
        shown = np.flatnonzero((step >= 0) & ~is_over & ~upcoming.flag("closed"))
        row[group[shown], step[shown]], source[:, 0] = shown, firsts
        source = np.take_along_axis(np.where(row < 0, source, row), np.maximum.accumulate(steps * (row >= 0), 1), 1)
        is_usual = is_open[:, steps] & (row < 0) & (steps < np.minimum(horizon, last_step + 1)[:, None])
        row[is_usual] = len(step) + np.arange(is_usual.sum())
        rows = future.extended(source[is_usual], grid.at(*np.nonzero(is_usual)))

        # A product that is out of season now must be ordered for if its season will have begun by the delivery.
        last_cover = deliveries.next_arrival[np.arange(len(firsts)), last_planned, None]
        sells = np.any((row >= 0) & ~rows.has_stopped[row] & (steps < last_cover), axis=1)
        sells |= np.bincount(group, ~upcoming.has_stopped, len(firsts)) > 0
        returns = upcoming.has_stopped & sells[group] & ~upcoming.flag("closed")
        flags = upcoming.flags | {
            "season_over": is_over,
            "season_returning": upcoming.flag("season_returning") | returns,
            "season_may_return": upcoming.flag("season_may_return") & ~returns,
            "order_overdue": chains.is_first & (listed.overdue > 0)[group],
            "stock_expired": chains.is_first & (listed.expired > 0)[group],
            "no_lead_time": terms.lacks_lead_time[group],
        }
        upcoming = replace(upcoming, flags=flags, has_stopped=(upcoming.has_stopped & ~returns) | is_over)
        by_step = {name: one[:, steps] for name, one in vars(deliveries).items()}
        groups = GroupOutlook(
            periods=horizon,
            periods_after=np.where(ends, 0, np.maximum(periods_left - horizon, 1)),
            supply=terms,
            deliveries=Deliveries(**by_step),
            stock=listed,
            row=row,
            source=source,
            correlations=future.error_correlations(firsts),
        )
        return cls(upcoming, chains, group, step, rows, groups, grid, sells_newest)

    def of_rows(self, by_step: Floats | Ints | Mask) -> Floats | Ints | Mask:
        """Return each planned row's entry in an array by group and step. It is arbitrary for a row that is stopped."""
        return by_step[self.group, np.clip(self.step, 0, by_step.shape[1] - 1)]

    @property
    def can_order(self) -> Mask:
        """Tell in which planned rows an order can be placed."""
        return (self.of_rows(self.groups.deliveries.can_order) > 0) & ~self.upcoming.has_stopped

    @property
    def is_newsvendor(self) -> bool:
        """Tell whether every order arrives at once and lasts one period, so that no period bears on another."""
        supply, due = self.groups.supply, self.groups.stock.pipeline.due
        is_plain = (supply.lead_time == 0) & (supply.shelf_life == 1) & (supply.order_every == 1)
        return bool(np.all(is_plain & ~supply.has_delivery_days & (self.groups.stock.expired == 0))) and not due.any()

    def is_free(self, costs: RowCosts) -> Mask:
        """Tell in which planned rows nothing would make too much stock cost anything."""
        keeps = np.isinf(self.groups.supply.shelf_life) & np.isinf(self.groups.periods_after)
        return keeps[self.group] & (costs.holding_cost[:, 0] == 0)

    def arrives(self, has_order: Mask) -> pl.Series:
        """Return when each planned row's order goes on sale, or null for a row that is not marked."""
        last = self.grid.is_open.shape[1] - 1
        arrival = np.minimum(self.of_rows(self.groups.deliveries.arrival), last).astype(np.int64)
        steps = np.minimum(first_open(self.grid.is_open)[self.group, arrival], last)
        return self.grid.at(self.group, steps).scatter(np.flatnonzero(~has_order), None)


def season_end(supply: Supply, future: Future) -> pl.Series | None:
    """Return the season's last period as one time, and raise if it is before all the planned ones."""
    if supply.season_end is None:
        return None
    end = future.read_times(pl.Series("season_end", [supply.season_end]), at_end=True)
    if end.has_nulls() or future.timeline.periods(end)[0] < future.timeline.periods(future.times).min():
        raise ValueError(f"season_end is {supply.season_end}, which is before the first planned period.")
    return end


def _last_lot(stock: Pipeline, shelf_life: Floats) -> Ints:
    """Return the last step in which an open order arrives, a short-lived one expires, or an older lot on hand does."""
    steps = np.arange(min(stock.expiring.shape[1], FURTHEST_END))
    of_stock = np.max(steps * ((stock.expiring[:, steps] > 0) & (steps < shelf_life[:, None] - 1)), axis=1)
    # The last step of `due` can stand for any later one.
    steps, life = np.arange(stock.due.shape[1] - 1), np.where(shelf_life <= SHORT_LIFE, shelf_life, 1).astype(np.int64)
    of_orders = np.max((steps + life[:, None] - 1) * (stock.due[:, steps] > 0), axis=1, initial=0)
    return np.maximum(of_stock, np.minimum(of_orders, min(len(steps), FURTHEST_END) - 1))


def check_delivery_days(supply: GroupSupply, future: Future, firsts: Ints) -> None:
    """Raise if the periods have no weekdays to deliver on, or if a shop never opens on one of its delivery days."""
    if not supply.has_delivery_days.any():
        return
    if future.periods_in_week is None:
        raise ValueError("delivery_days needs dated periods of a day or less. For any others, use order_every.")
    if closed := closed_delivery_day(supply, future.periods(firsts, future.periods_in_week + 1)):
        raise ValueError(
            f"delivery_days has {closed[1]}, but the shop{group_in_words(future, firsts[closed[0]])} never opens then, "
            "as far as its history shows. Name the day on which the delivery goes on sale."
        )
