//! From the distance between an objective and a bound to a gap, less what rounding error can explain.

use crate::constraints::FeasibleSet;
use crate::passes::Census;

/// The rounding error of a residual, against the size of the response.
pub(super) const RESIDUAL_ROUNDING: f64 = 8.0 * f64::EPSILON;

/// Ill-conditioned columns need large coefficients, and rounding those to 64 bits moves the fit. What is
/// allowed for that is capped at this share of the proven lower bound, or of the response's spread if that is more.
const CAP_OF_BOUND: f64 = 1e-7;
const CAP_OF_SPREAD: f64 = 1e-11;

/// Below this slope a loss is so small that the allowance shrinks with it, or it would excuse any answer.
const FAINT_SLOPE: f64 = 1e-6;

/// The rounding error in one problem's objective. It does not depend on any answer.
pub(super) struct Rounding {
    of_residuals: f64,
    /// By how much rounding the coefficients can move the fitted values, and the least cap on that.
    of_coefficients: f64,
    least_cap: f64,
}

impl Rounding {
    /// For the response of this `set`, columns with this `condition` before centring, and a loss's least `slope`.
    pub(super) fn new(census: Census, set: &FeasibleSet, condition: f64, slope: f64) -> Self {
        let (faintness, spread) = ((slope / FAINT_SLOPE).min(1.0), set.response_spread);
        Self {
            of_residuals: faintness * RESIDUAL_ROUNDING * (census.response_size / census.mass + set.forced_size),
            of_coefficients: RESIDUAL_ROUNDING * condition * spread,
            least_cap: CAP_OF_SPREAD * spread * faintness,
        }
    }

    /// The distance from a `lower` bound that counts as rounding error.
    pub(super) fn allowance(&self, lower: f64) -> f64 {
        self.of_residuals + self.of_coefficients.min((CAP_OF_BOUND * lower).max(self.least_cap))
    }
}

/// What the checker finds of an answer. No other code can make one.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Verdict {
    pub objective: f64,
    /// The objective less the lower bound, in the objective's units.
    pub distance: f64,
    /// That distance beyond the allowance for rounding, over the objective.
    pub gap: f64,
    proven: bool,
}

impl Verdict {
    /// `is_covered` says whether the answer is one that the bound speaks of.
    pub(super) fn new(objective: f64, distance: f64, rounding: &Rounding, is_covered: bool, tol: f64) -> Self {
        let unexplained = beyond(distance, rounding.allowance(objective - distance));
        let gap = if unexplained == 0.0 { 0.0 } else { (unexplained / objective).min(1.0) };
        Self { objective, distance, gap, proven: is_covered && objective.is_finite() && gap <= tol }
    }

    pub fn is_optimal(&self) -> bool {
        self.proven
    }
}

/// By how much `value` exceeds `limit`. What is not a number stays so.
pub(super) fn beyond(value: f64, limit: f64) -> f64 {
    if value <= limit { 0.0 } else { value - limit }
}
