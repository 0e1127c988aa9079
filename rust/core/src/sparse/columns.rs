//! Which of the user's sparse columns are redundant, and the rows of a fit without them.
//!
//! Each slope's penalty becomes one more row, whose residual is minus that slope, suitably scaled. So does each limit
//! of a constraint, whose residual is the room that is left.

use super::{Interval, SparseRows, SparseTable, factor_gram};
use crate::constraints::Constraint;
use crate::control::{Control, Result, require_finite};
use crate::factor::sparse::Cholesky;
use crate::linalg::{Matrix, axpy, largest, moved};
use crate::objective::Penalty;
use crate::order::median;
use crate::table::{arbitrary, spread_indices};

/// Below this share of its diagonal, a pivot of the Gram matrix has too few digits to say what its column adds.
const DOUBTFUL_PIVOT: f64 = 1e-8;

/// A column is redundant if others give it to this share of its size, as among dense columns.
pub const REDUNDANT: f64 = 1.0 / crate::factor::REDUNDANT;

/// Doubtful columns that are not redundant join the dense ones, where a QR can tell. This many may, in all.
const MOST_MADE_DENSE: usize = 100;

/// A penalty's row has at least this share of its column's mean square, so that the column is never doubtful.
const LIGHTEST_PENALTY: f64 = 100.0 * DOUBTFUL_PIVOT;

/// A constraint's row has this share of its columns' mean square, so that it adds little to the curvature of the data.
const CONSTRAINT_WEIGHT: f64 = 0.1;

/// What is known of one of the user's columns.
#[derive(Clone, Copy, Default)]
pub struct Column {
    /// A typical value of a dense column, and zero for a sparse one.
    pub centre: f64,
    /// The mean distance from the centre, and the mean of its square.
    mean_size: f64,
    pub mean_square: f64,
}

impl Column {
    #[inline(always)]
    fn add(&mut self, value: f64, share: f64) {
        let distance = (value - self.centre).abs();
        self.mean_size += share * distance;
        self.mean_square += share * distance * distance;
    }
}

/// What a row of the penalty stands for, by its place among the user's columns or constraints.
#[derive(Clone, Copy, PartialEq)]
pub enum Source {
    Slope(usize),
    Constraint(usize),
}

/// The row of one slope's penalty, or of one limit of a constraint.
#[derive(Clone, Copy)]
pub struct PenaltyRow {
    pub source: Source,
    /// The factor on the slope or the constraint. It gives the row the size of its columns' values, where they are not at
    /// their centres.
    size: f64,
    pub response: f64,
    pub weight: f64,
    /// The penalty is the weight times this loss of the row's residual. It is infinite where a constraint is broken.
    pub loss: Interval,
}

impl PenaltyRow {
    /// Whether this is a limit on one side only, whose score is zero unless it binds.
    pub fn is_one_sided(&self) -> bool {
        self.loss.low.is_infinite() != self.loss.high.is_infinite()
    }
}

/// The rows that have weight, and their columns.
pub struct Survey<'a> {
    table: &'a SparseTable<'a>,
    constraints: &'a [Constraint],
    /// Each distinct row, with its share of the weight.
    pub rows: Vec<(usize, f64)>,
    pub columns: Vec<Column>,
    pub penalty_rows: Vec<PenaltyRow>,
}

/// The rows of a fit, with the user's own values: the data, and then the penalty.
pub struct Selection {
    /// The sparse columns alone, and the factor of their Gram matrix.
    pub sparse: SparseRows,
    pub factor: Cholesky,
    /// The intercept and the dense columns.
    pub dense: Matrix,
    /// For each sparse column and then each dense one, its place among the user's coefficients.
    pub places: Vec<usize>,
    /// False if columns were left out that are not known to be redundant.
    pub is_whole: bool,
}

