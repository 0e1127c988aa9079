//! Convex fits, and the search for their proofs.
//!
//! One iteration serves them all. BFGS in whitened variables gets close. The kinks near that point
//! make a small program that lies below the objective everywhere: its minimum is the answer, and its
//! dual goes to the checker. Where that fails, a mixture of cuts is the proof. If that stalls too,
//! the fit goes on by the [`sure`] route.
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
mod penalty;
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

pub use fitter::fit;
pub use job::{Job, LinearProgram, LinearSolution, Path, Solution, Status};
pub use sparse::fit_sparse;
