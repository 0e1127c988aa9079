//! A row of wild values, such as a code for "missing", makes up nearly all the length of its columns, so
//! that they look alike. Whether they really are is for the ordinary rows to say.

use super::Factor;
use crate::dense;
use crate::linalg::Matrix;
use crate::order::Distribution;
use crate::table::OwnedTable;

/// A value this many robust spreads from its column's centre is wild. To pass for redundant, columns that are
/// clearly distinct in the ordinary rows need values ten times further out.
const WILD: f64 = 1e3;

/// The columns of `[1, x]` that the ordinary rows of `sample` show to be distinct, if those are more than
/// `factor` of all the rows kept. Otherwise none.
pub fn hidden_rank(factor: &Factor, sample: &OwnedTable, classes: &[Vec<usize>], centre: &[f64]) -> Vec<usize> {
    if factor.redundant().iter().all(|j| factor.sizes[j + 1] == 0.0) {
        return Vec::new();
    }
    let rows = || sample.x.chunks_exact(sample.width);
    let spread = |j: usize| Distribution::new(&rows().map(|row| row[j]).collect::<Vec<_>>(), None).spread();
    let limits: Vec<f64> = (0..sample.width).map(|j| WILD * spread(j)).collect();
    if limits.iter().zip(&factor.sizes[1..]).all(|(limit, size)| *limit == 0.0 || size <= limit) {
        return Vec::new();
    }
    let mut ordinary = Matrix::zeros(0, sample.width + 2);
    for (_, row) in rows().enumerate().filter(|(i, _)| sample.weights.get(*i) != Some(&0.0)) {
        let centred = || row.iter().zip(centre).map(|(value, centre)| value - centre);
        if centred().zip(&limits).all(|(value, limit)| value.abs() <= *limit) {
            ordinary.push([1.0].into_iter().chain(centred()).chain([0.0]));
        }
    }
    if ordinary.rows == 0 {
        return Vec::new();
    }
    let Factor { mut kept, nearly_redundant, .. } =
        Factor::from_triangle(dense::triangle_of(&ordinary), classes, centre, &[]);
    kept.retain(|j| !nearly_redundant.contains(j));
    if kept.len() > factor.kept.len() { kept } else { Vec::new() }
}
