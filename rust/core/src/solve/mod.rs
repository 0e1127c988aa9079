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
mod job;
mod penalty;
mod program;
mod search;
mod sparse;
mod sure;
mod task;
#[cfg(test)]
mod tests;
mod ties;
mod transfers;

pub use job::{Job, LinearProgram, LinearSolution, Path, Solution, Status};
pub use sparse::fit_sparse;

use crate::basis::{Basis, Care};
use crate::control::{Control, Result};
use crate::merge::merge_repeats;
use crate::objective::Loss;
use crate::passes::Rows;
use crate::proof::{Checker, Reader};
use descent::{Goal, Metric, descend};
use design::{Coordinates, Design};
use penalty::WhitenedPenalty;
use search::Search;
use std::cell::OnceCell;
use std::slice::from_ref;
use task::Task;

/// A fit that stalls on other machines fetches its rows, for their exact ranks, if they are at most this
/// many numbers: 160 MB.
const MOST_GATHERED: usize = 20_000_000;

pub fn fit(rows: &dyn Rows, job: &Job, control: &Control) -> Result<Path> {
    let merged = rows.table().and_then(|table| merge_repeats(&table));
    let rows = merged.as_ref().map_or(rows, |merged| merged);
    let mut fitter = Fitter::new(Basis::new(rows, &job.losses, &job.shared, &job.penalty, Care::Quick)?, job, control);
    let mut solutions = Vec::new();
    for loss in &job.losses {
        solutions.push(match extreme::widen(loss, &job.penalty, fitter.design.basis.census.least_share()) {
            None => fitter.fit(loss)?,
            Some(wide) => {
                let basis = Basis::new(rows, from_ref(&wide.loss), &job.shared, &wide.penalty, Care::Quick)?;
                let solution = Fitter { keep_clear: true, ..Fitter::new(basis, job, control) }.fit(&wide.loss)?;
                Solution { objective: solution.objective / wide.factor, ..solution }
            }
        });
    }
    let Basis { redundant, factor, .. } = &fitter.design.basis;
    let nearly_redundant = factor.nearly_redundant.iter().map(|j| j - 1).filter(|j| !redundant.contains(j)).collect();
    Ok(Path { solutions, redundant: redundant.clone(), nearly_redundant })
}

struct Fitter<'a> {
    job: &'a Job<'a>,
    control: &'a Control<'a>,
    design: Design<'a>,
    /// One node's whitened variables at the last optimum, less the residuals' quantile at its level.
    warm: Vec<f64>,
    /// Whether the level is so extreme that rounding must not leave a row on its costly side.
    keep_clear: bool,
}

enum Route {
    Fast,
    Sure,
}

impl<'a> Fitter<'a> {
    fn new(basis: Basis<'a>, job: &'a Job, control: &'a Control) -> Self {
        Self { job, control, warm: basis.factor.least_squares.clone(), design: Design::new(basis), keep_clear: false }
    }

    fn fit(&mut self, loss: &Loss) -> Result<Solution> {
        if let Some(solution) = self.fit_ties(loss)? {
            return Ok(solution);
        }
        let start = self.job.start.as_ref().map(|coef| vec![coef.clone(); loss.node_weights().len()]);
        let passes = if self.job.surely { 1 } else { self.job.max_iter };
        let mut solution = self.solve(&self.design, loss, start.as_deref(), Route::Fast, passes)?;
        let given = self.design.basis.given;
        let (len, width) = given.shape();
        let mut gathered = None;
        if solution.status == Status::Stalled && given.table().is_none() && len * (width + 2) <= MOST_GATHERED {
            solution = self.go_on(solution, gathered.insert(given.sample(len)?), loss, Route::Fast)?;
        }
        if solution.status == Status::Stalled || self.job.surely {
            solution = self.go_on(solution, gathered.as_ref().map_or(given, |rows| rows), loss, Route::Sure)?;
        }
        self.warm = self.design.basis.to_whitened(&solution.coefs[0]);
        if let Loss::Check(nodes) = loss {
            self.warm[0] -= self.design.residuals.quantile(nodes[0].level);
        }
        Ok(solution)
    }

    /// The fit by the route for ties, if the response has so many in its tail that no slope may be the best.
    fn fit_ties(&self, loss: &Loss) -> Result<Option<Solution>> {
        let (basis, job) = (&self.design.basis, self.job);
        let (Loss::Deviation { level }, Some(table)) = (loss, basis.given.table()) else { return Ok(None) };
        if job.surely || job.start.is_some() || !basis.is_whole || !ties::are_likely(&self.design, *level) {
            return Ok(None);
        }
        ties::fit(&table, basis, *level, job, self.control)
    }

