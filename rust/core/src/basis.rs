//! The user's rows, and variables in which they are well conditioned. Nothing here depends on any fit.
//!
//! Coefficients come in three forms:
//!
//! - *given*: for the user's own columns;
//! - *working*: for the centred columns of [`Basis::rows`], which every pass reads;
//! - *whitened*: such that a step of length one changes the fitted values by about one, in root mean square.
//!
//! The working rows are the user's own, unless those are ill conditioned: they are then a whitened copy.

use crate::control::{Error, Result, require_finite};
use crate::dense;
use crate::factor::{Factor, WELL_CONDITIONED, wild};
use crate::linalg::{Matrix, Sum, dot};
use crate::objective::{Loss, Penalty};
use crate::order::{Distribution, median};
use crate::passes::{Census, Recast, Rows, Sums};
use crate::table::{Centre, OwnedTable, spread_indices};
use std::cell::OnceCell;

/// Least squares sees responses at most this many spreads from their median, so that a wild one
/// does not spoil the start. The fit itself sees them whole.
pub(crate) const CLIP: f64 = 20.0;

/// Outside these sizes a column's square is near overflow or underflow, so it is rescaled in a copy.
const SAFE_SIZES: std::ops::Range<f64> = 1e-70..1e70;

/// Below this total weight, its products with the data lose digits to underflow.
const LEAST_MASS: f64 = 1e-230;

pub struct Samples {
    /// A few rows, for estimates that only steer the search.
    pub probe: OwnedTable,
    /// Enough rows to whiten by, where they are a third of the data at most.
    pub large: Option<OwnedTable>,
}

impl Samples {
    fn new(rows: &dyn Rows) -> Result<Self> {
        let (len, width) = rows.shape();
        let count = (len / 32).clamp(8192, 1 << 18).max(100 * width);
        let large = if len >= 3 * count { Some(rows.sample(count)?) } else { None };
        let few = (len / 16).clamp(256, 2048);
        let probe = large.as_ref().map_or_else(|| rows.sample(few), |large| large.sample(few))?;
        if probe.y.is_empty() {
            return Err(Error::NoRows);
        }
        require_finite(&probe.x).and(require_finite(&probe.y))?;
        Ok(Self { probe, large })
    }

    fn medians(&self) -> Vec<f64> {
        let OwnedTable { x, width, y, .. } = &self.probe;
        (0..*width)
            .map(|j| median(&mut Vec::from_iter(spread_indices(y.len(), 63).map(|i| x[i * width + j]))))
            .collect()
    }
}

/// How much work goes into a basis.
#[derive(Clone, Copy, PartialEq)]
pub enum Care {
    /// As little as the columns allow.
    Quick,
    /// A QR of all the rows and a whitened copy, whatever the columns.
    Full,
}

pub struct Basis<'a> {
    pub given: &'a dyn Rows,
    pub penalty: &'a Penalty,
    pub given_centre: Centre,
    /// Of the given columns, with the penalty as extra rows.
    pub factor: Factor,
    copy: Option<Box<dyn Rows + 'a>>,
    pub census: Census,
    /// A robust spread of the response.
    pub spread: f64,
    /// The share of the weight that the factor was made from.
    pub coverage: f64,
    /// The columns that the intercept and other columns determine. Without a penalty their slopes are zero.
    pub redundant: Vec<usize>,
    /// False if wild rows forced out columns that are not redundant. No fit on this basis is then known to be optimal.
    pub is_whole: bool,
    /// Whether each column of `[1, x]` has one slope for all nodes.
    pub shared: Vec<bool>,
    /// How many whitened variables are not shared; they come first.
    pub free: usize,
    /// The centre of the working rows, samples of them, and the root mean square of their `[1, x]`.
    pub centre: Centre,
    pub samples: Samples,
    pub sizes: Vec<f64>,
    /// From whitened variables to working coefficients.
    pub whitening: Matrix,
    /// The working rows' sums under their weights, once a loss has needed them.
    pub totals: OnceCell<Sums>,
}

