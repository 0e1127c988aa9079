//! Linear constraints on the slopes: whether a fit meets them, and how one that nearly does is made to.

use crate::linalg::Sum;

/// A constraint holds if it is broken by at most this share of its terms' size. A bound on one slope holds exactly.
const TOLERANCE: f64 = 1e-12;

/// Slopes are moved until each constraint is broken by at most this share of its tolerance, which is rounding error.
const SETTLED: f64 = 1e-3;

/// The sweeps over all constraints are as many as touch this many entries, within these limits.
const SWEPT_ENTRIES: usize = 20_000_000;
const SWEEPS: (usize, usize) = (100, 20_000);

/// `lower <= sum of factor * slope <= upper`, over `entries` of a column and its factor. A limit may be infinite.
#[derive(Clone, Debug)]
pub struct Constraint {
    pub entries: Vec<(usize, f64)>,
    pub lower: f64,
    pub upper: f64,
}

impl Constraint {
    /// The column, if this is a bound on one slope.
    pub fn bounded_column(&self) -> Option<usize> {
        if let [(column, 1.0)] = self.entries[..] { Some(column) } else { None }
    }

    pub fn is_equality(&self) -> bool {
        self.lower == self.upper
    }

    pub fn value(&self, slopes: &[f64]) -> f64 {
        let mut total = Sum::default();
        self.entries.iter().for_each(|&(j, factor)| total.add_scaled(factor, slopes[j].into()));
        total.value()
    }

    /// By how much the value is above the upper limit or, if negative, below the lower one.
    pub fn excess(&self, slopes: &[f64]) -> f64 {
        let value = self.value(slopes);
        value - value.max(self.lower).min(self.upper)
    }

    /// The most that the value changes when one slope moves the fit by one, for columns of these `sizes`.
    pub fn sensitivity(&self, sizes: &[f64]) -> f64 {
        self.sensitivities(sizes).fold(0.0, f64::max)
    }

    fn sensitivities(&self, sizes: &[f64]) -> impl Iterator<Item = f64> {
        self.entries.iter().filter(|(j, _)| sizes[*j] > 0.0).map(|&(j, factor)| factor.abs() / sizes[j])
    }

    /// Each finite limit, with the least and the greatest sign that its multiplier may have. An equality has one.
    pub fn sides(&self) -> impl Iterator<Item = (f64, f64, f64)> + use<> {
        let sides = if self.is_equality() {
            vec![(self.upper, -1.0, 1.0)]
        } else {
            vec![(self.lower, -1.0, 0.0), (self.upper, 0.0, 1.0)]
        };
        sides.into_iter().filter(|side| side.0.is_finite())
    }
}

#[derive(Clone, Debug, Default)]
pub struct Constraints {
    pub list: Vec<Constraint>,
    /// Slopes that meet them all. They are the answer of a fit that finds no others.
    pub feasible: Vec<f64>,
}

impl Constraints {
    pub fn is_empty(&self) -> bool {
        self.list.is_empty()
    }

    /// Whether the fit without slopes meets them.
    pub fn allow_zero(&self) -> bool {
        self.list.iter().all(|constraint| constraint.lower <= 0.0 && 0.0 <= constraint.upper)
    }
}

/// The slopes that some constraints allow, measured against the columns of one table.
pub struct FeasibleSet<'a> {
    pub constraints: &'a Constraints,
    /// The spread of each column. It is zero for one whose slope must stay zero.
    pub sizes: Vec<f64>,
    pub centres: Vec<f64>,
    /// The spread of the response, and the size of the fit's terms under the smallest slopes that are allowed.
    pub response_spread: f64,
    pub forced_size: f64,
}

impl<'a> FeasibleSet<'a> {
    pub fn new(constraints: &'a Constraints, sizes: Vec<f64>, centres: Vec<f64>, response_spread: f64) -> Self {
        let mut set = Self { constraints, sizes, centres, response_spread, forced_size: 0.0 };
        if !constraints.allow_zero() {
            let slopes = set.restored(&vec![0.0; set.sizes.len()]);
            set.forced_size = slopes.iter().zip(&set.sizes).fold(0.0, |total, (b, size)| f64::hypot(total, b * size));
        }
        set
    }

    /// The spread that residuals may have. A response of zeros, as a portfolio has, gives no sign of it.
    pub fn spread(&self) -> f64 {
        self.response_spread.max(self.forced_size)
    }

    fn tolerance(&self, constraint: &Constraint, slopes: &[f64]) -> f64 {
        if constraint.bounded_column().is_some() {
            return 0.0;
        }
        let terms: f64 = constraint.entries.iter().map(|&(j, factor)| (factor * slopes[j]).abs()).sum();
        // Terms that should all be zero have only the rounding error of the fit.
        let has_limit_of_zero = constraint.lower == 0.0 || constraint.upper == 0.0;
        let least = constraint.sensitivities(&self.sizes).reduce(f64::min).filter(|_| has_limit_of_zero).unwrap_or(0.0);
        TOLERANCE * terms + f64::EPSILON * self.spread() * least
    }

