//! The losses of a sparse fit, each as the set of *scores* that it allows.
//!
//! A row's score is the slope of the loss in its residual. Times the row's share of the weight, it is the
//! row weight `q` of a proof.

#[derive(Clone, Copy, Debug)]
pub enum SparseLoss {
    Check {
        level: f64,
    },
    /// The loss of superquantile regression, which ignores the intercept.
    Deviation {
        level: f64,
    },
    /// Half the squared residual, for a response whose spread is about one.
    Squares,
}

impl SparseLoss {
    /// Each row's loss, unless it depends on the other rows.
    pub fn interval(&self) -> Option<Interval> {
        match *self {
            Self::Check { level } => Some(Interval { low: level - 1.0, high: level, curvature: 0.0 }),
            Self::Squares => Some(Interval { low: 0.0, high: 0.0, curvature: 1.0 }),
            Self::Deviation { .. } => None,
        }
    }

    /// About how far every score may be from zero, on either side.
    pub fn least_slope(&self) -> f64 {
        if let Self::Check { level } = self { level.min(1.0 - level) } else { 1.0 }
    }
}

/// The loss `max(low r, high r) + curvature r^2 / 2` of a residual `r`. A slope's penalty has this form too.
///
/// Without curvature, its scores are those from `low` to `high`. With it, others are allowed at a price.
#[derive(Clone, Copy, Debug)]
pub struct Interval {
    pub low: f64,
    pub high: f64,
    pub curvature: f64,
}

impl Interval {
    pub fn loss(&self, residual: f64) -> f64 {
        (self.low * residual).max(self.high * residual) + 0.5 * (self.curvature * residual) * residual
    }

    /// The nearest score from `low` to `high`.
    #[inline(always)]
    pub fn nearest(&self, score: f64) -> f64 {
        let raised = if score < self.low { self.low } else { score };
        if raised > self.high { self.high } else { raised }
    }

    /// The convex conjugate at a score that is allowed.
    pub fn price(&self, score: f64) -> f64 {
        if self.curvature > 0.0 { 0.5 * (score - self.nearest(score)).powi(2) / self.curvature } else { 0.0 }
    }
}
