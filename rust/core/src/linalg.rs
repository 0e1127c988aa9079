//! Compensated sums, vector kernels, and a row-major matrix with its products.

use std::ops::{Index, IndexMut, Range};

/// A sum that keeps its rounding error, so that one huge term does not hide the rest.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sum {
    pub high: f64,
    pub low: f64,
}

impl From<f64> for Sum {
    #[inline(always)]
    fn from(high: f64) -> Self {
        Self { high, low: 0.0 }
    }
}

impl Sum {
    #[inline(always)]
    pub fn add(&mut self, term: f64) {
        let total = self.high + term;
        let part = total - self.high;
        self.low += (self.high - (total - part)) + (term - part);
        self.high = total;
    }

    #[inline(always)]
    pub fn add_sum(&mut self, other: Sum) {
        self.add(other.high);
        self.low += other.low;
    }

    /// Add `factor * other`, keeping the rounding error of the product too.
    #[inline(always)]
    pub fn add_scaled(&mut self, factor: f64, other: Sum) {
        let product = factor * other.high;
        self.add(product);
        self.low += factor.mul_add(other.high, -product) + factor * other.low;
    }

    /// `self - other`, right to the last digit even when the two nearly cancel.
    pub fn minus(mut self, other: Sum) -> f64 {
        self.add(-other.high);
        self.high + (self.low - other.low)
    }

    #[inline(always)]
    pub fn value(self) -> f64 {
        self.high + self.low
    }
}

/// The widest rows whose loops are unrolled.
pub const MOST_UNROLLED: usize = 12;

/// Call `$body` with `$width` as a constant when it is small, so that inner loops unroll.
macro_rules! unrolled {
    ($width:ident, $body:expr) => {
        unrolled!($width, $body, 1 2 3 4 5 6 7 8 9 10 11 12)
    };
    ($width:ident, $body:expr, $($n:literal)*) => {
        match $width {
            $($n => { let $width = $n; $body })*
            _ => $body,
        }
    };
}
pub(crate) use unrolled;

