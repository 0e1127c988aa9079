//! The kinks of a convex piecewise-linear function near a point.

use crate::linalg::{Matrix, axpy, dot};
use std::borrow::Cow;
use std::ops::Range;

/// Where a short row's entries fall among all variables.
///
/// The variables are `free` for each of `nodes` nodes, then `shared` common to all. A row touches
/// one node's and the shared ones.
#[derive(Clone, Copy, Debug)]
pub struct Layout {
    pub nodes: usize,
    pub free: usize,
    pub shared: usize,
}

impl Layout {
    pub fn dense(size: usize) -> Self {
        Self { nodes: 1, free: size, shared: 0 }
    }

    pub fn size(&self) -> usize {
        self.nodes * self.free + self.shared
    }

    pub fn width(&self) -> usize {
        self.free + self.shared
    }

    /// The entries of `full` that a row of `node` touches.
    pub fn pick(&self, node: usize, full: &[f64]) -> Vec<f64> {
        [&full[node * self.free..][..self.free], &full[self.nodes * self.free..]].concat()
    }

    #[inline]
    pub fn dot(&self, node: usize, row: &[f64], full: &[f64]) -> f64 {
        let (free, shared) = row.split_at(self.free);
        dot(free, &full[node * self.free..]) + dot(shared, &full[self.nodes * self.free..])
    }

    #[inline]
    pub fn add(&self, node: usize, factor: f64, row: &[f64], full: &mut [f64]) {
        let (free, shared) = row.split_at(self.free);
        axpy(factor, free, &mut full[node * self.free..]);
        axpy(factor, shared, &mut full[self.nodes * self.free..]);
    }

    /// The variables that a row of `node` touches.
    pub fn places(&self, node: usize) -> impl Iterator<Item = usize> + use<> {
        (node * self.free..(node + 1) * self.free).chain(self.nodes * self.free..self.size())
    }

    pub fn expand(&self, node: usize, row: &[f64]) -> Vec<f64> {
        let mut full = vec![0.0; self.size()];
        self.add(node, 1.0, row, &mut full);
        full
    }
}

/// The function `sum_i capacity_i * max(0, row_i . step - slack_i)`, with no negative slack.
#[derive(Clone, Debug)]
pub struct Kinks {
    pub layout: Layout,
    pub rows: Matrix,
    pub nodes: Vec<usize>,
    pub slacks: Vec<f64>,
    pub capacities: Vec<f64>,
}

impl Kinks {
    pub fn new(layout: Layout) -> Self {
        let rows = Matrix::zeros(0, layout.width());
        Self { layout, rows, nodes: Vec::new(), slacks: Vec::new(), capacities: Vec::new() }
    }

    pub fn push(&mut self, node: usize, row: impl IntoIterator<Item = f64>, slack: f64, capacity: f64) {
        self.rows.push(row);
        self.nodes.push(node);
        self.slacks.push(slack.max(0.0));
        self.capacities.push(capacity);
    }

    pub fn products(&self, step: &[f64]) -> Vec<f64> {
        if self.layout.nodes == 1 {
            return self.rows.times(step);
        }
        self.nodes.iter().enumerate().map(|(i, &node)| self.layout.dot(node, &self.rows[i], step)).collect()
    }

    pub fn add_row(&self, i: usize, factor: f64, full: &mut [f64]) {
        self.layout.add(self.nodes[i], factor, &self.rows[i], full);
    }

    /// The same kinks, with rows that span all the variables.
    pub fn with_dense_layout(&self) -> Cow<'_, Self> {
        if self.layout.nodes == 1 {
            return Cow::Borrowed(self);
        }
        let mut dense = Self::new(Layout::dense(self.layout.size()));
        (0..self.slacks.len()).for_each(|i| dense.push(0, self.full_row(i), self.slacks[i], self.capacities[i]));
        Cow::Owned(dense)
    }

    pub fn full_row(&self, i: usize) -> Vec<f64> {
        self.layout.expand(self.nodes[i], &self.rows[i])
    }
}

/// Consecutive kinks that are all measured from one free threshold `u`. Together they add
/// `min over u of budget u + factor sum_i capacity_i max(0, row_i . step - slack_i - u)`, and their slacks may have
/// either sign. Windows may overlap, and each of their kinks is then a *cell* in several of them.
#[derive(Clone, Debug)]
pub struct Window {
    pub rows: Range<usize>,
    pub factor: f64,
    pub budget: f64,
}

/// The solution of a program of kinks.
pub struct Minimum {
    pub step: Vec<f64>,
    /// How far the model can fall below its value at zero, from the dual solution alone.
    pub depth: f64,
    /// The dual solution: each kink's multiplier, and the step at which those cancel the gradient.
    pub amounts: Vec<f64>,
    pub balanced_at: Vec<f64>,
}
