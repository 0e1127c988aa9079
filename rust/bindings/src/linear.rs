//! The sure route's linear programs, handed to a Python function.

use crate::arrays::{Vector, values};
use fractile_core::solve::{LinearProgram, LinearSolution};
use numpy::{PyArrayMethods, ToPyArray};
use pyo3::prelude::*;

/// Call `fractile.solvers.kinks.minimise`, or a function with its signature.
pub fn solve(solver: &Bound<PyAny>, program: &LinearProgram) -> PyResult<Option<LinearSolution>> {
    let (py, kinks) = (solver.py(), program.kinks);
    let shape = [kinks.rows.rows, kinks.rows.cols];
    let places: Vec<usize> = kinks.nodes.iter().flat_map(|&node| kinks.layout.places(node)).collect();
    let reply = solver.call1((
        program.gradient.to_pyarray(py),
        kinks.rows.data.to_pyarray(py).reshape(shape)?,
        places.to_pyarray(py).reshape(shape)?,
        kinks.slacks.to_pyarray(py),
        kinks.capacities.to_pyarray(py),
        program.limits.to_pyarray(py),
        program.time_limit,
    ))?;
    let Some((step, amounts)) = reply.extract::<Option<(Vector, Vector)>>()? else { return Ok(None) };
    let (step, amounts) = (values(&step, program.gradient.len())?, values(&amounts, kinks.slacks.len())?);
    Ok(Some(LinearSolution { step: step.to_vec(), amounts: amounts.to_vec() }))
}
