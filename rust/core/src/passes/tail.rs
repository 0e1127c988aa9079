//! The pass of superquantile regression: find the tail, sort it, and sum it with rank weights.

use super::sample::{Draw, sample};
use super::{Ranking, Sums, Tail, rank_weights};
use crate::linalg::Sum;
use crate::marks::marked;
use crate::order::{Distribution, descending};
use crate::parallel::{blocks, map_ranges};
use crate::table::{BLOCK, Centre, OwnedTable, Table};

/// The pass for a tail that weighs `tail`, and that is likely to lie above `floor`.
pub(super) fn ranked(table: &Table, centre: &Centre, coef: &[f64], tail: f64, floor: f64) -> Tail {
    let mut ranking = rank_above(table, centre, coef, tail, floor);
    if !ranking.holds_tail() && floor.is_finite() {
        ranking = rank_above(table, centre, coef, tail, f64::NEG_INFINITY);
    }
    weighed(table, centre, ranking)
}

/// The sums of the ranked rows of `table`, with their rank weights as factors.
pub(super) fn weighed(table: &Table, centre: &Centre, ranking: Ranking) -> Tail {
    let Ranking { rows, residuals, order, above, .. } = &ranking;
    let pieces = map_ranges(ranking.tail_len(), 8, |ranks| {
        let mut weights = vec![0.0; ranks.len()];
        rank_weights(&above[ranks.start..=ranks.end], &mut weights);
        let part = |rank: usize| (above[rank + 1].min(1.0) - above[rank]) * residuals[order[rank] as usize];
        (weights, ranks.map(part).sum::<f64>())
    });
    // Summing in the table's order reads memory forwards.
    let mut factors = vec![0.0; rows.len()];
    let mut places = order.iter();
    for (weights, _) in &pieces {
        for (weight, &k) in weights.iter().zip(&mut places) {
            factors[k as usize] = *weight;
        }
    }
    let parts = map_ranges(rows.len(), 2 * table.width, |range| {
        let (mut sums, mut responses) = (Sums::zeros(table.width), [0.0; BLOCK]);
        for block in blocks(range, BLOCK) {
            let (rows, factors) = (&rows[block.clone()], &factors[block]);
            table.accumulate_listed(rows, centre, factors, &mut sums.x[1..]);
            responses.iter_mut().zip(rows).for_each(|(y, &row)| *y = table.y[row as usize]);
            sums.add_responses(factors, &responses[..rows.len()], centre.y);
        }
        sums
    });
    let mean = pieces.iter().map(|piece| piece.1).sum();
    Tail { sums: Sums::total(table.width, parts), excess: 0.0, mean, ranking: Some(ranking), binned: None }
}

/// A sample for [`floor_of`] that costs little beside a pass. A small table gets none, and is sorted whole.
pub(super) fn floor_sample(table: &Table) -> OwnedTable {
    let count = (table.len() / 32).min(4096);
    sample(table, if count < 16 { 0 } else { count }, Draw::ByWeight)
}

/// A residual that very likely has more than `share` of the weight above it, in the rows that `sample` is from.
///
/// The sample must be drawn by weight. Its lightest rows are then the only ones that are there by chance.
pub fn floor_of(sample: &Table, centre: &Centre, coef: &[f64], share: f64) -> f64 {
    let (mut residuals, count) = (sample.all_residuals(centre, coef), sample.len() as f64);
    let weights = || (0..sample.len()).map(|row| sample.weight(row));
    let effective = weights().sum::<f64>() / weights().fold(f64::INFINITY, f64::min);
    let padded = share + 3.0 * (share * (1.0 - share) / effective).sqrt() + 3.0 / effective;
    if padded.is_nan() || padded >= 1.0 {
        f64::NEG_INFINITY
    } else if weights().all(|weight| weight == sample.weight(0)) {
        *residuals.select_nth_unstable_by((padded * count) as usize, |a, b| b.total_cmp(a)).1
    } else {
        // A heavy row may hold all of the padding, and a ranking needs a row beyond its tail.
        let edge = Distribution::new(&residuals, sample.weights).quantile(1.0 - padded);
        let lower = residuals.into_iter().filter(|residual| *residual < edge).fold(f64::NEG_INFINITY, f64::max);
        if lower.is_finite() { lower } else { edge }
    }
}

/// The rows with weight whose residuals reach `floor`, and those residuals.
pub(super) fn rows_above(table: &Table, centre: &Centre, coef: &[f64], floor: f64) -> (Vec<u32>, Vec<f64>) {
    let mut parts = map_ranges(table.len(), table.width, |range| {
        let (mut rows, mut residuals) = (Vec::with_capacity(range.len() / 4), Vec::with_capacity(range.len() / 4));
        let (mut buffer, mut marks) = ([0.0; BLOCK], [0; BLOCK]);
        for block in blocks(range, BLOCK) {
            table.residuals(block.clone(), centre, coef, &mut buffer);
            marks.iter_mut().zip(&buffer).for_each(|(mark, residual)| *mark = u8::from(*residual >= floor));
            if let Some(weights) = table.weights {
                marks
                    .iter_mut()
                    .zip(&weights[block.clone()])
                    .for_each(|(mark, weight)| *mark &= u8::from(*weight > 0.0));
            }
            marked(block.start, &marks[..block.len()]).for_each(|row| {
                rows.push(row);
                residuals.push(buffer[(row as usize - block.start) % BLOCK]);
            });
        }
        (rows, residuals)
    });
    if parts.len() == 1 {
        return parts.remove(0);
    }
    let (rows, residuals): (Vec<_>, Vec<_>) = parts.into_iter().unzip();
    (rows.concat(), residuals.concat())
}

/// The order of the rows whose residuals reach `floor`. `tail` is the tail's weight.
pub(super) fn rank_above(table: &Table, centre: &Centre, coef: &[f64], tail: f64, floor: f64) -> Ranking {
    let (rows, residuals) = rows_above(table, centre, coef, floor);
    rank(table, rows, residuals, tail)
}

/// The order of these rows of `table`, which have these residuals.
pub(super) fn rank(table: &Table, rows: Vec<u32>, residuals: Vec<f64>, tail: f64) -> Ranking {
    let order = descending(&residuals);
    let above = match table.weights {
        None => (0..order.len() as u32 + 1).map(|rank| f64::from(rank) / tail).collect(),
        Some(weights) => {
            let mut mass = Sum::default();
            let shares = order.iter().map(|&k| {
                mass.add(weights[rows[k as usize] as usize]);
                mass.value() / tail
            });
            [0.0].into_iter().chain(shares).collect()
        }
    };
    Ranking { rows, residuals, order, above, fetched: None }
}
