//! A factorisation of a design that reveals its rank, and the change of variables that whitens it.
//!
//! A design has the columns `[1, x, y]`. Library routines that reveal rank keep the *largest* columns,
//! whereas users expect the *later* of two equal columns to be the redundant one. So the library
//! reduces the rows to a triangle, and the columns of that are tried in the user's order.

pub mod sparse;
pub mod wild;

use crate::dense;
use crate::linalg::{Matrix, dot};

/// Up to this condition a Gram matrix, which squares it, keeps half its digits. Nor can a redundant
/// column pass for less: rounding errors of 1e-13 would give it a condition of 3e6.
pub const WELL_CONDITIONED: f64 = 1e4;

/// A column beyond this condition waits until the others have been tried, as one of them may add the
/// same direction with smaller slopes. If it is still needed then, it is nearly redundant.
pub const NEARLY_REDUNDANT: f64 = 1e6;

/// A column beyond this condition is redundant: slopes that used it would leave predictions six digits.
pub const REDUNDANT: f64 = 1e10;

/// A column that is known to be distinct stays up to this condition, where a QR still gives its direction to 1%.
const DISTINGUISHABLE: f64 = 1e14;

/// Storing a value, and the few operations that computed it, can move it by this share of its size.
pub const DATA_ROUNDING: f64 = 4.0 * f64::EPSILON;

/// A column's *condition* is the length of the coefficients, on columns scaled to length one, that
/// combine it with the earlier ones into a new direction of length one.
#[derive(Clone, Debug)]
pub struct Factor {
    /// The columns of `[1, x]` that are not redundant, in the order of the whitened variables.
    pub kept: Vec<usize>,
    /// Those of them whose condition is beyond `NEARLY_REDUNDANT`.
    pub nearly_redundant: Vec<usize>,
    /// From the coefficients of the kept columns to the whitened variables.
    pub triangle: Matrix,
    /// From the whitened variables to the coefficients of all columns.
    pub whitening: Matrix,
    /// The least-squares fit of `y`, in whitened variables.
    pub least_squares: Vec<f64>,
    /// The length of each column of `[1, x]`.
    pub sizes: Vec<f64>,
    /// The largest condition of a kept column.
    pub condition: f64,
}

impl Factor {
    /// The quick way, by Cholesky. `None` unless the columns in `order` are all well conditioned.
    pub fn from_gram(gram: &Matrix, order: &[usize]) -> Option<Self> {
        let response = gram.rows - 1;
        // Nearer to underflow, the squares that make up the matrix would have lost digits.
        if order.iter().any(|&j| gram[j][j] < f64::MIN_POSITIVE.sqrt()) {
            return None;
        }
        let data = order.iter().flat_map(|&i| order.iter().map(move |&j| gram[i][j])).collect();
        let triangle = dense::cholesky(Matrix { rows: order.len(), cols: order.len(), data })?;
        let sizes = (0..response).map(|j| gram[j][j].sqrt()).collect();
        let mut factor = Self::new(order.to_vec(), triangle, sizes);
        factor.least_squares = factor.whitening.transpose_times(&gram[response][..response]);
        (factor.condition <= WELL_CONDITIONED).then_some(factor)
    }

    /// The sure way, from the triangle of a QR of the design, with columns that had `centre` subtracted.
    ///
    /// Each of the `classes` of columns is finished before the next is tried. The `distinct` ones are known
    /// not to be redundant, whatever their condition suggests.
    pub fn from_triangle(design: Matrix, classes: &[Vec<usize>], centre: &[f64], distinct: &[usize]) -> Self {
        let length_of_ones = dense::length(&design.column(0));
        let errors = centre.iter().map(|centre| DATA_ROUNDING * centre.abs() * length_of_ones);
        Self::from_uncertain_triangle(design, classes, &[0.0].into_iter().chain(errors).collect::<Vec<_>>(), distinct)
    }

