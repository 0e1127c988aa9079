//! The curvature of a deviation, measured on the rows of its tail.
//!
//! Whitening suits all rows alike, but on real tables the tail has its own mix of labels, each with its own spread.

use super::search::Search;
use crate::linalg::{Matrix, axpy};
use crate::objective::Loss;
use crate::parallel::blocks;
use crate::table::BLOCK;

/// Pairs of rows for each column. With fewer than the least, whitening alone is the better guess.
const LEAST_PAIRS: usize = 30;
const MOST_PAIRS: usize = 400;

/// Multiplications that the pairs may cost, for each number in the table. That takes about as long as a pass.
const BUDGET: usize = 6;

/// The share of the even guess that is added, for columns that have no row in the tail.
const EVEN_SHARE: f64 = 0.05;

/// Ties are given this many times the even guess's curvature at most.
const STIFFEST: f64 = 30.0;

/// The loss's curvature at the latest visit, in the search's variables; `None` if it cannot be had cheaply.
pub fn measured(search: &Search) -> Option<Matrix> {
    let Loss::Deviation { level } = *search.reader().loss() else { return None };
    let reading = Some(&search.latest().1).filter(|reading| reading.binned.is_none())?;
    let ((table, ranking), len) = (search.reader().ranked(reading)?, search.reader().rows().shape().0);
    let count = (BUDGET * len / table.width.max(1)).min(MOST_PAIRS * table.width).min(ranking.tail_len());
    if count < LEAST_PAIRS * table.width.max(1) {
        return None;
    }
    let excess = search.design.mean_excess(level);
    let pairs = ranking.curvature_pairs(count, excess / STIFFEST);
    let mut gram = Matrix::zeros(table.width + 1, table.width + 1);
    let mut differences = Matrix::zeros(BLOCK, table.width + 1);
    for block in blocks(0..pairs.len(), BLOCK) {
        for (k, pair) in pairs[block.clone()].iter().enumerate() {
            let (root, values) = (pair.weight.sqrt(), table.row(pair.rows[0]).zip(table.row(pair.rows[1])));
            differences[k][1..].iter_mut().zip(values).for_each(|(out, (a, b))| *out = root * (a - b));
        }
        gram.add_product(differences.top(block.len()).transpose(), differences.top(block.len()));
    }
    let map = search.coordinates.map.view();
    let mut curvature = Matrix::product(map.transpose(), Matrix::product(gram.view(), map).view());
    axpy(EVEN_SHARE / excess, &Matrix::diagonal(&vec![1.0; curvature.rows]).data, &mut curvature.data);
    Some(curvature)
}
