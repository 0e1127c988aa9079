"""The simple rules that a backtest sets beside the model. To add one, enter it in `BASELINES`."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from fractile._levels import LEVELS, bracket
from fractile._types import Floats, Ints, Mask
from fractile.demand.model import History, UpcomingInGroups, recent_periods
from fractile.solvers.location_scale import least_squares
from fractile.solvers.problem import Settings

# Keeps the normal quantile finite at a level of zero, where the order is nothing anyway.
_LEAST_LEVEL = 1e-9
# Windows of recent sales are sorted this many cells at a time, which bounds the memory.
_CHUNK_CELLS = 2_000_000


@dataclass(frozen=True)
class Fold:
    """A stretch to order for, and what came before it."""

    history: History
    rows: UpcomingInGroups
    sales: Floats
    usable: Mask
    """For each of `rows`. A rule may use a row's sales only for later periods."""
    past_periods: Ints
    periods: Ints
    """For the history's rows and for these. Without a time column, they count each group's rows."""

    @property
    def group_index(self) -> Ints:
        """Each row's group in `history.data`. A newcomer has none and is never tested, so any will do for it."""
        return np.minimum(self.rows.terms.fit_index, len(self.history.data.sizes) - 1)


def _least_squares(fold: Fold, levels: Floats) -> Floats:
    """Each group's least-squares mean on the model's terms, plus a normal safety stock."""
    in_mean, groups = fold.history.digest.roles.in_mean, fold.group_index
    data = fold.history.data.columns(in_mean)
    fits = least_squares(data, Settings())
    freedom = np.maximum(data.masses - 1 - np.sum(~fits.redundant, axis=1), 1)
    deviations = np.sqrt(data.total((data.y - data.linear(fits.mean)) ** 2) / freedom)
    x = fold.rows.terms.x[:, in_mean]
    x = np.where(np.isnan(x), data.mean(data.x)[groups], x)
    means = fits.mean[groups, 0] + np.einsum("ij,ij->i", x, fits.mean[groups, 1:])
    return means + deviations[groups] * special.ndtri(np.clip(levels, _LEAST_LEVEL, 1))


def _sample_quantile(fold: Fold, levels: Floats) -> Floats:
    """The quantile of each group's past sales, whatever the price."""
    quantiles, _ = fold.history.data.tails(fold.history.data.y, LEVELS)
    return bracket(LEVELS, levels).interpolate(quantiles[fold.group_index])


def _recent_sales(fold: Fold, levels: Floats) -> Floats:
    """The quantile of the group's sales in the last 28 days or 13 weeks that it had, as they come in."""
    past, timeline, groups = fold.history.data, fold.history.digest.timeline, fold.group_index
    seen = fold.usable & fold.rows.has_forecast & ~fold.rows.flags["new_group"]
    all_groups = np.append(past.per_row(np.arange(len(past.sizes))), groups[seen])
    all_periods = np.append(fold.past_periods, fold.periods[seen])
    order, distinct = np.lexsort((all_periods, all_groups)), np.unique(all_periods)
    sales, all_periods = np.append(past.y, fold.sales[seen])[order], all_periods[order]
    keys = all_groups[order] * len(distinct) + np.searchsorted(distinct, all_periods)

    def first_from(periods: Ints) -> Ints:
        return np.searchsorted(keys, groups * len(distinct) + np.searchsorted(distinct, periods))

    ends = np.maximum(first_from(fold.periods), 1)
    starts = np.minimum(first_from(all_periods[ends - 1] + 1 - recent_periods(timeline)), ends - 1)
    quantiles, places = np.empty(len(ends)), np.arange(np.max(ends - starts, initial=1))
    for rows in np.array_split(np.arange(len(ends)), len(ends) * len(places) // _CHUNK_CELLS + 1):
        cells, counts = starts[rows, None] + places, (ends - starts)[rows]
        windows = np.sort(np.where(cells < ends[rows, None], sales[np.minimum(cells, len(sales) - 1)], np.inf))
        quantiles[rows] = windows[np.arange(len(rows)), np.maximum(np.ceil(levels[rows] * counts).astype(int) - 1, 0)]
    return quantiles


BASELINES: dict[str, Callable[[Fold, Floats], Floats]] = {
    "least squares": _least_squares,
    "sample quantile": _sample_quantile,
    "recent sales": _recent_sales,
}
"""Each estimates, from the history, the quantile of each row's demand at that row's level."""


def baseline_orders(fold: Fold, critical_level: Floats) -> Floats:
    """Shape (row, baseline): nothing where a sale is not worth its cost."""
    if not critical_level.any():
        return np.zeros((len(critical_level), len(BASELINES)))
    quantiles = np.column_stack([baseline(fold, critical_level) for baseline in BASELINES.values()])
    return np.where(critical_level[:, None] > 0, np.maximum(quantiles, 0), 0)
