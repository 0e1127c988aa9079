//! Fits to sparse tables, by Hestenes' and Powell's method of multipliers.
//!
//! Each round smooths the objective around the last round's scores, more sharply than before, and [`newton`]
//! minimises that. The scores are always ones that the loss allows, so once they pull on no column they are a proof.

mod damping;
mod newton;
mod pools;
mod scores;
mod search;
mod start;

use super::{Path, Solution, extreme};
use crate::control::{Control, Result};
use crate::objective::{Loss, Node, Penalty};
use crate::sparse::{SparseBasis, SparseLoss, SparseTable};
use search::Search;

pub struct SparseJob {
    pub losses: Vec<SparseLoss>,
    pub penalty: Penalty,
    /// The relative gap to prove.
    pub tol: f64,
    /// The most Newton steps for one fit.
    pub max_iter: usize,
    /// Start from no slopes, where the response's own ties hold, and not from least squares.
    pub is_tied: bool,
}

pub fn fit_sparse(table: &SparseTable, job: &SparseJob, control: &Control) -> Result<Path> {
    let basis = SparseBasis::new(table, &job.penalty, control)?;
    let fit = |loss: &SparseLoss| {
        let SparseLoss::Check { level } = *loss else { return Search::new(&basis, *loss, job, control).run() };
        let check = Loss::Check(vec![Node { level, weight: 1.0 }]);
        match extreme::widen(&check, &job.penalty, basis.census.least_share()) {
            Some(wide) => fit_widened(table, &wide, job, control),
            None => Search::new(&basis, *loss, job, control).run(),
        }
    };
    let solutions = job.losses.iter().map(fit).collect::<Result<_>>()?;
    Ok(Path { solutions, redundant: basis.redundant, nearly_redundant: basis.nearly_redundant })
}

/// The fit at an extreme level, with no row left on its costly side.
fn fit_widened(table: &SparseTable, wide: &extreme::Widened, job: &SparseJob, control: &Control) -> Result<Solution> {
    let Loss::Check(nodes) = &wide.loss else { unreachable!("only a check loss is widened") };
    let (basis, level) = (SparseBasis::new(table, &wide.penalty, control)?, nodes[0].level);
    let mut search = Search::new(&basis, SparseLoss::Check { level }, job, control);
    search.costly_side = Some((level - 0.5).signum());
    let solution = search.run()?;
    Ok(Solution { objective: solution.objective / wide.factor, ..solution })
}
