//! Weighted least squares with an elastic-net penalty: one Newton step of a location-scale fit.

use crate::control::{Control, Result, require_finite};
use crate::dense;
use crate::factor::Factor;
use crate::kinks::{Kinks, Layout};
use crate::linalg::{Matrix, axpy, dot, scaled};
use crate::objective::Penalty;
use crate::simplex::{self, Model};
use crate::table::{Centre, Table};
use std::sync::OnceLock;

/// Coordinate descent has settled when no coordinate lowers the loss by more than this.
const SETTLED: f64 = 1e-26;
/// It creeps along strongly correlated columns, so the exact method takes over after this many sweeps, and
/// more for each column, as that method's cost grows faster with them.
const FIRST_SWEEPS: usize = 200;
const SWEEPS_BY_COLUMN: usize = 5;
/// The sweeps to make when the exact method has failed too.
const MOST_SWEEPS: usize = 10_000;

/// Gives a row's weight and response.
pub trait Term: Fn(usize) -> (f64, f64) + Sync {}
impl<F: Fn(usize) -> (f64, f64) + Sync> Term for F {}

/// Half the weighted sum of squared residuals, plus the penalty of the slopes' distances from `target`.
pub struct LeastSquares<'a, T> {
    pub table: Table<'a>,
    pub centre: &'a Centre,
    pub term: T,
    pub penalty: Penalty,
    pub target: Vec<f64>,
    /// The columns of `[1, x]` that the first step kept. Later steps only reweigh the rows, so need no QR to find them.
    pub kept: &'a OnceLock<Vec<usize>>,
}

struct Descent {
    coef: Vec<f64>,
    settled: bool,
}

