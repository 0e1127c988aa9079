//! A job on dense columns: each loss in turn, by its route, and by surer ones if that stalls.

use super::design::{Coordinates, Design, WarmStart};
use super::job::{Job, Path, Solution, Status};
use super::penalty::WhitenedPenalty;
use super::route::{self, Route, Shape};
use super::search::Search;
use super::stages::{self, Start};
use super::task::Task;
use super::{answer, extreme, heaps, prices, sure};
use crate::basis::{Basis, Care};
use crate::control::{Control, Result};
use crate::factoriser::is_wide;
use crate::merge::merge_repeats;
use crate::objective::Loss;
use crate::parallel;
use crate::passes::{Census, Draw, Grain, MOST_GATHERED, Rows};
use crate::proof::Checker;
use crate::table::Table;
use std::cell::OnceCell;
use std::slice::from_ref;

/// The columns that may enter the lasso's working set in its first round. Later rounds may double it.
const FIRST_COLUMNS: usize = 20;

/// The most searches on new bases that are made to find which constraints bind.
const MOST_REPINNINGS: usize = 6;

/// So many tables are fitted in turn by one thread. It is fixed, so that no answer depends on the number of threads.
const RUN: usize = 16;

/// One fit from a `start` nearby.
pub fn fit_from(rows: &dyn Rows, job: &Job, control: &Control, start: Option<WarmStart>) -> Result<Solution> {
    Fitter { last: start, ..Fitter::new(rows, job, control) }.fit_at_any_level(&job.losses[0])
}

pub fn fit(rows: &dyn Rows, job: &Job, control: &Control) -> Result<Path> {
    fit_near(rows, job, control, None)
}

/// Do the job on each of some tables that share most of their rows, each from the answers for the one before.
pub fn fit_in_turn(tables: &[Table], job: &Job, control: &Control) -> Result<Vec<Path>> {
    let fit_run = |run: usize| {
        let (mut paths, mut is_warm) = (Vec::<Path>::new(), true);
        let passes = |path: &Path| path.solutions.iter().map(|solution| solution.passes).sum::<usize>();
        for table in tables.iter().skip(run * RUN).take(RUN) {
            paths.push(fit_near(table, job, control, paths.last().filter(|_| is_warm))?);
            // Least squares can be the better start, as where it fits every row. The run's first fit shows that.
            is_warm &= paths.iter().map(passes).sum::<usize>() <= paths.len() * passes(&paths[0]);
        }
        Ok(paths)
    };
    let runs: Result<Vec<_>> = parallel::map(tables.len().div_ceil(RUN), fit_run).into_iter().collect();
    Ok(runs?.into_iter().flatten().collect())
}

/// Unlike a job's `start`, the answers for a `neighbour` are only likely to be near, and so leave the route as it is.
fn fit_near(rows: &dyn Rows, job: &Job, control: &Control, neighbour: Option<&Path>) -> Result<Path> {
    let (merged, is_wide) = (rows.table().and_then(|table| merge_repeats(&table)), is_wide(rows.shape()));
    let mut fitter = Fitter::new(merged.as_ref().map_or(rows, |merged| merged), job, control);
    let mut solutions = Vec::new();
    for (k, loss) in job.losses.iter().enumerate() {
        fitter.near = neighbour.map(|path| path.solutions[k].coefs.clone());
        solutions.push(fitter.fit_at_any_level(loss)?);
    }
    if is_wide && fitter.design.get().is_none() {
        return Ok(Path { solutions, redundant: Vec::new(), nearly_redundant: Vec::new() });
    }
    let Basis { redundant, factor, .. } = &fitter.design()?.basis;
    let nearly_redundant = factor.nearly_redundant.iter().map(|j| j - 1).filter(|j| !redundant.contains(j)).collect();
    Ok(Path { solutions, redundant: redundant.clone(), nearly_redundant })
}

struct Fitter<'a> {
    rows: &'a dyn Rows,
    census: Census,
    job: &'a Job<'a>,
    control: &'a Control<'a>,
    /// Of all the columns, which a lasso may never need.
    design: OnceCell<Design<'a>>,
    last: Option<WarmStart>,
    /// Each node's coefficients for the same loss on nearly the same rows.
    near: Option<Vec<Vec<f64>>>,
    /// Whether the level is so extreme that rounding must not leave a row on its costly side.
    keep_clear: bool,
}

