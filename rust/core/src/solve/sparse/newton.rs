//! One round of the method of multipliers: Newton's method on the objective, smoothed around some scores.
//!
//! Each row's target is its score at the start of the round plus `sharpness` times its residual. Its score
//! is the nearest that the loss allows. The smoothed objective is least where the scores pull on no column.

use super::damping::Damping;
use super::scores::{Gap, Projection, ScoreSet};
use super::targets::{Active, Targets};
use crate::control::{Error, Result};
use crate::factor::sparse::Cholesky;
use crate::linalg::{axpy, dot, largest, moved};
use crate::objective::Loss;
use crate::parallel::{fill_ranges, map_ranges};
use crate::sparse::{SparseBasis, SparseRows};

/// A pivot below this share of its diagonal is rounding error, and its column takes no step.
const LEAST_PIVOT: f64 = 1e-14;

/// Conjugate gradients stop when the squared residual has fallen to this share. The next step mends the rest.
const SOLVED: f64 = 1e-3;
const MOST_GRADIENT_STEPS: usize = 500;

/// A line search ends where the slope is this share of what it was, or after so many trials.
const FLAT: f64 = 0.25;
const MOST_TRIALS: usize = 40;

pub struct Newton<'a> {
    basis: &'a SparseBasis<'a>,
    set: ScoreSet<'a>,
    pub coef: Vec<f64>,
    sharpness: f64,
    pub scores: Vec<f64>,
    /// The scores at the start of the round, and the mean square of their changes since.
    anchors: Vec<f64>,
    squared_movement: f64,
    targets: Vec<f64>,
    /// By how much the latest step, at full length, lowers each target.
    fall: Vec<f64>,
    /// The scores' pull on each column, and their least-squares fit.
    pull: Vec<f64>,
    fit: Vec<f64>,
    active: Active,
    damping: Damping,
}

impl<'a> Newton<'a> {
    /// `scale` is the size of the residuals at `coef`.
    pub fn new(basis: &'a SparseBasis<'a>, loss: &Loss, coef: Vec<f64>, scale: f64) -> Self {
        let zeros = || vec![0.0; basis.rows.len()];
        Self {
            basis,
            set: ScoreSet::new(basis, loss),
            pull: vec![0.0; coef.len()],
            fit: vec![0.0; coef.len()],
            coef,
            sharpness: 0.0,
            scores: zeros(),
            anchors: zeros(),
            squared_movement: 0.0,
            targets: zeros(),
            fall: zeros(),
            active: Active::default(),
            damping: Damping::new(&basis.rows, loss, scale),
        }
    }

    /// Begin a round around the current scores. `residuals` are those of the current coefficients.
    pub fn begin_round(&mut self, residuals: &[f64], sharpness: f64) {
        self.sharpness = sharpness;
        self.squared_movement = 0.0;
        fill_ranges(&mut self.anchors, 1, |rows, anchors| anchors.copy_from_slice(&self.scores[rows]));
        fill_ranges(&mut self.targets, 1, |rows, targets| {
            targets.copy_from_slice(&self.scores[rows.clone()]);
            axpy(sharpness, &residuals[rows], targets);
        });
        let projection = self.project(0.0);
        self.adopt(projection);
    }

    /// Begin a round around the current scores that is less sharp by `factor`.
    pub fn soften(&mut self, factor: f64) {
        let residual = |(target, anchor): (&f64, &f64)| (target - anchor) / self.sharpness;
        let residuals: Vec<f64> = self.targets.iter().zip(&self.anchors).map(residual).collect();
        self.begin_round(&residuals, self.sharpness / factor);
    }

    /// Shed the rounding error that the pull has gathered from its updates.
    pub fn refresh(&mut self) {
        self.pull = self.basis.rows.precise_pull(&self.scores);
        self.fit = self.basis.solve(&self.pull);
    }

    pub fn gap(&self, residuals: &[f64]) -> Gap {
        self.set.gap(residuals, &self.scores)
    }

    /// The root mean square of the change in the scores that would cancel their pull.
    pub fn imbalance(&self) -> f64 {
        dot(&self.pull, &self.fit).max(0.0).sqrt()
    }

    /// The largest such change in any row.
    pub fn worst_imbalance(&self) -> f64 {
        largest(&self.basis.rows.times(&self.fit))
    }

    /// The root mean square of the scores' changes in this round.
    pub fn movement(&self) -> f64 {
        self.squared_movement.max(0.0).sqrt()
    }

