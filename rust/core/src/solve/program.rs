//! A small program that lies below the objective: its minimum is the next point, and its dual is a proof.

use super::task::{Task, Visit};
use crate::kinks::{Kinks, Layout, Minimum, Window};
use crate::linalg::{Matrix, dot, moved, scaled};
use crate::proof::{Bound, Dual, Moves, Support, Windows};
use std::rc::Rc;

/// Tangents to the ridge on each side, each at half the distance of the last: nine digits of the step.
const TANGENTS: i32 = 30;

/// How a program holds the ridge.
#[derive(Clone, Copy)]
pub enum Ridge {
    Exact,
    /// As tangents out to this distance, so that the program is linear.
    Tangents(f64),
}

/// What the loss's kinks stand for. They come before the penalty's.
enum Source {
    Moves(Moves),
    Windows(Windows),
    Cuts(Vec<Rc<Support>>),
}

/// `gradient . step + step' curvature step / 2 + kinks(step)`, for a step from the point `origin`.
pub struct Program {
    pub origin: Vec<f64>,
    pub gradient: Vec<f64>,
    pub curvature: Option<Matrix>,
    pub kinks: Kinks,
    source: Source,
    /// The slope of each term of the penalty at the origin; and for each of their kinks, its term and direction.
    penalty_slopes: Vec<f64>,
    penalty_kinks: Vec<(usize, f64)>,
}

impl Program {
    /// The support at `here`, with a kink for each of the moves away from it.
    pub fn of_moves(task: &Task, here: &Visit, moves: Moves, ridge: Ridge) -> Self {
        let kinks = Kinks {
            layout: task.coordinates.layout,
            rows: Matrix::product(moves.rows().view(), task.coordinates.map.view()),
            nodes: moves.list().iter().map(|one| one.node).collect(),
            slacks: moves.list().iter().map(|one| one.cost).collect(),
            capacities: moves.list().iter().map(|one| one.capacity).collect(),
        };
        Self::penalised(task, here.point.clone(), here.gradient.clone(), kinks, Source::Moves(moves), ridge)
    }

    /// The support at `here`, in which rows may change rank within these windows.
    pub fn of_windows(task: &Task, here: &Visit, windows: Windows) -> Self {
        let map = &task.coordinates.map;
        let mut rows = Matrix::product(windows.rows().view(), map.view());
        rows.data.iter_mut().for_each(|entry| *entry = -*entry);
        let kinks = Kinks {
            layout: task.coordinates.layout,
            nodes: vec![0; rows.rows],
            rows,
            slacks: scaled(-1.0, windows.residuals()),
            capacities: windows.shares().to_vec(),
        };
        let gradient = scaled(-1.0, &map.transpose_times(windows.emptied_pull()));
        Self::penalised(task, here.point.clone(), gradient, kinks, Source::Windows(windows), Ridge::Exact)
    }

    /// The windows among the kinks, and what to add to the program's value for it to be zero at the origin.
    pub fn windows(&self) -> (&[Window], f64) {
        if let Source::Windows(windows) = &self.source { (windows.list(), windows.change) } else { (&[], 0.0) }
    }

    /// The highest of the supports at the `visits`, around `best`. One more variable holds that height.
    ///
    /// Old visits whose supports are low are forgotten.
    pub fn of_cuts(task: &Task, best: &Visit, visits: &mut Vec<Visit>, ridge: Ridge) -> Self {
        let origin = best.point.clone();
        let size = origin.len();
        let height = |cut: &Visit| cut.value + dot(&cut.gradient, &moved(&origin, -1.0, &cut.point));
        let mut cuts: Vec<(f64, Visit)> = visits.drain(..).map(|cut| (height(&cut), cut)).collect();
        // The latest cuts stay even when they are low, or the same steps could be taken again.
        let old = cuts.len().saturating_sub(4 * size + 20);
        if old > 8 * size + 50 {
            cuts[..old].sort_by(|a, b| b.0.total_cmp(&a.0));
            cuts.drain(8 * size + 50..old);
        }
        let top = cuts.iter().map(|cut| cut.0).fold(best.value, f64::max);
        let (mut kinks, mut supports) = (Kinks::new(Layout::dense(size + 1)), Vec::new());
        for (height, cut) in cuts {
            // The multipliers sum to one, so a capacity of two never binds.
            kinks.push(0, cut.gradient.iter().copied().chain([-1.0]), top - height, 2.0);
            supports.push(cut.support.clone());
            visits.push(cut);
        }
        let gradient = [vec![0.0; size], vec![1.0]].concat();
        Self::penalised(task, origin, gradient, kinks, Source::Cuts(supports), ridge)
    }

