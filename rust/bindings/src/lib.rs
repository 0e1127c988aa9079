//! `fractile._core`: check the arrays, release the GIL, call the core. `_core.pyi` documents it.

mod arrays;
mod convex;
mod filters;
mod influence;
mod linear;
mod location_scale;
mod refunds;
mod samples;
mod signals;
mod stock;
mod supply;
mod workbook;

use pyo3::prelude::*;

#[pyfunction]
fn set_serial(serial: bool) -> bool {
    fractile_core::parallel::set_serial(serial)
}

#[pymodule]
mod _core {
    #[pymodule_export]
    use super::{
        convex::{fit_convex, fit_partitioned, fit_sparse, serve},
        filters::{one_step, running_sums},
        influence::{column_sums, dense_gram, fitted, hidden_effects, squared_lengths, tally},
        location_scale::fit_location_scale,
        refunds::net_refunds,
        samples::{checksum, grams, inverses, linear, most_violated_sets, product_limit, tails, triangle},
        set_serial,
        stock::{expected_leftovers, plan_stock, value_orders},
        supply::{supply_expectations, supply_orders, supply_rules, supply_service_orders},
        workbook::Workbook,
    };
}
