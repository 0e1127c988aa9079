//! The elastic-net penalty, as a function of the whitened point.

use super::design::Coordinates;
use super::kinks::Kinks;
use crate::linalg::{Matrix, axpy, dot, scaled};

/// `sum_j l1[j] |slope_j| + l2[j] slope_j^2 / 2`, on the columns as given.
#[derive(Clone, Debug, Default)]
pub struct Penalty {
    pub l1: Vec<f64>,
    pub l2: Vec<f64>,
}

impl Penalty {
    pub fn is_zero(&self) -> bool {
        self.l1.iter().chain(&self.l2).all(|weight| *weight == 0.0)
    }

    pub fn value(&self, slopes: &[f64]) -> f64 {
        let lasso: f64 = self.l1.iter().zip(slopes).map(|(l1, b)| l1 * b.abs()).sum();
        lasso + self.l2.iter().zip(slopes).map(|(l2, b)| 0.5 * l2 * b * b).sum::<f64>()
    }
}

pub struct WhitenedPenalty {
    /// The lasso is `sum capacity |row . point|`, with rows of unit length.
    pub lasso: Kinks,
    pub ridge: Option<Matrix>,
}

impl WhitenedPenalty {
    pub fn new(penalty: &Penalty, coordinates: &Coordinates, node_weights: &[f64]) -> Self {
        let Coordinates { layout, map } = coordinates;
        let mut out = Self { lasso: Kinks::new(*layout), ridge: None };
        for (j, (l1, l2)) in penalty.l1.iter().zip(&penalty.l2).enumerate() {
            let row = &map[j + 1];
            let length = dot(row, row).sqrt();
            // A shared slope is the same at every node, and the nodes' weights sum to one.
            let shared = row[..layout.free].iter().all(|entry| *entry == 0.0);
            for (node, weight) in (if shared { &[1.0] } else { node_weights }).iter().enumerate() {
                if *l1 > 0.0 && length > 0.0 {
                    out.lasso.push(node, scaled(1.0 / length, row), 0.0, weight * l1 * length);
                }
                if *l2 > 0.0 {
                    let full = layout.expand(node, row);
                    let ridge = out.ridge.get_or_insert_with(|| Matrix::zeros(layout.size(), layout.size()));
                    ridge.add_outer(&scaled(weight * l2, &full), &full);
                }
            }
        }
        out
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
        let pairs = self.lasso.products(point).into_iter().zip(self.lasso.products(direction));
        pairs.zip(&self.lasso.capacities).map(|((b, change), l1)| l1 * b.signum() * change).sum()
    }

    /// Add the lasso at `point` to a local model, in which `lift` places each short row.
    pub fn add_kinks(
        &self,
        point: &[f64],
        gradient: &mut [f64],
        kinks: &mut Kinks,
        lift: impl Fn(usize, Vec<f64>) -> (usize, Vec<f64>),
    ) {
        for (i, slope) in self.lasso.products(point).into_iter().enumerate() {
            let (side, capacity) = (slope.signum(), self.lasso.capacities[i]);
            self.lasso.add_row(i, side * capacity, &mut gradient[..point.len()]);
            let (node, row) = lift(self.lasso.nodes[i], scaled(-side, &self.lasso.rows[i]));
            kinks.push(node, row, slope.abs(), 2.0 * capacity);
        }
    }
}
