//! The convex fits: on groups in memory, on a sparse table, or on partitions elsewhere.

use crate::arrays::{Grid, Offsets, Output, Vector, array, flags, require, table, table_groups};
use crate::{linear, signals};
use fractile_core::constraints::{Constraint, Constraints};
use fractile_core::control::{Control, Result};
use fractile_core::objective::{Loss, Node, Penalty};
use fractile_core::parallel;
use fractile_core::passes::{self, Combine, Partitioned};
use fractile_core::solve::{self, Job, LinearProgram, Path};
use fractile_core::sparse::SparseTable;
use numpy::{PyReadonlyArray1, ToPyArray};
use pyo3::prelude::*;

/// A constraint's columns, their factors, and its lower and upper limit.
type ConstraintRow = (Vec<usize>, Vec<f64>, f64, f64);

/// Read from the attributes of `fractile.solvers.task.Task`.
#[derive(FromPyObject)]
pub struct Task {
    superquantile_levels: Vec<f64>,
    nodes: Vec<Vec<(f64, f64)>>,
    least_squares: bool,
    shared: Vec<bool>,
    l1: Vec<f64>,
    l2: Vec<f64>,
    lasso_factors: Vec<f64>,
    constraints: Vec<ConstraintRow>,
    feasible: Vec<f64>,
    start: Option<Vec<f64>>,
    in_turn: bool,
    tol: f64,
    max_iter: usize,
    time_limit: Option<f64>,
    linear_solver: Py<PyAny>,
    report: Py<PyAny>,
    surely: bool,
}

type Flags<'py> = Output<'py, bool>;
type Fits<'py> = (Output<'py>, Output<'py>, Output<'py>, Output<'py, usize>, Output<'py, u8>, Flags<'py>, Flags<'py>);

impl Task {
    fn losses(&self) -> Vec<Loss> {
        let nodes = |pairs: &Vec<(f64, f64)>| pairs.iter().map(|&(level, weight)| Node { level, weight }).collect();
        let deviations = self.superquantile_levels.iter().map(|&level| Loss::Deviation { level });
        let checks = self.nodes.iter().map(nodes).map(Loss::Check);
        deviations.chain(checks).chain(self.least_squares.then_some(Loss::Squares)).collect()
    }

    fn constraints(&self, width: usize) -> PyResult<Constraints> {
        let mut list = Vec::new();
        for (columns, factors, lower, upper) in &self.constraints {
            let is_in_order = columns.is_sorted_by(|a, b| a < b) && columns.last().is_some_and(|last| *last < width);
            require(is_in_order && columns.len() == factors.len() && lower <= upper, "a constraint is malformed")?;
            let entries = columns.iter().copied().zip(factors.iter().copied()).collect();
            list.push(Constraint { entries, lower: *lower, upper: *upper });
        }
        require(list.is_empty() || self.feasible.len() == width, "constraints need slopes that meet them")?;
        Ok(Constraints { list, feasible: self.feasible.clone() })
    }

    /// Do this job on rows of `width` columns, through `fit`, which gives a path for each group.
    fn run<'py>(
        self,
        py: Python<'py>,
        width: usize,
        fit: impl FnOnce(&Job, &Control, &signals::Reason) -> Result<Vec<Path>> + Send,
    ) -> PyResult<Fits<'py>> {
        require(self.l1.len() == width && self.l2.len() == width, "one penalty is needed for each column")?;
        require(self.start.as_ref().is_none_or(|start| start.len() == width + 1), "bad length of start")?;
        require(self.nodes.iter().all(|nodes| !nodes.is_empty()), "a fit needs a node")?;
        let (losses, constraints) = (self.losses(), self.constraints(width)?);
        let Self { shared, l1, l2, start, tol, max_iter, surely, linear_solver, report, .. } = self;
        let paths = signals::run_reporting(py, self.time_limit, Some(&report), |control, reason| {
            let linear_solver =
                &|program: &LinearProgram| reason.call(|py| linear::solve(linear_solver.bind(py), program));
            let penalty = Penalty { l1, l2, constraints };
            fit(&Job { losses, shared, penalty, start, tol, max_iter, linear_solver, surely }, control, reason)
        })?;
        arrays(py, &paths, width)
    }
}

