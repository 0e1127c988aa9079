"""The global search for each row's price. Profit is not concave in it, so every local best is refined."""

from dataclasses import replace

import numpy as np

from fractile._types import Floats
from fractile.planning.profit import Problem

_GRID, _PEAKS, _ZOOMS = 41, 4, 5
_OFFSETS = np.array([0, -1, 1, -2, 2, -3, 3, -4, 4]) / 5


def _best(problem: Problem, prices: Floats) -> tuple[Floats, Floats]:
    """Each row's most profitable candidate, the first of equals, and its profit."""
    blocks = np.array_split(prices, prices.shape[1] // 64 + 1, axis=1)
    profits = np.hstack([problem.best_order(block).profit for block in blocks])
    rows, best = np.arange(len(prices)), profits.argmax(axis=1)
    return prices[rows, best], profits[rows, best]


def _refine(problem: Problem, prices: Floats, reach: Floats) -> tuple[Floats, Floats]:
    low, high = problem.limits.low[:, None], problem.limits.high[:, None]
    for zoom in range(_ZOOMS):
        prices, profits = _best(problem, np.clip(prices[:, None] + reach[:, None] * _OFFSETS / 5**zoom, low, high))
    return prices, profits


def _scan(problem: Problem) -> tuple[Floats, Floats]:
    low, high = problem.limits.low, problem.limits.high
    # Evenly spaced in the logarithm as well, so that a wide range hides no peak at its low end.
    grid = np.linspace(low, high, _GRID, axis=1)
    wide = high > 8 * low
    grid[wide] = np.sort(np.hstack([grid[wide, ::2], np.geomspace(low[wide], high[wide], _GRID, axis=1)[:, 1::2]]))
    profits = problem.best_order(grid).profit
    padded = np.pad(profits, ((0, 0), (1, 1)), constant_values=-np.inf)
    peaks = np.where((profits > padded[:, :-2]) & (profits >= padded[:, 2:]), profits, -np.inf)
    steps = np.pad(np.diff(grid), ((0, 0), (1, 1)))
    reach = np.maximum(steps[:, :-1], steps[:, 1:])
    prices, best = low.copy(), np.full(len(low), -np.inf)
    for places in np.argsort(-peaks, axis=1)[:, :_PEAKS].T:
        rows = np.flatnonzero(np.isfinite(peaks[np.arange(len(low)), places]))
        if len(rows):
            part = problem if len(rows) == len(low) else problem.take(rows)
            found, profit = _refine(part, grid[rows, places[rows]], reach[rows, places[rows]])
            prices[rows], best[rows] = (
                np.where(profit > best[rows], found, prices[rows]),
                np.maximum(profit, best[rows]),
            )
    return prices, best


def _try_neighbouring_packs(problem: Problem, prices: Floats, profits: Floats) -> None:
    """Whole packs ripple the profit more finely than any grid, so each nearby order gets its own search."""
    for side in (0, -1, 1):
        rows = np.flatnonzero(problem.limits.pack[:, 0] > 0)
        while len(rows):
            part = problem.take(rows)
            limits = part.limits
            order = np.clip(part.best_order(prices[rows, None]).order + side * limits.pack, limits.least, limits.most)
            found, profit = _scan(replace(part, limits=replace(limits, least=order, most=order, pack=0 * order)))
            better = profit > profits[rows] + 1e-9 * np.abs(profit)
            rows = rows[better]
            prices[rows], profits[rows] = found[better], profit[better]


def best_prices(problem: Problem, current: Floats) -> Floats:
    """Where it makes no difference, the price stays at `current`."""
    limits, prices = problem.limits, problem.limits.low.copy()
    listed = ~np.isnan(limits.points).all(axis=1)
    if len(rows := np.flatnonzero(limits.free & listed)):
        points = np.where(np.isnan(limits.points[rows]), limits.low[rows, None], limits.points[rows])
        nearest_first = np.argsort(np.abs(points - np.nan_to_num(current[rows, None])), axis=1, kind="stable")
        prices[rows] = _best(problem.take(rows), np.take_along_axis(points, nearest_first, axis=1))[0]
    if len(rows := np.flatnonzero(limits.free & ~listed)):
        part = problem.take(rows)
        found, profits = _scan(part)
        _try_neighbouring_packs(part, found, profits)
        unchanged = np.fmin(np.fmax(current[rows], part.limits.low), part.limits.high)
        as_good = part.best_order(unchanged[:, None]).profit[:, 0] >= profits - 1e-12 * (1 + np.abs(profits))
        prices[rows] = np.where(as_good, unchanged, found)
    return prices
