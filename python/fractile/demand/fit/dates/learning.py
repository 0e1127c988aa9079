"""One round of learning the effects of dates, given what the price, the drivers and the weekday explain."""

from dataclasses import dataclass, replace

import numpy as np

from fractile._types import Floats, Ints, Mask
from fractile.demand.fit.dates.events import MarkedDays, fit_events
from fractile.demand.fit.dates.parameters import DateEffects, tempered, weekdays
from fractile.demand.fit.dates.season import fit_season
from fractile.demand.fit.pools import Pools
from fractile.demand.history.dates import RowDates
from fractile.demand.tolerances import TINY
from fractile.solvers.filters import running_sums
from fractile.tables.times import DAYS_IN_WEEK

# A special day is compared with the days on both sides, whose weights halve in this many days, or this many periods.
_HALF_LIFE_DAYS, _HALF_LIFE_PERIODS = 7.0, 1.0
# Days at or near a public holiday have the first weight there, since among weeks they are the majority. An event may
# last for weeks, so its days have the second, and count only where there is nothing else.
_HOLIDAY_WEIGHT, _EVENT_WEIGHT = 0.15, 0.02
# The group's mean has the weight of this many days there, against a level of zero.
_MEAN_DAYS = 0.02
# An ordinary day's squared error counts as at most this many times the mean of them.
_LARGEST_SQUARES = 16


@dataclass(frozen=True)
class Explained:
    """A history's rows, in order of group and time, with what the terms make of them."""

    groups: Ints
    dates: RowDates
    demand: Floats
    capped_demand: Floats
    """The same with lone extremes cut down."""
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
    season = fit_season(demand, np.exp(rows.log_effect + log_events), groups, dates.days, dates.period_days, pools)
    log_season = DateEffects(pools.index, season, None).of(groups, dates).season
    return replace(learnt, effects=replace(learnt.effects, season=season), log_effect=log_events + log_season)


def _with_events(rows: Explained, effects: DateEffects, pools: Pools) -> LearntDates:
    """Fit the events anew. The result's `log_effect` is theirs alone."""
    dates, known = rows.dates, effects.of(rows.groups, rows.dates)
    effect, is_special = np.exp(rows.log_effect + known.season), np.count_nonzero(dates.labels >= 0, axis=1) > 0
    # Periods under a day are totalled.
    is_first = np.append(True, (np.diff(dates.days) != 0) | (np.diff(rows.groups) != 0))
    firsts, day_of_row = np.flatnonzero(is_first), np.cumsum(is_first) - 1
    groups, days, is_marked = rows.groups[firsts], dates.days[firsts], is_special[firsts]
    demand, capped, ordinary, whole = (
        np.add.reduceat(one, firsts) for one in (rows.demand, rows.capped_demand, effect, effect * np.exp(known.events))
    )
    half_life = max(_HALF_LIFE_DAYS, _HALF_LIFE_PERIODS * dates.period_days)
    weights = np.where(dates.has_event[firsts], _EVENT_WEIGHT, np.where(is_marked, _HOLIDAY_WEIGHT, 1))
    level = _levels_around(capped, whole, weights, groups, days, half_life)
    mean = level * ordinary
    noise, shared_noise = _ordinary_noise(capped / mean - 1, level * np.sqrt(ordinary), ~is_marked, groups, days, pools)
    chosen = np.flatnonzero(is_marked)
    wild = np.bincount(groups, ~is_marked * (demand / mean - 1) ** 2 / noise) / np.maximum(
        np.bincount(groups, ~is_marked), 1
    )
    marked = MarkedDays(
        groups[chosen],
        days[chosen],
        dates.labels[firsts[chosen]],
        demand[chosen] / mean[chosen],
        noise[chosen],
        noise[chosen] * np.maximum(wild, 1)[groups[chosen]],
    )
    cells, size = rows.groups * DAYS_IN_WEEK + weekdays(dates.days), len(pools.index) * DAYS_IN_WEEK
    sums, counts = (np.bincount(cells, one, size).reshape(-1, DAYS_IN_WEEK) for one in (rows.log_calendar, None))
    by_weekday = sums / np.maximum(counts, 1)
    rest_gaps = (by_weekday[:, [dates.rest_day]] - by_weekday) * (counts > 0) * (counts[:, [dates.rest_day]] > 0)
    events = fit_events(marked, np.array(dates.kinds), rest_gaps, shared_noise, pools, dates.period_days)

    found, special = DateEffects(pools.index, None, events).of(rows.groups, dates), np.flatnonzero(is_special)
    factor, day = np.exp(found.events[special]), day_of_row[special]
    expected = level[day] * effect[special] * factor
    return LearntDates(
        replace(effects, events=events),
        found.events,
        special,
        expected,
        noise[day] / np.sqrt(factor),
        found.variance[special],
    )


def _levels_around(
    demand: Floats, effect: Floats, weights: Floats, groups: Ints, days: Ints, half_life: float
) -> Floats:
    """Return each day's level: the discounted demand of its group's other days, on both sides, over their effect."""
    columns, rows = np.column_stack([weights * demand, weights * effect]), np.arange(len(days))
    offsets = np.append(np.flatnonzero(np.diff(groups, prepend=-1)), len(days))
    sums = running_sums(columns, days, offsets, [half_life], rows)[:, 0] - 2 * columns
    sums += running_sums(columns[::-1].copy(), -days[::-1], len(days) - offsets[::-1], [half_life], rows)[::-1, 0]
    totals = _MEAN_DAYS * np.add.reduceat(columns, offsets[:-1]) / np.diff(offsets)[:, None] + TINY
    sums += np.abs(totals)[groups]
    return np.maximum(sums[:, 0] / sums[:, 1], 1e-3 * np.abs(totals[:, 0] / totals[:, 1])[groups] + TINY)


def _ordinary_noise(
    errors: Floats, precisions: Floats, is_ordinary: Mask, groups: Ints, days: Ints, pools: Pools
) -> tuple[Floats, Floats]:
    """Return each day's variance of its relative error, and each pool's variance of the shocks that its groups share.

    Within a group, the variance is inversely proportional to `precisions`.
    """
    weights = np.where(is_ordinary, 1, _EVENT_WEIGHT)
    squares, counts = errors**2 * precisions, np.bincount(groups, weights)
    dispersion = np.bincount(groups, weights * squares) / counts
    dispersion = np.bincount(groups, weights * np.minimum(squares, _LARGEST_SQUARES * dispersion[groups])) / counts
    noise = (dispersion[groups] + 1e-6) / precisions
    cells, cell = np.unique(pools.index[groups] * (np.ptp(days) + 1) + days - days.min(), return_inverse=True)
    pool, precision = cells // (np.ptp(days) + 1), np.bincount(cell, is_ordinary / noise)
    excess = (np.bincount(cell, is_ordinary * errors / noise) ** 2 - precision) / np.maximum(precision, TINY)
    shared = np.bincount(pool, excess) / np.maximum(np.bincount(pool, precision), TINY)
    return noise, np.maximum(shared, 0)
