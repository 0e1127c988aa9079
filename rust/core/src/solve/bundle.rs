//! Proof by cuts: a mixture of the supports seen so far whose gradient cancels.
//!
//! This needs more passes than there are variables, but nothing from the loss beyond its supports,
//! so it serves heavy ties and rows that are on other machines. Where the supports do not suffice
//! yet, a proximal bundle step finds the next.

use super::program::Program;
use super::search::Search;
use crate::control::Result;
use crate::kinks::Minimum;
use crate::linalg::{Matrix, dot, moved};

/// The minimum of the cuts plus `|step|^2 / (2 freedom)`.
pub fn proximal_minimum(search: &Search, cuts: &Program, freedom: f64) -> Result<Option<Minimum>> {
    let size = cuts.gradient.len();
    let mut curvature = cuts.curvature.clone().unwrap_or_else(|| Matrix::zeros(size, size));
    (0..size - 1).for_each(|k| curvature[k][k] += 1.0 / freedom);
    search.minimise(cuts, Some(&curvature))
}

/// The step to that minimum, and the fall expected of it.
fn proximal_step(search: &Search, cuts: &Program, freedom: f64) -> Result<Option<(Vec<f64>, f64)>> {
    Ok(proximal_minimum(search, cuts, freedom)?.map(|minimum| {
        let step = minimum.step[..cuts.origin.len()].to_vec();
        let fall = minimum.depth + 0.5 * dot(&step, &step) / freedom;
        (step, fall)
    }))
}

pub fn prove_by_cuts(search: &mut Search, most_passes: usize) -> Result<()> {
    search.read_finely()?;
    let scale = search.design.scale;
    let (mut freedom, mut idle) = (scale, 0);
    while !search.is_close_enough() {
        let gap = search.gap();
        let (cuts, vertex) = search.try_cuts()?;
        if !search.may_continue()? || search.passes >= most_passes || idle > 50 * cuts.gradient.len() + 200 {
            break;
        }
        let mut proposal = None;
        while !search.is_close_enough() && freedom < 1e14 * scale {
            proposal = proximal_step(search, &cuts, freedom)?.filter(|(_, fall)| *fall > 0.3 * search.target());
            if proposal.is_some() {
                break;
            }
            freedom *= 10.0;
        }
        let Some((step, fall)) = proposal.or(vertex.map(|minimum| (minimum.step, 0.0))) else { break };
        let before = search.best.total();
        let visit = search.visit(moved(&cuts.origin, 1.0, &step))?;
        if visit.total() < before - 0.5 * fall {
            freedom *= 3.0;
        } else if visit.total() > before + 10.0 * fall {
            freedom = (0.3 * freedom).max(1e-12 * scale);
        }
        idle = if search.gap() < 0.9 * gap { 0 } else { idle + 1 };
        if search.is_close_enough() {
            search.prefer(visit);
        }
    }
    Ok(())
}
