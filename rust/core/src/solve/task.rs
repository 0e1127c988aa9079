//! The problem that one search solves, and what is known of the objective at a point.

use super::design::{Coordinates, Design};
use super::penalty::WhitenedPenalty;
use crate::control::Control;
use crate::linalg::Sum;
use crate::proof::{Checker, Reading, Support};
use std::rc::Rc;

/// The objective at a point. Values are measured from the search's `offset`.
#[derive(Clone)]
pub struct Visit {
    pub point: Vec<f64>,
    pub support: Rc<Support>,
    /// The value and gradient of the support.
    pub value: f64,
    pub gradient: Vec<f64>,
    total: f64,
}

impl Visit {
    /// An upper bound on the objective, which is exact but for binned passes.
    pub fn total(&self) -> f64 {
        self.total
    }
}

/// The state of the search, from which to judge whether listing the loss's kinks will pay.
pub struct Progress {
    /// The expected distance to the optimum, as a root mean square change of the fitted values.
    pub reach: f64,
    /// The absolute gap to be proven.
    pub target: f64,
    pub passes: usize,
    /// How many earlier lists fell short.
    pub failures: u32,
}

/// One fit's problem, and when to stop.
#[derive(Clone, Copy)]
pub struct Task<'a> {
    pub design: &'a Design<'a>,
    pub coordinates: &'a Coordinates,
    pub penalty: &'a WhitenedPenalty,
    pub checker: &'a Checker<'a>,
    pub tol: f64,
    /// An absolute gap that is allowed beside `tol`, for a search whose answer is only a step of another.
    pub roughness: f64,
    pub max_passes: usize,
    pub control: &'a Control<'a>,
}

impl Task<'_> {
    pub fn visit(&self, point: Vec<f64>, reading: &Reading, offset: Sum) -> Visit {
        let (support, mut gradient) = (reading.support().clone(), vec![0.0; point.len()]);
        for (node, sums) in support.sums().iter().enumerate() {
            self.coordinates.layout.add(node, -1.0, &self.coordinates.map.transpose_times(&sums.x), &mut gradient);
        }
        let slopes: Vec<_> = support.coefs().iter().map(|coef| self.design.basis.slopes(coef)).collect();
        let total =
            support.loss().minus(offset) + self.checker.penalty(&slopes) + self.checker.price_of_violations(&slopes);
        Visit { point, value: support.value().minus(offset), gradient, total, support }
    }
}
