"""Standard errors of a fitted mean."""

import numpy as np

from fractile._types import Mask
from fractile.demand.fit.mean_and_spread import InformedFit
from fractile.demand.fit.parameters import Evidence
from fractile.demand.history.terms import PRICE

# A ridge of this share of the diagonal makes the information invertible, where columns are redundant or unused.
_JITTER = 1e-9


def evidence_of(fit: InformedFit, too_few_rows: Mask) -> Evidence:
    used = fit.mean_and_spread.mean_coefs[:, 1:] != 0
    information = fit.information * used[:, :, None] * used[:, None]
    ridge = fit.prior_precisions + _JITTER * (1 + np.einsum("gii->gi", information))
    covariance = np.linalg.inv(information + ridge[:, :, None] * np.eye(used.shape[1]))
    return Evidence(
        too_few_rows=too_few_rows,
        price_error=np.sqrt(np.abs(covariance[:, PRICE, PRICE])),
        coefs_paid_for=1 + np.einsum("gij,gji->g", covariance, information),
    )
