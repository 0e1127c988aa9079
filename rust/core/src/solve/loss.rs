//! What the search asks of a loss.

use super::kinks::Kinks;
use crate::control::Result;
use crate::passes::Sums;

/// A linear function that touches the loss from below: `sum(y - x . coef)` over the nodes' sums.
pub struct Support {
    pub nodes: Vec<Sums>,
    /// How far the loss may lie above it at the point of contact; zero but for binned passes.
    pub excess: f64,
    /// What to add to the intercept, for a loss that leaves it out.
    pub shift: f64,
}

/// The state of the search, from which a loss judges whether listing its kinks will pay.
pub struct Progress {
    /// The expected distance to the optimum, as a root mean square change of the fitted values.
    pub reach: f64,
    /// The absolute gap to be proven.
    pub target: f64,
    pub passes: usize,
    /// How many earlier lists fell short.
    pub failures: u32,
}

/// Kinks whose rows act on one node's coefficients.
pub struct LocalModel {
    pub kinks: Kinks,
    /// Whether these are the loss's own kinks, so that the model's minimum is worth visiting.
    pub exact: bool,
}

/// A convex loss of one coefficient vector for each node.
pub trait Loss {
    fn support(&mut self, coefs: &[Vec<f64>]) -> Result<Support>;

    /// Kinks that can be added to the latest support, which was at `coefs`, and keep it below the loss.
    fn local_model(&mut self, coefs: &[Vec<f64>], progress: &Progress) -> Result<Option<LocalModel>>;
}
