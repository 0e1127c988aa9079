//! One search on one basis: where it starts, and the stages that it takes.

use super::descent::{Goal, Metric, descend};
use super::design::{Coordinates, Design};
use super::route::{Route, Stage, WorkingRows};
use super::search::Search;
use super::task::Task;
use super::{bundle, rounds, working_rows};
use crate::control::Result;
use crate::linalg::{moved, norm};
use crate::objective::Loss;
use crate::passes::{Grain, Rows};
use crate::proof::Reader;
use std::cell::OnceCell;

pub enum Start {
    /// A point that may be far from the optimum.
    Guess(Vec<f64>),
    /// A point that is thought to be the optimum, or nearly.
    Near(Vec<f64>),
}

/// Search by this route's working rows and stages.
pub fn search<'a>(task: Task<'a>, route: &Route, start: Start) -> Result<Search<'a>> {
    let (reader, mut metric) = (&task.checker.reader, first_metric(&task));
    let is_near = matches!(start, Start::Near(_));
    let (grain, is_thin) = match route.working_rows {
        Some(WorkingRows::Highest(count)) => (Grain::Deep(count as f64 / reader.rows().shape().0 as f64), true),
        Some(WorkingRows::Heaviest { depth, .. }) => (Grain::Deep(depth), false),
        None => (Grain::Coarse, false),
    };
    let point = match start {
        // A sample would hold too few rows of a thin tail.
        Start::Guess(point) if !is_thin => rough_fit(task, &mut metric, point)?,
        Start::Guess(point) | Start::Near(point) => point,
    };
    let mut search = Search::new(task, reader, point, grain)?;
    if let Some(rows) = route.working_rows {
        let solve = |inner: &mut Search| take_stages(inner, &route.stages, &mut metric, is_near);
        working_rows::prove_on_working_rows(&mut search, rows, solve)?;
        // What a set taught may be wrong if it proved nothing.
        metric = first_metric(&task);
    }
    take_stages(&mut search, &[&route.stages[..], &route.last_resorts].concat(), &mut metric, is_near)?;
    Ok(search)
}

fn take_stages(search: &mut Search, stages: &[Stage], metric: &mut Metric, is_near: bool) -> Result<()> {
    if is_near && !search.is_close_enough() {
        search.try_local_model(0.0)?;
    }
    let mut halfway = search.best.point.clone();
    for stage in stages {
        if search.is_close_enough() || !search.may_continue()? {
            break;
        }
        match *stage {
            Stage::Approach(passes) | Stage::Descend(passes) => {
                let goal = if matches!(stage, Stage::Approach(_)) { Goal::Rough(0.0) } else { Goal::Proof };
                search.return_to_best()?;
                halfway = descend(search, metric, goal, passes)?;
            }
            Stage::InteriorPoint(passes) => {
                let distance = norm(&moved(&search.best.point, -1.0, &halfway));
                rounds::prove_by_interior_points(search, distance, passes)?;
            }
            Stage::Cuts(passes) => bundle::prove_by_cuts(search, passes)?,
        }
        // A descent that ended of its own accord is at the optimum, or as near as it can get.
        for _ in 0..if matches!(*stage, Stage::Descend(passes) if search.passes < passes) { 3 } else { 0 } {
            if !search.is_close_enough() && search.may_continue()? {
                search.return_to_best()?;
                search.try_local_model(0.0)?;
            }
        }
    }
    Ok(())
}

pub fn first_metric(task: &Task) -> Metric {
    Metric::new(&inverse_curvatures(task.design, task.checker.reader.loss(), task.coordinates), task.penalty)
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
    let mut trial = Search::new(task, &reader, point, Grain::Coarse)?;
    descend(&mut trial, metric, Goal::Rough(enough), usize::MAX)?;
    Ok(trial.best.point)
}
