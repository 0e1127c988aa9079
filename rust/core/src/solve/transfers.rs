//! Which ranks of a superquantile fit should trade weight in its proof.

use super::design::Design;
use super::search::Progress;

pub struct Pairs {
    /// How many ranks apart the two rows of a pair may be. Wider pairs cancel a larger gradient, but prove less.
    pub stride: usize,
    pub count: usize,
}

/// The pairs to list in a tail of `tail` rows; `None` while they are unlikely to prove enough.
pub fn promising_pairs(design: &Design, level: f64, tail: usize, progress: &Progress) -> Option<Pairs> {
    let (len, width) = design.basis.rows().shape();
    let (tail, excess) = (tail as f64, design.mean_excess(level));
    // More pairs prove more from the same point, and are cheap beside a pass over many rows.
    let affordable = len / (12 * (width + 1));
    let count = (600 + 10 * width).max(affordable) << progress.failures.min(3);
    // Neighbours can trade about 1 / tail^2 of rank weight, and lie about excess / tail apart.
    let gradient = progress.reach / excess;
    let stride = ((4.0 + width as f64 / 50.0) * gradient * tail * tail / tail.min(count as f64)).ceil().max(1.0);
    let expected_gap = 2.0 * gradient * excess * stride / tail;
    // After a few passes it is the large kinks at the top that slow BFGS, and the model has those.
    let patience = 5f64.powi(progress.passes.clamp(6, 12) as i32 - 6);
    let is_futile = stride >= tail.max(2.0) || (stride > 1.0 && expected_gap > 2.0 * patience * progress.target);
    (!is_futile).then_some(Pairs { stride: stride as usize, count })
}
