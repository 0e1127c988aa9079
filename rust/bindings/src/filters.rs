//! Filters over time, for each group of rows.

use crate::arrays::{self, Grid, Offsets, Output, Vector, array, groups, require, rows, values};
use fractile_core::filters::{self, Series};
use fractile_core::parallel;
use numpy::{PyReadonlyArray1, PyUntypedArrayMethods};
use pyo3::prelude::*;

type Whole<'py> = PyReadonlyArray1<'py, i64>;

#[pyfunction]
pub fn running_sums<'py>(
    py: Python<'py>,
    columns: Grid,
    periods: Whole,
    offsets: Offsets,
    half_lives: Vec<f64>,
    wanted: Whole,
) -> PyResult<Output<'py>> {
    let (periods, wanted) = (periods.as_slice()?, wanted.as_slice()?);
    let ((columns, width), groups) = (rows(&columns, periods.len())?, groups(&offsets, periods.len())?);
    require(width > 0 && wanted.is_sorted(), "sums need a column, and wanted rows in order")?;
    let sums = py.detach(|| {
        parallel::map(groups.len(), |g| {
            let own = groups[g].clone();
            let [first, end] = [own.start, own.end].map(|bound| wanted.partition_point(|&row| row < bound as i64));
            let wanted: Vec<usize> = wanted[first..end].iter().map(|&row| row as usize - own.start).collect();
            filters::running_sums(
                &columns[own.start * width..own.end * width],
                width,
                &periods[own],
                &half_lives,
                &wanted,
            )
        })
    });
    array(py, sums.concat(), &[wanted.len(), half_lives.len(), width])
}

#[derive(FromPyObject)]
pub struct Rows<'py> {
    x: Grid<'py>,
    first: Vector<'py>,
    effect: Vector<'py>,
    demand: Vector<'py>,
    periods: Whole<'py>,
    weights: Vector<'py>,
    counts: Option<Vector<'py>>,
    offsets: Offsets<'py>,
}

/// The fields of `OneStep`, in order.
#[pyfunction]
pub fn one_step<'py>(
    py: Python<'py>,
    given: Rows,
    half_lives: Vector,
    anchor_rows: f64,
    least_level: f64,
) -> PyResult<Vec<Output<'py>>> {
    let (demand, len) = (given.demand.as_slice()?, given.demand.len());
    let ((x, width), groups) = (rows(&given.x, len)?, groups(&given.offsets, len)?);
    let (effect, weights) = (values(&given.effect, len)?, values(&given.weights, len)?);
    let (periods, half_lives) = (values(&given.periods, len)?, values(&half_lives, groups.len())?);
    let first = values(&given.first, len)?;
    let counts = given.counts.as_ref().map(|counts| values(counts, len)).transpose()?;
    let fits = py.detach(|| {
        parallel::map(groups.len(), |g| {
            let own = || groups[g].clone();
            let series = Series {
                x: &x[own().start * width..own().end * width],
                width,
                first: &first[own()],
                effect: &effect[own()],
                demand: &demand[own()],
                periods: &periods[own()],
                weights: &weights[own()],
                counts: counts.map(|counts| &counts[own()]),
                half_life: half_lives[g],
                anchor_rows,
            };
            series.one_step(least_level)
        })
    });
    let joined =
        |part: fn(&filters::OneStep) -> &[f64], shape: &[usize]| arrays::joined(py, fits.iter().map(part), shape);
    let count = groups.len();
    Ok(vec![
        joined(|fit| &fit.levels, &[len])?,
        array(py, fits.iter().map(|fit| fit.latest), &[count])?,
        array(py, fits.iter().map(|fit| fit.loss), &[count])?,
        array(py, fits.iter().map(|fit| fit.squares), &[count])?,
        array(py, fits.iter().map(|fit| fit.mass), &[count])?,
        joined(|fit| &fit.score, &[count, width])?,
        joined(|fit| &fit.information, &[count, width, width])?,
    ])
}
