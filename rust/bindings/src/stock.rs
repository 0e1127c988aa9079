//! The dynamic program for stock that keeps.

use crate::arrays::{Grid, Offsets, Output, Vector, array, groups, require, rows, values};
use fractile_core::parallel;
use fractile_core::stock::{Chain, Period};
use numpy::{PyReadonlyArray1, PyUntypedArrayMethods};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

#[derive(FromPyObject)]
pub struct Periods<'py> {
    prices: Grid<'py>,
    means: Grid<'py>,
    bonuses: Grid<'py>,
    floors: Grid<'py>,
    levels: Vector<'py>,
    quantiles: Grid<'py>,
    cost: Vector<'py>,
    shortage_cost: Vector<'py>,
    holding_cost: Vector<'py>,
    loses_sale: bool,
    least: Vector<'py>,
    most: Vector<'py>,
    pack_size: Vector<'py>,
    min_service: Vector<'py>,
    is_counted: PyReadonlyArray1<'py, bool>,
    offsets: Offsets<'py>,
    on_hand: Vector<'py>,
    salvage: Vector<'py>,
    step: Vector<'py>,
    top: Vector<'py>,
}

impl Periods<'_> {
    fn period(&self, row: usize) -> PyResult<Period<'_>> {
        let (len, levels) = (self.cost.len(), self.levels.as_slice()?);
        let slots = self.prices.shape()[1];
        let of_row = |grid, expected: usize| {
            let (all, width) = rows(grid, len)?;
            require(width == expected, "grids differ in width").map(|()| &all[row * width..][..width])
        };
        let bonuses = of_row(&self.bonuses, slots)?;
        require(!levels.is_empty() && bonuses.iter().any(|bonus| bonus.is_finite()), "a period needs a price")?;
        let (step, top) = (values(&self.step, len)?[row], values(&self.top, len)?[row]);
        require(step > 0.0 && top > 0.0, "a lattice needs a step and a top")?;
        Ok(Period {
            prices: of_row(&self.prices, slots)?,
            means: of_row(&self.means, slots)?,
            bonuses,
            floors: of_row(&self.floors, slots)?,
            levels,
            quantiles: of_row(&self.quantiles, slots * levels.len())?,
            cost: values(&self.cost, len)?[row],
            shortage_cost: values(&self.shortage_cost, len)?[row],
            holding_cost: values(&self.holding_cost, len)?[row],
            loses_sale: self.loses_sale,
            least: values(&self.least, len)?[row],
            most: values(&self.most, len)?[row],
            pack_size: values(&self.pack_size, len)?[row],
            min_service: values(&self.min_service, len)?[row],
            is_counted: values(&self.is_counted, len)?[row],
            step,
            top,
        })
    }

    fn chains(&self) -> PyResult<Vec<Chain<'_>>> {
        let groups = groups(&self.offsets, self.cost.len())?;
        let mut chains = Vec::with_capacity(groups.len());
        for (g, own) in groups.iter().enumerate() {
            let of_chain = |vector| values(vector, groups.len()).map(|all: &[f64]| all[g]);
            let periods = own.clone().map(|row| self.period(row)).collect::<PyResult<_>>()?;
            chains.push(Chain { periods, on_hand: of_chain(&self.on_hand)?, salvage: of_chain(&self.salvage)? });
        }
        Ok(chains)
    }
}

#[pyfunction]
pub fn plan_stock<'py>(py: Python<'py>, periods: Periods) -> PyResult<Output<'py>> {
    let chains = periods.chains()?;
    let plans = py.detach(|| parallel::map(chains.len(), |g| chains[g].plan()));
    let plans: Vec<_> = plans.into_iter().collect::<Option<_>>().ok_or_else(|| {
        PyValueError::new_err("No stock would be too large to carry. Check the costs, or give max_order.")
    })?;
    let rows: Vec<_> = (plans.iter().flatten())
        .map(|e| [e.price, e.order, e.demand, e.profit, e.in_stock, e.closing_stock, e.worth_of_unit])
        .collect();
    array(py, rows.as_flattened().iter().copied(), &[rows.len(), 7])
}
