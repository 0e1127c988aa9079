"""The equations of a mean: the second step of shortfall regression, or either part of a location-scale fit."""

from dataclasses import dataclass, replace

import numpy as np

from fractile._types import Floats
from fractile.inference.columns import Columns
from fractile.inference.dependence import Dependence, Independent
from fractile.inference.equations import Equations
from fractile.inference.ties import rounding_of, tie_tolerance

# A row with more leverage counts as having this much, so that its score stays finite.
_MOST_LEVERAGE = 0.99


@dataclass(frozen=True, kw_only=True)
class ShortfallEquations(Equations):
    """An error in the quantile has no first-order effect on the second step. But the quantile too moves towards a
    unit, and so hides a part of the excess of each of its rows in the tail."""

    in_tail: Floats
    """One over the tail's share for the rows above the quantile, and zero for the others."""

    def pulls(self, *, is_dependent: bool) -> Floats:
        # The scores of independent rows already allow for the second step.
        return self.in_tail if is_dependent else (1 - self.tail_share) * self.in_tail


@dataclass(frozen=True)
class MeanEquations(Equations):
    def pulls(self, *, is_dependent: bool) -> Floats:
        return self.curvatures * is_dependent


def equations(columns: Columns, residuals: Floats, precisions: Floats, dependence: Dependence) -> Equations:
    """For weighted least squares with these residuals."""
    scores = _without_rounding(residuals, columns.sample.data.y) * precisions
    return _left_out(MeanEquations(columns, scores, precisions), dependence)


def dispersion_equations(
    columns: Columns, misfits: Floats, rates: Floats, power: int, dependence: Dependence
) -> Equations:
    """For the loss `ln(scale) + |residual / scale|^power / power`, where `ln(scale)` rises at `rates` with the fit.

    `misfits` are `|residual / scale|^power - 1`.
    """
    return _left_out(MeanEquations(columns, rates * misfits, power * rates**2), dependence)


def shortfall_equations(
    columns: Columns, coef: Floats, quantile_coef: Floats, level: float, dependence: Dependence
) -> Equations:
    data, ones = columns.sample.data, np.ones(len(columns.sample.weights))
    excesses, residuals = columns.sample.residuals(quantile_coef), columns.sample.residuals(coef)
    # The second step's response is y, less its excess over the quantile, plus the positive part over the tail's share.
    scores = _without_rounding(
        residuals - excesses + np.maximum(excesses, 0) / (1 - level) if level else residuals, data.y
    )
    in_tail = (excesses > tie_tolerance(excesses, data.y)) / (1 - level) if level else ones
    return _left_out(ShortfallEquations(columns, scores, ones, 1 - level, in_tail=in_tail), dependence)


def _without_rounding(residuals: Floats, y: Floats) -> Floats:
    return residuals * (np.abs(residuals) > rounding_of(y))


def _left_out(equations: Equations, dependence: Dependence) -> Equations:
    """For independent rows, each score as it would be had the fit not seen its row: MacKinnon and White's HC3."""
    if not isinstance(dependence, Independent):
        return equations
    sample = equations.columns.sample
    leverages = equations.columns.leverages(equations.solve) * equations.curvatures * sample.weights / sample.copies
    return replace(equations, scores=equations.scores / (1 - np.minimum(leverages, _MOST_LEVERAGE)))
