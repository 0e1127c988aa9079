//! The checker of sparse fits. It takes any score for each working row, and makes a proof of them:
//!
//! 1. It subtracts their least-squares fit, so that they pull on no column.
//! 2. It divides them by the least factor that brings them within the loss's set, which has zero inside it.
//!
//! Scores that were nearly right lose nearly nothing, and any others still give a true bound.
//!
//! The scores of a constraint have zero at their end, where no factor could mend a wrong sign. So a constraint that does
//! not bind is first given a score of zero, and the other rows take up the whole fit.

use super::{LEFTOVER_FLOOR, LEFTOVER_ROUNDING, Reader, Rounding, Verdict};
use crate::control::Result;
use crate::linalg::{Sum, axpy, dot, largest};
use crate::objective::Loss;
use crate::order::descending;
use crate::passes::rank_integral;
use crate::sparse::{Interval, PenaltyRow, SparseBasis, score_room};
use crate::table::{Centre, Table};
use std::cell::OnceCell;

/// The most least-squares fits to subtract. Each regains at least the digits that the Gram matrix keeps.
const MOST_CORRECTIONS: usize = 4;

/// A score is within its interval if it is outside by this much, the rounding error of a score of size one.
const SCORE_ROUNDING: f64 = 4.0 * f64::EPSILON;

/// The score of a constraint that does not bind counts as zero up to this size, which a correction's rounding can reach.
const SLACK_ROUNDING: f64 = 1e-13;

/// The most times that constraints whose scores have changed sign are taken out of the fit.
const MOST_RELEASES: usize = 4;

/// A pivot below this share of its diagonal shows a direction that only such constraints had seen.
const LEAST_PIVOT: f64 = 1e-13;

/// A number that no objective is below. Only a checker can make one.
#[derive(Clone, Copy, Default)]
pub struct LowerBound(Sum);

impl LowerBound {
    pub fn max(self, other: Self) -> Self {
        if other.0.minus(self.0) > 0.0 { other } else { self }
    }
}

/// The loss and the penalty of some coefficients, on the user's own rows.
#[derive(Clone)]
pub struct Evaluation {
    coef: Vec<f64>,
    objective: Sum,
}

impl Evaluation {
    pub fn coef(&self) -> &[f64] {
        &self.coef
    }

    pub fn is_below(&self, other: &Self) -> bool {
        self.objective.minus(other.objective) < 0.0
    }
}

pub struct SparseChecker<'a> {
    basis: &'a SparseBasis<'a>,
    loss: &'a Loss,
    rounding: Rounding,
}

impl<'a> SparseChecker<'a> {
    pub fn new(basis: &'a SparseBasis<'a>, loss: &'a Loss) -> Self {
        Self { basis, loss, rounding: Rounding::new(basis.census, &basis.feasible, basis.condition, score_room(loss)) }
    }

    /// The distance from a `lower` bound that counts as rounding error.
    pub fn allowance(&self, lower: f64) -> f64 {
        self.rounding.allowance(lower)
    }

    /// The bound from these scores. `near` is any working point; one near the optimum keeps rounding error small.
    pub fn bound(&self, mut scores: Vec<f64>, near: &[f64]) -> LowerBound {
        let (basis, data_len) = (self.basis, self.basis.data_len());
        self.release_slack_constraints(&mut scores);
        if !basis.is_whole || !self.cancel_pull(&mut scores) {
            return LowerBound::default();
        }
        for (score, row) in scores[data_len..].iter_mut().zip(&basis.penalty_rows).filter(|(_, row)| row.is_one_sided())
        {
            if score.abs() <= SLACK_ROUNDING {
                *score = 0.0;
            } else if row.loss.nearest(*score) != *score {
                return LowerBound::default();
            }
        }
        let intervals = || {
            let of_data = std::iter::repeat_n(Interval::of(self.loss), data_len);
            of_data.chain(basis.penalty_rows.iter().map(|row| Some(row.loss)))
        };
        let excesses = intervals().zip(&scores).filter_map(|(interval, score)| Some(excess(&interval?, *score)));
        let mut shrinking = excesses.fold(1.0, f64::max);
        if let Loss::Deviation { level } = self.loss {
            shrinking = shrinking.max(rank_excess(&scores[..data_len], &basis.rows.weights, 1.0 - level));
        }
        // Scores that pull on no column give the same sum with the residuals of any point.
        let (mut lower, residuals) = (Sum::default(), basis.residuals(near));
        for (((interval, score), residual), weight) in intervals().zip(scores).zip(residuals).zip(&basis.rows.weights) {
            let score = score / shrinking;
            lower.add(weight * (score * residual - interval.map_or(0.0, |interval| interval.price(score))));
        }
        LowerBound::default().max(LowerBound(lower))
    }

