//! A few rows, turned so that each column is contiguous. Loops then run along the rows, and vectorise at any width.

use super::Columns;
use crate::linalg::{Matrix, prefetch, unrolled};
use crate::table::BLOCK;
use std::ops::Range;

/// Sums that stay in registers while the columns go by.
const RUN: usize = 32;

/// A value for each row of a block. Those beyond its end are zero, or are multiplied by one that is.
pub(super) type Values = [f64; BLOCK];

pub(super) struct Block<'a> {
    columns: &'a Columns<'a>,
    pub rows: Vec<usize>,
    /// A row for the one and for each centred dense column.
    pub dense: Matrix,
}

impl<'a> Block<'a> {
    pub fn new(columns: &'a Columns) -> Self {
        let mut dense = Matrix::zeros(1 + columns.dense.width, BLOCK);
        dense[0].fill(1.0);
        Self { columns, rows: Vec::with_capacity(BLOCK), dense }
    }

    /// Take the next rows that are wanted from `left`. False if there were none.
    #[inline(always)]
    pub fn advance(&mut self, left: &mut Range<usize>, is_wanted: impl Fn(usize) -> bool) -> bool {
        let table = &self.columns.dense;
        self.rows.clear();
        while self.rows.len() < BLOCK && left.start < left.end {
            let end = left.end.min(left.start + BLOCK - self.rows.len());
            if (left.start..end).fold(true, |all, row| all & is_wanted(row)) {
                self.rows.extend(left.start..end);
            } else {
                self.rows.extend((left.start..end).filter(|&row| is_wanted(row)));
            }
            left.start = end;
        }
        if let Some(rows) = self.consecutive() {
            let (width, centre) = (table.width, &self.columns.centre.x);
            let out: &mut [Values] = self.dense.data[BLOCK..].as_chunks_mut().0;
            if table.column_major {
                for (j, (out, centre)) in out.iter_mut().zip(centre).enumerate() {
                    out.iter_mut()
                        .zip(&table.x[j * table.len()..][rows.clone()])
                        .for_each(|(out, x)| *out = x - centre);
                }
            } else {
                let x = &table.x[rows.start * width..rows.end * width];
                unrolled!(width, turn(x, &centre[..width], &mut out[..width]));
            }
            return true;
        }
        let (along, across) = if table.column_major { (1, table.len()) } else { (table.width, 1) };
        if !table.column_major {
            self.rows.iter().for_each(|row| prefetch(table.x, row * along, table.width));
        }
        for (j, centre) in self.columns.centre.x.iter().enumerate() {
            let (out, x) = (&mut self.dense[j + 1], &table.x[j * across..]);
            out.iter_mut().zip(&self.rows).for_each(|(out, row)| *out = x[row * along] - centre);
        }
        !self.rows.is_empty()
    }

    /// The rows, if they fill the block and follow each other.
    #[inline(always)]
    fn consecutive(&self) -> Option<Range<usize>> {
        let (first, last) = (*self.rows.first()?, *self.rows.get(BLOCK - 1)?);
        (last - first == BLOCK - 1).then_some(first..last + 1)
    }

    /// These rows' own of a value for each row of the table.
    #[inline(always)]
    pub fn gather(&self, values: &[f64]) -> Values {
        let mut out = [0.0; BLOCK];
        match self.consecutive() {
            Some(rows) => out.copy_from_slice(&values[rows]),
            None => out.iter_mut().zip(&self.rows).for_each(|(out, &row)| *out = values[row]),
        }
        out
    }

    /// Each row times `coef`.
    #[inline(always)]
    pub fn times(&self, coef: &[f64], out: &mut Values) {
        let (of_dense, of_sparse) = coef.split_at(self.dense.rows);
        for (run, out) in out.as_chunks_mut::<RUN>().0.iter_mut().enumerate() {
            let mut sums = [0.0; RUN];
            for (column, factor) in self.dense.data.as_chunks::<BLOCK>().0.iter().zip(of_dense) {
                let values = &column.as_chunks::<RUN>().0[run];
                for k in 0..RUN {
                    sums[k] += factor * values[k];
                }
            }
            *out = sums;
        }
        if let Some(sparse) = &self.columns.sparse {
            for (out, &row) in out.iter_mut().zip(&self.rows) {
                sparse.entries(row).for_each(|(column, value)| *out += value * of_sparse[column]);
            }
        }
    }
}

/// A whole block of consecutive rows, centred, as columns.
#[inline(always)]
fn turn(x: &[f64], centre: &[f64], out: &mut [Values]) {
    let width = centre.len();
    for run in 0..BLOCK / 4 {
        let rows = &x[4 * run * width..][..4 * width];
        prefetch(x, (4 * run + BLOCK) * width, 4 * width);
        for j in 0..width {
            for k in 0..4 {
                out[j][4 * run + k] = rows[k * width + j] - centre[j];
            }
        }
    }
}
