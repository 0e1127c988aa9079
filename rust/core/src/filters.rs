//! Filters that run through one group's rows in order of time. A weight halves with each half-life of age.

use crate::linalg::dot;

/// The level starts at one, which is typical demand, and keeps that with the weight of this share of
/// a row, so that a run of zeros never forecasts exactly nothing.
const ANCHOR_ROWS: f64 = 0.005;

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
    pub effect: &'a [f64],
    pub demand: &'a [f64],
    pub periods: &'a [i64],
    /// A row's weight, in the level and in the loss.
    pub weights: &'a [f64],
    /// How often a row counts in the loss. The level sees every row once.
    pub counts: Option<&'a [f64]>,
    pub half_life: f64,
}

/// The forecasts `mu = level * effect`, each from earlier periods alone, and their weighted Poisson loss.
pub struct OneStep {
    /// Each row's level.
    pub levels: Vec<f64>,
    /// The level after the last row.
    pub latest: f64,
    /// Each row's weight in the information, times its gradient's variance under the covariance that was given.
    pub leverages: Vec<f64>,
    /// The sum of `w (mu - demand ln mu)`.
    pub loss: f64,
    /// The sums of `w (demand - mu)^2` and of `w mu`, whose ratio is the dispersion.
    pub squares: f64,
    pub mass: f64,
    /// The loss's downhill gradient and expected curvature. Both allow for the level's response to the slopes.
    pub score: Vec<f64>,
    pub information: Vec<f64>,
}

/// Discounted sums of weight times demand, effect, and effect times `x`.
struct Memory {
    demand: f64,
    effect: f64,
    x: Vec<f64>,
}

impl Memory {
    fn level(&self) -> f64 {
        (self.demand + ANCHOR_ROWS) / (self.effect + ANCHOR_ROWS)
    }

    fn scale(&mut self, factor: f64) {
        self.demand *= factor;
        self.effect *= factor;
        self.x.iter_mut().for_each(|sum| *sum *= factor);
    }

    fn add(&mut self, series: &Series, i: usize) {
        let weight = series.weights[i] * series.effect[i];
        self.demand += series.weights[i] * series.demand[i];
        self.effect += weight;
        self.x.iter_mut().zip(series.row(i)).for_each(|(sum, x)| *sum += weight * x);
    }
}

impl Series<'_> {
    fn row(&self, i: usize) -> &[f64] {
        &self.x[i * self.width..][..self.width]
    }

    /// `least_level` keeps the level positive through returns. Leverages need the slopes' `covariance`.
    pub fn one_step(&self, least_level: f64, covariance: Option<&[f64]>) -> OneStep {
        let (len, width) = (self.demand.len(), self.width);
        let mut past = Memory { demand: 0.0, effect: 0.0, x: vec![0.0; width] };
        let mut fit = OneStep {
            levels: Vec::with_capacity(len),
            latest: 0.0,
            leverages: Vec::new(),
            loss: 0.0,
            squares: 0.0,
            mass: 0.0,
            score: vec![0.0; width],
            information: vec![0.0; width * width],
        };
        let (mut decay, mut gradient, mut start) = (Decay::new(self.half_life), vec![0.0; width], 0);
        for (seen, rows) in self.periods.chunk_by(|a, b| a == b).enumerate() {
            let gap = self.periods[start].saturating_sub(self.periods[start.saturating_sub(1)]);
            // The forecast is the last level, however old. Its rows fade only against newer ones.
            let (level, total) = (past.level().max(least_level), past.effect + ANCHOR_ROWS);
            // The first period has no forecast, and a level from few periods is itself noisy.
            let trust = seen as f64 / (seen + 1) as f64;
            for i in start..start + rows.len() {
                for (j, gradient) in gradient.iter_mut().enumerate() {
                    *gradient = self.row(i)[j] - past.x[j] / total;
                }
                let (mu, weight) = (level * self.effect[i], self.weights[i] * trust);
                fit.add(self.demand[i], mu, weight * self.counts.map_or(1.0, |counts| counts[i]), &gradient);
                fit.levels.push(level);
                if let Some(covariance) = covariance {
                    let rows = covariance.chunks_exact(width.max(1)).zip(&gradient);
                    fit.leverages.push(weight * mu * rows.map(|(row, g)| g * dot(row, &gradient)).sum::<f64>());
                }
            }
            past.scale(decay.over(gap));
            (start..start + rows.len()).for_each(|i| past.add(self, i));
            start += rows.len();
        }
        fit.latest = past.level().max(least_level);
        for j in 0..width {
            (0..j).for_each(|k| fit.information[k * width + j] = fit.information[j * width + k]);
        }
        fit
    }
}

impl OneStep {
    /// Fills only the lower triangle of the information.
    fn add(&mut self, demand: f64, mu: f64, weight: f64, gradient: &[f64]) {
        self.loss += weight * (mu - demand * mu.ln());
        self.squares += weight * (demand - mu).powi(2);
        self.mass += weight * mu;
        for (j, &g) in gradient.iter().enumerate() {
            self.score[j] += weight * (demand - mu) * g;
            let row = &mut self.information[j * gradient.len()..][..=j];
            row.iter_mut().zip(gradient).for_each(|(sum, other)| *sum += weight * mu * g * other);
        }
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
            width: 1,
            effect: &effect,
            demand,
            periods,
            weights: &[1.0; 5],
            counts: None,
            half_life: 2.0,
        };
        series.one_step(1e-9, None)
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
