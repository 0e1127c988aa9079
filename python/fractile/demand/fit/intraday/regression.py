"""The small log-linear regressions of the daily shape: one for each pool, from which each of its groups departs."""

from dataclasses import dataclass, replace

import numpy as np

from fractile._records import take
from fractile._types import Floats, Ints
from fractile.demand.fit.intraday.parameters import LARGEST_CHANGE
from fractile.demand.fit.pools import Pools
from fractile.demand.tolerances import TINY
from fractile.solvers.problem import Data

_POOL_STEPS, _GROUP_STEPS = 4, 2
# A group's weights differ from its pool's with this many times the precision of the pool's own prior.
_GROUP_PRECISION = 10.0
# Errors within a day are alike. This is about their correlation, which decides how many rows count as one.
_CORRELATION_IN_DAY = 0.25
# An error beyond the group's mean error counts less (Huber), so that holidays do not set the weights. Noise that is
# large beside the mean is skewed, and cutting it would bias the forecast, so the threshold grows with its square.
_THRESHOLD_GROWTH = 20.0


@dataclass(frozen=True)
class Rows:
    """Rows to learn from, in order of group and time. Every group has at least one."""

    groups: Ints
    days: Ints
    response: Floats
    variance_power: Floats
    """A row's variance follows its mean to this power."""
    weights: Floats

    def take(self, rows: Ints, shares: Floats | float = 1.0) -> "Rows":
        return replace(take(self, rows), weights=self.weights[rows] * shares)

    def data(self, signals: Floats) -> Data:
        return Data(signals, self.response, self.weights + TINY, np.append(0, np.cumsum(np.bincount(self.groups))))


def log_factors(data: Data, coefs: Floats) -> Floats:
    """Return the logarithm of each row's correction: its signals `data.x` times its group's `coefs`."""
    return np.clip(data.linear(np.insert(coefs, 0, 0, axis=1)), -LARGEST_CHANGE, LARGEST_CHANGE)


def fit_corrections(
    rows: Rows,
    signals: Floats,
    base: Floats,
    pools: Pools,
    prior: Floats,
    deviations: Floats | float,
    *,
    robust: bool = True,
) -> Floats:
    """Fit each group's `b` in `response ~ base * exp(signals . b)`, by quasi-likelihood.

    Each pool's `b` has a normal prior with the means `prior` and these standard `deviations`, which broadcast to
    (group, signal) and (signal,). A group's own `b` is then drawn towards its pool's.
    """
    data = rows.data(signals)
    coefs = centres = prior + np.zeros((len(data.sizes), data.width))
    precisions = np.eye(data.width) / deviations**2
    days = np.bincount(rows.groups, (np.diff(rows.days, prepend=-1) != 0) | (np.diff(rows.groups, prepend=-1) != 0))
    independent_rows = data.masses / (1 + _CORRELATION_IN_DAY * np.maximum(data.masses / days - 1, 0))
    for step in range(_POOL_STEPS + _GROUP_STEPS * (pools.sizes.max() > 1)):
        mean = base * np.exp(log_factors(data, coefs))
        errors, root_weights = data.y / mean - 1, mean ** (1 - rows.variance_power / 2)
        weights = data.row_weights * root_weights**2
        if robust:
            sizes = np.abs(errors) * root_weights
            typical = np.maximum(data.mean(sizes), TINY)
            weights /= np.maximum(sizes / data.per_row(typical * (1 + _THRESHOLD_GROWTH * typical**2)), 1)
        grams = replace(data, y=errors, weights=weights).grams()[:, 1:, 1:]
        grams *= (independent_rows / np.maximum(grams[:, -1, -1], TINY * data.masses))[:, None, None]
        if step < _POOL_STEPS:
            grams = pools.sums(grams)
        elif step == _POOL_STEPS:
            centres, precisions = coefs, _GROUP_PRECISION * precisions
        downhill = grams[:, :-1, -1] - (coefs - centres) @ precisions
        move = np.linalg.solve(grams[:, :-1, :-1] + precisions, downhill[..., None])[..., 0]
        coefs = coefs + move / np.maximum(np.abs(move).max(axis=1, keepdims=True), 1)
    return coefs
