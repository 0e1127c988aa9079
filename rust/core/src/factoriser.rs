//! The factor of a table's columns and their penalty, by the cheapest way that can be trusted.

use crate::control::{Result, require_finite};
use crate::dense;
use crate::factor::{Factor, WELL_CONDITIONED, wild};
use crate::linalg::{Matrix, axpy, moved};
use crate::objective::Penalty;
use crate::passes::Rows;
use crate::table::{Centre, OwnedTable};

/// Least squares sees responses at most this many spreads from their median, so that a wild one
/// does not spoil the start. The fit itself sees them whole.
pub(crate) const CLIP: f64 = 20.0;

/// From this many columns on, work that grows with their cube is most of a fit's time.
pub const MANY_COLUMNS: usize = 64;

/// Whether a table has many columns, and no more rows. Most of them are then redundant, which is not worth the time
/// to find out where a penalty chooses among them.
pub fn is_wide((len, width): (usize, usize)) -> bool {
    width >= len.max(MANY_COLUMNS)
}

/// What is found of rows with total weight `mass`.
pub struct Factors {
    /// With the penalty, if there is one.
    pub factor: Factor,
    /// Without it: the redundant columns of `x`, and the length of each column of `[1, x]`.
    pub redundant: Vec<usize>,
    pub sizes: Vec<f64>,
    pub mass: f64,
    /// The columns that ordinary rows tell apart, where wild ones hid that.
    pub distinct: Vec<usize>,
    pub added: Added,
}

/// What constraints add to a factor.
#[derive(Default)]
pub struct Added {
    /// The constraints that have a row in it, by their places in the list.
    pub pinned: Vec<usize>,
    /// Each redundant column of `[1, x]` that it keeps for their sake, with the combination of others that equals it.
    pub stand_ins: Vec<(usize, Vec<f64>)>,
}

impl Added {
    /// Coefficients of `[1, x]` with the same fit that use no redundant column, and so none of its rounding noise.
    pub fn with_stand_ins(&self, mut coef: Vec<f64>) -> Vec<f64> {
        for (column, combination) in &self.stand_ins {
            axpy(std::mem::take(&mut coef[*column]), combination, &mut coef);
        }
        coef
    }
}

pub struct Factoriser<'a> {
    pub centre: &'a Centre,
    pub spread: f64,
    /// The columns that are not shared, and those that are.
    pub classes: &'a [Vec<usize>; 2],
    pub penalty: &'a Penalty,
    /// What a unit of residual costs, to weigh the penalty against.
    pub slope: f64,
    pub is_wide: bool,
    /// The constraints that are thought to bind. Without a list, they are those that least squares breaks.
    pub binding: Option<&'a [usize]>,
}