impl<'a> Basis<'a> {
    /// A basis for fits of any of these `losses`. `shared` marks the columns with one slope for all nodes.
    pub fn new(
        given: &'a dyn Rows,
        losses: &[Loss],
        shared: &[bool],
        penalty: &'a Penalty,
        care: Care,
    ) -> Result<Self> {
        let (mut samples, census, width) = (Samples::new(given)?, given.census(), given.shape().1);
        if census.mass < LEAST_MASS || !(census.mass + census.response_size).is_finite() {
            return Err(Error::NotFinite);
        }
        let responses = Distribution::new(&samples.probe.y, None);
        let (centre, spread) = (Centre { x: samples.medians(), y: responses.quantile(0.5) }, responses.spread());
        let shared: Vec<bool> = (0..=width).map(|j| j > 0 && shared.get(j - 1) == Some(&true)).collect();
        let classes = [false, true].map(|class| (0..=width).filter(|&j| shared[j] == class).collect());
        let slope = losses.iter().flat_map(Loss::least_slopes).fold(0.0, f64::max);
        let factoriser = Factoriser { centre: &centre, spread, classes, penalty, slope };
        let quick = match care {
            Care::Quick => factoriser.quickly(given, samples.large.as_ref())?,
            Care::Full => None,
        };
        let Factors { plain, penalised, mass, distinct } =
            quick.map_or_else(|| factoriser.by_qr(given, &samples.probe), Ok)?;
        let (mut redundant, mut sizes) = (plain.redundant(), plain.sizes.clone());
        redundant.retain(|j| !distinct.contains(&(j + 1)));
        let factor = penalised.unwrap_or(plain);
        let is_whole = factor.kept.len() >= distinct.len();
        require_finite(&factor.whitening.data)?;

        let rank = factor.kept.len();
        let (mut copy, mut whitening, given_centre) = (None, factor.whitening.clone(), centre.clone());
        let is_safe = factor.condition <= WELL_CONDITIONED && sizes.iter().all(|s| *s == 0.0 || SAFE_SIZES.contains(s));
        if care == Care::Full || !is_safe {
            let mut columns = Matrix::zeros(0, width + 1);
            (1..rank).for_each(|k| columns.push(factor.whitening.column(k)));
            let rows = given.recast(Recast { centre: centre.x, fit: vec![0.0; width + 1], columns })?;
            (samples, sizes) = (Samples::new(&*rows)?, vec![1.0; rank]);
            (copy, whitening) = (Some(rows), Matrix::diagonal(&sizes));
        }
        Ok(Self {
            given,
            penalty,
            centre: if copy.is_some() { Centre { x: vec![0.0; rank - 1], y: centre.y } } else { given_centre.clone() },
            given_centre,
            free: factor.kept.iter().filter(|&&j| !shared[j]).count(),
            coverage: mass / census.mass,
            totals: OnceCell::new(),
            factor,
            copy,
            census,
            spread,
            redundant,
            is_whole,
            shared,
            samples,
            sizes,
            whitening,
        })
    }

    /// The working rows.
    pub fn rows(&self) -> &dyn Rows {
        self.copy.as_deref().unwrap_or(self.given)
    }

    pub fn is_copy(&self) -> bool {
        self.copy.is_some()
    }

    /// By how much rounding the given coefficients can move the fitted values, against their spread.
    pub fn uncentred_condition(&self) -> f64 {
        self.factor.uncentred_condition(&self.given_centre.x)
    }

    /// The size of the terms that make up a fitted value under `given` coefficients.
    pub fn term_size(&self, given: &[f64]) -> f64 {
        let sizes = self.factor.sizes[1..].iter().zip(&self.given_centre.x).map(|(size, centre)| size + centre.abs());
        given[0].abs() + sizes.zip(&given[1..]).map(|(size, slope)| size * slope.abs()).sum::<f64>()
    }

    /// The given slopes of working coefficients.
    pub fn slopes(&self, working: &[f64]) -> Vec<f64> {
        if self.is_copy() { self.factor.whitening.times(working).split_off(1) } else { working[1..].to_vec() }
    }

    pub fn to_given(&self, working: &[f64]) -> Vec<f64> {
        let slopes = self.slopes(working);
        let mut intercept = self.intercept_at_centre(0.0, &slopes);
        let mixed = if self.is_copy() { dot(&self.factor.whitening[0][1..], &working[1..]) } else { 0.0 };
        intercept.add(-working[0] - mixed);
        [vec![-intercept.value()], slopes].concat()
    }

    pub fn to_working(&self, given: &[f64]) -> Vec<f64> {
        if self.is_copy() { self.to_whitened(given) } else { self.centred(given) }
    }

    pub fn to_whitened(&self, given: &[f64]) -> Vec<f64> {
        let centred = self.centred(given);
        self.factor.triangle.times(&self.factor.kept.iter().map(|&j| centred[j]).collect::<Vec<_>>())
    }

    fn centred(&self, given: &[f64]) -> Vec<f64> {
        [&[self.intercept_at_centre(given[0], &given[1..]).value()], &given[1..]].concat()
    }

    /// The fitted value at the centre, less the response's centre. Offsets cost it no digits.
    fn intercept_at_centre(&self, intercept: f64, slopes: &[f64]) -> Sum {
        let mut total = Sum::from(intercept);
        total.add(-self.given_centre.y);
        slopes.iter().zip(&self.given_centre.x).for_each(|(slope, centre)| total.add_scaled(*slope, (*centre).into()));
        total
    }
}

/// The factors of rows with total weight `mass`, without the penalty and, if there is one, with it.
struct Factors {
    plain: Factor,
    penalised: Option<Factor>,
    mass: f64,
    /// The columns that ordinary rows tell apart, where wild ones hid that.
    distinct: Vec<usize>,
}

struct Factoriser<'a> {
    centre: &'a Centre,
    spread: f64,
    /// The columns that are not shared, and those that are.
    classes: [Vec<usize>; 2],
    penalty: &'a Penalty,
    /// What a unit of residual costs, to weigh the penalty against.
    slope: f64,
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
    fn quickly(&self, rows: &dyn Rows, sample: Option<&OwnedTable>) -> Result<Option<Factors>> {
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
        let Some(plain) = Factor::from_gram(&gram, &order) else { return Ok(None) };
        let Some(extra) = self.penalty_rows() else {
            return Ok(Some(Factors { plain, penalised: None, mass, distinct: Vec::new() }));
        };
        extra.iter().enumerate().for_each(|(j, size)| gram[j][j] += size * size);
        Ok(Factor::from_gram(&gram, &order).map(|factor| Factors {
            plain,
            penalised: Some(factor),
            mass,
            distinct: Vec::new(),
        }))
    }

    fn by_qr(&self, rows: &dyn Rows, probe: &OwnedTable) -> Result<Factors> {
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
        Ok(Factors { plain, penalised, mass: root * root, distinct })
    }
}
