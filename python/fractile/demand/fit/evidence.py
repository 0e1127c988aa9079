"""Standard errors of a fitted mean."""

import numpy as np
from scipy import special

from fractile._types import Floats, Mask
from fractile.demand.fit.parameters import Evidence
from fractile.demand.history.terms import PRICE, ColumnRoles

# A ridge of this share of the diagonal makes the information invertible, where columns are redundant or unused.
_JITTER = 1e-9
# Smaller p-values underflow. This one is 37 standard errors.
_LEAST_P_VALUE = 1e-300


def evidence_of(
    slopes: Floats, information: Floats, prior_precisions: Floats, too_few_rows: Mask, roles: ColumnRoles
) -> Evidence:
    """`information` is from each group's own rows, and `prior_precisions` from the other groups."""
    used = slopes != 0
    information = information * used[:, :, None] * used[:, None]
    ridge = prior_precisions + _JITTER * (1 + np.einsum("gii->gi", information))
    covariance = np.linalg.inv(information + ridge[:, :, None] * np.eye(used.shape[1]))
    priced, price_variance = roles.follows_price & roles.in_mean, np.abs(covariance[:, PRICE, PRICE])
    return Evidence(
        too_few_rows=too_few_rows,
        price_error=np.sqrt(price_variance),
        price_score=_joint_score(slopes[:, priced], covariance[:, priced][:, :, priced]),
        coefs_paid_for=1 + np.einsum("gij,gji->g", covariance, information),
        borrowed=price_variance * prior_precisions[:, PRICE] * used[:, PRICE],
    )


def _joint_score(slopes: Floats, covariance: Floats) -> Floats:
    """Wald's test that all of a group's slopes are zero, as the normal score with the same two-sided p-value."""
    statistic = np.einsum("gi,gi->g", slopes, np.linalg.solve(covariance, slopes[..., None])[..., 0])
    p_value = special.chdtrc(np.maximum(np.count_nonzero(slopes, axis=1), 1), np.abs(statistic))
    return -special.ndtri(np.maximum(p_value, _LEAST_P_VALUE) / 2)
