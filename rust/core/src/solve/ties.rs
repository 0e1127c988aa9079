//! Deviations whose optimum lies where very many rows tie, as with ratings, capped hours or few distinct counts.
//!
//! BFGS creeps up to such a point, and a proof by cuts takes hundreds of passes. The method of multipliers
//! treats a tie of any size as one pool, so the table is handed to it, with its indicators as sparse columns.

use super::design::Design;
use super::job::{Job, Solution, Status};
use super::sparse::fit_from;
use crate::basis::Basis;
use crate::control::{Control, Error, Result};
use crate::linalg::scaled;
use crate::objective::{Loss, Penalty};
use crate::order::Distribution;
use crate::passes::Rows;
use crate::proof::Reader;
use crate::sparse::SparseTable;
use crate::table::Table;
use std::cell::OnceCell;

/// Smaller tables take the usual route in a few milliseconds, and end exactly on a vertex.
const LEAST_ROWS: usize = 100;

/// The sizes, against least squares, of the slopes that are tried on the probe.
const TRIALS: [f64; 2] = [0.1, 0.5];

/// A column is held as sparse if at most this share of a sample's values are not zero.
const SPARSE_SHARE: f64 = 0.3;

/// Steps after which the method of multipliers is no better a hope than the usual route.
const MOST_STEPS: usize = 200;

/// Whether the probe fares better with no slopes than with small ones in the direction of least squares.
///
/// Without ties, a small step that way would change the loss in proportion, and nearly always lower it.
pub fn are_likely(design: &Design, level: f64) -> bool {
    let (basis, probe) = (&design.basis, design.basis.samples.probe.view());
    let responses = Distribution::new(probe.y, probe.weights);
    let quantile = |share: f64| responses.quantile(1.0 - share * (1.0 - level));
    let is_heaped = [0.05, 0.2, 0.5].iter().any(|share| quantile(*share) == quantile(share + 0.3));
    if basis.given.shape().0 < LEAST_ROWS || !is_heaped {
        return false;
    }
    let (loss, totals, mass) = (Loss::Deviation { level }, OnceCell::new(), probe.census().mass);
    let (reader, fit) =
        (Reader::new(&probe, &basis.centre, mass, &totals, &loss), basis.whitening.times(&basis.factor.least_squares));
    let loss_at = |size: f64| reader.read(vec![scaled(size, &fit)]).map_or(f64::NAN, |it| it.support().loss().value());
    let flat = loss_at(0.0);
    TRIALS.iter().all(|size| flat < loss_at(*size))
}

/// The proven fit of `table`, which holds the rows of `basis`; `None` if this route does not reach one.
pub fn fit(table: &Table, basis: &Basis, level: f64, job: &Job, control: &Control) -> Result<Option<Solution>> {
    let probe = basis.samples.probe.view();
    let filled = |j: usize| probe.x.iter().skip(j).step_by(probe.width).filter(|value| **value != 0.0).count();
    let is_sparse = |j: &usize| !basis.is_copy() && filled(*j) as f64 <= SPARSE_SHARE * probe.len() as f64;
    let kept = (0..table.width).filter(|j| !basis.penalty.is_zero() || !basis.redundant.contains(j));
    let (sparse, dense): (Vec<usize>, Vec<usize>) = kept.partition(is_sparse);

    let (mut x, mut row_values) = (Vec::with_capacity(table.len() * dense.len()), vec![0.0; table.width]);
    let (mut starts, mut columns, mut values) = (vec![0], Vec::new(), Vec::new());
    for row in 0..table.len() {
        row_values.iter_mut().zip(table.row(row)).for_each(|(out, value)| *out = value);
        x.extend(dense.iter().map(|&j| row_values[j]));
        for (column, &j) in (0..).zip(&sparse).filter(|(_, j)| row_values[**j] != 0.0) {
            columns.push(column);
            values.push(row_values[j]);
        }
        starts.push(columns.len() as i64);
    }
    let split = SparseTable {
        dense: Table { x: &x, width: dense.len(), column_major: false, ..*table },
        starts: &starts,
        columns: &columns,
        values: &values,
        sparse_width: sparse.len(),
    };

    let order = [dense, sparse].concat();
    let ordered = |weights: &[f64]| order.iter().map(|&j| weights.get(j).copied().unwrap_or(0.0)).collect();
    let job = Job {
        losses: vec![Loss::Deviation { level }],
        penalty: Penalty { l1: ordered(&basis.penalty.l1), l2: ordered(&basis.penalty.l2) },
        max_iter: job.max_iter.min(MOST_STEPS),
        ..job.clone()
    };
    let mut path = match fit_from(&split, &job, control, true) {
        Err(Error::NotFinite) => return Ok(None),
        path => path?,
    };
    let solution = path.solutions.remove(0);
    let mut coef = vec![0.0; table.width + 1];
    [0].into_iter().chain(order.iter().map(|j| j + 1)).zip(&solution.coefs[0]).for_each(|(k, value)| coef[k] = *value);
    Ok((solution.status == Status::Optimal && path.redundant.is_empty())
        .then(|| Solution { coefs: vec![coef], ..solution }))
}
