"""Sets of prices, one for each row, and their intersections."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import polars as pl

from fractile._records import put, take, where
from fractile._types import Floats, Ints, Mask

# Prices that differ by this share are one price: 0.9 * 3 is not quite 2.7.
PRICE_ROUNDING = 1e-10
# Steps are exact to this many decimals, and so are the prices that they allow.
_DECIMALS = 8
# A limit that is computed is rounded to this many digits, so that 10% above 2.00 reads as 2.2.
_DIGITS = 12
# A grid of this many prices has a step of 2.5% of the range, and real profit curves have far fewer peaks than that.
GRID_PRICES = 41
# Where the highest price is over this many times the lowest, even steps could hide a peak at the low end.
_WIDE_RANGE = 8


@dataclass(frozen=True)
class AllowedPrices:
    """A row may take its `points` if it has any, and else the prices from `low` to `high` that are on its step."""

    low: Floats
    high: Floats
    """The lowest and the highest that are allowed, where there is such a one. Both are NaN if no price is."""
    points: Floats
    """Shape (row, most points), padded with NaN."""
    step: Floats
    """The prices are `offset` plus the multiples of this. Zero allows every price."""
    offset: Floats
    hole_low: Floats
    hole_high: Floats
    """The prices strictly between these two are left out. Both are NaN if there is no such hole."""

    @classmethod
    def between(cls, low: Floats, high: Floats) -> Self:
        """Allow each row the prices from `low` to `high`. An end that is NaN excludes nothing."""
        low, high = np.where(np.isnan(low), 0, low), np.where(np.isnan(high), np.inf, high)
        is_empty = (low > high * (1 + PRICE_ROUNDING)) | (low < 0) | (high <= 0) | np.isinf(low)
        zeros = np.zeros(len(low))
        ends = np.where(is_empty, np.nan, [np.minimum(low, high), high])
        no_points = np.full((len(low), 1), np.nan)
        return cls(ends[0], ends[1], no_points, zeros, zeros.copy(), zeros + np.nan, zeros + np.nan)

    @classmethod
    def every(cls, rows: int) -> Self:
        """Allow every price to each of this many rows."""
        return cls.between(np.zeros(rows), np.full(rows, np.inf))

    @classmethod
    def only(cls, prices: Floats) -> Self:
        """Allow each row one price, or none where that is NaN."""
        return replace(cls.every(len(prices)), low=prices.copy(), high=prices.copy())

    @classmethod
    def among(cls, points: Floats) -> Self:
        """Allow each row the prices in its row of `points`."""
        low, high = np.fmin.reduce(points, axis=1), np.fmax.reduce(points, axis=1)
        return replace(cls.every(len(points)), low=low, high=high, points=points)

    @classmethod
    def outside(cls, low: Floats, high: Floats) -> Self:
        """Allow all prices but those strictly between `low` and `high`."""
        hole_low, hole_high = np.where(low < high, [low, high], np.nan)
        return replace(cls.every(len(low)), hole_low=hole_low, hole_high=hole_high)

    @classmethod
    def on_grid(cls, step: Floats, offset: Floats) -> Self:
        """Allow `offset` plus the multiples of `step`. A NaN step allows any price from `offset` up."""
        step, offset = np.nan_to_num(step), np.nan_to_num(offset)
        is_sound = (step >= 0) & (offset >= 0)
        step = np.where(is_sound, step.round(_DECIMALS), 0)
        low, high = np.where(is_sound, np.where(offset > 0, offset, step), np.nan), np.where(is_sound, np.inf, np.nan)
        return replace(cls.every(len(step)), low=low, high=high, step=step, offset=offset)

    @property
    def valid(self) -> Mask:
        return self.low <= self.high

    @property
    def has_choice(self) -> Mask:
        return self.low < self.high

    @property
    def has_points(self) -> Mask:
        return np.any(~np.isnan(self.points), axis=1)

    def rounded(self, prices: Floats, direction: int = 0) -> Floats:
        """Round (row, k) prices to `offset` plus whole steps: to the nearest, or down (`direction` -1) or up (1)."""
        if not self.step.any():
            return prices
        step, offset = np.where(self.step > 0, self.step, 1)[:, None], self.offset[:, None]
        steps = (prices * (1 - direction * PRICE_ROUNDING) - offset) / step
        whole = direction * np.ceil(direction * steps) if direction else np.round(steps)
        return np.where(self.step[:, None] > 0, (offset + whole * step).round(_DECIMALS), prices)

    def clipped(self, prices: Floats) -> Floats:
        """Move (row, k) prices to the nearest in range, on the step and outside the hole. `points` are ignored."""
        prices = np.clip(self.rounded(prices), self.low[:, None], self.high[:, None])
        if not (in_hole := self._in_hole(prices)).any():
            return prices
        below, above = self.hole_low[:, None], self.hole_high[:, None]
        return np.where(in_hole, np.where(prices - below <= above - prices, below, above), prices)

    def _in_hole(self, prices: Floats) -> Mask:
        """Mark the prices that lie inside their row's excluded interval by more than rounding error."""
        above_low = prices * (1 - PRICE_ROUNDING) > self.hole_low[:, None]
        return above_low & (prices * (1 + PRICE_ROUNDING) < self.hole_high[:, None])

    def is_at_an_end(self, prices: Floats) -> Mask:
        """Tell whether each row's price is its lowest or highest allowed, or an edge of its excluded interval."""
        return np.any(prices == np.array([self.low, self.high, self.hole_low, self.hole_high]), axis=0)

    def contains(self, prices: Floats) -> Mask:
        """Tell which of the prices, of shape (row, k), are allowed."""
        slack = PRICE_ROUNDING * prices
        found = (prices >= self.low[:, None] - slack) & (prices <= self.high[:, None] + slack)
        found &= (np.abs(self.rounded(prices) - prices) <= slack) & ~self._in_hole(prices)
        if (listed := self.has_points).any() and not np.array_equal(prices, self.points, equal_nan=True):
            points = self.points[listed]
            for k, column in enumerate(prices[listed].T):
                found[listed, k] &= np.any(np.abs(points - column[:, None]) <= PRICE_ROUNDING * points, axis=1)
        return found

    def nearest(self, prices: Floats) -> Floats:
        """Return the allowed price that is nearest to one price for each row."""
        on_grid = self.clipped(prices[:, None])[:, 0]
        distances = np.nan_to_num(np.abs(self.points - prices[:, None]), nan=np.inf)
        listed = np.take_along_axis(self.points, distances.argmin(axis=1)[:, None], axis=1)[:, 0]
        return np.where(np.isnan(listed), on_grid, listed)

    def at_most(self, prices: Floats) -> Floats:
        """Return the highest allowed price that is not above one price for each row, or else the lowest."""
        below = (self & AllowedPrices.between(0 * prices, prices)).high
        return np.where(np.isnan(below), self.low, below)

    def grid(self, count: int = GRID_PRICES) -> Floats:
        """Return `count` rising allowed prices per row, spread from lowest to highest, with repeats if too few."""
        listed = np.maximum(np.sum(~np.isnan(self.points), axis=1), 1)
        places = np.linspace(0, listed - 1, count, axis=1).round().astype(int)
        points = np.take_along_axis(np.sort(self.points), places, axis=1)
        even = np.linspace(self.low, self.high, count, axis=1)
        if (wide := (self.high > _WIDE_RANGE * self.low) & (self.count > count)).any():
            in_logarithms = np.geomspace(self.low[wide], self.high[wide], count, axis=1)
            even[wide] = np.sort(np.hstack([even[wide, ::2], in_logarithms[:, 1::2]]))
        return np.where(np.isnan(points), self.clipped(even), points)

    @property
    def count(self) -> Floats:
        """Return how many prices each row allows, counting any in its hole; infinite for a range with no step."""
        without_step = np.where(self.has_choice, np.inf, 0)
        steps = np.divide(self.high - self.low, self.step, out=without_step, where=self.step > 0)
        return np.where(self.has_points, np.sum(~np.isnan(self.points), axis=1), 1 + steps.round())

    def __and__(self, other: "AllowedPrices") -> "AllowedPrices":
        step, offset = _common_grid(self, other)
        ends = AllowedPrices.between(np.maximum(self.low, other.low), np.minimum(self.high, other.high))
        grid = replace(ends, step=np.nan_to_num(step), offset=offset)
        # Two holes become one that covers both.
        hole_low = grid.rounded(np.fmin(self.hole_low, other.hole_low)[:, None], -1)[:, 0]
        hole_high = grid.rounded(np.fmax(self.hole_high, other.hole_high)[:, None], 1)[:, 0]
        grid = replace(grid, hole_low=hole_low, hole_high=hole_high)
        low, high = grid.rounded(ends.low[:, None], 1), grid.rounded(ends.high[:, None], -1)
        low = np.where(grid._in_hole(low)[:, 0], hole_high, low[:, 0])
        high = np.where(grid._in_hole(high)[:, 0], hole_low, high[:, 0])
        is_valid = self.valid & other.valid & ~np.isnan(step) & (low <= high)
        common = replace(grid, low=np.where(is_valid, low, np.nan), high=np.where(is_valid, high, np.nan))
        if not (is_listed := self.has_points | other.has_points).any():
            return common
        own, others = _padded_alike(self, other)
        points = np.where(self.has_points[:, None], own.points, others.points)
        in_both = own.contains(points) & others.contains(points)
        return either(is_listed, self.among(np.where(in_both, points, np.nan)), common)

    def common_to(self, price_group: Ints) -> "AllowedPrices":
        """Return for each row the prices that all the rows of its price group allow."""
        order = np.argsort(price_group, kind="stable")
        _, starts, sizes = np.unique(price_group[order], return_index=True, return_counts=True)
        common = take(self, order[starts])
        for member in range(1, sizes.max()):
            groups = np.flatnonzero(sizes > member)
            both = take(common, groups) & take(self, order[starts[groups] + member])
            put(common, groups, _padded_alike(both, common)[0])
        return take(common, np.unique(price_group, return_inverse=True)[1])


