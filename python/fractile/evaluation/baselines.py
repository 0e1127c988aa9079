"""The simple rules that a backtest sets beside the model. To add one, enter it in `BASELINES`."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import special

from fractile._levels import LEVELS, bracket, cell_widths
from fractile._types import Floats, Ints
from fractile.demand.model import History, QuantileGrid, UpcomingInGroups, recent_periods
from fractile.planning.value.quantiles import chance_in_stock
from fractile.solvers.location_scale import least_squares
from fractile.solvers.problem import Settings

# Keeps the normal quantile finite at a level of zero, where the order is nothing anyway.
_LEAST_LEVEL = 1e-9
# Windows of recent sales are sorted this many cells at a time, which bounds the memory.
_CHUNK_CELLS = 2_000_000


@dataclass(frozen=True)
class Moments:
    """Some rows' groups and times. Without a time column, the periods count each group's rows."""

    group_index: Ints
    periods: Ints
    as_of: Ints
    """The last period whose sales are known when the row is ordered for."""
    clock: Ints


@dataclass(frozen=True)
class Fold:
    """The rows of one stretch that a backtest orders for, and the history before them."""

    history: History
    rows: UpcomingInGroups
    ordered: Moments
    """Of `rows`. A new group has no place in `history.data` and is never tested, so it has any."""
    seen: Moments
    sales: Floats
    """These two are of all usable rows up to the stretch's end, by group and time. A rule must keep to `as_of`."""
    cycles: list[int]
    """The periods in a day and in a week, of those that have several."""

    def known_until(self, rows: Moments, periods: Ints) -> Ints:
        """Return, for each row, the place in `seen` just past its group's last row up to its one of `periods`."""
        return _places_after(self.seen.group_index, self.seen.periods, rows.group_index, periods)

    @cached_property
    def recent(self) -> tuple[Ints, Ints]:
        """Return where each ordered row's latest known 28 days, or 13 longer periods, start and end in `seen`."""
        ends = np.maximum(self.known_until(self.ordered, self.ordered.as_of), 1)
        before = self.seen.periods[ends - 1] - recent_periods(self.history.digest.timeline)
        return np.minimum(self.known_until(self.ordered, before), ends - 1), ends


def _places_after(owners: Ints, periods: Ints, wanted_owners: Ints, wanted_periods: Ints) -> Ints:
    """Return where each wanted pair would follow its equals, among pairs that are in order of owner and period."""
    distinct = np.unique(periods)
    keys = owners * len(distinct) + np.searchsorted(distinct, periods)
    return np.searchsorted(keys, wanted_owners * len(distinct) + np.searchsorted(distinct, wanted_periods, "right"))


class Rule(Protocol):
    """What a simple rule believes of each row's demand. Arrays have an entry for each row of its fold."""

    @property
    def means(self) -> Floats: ...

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

    @property
    def means(self) -> Floats:
        return (self.quantiles @ cell_widths(LEVELS))[self.group_index]

    def quantile(self, levels: Floats) -> Floats:
        return bracket(LEVELS, levels).interpolate(self.quantiles[self.group_index])

    def chance_within(self, stocks: Floats) -> Floats:
        return chance_in_stock(QuantileGrid(LEVELS, self.quantiles[self.group_index]), stocks)


@dataclass(frozen=True)
class _Windows:
    """Each row's demand is like its `base` plus the `sales` from its start up to its end."""

    sales: Floats
    starts: Ints
    ends: Ints
    base: Floats

    @property
    def means(self) -> Floats:
        totals = np.append(0, np.cumsum(self.sales))
        return self.base + (totals[self.ends] - totals[self.starts]) / (self.ends - self.starts)

    def _chunks(self) -> Iterator[tuple[Ints, Floats]]:
        """Yield some rows at a time, with their windows of sales padded by infinity."""
        places = np.arange(np.max(self.ends - self.starts, initial=1))
        for rows in np.array_split(np.arange(len(self.ends)), len(self.ends) * len(places) // _CHUNK_CELLS + 1):
            cells = self.starts[rows, None] + places
            yield (
                rows,
                np.where(
                    cells < self.ends[rows, None], self.base[rows, None] + self.sales.take(cells, mode="clip"), np.inf
                ),
            )

    def quantile(self, levels: Floats) -> Floats:
        ranks = np.maximum(np.ceil(levels * (self.ends - self.starts)).astype(int) - 1, 0)
        return np.concatenate([np.sort(windows)[np.arange(len(rows)), ranks[rows]] for rows, windows in self._chunks()])

    def chance_within(self, stocks: Floats) -> Floats:
        counts = [np.sum(windows <= stocks[rows, None], axis=1) for rows, windows in self._chunks()]
        return np.concatenate(counts) / (self.ends - self.starts)


def _least_squares(fold: Fold) -> Rule:
    """Learn each group's least-squares mean on the model's terms, with normal errors around it."""
    in_mean, groups = fold.history.digest.roles.in_mean, fold.ordered.group_index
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
    return _GroupQuantiles(quantiles, fold.ordered.group_index)


def _recent_sales(fold: Fold) -> Rule:
    """Take each row's demand to be like its group's latest 28 days or 13 weeks of sales before that row's period."""
    return _Windows(fold.sales, *fold.recent, base=np.zeros(len(fold.ordered.periods)))


def _same_time(fold: Fold) -> Rule:
    """Take the sales at the same time of the last known day or week, whichever has done better, plus its errors."""
    (starts, ends), bases, errors, sizes = fold.recent, [], [], []
    for cycle in fold.cycles:
        errors.append(fold.sales - _last_at_same_time(fold, fold.seen, cycle))
        totals = np.append(0, np.cumsum(np.abs(errors[-1])))
        sizes.append(totals[ends] - totals[starts])
        bases.append(_last_at_same_time(fold, fold.ordered, cycle))
    best = np.argmin(sizes, axis=0)
    shift = best * len(fold.sales)
    return _Windows(np.concatenate(errors), starts + shift, ends + shift, np.choose(best, bases))


def _last_at_same_time(fold: Fold, rows: Moments, cycle: int) -> Floats:
    """Return each row's last known sales at its point of the cycle; failing those its last known, or its first."""
    seen = fold.seen
    owners, wanted = (one.group_index * cycle + one.clock % cycle for one in (seen, rows))
    order = np.argsort(owners, kind="stable")
    same = order[_places_after(owners[order], seen.periods[order], wanted, rows.as_of) - 1]
    latest = np.maximum(fold.known_until(rows, rows.as_of) - 1, np.searchsorted(seen.group_index, rows.group_index))
    return fold.sales[np.where((owners[same] == wanted) & (seen.periods[same] <= rows.as_of), same, latest)]


BASELINES: dict[str, Callable[[Fold], Rule]] = {
    "least squares": _least_squares,
    "sample quantile": _sample_quantile,
    "recent sales": _recent_sales,
    "same time": _same_time,
}
"""Each learns its rule from the history."""


def baselines_for(cycles: list[int]) -> list[str]:
    """Return the names of the rules that suit data with these cycles of a day and a week."""
    return [name for name, learn in BASELINES.items() if cycles or learn is not _same_time]
