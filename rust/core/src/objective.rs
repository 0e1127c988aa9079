//! What a convex fit minimises: a loss of the residuals, plus a penalty on the slopes.

use crate::constraints::Constraints;

/// One level of a mixture of check losses. Each node has its own coefficients.
#[derive(Clone, Copy, Debug)]
pub struct Node {
    pub level: f64,
    /// The weights of a mixture sum to one.
    pub weight: f64,
}

impl Node {
    /// The distance from the level to the nearer of zero and one.
    pub fn margin(&self) -> f64 {
        self.level.min(1.0 - self.level)
    }
}

#[derive(Clone, Debug)]
pub enum Loss {
    /// The weighted sum of the nodes' mean check losses. One node is quantile regression.
    Check(Vec<Node>),
    /// The loss of superquantile regression, which ignores the intercept. It counts as one node.
    Deviation { level: f64 },
    /// Half the squared residual, for a response whose spread is about one. Only sparse tables need a search for it.
    Squares,
}

impl Loss {
    /// The loss of quantile regression.
    pub fn quantile(level: f64) -> Self {
        Self::Check(vec![Node { level, weight: 1.0 }])
    }

    /// The level of a loss that is one quantile's.
    pub fn quantile_level(&self) -> Option<f64> {
        match self {
            Self::Check(nodes) if nodes.len() == 1 => Some(nodes[0].level),
            _ => None,
        }
    }

    pub fn node_weights(&self) -> Vec<f64> {
        match self {
            Self::Check(nodes) => nodes.iter().map(|node| node.weight).collect(),
            Self::Deviation { .. } | Self::Squares => vec![1.0],
        }
    }

    /// For each node, before its weight, a factor by which its loss is at least the mean absolute residual.
    pub fn least_slopes(&self) -> Vec<f64> {
        match self {
            Self::Check(nodes) => nodes.iter().map(Node::margin).collect(),
            // The deviation is least at level zero, where this factor is (ln 2) / 2 or more.
            Self::Deviation { .. } => vec![1.0 / 3.0],
            Self::Squares => vec![0.0],
        }
    }
}

/// `sum_j l1[j] |slope_j| + l2[j] slope_j^2 / 2`, on the columns as given, for slopes within the `constraints`.
#[derive(Clone, Debug, Default)]
pub struct Penalty {
    pub l1: Vec<f64>,
    pub l2: Vec<f64>,
    pub constraints: Constraints,
}

impl Penalty {
    /// A penalty without constraints.
    pub fn new(l1: Vec<f64>, l2: Vec<f64>) -> Self {
        Self { l1, l2, constraints: Constraints::default() }
    }

    pub fn is_zero(&self) -> bool {
        self.l1.iter().chain(&self.l2).all(|weight| *weight == 0.0)
    }

    pub fn value(&self, slopes: &[f64]) -> f64 {
        self.value_with_lasso_times(1.0, slopes)
    }

    pub fn value_with_lasso_times(&self, factor: f64, slopes: &[f64]) -> f64 {
        let lasso: f64 = self.l1.iter().zip(slopes).map(|(l1, b)| l1 * b.abs()).sum();
        factor * lasso + self.l2.iter().zip(slopes).map(|(l2, b)| 0.5 * l2 * b * b).sum::<f64>()
    }

    pub fn with_lasso_times(&self, factor: f64) -> Self {
        Self { l1: self.l1.iter().map(|l1| factor * l1).collect(), ..self.clone() }
    }
}
