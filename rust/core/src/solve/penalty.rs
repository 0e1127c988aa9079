//! The elastic-net penalty and the price of broken constraints, as a function of the whitened point.
//!
//! A constraint is a kink, as the lasso is, with a slope on its far side only. That slope is its *price*. Once every price
//! is above the constraint's multiplier, the least point meets all constraints: this is an exact penalty.

use super::design::Coordinates;
use crate::dense;
use crate::kinks::Layout;
use crate::linalg::{Matrix, axpy, scaled};
use crate::proof::{Checker, Multipliers};

/// What a term stands for, by its place among the columns or the constraints.
#[derive(Clone, Copy)]
enum Source {
    Slope(usize),
    Constraint(usize),
}

/// `max(low t, high t) + ridge t^2 / 2`, where `t = row . point - offset`.
pub struct Term {
    pub node: usize,
    /// Of length one.
    pub row: Vec<f64>,
    offset: f64,
    pub low: f64,
    pub high: f64,
    pub ridge: f64,
    source: Source,
    /// Whether all nodes have this term in common.
    shared: bool,
    /// A multiplier of `t` is this many times the checker's multiplier.
    unit: f64,
}

impl Term {
    pub fn is_kinked(&self) -> bool {
        self.low < self.high
    }

    /// The slope of the kink on the side of `position`.
    pub fn kink_slope(&self, position: f64) -> f64 {
        if position.is_sign_negative() { self.low } else { self.high }
    }
}

pub struct WhitenedPenalty {
    pub terms: Vec<Term>,
    /// The ridge of all terms, as its Hessian.
    pub ridge: Option<Matrix>,
    pub layout: Layout,
    no_multipliers: Multipliers,
}

impl WhitenedPenalty {
    pub fn new(checker: &Checker, coordinates: &Coordinates) -> Self {
        let (basis, node_weights) = (checker.basis, checker.reader.loss().node_weights());
        let (layout, penalty, mut terms) = (coordinates.layout, basis.penalty, Vec::new());
        let whitened = |column: usize| &basis.factor.whitening[column + 1][coordinates.skipped..];
        let mut add = |source, row: &[f64], shared: bool, [limit, low, high, ridge]: [f64; 4]| {
            let length = dense::length(row);
            // A shared slope is the same at every node, and the nodes' weights sum to one.
            for (node, weight) in (if shared { &[1.0] } else { &node_weights[..] }).iter().enumerate() {
                if length > 0.0 {
                    let (unit, row, offset) = (weight * length, scaled(1.0 / length, row), limit / length);
                    let (low, high, ridge) = (unit * low, unit * high, unit * ridge * length);
                    terms.push(Term { node, row, offset, low, high, ridge, source, shared, unit });
                }
            }
        };
        for (j, (l1, &l2)) in checker.lasso().zip(&penalty.l2).enumerate().filter(|(_, (l1, l2))| l1 + *l2 > 0.0) {
            add(Source::Slope(j), whitened(j), basis.shared[j + 1], [0.0, -l1, l1, l2]);
        }
        for (k, (constraint, price)) in penalty.constraints.list.iter().zip(&checker.prices).enumerate() {
            let mut row = vec![0.0; layout.width()];
            constraint.entries.iter().for_each(|&(j, factor)| axpy(factor, whitened(j), &mut row));
            let shared = constraint.entries.iter().all(|(j, _)| basis.shared[j + 1]);
            for (limit, low, high) in constraint.sides() {
                add(Source::Constraint(k), &row, shared, [limit, low * price, high * price, 0.0]);
            }
        }
        let mut roots = Matrix::zeros(0, layout.size());
        for term in terms.iter().filter(|term| term.ridge > 0.0) {
            roots.push(scaled(term.ridge.sqrt(), &layout.expand(term.node, &term.row)));
        }
        let ridge = (roots.rows > 0).then(|| Matrix::product(roots.view().transpose(), roots.view()));
        let (slopes, constraints) = (vec![0.0; penalty.l1.len()], vec![0.0; checker.prices.len()]);
        Self { terms, ridge, layout, no_multipliers: Multipliers { slopes, constraints } }
    }

    /// The terms of a lasso or a constraint.
    pub fn kinked(&self) -> impl Iterator<Item = &Term> {
        self.terms.iter().filter(|term| term.is_kinked())
    }

    pub fn has_kinks(&self) -> bool {
        self.kinked().next().is_some()
    }

    /// `gradient` with the ridge's added.
    pub fn smooth_gradient(&self, point: &[f64], gradient: &[f64]) -> Vec<f64> {
        let mut total = gradient.to_vec();
        if let Some(ridge) = &self.ridge {
            axpy(1.0, &ridge.times(point), &mut total);
        }
        total
    }

    /// A term's `t` at a point.
    pub fn position(&self, term: &Term, point: &[f64]) -> f64 {
        self.change(term, point) - term.offset
    }

    /// By how much a `step` changes a term's `t`.
    pub fn change(&self, term: &Term, step: &[f64]) -> f64 {
        self.layout.dot(term.node, &term.row, step)
    }

    /// The value of all terms without their ridge.
    pub fn kinked_value(&self, point: &[f64]) -> f64 {
        self.kinked().map(|term| (term, self.position(term, point))).map(|(term, t)| term.kink_slope(t) * t).sum()
    }

    /// The slope of that value along a `direction`.
    pub fn kinked_slope(&self, point: &[f64], direction: &[f64]) -> f64 {
        self.kinked().map(|term| term.kink_slope(self.position(term, point)) * self.change(term, direction)).sum()
    }

    /// From a multiplier for each term to the checker's, for each node.
    pub fn for_checker(&self, multipliers: &[f64]) -> Vec<Multipliers> {
        let mut out = vec![self.no_multipliers.clone(); self.layout.nodes];
        for (term, multiplier) in self.terms.iter().zip(multipliers) {
            for node in &mut out[if term.shared { 0..self.layout.nodes } else { term.node..term.node + 1 }] {
                match term.source {
                    Source::Slope(j) => node.slopes[j] = multiplier / term.unit,
                    Source::Constraint(k) => node.constraints[k] += multiplier / term.unit,
                }
            }
        }
        out
    }
}
