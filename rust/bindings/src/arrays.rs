//! Checked views of NumPy arrays, and arrays made from results.

use fractile_core::table::Table;
use numpy::{
    Element, IntoPyArray, PyArrayDyn, PyArrayMethods, PyReadonlyArray1, PyReadonlyArray2, PyUntypedArrayMethods,
};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use std::ops::Range;

pub type Vector<'py> = PyReadonlyArray1<'py, f64>;
pub type Grid<'py> = PyReadonlyArray2<'py, f64>;
pub type Offsets<'py> = PyReadonlyArray1<'py, i64>;
pub type Output<'py, T = f64> = Bound<'py, PyArrayDyn<T>>;

pub fn require(condition: bool, message: &'static str) -> PyResult<()> {
    if condition { Ok(()) } else { Err(PyValueError::new_err(message)) }
}

/// The values of a contiguous vector that must have `len` of them.
pub fn values<'a, T: Element>(vector: &'a PyReadonlyArray1<T>, len: usize) -> PyResult<&'a [T]> {
    require(vector.len() == len, "arrays differ in length")?;
    Ok(vector.as_slice()?)
}

/// The values of a grid in C order that must have `len` rows, and its width.
pub fn rows<'a>(grid: &'a Grid, len: usize) -> PyResult<(&'a [f64], usize)> {
    require(grid.is_c_contiguous() && grid.shape()[0] == len, "a grid needs C order and a row for each")?;
    Ok((grid.as_slice()?, grid.shape()[1]))
}

pub fn table<'a>(x: &'a Grid, y: &'a Vector, weights: &'a Option<Vector>) -> PyResult<Table<'a>> {
    let (len, width) = (x.shape()[0], x.shape()[1]);
    require(len < u32::MAX as usize, "more than 4,294,967,294 rows must be given as a Dask array")?;
    let weights = weights.as_ref().map(|weights| values(weights, len)).transpose()?;
    Ok(Table { x: x.as_slice()?, width, column_major: !x.is_c_contiguous(), y: values(y, len)?, weights })
}

/// The groups of consecutive rows that `offsets` bound.
pub fn groups(offsets: &Offsets, len: usize) -> PyResult<Vec<Range<usize>>> {
    let offsets = offsets.as_slice()?;
    require(offsets.is_sorted() && offsets.iter().all(|&k| (0..=len as i64).contains(&k)), "bad offsets")?;
    Ok(offsets.windows(2).map(|pair| pair[0] as usize..pair[1] as usize).collect())
}

/// The groups of a table, which must be in C order unless it is one whole group.
pub fn table_groups(offsets: &Offsets, table: &Table) -> PyResult<Vec<Range<usize>>> {
    let groups = groups(offsets, table.len())?;
    require(!table.column_major || groups.iter().all(|rows| rows.len() == table.len()), "groups need C order")?;
    Ok(groups)
}

pub fn array<'py, T: Element>(
    py: Python<'py>,
    values: impl IntoIterator<Item = T>,
    shape: &[usize],
) -> PyResult<Output<'py, T>> {
    values.into_iter().collect::<Vec<T>>().into_pyarray(py).reshape(shape)
}

/// These parts one after another. NumPy allocates the result, since it asks for huge pages and Rust does not.
pub fn joined<'py, 'a>(
    py: Python<'py>,
    parts: impl Iterator<Item = &'a [f64]>,
    shape: &[usize],
) -> PyResult<Output<'py>> {
    let result = PyArrayDyn::zeros(py, shape, false);
    let mut writable = result.readwrite();
    let mut rest = writable.as_slice_mut()?;
    for part in parts {
        rest.split_off_mut(..part.len()).expect("the parts fill the shape").copy_from_slice(part);
    }
    drop(writable);
    Ok(result)
}

/// A list of columns as one flag for each of `width` columns.
pub fn flags(columns: &[usize], width: usize) -> impl Iterator<Item = bool> {
    let mut flags = vec![false; width];
    columns.iter().for_each(|&j| flags[j] = true);
    flags.into_iter()
}
