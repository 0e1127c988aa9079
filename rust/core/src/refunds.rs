//! Refunds taken off the sales that they undo. A till seldom says which sale that is, so the likeliest is chosen.

use std::collections::BTreeMap;

/// A quantity marks its sale if no more than one in this many earlier sales has it.
const RARE: usize = 10;
/// A sale at the refund's price is sought among this many lines, which keeps the time in proportion to the rows.
const NEARBY: usize = 1_000;
/// An order is sought in no more than this many lines.
const MOST_PARTS: usize = 10;
/// Fractional quantities agree only to this share.
const ROUNDING: f64 = 1e-9;

/// One product's lines in order of time. A refund has negative units, and an unknown price is NaN.
pub struct Lines<'a> {
    pub units: &'a [f64],
    pub prices: &'a [f64],
    pub periods: &'a [i64],
}

/// Each line's units after netting. A refund becomes zero, or stays as it was if it undoes no sale.
pub fn net(lines: &Lines) -> Vec<f64> {
    let mut ledger = Ledger { lines, left: lines.units.to_vec(), by_size: BTreeMap::new(), sales: 0 };
    // Cancellations go first, or a small refund could come off an order and so hide it from its own.
    ledger.for_each_refund(Ledger::cancel);
    ledger.for_each_refund(Ledger::give_back);
    ledger.left
}

struct Ledger<'a> {
    lines: &'a Lines<'a>,
    left: Vec<f64>,
    /// The sales so far, by the bits of their units, which sort as the units do. Some have since been netted.
    by_size: BTreeMap<u64, Vec<usize>>,
    sales: usize,
}

