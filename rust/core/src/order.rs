//! Order statistics: sorting, and the quantiles and superquantiles of a weighted sample.

use crate::linalg::{Sum, lane_sum};
use crate::parallel;

/// A radix sort by two digits is faster for so many values: enough to fill its counts, and few enough for the cache.
const RADIX_LENGTHS: std::ops::Range<usize> = 512..300_000;
const DIGIT_BITS: u32 = 11;

/// So many values with the same leading bits are worth new keys.
const LONG_RUN: usize = 16;

/// The positions of `values` from the largest to the smallest; equal values keep their order.
pub fn descending(values: &[f64]) -> Vec<u32> {
    // Sorting plain integers is fastest, so each key holds a value's leading bits and its position.
    let mask = (values.len() as u64).next_power_of_two() - 1;
    let key = |value: f64| {
        let bits = (value + 0.0).to_bits();
        if bits >> 63 == 1 { bits } else { !bits & (u64::MAX >> 1) }
    };
    let mut keys = by_radix(values, mask).unwrap_or_else(|| {
        let mut keys: Vec<u64> = values.iter().zip(0..).map(|(&value, i)| key(value) & !mask | i).collect();
        parallel::sort(&mut keys);
        keys
    });
    for run in keys.chunk_by_mut(|a, b| a & !mask == b & !mask).filter(|run| run.len() > 1) {
        let own_key = |packed: &u64| key(values[(packed & mask) as usize]);
        if run.len() < LONG_RUN {
            run.sort_by_key(own_key);
            continue;
        }
        // Near a fit with ties, residuals agree in their leading bits. The rest then fit beside the position.
        let (least, most) = run.iter().map(own_key).fold((u64::MAX, 0), |(low, high), k| (low.min(k), high.max(k)));
        if (most - least).leading_zeros() < mask.count_ones() {
            run.sort_by_key(own_key);
        } else if most > least {
            run.iter_mut().for_each(|packed| *packed = (own_key(packed) - least) << mask.count_ones() | *packed & mask);
            run.sort_unstable();
        }
    }
    keys.iter().map(|packed| (packed & mask) as u32).collect()
}

/// Keys in order that hold a coarse rank above `mask` and a position within it; `None` where this would not pay.
fn by_radix(values: &[f64], mask: u64) -> Option<Vec<u64>> {
    if !RADIX_LENGTHS.contains(&values.len()) {
        return None;
    }
    let (least, most) = values.iter().fold((f64::MAX, f64::MIN), |(least, most), &value| {
        (if value < least { value } else { least }, if value > most { value } else { most })
    });
    // Above this origin, the bits of a number space the ranks evenly in the bulk and by ratio in a long tail.
    let mean = lane_sum(values.len(), |i| values[i]) / values.len() as f64;
    let origin = least - (mean - least);
    if !(origin < least && (most - origin).is_finite()) {
        return None;
    }
    let top = (most - origin).to_bits();
    let shift = (64 - (top - (least - origin).to_bits()).leading_zeros()).saturating_sub(2 * DIGIT_BITS);
    let low_bits = mask.count_ones();
    let key = |(value, i): (&f64, u64)| (top - (value - origin).to_bits()) >> shift << low_bits | i;
    let mut keys: Vec<u64> = values.iter().zip(0..).map(key).collect();
    let mut spare = vec![0; keys.len()];
    for first_bit in [low_bits, low_bits + DIGIT_BITS] {
        let (digit, mut next) = (|key: u64| (key >> first_bit) as usize % (1 << DIGIT_BITS), [0u32; 1 << DIGIT_BITS]);
        keys.iter().for_each(|key| next[digit(*key)] += 1);
        next.iter_mut().fold(0, |start, count| start + std::mem::replace(count, start));
        for &key in &keys {
            spare[next[digit(key)] as usize] = key;
            next[digit(key)] += 1;
        }
        std::mem::swap(&mut keys, &mut spare);
    }
    Some(keys)
}

pub fn median(values: &mut [f64]) -> f64 {
    if values.is_empty() { 0.0 } else { *values.select_nth_unstable_by(values.len() / 2, f64::total_cmp).1 }
}

/// A weighted sample in decreasing order, without its weightless values.
pub struct Distribution {
    values: Vec<f64>,
    /// The weight of the `k` largest values, and their weighted sum, for `k` from zero.
    mass: Vec<f64>,
    sums: Vec<f64>,
}

impl Distribution {
    pub fn new(values: &[f64], weights: Option<&[f64]>) -> Self {
        let [values_kept, mut mass, mut sums] = [0; 3].map(|_| Vec::with_capacity(values.len() + 1));
        mass.push(0.0);
        sums.push(0.0);
        let mut out = Self { values: values_kept, mass, sums };
        let (mut mass, mut sum) = (Sum::default(), Sum::default());
        for i in descending(values) {
            let (value, weight) = (values[i as usize], weights.map_or(1.0, |weights| weights[i as usize]));
            if weight > 0.0 {
                mass.add(weight);
                sum.add(weight * value);
                out.values.push(value);
                out.mass.push(mass.value());
                out.sums.push(sum.value());
            }
        }
        out
    }

