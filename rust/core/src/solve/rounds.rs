//! The interior-point route. Each round frees the rows that are within some *reach* of changing side or rank, and
//! solves that program for as long as it agrees with the objective.

use super::band::{BAND_REACHES, band};
use super::program::{Program, Ridge};
use super::search::Search;
use super::thresholds;
use crate::control::Result;
use crate::interior::{InteriorPoint, Model};
use crate::linalg::{largest, moved, norm};
use crate::objective::Loss;
use crate::passes::Grain;
use crate::proof::{Moves, Windows};

/// The usual steps on one program, and the most.
const USUAL_STEPS: usize = 20;
const MOST_STEPS: usize = 100;

/// Rounds without progress after which to hand on.
const PATIENCE: usize = 8;

/// The first box is this many times the distance that the search has lately moved, and later ones this many times the
/// last round's step.
const FIRST_BOX: f64 = 3.0;
const NEXT_BOX: f64 = 2.0;

/// A variable that has gone this share of the way to the box's wall is held by it.
const AT_WALL: f64 = 0.95;

/// A pass ranks this many times the rows in the tail and the variables, so that lower rows can enter the tail.
const RANKED: f64 = 3.0;

/// The windows that a row is in at first, and for each variable. A round that they were too few for multiplies them.
const WINDOWS: f64 = 16.0;
const WINDOWS_PER_VARIABLE: f64 = 0.25;
const MORE_WINDOWS: f64 = 8.0;

/// A program is given up once it errs by this many times its own gap. That is looked at whenever the gap has fallen by
/// `LOOK_EVERY`.
const MOST_ERROR: f64 = 3.0;
const LOOK_EVERY: f64 = 10.0;

/// What the next program is to be like.
struct Rounds {
    /// No variable moves further than this.
    radius: f64,
    /// The reach, in radii. It grows when rows from beyond it spoil a round.
    margin: f64,
    windows_per_row: f64,
    /// With unequal weights, the thresholds of other orders.
    extra: Vec<f64>,
}

/// `distance` is about how far the best point is from the optimum. It may take about as long as so many `passes`.
pub fn prove_by_interior_points(search: &mut Search, distance: f64, passes: usize) -> Result<()> {
    let (census, size) = (search.design.basis.census, search.best.point.len() as f64);
    let share = match *search.reader().loss() {
        Loss::Deviation { level } => 1.0 - level,
        ref loss => loss.least_slopes()[0],
    };
    // Short steps may only mean that kinks were in the way. They lie further apart, the fewer rows are in the tail.
    let least = 0.1 * search.design.scale * (4.0 * size / (share * census.effective_rows())).min(1.0);
    let least = least.min((search.gap() * search.design.scale).sqrt());
    let (radius, windows_per_row) = (FIRST_BOX * distance.max(least), WINDOWS + WINDOWS_PER_VARIABLE * size);
    let mut rounds = Rounds { radius, margin: 1.0, windows_per_row, extra: Vec::new() };
    let mut work = passes as f64 * work_of_pass(search.reader().rows().shape());
    let (mut idle, mut record) = (0, (search.gap(), search.best.total()));
    while !search.is_close_enough() && search.may_continue()? && idle < PATIENCE {
        let Some((program, is_exact)) = rounds.program(search)? else { break };
        let cells = program.kinks.slacks.len() + program.windows().0.iter().map(|it| it.rows.len()).sum::<usize>();
        if work < (USUAL_STEPS * cells) as f64 {
            break;
        }
        let before = search.best.total();
        let (length, steps) = solve(search, &program, rounds.radius)?;
        work -= (steps * cells) as f64;
        let rise = search.latest().0.total() - before;
        if let Some((_, ranking)) = search.reader().ranked(&search.latest().1) {
            rounds.extra.extend(&ranking.shares_above()[1..ranking.tail_len().max(1)]);
        }
        // Missing thresholds err by about this much. A greater rise comes of rows that the program lacks.
        let of_chords = 10.0 * search.design.scale / (program.windows().0.len() as f64).powi(2);
        let was_narrow = FIRST_BOX * length > rounds.reach() || rise > if is_exact { 0.0 } else { of_chords };
        if rise < 0.0 {
            rounds.radius = (NEXT_BOX * length).max(1e-3 * rounds.radius);
        } else if was_narrow {
            rounds.margin *= 3.0;
        } else {
            rounds.radius *= 0.5;
        }
        if !is_exact && !was_narrow {
            rounds.windows_per_row *= MORE_WINDOWS;
        }
        if search.gap() < 0.9 * record.0 || search.best.total() < record.1 - search.target() {
            (idle, record) = (0, (search.gap(), search.best.total()));
        } else {
            idle += 1;
        }
    }
    Ok(())
}

