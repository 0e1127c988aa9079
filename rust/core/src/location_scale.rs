//! Joint quasi-likelihood fits of a mean and a dispersion: `y = mu + sqrt(phi mu^power) noise`.
//!
//! A scoring step for the mean alternates with a Newton step for the dispersion, and each is halved
//! until its own objective falls and its link stays in range.

use crate::control::{Control, Error, Result};
use crate::factor::Factor;
use crate::least_squares::{LeastSquares, Term};
use crate::linalg::{dot, moved, scaled};
use crate::objective::Penalty;
use crate::order::median;
use crate::parallel::map_ranges;
use crate::table::{Centre, Table, spread_indices};
use std::sync::OnceLock;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Link {
    Identity,
    Log,
    Sqrt,
}

impl Link {
    fn apply(self, value: f64) -> f64 {
        match self {
            Self::Identity => value,
            Self::Log => value.ln(),
            Self::Sqrt => value.sqrt(),
        }
    }

    /// The value at `eta`, or NaN outside the link's range.
    fn invert(self, eta: f64) -> f64 {
        match self {
            Self::Identity => eta,
            Self::Log => eta.exp(),
            Self::Sqrt if eta > 0.0 => eta * eta,
            Self::Sqrt => f64::NAN,
        }
    }

    /// The value's derivative in `eta`, given the value.
    fn slope(self, value: f64) -> f64 {
        match self {
            Self::Identity => 1.0,
            Self::Log => value,
            Self::Sqrt => 2.0 * value.sqrt(),
        }
    }
}

#[derive(Clone, Debug)]
pub struct Settings {
    pub mean_link: Link,
    pub dispersion_link: Link,
    /// Fit the scale to absolute residuals rather than to their squares.
    pub robust: bool,
    /// Correct each residual for its leverage, as Smyth, Huele and Verbyla do.
    pub reml: bool,
    pub tol: f64,
    pub max_iter: usize,
}

#[derive(Clone, Copy, Debug)]
pub struct Noise {
    /// The variance is the dispersion times the mean to this power.
    pub power: f64,
    /// This share of the mean residual size is added to every row's, which draws the dispersion
    /// towards a constant by the same proportion in every direction.
    pub floor: f64,
    /// Residuals count for at most this many scales in the slopes, and in the dispersion for half
    /// as many again. What is cut off is shared out over all rows, so the mean keeps its level.
    pub clip: f64,
}

/// `l1 |b - centre| + l2 (b - centre)^2 / 2` for each slope, added to the mean loss of a row.
#[derive(Clone, Copy)]
pub struct Prior<'a> {
    pub l1: &'a [f64],
    pub l2: &'a [f64],
    pub centre: &'a [f64],
}

/// The columns and prior of the mean, or of the dispersion.
#[derive(Clone, Copy)]
pub struct Part<'a> {
    pub table: Table<'a>,
    pub prior: Prior<'a>,
}

#[derive(Clone, Debug, Default)]
pub struct Fit {
    /// Intercept first, on the link's scale.
    pub mean: Vec<f64>,
    pub dispersion: Vec<f64>,
    pub iterations: usize,
    pub converged: bool,
    /// Whether the dispersion was kept from collapsing onto a few rows.
    pub floored: bool,
    /// The mean's columns that the intercept and other columns determine, and those that they nearly do.
    pub redundant: Vec<usize>,
    pub nearly_redundant: Vec<usize>,
}

/// A linear predictor as it is being fitted.
struct Predictor<'a> {
    part: Part<'a>,
    link: Link,
    centre: Centre,
    coef: Vec<f64>,
    values: Vec<f64>,
    /// A factor on the whole prior.
    strength: f64,
    kept: OnceLock<Vec<usize>>,
}

