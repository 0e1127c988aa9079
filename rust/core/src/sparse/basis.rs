//! Variables in which a sparse table is well conditioned. Nothing here depends on any fit.
//!
//! The sparse columns stay as they are. The dense ones, with the intercept, are replaced by combinations of
//! all the columns that are orthonormal, and orthogonal to the sparse ones.

use super::columns::{Column, PenaltyRow, REDUNDANT, Selection, Survey};
use super::{SparseRows, SparseTable, factor_gram};
use crate::constraints::FeasibleSet;
use crate::control::{Control, Error, Result, require_finite};
use crate::dense;
use crate::factor::sparse::Cholesky;
use crate::factor::{DATA_ROUNDING, Factor};
use crate::linalg::{Matrix, Sum, axpy, dot};
use crate::objective::Penalty;
use crate::order::Distribution;
use crate::parallel::{blocks, map_ranges};
use crate::passes::{Census, Draw, Rows};
use crate::table::{BLOCK, merge_triangles};

/// The rows that give the response's centre and spread.
const PROBE: usize = 2048;

/// A dense column is nearly redundant if the others give it to this share of its size.
const NEARLY_REDUNDANT: f64 = 1.0 / crate::factor::NEARLY_REDUNDANT;

/// A factor with this many numbers takes less time than a search for a better order.
const CHEAP_FACTOR: usize = 100_000;

pub struct SparseBasis<'a> {
    pub given: &'a SparseTable<'a>,
    pub penalty: &'a Penalty,
    /// The working rows: the distinct rows of data, whose weights sum to one, and then those of the penalty.
    pub rows: SparseRows,
    pub penalty_rows: Vec<PenaltyRow>,
    /// Each working row's response: that of the data less its centre, and then those of the penalty.
    pub responses: Vec<f64>,
    pub census: Census,
    /// A robust spread of the response, or what the constraints force if that is more.
    pub spread: f64,
    pub feasible: FeasibleSet<'a>,
    /// By how much rounding the user's coefficients can move the fitted values, against their spread.
    pub condition: f64,
    /// The user's columns that are left out, and those that nearly are.
    pub redundant: Vec<usize>,
    pub nearly_redundant: Vec<usize>,
    /// False if columns were left out that are not known to be redundant. No fit is then known to be optimal.
    pub is_whole: bool,
    response_centre: f64,
    columns: Vec<Column>,
    /// Of the sparse columns' Gram matrix.
    factor: Cholesky,
    /// The working dense columns as combinations of the user's, and where each of those is among the coefficients.
    combinations: Matrix,
    places: Vec<usize>,
}

