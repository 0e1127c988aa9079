//! The equations of an interior-point step, reduced to a system with a row for each variable.
//!
//! Cell `(i, k)` is kink `i` in window `k`, and its multiplier follows `a_i . step - u_k` at the rate `d_ik`. Without
//! the thresholds `u`, the matrix is `A' diag(d 1) A - (A'd) diag(d'1)^-1 (A'd)'`, plus the model's curvature.

use crate::dense;
use crate::kinks::{Kinks, Window};
use crate::linalg::{Matrix, axpy, lane_sum, moved};
use crate::parallel::{self, blocks};
use std::ops::Range;

/// Neighbouring windows overlap, so this many share one matrix product.
const WINDOWS_AT_ONCE: usize = 16;

/// Rows that are scaled and multiplied at a time, and the multiplications that are worth a thread of their own.
const BLOCK: usize = 256;
const LEAST_PART: usize = 2_000_000;
const MOST_PARTS: usize = 4;

/// Near the optimum the matrix is singular to rounding error. Its diagonal is raised by these shares, in turn.
const RAISES: [f64; 4] = [1e-15, 1e-13, 1e-10, 1e-6];

/// Minimise `gradient . s + s' curvature s / 2 + windows(s) + kinks(s)`, with no entry of `s` beyond `radius`.
pub struct Model<'a> {
    pub gradient: &'a [f64],
    pub curvature: Option<&'a Matrix>,
    /// Those of the windows, and then those that stand alone. Their layout must be dense.
    pub kinks: &'a Kinks,
    pub windows: &'a [Window],
    pub radius: f64,
}

/// Where the cells lie: each window's, then one for each kink that stands alone, then the box's two sets of walls.
pub struct Shape<'a> {
    pub model: Model<'a>,
    pub windows: Vec<Range<usize>>,
    pub lone: Range<usize>,
    pub walls: Range<usize>,
}

/// A value for each variable, and one for each threshold.
pub struct Variables {
    pub step: Vec<f64>,
    pub thresholds: Vec<f64>,
}

impl<'a> Shape<'a> {
    pub fn new(model: Model<'a>) -> Self {
        let mut end = 0;
        let mut next = |count: usize| {
            end += count;
            end - count..end
        };
        let windows = model.windows.iter().map(|window| next(window.rows.len())).collect();
        let in_windows = model.windows.iter().map(|window| window.rows.end).max().unwrap_or(0);
        let (lone, walls) = (next(model.kinks.slacks.len() - in_windows), next(2 * model.gradient.len()));
        Self { model, windows, lone, walls }
    }

    /// The kinks that stand alone.
    pub fn lone_rows(&self) -> Range<usize> {
        self.model.kinks.slacks.len() - self.lone.len()..self.model.kinks.slacks.len()
    }

    /// The sums of the cells' `values` for each kink, and for each window.
    fn margins(&self, values: &[f64]) -> (Vec<f64>, Vec<f64>) {
        let (mut by_row, mut by_window) = (vec![0.0; self.model.kinks.slacks.len()], Vec::new());
        for (window, cells) in self.model.windows.iter().zip(&self.windows) {
            let values = &values[cells.clone()];
            axpy(1.0, values, &mut by_row[window.rows.clone()]);
            by_window.push(lane_sum(values.len(), |i| values[i]));
        }
        by_row[self.lone_rows()].copy_from_slice(&values[self.lone.clone()]);
        (by_row, by_window)
    }

