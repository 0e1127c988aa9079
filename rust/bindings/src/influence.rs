//! The passes of standard errors. `inference/sample.py` and `inference/pooling.py` describe what they are given.

use crate::arrays::{Grid, Output, Vector, array, require, rows, table, values};
use crate::convex::Compressed;
use fractile_core::influence::{Columns, Groups, Scores, Tally};
use fractile_core::linalg::Matrix;
use fractile_core::sparse::SparseTable;
use fractile_core::table::Centre;
use numpy::{IntoPyArray, PyArray1, PyArrayMethods, PyReadonlyArray1, PyUntypedArrayMethods};
use pyo3::prelude::*;

type Codes<'py> = PyReadonlyArray1<'py, i64>;

#[derive(FromPyObject)]
pub struct GivenColumns<'py> {
    dense: Grid<'py>,
    centre: Vector<'py>,
    sparse: Option<Compressed<'py>>,
    weights: Vector<'py>,
}

impl GivenColumns<'_> {
    fn view(&self) -> PyResult<Columns<'_>> {
        // These passes read no response, so any values of that length will do.
        let dense = table(&self.dense, &self.weights, &None)?;
        let mut sparse = None;
        if let Some((starts, columns, entries, sparse_width)) = &self.sparse {
            let (starts, columns, values) = (starts.as_slice()?, columns.as_slice()?, entries.as_slice()?);
            let table = SparseTable { dense, starts, columns, values, sparse_width: *sparse_width };
            require(starts.len() == dense.len() + 1, "the sparse columns differ in length")?;
            sparse = Some(table);
        }
        Ok(Columns { dense, centre: Centre { x: values(&self.centre, dense.width)?.to_vec(), y: 0.0 }, sparse })
    }
}

#[derive(FromPyObject)]
pub struct GivenScores<'py> {
    steps: Grid<'py>,
    shifts: Grid<'py>,
    offsets: Grid<'py>,
    slight: Vector<'py>,
    bins: Option<Codes<'py>>,
    are_counts: bool,
    scores: Vector<'py>,
    pulls: Vector<'py>,
    slacks: Vector<'py>,
}

impl GivenScores<'_> {
    fn view<'a>(&'a self, columns: &'a GivenColumns, width: usize) -> PyResult<Scores<'a>> {
        let (len, bins, steps) = (columns.weights.len(), self.shifts.shape()[0], transposed(&self.steps, width)?);
        let (shifts, offsets) = (transposed(&self.shifts, bins)?, transposed(&self.offsets, bins)?);
        require(bins > 0 && steps.rows > 0 && [shifts.rows, offsets.rows] == [steps.rows; 2], "the terms differ")?;
        Ok(Scores {
            slight: values(&self.slight, steps.rows)?,
            steps,
            shifts,
            offsets,
            bins: self.bins.as_ref().map(|codes| groups(codes, bins, len)).transpose()?.map(|bins| bins.codes),
            weights: columns.weights.as_slice()?,
            are_counts: self.are_counts,
            scores: values(&self.scores, len)?,
            pulls: values(&self.pulls, len)?,
            slacks: values(&self.slacks, len)?,
        })
    }
}

/// The core wants a row for each term.
fn transposed(grid: &Grid, height: usize) -> PyResult<Matrix> {
    let (data, terms) = rows(grid, height)?;
    let data = (0..terms).flat_map(|term| (0..height).map(move |k| data[k * terms + term])).collect();
    Ok(Matrix { rows: terms, cols: height, data })
}

fn groups<'a>(codes: &'a Codes, count: usize, len: usize) -> PyResult<Groups<'a>> {
    let codes = values(codes, len)?;
    require(codes.iter().fold(true, |all, &code| all & ((code as usize) < count)), "a code is out of bounds")?;
    Ok(Groups { codes, count })
}

fn output(py: Python<'_>, matrix: Matrix) -> PyResult<Output<'_>> {
    matrix.data.into_pyarray(py).reshape(&[matrix.rows, matrix.cols][..])
}

/// NumPy gets memory for a long array faster than Rust's allocator does.
fn filled(py: Python<'_>, len: usize, fill: impl FnOnce(&mut [f64]) + Send) -> PyResult<Bound<'_, PyArray1<f64>>> {
    let out = PyArray1::zeros(py, len, false);
    let mut values = out.readwrite();
    let values = values.as_slice_mut()?;
    py.detach(|| fill(values));
    Ok(out)
}

#[pyfunction]
pub fn fitted<'py>(py: Python<'py>, columns: GivenColumns, coef: Vector) -> PyResult<Bound<'py, PyArray1<f64>>> {
    let columns = columns.view()?;
    let coef = values(&coef, columns.width())?;
    filled(py, columns.dense.len(), |out| columns.fitted(coef, out))
}

#[pyfunction]
pub fn squared_lengths<'py>(
    py: Python<'py>,
    columns: GivenColumns,
    times: Grid,
) -> PyResult<Bound<'py, PyArray1<f64>>> {
    let columns = columns.view()?;
    let times = transposed(&times, columns.width())?;
    filled(py, columns.dense.len(), |out| columns.squared_lengths(&times, out))
}

#[pyfunction]
pub fn dense_gram<'py>(py: Python<'py>, columns: GivenColumns, factors: Vector) -> PyResult<Output<'py>> {
    let columns = columns.view()?;
    let factors = values(&factors, columns.dense.len())?;
    output(py, py.detach(|| columns.gram(factors)))
}

#[pyfunction]
pub fn column_sums<'py>(
    py: Python<'py>,
    columns: GivenColumns,
    factors: Vector,
    by: Option<(Codes, usize)>,
) -> PyResult<Output<'py>> {
    let columns = columns.view()?;
    let factors = values(&factors, columns.dense.len())?;
    let by = by.as_ref().map(|(codes, count)| groups(codes, *count, factors.len())).transpose()?;
    output(py, py.detach(|| columns.sums(factors, by)))
}

#[pyfunction]
pub fn tally<'py>(
    py: Python<'py>,
    columns: GivenColumns,
    scores: GivenScores,
    units: Option<(Codes, usize)>,
) -> PyResult<Vec<Output<'py>>> {
    let view = columns.view()?;
    let scores = scores.view(&columns, view.width())?;
    let units = units.as_ref().map(|(codes, count)| groups(codes, *count, view.dense.len())).transpose()?;
    let Tally { by_unit, totals } = py.detach(|| view.tally(&scores, units));
    let totals = totals.map(|sums| array(py, sums, &[scores.steps.rows]));
    by_unit.map(|sums| output(py, sums)).into_iter().chain(totals).collect()
}

#[pyfunction]
pub fn hidden_effects<'py>(
    py: Python<'py>,
    columns: GivenColumns,
    scores: GivenScores,
    units: Codes,
    moves: Grid,
) -> PyResult<Output<'py>> {
    let (view, count) = (columns.view()?, moves.shape()[0]);
    let (scores, moves) = (scores.view(&columns, view.width())?, transposed(&moves, count)?);
    require(moves.rows == scores.steps.rows, "the terms differ")?;
    let units = groups(&units, count, view.dense.len())?;
    output(py, py.detach(|| view.hidden_effects(&scores, units, &moves)))
}
