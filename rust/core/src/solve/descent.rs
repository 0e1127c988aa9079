//! BFGS with a weak Wolfe line search, which Lewis and Overton showed to work on kinked functions.

use super::bundle::prove_by_cuts;
use super::curvature;
use super::penalty::WhitenedPenalty;
use super::search::Search;
use super::task::Visit;
use crate::control::Result;
use crate::dense;
use crate::linalg::{Matrix, axpy, dot, moved, norm, scaled};

/// After a step of this share of the residuals' scale, the curvature is measured again.
const LONG_STEP: f64 = 0.1;

/// A search that still takes long steps after so many passes is among large kinks, which only BFGS learns.
const MEASURED_PASSES: usize = 12;

/// With so few variables, the programs of a bundle step cost little beside its pass.
const FEW_VARIABLES: usize = 16;

/// An estimate of the inverse Hessian.
pub struct Metric {
    inverse: Matrix,
    /// Whether any step has tested the first guess of its size.
    calibrated: bool,
    /// The multipliers of the penalty's kinks at the last step, which start the next.
    multipliers: Vec<f64>,
}

impl Metric {
    pub fn new(diagonal: &[f64], penalty: &WhitenedPenalty) -> Self {
        let with_ridge = penalty.ridge.as_ref().and_then(|ridge| {
            let mut hessian = ridge.clone();
            diagonal.iter().enumerate().for_each(|(k, entry)| hessian[k][k] += 1.0 / entry);
            dense::inverse(&hessian)
        });
        let inverse = with_ridge.unwrap_or_else(|| Matrix::diagonal(diagonal));
        Self { inverse, calibrated: false, multipliers: vec![0.0; penalty.kinked().count()] }
    }

    /// Start again from the loss's measured curvature.
    fn reset(&mut self, mut curvature: Matrix, penalty: &WhitenedPenalty) {
        penalty.ridge.iter().for_each(|ridge| axpy(1.0, &ridge.data, &mut curvature.data));
        if let Some(inverse) = dense::inverse(&curvature) {
            (self.inverse, self.calibrated) = (inverse, true);
        }
    }

    /// The minimiser of the quadratic model plus the penalty's kinks, by coordinate ascent on its dual.
    fn step(&mut self, point: &[f64], gradient: &[f64], penalty: &WhitenedPenalty) -> Vec<f64> {
        let mut step = scaled(-1.0, &self.inverse.times(gradient));
        if !penalty.has_kinks() {
            return step;
        }
        let (terms, mut rows) = (Vec::from_iter(penalty.kinked()), Matrix::zeros(0, point.len()));
        terms.iter().for_each(|term| rows.push(penalty.layout.expand(term.node, &term.row)));
        let moves = Matrix::product(rows.view(), self.inverse.view());
        axpy(-1.0, &moves.transpose_times(&self.multipliers), &mut step);
        let positions: Vec<f64> = terms.iter().map(|term| penalty.position(term, point)).collect();
        let stiffness: Vec<f64> = (0..rows.rows).map(|i| dot(&rows[i], &moves[i])).collect();
        for _sweep in 0..200 {
            let mut largest = 0.0f64;
            for (i, multiplier) in self.multipliers.iter_mut().enumerate().filter(|(i, _)| stiffness[*i] > 0.0) {
                let wanted = *multiplier + (positions[i] + dot(&rows[i], &step)) / stiffness[i];
                let change = wanted.clamp(terms[i].low, terms[i].high) - *multiplier;
                if change != 0.0 {
                    axpy(-change, &moves[i], &mut step);
                }
                *multiplier += change;
                largest = largest.max(change.abs() * stiffness[i]);
            }
            if largest <= 1e-8 * norm(&step) {
                break;
            }
        }
        step
    }

    /// The most that the quadratic model, with the penalty's kinks, falls from `here`.
    ///
    /// It is the value of the step's dual, and so too large, and never too small, if the step was not found exactly.
    pub fn most_decrease(&mut self, here: &Visit, penalty: &WhitenedPenalty) -> f64 {
        let mut pull = penalty.smooth_gradient(&here.point, &here.gradient);
        let (step, mut of_kinks) = (self.step(&here.point, &pull, penalty), penalty.kinked_value(&here.point));
        for (term, &multiplier) in penalty.kinked().zip(&self.multipliers) {
            penalty.layout.add(term.node, multiplier, &term.row, &mut pull);
            of_kinks -= multiplier * penalty.position(term, &here.point);
        }
        of_kinks - 0.5 * dot(&pull, &step)
    }

    fn update(&mut self, step: &[f64], change: &[f64]) {
        let along = dot(step, change);
        if along <= 0.0 {
            return;
        }
        let mut image = self.inverse.times(change);
        if !std::mem::replace(&mut self.calibrated, true) {
            let factor = along / dot(change, &image);
            self.inverse.data.iter_mut().chain(&mut image).for_each(|entry| *entry *= factor);
        }
        let mut half = scaled(0.5 * (1.0 + dot(change, &image) / along) / along, step);
        axpy(-1.0 / along, &image, &mut half);
        self.inverse.add_outer(&half, step);
        self.inverse.add_outer(step, &half);
    }
}

