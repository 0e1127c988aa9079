"""A fixed-level fit with instruments, made ready for prices that foresee nothing."""

from dataclasses import replace

import numpy as np

from fractile.demand.fit.curves import by_curve
from fractile.demand.fit.fixed import FixedFit
from fractile.demand.fit.residuals import Residuals, residuals_of
from fractile.demand.history.terms import ColumnRoles
from fractile.demand.tolerances import TINY_SPREAD
from fractile.solvers.problem import Data


def with_control_as_noise(fit: FixedFit, residuals: Residuals, data: Data, roles: ColumnRoles) -> FixedFit:
    """Average the mean over the control's past values, and widen the noise and the errors by what it explained.

    The control stands for changes of demand that past prices foresaw. They go on, but a plan does not know them.
    """
    old, evidence = fit.mean_and_spread, fit.evidence
    coefs = old.mean_coefs * np.append(True, ~roles.is_control)
    of_control = replace(data, x=residuals.z).linear(old.mean_coefs - coefs)
    for curve, groups in by_curve(old.scaling.curve_index):
        if curve.link == "log":
            coefs[groups, 0] += np.log(data.mean(np.exp(of_control)))[groups]
    averaged = replace(old, mean_coefs=coefs)
    noises, weighted = (
        (residuals_of(averaged, data, roles, residuals.z).noise, residuals.noise),
        replace(data, weights=residuals.noise_weights),
    )
    after, before = (weighted.mean(noise**2) + TINY_SPREAD**2 for noise in noises)
    variance_factor = np.maximum(after / before, 1)
    widening = np.sqrt(variance_factor)
    assert evidence.price_covariance is not None
    return replace(
        fit,
        mean_and_spread=averaged,
        tails=replace(fit.tails, paths=fit.tails.paths * widening[:, None, None]),
        evidence=replace(
            evidence,
            price_error=evidence.price_error * widening,
            price_score=evidence.price_score / widening,
            price_covariance=evidence.price_covariance * variance_factor[:, None, None],
        ),
    )
