//! Convex fits, and the search for their proofs.
//!
//! One iteration serves them all. BFGS in whitened variables gets close. The kinks near that point
//! make a small program that lies below the objective everywhere: its minimum is the answer, and its
//! dual goes to the checker. Where that fails, a mixture of cuts is the proof. If that stalls too,
//! the fit goes on by the [`sure`] route.
//!
//! A *support* is a linear function below the loss that touches it at one point, and each pass over the rows gives one.
//! A *move* changes a support's row weights within what the loss allows. The small program sees it as a *kink*, and its
//! dual says how far to make it. A *route* is how a fit is searched, and a *stage* is one method within a route.
//!
//! Tables with labels have too many columns for that, and take the route of [`fit_sparse`].

mod answer;
mod band;
mod bundle;
mod curvature;
mod descent;
mod design;
mod extreme;
mod fitter;
mod heaps;
mod job;
mod lasso_path;
mod penalty;
mod prices;
mod program;
mod rounds;
mod route;
mod search;
mod sparse;
mod stages;
mod sure;
mod task;
#[cfg(test)]
mod tests;
mod thresholds;
mod transfers;
mod working_rows;

pub use fitter::{fit, fit_in_turn};
pub use job::{Job, LinearProgram, LinearSolution, Path, Solution, Status};
pub use lasso_path::lasso_path;
pub use sparse::fit_sparse;