fn arrays<'py>(py: Python<'py>, paths: &[Path], width: usize) -> PyResult<Fits<'py>> {
    require(!paths.is_empty(), "there is no group to fit")?;
    let solutions = || paths.iter().flat_map(|path| &path.solutions);
    let shape = [paths.len(), paths[0].solutions.len()];
    let nodes = paths[0].solutions.iter().map(|solution| solution.coefs.len()).sum();
    Ok((
        array(py, solutions().flat_map(|one| one.coefs.concat()), &[paths.len(), nodes, width + 1])?,
        array(py, solutions().map(|one| one.objective), &shape)?,
        array(py, solutions().map(|one| one.gap), &shape)?,
        array(py, solutions().map(|one| one.passes), &shape)?,
        array(py, solutions().map(|one| one.status as u8), &shape)?,
        array(py, paths.iter().flat_map(|path| flags(&path.redundant, width)), &[paths.len(), width])?,
        array(py, paths.iter().flat_map(|path| flags(&path.nearly_redundant, width)), &[paths.len(), width])?,
    ))
}

#[pyfunction]
pub fn fit_convex<'py>(
    py: Python<'py>,
    x: Grid,
    y: Vector,
    weights: Option<Vector>,
    offsets: Offsets,
    task: Task,
) -> PyResult<Fits<'py>> {
    let table = table(&x, &y, &weights)?;
    let groups = table_groups(&offsets, &table)?;
    let (factors, in_turn) = (task.lasso_factors.clone(), task.in_turn);
    task.run(py, table.width, |job, control, _| {
        if !factors.is_empty() {
            return solve::lasso_path(&table, job, &factors, control);
        }
        let tables: Vec<_> = groups.iter().map(|rows| table.slice(rows.clone())).collect();
        if in_turn {
            return solve::fit_in_turn(&tables, job, control);
        }
        parallel::map(tables.len(), |g| solve::fit(&tables[g], job, control)).into_iter().collect()
    })
}

/// The row starts, columns and values of a matrix in compressed rows, and its width.
pub type Compressed<'py> = (Offsets<'py>, PyReadonlyArray1<'py, i32>, Vector<'py>, usize);

#[pyfunction]
pub fn fit_sparse<'py>(
    py: Python<'py>,
    dense: Grid,
    sparse: Compressed,
    y: Vector,
    weights: Option<Vector>,
    task: Task,
) -> PyResult<Fits<'py>> {
    let (starts, columns, values) = (sparse.0.as_slice()?, sparse.1.as_slice()?, sparse.2.as_slice()?);
    let table = SparseTable { dense: table(&dense, &y, &weights)?, starts, columns, values, sparse_width: sparse.3 };
    require(table.is_valid(), "the sparse matrix's indices are out of order or out of bounds")?;
    task.run(py, table.width(), |job, control, _| Ok(vec![solve::fit_sparse(&table, job, control)?]))
}

#[pyfunction]
pub fn fit_partitioned<'py>(py: Python<'py>, transport: Py<PyAny>, width: usize, task: Task) -> PyResult<Fits<'py>> {
    task.run(py, width, |job, control, reason| {
        let ask = |request: &[f64], combine: Combine| {
            reason.call(|py| {
                let reply = transport.bind(py).call1((request.to_pyarray(py), combine == Combine::Add))?;
                Ok(reply.extract::<Vector>()?.as_slice()?.to_vec())
            })
        };
        Ok(vec![solve::fit(&Partitioned::new(&ask, width)?, job, control)?])
    })
}

#[pyfunction]
pub fn serve<'py>(
    py: Python<'py>,
    x: Grid,
    y: Vector,
    weights: Option<Vector>,
    request: Vector,
) -> PyResult<Output<'py>> {
    let (table, request) = (table(&x, &y, &weights)?, request.as_slice()?);
    let reply = signals::run(py, None, |_, _| passes::serve(&table, request))?;
    let len = reply.len();
    array(py, reply, &[len])
}
