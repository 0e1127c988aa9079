//! Samples of a table's rows.

use crate::table::{OwnedTable, Table, arbitrary, spread_indices};

/// The weights that are looked at to find the one from which a row is sure to be drawn.
const WEIGHTS_SEEN: usize = 8192;

/// How the rows of a sample are drawn.
#[derive(Clone, Copy, PartialEq)]
pub enum Draw {
    /// Each row that has weight is as likely as any other, and keeps its weight.
    Evenly,
    /// In proportion to weight, and heavy rows surely. A light row takes the weight of those that it stands for
    /// (Horvitz and Thompson), so that the sample has about the table's optimum however uneven the weights.
    ByWeight,
}

pub(super) fn sample(table: &Table, count: usize, draw: Draw) -> OwnedTable {
    let Some(weights) = table.weights else { return table.gather(spread_indices(table.len(), count)) };
    let has_zeros = weights.iter().fold(false, |any, weight| any | (*weight == 0.0));
    let live: Option<Vec<u32>> =
        has_zeros.then(|| (0..table.len() as u32).filter(|&i| weights[i as usize] > 0.0).collect());
    let len = live.as_ref().map_or(table.len(), Vec::len);
    let evenly = |count: usize| spread_indices(len, count).map(|k| live.as_ref().map_or(k, |live| live[k] as usize));
    if draw == Draw::Evenly || count >= len || count == 0 {
        return table.gather(evenly(count));
    }
    let seen = evenly(WEIGHTS_SEEN.max(count).min(len)).map(|row| weights[row]).collect();
    let sure = sure_weight(seen, count as f64 / len as f64);
    // One row from each stretch of that much weight. Its place varies, or it could fall in step with a cycle.
    let (mut rows, mut place) = (Vec::with_capacity(count), arbitrary(0) - 1.0);
    let mut ahead = place * sure;
    for (row, &weight) in weights.iter().enumerate() {
        if weight >= sure {
            rows.push(row);
            continue;
        }
        ahead -= weight;
        if ahead < 0.0 && weight > 0.0 {
            rows.push(row);
            let last = std::mem::replace(&mut place, arbitrary(rows.len()) - 1.0);
            ahead += (1.0 - last + place) * sure;
        }
    }
    let mut out = table.gather(rows);
    out.weights.iter_mut().for_each(|weight| *weight = weight.max(sure));
    out
}

/// The weight `c` at which `min(1, weight / c)` is `share` on average.
fn sure_weight(mut weights: Vec<f64>, share: f64) -> f64 {
    let mut wanted = share * weights.len() as f64;
    loop {
        let (sure, before) = (weights.iter().sum::<f64>() / wanted, weights.len());
        weights.retain(|weight| *weight < sure);
        wanted -= (before - weights.len()) as f64;
        // A few more sure rows would change the count little.
        if 20.0 * (before - weights.len()) as f64 <= wanted || wanted < 1.0 || weights.is_empty() {
            return sure;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sample_by_weight_has_the_heavy_rows_and_about_the_total_weight() {
        let weights: Vec<f64> = (0..50_000).map(|row| (30.0 * arbitrary(row + 7)).exp().powi(row as i32 % 2)).collect();
        let y: Vec<f64> = (0..50_000).map(f64::from).collect();
        let table = Table { x: &[], width: 0, column_major: false, y: &y, weights: Some(&weights) };
        let drawn = sample(&table, 1000, Draw::ByWeight);
        let heaviest = (0..y.len()).max_by(|&a, &b| weights[a].total_cmp(&weights[b])).unwrap();
        assert!(drawn.y.contains(&y[heaviest]) && (700..1400).contains(&drawn.y.len()));
        assert!((drawn.weights.iter().sum::<f64>() / weights.iter().sum::<f64>() - 1.0).abs() < 0.01);
    }
}
