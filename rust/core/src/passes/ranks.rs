//! Rank weights, and the transfers of weight between ranks that prove a fit optimal.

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

/// The rows with the largest residuals: the tail, and a margin below it.
pub struct Ranking {
    /// Row numbers and residuals, in the order of the table.
    pub(super) rows: Vec<u32>,
    pub(super) residuals: Vec<f64>,
    /// Positions in those lists, from the largest residual down.
    pub(super) order: Vec<u32>,
    /// The share of the tail's weight above each rank, and one more entry for the end.
    pub(super) above: Vec<f64>,
}

/// Rank weight up to `capacity` may move from the row `giver` to `taker`, at `cost` a unit.
pub struct Transfer {
    pub giver: usize,
    pub taker: usize,
    pub cost: f64,
    pub capacity: f64,
}

impl Ranking {
    /// The number of rows with some rank weight.
    pub fn tail_len(&self) -> usize {
        self.above.partition_point(|&share| share < 1.0).min(self.order.len())
    }

    /// The `count` cheapest transfers between rows that are up to `stride` ranks apart.
    ///
    /// Residuals thin out towards the top, so the pairs narrow there, down to neighbours.
    /// Each row gives in one pair at most and takes in one at most, so any amounts within the
    /// capacities can be moved together (docs/maths.md has the argument).
    pub fn transfers(&self, stride: usize, count: usize) -> Vec<Transfer> {
        let at = |rank: usize| self.order[rank] as usize;
        let tail = self.tail_len();
        let taker = |i: usize| i + 1 + (stride - 1) * (3 * i).min(2 * tail) / (2 * tail);
        let givers = (0..tail).take_while(|&i| taker(i) < self.order.len());
        let mut pairs: Vec<(f64, usize)> =
            givers.map(|i| (self.residuals[at(i)] - self.residuals[at(taker(i))], i)).collect();
        if pairs.len() > count {
            pairs.select_nth_unstable_by(count, |a, b| a.0.total_cmp(&b.0));
            pairs.truncate(count);
        }
        let transfer = |(cost, i): (f64, usize)| {
            let (start, end) = (self.above[i], self.above[taker(i) + 1]);
            let moved = (self.above[i + 1] - start).min(end - self.above[taker(i)]);
            let capacity = (rank_integral(start + moved) - rank_integral(start))
                - (rank_integral(end) - rank_integral(end - moved));
            Transfer { giver: self.rows[at(i)] as usize, taker: self.rows[at(taker(i))] as usize, cost, capacity }
        };
        pairs.into_iter().map(transfer).filter(|transfer| transfer.capacity > 0.0).collect()
    }
}
