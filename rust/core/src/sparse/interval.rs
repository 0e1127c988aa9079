//! The losses of a sparse fit, each as the set of *scores* that it allows.
//!
//! A row's score is the slope of the loss in its residual. Times the row's share of the weight, it is the
//! row weight `q` of a proof.

use crate::objective::Loss;

/// The loss `max(low r, high r) + curvature r^2 / 2` of a residual `r`. A slope's penalty has this form too.
///
/// Without curvature, its scores are those from `low` to `high`. With it, others are allowed at a price.
#[derive(Clone, Copy, Debug)]
pub struct Interval {
    pub low: f64,
    pub high: f64,
    pub curvature: f64,
}

impl Interval {
    /// Each row's loss, unless it depends on the other rows.
    pub fn of(loss: &Loss) -> Option<Self> {
        match loss {
            Loss::Check(nodes) => Some(Self { low: nodes[0].level - 1.0, high: nodes[0].level, curvature: 0.0 }),
            Loss::Squares => Some(Self { low: 0.0, high: 0.0, curvature: 1.0 }),
            Loss::Deviation { .. } => None,
        }
    }

    pub fn loss(&self, residual: f64) -> f64 {
        (self.low * residual).max(self.high * residual) + 0.5 * (self.curvature * residual) * residual
    }

    /// The nearest score from `low` to `high`.
    #[inline(always)]
    pub fn nearest(&self, score: f64) -> f64 {
        let raised = if score < self.low { self.low } else { score };
        if raised > self.high { self.high } else { raised }
    }

    /// The convex conjugate at a score that is allowed.
    pub fn price(&self, score: f64) -> f64 {
        if self.curvature > 0.0 { 0.5 * (score - self.nearest(score)).powi(2) / self.curvature } else { 0.0 }
    }
}

/// About how far every score of this loss may be from zero, on either side.
pub fn score_room(loss: &Loss) -> f64 {
    loss.quantile_level().map_or(1.0, |level| level.min(1.0 - level))
}
