//! Which thresholds a deviation's program should have, and which rows are near enough to pass each.

use crate::passes::Ranking;
use crate::proof::Threshold;

/// Shares that differ by less than this part are one threshold, summed in two orders.
const SAME_SHARE: f64 = 1e-12;

/// Each try at thinning the thresholds spaces them wider by this factor.
const THINNING: f64 = 1.3;

/// The most cells in one program, which then takes about 200 MB.
const MOST_CELLS: f64 = 2e6;

pub struct Plan {
    pub thresholds: Vec<Threshold>,
    /// Whether every rank of the tail has its threshold.
    pub is_exact: bool,
}

/// Thresholds whose windows hold the rows within `reach` of them, with about `cells_per_row` windows for each such row.
///
/// There is one after each rank, and at each of the `extra` shares. If those are too many, some are left out.
pub fn plan(ranking: &Ranking, extra: &[f64], reach: f64, cells_per_row: f64) -> Plan {
    let (above, residuals) = (ranking.shares_above(), ranking.ranked_residuals());
    let end = above[residuals.len()];
    let mut shares: Vec<f64> = above[1..].iter().copied().take_while(|share| *share < 1.0).chain([1.0]).collect();
    let is_new = |share: &f64| {
        let next = above.partition_point(|own| *own < share * (1.0 - SAME_SHARE));
        *share < 1.0 - SAME_SHARE && above.get(next).is_some_and(|own| *own > share * (1.0 + SAME_SHARE))
    };
    shares.extend(extra.iter().copied().filter(is_new));
    shares.sort_by(f64::total_cmp);
    shares.dedup_by(|later, earlier| *later <= *earlier * (1.0 + SAME_SHARE));
    shares.retain(|share| *share < end);

    let (mut upper, mut lower, mut first, mut last) = (0, 0, 0, 0);
    let (mut rows, mut covered) = (0, 0);
    let mut window = |share: f64| {
        // The rows on either side of the threshold, which are one if it cuts through a row.
        upper += above[upper + 1..].iter().take_while(|it| **it < share).count();
        lower += above[lower + 1..].iter().take_while(|it| **it <= share).count();
        first += residuals[first..].iter().take_while(|it| **it > residuals[lower] + reach).count();
        last += residuals[last..].iter().take_while(|it| **it >= residuals[upper] - reach).count();
        if first > upper || last < first + 2 {
            return 0..0;
        }
        (rows, covered) = (rows + last - first.max(covered), last);
        first..last
    };
    let all: Vec<Threshold> = shares.into_iter().map(|share| Threshold { share, ranks: window(share) }).collect();
    let cells = |list: &[Threshold]| list.iter().map(|threshold| threshold.ranks.len()).sum::<usize>() as f64;
    let (mut thresholds, mut spacing) = (all.clone(), 1.0 / all.len().max(1) as f64);
    while cells(&thresholds) > (cells_per_row * rows as f64).min(MOST_CELLS) && spacing < 1.0 {
        thresholds = thinned(&all, spacing);
        spacing *= THINNING;
    }
    Plan { is_exact: thresholds.len() == all.len(), thresholds }
}

/// Thresholds about `spacing` apart in the cube root of the share, which gives all chords about the same error if the
/// tail is exponential. Rows share a chord only if each is within the other's reach.
fn thinned(all: &[Threshold], spacing: f64) -> Vec<Threshold> {
    let (mut kept, mut root) = (Vec::<Threshold>::new(), 0.0);
    for (k, threshold) in all.iter().enumerate() {
        let is_spanned =
            |other: &Threshold| other.ranks.start < threshold.ranks.end && threshold.ranks.start < other.ranks.end;
        let is_inside = kept.last().is_some_and(is_spanned) && all.get(k + 1).is_some_and(is_spanned);
        if !is_inside || threshold.share.cbrt() >= root + spacing {
            root = threshold.share.cbrt();
            kept.push(threshold.clone());
        }
    }
    kept
}
