//! Filters that run through one group's rows in order of time. A weight halves with each half-life of age.

use crate::linalg::{dot, lane_sum, unrolled};
use multiversion::multiversion;

/// The factor by which weights fall over a gap. It is computed again only when the gap changes.
struct Decay {
    half_life: f64,
    gap: i64,
    factor: f64,
}

impl Decay {
    fn new(half_life: f64) -> Self {
        Self { half_life, gap: 0, factor: 1.0 }
    }

    fn over(&mut self, gap: i64) -> f64 {
        if gap != self.gap {
            (self.gap, self.factor) = (gap, (-(gap as f64) / self.half_life).exp2());
        }
        self.factor
    }
}

/// The discounted sums of `width` columns up to and including each of the `wanted` rows, which must
/// be in order. The result has the shape (wanted, half-life, column).
pub fn running_sums(values: &[f64], width: usize, periods: &[i64], half_lives: &[f64], wanted: &[usize]) -> Vec<f64> {
    let mut decays: Vec<Decay> = half_lives.iter().map(|&half_life| Decay::new(half_life)).collect();
    let mut sums = vec![0.0; half_lives.len() * width];
    let mut results = Vec::with_capacity(wanted.len() * sums.len());
    let mut next = 0;
    for &last in wanted {
        for i in next..=last {
            let (gap, row) = (periods[i].saturating_sub(periods[i.saturating_sub(1)]), &values[i * width..][..width]);
            for (decay, sums) in decays.iter_mut().zip(sums.chunks_exact_mut(width)) {
                let factor = decay.over(gap);
                sums.iter_mut().zip(row).for_each(|(sum, value)| *sum = factor * *sum + value);
            }
        }
        next = last + 1;
        results.extend_from_slice(&sums);
    }
    results
}

/// One group's rows. Demand is expected to be a level times `effect`, whose logarithm has the gradient `x`.
pub struct Series<'a> {
    pub x: &'a [f64],
    pub width: usize,
    /// It takes the place of the first column of `x`, which then need not be rewritten when that changes.
    pub first: &'a [f64],
    pub effect: &'a [f64],
    pub demand: &'a [f64],
    pub periods: &'a [i64],
    /// A row's weight, in the level and in the loss.
    pub weights: &'a [f64],
    /// How often a row counts in the loss. The level sees every row once.
    pub counts: Option<&'a [f64]>,
    pub half_life: f64,
    /// The level starts at one, which is typical demand, and keeps that with the weight of this share of a row.
    pub anchor_rows: f64,
}

/// The forecasts `mu = level * effect`, each from earlier periods alone, and their weighted Poisson loss.
pub struct OneStep {
    /// Each row's level.
    pub levels: Vec<f64>,
    /// The level after the last row.
    pub latest: f64,
    /// The sum of `w (mu - demand ln mu)`.
    pub loss: f64,
    /// The sums of `w (demand - mu)^2` and of `w mu`, whose ratio is the dispersion.
    pub squares: f64,
    pub mass: f64,
    /// The loss's downhill gradient and expected curvature. Both allow for the level's response to the slopes.
    pub score: Vec<f64>,
    pub information: Vec<f64>,
}

impl Series<'_> {
    /// `least_level` keeps the level positive through returns.
    pub fn one_step(&self, least_level: f64) -> OneStep {
        one_step(self, least_level)
    }
}

