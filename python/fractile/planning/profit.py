"""The best order at given prices, and its expected profit."""

from dataclasses import dataclass

import numpy as np

from fractile._types import Flags, Floats, Ints
from fractile.demand.protocol import Curves
from fractile.demand.slabs import take
from fractile.planning.costs import RowCosts
from fractile.planning.limits import RowLimits


def _expected_leftover(levels: Floats, path: Floats, stock: Floats) -> Floats:
    """`E max(stock - demand, 0)`, for quantiles that are linear between the levels and flat beyond."""
    gaps = stock[..., None] - path
    before, after = np.maximum(gaps[..., :-1], 0), np.maximum(gaps[..., 1:], 0)
    # The share of each step of the path that lies below the stock.
    shares = np.where(after > 0, 1, before / np.maximum(gaps[..., :-1] - gaps[..., 1:], 1e-300))
    steps = np.einsum("...l,l->...", shares * (before + after), np.diff(levels) / 2)
    return steps + levels[0] * before[..., 0] + (1 - levels[-1]) * after[..., -1]


def chance_in_stock(levels: Floats, path: Floats, stock: Floats) -> Floats:
    """The highest level whose quantile does not exceed the stock, and at most the highest fitted."""
    gaps = stock[..., None] - path
    shares = np.where(gaps[..., 1:] >= 0, 1, np.maximum(gaps[..., :-1], 0) / np.maximum(np.diff(path), 1e-300))
    return levels[0] * (gaps[..., 0] >= 0) + np.einsum("...l,l->...", shares, np.diff(levels))


@dataclass(frozen=True)
class Choice:
    """Arrays of the prices' shape."""

    order: Floats
    profit: Floats
    demand: Floats
    unlimited: Floats
    """The order that would be best without limits; it can be negative."""


@dataclass(frozen=True)
class Problem:
    """Rows to decide on."""

    curves: Curves
    costs: RowCosts
    limits: RowLimits
    nonnegative: Flags

    def take(self, rows: Ints) -> "Problem":
        return Problem(self.curves.take(rows), take(self.costs, rows), take(self.limits, rows), self.nonnegative[rows])

    def best_order(self, prices: Floats) -> Choice:
        """Profit is concave in the order, so the best is an allowed neighbour of the critical quantile."""
        outlook, costs, limits = self.curves.at(prices), self.costs, self.limits
        critical, mean = costs.level(prices), outlook.mean
        levels = np.clip(critical, 1e-3, 1 - 1e-3)
        quantiles, superquantiles = outlook.tails(levels)
        unlimited = np.where(critical > 0, quantiles - limits.on_hand, -np.inf)
        orders = [np.clip(unlimited, limits.least, limits.most)]
        if limits.pack.any():
            size = np.where(limits.pack > 0, limits.pack, 1)
            packs = (rounded(orders[0] / size) * size for rounded in (np.floor, np.ceil))
            orders = [
                np.clip(np.where(limits.pack > 0, order, orders[0]), limits.least, limits.most) for order in packs
            ]

        stocks = np.array(orders) + limits.on_hand
        empty = (stocks <= 0) & self.nonnegative[:, None]
        shortages = np.where(empty, mean, (1 - levels) * (superquantiles - stocks))
        if (moved := ~empty & (np.abs(stocks - quantiles) > 1e-12 * stocks)).any():
            # Away from the quantile q, add the integral from q to the stock of F(t) - level.
            (grid, path), cells = outlook.path(), moved.any(axis=0)
            path, at_quantile = path[cells], _expected_leftover(grid, path[cells], quantiles[cells])
            for stock, shortage, needed in zip(stocks, shortages, moved, strict=True):
                integral = (
                    _expected_leftover(grid, path, stock[cells]) - at_quantile - (levels * (stock - quantiles))[cells]
                )
                shortage[cells] += needed[cells] * np.maximum(integral, 0)
        profits = costs.profit(prices, stocks, mean, np.maximum(shortages, 0)) + costs.cost * limits.on_hand
        order, profit = np.where(profits[-1] > profits[0], orders[-1], orders[0]), profits.max(axis=0)
        # Separate estimates of the mean and the tail can make a small order look worse than none at all.
        nothing = costs.profit(prices, 0 * prices, mean, mean)
        idle = self.nonnegative[:, None] & (limits.least + limits.on_hand == 0) & (nothing > profit)
        return Choice(np.where(idle, 0.0, order), np.where(idle, nothing, profit), np.maximum(mean, 0), unlimited)