impl<'a> SparseBasis<'a> {
    pub fn new(given: &'a SparseTable<'a>, penalty: &'a Penalty, control: &Control) -> Result<Self> {
        let (census, probe) = (given.dense.census(), given.dense.sample(PROBE, Draw::Evenly)?);
        if probe.y.is_empty() {
            return Err(Error::NoRows);
        }
        require_finite(&[census.mass, census.response_size])?;
        require_finite(given.dense.x).and(require_finite(given.values))?;
        let sample = Distribution::new(&probe.y, None);
        let (response_centre, spread) = (sample.quantile(0.5), sample.spread());
        let survey = Survey::new(given, penalty, census.mass, if spread > 0.0 { spread } else { 1.0 })?;
        let Selection { sparse: mut rows, factor, dense, places, is_whole } = survey.select(control)?;

        // The intercept is a column of ones, around zero.
        let known = |place: usize| place.checked_sub(1).map_or((0.0, 1.0), |j| centre_and_size(&survey.columns[j]));
        let (centres, sizes): (Vec<f64>, Vec<f64>) = places[rows.sparse_width..].iter().map(|&k| known(k)).unzip();
        let Partialled { combinations, triangle } = Partialled::new(&rows, &factor, &dense, &centres);
        require_finite(&triangle.data)?;
        let error = |(centre, size): (&f64, &f64)| DATA_ROUNDING * centre.abs() + REDUNDANT * size;
        let mut errors: Vec<f64> = centres.iter().zip(&sizes).map(error).collect();
        // The selection has made sure that the intercept is not redundant, however light the rows that show it.
        errors[0] = 0.0;
        let whitened = Factor::from_uncertain_triangle(triangle, &[(0..dense.cols).collect()], &errors, &[]);
        let combinations = Matrix::product(combinations.view(), whitened.whitening.view());
        require_finite(&combinations.data)?;
        rows.dense = dense;
        rows.dense = rows.precise_product(&combinations);

        let dense_places = &places[rows.sparse_width..];
        let mut is_used = vec![false; given.width() + 1];
        let used = places[..rows.sparse_width].iter().chain(whitened.kept.iter().map(|&k| &dense_places[k]));
        used.for_each(|&place| is_used[place] = true);
        let is_faint = |(rank, k): &(usize, &usize)| whitened.triangle[*rank][*rank] < NEARLY_REDUNDANT * sizes[**k];
        let faint = whitened.kept.iter().enumerate().filter(is_faint).map(|(_, &k)| dense_places[k]);
        let term = |k: usize, j: usize| (centres[k].abs() + sizes[k]) * whitened.whitening[k][j].abs();
        let amplification = |j: usize| (0..sizes.len()).map(|k| term(k, j)).sum::<f64>();

        let mut responses: Vec<f64> =
            survey.rows.iter().map(|&(row, _)| given.dense.y[row] - response_centre).collect();
        responses.extend(survey.penalty_rows.iter().map(|row| row.response));

        let spread_if_used =
            |(column, is_used): (&Column, &bool)| if *is_used { column.mean_square.sqrt() } else { 0.0 };
        let spreads = survey.columns.iter().zip(&is_used[1..]).map(spread_if_used).collect();
        let feasible = FeasibleSet::new(
            &penalty.constraints,
            spreads,
            survey.columns.iter().map(|it| it.centre).collect(),
            spread,
        );
        Ok(Self {
            condition: (0..whitened.kept.len()).map(amplification).fold(1.0, f64::max),
            redundant: (0..given.width()).filter(|j| !is_used[j + 1]).collect(),
            nearly_redundant: faint.filter_map(|place| place.checked_sub(1)).collect(),
            is_whole: is_whole && is_used[0],
            penalty_rows: survey.penalty_rows,
            columns: survey.columns,
            given,
            penalty,
            rows,
            responses,
            census,
            spread: feasible.spread(),
            feasible,
            response_centre,
            factor,
            combinations,
            places,
        })
    }

    /// How many of the working rows are data.
    pub fn data_len(&self) -> usize {
        self.rows.len() - self.penalty_rows.len()
    }

    /// The working coefficients whose fitted values, taken as scores, have this pull: a least-squares fit.
    pub fn solve(&self, pull: &[f64]) -> Vec<f64> {
        let (sparse, dense) = pull.split_at(self.rows.sparse_width);
        [&self.factor.solve(sparse), dense].concat()
    }

    /// The factor of the Gram matrix of some of the working rows, with `diagonal` added.
    pub fn factor_some(&self, rows: &SparseRows, diagonal: &[f64], least_pivot: f64) -> Result<Cholesky> {
        // The order for all rows serves, unless its factor is so full that one for these rows would be far sparser.
        let like = (self.factor.entries() <= self.rows.len().max(CHEAP_FACTOR)).then_some(&self.factor);
        factor_gram(rows, diagonal, least_pivot, like)
    }

    pub fn residuals(&self, working: &[f64]) -> Vec<f64> {
        let mut residuals = vec![0.0; self.rows.len()];
        self.residuals_into(working, &mut residuals);
        residuals
    }

    pub fn residuals_into(&self, working: &[f64], out: &mut [f64]) {
        self.rows.residuals_into(&self.responses, working, out);
    }

