//! Dual points of a deviation in which rows may pass many ranks.
//!
//! Replace the rank integral `G` by its chords between some *thresholds* `t_k`. That lies below it, so it allows
//! only row weights that `G` allows. They are `sum_k c_k z_k`, where `c_k` is the fall of the chords' slope at `t_k`,
//! and `z_k` is any part of the rows' weight that makes up the share `t_k` of the tail. Here `z_k` holds the rows above
//! a window of ranks, and any parts of those inside it.

use super::dual::Dual;
use super::reading::{Reader, Reading, Subject};
use crate::kinks::Window;
use crate::linalg::{Matrix, Sum, axpy};
use crate::passes::{Sums, mean_rank_weight, rank_integral};
use std::ops::Range;

/// A share of the tail, and the ranks that may end on either side of it. Without any, the order stands there.
#[derive(Clone)]
pub struct Threshold {
    pub share: f64,
    pub ranks: Range<usize>,
}

pub struct Windows {
    subject: Subject,
    /// The sums with no weight in any window.
    emptied: Sums,
    /// By how much that changes the support where it was read.
    pub change: f64,
    /// The centred `[1, x]` and response of the rows that are in a window, their residuals, and their shares of the tail.
    rows: Matrix,
    responses: Vec<f64>,
    residuals: Vec<f64>,
    shares: Vec<f64>,
    list: Vec<Window>,
}

impl Windows {
    /// `None` if the reading has no order, or the `thresholds` do not rise within it.
    pub fn new(reader: &Reader, reading: &Reading, thresholds: &[Threshold]) -> Option<Self> {
        assert!(reader.subject() == reading.support.subject, "windows are listed by the reader that read the point");
        let (table, ranking) = reader.ranked(reading)?;
        let (above, residuals) = (ranking.shares_above(), ranking.ranked_residuals());
        let inner = thresholds.iter().map(|threshold| threshold.share);
        let ends: Vec<f64> = [0.0].into_iter().chain(inner).chain([above[residuals.len()]]).collect();
        if !ends.is_sorted_by(|a, b| a < b) {
            return None;
        }
        let slopes: Vec<f64> = ends.windows(2).map(|end| mean_rank_weight(end[0], end[1] - end[0], 1.0)).collect();
        let (mut changes, mut is_listed) = (chord_changes(above, &ends, &slopes), vec![false; residuals.len()]);
        let mut list = Vec::new();
        for (Threshold { share, ranks }, slopes) in thresholds.iter().zip(slopes.windows(2)) {
            let factor = slopes[0] - slopes[1];
            if factor > 0.0 && *above.get(ranks.start)? < *share && *share < *above.get(ranks.end)? {
                for rank in ranks.clone().take_while(|&rank| above[rank] < *share) {
                    changes[rank] -= factor * (above[rank + 1].min(*share) - above[rank]);
                }
                is_listed[ranks.clone()].fill(true);
                list.push(Window { rows: ranks.clone(), factor, budget: factor * (share - above[ranks.start]) });
            }
        }
        let mut out = Self {
            subject: reading.support.subject,
            emptied: reading.support.sums()[0].clone(),
            change: 0.0,
            rows: Matrix::zeros(0, table.width + 1),
            responses: Vec::new(),
            residuals: Vec::new(),
            shares: Vec::new(),
            list,
        };
        let mut places = vec![0; residuals.len()];
        for (rank, row) in ranking.ranked_rows().enumerate().filter(|(k, _)| is_listed[*k] || changes[*k] != 0.0) {
            let centred = [1.0].into_iter().chain(table.row(row).zip(&reader.centre.x).map(|(x, c)| x - c));
            let response = table.y[row] - reader.centre.y;
            out.emptied.x.iter_mut().zip(centred.clone()).for_each(|(sum, x)| *sum += changes[rank] * x);
            out.emptied.y.add_scaled(changes[rank], response.into());
            out.change += changes[rank] * residuals[rank];
            if is_listed[rank] {
                places[rank] = out.rows.rows;
                out.rows.push(centred);
                out.responses.push(response);
                out.residuals.push(residuals[rank]);
                out.shares.push(above[rank + 1] - above[rank]);
            }
        }
        for window in &mut out.list {
            window.rows = places[window.rows.start]..places[window.rows.end - 1] + 1;
        }
        Some(out)
    }

    pub fn list(&self) -> &[Window] {
        &self.list
    }

    pub fn rows(&self) -> &Matrix {
        &self.rows
    }

    pub fn residuals(&self) -> &[f64] {
        &self.residuals
    }

    pub fn shares(&self) -> &[f64] {
        &self.shares
    }

    /// `X'q` with no weight in any window.
    pub fn emptied_pull(&self) -> &[f64] {
        &self.emptied.x
    }

    /// The dual point with these `amounts` for each window's rows in turn, or as nearly as they may be.
    pub fn make(&self, amounts: &[f64]) -> Dual {
        let (mut weights, mut amounts) = (vec![0.0; self.rows.rows], amounts.iter());
        for Window { rows, factor, budget } in &self.list {
            let capacities = || self.shares[rows.clone()].iter().map(|share| factor * share);
            let own: Vec<f64> =
                capacities().map(|most| amounts.next().map_or(0.0, |it| it.max(0.0).min(most))).collect();
            let mut excess = Sum::from(-budget);
            own.iter().for_each(|amount| excess.add(*amount));
            // All amounts shrink in proportion, or else all the room that they leave does.
            let excess = excess.value();
            let (shrinking, filling) = if excess >= 0.0 {
                (budget / (budget + excess), 0.0)
            } else {
                let room: f64 = capacities().zip(&own).map(|(most, amount)| most - amount).sum();
                (1.0, (-excess / room).min(1.0))
            };
            for ((weight, amount), most) in weights[rows.clone()].iter_mut().zip(own).zip(capacities()) {
                *weight += shrinking * amount + filling * (most - amount);
            }
        }
        let mut sums = self.emptied.clone();
        axpy(1.0, &self.rows.transpose_times(&weights), &mut sums.x);
        weights.iter().zip(&self.responses).for_each(|(weight, y)| sums.y.add_scaled(*weight, (*y).into()));
        Dual { subject: self.subject, sums: vec![sums] }
    }
}

/// For each rank, by how much the chords between these `ends`, which have these `slopes`, change its rank weight.
fn chord_changes(above: &[f64], ends: &[f64], slopes: &[f64]) -> Vec<f64> {
    let (mut changes, mut chord) = (vec![0.0; above.len() - 1], 0);
    for (change, share) in changes.iter_mut().zip(above.windows(2)) {
        while chord + 1 < slopes.len() && ends[chord + 1] <= share[0] {
            chord += 1;
        }
        // A row that is a chord of its own keeps its weight exactly, however large its response.
        if ends[chord] < 1.0 && ends[chord..chord + 2] != *share {
            let overlap = |k: usize| slopes[k] * (ends[k + 1].min(share[1]) - ends[k].max(share[0]));
            let weight: f64 = (chord..slopes.len()).take_while(|&k| ends[k] < share[1]).map(overlap).sum();
            *change = weight - (rank_integral(share[1]) - rank_integral(share[0]));
        }
    }
    changes
}
