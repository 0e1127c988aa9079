//! The weighted Gram matrix of sparse rows, and its factor.

use super::SparseRows;
use crate::control::{Error, Result};
use crate::factor::sparse::{Cholesky, LowerTriangle, MOST_ENTRIES};
use crate::linalg::{Matrix, axpy};

/// The factor of the rows' Gram matrix with `diagonal` added, without the columns whose pivots are too small.
pub fn factor_gram(rows: &SparseRows, diagonal: &[f64], least_pivot: f64, like: Option<&Cholesky>) -> Result<Cholesky> {
    Cholesky::new(gram(rows, diagonal.to_vec())?, least_pivot, like)
}

fn gram(rows: &SparseRows, mut diagonal: Vec<f64>) -> Result<LowerTriangle> {
    let (sparse_width, width) = (rows.sparse_width, rows.width());
    // Every column's products with the dense ones.
    let mut border = Matrix::zeros(width, rows.dense.cols);
    for (row, weight) in rows.weights.iter().enumerate() {
        let dense = &rows.dense[row];
        for (column, value) in rows.entries(row) {
            diagonal[column] += weight * value * value;
            axpy(weight * value, dense, &mut border[column]);
        }
        dense.iter().enumerate().for_each(|(k, value)| axpy(weight * value, dense, &mut border[sparse_width + k]));
    }

    let by_column = ByColumn::new(rows);
    let mut matrix = LowerTriangle { starts: vec![0], rows: Vec::new(), values: Vec::new() };
    let (mut products, mut last_seen_in, mut met) = (vec![0.0; sparse_width], vec![usize::MAX; sparse_width], vec![]);
    for column in 0..sparse_width {
        for &(row, weighted) in by_column.rows_of(column) {
            for (later, value) in rows.entries(row).filter(|(other, _)| *other > column) {
                if std::mem::replace(&mut last_seen_in[later], column) != column {
                    met.push(later);
                }
                products[later] += weighted * value;
            }
        }
        met.sort_unstable();
        let sparse = met.drain(..).map(|later| (later, std::mem::take(&mut products[later])));
        let dense = (sparse_width..width).zip(border[column].iter().copied());
        push_column(&mut matrix, [(column, diagonal[column])].into_iter().chain(sparse).chain(dense))?;
    }
    for column in sparse_width..width {
        border[column][column - sparse_width] += diagonal[column];
        push_column(&mut matrix, (column..width).map(|later| (later, border[column][later - sparse_width])))?;
    }
    Ok(matrix)
}

fn push_column(matrix: &mut LowerTriangle, entries: impl Iterator<Item = (usize, f64)>) -> Result<()> {
    for (row, value) in entries {
        matrix.rows.push(row);
        matrix.values.push(value);
    }
    matrix.starts.push(matrix.rows.len());
    // Each entry has an index too, and faer makes a copy of both.
    if 4 * matrix.rows.len() > MOST_ENTRIES { Err(Error::TooEntangled) } else { Ok(()) }
}

/// For each sparse column, the rows in which a later one follows it, with its weighted value there.
struct ByColumn {
    starts: Vec<usize>,
    entries: Vec<(usize, f64)>,
}

impl ByColumn {
    fn new(rows: &SparseRows) -> Self {
        let followed = |row: usize| rows.entries(row).take(rows.entries(row).len().saturating_sub(1));
        let mut starts = vec![0; rows.sparse_width + 1];
        (0..rows.len()).flat_map(followed).for_each(|(column, _)| starts[column + 1] += 1);
        (0..rows.sparse_width).for_each(|column| starts[column + 1] += starts[column]);
        let (mut entries, mut next) = (vec![(0, 0.0); starts[rows.sparse_width]], starts.clone());
        for row in 0..if entries.is_empty() { 0 } else { rows.len() } {
            for (column, value) in followed(row) {
                entries[next[column]] = (row, rows.weights[row] * value);
                next[column] += 1;
            }
        }
        Self { starts, entries }
    }

    fn rows_of(&self, column: usize) -> &[(usize, f64)] {
        &self.entries[self.starts[column]..self.starts[column + 1]]
    }
}
