"""A Newton step under a lasso."""

import numpy as np

from fractile._types import Floats

# Each round of the fit goes on from the last, so a step need not be solved to the end.
_SWEEPS = 20


def lasso_move(curvature: Floats, downhill: Floats, slopes: Floats, l1: Floats) -> Floats:
    """For each group, the `m` that minimises `m' curvature m / 2 - downhill . m + l1 . |slopes + m|`."""
    moved, downhill = slopes.copy(), downhill.copy()
    for _ in range(_SWEEPS):
        for column in range(slopes.shape[1]):
            bend = curvature[:, column, column]
            pull = bend * moved[:, column] + downhill[:, column]
            best = np.sign(pull) * np.maximum(np.abs(pull) - l1[:, column], 0) / bend
            downhill -= curvature[:, column] * (best - moved[:, column])[:, None]
            moved[:, column] = best
    return moved - slopes