impl<T: Term> LeastSquares<'_, T> {
    /// The intercept and slopes, and the factor that they came from. No weight may be negative.
    pub fn solve(&self) -> Result<(Vec<f64>, Factor)> {
        let gram = self.gram();
        require_finite(&gram.data)?;
        let factor = self.quick_factor(&gram).unwrap_or_else(|| self.factor_of(&self.rows()));
        Ok((self.minimum(&gram, &factor), factor))
    }

    /// As `solve`, for weights of any sign; `None` unless they leave the problem convex and well conditioned.
    pub fn solve_quickly(&self) -> Option<(Vec<f64>, Factor)> {
        let gram = self.gram();
        self.quick_factor(&gram).map(|factor| (self.minimum(&gram, &factor), factor))
    }

    fn gram(&self) -> Matrix {
        let (mut gram, response) = (self.table.gram_with(self.centre, &self.term), self.table.width + 1);
        for (j, (l2, target)) in self.penalty.l2.iter().zip(&self.target).enumerate() {
            gram[j + 1][j + 1] += l2;
            gram[response][j + 1] += l2 * target;
        }
        gram
    }

    fn quick_factor(&self, gram: &Matrix) -> Option<Factor> {
        // A column that is constant within its group is common, and needs no QR to be found.
        let varying: Vec<usize> = (0..=self.table.width).filter(|&j| j == 0 || gram[j][j] != 0.0).collect();
        Factor::from_gram(gram, self.kept.get().unwrap_or(&varying))
    }

    fn factor_of(&self, rows: &Matrix) -> Factor {
        Factor::from_triangle(dense::triangle_of(rows), &[(0..rows.cols - 1).collect()], &self.centre.x, &[])
    }

    /// A few rows with the same least squares as the data and the ridge together.
    fn rows(&self) -> Matrix {
        let (mut rows, size) = (self.table.triangle_with(self.centre, &self.term), self.table.width + 2);
        for (j, (l2, target)) in self.penalty.l2.iter().zip(&self.target).enumerate() {
            let mut ridge = vec![0.0; size];
            (ridge[j + 1], ridge[size - 1]) = (l2.sqrt(), l2.sqrt() * target);
            rows.push(ridge);
        }
        rows
    }

    fn minimum(&self, gram: &Matrix, factor: &Factor) -> Vec<f64> {
        self.kept.get_or_init(|| factor.kept.clone());
        if self.penalty.l1.iter().all(|l1| *l1 == 0.0) {
            return factor.whitening.times(&factor.least_squares);
        }
        let descent = self.descend(gram, FIRST_SWEEPS + SWEEPS_BY_COLUMN * self.table.width);
        if descent.settled {
            descent.coef
        } else {
            self.exact_lasso().unwrap_or_else(|| self.descend(gram, MOST_SWEEPS).coef)
        }
    }

    /// The lasso's minimum by the simplex method, in whitened variables. `None` if rounding error defeats it.
    fn exact_lasso(&self) -> Option<Vec<f64>> {
        let (rows, response) = (self.rows(), self.table.width + 1);
        let reach = |(j, target): (usize, &f64)| target.abs() * dense::length(&rows.column(j + 1));
        let unit = dense::length(&rows.column(response)) + self.target.iter().enumerate().map(reach).sum::<f64>();
        // A row for each slope's lasso keeps redundant columns in, where they can lower the penalty.
        let lasso_rows = Matrix::diagonal(&[&[0.0], &scaled(1.0 / unit, &self.penalty.l1)[..], &[0.0]].concat());
        let mut whitening = self.factor_of(&Matrix::stack(rows.cols, [rows.clone(), lasso_rows])).whitening;
        whitening.push(vec![0.0; whitening.cols]);
        let whitened = Matrix::product(rows.view(), whitening.view());
        let mut gradient = scaled(-1.0 / unit, &whitened.transpose_times(&rows.column(response)));
        let (mut kinks, mut columns) = (Kinks::new(Layout::dense(gradient.len())), Vec::new());
        for (j, (l1, target)) in self.penalty.l1.iter().zip(&self.target).enumerate() {
            let length = dense::length(&whitening[j + 1]);
            if l1 * length > 0.0 {
                let (towards, slope) = (scaled(target.signum() / length, &whitening[j + 1]), l1 * length / unit);
                axpy(-slope, &towards, &mut gradient);
                kinks.push(0, towards, target.abs() / (length * unit), 2.0 * slope);
                columns.push(j);
            }
        }
        let curvature = Matrix::product(whitened.view().transpose(), whitened.view());
        let model = Model { gradient: &gradient, curvature: Some(&curvature), kinks: &kinks, jitter: f64::EPSILON };
        let minimum = simplex::minimise(&model, &Control::UNLIMITED).ok()??;
        let mut coef = scaled(unit, &whitening.times(&minimum.step)[..response]);
        for ((j, amount), capacity) in columns.into_iter().zip(minimum.amounts).zip(kinks.capacities) {
            if 0.0 < amount && amount < capacity {
                coef[j + 1] = self.target[j];
            }
        }
        coef.iter().all(|b| b.is_finite()).then_some(coef)
    }

    /// The lasso's minimum by coordinate descent.
    fn descend(&self, gram: &Matrix, sweeps: usize) -> Descent {
        let size = self.table.width + 1;
        let mut coef = vec![0.0; size];
        for _sweep in 0..sweeps {
            let mut largest = 0.0f64;
            for j in (0..size).filter(|&j| gram[j][j] > 0.0) {
                let mut wanted = coef[j] + (gram[size][j] - dot(&coef, &gram[j])) / gram[j][j];
                if j > 0 {
                    let threshold = self.penalty.l1[j - 1] / gram[j][j];
                    wanted = self.target[j - 1].max(wanted - threshold).min(wanted + threshold);
                }
                largest = largest.max((wanted - coef[j]).powi(2) * gram[j][j]);
                coef[j] = wanted;
            }
            if largest < SETTLED {
                return Descent { coef, settled: true };
            }
        }
        Descent { coef, settled: false }
    }
}
