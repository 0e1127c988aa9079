"""The global search for each row's price. Profit is not concave in it, so each of its best peaks is refined."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol, Self, TypeVar

import numpy as np

from fractile._records import put, take, where
from fractile._types import Floats, Ints
from fractile.planning.orders import Newsvendor
from fractile.planning.prices.allowed import PRICE_ROUNDING, AllowedPrices
from fractile.planning.prices.families import Families

# The scan has a step of 2.5% of the range, and real profit curves have far fewer peaks than these.
_SCANNED_PRICES = 41
_PEAKS = 4
# Where the highest price is over this many times the lowest, even steps could hide a peak at the low end.
_WIDE_RANGE = 8
# Each zoom tries the prices at these steps around the best so far, nearest first, and then makes the step
# five times smaller. Five zooms leave it below 1e-5 of the range.
_ZOOM_STEPS = np.array([0, -1, 1, -2, 2, -3, 3, -4, 4])
_ZOOM_FACTOR = 5
_ZOOMS = 5
# Prices are tried this many at a time, which bounds the memory that their quantile paths take.
_BLOCK = 64
# Gains below these shares of profit are rounding error: for moving on by a pack, and for changing the price at all.
_PACK_GAIN = 1e-9
_PRICE_GAIN = 1e-12
# Whole units get a search of their own only where they cost this share of the profit that fractions would earn.
_WHOLE_LOSS = 1e-3
# A grid of up to this many steps is tried whole, which costs no more than a scan.
_LISTED_STEPS = 80
# A family with packs is scanned again within these shares of its range, to each side of its best price so far.
_NARROWER_SHARES = (0.15, 0.03)


@dataclass(frozen=True)
class _Best:
    """The best found so far for each row."""

    price: Floats
    value: Floats


class _Problem(Protocol):
    """Rows with one price each."""

    @property
    def prices(self) -> AllowedPrices: ...

    def take(self, rows: Ints) -> Self: ...

    def values(self, prices: Floats) -> Floats: ...


_Kind = TypeVar("_Kind", bound=_Problem)


def best_prices(problem: Newsvendor, current: Floats) -> Floats:
    """Where it makes no difference, the price stays at `current`, or as near to it as is allowed."""
    return _search(problem, current, _within_range)


def best_shared_prices(families: Families, current: Floats) -> Floats:
    """The same, with an entry for each family."""
    return _search(families, current, _shared_within_range)


def _search(problem: _Kind, current: Floats, within_range: Callable[[_Kind], _Best]) -> Floats:
    allowed, prices = problem.prices, problem.prices.low.copy()
    is_coarse = allowed.high - allowed.low < _LISTED_STEPS * allowed.step
    if len(rows := np.flatnonzero(allowed.has_choice & allowed.has_points)):
        prices[rows] = _among(problem.take(rows), allowed.points[rows], current[rows])
    if len(rows := np.flatnonzero(allowed.has_choice & is_coarse)):
        steps = np.arange(1 + np.max((allowed.high - allowed.low)[rows] / allowed.step[rows]).round())
        prices[rows] = _among(
            problem.take(rows), allowed.low[rows, None] + steps * allowed.step[rows, None], current[rows]
        )
    if len(rows := np.flatnonzero(allowed.has_choice & ~allowed.has_points & ~is_coarse)):
        part = problem.take(rows)
        best, unchanged = within_range(part), part.prices.nearest(np.fmax(current[rows], part.prices.low))
        is_as_good = part.values(unchanged[:, None])[:, 0] >= best.value - _PRICE_GAIN * (1 + np.abs(best.value))
        prices[rows] = np.where(is_as_good, unchanged, best.price)
    return np.where(np.isclose(prices, current, rtol=PRICE_ROUNDING, atol=0), current, prices)


def _among(problem: _Problem, points: Floats, current: Floats) -> Floats:
    points = np.where(np.isnan(points), problem.prices.low[:, None], points)
    nearest_first = np.argsort(np.abs(points - np.nan_to_num(current[:, None])), axis=1, kind="stable")
    return _best_of(problem, np.take_along_axis(points, nearest_first, axis=1)).price


def _shared_within_range(families: Families) -> _Best:
    """The members' ripples are too many to follow each, so ever narrower ranges around the best are scanned."""
    best, allowed = _scan(families), families.prices
    for share in _NARROWER_SHARES if families.members.orders.pack_size.any() else ():
        reach = share * (allowed.high - allowed.low)
        near = allowed & AllowedPrices.between(np.maximum(best.price - reach, 0), best.price + reach)
        members = replace(families.members, prices=take(near, np.repeat(np.arange(len(reach)), families.sizes)))
        found = _scan(replace(families, members=members))
        best = where(found.value > best.value, found, best)
    return best


