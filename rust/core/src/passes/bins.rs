//! Rank weights without a sort, from residual bins that all partitions share.
//!
//! Giving each row the mean rank weight of its bin still yields a lower bound, and the spread of
//! the residuals within the bins limits how far the true value lies above it.

use super::{Sums, rank_integral, sums_with};
use crate::linalg::Sum;
use crate::order::Distribution;
use crate::parallel::blocks;
use crate::table::{BLOCK, Centre, Table};

/// Enough to bring the two bounds within about 1e-10 of the residuals' scale.
const FINE: usize = 1 << 17;

/// Bins that widen as the 3/2 power of the distance from `middle`, from the highest down.
#[derive(Clone, Copy)]
pub struct Bins {
    pub middle: f64,
    pub scale: f64,
    /// The number of bins below the middle.
    pub below: usize,
}

impl Bins {
    pub fn for_tail(sample: &Distribution, share: f64) -> Self {
        let start = (1.0 - 1.3 * share - 0.003).max(0.5);
        let middle = sample.quantile(start);
        let rise = sample.quantile(1.0 - 0.3 * (1.0 - start)) - middle;
        let scale = [rise, sample.spread()].into_iter().find(|scale| *scale > 0.0).unwrap_or(1.0);
        Self { middle, scale, below: if start > 0.5 { 1 << 10 } else { FINE } }
    }

    /// A residual's bin, and its distance from that bin's inner edge.
    #[inline]
    fn place(&self, residual: f64) -> (usize, f64) {
        let distance = (residual - self.middle) / self.scale;
        let count = if distance >= 0.0 { FINE } else { self.below };
        let steps = ((count as f64 * (1.0 - 1.0 / (1.0 + distance.abs()).sqrt())) as usize).min(count - 1);
        let bin = if distance >= 0.0 { FINE - 1 - steps } else { FINE + steps };
        (bin, residual - self.edge(bin))
    }

    #[inline]
    fn edge(&self, bin: usize) -> f64 {
        let (side, count, steps) =
            if bin < FINE { (1.0, FINE, FINE - 1 - bin) } else { (-1.0, self.below, bin - FINE) };
        self.middle + side * self.scale * ((count as f64 / (count - steps) as f64).powi(2) - 1.0)
    }

    /// For each bin: the weight, and the weighted sums of the distances from the edge and of their squares.
    pub fn histogram(&self, table: &Table, centre: &Centre, coef: &[f64]) -> Vec<f64> {
        let mut out = vec![0.0; 3 * (FINE + self.below)];
        let mut residuals = [0.0; BLOCK];
        for rows in blocks(0..table.len(), BLOCK) {
            table.residuals(rows.clone(), centre, coef, &mut residuals);
            for (row, &residual) in rows.zip(&residuals) {
                let ((bin, offset), weight) = (self.place(residual), table.weight(row));
                out[3 * bin] += weight;
                out[3 * bin + 1] += weight * offset;
                out[3 * bin + 2] += weight * offset * offset;
            }
        }
        out
    }

    /// The rank weight per unit of weight in each bin of the tail, the excess, and the tail's mean.
    pub fn weigh(&self, histogram: &[f64], tail: f64) -> (Vec<f64>, f64, f64) {
        let (mut factors, mut excess, mut mean, mut above) = (Vec::new(), 0.0, 0.0, Sum::default());
        for (bin, &[mass, sum, squares]) in histogram.as_chunks().0.iter().enumerate() {
            let start = above.value() / tail;
            if start >= 1.0 {
                break;
            }
            if mass == 0.0 {
                factors.push(0.0);
                continue;
            }
            above.add(mass);
            let end = above.value() / tail;
            factors.push((rank_integral(end) - rank_integral(start)) / mass);
            mean += (end.min(1.0) - start) * (self.edge(bin) + sum / mass);
            // Cauchy and Schwarz. The rank weight -ln t has slope at most 1 / start, and variance at most 1.
            let variance = ((1.0 - 1e-15) * squares / mass - (sum / mass).powi(2)).max(0.0);
            excess += (end - start) * variance.sqrt() * ((end - start) / start / 12f64.sqrt()).min(1.0);
        }
        (factors, excess, mean)
    }

    pub fn sums(&self, table: &Table, centre: &Centre, coef: &[f64], factors: &[f64]) -> Sums {
        sums_with(table, centre, |rows, out| {
            table.residuals(rows.clone(), centre, coef, out);
            for (row, r) in rows.zip(out) {
                *r = table.weight(row) * factors.get(self.place(*r).0).unwrap_or(&0.0);
            }
        })
    }
}
