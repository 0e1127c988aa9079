//! Weighted rows with a sparse part and a dense one. Their coefficients are the sparse columns' and then the dense.

use crate::linalg::{Matrix, Sum, axpy, dot, prefetch, unrolled};
use crate::parallel::{self, blocks, map_ranges};
use crate::table::BLOCK;
use multiversion::multiversion;
use std::ops::Range;

/// How many rows of a list are asked for ahead of their turn: about as many as memory takes to answer.
const LOOK_AHEAD: usize = 8;

#[derive(Clone)]
pub struct SparseRows {
    starts: Vec<usize>,
    columns: Vec<u32>,
    values: Vec<f64>,
    pub sparse_width: usize,
    pub dense: Matrix,
    pub weights: Vec<f64>,
}

impl SparseRows {
    /// No rows yet, and room for `len` of them.
    pub fn new(sparse_width: usize, dense_width: usize, len: usize) -> Self {
        let mut starts = Vec::with_capacity(len + 1);
        starts.push(0);
        let dense = Matrix { rows: 0, cols: dense_width, data: Vec::with_capacity(len * dense_width) };
        let (columns, values, weights) = (Vec::with_capacity(len), Vec::with_capacity(len), Vec::with_capacity(len));
        Self { starts, columns, values, sparse_width, dense, weights }
    }

    /// The columns of `entries` must rise.
    #[inline(always)]
    pub fn push(
        &mut self,
        entries: impl IntoIterator<Item = (usize, f64)>,
        dense: impl IntoIterator<Item = f64>,
        weight: f64,
    ) {
        for (column, value) in entries {
            self.columns.push(column as u32);
            self.values.push(value);
        }
        self.starts.push(self.columns.len());
        self.dense.push(dense);
        self.weights.push(weight);
    }

    pub fn len(&self) -> usize {
        self.weights.len()
    }

    pub fn is_empty(&self) -> bool {
        self.weights.is_empty()
    }

    pub fn width(&self) -> usize {
        self.sparse_width + self.dense.cols
    }

    #[inline(always)]
    pub fn entries(&self, row: usize) -> impl ExactSizeIterator<Item = (usize, f64)> + Clone {
        let span = self.starts[row]..self.starts[row + 1];
        self.columns[span.clone()].iter().map(|&column| column as usize).zip(self.values[span].iter().copied())
    }

    /// Ask for the rows that come a little after `place` in a list, since the hardware cannot guess them.
    #[inline(always)]
    fn prefetch_after(&self, listed: &[(u32, f64)], place: usize) {
        if let Some(&(far, _)) = listed.get(place + 2 * LOOK_AHEAD) {
            let (far, start) = (far as usize, self.starts[listed[place + LOOK_AHEAD].0 as usize]);
            prefetch(&self.starts, far, 1);
            prefetch(&self.weights, far, 1);
            prefetch(&self.dense.data, far * self.dense.cols, self.dense.cols + 7);
            prefetch(&self.columns, start, 1);
            prefetch(&self.values, start, 1);
        }
    }

    /// Copies of some rows, each with its weight multiplied by a factor.
    pub fn gather(&self, listed: &[(u32, f64)]) -> Self {
        let mut parts = map_ranges(listed.len(), 1, |places| {
            // The first part has room for the others.
            let room = if places.start == 0 { listed.len() } else { places.len() };
            let mut out = Self::new(self.sparse_width, self.dense.cols, room);
            for place in places {
                self.prefetch_after(listed, place);
                let (row, factor) = (listed[place].0 as usize, listed[place].1);
                out.push(self.entries(row), self.dense[row].iter().copied(), factor * self.weights[row]);
            }
            out
        })
        .into_iter();
        let mut all = parts.next().unwrap_or_else(|| Self::new(self.sparse_width, self.dense.cols, 0));
        parts.for_each(|part| all.append(part));
        all
    }

    fn append(&mut self, other: Self) {
        let offset = self.columns.len();
        self.starts.extend(other.starts[1..].iter().map(|start| start + offset));
        self.columns.extend(other.columns);
        self.values.extend(other.values);
        self.dense.data.extend(other.dense.data);
        self.dense.rows += other.dense.rows;
        self.weights.extend(other.weights);
    }

    /// Add some rows to `out`, each times its weight and a factor.
    pub fn add_listed(&self, listed: &[(u32, f64)], out: &mut [f64]) {
        let parts = map_ranges(listed.len(), 1, |places| {
            let mut sums = vec![0.0; self.width()];
            for place in places {
                self.prefetch_after(listed, place);
                let (row, factor) = (listed[place].0 as usize, listed[place].1);
                self.add_row(row, factor * self.weights[row], &mut sums);
            }
            sums
        });
        parts.iter().for_each(|sums| axpy(1.0, sums, out));
    }

    /// One row's fitted value.
    #[inline(always)]
    pub fn dot(&self, row: usize, coef: &[f64]) -> f64 {
        let dense = dot(&self.dense[row], &coef[self.sparse_width..]);
        self.entries(row).fold(dense, |sum, (column, value)| sum + value * coef[column])
    }

