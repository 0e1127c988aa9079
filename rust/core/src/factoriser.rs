//! The factor of a table's columns and their penalty, by the cheapest way that can be trusted.

use crate::control::{Result, require_finite};
use crate::dense;
use crate::factor::{Factor, wild};
use crate::linalg::Matrix;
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
}

pub struct Factoriser<'a> {
    pub centre: &'a Centre,
    pub spread: f64,
    /// The columns that are not shared, and those that are.
    pub classes: [Vec<usize>; 2],
    pub penalty: &'a Penalty,
    /// What a unit of residual costs, to weigh the penalty against.
    pub slope: f64,
    pub is_wide: bool,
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
        let (redundant, distinct) = (Vec::new(), Vec::new());
        Ok(Factor::from_gram(&gram, &order).map(|factor| Factors { factor, redundant, sizes, mass, distinct }))
    }

    pub fn by_qr(&self, rows: &dyn Rows, probe: &OwnedTable) -> Result<Factors> {
        let mut triangle = rows.triangle(self.centre, self.clip())?;
        require_finite(&triangle.data)?;
        let root = triangle[0][0].abs();
        triangle.data.iter_mut().for_each(|entry| *entry /= root);
        let factor =
            |triangle, distinct: &[usize]| Factor::from_triangle(triangle, &self.classes, &self.centre.x, distinct);
        let mut plain = factor(triangle.clone(), &[]);
        let distinct = wild::hidden_rank(&plain, probe, &self.classes, &self.centre.x);
        if !distinct.is_empty() {
            plain = factor(triangle.clone(), &distinct);
        }
        let stacked = |extra: Vec<f64>| Matrix::stack(extra.len(), [triangle, Matrix::diagonal(&extra)]);
        let penalised = self.penalty_rows().map(|extra| factor(dense::triangle_of(&stacked(extra)), &distinct));
        let (redundant, sizes) = (plain.redundant(), plain.sizes.clone());
        Ok(Factors { factor: penalised.unwrap_or(plain), redundant, sizes, mass: root * root, distinct })
    }
}
