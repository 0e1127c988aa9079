//! The elastic-net penalty, as a function of the whitened point.

use super::design::Coordinates;
use crate::basis::Basis;
use crate::dense;
use crate::kinks::{Kinks, Layout};
use crate::linalg::{Matrix, axpy, dot, scaled};

/// The penalty on one slope: `lasso |t| + ridge t^2 / 2`, where `t = row . point`.
pub struct Term {
    pub node: usize,
    /// Of length one.
    pub row: Vec<f64>,
    pub lasso: f64,
    pub ridge: f64,
    column: usize,
    /// Whether all nodes have this slope in common.
    shared: bool,
    /// A multiplier of `t` is this many times the checker's multiplier of the slope.
    unit: f64,
}

pub struct WhitenedPenalty {
    pub terms: Vec<Term>,
    /// The lasso of all terms, as `sum capacity |row . point|`, and their ridge, as its Hessian.
    pub lasso: Kinks,
    pub ridge: Option<Matrix>,
    layout: Layout,
    width: usize,
}

impl WhitenedPenalty {
    pub fn new(basis: &Basis, coordinates: &Coordinates, node_weights: &[f64]) -> Self {
        let (layout, penalty, mut terms) = (coordinates.layout, basis.penalty, Vec::new());
        for (column, (&l1, &l2)) in penalty.l1.iter().zip(&penalty.l2).enumerate() {
            let row = &basis.factor.whitening[column + 1][coordinates.skipped..];
            let length = if l1 + l2 > 0.0 { dense::length(row) } else { 0.0 };
            // A shared slope is the same at every node, and the nodes' weights sum to one.
            let shared = basis.shared[column + 1];
            for (node, weight) in (if shared { &[1.0] } else { node_weights }).iter().enumerate() {
                if length > 0.0 {
                    let (unit, row) = (weight * length, scaled(1.0 / length, row));
                    terms.push(Term { node, row, lasso: unit * l1, ridge: unit * l2 * length, column, shared, unit });
                }
            }
        }
        let (mut lasso, mut roots) = (Kinks::new(layout), Matrix::zeros(0, layout.size()));
        for term in &terms {
            if term.lasso > 0.0 {
                lasso.push(term.node, term.row.iter().copied(), 0.0, term.lasso);
            }
            if term.ridge > 0.0 {
                roots.push(scaled(term.ridge.sqrt(), &layout.expand(term.node, &term.row)));
            }
        }
        let ridge = (roots.rows > 0).then(|| Matrix::product(roots.view().transpose(), roots.view()));
        Self { terms, lasso, ridge, layout, width: penalty.l1.len() }
    }

    pub fn has_lasso(&self) -> bool {
        !self.lasso.nodes.is_empty()
    }

    /// `gradient` with the ridge's added.
    pub fn smooth_gradient(&self, point: &[f64], gradient: &[f64]) -> Vec<f64> {
        let mut total = gradient.to_vec();
        if let Some(ridge) = &self.ridge {
            axpy(1.0, &ridge.times(point), &mut total);
        }
        total
    }

    pub fn lasso_value(&self, point: &[f64]) -> f64 {
        self.lasso.products(point).iter().zip(&self.lasso.capacities).map(|(b, l1)| l1 * b.abs()).sum()
    }

    pub fn lasso_slope(&self, point: &[f64], direction: &[f64]) -> f64 {
        let signs: Vec<f64> = self.lasso.products(point).iter().zip(&self.lasso.capacities).map(signed).collect();
        dot(&signs, &self.lasso.products(direction))
    }

    /// Each term's `t` at a point.
    pub fn positions(&self, point: &[f64]) -> Vec<f64> {
        self.terms.iter().map(|term| self.layout.dot(term.node, &term.row, point)).collect()
    }

    /// From a multiplier for each term to the checker's: one for each node and given slope.
    pub fn by_slope(&self, multipliers: &[f64]) -> Vec<Vec<f64>> {
        let mut out = vec![vec![0.0; self.width]; self.layout.nodes];
        for (term, multiplier) in self.terms.iter().zip(multipliers) {
            let nodes = if term.shared { 0..self.layout.nodes } else { term.node..term.node + 1 };
            out[nodes].iter_mut().for_each(|slopes| slopes[term.column] = multiplier / term.unit);
        }
        out
    }
}

fn signed((side, size): (&f64, &f64)) -> f64 {
    size.copysign(*side)
}