    /// Each row's fitted value.
    pub fn times(&self, coef: &[f64]) -> Vec<f64> {
        let mut out = vec![0.0; self.len()];
        self.times_into(coef, &mut out);
        out
    }

    pub fn times_into(&self, coef: &[f64], out: &mut [f64]) {
        parallel::fill_ranges(out, 1 + self.dense.cols, |rows, out| fitted(self, rows, coef, out));
    }

    /// Each row's response less its fitted value.
    pub fn residuals_into(&self, responses: &[f64], coef: &[f64], out: &mut [f64]) {
        parallel::fill_ranges(out, 1 + self.dense.cols, |rows, out| {
            fitted(self, rows.clone(), coef, out);
            out.iter_mut().zip(&responses[rows]).for_each(|(out, response)| *out = response - *out);
        });
    }

    /// Add `factor` times a row, without its weight, to `out`.
    #[inline(always)]
    pub fn add_row(&self, row: usize, factor: f64, out: &mut [f64]) {
        self.entries(row).for_each(|(column, value)| out[column] += factor * value);
        axpy(factor, &self.dense[row], &mut out[self.sparse_width..]);
    }

    /// The sum of the rows, each times its weight and its score.
    pub fn pull(&self, scores: &[f64]) -> Vec<f64> {
        let mut sums = vec![0.0; self.width()];
        pull(self, 0..self.len(), scores, &mut sums);
        sums
    }

    /// As `pull`, with no more rounding error for many rows than for a few.
    pub fn precise_pull(&self, scores: &[f64]) -> Vec<f64> {
        // Each part has a sum for every column, so the parts must be long.
        let parts = map_ranges(self.len(), 1, |rows| {
            let mut sums = vec![Sum::default(); self.width()];
            precise_pull(self, rows, scores, &mut sums);
            sums
        });
        let total = |column: usize| {
            let mut total = Sum::default();
            parts.iter().for_each(|part| total.add_sum(part[column]));
            total.value()
        };
        (0..self.width()).map(total).collect()
    }

    /// The rows times `combinations`, which has a row for each of their columns, in twice the working precision.
    pub fn precise_product(&self, combinations: &Matrix) -> Matrix {
        let parts = map_ranges(self.len(), self.dense.cols, |rows| precise_product(self, rows, combinations));
        Matrix { rows: self.len(), cols: combinations.cols, data: parts.concat() }
    }
}

#[multiversion(targets("x86_64+avx2+fma"))]
fn fitted(table: &SparseRows, rows: Range<usize>, coef: &[f64], out: &mut [f64]) {
    let (width, dense_coef) = (table.dense.cols, &coef[table.sparse_width..]);
    unrolled!(width, {
        for (row, out) in rows.zip(out) {
            prefetch(&table.dense.data, (row + BLOCK / 2) * width, width);
            *out = dot(&table.dense.data[row * width..][..width], dense_coef);
            for entry in table.starts[row]..table.starts[row + 1] {
                *out += table.values[entry] * coef[table.columns[entry] as usize];
            }
        }
    })
}

#[multiversion(targets("x86_64+avx2+fma"))]
fn pull(table: &SparseRows, rows: Range<usize>, scores: &[f64], sums: &mut [f64]) {
    let (width, (sparse_sums, dense_sums)) = (table.dense.cols, sums.split_at_mut(table.sparse_width));
    unrolled!(width, {
        for row in rows {
            let factor = table.weights[row] * scores[row];
            table.entries(row).for_each(|(column, value)| sparse_sums[column] += factor * value);
            axpy(factor, &table.dense.data[row * width..][..width], &mut dense_sums[..width]);
        }
    })
}

#[multiversion(targets("x86_64+avx2+fma"))]
fn precise_pull(table: &SparseRows, rows: Range<usize>, scores: &[f64], sums: &mut [Sum]) {
    let (sparse_sums, dense_sums) = sums.split_at_mut(table.sparse_width);
    let mut block_sums = vec![0.0; table.dense.cols];
    for block in blocks(rows, BLOCK / 8) {
        for row in block {
            let factor = table.weights[row] * scores[row];
            table.entries(row).for_each(|(column, value)| sparse_sums[column].add(factor * value));
            axpy(factor, &table.dense[row], &mut block_sums);
        }
        dense_sums.iter_mut().zip(&mut block_sums).for_each(|(sum, part)| sum.add(std::mem::take(part)));
    }
}

#[multiversion(targets("x86_64+avx2+fma"))]
fn precise_product(table: &SparseRows, rows: Range<usize>, combinations: &Matrix) -> Vec<f64> {
    let mut out = Vec::with_capacity(rows.len() * combinations.cols);
    let mut sums = vec![Sum::default(); combinations.cols];
    for row in rows {
        let dense = table.dense[row].iter().enumerate().map(|(k, value)| (table.sparse_width + k, *value));
        for (column, value) in table.entries(row).chain(dense) {
            for (sum, factor) in sums.iter_mut().zip(&combinations[column]) {
                sum.add_scaled(value, (*factor).into());
            }
        }
        out.extend(sums.iter_mut().map(|sum| std::mem::take(sum).value()));
    }
    out
}
