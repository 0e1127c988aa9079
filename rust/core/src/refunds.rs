//! Refunds taken off the sales that they undo. A till seldom says which sale that is, so the likeliest is chosen.

use std::collections::BTreeMap;

/// A quantity marks its sale if no more than one in this many earlier sales has it.
const RARE: usize = 10;
/// A sale at the refund's price is sought among this many lines, which keeps the time in proportion to the rows.
const NEARBY: usize = 1_000;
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
    let last_refund = lines.units.iter().rposition(|&units| units < 0.0);
    for line in 0..last_refund.map_or(0, |line| line + 1) {
        if lines.units[line] >= 0.0 {
            ledger.sales += 1;
            ledger.list(line);
        } else if let Some(sale) = ledger.sale_undone_by(line) {
            ledger.take(sale, line);
        } else {
            ledger.spread(line);
        }
    }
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
    fn list(&mut self, sale: usize) {
        if self.left[sale] > 0.0 {
            self.by_size.entry(self.left[sale].to_bits()).or_default().push(sale);
        }
    }

    /// The latest sale of the same rare quantity; else the latest that is large enough, if possible at the same price.
    fn sale_undone_by(&self, refund: usize) -> Option<usize> {
        let (wanted, prices) = (-self.left[refund], self.lines.prices);
        // A free line is undone only by a free refund. Any other such refund is a write-off, and no customer's.
        let holds = |&sale: &usize| {
            self.left[sale] >= wanted * (1.0 - ROUNDING) && (prices[refund] != 0.0 || prices[sale] == 0.0)
        };
        let same_price = |&sale: &usize| (prices[sale] - prices[refund]).abs() <= ROUNDING * prices[refund];
        let likeliest = |sales: &mut dyn Iterator<Item = usize>| {
            let mut able = sales.take(NEARBY).filter(holds).peekable();
            let latest = able.peek().copied();
            able.find(same_price).or(latest)
        };
        let rare =
            self.by_size.get(&wanted.to_bits()).filter(|alike| alike.len() == 1 || alike.len() * RARE <= self.sales);
        rare.and_then(|alike| likeliest(&mut alike.iter().rev().copied()))
            .or_else(|| likeliest(&mut (0..refund).rev()))
            .or_else(|| {
                let mut larger = self.by_size.range(wanted.to_bits()..).take(NEARBY);
                larger.find_map(|(_, alike)| likeliest(&mut alike.iter().rev().copied()))
            })
    }

    fn take(&mut self, sale: usize, refund: usize) {
        let (before, rest) = (self.left[sale], self.left[sale] + self.left[refund]);
        self.left[sale] = if rest > ROUNDING * before { rest } else { 0.0 };
        self.left[refund] = if rest < -ROUNDING * before { rest } else { 0.0 };
    }

    /// A refund larger than any one sale comes off those of its own period and the one before, if they cover it.
    fn spread(&mut self, refund: usize) {
        let periods = self.lines.periods;
        let own_start = periods.partition_point(|&period| period < periods[refund]);
        let start = periods.partition_point(|&period| period < periods[own_start.saturating_sub(1)]);
        let end = periods.partition_point(|&period| period <= periods[refund]);
        let (earlier, later) = ((start..refund).rev().take(NEARBY), (refund..end).take(NEARBY));
        let sales: Vec<usize> = earlier.chain(later).filter(|&line| self.left[line] > 0.0).collect();
        let covered = sales.iter().map(|&sale| self.left[sale]).sum::<f64>() >= -self.left[refund] * (1.0 - ROUNDING);
        if covered && self.lines.prices[refund] != 0.0 {
            sales.into_iter().for_each(|sale| self.take(sale, refund));
        }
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
