//! Mehrotra's predictor-corrector method, for programs of kinks and of windows.
//!
//! It takes a few dozen steps however many kinks meet at the optimum, where BFGS and the simplex method take
//! thousands. Each step factors a matrix with a row for each variable.

mod cells;
mod system;

pub use system::Model;

use crate::kinks::{Minimum, Window};
use crate::linalg::{axpy, dot, largest, norm};
use cells::{Cells, Lengths};
use system::{Shape, System, Variables};

/// The share of the way to the boundary that a step goes: more, the better its prediction was.
const LEAST_OF_WAY: f64 = 0.9;
const MOST_OF_WAY: f64 = 0.9995;

/// At the start, a typical kink is smoothed over this share of the box's radius.
const FIRST_BARRIER: f64 = 0.03;

/// Newton steps on the equations alone, which shed the rounding error of the multipliers before a proof.
const REFINEMENTS: usize = 4;

/// Slopes of this length are rounding error: rows and gradients are whitened, so they are of order one.
const BALANCED: f64 = 1e-14;

pub struct InteriorPoint<'a> {
    shape: Shape<'a>,
    cells: Cells,
    at: Variables,
    /// The last step's equations, and their rate for each cell.
    system: Option<System>,
    rates: Vec<f64>,
    scratch: Vec<f64>,
}

impl<'a> InteriorPoint<'a> {
    /// Start at a step of zero.
    pub fn new(model: Model<'a>) -> Self {
        let (shape, mut cells, mut thresholds) = (Shape::new(model), Cells::default(), Vec::new());
        let Model { kinks, windows, gradient, radius, .. } = shape.model;
        // No multiplier can exceed its window's budget, and a capacity that is far larger would spoil the start.
        let capacity = |window: &Window, i: usize| (window.factor * kinks.capacities[i]).min(2.0 * window.budget);
        let totals: Vec<f64> = windows.iter().map(|it| it.rows.clone().map(|i| capacity(it, i)).sum()).collect();
        let total = totals.iter().sum::<f64>() + shape.lone_rows().map(|i| kinks.capacities[i]).sum::<f64>();
        let mean_capacity = if shape.lone.end > 0 { total / shape.lone.end as f64 } else { 1.0 };
        let barrier = FIRST_BARRIER * radius * mean_capacity;
        let mut slopes_at_zero = gradient.to_vec();
        let mut on_at_zero = vec![0.0; kinks.slacks.len()];
        for (window, total) in windows.iter().zip(totals) {
            let (mut left, mut edge) = (window.budget, 0.0);
            for i in window.rows.clone() {
                let amount = capacity(window, i).min(left);
                (left, on_at_zero[i]) = (left - amount, on_at_zero[i] + amount);
                if amount > 0.0 {
                    edge = -kinks.slacks[i];
                }
            }
            // The threshold at which equal cells at the edge would have just the budget between them.
            let share = (window.budget / total).clamp(1e-6, 1.0 - 1e-6);
            let threshold = edge + barrier * window.rows.len() as f64 / total * (share.recip() - (1.0 - share).recip());
            window.rows.clone().for_each(|i| cells.push(capacity(window, i), -kinks.slacks[i] - threshold, barrier));
            thresholds.push(threshold);
        }
        shape.lone_rows().for_each(|i| cells.push(kinks.capacities[i], -kinks.slacks[i], barrier));
        // By convexity the model falls no faster than it does at zero, so no step passes a wall that is steeper.
        axpy(1.0, &kinks.rows.transpose_times(&on_at_zero), &mut slopes_at_zero);
        let steepness = 1.0 + 2.0 * largest(&slopes_at_zero);
        shape.walls.clone().for_each(|_| cells.push(steepness, -radius, barrier));
        Self {
            at: Variables { step: vec![0.0; gradient.len()], thresholds },
            system: None,
            rates: vec![0.0; cells.len()],
            scratch: vec![0.0; cells.len()],
            shape,
            cells,
        }
    }

    pub fn step(&self) -> &[f64] {
        &self.at.step
    }

