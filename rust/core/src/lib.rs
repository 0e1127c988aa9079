//! Exact quantile and superquantile regression, and the row-level kernels of demand models.
//!
//! [`table`] and [`passes`] read rows, [`solve`] turns passes into a fit with a proven gap, and
//! [`location_scale`] is the one estimator that is not convex.

pub mod control;
pub mod linalg;
pub mod location_scale;
mod merge;
pub mod order;
pub mod parallel;
pub mod passes;
pub mod separation;
pub mod solve;
pub mod table;