    /// Subtract a least-squares fit that leaves a score of zero to the constraints that do not bind.
    fn release_slack_constraints(&self, scores: &mut [f64]) {
        let (basis, mut released) = (self.basis, None);
        let one_sided = || (basis.data_len()..).zip(&basis.penalty_rows).filter(|(_, row)| row.is_one_sided());
        for _ in 0..MOST_RELEASES {
            let is_slack = |(k, row): &(usize, &PenaltyRow)| row.loss.nearest(scores[*k]).abs() <= SLACK_ROUNDING;
            let slack: Vec<usize> = one_sided().filter(is_slack).map(|(k, _)| k).collect();
            if slack.is_empty() || released.replace(slack.len()) == Some(slack.len()) {
                return;
            }
            let mut rows = basis.rows.clone();
            slack.iter().for_each(|&k| (rows.weights[k], scores[k]) = (0.0, 0.0));
            let Ok(factor) = basis.factor_some(&rows, &vec![0.0; rows.width()], LEAST_PIVOT) else { return };
            for _ in 0..MOST_CORRECTIONS / 2 {
                axpy(-1.0, &rows.times(&factor.solve(&rows.precise_pull(scores))), scores);
                slack.iter().for_each(|&k| scores[k] = 0.0);
            }
        }
    }

    /// Subtract the scores' least-squares fit. False unless what is left of their pull is rounding error.
    fn cancel_pull(&self, scores: &mut [f64]) -> bool {
        let (rows, slope) = (&self.basis.rows, score_room(self.loss));
        let rounding = LEFTOVER_FLOOR.clamp(LEFTOVER_ROUNDING.0 * slope, LEFTOVER_ROUNDING.1 * slope);
        for _ in 0..MOST_CORRECTIONS {
            let pull = rows.precise_pull(scores);
            let fit = self.basis.solve(&pull);
            let correction = rows.times(&fit);
            axpy(-1.0, &correction, scores);
            // A correction this small, in the lightest row too, leaves less still.
            if dot(&pull, &fit).abs().sqrt() <= rounding && largest(&correction) <= 1e3 * rounding {
                return true;
            }
        }
        false
    }

    /// The objective of the user's coefficients. A loss that ignores the intercept is given the one that suits it.
    pub fn evaluate(&self, mut coef: Vec<f64>) -> Result<Evaluation> {
        let (given, mass) = (self.basis.given, self.basis.census.mass);
        let residuals = given.precise_residuals(&coef);
        let table = Table { x: &[], width: 0, column_major: false, y: &residuals, weights: given.dense.weights };
        let (mut objective, shift) = match self.loss {
            Loss::Check(_) | Loss::Deviation { .. } => {
                let (centre, totals) = (Centre { x: Vec::new(), y: 0.0 }, OnceCell::new());
                let reading = Reader::new(&table, &centre, mass, &totals, self.loss).read(vec![vec![0.0]])?;
                (reading.support().loss(), reading.support().shift())
            }
            Loss::Squares => {
                let mut total = Sum::default();
                residuals.iter().enumerate().for_each(|(i, r)| total.add(0.5 * table.weight(i) / mass * r * r));
                (total, 0.0)
            }
        };
        coef[0] += shift;
        objective.add(self.basis.penalty.value(&coef[1..]));
        Ok(Evaluation { coef, objective })
    }

    pub fn verdict(&self, answer: &Evaluation, bound: LowerBound, tol: f64) -> Verdict {
        let is_covered = self.basis.redundant.iter().all(|j| answer.coef[j + 1] == 0.0)
            && self.basis.feasible.contains(&answer.coef[1..]);
        let objective = answer.objective.value().max(0.0);
        let distance = if is_covered { answer.objective.minus(bound.0) } else { objective };
        Verdict::new(objective, distance, &self.rounding, is_covered, tol)
    }
}

