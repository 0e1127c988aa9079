"""The simple rules that a backtest sets beside the model. To add one, enter it in `BASELINES`."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import special

from fractile._levels import LEVELS, bracket
from fractile._types import Floats, Ints, Mask
from fractile.demand.model import History, QuantileGrid, UpcomingInGroups, recent_periods
from fractile.planning.value.quantiles import chance_in_stock
from fractile.solvers.location_scale import least_squares
from fractile.solvers.problem import Settings

# Keeps the normal quantile finite at a level of zero, where the order is nothing anyway.
_LEAST_LEVEL = 1e-9
# Windows of recent sales are sorted this many cells at a time, which bounds the memory.
_CHUNK_CELLS = 2_000_000


@dataclass(frozen=True)
class Fold:
    """The rows of one stretch that a backtest orders for, and the history before them."""

    history: History
    rows: UpcomingInGroups
    sales: Floats
    usable: Mask
    """Whether each of `rows` can be learnt from. A rule may use a row's sales only for later periods."""
    past_periods: Ints
    periods: Ints
    """`past_periods` are the history's, and these the stretch's. Without a time column, they count rows."""

    @property
    def group_index(self) -> Ints:
        """Return each row's group in `history.data`. A new group has none and is never tested, so any will do."""
        return np.minimum(self.rows.terms.fit_index, len(self.history.data.sizes) - 1)


class Rule(Protocol):
    """What a simple rule believes of each row's demand. Arrays have an entry for each row of its fold."""

    def quantile(self, levels: Floats) -> Floats: ...

    def chance_within(self, stocks: Floats) -> Floats:
        """Return the chance that each row's demand is at most its stock."""
        ...


@dataclass(frozen=True)
class _Normal:
    means: Floats
    deviations: Floats

    def quantile(self, levels: Floats) -> Floats:
        return self.means + self.deviations * special.ndtri(np.clip(levels, _LEAST_LEVEL, 1))

    def chance_within(self, stocks: Floats) -> Floats:
        is_exact = self.deviations == 0
        scores = (stocks - self.means) / np.where(is_exact, 1, self.deviations)
        return np.where(is_exact, stocks >= self.means, special.ndtr(scores))


@dataclass(frozen=True)
class _GroupQuantiles:
    quantiles: Floats
    """Shape (group, level)."""
    group_index: Ints

    def quantile(self, levels: Floats) -> Floats:
        return bracket(LEVELS, levels).interpolate(self.quantiles[self.group_index])

    def chance_within(self, stocks: Floats) -> Floats:
        return chance_in_stock(QuantileGrid(LEVELS, self.quantiles[self.group_index]), stocks)


@dataclass(frozen=True)
class _Windows:
    """Each row's demand is like the `sales` from its start up to its end."""

    sales: Floats
    starts: Ints
    ends: Ints

    def _chunks(self) -> Iterator[tuple[Ints, Floats]]:
        """Yield some rows at a time, with their windows of sales padded by infinity."""
        places = np.arange(np.max(self.ends - self.starts, initial=1))
        for rows in np.array_split(np.arange(len(self.ends)), len(self.ends) * len(places) // _CHUNK_CELLS + 1):
            cells = self.starts[rows, None] + places
            yield rows, np.where(cells < self.ends[rows, None], self.sales.take(cells, mode="clip"), np.inf)

    def quantile(self, levels: Floats) -> Floats:
        ranks = np.maximum(np.ceil(levels * (self.ends - self.starts)).astype(int) - 1, 0)
        return np.concatenate([np.sort(windows)[np.arange(len(rows)), ranks[rows]] for rows, windows in self._chunks()])

    def chance_within(self, stocks: Floats) -> Floats:
        counts = [np.sum(windows <= stocks[rows, None], axis=1) for rows, windows in self._chunks()]
        return np.concatenate(counts) / (self.ends - self.starts)


def _least_squares(fold: Fold) -> Rule:
    """Learn each group's least-squares mean on the model's terms, with normal errors around it."""
    in_mean, groups = fold.history.digest.roles.in_mean, fold.group_index
    data = fold.history.data.columns(in_mean)
    fits = least_squares(data, Settings())
    freedom = np.maximum(data.masses - 1 - np.sum(~fits.redundant, axis=1), 1)
    deviations = np.sqrt(data.total((data.y - data.linear(fits.mean)) ** 2) / freedom)
    x = fold.rows.terms.x[:, in_mean]
    x = np.where(np.isnan(x), data.mean(data.x)[groups], x)
    return _Normal(fits.mean[groups, 0] + np.einsum("ij,ij->i", x, fits.mean[groups, 1:]), deviations[groups])


def _sample_quantile(fold: Fold) -> Rule:
    """Learn the quantiles of each group's past sales, whatever the price."""
    quantiles, _ = fold.history.data.tails(fold.history.data.y, LEVELS)
    return _GroupQuantiles(quantiles, fold.group_index)


def _recent_sales(fold: Fold) -> Rule:
    """Take each row's demand to be like its group's latest 28 days or 13 weeks of sales before that row's period."""
    past, timeline, groups = fold.history.data, fold.history.digest.timeline, fold.group_index
    seen = fold.usable & fold.rows.has_forecast & ~fold.rows.flags["new_group"]
    all_groups = np.append(past.per_row(np.arange(len(past.sizes))), groups[seen])
    all_periods = np.append(fold.past_periods, fold.periods[seen])
    order, distinct = np.lexsort((all_periods, all_groups)), np.unique(all_periods)
    sales, all_periods = np.append(past.y, fold.sales[seen])[order], all_periods[order]
    keys = all_groups[order] * len(distinct) + np.searchsorted(distinct, all_periods)

    def first_from(periods: Ints) -> Ints:
        """Return, for each period, the position of its group's first row in that period or later."""
        return np.searchsorted(keys, groups * len(distinct) + np.searchsorted(distinct, periods))

    ends = np.maximum(first_from(fold.periods), 1)
    starts = np.minimum(first_from(all_periods[ends - 1] + 1 - recent_periods(timeline)), ends - 1)
    return _Windows(sales, starts, ends)


BASELINES: dict[str, Callable[[Fold], Rule]] = {
    "least squares": _least_squares,
    "sample quantile": _sample_quantile,
    "recent sales": _recent_sales,
}
"""Each learns its rule from the history."""
