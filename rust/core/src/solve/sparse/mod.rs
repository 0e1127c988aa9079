//! Fits to sparse tables, by Hestenes' and Powell's method of multipliers.
//!
//! Each round smooths the objective around the last round's scores, more sharply than before, and [`newton`]
//! minimises that. The scores are always ones that the loss allows, so once they pull on no column they are a proof.
//!
//! With the rows' shares `p`, the last scores `s0` and the sharpness `c`, a round minimises the largest value, over the
//! allowed scores `s`, of `sum_i p_i (s_i r_i - (s_i - s0_i)^2 / (2 c))`. The best `s` is the allowed one nearest to
//! `s0 + c r`. Only rows that are not clipped, or that share a pool, have curvature, and near the optimum they are about
//! as many as the columns. A step factors their sparse Gram matrix, and adds the pools by conjugate gradients.

mod damping;
mod newton;
mod pools;
mod scores;
mod search;
mod start;
mod targets;

use super::extreme;
use super::job::{Job, Path, Solution};
use crate::control::{Control, Error, Result};
use crate::objective::{Loss, Penalty};
use crate::sparse::{SparseBasis, SparseTable};
use search::Search;

/// Do the job on a sparse table, where a step of Newton's method counts as a pass.
pub fn fit_sparse(table: &SparseTable, job: &Job, control: &Control) -> Result<Path> {
    if job.losses.iter().any(|loss| loss.node_weights().len() > 1) {
        return Err(Error::Unsupported);
    }
    let basis = SparseBasis::new(table, &job.penalty, control)?;
    let fit = |loss: &Loss| match extreme::widen(loss, &job.penalty, basis.census.least_share()) {
        Some(wide) => fit_widened(table, &wide, job, control),
        None => Search::new(&basis, loss, job, control).run(),
    };
    let solutions = job.losses.iter().map(fit).collect::<Result<_>>()?;
    // The rows of constraints hide which columns are redundant.
    let free = Penalty::new(job.penalty.l1.clone(), job.penalty.l2.clone());
    let basis = if job.penalty.constraints.is_empty() { basis } else { SparseBasis::new(table, &free, control)? };
    Ok(Path { solutions, redundant: basis.redundant, nearly_redundant: basis.nearly_redundant })
}

/// The fit at an extreme level, with no row left on its costly side.
fn fit_widened(table: &SparseTable, wide: &extreme::Widened, job: &Job, control: &Control) -> Result<Solution> {
    let basis = SparseBasis::new(table, &wide.penalty, control)?;
    let mut search = Search::new(&basis, &wide.loss, job, control);
    search.costly_side = wide.loss.quantile_level().map(|level| (level - 0.5).signum());
    let solution = search.run()?;
    Ok(Solution { objective: solution.objective / wide.factor, ..solution })
}
