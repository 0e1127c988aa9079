//! The checker of proofs: the only code that can call a fit optimal. It knows nothing of the solvers.
//!
//! Each loss is `max q . (y - X b)` over a set `Q` of row weights. So for any `q` in `Q`, any
//! multipliers `s` of the penalty `P`, and every `b`,
//!
//! ```text
//! objective(b) >= q . y - P*(s) + (s - X'q) . b,
//! ```
//!
//! where `P*` is the convex conjugate. If the *leftover* `s - X'q` is zero, this is a lower bound on the
//! optimum. A [`Dual`] can only be built so that its `q` is in `Q`; this file checks the rest.
//!
//! Constraints `A b <= h` add `v . (A b - h)` for any multipliers `v >= 0`, which is at most zero wherever they hold.
//! So `s` gains `A'v`, and the bound falls by `h . v`. An answer that breaks a constraint is never optimal.

mod dual;
mod heaps;
mod reading;
mod sparse;
#[cfg(test)]
mod tests;
mod verdict;
mod windows;
mod working_set;

pub use dual::{Dual, Moves};
pub use heaps::Heaps;
pub use reading::{Reader, Reading, Support};
pub use sparse::{Evaluation, LowerBound, SparseChecker};
pub use verdict::Verdict;
pub use windows::{Threshold, Windows};
pub use working_set::WorkingSet;

use crate::basis::Basis;
use crate::control::Result;
use crate::factor::WELL_CONDITIONED;
use crate::linalg::{Sum, axpy, dot, moved};
use crate::objective::Loss;
use crate::passes::Recast;
use crate::table::Centre;
use std::cell::OnceCell;
use std::rc::Rc;
use verdict::{RESIDUAL_ROUNDING, Rounding, beyond};

/// The whitened leftover that counts as rounding error, against the loss's slope: what sums of
/// well-conditioned columns leave, and the most that is excused when that slope is faint.
const LEFTOVER_ROUNDING: (f64, f64) = (1e-11, 1e-8);

/// A leftover this small cannot be seen beside a row weight or a penalty of size one.
const LEFTOVER_FLOOR: f64 = 4e-15;

/// Columns that are well conditioned cannot make the terms of a loss this many times the size of the response.
const SWAMPING: f64 = 10.0 * WELL_CONDITIONED;

/// A linear function of the coefficients that lies below the objective everywhere.
pub struct Bound {
    /// `q . y - P*(s)`.
    constant: Sum,
    /// For each node, `X'q` for its working coefficients and `s` for its given slopes.
    pulls: Vec<Vec<f64>>,
    multipliers: Vec<Vec<f64>>,
    /// The length of the whitened leftover, beyond rounding error.
    leftover: f64,
    /// For each constraint, whether every node has a multiplier of it that is more than rounding error.
    leans_on: Vec<bool>,
}

/// One node's multipliers: of the penalty of each given slope, and of each constraint. A constraint's is positive for
/// its upper limit, and negative for its lower one.
#[derive(Clone, Default)]
pub struct Multipliers {
    pub slopes: Vec<f64>,
    pub constraints: Vec<f64>,
}

pub struct Checker<'a> {
    pub basis: &'a Basis<'a>,
    pub reader: Reader<'a>,
    node_weights: Vec<f64>,
    /// The loss's least slope, summed over the nodes and at the flattest node.
    slope: f64,
    flattest: f64,
    rounding: Rounding,
    /// What a search pays for each unit by which it breaks each constraint. No verdict depends on these prices.
    pub prices: Vec<f64>,
    /// The lasso is this many times that of the basis.
    lasso_factor: f64,
}

impl<'a> Checker<'a> {
    pub fn new(basis: &'a Basis<'a>, loss: &'a Loss) -> Self {
        let node_weights = loss.node_weights();
        let slopes: Vec<f64> =
            loss.least_slopes().iter().zip(&node_weights).map(|(slope, weight)| slope * weight).collect();
        let (slope, flattest) = (slopes.iter().sum::<f64>(), slopes.iter().copied().fold(1.0, f64::min));
        let rounding = Rounding::new(basis.census, &basis.feasible, basis.uncentred_condition(), slope);
        let reader = Reader::new(basis.rows(), &basis.centre, basis.census.mass, &basis.totals, loss);
        let prices = vec![0.0; basis.penalty.constraints.list.len()];
        Self { basis, reader, node_weights, slope, flattest, rounding, prices, lasso_factor: 1.0 }
    }

