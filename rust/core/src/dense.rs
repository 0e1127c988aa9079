//! faer's dense factorisations. Each runs on the calling thread.

use crate::linalg::Matrix;
use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::llt::factor as llt;
use faer::linalg::jacobi::JacobiRotation;
use faer::linalg::lu::partial_pivoting as lu;
use faer::linalg::matmul::triangular::{self, BlockStructure};
use faer::linalg::qr::no_pivoting::factor as qr;
use faer::linalg::{triangular_inverse, triangular_solve};
use faer::{Accum, ColRef, Mat, MatMut, MatRef, Par};

fn view(matrix: &Matrix) -> MatRef<'_, f64> {
    MatRef::from_row_major_slice(&matrix.data, matrix.rows, matrix.cols)
}

fn view_mut(matrix: &mut Matrix) -> MatMut<'_, f64> {
    MatMut::from_row_major_slice_mut(&mut matrix.data, matrix.rows, matrix.cols)
}

/// The Euclidean length, also of entries whose squares would overflow or vanish.
pub fn length(values: &[f64]) -> f64 {
    ColRef::from_slice(values).norm_l2()
}

/// The square upper triangle `R` of Householder's QR of `rows`, so that `R'R = rows' rows`.
pub fn triangle_of(rows: &Matrix) -> Matrix {
    let (height, size) = (rows.rows, rows.cols);
    let (mut work, steps) = (view(rows).to_owned(), height.min(size));
    let block = qr::recommended_block_size::<f64>(height, size);
    let scratch = qr::qr_in_place_scratch::<f64>(height, size, block, Par::Seq, Default::default());
    let (mut reflections, mut scratch) = (Mat::zeros(block, steps), MemBuffer::new(scratch));
    // faer passes over a column with nothing new. The triangle then has a zero there, and is still valid.
    qr::qr_in_place(work.as_mut(), reflections.as_mut(), Par::Seq, MemStack::new(&mut scratch), Default::default());
    let mut triangle = Matrix::zeros(size, size);
    view_mut(&mut triangle).subrows_mut(0, steps).copy_from_triangular_upper(work.subrows(0, steps));
    triangle
}

/// The upper triangle `R` with `R'R = matrix`; `None` unless the matrix is positive definite.
pub fn cholesky(mut matrix: Matrix) -> Option<Matrix> {
    let size = matrix.rows;
    let mut scratch = MemBuffer::new(llt::cholesky_in_place_scratch::<f64>(size, Par::Seq, Default::default()));
    let (lower, stack) = (view_mut(&mut matrix).transpose_mut(), MemStack::new(&mut scratch));
    llt::cholesky_in_place(lower, Default::default(), Par::Seq, stack, Default::default()).ok()?;
    (0..size).for_each(|i| matrix[i][..i].fill(0.0));
    Some(matrix)
}

pub fn invert_triangle(upper: &Matrix) -> Matrix {
    let mut inverse = Matrix::zeros(upper.rows, upper.rows);
    triangular_inverse::invert_upper_triangular(view_mut(&mut inverse), view(upper), Par::Seq);
    inverse
}

/// Solve `R x = values` in place, where `R` is the corner of `upper` with as many rows as there are values.
pub fn solve_triangle(upper: &Matrix, values: &mut [f64]) {
    let size = values.len();
    let values = MatMut::from_column_major_slice_mut(values, size, 1);
    triangular_solve::solve_upper_triangular_in_place(view(upper).submatrix(0, 0, size, size), values, Par::Seq);
}

/// The solution of `matrix x = values`; `None` unless the matrix is positive definite.
pub fn solve_definite(matrix: Matrix, mut values: Vec<f64>) -> Option<Vec<f64>> {
    solve_factored(&cholesky(matrix)?, &mut values);
    Some(values)
}

/// Solve `R'R x = values` in place, where `R` is `upper`.
pub fn solve_factored(upper: &Matrix, values: &mut [f64]) {
    let column = MatMut::from_column_major_slice_mut(values, upper.rows, 1);
    triangular_solve::solve_lower_triangular_in_place(view(upper).transpose(), column, Par::Seq);
    solve_triangle(upper, values);
}

