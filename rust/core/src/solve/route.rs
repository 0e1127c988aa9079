//! The choice of route for a fit of dense columns. It rests on the table's shape and weights, and the job, alone.

use super::job::Job;
use crate::factoriser::MANY_COLUMNS;
use crate::objective::Loss;
use crate::passes::Census;

/// With fewer tail rows than this for each variable, a deviation has large kinks, on which BFGS needs hundreds of passes.
const FEW_TAIL_ROWS: f64 = 24.0;

/// With more than this, an interior-point method has so many cells that it is the last resort.
const MANY_TAIL_ROWS: f64 = 100.0;

/// Below this many variables BFGS and the simplex method are quick even among large kinks, and end exactly on a vertex.
/// Uneven weights favour them for longer, since they move the thresholds of an interior-point method in every round.
const FEW_VARIABLES: usize = 10;
const FEW_WEIGHTED_VARIABLES: usize = 32;

/// The passes of BFGS that make a start for an interior-point method.
const ROUGH_PASSES: usize = 20;

/// Among large kinks, BFGS takes about this many passes for each variable.
const KINKED_PASSES: usize = 100;

/// A working set of the highest rows begins with this many times the rows in the tail and the variables.
const WORKING_TIMES: f64 = 3.0;

/// It pays while that is at most this share of the rows, where a pass is a loop in memory and where it is a read.
const WORKING_SHARE: f64 = 0.02;
const WORKING_SHARE_OF_PARTITIONS: f64 = 0.25;

/// From this many rows for each effective one, the heaviest rows make the working set. It has this share of the tail's
/// rows, and at least so many for each variable.
const VERY_UNEVEN: f64 = 100.0;
const HEAVY_SHARE: f64 = 1.0 / 32.0;
const HEAVY_PER_VARIABLE: f64 = 100.0;

/// With more rows than this for each column, passes are most of a lasso's time, and a working set of columns adds to them.
const TALL_ROWS: usize = 100;

/// A pass over fewer rows takes less time than a working set takes to make.
const LEAST_TALL: usize = 5000;

/// A step of BFGS under a lasso takes the cube of the columns. Along a path it may cost as much as this many passes.
const STEP_PASSES: usize = 20;

/// One method of search. Each goes on from the best point of the one before, until the gap is proven.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stage {
    /// BFGS without proofs, until the search has made so many passes.
    Approach(usize),
    /// BFGS with proofs from the nearest kinks, until the search has made so many passes.
    Descend(usize),
    /// Interior points, for about as long as so many passes would take.
    InteriorPoint(usize),
    /// Mixtures of cuts, until the search has made so many passes.
    Cuts(usize),
}

/// The rows of a working set.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum WorkingRows {
    /// So many of the highest at each round's answer.
    Highest(usize),
    /// So many of the heaviest, among the highest rows that have this share of the weight.
    Heaviest { count: usize, depth: f64 },
}

/// How to make one fit. What does not prove it hands on to the next, in this order. The sure route comes after all.
#[derive(Debug, PartialEq)]
pub struct Route {
    /// Whether to take the rest of the route on a working set of the lasso's columns.
    pub working_columns: bool,
    /// Whether to try the fit without slopes, if the response has heaps.
    pub heaps: bool,
    /// A working set on which to take the stages first.
    pub working_rows: Option<WorkingRows>,
    pub stages: Vec<Stage>,
    /// Stages that may take long, and so are not spent on a working set.
    pub last_resorts: Vec<Stage>,
}

/// What the choice rests on.
#[derive(Clone, Copy)]
pub struct Shape {
    pub rows: usize,
    /// The columns that may have slopes.
    pub columns: usize,
    pub census: Census,
    pub is_in_memory: bool,
}

impl Shape {
    /// The rows for each effective one, which is 1 if their weights are equal.
    fn unevenness(&self) -> f64 {
        self.rows as f64 / self.census.effective_rows()
    }

    /// An interior-point stage that may take so many `times` as long as BFGS would among large kinks.
    fn interior_point(&self, times: usize) -> Stage {
        Stage::InteriorPoint(times * KINKED_PASSES * self.columns)
    }

