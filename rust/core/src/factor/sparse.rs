//! faer's sparse Cholesky factorisation, in an order that keeps the factor sparse. It runs on the calling thread.

use crate::control::{Error, Result};
use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::ldlt::factor::LdltRegularization;
use faer::perm::PermRef;
use faer::sparse::linalg::cholesky::{LdltRef, SymbolicCholesky, SymmetricOrdering, factorize_symbolic_cholesky};
use faer::sparse::{SparseColMatRef, SymbolicSparseColMatRef};
use faer::{Conj, MatMut, Par, Side};

/// The most numbers in a matrix or its factor: 2 GB. A failed allocation would end the process.
pub const MOST_ENTRIES: usize = 250_000_000;

/// What stands in for a pivot that is too small. It holds that column's unknown at zero.
const HUGE_PIVOT: f64 = 1e200;

/// The lower triangle of a symmetric matrix, by columns. Each column is in order, and begins at the diagonal.
pub struct LowerTriangle {
    pub starts: Vec<usize>,
    pub rows: Vec<usize>,
    pub values: Vec<f64>,
}

pub struct Cholesky {
    symbolic: SymbolicCholesky<usize>,
    factor: Vec<f64>,
    /// What each row and column was multiplied by, to make the diagonal one.
    scales: Vec<f64>,
}

impl Cholesky {
    /// A column is left out if its pivot is less than `least_pivot` of its diagonal.
    ///
    /// A factor `like` this one, of the first columns, saves the search for an order.
    pub fn new(
        LowerTriangle { starts, rows, mut values }: LowerTriangle,
        least_pivot: f64,
        like: Option<&Self>,
    ) -> Result<Self> {
        let size = starts.len() - 1;
        let scale = |diagonal: f64| if diagonal > 0.0 { diagonal.sqrt().recip() } else { 1.0 };
        let scales: Vec<f64> = (0..size).map(|j| scale(values[starts[j]])).collect();
        for j in 0..size {
            (starts[j]..starts[j + 1]).for_each(|k| values[k] = values[k] * scales[j] * scales[rows[k]]);
        }
        crate::control::require_finite(&values)?;
        let pattern = SymbolicSparseColMatRef::new_checked(size, size, &starts, None, &rows);
        let order = like.and_then(|other| other.symbolic.perm()).map(|order| {
            let extended = |places: &[usize]| places.iter().copied().chain(places.len()..size).collect::<Vec<_>>();
            (extended(order.arrays().0), extended(order.arrays().1))
        });
        let ordering = match &order {
            Some((forward, back)) => SymmetricOrdering::Custom(PermRef::new_checked(forward, back, size)),
            None => SymmetricOrdering::Amd,
        };
        let symbolic = factorize_symbolic_cholesky(pattern, Side::Lower, ordering, Default::default());
        let symbolic = symbolic.ok().filter(|it| it.len_val() <= MOST_ENTRIES).ok_or(Error::TooEntangled)?;
        let mut factor = vec![0.0; symbolic.len_val()];
        let mut scratch = MemBuffer::new(symbolic.factorize_numeric_ldlt_scratch::<f64>(Par::Seq, Default::default()));
        let (matrix, stack) = (SparseColMatRef::new(pattern, &values), MemStack::new(&mut scratch));
        // faer's L L' leaves a replaced pivot off the diagonal of its dense blocks, so this is L D L'.
        let signs = vec![1; size];
        let guard = LdltRegularization {
            dynamic_regularization_signs: Some(&signs),
            dynamic_regularization_delta: HUGE_PIVOT,
            dynamic_regularization_epsilon: least_pivot,
        };
        symbolic
            .factorize_numeric_ldlt(&mut factor, matrix, Side::Lower, guard, Par::Seq, stack, Default::default())
            .map_err(|_| Error::NotFinite)?;
        Ok(Self { symbolic, factor, scales })
    }

    /// The numbers in the factor.
    pub fn entries(&self) -> usize {
        self.factor.len()
    }

    /// The solution for these right-hand values. It is as good as zero in the columns that were left out.
    pub fn solve(&self, values: &[f64]) -> Vec<f64> {
        let mut solution: Vec<f64> = values.iter().zip(&self.scales).map(|(value, scale)| value * scale).collect();
        self.solve_scaled(&mut solution);
        solution.iter_mut().zip(&self.scales).for_each(|(value, scale)| *value *= scale);
        solution
    }

    fn solve_scaled(&self, values: &mut [f64]) {
        let (size, mut scratch) =
            (values.len(), MemBuffer::new(self.symbolic.solve_in_place_scratch::<f64>(1, Par::Seq)));
        let (column, stack) = (MatMut::from_column_major_slice_mut(values, size, 1), MemStack::new(&mut scratch));
        LdltRef::new(&self.symbolic, &self.factor).solve_in_place_with_conj(Conj::No, column, Par::Seq, stack);
    }

    /// The columns that were left out. They are those whose unknowns vanish for arbitrary right-hand values.
    pub fn left_out(&self) -> Vec<usize> {
        let mut values: Vec<f64> = (0..self.scales.len()).map(crate::table::arbitrary).collect();
        self.solve_scaled(&mut values);
        (0..values.len()).filter(|&j| values[j].abs() * HUGE_PIVOT.sqrt() < 1.0).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The Gram matrix of `size` independent columns, and one more that is their sum.
    fn with_a_sum(size: usize, overlap: f64) -> LowerTriangle {
        let entry = |i: usize, j: usize| match (i == size, j == size) {
            (false, _) => overlap + f64::from(u8::from(i == j)),
            (true, false) => 1.0 + overlap * size as f64,
            (true, true) => size as f64 * (1.0 + overlap * size as f64),
        };
        let mut matrix = LowerTriangle { starts: vec![0], rows: Vec::new(), values: Vec::new() };
        for j in 0..=size {
            for i in (j..=size).filter(|&i| entry(i, j) != 0.0) {
                matrix.rows.push(i);
                matrix.values.push(entry(i, j));
            }
            matrix.starts.push(matrix.rows.len());
        }
        matrix
    }

    #[test]
    fn one_column_of_a_dependent_set_is_left_out_whether_the_factor_is_sparse_or_dense() {
        for (size, overlap) in [(3, 0.0), (400, 0.0), (400, 0.5)] {
            assert_eq!(Cholesky::new(with_a_sum(size, overlap), 1e-8, None).unwrap().left_out().len(), 1);
        }
    }
}
