//! What the searches on one basis share: a least-squares start, the residuals' scale, and their variables.

use crate::basis::Basis;
use crate::kinks::Layout;
use crate::linalg::Matrix;
use crate::objective::Loss;
use crate::order::Distribution;
use crate::table::OwnedTable;

/// A fit's given coefficients for its first node, and its level if it was a quantile's.
pub type WarmStart = (Vec<f64>, Option<f64>);

pub struct Design<'a> {
    pub basis: Basis<'a>,
    /// The whitened variables of least squares, moved to meet the constraints, and their residuals on the probe.
    pub start: Vec<f64>,
    pub residuals: Distribution,
    /// A robust size of those residuals, never zero.
    pub scale: f64,
}

impl<'a> Design<'a> {
    pub fn new(basis: Basis<'a>) -> Self {
        let with_residuals = |whitened: Vec<f64>| {
            let (probe, fit) = (&basis.samples.probe, basis.whitening.times(&whitened));
            (whitened, Distribution::new(&probe.view().all_residuals(&basis.centre, &fit), Some(&probe.weights)))
        };
        let (mut start, mut residuals) = with_residuals(basis.factor.least_squares.clone());
        let coef = basis.to_given(&basis.whitening.times(&start));
        if !basis.feasible.contains(&coef[1..]) {
            // Where large slopes cancel each other, moving some of them does worse than starting from none.
            let [near, flat] = [&coef[1..], &vec![0.0; coef.len() - 1]].map(|slopes| {
                with_residuals(basis.to_whitened(&basis.feasible.with_slopes(&coef, &basis.feasible.restored(slopes))))
            });
            (start, residuals) = if near.1.spread() <= flat.1.spread() { near } else { flat };
        }
        // Most rows may be fitted exactly while the optimum is still far away, above all under a penalty.
        let least = basis.spread * if basis.penalty.is_zero() { 1e-4 } else { 1e-2 };
        let scale = Some(residuals.spread().max(least)).filter(|scale| *scale > 0.0).unwrap_or(1.0);
        Self { basis, start, residuals, scale }
    }

    /// Each node's whitened variables: the `last` slopes, or else those of least squares, with an intercept to suit its level.
    pub fn guess(&self, loss: &Loss, last: Option<&WarmStart>) -> Vec<Vec<f64>> {
        let mut warm = self.start.clone();
        if let Some((coef, level)) = last {
            warm = self.basis.to_whitened(coef);
            warm[0] -= level.map_or(0.0, |level| self.residuals.quantile(level));
        }
        let Loss::Check(nodes) = loss else { return vec![warm] };
        nodes.iter().map(|node| [&[warm[0] + self.residuals.quantile(node.level)], &warm[1..]].concat()).collect()
    }

    /// A sample so much smaller than the data that a rough fit to it is nearly free.
    pub fn pilot(&self) -> Option<&OwnedTable> {
        self.basis.samples.large.as_ref().filter(|sample| self.basis.given.shape().0 >= 10 * sample.y.len())
    }

    /// One over each working column's variance, or zero if it has none.
    pub fn precisions(&self) -> Vec<f64> {
        self.basis.sizes[1..].iter().map(|size| if *size > 0.0 { size.powi(-2) } else { 0.0 }).collect()
    }

    /// About the inverse of the check loss's curvature: one over the residuals' density at `level`.
    pub fn sparsity(&self, level: f64) -> f64 {
        let window = 0.5 * level.min(1.0 - level);
        let rise = self.residuals.quantile(level + window) - self.residuals.quantile(level - window);
        (rise / (2.0 * window)).max(self.scale).min(self.scale / window)
    }

    /// About the inverse of the deviation's curvature: the residuals' mean excess in the tail.
    pub fn mean_excess(&self, level: f64) -> f64 {
        // For an exponential tail the mean excess is the median excess over ln 2; medians resist outliers.
        let quantile = |share: f64| self.residuals.quantile(1.0 - share * (1.0 - level).max(0.03));
        ((quantile(0.25) - quantile(0.5)) / 2f64.ln()).max(0.2 * self.scale).min(100.0 * self.scale)
    }
}

/// The change of variables between the point that the search moves and each node's coefficients.
pub struct Coordinates {
    pub layout: Layout,
    /// From one node's variables to its working coefficients.
    pub map: Matrix,
    /// How many of the whitened variables are left out: the first, for a loss that ignores the intercept.
    pub skipped: usize,
}

impl Coordinates {
    pub fn new(basis: &Basis, loss: &Loss) -> Self {
        let whitening = &basis.whitening;
        let (nodes, skipped) = if let Loss::Check(nodes) = loss { (nodes.len(), 0) } else { (1, 1) };
        let mut map = Matrix::zeros(0, whitening.cols - skipped);
        (0..whitening.rows).for_each(|j| map.push(whitening[j][skipped..].iter().copied()));
        Self { layout: Layout { nodes, free: basis.free - skipped, shared: whitening.cols - basis.free }, map, skipped }
    }

    pub fn coefs(&self, point: &[f64]) -> Vec<Vec<f64>> {
        (0..self.layout.nodes).map(|node| self.map.times(&self.layout.pick(node, point))).collect()
    }

    /// The point at which the nodes have these whitened variables; the shared ones are the first node's.
    pub fn point(&self, whitened: &[Vec<f64>]) -> Vec<f64> {
        let end = self.skipped + self.layout.free;
        whitened.iter().flat_map(|node| &node[self.skipped..end]).chain(&whitened[0][end..]).copied().collect()
    }
}
