//! Which ranks of a superquantile fit should trade weight in its proof.

use super::design::Design;
use super::task::Progress;
use crate::proof::{Reader, Reading};

/// Of the rows that were fetched from partitions, one in this many gives in a pair: another read would cost more.
const BINNED_SHARE: usize = 3;

pub struct Pairs {
    /// How many ranks apart the two rows of a pair may be. Wider pairs cancel a larger gradient, but prove less.
    pub stride: usize,
    pub count: usize,
}

/// The pairs to list among the highest rows of a reading; `None` while they are unlikely to prove enough.
pub fn promising_pairs(
    design: &Design,
    reader: &Reader,
    level: f64,
    reading: &Reading,
    progress: &Progress,
) -> Option<Pairs> {
    let (tail, ranked) = match reading.binned {
        Some(binned) => (binned.tail_rows, Some(binned.ranked_rows).filter(|rows| *rows > 1)?),
        None => (reading.tail_len()?, reading.tail_len()?),
    };
    let (len, width) = reader.rows().shape();
    let (tail, ranked, excess) = (tail as f64, ranked as f64, design.mean_excess(level));
    // More pairs prove more from the same point, and are cheap beside a pass over many rows.
    let affordable = if reading.binned.is_some() { ranked as usize / BINNED_SHARE } else { len / (12 * (width + 1)) };
    let count = (600 + 10 * width).max(affordable) << progress.failures.min(3);
    // Neighbours can trade about 1 / (tail ranked) of rank weight, and lie about excess / ranked apart.
    let gradient = progress.reach / excess;
    let stride = ((4.0 + width as f64 / 50.0) * gradient * tail * ranked / ranked.min(count as f64)).ceil().max(1.0);
    let expected_gap = 2.0 * gradient * excess * stride / ranked;
    // After a few passes it is the large kinks at the top that slow BFGS, and the model has those.
    let patience = 5f64.powi(progress.passes.clamp(6, 12) as i32 - 6);
    let is_futile = stride >= ranked.max(2.0) || (stride > 1.0 && expected_gap > 2.0 * patience * progress.target);
    (!is_futile).then_some(Pairs { stride: stride as usize, count })
}
