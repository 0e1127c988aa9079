"""A fitted mean and spread at the rows of a history, and the noise that they leave."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fractile._records import map_arrays
from fractile._types import Floats
from fractile.demand.fit.parameters import MeanAndSpread
from fractile.demand.history.terms import ColumnRoles
from fractile.solvers.problem import Data


@dataclass(frozen=True)
class Residuals:
    """Each row's standardised terms `z`, and the parts of its demand, which is `mean + base * spread * noise`."""

    z: Floats
    mean: Floats
    base: Floats
    spread: Floats
    noise: Floats
    noise_weights: Floats | None
    """A ratio to a mean near zero says little, so an intermittent group's rows count by their base."""

    @property
    def scale(self) -> Floats:
        return self.base * self.spread

    @cached_property
    def precisions(self) -> Floats:
        """Return each row's weight over the square of its spread."""
        return (1 if self.noise_weights is None else self.noise_weights) / self.spread**2


def residuals_of(fit: MeanAndSpread, data: Data, roles: ColumnRoles, z: Floats | None = None) -> Residuals:
    """Evaluate a fit at the rows of `data`. Pass `z` if the standardised terms are at hand."""
    if z is None:
        z = map_arrays(data.per_row, fit.scaling).standardised(data.x[:, None], roles.log_offset)[:, 0]
    standard = replace(data, x=z)
    mean_eta, dispersion_eta = standard.linear(fit.mean_coefs), standard.linear(fit.dispersion_coefs)
    moments = fit.moments(mean_eta[:, None], dispersion_eta[:, None], data.sizes)
    mean, base, spread = moments.mean[:, 0], moments.base[:, 0], moments.spread[:, 0]
    weights = data.weights
    if fit.intermittent.any():
        weights = data.row_weights * np.where(data.per_row(fit.intermittent), base / data.per_row(data.mean(base)), 1)
    return Residuals(z, mean, base, spread, (data.y - mean) / (base * spread), weights)
