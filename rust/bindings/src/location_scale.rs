//! Location-scale fits of groups of rows.

use crate::arrays::{Grid, Offsets, Output, Vector, array, flags, require, table, table_groups};
use crate::signals;
use fractile_core::location_scale::{self, Fit, Link, Noise, Part, Prior, Settings};
use fractile_core::parallel;
use fractile_core::table::Table;
use numpy::{PyReadonlyArray3, PyUntypedArrayMethods};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use std::ops::Range;

/// Read from the attributes of `fractile.solvers.location_scale.Options`.
#[derive(FromPyObject)]
pub struct Options {
    mean_link: String,
    dispersion_link: String,
    robust: bool,
    reml: bool,
    tol: f64,
    max_iter: usize,
}

/// Columns, and for each group the rows `l1`, `l2` and `centre` of their prior.
type Columns<'py> = (Grid<'py>, PyReadonlyArray3<'py, f64>);
type Flags<'py> = Output<'py, bool>;
type Fits<'py> = (Output<'py>, Output<'py>, Output<'py, usize>, Flags<'py>, Flags<'py>, Flags<'py>, Flags<'py>);

fn link(name: &str) -> PyResult<Link> {
    match name {
        "identity" => Ok(Link::Identity),
        "log" => Ok(Link::Log),
        "sqrt" => Ok(Link::Sqrt),
        _ => Err(PyValueError::new_err(format!("unknown link {name:?}"))),
    }
}

fn priors<'a>(columns: &'a Columns, groups: usize) -> PyResult<&'a [f64]> {
    let (x, priors) = columns;
    require(priors.shape() == [groups, 3, x.shape()[1]] && priors.is_c_contiguous(), "bad shape of priors")?;
    Ok(priors.as_slice()?)
}

fn part<'a>(table: &Table<'a>, priors: &'a [f64], group: usize, rows: Range<usize>) -> Part<'a> {
    let row = |k: usize| &priors[(3 * group + k) * table.width..][..table.width];
    Part { table: table.slice(rows), prior: Prior { l1: row(0), l2: row(1), centre: row(2) } }
}

#[pyfunction]
pub fn fit_location_scale<'py>(
    mean: Columns<'py>,
    dispersion: Columns<'py>,
    y: Vector<'py>,
    weights: Option<Vector>,
    offsets: Offsets,
    noises: Grid,
    options: Options,
) -> PyResult<Fits<'py>> {
    let py = y.py();
    let (x, z) = (table(&mean.0, &y, &weights)?, table(&dispersion.0, &y, &weights)?);
    let groups = table_groups(&offsets, &z).and(table_groups(&offsets, &x))?;
    let count = groups.len();
    require(noises.shape() == [count, 3] && noises.is_c_contiguous(), "bad shape of noises")?;
    let (x_priors, z_priors, noises) = (priors(&mean, count)?, priors(&dispersion, count)?, noises.as_slice()?);
    let Options { robust, reml, tol, max_iter, .. } = options;
    let (mean_link, dispersion_link) = (link(&options.mean_link)?, link(&options.dispersion_link)?);
    let settings = Settings { mean_link, dispersion_link, robust, reml, tol, max_iter };
    let fits: Vec<Fit> = signals::run(py, None, |control, _| {
        let fit = |g: usize| {
            let (mean, dispersion) =
                (part(&x, x_priors, g, groups[g].clone()), part(&z, z_priors, g, groups[g].clone()));
            let noise = Noise { power: noises[3 * g], floor: noises[3 * g + 1], clip: noises[3 * g + 2] };
            location_scale::fit(mean, dispersion, noise, &settings, control)
        };
        parallel::map(count, fit).into_iter().collect()
    })?;
    Ok((
        array(py, fits.iter().flat_map(|fit| fit.mean.clone()), &[count, x.width + 1])?,
        array(py, fits.iter().flat_map(|fit| fit.dispersion.clone()), &[count, z.width + 1])?,
        array(py, fits.iter().map(|fit| fit.iterations), &[count])?,
        array(py, fits.iter().map(|fit| fit.converged), &[count])?,
        array(py, fits.iter().map(|fit| fit.floored), &[count])?,
        array(py, fits.iter().flat_map(|fit| flags(&fit.redundant, x.width)), &[count, x.width])?,
        array(py, fits.iter().flat_map(|fit| flags(&fit.nearly_redundant, x.width)), &[count, x.width])?,
    ))
}