/// The time of a pass and its BFGS step, in that of one step for one cell: about 20 nanoseconds.
fn work_of_pass((rows, width): (usize, usize)) -> f64 {
    (1000 + rows * (width + 20) / 40 + width * width / 10) as f64
}

impl Rounds {
    fn reach(&self) -> f64 {
        self.margin * self.radius
    }

    /// The program around the best point, and whether it has all the kinks that are within reach.
    fn program(&mut self, search: &mut Search) -> Result<Option<(Program, bool)>> {
        let (reader, basis) = (search.reader(), &search.design.basis);
        let least_rows = RANKED * self.margin * search.best.point.len() as f64;
        Ok(if let Loss::Deviation { level } = *reader.loss() {
            let of_tail = RANKED * self.margin * (1.0 - level);
            search.revisit_best(Grain::Deep(of_tail + least_rows / basis.census.effective_rows()))?;
            let (here, reading) = search.latest();
            reader.ranked(reading).and_then(|(_, ranking)| {
                let plan = thresholds::plan(ranking, &self.extra, self.reach(), self.windows_per_row);
                self.extra = plan.thresholds.iter().filter(|it| !it.ranks.is_empty()).map(|it| it.share).collect();
                let windows = Windows::new(reader, reading, &plan.thresholds)?;
                Some((Program::of_windows(search, here, windows), plan.is_exact))
            })
        } else {
            search.return_to_best()?;
            let (here, reading) = search.latest();
            let of_node = |coef: &Vec<f64>| band(search.design, coef, self.reach() / BAND_REACHES, least_rows).0;
            let moves = Moves::in_bands(reader, reading, &Vec::from_iter(here.support.coefs().iter().map(of_node)))?;
            Some((Program::of_moves(search, here, moves, Ridge::Exact), true))
        })
    }
}

/// Solve `program`, which is around the latest visit, until it is proven or found to differ from the objective.
///
/// Gives the length of its answer, and the steps taken.
fn solve(search: &mut Search, program: &Program, radius: f64) -> Result<(f64, usize)> {
    let (windows, change) = program.windows();
    let (height, kinks) = (search.latest().0.total() + change, program.kinks.with_dense_layout());
    let (gradient, curvature) = (&program.gradient[..], program.curvature.as_ref());
    let mut point = InteriorPoint::new(Model { gradient, curvature, kinks: &kinks, windows, radius });
    let mut next_look = point.gap() / LOOK_EVERY.powi(2);
    // Slopes that the lasso or a bound holds, and rows that a quantile passes through, are told by their last digits.
    let wants_vertex = search.roughness == 0.0 && (search.penalty.has_kinks() || windows.is_empty());
    let mut steps = 0;
    loop {
        steps += 1;
        let is_last = !point.advance() || steps == MOST_STEPS || !search.control.may_continue()?;
        let gap = point.gap();
        if gap > next_look && !is_last {
            continue;
        }
        // Only rounding error takes a step so far beyond the box.
        if !search.may_continue()? || largest(point.step()) > 1e3 * radius {
            break;
        }
        let visit = search.visit(moved(&program.origin, 1.0, point.step()))?;
        let error = visit.total() - (height + point.value());
        // A step that the box holds back proves nothing, so its last digits are of no use.
        let is_held = largest(point.step()) > AT_WALL * radius && gap < -0.1 * (change + point.value());
        let is_over = is_last || is_held || error > MOST_ERROR * gap + search.noise() || gap < 1e-4 * search.target();
        if is_over || gap <= search.target() {
            search.raise_bound(program, &point.minimum());
        }
        if search.is_close_enough() {
            search.prefer(visit);
        }
        if is_over || (search.is_close_enough() && !wants_vertex) {
            break;
        }
        next_look = if gap > search.target() { (gap / LOOK_EVERY).max(search.target()) } else { gap };
    }
    Ok((norm(point.step()), steps))
}
