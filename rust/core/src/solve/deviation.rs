//! The loss of superquantile regression: the rank-weighted residual less the mean residual.

use super::design::Design;
use super::kinks::{Kinks, Layout};
use super::loss::{LocalModel, Loss, Progress, Support};
use crate::control::Result;
use crate::passes::{Ranking, Rows, Sums};

pub struct Deviation<'a> {
    rows: &'a dyn Rows,
    design: &'a Design,
    totals: &'a Sums,
    level: f64,
    ranking: Option<Ranking>,
}

/// About the inverse of the deviation's curvature: the residuals' mean excess in the tail.
pub fn mean_excess(design: &Design, level: f64) -> f64 {
    // For an exponential tail the mean excess is the median excess over ln 2; medians resist outliers.
    let quantile = |share: f64| design.residuals.quantile(1.0 - share * (1.0 - level).max(0.03));
    ((quantile(0.25) - quantile(0.5)) / 2f64.ln()).clamp(0.2 * design.scale, 100.0 * design.scale)
}

impl<'a> Deviation<'a> {
    pub fn new(rows: &'a dyn Rows, design: &'a Design, totals: &'a Sums, level: f64) -> Self {
        Self { rows, design, totals, level, ranking: None }
    }
}

impl Loss for Deviation<'_> {
    fn support(&mut self, coefs: &[Vec<f64>]) -> Result<Support> {
        self.ranking = None;
        let mass = self.rows.mass();
        let mut tail = self.rows.tail(&self.design.centre, &coefs[0], mass - self.level * mass)?;
        tail.sums.add_scaled(-1.0 / mass, self.totals);
        self.ranking = tail.ranking;
        Ok(Support { nodes: vec![tail.sums], excess: tail.excess, shift: tail.mean })
    }

    /// Transfers between nearby ranks. Wider pairs can cancel a larger gradient, but prove less.
    fn local_model(&mut self, _: &[Vec<f64>], progress: &Progress) -> Result<Option<LocalModel>> {
        let (Some(ranking), Some(table)) = (&self.ranking, self.rows.table()) else { return Ok(None) };
        let (tail, excess) = (ranking.tail_len() as f64, mean_excess(self.design, self.level));
        // More pairs prove more from the same point, and are cheap beside a pass over many rows.
        let affordable = table.len() / (12 * (table.width + 1));
        let count = (600 + 10 * table.width).max(affordable) << progress.failures.min(3);
        // Neighbours can trade about 1 / tail^2 of rank weight, and lie about excess / tail apart.
        let gradient = progress.reach / excess;
        let stride =
            ((4.0 + table.width as f64 / 50.0) * gradient * tail * tail / tail.min(count as f64)).ceil().max(1.0);
        let expected_gap = 2.0 * gradient * excess * stride / tail;
        // After a few passes it is the large kinks at the top that slow BFGS, and the model has those.
        let patience = 5f64.powi(progress.passes.clamp(6, 12) as i32 - 6);
        if stride >= tail.max(2.0) || (stride > 1.0 && expected_gap > 2.0 * patience * progress.target) {
            return Ok(None);
        }
        let mut kinks = Kinks::new(Layout::dense(table.width + 1));
        for transfer in ranking.transfers(stride as usize, count) {
            let difference = table.row(transfer.giver).zip(table.row(transfer.taker)).map(|(a, b)| a - b);
            kinks.push(0, [0.0].into_iter().chain(difference), transfer.cost, transfer.capacity);
        }
        Ok(Some(LocalModel { kinks, exact: stride == 1.0 }))
    }
}
