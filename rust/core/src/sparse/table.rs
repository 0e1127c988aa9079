//! The user's rows. Their coefficients are the intercept, the dense columns' slopes, and then the sparse columns'.

use crate::linalg::Sum;
use crate::merge::{distinct_by, has_repeats, row_hash};
use crate::parallel::map_ranges;
use crate::table::Table;
use std::ops::Range;

/// A table with further columns, as compressed rows. A label is one entry, whose column is its code.
#[derive(Clone, Copy)]
pub struct SparseTable<'a> {
    pub dense: Table<'a>,
    /// Where each row's entries begin, and where the last one's end. Within a row, the columns rise.
    pub starts: &'a [i64],
    pub columns: &'a [i32],
    pub values: &'a [f64],
    pub sparse_width: usize,
}

impl<'a> SparseTable<'a> {
    /// Whether the arrays are as described, so that no index can be out of bounds.
    pub fn is_valid(&self) -> bool {
        let is_in_order = |row: usize| self.columns[self.span(row)].is_sorted_by(|a, b| a < b);
        self.starts.len() == self.dense.len() + 1
            && self.starts.is_sorted()
            && (self.starts[0], self.starts[self.dense.len()]) == (0, self.columns.len() as i64)
            && self.columns.len() == self.values.len()
            && self.columns.iter().all(|&column| (0..self.sparse_width as i64).contains(&column.into()))
            && (0..self.dense.len()).all(is_in_order)
    }

    pub fn width(&self) -> usize {
        self.dense.width + self.sparse_width
    }

    #[inline(always)]
    fn span(&self, row: usize) -> Range<usize> {
        self.starts[row] as usize..self.starts[row + 1] as usize
    }

    /// A row's sparse columns, counted from zero, and their values.
    #[inline(always)]
    pub fn entries(&self, row: usize) -> impl Iterator<Item = (usize, f64)> + use<'a> {
        let columns = self.columns[self.span(row)].iter().map(|&column| column as usize);
        columns.zip(self.values[self.span(row)].iter().copied())
    }

    /// The rows that have weight, each with that weight. Equal rows become one.
    pub fn distinct_rows(&self) -> Vec<(usize, f64)> {
        let dense = &self.dense;
        let live = (0..dense.len()).map(|row| (row, dense.weight(row))).filter(|(_, weight)| *weight > 0.0);
        if !has_repeats(dense) {
            return live.collect();
        }
        let sparse = |row: usize| self.entries(row).flat_map(|(column, value)| [column as f64, value]);
        let values = |row: usize| dense.row(row).chain([dense.y[row]]).chain(sparse(row));
        distinct_by(live, |row| row_hash(values(row)), |a, b| values(a).eq(values(b)))
    }

    /// The residuals of `coef`, from products in twice the working precision.
    pub fn precise_residuals(&self, coef: &[f64]) -> Vec<f64> {
        map_ranges(self.dense.len(), self.dense.width, |rows| precise_residuals(self, rows, coef)).concat()
    }
}

#[multiversion::multiversion(targets("x86_64+avx2+fma"))]
fn precise_residuals(table: &SparseTable, rows: Range<usize>, coef: &[f64]) -> Vec<f64> {
    let (dense_slopes, sparse_slopes) = coef[1..].split_at(table.dense.width);
    let mut residuals = Vec::with_capacity(rows.len());
    for row in rows {
        let mut fitted = Sum::from(coef[0]);
        for (value, slope) in table.dense.row(row).zip(dense_slopes) {
            fitted.add_scaled(*slope, value.into());
        }
        for (column, value) in table.entries(row) {
            fitted.add_scaled(sparse_slopes[column], value.into());
        }
        residuals.push(Sum::from(table.dense.y[row]).minus(fitted));
    }
    residuals
}