impl<'a> Survey<'a> {
    /// `mass` is the total weight, and `spread` that of the response.
    pub fn new(table: &'a SparseTable<'a>, penalty: &'a Penalty, mass: f64, spread: f64) -> Result<Self> {
        let mut rows = table.distinct_rows();
        rows.iter_mut().for_each(|(_, weight)| *weight /= mass);
        rows.retain(|(_, share)| *share > 0.0);
        let mut columns = vec![Column::default(); table.width()];
        let (dense, sparse) = columns.split_at_mut(table.dense.width);
        let sample = table.dense.gather(spread_indices(rows.len(), 63).map(|k| rows[k].0));
        for (j, column) in dense.iter_mut().enumerate() {
            column.centre = median(&mut Vec::from_iter(sample.x.iter().skip(j).step_by(sample.width).copied()));
        }
        for &(row, share) in &rows {
            dense.iter_mut().zip(table.dense.row(row)).for_each(|(column, value)| column.add(value, share));
            table.entries(row).for_each(|(j, value)| sparse[j].add(value, share));
        }
        // A column whose squares vanish would pass for one of zeros.
        let check = |column: &Column| if column.mean_size > 0.0 { column.mean_square.ln() } else { column.mean_size };
        require_finite(&columns.iter().map(check).collect::<Vec<_>>())?;

        // A constant column that is constrained still needs a slope, and so is given a size.
        let constraints = &penalty.constraints.list[..];
        for &(j, _) in constraints.iter().flat_map(|constraint| &constraint.entries) {
            if columns[j].mean_size == 0.0 {
                (columns[j].mean_size, columns[j].mean_square) = (spread, spread * spread);
            }
        }

        let penalty_row = |(column, known): (usize, &Column)| {
            let size = known.mean_square / known.mean_size;
            let (lasso, ridge) = (penalty.l1[column] / size, penalty.l2[column] / size / size);
            // With this weight its scores are of size one, like those of the data.
            let weight = (lasso + ridge * spread).max(LIGHTEST_PENALTY * known.mean_size / size);
            let loss = Interval { low: -lasso / weight, high: lasso / weight, curvature: ridge / weight };
            let row = PenaltyRow { source: Source::Slope(column), size, response: 0.0, weight, loss };
            (known.mean_size > 0.0 && lasso + ridge > 0.0).then_some(row)
        };
        let mut penalty_rows: Vec<PenaltyRow> = columns.iter().enumerate().filter_map(penalty_row).collect();
        let sizes: Vec<f64> = columns.iter().map(|known| known.mean_square / known.mean_size).collect();
        for (k, constraint) in constraints.iter().enumerate() {
            let (source, size) = (Source::Constraint(k), constraint.sensitivity(&sizes).recip());
            let weight_for = |&(j, _): &(usize, f64)| {
                let of_penalty = penalty_row((j, &columns[j])).map_or(0.0, |row| row.weight);
                CONSTRAINT_WEIGHT * columns[j].mean_size / sizes[j] + of_penalty
            };
            let weight = constraint.entries.iter().map(weight_for).fold(0.0, f64::max);
            // A score has the sign of the residual, which is the opposite of the multiplier's.
            let reach = |sign: f64| if sign == 0.0 { 0.0 } else { -sign * f64::INFINITY };
            penalty_rows.extend(constraint.sides().map(|(limit, least, most)| {
                let loss = Interval { low: reach(most), high: reach(least), curvature: 0.0 };
                PenaltyRow { source, size, response: size * limit, weight, loss }
            }));
        }
        Ok(Self { table, constraints, rows, columns, penalty_rows })
    }

    /// The entries of a row of the penalty in the columns that have `places`, by those places.
    fn entries(&self, row: &PenaltyRow, places: &[Option<usize>]) -> impl Iterator<Item = (usize, f64)> {
        let (of_slope, of_constraint) = match row.source {
            Source::Slope(j) => (Some((j, 1.0)), &[][..]),
            Source::Constraint(k) => (None, &self.constraints[k].entries[..]),
        };
        let entries = of_slope.into_iter().chain(of_constraint.iter().copied());
        entries.filter_map(|(j, factor)| Some((places[j]?, row.size * factor)))
    }

    /// Leave out sparse columns until the others, with the intercept, are clearly independent.
    pub fn select(&self, control: &Control) -> Result<Selection> {
        let dense_width = self.table.dense.width;
        let mut sparse: Vec<usize> = (dense_width..self.table.width()).collect();
        sparse.retain(|&j| self.columns[j].mean_size > 0.0);
        let (mut made_dense, mut is_whole) = (Vec::new(), true);
        loop {
            // A fit that is out of time still needs its columns, so only an interruption ends this.
            control.may_continue()?;
            let rows = self.sparse_rows(&sparse);
            let factor = factor_gram(&rows, &vec![0.0; sparse.len()], DOUBTFUL_PIVOT, None)?;
            let mut doubtful = factor.left_out();
            if doubtful.is_empty() {
                let ones: Vec<f64> = (0..rows.len()).map(|row| f64::from(u8::from(row < self.rows.len()))).collect();
                doubtful.extend(self.last_that_makes(&ones, &rows, &factor, &sparse));
            } else if !self.are_redundant(&doubtful, &rows, &factor, &sparse) {
                if made_dense.len() + doubtful.len() <= MOST_MADE_DENSE {
                    made_dense.extend(doubtful.iter().map(|&k| sparse[k]));
                } else {
                    is_whole = false;
                }
            }
            if doubtful.is_empty() {
                made_dense.sort_unstable();
                let dense = self.dense_rows(&made_dense);
                let slopes = |columns: Vec<usize>| columns.into_iter().map(|j| j + 1);
                let places = slopes(sparse).chain(0..=dense_width).chain(slopes(made_dense)).collect();
                return Ok(Selection { sparse: rows, factor, dense, places, is_whole });
            }
            sparse = (0..sparse.len()).filter(|k| doubtful.binary_search(k).is_err()).map(|k| sparse[k]).collect();
        }
    }