    fn penalised(
        task: &Task,
        origin: Vec<f64>,
        gradient: Vec<f64>,
        kinks: Kinks,
        source: Source,
        ridge: Ridge,
    ) -> Self {
        let (penalty, layout, size) = (&task.penalty, task.coordinates.layout, origin.len());
        let curvature = penalty.ridge.as_ref().filter(|_| matches!(ridge, Ridge::Exact)).map(|hessian| {
            let mut padded = Matrix::zeros(gradient.len(), gradient.len());
            (0..size).for_each(|k| padded[k][..size].copy_from_slice(&hessian[k]));
            padded
        });
        let (penalty_slopes, penalty_kinks) = (Vec::new(), Vec::new());
        let mut program = Self { origin, gradient, curvature, kinks, source, penalty_slopes, penalty_kinks };
        for (k, term) in penalty.terms.iter().enumerate() {
            let position = penalty.position(term, &program.origin);
            let slope = term.kink_slope(position) + term.ridge * position;
            layout.add(term.node, slope, &term.row, &mut program.gradient[..size]);
            program.penalty_slopes.push(slope);
            let (node, row) = match program.source {
                Source::Moves(_) | Source::Windows(_) => (term.node, term.row.clone()),
                Source::Cuts(_) => (0, [layout.expand(term.node, &term.row), vec![0.0]].concat()),
            };
            let mut add_kink = |direction: f64, slack: f64, capacity: f64| {
                program.kinks.push(node, scaled(direction, &row), slack, capacity);
                program.penalty_kinks.push((k, direction));
            };
            if term.is_kinked() {
                add_kink(-position.signum(), position.abs(), term.high - term.low);
            }
            if let (Ridge::Tangents(reach), true) = (ridge, term.ridge > 0.0) {
                let touches = || (0..TANGENTS).map(|rung| reach * 0.5f64.powi(rung));
                for (outer, inner) in touches().zip(touches().skip(1).chain([0.0])) {
                    // Two tangents to a parabola meet half way between the points that they touch.
                    add_kink(1.0, 0.5 * (outer + inner), term.ridge * (outer - inner));
                    add_kink(-1.0, 0.5 * (outer + inner), term.ridge * (outer - inner));
                }
            }
        }
        program
    }

    /// The value of a linear program after `step`, against its value at the origin.
    pub fn value(&self, step: &[f64]) -> f64 {
        let beyond = moved(&self.kinks.products(step), -1.0, &self.kinks.slacks);
        dot(&self.gradient, step) + beyond.iter().zip(&self.kinks.capacities).map(|(b, c)| c * b.max(0.0)).sum::<f64>()
    }

    /// What the checker makes of the dual solution at `minimum`.
    pub fn bound(&self, task: &Task, minimum: &Minimum) -> Option<Bound> {
        let (of_loss, of_penalty) = minimum.amounts.split_at(minimum.amounts.len() - self.penalty_kinks.len());
        let dual = match &self.source {
            Source::Moves(moves) => moves.make(of_loss),
            Source::Windows(windows) => windows.make(of_loss),
            Source::Cuts(cuts) => {
                Dual::mixture(&Vec::from_iter(of_loss.iter().copied().zip(cuts.iter().map(|c| &**c))))?
            }
        };
        let mut multipliers = self.penalty_slopes.clone();
        for (&(term, direction), amount) in self.penalty_kinks.iter().zip(of_penalty) {
            multipliers[term] += direction * amount;
        }
        if self.curvature.is_some() {
            for (multiplier, term) in multipliers.iter_mut().zip(&task.penalty.terms) {
                *multiplier += term.ridge * task.penalty.change(term, &minimum.balanced_at[..self.origin.len()]);
            }
        }
        Some(task.checker.bound(&dual, &task.penalty.for_checker(&multipliers)))
    }
}
