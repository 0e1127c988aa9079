//! Rank weights, and the transfers of weight between ranks that prove a fit optimal.

use crate::parallel::map_ranges;
use crate::table::OwnedTable;

/// `G(t) = t - t ln t`, capped at one: the rank weight of the top share `t` of the tail.
#[inline]
pub fn rank_integral(t: f64) -> f64 {
    if t >= 1.0 {
        1.0
    } else if t > 0.0 {
        t - t * t.ln()
    } else {
        0.0
    }
}

/// The mean of `max(0, -ln(t / tail))` over the `share` of the ranks `t` that follows `above`.
///
/// A difference of two integrals would lose the digits of a light row.
pub fn mean_rank_weight(above: f64, share: f64, tail: f64) -> f64 {
    let inside = share.min(tail - above);
    if inside <= 0.0 {
        return 0.0;
    }
    // By how much the mean of `-ln t` exceeds its value at the end. The series is right to the last digit.
    let surplus = match inside / above {
        x if x < 1e-3 => x * (1.0 / 2.0 - x * (1.0 / 3.0 - x * (1.0 / 4.0 - x / 5.0))),
        x if x.is_finite() => 1.0 - x.ln_1p() / x,
        _ => 1.0,
    };
    (surplus - ((above + inside) / tail).ln()) * (inside / share)
}

/// Ranks whose logarithms all come from one, by a series.
const RUN: usize = 32;

/// Within a run the share may grow by this part, and the series is still right to the last digit.
const MOST_GROWTH: f64 = 1.0 / 16.0;

/// The differences of `G` between the rising shares `above`. Logarithms would be most of a pass's time.
#[multiversion::multiversion(targets("x86_64+avx2+fma"))]
pub(super) fn rank_weights(above: &[f64], out: &mut [f64]) {
    let mut integrals = [rank_integral(above[0]); RUN + 1];
    for (shares, out) in above[1..].chunks(RUN).zip(out.chunks_mut(RUN)) {
        let (first, last) = (shares[0], shares[shares.len() - 1]);
        if last < 1.0 && last - first < MOST_GROWTH * first {
            let complement = 1.0 - first.ln();
            for (integral, t) in integrals[1..].iter_mut().zip(shares) {
                // ln(t / first) = 2 atanh(z).
                let z = (t - first) / (t + first);
                let terms = [1.0 / 9.0, 1.0 / 7.0, 1.0 / 5.0, 1.0 / 3.0, 1.0];
                *integral = t * (complement - 2.0 * z * terms.iter().fold(0.0, |sum, term| sum * (z * z) + term));
            }
        } else {
            integrals[1..].iter_mut().zip(shares).for_each(|(integral, t)| *integral = rank_integral(*t));
        }
        out.iter_mut().zip(integrals.windows(2)).for_each(|(out, pair)| *out = pair[1] - pair[0]);
        integrals[0] = integrals[shares.len()];
    }
}

/// The rows with the largest residuals: the tail, and a margin below it.
pub struct Ranking {
    /// Row numbers and residuals, in the order of the table.
    pub(super) rows: Vec<u32>,
    pub(super) residuals: Vec<f64>,
    /// Positions in those lists, from the largest residual down.
    pub(super) order: Vec<u32>,
    pub(super) above: Vec<f64>,
    /// The table that the row numbers refer to, if it was fetched from partitions.
    pub fetched: Option<OwnedTable>,
}

/// Rank weight up to `capacity` may move from the row `giver` to `taker`, at `cost` a unit.
pub struct Transfer {
    pub giver: usize,
    pub taker: usize,
    pub cost: f64,
    pub capacity: f64,
}

pub struct Pair {
    pub rows: [usize; 2],
    pub weight: f64,
}

impl Ranking {
    /// The row of each rank, from the highest down.
    pub fn ranked_rows(&self) -> impl ExactSizeIterator<Item = usize> {
        self.order.iter().map(|&place| self.rows[place as usize] as usize)
    }

    /// The residual of each rank.
    pub fn ranked_residuals(&self) -> Vec<f64> {
        self.order.iter().map(|&place| self.residuals[place as usize]).collect()
    }

    /// The share of the tail's weight above each rank, and one more entry for the end.
    pub fn shares_above(&self) -> &[f64] {
        &self.above
    }

