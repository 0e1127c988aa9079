//! Where a sparse fit begins: least squares that resists wild responses, with an intercept to suit the level.

use crate::factoriser::CLIP;
use crate::linalg::{axpy, largest};
use crate::objective::Loss;
use crate::order::Distribution;
use crate::sparse::SparseBasis;
use crate::table::spread_indices;

/// The residuals that are sampled for their quantile and their spread.
const PROBE: usize = 4096;

pub struct Start {
    pub coef: Vec<f64>,
    pub residuals: Vec<f64>,
    /// A robust size of those residuals, never zero.
    pub scale: f64,
}

impl Start {
    pub fn new(basis: &SparseBasis, loss: &Loss) -> Self {
        let data_len = basis.data_len();
        let probe: Vec<usize> = spread_indices(data_len, PROBE).collect();
        let pick = |values: &[f64]| probe.iter().map(|&row| values[row]).collect::<Vec<_>>();
        let sample = |residuals: &[f64]| Distribution::new(&pick(residuals), Some(&pick(&basis.rows.weights)));
        let resists = basis.spread > 0.0 && !matches!(loss, Loss::Squares);
        let limit = if resists { CLIP * basis.spread } else { f64::MAX };
        let (mut coef, mut residuals, mut shift) = (vec![0.0; basis.rows.width()], basis.responses.clone(), 0.0);
        for _ in 0..2 {
            residuals[..data_len].iter_mut().for_each(|residual| *residual = residual.clamp(-limit, limit) + shift);
            // Only a constraint that is broken has a residual to fit.
            for (residual, row) in residuals[data_len..].iter_mut().zip(&basis.penalty_rows) {
                *residual = if row.is_one_sided() { row.loss.nearest(*residual) } else { *residual };
            }
            axpy(1.0, &basis.solve(&basis.rows.pull(&residuals)), &mut coef);
            residuals = basis.residuals(&coef);
            if let Some(level) = loss.quantile_level() {
                shift = sample(&residuals).quantile(level).clamp(-limit, limit);
            }
        }
        // Most rows may be fitted exactly while the optimum is still far away, above all under a penalty.
        let least = basis.spread * if basis.penalty_rows.is_empty() { 1e-4 } else { 1e-2 };
        let sizes = [sample(&residuals).spread().max(least), largest(&residuals[..data_len])];
        Self { coef, residuals, scale: sizes.into_iter().find(|size| *size > 0.0).unwrap_or(1.0) }
    }
}
