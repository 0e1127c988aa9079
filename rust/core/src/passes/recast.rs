//! Linear combinations of the columns, in twice the working precision.
//!
//! Nearly dependent columns cancel in their leading digits. Combined this way, what is left of them
//! is still right to its last digit.

use crate::linalg::{Matrix, Sum};
use crate::parallel::{blocks, map_ranges};
use crate::table::{BLOCK, OwnedTable, Table};
use std::ops::Range;

/// New rows from old. All coefficients are those of `[1, x - centre]`.
#[derive(Clone, Debug)]
pub struct Recast {
    pub centre: Vec<f64>,
    /// The fit that is subtracted from the response.
    pub fit: Vec<f64>,
    /// A row of coefficients for each new column.
    pub columns: Matrix,
}

impl Recast {
    /// No columns, and as the response the residuals of `coef`, which is for the uncentred columns.
    pub fn residuals(coef: &[f64]) -> Self {
        Self { centre: vec![0.0; coef.len() - 1], fit: coef.to_vec(), columns: Matrix::zeros(0, coef.len()) }
    }

    /// The `chosen` of `width` columns as they are.
    pub fn columns(chosen: &[usize], width: usize) -> Self {
        let mut columns = Matrix::zeros(chosen.len(), width + 1);
        chosen.iter().enumerate().for_each(|(k, &j)| columns[k][j + 1] = 1.0);
        Self { centre: vec![0.0; width], fit: vec![0.0; width + 1], columns }
    }

    pub(super) fn apply(&self, table: &Table) -> OwnedTable {
        let width = self.columns.rows;
        let parts = map_ranges(table.len(), table.width, |range| {
            let (x, y) = (Vec::with_capacity(range.len() * width), Vec::with_capacity(range.len()));
            let mut part = OwnedTable { x, width, y, weights: Vec::new() };
            let mut centred = vec![Block::ZERO; table.width];
            blocks(range, BLOCK).for_each(|rows| append_block(self, table, rows, &mut centred, &mut part));
            part
        });
        OwnedTable { weights: table.weights.unwrap_or_default().to_vec(), ..OwnedTable::concat(width, parts) }
    }
}

/// A block of [`Sum`]s, with their two parts apart so that loops over them vectorise.
#[derive(Clone)]
struct Block {
    highs: [f64; BLOCK],
    lows: [f64; BLOCK],
}

impl Block {
    const ZERO: Self = Self { highs: [0.0; BLOCK], lows: [0.0; BLOCK] };

    #[inline(always)]
    fn get(&self, i: usize) -> Sum {
        Sum { high: self.highs[i], low: self.lows[i] }
    }

    #[inline(always)]
    fn set(&mut self, i: usize, sum: Sum) {
        (self.highs[i], self.lows[i]) = (sum.high, sum.low);
    }

    #[inline(always)]
    fn combination(coef: &[f64], columns: &[Block], len: usize) -> Self {
        let mut out = Self { highs: [coef[0]; BLOCK], ..Self::ZERO };
        for (column, &slope) in columns.iter().zip(&coef[1..]).filter(|(_, slope)| **slope != 0.0) {
            for i in 0..len.min(BLOCK) {
                let mut sum = out.get(i);
                sum.add_scaled(slope, column.get(i));
                out.set(i, sum);
            }
        }
        out
    }
}

#[multiversion::multiversion(targets("x86_64+avx2+fma"))]
fn append_block(recast: &Recast, table: &Table, rows: Range<usize>, centred: &mut [Block], out: &mut OwnedTable) {
    let (len, width, first) = (rows.len(), out.width, out.x.len());
    for (i, row) in rows.clone().enumerate() {
        for ((column, x), centre) in centred.iter_mut().zip(table.row(row)).zip(&recast.centre) {
            let mut difference = Sum::from(x);
            difference.add(-centre);
            column.set(i, difference);
        }
    }
    let fitted = Block::combination(&recast.fit, centred, len);
    out.y.extend(table.y[rows].iter().enumerate().map(|(i, y)| Sum::from(*y).minus(fitted.get(i))));
    out.x.resize(first + len * width, 0.0);
    for k in 0..width {
        let column = Block::combination(&recast.columns[k], centred, len);
        (0..len).for_each(|i| out.x[first + i * width + k] = column.get(i).value());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn terms_that_cancel_leave_their_exact_difference() {
        // (2^30 + 1)^2 - 2^30 (2^30 + 2) = 1, which plain arithmetic rounds away.
        let big = 2f64.powi(30);
        let table = Table { x: &[big + 1.0, big + 2.0], width: 2, column_major: false, y: &[4.0], weights: None };
        assert_eq!(Recast::residuals(&[0.5, big + 1.0, -big]).apply(&table).y, [2.5]);
    }
}
