"""The global search for each row's price. Profit is not concave in it, so each of its best peaks is refined."""

from dataclasses import dataclass, replace
from typing import Self, TypeVar

import numpy as np

from fractile._records import put, take, where
from fractile._types import Floats, Ints
from fractile.planning.problem.numerics import LAST_DIGITS, ROUNDING
from fractile.planning.problem.price_groups import shares_price
from fractile.planning.problem.prices import GRID_PRICES, PRICE_ROUNDING, AllowedPrices
from fractile.planning.search.problem import Problem

# This many of a grid's highest peaks are refined.
_PEAKS = 4
# Each zoom makes the step this many times smaller, and tries the prices at those steps around the best so far, nearest
# first. So many zooms leave it below 1e-5 of the range.
_ZOOM_FACTOR, _ZOOMS = 5, 5
_ZOOM_STEPS = np.array(sorted(range(1 - _ZOOM_FACTOR, _ZOOM_FACTOR), key=abs))
# Prices are tried this many at a time, which bounds the memory that their quantiles take.
_BLOCK = 64
# Whole units get a search of their own only where they cost this share of the profit that fractions would earn.
_WHOLE_LOSS = 1e-3


@dataclass(frozen=True)
class _Best:
    """The best price found so far for each row, and its value."""

    price: Floats
    value: Floats


@dataclass(frozen=True)
class _PriceGroups:
    """To the search, a price group is one row, whose value is the sum of its members' with their own best orders."""

    members: Problem
    """In order of price group."""
    sizes: Ints

    @property
    def prices(self) -> AllowedPrices:
        return take(self.members.prices, np.cumsum(self.sizes) - self.sizes)

    def take(self, groups: Ints) -> Self:
        """Select these price groups, which must be in rising order."""
        is_taken = np.repeat(np.isin(np.arange(len(self.sizes)), groups), self.sizes)
        return type(self)(self.members.take(np.flatnonzero(is_taken)), self.sizes[groups])

    def values(self, prices: Floats) -> Floats:
        """Return each price group's total value at each of its prices."""
        values = self.members.values(np.repeat(prices, self.sizes, axis=0))
        return np.add.reduceat(values, np.cumsum(self.sizes) - self.sizes)


Searched = TypeVar("Searched", Problem, _PriceGroups)


def best_prices(problem: Problem) -> Floats:
    """Return each row's most valuable allowed price, or its price group's. Among equals it stays at the current one."""
    groups, current, prices = problem.pricing.price_group, problem.pricing.current_price, problem.prices.low.copy()
    is_shared, has_choice = shares_price(groups), problem.prices.has_choice
    if len(rows := np.flatnonzero(has_choice & ~is_shared)):
        prices[rows] = _search(_part(problem, rows), current[rows])
    if len(rows := np.flatnonzero(has_choice & is_shared & problem.pricing.influences_shared_price)):
        chosen, firsts, sizes = np.unique(groups[rows], return_index=True, return_counts=True)
        shared = _search(_PriceGroups(problem.take(rows), sizes), current[rows[firsts]])
        follows = np.isin(groups, chosen)
        prices[follows] = shared[np.searchsorted(chosen, groups[follows])]
    return np.where(~is_shared & np.isclose(prices, current, rtol=PRICE_ROUNDING, atol=0), current, prices)


def _part(problem: Searched, rows: Ints) -> Searched:
    """Select these rows. If they are all, the problem itself is returned, with what its forecast has cached."""
    return problem if len(rows) == len(problem.prices.low) else problem.take(rows)


def _search(problem: Searched, current: Floats) -> Floats:
    """Return each row's best price, trying all if listed or few and else scanning. Ties favour the `current` price."""
    allowed, prices = problem.prices, problem.prices.low.copy()
    is_listed = allowed.has_points | (allowed.count < 2 * GRID_PRICES - 1)
    if len(rows := np.flatnonzero(is_listed)):
        part = _part(problem, rows)
        points = part.prices.grid(int(part.prices.count.max()))
        nearest_first = np.argsort(np.abs(points - np.nan_to_num(current[rows, None])), axis=1, kind="stable")
        prices[rows] = _best_of(part, np.take_along_axis(points, nearest_first, axis=1)).price
    if len(rows := np.flatnonzero(~is_listed)):
        part = _part(problem, rows)
        best = _scan_with_packs(part) if isinstance(part, Problem) else _scan(part)
        unchanged = part.prices.nearest(np.fmax(current[rows], part.prices.low))
        is_as_good = part.values(unchanged[:, None])[:, 0] >= best.value - LAST_DIGITS * (1 + np.abs(best.value))
        prices[rows] = np.where(is_as_good, unchanged, best.price)
    return np.where(np.isclose(prices, current, rtol=PRICE_ROUNDING, atol=0), current, prices)