impl<'a> Predictor<'a> {
    fn constant(part: Part<'a>, link: Link, value: f64) -> Self {
        let table = part.table;
        let live = spread_indices(table.len(), 31).filter(|&i| table.weight(i) > 0.0);
        let rows = table.gather(live);
        let middle = |j| median(&mut rows.x.iter().skip(j).step_by(table.width).copied().collect::<Vec<_>>());
        let centre = Centre { x: (0..table.width).map(middle).collect(), y: 0.0 };
        let mut coef = vec![0.0; table.width + 1];
        coef[0] = link.apply(value);
        Self { part, link, centre, coef, values: vec![value; table.len()], strength: 1.0, kept: OnceLock::new() }
    }

    fn penalty(&self, coef: &[f64]) -> f64 {
        let Prior { l1, l2, centre } = self.part.prior;
        let term = |(j, b): (usize, &f64)| l1[j] * (b - centre[j]).abs() + 0.5 * l2[j] * (b - centre[j]).powi(2);
        self.strength * coef[1..].iter().enumerate().map(term).sum::<f64>()
    }

    /// The least squares whose solution is the Newton step, given each row's `(curvature, downhill slope)`.
    fn newton(&self, mass: f64, term: impl Fn(usize) -> (f64, f64) + Sync) -> LeastSquares<'_, impl Term> {
        let (table, Prior { l1, l2, centre }) = (self.part.table, self.part.prior);
        LeastSquares {
            table,
            centre: &self.centre,
            kept: &self.kept,
            term: move |i: usize| {
                let (curvature, slope) = if table.weight(i) > 0.0 { term(i) } else { (0.0, 0.0) };
                (table.weight(i) * curvature / mass, if curvature == 0.0 { 0.0 } else { slope / curvature })
            },
            penalty: Penalty { l1: scaled(self.strength, l1), l2: scaled(self.strength, l2) },
            target: moved(centre, -1.0, &self.coef[1..]),
        }
    }

    /// Move along `direction` while `change(row, old, new)` of the loss falls. Returns the old values.
    fn advance(
        &mut self,
        (direction, mut length): (&[f64], f64),
        mass: f64,
        change: impl Fn(usize, f64, f64) -> f64 + Sync,
    ) -> Option<Vec<f64>> {
        let table = self.part.table;
        for _ in 0..40 {
            let coef = moved(&self.coef, length, direction);
            let parts = map_ranges(table.len(), 16, |rows| {
                let mut values = vec![0.0; rows.len()];
                table.fitted(rows.clone(), &self.centre, &coef, &mut values);
                values.iter_mut().for_each(|value| *value = self.link.invert(*value));
                let live = rows.zip(&values).filter(|(i, _)| table.weight(*i) > 0.0);
                let rise: f64 = live.map(|(i, &value)| table.weight(i) * change(i, self.values[i], value)).sum();
                (values, rise)
            });
            let rise = parts.iter().map(|part| part.1).sum::<f64>() / mass;
            if rise + self.penalty(&coef) - self.penalty(&self.coef) <= 1e-12 {
                self.coef = coef;
                return Some(std::mem::replace(&mut self.values, parts.into_iter().flat_map(|part| part.0).collect()));
            }
            length *= 0.5;
        }
        None
    }

    fn uncentred(&self) -> Vec<f64> {
        let mut coef = self.coef.clone();
        coef[0] -= dot(&self.centre.x, &coef[1..]);
        coef
    }
}

/// `mu^power`, or NaN where a mean that the variance depends on is not positive.
#[inline]
fn variance(mu: f64, power: f64) -> f64 {
    match power {
        0.0 => 1.0,
        _ if mu <= 0.0 => f64::NAN,
        1.0 => mu,
        2.0 => mu * mu,
        _ => mu.powf(power),
    }
}

