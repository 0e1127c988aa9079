"""The second step of expected-shortfall regression."""

from dataclasses import replace

import numpy as np

from fractile._types import Floats
from fractile.solvers.problem import Data


def surrogate(data: Data, quantile_coefs: Floats, level: float) -> Data:
    """Return the data with the response `q + max(y - q, 0) / (1 - level)`, whose mean is the superquantile.

    `q` is the fitted quantile, from `quantile_coefs`, which has a row of the intercept and slopes for each group. At
    level 0 the data are returned unchanged.
    """
    if level == 0:
        return data
    quantiles = data.linear(quantile_coefs)
    return replace(data, y=quantiles + np.maximum(data.y - quantiles, 0) / (1 - level))