def _scan_with_packs(problem: Problem) -> _Best:
    """Return each row's best price: scan with single units taken as divisible, then refine where packs matter."""
    pack_size = problem.orders.pack_size
    in_units = pack_size == 1
    best = _scan(replace(problem, orders=replace(problem.orders, pack_size=np.where(in_units, 0, pack_size))))
    ripples = pack_size[:, 0] > 0
    if in_units.any():
        # No price earns more in whole units than the best one does in fractions.
        bound, best = best.value, _best_of(problem, best.price[:, None])
        charges = problem.charge * problem.best_orders(best.price[:, None]).order if problem.charge.any() else 0
        ripples &= ~in_units[:, 0] | (best.value < bound - _WHOLE_LOSS * np.abs(bound + np.ravel(charges)))
    _try_neighbouring_packs(problem, best, np.flatnonzero(ripples))
    return best


def _best_of(problem: Searched, candidates: Floats) -> _Best:
    """Return each row's most valuable candidate price, and the first of equals."""
    candidates = problem.prices.clipped(candidates)
    blocks = np.array_split(candidates, candidates.shape[1] // _BLOCK + 1, axis=1)
    values = np.hstack([problem.values(block) for block in blocks])
    rows, winners = np.arange(len(candidates)), values.argmax(axis=1)
    return _Best(candidates[rows, winners], values[rows, winners])


def _scan(problem: Searched) -> _Best:
    """Try a grid of prices, and zoom in on its highest peaks."""
    grid = AllowedPrices.between(problem.prices.low, problem.prices.high).grid()
    values = problem.values(problem.prices.clipped(grid))
    padded = np.pad(values, ((0, 0), (1, 1)), constant_values=-np.inf)
    is_peak = (values > padded[:, :-2]) & (values >= padded[:, 2:])
    steps = np.pad(np.diff(grid), ((0, 0), (1, 1)))
    to_neighbour = np.maximum(steps[:, :-1], steps[:, 1:])

    best = _Best(problem.prices.low.copy(), np.full(len(grid), -np.inf))
    highest_first = np.argsort(np.where(is_peak, -values, np.inf), axis=1)
    for places in highest_first[:, :_PEAKS].T:
        if len(rows := np.flatnonzero(is_peak[np.arange(len(grid)), places])):
            found = _zoom(_part(problem, rows), grid[rows, places[rows]], to_neighbour[rows, places[rows]])
            put(best, rows, where(found.value > best.value[rows], found, take(best, rows)))
    return best


def _zoom(problem: Searched, prices: Floats, radius: Floats) -> _Best:
    """Return the best price within `radius` of each of these, from ever finer grids."""
    step = problem.prices.step[:, None]
    for zoom in range(_ZOOMS):
        # Once a radius has shrunk to the few steps of the grid that are tried last, a zoom would only repeat them.
        if np.all(radius / _ZOOM_FACTOR**zoom <= _ZOOM_STEPS.max() * problem.prices.step) and step.all():
            break
        offsets = radius[:, None] * (_ZOOM_STEPS / _ZOOM_FACTOR) / _ZOOM_FACTOR**zoom
        best = _best_of(problem, prices[:, None] + offsets)
        prices = best.price
    return _best_of(problem, prices[:, None] + step * _ZOOM_STEPS) if step.any() else best


def _try_neighbouring_packs(problem: Problem, best: _Best, searched: Ints) -> None:
    """Improve `best`. Whole packs ripple the profit more finely than any grid, so each order gets its own search.

    It tries the best order so far, then walks down and then up a pack at a time, for as long as profit rises.
    """
    for direction in (0, -1, 1):
        rows = searched
        while len(rows):
            part = problem.take(rows)
            order = part.best_orders(best.price[rows, None]).order + direction * part.orders.pack_size
            fixed_orders = part.orders.fixed_at(np.clip(order, part.orders.least, part.orders.most))
            found = _scan(replace(part, orders=fixed_orders))
            is_better = found.value - ROUNDING * np.abs(found.value) > best.value[rows]
            rows = rows[is_better]
            put(best, rows, take(found, is_better))
