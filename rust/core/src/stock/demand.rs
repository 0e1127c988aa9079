//! One period's demand at one price, from its quantiles. They are linear between their levels, and flat beyond.

use crate::linalg::lane_sum;

pub struct Demand<'a> {
    levels: &'a [f64],
    /// None is below zero: returns are not restocked.
    quantiles: Vec<f64>,
    /// What a stock of each quantile is expected to leave.
    leftovers: Vec<f64>,
}

impl<'a> Demand<'a> {
    pub fn new(levels: &'a [f64], quantiles: &[f64]) -> Self {
        let quantiles: Vec<f64> = quantiles.iter().map(|quantile| quantile.max(0.0)).collect();
        let mut leftovers = vec![0.0; levels.len()];
        for i in 1..levels.len() {
            leftovers[i] = leftovers[i - 1] + (quantiles[i] - quantiles[i - 1]) * (levels[i] + levels[i - 1]) / 2.0;
        }
        Self { levels, quantiles, leftovers }
    }

    pub fn mean(&self) -> f64 {
        let last = self.levels.len() - 1;
        self.quantiles[last] - self.leftovers[last]
    }

    pub fn quantile(&self, level: f64) -> f64 {
        let above = self.levels.partition_point(|&known| known < level).clamp(1, self.levels.len() - 1);
        let share = (level - self.levels[above - 1]) / (self.levels[above] - self.levels[above - 1]);
        self.quantiles[above - 1] + share.clamp(0.0, 1.0) * (self.quantiles[above] - self.quantiles[above - 1])
    }

    /// `E max(stock - demand, 0)`.
    pub fn leftover(&self, stock: f64) -> f64 {
        match self.last_covered(stock) {
            None => 0.0,
            Some(i) if i + 1 == self.levels.len() => self.leftovers[i] + stock - self.quantiles[i],
            Some(i) => self.leftovers[i] + (stock - self.quantiles[i]) * (self.levels[i] + self.level(i, stock)) / 2.0,
        }
    }

    /// That the stock meets demand; at most the highest of the levels.
    pub fn chance(&self, stock: f64) -> f64 {
        match self.last_covered(stock) {
            None => 0.0,
            Some(i) if i + 1 == self.levels.len() => self.levels[i],
            Some(i) => self.level(i, stock),
        }
    }

    /// The chance of each multiple of `step`, up to `count` of them and as long as any is left.
    /// A demand between two is shared between them so that its mean stays.
    pub fn on_lattice(&self, step: f64, count: usize) -> Vec<f64> {
        let needed = (self.quantiles[self.levels.len() - 1] / step).ceil().min(count as f64) as usize + 1;
        let (mut leftover, mut covered) = (0.0, 0.0);
        let chance = |multiple: usize| {
            let next = self.leftover((multiple + 1) as f64 * step);
            let (slope, before) = ((next - leftover) / step, covered);
            (leftover, covered) = (next, slope);
            (slope - before).max(0.0)
        };
        (0..needed.min(count)).map(chance).collect()
    }

    fn last_covered(&self, stock: f64) -> Option<usize> {
        self.quantiles.partition_point(|&quantile| quantile <= stock).checked_sub(1)
    }

    /// Of a stock from the quantile `i` up to the next.
    fn level(&self, i: usize, stock: f64) -> f64 {
        let share = (stock - self.quantiles[i]) / (self.quantiles[i + 1] - self.quantiles[i]);
        self.levels[i] + share * (self.levels[i + 1] - self.levels[i])
    }
}

/// `E max(stock - demand, 0)` for one stock, from rising quantiles that are first raised to `floor`.
pub fn expected_leftover(levels: &[f64], quantiles: &[f64], floor: f64, stock: f64) -> f64 {
    let quantile = |i: usize| if quantiles[i] > floor { quantiles[i] } else { floor };
    let covered = if stock > floor { quantiles.partition_point(|&quantile| quantile < stock) } else { 0 };
    let Some(last) = covered.checked_sub(1) else { return 0.0 };
    let whole = lane_sum(last, |i| (quantile(i + 1) - quantile(i)) * (levels[i] + levels[i + 1]));
    let (surplus, mut twice_chance) = (stock - quantile(last), 2.0);
    if covered < levels.len() {
        let share = surplus / (quantile(covered) - quantile(last));
        twice_chance = 2.0 * levels[last] + share * (levels[covered] - levels[last]);
    }
    (whole + surplus * twice_chance) / 2.0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn uniform_demand_has_its_closed_forms() {
        let demand = Demand::new(&[0.0, 0.25, 1.0], &[20.0, 30.0, 60.0]);
        assert_eq!(demand.mean(), 40.0);
        for stock in [20.0, 27.0, 45.0, 60.0] {
            assert!((demand.leftover(stock) - (stock - 20.0f64).powi(2) / 80.0).abs() < 1e-12);
            assert!(
                (expected_leftover(demand.levels, &demand.quantiles, 0.0, stock) - demand.leftover(stock)).abs()
                    < 1e-12
            );
            assert!((demand.chance(stock) - (stock - 20.0) / 40.0).abs() < 1e-12);
        }
        assert_eq!((demand.leftover(5.0), demand.leftover(100.0)), (0.0, 60.0));
    }

    #[test]
    fn a_lattice_keeps_the_mass_and_the_mean() {
        let chances = Demand::new(&[0.0, 1.0], &[20.0, 60.0]).on_lattice(7.0, 100);
        assert!((chances.iter().sum::<f64>() - 1.0).abs() < 1e-12);
        assert!((chances.iter().enumerate().map(|(k, p)| 7.0 * k as f64 * p).sum::<f64>() - 40.0).abs() < 1e-10);
    }
}