/// What one search found.
struct Outcome {
    solution: Solution,
    /// The columns that its basis left out and that should enter, each with how urgently.
    entering: Vec<(usize, f64)>,
    /// The constraints that its basis pinned, and those that seem to bind at its answer.
    pinned: Vec<usize>,
    binding: Vec<usize>,
}

impl<'a> Fitter<'a> {
    fn new(rows: &'a dyn Rows, job: &'a Job, control: &'a Control) -> Self {
        Self {
            rows,
            census: rows.census(),
            job,
            control,
            design: OnceCell::new(),
            last: None,
            near: None,
            keep_clear: false,
        }
    }

    fn design(&self) -> Result<&Design<'a>> {
        if let Some(design) = self.design.get() {
            return Ok(design);
        }
        let basis = Basis::new(self.rows, &self.job.losses, &self.job.shared, &self.job.penalty, Care::Quick, None)?;
        Ok(self.design.get_or_init(|| Design::new(basis)))
    }

    fn route(&self, loss: &Loss, rows: &dyn Rows, columns: usize) -> Route {
        let shape = Shape { rows: rows.shape().0, columns, census: self.census, is_in_memory: rows.table().is_some() };
        route::choose(shape, loss, self.job)
    }

    fn fit_at_any_level(&mut self, loss: &Loss) -> Result<Solution> {
        let Some(wide) = extreme::widen(loss, &self.job.penalty, self.census.least_share()) else {
            return self.fit(loss);
        };
        let job = Job { losses: vec![wide.loss], penalty: wide.penalty, ..self.job.clone() };
        let solution = Fitter { keep_clear: true, ..Fitter::new(self.rows, &job, self.control) }.fit(&job.losses[0])?;
        Ok(Solution { objective: solution.objective / wide.factor, ..solution })
    }

    fn fit(&mut self, loss: &Loss) -> Result<Solution> {
        let on_columns = self.route(loss, self.rows, self.rows.shape().1).working_columns;
        let found = if on_columns { self.fit_on_working_columns(loss)? } else { None };
        let solution = found.map_or_else(|| self.fit_on_all_columns(loss), Ok)?;
        let level = if let Loss::Check(nodes) = loss { Some(nodes[0].level) } else { None };
        self.last = Some((solution.coefs[0].clone(), level));
        Ok(solution)
    }

    /// Fit a few columns, add those on which the proof pulls harder than their lasso, and repeat. `None` if that stalls
    /// or takes most of the columns.
    fn fit_on_working_columns(&mut self, loss: &Loss) -> Result<Option<Solution>> {
        let (penalty, width, mut passes) = (&self.job.penalty, self.rows.shape().1, 0);
        let is_chosen =
            |j: &usize| penalty.l1[*j] == 0.0 || self.last.as_ref().is_some_and(|last| last.0[j + 1] != 0.0);
        let mut chosen: Vec<usize> = (0..width).filter(is_chosen).collect();
        while 2 * chosen.len() <= width {
            let Some(basis) = Basis::of_columns(self.rows, loss, penalty, &chosen)? else { break };
            let left = self.job.max_iter.saturating_sub(passes);
            let Outcome { solution, mut entering, .. } = self.solve(&Design::new(basis), loss, None, false, left)?;
            passes += solution.passes;
            if solution.status != Status::Stalled {
                return Ok(Some(Solution { passes, ..solution }));
            }
            // No more columns than rows can have slopes.
            if entering.is_empty() || 3 * (chosen.len() + entering.len()).min(self.rows.shape().0) > width {
                break;
            }
            self.last = Some((solution.coefs[0].clone(), loss.quantile_level()));
            entering.sort_by(|a, b| b.1.total_cmp(&a.1));
            chosen.extend(entering.iter().take(chosen.len().max(FIRST_COLUMNS)).map(|(column, _)| column));
            chosen.sort_unstable();
        }
        Ok(None)
    }

    fn fit_on_all_columns(&self, loss: &Loss) -> Result<Solution> {
        let start = self.job.start.as_ref().map(|coef| vec![coef.clone(); loss.node_weights().len()]);
        let passes = if self.job.surely { 1 } else { self.job.max_iter };
        let mut outcome = self.solve(self.design()?, loss, self.near.as_deref().or(start.as_deref()), false, passes)?;
        let ((len, width), mut gathered) = (self.rows.shape(), None);
        let is_stalled = |outcome: &Outcome| outcome.solution.status == Status::Stalled;
        // A fit that stalls on other machines fetches its rows, for their exact ranks.
        if is_stalled(&outcome) && self.rows.table().is_none() && len * (width + 2) <= MOST_GATHERED {
            outcome = self.go_on(outcome, gathered.insert(self.rows.sample(len, Draw::Evenly)?), loss, false)?;
        }
        let (rows, basis) = (gathered.as_ref().map_or(self.rows, |rows| rows), &self.design()?.basis);
        let is_ill_conditioned = basis.is_copy() || basis.rests_on_constraints;
        for _ in 0..MOST_REPINNINGS {
            if is_stalled(&outcome) && is_ill_conditioned && outcome.pinned != outcome.binding {
                outcome = self.go_on(outcome, rows, loss, false)?;
            }
        }
        if is_stalled(&outcome) || self.job.surely {
            outcome = self.go_on(outcome, rows, loss, true)?;
        }
        Ok(outcome.solution)
    }

    /// Search again from where `stalled` ended, on the most careful basis, and keep the better answer.
    fn go_on(&self, stalled: Outcome, rows: &dyn Rows, loss: &Loss, surely: bool) -> Result<Outcome> {
        let Job { shared, penalty, .. } = self.job;
        let basis = Basis::new(rows, from_ref(loss), shared, penalty, Care::Full, Some(&stalled.binding))?;
        // A bound on fewer columns would say nothing of the fit that was asked for.
        if basis.factor.kept.len() < self.design()?.basis.factor.kept.len() {
            return Ok(stalled);
        }
        let (left, old) = (self.job.max_iter.saturating_sub(stalled.solution.passes), stalled.solution);
        let outcome = self.solve(&Design::new(basis), loss, Some(&old.coefs), surely, left)?;
        let (passes, status, new) = (old.passes + outcome.solution.passes, outcome.solution.status, outcome.solution);
        let is_better = status == Status::Optimal || (new.gap, new.objective) <= (old.gap, old.objective);
        Ok(Outcome { solution: Solution { passes, status, ..if is_better { new } else { old } }, ..outcome })
    }

    /// Search one basis, from the given coefficients of `near` if there are any, and by the sure route if `surely`.
    ///
    /// That takes one search, and one more for each time that the price of broken constraints has to rise.
    fn solve(
        &self,
        design: &Design,
        loss: &Loss,
        near: Option<&[Vec<f64>]>,
        surely: bool,
        max_passes: usize,
    ) -> Result<Outcome> {
        let (basis, tol, control) = (&design.basis, self.job.tol, self.control);
        let (coordinates, mut passes) = (&Coordinates::new(basis, loss), 0);
        let point =
            |coefs: &[Vec<f64>]| coordinates.point(&Vec::from_iter(coefs.iter().map(|it| basis.to_whitened(it))));
        let (mut near, mut steepenings) = (near.map(point), 0);
        loop {
            let checker = &Checker::new(basis, loss).with_steepness(prices::steepness(steepenings));
            let penalty = &WhitenedPenalty::new(checker, coordinates);
            let max_passes = max_passes.saturating_sub(passes);
            let task = Task { design, coordinates, penalty, checker, tol, roughness: 0.0, max_passes, control };
            let search = self.search(task, near, surely)?;
            let solution = answer::conclude(&search, self.keep_clear)?;
            passes += solution.passes;
            if solution.status != Status::Stalled || !prices::should_rise(&search, steepenings) {
                return Ok(Outcome {
                    binding: prices::binding(&search, &solution.coefs),
                    pinned: basis.pinned.clone(),
                    entering: checker.overshoots(&search.bound),
                    solution: Solution { passes, ..solution },
                });
            }
            (near, steepenings) = (Some(search.best.point), steepenings + 1);
        }
    }

    /// One search, from the point `near` if there is one.
    fn search<'t>(&self, task: Task<'t>, near: Option<Vec<f64>>, surely: bool) -> Result<Search<'t>> {
        let (basis, loss) = (&task.design.basis, task.checker.reader.loss());
        let route = self.route(loss, basis.given, basis.whitening.cols - 1);
        match near {
            Some(point) if surely => {
                let mut search = Search::new(task, &task.checker.reader, point, Grain::Fine)?;
                sure::prove_surely(&mut search, self.job.linear_solver)?;
                Ok(search)
            }
            Some(point) => stages::search(task, &route, Start::Near(point)),
            None => match if route.heaps { heaps::prove_flat(task)? } else { None } {
                Some(search) => Ok(search),
                None => stages::search(
                    task,
                    &route,
                    Start::Guess(task.coordinates.point(&task.design.guess(loss, self.last.as_ref()))),
                ),
            },
        }
    }
}
