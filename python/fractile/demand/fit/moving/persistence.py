"""How far a forecast's error in one period comes again in the next ones."""

import numpy as np

from fractile._types import Floats, Ints
from fractile.demand.fit.moving.parameters import Level
from fractile.demand.fit.moving.signals import has_forecast, level_forecasts
from fractile.demand.protocol import CORRELATED_PERIODS
from fractile.demand.tolerances import TINY

# The latest rows of each group are used: about the first number in all, and at least the second for each.
_ROWS, _LEAST_ROWS = 200_000, 30
# An error counts as at most this many standard deviations, so that one bulk order decides nothing.
_LARGEST_ERROR = 3
# No correlation at all counts as this many rows, which keeps a few weeks of history from showing any.
_PRIOR_ROWS = 20


def error_correlations(level: Level) -> Floats:
    """Return the correlations, of shape (fit, k), of an error with the one k + 1 rows later from the same level.

    A group's own are shrunk to its pool's, by the share of their differences that is chance.
    """
    track, fits, pools = level.track, len(level.pool_index), level.pool_index
    levels, groups = level_forecasts(track, level.smoothing).levels, track.group_index
    rows_left = track.offsets[1:][groups] - np.arange(len(groups))
    origins = np.flatnonzero(has_forecast(track) & (rows_left <= max(_ROWS // fits, _LEAST_ROWS)))

    def standard_errors(rows: Ints, later: int) -> Floats:
        own, mean = groups[rows], levels[rows] * np.exp(track.log_effects[rows + later])
        errors = (track.demand[rows + later] - mean) / np.sqrt(np.abs(mean) + level.first_level[own])
        errors -= _means(errors, own, fits)[own]
        return np.clip(errors / np.sqrt(_means(errors**2, own, fits) + TINY)[own], -_LARGEST_ERROR, _LARGEST_ERROR)

    first, found = standard_errors(origins, 0), np.zeros((fits, CORRELATED_PERIODS))
    for k in range(CORRELATED_PERIODS):
        has_later = rows_left[origins] > k + 1
        origins, first = origins[has_later], first[has_later]
        own, later = groups[origins], standard_errors(origins, k + 1)
        sizes = np.sqrt(_means(first**2, own, fits) * _means(later**2, own, fits))
        correlation, rows = _means(first * later, own, fits) / (sizes + TINY), np.bincount(own, minlength=fits)
        common = (np.bincount(pools, rows * correlation) / (np.bincount(pools, rows) + _PRIOR_ROWS))[pools]
        # A correlation from n rows has a variance of about 1 / n by chance.
        excess = np.bincount(pools, rows * (correlation - common) ** 2 - (rows > 0))
        between = np.maximum(excess / (np.bincount(pools, rows) + _PRIOR_ROWS), 0)[pools]
        found[:, k] = common + (correlation - common) * rows * between / (rows * between + 1)
    return found


def _means(values: Floats, groups: Ints, count: int) -> Floats:
    return np.bincount(groups, values, count) / np.maximum(np.bincount(groups, minlength=count), 1)
