//! The convex fits, on groups in memory or on partitions elsewhere.

use crate::arrays::{Grid, Offsets, Output, Vector, array, flags, require, table, table_groups};
use crate::signals;
use fractile_core::control::Error;
use fractile_core::parallel;
use fractile_core::passes::{self, Combine, Partitioned};
use fractile_core::solve::{self, Job, Node, Path, Penalty, Settings};
use numpy::ToPyArray;
use pyo3::prelude::*;

/// Read from the attributes of `fractile.solvers.exact.Task`.
#[derive(FromPyObject)]
pub struct Task {
    superquantile_levels: Vec<f64>,
    nodes: Vec<Vec<(f64, f64)>>,
    shared: Vec<bool>,
    l1: Vec<f64>,
    l2: Vec<f64>,
    tol: f64,
    max_iter: usize,
    time_limit: Option<f64>,
}

type Fits<'py> = (Output<'py>, Output<'py>, Output<'py>, Output<'py, usize>, Output<'py, bool>, Output<'py, bool>);

impl Task {
    fn parts(self, width: usize) -> PyResult<(Job, Settings)> {
        require(self.l1.len() == width && self.l2.len() == width, "one penalty is needed for each column")?;
        require(self.nodes.iter().all(|nodes| !nodes.is_empty()), "a fit needs a node")?;
        let nodes = |pairs: &Vec<(f64, f64)>| pairs.iter().map(|&(level, weight)| Node { level, weight }).collect();
        let job = match self.nodes[..] {
            [] => Job::Superquantile(self.superquantile_levels),
            _ => Job::Quantile { fits: self.nodes.iter().map(nodes).collect(), shared: self.shared },
        };
        Ok((job, Settings { tol: self.tol, max_iter: self.max_iter, penalty: Penalty { l1: self.l1, l2: self.l2 } }))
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
        array(py, solutions().map(|one| one.converged), &shape)?,
        array(py, paths.iter().flat_map(|path| flags(&path.redundant, width)), &[paths.len(), width])?,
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
    let time_limit = task.time_limit;
    let (job, settings) = task.parts(table.width)?;
    let paths: Vec<Path> = signals::run(py, time_limit, |control, _| {
        let fit = |g: usize| solve::fit(&table.slice(groups[g].clone()), &job, &settings, control);
        parallel::map(groups.len(), fit).into_iter().collect()
    })?;
    arrays(py, &paths, table.width)
}

#[pyfunction]
pub fn fit_partitioned<'py>(py: Python<'py>, transport: Py<PyAny>, width: usize, task: Task) -> PyResult<Fits<'py>> {
    let time_limit = task.time_limit;
    let (job, settings) = task.parts(width)?;
    let path = signals::run(py, time_limit, |control, reason| {
        let ask = |request: &[f64], combine: Combine| {
            let reply = Python::attach(|py| -> PyResult<Vec<f64>> {
                let reply = transport.bind(py).call1((request.to_pyarray(py), combine == Combine::Add))?;
                Ok(reply.extract::<Vector>()?.as_slice()?.to_vec())
            });
            reply.map_err(|error| {
                reason.get_or_init(|| error);
                Error::Interrupted
            })
        };
        solve::fit(&Partitioned::new(&ask, width)?, &job, &settings, control)
    })?;
    arrays(py, &[path], width)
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
