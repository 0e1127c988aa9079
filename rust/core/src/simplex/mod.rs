//! Minimise `gradient . s + s' curvature s / 2 + kinks(s)` exactly.
//!
//! Without curvature this is Barrodale and Roberts' simplex method: each step follows the steepest
//! edge through as many kinks as pays. With it, Newton steps move within the current face. Every
//! model here is dense, has few variables and starts near its optimum, and a fit of a small group
//! takes microseconds; a general sparse LP solver would spend far longer on set-up alone.

use crate::control::{Control, Result};
use crate::dense;
use crate::kinks::{Kinks, Minimum};
use crate::linalg::{Matrix, axpy, dot, norm, scaled};
use crate::table::scramble;

/// A slope this small is flat: rows and gradients are whitened, so they are of order one.
const FLAT: f64 = 2e-15;
/// The largest uncancelled gradient that still counts as rounding error.
const CANCELLED: f64 = 1e-11;

pub struct Model<'a> {
    pub gradient: &'a [f64],
    pub curvature: Option<&'a Matrix>,
    pub kinks: &'a Kinks,
    /// Slacks grow by random amounts up to this, which keeps ties from causing cycles.
    pub jitter: f64,
}

#[derive(Clone, Copy, PartialEq)]
enum Side {
    Off,
    On,
    Tight,
}

struct Simplex<'a> {
    model: &'a Model<'a>,
    step: Vec<f64>,
    /// The gradient at `step`, without the tight kinks.
    gradient: Vec<f64>,
    /// `slack - row . step` and the side that each kink is on.
    room: Vec<f64>,
    sides: Vec<Side>,
    /// The tight kink at each place of the basis; `None` is a placeholder that is free to move.
    tight: Vec<Option<usize>>,
    basis: Matrix,
    /// Row `k` moves basis row `k` by one and the others not at all.
    edges: Matrix,
    crossings: Vec<(f64, usize)>,
    /// `FLAT`, or more once a slope has turned out to be rounding error.
    flat: f64,
    /// Newton steps in a row that met no kink. After a few, only rounding error is left to chase.
    free_steps: usize,
}

enum Stop {
    AtKink(usize),
    BetweenKinks,
    Never,
}

/// The minimum, or `None` when the model is unbounded, or time or precision runs out.
pub fn minimise(model: &Model, control: &Control) -> Result<Option<Minimum>> {
    let size = model.gradient.len();
    let mut simplex = Simplex::new(model);
    let mut refreshes = 0;
    for pivot in 1..100 * size + 1000 {
        if pivot % 8 == 0 && !control.may_continue()? {
            break;
        }
        if pivot % (2 * size + 100) == 0 {
            // So many pivots can mean that nearly parallel rows make rounding errors look like slopes.
            simplex.flat = simplex.flat.max((2.0 * simplex.flat).min(0.1 * CANCELLED));
            if !simplex.refresh() {
                break;
            }
        }
        if simplex.improve() {
            continue;
        }
        let (minimum, leftover) = simplex.minimum();
        if leftover <= 50.0 * FLAT || (refreshes > 0 && leftover <= CANCELLED) {
            return Ok(Some(minimum));
        }
        refreshes += 1;
        if refreshes > 1 || !simplex.refresh() {
            break;
        }
    }
    Ok(None)
}

impl<'a> Simplex<'a> {
    fn new(model: &'a Model<'a>) -> Self {
        let size = model.gradient.len();
        let noise = |i: usize| model.jitter * (scramble(i as u64) >> 11) as f64 / (1u64 << 53) as f64;
        Self {
            model,
            step: vec![0.0; size],
            gradient: model.gradient.to_vec(),
            room: model.kinks.slacks.iter().enumerate().map(|(i, slack)| slack + noise(i)).collect(),
            sides: vec![Side::Off; model.kinks.slacks.len()],
            tight: vec![None; size],
            basis: Matrix::diagonal(&vec![1.0; size]),
            edges: Matrix::diagonal(&vec![1.0; size]),
            crossings: Vec::new(),
            flat: FLAT,
            free_steps: 0,
        }
    }

    fn capacity(&self, place: usize) -> f64 {
        self.tight[place].map_or(0.0, |i| self.model.kinks.capacities[i])
    }

    /// Take one downhill step. False when there is none, or when it would never end.
    fn improve(&mut self) -> bool {
        let slopes = self.edges.times(&self.gradient);
        if let Some(direction) = self.newton_direction(&slopes) {
            return self.follow(&direction, None);
        }
        // Along +edge the kink turns on and adds its capacity to the slope; along -edge it stays off.
        let descents = slopes.iter().enumerate().filter_map(|(k, &slope)| {
            let fall = slope.max(-slope - self.capacity(k));
            let rate = if fall > 0.0 { fall / norm(&self.edges[k]) } else { 0.0 };
            let settled = self.tight[k].is_none() && self.model.curvature.is_some();
            (rate > self.flat && !settled).then_some(((self.tight[k].is_none(), rate), k))
        });
        let Some(((_, rate), k)) = descents.max_by(|a, b| a.0.0.cmp(&b.0.0).then(a.0.1.total_cmp(&b.0.1))) else {
            return false;
        };
        let direction = scaled(-slopes[k].signum(), &self.edges[k]);
        let released = self.tight[k].take();
        if let Some(i) = released {
            self.turn(i, if slopes[k] < 0.0 { Side::On } else { Side::Off });
        }
        if self.follow(&direction, Some(k)) {
            return true;
        }
        // An endless edge that barely falls is a flat one, and other edges may still lead down.
        self.tight[k] = released;
        released.inspect(|&i| self.turn(i, Side::Tight));
        self.flat = 2.0 * rate;
        rate < 0.1 * CANCELLED
    }

