//! Rows of data in either memory order, and the kernels that read them without a copy.

use crate::dense::triangle_of;
use crate::linalg::{MOST_UNROLLED, Matrix, axpy, centred_dot, lane_sum, prefetch, unrolled};
use crate::parallel::{blocks, map_ranges};
use multiversion::multiversion;
use std::ops::Range;

/// Rows handled at a time, so that a second look at them finds them in cache.
pub const BLOCK: usize = 256;

/// Drivers `x`, response `y` and optional weights, all borrowed.
#[derive(Clone, Copy)]
pub struct Table<'a> {
    pub x: &'a [f64],
    pub width: usize,
    pub column_major: bool,
    pub y: &'a [f64],
    pub weights: Option<&'a [f64]>,
}

/// A row-major table that owns its rows. No weights means that all are one.
#[derive(Clone, Debug, Default)]
pub struct OwnedTable {
    pub x: Vec<f64>,
    pub width: usize,
    pub y: Vec<f64>,
    pub weights: Vec<f64>,
}

/// Typical values, subtracted before any product so that offsets cost no digits.
///
/// Coefficients are always those of the centred data, with the intercept first.
#[derive(Clone, Debug)]
pub struct Centre {
    pub x: Vec<f64>,
    pub y: f64,
}

/// Up to `count` increasing indices below `len`, one from each of `count` equal stretches.
///
/// The place within a stretch varies, since an even stride could fall in step with a weekly cycle.
pub fn spread_indices(len: usize, count: usize) -> impl Iterator<Item = usize> {
    let count = count.min(len);
    (0..count).map(move |k| {
        let (start, end) = (k * len / count, (k + 1) * len / count);
        start + (scramble(k as u64) % (end - start) as u64) as usize
    })
}