    /// Judge fits under a lasso that is `factor` times as heavy. A lighter one would need a basis of its own.
    pub fn with_heavier_lasso(self, factor: f64) -> Self {
        Self { lasso_factor: factor.max(1.0), ..self }
    }

    /// The weight of the lasso on each slope.
    pub fn lasso(&self) -> impl Iterator<Item = f64> {
        self.basis.penalty.l1.iter().map(|l1| l1 * self.lasso_factor)
    }

    /// Let a broken constraint cost `steepness` times as much as a residual of the same size would.
    pub fn with_steepness(mut self, steepness: f64) -> Self {
        for (price, constraint) in self.prices.iter_mut().zip(&self.basis.penalty.constraints.list) {
            let sensitivity = constraint.sensitivity(&self.basis.feasible.sizes);
            *price = if sensitivity > 0.0 { steepness * self.slope / sensitivity } else { 0.0 };
        }
        self
    }

    /// The distance from a `lower` bound that counts as rounding error. It does not depend on any answer.
    pub fn allowance(&self, lower: f64) -> f64 {
        self.rounding.allowance(lower)
    }

    /// The bound that every problem starts with: no objective is negative.
    pub fn zero_bound(&self) -> Bound {
        let (constant, leans_on) = (Sum::default(), vec![true; self.prices.len()]);
        Bound { constant, pulls: Vec::new(), multipliers: Vec::new(), leftover: 0.0, leans_on }
    }

    /// The bound from a dual point and each node's multipliers.
    pub fn bound(&self, dual: &Dual, multipliers: &[Multipliers]) -> Bound {
        let Basis { penalty, whitening, factor, free, .. } = self.basis;
        let mut bound = self.zero_bound();
        let Some(sums) = dual.sums(&self.reader) else { return bound };
        let rounding = LEFTOVER_FLOOR.clamp(LEFTOVER_ROUNDING.0 * self.slope, LEFTOVER_ROUNDING.1 * self.slope);
        let (mut free_squares, mut shared_leftover) = (0.0, vec![0.0; whitening.cols - free]);
        for (node, &weight) in self.node_weights.iter().enumerate() {
            let (sums, mut slopes) = (&sums[node], multipliers[node].slopes.clone());
            for ((s, l1), &l2) in slopes.iter_mut().zip(self.lasso()).zip(&penalty.l2) {
                // A lasso alone has no slope beyond `l1`; with a ridge, the excess has a price.
                if l2 > 0.0 {
                    bound.constant.add(-weight * (s.abs() - l1).max(0.0).powi(2) / (2.0 * l2));
                } else {
                    *s = s.clamp(-l1, l1);
                }
                *s *= weight;
            }
            for (k, constraint) in penalty.constraints.list.iter().enumerate() {
                let given = multipliers[node].constraints[k];
                let limit = if given > 0.0 { constraint.upper } else { constraint.lower };
                let multiplier = if limit.is_finite() { weight * given } else { 0.0 };
                if multiplier != 0.0 {
                    bound.constant.add_scaled(-multiplier, limit.into());
                    constraint.entries.iter().for_each(|&(j, factor)| slopes[j] += multiplier * factor);
                }
                let whitened = multiplier.abs() * constraint.sensitivity(&self.basis.feasible.sizes);
                bound.leans_on[k] &= constraint.is_equality() || whitened > rounding;
            }
            let of_penalty = factor.whitening.transpose_times(&[&[0.0], &slopes[..]].concat());
            let leftover = moved(&of_penalty, -1.0, &whitening.transpose_times(&sums.x));
            free_squares += dot(&leftover[..*free], &leftover);
            axpy(1.0, &leftover[*free..], &mut shared_leftover);
            bound.constant.add_scaled(1.0, sums.y);
            bound.pulls.push(sums.x.clone());
            bound.multipliers.push(slopes);
        }
        bound.leftover = beyond((free_squares + dot(&shared_leftover, &shared_leftover)).sqrt(), rounding);
        bound
    }

