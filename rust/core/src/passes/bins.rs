//! Rank weights without a sort, from residual bins that all partitions share.
//!
//! Giving each row the mean rank weight of its bin still yields a lower bound, and the spread of
//! the residuals within the bins limits how far the true value lies above it.

use super::{Sums, rank_integral, sums_with};
use crate::linalg::{Sum, axpy, dot};
use crate::order::Distribution;
use crate::parallel::blocks;
use crate::table::{BLOCK, Centre, Table};

/// Enough to bring the two bounds within about 1e-10 of the residuals' scale.
const FINE: usize = 1 << 17;

/// Neighbouring bins that make one coarse bin, which also sums its rows' columns.
const COARSE: usize = 16;

/// Bins that widen as the 3/2 power of the distance from `middle`, from the highest down.
#[derive(Clone, Copy)]
pub struct Bins {
    pub middle: f64,
    pub scale: f64,
    /// The number of bins below the middle.
    pub below: usize,
}

/// What one bin adds to the tail.
#[derive(Clone, Copy, Default)]
pub struct Weighed {
    pub mass: f64,
    /// Its share of the tail, and the rank weight of all its rows.
    pub share: f64,
    pub rank_weight: f64,
    /// Its mean residual, and how much more its rows' exact ranks can give.
    pub residual: f64,
    pub excess: f64,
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

    pub fn bin_of(&self, residual: f64) -> usize {
        self.place(residual).0
    }

    fn count(&self) -> usize {
        FINE + self.below
    }

    /// For each bin: the weight, and the weighted sums of the distances from the edge and of their squares.
    /// Then for each coarse bin, the weighted sums of the centred columns.
    pub fn histogram(&self, table: &Table, centre: &Centre, coef: &[f64]) -> Vec<f64> {
        let mut all = vec![0.0; 3 * self.count() + self.count() / COARSE * table.width];
        let (out, coarse) = all.split_at_mut(3 * self.count());
        let mut residuals = [0.0; BLOCK];
        for rows in blocks(0..table.len(), BLOCK) {
            table.residuals(rows.clone(), centre, coef, &mut residuals);
            for (row, &residual) in rows.zip(&residuals) {
                let ((bin, offset), weight) = (self.place(residual), table.weight(row));
                out[3 * bin] += weight;
                out[3 * bin + 1] += weight * offset;
                out[3 * bin + 2] += weight * offset * offset;
                let sums = coarse[bin / COARSE * table.width..].iter_mut().zip(&centre.x);
                sums.zip(table.row(row)).for_each(|((sum, centre), x)| *sum += weight * (x - centre));
            }
        }
        all
    }

    /// Each bin's part in the `tail`, which is that much weight, from the highest to the last that has one.
    pub fn weigh(&self, histogram: &[f64], tail: f64) -> Vec<Weighed> {
        let (mut out, mut above) = (Vec::new(), Sum::default());
        for (bin, &[mass, sum, squares]) in histogram[..3 * self.count()].as_chunks().0.iter().enumerate() {
            let start = above.value() / tail;
            if start >= 1.0 {
                break;
            }
            if mass == 0.0 {
                out.push(Weighed::default());
                continue;
            }
            above.add(mass);
            let end = above.value() / tail;
            // Cauchy and Schwarz. The rank weight -ln t has slope at most 1 / start, and variance at most 1.
            let variance = ((1.0 - 1e-15) * squares / mass - (sum / mass).powi(2)).max(0.0);
            out.push(Weighed {
                mass,
                share: end.min(1.0) - start,
                rank_weight: rank_integral(end) - rank_integral(start),
                residual: self.edge(bin) + sum / mass,
                excess: (end - start) * variance.sqrt() * ((end - start) / start / 12f64.sqrt()).min(1.0),
            });
        }
        out
    }

    /// The sums with each coarse bin's mean rank weight as its rows' factor, and by how much that lowers the value.
    pub fn coarse_sums(&self, histogram: &[f64], weighed: &[Weighed], coef: &[f64]) -> (Sums, f64) {
        let (width, (fine, coarse)) = (coef.len() - 1, histogram.split_at(3 * self.count()));
        let (mut sums, mut lowering) = (Sums::zeros(width), Sum::default());
        for (k, (bins, fine)) in weighed.chunks(COARSE).zip(fine.as_chunks::<3>().0.chunks(COARSE)).enumerate() {
            let (mass, rank_weight) =
                (fine.iter().map(|bin| bin[0]).sum::<f64>(), bins.iter().map(|bin| bin.rank_weight).sum::<f64>());
            if mass > 0.0 {
                let total = |(bin, [mass, sum, _]): (usize, &[f64; 3])| mass * self.edge(bin) + sum;
                let value = rank_weight / mass * (k * COARSE..).zip(fine).map(total).sum::<f64>();
                sums.y.add(value);
                sums.x[0] += rank_weight;
                axpy(rank_weight / mass, &coarse[k * width..][..width], &mut sums.x[1..]);
                lowering.add(bins.iter().map(|bin| bin.rank_weight * bin.residual).sum::<f64>() - value);
            }
        }
        sums.y.add(dot(&sums.x, coef));
        (sums, lowering.value())
    }

    /// The sums with these `factors` for the bins from the highest, and none for the rest.
    pub fn sums(&self, table: &Table, centre: &Centre, coef: &[f64], factors: &[f64]) -> Sums {
        sums_with(table, centre, |rows, out| {
            table.residuals(rows.clone(), centre, coef, out);
            for (row, r) in rows.zip(out) {
                *r = table.weight(row) * factors.get(self.place(*r).0).unwrap_or(&0.0);
            }
        })
    }
}
