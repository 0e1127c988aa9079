import numpy as np
import pytest

from fractile.demand.fit.moving.constants import Constants
from fractile.solvers.filters import Series, one_step, running_sums

OFFSETS = np.array([0, 12, 30])
RNG = np.random.default_rng(0)
PERIODS = np.concatenate([np.sort(RNG.integers(0, 20, size)) for size in np.diff(OFFSETS)])
GROUPS = np.repeat([0, 1], np.diff(OFFSETS))


def test_running_sums_are_the_sums_written_out():
    values, rows = np.random.default_rng(1).random((30, 2)), np.array([29, 3, 12, 3, 11])
    for row, sums in zip(rows, running_sums(values, PERIODS, OFFSETS, [3.0], rows)[:, 0], strict=True):
        own = slice(OFFSETS[GROUPS[row]], row + 1)
        assert sums == pytest.approx(0.5 ** ((PERIODS[row] - PERIODS[own]) / 3) @ values[own])


def test_a_level_is_the_discounted_demand_over_the_discounted_effect_of_earlier_periods():
    effect, demand, weights = 1 + 1e6 * np.random.default_rng(2).random((3, 30))
    levels = one_step(
        Series(np.empty((30, 0)), effect, effect, demand, PERIODS, weights, None, OFFSETS), np.full(2, 2.0), Constants()
    ).levels
    for row in range(30):
        discount = weights * 2 ** (PERIODS / 2) * (GROUPS[row] == GROUPS) * (PERIODS[row] > PERIODS)
        assert levels[row] == pytest.approx(discount @ demand / (discount @ effect) if discount.any() else 1)