    /// As `from_triangle`, for columns that are each in doubt by a length of `errors`.
    pub fn from_uncertain_triangle(
        mut design: Matrix,
        classes: &[Vec<usize>],
        errors: &[f64],
        distinct: &[usize],
    ) -> Self {
        let response = design.cols - 1;
        let sizes: Vec<f64> = (0..response).map(|j| dense::length(&design.column(j))).collect();
        for row in design.data.chunks_exact_mut(response + 1) {
            row.iter_mut().zip(&sizes).filter(|(_, size)| **size > 0.0).for_each(|(entry, size)| *entry /= size);
        }
        let errors = errors.iter().zip(&sizes).map(|(error, size)| error / size).collect();
        let mut selection = Selection { design, errors, kept: Vec::new(), triangle: Matrix::zeros(response, response) };
        let mut nearly_redundant = Vec::new();
        for class in classes {
            let waiting: Vec<usize> = class.iter().copied().filter(|&j| !selection.keep(j, NEARLY_REDUNDANT)).collect();
            let limit = |j: usize| if distinct.contains(&j) { DISTINGUISHABLE } else { REDUNDANT };
            nearly_redundant.extend(waiting.into_iter().filter(|&j| selection.keep(j, limit(j))));
        }
        let Selection { design, kept, .. } = selection;
        let rank = kept.len();
        let data = (0..rank * rank).map(|k| (k / rank, kept[k % rank])).map(|(i, j)| design[i][j] * sizes[j]).collect();
        let least_squares = design.column(response)[..rank].to_vec();
        Self { nearly_redundant, least_squares, ..Self::new(kept, Matrix { rows: rank, cols: rank, data }, sizes) }
    }

    fn new(kept: Vec<usize>, triangle: Matrix, sizes: Vec<f64>) -> Self {
        let inverse = dense::invert_triangle(&triangle);
        let mut whitening = Matrix::zeros(sizes.len(), kept.len());
        kept.iter().enumerate().for_each(|(k, &j)| whitening[j].copy_from_slice(&inverse[k]));
        let condition = amplification(&whitening, &sizes);
        Self { kept, nearly_redundant: Vec::new(), triangle, whitening, least_squares: Vec::new(), sizes, condition }
    }

    /// The same factor for a table of `width` columns, of which these `columns` of `x` are the ones that it is of.
    pub fn among(&self, columns: &[usize], width: usize) -> Self {
        let place = |k: usize| if k == 0 { 0 } else { columns[k - 1] + 1 };
        let (mut whitening, mut sizes) = (Matrix::zeros(width + 1, self.kept.len()), vec![0.0; width + 1]);
        for (k, size) in self.sizes.iter().enumerate() {
            whitening[place(k)].copy_from_slice(&self.whitening[k]);
            sizes[place(k)] = *size;
        }
        let places = |list: &[usize]| list.iter().map(|&k| place(k)).collect();
        Self {
            kept: places(&self.kept),
            nearly_redundant: places(&self.nearly_redundant),
            whitening,
            sizes,
            ..self.clone()
        }
    }

    /// The columns of `x`, counted from zero, that were not kept.
    pub fn redundant(&self) -> Vec<usize> {
        let mut used = vec![false; self.sizes.len()];
        self.kept.iter().for_each(|&j| used[j] = true);
        (0..used.len() - 1).filter(|j| !used[j + 1]).collect()
    }

    /// The condition of the columns as they were before `centre` was subtracted.
    pub fn uncentred_condition(&self, centre: &[f64]) -> f64 {
        let mut sizes = self.sizes.clone();
        sizes[1..].iter_mut().zip(centre).for_each(|(size, centre)| *size += centre.abs() * self.sizes[0]);
        amplification(&self.whitening, &sizes)
    }

    /// The row's leverage per unit of weight: the squared length of `[1, x]` once it is whitened.
    pub fn leverage(&self, row: &[f64]) -> f64 {
        let whitened = self.whitening.transpose_times(row);
        dot(&whitened, &whitened)
    }
}

/// The longest of the whitening's columns, with each entry multiplied by the size of its data.
fn amplification(whitening: &Matrix, sizes: &[f64]) -> f64 {
    let mut squares = vec![0.0; whitening.cols];
    for (j, size) in sizes.iter().enumerate() {
        squares.iter_mut().zip(&whitening[j]).for_each(|(square, entry)| *square += (size * entry).powi(2));
    }
    squares.into_iter().max_by(|a, b| a.abs().total_cmp(&b.abs())).map_or(1.0, f64::sqrt)
}

