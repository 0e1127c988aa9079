"""Fits to many overlapping windows of one table, each run of them warm-started from the fit before it.

Neighbouring windows share nearly all their rows, and most of those are too far from the last fit to change sides. The
loss is linear in such rows, so each side's are replaced by their mean, as in the preprocessing of Portnoy and Koenker.
That can only lower a convex loss, and leaves it unchanged at any fit that has them all on their own side. So a proven
fit of the few rows that remain is a proven fit of the whole window, once that has been checked.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, NamedTuple, Self

import numpy as np

from fractile._types import Floats, Ints, Mask
from fractile.solvers import exact, location_scale
from fractile.solvers.problem import Data, Settings
from fractile.solvers.shortfall import surrogate

Statistic = Literal["quantile", "superquantile", "shortfall"]

# The copies of the windows that are fitted in one call hold about this many numbers (32 MB).
_BATCH_CELLS = 4_000_000
# A shorter window is fitted whole. Merging rows saves nothing at 250 rows, and about a fifth of the time at 600.
_LEAST_WARM_ROWS = 600
# A superquantile keeps its whole tail, and weights slow its passes, so it gains only from this level on. With fewer
# tail rows for each column than the core's `FEW_TAIL_ROWS`, its interior points are faster, and those take no start.
_LEAST_SUPERQUANTILE_LEVEL, _FEW_TAIL_ROWS = 0.85, 24
# Rows are merged only while at most this share of a window is left. Shares from 0.25 to 0.9 take the same time.
_MOST_KEPT = 0.5
# During a run, a fit moves across about sqrt(windows * terms) rows. This multiple of that many is kept on each side of
# it. Half as many take a tenth longer, and twice as many about as long.
_KEPT_MULTIPLE = 2.0
# Merged rows that a fit has crossed are kept too, and it is tried again, up to so many times in all. One try takes up
# to a quarter longer, and six up to two fifths.
_TRIES = 3
# A warm start takes a few passes. One that takes more than so many is degenerate, and is quicker to fit afresh.
_MOST_WARM_PASSES = 60


@dataclass(frozen=True)
class Windows:
    """Ranges of consecutive rows, whose starts and ends never fall from one to the next."""

    starts: Ints
    ends: Ints

    def __len__(self) -> int:
        return len(self.ends)

    def __getitem__(self, chosen: Ints | slice) -> Self:
        return replace(self, starts=self.starts[chosen], ends=self.ends[chosen])

    @property
    def sizes(self) -> Ints:
        return self.ends - self.starts


class WindowFits(NamedTuple):
    """The intercept and slopes of each window."""

    coefs: Floats
    quantile_coefs: Floats
    """The coefficients of the quantile at which the tail starts.

    A superquantile that merged no rows repeats its `coefs` here.
    """
    is_solved: Mask
    """Marks the fits that were proven optimal, and found no column to be nearly redundant."""
    redundant: Mask
    """Marks, by window and column, the columns that others determine."""

    def store(self, places: Ints, fits: "WindowFits") -> None:
        """Put the fits of some of the windows in their places."""
        for own, given in zip(self, fits, strict=True):
            own[places] = given

    @classmethod
    def blank(cls, count: int, width: int) -> Self:
        """Return room for the fits of `count` windows of `width` columns, none of which is solved yet."""
        coefs, quantile_coefs = np.zeros((2, count, width + 1))
        return cls(coefs, quantile_coefs, np.zeros(count, dtype=bool), np.zeros((count, width), dtype=bool))


@dataclass(frozen=True)
class WindowSolver:
    """Fits one statistic of the upper tail, with an intercept, to windows of dense rows without weights."""

    data: Data
    statistic: Statistic
    level: float
    settings: Settings

    def fit(self, windows: Windows) -> WindowFits:
        """Return the fit to each window."""
        fits, sizes, first = WindowFits.blank(len(windows), self.data.width), windows.sizes, 0
        first_warm = max(1, int(np.searchsorted(sizes, self._least_warm_rows())))
        while first < len(windows):
            if first < first_warm:
                run = np.arange(first_warm)
            else:
                # A run costs a few passes over the window, and each of its fits keeps a row for each window in it.
                run = np.arange(first, min(first + math.isqrt(4 * sizes[first]), len(windows)))
                if fits.is_solved[first - 1] and not fits.redundant[first - 1].any():
                    fits.store(run, self._fit_from(fits.quantile_coefs[first - 1], windows[run]))
            if len(left := run[~fits.is_solved[run]]):
                fits.store(left, self._fit_rows(windows[left], np.arange(windows.ends[left[-1]])))
            first = run[-1] + 1
        return fits

    def _least_warm_rows(self) -> float:
        """Return the size from which a window is quicker to fit from the one before."""
        if self.statistic != "superquantile":
            return _LEAST_WARM_ROWS
        if self.level < _LEAST_SUPERQUANTILE_LEVEL:
            return math.inf
        return max(_LEAST_WARM_ROWS, _FEW_TAIL_ROWS * self.data.width / (1 - self.level))

    def _fit_from(self, last: Floats, run: Windows) -> WindowFits:
        """Fit a run of windows from the quantile of the `last` fit. Those that need all their rows stay unsolved."""
        fits, begin, end = WindowFits.blank(len(run), self.data.width), run.starts[-1], run.ends[0]
        common = Data(self.data.x[begin:end], self.data.y[begin:end])
        sides, left = self._sides(common.y - common.linear(last[None]), len(run)), np.arange(len(run))
        with_few_passes = replace(
            self, settings=replace(self.settings, max_iter=min(self.settings.max_iter, _MOST_WARM_PASSES))
        )
        for _ in range(_TRIES):
            kept = np.r_[run.starts[0] : begin, begin + np.flatnonzero(sides == 0), end : run.ends[-1]]
            if not len(left) or len(kept) > _MOST_KEPT * run.sizes[0]:
                break
            merged = {side: common.rows(rows) for side in (-1, 1) if len(rows := np.flatnonzero(sides == side))}
            tried = with_few_passes._fit_rows(run[left], kept, merged, last)
            crossed, has_crossed = _crossings(common, sides, tried.quantile_coefs)
            # A column that merging has made redundant need not be so in the whole window.
            fits.store(left, tried._replace(is_solved=tried.is_solved & ~has_crossed & ~tried.redundant.any(axis=1)))
            sides[crossed], left = 0, left[has_crossed]
        return fits

    def _sides(self, residuals: Floats, windows: int) -> Ints:
        """Return -1 or 1 for the rows that a run of `windows` merges below or above the fit, and 0 for the rest."""
        margin = _KEPT_MULTIPLE * math.sqrt(windows * (self.data.width + 1))
        ranks = np.clip(self.level * len(residuals) + np.array([-margin, margin]), 0, len(residuals) - 1).astype(int)
        low, high = np.partition(residuals, ranks)[ranks]
        # A superquantile's loss weighs each row of the tail by its rank, and so is not linear in them.
        is_above = (residuals > high) & (self.statistic != "superquantile")
        return is_above.astype(np.int64) - (residuals < low)

    def _fit_rows(
        self, windows: Windows, kept: Ints, merged: dict[int, Data] | None = None, start: Floats | None = None
    ) -> WindowFits:
        """Fit each window to those of the `kept` rows that it has, and to the rows that are `merged` on each side."""
        fits, merged = WindowFits.blank(len(windows), self.data.width), merged or {}
        among_kept = Windows(np.searchsorted(kept, windows.starts), np.searchsorted(kept, windows.ends))
        means = [_mean_row(rows) for rows in merged.values()]
        moments = {side: _moment_rows(rows) for side, rows in merged.items() if self.statistic == "shortfall"}
        # A quantile needs only two or three passes. To start it from its neighbour would save a seventh of the time,
        # and would break ties otherwise than a separate fit does.
        solve = partial(exact.superquantiles, in_turn=True) if self.statistic == "superquantile" else exact.quantiles
        for batch in _batches(among_kept.sizes * (self.data.width + 1)):
            stack = _stacked(self.data, kept, among_kept[batch], means)
            found = solve(stack, [self.level], self.settings, start)
            coefs = quantile_coefs = found.coefs[:, 0]
            is_solved = ~np.hstack([~found.converged, found.nearly_redundant]).any(axis=1)
            if self.statistic == "superquantile" and merged:
                quantile_coefs = coefs.copy()
                quantile_coefs[:, 0] += stack.tails(stack.y - stack.linear(coefs), [self.level])[0][:, 0]
            elif self.statistic == "shortfall":
                stack = _stacked(self.data, kept, among_kept[batch], list(moments.values())) if moments else stack
                rows = surrogate(stack, quantile_coefs, self.level, _sides_in(stack, moments) if moments else None)
                second_step = location_scale.least_squares(rows, self.settings)
                coefs, is_solved = second_step.mean, is_solved & second_step.converged
            fits.store(batch, WindowFits(coefs, quantile_coefs, np.asarray(is_solved), found.redundant))
        return fits


def _sides_in(stack: Data, moments: dict[int, Data]) -> Ints:
    """Return the side of each row of groups that begin with the `moments` of the merged sides, and 0 for the rest."""
    sides = np.zeros(len(stack.y), dtype=np.int64)
    leading = [side for side, rows in moments.items() for _ in rows.y]
    sides[stack.offsets[:-1, None] + np.arange(len(leading))] = leading
    return sides


def _mean_row(rows: Data) -> Data:
    """Return the mean of the rows as one row, whose weight is their number."""
    mean = rows.x[0] + np.einsum("ij->j", rows.x - rows.x[0]) / len(rows.y)
    return Data(mean[None], rows.y.mean(keepdims=True), np.array([float(len(rows.y))]))


def _moment_rows(rows: Data) -> Data:
    """Return a few rows that have the total weight, the means and the covariances of these."""
    few = rows.condensed()
    return replace(few, weights=np.full(len(few.y), len(rows.y) / len(few.y)))


def _batches(cells: Ints) -> Iterator[Ints]:
    """Yield the positions of windows with so many `cells` each, in batches of about `_BATCH_CELLS`."""
    numbers = np.cumsum(cells) // _BATCH_CELLS
    return (np.flatnonzero(numbers == number) for number in np.unique(numbers))


def _stacked(data: Data, kept: Ints, windows: Windows, extras: list[Data]) -> Data:
    """Return a group for each window of the rows `kept`. Each group begins with the weighted rows of the `extras`."""
    used = data.rows(kept[windows.starts[0] : windows.ends[-1]])
    count = sum(len(rows.y) for rows in extras)
    sizes = count + windows.sizes
    bounds = np.append(0, np.cumsum(sizes))
    places = np.arange(bounds[-1]) + np.repeat(windows.starts - windows.starts[0] - bounds[:-1], sizes)
    places[bounds[:-1, None] + np.arange(count)] = np.arange(count)
    x, y, weights = (
        np.concatenate([getattr(rows, name) for rows in (*extras, used)]) for name in ("x", "y", "row_weights")
    )
    return Data(x.take(places, axis=0), y.take(places), weights.take(places) if extras else None, bounds)


def _crossings(data: Data, sides: Ints, quantile_coefs: Floats) -> tuple[Ints, Mask]:
    """Return the rows that are not on their `sides` of some fitted quantile, and a mask of those fits."""
    x, centre = data.x, quantile_coefs.mean(axis=0, keepdims=True)
    distances, moves = sides * (data.y - data.linear(centre)), quantile_coefs - centre
    # The length of a row's moves under all the fits is a bound on each of them, and takes only one pass to find.
    triangle = np.asarray(np.linalg.qr(moves, mode="r"))
    all_moves = triangle[:, 0] + x @ triangle[:, 1:].T
    reach = np.sqrt(np.einsum("ij,ij->i", all_moves, all_moves))
    rows = np.flatnonzero((sides != 0) & ~(reach < distances))
    crossed, has_crossed = np.zeros(len(rows), dtype=bool), np.zeros(len(moves), dtype=bool)
    for batch in _batches(np.full(len(rows), len(moves))):
        some = rows[batch]
        is_wrong = sides[some, None] * (moves[:, 0] + x[some] @ moves[:, 1:].T) > distances[some, None]
        crossed[batch], has_crossed = is_wrong.any(axis=1), has_crossed | is_wrong.any(axis=0)
    return rows[crossed], has_crossed