/// The rise of the negative quasi-likelihood, `-integral (y - t) / t^power dt` from `old` to `new`.
#[inline]
fn quasi_loss_change(y: f64, old: f64, new: f64, power: f64) -> f64 {
    if power == 0.0 {
        return (new - old) * (0.5 * ((new - y) + (old - y)));
    }
    let log_ratio = if new > 0.0 { ((new - old) / old).ln_1p() } else { f64::NAN };
    // The integral of t^(k - 1).
    let integral = |k: f64| match k {
        0.0 => log_ratio,
        1.0 => new - old,
        -1.0 => (new - old) / (new * old),
        _ => old.powf(k) * (k * log_ratio).exp_m1() / k,
    };
    integral(2.0 - power) - y * integral(1.0 - power)
}

struct Fitter<'a> {
    mean: Predictor<'a>,
    dispersion: Predictor<'a>,
    settings: &'a Settings,
    power: f64,
    clip: f64,
    mass: f64,
    /// The size of a residual that is only rounding error, against a standard one.
    least: f64,
}

impl Fitter<'_> {
    /// The responses with their residuals clipped, unless there is no limit.
    fn clipped(&self) -> Option<Vec<f64>> {
        let (table, mu, phi) = (self.mean.part.table, &self.mean.values, &self.dispersion.values);
        let scales: Vec<f64> = self
            .clip
            .is_finite()
            .then(|| (0..mu.len()).map(|i| (phi[i] * variance(mu[i], self.power)).sqrt()))?
            .collect();
        let kept = |i: usize| (table.y[i] - mu[i]).max(-self.clip * scales[i]).min(self.clip * scales[i]);
        let (mut cut, mut total) = (0.0, 0.0);
        for i in (0..mu.len()).filter(|&i| table.weight(i) > 0.0) {
            let weight = table.weight(i) * self.mean.link.slope(mu[i]) / scales[i];
            cut += weight * (table.y[i] - mu[i] - kept(i)) / scales[i];
            total += weight;
        }
        Some((0..mu.len()).map(|i| mu[i] + kept(i) + scales[i] * cut / total).collect())
    }

    /// One step for the mean. Returns its size in standard deviations, and each row's leverage.
    fn step_mean(&mut self, length: f64) -> Result<(f64, Vec<f64>, Factor)> {
        let (table, power, phi) = (self.mean.part.table, self.power, &self.dispersion.values);
        let clipped = self.clipped();
        let y = clipped.as_deref().unwrap_or(table.y);
        // The mean's penalty stands against a loss in the response's units, not in standard deviations.
        let live = (0..table.len()).filter(|&i| table.weight(i) > 0.0);
        self.mean.strength = live.map(|i| table.weight(i) / phi[i]).sum::<f64>() / self.mass;
        let (link, mu) = (self.mean.link, &self.mean.values);
        let term = |i: usize| {
            let (slope, precision) = (link.slope(mu[i]), 1.0 / (phi[i] * variance(mu[i], power)));
            (slope * slope * precision, slope * (y[i] - mu[i]) * precision)
        };
        let (direction, factor) = self.mean.newton(self.mass, term).solve()?;
        let leverage = |i: usize| {
            let centred = table.row(i).zip(&self.mean.centre.x).map(|(x, c)| x - c);
            let row: Vec<f64> = [1.0].into_iter().chain(centred).collect();
            (term(i).0 * factor.leverage(&row) / self.mass).min(0.99)
        };
        let leverages = if self.settings.reml { (0..table.len()).map(leverage).collect() } else { Vec::new() };
        let change = |i: usize, old, new| quasi_loss_change(y[i], old, new, power) / phi[i];
        let Some(old) = self.mean.advance((&direction, length), self.mass, change) else {
            return Ok((0.0, leverages, factor));
        };
        // Against the mean variance, so that a mean on its way to zero can come to rest.
        let (mut moved, mut noise) = (0.0, 0.0);
        for (i, &mu) in self.mean.values.iter().enumerate().filter(|(i, _)| table.weight(*i) > 0.0) {
            moved += table.weight(i) * (mu - old[i]).powi(2);
            noise += table.weight(i) * phi[i] * variance(mu, power);
        }
        Ok(((moved / noise).sqrt() / length, leverages, factor))
    }

    /// Each row's `|residual|^k` over the variance function, mixed with `floor` times their mean.
    fn sizes(&self, leverages: &[f64], floor: f64) -> (Vec<f64>, f64) {
        let table = self.mean.part.table;
        let size = |(i, &mu): (usize, &f64)| {
            let kept = 1.0 - leverages.get(i).unwrap_or(&0.0);
            let square = (table.y[i] - mu).powi(2) / (variance(mu, self.power) * kept);
            let square = square.min((1.5 * self.clip).powi(2) * self.dispersion.values[i]) + self.least * self.least;
            if table.weight(i) == 0.0 {
                0.0
            } else if self.settings.robust {
                square.sqrt()
            } else {
                square
            }
        };
        let mut sizes: Vec<f64> = self.mean.values.iter().enumerate().map(size).collect();
        let mean = sizes.iter().enumerate().map(|(i, size)| table.weight(i) * size).sum::<f64>() / self.mass;
        sizes.iter_mut().for_each(|size| *size = (*size + floor * mean) / (1.0 + floor));
        (sizes, if self.settings.robust { mean * mean } else { mean })
    }

    /// One step on `ln(phi) / 2 + size / (k phi^(k/2))`. Returns the root mean square change of `ln phi`.
    fn step_dispersion(&mut self, sizes: &[f64], leverages: &[f64], length: f64) -> Result<f64> {
        let (robust, link, phi) = (self.settings.robust, self.dispersion.link, &self.dispersion.values);
        let k = if robust { 1.0 } else { 2.0 };
        let ratio = |i: usize, phi: f64| sizes[i] / if robust { phi.sqrt() } else { phi };
        let kept = |i: usize| 1.0 - leverages.get(i).unwrap_or(&0.0);
        let system = |observed: bool| {
            self.dispersion.newton(self.mass, move |i| {
                // The first two derivatives of ln(phi) / 2 in the linear predictor.
                let first = 0.5 * link.slope(phi[i]) / phi[i];
                let bend = [(Link::Identity, -2.0), (Link::Sqrt, -1.0)].iter().find(|pair| pair.0 == link);
                let second = bend.map_or(0.0, |pair| pair.1) * first * first;
                let u = ratio(i, phi[i]);
                let curvature = if observed { second * (1.0 - u) + k * u * first * first } else { k * first * first };
                (kept(i) * curvature, kept(i) * first * (u - 1.0))
            })
        };
        // The observed curvature is faster, but only the expected one is sure to be positive.
        let direction = match system(true).solve_quickly() {
            Some((direction, _)) => direction,
            None => system(false).solve()?.0,
        };
        let change = |i: usize, old: f64, new: f64| {
            let log_ratio = if new > 0.0 { (new / old).ln() } else { f64::NAN };
            kept(i) * (0.5 * log_ratio + (ratio(i, new) - ratio(i, old)) / k)
        };
        let Some(old) = self.dispersion.advance((&direction, length), self.mass, change) else { return Ok(0.0) };
        let table = self.dispersion.part.table;
        let live = self.dispersion.values.iter().zip(old).enumerate().filter(|(i, _)| table.weight(*i) > 0.0);
        let moved: f64 = live.map(|(i, (new, old))| table.weight(i) * (new / old - 1.0).powi(2)).sum();
        Ok((moved / self.mass).sqrt() / length)
    }

    /// Whether some row's dispersion is a vanishing share of the typical one.
    ///
    /// The likelihood is unbounded where the mean passes through a row and its dispersion shrinks to zero.
    fn is_collapsing(&self) -> bool {
        let table = self.dispersion.part.table;
        let live = || self.dispersion.values.iter().enumerate().filter(|(i, _)| table.weight(*i) > 0.0);
        let precision = |(i, phi): (usize, &f64)| (i, table.weight(i) / phi);
        let (row, largest) = live().map(precision).fold((0, 0.0), |a, b| if b.1 > a.1 { b } else { a });
        let total: f64 = live().map(|pair| precision(pair).1).sum();
        largest > 0.5 * total && largest / total > 5.0 * table.weight(row) / self.mass
    }
}