/// Columns being chosen one at a time.
struct Selection {
    /// Columns of length one, rotated so that those kept so far form a triangle.
    design: Matrix,
    /// The share of each column that may be rounding error.
    errors: Vec<f64>,
    kept: Vec<usize>,
    /// The kept columns side by side.
    triangle: Matrix,
}

impl Selection {
    /// Keep the column if its condition is within `limit`, and what it adds is more than the data's rounding.
    fn keep(&mut self, column: usize, limit: f64) -> bool {
        let (rank, mut entries) = (self.kept.len(), self.design.column(column));
        let (combination, new_part) = entries.split_at_mut(rank);
        let new_part = dense::length(new_part);
        dense::solve_triangle(&self.triangle, combination);
        let coarseness = self.kept.iter().zip(&*combination).map(|(&j, factor)| factor.abs() * self.errors[j]);
        let rounding = self.errors[column] + coarseness.sum::<f64>();
        let is_new = new_part * limit > dense::length(combination).hypot(1.0) && new_part > rounding;
        if is_new {
            dense::clear_below(&mut self.design, rank, column);
            if self.design[rank][column] < 0.0 {
                self.design[rank].iter_mut().for_each(|entry| *entry = -*entry);
            }
            (0..=rank).for_each(|i| self.triangle[i][rank] = self.design[i][column]);
            self.kept.push(column);
        }
        is_new
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linalg::{moved, norm};

    /// The design `[1, columns(t), t]` for `t` from 0 to 49.
    fn design<const WIDTH: usize>(columns: impl Fn(f64) -> [f64; WIDTH]) -> Matrix {
        let mut rows = Matrix::zeros(0, WIDTH + 2);
        (0..50).map(f64::from).for_each(|t| rows.push([1.0].into_iter().chain(columns(t)).chain([t])));
        rows
    }

    fn factorise(rows: &Matrix) -> Factor {
        Factor::from_triangle(dense::triangle_of(rows), &[(0..rows.cols - 1).collect()], &vec![0.0; rows.cols - 2], &[])
    }

    #[test]
    fn the_later_of_dependent_columns_is_redundant_whatever_their_sizes() {
        let factor = factorise(&design(|t| [1e-9 * t, t.sin(), 0.0, 1e9 * (t + t.sin()), 7.0, t.cos()]));
        assert_eq!(factor.redundant(), [2, 3, 4]);
        let coefs = factor.whitening.times(&factor.least_squares);
        assert!((coefs[1] / 1e9 - 1.0).abs() < 1e-13 && coefs[3..6] == [0.0; 3]);
    }

    #[test]
    fn whitened_columns_are_orthonormal() {
        let rows = design(|t| [t, t * t, 3.0 - t, t * t * t]);
        let mut whitening = factorise(&rows).whitening;
        whitening.push([0.0; 4]);
        let whitened = Matrix::product(rows.view(), whitening.view());
        let gram = Matrix::product(whitened.view().transpose(), whitened.view());
        assert!(norm(&moved(&gram.data, -1.0, &Matrix::diagonal(&[1.0; 4]).data)) < 1e-13);
    }

    #[test]
    fn a_near_copy_is_kept_unless_a_later_column_says_the_same_more_clearly() {
        let alone = factorise(&design(|t| [t.cos(), t.cos() + 1e-8 * t.sin()]));
        assert_eq!((alone.redundant(), alone.nearly_redundant), (vec![], vec![2]));
        let replaced = factorise(&design(|t| [t.cos(), t.cos() + 1e-8 * t.sin(), t.sin()]));
        assert_eq!((replaced.redundant(), replaced.nearly_redundant), (vec![1], vec![]));
    }

    #[test]
    fn a_gram_matrix_is_trusted_only_for_well_conditioned_columns() {
        let quick =
            |rows: Matrix| Factor::from_gram(&Matrix::product(rows.view().transpose(), rows.view()), &[0, 1, 2]);
        assert!(quick(design(|t| [t.cos(), t.sin()])).is_some());
        assert!(quick(design(|t| [t.cos(), t.cos() + 1e-5 * t.sin()])).is_none());
        assert!(quick(design(|t| [t.cos(), 0.1 - 0.7 * t.cos()])).is_none());
    }
}
