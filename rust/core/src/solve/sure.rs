//! The slow, sure route: the same programs as the fast route, solved by a general LP solver within a box.
//!
//! Each round lists twice as many rows, so a quantile fit ends with the full LP if that fits in memory. A
//! superquantile fit also gains a cut with each visit, and has finitely many.

use super::band::band;
use super::job::{LinearProgram, LinearSolution, LinearSolver};
use super::program::{Program, Ridge};
use super::search::Search;
use crate::control::Result;
use crate::kinks::Minimum;
use crate::linalg::moved;
use crate::objective::Loss;
use crate::proof::Moves;

/// Rows in the first round's program, beside twenty for each column: HiGHS takes milliseconds on so few.
const FIRST_ROWS: usize = 2000;

/// The most numbers in one program's rows. Beyond this HiGHS would take gigabytes.
const MOST_ENTRIES: usize = 20_000_000;

/// The most pairs of ranks to list. More are slow to solve, and the cuts do what they leave.
const MOST_PAIRS: usize = 20_000;

/// Rounds without progress after which to give up, beside the doublings of the rows or a few for each cut.
const PATIENCE: usize = 8;

pub fn prove_surely(search: &mut Search, solver: LinearSolver) -> Result<()> {
    search.read_finely()?;
    let (len, width) = search.design.basis.rows().shape();
    let mut rows = FIRST_ROWS + 20 * width;
    let most_rows = len.min(rows.max(MOST_ENTRIES / (width + 1) / search.coordinates.layout.nodes));
    let (mut moves_box, mut cuts_box) = (Region::new(search), Region::new(search));
    let has_ranks = matches!(search.checker.reader.loss(), Loss::Deviation { .. });
    let patience = PATIENCE + if has_ranks { 10 * search.best.point.len() } else { 0 };
    let (mut idle, mut record) = (0, (search.gap(), search.best.total()));
    while !search.is_close_enough() && search.may_continue()? && idle < patience {
        search.return_to_best()?;
        let (reader, (here, reading)) = (&search.checker.reader, search.latest());
        let moves = if has_ranks {
            Moves::between_ranks(reader, reading, 1, rows.min(MOST_PAIRS), Some(&search.design.precisions()))
        } else {
            let bands = here.support.coefs().iter().map(|coef| band(search.design, coef, 0.0, rows as f64).0);
            Moves::in_bands(reader, reading, &bands.collect::<Vec<_>>())?
        };
        let program = Program::of_moves(search, here, moves, Ridge::Tangents(moves_box.radius));
        moves_box.step(search, &program, solver)?;
        if has_ranks && !search.is_close_enough() {
            let program = search.cuts(Ridge::Tangents(cuts_box.radius));
            cuts_box.step(search, &program, solver)?;
        }
        if search.gap() < 0.9 * record.0 || search.best.total() < record.1 - search.target() {
            (idle, record) = (0, (search.gap(), search.best.total()));
        } else if rows >= most_rows {
            idle += 1;
        }
        rows = (2 * rows).min(most_rows);
    }
    Ok(())
}

/// The box within which a program is trusted.
struct Region {
    radius: f64,
}

impl Region {
    fn new(search: &Search) -> Self {
        Self { radius: search.design.scale }
    }

    /// Solve `program` in the box, offer its dual to the checker, visit its minimum, and resize the box.
    fn step(&mut self, search: &mut Search, program: &Program, solver: LinearSolver) -> Result<()> {
        let size = program.origin.len();
        let limits = (0..program.gradient.len()).map(|k| if k < size { self.radius } else { f64::INFINITY }).collect();
        let time_limit = search.control.seconds_left();
        let linear = LinearProgram { gradient: &program.gradient, kinks: &program.kinks, limits, time_limit };
        let Some(LinearSolution { step, amounts }) = solver(&linear)? else {
            self.radius *= 0.3;
            return Ok(());
        };
        let fall = -program.value(&step);
        let minimum = Minimum { balanced_at: step.clone(), step, amounts, depth: fall };
        search.raise_bound(program, &minimum);
        if !search.may_continue()? {
            return Ok(());
        }
        let before = search.best.total();
        let visit = search.visit(moved(&program.origin, 1.0, &minimum.step))?;
        let length = minimum.step[..size].iter().fold(0.0, |longest, entry| entry.abs().max(longest));
        if visit.total() > before + fall.max(search.target()) {
            self.radius = 0.5 * length.min(self.radius);
        } else if length > 0.9 * self.radius && visit.total() <= before - 0.3 * fall + search.target() {
            self.radius *= 4.0;
        }
        if search.is_close_enough() {
            search.prefer(visit);
        }
        Ok(())
    }
}
