//! Rollouts for products with a lead time or a shelf life.

use crate::arrays::{Grid, Output, Vector, array, require, rows, values};
use fractile_core::parallel;
use fractile_core::supply::{Aim, Offer, PATHS, Product, Rollout, Rule};
use numpy::{Element, PyReadonlyArray1, PyReadonlyArray2, PyUntypedArrayMethods};
use pyo3::prelude::*;

/// The fields of `Product`, with a row for each. Those by period are padded beyond the row's `periods`.
#[derive(FromPyObject)]
pub struct Products<'py> {
    periods: PyReadonlyArray1<'py, i64>,
    price: Grid<'py>,
    cost: Grid<'py>,
    salvage: Grid<'py>,
    shortage_cost: Grid<'py>,
    holding_cost: Grid<'py>,
    loses_sale: bool,
    least: Grid<'py>,
    most: Grid<'py>,
    arrival: PyReadonlyArray2<'py, i64>,
    next_arrival: PyReadonlyArray2<'py, i64>,
    due: Grid<'py>,
    expiring: Grid<'py>,
    on_hand: Vector<'py>,
    shelf_life: Vector<'py>,
    sells_newest: bool,
    ends: PyReadonlyArray1<'py, bool>,
    pack_size: Vector<'py>,
    smallest_order: Vector<'py>,
    delay_cost: Vector<'py>,
    lasting_periods: PyReadonlyArray1<'py, i64>,
    min_service: Vector<'py>,
    is_counted: PyReadonlyArray1<'py, bool>,
    quantiles: PyReadonlyArray2<'py, f32>,
    levels: Vector<'py>,
    /// Rows with the same persistence of errors share a row of ranks.
    ranks: PyReadonlyArray2<'py, u16>,
    rank_index: PyReadonlyArray1<'py, i64>,
    slices: Grid<'py>,
    worths: Grid<'py>,
    waste_chances: Grid<'py>,
}

/// The first `count` values in one row of a grid.
fn start<'a, T: Element>(grid: &'a PyReadonlyArray2<T>, row: usize, count: usize) -> PyResult<&'a [T]> {
    let (len, width) = (grid.shape()[0], grid.shape()[1]);
    require(grid.is_c_contiguous() && row < len && count <= width, "a grid needs C order, and all rows and periods")?;
    Ok(&grid.as_slice()?[row * width..][..count])
}

impl Products<'_> {
    fn product(&self, row: usize) -> PyResult<Product<'_>> {
        let (len, levels, slices) = (self.periods.len(), self.levels.as_slice()?, self.slices.shape()[1]);
        let (periods, shelf_life) = (self.periods.as_slice()?[row] as usize, values(&self.shelf_life, len)?[row]);
        let (arrival, next_arrival) = (start(&self.arrival, row, periods)?, start(&self.next_arrival, row, periods)?);
        require(periods > 0 && shelf_life >= 1.0 && levels.len() > 1 && levels.is_sorted(), "a product needs demand")?;
        let is_in_order = |t: usize| t as i64 <= arrival[t] && arrival[t] <= next_arrival[t];
        require(arrival.is_sorted() && (0..periods).all(is_in_order), "arrivals must be in order")?;
        Ok(Product {
            price: start(&self.price, row, periods)?,
            cost: start(&self.cost, row, periods)?,
            salvage: start(&self.salvage, row, periods)?,
            shortage_cost: start(&self.shortage_cost, row, periods)?,
            holding_cost: start(&self.holding_cost, row, periods)?,
            loses_sale: self.loses_sale,
            least: start(&self.least, row, periods)?,
            most: start(&self.most, row, periods)?,
            arrival,
            next_arrival,
            due: start(&self.due, row, periods)?,
            expiring: start(&self.expiring, row, periods)?,
            on_hand: values(&self.on_hand, len)?[row],
            shelf_life: shelf_life as usize,
            sells_newest: self.sells_newest && shelf_life.is_finite(),
            ends: values(&self.ends, len)?[row],
            pack_size: values(&self.pack_size, len)?[row],
            smallest_order: values(&self.smallest_order, len)?[row],
            delay_cost: values(&self.delay_cost, len)?[row],
            lasting_periods: values(&self.lasting_periods, len)?[row] as usize,
            min_service: values(&self.min_service, len)?[row],
            is_counted: values(&self.is_counted, len)?[row],
            quantiles: start(&self.quantiles, row, periods * levels.len())?,
            levels,
            ranks: start(&self.ranks, values(&self.rank_index, len)?[row] as usize, periods * PATHS)?,
            slices: start(&self.slices, row, slices)?,
            worths: start(&self.worths, row, slices)?,
            waste_chances: start(&self.waste_chances, row, slices)?,
        })
    }

    /// Each row's results of `task`, one row after another.
    fn map(&self, py: Python, task: impl Fn(usize, &mut Rollout) -> Vec<f64> + Sync) -> PyResult<Vec<f64>> {
        let products = (0..self.periods.len()).map(|row| self.product(row)).collect::<PyResult<Vec<_>>>()?;
        Ok(py.detach(|| parallel::map(products.len(), |row| task(row, &mut Rollout::of(&products[row])))).concat())
    }
}

