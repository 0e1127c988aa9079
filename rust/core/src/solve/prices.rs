//! What a search pays for breaking a constraint, and which constraints bind where it ends.

use super::search::Search;

/// A broken constraint first costs this many times as much as a residual, which is above the multiplier of a bound on
/// columns with ordinary tails. While the best point breaks one, the price rises by the next factor, so many times.
const FIRST_STEEPNESS: f64 = 16.0;
const STEEPENING: f64 = 30.0;
const MOST_STEEPENINGS: usize = 6;

/// A search that stalled is thought to break a constraint if it pays this many times its target for that.
const REAL_VIOLATION: f64 = 1e3;

/// A constraint is taken to bind if a step of this share of the residuals' scale would break it.
const NEARLY_BINDING: f64 = 1e-5;

/// The price of a broken constraint against that of a residual, once it has risen so many times.
pub fn steepness(steepenings: usize) -> f64 {
    FIRST_STEEPNESS * STEEPENING.powi(steepenings as i32)
}

/// Whether a search that gave no proof ended outside the constraints, and so should pay more for breaking them.
pub fn should_rise(search: &Search, steepenings: usize) -> bool {
    let basis = &search.design.basis;
    let slopes: Vec<_> = search.best.support.coefs().iter().map(|coef| basis.slopes(coef)).collect();
    if steepenings >= MOST_STEEPENINGS || slopes.iter().all(|slopes| basis.feasible.contains(slopes)) {
        return false;
    }
    let paid = search.checker.price_of_violations(&slopes);
    let would_be_proof = search.is_close_enough() && search.checker.needless_pins(&search.bound).is_empty();
    paid > REAL_VIOLATION * search.target() || (would_be_proof && paid > search.noise())
}

/// The constraints that the next basis should pin, after a search whose answer was `coefs`.
///
/// If only needless pins kept its bound from being a proof, they are its other pins. Otherwise they are those that bind.
pub fn binding(search: &Search, coefs: &[Vec<f64>]) -> Vec<usize> {
    let (basis, needless) = (&search.design.basis, search.checker.needless_pins(&search.bound));
    if search.is_close_enough() && !needless.is_empty() {
        return basis.pinned.iter().copied().filter(|k| !needless.contains(k)).collect();
    }
    let (list, margin) = (&basis.penalty.constraints.list, NEARLY_BINDING * search.design.scale);
    let binds = |k: &usize| coefs.iter().all(|coef| basis.feasible.is_binding(&list[*k], &coef[1..], margin));
    (0..list.len()).filter(binds).collect()
}
