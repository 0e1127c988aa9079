//! From each row's *target*, the score that it would like, to the nearest scores that the loss allows.

use super::pools::{Pools, Ranks};
use super::targets::{Active, Targets};
use crate::marks::marked;
use crate::objective::Loss;
use crate::parallel::{blocks, map_ranges};
use crate::sparse::{Interval, SparseBasis};
use crate::table::BLOCK;
use std::ops::Range;

/// The nearest scores to some targets.
#[derive(Default)]
pub struct Projection {
    /// The rows whose score is not the one they had, each with its new score.
    pub changes: Vec<(u32, f64)>,
    /// Of the rows whose loss is their own. Most projections are only tried, so `pools` wait to be listed.
    active: Active,
    pools: Option<(Pools, f64)>,
}

impl Projection {
    pub fn into_active(self) -> Active {
        let Some((pools, reach)) = self.pools else { return self.active };
        let mut all = pools.active(reach);
        all.rows.extend(self.active.rows);
        all.near.extend(self.active.near);
        all
    }

    fn append(&mut self, mut other: Self) {
        self.changes.append(&mut other.changes);
        self.active.rows.append(&mut other.active.rows);
        self.active.near.append(&mut other.active.near);
    }

    /// Add rows that all have the loss `interval`.
    fn add(&mut self, interval: Interval, rows: Range<usize>, targets: Targets, scores: &[f64], sharpness: f64) {
        let outer_rate = interval.curvature / (interval.curvature + sharpness);
        let reach = if outer_rate > 0.0 { f64::INFINITY } else { targets.reach };
        for block in blocks(rows, BLOCK) {
            for row in marked(block.start, &notable(interval, block.clone(), targets, scores, reach)[..block.len()]) {
                let target = targets.at(row as usize);
                let nearest = interval.nearest(target);
                let (score, distance) = (nearest + outer_rate * (target - nearest), (target - nearest).abs());
                if score != scores[row as usize] {
                    self.changes.push((row, score));
                }
                if distance == 0.0 && interval.low < interval.high {
                    self.active.rows.push((row, 1.0));
                } else if outer_rate > 0.0 {
                    self.active.rows.push((row, outer_rate));
                } else if distance <= reach {
                    self.active.near.push((row, distance));
                }
            }
        }
    }
}

/// For each row of a block, whether its score changes or its target is within `reach` of the interval.
#[multiversion::multiversion(targets("x86_64+avx2+fma"))]
fn notable(interval: Interval, block: Range<usize>, targets: Targets, scores: &[f64], reach: f64) -> [u8; BLOCK] {
    let mut marks = [0; BLOCK];
    for ((mark, target), old) in marks.iter_mut().zip(targets.over(block.clone())).zip(&scores[block]) {
        let nearest = interval.nearest(target);
        *mark = u8::from((nearest != *old) | ((target - nearest).abs() <= reach));
    }
    marks
}

enum DataLoss<'a> {
    EachRow(Interval),
    Ranked(Ranks<'a>),
}

/// The scores that the loss and the penalty allow.
pub struct ScoreSet<'a> {
    basis: &'a SparseBasis<'a>,
    loss: DataLoss<'a>,
}

impl<'a> ScoreSet<'a> {
    pub fn new(basis: &'a SparseBasis<'a>, loss: &Loss) -> Self {
        let loss = match (loss, Interval::of(loss)) {
            (Loss::Deviation { level }, _) => {
                DataLoss::Ranked(Ranks::new(&basis.rows.weights[..basis.data_len()], 1.0 - level))
            }
            (_, interval) => DataLoss::EachRow(interval.expect("only the deviation depends on other rows")),
        };
        Self { basis, loss }
    }

    /// The scores that are nearest to the targets, with `sharpness` times their price counted as distance.
    pub fn project(&self, targets: Targets, scores: &[f64], sharpness: f64) -> Projection {
        let data_len = self.basis.data_len();
        let mut all = match &self.loss {
            DataLoss::Ranked(ranks) => {
                let pools = ranks.project(targets, scores);
                Projection { changes: pools.changes(), active: Active::default(), pools: Some((pools, targets.reach)) }
            }
            DataLoss::EachRow(interval) => {
                let mut all = Projection::default();
                let part = |rows| {
                    let mut part = Projection::default();
                    part.add(*interval, rows, targets, scores, sharpness);
                    part
                };
                map_ranges(data_len, 1, part).into_iter().for_each(|part| all.append(part));
                all
            }
        };
        for (row, penalty) in (data_len..).zip(&self.basis.penalty_rows) {
            all.add(penalty.loss, row..row + 1, targets, scores, sharpness);
        }
        all
    }

    /// The objective at these residuals, and by how much the scores fall short of it.
    pub fn gap(&self, residuals: &[f64], scores: &[f64]) -> Gap {
        let (weights, data_len) = (&self.basis.rows.weights, self.basis.data_len());
        let of_row = |row: usize, interval: &Interval| {
            let (weight, loss) = (weights[row], interval.loss(residuals[row]));
            let distance = loss - scores[row] * residuals[row] + interval.price(scores[row]);
            Gap { objective: weight * loss, distance: weight * distance }
        };
        let of_data = match &self.loss {
            DataLoss::EachRow(interval) => {
                map_ranges(data_len, 1, |rows| rows.map(|row| of_row(row, interval)).sum::<Gap>()).into_iter().sum()
            }
            DataLoss::Ranked(ranks) => {
                let term = |row: usize, score: f64| weights[row] * score * residuals[row];
                let exact = ranks.of_order(residuals, scores);
                let distance: f64 = exact.iter().map(|&(row, to)| term(row as usize, to - scores[row as usize])).sum();
                let parts = map_ranges(data_len, 1, |rows| rows.map(|row| term(row, scores[row])).sum::<f64>());
                Gap { objective: distance + parts.iter().sum::<f64>(), distance }
            }
        };
        // Mending a broken constraint costs about its score, and not the infinite loss that it has.
        let finite = |row: usize, loss: Interval| {
            let most = if (loss.high - loss.low).is_finite() { f64::INFINITY } else { 1.0 + 2.0 * scores[row].abs() };
            Interval { low: loss.low.max(-most), high: loss.high.min(most), ..loss }
        };
        let of_penalty = (data_len..).zip(&self.basis.penalty_rows).map(|(row, it)| of_row(row, &finite(row, it.loss)));
        of_penalty.chain([of_data]).sum()
    }
}

/// The search's own estimate. It is a proof only if the scores pull on no column.
#[derive(Clone, Copy, Default)]
pub struct Gap {
    pub objective: f64,
    pub distance: f64,
}

impl std::iter::Sum for Gap {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.fold(Self::default(), |a, b| Self {
            objective: a.objective + b.objective,
            distance: a.distance + b.distance,
        })
    }
}
