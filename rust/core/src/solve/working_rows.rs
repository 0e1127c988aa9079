//! The route for a tall table in which few rows decide a deviation's optimum: those of a thin tail, or the heaviest.
//!
//! Each round solves on a working set, and reads the whole table at the answer. That takes a few passes over the table,
//! however many the set itself needs.

use super::route::WorkingRows;
use super::search::Search;
use super::task::Task;
use crate::control::Result;
use crate::linalg::{moved, norm};
use crate::passes::Grain;
use crate::proof::WorkingSet;

/// Rounds that do not halve the gap, though they miss no row of the tail, after which the stages read the whole table.
const PATIENCE: usize = 2;

/// Rounds are solved to this share of the residuals' scale, until the set's loss misses the table's by under the next.
const ROUGHNESS: f64 = 0.01;
const NEARLY_WHOLE: f64 = 0.1;

/// An answer this many scales away shows that the set has no minimum, as when it lacks a rare label. A cut from there
/// would have no digits left here.
const ASTRAY: f64 = 1e6;

/// Of the runs of light rows. It doubles with each round, so that their error soon falls below any gap.
const FIRST_FINENESS: f64 = 8.0;

/// `solve` finishes a search of the working set.
pub fn prove_on_working_rows(
    search: &mut Search,
    rows: WorkingRows,
    mut solve: impl FnMut(&mut Search) -> Result<()>,
) -> Result<()> {
    let (mut set, mut idle) = (WorkingSet::new(search.reader()), 0);
    let mut roughness = ROUGHNESS * search.design.scale;
    let mut fineness = FIRST_FINENESS;
    while !search.is_close_enough() && search.may_continue()? && idle < PATIENCE {
        let (here, reading) = search.latest();
        let Some(tail) = reading.tail_len().filter(|_| reading.binned.is_none()) else { break };
        let reader = match rows {
            WorkingRows::Highest(count) => set.with_highest(reading, count.max(2 * tail))?,
            WorkingRows::Heaviest { count, .. } => set.of_heaviest(reading, count, fineness)?,
        };
        let Some(reader) = reader else { break };
        let mut inner = Search::new(
            Task { roughness, tol: 0.5 * search.tol, ..**search },
            &reader,
            here.point.clone(),
            Grain::Fine,
        )?;
        solve(&mut inner)?;
        let (gap, inner_loss) = (search.gap(), inner.best.support.loss());
        idle += if inner.is_close_enough() { 0 } else { PATIENCE };
        search.offer(inner.bound);
        if !search.may_continue()?
            || norm(&moved(&inner.best.point, -1.0, &search.best.point)) > ASTRAY * search.design.scale
        {
            break;
        }
        let visit = search.visit(inner.best.point)?;
        let missed = visit.support.loss().minus(inner_loss);
        idle += match rows {
            WorkingRows::Highest(_) => {
                usize::from(roughness == 0.0 && missed <= search.target() && search.gap() > 0.5 * gap)
            }
            WorkingRows::Heaviest { .. } => usize::from(search.gap() > 0.5 * gap),
        };
        fineness *= 2.0;
        roughness = if missed < NEARLY_WHOLE * search.design.scale { 0.0 } else { roughness };
        if search.is_close_enough() {
            search.prefer(visit);
        }
    }
    Ok(())
}