/// Add `rows' rows` to the upper triangle of `gram`, which is half the work of a full product.
pub fn add_upper_gram(gram: &mut Matrix, rows: &[f64]) {
    let rows = MatRef::from_row_major_slice(rows, rows.len() / gram.cols.max(1), gram.cols);
    let (lower, whole) = (view_mut(gram).transpose_mut(), BlockStructure::Rectangular);
    let part = BlockStructure::TriangularLower;
    triangular::matmul(lower, part, Accum::Add, rows.transpose(), whole, rows, whole, 1.0, Par::Seq);
}

/// The inverse of a square matrix, by LU with partial pivoting; `None` when it is singular.
pub fn inverse(matrix: &Matrix) -> Option<Matrix> {
    let size = matrix.rows;
    let scratch = lu::factor::lu_in_place_scratch::<usize, f64>(size, size, Par::Seq, Default::default());
    let mut scratch = MemBuffer::new(scratch.or(lu::inverse::inverse_scratch::<usize, f64>(size, Par::Seq)));
    let stack = MemStack::new(&mut scratch);
    let (mut factors, mut order, mut places) = (view(matrix).to_owned(), vec![0usize; size], vec![0; size]);
    let (_, pivots) =
        lu::factor::lu_in_place(factors.as_mut(), &mut order, &mut places, Par::Seq, stack, Default::default());
    let mut inverse = Matrix::zeros(size, size);
    lu::inverse::inverse(view_mut(&mut inverse), factors.as_ref(), factors.as_ref(), pivots, Par::Seq, stack);
    inverse.data.iter().all(|entry| entry.is_finite()).then_some(inverse)
}

/// Rotate the rows below `top` into it until they are zero in `column`. This leaves `matrix' matrix` as it is.
pub fn clear_below(matrix: &mut Matrix, top: usize, column: usize) {
    for row in top + 1..matrix.rows {
        if matrix[row][column] != 0.0 {
            let rotation = JacobiRotation::make_givens(matrix[top][column], matrix[row][column]);
            rotation.apply_on_the_left_in_place(view_mut(matrix).two_rows_mut(top, row));
            matrix[row][column] = 0.0;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linalg::{moved, norm};

    fn gram(matrix: &Matrix) -> Vec<f64> {
        Matrix::product(matrix.view().transpose(), matrix.view()).data
    }

    #[test]
    fn an_inverse_that_needs_pivoting_undoes_its_matrix() {
        let matrix = Matrix { rows: 3, cols: 3, data: vec![0.0, 2.0, 1.0, 1.0, 0.0, 3.0, 4.0, 1.0, 0.0] };
        let product = Matrix::product(matrix.view(), inverse(&matrix).unwrap().view());
        assert!(norm(&moved(&product.data, -1.0, &Matrix::diagonal(&[1.0; 3]).data)) < 1e-15);
        assert!(inverse(&Matrix { rows: 2, cols: 2, data: vec![1.0, 2.0, 2.0, 4.0] }).is_none());
    }

    #[test]
    fn the_triangle_keeps_the_gram_matrix_of_columns_that_are_zero_or_repeated() {
        let entry = |i: usize, j: usize| match j % 5 {
            1 => 0.0,
            3 => ((i * i + 7 * i * (j - 1)) % 31) as f64,
            _ => ((i * i + 7 * i * j) % 31) as f64,
        };
        for (rows, cols) in [(300, 60), (60, 60), (20, 60), (40, 200), (3, 5), (1, 2)] {
            let matrix = Matrix { rows, cols, data: (0..rows * cols).map(|k| entry(1 + k / cols, k % cols)).collect() };
            let expected = gram(&matrix);
            assert!(norm(&moved(&gram(&triangle_of(&matrix)), -1.0, &expected)) < 1e-13 * norm(&expected));
        }
    }

    #[test]
    fn rotations_clear_a_column_and_keep_the_gram_matrix() {
        let original = Matrix { rows: 3, cols: 2, data: vec![1.0, 5.0, 2.0, -1.0, 2.0, 3.0] };
        let mut rotated = original.clone();
        clear_below(&mut rotated, 0, 0);
        assert!((rotated[0][0].abs() - 3.0).abs() < 1e-15 && rotated[1][0] == 0.0 && rotated[2][0] == 0.0);
        assert!(norm(&moved(&gram(&rotated), -1.0, &gram(&original))) < 1e-13);
    }
}
