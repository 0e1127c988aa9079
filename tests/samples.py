"""Rows as they really come: in clusters, in time order, or from a survey. The first term's true slope is 1."""

from typing import Any, NamedTuple

import numpy as np
from scipy.signal import lfilter


class Drawn(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    weights: np.ndarray | None
    options: dict[str, Any]
    """Of `summary`, that say how the rows were drawn."""

    def fit(self, estimator):
        return estimator.fit(self.x, self.y, self.weights)


def clustered(seed, clusters=50, rows=2000):
    rng, cluster = np.random.default_rng([1, seed]), np.arange(rows) % clusters
    term, error = (rng.normal(size=(2, clusters))[:, cluster] + rng.normal(size=(2, rows))) / np.sqrt(2)
    return Drawn(np.column_stack([term, rng.normal(size=rows)]), term + error, None, {"cluster": cluster})


def in_time(seed, rows=2000, autocorrelation=0.7):
    rng = np.random.default_rng([2, seed])
    term, error = lfilter([np.sqrt(1 - autocorrelation**2)], [1, -autocorrelation], rng.normal(size=(2, 2 * rows)))
    x = np.column_stack([term[rows:], rng.normal(size=rows)])
    return Drawn(x, (term + error)[rows:], None, {"hac_lags": "auto"})


def surveyed(seed, rows=2000):
    rng = np.random.default_rng([3, seed])
    x, error = rng.normal(size=(8 * rows, 2)), rng.normal(size=8 * rows)
    weights = np.where(error > 0.5, 50, 200) * np.where(x[:, 0] > 0, 1, 2)
    drawn = np.flatnonzero(rng.random(8 * rows) < 50 / weights)[:rows]
    return Drawn(x[drawn], (x[:, 0] + error)[drawn], weights[drawn], {"weight_kind": "sampling"})


def independent(seed, rows=2000):
    rng = np.random.default_rng([4, seed])
    x = rng.normal(size=(rows, 2))
    return Drawn(x, x[:, 0] + (2 + np.tanh(x[:, 1])) * rng.normal(size=rows), None, {})


def refitted_errors(estimator, drawn, resamples, block=None):
    """The scatter of the intercept and slopes over whole clusters, or blocks of so many rows, drawn again."""
    rng, rows, fits = np.random.default_rng(0), len(drawn.y), []
    for _ in range(resamples):
        if block:
            picked = (rng.integers(rows, size=(rows // block, 1)) + np.arange(block)).ravel() % rows
        else:
            cluster = drawn.options["cluster"]
            times = np.bincount(rng.integers(cluster.max() + 1, size=cluster.max() + 1), minlength=cluster.max() + 1)
            picked = np.repeat(np.arange(rows), times[cluster])
        estimator.fit(drawn.x[picked], drawn.y[picked])
        fits.append([estimator.intercept_, *estimator.coef_])
    return np.std(fits, axis=0, ddof=1)