/// The factor by which a score lies beyond an interval that allows no others.
fn excess(interval: &Interval, score: f64) -> f64 {
    if interval.curvature > 0.0 {
        return 0.0;
    }
    (score / (interval.high + SCORE_ROUNDING)).max(score / (interval.low - SCORE_ROUNDING))
}

/// The factor by which scores with a mean of zero lie beyond those of a deviation with this `tail`.
///
/// Rows with a share `t` of the weight may together pull by `G(t / tail) - t`. The highest scores are the test.
fn rank_excess(scores: &[f64], shares: &[f64], tail: f64) -> f64 {
    let order = descending(scores);
    let worst = |rows: &mut dyn Iterator<Item = &u32>, sign: f64, limit: &dyn Fn(f64) -> f64| {
        let (mut share, mut pull, mut worst) = (Sum::default(), Sum::default(), 0.0f64);
        for row in rows.map(|&row| row as usize) {
            share.add(shares[row]);
            pull.add(sign * shares[row] * scores[row]);
            // The other half is summed from its own end, where the limit does not vanish in rounding error.
            if share.value() > 0.6 {
                break;
            }
            worst = worst.max(pull.value() / limit(share.value()));
        }
        worst
    };
    let above = |share: f64| rank_integral(share / tail) - share;
    let below = |share: f64| {
        // The share of the tail that lies among the lowest rows, and `1 - G` of the rest, without cancellation.
        let reach = ((share - (1.0 - tail)) / tail).max(0.0);
        share - (reach + (1.0 - reach) * (-reach).ln_1p())
    };
    worst(&mut order.iter(), 1.0, &above).max(worst(&mut order.iter().rev(), -1.0, &below))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::control::Control;
    use crate::objective::Penalty;
    use crate::sparse::SparseTable;
    use crate::table::arbitrary;

    /// Two labels of three rows each. Their medians are 2 and 20, and the least mean check loss is 33 / 12.
    fn with_basis(test: impl Fn(&SparseBasis)) {
        let y = [1.0, 2.0, 4.0, 10.0, 20.0, 40.0];
        let dense = Table { x: &[], width: 0, column_major: false, y: &y, weights: None };
        let (starts, columns, values) = (&[0, 0, 0, 0, 1, 2, 3], &[0; 3], &[1.0; 3]);
        let table = SparseTable { dense, starts, columns, values, sparse_width: 1 };
        test(&SparseBasis::new(&table, &Penalty::new(vec![0.0], vec![0.0]), &Control::UNLIMITED).unwrap());
    }

    #[test]
    fn the_right_scores_prove_the_optimum_and_no_other_fit() {
        with_basis(|basis| {
            let median = Loss::quantile(0.5);
            let checker = SparseChecker::new(basis, &median);
            let bound = checker.bound(vec![-0.5, 0.0, 0.5, -0.5, 0.0, 0.5], &[0.0; 2]);
            let verdict = |coef: Vec<f64>| checker.verdict(&checker.evaluate(coef).unwrap(), bound, 1e-9);
            assert!(verdict(vec![2.0, 18.0]).is_optimal());
            assert!(!verdict(vec![2.0, 18.000001]).is_optimal());
        });
    }

    #[test]
    fn no_scores_give_a_bound_above_an_objective() {
        with_basis(|basis| {
            let losses = [0.0, 0.3, 0.9].map(|level| Loss::Deviation { level });
            for loss in losses.into_iter().chain([Loss::quantile(0.5), Loss::Squares]) {
                let checker = SparseChecker::new(basis, &loss);
                let objectives = (0..400).map(|k| checker.evaluate(vec![2.0, 0.1 * f64::from(k)]).unwrap().objective);
                let least = objectives.map(Sum::value).fold(f64::INFINITY, f64::min);
                let bounds = (0..2000).map(|seed| {
                    let scores = (0..6).map(|row| (arbitrary(6 * seed + row) - 1.5) * 20.0).collect();
                    checker.bound(scores, &[0.0; 2]).0.value()
                });
                let best = bounds.fold(0.0, f64::max);
                assert!(0.5 * least < best && best <= least * (1.0 + 1e-14), "{loss:?}: {best} against {least}");
            }
        });
    }
}
