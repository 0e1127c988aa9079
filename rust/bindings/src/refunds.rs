//! Refunds netted within each group of lines.

use crate::arrays::{Offsets, Output, Vector, array, groups, require, values};
use fractile_core::parallel;
use fractile_core::refunds::{Lines, net};
use numpy::PyReadonlyArray1;
use pyo3::prelude::*;

#[pyfunction]
pub fn net_refunds<'py>(
    py: Python<'py>,
    units: Vector,
    prices: Vector,
    periods: PyReadonlyArray1<i64>,
    offsets: Offsets,
) -> PyResult<Output<'py>> {
    let units = units.as_slice()?;
    let (prices, periods) = (values(&prices, units.len())?, values(&periods, units.len())?);
    let groups = groups(&offsets, units.len())?;
    require(groups.iter().all(|rows| periods[rows.clone()].is_sorted()), "a group's lines must be in order of time")?;
    let netted = py.detach(|| {
        parallel::map(groups.len(), |g| {
            let own = || groups[g].clone();
            net(&Lines { units: &units[own()], prices: &prices[own()], periods: &periods[own()] })
        })
    });
    array(py, netted.concat(), &[units.len()])
}