    /// The weight above `level`, and the position of the quantile.
    fn locate(&self, level: f64) -> (f64, usize) {
        let total = self.mass[self.values.len()];
        let tail = total - level * total;
        // 100 * 0.07 is 7.000000000000001 in floating point, yet the seventh value is meant.
        let allowed = tail + 4.0 * f64::EPSILON * total;
        (tail, (self.mass.partition_point(|&mass| mass <= allowed).max(1) - 1).min(self.values.len() - 1))
    }

    /// `inf {u: F(u) >= level}`; NaN for an empty sample.
    pub fn quantile(&self, level: f64) -> f64 {
        if self.values.is_empty() { f64::NAN } else { self.values[self.locate(level).1] }
    }

    /// The mean above `level`; NaN for an empty sample.
    pub fn superquantile(&self, level: f64) -> f64 {
        if self.values.is_empty() {
            return f64::NAN;
        }
        let (tail, k) = self.locate(level);
        if k == 0 {
            return self.values[0];
        }
        ((self.sums[k] + (tail - self.mass[k]) * self.values[k]) / tail).max(self.values[k])
    }

    /// The median distance from the median, among the values that differ from it; else zero.
    pub fn spread(&self) -> f64 {
        let middle = self.quantile(0.5);
        let mut gaps: Vec<f64> = self.values.iter().map(|v| (v - middle).abs()).filter(|&g| g > 0.0).collect();
        // The lower median, so that of two values the outlier is not chosen.
        let k = gaps.len().saturating_sub(1) / 2;
        if gaps.is_empty() { 0.0 } else { *gaps.select_nth_unstable_by(k, f64::total_cmp).1 }
    }
}

/// Kaplan and Meier's estimate, for values of which some are only lower bounds.
pub struct ProductLimit {
    /// Each value's probability. What lies beyond the last observed value stays on the largest.
    pub masses: Vec<f64>,
    /// The probability of the values before each one.
    pub below: Vec<f64>,
}

pub fn product_limit(values: &[f64], weights: &[f64], censored: &[bool]) -> ProductLimit {
    let mut order: Vec<usize> = (0..values.len()).filter(|&i| weights[i] > 0.0).collect();
    // A bound equal to an observed value comes after it, as in survival analysis.
    order.sort_by(|&a, &b| values[a].total_cmp(&values[b]).then(censored[a].cmp(&censored[b])));
    let mut out = ProductLimit { masses: vec![0.0; values.len()], below: vec![0.0; values.len()] };
    let (mut at_risk, mut survival) = (weights.iter().sum::<f64>(), 1.0);
    for (k, &i) in order.iter().enumerate() {
        out.below[i] = 1.0 - survival;
        if k + 1 == order.len() {
            out.masses[i] = survival;
        } else if !censored[i] {
            out.masses[i] = survival * (weights[i] / at_risk).min(1.0);
        }
        survival -= out.masses[i];
        at_risk -= weights[i];
    }
    out
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_that_differ_in_their_last_bit_are_ordered() {
        let values = [1.0, 1.0 + f64::EPSILON, -2.0, 0.0, -2.0 - 4.0 * f64::EPSILON, 1.0];
        assert_eq!(descending(&values), [1, 0, 5, 3, 2, 4]);
    }

    #[test]
    fn many_values_are_ordered_whatever_their_ties_and_outliers() {
        for outlier in [0.5, 1e9, -1e300, f64::INFINITY] {
            let value = |k: usize| if k == 7 { outlier } else { (crate::table::arbitrary(k / 2) - 1.5).powi(5) };
            let values: Vec<f64> = (0..3000).map(value).collect();
            let mut expected: Vec<u32> = (0..3000).collect();
            expected.sort_by(|&a, &b| values[b as usize].total_cmp(&values[a as usize]));
            assert_eq!(descending(&values), expected);
        }
    }

    #[test]
    fn a_level_that_rounds_upwards_keeps_its_order_statistic() {
        let values: Vec<f64> = (1..=100).map(f64::from).collect();
        let sample = Distribution::new(&values, None);
        assert_eq!(sample.quantile(0.07), 7.0);
        assert!((sample.superquantile(0.9) - 95.5).abs() < 1e-12);
    }

    #[test]
    fn a_lower_bound_passes_its_mass_to_larger_values() {
        let estimate = product_limit(&[1.0, 2.0, 3.0, 4.0], &[1.0; 4], &[false, true, false, false]);
        assert_eq!(estimate.masses, [0.25, 0.0, 0.375, 0.375]);
    }
}
