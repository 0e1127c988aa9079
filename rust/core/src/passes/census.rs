//! What is known of the rows before any fit.

use crate::linalg::{compensated_sum, lane_sum};
use crate::table::Table;

#[derive(Clone, Copy, Debug)]
pub struct Census {
    /// The total weight.
    pub mass: f64,
    /// The least weight above zero.
    pub lightest: f64,
    /// The sum of the squared weights, each over the total.
    pub crowding: f64,
    /// The weighted sum of the responses' sizes.
    pub response_size: f64,
}

impl Census {
    pub const EMPTY: Self = Self { mass: 0.0, lightest: f64::INFINITY, crowding: 0.0, response_size: 0.0 };

    pub(super) fn of(table: &Table) -> Self {
        let (len, y) = (table.len(), table.y);
        let Some(weights) = table.weights else {
            return Self {
                mass: len as f64,
                lightest: 1.0,
                crowding: 1.0,
                response_size: lane_sum(len, |i| y[i].abs()),
            };
        };
        let mass = compensated_sum(weights);
        // As integers, positive numbers keep their order and zero wraps around to come last.
        let least = weights.iter().map(|weight| weight.abs().to_bits().wrapping_sub(1)).min().unwrap_or(u64::MAX);
        let lightest = if least == u64::MAX { f64::INFINITY } else { f64::from_bits(least + 1) };
        let crowding = if mass > 0.0 { lane_sum(len, |i| weights[i] * (weights[i] / mass)) } else { 0.0 };
        Self { mass, lightest, crowding, response_size: lane_sum(len, |i| weights[i] * y[i].abs()) }
    }

    pub(super) fn with(self, other: Self) -> Self {
        let mass = self.mass + other.mass;
        let part = |census: Self| if census.mass > 0.0 { census.crowding * (census.mass / mass) } else { 0.0 };
        Self {
            mass,
            crowding: part(self) + part(other),
            lightest: self.lightest.min(other.lightest),
            response_size: self.response_size + other.response_size,
        }
    }

    /// Kish's effective sample size: the number of equal rows that would be as informative.
    pub fn effective_rows(&self) -> f64 {
        self.mass / self.crowding
    }

    /// Whether all rows that have weight have the same, but for rounding.
    pub fn is_even(&self) -> bool {
        self.crowding <= self.lightest * (1.0 + 1e-9)
    }

    /// The lightest row's share of the weight.
    pub fn least_share(&self) -> f64 {
        self.lightest / self.mass
    }
}