    /// The model's value at the step, or a little more.
    pub fn value(&self) -> f64 {
        let (Model { gradient, curvature, windows, .. }, step) = (&self.shape.model, &self.at.step);
        let bend = curvature.map_or(0.0, |curvature| 0.5 * dot(&curvature.times(step), step));
        let of_thresholds: f64 = windows.iter().zip(&self.at.thresholds).map(|(window, u)| window.budget * u).sum();
        dot(gradient, step) + bend + of_thresholds + self.cells.value()
    }

    /// About how far that value is above the minimum.
    pub fn gap(&self) -> f64 {
        self.cells.gap()
    }

    /// Take one step. False if rounding error allows none.
    pub fn advance(&mut self) -> bool {
        let gap = self.gap();
        self.cells.linearise(&mut self.rates);
        self.system = System::new(&self.shape, &self.rates);
        let Some((_, predicted)) = self.direction(0.0) else { return false };
        let reached = self.shortened(predicted, 1.0);
        let centring = (self.cells.gap_after(reached) / gap).powi(3).clamp(0.0, 1.0);
        // The prediction's second-order term is trusted less, the sooner it met the boundary.
        self.cells.damp((reached.dual * reached.primal).powf(0.25));
        let Some((change, longest)) = self.direction(centring * gap / (2 * self.cells.len()) as f64) else {
            return false;
        };
        let lengths = self.shortened(longest, (1.0 - centring.cbrt()).clamp(LEAST_OF_WAY, MOST_OF_WAY));
        self.cells.advance(lengths);
        axpy(lengths.primal, &change.step, &mut self.at.step);
        axpy(lengths.primal, &change.thresholds, &mut self.at.thresholds);
        true
    }

    fn shortened(&self, Lengths { dual, primal }: Lengths, share: f64) -> Lengths {
        let (dual, primal) = ((share * dual).min(1.0), (share * primal).min(1.0));
        // Curvature ties the multipliers to the step.
        let common = self.shape.model.curvature.map(|_| dual.min(primal));
        Lengths { dual: common.unwrap_or(dual), primal: common.unwrap_or(primal) }
    }

    /// The Newton step towards the central point of this `barrier`, and the lengths at which it meets the boundary.
    fn direction(&mut self, barrier: f64) -> Option<(Variables, Lengths)> {
        self.cells.aim(barrier, &mut self.scratch);
        let multipliers = self.cells.capacities.iter().zip(&self.cells.on);
        self.scratch.iter_mut().zip(multipliers).for_each(|(change, (capacity, on))| *change += capacity * on);
        let change = self.system.as_ref()?.solve(&self.shape.slopes(&self.at.step, &self.scratch));
        self.shape.rises(&change, &mut self.scratch);
        let lengths = self.cells.follow(&mut self.scratch);
        (norm(&change.step).is_finite() && lengths.dual > 0.0 && lengths.primal > 0.0).then_some((change, lengths))
    }

    /// The current point, with multipliers that cancel the gradient without the box, if any near them do.
    pub fn minimum(&mut self) -> Minimum {
        let (mut amounts, mut balanced_at) = (self.cells.on.clone(), self.at.step.clone());
        amounts.iter_mut().zip(&self.cells.capacities).for_each(|(amount, capacity)| *amount *= capacity);
        for system in std::iter::repeat_n(&self.system, REFINEMENTS).flatten() {
            amounts[self.shape.walls.clone()].fill(0.0);
            let slopes = self.shape.slopes(&balanced_at, &amounts);
            if norm(&slopes.step).max(norm(&slopes.thresholds)) <= BALANCED {
                break;
            }
            let change = system.solve(&slopes);
            self.shape.rises(&change, &mut self.scratch);
            axpy(1.0, &change.step, &mut balanced_at);
            let changes = self.rates.iter().zip(&self.scratch).zip(&self.cells.capacities);
            for (amount, ((rate, rise), capacity)) in amounts.iter_mut().zip(changes) {
                *amount = (*amount + rate * rise).max(0.0).min(*capacity);
            }
        }
        amounts.truncate(self.shape.walls.start);
        Minimum { step: self.at.step.clone(), depth: self.gap() - self.value(), amounts, balanced_at }
    }
}
