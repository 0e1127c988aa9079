//! Weighted least squares with an elastic-net penalty: one Newton step of a location-scale fit.

use crate::control::{Result, require_finite};
use crate::factor::{Factor, dense};
use crate::linalg::{Matrix, dot};
use crate::objective::Penalty;
use crate::table::{Centre, Table};

/// Coordinate descent has settled when no coordinate lowers the loss by more than this.
const SETTLED: f64 = 1e-26;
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
}

impl<T: Term> LeastSquares<'_, T> {
    /// The intercept and slopes, and the factor that they came from. No weight may be negative.
    pub fn solve(&self) -> Result<(Vec<f64>, Factor)> {
        let gram = self.gram();
        require_finite(&gram.data)?;
        let factor = self.quick_factor(&gram).unwrap_or_else(|| self.sure_factor());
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
        Factor::from_gram(gram, &varying)
    }

    fn sure_factor(&self) -> Factor {
        let (mut rows, size) = (self.table.triangle_with(self.centre, &self.term), self.table.width + 2);
        for (j, (l2, target)) in self.penalty.l2.iter().zip(&self.target).enumerate().filter(|(_, (l2, _))| **l2 > 0.0)
        {
            let mut ridge = vec![0.0; size];
            (ridge[j + 1], ridge[size - 1]) = (l2.sqrt(), l2.sqrt() * target);
            rows.push(ridge);
        }
        Factor::from_triangle(dense::triangle_of(&rows), &[(0..size - 1).collect()], &self.centre.x)
    }

    fn minimum(&self, gram: &Matrix, factor: &Factor) -> Vec<f64> {
        let has_lasso = self.penalty.l1.iter().any(|l1| *l1 > 0.0);
        if has_lasso { self.descend(gram) } else { factor.whitening.times(&factor.least_squares) }
    }

    /// The lasso's minimum, by coordinate descent.
    fn descend(&self, gram: &Matrix) -> Vec<f64> {
        let size = self.table.width + 1;
        let mut coef = vec![0.0; size];
        for _sweep in 0..MOST_SWEEPS {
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
                break;
            }
        }
        coef
    }
}