    /// The columns that the basis leaves out and on which the `bound` pulls harder than their lasso, each with the
    /// factor by which it does. Without any, the bound holds for all columns.
    pub fn overshoots(&self, bound: &Bound) -> Vec<(usize, f64)> {
        let factor =
            |j: usize| bound.pulls.iter().map(|pull| pull[j + 1].abs()).sum::<f64>() / self.basis.penalty.l1[j];
        let factors =
            self.basis.left_out.iter().map(|&j| (j, if factor(j).is_nan() { f64::INFINITY } else { factor(j) }));
        factors.filter(|(_, factor)| *factor > 1.0).collect()
    }

    /// The constraints that are pinned in the basis, but on which the `bound` does not lean.
    ///
    /// A step away from one is short in fitted values and long in whitened variables, so that what it gains could pass
    /// for rounding error. Only a multiplier rules that out.
    pub fn needless_pins(&self, bound: &Bound) -> Vec<usize> {
        self.basis.pinned.iter().copied().filter(|&k| !bound.leans_on[k]).collect()
    }

    /// The penalty of each node's given slopes.
    pub fn penalty(&self, slopes: &[Vec<f64>]) -> f64 {
        let of_node = |slopes: &[f64]| self.basis.penalty.value_with_lasso_times(self.lasso_factor, slopes);
        slopes.iter().zip(&self.node_weights).map(|(slopes, weight)| weight * of_node(slopes)).sum()
    }

    /// What a search pays for the constraints that each node's given slopes break.
    pub fn price_of_violations(&self, slopes: &[Vec<f64>]) -> f64 {
        let priced = || self.basis.penalty.constraints.list.iter().zip(&self.prices);
        let of_node = |slopes: &[f64]| priced().map(|(it, price)| price * it.excess(slopes).abs()).sum::<f64>();
        slopes.iter().zip(&self.node_weights).map(|(slopes, weight)| weight * of_node(slopes)).sum()
    }

    /// How far the objective at a point that has been read, with the price of its violations, can lie above the optimum.
    pub fn distance(&self, support: &Support, bound: &Bound) -> f64 {
        let slopes: Vec<_> = support.coefs().iter().map(|coef| self.basis.slopes(coef)).collect();
        let mut loss = support.loss();
        loss.add(self.price_of_violations(&slopes));
        self.above_bound(loss, support.coefs(), &slopes, bound)
    }

    fn above_bound(&self, mut objective: Sum, working: &[Vec<f64>], slopes: &[Vec<f64>], bound: &Bound) -> f64 {
        objective.add(self.penalty(slopes));
        let mut lower = bound.constant;
        for (node, (pull, multipliers)) in bound.pulls.iter().zip(&bound.multipliers).enumerate() {
            lower.add(dot(multipliers, &slopes[node]) - dot(pull, &working[node]));
        }
        if bound.leftover != 0.0 {
            lower.add(-bound.leftover * self.radius(objective.value()));
        }
        // `min` also turns a bound that is not a number into the bound of zero.
        objective.minus(lower).min(objective.value())
    }

    /// The longest whitened step between two points that both have this objective or less.
    ///
    /// The loss limits their mean absolute residuals, and so the change of any one row's fitted value.
    /// The penalty limits the change of the slopes. Constraints need not limit anything.
    fn radius(&self, objective: f64) -> f64 {
        if self.basis.rests_on_constraints {
            return f64::INFINITY;
        }
        let Basis { census, coverage, spread, .. } = self.basis;
        let size = objective.abs() / self.flattest;
        2.0 * size / (census.least_share() * coverage).sqrt() + (8.0 * size * spread.max(1.0)).sqrt()
    }

