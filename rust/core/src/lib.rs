//! Exact quantile and superquantile regression, and the row-level kernels of demand models.
//!
//! [`table`] and [`passes`] read rows, and [`factor`] and [`basis`] make their columns well conditioned.
//! [`solve`] searches for a fit and its proof, which [`proof`] checks. [`location_scale`] is the one
//! estimator that is not convex. [`sparse`] is the table and the basis for labels and other sparse columns.
//! [`influence`] has the passes of standard errors, and [`stock`] the dynamic program for leftovers that carry over.
//! [`supply`] simulates stock that has a lead time or a shelf life.

pub mod basis;
pub mod checksum;
pub mod constraints;
pub mod control;
pub mod dense;
pub mod factor;
mod factoriser;
pub mod filters;
pub mod influence;
mod interior;
pub mod kinks;
mod least_squares;
pub mod linalg;
pub mod location_scale;
mod marks;
mod merge;
pub mod objective;
pub mod order;
pub mod parallel;
pub mod passes;
pub mod proof;
pub mod refunds;
mod samples;
pub mod separation;
pub mod simplex;
pub mod solve;
pub mod sparse;
pub mod stock;
pub mod supply;
pub mod table;
