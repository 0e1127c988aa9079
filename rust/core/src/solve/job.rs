//! What a caller asks of the solvers, for any kind of table, and what it gets back.

use crate::control::{Control, Result};
use crate::kinks::Kinks;
use crate::objective::{Loss, Penalty};

/// Fits to make on the same rows, each started from the one before.
#[derive(Clone)]
pub struct Job<'a> {
    pub losses: Vec<Loss>,
    /// Whether each column has one slope for all the nodes of a loss; none has if this is empty.
    pub shared: Vec<bool>,
    pub penalty: Penalty,
    /// An intercept and slopes that are thought to be nearly optimal, to prove or else to go on from.
    pub start: Option<Vec<f64>>,
    /// The relative gap to prove.
    pub tol: f64,
    /// The most passes for one fit.
    pub max_iter: usize,
    pub linear_solver: LinearSolver<'a>,
    /// Take the sure route alone. This is how it is tested, since few problems need it.
    pub surely: bool,
}

pub struct Path {
    pub solutions: Vec<Solution>,
    /// The columns that the intercept and other columns determine, and those that they nearly do.
    pub redundant: Vec<usize>,
    pub nearly_redundant: Vec<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Status {
    Optimal,
    MaxIter,
    TimeLimit,
    /// No limit was reached, but rounding error allows no more progress.
    Stalled,
}

impl Status {
    /// Why a search ended.
    pub(super) fn of(is_proven: bool, control: &Control, is_out_of_steps: bool) -> Result<Self> {
        Ok(if is_proven {
            Self::Optimal
        } else if !control.may_continue()? {
            Self::TimeLimit
        } else if is_out_of_steps {
            Self::MaxIter
        } else {
            Self::Stalled
        })
    }
}

#[derive(Clone, Debug)]
pub struct Solution {
    /// For each node, the intercept and then the slopes.
    pub coefs: Vec<Vec<f64>>,
    pub objective: f64,
    /// The proven `(objective - lower bound) / objective`, beyond rounding error.
    pub gap: f64,
    pub passes: usize,
    pub status: Status,
}

/// Minimise `gradient . step + kinks(step)` with each `|step[k]| <= limits[k]`.
pub struct LinearProgram<'a> {
    pub gradient: &'a [f64],
    pub kinks: &'a Kinks,
    pub limits: Vec<f64>,
    /// The seconds that are left, if there is a limit.
    pub time_limit: Option<f64>,
}

/// The best step, and each kink's multiplier.
pub struct LinearSolution {
    pub step: Vec<f64>,
    pub amounts: Vec<f64>,
}

/// Gives `None` when it finds no solution.
pub type LinearSolver<'a> = &'a (dyn Fn(&LinearProgram) -> Result<Option<LinearSolution>> + Sync);
