"""Wald's test that several contrasts of the coefficients are all zero."""

from typing import NamedTuple

import numpy as np
from scipy import special

from fractile._types import Floats

# A contrast whose variance is below this share of its terms' is rounding error, and cannot be tested.
_RANK_TOLERANCE = 1e-10
# Such a contrast is fixed at zero if it is within this many of its terms' standard errors of it.
_FIXED_AT_ZERO = 1e-3


class WaldTest(NamedTuple):
    """The statistic, which is chi-squared in large samples, with its degrees of freedom and its p-value."""

    statistic: float
    df: int
    p_value: float


def wald_test(estimates: Floats, covariance: Floats, contrasts: Floats, freedom: float) -> WaldTest:
    """Test that `contrasts @ estimates` is zero. The p-value is NaN if there are too few degrees of freedom.

    The covariance is itself an estimate, with `freedom` degrees of freedom, so the p-value is from Hotelling's F.
    """
    # Scaling each contrast by its terms' errors makes the rank independent of the columns' units.
    contrasts = contrasts / np.sqrt(contrasts**2 @ covariance.diagonal())[:, None]
    variances, directions = np.linalg.eigh(contrasts @ covariance @ contrasts.T)
    is_kept = variances > _RANK_TOLERANCE
    distances, rank = contrasts @ estimates @ directions, int(is_kept.sum())
    statistic = float(np.sum(distances[is_kept] ** 2 / variances[is_kept]))
    # To leave out a contrast that is fixed away from zero, as by a constraint, would test another hypothesis.
    if not 0 < rank <= freedom or np.any(np.abs(distances[~is_kept]) > _FIXED_AT_ZERO):
        return WaldTest(np.nan, len(contrasts), np.nan)
    left = freedom - rank + 1
    return WaldTest(statistic, rank, float(special.fdtrc(rank, left, statistic * left / (freedom * rank))))
