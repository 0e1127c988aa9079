//! The passes over the rows that standard errors take. None keeps a number for each row and term.

mod block;
mod tally;

pub use tally::{Scores, Tally};

use crate::linalg::{MOST_UNROLLED, Matrix, axpy, dot, lane_sum};
use crate::parallel::{blocks, fill_ranges, map, map_ranges};
use crate::sparse::SparseTable;
use crate::table::{BLOCK, Centre, Table};
use block::Block;
use multiversion::multiversion;
use std::ops::Range;

/// Sums for each group are kept apart for at most this many parts of the rows, and only if a part has this many rows
/// for each sum. The parts do not depend on the number of threads, so neither does the rounding.
const MOST_PARTS: usize = 16;
const ROWS_A_SUM: usize = 4;
const LEAST_PART: usize = 1 << 14;

/// The columns `[1, dense - centre, sparse]`.
pub struct Columns<'a> {
    pub dense: Table<'a>,
    pub centre: Centre,
    pub sparse: Option<SparseTable<'a>>,
}

/// Each row's group, from 0 to `count - 1`.
#[derive(Clone, Copy)]
pub struct Groups<'a> {
    pub codes: &'a [i64],
    pub count: usize,
}

impl Columns<'_> {
    pub fn width(&self) -> usize {
        1 + self.dense.width + self.sparse.map_or(0, |sparse| sparse.sparse_width)
    }

    /// Each row times `coef`.
    pub fn fitted(&self, coef: &[f64], out: &mut [f64]) {
        let (dense, of_sparse) = coef.split_at(1 + self.dense.width);
        fill_ranges(out, self.dense.width, |range, out| {
            for (rows, out) in blocks(range, BLOCK).zip(out.chunks_mut(BLOCK)) {
                self.dense.fitted(rows.clone(), &self.centre, dense, out);
                let Some(sparse) = &self.sparse else { continue };
                let product = |row| sparse.entries(row).map(|(column, value)| value * of_sparse[column]).sum::<f64>();
                out.iter_mut().zip(rows).for_each(|(out, row)| *out += product(row));
            }
        });
    }

    /// The squared length of each row times the transpose of `matrix`.
    pub fn squared_lengths(&self, matrix: &Matrix, out: &mut [f64]) {
        fill_ranges(out, self.dense.width, |range, out| squared_lengths(self, matrix, range, out));
    }

    /// The Gram matrix of the one and the dense columns. No factor may be negative.
    pub fn gram(&self, factors: &[f64]) -> Matrix {
        let size = 1 + self.dense.width;
        let parts = map_ranges(self.dense.len(), size.min(16), |range| gram(self, factors, range).data);
        Matrix { rows: size, cols: size, data: added(parts, size * size) }
    }

    /// For each group, or else for all rows, the sum of the rows times their factors.
    pub fn sums(&self, factors: &[f64], groups: Option<Groups>) -> Matrix {
        let (rows, cols) = (groups.map_or(1, |groups| groups.count), self.width());
        let parts =
            self.in_parts(rows * cols.div_ceil(1 + self.dense.width), |range| sums(self, factors, groups, range));
        Matrix { rows, cols, data: added(parts, rows * cols) }
    }

    /// `task` on a few ranges of rows, for a task that keeps this many sums.
    fn in_parts<T: Send>(&self, sums: usize, task: impl Fn(Range<usize>) -> T + Sync) -> Vec<T> {
        let len = self.dense.len();
        let parts = (len / (ROWS_A_SUM * sums).max(LEAST_PART)).clamp(1, MOST_PARTS);
        map(parts, |part| task(part * len / parts..(part + 1) * len / parts))
    }
}

fn added(parts: impl IntoIterator<Item = Vec<f64>>, len: usize) -> Vec<f64> {
    let total = parts.into_iter().reduce(|mut total, part| {
        axpy(1.0, &part, &mut total);
        total
    });
    total.unwrap_or_else(|| vec![0.0; len])
}

#[multiversion(targets("x86_64+avx2+fma"))]
fn squared_lengths(columns: &Columns, matrix: &Matrix, mut range: Range<usize>, out: &mut [f64]) {
    let (mut block, mut products) = (Block::new(columns), [0.0; BLOCK]);
    for out in out.chunks_mut(BLOCK) {
        block.advance(&mut range, |_| true);
        out.fill(0.0);
        for term in 0..matrix.rows {
            block.times(&matrix[term], &mut products);
            out.iter_mut().zip(&products).for_each(|(out, product)| *out += product * product);
        }
    }
}

#[multiversion(targets("x86_64+avx2+fma"))]
fn gram(columns: &Columns, factors: &[f64], mut range: Range<usize>) -> Matrix {
    let size = 1 + columns.dense.width;
    let (mut block, mut gram) = (Block::new(columns), Matrix::zeros(size, size));
    let mut weighted = Matrix::zeros(size, BLOCK);
    while block.advance(&mut range, |row| factors[row] != 0.0) {
        let factors = block.gather(factors);
        for j in 0..size {
            weighted[j].iter_mut().zip(&block.dense[j]).zip(&factors).for_each(|((out, x), factor)| *out = factor * x);
        }
        // A general product spends more on packing so few columns than on multiplying them.
        if size > MOST_UNROLLED {
            gram.add_product(weighted.view(), block.dense.view().transpose());
            continue;
        }
        for i in 0..size {
            for j in 0..=i {
                gram[i][j] += dot(&weighted[i], &block.dense[j]);
                gram[j][i] = gram[i][j];
            }
        }
    }
    gram
}

fn sums(columns: &Columns, factors: &[f64], groups: Option<Groups>, range: Range<usize>) -> Vec<f64> {
    let (dense, dense_end) = (&columns.dense, 1 + columns.dense.width);
    let mut sums = Matrix::zeros(groups.map_or(1, |groups| groups.count), columns.width());
    if groups.is_none() {
        for rows in blocks(range.clone(), BLOCK) {
            dense.accumulate(rows.clone(), &columns.centre, &factors[rows.clone()], &mut sums[0][1..dense_end]);
            sums[0][0] += lane_sum(rows.len(), |k| factors[rows.start + k]);
        }
    }
    for row in range.filter(|&row| (groups.is_some() || columns.sparse.is_some()) && factors[row] != 0.0) {
        let own = &mut sums[groups.map_or(0, |groups| groups.codes[row] as usize)];
        if groups.is_some() {
            let centred = dense.row(row).zip(&columns.centre.x).map(|(x, centre)| x - centre);
            own.iter_mut().zip([1.0].into_iter().chain(centred)).for_each(|(sum, x)| *sum += factors[row] * x);
        }
        if let Some(sparse) = &columns.sparse {
            sparse.entries(row).for_each(|(column, value)| own[dense_end + column] += factors[row] * value);
        }
    }
    sums.data
}
