//! The variables that each cell of an interior-point method has, and the loops over them.
//!
//! A cell stands for `capacity * max(0, t)`. Its multiplier is `capacity * on`, with `on + off = 1`, and
//! `t = above - below`. At the optimum, `on * below` and `off * above` are zero. On the way there, they are kept
//! near a common *barrier* over the capacity.

use crate::linalg::{axpy, lane_sum, largest};
use multiversion::multiversion;

#[derive(Default)]
pub struct Cells {
    pub capacities: Vec<f64>,
    /// One over each capacity.
    aims: Vec<f64>,
    pub on: Vec<f64>,
    off: Vec<f64>,
    above: Vec<f64>,
    below: Vec<f64>,
    /// By how much `on` follows a rise of `t`, in the current Newton system.
    rates: Vec<f64>,
    /// The step. Until `follow`, those of `above` and `below` hold only what the aim asks of them.
    on_step: Vec<f64>,
    above_step: Vec<f64>,
    below_step: Vec<f64>,
}

/// The shares of a step to take, for the multipliers and for the other variables.
#[derive(Clone, Copy)]
pub struct Lengths {
    pub dual: f64,
    pub primal: f64,
}

impl Cells {
    /// Add a cell at `t`, that is central for this `barrier`.
    pub fn push(&mut self, capacity: f64, t: f64, barrier: f64) {
        let aim = capacity.max(f64::MIN_POSITIVE.sqrt().sqrt()).recip();
        let product = barrier * aim;
        let root = (t * t + 4.0 * product * product).sqrt();
        let (large, small) = (product + 0.5 * (root + t.abs()), product + 2.0 * product * product / (root + t.abs()));
        let (above, below) = if t > 0.0 { (large, small) } else { (small, large) };
        self.capacities.push(capacity);
        self.aims.push(aim);
        self.on.push(product / below);
        self.off.push(product / above);
        self.above.push(above);
        self.below.push(below);
    }

    pub fn len(&self) -> usize {
        self.on.len()
    }

    /// The duality gap, were all equations met.
    pub fn gap(&self) -> f64 {
        let len = self.len();
        let [capacities, on, off, above, below] =
            [&self.capacities, &self.on, &self.off, &self.above, &self.below].map(|values| &values[..len]);
        lane_sum(len, |i| capacities[i] * (on[i] * below[i] + off[i] * above[i]))
    }

    /// What the cells add to the objective.
    pub fn value(&self) -> f64 {
        lane_sum(self.len(), |i| self.capacities[i] * self.above[i])
    }

    /// Begin a Newton system, and give each multiplier's rate of change with `t`.
    pub fn linearise(&mut self, out: &mut [f64]) {
        for values in [&mut self.rates, &mut self.on_step, &mut self.above_step, &mut self.below_step] {
            values.clear();
            values.resize(self.on.len(), 0.0);
        }
        linearise(self, out);
    }

    /// Aim at `barrier`, allowing for the product of the last step's parts as Mehrotra does. Gives the change of each
    /// multiplier if `t` stays as it is.
    pub fn aim(&mut self, barrier: f64, out: &mut [f64]) {
        aim(self, barrier, out);
    }

    /// Complete the step from the `rises` of `t`, which are overwritten. Gives the lengths that reach the boundary.
    pub fn follow(&mut self, rises: &mut [f64]) -> Lengths {
        follow(self, rises)
    }

    /// The gap after a step of these lengths.
    pub fn gap_after(&self, lengths: Lengths) -> f64 {
        gap_after(self, lengths)
    }

    /// Scale the product of the last step's parts, for the next `aim`.
    pub fn damp(&mut self, share: f64) {
        self.on_step.iter_mut().for_each(|step| *step *= share);
    }

    pub fn advance(&mut self, Lengths { dual, primal }: Lengths) {
        axpy(dual, &self.on_step, &mut self.on);
        axpy(-dual, &self.on_step, &mut self.off);
        axpy(primal, &self.above_step, &mut self.above);
        axpy(primal, &self.below_step, &mut self.below);
    }
}

/// Name each of these fields by a slice of `$len` values, so that loops over them need no checks of bounds.
macro_rules! slices {
    ($cells:ident, $len:ident; $($read:ident),*; $($written:ident),*) => {
        let $len = $cells.on.len();
        $(let $read = &$cells.$read[..$len];)*
        $(let $written = &mut $cells.$written[..$len];)*
    };
}

#[multiversion(targets("x86_64+avx2+fma"))]
fn linearise(cells: &mut Cells, out: &mut [f64]) {
    slices!(cells, len; capacities, on, off, above, below; rates);
    let out = &mut out[..len];
    for i in 0..len {
        rates[i] = on[i] * off[i] / (below[i] * off[i] + above[i] * on[i]);
        out[i] = capacities[i] * rates[i];
    }
}

#[multiversion(targets("x86_64+avx2+fma"))]
fn aim(cells: &mut Cells, barrier: f64, out: &mut [f64]) {
    slices!(cells, len; capacities, aims, on, off, above, below, rates, on_step; above_step, below_step);
    let out = &mut out[..len];
    for i in 0..len {
        below_step[i] = (barrier * aims[i] - on_step[i] * below_step[i]) / on[i] - below[i];
    }
    for i in 0..len {
        above_step[i] = (barrier * aims[i] + on_step[i] * above_step[i]) / off[i] - above[i];
    }
    for i in 0..len {
        out[i] = capacities[i] * rates[i] * (below_step[i] - above_step[i]);
    }
}

#[multiversion(targets("x86_64+avx2+fma"))]
fn follow(cells: &mut Cells, rises: &mut [f64]) -> Lengths {
    slices!(cells, len; on, off, above, below, rates; on_step, above_step, below_step);
    let scratch = &mut rises[..len];
    let positive = |value: f64| if value > 0.0 { value } else { 0.0 };
    for i in 0..len {
        on_step[i] = rates[i] * (scratch[i] + below_step[i] - above_step[i]);
    }
    for i in 0..len {
        let (of_on, of_off) = (on_step[i] / on[i], on_step[i] / off[i]);
        below_step[i] -= below[i] * of_on;
        above_step[i] += above[i] * of_off;
        scratch[i] = positive(-of_on) + positive(of_off);
    }
    let dual = largest(scratch).recip();
    for i in 0..len {
        let (of_below, of_above) = (-below_step[i] / below[i], -above_step[i] / above[i]);
        scratch[i] = positive(if of_below > of_above { of_below } else { of_above });
    }
    Lengths { dual, primal: largest(scratch).recip() }
}

#[multiversion(targets("x86_64+avx2+fma"))]
fn gap_after(cells: &Cells, Lengths { dual, primal }: Lengths) -> f64 {
    slices!(cells, len; capacities, on, off, above, below, on_step, above_step, below_step;);
    lane_sum(len, |i| {
        let of_on = (on[i] + dual * on_step[i]) * (below[i] + primal * below_step[i]);
        capacities[i] * (of_on + (off[i] - dual * on_step[i]) * (above[i] + primal * above_step[i]))
    })
}