    /// Judge `coefs`, which are for the user's own columns. `recent` saves a pass if it was read at them.
    pub fn verdict(&self, coefs: &[Vec<f64>], bound: &Bound, recent: &Support, tol: f64) -> Result<Verdict> {
        let working: Vec<_> = coefs.iter().map(|coef| self.basis.to_working(coef)).collect();
        let slopes: Vec<_> = coefs.iter().map(|coef| coef[1..].to_vec()).collect();
        let (loss, doubt) = match self.drift(&working, recent) {
            Some(drift) => self.unless_swamped(recent, drift, coefs)?,
            None if self.basis.is_copy() => (self.precise_loss(coefs)?, 0.0),
            None => self.unless_swamped(self.reader.read(working.clone())?.support(), 0.0, coefs)?,
        };
        let objective = (loss.value() + self.penalty(&slopes)).max(0.0);
        let covered = self.basis.is_whole && self.needless_pins(bound).is_empty() && self.covers(coefs);
        let distance = if covered { self.above_bound(loss, &working, &slopes, bound) + doubt } else { objective };
        // A dual point that is shrunk towards zero gives at least that share of its bound.
        let overshoot = self.overshoots(bound).iter().fold(1.0, |most, (_, factor)| factor.max(most));
        let distance = distance + (objective - distance) * (1.0 - overshoot.recip());
        Ok(Verdict::new(objective, distance, &self.rounding, covered, tol))
    }

    /// The loss that a pass read, with its `doubt`. But a wild row that the basis's sample missed swamps the pass's
    /// sums, which may then give any loss, even a negative one. The loss is then read again, and their rounding doubted.
    fn unless_swamped(&self, support: &Support, doubt: f64, coefs: &[Vec<f64>]) -> Result<(Sum, f64)> {
        let Basis { census, spread, .. } = self.basis;
        let nodes = support.sums().iter().zip(support.coefs());
        let terms: f64 = nodes.flat_map(|(sums, coef)| sums.x.iter().zip(coef).map(|(sum, b)| (sum * b).abs())).sum();
        if terms <= SWAMPING * (census.response_size / census.mass + spread) {
            return Ok((support.loss(), doubt));
        }
        Ok((self.precise_loss(coefs)?, doubt + RESIDUAL_ROUNDING * terms))
    }

    /// Whether the answer is one that a bound speaks of: finite, feasible, zero on dropped columns, equal on shared ones.
    fn covers(&self, coefs: &[Vec<f64>]) -> bool {
        let dropped = self.basis.factor.redundant();
        let agrees = |coef: &Vec<f64>| (0..coef.len()).all(|j| !self.basis.shared[j] || coef[j] == coefs[0][j]);
        let is_clean =
            |coef: &Vec<f64>| coef.iter().all(|b| b.is_finite()) && dropped.iter().all(|j| coef[j + 1] == 0.0);
        let is_allowed = |coef: &Vec<f64>| agrees(coef) && is_clean(coef) && self.basis.feasible.contains(&coef[1..]);
        coefs.len() == self.node_weights.len() && coefs.iter().all(is_allowed)
    }

    /// How much the loss can differ from `recent`'s, if only rounding of the intercepts lies between them.
    fn drift(&self, working: &[Vec<f64>], recent: &Support) -> Option<f64> {
        let pairs = || working.iter().zip(recent.coefs());
        let drift = match self.reader.loss() {
            Loss::Check(_) => pairs().map(|(a, b)| (a[0] - b[0]).abs()).fold(0.0, f64::max),
            _ => 0.0,
        };
        let same_slopes = !self.basis.is_copy() && pairs().all(|(a, b)| a[1..] == b[1..]);
        let is_ours = recent.subject == self.reader.subject() && !recent.is_partial;
        (is_ours && same_slopes && drift <= 0.25 * self.allowance(0.0)).then_some(drift)
    }

    /// The loss of given coefficients on the user's own rows, from residuals in twice the working precision.
    fn precise_loss(&self, coefs: &[Vec<f64>]) -> Result<Sum> {
        let mut total = Sum::default();
        for (node, coef) in coefs.iter().enumerate() {
            let loss = match self.reader.loss() {
                Loss::Check(nodes) => Loss::Check(vec![nodes[node]]),
                deviation => deviation.clone(),
            };
            total.add_scaled(1.0, self.read_residuals(coef, &loss)?.loss());
        }
        Ok(total)
    }

    /// A pass over the residuals of one node's given coefficients, in twice the working precision.
    pub fn read_residuals(&self, coef: &[f64], loss: &Loss) -> Result<Rc<Support>> {
        let (centre, totals) = (Centre { x: Vec::new(), y: 0.0 }, OnceCell::new());
        let residuals = self.basis.given.recast(Recast::residuals(coef))?;
        Ok(Reader::new(&*residuals, &centre, self.basis.census.mass, &totals, loss).read(vec![vec![0.0]])?.support)
    }
}