    /// For each of the user's columns, its place among the `chosen`.
    fn places_among(&self, chosen: &[usize]) -> Vec<Option<usize>> {
        let mut places = vec![None; self.columns.len()];
        chosen.iter().enumerate().for_each(|(place, &j)| places[j] = Some(place));
        places
    }

    fn sparse_rows(&self, chosen: &[usize]) -> SparseRows {
        let (places, first) = (self.places_among(chosen), self.table.dense.width);
        let mut out = SparseRows::new(chosen.len(), 0, self.rows.len() + self.penalty_rows.len());
        for &(row, share) in &self.rows {
            out.push(self.table.entries(row).filter_map(|(j, value)| Some((places[first + j]?, value))), [], share);
        }
        for penalty in &self.penalty_rows {
            out.push(self.entries(penalty, &places), [], penalty.weight);
        }
        out
    }

    fn dense_rows(&self, made_dense: &[usize]) -> Matrix {
        let first = self.table.dense.width;
        let places = self.places_among(&(0..first).chain(made_dense.iter().copied()).collect::<Vec<_>>());
        let mut out = Matrix::zeros(self.rows.len() + self.penalty_rows.len(), 1 + first + made_dense.len());
        for (k, &(row, _)) in self.rows.iter().enumerate() {
            let (intercept, values) = out[k].split_at_mut(1);
            intercept[0] = 1.0;
            values.iter_mut().zip(self.table.dense.row(row)).for_each(|(out, value)| *out = value);
            for (j, value) in self.table.entries(row).filter(|_| !made_dense.is_empty()) {
                places[first + j].into_iter().for_each(|place| values[place] = value);
            }
        }
        for (k, penalty) in self.penalty_rows.iter().enumerate() {
            self.entries(penalty, &places).for_each(|(place, value)| out[self.rows.len() + k][1 + place] = value);
        }
        out
    }

    /// Whether the other columns give an arbitrary mixture of the `doubtful` ones, and so each of them.
    fn are_redundant(&self, doubtful: &[usize], rows: &SparseRows, factor: &Cholesky, sparse: &[usize]) -> bool {
        let mut mixture = vec![0.0; sparse.len()];
        for &k in doubtful {
            let column = &self.columns[sparse[k]];
            mixture[k] = arbitrary(k) * column.mean_size / column.mean_square;
        }
        exact_combination(&rows.times(&mixture), rows, factor).is_some()
    }

    /// If the columns add up to `target`, as a full set of indicators does to the intercept, the last of them.
    fn last_that_makes(&self, target: &[f64], rows: &SparseRows, factor: &Cholesky, sparse: &[usize]) -> Option<usize> {
        let coef = exact_combination(target, rows, factor)?;
        let part = |k: usize| coef[k].abs() * self.columns[sparse[k]].mean_square / self.columns[sparse[k]].mean_size;
        let greatest = (0..sparse.len()).map(part).fold(0.0, f64::max);
        // One with a small part would leave the others nearly dependent.
        (0..sparse.len()).rfind(|&k| part(k) >= 0.1 * greatest)
    }
}

/// The coefficients that give `target` in every row, if there are any.
fn exact_combination(target: &[f64], rows: &SparseRows, factor: &Cholesky) -> Option<Vec<f64>> {
    let (mut coef, mut residuals, mut miss) = (vec![0.0; rows.width()], target.to_vec(), f64::INFINITY);
    // Each refinement regains digits that the Gram matrix lost. One that does not has met a true residual.
    while miss > REDUNDANT * largest(target) {
        axpy(1.0, &factor.solve(&rows.pull(&residuals)), &mut coef);
        residuals = moved(target, -1.0, &rows.times(&coef));
        if largest(&residuals) > 0.1 * miss.min(largest(target)) {
            return None;
        }
        miss = largest(&residuals);
    }
    Some(coef)
}
