//! What every fit of one data set shares: the centre, the whitening, and a least-squares start.

use super::kinks::Layout;
use crate::control::{Error, Result};
use crate::linalg::{Cholesky, Matrix};
use crate::order::{Distribution, median};
use crate::passes::Rows;
use crate::table::{Centre, OwnedTable, spread_indices};

pub struct Design {
    pub centre: Centre,
    /// A few rows, for estimates that only steer the search.
    pub probe: OwnedTable,
    /// A larger sample of a large data set, on which a rough fit is nearly free.
    pub pilot: Option<OwnedTable>,
    /// Columns that earlier ones span; without a penalty their slopes are zero.
    pub redundant: Vec<usize>,
    /// The root mean square of each centred column, the intercept's first.
    pub sizes: Vec<f64>,
    /// Column `k` is the coefficient vector of the `k`-th whitened variable.
    pub whitening: Matrix,
    /// How many whitened variables are not shared between nodes; they come first.
    pub free: usize,
    /// The least-squares fit in whitened variables, and its residuals on the probe.
    pub start: Vec<f64>,
    pub residuals: Distribution,
    /// A robust size of those residuals, never zero.
    pub scale: f64,
}

fn finite(values: &[f64]) -> Result<()> {
    if values.iter().all(|value| value.is_finite()) { Ok(()) } else { Err(Error::NotFinite) }
}

impl Design {
    /// With `penalised`, redundant columns stay in the fit, since they can lower the penalty.
    pub fn new(rows: &dyn Rows, shared: &[bool], penalised: bool) -> Result<Self> {
        let (len, width) = rows.shape();
        let count = (len / 32).clamp(8192, 1 << 18).max(100 * width);
        let sample = if len >= 3 * count { Some(rows.sample(count)?) } else { None };
        let few = (len / 16).clamp(256, 2048);
        let probe = sample.as_ref().map_or_else(|| rows.sample(few), |sample| sample.view().sample(few))?;
        if probe.y.is_empty() {
            return Err(Error::NoRows);
        }
        finite(&probe.x).and(finite(&probe.y))?;
        let responses = Distribution::new(&probe.y, None);
        let middle = |j| median(&mut Vec::from_iter(spread_indices(probe.y.len(), 63).map(|i| probe.x[i * width + j])));
        let centre = Centre { x: (0..width).map(middle).collect(), y: responses.quantile(0.5) };
        // Clipping keeps a wild response from spoiling the start; the fit itself sees it whole.
        let limit = Some(20.0 * responses.spread()).filter(|limit| *limit > 0.0).unwrap_or(f64::INFINITY);

        let is_shared = |column: &usize| *column > 0 && shared.get(column - 1) == Some(&true);
        let (later, first): (Vec<usize>, Vec<usize>) = (0..=width).partition(is_shared);
        let order = [first, later].concat();
        let factorise = |source: &dyn Rows| -> Result<(Matrix, Cholesky)> {
            let mut gram = source.gram(&centre, limit)?;
            finite(&gram.data)?;
            let mass = gram[0][0];
            gram.data.iter_mut().for_each(|entry| *entry /= mass);
            let factor = Cholesky::new(&gram, order.iter().copied());
            Ok((gram, factor))
        };
        // A sample of full rank proves that the data have it; otherwise all rows must be asked.
        let sampled = sample.as_ref().map(|sample| factorise(&sample.view())).transpose()?;
        let (mut gram, mut factor) = match sampled {
            Some((gram, factor)) if factor.kept.len() > width => (gram, factor),
            _ => factorise(rows)?,
        };
        let redundant: Vec<usize> = (0..width).filter(|j| !factor.kept.contains(&(j + 1))).collect();
        let sizes = (0..=width).map(|j| gram[j][j].sqrt()).collect();
        if penalised && !redundant.is_empty() {
            (1..=width).for_each(|j| gram[j][j] *= 1.01);
            factor = Cholesky::new(&gram, order.iter().copied());
        }

        let mut whitening = Matrix::zeros(width + 1, factor.kept.len());
        for k in 0..factor.kept.len() {
            let mut column = vec![0.0; k + 1];
            column[k] = 1.0;
            factor.backward(&mut column);
            factor.kept.iter().zip(column).for_each(|(&j, entry)| whitening[j][k] = entry);
        }
        let mut start: Vec<f64> = factor.kept.iter().map(|&j| gram[j][width + 1]).collect();
        factor.forward(&mut start);
        let residuals = probe.view().all_residuals(&centre, &whitening.times(&start));
        let residuals = Distribution::new(&residuals, Some(&probe.weights));
        // Most rows may be fitted exactly while the optimum is still far away, above all under a penalty.
        let least = responses.spread() * if penalised { 1e-2 } else { 1e-4 };
        let scale = Some(residuals.spread().max(least)).filter(|scale| *scale > 0.0).unwrap_or(1.0);
        let free = factor.kept.iter().filter(|column| !is_shared(column)).count();
        let pilot = sample.filter(|_| len >= 10 * count);
        Ok(Self { centre, probe, pilot, redundant, sizes, whitening, free, start, residuals, scale })
    }
}

/// The change of variables between the point that the search moves and each node's coefficients.
pub struct Coordinates {
    pub layout: Layout,
    /// From one node's whitened variables to its coefficients.
    pub map: Matrix,
}

impl Coordinates {
    pub fn with_nodes(design: &Design, nodes: usize) -> Self {
        let layout = Layout { nodes, free: design.free, shared: design.whitening.cols - design.free };
        Self { layout, map: design.whitening.clone() }
    }

    /// For a loss that does not depend on the intercept, which then stays at zero.
    pub fn without_intercept(design: &Design) -> Self {
        let size = design.whitening.cols - 1;
        let mut map = Matrix::zeros(1, size);
        (1..design.whitening.rows).for_each(|j| map.push(design.whitening[j][1..].iter().copied()));
        Self { layout: Layout::dense(size), map }
    }

    pub fn coefs(&self, point: &[f64]) -> Vec<Vec<f64>> {
        (0..self.layout.nodes).map(|node| self.map.times(&self.layout.pick(node, point))).collect()
    }
}
