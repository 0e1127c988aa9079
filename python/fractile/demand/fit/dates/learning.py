"""One round of learning the effects of dates, given what the price, the drivers and the weekday explain."""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from fractile._types import Floats, Ints, Mask
from fractile.demand.fit.dates.events import MarkedDays, fit_events
from fractile.demand.fit.dates.ordinary import Days, OrdinaryDays
from fractile.demand.fit.dates.parameters import DateEffects, tempered, weekdays
from fractile.demand.fit.dates.season import fit_season
from fractile.demand.fit.pools import Pools
from fractile.demand.history.dates import RowDates
from fractile.tables.times import DAYS_IN_WEEK

# A special day is compared with the days around it. Those at or near a public holiday have the first weight there,
# since among weeks they are most. An event may last for weeks, so its days have only the second.
_HOLIDAY_WEIGHT, _EVENT_WEIGHT = 0.15, 0.02


@dataclass(frozen=True)
class Explained:
    """A history's rows, in order of group and time, with what the terms make of them."""

    groups: Ints
    dates: RowDates
    demand: Floats
    capped_demand: Floats
    """The same with lone extremes cut down."""
    has_sale: Mask
    """Whether anything was really sold."""
    log_effect: Floats
    """The effect of the price, the drivers and the calendar terms."""
    log_calendar: Floats
    """The calendar terms' part of that."""


@dataclass(frozen=True)
class LearntDates:
    effects: DateEffects
    log_effect: Floats
    """The effect of its date on each row."""
    special_rows: Ints
    mean: Floats
    noise: Floats
    variance: Floats
    """This, `mean` and `noise` are for the special rows, as `tempered` takes them."""

    def tempered(self, demand: Floats) -> Floats:
        """Return all rows' demand, with the errors of special days shrunk to an ordinary size."""
        if not len(self.special_rows):
            return demand
        demand = demand.copy()
        demand[self.special_rows] = tempered(demand[self.special_rows], self.mean, self.noise, self.variance)
        return demand


def learn_dates(rows: Explained, pools: Pools, earlier: LearntDates | None, *, has_season: bool) -> LearntDates:
    """Learn the effects of events and then the season, each given the other as far as that is known."""
    dates, groups = rows.dates, rows.groups
    effects = earlier.effects if earlier else DateEffects(pools.index, None, None)
    nothing = np.zeros(0)
    learnt = LearntDates(effects, np.zeros(len(groups)), np.zeros(0, dtype=np.int64), nothing, nothing, nothing)
    if dates.kinds:
        learnt = _with_events(rows, effects, pools)
    if not has_season:
        return learnt
    demand = rows.capped_demand.copy()
    demand[learnt.special_rows] = learnt.tempered(rows.demand)[learnt.special_rows]
    log_events = learnt.log_effect
    season = fit_season(
        demand, np.exp(rows.log_effect + log_events), rows.has_sale, groups, dates.days, dates.period_days, pools
    )
    log_season = DateEffects(pools.index, season, None).of(groups, dates).season
    return replace(learnt, effects=replace(learnt.effects, season=season), log_effect=log_events + log_season)


def _with_events(rows: Explained, effects: DateEffects, pools: Pools) -> LearntDates:
    """Fit the events anew. The result's `log_effect` is theirs alone."""
    dates, known = rows.dates, effects.of(rows.groups, rows.dates)
    effect = np.exp(rows.log_effect + known.season)
    # Going column by column is quicker than reducing each of many short rows.
    is_special = reduce(np.logical_or, (labels >= 0 for labels in dates.labels.T), np.zeros(len(effect), dtype=bool))
    weights = np.where(dates.has_event, _EVENT_WEIGHT, np.where(is_special, _HOLIDAY_WEIGHT, 1))
    days = Days(
        rows.groups, dates.days, rows.demand, rows.capped_demand, effect, effect * np.exp(known.events), weights
    )
    days, first_rows = days.totalled()
    ordinary, chosen = OrdinaryDays.of(days, pools, dates.period_days), np.flatnonzero(is_special[first_rows])
    groups, noise = days.groups[chosen], ordinary.noise[chosen]
    ratios, labels = days.demand[chosen] / (ordinary.level * days.effect)[chosen], dates.labels[first_rows[chosen]]
    marked = MarkedDays(groups, days.days[chosen], labels, ratios, noise, noise * ordinary.wildness[groups])
    events = fit_events(
        marked, np.array(dates.kinds), _rest_gaps(rows), ordinary.shared_noise, pools, dates.period_days
    )

    found, special = DateEffects(pools.index, None, events).of(rows.groups, dates), np.flatnonzero(is_special)
    factor, day = np.exp(found.events[special]), np.searchsorted(first_rows, special, "right") - 1
    mean, noise = ordinary.level[day] * effect[special] * factor, ordinary.noise[day] / np.sqrt(factor)
    return LearntDates(replace(effects, events=events), found.events, special, mean, noise, found.variance[special])


def _rest_gaps(rows: Explained) -> Floats:
    """Return `EventEffects.rest_gaps`, which are zero where a group has no row on either weekday."""
    cells, size = rows.groups * DAYS_IN_WEEK + weekdays(rows.dates.days), (rows.groups[-1] + 1) * DAYS_IN_WEEK
    sums, counts = (np.bincount(cells, one, size).reshape(-1, DAYS_IN_WEEK) for one in (rows.log_calendar, None))
    by_weekday, rest_day = sums / np.maximum(counts, 1), [rows.dates.rest_day]
    return (by_weekday[:, rest_day] - by_weekday) * (counts > 0) * (counts[:, rest_day] > 0)