    /// Take one step. False if rounding error allows none.
    pub fn step(&mut self) -> Result<bool> {
        let direction = match self.direction() {
            Err(Error::NotFinite) => return Ok(false),
            direction => direction?,
        };
        let slope = dot(&self.pull, &direction);
        if slope.is_nan() || slope <= 0.0 {
            return Ok(false);
        }
        self.basis.rows.times_into(&direction, &mut self.fall);
        let Some((length, projection)) = self.line_search(slope) else { return Ok(false) };
        axpy(length / self.sharpness, &direction, &mut self.coef);
        fill_ranges(&mut self.targets, 1, |rows, targets| axpy(-length, &self.fall[rows], targets));
        self.adopt(projection);
        self.damping.learn(length);
        Ok(true)
    }

    fn project(&self, length: f64) -> Projection {
        self.set.project(
            Targets { from: &self.targets, fall: &self.fall, length, reach: self.damping.reach },
            &self.scores,
            self.sharpness,
        )
    }

    fn adopt(&mut self, mut projection: Projection) {
        for (row, score) in &mut projection.changes {
            let (row, new) = (*row as usize, *score);
            let old = std::mem::replace(&mut self.scores[row], new);
            *score -= old;
            self.squared_movement += self.basis.rows.weights[row] * (new - old) * (new + old - 2.0 * self.anchors[row]);
        }
        self.basis.rows.add_listed(&projection.changes, &mut self.pull);
        (self.active, self.fit) = (projection.into_active(), self.basis.solve(&self.pull));
    }

    /// The damped Newton step, times the sharpness.
    fn direction(&mut self) -> Result<Vec<f64>> {
        let imbalance = self.imbalance();
        let near = self.active.near.iter().map(|&(row, _)| (row, 1.0));
        let mut rows = self.basis.rows.gather(&self.active.rows.iter().copied().chain(near).collect::<Vec<_>>());
        let diagonal = self.damping.damp(&mut rows, &self.active.near, &self.fit, imbalance, self.sharpness);
        let factor = self.basis.factor_some(&rows, &diagonal, LEAST_PIVOT)?;
        Ok(if self.active.pools.is_empty() { factor.solve(&self.pull) } else { self.with_pools(&rows, &factor) })
    }

    /// The step by conjugate gradients. The active rows come first among `rows`, whose Gram matrix has this `factor`.
    ///
    /// A whole pool moves at no cost, so the curvature is that matrix less a term for each pool. Those terms tie
    /// together labels that share no row, and would fill the factor.
    fn with_pools(&self, rows: &SparseRows, factor: &Cholesky) -> Vec<f64> {
        let (mut step, mut residual) = (vec![0.0; self.pull.len()], self.pull.clone());
        // The direction of search, and its product with the Gram matrix.
        let (mut search, mut product) = (factor.solve(&residual), residual.clone());
        let mut size = dot(&residual, &search);
        let enough = SOLVED * size;
        for _ in 0..MOST_GRADIENT_STEPS {
            let mut image = product.clone();
            for pool in &self.active.pools {
                let total: f64 = pool.clone().map(|row| rows.weights[row] * rows.dot(row, &search)).sum();
                let mean = total / rows.weights[pool.clone()].iter().sum::<f64>();
                pool.clone().for_each(|row| rows.add_row(row, -mean * rows.weights[row], &mut image));
            }
            let curvature = dot(&search, &image).max(LEAST_PIVOT * dot(&search, &product));
            if curvature.is_nan() || curvature <= 0.0 {
                break;
            }
            axpy(size / curvature, &search, &mut step);
            axpy(-size / curvature, &image, &mut residual);
            let preconditioned = factor.solve(&residual);
            let last_size = std::mem::replace(&mut size, dot(&residual, &preconditioned));
            if size <= enough {
                break;
            }
            search = moved(&preconditioned, size / last_size, &search);
            product = moved(&residual, size / last_size, &product);
        }
        step
    }

    /// A length near the lowest point along the step, on which the objective begins to fall at `slope`.
    fn line_search(&mut self, slope: f64) -> Option<(f64, Projection)> {
        let (mut short, mut long, mut length) = ((0.0, slope), None, 1.0);
        for _ in 0..MOST_TRIALS {
            let projection = self.project(length);
            let change = |&(row, score): &(u32, f64)| {
                let row = row as usize;
                self.basis.rows.weights[row] * (score - self.scores[row]) * self.fall[row]
            };
            let part = |places: std::ops::Range<usize>| projection.changes[places].iter().map(change).sum::<f64>();
            let left = slope + map_ranges(projection.changes.len(), 1, part).iter().sum::<f64>();
            if left.abs() <= FLAT * slope {
                return Some((length, projection));
            }
            if left > 0.0 {
                short = (length, left);
            } else {
                long = Some((length, left));
            }
            // The secant, kept away from both ends since the slope may turn at one kink.
            let between = |(end, fall): (f64, f64)| (end - short.0) * (short.1 / (short.1 - fall)).clamp(0.1, 0.9);
            length = long.map_or(3.0 * length, |long| short.0 + between(long));
        }
        None
    }
}
