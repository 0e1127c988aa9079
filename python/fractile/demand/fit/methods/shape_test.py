"""A test that the shape of the noise, beyond its location and scale, does not depend on the terms."""

from dataclasses import replace

import numpy as np
from scipy import special

from fractile._types import Floats
from fractile.demand.tolerances import JITTER, ROUNDING
from fractile.solvers.problem import Data

# The shape is judged by which side of these quantiles a row falls on: each tail, and the middle.
_TAIL = 0.15
_SHAPE_LEVELS = [_TAIL, 0.5, 1 - _TAIL]
# The noise is bounded this far from each end, so that no outlier decides the test.
_OUTER_TAIL = 0.02
# Level-specific tails start to count at this significance, and count fully at about four times its statistic.
_SIGNIFICANCE = 0.05
_STEEPNESS = 1.3
# With fewer rows than this for each coefficient, a regression in a tail is too noisy to help.
_ROWS_PER_COEF = 15


def level_specific_weight(noise: Data) -> Floats:
    """Return, for each group, a weight from 0 to 1 that rises with the evidence against one shape of noise.

    Indicators of the noise's quantiles are regressed on the terms, given the noise and its size, whose
    dependence on the terms the location and scale have already used up. The score statistic is chi-squared.
    """
    width, indicators = noise.width, len(_SHAPE_LEVELS)
    cuts = noise.per_row(noise.tails(noise.y, [_OUTER_TAIL, *_SHAPE_LEVELS, 1 - _OUTER_TAIL])[0])
    bounded = np.clip(noise.y, cuts[:, 0], cuts[:, -1])
    columns = np.column_stack([noise.x, noise.y[:, None] > cuts[:, 1:-1] + ROUNDING, np.abs(bounded)])
    # The columns of the Gram matrix: one, the terms, the indicators, the noise's size, the noise.
    grams = replace(noise, x=columns, y=bounded).grams() / noise.masses[:, None, None]
    grams += JITTER * np.eye(grams.shape[1])
    given, tested = [0, -2, -1], slice(1, -2)
    across = grams[:, given][:, :, tested]
    partial = grams[:, tested, tested] - across.mT @ np.linalg.solve(grams[:, given][:, :, given], across)

    terms_inverse = np.linalg.inv(partial[:, :width, :width])
    indicators_inverse = np.linalg.inv(partial[:, width:, width:])
    covariance = partial[:, :width, width:]
    statistic = noise.masses * np.einsum("gij,gij->g", terms_inverse @ covariance, covariance @ indicators_inverse)
    # A redundant column is held up by the jitter alone, and so adds one to this trace.
    rank = np.round(width - JITTER * np.einsum("gii->g", terms_inverse))
    threshold = special.chdtri(np.maximum(indicators * rank, 1), _SIGNIFICANCE)
    has_enough_rows = noise.masses >= _ROWS_PER_COEF * (rank + 1)
    return has_enough_rows * np.clip(_STEEPNESS * (1 - threshold / np.maximum(statistic, JITTER)), 0, 1)