    pub fn contains(&self, slopes: &[f64]) -> bool {
        self.constraints.list.iter().all(|it| it.excess(slopes).abs() <= self.tolerance(it, slopes))
    }

    /// Whether `constraint` is broken, or would be by a step that moves the fit by `distance`.
    pub fn is_binding(&self, constraint: &Constraint, slopes: &[f64], distance: f64) -> bool {
        let (value, margin) = (constraint.value(slopes), distance * constraint.sensitivity(&self.sizes));
        value - constraint.lower <= margin || constraint.upper - value <= margin
    }

    /// Put each slope on its bound if that moves the fit by at most `distance`, and mark it as `held`.
    pub fn snap_to_bounds(&self, slopes: &mut [f64], held: &mut [bool], distance: f64) {
        for constraint in &self.constraints.list {
            let Some(j) = constraint.bounded_column() else { continue };
            let (below, above) = (slopes[j] - constraint.lower, constraint.upper - slopes[j]);
            if self.sizes[j] > 0.0 && below.min(above) * self.sizes[j] <= distance {
                (slopes[j], held[j]) = (if below <= above { constraint.lower } else { constraint.upper }, true);
            }
        }
    }

    /// Feasible slopes near these, with those that are `held` unchanged. `None` if none are found.
    ///
    /// This is Agmon, Motzkin and Schoenberg's relaxation, which projects onto each broken constraint in turn. No such
    /// step leads away from any feasible point, and so none leads away from the optimum.
    pub fn near(&self, slopes: &[f64], held: &[bool]) -> Option<Vec<f64>> {
        let (list, mut slopes) = (&self.constraints.list, slopes.to_vec());
        let is_free = |j: usize| self.sizes[j] > 0.0 && held.get(j) != Some(&true);
        let (bounds, others): (Vec<_>, Vec<_>) = list.iter().partition(|it| it.bounded_column().is_some());
        let entries: usize = list.iter().map(|it| it.entries.len()).sum();
        for _ in 0..(SWEPT_ENTRIES / entries.max(1)).clamp(SWEEPS.0, SWEEPS.1) {
            let before = slopes.clone();
            for constraint in &others {
                let excess = constraint.excess(&slopes);
                if excess.abs() > SETTLED * self.tolerance(constraint, &slopes) {
                    let free = || constraint.entries.iter().filter(|(j, _)| is_free(*j));
                    let length = free().fold(0.0, |length, &(j, factor)| f64::hypot(length, factor / self.sizes[j]));
                    for &(j, factor) in free() {
                        slopes[j] -= excess / length * (factor / self.sizes[j] / length) / self.sizes[j];
                    }
                }
            }
            for bound in bounds.iter().filter(|bound| is_free(bound.entries[0].0)) {
                let slope = &mut slopes[bound.entries[0].0];
                *slope = slope.max(bound.lower).min(bound.upper);
            }
            if slopes == before {
                break;
            }
        }
        self.contains(&slopes).then_some(slopes)
    }

    /// Feasible slopes, which are near these if possible.
    pub fn restored(&self, slopes: &[f64]) -> Vec<f64> {
        self.near(slopes, &[]).unwrap_or_else(|| self.constraints.feasible.clone())
    }

    /// The intercept and slopes `coef` with other `slopes`, and the same fit at the centre of the columns.
    pub fn with_slopes(&self, coef: &[f64], slopes: &[f64]) -> Vec<f64> {
        let changes = coef[1..].iter().zip(slopes).zip(&self.centres).map(|((old, new), centre)| (old - new) * centre);
        [&[coef[0] + changes.sum::<f64>()], slopes].concat()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Three shares that add up to one, none of them negative.
    fn shares() -> Constraints {
        let positive = (0..3).map(|j| Constraint { entries: vec![(j, 1.0)], lower: 0.0, upper: f64::INFINITY });
        let total = Constraint { entries: (0..3).map(|j| (j, 1.0)).collect(), lower: 1.0, upper: 1.0 };
        Constraints { list: positive.chain([total]).collect(), feasible: vec![1.0, 0.0, 0.0] }
    }

    fn set(constraints: &Constraints) -> FeasibleSet<'_> {
        FeasibleSet::new(constraints, vec![1.0; 3], vec![0.0; 3], 1.0)
    }

    #[test]
    fn a_bound_must_hold_exactly_and_a_sum_but_for_rounding() {
        let constraints = shares();
        assert!(set(&constraints).contains(&[0.1, 0.2, 0.7]));
        assert!(!set(&constraints).contains(&[-1e-300, 0.3, 0.7]));
        assert!(!set(&constraints).contains(&[1e-11, 0.3, 0.7]));
    }

    #[test]
    fn slopes_that_are_held_stay_while_the_others_make_up_the_sum() {
        let constraints = shares();
        let near = set(&constraints).near(&[0.0, 0.25, 0.25], &[true, false, false]).unwrap();
        assert!(near[0] == 0.0 && (near[1] - 0.5).abs() < 1e-15 && (near[2] - 0.5).abs() < 1e-15);
        assert!(set(&constraints).near(&[0.0, 2.0, 0.25], &[true, true, false]).is_none());
    }
}
