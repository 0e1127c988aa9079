"""The second step of expected-shortfall regression."""

from dataclasses import replace

import numpy as np

from fractile._types import Floats, Ints
from fractile.solvers.problem import Data

# Directions of the scaled columns that are fainter than this have covariances that are mostly rounding error.
_FAINTEST = 1e-7


def surrogate(data: Data, quantile_coefs: Floats, level: float, sides: Ints | None = None) -> Data:
    """Return the data with the response `q + max(y - q, 0) / (1 - level)`, whose mean is the superquantile.

    `q` is the fitted quantile, from `quantile_coefs`, which has a row of the intercept and slopes for each group. At
    level 0 the data are returned unchanged. `sides` may give 1 or -1 for a row that stands for others, all above or all
    below the quantile, wherever it lies itself. Any other row then has 0.
    """
    if level == 0:
        return data
    quantiles = data.linear(quantile_coefs)
    excess = np.maximum(data.y - quantiles, 0)
    if sides is not None:
        excess = np.where(sides == 0, excess, (sides > 0) * (data.y - quantiles))
    return replace(data, y=quantiles + excess / (1 - level))


class Condenser:
    """Gives a few rows with the least-squares fits of a table, for many responses and at one pass for each."""

    def __init__(self, data: Data) -> None:
        self._data, self._few = data, data.condensed() if type(data) is Data else data
        if self._few is not data:
            centred = self._few.x - self._few.x.mean(axis=0)
            sizes = np.where(np.ptp(centred, axis=0) > 0, centred.std(axis=0), np.inf)
            self._from_covariances = len(centred) * np.linalg.pinv((centred / sizes).T, _FAINTEST) / sizes

    def with_response(self, y: Floats) -> Data:
        """Return rows whose response has the mean of `y`, and its covariance with each column."""
        data = self._data
        if self._few is data:
            return replace(data, y=y)
        mean = data.mean(y)[0]
        covariances = (data.row_weights * (y - mean)) @ data.x / data.masses[0]
        return replace(self._few, y=mean + self._from_covariances @ covariances)