/// Ask for `values[from..from + count]` to be cached; the range may run past the end.
///
/// The hardware's own prefetcher stops at each page, which leaves a core well short of its bandwidth.
#[inline(always)]
pub fn prefetch<T>(values: &[T], from: usize, count: usize) {
    #[cfg(target_arch = "x86_64")]
    for k in (0..count).step_by(8) {
        use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
        // SAFETY: a prefetch reads nothing, so any address will do.
        unsafe { _mm_prefetch::<_MM_HINT_T1>(values.as_ptr().wrapping_add(from + k).cast()) };
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = (values, from, count);
}

/// The sum of `term(0..len)` in eight fixed lanes: it vectorises, and rounds alike on every CPU.
#[inline(always)]
pub fn lane_sum(len: usize, term: impl Fn(usize) -> f64) -> f64 {
    let mut lanes = [0.0; 8];
    for chunk in 0..len / 8 {
        for (k, lane) in lanes.iter_mut().enumerate() {
            *lane += term(8 * chunk + k);
        }
    }
    let [a, b, c, d, e, f, g, h] = lanes;
    let whole = if len < 8 { -0.0 } else { ((a + e) + (c + g)) + ((b + f) + (d + h)) };
    (len / 8 * 8..len).fold(whole, |sum, i| sum + term(i))
}

#[inline(always)]
pub fn dot(a: &[f64], b: &[f64]) -> f64 {
    let b = &b[..a.len()];
    // SAFETY: `lane_sum` stays below the length that both slices have.
    lane_sum(a.len(), |i| unsafe { a.get_unchecked(i) * b.get_unchecked(i) })
}

/// `sum (x - centre) * b`, with `centre(i)` read once for each element.
#[inline(always)]
pub fn centred_dot(x: &[f64], centre: impl Fn(usize) -> f64, b: &[f64]) -> f64 {
    let b = &b[..x.len()];
    // SAFETY: `lane_sum` stays below the length that both slices have.
    lane_sum(x.len(), |i| unsafe { (x.get_unchecked(i) - centre(i)) * b.get_unchecked(i) })
}

/// Each `exp(x)` to within a few units in the last place, in a loop that vectorises and rounds alike on every CPU.
#[multiversion::multiversion(targets("x86_64+avx2+fma"))]
pub fn exponentials(xs: &[f64], out: &mut [f64]) {
    // Adding this rounds to a whole number, which is then left in the lowest bits.
    const ROUNDER: f64 = (3u64 << 51) as f64;
    // The logarithm of two in two parts, so that a multiple of the first is exact.
    const LN_2: (f64, f64) = (6.931_471_803_691_238e-1, 1.908_214_929_270_587_7e-10);
    const TAYLOR: [f64; 14] = {
        let (mut terms, mut k) = ([1.0; 14], 1);
        while k < terms.len() {
            terms[k] = terms[k - 1] / k as f64;
            k += 1;
        }
        terms
    };
    for (out, x) in out.iter_mut().zip(xs) {
        let rounded = x * std::f64::consts::LOG2_E + ROUNDER;
        let rest = (x - (rounded - ROUNDER) * LN_2.0) - (rounded - ROUNDER) * LN_2.1;
        let power_of_two = f64::from_bits(rounded.to_bits().wrapping_add(1023) << 52);
        *out = power_of_two * TAYLOR.iter().rev().fold(0.0, |sum, term| sum * rest + term);
    }
    out.iter_mut().zip(xs).filter(|(_, x)| x.abs() > 700.0).for_each(|(out, x)| *out = x.exp());
}

/// Invert a positive definite matrix in place, by Gauss-Jordan elimination, which needs no pivoting for such a one.
#[multiversion::multiversion(targets("x86_64+avx2+fma"))]
pub fn invert_positive(matrix: &mut [f64], size: usize) {
    unrolled!(size, {
        let (mut pivot_row, matrix) = (vec![0.0; size], &mut matrix[..size * size]);
        let pivot_row = &mut pivot_row[..size];
        for k in 0..size {
            let reciprocal = 1.0 / matrix[k * size + k];
            (0..size).for_each(|j| pivot_row[j] = if j == k { reciprocal } else { matrix[k * size + j] * reciprocal });
            for row in matrix.chunks_exact_mut(size) {
                let factor = row[k];
                (0..size).for_each(|j| row[j] = if j == k { 0.0 } else { row[j] } - factor * pivot_row[j]);
            }
            matrix[k * size..][..size].copy_from_slice(pivot_row);
        }
    })
}

/// `sum (x - centre) * factors`, as a [`Sum`] in four lanes.
#[multiversion::multiversion(targets("x86_64+avx2+fma"))]
pub fn compensated_dot(x: &[f64], centre: f64, factors: &[f64]) -> Sum {
    let (mut highs, mut lows) = ([0.0; 4], [0.0; 4]);
    let ((x_chunks, x_rest), (chunks, rest)) = (x.as_chunks::<4>(), factors.as_chunks::<4>());
    for (x, factors) in x_chunks.iter().zip(chunks) {
        for k in 0..4 {
            let mut lane = Sum { high: highs[k], low: lows[k] };
            lane.add((x[k] - centre) * factors[k]);
            (highs[k], lows[k]) = (lane.high, lane.low);
        }
    }
    let mut total = Sum { high: 0.0, low: lows.iter().sum() };
    highs.into_iter().chain(x_rest.iter().zip(rest).map(|(x, u)| (x - centre) * u)).for_each(|term| total.add(term));
    total
}

/// The sum of `values`, right to the last digit.
pub fn compensated_sum(values: &[f64]) -> f64 {
    let mut total = Sum::default();
    values.chunks(256).for_each(|chunk| total.add_sum(compensated_dot(chunk, 0.0, &[1.0; 256][..chunk.len()])));
    total.value()
}

#[inline(always)]
pub fn axpy(factor: f64, x: &[f64], out: &mut [f64]) {
    out.iter_mut().zip(x).for_each(|(out, x)| *out += factor * x);
}

pub fn norm(x: &[f64]) -> f64 {
    dot(x, x).sqrt()
}

/// The largest size of a value.
pub fn largest(x: &[f64]) -> f64 {
    // As integers the sizes keep their order, NaN comes last, and the loop vectorises.
    f64::from_bits(x.iter().map(|value| value.abs().to_bits()).max().unwrap_or(0))
}

/// `x + factor * step`.
pub fn moved(x: &[f64], factor: f64, step: &[f64]) -> Vec<f64> {
    x.iter().zip(step).map(|(x, step)| x + factor * step).collect()
}

pub fn scaled(factor: f64, x: &[f64]) -> Vec<f64> {
    x.iter().map(|x| factor * x).collect()
}

#[derive(Clone, Debug, Default)]
pub struct Matrix {
    pub rows: usize,
    pub cols: usize,
    pub data: Vec<f64>,
}

/// A matrix or its transpose, as a factor of a product.
#[derive(Clone, Copy)]
pub struct View<'a> {
    data: &'a [f64],
    shape: [usize; 2],
    strides: [isize; 2],
}

impl View<'_> {
    pub fn transpose(mut self) -> Self {
        self.shape.reverse();
        self.strides.reverse();
        self
    }
}

impl Index<usize> for Matrix {
    type Output = [f64];
    #[inline(always)]
    fn index(&self, row: usize) -> &[f64] {
        &self.data[row * self.cols..][..self.cols]
    }
}

impl IndexMut<usize> for Matrix {
    #[inline(always)]
    fn index_mut(&mut self, row: usize) -> &mut [f64] {
        &mut self.data[row * self.cols..][..self.cols]
    }
}

