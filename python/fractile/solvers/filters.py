"""Filters that run through each group's rows in order of time. A weight halves with each half-life of age."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fractile import _core
from fractile._types import Floats, Ints

LEAST_LEVEL = 1e-3
"""A level never falls below this share of typical demand, even through returns."""


@dataclass(frozen=True)
class Series:
    """Groups of rows whose demand is a level times `effect`. `x` is the gradient of the effect's logarithm."""

    x: Floats
    effect: Floats
    demand: Floats
    """In units of the group's typical demand."""
    periods: Ints
    weights: Floats
    counts: Floats | None
    """How often each row counts in the loss. The level sees every row once."""
    offsets: Ints


@dataclass(frozen=True)
class OneStep:
    """The forecasts `mu = level * effect`, each from earlier periods alone. Sums are weighted, and by group."""

    levels: Floats
    latest: Floats
    """Each group's level after its last row."""
    leverages: Floats
    """For each row, if the slopes' covariance was given."""
    loss: Floats
    """The sum of `mu - demand ln(mu)`."""
    squares: Floats
    """The sum of `(demand - mu)^2`."""
    mass: Floats
    """The sum of `mu`."""
    score: Floats
    information: Floats
    """The loss's downhill gradient in the slopes, and its expected curvature."""


def one_step(series: Series, half_lives: Floats, covariance: Floats | None = None) -> OneStep:
    """With a half-life for each group."""
    flat = None if covariance is None else np.ascontiguousarray(covariance.reshape(len(half_lives), -1))
    return OneStep(*_core.one_step(series, half_lives, LEAST_LEVEL, flat))


def running_sums(columns: Floats, periods: Ints, offsets: Ints, half_lives: Sequence[float], rows: Ints) -> Floats:
    """The discounted sums over each of these rows and the earlier ones of its group: (row, half-life, column)."""
    distinct, places = np.unique(rows, return_inverse=True)
    return _core.running_sums(columns, periods, offsets, list(half_lives), distinct)[places]