impl Factoriser<'_> {
    fn clip(&self) -> f64 {
        if self.spread > 0.0 { CLIP * self.spread } else { f64::INFINITY }
    }

    /// For each slope, a row that stands for its penalty: a step is long if it moves the fit or the penalty.
    ///
    /// These rows also keep redundant columns in the fit, where they can lower the penalty.
    fn penalty_rows(&self) -> Option<Vec<f64>> {
        let spread = if self.spread > 0.0 { self.spread } else { 1.0 };
        let size = |(l1, l2): (&f64, &f64)| (l1 / self.slope).hypot(l2.sqrt() * (spread / self.slope).sqrt());
        let sizes = self.penalty.l1.iter().zip(&self.penalty.l2).map(size);
        (!self.penalty.is_zero()).then(|| [0.0].into_iter().chain(sizes).chain([0.0]).collect())
    }

    /// A well-conditioned sample proves that the data have full rank; otherwise all rows must be asked.
    pub fn quickly(&self, rows: &dyn Rows, sample: Option<&OwnedTable>) -> Result<Option<Factors>> {
        if let Some(sample) = sample {
            let gram = sample.gram(self.centre, self.clip())?;
            // Columns that all vary in the sample, and still depend on each other there, most likely do in all rows.
            let missed_a_label = (0..gram.rows - 1).any(|j| gram[j][j] == 0.0);
            if !missed_a_label {
                return self.by_gram(gram);
            }
        }
        self.by_gram(rows.gram(self.centre, self.clip())?)
    }

    fn by_gram(&self, mut gram: Matrix) -> Result<Option<Factors>> {
        require_finite(&gram.data)?;
        let (mass, order) = (gram[0][0], self.classes.concat());
        gram.data.iter_mut().for_each(|entry| *entry /= mass);
        let (sizes, extra) = ((0..order.len()).map(|j| gram[j][j].sqrt()).collect(), self.penalty_rows());
        if extra.is_some() && !self.is_wide && Factor::from_gram(&gram, &order).is_none() {
            return Ok(None);
        }
        extra.iter().flatten().enumerate().for_each(|(j, size)| gram[j][j] += size * size);
        let (redundant, distinct, added) = (Vec::new(), Vec::new(), Added::default());
        let factors = |factor| Factors { factor, redundant, sizes, mass, distinct, added };
        Ok(Factor::from_gram(&gram, &order).map(factors))
    }

    pub fn by_qr(&self, rows: &dyn Rows, probe: &OwnedTable) -> Result<Factors> {
        let mut triangle = rows.triangle(self.centre, self.clip())?;
        require_finite(&triangle.data)?;
        let root = triangle[0][0].abs();
        triangle.data.iter_mut().for_each(|entry| *entry /= root);
        let factor =
            |triangle, distinct: &[usize]| Factor::from_triangle(triangle, self.classes, &self.centre.x, distinct);
        let mut plain = factor(triangle.clone(), &[]);
        let distinct = wild::hidden_rank(&plain, probe, self.classes, &self.centre.x);
        if !distinct.is_empty() {
            plain = factor(triangle.clone(), &distinct);
        }
        let (redundant, sizes) = (plain.redundant(), plain.sizes.clone());
        let mut whole = plain;
        if let Some(extra) = self.penalty_rows() {
            triangle = with_rows(&triangle, Matrix::diagonal(&extra));
            whole = factor(triangle.clone(), &distinct);
        }
        let (rows, added) = self.constraint_rows(&triangle, &whole, |triangle| factor(triangle, &distinct));
        let factor = if rows.rows > 0 { factor(with_rows(&triangle, rows), &distinct) } else { whole };
        Ok(Factors { factor, redundant, sizes, mass: root * root, distinct, added })
    }

    /// The rows that the constraints add to a `triangle` whose factor is `free`, and what they stand for.
    ///
    /// Between nearly dependent columns, constraints that bind would form thin wedges in whitened variables, so each is
    /// *pinned* by a row of its own. The others must have none, or a step that they allow would seem longer than it
    /// is. A redundant column that a constraint can tell from the others gets a row too, which keeps it in the fit.
    fn constraint_rows(&self, triangle: &Matrix, free: &Factor, factor: impl Fn(Matrix) -> Factor) -> (Matrix, Added) {
        let list = &self.penalty.constraints.list;
        // A constant column has no size of its own, so a slope of one counts as a step of the response's spread.
        let or_spread = |size: &f64| [*size, self.spread, 1.0].into_iter().find(|size| *size > 0.0).unwrap_or(1.0);
        let sizes: Vec<f64> = free.sizes[1..].iter().map(or_spread).collect();
        let rows_of = |chosen: &[usize]| {
            let mut rows = Matrix::zeros(chosen.len(), triangle.cols);
            for (row, constraint) in chosen.iter().map(|&k| &list[k]).enumerate() {
                let sensitivity = constraint.sensitivity(&sizes);
                constraint.entries.iter().for_each(|&(j, factor)| rows[row][j + 1] = factor / sensitivity);
            }
            rows
        };
        let pinned: Vec<usize> = match self.binding {
            _ if free.condition <= WELL_CONDITIONED => Vec::new(),
            Some(binding) => binding.to_vec(),
            None => {
                let slopes = free.whitening.times(&free.least_squares).split_off(1);
                (0..list.len()).filter(|&k| list[k].is_equality() || list[k].excess(&slopes) != 0.0).collect()
            }
        };
        let (mut rows, mut stand_ins) = (rows_of(&pinned), Vec::new());
        if !list.is_empty() && !free.redundant().is_empty() {
            let with_all = factor(with_rows(triangle, rows_of(&Vec::from_iter(0..list.len())))).kept;
            let design = with_rows(triangle, rows.clone());
            let so_far = factor(design.clone());
            // If the two factors left out other columns of a dependent set, then all of them stay.
            let is_needed =
                |j: &usize| with_all.contains(&(j + 1)) || so_far.kept.iter().any(|k| !with_all.contains(k));
            for j in so_far.redundant().into_iter().filter(|j| with_all.len() > so_far.kept.len() && is_needed(j)) {
                rows.push((0..triangle.cols).map(|k| if k == j + 1 { sizes[j] } else { 0.0 }));
                stand_ins.push((j + 1, combination_for(j + 1, &design, &so_far)));
            }
        }
        (rows, Added { pinned, stand_ins })
    }
}

/// The least-squares fit of one `column` of a design on those that its `factor` keeps.
fn combination_for(column: usize, design: &Matrix, factor: &Factor) -> Vec<f64> {
    let (mut coef, target) = (vec![0.0; design.cols - 1], design.column(column));
    // Each further fit regains digits that the normal equations lost.
    for _ in 0..3 {
        let pull = design.transpose_times(&moved(&target, -1.0, &design.times(&[&coef[..], &[0.0]].concat())));
        axpy(1.0, &factor.whitening.times(&factor.whitening.transpose_times(&pull[..coef.len()])), &mut coef);
    }
    coef
}

/// The triangle of a design that has these further `rows`.
fn with_rows(triangle: &Matrix, rows: Matrix) -> Matrix {
    dense::triangle_of(&Matrix::stack(triangle.cols, [triangle.clone(), rows]))
}
