//! Joint quasi-likelihood fits of a mean and a dispersion: `y = mu + sqrt(phi mu^power) noise`.
//!
//! A scoring step for the mean alternates with a Newton step for the dispersion, and each is halved
//! until its own objective falls and its link stays in range.

use crate::control::{Control, Error, Result};
use crate::factor::Factor;
use crate::least_squares::{LeastSquares, Term};
use crate::linalg::{dot, exponentials, lane_sum, moved, scaled};
use crate::objective::Penalty;
use crate::order::median;
use crate::parallel::fill_ranges;
use crate::table::{Centre, Table, spread_indices};
use multiversion::multiversion;
use std::cell::RefCell;
use std::ops::Deref;
use std::sync::OnceLock;

/// Longer columns than this are freed after use.
const MOST_SPARE_ROWS: usize = 4096;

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

    /// The value at each `eta`, or NaN outside the link's range.
    fn invert(self, etas: &[f64], out: &mut [f64]) {
        match self {
            Self::Identity => out.copy_from_slice(etas),
            Self::Log => exponentials(etas, out),
            Self::Sqrt => {
                out.iter_mut().zip(etas).for_each(|(out, &eta)| *out = if eta > 0.0 { eta * eta } else { f64::NAN })
            }
        }
    }

    /// Each value's derivative in `eta`.
    #[inline(always)]
    fn slopes(self, values: &[f64]) -> Column {
        match self {
            Self::Identity => by_row(values.len(), |_| 1.0),
            Self::Log => by_row(values.len(), |i| values[i]),
            Self::Sqrt => by_row(values.len(), |i| 2.0 * values[i].sqrt()),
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
    etas: Column,
    values: Column,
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
        let (etas, values) = (by_row(table.len(), |_| coef[0]), by_row(table.len(), |_| value));
        Self { part, link, centre, coef, etas, values, strength: 1.0, kept: OnceLock::new() }
    }

    fn penalty(&self, coef: &[f64]) -> f64 {
        let Prior { l1, l2, centre } = self.part.prior;
        let term = |(j, b): (usize, &f64)| l1[j] * (b - centre[j]).abs() + 0.5 * l2[j] * (b - centre[j]).powi(2);
        self.strength * coef[1..].iter().enumerate().map(term).sum::<f64>()
    }

    /// The least squares whose solution is the Newton step, given each row's weighted curvature and its step alone.
    fn newton<'s>(&'s self, curvatures: &'s [f64], steps: &'s [f64]) -> LeastSquares<'s, impl Term> {
        let Prior { l1, l2, centre } = self.part.prior;
        LeastSquares {
            table: self.part.table,
            centre: &self.centre,
            kept: &self.kept,
            term: move |i: usize| if curvatures[i] == 0.0 { (0.0, 0.0) } else { (curvatures[i], steps[i]) },
            penalty: Penalty::new(scaled(self.strength, l1), scaled(self.strength, l2)),
            target: moved(centre, -1.0, &self.coef[1..]),
        }
    }

    /// Move along `direction` while the loss's `rise(old, new, ln(new / old))` is not positive. Returns the old values.
    #[inline(always)]
    fn advance(
        &mut self,
        (direction, mut length): (&[f64], f64),
        needs_logs: bool,
        rise: impl Fn(&[f64], &[f64], &[f64]) -> f64,
    ) -> Option<Column> {
        let (table, link, old) = (self.part.table, self.link, &self.values);
        let (mut etas, mut new, mut logs) =
            (by_row(old.len(), |_| 0.0), by_row(old.len(), |_| 0.0), by_row(old.len(), |_| 0.0));
        for _ in 0..40 {
            let coef = moved(&self.coef, length, direction);
            fill_ranges(&mut etas.0, 16, |rows, out| table.fitted(rows, &self.centre, &coef, out));
            fill_ranges(&mut new.0, 16, |rows, out| link.invert(&etas[rows], out));
            if link == Link::Log {
                logs.0.iter_mut().zip(etas.iter().zip(&*self.etas)).for_each(|(log, (new, old))| *log = new - old);
            } else if needs_logs {
                let log = |i: usize| if new[i] > 0.0 { ((new[i] - old[i]) / old[i]).ln_1p() } else { f64::NAN };
                fill_ranges(&mut logs.0, 16, |rows, out| rows.zip(out).for_each(|(i, out)| *out = log(i)));
            }
            if rise(old, &new, &logs) + self.penalty(&coef) - self.penalty(&self.coef) <= 1e-12 {
                (self.coef, self.etas) = (coef, etas);
                return Some(std::mem::replace(&mut self.values, new));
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

thread_local! {
    static SPARE: RefCell<Vec<Vec<f64>>> = const { RefCell::new(Vec::new()) };
}

/// A value for each row. A short one's memory is used again, since a fit of a small group would mostly allocate.
struct Column(Vec<f64>);

impl Deref for Column {
    type Target = [f64];

    fn deref(&self) -> &[f64] {
        &self.0
    }
}

impl Drop for Column {
    fn drop(&mut self) {
        if self.0.capacity() <= MOST_SPARE_ROWS {
            SPARE.with_borrow_mut(|spare| spare.push(std::mem::take(&mut self.0)));
        }
    }
}

/// `term(0..len)`, in a loop that vectorises if `term` indexes slices of that length.
#[inline(always)]
fn by_row(len: usize, term: impl Fn(usize) -> f64) -> Column {
    let mut out = Column(SPARE.with_borrow_mut(Vec::pop).unwrap_or_default());
    out.0.resize(len, 0.0);
    out.0[..len].iter_mut().enumerate().for_each(|(i, out)| *out = term(i));
    out
}

/// Each `mu^power`, or NaN where a mean that the variance depends on is not positive.
#[inline(always)]
fn variances(mu: &[f64], power: f64) -> Column {
    let positive = |i: usize| if mu[i] > 0.0 { mu[i] } else { f64::NAN };
    match power {
        0.0 => by_row(mu.len(), |_| 1.0),
        1.0 => by_row(mu.len(), positive),
        2.0 => by_row(mu.len(), |i| positive(i) * mu[i]),
        _ => by_row(mu.len(), |i| positive(i).powf(power)),
    }
}

/// Each row's rise of the negative quasi-likelihood, `-integral (y - t) / t^power dt` from `old` to `new`.
#[inline(always)]
fn quasi_loss_changes(y: &[f64], old: &[f64], new: &[f64], logs: &[f64], power: f64) -> Column {
    let len = y.len();
    let (old, new, logs) = (&old[..len], &new[..len], &logs[..len]);
    // The integral of t^(k - 1).
    let integral = |i: usize, k: f64| old[i].powf(k) * (k * logs[i]).exp_m1() / k;
    match power {
        0.0 => by_row(len, |i| (new[i] - old[i]) * (0.5 * ((new[i] - y[i]) + (old[i] - y[i])))),
        1.0 => by_row(len, |i| if new[i] > 0.0 { new[i] - old[i] - y[i] * logs[i] } else { f64::NAN }),
        2.0 => by_row(len, |i| logs[i] - y[i] * (new[i] - old[i]) / (new[i] * old[i])),
        _ => by_row(len, |i| integral(i, 2.0 - power) - y[i] * integral(i, 1.0 - power)),
    }
}

struct Fitter<'a> {
    mean: Predictor<'a>,
    dispersion: Predictor<'a>,
    settings: &'a Settings,
    power: f64,
    clip: f64,
    /// Each row's share of the total weight.
    shares: &'a [f64],
    /// The size of a residual that is only rounding error, against a standard one.
    least: f64,
}

/// Each row's share times its `term`. A row without weight gives zero, even if its term is not a number.
#[inline(always)]
fn weighted(shares: &[f64], term: impl Fn(usize) -> f64) -> Column {
    by_row(shares.len(), |i| {
        let product = shares[i] * term(i);
        if shares[i] > 0.0 { product } else { 0.0 }
    })
}

#[inline(always)]
fn weighted_mean(shares: &[f64], term: impl Fn(usize) -> f64) -> f64 {
    let terms = weighted(shares, term);
    lane_sum(terms.len(), |i| terms[i])
}

impl Fitter<'_> {
    /// The responses with their residuals clipped, given their variances and the link's slopes.
    #[inline(always)]
    fn clipped(&self, variances: &[f64], slopes: &[f64]) -> Column {
        let (shares, len, clip) = (self.shares, self.shares.len(), self.clip);
        let (y, mu, variances, slopes) =
            (&self.mean.part.table.y[..len], &self.mean.values[..len], &variances[..len], &slopes[..len]);
        let scales = &by_row(len, |i| variances[i].sqrt())[..len];
        let kept = &by_row(len, |i| (y[i] - mu[i]).max(-clip * scales[i]).min(clip * scales[i]))[..len];
        let cut = weighted_mean(shares, |i| slopes[i] * (y[i] - mu[i] - kept[i]) / variances[i]);
        let shift = cut / weighted_mean(shares, |i| slopes[i] / scales[i]);
        by_row(len, |i| mu[i] + kept[i] + scales[i] * shift)
    }

    /// One step for the mean. Returns its size in standard deviations, and each row's leverage.
    #[inline(always)]
    fn step_mean(&mut self, length: f64) -> Result<(f64, Column, Factor)> {
        let (table, power, shares, len) = (self.mean.part.table, self.power, self.shares, self.shares.len());
        let (link, phi) = (self.mean.link, &self.dispersion.values[..len]);
        // The mean's penalty stands against a loss in the response's units, not in standard deviations.
        let precisions = &weighted(shares, |i| 1.0 / phi[i])[..len];
        self.mean.strength = lane_sum(len, |i| precisions[i]);
        let mu = &self.mean.values[..len];
        let (mut variance, slopes) = (variances(mu, power), &link.slopes(mu)[..len]);
        variance.0.iter_mut().zip(phi).for_each(|(variance, phi)| *variance *= phi);
        let variance = &variance[..len];
        let clipped = self.clip.is_finite().then(|| self.clipped(variance, slopes));
        let y = &clipped.as_deref().unwrap_or(table.y)[..len];
        let curvatures = weighted(shares, |i| slopes[i] * slopes[i] / variance[i]);
        let (direction, factor) =
            self.mean.newton(&curvatures, &by_row(len, |i| (y[i] - mu[i]) / slopes[i])).solve()?;
        let leverage = |i: usize| {
            let centred = table.row(i).zip(&self.mean.centre.x).map(|(x, c)| x - c);
            let row: Vec<f64> = [1.0].into_iter().chain(centred).collect();
            if shares[i] > 0.0 { (curvatures[i] / table.weight(i) * factor.leverage(&row)).min(0.99) } else { 0.0 }
        };
        let leverages = if self.settings.reml { by_row(len, leverage) } else { by_row(len, |_| 0.0) };
        let rise = |old: &[f64], new: &[f64], logs: &[f64]| {
            let changes = &quasi_loss_changes(y, old, new, logs, power)[..len];
            weighted_mean(precisions, |i| changes[i])
        };
        let Some(old) = self.mean.advance((&direction, length), power != 0.0, rise) else {
            return Ok((0.0, leverages, factor));
        };
        // Against the mean variance, so that a mean on its way to zero can come to rest.
        let (old, mu) = (&old[..len], &self.mean.values[..len]);
        let (moved, variance) = (weighted_mean(shares, |i| (mu[i] - old[i]).powi(2)), &variances(mu, power)[..len]);
        Ok(((moved / weighted_mean(shares, |i| phi[i] * variance[i])).sqrt() / length, leverages, factor))
    }

    /// Each row's `|residual|^k` over the variance function, mixed with `floor` times their mean.
    #[inline(always)]
    fn sizes(&self, leverages: &[f64], floor: f64) -> (Column, f64) {
        let (shares, len, robust) = (self.shares, self.shares.len(), self.settings.robust);
        let (y, mu, phi) = (&self.mean.part.table.y[..len], &self.mean.values[..len], &self.dispersion.values[..len]);
        let (variance, leverages) = (&variances(mu, self.power)[..len], &leverages[..len]);
        let (most, least) = ((1.5 * self.clip).powi(2), self.least * self.least);
        let mut sizes =
            by_row(len, |i| ((y[i] - mu[i]).powi(2) / (variance[i] * (1.0 - leverages[i]))).min(most * phi[i]) + least);
        if robust {
            sizes.0.iter_mut().for_each(|size| *size = size.sqrt());
        }
        let (mean, own) = (weighted_mean(shares, |i| sizes[..len][i]), 1.0 / (1.0 + floor));
        sizes.0.iter_mut().for_each(|size| *size = (*size + floor * mean) * own);
        (sizes, if robust { mean * mean } else { mean })
    }

    /// One step on `ln(phi) / 2 + size / (k phi^(k/2))`. Returns the root mean square change of `ln phi`.
    #[inline(always)]
    fn step_dispersion(&mut self, sizes: &[f64], leverages: &[f64], length: f64) -> Result<f64> {
        let (shares, len, robust, link) = (self.shares, self.shares.len(), self.settings.robust, self.dispersion.link);
        let (phi, sizes, leverages) = (&self.dispersion.values[..len], &sizes[..len], &leverages[..len]);
        let k = if robust { 1.0 } else { 2.0 };
        let ratios = |phi: &[f64]| {
            let phi = &phi[..len];
            if robust { by_row(len, |i| sizes[i] / phi[i].sqrt()) } else { by_row(len, |i| sizes[i] / phi[i]) }
        };
        let (kept, u, slopes) =
            (&weighted(shares, |i| 1.0 - leverages[i])[..len], &ratios(phi)[..len], &link.slopes(phi)[..len]);
        // The first derivative of ln(phi) / 2 in the linear predictor. The second is `bend` times its square.
        let first = &by_row(len, |i| 0.5 * slopes[i] / phi[i])[..len];
        let bend =
            [(Link::Identity, -2.0), (Link::Sqrt, -1.0)].iter().find(|pair| pair.0 == link).map_or(0.0, |pair| pair.1);
        let system = |observed: bool| {
            let factor = |i: usize| if observed { bend * (1.0 - u[i]) + k * u[i] } else { k };
            (
                weighted(kept, |i| factor(i) * first[i] * first[i]),
                by_row(len, |i| (u[i] - 1.0) / (factor(i) * first[i])),
            )
        };
        // The observed curvature is faster, but only the expected one is sure to be positive.
        let (curvatures, steps) = system(true);
        let direction = match self.dispersion.newton(&curvatures, &steps).solve_quickly() {
            Some((direction, _)) => direction,
            None => {
                let (curvatures, steps) = system(false);
                self.dispersion.newton(&curvatures, &steps).solve()?.0
            }
        };
        let rise = |_: &[f64], new: &[f64], logs: &[f64]| {
            let (ratios, logs) = (&ratios(new)[..len], &logs[..len]);
            weighted_mean(kept, |i| 0.5 * logs[i] + (ratios[i] - u[i]) * (1.0 / k))
        };
        let Some(old) = self.dispersion.advance((&direction, length), true, rise) else { return Ok(0.0) };
        let (old, new) = (&old[..len], &self.dispersion.values[..len]);
        Ok(weighted_mean(shares, |i| (new[i] / old[i] - 1.0).powi(2)).sqrt() / length)
    }

    /// Whether some row's dispersion is a vanishing share of the typical one.
    ///
    /// The likelihood is unbounded where the mean passes through a row and its dispersion shrinks to zero.
    #[inline(always)]
    fn is_collapsing(&self) -> bool {
        let precisions = weighted(self.shares, |i| 1.0 / self.dispersion.values[i]);
        let total = lane_sum(precisions.len(), |i| precisions[i]);
        let is_dominant =
            |(precision, share): (&f64, &f64)| *precision > 0.5 * total && precision / total > 5.0 * share;
        precisions.iter().zip(self.shares).any(is_dominant)
    }
}

/// Fit the model. Both parts' tables hold the response and the weights.
#[multiversion(targets("x86_64+avx2+fma"))]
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
    let unit = variances(&[level], power)[0];
    let least = (1e-14 * (average(&|y| y * y) / unit).sqrt()).max(1e-100);
    let spread = average(&|y| (y - level).powi(2)) / unit + least * least;
    let shares = by_row(table.len(), |i| table.weight(i) / mass);
    let mut fitter = Fitter {
        mean: Predictor::constant(mean, settings.mean_link, level),
        dispersion: Predictor::constant(dispersion, settings.dispersion_link, spread),
        settings,
        power,
        clip: f64::INFINITY,
        shares: &shares,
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
