//! The record of a search: every support seen, the best point, and the best proven bound.

use super::design::{Coordinates, Design};
use super::kinks::Kinks;
use super::loss::{Loss, Progress};
use super::penalty::{Penalty, WhitenedPenalty};
use super::simplex::{self, Minimum, Model};
use super::{Settings, Solution};
use crate::control::{Control, Error, Result};
use crate::linalg::{Matrix, Sum, dot, moved, norm};

/// The objective at a point. Values are measured from the search's `offset`.
#[derive(Clone, Default)]
pub struct Visit {
    pub point: Vec<f64>,
    pub coefs: Vec<Vec<f64>>,
    /// The value and gradient of the loss's support.
    pub value: f64,
    pub gradient: Vec<f64>,
    pub penalty: f64,
    excess: f64,
    shift: f64,
}

impl Visit {
    /// An upper bound on the objective, which is exact but for binned passes.
    pub fn total(&self) -> f64 {
        self.value + self.excess + self.penalty
    }
}

pub struct Search<'a> {
    loss: &'a mut dyn Loss,
    pub design: &'a Design,
    pub coordinates: &'a Coordinates,
    node_weights: &'a [f64],
    raw_penalty: &'a Penalty,
    pub penalty: WhitenedPenalty,
    settings: &'a Settings,
    control: &'a Control<'a>,
    /// Subtracted from every value, so that a huge response does not swamp their differences.
    offset: f64,
    pub passes: usize,
    pub visits: Vec<Visit>,
    pub best: Visit,
    bound: f64,
    pub failures: u32,
}

impl<'a> Search<'a> {
    pub fn new(
        loss: &'a mut dyn Loss,
        (design, coordinates): (&'a Design, &'a Coordinates),
        node_weights: &'a [f64],
        settings: &'a Settings,
        control: &'a Control<'a>,
    ) -> Self {
        Self {
            loss,
            design,
            coordinates,
            node_weights,
            raw_penalty: &settings.penalty,
            penalty: WhitenedPenalty::new(&settings.penalty, coordinates, node_weights),
            settings,
            control,
            offset: 0.0,
            passes: 0,
            visits: Vec::new(),
            best: Visit::default(),
            bound: 0.0,
            failures: 0,
        }
    }

    pub fn visit(&mut self, point: Vec<f64>) -> Result<Visit> {
        let visit = self.evaluate(self.coordinates.coefs(&point), point)?;
        if self.passes == 1 || visit.total() < self.best.total() {
            self.best = visit.clone();
        }
        self.visits.push(Visit { coefs: Vec::new(), ..visit.clone() });
        Ok(visit)
    }

    fn evaluate(&mut self, coefs: Vec<Vec<f64>>, point: Vec<f64>) -> Result<Visit> {
        let support = self.loss.support(&coefs)?;
        let (mut height, mut fitted, mut gradient) = (Sum::default(), 0.0, vec![0.0; point.len()]);
        for (node, (sums, coef)) in support.nodes.iter().zip(&coefs).enumerate() {
            height.add_scaled(1.0, sums.y);
            fitted += dot(&sums.x, coef);
            self.coordinates.layout.add(node, -1.0, &self.coordinates.map.transpose_times(&sums.x), &mut gradient);
        }
        if self.passes == 0 {
            // No loss is negative, so zero is the first bound.
            (self.offset, self.bound) = (height.high, -height.high);
        }
        self.passes += 1;
        let value = (height.high - self.offset) + height.low - fitted;
        let penalty = coefs.iter().zip(self.node_weights).map(|(c, w)| w * self.raw_penalty.value(&c[1..])).sum();
        if !value.is_finite() {
            return Err(Error::NotFinite);
        }
        Ok(Visit { point, coefs, value, gradient, penalty, excess: support.excess, shift: support.shift })
    }

    fn objective(&self) -> f64 {
        (self.offset + self.best.total()).max(0.0)
    }

    /// The rounding error of a value: it grows with the terms that the fitted values are made of.
    pub fn rounding(&self) -> f64 {
        let size = |coef: &Vec<f64>| coef.iter().zip(&self.design.sizes).map(|(b, size)| b.abs() * size).sum();
        8.0 * f64::EPSILON * (self.best.coefs.iter().map(size).fold(0.0, f64::max) + self.design.scale)
    }

    /// The absolute gap to prove. An outlier can inflate the objective, so the residuals' scale counts too.
    pub fn target(&self) -> f64 {
        self.settings.tol * self.objective().min(3.0 * self.design.scale) + self.rounding()
    }