    /// The Newton step along the placeholders, when there is curvature and they are not at rest.
    fn newton_direction(&self, slopes: &[f64]) -> Option<Vec<f64>> {
        let curvature = self.model.curvature.filter(|_| self.free_steps < 3)?;
        let (mut face, mut pull) = (Matrix::zeros(0, slopes.len()), Vec::new());
        for k in (0..slopes.len()).filter(|&k| self.tight[k].is_none()) {
            let length = norm(&self.edges[k]);
            face.push(self.edges[k].iter().map(|x| x / length));
            pull.push(-slopes[k] / length);
        }
        if pull.iter().all(|pull| pull.abs() <= self.flat) {
            return None;
        }
        let bent = Matrix::product(face.view(), curvature.view());
        let mut hessian = Matrix::product(bent.view(), face.view().transpose());
        // A direction without curvature gets a very long step, which then ends at a kink.
        let ridge = 1e-11 * (0..pull.len()).map(|k| hessian[k][k]).fold(1e-100, f64::max);
        (0..pull.len()).for_each(|k| hessian[k][k] += ridge);
        let direction = face.transpose_times(&dense::solve_definite(hessian, pull)?);
        Some(scaled(1.0 / norm(&direction), &direction))
    }

    fn turn(&mut self, i: usize, side: Side) {
        let kinks = self.model.kinks;
        let change = f64::from(i8::from(side == Side::On) - i8::from(self.sides[i] == Side::On));
        if change != 0.0 {
            kinks.add_row(i, change * kinks.capacities[i], &mut self.gradient);
        }
        self.sides[i] = side;
    }

    /// Go to the lowest point along `direction`; a kink met there takes `place`, or a placeholder's.
    fn follow(&mut self, direction: &[f64], place: Option<usize>) -> bool {
        let rates = self.model.kinks.products(direction);
        let bend = self.model.curvature.map(|curvature| curvature.times(direction));
        let curve = bend.as_ref().map_or(0.0, |bend| dot(bend, direction));
        let (length, crossed, stop) = self.line_search(direction, &rates, curve);
        if matches!(stop, Stop::Never) {
            return false;
        }
        let free = place.is_none() && crossed == 0 && matches!(stop, Stop::BetweenKinks);
        self.free_steps = if free { self.free_steps + 1 } else { 0 };
        for k in 0..crossed {
            let i = self.crossings[k].1;
            self.turn(i, if rates[i] > 0.0 { Side::On } else { Side::Off });
        }
        axpy(length, direction, &mut self.step);
        axpy(-length, &rates, &mut self.room);
        if let Some(bend) = bend {
            axpy(length, &bend, &mut self.gradient);
        }
        if let Stop::AtKink(i) = stop {
            self.enter(i, place);
        }
        true
    }

    /// The distance to go, and how many of the sorted `crossings` are passed on the way.
    fn line_search(&mut self, direction: &[f64], rates: &[f64], curve: f64) -> (f64, usize, Stop) {
        let size = norm(direction);
        let least = 1e-11 * size;
        // Written without a branch, since whether a kink lies ahead cannot be predicted.
        self.crossings.resize(rates.len(), (0.0, 0));
        let mut count = 0;
        for (i, ((&rate, &room), &side)) in rates.iter().zip(&self.room).zip(&self.sides).enumerate() {
            self.crossings[count] = (room / rate, i);
            count += usize::from(((side == Side::Off) & (rate > least)) | ((side == Side::On) & (rate < -least)));
        }
        let crossings = &mut self.crossings[..count];
        let mut slope = dot(&self.gradient, direction);
        let mut sorted = 0;
        for k in 0..count {
            if k == sorted {
                // Most searches end within a few kinks, so only the nearest are put in order.
                sorted = count.min(8 * sorted + 12);
                let by_distance = |a: &(f64, usize), b: &(f64, usize)| a.0.total_cmp(&b.0);
                crossings[k..].select_nth_unstable_by(sorted - k - 1, by_distance);
                crossings[k..sorted].sort_unstable_by(by_distance);
            }
            let (distance, i) = (crossings[k].0.max(0.0), crossings[k].1);
            if curve > 0.0 && slope + curve * distance > 0.0 {
                return (-slope / curve, k, Stop::BetweenKinks);
            }
            slope += self.model.kinks.capacities[i] * rates[i].abs();
            let flat = if k + 1 == count && curve <= 0.0 { 0.1 * CANCELLED } else { 0.5 * self.flat };
            if slope + curve * distance >= -flat * size {
                return (distance, k, Stop::AtKink(i));
            }
        }
        if curve > 0.0 { (-slope / curve, count, Stop::BetweenKinks) } else { (0.0, 0, Stop::Never) }
    }