def _within_range(problem: Newsvendor) -> _Best:
    pack_size = problem.orders.pack_size
    in_units = pack_size == 1
    best = _scan(replace(problem, orders=replace(problem.orders, pack_size=np.where(in_units, 0, pack_size))))
    ripples = pack_size[:, 0] > 0
    if in_units.any():
        # No price earns more in whole units than the best one does in fractions.
        bound, best = best.value, _best_of(problem, best.price[:, None])
        charges = problem.costs.charge * problem.at(best.price[:, None]).best.order if problem.costs.charge.any() else 0
        ripples &= ~in_units[:, 0] | (best.value < bound - _WHOLE_LOSS * np.abs(bound + np.ravel(charges)))
    _try_neighbouring_packs(problem, best, np.flatnonzero(ripples))
    return best


def _best_of(problem: _Problem, candidates: Floats) -> _Best:
    """Each row's most valuable candidate, and the first of equals."""
    candidates = problem.prices.clipped(candidates)
    blocks = np.array_split(candidates, candidates.shape[1] // _BLOCK + 1, axis=1)
    values = np.hstack([problem.values(block) for block in blocks])
    rows, winners = np.arange(len(candidates)), values.argmax(axis=1)
    return _Best(candidates[rows, winners], values[rows, winners])


def _scanned_prices(low: Floats, high: Floats) -> Floats:
    """Evenly spaced; in a wide range, every other one is evenly spaced in the logarithm instead."""
    grid, wide = np.linspace(low, high, _SCANNED_PRICES, axis=1), high > _WIDE_RANGE * low
    in_logarithms = np.geomspace(low[wide], high[wide], _SCANNED_PRICES, axis=1)
    grid[wide] = np.sort(np.hstack([grid[wide, ::2], in_logarithms[:, 1::2]]))
    return grid


def _scan(problem: _Problem) -> _Best:
    """Try a grid of prices, and zoom in on its highest peaks."""
    grid = _scanned_prices(problem.prices.low, problem.prices.high)
    values = problem.values(problem.prices.clipped(grid))
    padded = np.pad(values, ((0, 0), (1, 1)), constant_values=-np.inf)
    is_peak = (values > padded[:, :-2]) & (values >= padded[:, 2:])
    steps = np.pad(np.diff(grid), ((0, 0), (1, 1)))
    to_neighbour = np.maximum(steps[:, :-1], steps[:, 1:])

    best = _Best(problem.prices.low.copy(), np.full(len(grid), -np.inf))
    highest_first = np.argsort(np.where(is_peak, -values, np.inf), axis=1)
    for places in highest_first[:, :_PEAKS].T:
        if len(rows := np.flatnonzero(is_peak[np.arange(len(grid)), places])):
            part = problem if len(rows) == len(grid) else problem.take(rows)
            found = _zoom(part, grid[rows, places[rows]], to_neighbour[rows, places[rows]])
            put(best, rows, where(found.value > best.value[rows], found, take(best, rows)))
    return best


def _zoom(problem: _Problem, prices: Floats, radius: Floats) -> _Best:
    """The best price within `radius` of each of these."""
    step = problem.prices.step[:, None]
    for zoom in range(_ZOOMS):
        # Once a radius has shrunk to the few steps of the grid that are tried last, a zoom would only repeat them.
        if np.all(radius / _ZOOM_FACTOR**zoom <= _ZOOM_STEPS.max() * problem.prices.step) and step.all():
            break
        offsets = radius[:, None] * (_ZOOM_STEPS / _ZOOM_FACTOR) / _ZOOM_FACTOR**zoom
        best = _best_of(problem, prices[:, None] + offsets)
        prices = best.price
    return _best_of(problem, prices[:, None] + step * _ZOOM_STEPS) if step.any() else best


def _try_neighbouring_packs(problem: Newsvendor, best: _Best, searched: Ints) -> None:
    """Improve `best`. Whole packs ripple the profit more finely than any grid, so each order gets its own search.

    It tries the best order so far, then walks down and then up a pack at a time, for as long as profit rises.
    """
    for direction in (0, -1, 1):
        rows = searched
        while len(rows):
            part = problem.take(rows)
            order = part.at(best.price[rows, None]).best.order + direction * part.orders.pack_size
            found = _scan(replace(part, orders=part.orders.fixed_at(order)))
            is_better = found.value - _PACK_GAIN * np.abs(found.value) > best.value[rows]
            rows = rows[is_better]
            put(best, rows, take(found, is_better))
