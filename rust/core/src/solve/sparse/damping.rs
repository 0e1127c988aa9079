//! Curvature for the kinks that a Newton step is about to meet.
//!
//! A label with few active rows, or none, would step far past its next kink, and the line search would then
//! shorten every label's step. So a row that is nearly active counts in part: the more, the harder its columns
//! are pulled against its distance. This fades with the pull, so the last steps are Newton's own.
//!
//! The numbers here were tuned together, for the fewest steps on tables with even, skewed and crossed labels.

use crate::objective::Loss;
use crate::sparse::SparseRows;

/// The caution and the reach of the first step. Both adapt within a few steps.
const FIRST_CAUTION: f64 = 0.2;
const FIRST_REACH: f64 = 0.1;

/// The factor on the caution after a step that was cut to under half, cut less, taken whole, or lengthened.
const AFTER_STEP: [f64; 4] = [2.5, 1.1, 0.8, 0.6];

/// The least and the greatest factor on the reach in one step, so that it does not swing.
const REACH_CHANGE: (f64, f64) = (0.3, 2.0);

/// Far rows feel only this share of their column's imbalance, since other columns' steps offset the rest.
const FAR_IMBALANCE: f64 = 0.3;

/// The near rows to list, for each column and in all. Each row in a tail has a kink with its neighbours.
const NEAR_BY_COLUMN: f64 = 4.0;
const NEAR_BY_COLUMN_RANKED: f64 = 30.0;
const LEAST_NEAR: f64 = 50.0;

/// A row in a tail counts in full only if the change that is asked of its score is this large.
const FULL_RANKED_FORCE: f64 = 0.1;

/// Caution stays within this factor of one. Steps that are always short would otherwise make it overflow.
const MOST_CAUTION: f64 = 1e9;

/// The least curvature of a column, against that with all its rows active. It keeps the matrix definite.
const FLOOR: f64 = 1e-12;

pub struct Damping {
    /// Each column's mean square, and the size of its values where they are not zero.
    mean_squares: Vec<f64>,
    sizes: Vec<f64>,
    all_rows: f64,
    is_ranked: bool,
    /// About the loss's curvature over many kinks.
    mean_curvature: f64,
    /// A factor on every pull, which rises after a step that had to be shortened.
    caution: f64,
    /// How far from active a row's target may be, to count as near.
    pub reach: f64,
}

impl Damping {
    /// `scale` is the size of the residuals.
    pub fn new(rows: &SparseRows, loss: &Loss, scale: f64) -> Self {
        let (mut mean_squares, mut mean_sizes) = (vec![0.0; rows.sparse_width], vec![0.0; rows.sparse_width]);
        for (row, weight) in rows.weights.iter().enumerate() {
            for (column, value) in rows.entries(row) {
                mean_squares[column] += weight * value * value;
                mean_sizes[column] += weight * value.abs();
            }
        }
        let mut sizes: Vec<f64> = mean_squares.iter().zip(mean_sizes).map(|(square, size)| square / size).collect();
        // The dense columns are whitened.
        mean_squares.resize(rows.width(), 1.0);
        sizes.resize(rows.width(), 1.0);
        let tail = if let Loss::Deviation { level } = loss { Some(1.0 - level) } else { None };
        let mean_curvature = 1.0 / tail.unwrap_or(1.0) / scale;
        Self {
            mean_squares,
            sizes,
            all_rows: rows.len() as f64,
            is_ranked: tail.is_some(),
            mean_curvature,
            caution: FIRST_CAUTION,
            reach: FIRST_REACH,
        }
    }

    /// Lighten the last of `rows`, which are the `near` ones, and give the diagonal that stands in for all others.
    ///
    /// `fit` is the least-squares fit of the scores, and `imbalance` the root mean square of its values.
    pub fn damp(
        &mut self,
        rows: &mut SparseRows,
        near: &[(u32, f64)],
        fit: &[f64],
        imbalance: f64,
        sharpness: f64,
    ) -> Vec<f64> {
        // About one row for each column has to make up for the imbalance of all.
        let leverage = self.caution * self.all_rows / rows.width() as f64;
        let force_at = |own: f64| leverage * (own.abs() + imbalance);
        let (mean_rate, first) = (self.mean_curvature / sharpness, rows.len() - near.len());
        let owns = rows.times(fit);
        for ((weight, own), (_, distance)) in rows.weights[first..].iter_mut().zip(&owns[first..]).zip(near) {
            let force = force_at(*own);
            let secant = force / (force + distance + f64::MIN_POSITIVE);
            let rate = secant * secant.sqrt();
            *weight *=
                if self.is_ranked { rate.min(2.0 * mean_rate) * (force / FULL_RANKED_FORCE).min(1.0) } else { rate };
        }
        // The rows beyond reach are taken to be spread as those within it are.
        let density = (near.len() + 1) as f64 / self.all_rows / self.reach;
        let of_far_rows = |j: usize| {
            let force = force_at(FAR_IMBALANCE * fit[j] * self.sizes[j]);
            self.mean_squares[j] * ((density * force * force / (force + self.reach)).min(mean_rate) + FLOOR)
        };
        let diagonal = (0..fit.len()).map(of_far_rows).collect();
        let by_column = if self.is_ranked { NEAR_BY_COLUMN_RANKED } else { NEAR_BY_COLUMN };
        let wanted = (by_column * rows.width() as f64 + LEAST_NEAR).min(self.all_rows);
        let change = (wanted / (near.len() + 1) as f64).clamp(REACH_CHANGE.0, REACH_CHANGE.1);
        self.reach = (self.reach * change).clamp(1e-12, 1e12);
        diagonal
    }

    /// Take note of the share of the last step that was taken.
    pub fn learn(&mut self, length: f64) {
        let change = match length {
            ..0.5 => AFTER_STEP[0],
            ..1.0 => AFTER_STEP[1],
            1.0 => AFTER_STEP[2],
            _ => AFTER_STEP[3],
        };
        self.caution = (change * self.caution).clamp(MOST_CAUTION.recip(), MOST_CAUTION);
    }
}
