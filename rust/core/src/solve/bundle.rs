//! Proof by cuts: a mixture of the supports seen so far whose gradient cancels.
//!
//! This needs more passes than there are variables, but nothing from the loss beyond its supports,
//! so it serves heavy ties and rows that are on other machines. Where the supports do not suffice
//! yet, a proximal bundle step finds the next.

use super::kinks::{Kinks, Layout};
use super::search::{Search, Visit};
use crate::control::Result;
use crate::linalg::{Matrix, dot, moved};

/// The objective's model around the best point, in the step and one more variable for the loss.
struct CutModel {
    gradient: Vec<f64>,
    ridge: Option<Matrix>,
    kinks: Kinks,
    /// The model's value at zero.
    value: f64,
}

impl CutModel {
    fn new(search: &mut Search) -> Self {
        let best = search.best.clone();
        let size = best.point.len();
        let height = |cut: &Visit| cut.value + dot(&cut.gradient, &moved(&best.point, -1.0, &cut.point));
        let mut cuts: Vec<(f64, Visit)> = search.visits.drain(..).map(|cut| (height(&cut), cut)).collect();
        // The latest cuts stay even when they are low, or the same steps could be taken again.
        let old = cuts.len().saturating_sub(4 * size + 20);
        if old > 8 * size + 50 {
            cuts[..old].sort_by(|a, b| b.0.total_cmp(&a.0));
            cuts.drain(8 * size + 50..old);
        }
        let top = cuts.iter().map(|cut| cut.0).fold(best.value, f64::max);
        let mut kinks = Kinks::new(Layout::dense(size + 1));
        for (height, cut) in cuts {
            // The multipliers sum to one, so a capacity of two never binds.
            kinks.push(0, cut.gradient.iter().copied().chain([-1.0]), top - height, 2.0);
            search.visits.push(cut);
        }
        let mut gradient = search.penalty.smooth_gradient(&best.point, &vec![0.0; size]);
        gradient.push(1.0);
        let layout = search.coordinates.layout;
        let lift = |node, row: Vec<f64>| (0, [layout.expand(node, &row), vec![0.0]].concat());
        search.penalty.add_kinks(&best.point, &mut gradient, &mut kinks, lift);
        let ridge = search.penalty.ridge.as_ref().map(|ridge| {
            let mut padded = Matrix::zeros(size + 1, size + 1);
            (0..size).for_each(|k| padded[k][..size].copy_from_slice(&ridge[k]));
            padded
        });
        Self { gradient, ridge, kinks, value: top + best.penalty }
    }

    /// Raise the bound as far as the cuts allow, and return the step to the model's minimum.
    fn prove(&self, search: &mut Search) -> Result<Option<Vec<f64>>> {
        let minimum = search.solve_model(&self.gradient, self.ridge.as_ref(), &self.kinks)?;
        Ok(minimum.map(|minimum| {
            search.raise_bound(self.value, &minimum);
            minimum.step
        }))
    }

    /// The step that minimises the model plus `|step|^2 / (2 freedom)`, and the fall expected of it.
    fn proximal_step(&self, search: &Search, freedom: f64) -> Result<Option<(Vec<f64>, f64)>> {
        let size = self.gradient.len();
        let mut curvature = self.ridge.clone().unwrap_or_else(|| Matrix::zeros(size, size));
        (0..size - 1).for_each(|k| curvature[k][k] += 1.0 / freedom);
        let minimum = search.solve_model(&self.gradient, Some(&curvature), &self.kinks)?;
        Ok(minimum.map(|minimum| {
            let step = minimum.step[..size - 1].to_vec();
            let fall = minimum.depth + 0.5 * dot(&step, &step) / freedom;
            (step, fall)
        }))
    }
}

pub fn prove_by_cuts(search: &mut Search) -> Result<()> {
    let scale = search.design.scale;
    let (mut freedom, mut idle) = (scale, 0);
    while !search.is_proven() {
        let (model, gap) = (CutModel::new(search), search.gap());
        let vertex = model.prove(search)?;
        if !search.may_continue()? || idle > 50 * model.gradient.len() + 200 {
            break;
        }
        let mut proposal = None;
        while !search.is_proven() && freedom < 1e14 * scale {
            proposal = model.proximal_step(search, freedom)?.filter(|(_, fall)| *fall > 0.3 * search.target());
            if proposal.is_some() {
                break;
            }
            freedom *= 10.0;
        }
        let Some((step, fall)) = proposal.or(vertex.map(|step| (step, 0.0))) else { break };
        let before = search.best.total();
        let visit = search.visit(moved(&search.best.point, 1.0, &step))?;
        if visit.total() < before - 0.5 * fall {
            freedom *= 3.0;
        } else if visit.total() > before + 10.0 * fall {
            freedom = (0.3 * freedom).max(1e-12 * scale);
        }
        idle = if search.gap() < 0.9 * gap { 0 } else { idle + 1 };
        if search.is_proven() {
            search.prefer(visit);
        }
    }
    Ok(())
}
