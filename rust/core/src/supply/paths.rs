//! Paths of demand. Each period has one value from each of `PATHS` equally likely strata of its distribution.

use super::lanes::{LANES, Lanes};
use super::{PATHS, Product};
use std::ops::Range;

pub const BLOCKS: usize = PATHS / LANES;
// This many place a stock to within a hundredth of a pack.
const PACK_HALVINGS: usize = 7;

pub struct Paths {
    /// By block and then by period.
    demand: Vec<Lanes>,
    periods: usize,
    pub means: Vec<f64>,
}

/// Writes the quantile at each level `(k + offset) / PATHS`. It is linear between `levels`, and flat beyond them.
#[inline(always)]
fn interpolate(levels: &[f64], quantile: impl Fn(usize) -> f64, offset: f64, values: &mut [f32]) {
    let mut start = 0;
    for upper in 0..=levels.len() {
        let place = levels.get(upper).map_or(f64::INFINITY, |level| level * PATHS as f64 - offset);
        let end = (place.ceil().max(0.0) as usize).min(values.len());
        let (low, high) = (upper.saturating_sub(1), upper.min(levels.len() - 1));
        let slope = if low < high { (quantile(high) - quantile(low)) / (levels[high] - levels[low]) } else { 0.0 };
        let first = (quantile(low) + slope * ((start as f64 + offset) / PATHS as f64 - levels[low])) as f32;
        let step = (slope / PATHS as f64) as f32;
        for (k, value) in values[start..end].iter_mut().enumerate() {
            *value = (first + step * k as i32 as f32).max(0.0);
        }
        start = end;
    }
}

/// The mean of a rounded amount that is spread evenly from `low` to `high`.
#[inline(always)]
fn mean_count(low: f32, high: f32) -> f32 {
    let (first, last) = ((low + 0.5).floor(), (high + 0.5).floor());
    let crossing = first + (high - first - 0.5) / (high - low).max(f32::MIN_POSITIVE);
    if last == first {
        first
    } else if last == first + 1.0 {
        crossing
    } else {
        ((low + high) / 2.0 + 0.5).floor()
    }
}

impl Paths {
    #[inline(always)]
    pub fn of(product: &Product) -> Self {
        let periods = product.periods();
        let mut paths = Self { demand: vec![Lanes::default(); BLOCKS * periods], periods, means: vec![0.0; periods] };
        let mut strata = [0.0; PATHS];
        for (t, quantiles) in product.quantiles.chunks_exact(product.levels.len()).enumerate().take(periods) {
            interpolate(product.levels, |k| quantiles[k].into(), 0.5, &mut strata);
            if product.is_counted {
                strata.iter_mut().for_each(|value| *value = (*value + 0.5).floor());
            }
            paths.set(product, t, &strata);
        }
        paths
    }

    /// Replaces today's demand. A stratum that straddles two counts takes their mean, so profit is smooth in the price.
    #[inline(always)]
    pub fn set_today(&mut self, product: &Product, quantiles: &[f64]) {
        let mut strata = [0.0; PATHS + 1];
        interpolate(product.levels, |k| quantiles[k], if product.is_counted { 0.0 } else { 0.5 }, &mut strata);
        if product.is_counted {
            (0..PATHS).for_each(|k| strata[k] = mean_count(strata[k], strata[k + 1]));
        }
        self.set(product, 0, &strata[..PATHS]);
    }

    #[inline(always)]
    fn set(&mut self, product: &Product, t: usize, strata: &[f32]) {
        let mut total = Lanes::default();
        for (block, ranks) in product.ranks[t * PATHS..][..PATHS].chunks_exact(LANES).enumerate() {
            let values = Lanes(std::array::from_fn(|lane| strata[usize::from(ranks[lane]).min(PATHS - 1)]));
            self.demand[block * self.periods + t] = values;
            total = total + values;
        }
        self.means[t] = total.sum() / PATHS as f64;
    }

    #[inline(always)]
    pub fn block(&self, block: usize) -> &[Lanes] {
        &self.demand[block * self.periods..][..self.periods]
    }

    #[inline(always)]
    fn total(&self, block: usize, periods: Range<usize>) -> Lanes {
        self.block(block)[periods].iter().fold(Lanes::default(), |total, &demand| total + demand)
    }

    pub fn mean(&self, periods: Range<usize>) -> f64 {
        self.means[periods].iter().sum()
    }

    /// The standard deviation of the total demand in these periods.
    #[inline(always)]
    pub fn deviation(&self, periods: Range<usize>) -> f64 {
        let (mean, mut squares) = (Lanes::all(self.mean(periods.clone())), Lanes::default());
        for block in 0..BLOCKS {
            let error = self.total(block, periods.clone()) - mean;
            squares = squares + error * error;
        }
        (squares.sum() / PATHS as f64).sqrt()
    }

    fn totals(&self, periods: Range<usize>) -> Vec<f32> {
        (0..BLOCKS).flat_map(|block| self.total(block, periods.clone()).0).collect()
    }

    /// A quantile of the total demand in these periods.
    pub fn quantile(&self, periods: Range<usize>, level: f64) -> f64 {
        let rank = ((level * PATHS as f64) as usize).min(PATHS - 1);
        f64::from(*self.totals(periods).select_nth_unstable_by(rank, f32::total_cmp).1)
    }

    /// The stock at which these periods are expected to leave the share `level` of one more pack unsold.
    pub fn stock_for_last_pack(&self, periods: Range<usize>, level: f64, pack_size: f64) -> f64 {
        let (totals, pack) = (self.totals(periods.clone()), pack_size as f32);
        let unsold = |stock: f32| totals.iter().map(|total| (stock + pack - total).clamp(0.0, pack)).sum::<f32>();
        let mut high = self.quantile(periods, level) as f32;
        let mut low = high - pack;
        for _ in 0..PACK_HALVINGS {
            let middle = (low + high) / 2.0;
            *(if unsold(middle) < level as f32 * pack * PATHS as f32 { &mut low } else { &mut high }) = middle;
        }
        f64::from(high)
    }
}
