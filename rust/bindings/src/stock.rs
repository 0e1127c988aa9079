//! The dynamic program for stock that keeps.

use crate::arrays::{Grid, Offsets, Output, Vector, array, groups, require, rows, values};
use fractile_core::parallel;
use fractile_core::stock::{Aim, Chain, Future, Period, expected_leftover};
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
    unserved_penalty: f64,
    is_counted: PyReadonlyArray1<'py, bool>,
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
        require(levels.len() > 1 && bonuses.iter().any(|bonus| bonus.is_finite()), "a period needs a price")?;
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
            unserved_penalty: self.unserved_penalty,
            is_counted: values(&self.is_counted, len)?[row],
            step,
            top,
        })
    }
}

/// For each period, a row of its means and its future's slope and step; and the bends of each future.
#[pyfunction]
pub fn plan_stock<'py>(
    py: Python<'py>,
    periods: Periods,
    offsets: Offsets,
    on_hand: Vector,
    salvage: Vector,
) -> PyResult<(Output<'py>, Vec<Output<'py>>)> {
    let groups = groups(&offsets, periods.cost.len())?;
    let (on_hand, salvage) = (values(&on_hand, groups.len())?, values(&salvage, groups.len())?);
    let mut chains = Vec::with_capacity(groups.len());
    for (g, own) in groups.into_iter().enumerate() {
        let periods = own.map(|row| periods.period(row)).collect::<PyResult<_>>()?;
        chains.push(Chain { periods, on_hand: on_hand[g], salvage: salvage[g] });
    }
    let plans = py.detach(|| parallel::map(chains.len(), |g| chains[g].plan()));
    let plans: Vec<_> = plans.into_iter().collect::<Option<_>>().ok_or_else(|| {
        PyValueError::new_err("No stock would be too large to carry. Check the costs, or give max_order.")
    })?;
    let rows: Vec<_> = (plans.iter().flatten())
        .map(|(e, future)| {
            [e.price, e.order, e.demand, e.profit, e.in_stock, e.closing_stock, future.slope, future.step]
        })
        .collect();
    let bends =
        plans.iter().flatten().map(|(_, future)| array(py, future.bends.iter().copied(), &[future.bends.len()]));
    Ok((array(py, rows.as_flattened().iter().copied(), &[rows.len(), 8])?, bends.collect::<PyResult<_>>()?))
}

/// Shape (row, slot, order, field of `Outcome`). Each row of `aims` has the opening stock, the future's slope, and the
/// fields of `Aim`. Each row of `orders` has as many for each slot; without them, each slot has its best order.
#[pyfunction]
pub fn value_orders<'py>(
    py: Python<'py>,
    periods: Periods,
    aims: Grid,
    bends: Vec<Vector>,
    orders: Option<Grid>,
) -> PyResult<Output<'py>> {
    let (len, slots) = (periods.cost.len(), periods.prices.shape()[1]);
    let (aims, rest) = rows(&aims, len)?.0.as_chunks::<5>();
    let orders = orders.as_ref().map(|orders| rows(orders, len)).transpose()?;
    let count = orders.map_or(1, |(_, width)| width / slots.max(1));
    require(aims.len() == len && rest.is_empty() && bends.len() == len, "each row needs an aim and a future")?;
    require(bends.iter().all(|bends| bends.len() > 1), "a future needs two nodes")?;
    let mut cases = Vec::with_capacity(len);
    for (row, bends) in bends.iter().enumerate() {
        let period = periods.period(row)?;
        cases.push((Future::with_bends(aims[row][1], period.step, bends.as_slice()?.to_vec()), period));
    }
    let outcomes = py.detach(|| {
        parallel::map(len * slots, |cell| {
            let (row, slot) = (cell / slots, cell % slots);
            let ([opening, _, charge, risk_weight, worst_share], (future, period)) = (aims[row], &cases[row]);
            let own = orders.map(|(all, width)| &all[row * width + slot * count..][..count]);
            period.outcomes(slot, opening, future, Aim { charge, risk_weight, worst_share }, own)
        })
    });
    let fields = outcomes.iter().flatten().flat_map(|one| [one.order, one.expected, one.worst, one.best_stock]);
    array(py, fields, &[len, slots, count, 4])
}

/// The expected leftover of each stock, whose demand has that row of `quantiles`, raised to its entry of `floors`.
#[pyfunction]
pub fn expected_leftovers<'py>(
    py: Python<'py>,
    levels: Vector,
    quantiles: Grid,
    floors: Vector,
    stocks: Vector,
) -> PyResult<Output<'py>> {
    let (levels, stocks, floors) = (levels.as_slice()?, stocks.as_slice()?, values(&floors, stocks.len())?);
    let (quantiles, width) = rows(&quantiles, stocks.len())?;
    require(width == levels.len(), "each level needs a quantile")?;
    let mut leftovers = vec![0.0; stocks.len()];
    let leftover = |i: usize| expected_leftover(levels, &quantiles[i * width..][..width], floors[i], stocks[i]);
    py.detach(|| {
        parallel::fill_ranges(&mut leftovers, width, |range, out| {
            range.zip(out).for_each(|(i, out)| *out = leftover(i))
        })
    });
    array(py, leftovers, &[stocks.len()])
}
