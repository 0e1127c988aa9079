//! What is known of the rows before any fit.

use crate::linalg::{Sum, lane_sum};
use crate::table::Table;

#[derive(Clone, Copy, Debug)]
pub struct Census {
    /// The total weight.
    pub mass: f64,
    /// The least weight above zero.
    pub lightest: f64,
    /// The weighted sum of the responses' sizes.
    pub response_size: f64,
}

impl Census {
    pub const EMPTY: Self = Self { mass: 0.0, lightest: f64::INFINITY, response_size: 0.0 };

    pub(super) fn of(table: &Table) -> Self {
        let (len, y) = (table.len(), table.y);
        let Some(weights) = table.weights else {
            return Self { mass: len as f64, lightest: 1.0, response_size: lane_sum(len, |i| y[i].abs()) };
        };
        let mut mass = Sum::default();
        weights.iter().for_each(|weight| mass.add(*weight));
        let lightest = weights.iter().copied().filter(|weight| *weight > 0.0).fold(f64::INFINITY, f64::min);
        Self { mass: mass.value(), lightest, response_size: lane_sum(len, |i| weights[i] * y[i].abs()) }
    }

    pub(super) fn with(self, other: Self) -> Self {
        Self {
            mass: self.mass + other.mass,
            lightest: self.lightest.min(other.lightest),
            response_size: self.response_size + other.response_size,
        }
    }

    /// The lightest row's share of the weight.
    pub fn least_share(&self) -> f64 {
        self.lightest / self.mass
    }
}