/// Fit the model. Both parts' tables hold the response and the weights.
pub fn fit(mean: Part, dispersion: Part, noise: Noise, settings: &Settings, control: &Control) -> Result<Fit> {
    let Noise { power, mut floor, clip } = noise;
    let table = mean.table;
    let mass: f64 = (0..table.len()).map(|i| table.weight(i)).sum();
    let average =
        |f: &dyn Fn(f64) -> f64| (0..table.len()).map(|i| table.weight(i) * f(table.y[i])).sum::<f64>() / mass;
    let level = average(&|y| y);
    if !level.is_finite() {
        return Err(if mass > 0.0 { Error::NotFinite } else { Error::NoRows });
    }
    let unit = variance(level, power);
    let least = (1e-14 * (average(&|y| y * y) / unit).sqrt()).max(1e-100);
    let spread = average(&|y| (y - level).powi(2)) / unit + least * least;
    let mut fitter = Fitter {
        mean: Predictor::constant(mean, settings.mean_link, level),
        dispersion: Predictor::constant(dispersion, settings.dispersion_link, spread),
        settings,
        power,
        clip: f64::INFINITY,
        mass,
        least,
    };
    let (mut out, mut length) = (Fit::default(), 1.0);
    let (mut warm, mut last) = (false, f64::INFINITY);
    while out.iterations < settings.max_iter && !out.converged && (out.iterations == 0 || control.may_continue()?) {
        out.iterations += 1;
        let (mean_change, leverages, factor) = match fitter.step_mean(length) {
            // The data were finite in the first step, so a slope has run off to infinity. That is this fit's
            // own failure to converge, and must not stop the other groups'.
            Err(Error::NotFinite) if out.iterations > 1 => break,
            step => step?,
        };
        if out.iterations == 1 {
            out.redundant = factor.redundant();
            out.nearly_redundant = factor.nearly_redundant.iter().map(|j| j - 1).collect();
        }
        let (sizes, typical) = fitter.sizes(&leverages, floor);
        // A step can be no finer than the rounding error of the residuals, which ill-conditioned columns raise.
        let of_columns = f64::EPSILON * factor.condition * spread.sqrt();
        let tol = settings.tol + (least + of_columns) / typical.sqrt();
        if !warm {
            // The dispersion stays constant until the residuals mean something.
            fitter.dispersion = Predictor::constant(dispersion, settings.dispersion_link, typical);
            warm = mean_change < 0.1 || out.iterations >= 5 || (power == 0.0 && settings.mean_link == Link::Identity);
            out.converged = warm && tol > 1e-2 && mean_change <= tol;
            warm &= tol <= 1e-2;
            continue;
        }
        // The first pass with a dispersion is not clipped, so it cannot be the last.
        let settled = std::mem::replace(&mut fitter.clip, clip) == clip;
        let change = match fitter.step_dispersion(&sizes, &leverages, length) {
            Err(Error::NotFinite) if out.iterations > 2 => break,
            step => mean_change.max(step?),
        };
        out.converged = settled && change <= tol;
        if floor < 0.05 && fitter.is_collapsing() {
            (floor, out.floored, out.converged, warm) = (0.05, true, false, false);
        }
        // The two steps share no objective when the scale is robust or follows the mean, and can circle.
        if out.iterations % 12 == 0 && change > 0.7 * std::mem::replace(&mut last, change) {
            length = f64::max(0.5 * length, 0.25);
        }
    }
    Ok(Fit { mean: fitter.mean.uncentred(), dispersion: fitter.dispersion.uncentred(), ..out })
}