/// The fields of `Offer`, with so many slots in each row, and each row's rule.
#[derive(FromPyObject)]
pub struct Offers<'py> {
    prices: Grid<'py>,
    means: Grid<'py>,
    quantiles: Grid<'py>,
    later_prices: Grid<'py>,
    later_demands: Grid<'py>,
    rules: Grid<'py>,
}

impl Offers<'_> {
    /// The results of `task(row, slot, rollout)` at each offer, of shape (row, slot, result).
    fn map<'py>(
        &self,
        py: Python<'py>,
        products: &Products,
        results: usize,
        task: impl Fn(usize, usize, &mut Rollout) -> Vec<f64> + Sync,
    ) -> PyResult<Output<'py>> {
        let (len, slots, levels) = (products.periods.len(), self.prices.shape()[1], products.levels.len());
        let mut offers = Vec::with_capacity(len * slots);
        for (row, slot) in (0..len).flat_map(|row| (0..slots).map(move |slot| (row, slot))) {
            let (of, rule) = (|grid| start(grid, row, slots).map(|own| own[slot]), start(&self.rules, row, 2)?);
            let offer = Offer {
                price: of(&self.prices)?,
                mean: of(&self.means)?,
                quantiles: &start(&self.quantiles, row, slots * levels)?[slot * levels..][..levels],
                later_price: of(&self.later_prices)?,
                later_demand: of(&self.later_demands)?,
            };
            offers.push((offer, Rule { safety: rule[0], stock_weight: rule[1] }));
        }
        let found = products.map(py, |row, rollout| {
            let of_slot = |(slot, (offer, rule)): (usize, &(Offer, Rule))| {
                rollout.offer(offer, *rule);
                task(row, slot, rollout)
            };
            offers[row * slots..][..slots].iter().enumerate().flat_map(of_slot).collect()
        })?;
        array(py, found, &[len, slots, results])
    }
}

#[pyfunction]
pub fn supply_rules<'py>(py: Python<'py>, products: Products) -> PyResult<Output<'py>> {
    let found = products.map(py, |_, rollout| {
        let (rule, profit) = rollout.best_rule();
        vec![rule.safety, rule.stock_weight, profit]
    })?;
    array(py, found, &[products.periods.len(), 3])
}

#[pyfunction]
pub fn supply_orders<'py>(
    py: Python<'py>,
    products: Products,
    offers: Offers,
    aims: Grid,
    bounds: Grid,
) -> PyResult<Output<'py>> {
    let (len, slots) = (products.periods.len(), offers.prices.shape()[1]);
    let ((aims, aim_width), (bounds, width)) = (rows(&aims, len)?, rows(&bounds, len)?);
    require(aim_width == 4 && slots > 0 && width % (2 * slots) == 0, "each slot needs pairs of bounds")?;
    let pairs = width / (2 * slots);
    offers.map(py, &products, 3 * pairs, |row, slot, rollout| {
        let aim = Aim { charge: aims[4 * row], risk_weight: aims[4 * row + 1], worst_share: aims[4 * row + 2] };
        let best = |ends: &[f64]| {
            let outcome = rollout.best(ends[0], ends[1], aims[4 * row + 3], aim);
            [outcome.order, outcome.expected, outcome.worst]
        };
        bounds[row * width + 2 * pairs * slot..][..2 * pairs].chunks_exact(2).flat_map(best).collect()
    })
}

#[pyfunction]
pub fn supply_service_orders<'py>(
    py: Python<'py>,
    products: Products,
    offers: Offers,
    levels: Vector,
    pack_sizes: Vector,
) -> PyResult<Output<'py>> {
    let (levels, pack_sizes) = (values(&levels, products.periods.len())?, values(&pack_sizes, levels.len())?);
    offers.map(py, &products, 1, |row, _, rollout| vec![rollout.order_for_service(levels[row], pack_sizes[row])])
}

#[pyfunction]
pub fn supply_expectations<'py>(
    py: Python<'py>,
    products: Products,
    offers: Offers,
    orders: Vector,
) -> PyResult<Output<'py>> {
    let (orders, width) = (values(&orders, products.periods.len())?, 7 * products.price.shape()[1]);
    offers.map(py, &products, width, |row, _, rollout| {
        rollout.expectations(orders[row]).into_iter().flatten().chain(std::iter::repeat(0.0)).take(width).collect()
    })
}
