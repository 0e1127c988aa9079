"""How each weekday's shape departs from the usual one, judged from the same time in the history's other weeks."""

from dataclasses import replace

import numpy as np

from fractile._types import Floats, Ints
from fractile.demand.fit.intraday.grid import KIND_OF_WEEKDAY, Window, within_reach
from fractile.demand.fit.intraday.parameters import DAY, NEAR, OWN, windows_of
from fractile.demand.fit.intraday.regression import Rows, fit_corrections, log_factors
from fractile.demand.fit.intraday.signals import PastDays
from fractile.demand.fit.pools import Pools
from fractile.tables.times import DAYS_IN_WEEK

# These half-lives are in weeks, both before and after a row's own.
_OWN_WINDOWS = (
    *windows_of("weekday", (OWN, NEAR, DAY), (3, np.inf)),
    *windows_of("type", (OWN, NEAR, DAY), (3, np.inf)),
)
_POOL_WINDOWS = windows_of("weekday", (OWN, NEAR), (np.inf,))
# The prior gives each signal the same weight, and all of them together a little under one.
_TOTAL_WEIGHT, _DEVIATION = 0.85, 0.15
# Seven rows say little of a sparse slot's level, so it takes this many times the usual damping.
_LEVEL_DAMPING = 10
# A week's level has a step if it changes by over this many times its usual change, and this much more.
_STEP_CHANGES, _LEAST_STEP = 3, 0.05


def _level_of_the_week(past: PastDays) -> tuple[Floats, Floats]:
    """Return each row's level at its time of day in the seven days around it, which is the same for any weekday.

    Also return its weight, which is small near a step in demand, where that level is too high or too low.
    """
    grid, values, damping = past.grid, past.grid.spread_out(past.demand, past.effect), past.damping[:, None]
    totals, half_week = np.concatenate([0 * values[:1], np.cumsum(values, axis=0)]), DAYS_IN_WEEK // 2
    latest = max(grid.days[-1] + 1 - DAYS_IN_WEEK, grid.days[0])

    def week_from(days: Ints, totals: Floats) -> Floats:
        first = np.clip(days, grid.days[0], latest)
        return totals[np.searchsorted(grid.days, first + DAYS_IN_WEEK)] - totals[np.searchsorted(grid.days, first)]

    first, of_days = np.clip(grid.days - half_week, grid.days[0], latest), totals.sum(axis=2, keepdims=True)
    sums = np.array([week_from(first + shift, of_days) for shift in (-half_week, 0, half_week)])
    before, whole, after = (sums[..., 0] + damping * past.level.first_level[:, None]) / (sums[..., 1] + damping)
    around = week_from(first, totals)
    levels = (around[..., 0] + _LEVEL_DAMPING * damping * whole) / (around[..., 1] + _LEVEL_DAMPING * damping)
    change = np.abs(np.log(after / before))[..., 0]
    weights = 1 / (1 + (change / (_STEP_CHANGES * np.median(change, axis=0) + _LEAST_STEP)) ** 4)
    day = np.searchsorted(grid.days, grid.clock // grid.slots)
    return levels[day, grid.group_index, grid.clock % grid.slots], weights[day, grid.group_index]


def _log_ratios(by_week: Floats, weeks: Ints, window: Window, damping: Floats) -> Floats:
    """Return a window's log ratios for each of the `weeks` and then for the next, each from the other weeks.

    `by_week` has the shape (week, weekday, group, slot, 2), and the result (week, kind of day, group, slot).
    """
    _, first_weekdays = np.unique(KIND_OF_WEEKDAY[window.days], return_index=True)
    if len(first_weekdays) < DAYS_IN_WEEK:
        by_week = np.stack([days.sum(axis=1) for days in np.split(by_week, first_weekdays[1:], axis=1)], axis=1)
    apart = np.abs(np.subtract.outer(np.append(weeks, weeks[-1] + 1), weeks))
    nearby = within_reach(by_week, window.reach(by_week.shape[-2]))
    sums = np.tensordot((apart > 0) * 0.5 ** (apart / window.half_life), nearby, axes=1)
    return np.log((sums[..., 0] + damping[:, None]) / (sums[..., 1] + damping[:, None]))


def fit_weekdays(past: PastDays, rows: Rows, pools: Pools) -> tuple[Floats, Floats]:
    """Return the log of the weekdays' shapes: for the coming weeks, by (group, period of the week), and for each row.

    A row's own shape leaves its week out, so that the errors that later steps learn from are honest.
    """
    levels, weights = _level_of_the_week(past)
    grid, expected, rows = past.grid, past.effect * levels, replace(rows, weights=rows.weights * weights)
    weeks, week_of_day = np.unique(grid.days // DAYS_IN_WEEK, return_inverse=True)
    week, weekday = np.searchsorted(weeks, rows.days // DAYS_IN_WEEK), rows.days % DAYS_IN_WEEK
    own, slot = grid.spread_out(weights * past.demand, weights * expected), grid.clock % grid.slots
    of_rows, coming = [], []
    for values, windows in [
        (own, _OWN_WINDOWS),
        *([(past.of_other_groups(own), _POOL_WINDOWS)] if past.has_pools else []),
    ]:
        by_week = np.zeros((len(weeks), DAYS_IN_WEEK, *values.shape[1:]))
        by_week[week_of_day, grid.days % DAYS_IN_WEEK] = values
        for window in windows:
            ratios, kinds = _log_ratios(by_week, weeks, window, past.damping), KIND_OF_WEEKDAY[window.days]
            ratios = np.broadcast_to(ratios, (*ratios.shape[:-1], grid.slots))
            of_rows.append(ratios[week, kinds[weekday], rows.groups, slot])
            coming.append(ratios[-1, kinds])
    signals = np.column_stack(of_rows)
    coefs = fit_corrections(rows, signals, expected, pools, np.array(_TOTAL_WEIGHT / len(coming)), _DEVIATION)
    return np.einsum("kdgs,gk->gds", coming, coefs).reshape(len(coefs), -1), log_factors(rows.data(signals), coefs)
