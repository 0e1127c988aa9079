"""Exponential smoothing of each group's rows in time order. A row's weight halves with each half-life of age."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fractile import _core
from fractile._types import Floats, Ints


class LevelBounds(Protocol):
    """What keeps a level positive: the weight, in rows, of its starting value of one, and the least that it may be."""

    @property
    def anchor_rows(self) -> float:
        """Return the weight, in rows, with which the level is held to its starting value of one."""

    @property
    def least_level(self) -> float:
        """Return the lower bound that keeps the level positive when returns make demand negative."""


@dataclass(frozen=True)
class Series:
    """Time series of demand by group, modelled as a moving level times the multiplier `effect`."""

    x: Floats
    """Each row's gradient of `ln(effect)` in the slopes."""
    first: Floats
    """The values to use in place of the first column of `x`, so that changing them needs no copy of a large `x`."""
    effect: Floats
    demand: Floats
    """Each row's demand, in units of its group's typical demand."""
    periods: Ints
    weights: Floats
    counts: Floats | None
    """How often each row counts in the loss. The level sees every row once."""
    offsets: Ints
    """The first row of each group, followed by the number of rows."""


@dataclass(frozen=True)
class OneStep:
    """One-step-ahead forecasts `mu = level * effect`, each from earlier periods alone. Sums are weighted, by group."""

    levels: Floats
    """The level from which each row is forecast."""
    latest: Floats
    """Each group's level after its last row."""
    loss: Floats
    """The sum of `mu - demand ln(mu)`."""
    squares: Floats
    """The sum of `(demand - mu)^2`."""
    mass: Floats
    """The sum of `mu`."""
    score: Floats
    """The negative gradient of the loss in the slopes."""
    information: Floats
    """The expected Hessian of the loss in the slopes."""


def one_step(series: Series, half_lives: Floats, bounds: LevelBounds) -> OneStep:
    """Forecast each row's demand from earlier periods by exponential smoothing, and return the Poisson loss by group.

    The forecast is the smoothed level times the row's multiplier `series.effect`. `half_lives` has one value for each
    group, in periods. The result also has the levels, and the loss's negative gradient and expected Hessian.
    """
    return OneStep(*_core.one_step(series, half_lives, bounds.anchor_rows, bounds.least_level))


def running_sums(
    columns: Floats, periods: Ints, offsets: Ints, half_lives: Sequence[float], rows: Ints | None
) -> Floats:
    """Return the exponentially discounted sums of `columns`, over each of `rows` and the earlier rows of its group.

    `periods` is each row's time, in the units of `half_lives`. `offsets` holds the first row of each group and then the
    number of rows. With `rows` None, all are wanted. The result has the shape (row, half-life, column).
    """
    if rows is None:
        return _core.running_sums(columns, periods, offsets, list(half_lives), np.arange(len(periods)))
    distinct, places = np.unique(rows, return_inverse=True)
    return _core.running_sums(columns, periods, offsets, list(half_lives), distinct)[places]