def without_rounding_error(prices: Floats) -> Floats:
    """Round computed prices to twelve digits."""
    return pl.Series(prices).round_sig_figs(_DIGITS).to_numpy() if np.isfinite(prices).any() else prices


def either(first_wins: Mask, first: AllowedPrices, second: AllowedPrices) -> AllowedPrices:
    """Take each row's allowed prices from `first` where `first_wins`, and else from `second`."""
    return where(first_wins, *_padded_alike(first, second))


def _padded_alike(*sets: AllowedPrices) -> list[AllowedPrices]:
    """Pad the sets' lists of points to one width."""
    width = max(one.points.shape[1] for one in sets)
    pads = [((0, 0), (0, width - one.points.shape[1])) for one in sets]
    padded = [np.pad(one.points, pad, constant_values=np.nan) for one, pad in zip(sets, pads, strict=True)]
    return [replace(one, points=points) for one, points in zip(sets, padded, strict=True)]


def _common_grid(first: AllowedPrices, second: AllowedPrices) -> tuple[Floats, Floats]:
    """Return the step and offset of the prices on both grids. The step is NaN if the grids never meet."""
    step, offset = np.where(first.step > 0, [first.step, first.offset], [second.step, second.offset])
    if (has_two := (first.step > 0) & (second.step > 0)).any():
        grids = np.column_stack([first.step, first.offset, second.step, second.offset])[has_two]
        distinct, places = np.unique(grids, axis=0, return_inverse=True)
        met = np.array([_common_multiples(*(round(value * 10**_DECIMALS) for value in grid)) for grid in distinct])
        step[has_two], offset[has_two] = met[places.ravel()].T / 10**_DECIMALS
    return step, offset


def _common_multiples(step: int, offset: int, other_step: int, other_offset: int) -> tuple[float, float]:
    """Solve two congruences by the Chinese remainder theorem, and return the solutions' step and offset."""
    divisor = math.gcd(step, other_step)
    if (other_offset - offset) % divisor:
        return math.nan, 0.0
    cycle = other_step // divisor
    steps = (other_offset - offset) // divisor * pow(step // divisor, -1, cycle) % cycle
    return float(step * cycle), float((offset + steps * step) % (step * cycle))