#[derive(Clone, Copy)]
pub enum Goal {
    /// Stop when the expected decrease is this small.
    Rough(f64),
    /// Stop when the gap is proven, or when no more progress can be made.
    Proof,
}

/// Go downhill from the latest visit, until the search has made `most_passes` or so.
///
/// Gives the point that it had reached halfway, which tells how far it may still have to go.
pub fn descend(search: &mut Search, metric: &mut Metric, goal: Goal, most_passes: usize) -> Result<Vec<f64>> {
    let mut here = search.latest().0.clone();
    let (mut next_attempt, mut is_far) = (0, true);
    // The last fall that mattered. Without one for long, the steps are circling a kink.
    let mut record = (here.total(), 0);
    let cuts_every = here.point.len() + 4;
    let mut next_cuts = search.passes + 2 * cuts_every;
    let (patience, mut path) = (30 + 4 * here.point.len(), vec![here.point.clone()]);
    while !search.is_close_enough() && search.may_continue()? && search.passes < most_passes.min(record.1 + patience) {
        if search.best.total() < record.0 - 0.01 * search.target() {
            record = (search.best.total(), search.passes);
        }
        if let Some(curvature) = is_far.then(|| curvature::measured(search)).flatten() {
            metric.reset(curvature, search.penalty);
        }
        let gradient = search.penalty.smooth_gradient(&here.point, &here.gradient);
        let step = metric.step(&here.point, &gradient, search.penalty);
        let kinked_change =
            search.penalty.kinked_value(&moved(&here.point, 1.0, &step)) - search.penalty.kinked_value(&here.point);
        let decrease = -(dot(&gradient, &step) + kinked_change);
        let layout = search.coordinates.layout;
        let reach = (0..layout.nodes).map(|node| norm(&layout.pick(node, &step))).fold(0.0, f64::max);
        if matches!(goal, Goal::Proof) && search.passes >= next_attempt && search.try_local_model(reach)? {
            next_attempt = search.passes + (1 << search.failures.min(7)) / 2;
            if search.is_close_enough() {
                break;
            }
        }
        // Steps that circle a kink leave cuts on all its sides, which may be a proof long before the steps end.
        if matches!(goal, Goal::Proof) && search.passes >= next_cuts && search.latest().1.binned.is_none() {
            next_cuts = search.passes + cuts_every;
            if follow_cuts(search, most_passes)? {
                break;
            }
        }
        let enough = if let Goal::Rough(enough) = goal { enough } else { 1e-4 * search.target() };
        if decrease.is_nan() || decrease <= enough {
            break;
        }
        let Some(next) = line_search(search, &here, &step, decrease)? else { break };
        let change = moved(&search.penalty.smooth_gradient(&next.point, &next.gradient), -1.0, &gradient);
        metric.update(&moved(&next.point, -1.0, &here.point), &change);
        is_far = norm(&moved(&next.point, -1.0, &here.point)) > LONG_STEP * search.design.scale
            && search.passes < MEASURED_PASSES;
        path.push(next.point.clone());
        here = next;
    }
    Ok(path.swap_remove((path.len() - 1) / 2))
}

/// If the cuts so far enclose a minimum, go on by them. True if the descent is then at an end.
///
/// Where many rows tie at the optimum, the cuts meet exactly there long before BFGS has come near.
fn follow_cuts(search: &mut Search, most_passes: usize) -> Result<bool> {
    while !search.is_close_enough() && search.may_continue()? {
        let (cuts, Some(vertex)) = search.try_cuts()? else { break };
        if cuts.origin.len() <= FEW_VARIABLES {
            return prove_by_cuts(search, most_passes).map(|()| true);
        }
        let before = search.best.total();
        if search.is_close_enough() || search.visit(moved(&cuts.origin, 1.0, &vertex.step))?.total() >= before {
            break;
        }
    }
    Ok(search.is_close_enough())
}

/// A point along `step` that is lower, and where the slope has eased.
fn line_search(search: &mut Search, here: &Visit, step: &[f64], decrease: f64) -> Result<Option<Visit>> {
    let (mut low, mut high) = ((0.0, here.total(), -decrease), None);
    let mut length = 1.0;
    for _ in 0..50 {
        if !search.may_continue()? {
            break;
        }
        let trial = search.visit(moved(&here.point, length, step))?;
        let penalty = search.penalty;
        let slope = dot(&penalty.smooth_gradient(&trial.point, &trial.gradient), step)
            + penalty.kinked_slope(&moved(&trial.point, 1e-3 * length, step), step);
        if trial.total() > here.total() - 1e-4 * length * decrease + search.noise() && slope > 0.0 {
            high = Some((length, trial.total(), slope));
        } else if slope < -0.9 * decrease {
            low = (length, trial.total(), slope);
        } else {
            return Ok(Some(trial));
        }
        length = match high {
            None => 4.0 * length,
            Some((end, _, _)) if (end - low.0) * decrease < 0.01 * search.noise() => break,
            Some((end, value, slope)) => {
                // Where the tangents at both ends meet: the kink itself, if there is just one.
                let meeting = (low.1 - value + slope * (end - low.0)) / (slope - low.2) / (end - low.0);
                low.0 + (end - low.0) * meeting.clamp(0.02, 0.9)
            }
        };
    }
    Ok(None)
}