    /// The passes in which BFGS proves most fits that suit it. Heavy rows make kinks, which take longer.
    fn ample_passes(&self) -> usize {
        (2.0 * ROUGH_PASSES as f64 * self.unevenness().min(10.0)) as usize
    }
}

pub fn choose(shape: Shape, loss: &Loss, job: &Job) -> Route {
    let (has_one_node, is_fresh) = (loss.node_weights().len() == 1, job.start.is_none() && !job.surely);
    let (first, working_rows) = match *loss {
        _ if shape.columns == 0 || !has_one_node => (Vec::new(), None),
        Loss::Deviation { level } => (deviation_stages(shape, 1.0 - level, is_fresh), working_rows(shape, 1.0 - level)),
        _ if shape.columns >= MANY_COLUMNS && is_fresh => {
            (vec![Stage::Approach(ROUGH_PASSES), shape.interior_point(1)], None)
        }
        _ => (vec![Stage::Descend(shape.ample_passes()), shape.interior_point(1)], None),
    };
    // Rows of high leverage can make interior points far slower than BFGS, so then the two take turns.
    let passes = 1000 + 2 * KINKED_PASSES * shape.columns;
    let (mut stages, mut last_resorts) = (first, vec![Stage::Descend(usize::MAX), Stage::Cuts(usize::MAX)]);
    if !stages.is_empty() {
        stages.extend([Stage::Descend(passes), Stage::Cuts(passes + 10 * shape.columns)]);
        last_resorts.insert(0, shape.interior_point(20));
    }
    let lasso_columns = job.penalty.l1.iter().filter(|l1| **l1 > 0.0).count();
    let has_wide_lasso = lasso_columns >= MANY_COLUMNS.max(shape.rows / TALL_ROWS);
    Route {
        working_columns: is_fresh && has_one_node && has_wide_lasso && job.penalty.constraints.is_empty(),
        heaps: is_fresh && has_one_node && shape.columns > 0 && job.penalty.constraints.allow_zero(),
        working_rows,
        stages,
        last_resorts,
    }
}

/// Where it is unclear which method is faster, BFGS has about as long as the interior-point method would take.
fn deviation_stages(shape: Shape, tail: f64, is_fresh: bool) -> Vec<Stage> {
    let (variables, tail_rows) = (shape.columns, tail * shape.rows as f64 / shape.columns as f64);
    let effective = if variables >= FEW_WEIGHTED_VARIABLES { tail_rows / shape.unevenness() } else { tail_rows };
    if tail_rows > MANY_TAIL_ROWS {
        let passes = 300 + 20 * variables;
        vec![Stage::Descend(passes), Stage::Cuts(2 * passes), shape.interior_point(1)]
    } else if variables >= FEW_VARIABLES && effective < FEW_TAIL_ROWS && is_fresh {
        vec![Stage::Approach(ROUGH_PASSES), shape.interior_point(1)]
    } else {
        let passes = shape.ample_passes() + 8 * variables;
        vec![Stage::Descend(passes), shape.interior_point(1)]
    }
}

fn working_rows(shape: Shape, tail: f64) -> Option<WorkingRows> {
    let (rows, variables) = (shape.rows as f64, shape.columns as f64);
    let highest = WORKING_TIMES * (tail * rows + variables);
    let heaviest = (HEAVY_SHARE * tail * rows).max(HEAVY_PER_VARIABLE * variables);
    let most_share = if shape.is_in_memory { WORKING_SHARE } else { WORKING_SHARE_OF_PARTITIONS };
    if shape.rows < LEAST_TALL {
        None
    } else if shape.is_in_memory && shape.unevenness() > VERY_UNEVEN {
        // One row may have as much of the weight as the second term, and lie at the tail's edge.
        let depth = 1.2 * tail + shape.census.effective_rows().sqrt().recip();
        (4.0 * heaviest <= rows).then_some(WorkingRows::Heaviest { count: heaviest as usize, depth })
    } else {
        (highest <= most_share * rows).then_some(WorkingRows::Highest(highest as usize))
    }
}

/// Whether a lasso's path is better walked by BFGS on all columns, than by proven fits on working sets of them.
pub fn suits_rough_path(shape: Shape, job: &Job) -> bool {
    shape.columns.pow(2) <= STEP_PASSES * shape.rows && job.penalty.constraints.is_empty()
}
