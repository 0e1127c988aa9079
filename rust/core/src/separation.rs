//! The separation step of delayed constraint generation for superquantile regression.

use crate::linalg::Matrix;
use crate::order::descending;
use crate::table::Table;

/// For each threshold, the weighted sums of `[1, x, y]` over the rows whose residual exceeds it.
///
/// Those rows are the most violated set of that threshold's constraints. One sort and a running
/// sum give all of the sets at once.
pub fn most_violated_sets(table: &Table, residuals: &[f64], thresholds: &[f64]) -> Matrix {
    let mut sums = Matrix::zeros(thresholds.len(), table.width + 2);
    let mut running = vec![0.0; table.width + 2];
    let mut rows = descending(residuals).into_iter().map(|row| row as usize).peekable();
    for k in descending(thresholds).into_iter().map(|k| k as usize) {
        while let Some(row) = rows.next_if(|&row| residuals[row] > thresholds[k]) {
            let values = [1.0].into_iter().chain(table.row(row)).chain([table.y[row]]);
            running.iter_mut().zip(values).for_each(|(sum, value)| *sum += table.weight(row) * value);
        }
        sums[k].copy_from_slice(&running);
    }
    sums
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_set_holds_the_rows_strictly_above_its_threshold() {
        let table = Table { x: &[1.0, 2.0, 4.0], width: 1, column_major: false, y: &[3.0, 9.0, 5.0], weights: None };
        let sums = most_violated_sets(&table, &[0.0, 2.0, 1.0], &[0.0, 5.0, 1.5]);
        assert_eq!(sums.data, [2.0, 6.0, 14.0, 0.0, 0.0, 0.0, 1.0, 2.0, 9.0]);
    }
}
