//! Each row's *target*, the score that it would like, and the rows whose scores follow theirs.

use std::ops::Range;

/// The targets `from - length * fall`.
#[derive(Clone, Copy)]
pub struct Targets<'a> {
    pub from: &'a [f64],
    pub fall: &'a [f64],
    pub length: f64,
    /// Rows that are within this distance of being active count as near.
    pub reach: f64,
}

impl Targets<'_> {
    #[inline(always)]
    pub fn at(&self, row: usize) -> f64 {
        self.from[row] - self.length * self.fall[row]
    }

    #[inline(always)]
    pub fn over(&self, rows: Range<usize>) -> impl Iterator<Item = f64> {
        self.from[rows.clone()].iter().zip(&self.fall[rows]).map(|(from, fall)| from - self.length * fall)
    }
}

/// The rows whose scores follow their targets, which give the problem its curvature.
#[derive(Default)]
pub struct Active {
    /// Each row, with the rate at which it follows.
    pub rows: Vec<(u32, f64)>,
    /// The stretches of those rows whose scores have a fixed total.
    pub pools: Vec<Range<usize>>,
    /// Rows that are nearly active, each with how far its target would have to move.
    pub near: Vec<(u32, f64)>,
}