/// Steele, Lea and Flood's SplitMix64 finaliser.
#[inline]
pub fn scramble(seed: u64) -> u64 {
    let z = seed.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let z = (z ^ (z >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let z = (z ^ (z >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    z ^ (z >> 31)
}

/// A number from 1 to 2 that is fixed by `seed`, and in step with no data.
pub fn arbitrary(seed: usize) -> f64 {
    1.0 + (scramble(seed as u64) >> 12) as f64 * f64::EPSILON
}

/// The triangle of all the rows, from those of their parts.
pub fn merge_triangles(size: usize, parts: impl IntoIterator<Item = Matrix>) -> Matrix {
    let merged = parts.into_iter().reduce(|merged, part| triangle_of(&Matrix::stack(size, [merged, part])));
    merged.unwrap_or_else(|| Matrix::zeros(size, size))
}

impl OwnedTable {
    pub fn view(&self) -> Table<'_> {
        let weights = (self.weights.len() == self.y.len()).then_some(&self.weights[..]);
        Table { x: &self.x, width: self.width, column_major: false, y: &self.y, weights }
    }

    pub fn concat(width: usize, parts: impl IntoIterator<Item = Self>) -> Self {
        parts.into_iter().fold(Self { width, ..Self::default() }, |mut all, part| {
            all.x.extend(part.x);
            all.y.extend(part.y);
            all.weights.extend(part.weights);
            all
        })
    }
}

impl<'a> Table<'a> {
    pub fn len(&self) -> usize {
        self.y.len()
    }

    pub fn is_empty(&self) -> bool {
        self.y.is_empty()
    }

    #[inline(always)]
    pub fn weight(&self, row: usize) -> f64 {
        self.weights.map_or(1.0, |weights| weights[row])
    }

    #[inline(always)]
    pub fn row(&self, row: usize) -> impl Iterator<Item = f64> + Clone + use<'a> {
        let (first, stride) = if self.column_major { (row, self.len()) } else { (row * self.width, 1) };
        let x = self.x;
        (0..self.width).map(move |j| x[first + j * stride])
    }

    /// Consecutive rows of a row-major table, or all the rows of any.
    pub fn slice(&self, rows: Range<usize>) -> Self {
        assert!(!self.column_major || rows.len() == self.len());
        Self {
            x: &self.x[rows.start * self.width..rows.end * self.width],
            y: &self.y[rows.clone()],
            weights: self.weights.map(|weights| &weights[rows]),
            ..*self
        }
    }

    pub fn gather(&self, rows: impl IntoIterator<Item = usize>) -> OwnedTable {
        let mut out = OwnedTable { width: self.width, ..OwnedTable::default() };
        let rows: Vec<usize> = rows.into_iter().collect();
        out.x.reserve(rows.len() * self.width);
        out.y.reserve(rows.len());
        out.weights.reserve(rows.len());
        for (k, &row) in rows.iter().enumerate() {
            if let (Some(ahead), false) = (rows.get(k + 8), self.column_major) {
                prefetch(self.x, ahead * self.width, self.width.min(32) + 7);
                prefetch(self.y, *ahead, 1);
            }
            if self.column_major {
                out.x.extend(self.row(row));
            } else {
                out.x.extend_from_slice(&self.x[row * self.width..][..self.width]);
            }
            out.y.push(self.y[row]);
            out.weights.push(self.weight(row));
        }
        out
    }

    /// The fitted values of `rows`, on the centred scale.
    pub fn fitted(&self, rows: Range<usize>, centre: &Centre, coef: &[f64], out: &mut [f64]) {
        fitted(self, rows, &centre.x, coef, out);
    }

    pub fn residuals(&self, rows: Range<usize>, centre: &Centre, coef: &[f64], out: &mut [f64]) {
        prefetch(self.y, rows.start, rows.len());
        self.fitted(rows.clone(), centre, coef, out);
        out.iter_mut().zip(&self.y[rows]).for_each(|(out, y)| *out = (y - centre.y) - *out);
    }

    pub fn all_residuals(&self, centre: &Centre, coef: &[f64]) -> Vec<f64> {
        let mut out = vec![0.0; self.len()];
        blocks(0..self.len(), BLOCK).for_each(|rows| self.residuals(rows.clone(), centre, coef, &mut out[rows]));
        out
    }

    /// Each row's squared distance from the centre, scaled to be about one for a typical row.
    pub fn distances(&self, rows: Range<usize>, centre: &Centre, precisions: &[f64], out: &mut [f64]) {
        distances(self, rows, &centre.x, precisions, out);
    }

    /// Add `factors[i] * (x[i] - centre)` over consecutive rows to `out`.
    pub fn accumulate(&self, rows: Range<usize>, centre: &Centre, factors: &[f64], out: &mut [f64]) {
        accumulate(self, rows, &centre.x, factors, out);
    }

    /// As `accumulate`, over the listed rows.
    pub fn accumulate_listed(&self, rows: &[u32], centre: &Centre, factors: &[f64], out: &mut [f64]) {
        accumulate_listed(self, rows, &centre.x, factors, out);
    }

    /// The weighted Gram matrix of `[1, x - centre, extra]`, where `term(row) = (weight, extra)`.
    pub fn gram_with(&self, centre: &Centre, term: impl Fn(usize) -> (f64, f64) + Sync) -> Matrix {
        let size = self.width + 2;
        let parts = map_ranges(self.len(), size.min(16), |range| {
            match size {
                3 => return narrow_gram::<3>(self, range, &centre.x, &term),
                4 => return narrow_gram::<4>(self, range, &centre.x, &term),
                5 => return narrow_gram::<5>(self, range, &centre.x, &term),
                6 => return narrow_gram::<6>(self, range, &centre.x, &term),
                7 => return narrow_gram::<7>(self, range, &centre.x, &term),
                8 => return narrow_gram::<8>(self, range, &centre.x, &term),
                _ => {}
            }
            let mut gram = Matrix::zeros(size, size);
            let mut plain = Matrix::zeros(BLOCK.min(range.len()), size);
            let mut weighted = plain.clone();
            for rows in blocks(range, BLOCK) {
                for (k, row) in rows.clone().enumerate() {
                    let (weight, extra) = term(row);
                    let out = &mut plain[k];
                    (out[0], out[size - 1]) = (1.0, extra);
                    out[1..].iter_mut().zip(self.row(row).zip(&centre.x)).for_each(|(o, (x, c))| *o = x - c);
                    weighted[k].iter_mut().zip(out).for_each(|(o, x)| *o = weight * *x);
                }
                gram.add_product(weighted.top(rows.len()).transpose(), plain.top(rows.len()));
            }
            gram
        });
        let total = parts.into_iter().reduce(|mut total, part| {
            axpy(1.0, &part.data, &mut total.data);
            total
        });
        total.unwrap_or_else(|| Matrix::zeros(size, size))
    }

    /// A triangle `R` whose `R'R` is `gram_with`, by QR: slower, but the condition is not squared.
    pub fn triangle_with(&self, centre: &Centre, term: impl Fn(usize) -> (f64, f64) + Sync) -> Matrix {
        let size = self.width + 2;
        // Each block is stacked under the triangle so far, which should be the smaller part of the work.
        let height = (4 * BLOCK).max(4 * size);
        let parts = map_ranges(self.len(), 1, |range| {
            blocks(range, height).fold(Matrix::zeros(0, size), |mut stacked, rows| {
                for row in rows {
                    let (weight, extra) = term(row);
                    let (root, centred) = (weight.sqrt(), self.row(row).zip(&centre.x).map(|(x, c)| x - c));
                    stacked.push([1.0].into_iter().chain(centred).chain([extra]).map(|entry| root * entry));
                }
                triangle_of(&stacked)
            })
        });
        merge_triangles(size, parts)
    }
}

/// `gram_with` for `N` columns in all, whose sums stay in registers. A matrix product would mostly pack them.
#[multiversion(targets("x86_64+avx2+fma"))]
fn narrow_gram<const N: usize>(
    table: &Table,
    rows: Range<usize>,
    centre: &[f64],
    term: &impl Fn(usize) -> (f64, f64),
) -> Matrix {
    let (mut sums, centre) = ([[0.0; N]; N], &centre[..N - 2]);
    let (row_step, column_step) = if table.column_major { (1, table.len()) } else { (table.width, 1) };
    for i in rows {
        let (weight, extra) = term(i);
        let entry = |j: usize| match j {
            0 => 1.0,
            _ if j < N - 1 => table.x[i * row_step + (j - 1) * column_step] - centre[j - 1],
            _ => extra,
        };
        let row: [f64; N] = std::array::from_fn(entry);
        for (sums, left) in sums.iter_mut().zip(row) {
            sums.iter_mut().zip(row).for_each(|(sum, right)| *sum += weight * left * right);
        }
    }
    Matrix { rows: N, cols: N, data: sums.concat() }
}

#[multiversion(targets("x86_64+avx2+fma"))]
fn fitted(table: &Table, rows: Range<usize>, centre: &[f64], coef: &[f64], out: &mut [f64]) {
    let (width, out) = (table.width, &mut out[..rows.len()]);
    if table.column_major || width == 0 {
        out.fill(coef[0]);
        for (j, (centre, slope)) in centre.iter().zip(&coef[1..]).enumerate() {
            let column = &table.x[j * table.len()..][rows.clone()];
            prefetch(column, column.len(), column.len());
            out.iter_mut().zip(column).for_each(|(out, x)| *out += (x - centre) * slope);
        }
        return;
    }
    let x = &table.x[rows.start * width..rows.end * width];
    if width > MOST_UNROLLED {
        return fitted_wide(x, centre, coef, out);
    }
    unrolled!(width, {
        let (centre, slopes) = (&centre[..width], &coef[1..][..width]);
        for (out, row) in out.iter_mut().zip(x.chunks_exact(width)) {
            prefetch(row, 512, width);
            // SAFETY: `centred_dot` stays below the row's length, which is the centre's.
            *out = coef[0] + centred_dot(&row[..width], |j| unsafe { *centre.get_unchecked(j) }, slopes);
        }
    })
}

/// Rows go four at a time, so that they share the loads of the slopes and no sum waits for its last term.
#[inline(always)]
fn fitted_wide(x: &[f64], centre: &[f64], coef: &[f64], out: &mut [f64]) {
    let (width, slopes) = (centre.len(), &coef[1..]);
    // The last four columns, with no slope for those that an earlier four have counted.
    let last = |values: &[f64]| *values.last_chunk::<4>().expect("a wide row has four columns");
    let last_slopes: [f64; 4] = std::array::from_fn(|k| if k + width % 4 < 4 { 0.0 } else { last(slopes)[k] });
    let (centres, slopes, last_centres) = (centre.as_chunks::<4>().0, slopes.as_chunks::<4>().0, last(centre));
    for (out, x) in out.chunks_mut(4).zip(x.chunks(4 * width)) {
        prefetch(x, 512, 4 * width);
        let mut rows = [&x[..width]; 4];
        for k in 1..out.len() {
            rows[k] = &x[k * width..][..width];
        }
        let mut lanes = [[0.0; 4]; 4];
        for (j, (centre, slopes)) in centres.iter().zip(slopes).enumerate() {
            for k in 0..4 {
                add_four(&mut lanes[k], &rows[k].as_chunks().0[j], centre, slopes);
            }
        }
        for k in 0..4 {
            add_four(&mut lanes[k], &last(rows[k]), &last_centres, &last_slopes);
        }
        for (out, [a, b, c, d]) in out.iter_mut().zip(lanes) {
            *out = coef[0] + ((a + c) + (b + d));
        }
    }
}

#[inline(always)]
fn add_four(lanes: &mut [f64; 4], x: &[f64; 4], centre: &[f64; 4], slopes: &[f64; 4]) {
    for k in 0..4 {
        lanes[k] += (x[k] - centre[k]) * slopes[k];
    }
}

#[multiversion(targets("x86_64+avx2+fma"))]
fn distances(table: &Table, rows: Range<usize>, centre: &[f64], precisions: &[f64], out: &mut [f64]) {
    let (width, out) = (table.width, &mut out[..rows.len()]);
    out.fill(1.0);
    if table.column_major || width == 0 {
        for (j, (c, precision)) in centre.iter().zip(precisions).enumerate() {
            let column = &table.x[j * table.len()..][rows.clone()];
            out.iter_mut().zip(column).for_each(|(out, x)| *out += (x - c) * (x - c) * precision);
        }
    } else {
        let x = &table.x[rows.start * width..rows.end * width];
        unrolled!(width, {
            let (centre, precisions) = (&centre[..width], &precisions[..width]);
            for (out, row) in out.iter_mut().zip(x.chunks_exact(width)) {
                *out += lane_sum(width, |j| (row[j] - centre[j]) * (row[j] - centre[j]) * precisions[j]);
            }
        })
    }
    let share = 1.0 / (1 + width) as f64;
    out.iter_mut().for_each(|out| *out *= share);
}

#[inline(always)]
fn add_rows<'a>(rows: impl Iterator<Item = (&'a [f64], &'a f64)>, centre: &[f64], out: &mut [f64]) {
    let width = centre.len();
    // Short sums stay in registers, which they cannot while they might alias the rows.
    let mut local = [0.0; 12];
    let sums = if width <= local.len() { &mut local[..width] } else { &mut out[..width] };
    for (row, factor) in rows {
        let row = &row[..width];
        for j in 0..width {
            sums[j] += factor * (row[j] - centre[j]);
        }
    }
    if width <= local.len() {
        axpy(1.0, &local[..width], out);
    }
}

#[multiversion(targets("x86_64+avx2+fma"))]
fn accumulate(table: &Table, rows: Range<usize>, centre: &[f64], factors: &[f64], out: &mut [f64]) {
    let width = table.width;
    if table.column_major || width == 0 {
        for (j, (out, centre)) in out.iter_mut().zip(centre).enumerate() {
            *out += centred_dot(&table.x[j * table.len()..][rows.clone()], |_| *centre, factors);
        }
        return;
    }
    let x = &table.x[rows.start * width..rows.end * width];
    unrolled!(width, add_rows(x.chunks_exact(width).zip(factors), &centre[..width], out))
}

#[multiversion(targets("x86_64+avx2+fma"))]
fn accumulate_listed(table: &Table, rows: &[u32], centre: &[f64], factors: &[f64], out: &mut [f64]) {
    let width = table.width;
    if table.column_major {
        for (j, (out, centre)) in out.iter_mut().zip(centre).enumerate() {
            let column = &table.x[j * table.len()..][..table.len()];
            *out += rows.iter().zip(factors).map(|(&i, f)| f * (column[i as usize] - centre)).sum::<f64>();
        }
        return;
    }
    unrolled!(width, {
        let lead = 1 + 320 / (width + 1);
        let listed = rows.iter().enumerate().map(
            #[inline(always)]
            |(k, &row)| {
                let ahead = *rows.get(k + lead).unwrap_or(&row) as usize;
                prefetch(table.x, ahead * width, width + 7);
                prefetch(table.y, ahead, 1);
                &table.x[row as usize * width..][..width]
            },
        );
        add_rows(listed.zip(factors), &centre[..width], out)
    })
}