    fn of_walls<'v>(&self, values: &'v [f64]) -> (&'v [f64], &'v [f64]) {
        values[self.walls.clone()].split_at(self.model.gradient.len())
    }

    /// The objective's slopes at `step` under these `multipliers` of the cells. At the optimum all are zero.
    pub fn slopes(&self, step: &[f64], multipliers: &[f64]) -> Variables {
        let ((by_row, by_window), (upper, lower)) = (self.margins(multipliers), self.of_walls(multipliers));
        let mut slopes = moved(self.model.gradient, 1.0, &self.model.kinks.rows.transpose_times(&by_row));
        axpy(1.0, &moved(upper, -1.0, lower), &mut slopes);
        self.model.curvature.iter().for_each(|curvature| axpy(1.0, &curvature.times(step), &mut slopes));
        let thresholds = self.model.windows.iter().zip(by_window).map(|(window, sum)| window.budget - sum).collect();
        Variables { step: slopes, thresholds }
    }

    /// By how much a `change` of the variables raises each cell.
    pub fn rises(&self, change: &Variables, out: &mut [f64]) {
        let by_row = self.model.kinks.rows.times(&change.step);
        for ((window, cells), threshold) in self.model.windows.iter().zip(&self.windows).zip(&change.thresholds) {
            out[cells.clone()].iter_mut().zip(&by_row[window.rows.clone()]).for_each(|(out, r)| *out = r - threshold);
        }
        out[self.lone.clone()].copy_from_slice(&by_row[self.lone_rows()]);
        let both_ways = change.step.iter().copied().chain(change.step.iter().map(|entry| -entry));
        out[self.walls.clone()].iter_mut().zip(both_ways).for_each(|(out, rise)| *out = rise);
    }

    /// `A'd`, with a row for each window.
    fn window_sums(&self, rates: &[f64]) -> Matrix {
        let (windows, rows) = (self.model.windows, &self.model.kinks.rows);
        let groups: Vec<_> = blocks(0..windows.len(), WINDOWS_AT_ONCE).collect();
        let of_group = |g: usize| {
            let (group, cells) = (&windows[groups[g].clone()], &self.windows[groups[g].clone()]);
            let first = group.iter().map(|window| window.rows.start).min().unwrap_or(0);
            let end = group.iter().map(|window| window.rows.end).max().unwrap_or(0);
            let mut factors = Matrix::zeros(group.len(), end - first);
            for (k, (window, cells)) in group.iter().zip(cells).enumerate() {
                factors[k][window.rows.start - first..][..cells.len()].copy_from_slice(&rates[cells.clone()]);
            }
            Matrix::product(factors.view(), rows.part(first..end))
        };
        let parts = if self.lone.start * rows.cols < LEAST_PART {
            (0..groups.len()).map(of_group).collect()
        } else {
            parallel::map(groups.len(), of_group)
        };
        Matrix::stack(rows.cols, parts)
    }
}

/// The upper triangle of `rows' diag(weights) rows`.
fn weighted_gram(rows: &Matrix, weights: &[f64]) -> Matrix {
    let size = rows.cols;
    let count = (rows.rows * size * size / 2 / LEAST_PART).clamp(1, MOST_PARTS).next_power_of_two();
    let mut parts = parallel::map(count, |k| {
        let (mut gram, mut scaled) = (Matrix::zeros(size, size), Vec::new());
        for block in blocks(k * rows.rows / count..(k + 1) * rows.rows / count, BLOCK) {
            scaled.clear();
            for (row, root) in block.map(|row| (&rows[row], weights[row].sqrt())) {
                scaled.extend(row.iter().map(|entry| root * entry));
            }
            dense::add_upper_gram(&mut gram, &scaled);
        }
        gram
    });
    let mut total = parts.swap_remove(0);
    parts.iter().for_each(|part| axpy(1.0, &part.data, &mut total.data));
    total
}

/// The factored equations for some rates.
pub struct System {
    triangle: Matrix,
    /// `A'd` and `1 / d'1`.
    window_sums: Matrix,
    inverse_totals: Vec<f64>,
}

impl System {
    /// `None` if the rates are not all numbers.
    pub fn new(shape: &Shape, rates: &[f64]) -> Option<Self> {
        let ((by_row, by_window), (upper, lower)) = (shape.margins(rates), shape.of_walls(rates));
        let inverse_totals: Vec<f64> = by_window.iter().map(|total| total.recip()).collect();
        let (window_sums, mut matrix) = (shape.window_sums(rates), weighted_gram(&shape.model.kinks.rows, &by_row));
        shape.model.curvature.iter().for_each(|curvature| axpy(1.0, &curvature.data, &mut matrix.data));
        (0..matrix.rows).for_each(|j| matrix[j][j] += upper[j] + lower[j]);
        // Rounding errors are in proportion to the terms before they cancel.
        let sizes: Vec<f64> = (0..matrix.rows).map(|j| matrix[j][j]).collect();
        if !by_window.is_empty() {
            axpy(-1.0, &weighted_gram(&window_sums, &inverse_totals).data, &mut matrix.data);
        }
        let triangle = RAISES.iter().find_map(|share| {
            let mut raised = matrix.clone();
            sizes.iter().enumerate().for_each(|(j, size)| raised[j][j] += share * size);
            dense::cholesky(raised)
        })?;
        Some(Self { triangle, window_sums, inverse_totals })
    }

    /// The change of the variables whose effect on the multipliers cancels these `slopes`.
    pub fn solve(&self, slopes: &Variables) -> Variables {
        let alone: Vec<f64> = slopes.thresholds.iter().zip(&self.inverse_totals).map(|(slope, i)| -slope * i).collect();
        let mut step = moved(&self.window_sums.transpose_times(&alone), -1.0, &slopes.step);
        dense::solve_factored(&self.triangle, &mut step);
        let pulls = self.window_sums.times(&step).into_iter().zip(&self.inverse_totals);
        Variables { thresholds: alone.iter().zip(pulls).map(|(alone, (pull, i))| alone + pull * i).collect(), step }
    }
}