    /// Search again from where `stalled` ended, on the most careful basis, and keep the better answer.
    fn go_on(&self, stalled: Solution, rows: &dyn Rows, loss: &Loss, route: Route) -> Result<Solution> {
        let basis = Basis::new(rows, from_ref(loss), &self.job.shared, self.design.basis.penalty, Care::Full)?;
        // A bound on fewer columns would say nothing of the fit that was asked for.
        if basis.factor.kept.len() < self.design.basis.factor.kept.len() {
            return Ok(stalled);
        }
        let left = self.job.max_iter.saturating_sub(stalled.passes);
        let other = self.solve(&Design::new(basis), loss, Some(&stalled.coefs), route, left)?;
        let (passes, status) = (stalled.passes + other.passes, other.status);
        let is_better = status == Status::Optimal || (other.gap, other.objective) <= (stalled.gap, stalled.objective);
        Ok(Solution { passes, status, ..if is_better { other } else { stalled } })
    }

    /// One search, from the given coefficients of `start` if there are any.
    fn solve(
        &self,
        design: &Design,
        loss: &Loss,
        start: Option<&[Vec<f64>]>,
        route: Route,
        passes: usize,
    ) -> Result<Solution> {
        let basis = &design.basis;
        let (checker, coordinates) = (&Checker::new(basis, loss), &Coordinates::new(basis, loss));
        let penalty = &WhitenedPenalty::new(basis, coordinates, &loss.node_weights());
        let (tol, control) = (self.job.tol, self.control);
        let task = Task { design, coordinates, penalty, checker, tol, max_passes: passes, control };
        let mut metric = Metric::new(&inverse_curvatures(design, loss, coordinates), penalty);
        let point = match start {
            Some(coefs) => coordinates.point(&coefs.iter().map(|coef| basis.to_whitened(coef)).collect::<Vec<_>>()),
            None => rough_fit(task, &mut metric, coordinates.point(&self.guess(loss)))?,
        };
        let mut search = Search::new(task, &checker.reader, point)?;
        match route {
            Route::Fast => fast_route(&mut search, &mut metric, start.is_some())?,
            Route::Sure => sure::prove_surely(&mut search, self.job.linear_solver)?,
        }
        answer::conclude(&search, self.keep_clear)
    }

    /// Each node's whitened variables: the last slopes, with an intercept to suit its level.
    fn guess(&self, loss: &Loss) -> Vec<Vec<f64>> {
        let Loss::Check(nodes) = loss else { return vec![self.warm.clone()] };
        let intercept = |level: f64| self.warm[0] + self.design.residuals.quantile(level);
        nodes.iter().map(|node| [&[intercept(node.level)], &self.warm[1..]].concat()).collect()
    }
}

/// A first guess of the inverse Hessian's diagonal.
fn inverse_curvatures(design: &Design, loss: &Loss, coordinates: &Coordinates) -> Vec<f64> {
    let by_node = match loss {
        Loss::Check(nodes) => nodes.iter().map(|node| design.sparsity(node.level) / node.weight).collect(),
        Loss::Deviation { level } => vec![design.mean_excess(*level)],
        Loss::Squares => vec![1.0],
    };
    let of_shared = 1.0 / by_node.iter().map(|inverse| 1.0 / inverse).sum::<f64>();
    let free = by_node.iter().flat_map(|inverse| vec![*inverse; coordinates.layout.free]);
    free.chain(vec![of_shared; coordinates.layout.shared]).collect()
}

/// A better start than `point`, from the pilot sample if there is one. It teaches the metric too.
fn rough_fit(task: Task, metric: &mut Metric, point: Vec<f64>) -> Result<Vec<f64>> {
    let Some(pilot) = task.design.pilot() else { return Ok(point) };
    // Closer than the sample's own error is of no use, and its kinks would mislead the metric.
    let enough = 0.3 * task.design.scale * point.len() as f64 / pilot.y.len() as f64;
    let totals = OnceCell::new();
    let reader =
        Reader::new(pilot, &task.design.basis.centre, pilot.census().mass, &totals, task.checker.reader.loss());
    let mut trial = Search::new(task, &reader, point)?;
    descend(&mut trial, metric, Goal::Rough(enough))?;
    Ok(trial.best.point)
}

fn fast_route(search: &mut Search, metric: &mut Metric, starts_near: bool) -> Result<()> {
    if starts_near {
        search.try_local_model(0.0)?;
    }
    descend(search, metric, Goal::Proof)?;
    for _ in 0..3 {
        if !search.is_close_enough() && search.may_continue()? {
            search.return_to_best()?;
            search.try_local_model(0.0)?;
        }
    }
    bundle::prove_by_cuts(search)
}