    /// The number of rows with some rank weight.
    pub fn tail_len(&self) -> usize {
        self.above.partition_point(|&share| share < 1.0).min(self.order.len())
    }

    /// Whether the tail is whole, with one row beyond it as the taker of its last transfer.
    pub(super) fn holds_tail(&self) -> bool {
        self.tail_len() < self.order.len()
    }

    /// About `count` pairs of rows whose differences, squared and weighted, sum to the loss's curvature.
    ///
    /// That is how fast rank weight falls with the residual, times the covariance of rows of about the same rank.
    /// Among ties the residuals are taken to fall by `least_excess` for each step of the rank's logarithm.
    pub fn curvature_pairs(&self, count: usize, least_excess: f64) -> Vec<Pair> {
        let (tail, at) = (self.tail_len(), |rank: usize| self.order[rank] as usize);
        let (step, last) = (tail.div_ceil(count.max(1)), self.order.len() - 1);
        let middle = |rank: usize| 0.5 * (self.above[rank] + self.above[rank + 1]);
        let pair = |upper: usize| {
            // Far enough apart that the fall of their residuals is not left to chance.
            let lower = (upper + (upper / 8).max(8)).min(last);
            let rise = (middle(lower) / middle(upper)).ln();
            let excess = ((self.residuals[at(upper)] - self.residuals[at(lower)]) / rise).max(least_excess);
            let share = self.above[(upper + step).min(tail)].min(1.0) - self.above[upper];
            Pair { rows: [self.rows[at(upper)] as usize, self.rows[at(lower)] as usize], weight: 0.5 * share / excess }
        };
        (0..tail.min(last)).step_by(step.max(1)).map(pair).collect()
    }

    /// The `count` transfers between rows up to `stride` ranks apart that cost least, for the `distance` of their rows.
    ///
    /// Residuals thin out towards the top, so the pairs narrow there, down to neighbours.
    /// Each row gives in one pair at most and takes in one at most, so any amounts within the
    /// capacities can be moved together (docs/explanations/maths.md has the argument).
    pub fn transfers(
        &self,
        stride: usize,
        count: usize,
        distance: impl Fn(usize, usize) -> f64 + Sync,
    ) -> Vec<Transfer> {
        let at = |rank: usize| self.order[rank] as usize;
        let tail = self.tail_len();
        let taker = |i: usize| i + 1 + (stride - 1) * (3 * i).min(2 * tail) / (2 * tail);
        let (row, cost) =
            (|rank| self.rows[at(rank)] as usize, |i| self.residuals[at(i)] - self.residuals[at(taker(i))]);
        // Equal rows have nothing to trade, and their price is not a number.
        let priced = |givers: std::ops::Range<usize>| {
            let price = |i: usize| (cost(i) / distance(row(i), row(taker(i))), i);
            let givers = givers.take_while(|&i| taker(i) < self.order.len());
            givers.map(price).filter(|pair| pair.0 < f64::INFINITY).collect::<Vec<_>>()
        };
        let mut pairs = map_ranges(tail, 16, priced).concat();
        if pairs.len() > count {
            pairs.select_nth_unstable_by(count, |a, b| a.0.total_cmp(&b.0));
            pairs.truncate(count);
        }
        let transfer = |(_, i): (f64, usize)| {
            let (start, end) = (self.above[i], self.above[taker(i) + 1]);
            let moved = (self.above[i + 1] - start).min(end - self.above[taker(i)]);
            let capacity = (rank_integral(start + moved) - rank_integral(start))
                - (rank_integral(end) - rank_integral(end - moved));
            Transfer { giver: row(i), taker: row(taker(i)), cost: cost(i), capacity }
        };
        pairs.into_iter().map(transfer).filter(|transfer| transfer.capacity > 0.0).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_series_gives_the_rank_weights_of_the_logarithm() {
        let above: Vec<f64> = (0..=3000).map(|rank| f64::from(rank) / 2950.0).collect();
        let mut weights = vec![0.0; 3000];
        rank_weights(&above, &mut weights);
        for (weight, pair) in weights.iter().zip(above.windows(2)) {
            assert!((weight - (rank_integral(pair[1]) - rank_integral(pair[0]))).abs() < 4.0 * f64::EPSILON);
        }
    }
}