    fn enter(&mut self, i: usize, place: Option<usize>) {
        let row = self.model.kinks.full_row(i);
        let mut column = self.edges.times(&row);
        let steadiness = |k: &usize| column[*k].abs() / norm(&self.edges[*k]);
        let free = (0..row.len()).filter(|&k| self.tight[k].is_none());
        let place = place.or_else(|| free.max_by(|a, b| steadiness(a).total_cmp(&steadiness(b))));
        let k = place.expect("a Newton step moves along a placeholder");
        let edge = scaled(1.0 / column[k], &self.edges[k]);
        column.iter_mut().for_each(|entry| *entry = -*entry);
        self.edges.add_outer(&column, &edge);
        self.edges[k].copy_from_slice(&edge);
        self.basis[k].copy_from_slice(&row);
        self.tight[k] = Some(i);
        self.turn(i, Side::Tight);
        self.room[i] = 0.0;
    }

    fn fresh_gradient(&self) -> Vec<f64> {
        let Model { gradient, curvature, kinks, .. } = self.model;
        let mut total = curvature.map_or_else(|| vec![0.0; gradient.len()], |bend| bend.times(&self.step));
        for i in (0..self.sides.len()).filter(|&i| self.sides[i] == Side::On) {
            kinks.add_row(i, kinks.capacities[i], &mut total);
        }
        axpy(1.0, gradient, &mut total);
        total
    }

    /// Shed the rounding error that updates have gathered. False when the basis is singular.
    fn refresh(&mut self) -> bool {
        self.gradient = self.fresh_gradient();
        let Some(inverse) = dense::inverse(&self.basis) else { return false };
        for k in 0..inverse.rows {
            self.edges[k].iter_mut().enumerate().for_each(|(j, entry)| *entry = inverse[j][k]);
        }
        true
    }

    /// Read off the dual solution, force it within its bounds, and measure the gradient that it leaves.
    fn minimum(&self) -> (Minimum, f64) {
        let kinks = self.model.kinks;
        let mut leftover = self.fresh_gradient();
        let mut amounts = vec![0.0; leftover.len()];
        let mut step = self.step.clone();
        for _refinement in 0..2 {
            for (k, slope) in self.edges.times(&leftover).into_iter().enumerate() {
                let amount = (amounts[k] - slope).clamp(0.0, self.capacity(k));
                axpy(amount - amounts[k], &self.basis[k], &mut leftover);
                amounts[k] = amount;
            }
            // The jitter chose the vertex; the true slacks place it.
            let miss = |k: usize| self.tight[k].map_or(0.0, |i| kinks.slacks[i] - dot(&self.basis[k], &step));
            let misses: Vec<f64> = (0..step.len()).map(miss).collect();
            axpy(1.0, &self.edges.transpose_times(&misses), &mut step);
        }
        let full = |(side, capacity): (&Side, &f64)| if *side == Side::On { *capacity } else { 0.0 };
        let mut all: Vec<f64> = self.sides.iter().zip(&kinks.capacities).map(full).collect();
        self.tight.iter().zip(amounts).filter_map(|(i, amount)| Some(((*i)?, amount))).for_each(|(i, a)| all[i] = a);
        let bent = self.model.curvature.map_or(0.0, |bend| 0.5 * dot(&bend.times(&self.step), &self.step));
        let depth = bent + dot(&all, &kinks.slacks);
        (Minimum { step, depth, amounts: all, balanced_at: self.step.clone() }, norm(&leftover))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::kinks::Layout;

    fn solve(slope: f64, curvature: Option<&Matrix>) -> Option<Minimum> {
        let mut kinks = Kinks::new(Layout::dense(1));
        kinks.push(0, [1.0], 1.0, 1.0);
        kinks.push(0, [1.0], 3.0, 1.0);
        let model = Model { gradient: &[slope], curvature, kinks: &kinks, jitter: 1e-13 };
        minimise(&model, &Control::UNLIMITED).unwrap()
    }

    #[test]
    fn a_long_step_ends_where_the_slope_turns() {
        let minimum = solve(-1.5, None).unwrap();
        assert_eq!((minimum.step[0], minimum.depth), (3.0, 2.5));
    }

    #[test]
    fn curvature_stops_the_step_between_kinks() {
        let minimum = solve(-3.0, Some(&Matrix::diagonal(&[1.0]))).unwrap();
        assert!((minimum.step[0] - 2.0).abs() < 1e-9 && (minimum.depth - 3.0).abs() < 1e-9);
    }

    #[test]
    fn an_unbounded_model_proves_nothing() {
        assert!(solve(-2.5, None).is_none());
    }
}
