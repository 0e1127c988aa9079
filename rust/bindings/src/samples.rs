//! Statistics of samples and of groups of rows.

use crate::arrays::{Grid, Offsets, Output, Vector, array, groups, joined, require, rows, table, table_groups, values};
use fractile_core::linalg::{dot, invert_positive};
use fractile_core::order::{self, Distribution};
use fractile_core::table::Centre;
use fractile_core::{parallel, separation};
use numpy::{PyArrayDyn, PyArrayMethods, PyReadonlyArray1, PyUntypedArrayMethods};
use pyo3::prelude::*;

#[pyfunction]
pub fn checksum(py: Python, values: Vector) -> PyResult<u64> {
    let values = values.as_slice()?;
    Ok(py.detach(|| fractile_core::checksum::checksum(values)))
}

#[pyfunction]
pub fn tails<'py>(
    py: Python<'py>,
    sample: Vector,
    weights: Option<Vector>,
    offsets: Offsets,
    levels: Vec<f64>,
) -> PyResult<(Output<'py>, Output<'py>)> {
    let sample = sample.as_slice()?;
    let weights = weights.as_ref().map(|weights| values(weights, sample.len())).transpose()?;
    let groups = groups(&offsets, sample.len())?;
    let paths = py.detach(|| {
        parallel::map(groups.len(), |g| {
            let rows = groups[g].clone();
            let sorted = Distribution::new(&sample[rows.clone()], weights.map(|weights| &weights[rows]));
            levels.iter().map(|&level| (sorted.quantile(level), sorted.superquantile(level))).collect::<Vec<_>>()
        })
    });
    let (pairs, shape) = (|| paths.iter().flatten(), [groups.len(), levels.len()]);
    Ok((array(py, pairs().map(|pair| pair.0), &shape)?, array(py, pairs().map(|pair| pair.1), &shape)?))
}

#[pyfunction]
pub fn product_limit<'py>(
    py: Python<'py>,
    sample: Vector,
    weights: Vector,
    censored: PyReadonlyArray1<bool>,
    offsets: Offsets,
) -> PyResult<(Output<'py>, Output<'py>)> {
    let len = sample.len();
    let (sample, weights, censored) = (sample.as_slice()?, values(&weights, len)?, values(&censored, len)?);
    let groups = groups(&offsets, len)?;
    let estimates = py.detach(|| {
        parallel::map(groups.len(), |g| {
            let rows = || groups[g].clone();
            order::product_limit(&sample[rows()], &weights[rows()], &censored[rows()])
        })
    });
    let (masses, below): (Vec<_>, Vec<_>) = estimates.into_iter().map(|one| (one.masses, one.below)).unzip();
    Ok((array(py, masses.concat(), &[len])?, array(py, below.concat(), &[len])?))
}

#[pyfunction]
pub fn grams<'py>(
    py: Python<'py>,
    x: Grid,
    y: Vector,
    weights: Option<Vector>,
    offsets: Offsets,
) -> PyResult<Output<'py>> {
    let table = table(&x, &y, &weights)?;
    let groups = table_groups(&offsets, &table)?;
    let centre = Centre { x: vec![0.0; table.width], y: 0.0 };
    let grams = py.detach(|| {
        parallel::map(groups.len(), |g| {
            let rows = table.slice(groups[g].clone());
            rows.gram_with(&centre, |i| (rows.weight(i), rows.y[i])).data
        })
    });
    array(py, grams.concat(), &[groups.len(), table.width + 2, table.width + 2])
}

#[pyfunction]
pub fn triangle<'py>(
    py: Python<'py>,
    x: Grid,
    y: Vector,
    weights: Option<Vector>,
    centre: (Vec<f64>, f64),
) -> PyResult<Output<'py>> {
    let (table, centre) = (table(&x, &y, &weights)?, Centre { x: centre.0, y: centre.1 });
    require(centre.x.len() == table.width, "the centre needs a value for each column")?;
    let triangle = py.detach(|| table.triangle_with(&centre, |i| (table.weight(i), table.y[i] - centre.y)));
    array(py, triangle.data, &[table.width + 2, table.width + 2])
}

/// Each row's value under its group's row of `coefs`: an intercept, then slopes.
#[pyfunction]
pub fn linear<'py>(py: Python<'py>, x: Grid, coefs: Grid, offsets: Offsets) -> PyResult<Output<'py>> {
    let len = x.shape()[0];
    let ((x, width), groups) = (rows(&x, len)?, groups(&offsets, len)?);
    let (coefs, count) = rows(&coefs, groups.len())?;
    require(count == width + 1, "each group needs an intercept, and a slope for each column")?;
    let offsets = offsets.as_slice()?;
    require(offsets.first() == Some(&0) && offsets.last() == Some(&(len as i64)), "groups must cover the rows")?;
    let result = PyArrayDyn::zeros(py, &[len][..], false);
    let mut writable = result.readwrite();
    let out = writable.as_slice_mut()?;
    py.detach(|| {
        parallel::fill_ranges(out, width, |range, out| {
            let mut g = groups.partition_point(|own| own.end <= range.start);
            for (i, out) in range.zip(out) {
                while groups[g].end <= i {
                    g += 1;
                }
                let own = &coefs[g * count..][..count];
                *out = own[0] + dot(&x[i * width..][..width], &own[1..]);
            }
        })
    });
    drop(writable);
    Ok(result)
}

/// The inverse of each row of `matrices`, which is a positive definite matrix of this `size`.
#[pyfunction]
pub fn inverses<'py>(py: Python<'py>, matrices: Grid, size: usize) -> PyResult<Output<'py>> {
    let len = matrices.shape()[0];
    let (matrices, width) = rows(&matrices, len)?;
    require(size > 0 && width == size * size, "each matrix must be square")?;
    let parts = py.detach(|| {
        parallel::map_ranges(len, width * size, |range| {
            let mut part = matrices[range.start * width..range.end * width].to_vec();
            part.chunks_exact_mut(width).for_each(|matrix| invert_positive(matrix, size));
            part
        })
    });
    joined(py, parts.iter().map(Vec::as_slice), &[len, size, size])
}

#[pyfunction]
pub fn most_violated_sets<'py>(
    py: Python<'py>,
    x: Grid,
    y: Vector,
    weights: Option<Vector>,
    residuals: Vector,
    thresholds: Vec<f64>,
) -> PyResult<Output<'py>> {
    let table = table(&x, &y, &weights)?;
    let residuals = values(&residuals, table.len())?;
    let sums = py.detach(|| separation::most_violated_sets(&table, residuals, &thresholds));
    array(py, sums.data, &[sums.rows, sums.cols])
}
