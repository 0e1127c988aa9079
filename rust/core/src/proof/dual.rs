//! Dual points: row weights `q` that the loss allows, held as their sums `q . y` and `X'q`.
//!
//! Only this folder can make one, and whatever numbers a solver supplies, it stays in the allowed set.

use super::reading::{Reader, Reading, Subject, Support};
use crate::control::Result;
use crate::linalg::{Matrix, axpy, lane_sum, moved};
use crate::objective::Loss;
use crate::passes::{Band, BandRows, Sums};
use std::rc::Rc;

pub struct Dual {
    pub(super) subject: Subject,
    pub(super) sums: Vec<Sums>,
}

impl Dual {
    /// A weighted mean of supports, since the allowed set is convex. `None` unless some share is positive.
    pub fn mixture(shares: &[(f64, &Support)]) -> Option<Self> {
        let subject = shares.first()?.1.subject;
        let shares: Vec<_> = shares.iter().filter(|(share, one)| *share > 0.0 && one.subject == subject).collect();
        let total: f64 = shares.iter().map(|(share, _)| share).sum();
        // Differences from the first keep a huge response, which all of them weigh alike, from costing digits.
        let first = shares.first()?.1.sums();
        let mut sums = first.to_vec();
        for (share, support) in shares {
            for ((sums, first), other) in sums.iter_mut().zip(first).zip(support.sums()) {
                sums.y.add(share / total * other.y.minus(first.y));
                axpy(share / total, &moved(&other.x, -1.0, &first.x), &mut sums.x);
            }
        }
        Some(Self { subject, sums })
    }

    /// Each node's sums, if they are of this reader's rows and loss.
    pub(super) fn sums(&self, reader: &Reader) -> Option<&[Sums]> {
        (self.subject == reader.subject()).then_some(&self.sums)
    }
}

/// A change of the row weights that may be made by any amount up to its `capacity`, whatever the other moves.
#[derive(Clone, Copy)]
pub struct Move {
    pub node: usize,
    pub capacity: f64,
    /// How much a unit of it lowers the support where that was read.
    pub cost: f64,
    /// How much a unit of it lowers `q . y`.
    response: f64,
}

/// Moves away from the row weights of one support.
pub struct Moves {
    from: Rc<Support>,
    moves: Vec<Move>,
    rows: Matrix,
}

impl Moves {
    fn none(reader: &Reader, reading: &Reading) -> Self {
        assert!(reader.subject() == reading.support.subject, "moves are listed by the reader that read the point");
        let from = reading.support.clone();
        Self { moves: Vec::new(), rows: Matrix::zeros(0, from.coefs()[0].len()), from }
    }

    /// Portnoy and Koenker's band, one for each node: a row inside it may take any weight between its two ends.
    pub fn in_bands(reader: &Reader, reading: &Reading, bands: &[Band]) -> Result<Self> {
        let (mut out, centre) = (Self::none(reader, reading), reader.centre);
        let Loss::Check(nodes) = reader.loss() else { return Ok(out) };
        for (node, (band, coef)) in bands.iter().zip(reading.support.coefs()).enumerate() {
            let BandRows { rows, residuals } = reader.rows.band(centre, coef, band)?;
            for (i, residual) in residuals.into_iter().enumerate() {
                let side = if residual < 0.0 { -1.0 } else { 1.0 };
                let capacity = rows.weights[i] * nodes[node].weight / reader.mass;
                out.moves.push(Move { node, capacity, cost: residual.abs(), response: side * (rows.y[i] - centre.y) });
                out.rows.push([side].into_iter().chain(rows.view().row(i).zip(&centre.x).map(|(x, c)| side * (x - c))));
            }
        }
        Ok(out)
    }

    /// The `count` cheapest transfers of rank weight between rows up to `stride` ranks apart.
    ///
    /// With one over each column's variance, the cost is against the rows' distance, so that rare labels are included.
    pub fn between_ranks(
        reader: &Reader,
        reading: &Reading,
        stride: usize,
        count: usize,
        precisions: Option<&[f64]>,
    ) -> Self {
        let mut out = Self::none(reader, reading);
        let Some((table, ranking)) = reader.ranked(reading) else { return out };
        let distance = |a: usize, b: usize| {
            let Some(precisions) = precisions else { return 1.0 };
            let term = |a: f64, b: f64, precision: f64| (a - b) * (a - b) * precision;
            if table.column_major {
                return table
                    .row(a)
                    .zip(table.row(b))
                    .zip(precisions)
                    .map(|((a, b), p)| term(a, b, *p))
                    .sum::<f64>()
                    .sqrt();
            }
            let [a, b] = [a, b].map(|row| &table.x[row * table.width..][..table.width]);
            lane_sum(table.width, |j| term(a[j], b[j], precisions[j])).sqrt()
        };
        for transfer in ranking.transfers(stride.max(1), count, distance) {
            let (giver, taker) = (transfer.giver, transfer.taker);
            let response = table.y[giver] - table.y[taker];
            out.moves.push(Move { node: 0, capacity: transfer.capacity, cost: transfer.cost, response });
            out.rows.push([0.0].into_iter().chain(table.row(giver).zip(table.row(taker)).map(|(a, b)| a - b)));
        }
        out
    }

    pub fn list(&self) -> &[Move] {
        &self.moves
    }

    /// For each move, how much a unit of it lowers its node's `X'q`.
    pub fn rows(&self) -> &Matrix {
        &self.rows
    }

    /// The dual point after each move has been made by its amount, or as nearly as it may be.
    pub fn make(&self, amounts: &[f64]) -> Dual {
        let mut sums = self.from.sums().to_vec();
        for (i, (step, amount)) in self.moves.iter().zip(amounts).enumerate().filter(|(_, (_, amount))| **amount > 0.0)
        {
            let amount = amount.min(step.capacity);
            sums[step.node].y.add_scaled(-amount, step.response.into());
            axpy(-amount, &self.rows[i], &mut sums[step.node].x);
        }
        Dual { subject: self.from.subject, sums }
    }
}
