//! Fits under a range of lassos, each from the one before, for cross-validation to choose among.
//!
//! Where the loss is nearly smooth, BFGS follows the optimum at a pass or two for each penalty, on one basis and with
//! one metric. Among large kinks, as of tied responses, that metric collapses, and BFGS may stop far short and not know.
//! So an answer stands only if a fresh metric expects little from a further step. Any other is replaced by a proven fit.

use super::descent::{Goal, descend};
use super::design::{Coordinates, Design};
use super::fitter::fit_from;
use super::job::{Job, Path, Solution, Status};
use super::penalty::WhitenedPenalty;
use super::route::{self, Shape};
use super::search::Search;
use super::stages::first_metric;
use super::task::Task;
use crate::basis::{Basis, Care};
use crate::control::{Control, Result};
use crate::passes::{Grain, Rows};
use crate::proof::Checker;

/// BFGS has this many passes for a penalty, which cost about as much as a proven fit.
const MOST_PASSES: usize = 12;

/// A fresh metric may expect this many times the tolerance. Small kinks make it expect more than there is.
const MARGIN: f64 = 10.0;

/// Do the job with its lasso multiplied by each of the falling `factors`, which end with one.
///
/// A solution that was not proven has no objective or gap, and its status says only that no limit cut it short.
pub fn lasso_path(rows: &dyn Rows, job: &Job, factors: &[f64], control: &Control) -> Result<Vec<Path>> {
    let empty = |_| Path { solutions: Vec::new(), redundant: Vec::new(), nearly_redundant: Vec::new() };
    let mut paths: Vec<Path> = factors.iter().map(empty).collect();
    let ((len, columns), census) = (rows.shape(), rows.census());
    let shape = Shape { rows: len, columns, census, is_in_memory: rows.table().is_some() };
    for loss in &job.losses {
        let job = &Job { losses: vec![loss.clone()], ..job.clone() };
        let walk = if route::suits_rough_path(shape, job) { by_descents } else { by_proven_fits };
        let solutions = walk(rows, job, factors, control)?;
        paths.iter_mut().zip(solutions).for_each(|(path, solution)| path.solutions.push(solution));
    }
    Ok(paths)
}

/// A fit that is proven to the job's tolerance, from the `last` one.
fn proven(rows: &dyn Rows, job: &Job, factor: f64, control: &Control, last: Option<&Solution>) -> Result<Solution> {
    let start = last.map(|last| (last.coefs[0].clone(), job.losses[0].quantile_level()));
    fit_from(rows, &Job { penalty: job.penalty.with_lasso_times(factor), ..job.clone() }, control, start)
}

/// From the heaviest lasso down, so that a working set of columns grows.
fn by_proven_fits(rows: &dyn Rows, job: &Job, factors: &[f64], control: &Control) -> Result<Vec<Solution>> {
    let mut solutions = Vec::new();
    for &factor in factors {
        solutions.push(proven(rows, job, factor, control, solutions.last())?);
    }
    Ok(solutions)
}

/// From the lightest lasso up, since the fit without slopes is where most responses tie.
fn by_descents(rows: &dyn Rows, job: &Job, factors: &[f64], control: &Control) -> Result<Vec<Solution>> {
    let (loss, tol, max_passes) = (&job.losses[0], job.tol, job.max_iter);
    let design = &Design::new(Basis::new(rows, &job.losses, &job.shared, &job.penalty, Care::Quick, None)?);
    let (basis, coordinates) = (&design.basis, &Coordinates::new(&design.basis, loss));
    let reader = &Checker::new(basis, loss).reader;
    let read = |whitened: &[Vec<f64>]| {
        let point = coordinates.point(whitened);
        reader.read_to(coordinates.coefs(&point), Grain::Coarse).map(|reading| (point, reading))
    };
    let (mut here, mut metric, mut solutions) = (read(&design.guess(loss, None))?, None, Vec::new());
    for &factor in factors.iter().rev() {
        let checker = &Checker::new(basis, loss).with_heavier_lasso(factor);
        let penalty = &WhitenedPenalty::new(checker, coordinates);
        let task = Task { design, coordinates, penalty, checker, tol, roughness: 0.0, max_passes, control };
        let mut search = Search::from_reading(task, reader, here.0, here.1);
        let enough = search.target();
        descend(&mut search, metric.get_or_insert_with(|| first_metric(&task)), Goal::Rough(enough), MOST_PASSES)?;
        if first_metric(&task).most_decrease(&search.best, penalty) <= MARGIN * enough {
            let (support, passes) = (&search.best.support, search.passes - 1);
            let coefs = support.coefs().iter().map(|coef| basis.to_given(&support.shifted(coef))).collect();
            solutions.push(Solution { coefs, objective: f64::NAN, gap: f64::NAN, passes, status: Status::Optimal });
            here = search.into_best()?;
        } else {
            let solution = proven(rows, job, factor, control, solutions.last())?;
            (here, metric) = (read(&Vec::from_iter(solution.coefs.iter().map(|it| basis.to_whitened(it))))?, None);
            solutions.push(solution);
        }
    }
    Ok(solutions.into_iter().rev().collect())
}