    pub fn gap(&self) -> f64 {
        self.best.total() - self.bound
    }

    pub fn is_proven(&self) -> bool {
        self.gap() <= self.target()
    }

    pub fn may_continue(&self) -> Result<bool> {
        Ok(self.control.may_continue()? && self.passes < self.settings.max_iter)
    }

    pub fn solve_model(&self, gradient: &[f64], curvature: Option<&Matrix>, kinks: &Kinks) -> Result<Option<Minimum>> {
        let jitter = (1e-3 * self.target()).min(1e-12 * self.design.scale).max(0.1 * self.rounding());
        simplex::minimise(&Model { gradient, curvature, kinks, jitter }, self.control)
    }

    /// Record what `minimum` proves, of a model that lies below the objective and is `value` at zero.
    pub fn raise_bound(&mut self, value: f64, minimum: &Minimum) {
        let allowance = minimum.leftover * (self.design.scale + norm(&minimum.step));
        self.bound = self.bound.max(value - minimum.depth - allowance);
    }

    /// Try to finish from the latest visit with the loss's own kinks. False if it lists none yet.
    pub fn try_local_model(&mut self, latest: &Visit, mut reach: f64) -> Result<bool> {
        let mut here = latest.clone();
        for attempt in 0.. {
            let progress = Progress { reach, target: self.target(), passes: self.passes, failures: self.failures };
            let Some(local) = self.loss.local_model(&here.coefs, &progress)? else { return Ok(attempt > 0) };
            let rows = Matrix::product(local.kinks.rows.view(), self.coordinates.map.view());
            let mut kinks = Kinks { layout: self.coordinates.layout, rows, ..local.kinks };
            let mut gradient = self.penalty.smooth_gradient(&here.point, &here.gradient);
            self.penalty.add_kinks(&here.point, &mut gradient, &mut kinks, |node, row| (node, row));
            let gap_before = self.gap();
            self.failures += 1;
            let Some(minimum) = self.solve_model(&gradient, self.penalty.ridge.as_ref(), &kinks)? else {
                break;
            };
            self.raise_bound(here.value + here.penalty, &minimum);
            if (self.is_proven() && !local.exact && !self.penalty.has_lasso()) || !self.may_continue()? {
                break;
            }
            reach *= if local.exact { 0.0 } else { 0.2 };
            here = self.visit(moved(&here.point, 1.0, &minimum.step))?;
            if self.is_proven() {
                self.prefer(here);
                break;
            }
            if here.total() > self.best.total() || self.gap() > 0.5 * gap_before {
                break;
            }
        }
        Ok(true)
    }

    /// Make `visit` the answer if the proof covers it too and it is no worse but for rounding.
    pub fn prefer(&mut self, visit: Visit) {
        if visit.total() <= (self.best.total() + self.rounding()).min(self.bound + self.target()) {
            self.best = visit;
        }
    }

    /// Set to exactly zero the lasso slopes that are zero within the tolerance.
    fn snap_zeros(&mut self) -> Result<()> {
        for share in [1e-7, 1e-11] {
            let mut coefs = self.best.coefs.clone();
            let least = share * self.design.scale + self.rounding();
            for coef in &mut coefs {
                let slopes = coef.iter_mut().zip(&self.design.sizes).skip(1).zip(&self.raw_penalty.l1);
                slopes
                    .filter(|((b, size), l1)| **l1 > 0.0 && b.abs() * **size <= least)
                    .for_each(|((b, _), _)| *b = 0.0);
            }
            if coefs == self.best.coefs {
                break;
            }
            let visit = self.evaluate(coefs, self.best.point.clone())?;
            if visit.total() <= (self.bound + self.target()).max(self.best.total() + self.rounding()) {
                self.best = visit;
                break;
            }
        }
        Ok(())
    }

    /// The best point, and the solution in the data's own units.
    pub fn finish(mut self) -> Result<(Vec<f64>, Solution)> {
        let passes = self.passes;
        if self.penalty.has_lasso() {
            self.snap_zeros()?;
        }
        let (objective, unexplained) = (self.objective(), (self.gap() - self.rounding()).max(0.0));
        let gap = if unexplained > 0.0 { (unexplained / objective).min(1.0) } else { 0.0 };
        let converged = self.is_proven();
        let Visit { mut coefs, shift, point, .. } = self.best;
        let centre = &self.design.centre;
        for coef in &mut coefs {
            coef[0] = (coef[0] + shift - dot(&centre.x, &coef[1..])) + centre.y;
        }
        Ok((point, Solution { coefs, objective, gap, passes, converged }))
    }
}
