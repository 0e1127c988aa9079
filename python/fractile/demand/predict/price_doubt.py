"""How far true demand at other prices may be from a forecast's: by its curve, and by its slopes."""

import numpy as np

from fractile._types import Floats, Ints
from fractile.demand.fit.curves import CURVES
from fractile.demand.fit.parameters import Rivals

# Far outside the history, curves part without bound. None is taken to differ by more than e to this power.
_LARGEST_LOG_FACTOR = 1.5


def rival_factors(rivals: Rivals, curve_index: Ints, prices: Floats) -> Floats:
    """Shape (row, k, curve): each curve's demand over that of the row's own. They meet at the pivot."""
    ratios = np.column_stack([rivals.pivot_price, prices]) / rivals.usual_price[:, None]
    shapes = [curve.price_effect(ratios, rivals.elasticities[:, [k]]).log_factor for k, curve in enumerate(CURVES)]
    logs = np.stack([shape[:, 1:] - shape[:, :1] for shape in shapes], axis=-1)
    own = np.take_along_axis(logs, curve_index[:, None, None], axis=2)
    return np.exp(np.clip(logs - own, -_LARGEST_LOG_FACTOR, _LARGEST_LOG_FACTOR))


def root_of(covariance: Floats) -> Floats:
    """For each row, a matrix that times its transpose is the covariance."""
    variances, directions = np.linalg.eigh(covariance)
    return directions * np.sqrt(np.maximum(variances, 0))[:, None]
