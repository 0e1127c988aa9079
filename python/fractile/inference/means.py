"""The estimating equations of a mean: the second step of shortfall regression, or either location-scale part."""

from dataclasses import dataclass, replace

import numpy as np

from fractile._types import Floats
from fractile.inference.columns import DesignMatrix
from fractile.inference.dependence import Dependence, Independent
from fractile.inference.equations import Equations
from fractile.inference.ties import residual_rounding_error, tie_tolerance

# A row with more leverage counts as having this much, so that its score stays finite.
_MOST_LEVERAGE = 0.99


@dataclass(frozen=True, kw_only=True)
class ShortfallEquations(Equations):
    """The estimating equations of the least-squares step of shortfall regression.

    An error in the quantile has no first-order effect on this step. But the fitted quantile also moves towards each
    unit, and so hides a part of the excess of that unit's rows in the tail.
    """

    in_tail: Floats
    """One over the tail's share for the rows above the quantile, and zero for the others."""

    def leverage_factors(self, *, is_dependent: bool) -> Floats:
        """Return each row's factor for the leverage correction, which is zero outside the tail.

        In the tail it is `1 / tail_share` if the rows are clustered or serially correlated (`is_dependent`). For
        independent rows it is one less, since their HC3 scores already correct for the least-squares step.
        """
        # The scores of independent rows already allow for the second step.
        return self.in_tail if is_dependent else (1 - self.tail_share) * self.in_tail


@dataclass(frozen=True)
class MeanEquations(Equations):
    """The estimating equations of weighted least squares."""

    def leverage_factors(self, *, is_dependent: bool) -> Floats:
        """Return the curvatures for dependent rows, and zeros for independent ones, whose scores are HC3 already."""
        return self.curvatures * is_dependent


def equations(columns: DesignMatrix, residuals: Floats, precisions: Floats, dependence: Dependence) -> Equations:
    """Return the estimating equations of least squares with these residuals, weighted by `precisions`."""
    scores = _zero_rounding_errors(residuals, columns.sample.data.y) * precisions
    return _with_hc3_scores(MeanEquations(columns, scores, precisions), dependence)


def dispersion_equations(
    columns: DesignMatrix, misfits: Floats, rates: Floats, power: int, dependence: Dependence
) -> Equations:
    """Return the estimating equations of a dispersion, for the loss `ln(scale) + |residual / scale|^power / power`.

    `rates` are the derivatives of `ln(scale)` in the linear predictor, and `misfits` are `|residual / scale|^power -
    1`.
    """
    return _with_hc3_scores(MeanEquations(columns, rates * misfits, power * rates**2), dependence)


def shortfall_equations(
    columns: DesignMatrix, coef: Floats, quantile_coef: Floats, level: float, dependence: Dependence
) -> Equations:
    """Return the estimating equations of a shortfall fit `coef`, whose first step gave `quantile_coef`."""
    data, ones = columns.sample.data, np.ones(len(columns.sample.weights))
    excesses, residuals = columns.sample.residuals(quantile_coef), columns.sample.residuals(coef)
    # The second step's response is y, less its excess over the quantile, plus the positive part over the tail's share.
    scores = _zero_rounding_errors(
        residuals - excesses + np.maximum(excesses, 0) / (1 - level) if level else residuals, data.y
    )
    in_tail = (excesses > tie_tolerance(excesses, data.y)) / (1 - level) if level else ones
    return _with_hc3_scores(ShortfallEquations(columns, scores, ones, 1 - level, in_tail=in_tail), dependence)


def _zero_rounding_errors(residuals: Floats, y: Floats) -> Floats:
    """Return the residuals, with zeros for those that are within the rounding error of `y`."""
    return residuals * (np.abs(residuals) > residual_rounding_error(y))


def _with_hc3_scores(equations: Equations, dependence: Dependence) -> Equations:
    """Return the equations with leave-one-out scores (MacKinnon and White's HC3), if the rows are independent."""
    if not isinstance(dependence, Independent):
        return equations
    sample = equations.columns.sample
    leverages = equations.columns.leverages(equations.solve) * equations.curvatures * sample.weights / sample.copies
    return replace(equations, scores=equations.scores / (1 - np.minimum(leverages, _MOST_LEVERAGE)))
