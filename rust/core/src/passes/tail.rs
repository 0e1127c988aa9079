//! The pass of superquantile regression: find the tail, sort it, and sum it with rank weights.

use super::{Ranking, Sums, Tail, rank_integral};
use crate::linalg::Sum;
use crate::order::{Distribution, descending};
use crate::parallel::{blocks, map_ranges};
use crate::table::{BLOCK, Centre, Table, spread_indices};

pub(super) fn ranked(table: &Table, centre: &Centre, coef: &[f64], share: f64, mass: f64) -> Tail {
    let (tail, floor) = (share * mass, likely_floor(table, centre, coef, share));
    let mut ranking = rank_above(table, centre, coef, tail, floor);
    // One row beyond the tail is needed too, as the taker of its last transfer.
    if ranking.tail_len() == ranking.order.len() && floor.is_finite() {
        ranking = rank_above(table, centre, coef, tail, f64::NEG_INFINITY);
    }
    let Ranking { rows, residuals, order, above } = &ranking;
    let pieces = map_ranges(ranking.tail_len(), 8, |ranks| {
        let mut before = rank_integral(above[ranks.start]);
        let mut mean = 0.0;
        let weights: Vec<f64> = ranks
            .map(|rank| {
                mean += (above[rank + 1].min(1.0) - above[rank]) * residuals[order[rank] as usize];
                let after = rank_integral(above[rank + 1]);
                after - std::mem::replace(&mut before, after)
            })
            .collect();
        (weights, mean)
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
    Tail { sums: Sums::total(table.width, parts), excess: 0.0, mean, ranking: Some(ranking) }
}

/// A residual that is very likely below the whole tail, from a sample.
fn likely_floor(table: &Table, centre: &Centre, coef: &[f64], share: f64) -> f64 {
    let count = (table.len() / 16).min(4096);
    if count < 16 {
        return f64::NEG_INFINITY;
    }
    let sample = table.gather(spread_indices(table.len(), count));
    let padded = share + 3.0 * (share * (1.0 - share) / count as f64).sqrt() + 3.0 / count as f64;
    if padded >= 1.0 {
        return f64::NEG_INFINITY;
    }
    let residuals = Distribution::new(&sample.view().all_residuals(centre, coef), Some(&sample.weights));
    // `max` turns the NaN of a weightless sample into no floor.
    residuals.quantile(1.0 - padded).max(f64::NEG_INFINITY)
}

fn rank_above(table: &Table, centre: &Centre, coef: &[f64], tail: f64, floor: f64) -> Ranking {
    let parts = map_ranges(table.len(), table.width, |range| {
        let (mut rows, mut residuals) = (Vec::new(), Vec::new());
        let (mut buffer, mut kept) = ([0.0; BLOCK], [0; BLOCK]);
        for block in blocks(range, BLOCK) {
            table.residuals(block.clone(), centre, coef, &mut buffer);
            // Written without a branch, since whether a row is kept cannot be predicted.
            let mut count = 0;
            for (k, residual) in buffer[..block.len()].iter().enumerate() {
                kept[count % BLOCK] = k;
                count += usize::from(*residual >= floor);
            }
            if let Some(weights) = table.weights {
                count = (0..count).fold(0, |live, k| {
                    kept[live] = kept[k];
                    live + usize::from(weights[block.start + kept[k]] > 0.0)
                });
            }
            rows.extend(kept[..count].iter().map(|k| (block.start + k) as u32));
            residuals.extend(kept[..count].iter().map(|&k| buffer[k]));
        }
        (rows, residuals)
    });
    let (rows, residuals): (Vec<_>, Vec<_>) = parts.into_iter().unzip();
    let (rows, residuals) = (rows.concat(), residuals.concat());
    let order = descending(&residuals);
    let above = match table.weights {
        None => (0..=order.len()).map(|rank| rank as f64 / tail).collect(),
        Some(weights) => {
            let mut mass = Sum::default();
            let shares = order.iter().map(|&k| {
                mass.add(weights[rows[k as usize] as usize]);
                mass.value() / tail
            });
            [0.0].into_iter().chain(shares).collect()
        }
    };
    Ranking { rows, residuals, order, above }
}