impl Matrix {
    pub fn zeros(rows: usize, cols: usize) -> Self {
        Self { rows, cols, data: vec![0.0; rows * cols] }
    }

    pub fn diagonal(values: &[f64]) -> Self {
        let mut out = Self::zeros(values.len(), values.len());
        values.iter().enumerate().for_each(|(i, value)| out[i][i] = *value);
        out
    }

    pub fn push(&mut self, row: impl IntoIterator<Item = f64>) {
        self.data.extend(row);
        self.rows += 1;
        debug_assert_eq!(self.data.len(), self.rows * self.cols);
    }

    /// The rows of `parts`, each with `cols` columns, one part after another.
    pub fn stack(cols: usize, parts: impl IntoIterator<Item = Self>) -> Self {
        let data: Vec<f64> = parts.into_iter().flat_map(|part| part.data).collect();
        Self { rows: data.len() / cols, cols, data }
    }

    pub fn column(&self, j: usize) -> Vec<f64> {
        (0..self.rows).map(|i| self[i][j]).collect()
    }

    pub fn view(&self) -> View<'_> {
        self.top(self.rows)
    }

    /// The first `rows` rows.
    pub fn top(&self, rows: usize) -> View<'_> {
        self.part(0..rows)
    }

    pub fn part(&self, rows: Range<usize>) -> View<'_> {
        let data = &self.data[rows.start * self.cols..rows.end * self.cols];
        View { data, shape: [rows.len(), self.cols], strides: [self.cols as isize, 1] }
    }

    pub fn product(a: View, b: View) -> Self {
        let mut out = Self::zeros(a.shape[0], b.shape[1]);
        out.add_product(a, b);
        out
    }

    pub fn add_product(&mut self, a: View, b: View) {
        let ([m, k], n) = (a.shape, b.shape[1]);
        assert_eq!((b.shape[0], self.cols, self.data.len()), (k, n, m * n));
        let ([a_row, a_col], [b_row, b_col]) = (a.strides, b.strides);
        let (a, b, out) = (a.data.as_ptr(), b.data.as_ptr(), self.data.as_mut_ptr());
        // SAFETY: a view's slice covers its shape, and the shapes were just checked to agree.
        unsafe { matrixmultiply::dgemm(m, k, n, 1.0, a, a_row, a_col, b, b_row, b_col, 1.0, out, n as isize, 1) };
    }

    pub fn times(&self, x: &[f64]) -> Vec<f64> {
        let mut out = vec![0.0; self.rows];
        products(self, x, &mut out);
        out
    }

    pub fn transpose_times(&self, x: &[f64]) -> Vec<f64> {
        let mut out = vec![0.0; self.cols];
        combination(self, x, &mut out);
        out
    }

    /// Add the outer product of `left` and `right`.
    pub fn add_outer(&mut self, left: &[f64], right: &[f64]) {
        outer(self, left, right);
    }
}

#[multiversion::multiversion(targets("x86_64+avx2+fma"))]
fn products(matrix: &Matrix, x: &[f64], out: &mut [f64]) {
    let width = matrix.cols;
    if width > 0 {
        unrolled!(width, {
            for (out, row) in out.iter_mut().zip(matrix.data.chunks_exact(width)) {
                prefetch(row, 512, width);
                *out = dot(&row[..width], x);
            }
        })
    }
}

#[multiversion::multiversion(targets("x86_64+avx2+fma"))]
fn outer(matrix: &mut Matrix, left: &[f64], right: &[f64]) {
    for (i, &factor) in left.iter().enumerate().filter(|(_, factor)| **factor != 0.0) {
        axpy(factor, right, &mut matrix[i]);
    }
}

#[multiversion::multiversion(targets("x86_64+avx2+fma"))]
fn combination(matrix: &Matrix, factors: &[f64], out: &mut [f64]) {
    for (i, &factor) in factors.iter().enumerate() {
        axpy(factor, &matrix[i], out);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn exponentials_are_those_of_the_standard_library() {
        let xs: Vec<f64> = (-8000..8000).map(|k| f64::from(k) * 0.0997).chain([f64::NEG_INFINITY]).collect();
        let mut found = vec![0.0; xs.len()];
        exponentials(&xs, &mut found);
        assert!(xs.iter().zip(found).all(|(x, found)| found == x.exp() || (found / x.exp() - 1.0).abs() < 1e-15));
    }

    #[test]
    fn a_positive_matrix_times_its_inverse_is_the_identity() {
        let (matrix, mut inverse) = ([4.0, 1.0, 2.0, 1.0, 3.0, 0.5, 2.0, 0.5, 9.0], [0.0; 9]);
        inverse.copy_from_slice(&matrix);
        invert_positive(&mut inverse, 3);
        for (i, j) in (0..9).map(|k| (k / 3, k % 3)) {
            assert!((dot(&matrix[3 * i..][..3], &inverse[3 * j..]) - f64::from(i == j)).abs() < 1e-14);
        }
    }
}
