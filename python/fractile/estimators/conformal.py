"""Split conformal calibration: the shift that makes predicted quantiles keep their level on new rows."""

import math
from fractions import Fraction

import numpy as np

from fractile._types import Floats


def shifts(residuals: Floats, levels: list[float]) -> Floats:
    """Return the shift at each level, from held-out residuals of shape (row, level).

    A new residual is equally likely to take each of the `n + 1` places among the `n` held-out ones. So it falls below
    the one of rank `k` with the probability `k / (n + 1)`, and `k` is rounded away from the median.
    """
    rows, found = len(residuals), []
    for level, column in zip(levels, residuals.T, strict=True):
        # The level is read as the decimal that was typed, since 0.55 * 100 is just above 55 in floating point.
        exact = Fraction(f"{level:.15g}")
        rank = math.ceil(exact * (rows + 1)) if level >= 0.5 else math.floor(exact * (rows + 1))
        if not 1 <= rank <= rows:
            needed = math.ceil(1 / min(level, 1 - level) - 1 - 1e-9)
            raise ValueError(f"Calibrating level {level:g} needs at least {needed:,} rows, but there are {rows:,}.")
        found.append(np.partition(column, rank - 1)[rank - 1])
    return np.array(found)