impl Ledger<'_> {
    /// In order of time, so that each refund sees only the sales before it.
    fn for_each_refund(&mut self, settle: fn(&mut Self, usize)) {
        (self.by_size, self.sales) = (BTreeMap::new(), 0);
        let last_refund = self.left.iter().rposition(|&units| units < 0.0);
        for line in 0..last_refund.map_or(0, |line| line + 1) {
            if self.left[line] > 0.0 {
                self.sales += 1;
                self.by_size.entry(self.left[line].to_bits()).or_default().push(line);
            } else if self.left[line] < 0.0 {
                settle(self, line);
            }
        }
    }

    /// Undoes a sale of the same rare quantity, or an order that was rung up as several large lines.
    fn cancel(&mut self, refund: usize) {
        let size = (-self.left[refund]).to_bits();
        let rare = self.by_size.get(&size).filter(|alike| alike.len() == 1 || alike.len() * RARE <= self.sales);
        if let Some(sale) = rare.and_then(|alike| self.likeliest(alike.iter().rev().copied(), refund)) {
            self.take(sale, refund);
        } else if let Some(order) = self.split_order(refund) {
            self.take_if_covered(&order, refund);
        }
    }

    /// The latest run of one period's large lines that add up to the refund.
    fn split_order(&self, refund: usize) -> Option<Vec<usize>> {
        let (large, wanted, periods) = (self.large_lines(refund), -self.left[refund], self.lines.periods);
        (0..large.len()).find_map(|start| {
            let run = large[start..].iter().take_while(|&&sale| periods[sale] == periods[large[start]]);
            let mut sums = run.take(MOST_PARTS).scan(0.0, |sum, &sale| {
                *sum += self.left[sale];
                Some(*sum)
            });
            let last = sums.position(|sum: f64| (sum - wanted).abs() <= ROUNDING * wanted)?;
            Some(large[start..=start + last].to_vec())
        })
    }

    /// Undoes the latest sale that is large enough, or else several of about that time, or one period's large lines.
    fn give_back(&mut self, refund: usize) {
        if let Some(sale) = self.likeliest((0..refund).rev(), refund).or_else(|| self.large_enough(refund)) {
            self.take(sale, refund);
        } else if !self.spread(refund) {
            let (large, periods) = (self.large_lines(refund), self.lines.periods);
            let mut orders = large.chunk_by(|&one, &other| periods[one] == periods[other]);
            orders.any(|order| self.take_if_covered(order, refund));
        }
    }

    /// The first of these sales that is large enough, if possible at the refund's price.
    fn likeliest(&self, sales: impl Iterator<Item = usize>, refund: usize) -> Option<usize> {
        let (wanted, prices) = (-self.left[refund], self.lines.prices);
        // A free line is undone only by a free refund. Any other such refund is a write-off, and no customer's.
        let holds = |&sale: &usize| {
            self.left[sale] >= wanted * (1.0 - ROUNDING) && (prices[refund] != 0.0 || prices[sale] == 0.0)
        };
        let mut able = sales.take(NEARBY).filter(holds).peekable();
        let first = able.peek().copied();
        able.find(|&sale| (prices[sale] - prices[refund]).abs() <= ROUNDING * prices[refund]).or(first)
    }

    /// The smallest sale that could hold the refund, however long ago.
    fn large_enough(&self, refund: usize) -> Option<usize> {
        let mut larger = self.by_size.range((-self.left[refund]).to_bits()..).take(NEARBY);
        larger.find_map(|(_, alike)| self.likeliest(alike.iter().rev().copied(), refund))
    }

    /// The rare largest sales, which could be parts of the order that is refunded. The latest is first.
    fn large_lines(&self, refund: usize) -> Vec<usize> {
        let mut large: Vec<usize> = Vec::new();
        for (_, alike) in self.by_size.range((-self.left[refund] / MOST_PARTS as f64).to_bits()..).rev() {
            if large.len() + alike.len() > NEARBY.min(self.sales / RARE) {
                break;
            }
            large.extend(alike);
        }
        large.sort_unstable_by(|one, other| other.cmp(one));
        large
    }

    fn take(&mut self, sale: usize, refund: usize) {
        let (before, rest) = (self.left[sale], self.left[sale] + self.left[refund]);
        self.left[sale] = if rest > ROUNDING * before { rest } else { 0.0 };
        self.left[refund] = if rest < -ROUNDING * before { rest } else { 0.0 };
    }

    /// A refund larger than any one sale comes off those of its own period and the one before, if they cover it.
    fn spread(&mut self, refund: usize) -> bool {
        let periods = self.lines.periods;
        let own_start = periods.partition_point(|&period| period < periods[refund]);
        let start = periods.partition_point(|&period| period < periods[own_start.saturating_sub(1)]);
        let end = periods.partition_point(|&period| period <= periods[refund]);
        let (earlier, later) = ((start..refund).rev().take(NEARBY), (refund..end).take(NEARBY));
        let sales: Vec<usize> = earlier.chain(later).filter(|&line| self.left[line] > 0.0).collect();
        self.take_if_covered(&sales, refund)
    }

    fn take_if_covered(&mut self, sales: &[usize], refund: usize) -> bool {
        let held: f64 = sales.iter().map(|&sale| self.left[sale]).sum();
        let covered = held >= -self.left[refund] * (1.0 - ROUNDING) && self.lines.prices[refund] != 0.0;
        if covered {
            sales.iter().for_each(|&sale| self.take(sale, refund));
        }
        covered
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A line in each period, all at one price.
    fn netted(units: &[f64]) -> Vec<f64> {
        let periods: Vec<i64> = (0..units.len() as i64).collect();
        net(&Lines { units, prices: &vec![2.0; units.len()], periods: &periods })
    }

    #[test]
    fn a_cancellation_finds_its_order_behind_a_larger_one() {
        assert_eq!(netted(&[1.0, 80.0, 100.0, 1.0, -80.0]), [1.0, 0.0, 100.0, 1.0, 0.0]);
    }

    #[test]
    fn part_of_an_order_spares_the_small_sales_since() {
        let mut units = vec![1.0; 3 * NEARBY];
        (units[0], units[3 * NEARBY - 1]) = (900.0, -500.0);
        let left = netted(&units);
        assert_eq!((left[0], left.iter().filter(|&&units| units == 1.0).count()), (400.0, 3 * NEARBY - 2));
    }

    #[test]
    fn a_small_refund_does_not_hide_an_order_from_its_cancellation() {
        assert_eq!(netted(&[1.0, 1.0, 500.0, -1.0, -500.0]), [1.0, 0.0, 0.0, 0.0, 0.0]);
    }

    #[test]
    fn an_order_of_two_lines_is_cancelled_days_later() {
        let mut units = vec![1.0; 100];
        (units[5], units[40], units[41], units[42], units[99]) = (600.0, 250.0, 250.0, -1.0, -500.0);
        let periods: Vec<i64> = (0..100).map(|line| line / 10).collect();
        let left = net(&Lines { units: &units, prices: &[2.0; 100], periods: &periods });
        assert_eq!((left[5], left[40], left[41], left[99], left.iter().sum::<f64>()), (600.0, 0.0, 0.0, 0.0, 694.0));
    }

    #[test]
    fn a_sale_is_undone_only_once() {
        assert_eq!(netted(&[5.0, -5.0, -5.0]), [0.0, 0.0, -5.0]);
    }

    #[test]
    fn the_price_tells_sales_apart() {
        let lines = Lines { units: &[1.0, 1.0, -1.0], prices: &[1.5, 2.0, 1.5], periods: &[0, 1, 2] };
        assert_eq!(net(&lines), [0.0, 1.0, 0.0]);
    }

    #[test]
    fn a_refund_of_several_lines_is_spread_over_them() {
        let lines = Lines { units: &[1.0, 1.0, 1.0, -2.0, -9.0], prices: &[2.0; 5], periods: &[0, 0, 0, 1, 1] };
        assert_eq!(net(&lines), [1.0, 0.0, 0.0, 0.0, -9.0]);
    }
}