/// One pass through the rows finds the levels and the gradients. Sums over the rows are then dot products.
#[multiversion(targets("x86_64+avx2+fma"))]
fn one_step(series: &Series, least_level: f64) -> OneStep {
    let Series { x, width, effect, demand, periods, weights, anchor_rows, .. } = *series;
    let len = demand.len();
    // The discounted sums of weight times demand and times effect, and below of that times each column of `x`.
    let (mut past_demand, mut past_effect, mut start) = (0.0, 0.0, 0);
    let [mut levels, mut trusts, mut factors, mut shares] = [0; 4].map(|_| vec![1.0; len]);
    let mut decay = Decay::new(series.half_life);
    for (seen, rows) in periods.chunk_by(|a, b| a == b).enumerate() {
        // The forecast is the last level, however old. Its rows fade only against newer ones.
        let (total, rows) = (past_effect + anchor_rows, start..start + rows.len());
        let level = ((past_demand + anchor_rows) / total).max(least_level);
        // The first period has no forecast, and a level from few periods is itself noisy.
        let trust = seen as f64 / (seen + 1) as f64;
        factors[start] = decay.over(periods[start].saturating_sub(periods[start.saturating_sub(1)]));
        for i in rows.clone() {
            (levels[i], trusts[i], shares[i]) = (level, weights[i] * trust, 1.0 / total);
            past_demand = factors[i] * past_demand + weights[i] * demand[i];
            past_effect = factors[i] * past_effect + weights[i] * effect[i];
        }
        start = rows.end;
    }
    let mut gradients = vec![0.0; len * width];
    let (mut sums, mut before) = (vec![0.0; width], vec![0.0; width]);
    unrolled!(width, {
        let (sums, before) = (&mut sums[..width], &mut before[..width]);
        for i in 0..if width > 0 { len } else { 0 } {
            if periods[i] != periods[i.saturating_sub(1)] {
                before.copy_from_slice(sums);
            }
            let (row, weight, factor, share) =
                (&x[i * width..][..width], weights[i] * effect[i], factors[i], shares[i]);
            for j in 0..width {
                let x = if j == 0 { series.first[i] } else { row[j] };
                (gradients[j * len + i], sums[j]) = (x - share * before[j], factor * sums[j] + weight * x);
            }
        }
    });

    let means: Vec<f64> = levels.iter().zip(effect).map(|(level, effect)| level * effect).collect();
    let column = |j: usize| &gradients[j * len..][..len];
    if let Some(counts) = series.counts {
        trusts.iter_mut().zip(counts).for_each(|(trust, count)| *trust *= count);
    }
    let masses: Vec<f64> = trusts.iter().zip(&means).map(|(trust, mean)| trust * mean).collect();
    let errors: Vec<f64> = trusts.iter().zip(&means).zip(demand).map(|((trust, mean), y)| trust * (y - mean)).collect();
    let (mut information, mut weighted) = (vec![0.0; width * width], vec![0.0; len]);
    for j in 0..width {
        weighted.iter_mut().zip(column(j)).zip(&masses).for_each(|((out, gradient), mass)| *out = mass * gradient);
        for k in 0..=j {
            let sum = dot(&weighted, column(k));
            (information[j * width + k], information[k * width + j]) = (sum, sum);
        }
    }
    let mass = lane_sum(len, |i| masses[i]);
    OneStep {
        latest: ((past_demand + anchor_rows) / (past_effect + anchor_rows)).max(least_level),
        loss: mass - (0..len).map(|i| trusts[i] * demand[i] * means[i].ln()).sum::<f64>(),
        squares: lane_sum(len, |i| errors[i] * (demand[i] - means[i])),
        score: (0..width).map(|j| dot(&errors, column(j))).collect(),
        levels,
        mass,
        information,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn close(found: &[f64], expected: &[f64], tolerance: f64) {
        assert_eq!(found.len(), expected.len());
        assert!(found.iter().zip(expected).all(|(a, b)| (a - b).abs() <= tolerance), "{found:?} {expected:?}");
    }

    #[test]
    fn sums_halve_with_each_half_life_and_skip_gaps() {
        let sums = running_sums(&[8.0, 4.0, 1.0, 2.0], 1, &[0, 1, 3, 3], &[1.0, f64::INFINITY], &[1, 1, 3]);
        close(&sums, &[8.0, 12.0, 8.0, 12.0, 5.0, 15.0], 1e-15);
    }

    fn fit(slope: f64, demand: &[f64], periods: &[i64]) -> OneStep {
        let x = [0.0, 1.0, -1.0, 2.0, 0.5];
        let effect = x.map(|x| f64::exp(slope * x));
        let series = Series {
            x: &x,
            first: &x,
            width: 1,
            effect: &effect,
            demand,
            periods,
            weights: &[1.0; 5],
            counts: None,
            half_life: 2.0,
            anchor_rows: 0.005,
        };
        series.one_step(1e-9)
    }

    #[test]
    fn demand_that_follows_its_effect_has_one_level_and_no_score() {
        let demand = [0.0, 1.0, -1.0, 2.0, 0.5].map(|x| f64::exp(0.4 * x));
        let exact = fit(0.4, &demand, &[0, 1, 2, 9, 10]);
        close(&exact.levels, &[1.0; 5], 1e-12);
        close(&[exact.score[0], exact.squares], &[0.0; 2], 1e-12);
    }

    #[test]
    fn the_score_is_the_downhill_slope_of_the_loss() {
        let at = |slope| fit(slope, &[2.0, 5.0, 0.0, 9.0, 3.0], &[0, 1, 2, 4, 5]);
        close(&at(0.3).score, &[(at(0.3 - 1e-6).loss - at(0.3 + 1e-6).loss) / 2e-6], 1e-6);
    }

    #[test]
    fn rows_of_one_period_do_not_see_each_other() {
        let levels = fit(0.0, &[2.0, 5.0, 0.0, 9.0, 3.0], &[0, 1, 1, 1, 2]).levels;
        close(&levels[1..4], &[levels[1]; 3], 0.0);
    }
}
