"""What a stock meets, given demand's quantiles. They are linear between their levels, and flat beyond."""

import numpy as np

from fractile._types import Floats
from fractile.demand.model import QuantilePaths


def _covered_shares(paths: QuantilePaths, stock: Floats) -> Floats:
    """The share of each step between two levels in which demand is at most the stock."""
    starts, steps = paths.quantiles[..., :-1], np.diff(paths.quantiles)
    surplus = stock[..., None] - starts
    is_crossed = (surplus > 0) & (surplus < steps)
    return np.divide(surplus, steps, out=(paths.quantiles[..., 1:] <= stock[..., None]).astype(float), where=is_crossed)


def expected_leftover(paths: QuantilePaths, stock: Floats) -> Floats:
    """`E max(stock - demand, 0)`, by the trapezoid rule, which is exact here."""
    levels, leftover = paths.levels, np.maximum(stock[..., None] - paths.quantiles, 0)
    trapezoids = _covered_shares(paths, stock) * (leftover[..., :-1] + leftover[..., 1:])
    between = np.einsum("...l,l->...", trapezoids, np.diff(levels) / 2)
    return levels[0] * leftover[..., 0] + between + (1 - levels[-1]) * leftover[..., -1]


def chance_in_stock(paths: QuantilePaths, stock: Floats) -> Floats:
    """The highest level whose quantile does not exceed the stock, and at most the highest of the levels."""
    between = np.einsum("...l,l->...", _covered_shares(paths, stock), np.diff(paths.levels))
    return paths.levels[0] * (paths.quantiles[..., 0] <= stock) + between