    /// The user's coefficients. The slopes of `zeros` are made zero, keeping the fit at the columns' centres.
    pub fn to_given(&self, working: &[f64], zeros: &[usize]) -> Vec<f64> {
        let (sparse, dense) = working.split_at(self.rows.sparse_width);
        let mut exact = vec![Sum::default(); self.given.width() + 1];
        exact[0].add(self.response_centre);
        for (k, &place) in self.places.iter().enumerate() {
            exact[place].add(sparse.get(k).copied().unwrap_or(0.0));
            self.combinations[k].iter().zip(dense).for_each(|(a, b)| exact[place].add_scaled(*a, (*b).into()));
        }
        let mut given: Vec<f64> = exact.iter().map(|sum| sum.value() + 0.0).collect();
        zeros.iter().for_each(|j| given[j + 1] = 0.0);
        for (j, column) in self.columns[..self.given.dense.width].iter().enumerate() {
            let lost = exact[j + 1].minus(given[j + 1].into());
            exact[0].add(lost * column.centre);
        }
        given[0] = exact[0].value();
        given
    }

    /// The size of the terms that make up a fitted value under the user's coefficients.
    pub fn term_size(&self, given: &[f64]) -> f64 {
        let size = |(centre, size): (f64, f64)| centre.abs() + size;
        let sizes: Vec<f64> = self.columns.iter().map(centre_and_size).map(size).collect();
        given[0].abs() + dot(&sizes, &given[1..].iter().map(|slope| slope.abs()).collect::<Vec<_>>())
    }
}

fn centre_and_size(column: &Column) -> (f64, f64) {
    (column.centre, column.mean_square.sqrt())
}

/// What is left of the dense columns once they are centred, and the sparse ones are fitted to them.
struct Partialled {
    /// For each, its coefficients on the sparse columns and then on the dense.
    combinations: Matrix,
    /// The triangle of their QR, with one more column of zeros in the place of a response.
    triangle: Matrix,
}

impl Partialled {
    fn new(sparse: &SparseRows, factor: &Cholesky, dense: &Matrix, centres: &[f64]) -> Self {
        let (sparse_width, width) = (sparse.sparse_width, dense.cols);
        let mut combinations = Matrix::zeros(sparse_width + width, width);
        combinations[sparse_width].iter_mut().zip(centres).for_each(|(entry, centre)| *entry = -centre);
        (0..width).for_each(|k| combinations[sparse_width + k][k] = 1.0);
        let left = |row: usize, combinations: &Matrix, out: &mut [f64]| {
            let values = &dense[row];
            out.iter_mut().zip(values).zip(centres).for_each(|((out, x), centre)| *out = x - values[0] * centre);
            sparse.entries(row).for_each(|(column, value)| axpy(value, &combinations[column], out));
        };
        // The second fit regains the digits that the Gram matrix lost in the first.
        for _ in 0..2 {
            let (mut pulls, mut values) = (Matrix::zeros(sparse_width, width), vec![0.0; width]);
            for (row, weight) in sparse.weights.iter().enumerate() {
                left(row, &combinations, &mut values);
                sparse.entries(row).for_each(|(column, value)| axpy(weight * value, &values, &mut pulls[column]));
            }
            for k in 0..width {
                factor.solve(&pulls.column(k)).iter().enumerate().for_each(|(j, fit)| combinations[j][k] -= fit);
            }
        }
        let triangle_of = |rows: std::ops::Range<usize>| {
            let mut block = Matrix::zeros(rows.len(), width + 1);
            for (k, row) in rows.enumerate() {
                left(row, &combinations, &mut block[k][..width]);
                let root = sparse.weights[row].sqrt();
                block[k].iter_mut().for_each(|entry| *entry *= root);
            }
            dense::triangle_of(&block)
        };
        let height = (8 * BLOCK).max(8 * width);
        let parts =
            map_ranges(sparse.len(), 1, |rows| merge_triangles(width + 1, blocks(rows, height).map(triangle_of)));
        Self { triangle: merge_triangles(width + 1, parts), combinations }
    }
}
