//! The user's rows, and variables in which they are well conditioned. Nothing here depends on any fit.
//!
//! Coefficients come in three forms:
//!
//! - *given*: for the user's own columns;
//! - *working*: for the centred columns of [`Basis::rows`], which every pass reads;
//! - *whitened*: such that a step of length one changes the fitted values by about one, in root mean square.
//!
//! The working rows are the user's own, unless those are ill conditioned: they are then a whitened copy.

use crate::constraints::FeasibleSet;
use crate::control::{Error, Result, require_finite};
use crate::factor::{Factor, WELL_CONDITIONED};
use crate::factoriser::{Factoriser, Factors, is_wide};
use crate::linalg::{Matrix, Sum, dot};
use crate::objective::{Loss, Penalty};
use crate::order::Distribution;
use crate::passes::{Census, Recast, Rows, Sums};
use crate::samples::Samples;
use crate::table::Centre;
use std::cell::OnceCell;

/// Outside these sizes a column's square is near overflow or underflow, so it is rescaled in a copy.
const SAFE_SIZES: std::ops::Range<f64> = 1e-70..1e70;

/// Below this total weight, its products with the data lose digits to underflow.
const LEAST_MASS: f64 = 1e-230;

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
    /// A robust spread of the response, or what the constraints force if that is more.
    pub spread: f64,
    pub feasible: FeasibleSet<'a>,
    /// The constraints that have a row in the factor. A bound holds on this basis only if it leans on them all.
    pub pinned: Vec<usize>,
    /// Whether some long whitened steps change neither the fit nor the penalty, but only the constraints' values.
    pub rests_on_constraints: bool,
    /// The rows' weighted mean square of any fit is at least this share of what the factor gives.
    pub coverage: f64,
    /// The columns that the intercept and other columns determine. Without a penalty their slopes are zero.
    pub redundant: Vec<usize>,
    /// The columns that a search on this basis holds at zero, though they are not redundant. Each has a lasso.
    pub left_out: Vec<usize>,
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
    /// A basis for fits of any of these `losses`. `shared` marks the columns with one slope for all nodes, and
    /// `binding` lists the constraints that bind, if that is known.
    pub fn new(
        given: &'a dyn Rows,
        losses: &[Loss],
        shared: &[bool],
        penalty: &'a Penalty,
        care: Care,
        binding: Option<&[usize]>,
    ) -> Result<Self> {
        let (census, (len, width)) = (given.census(), given.shape());
        if census.mass == 0.0 {
            return Err(Error::NoRows);
        }
        if census.mass < LEAST_MASS || !(census.mass + census.response_size).is_finite() {
            return Err(Error::NotFinite);
        }
        let mut samples = Samples::new(given, census)?;
        let responses = Distribution::new(&samples.probe.y, None);
        let (centre, spread) = (Centre { x: samples.medians(), y: responses.quantile(0.5) }, responses.spread());
        let shared: Vec<bool> = (0..=width).map(|j| j > 0 && shared.get(j - 1) == Some(&true)).collect();
        let classes = [false, true].map(|class| (0..=width).filter(|&j| shared[j] == class).collect());
        let slope = losses.iter().flat_map(Loss::least_slopes).fold(0.0, f64::max);
        let is_wide = is_wide((len, width));
        let factorise = |spread: f64| {
            let factoriser =
                Factoriser { centre: &centre, spread, classes: &classes, penalty, slope, is_wide, binding };
            let quick = match care {
                Care::Quick => factoriser.quickly(given, samples.large.as_ref())?,
                Care::Full => None,
            };
            quick.map_or_else(|| factoriser.by_qr(given, &samples.probe), Ok)
        };
        let mut factors = factorise(spread)?;
        if !penalty.constraints.allow_zero() && !penalty.is_zero() {
            // A ridge's rows are weighed for residuals of the response's spread, but its forced value may be far more.
            let slopes = feasible_set(penalty, &factors.factor, &centre, spread).restored(&vec![0.0; width]);
            let forced = penalty.l2.iter().zip(&slopes).map(|(l2, b)| l2 * b * b).sum::<f64>() / slope;
            if forced > spread {
                factors = factorise(forced)?;
            }
        }
        let Factors { factor, mut redundant, mut sizes, mass, distinct, added } = factors;
        redundant.retain(|j| !distinct.contains(&(j + 1)));
        let is_whole = factor.kept.len() >= distinct.len();
        require_finite(&factor.whitening.data)?;

        let feasible = feasible_set(penalty, &factor, &centre, spread);
        let least_drawn = samples.large.iter().flat_map(|large| large.weights.iter().copied()).reduce(f64::min);
        let inflation = least_drawn.map_or(1.0, |weight| weight / census.lightest);

        let rank = factor.kept.len();
        let (mut copy, mut whitening, given_centre) = (None, factor.whitening.clone(), centre.clone());
        let is_safe = factor.condition <= WELL_CONDITIONED && sizes.iter().all(|s| *s == 0.0 || SAFE_SIZES.contains(s));
        if care == Care::Full || !is_safe || !added.stand_ins.is_empty() {
            let mut columns = Matrix::zeros(0, width + 1);
            (1..rank).for_each(|k| columns.push(added.with_stand_ins(factor.whitening.column(k))));
            let rows = given.recast(Recast { centre: centre.x, fit: vec![0.0; width + 1], columns })?;
            (samples, sizes) = (Samples::new(&*rows, census)?, vec![1.0; rank]);
            (copy, whitening) = (Some(rows), Matrix::diagonal(&sizes));
        }
        Ok(Self {
            given,
            penalty,
            centre: if copy.is_some() { Centre { x: vec![0.0; rank - 1], y: centre.y } } else { given_centre.clone() },
            given_centre,
            free: factor.kept.iter().filter(|&&j| !shared[j]).count(),
            coverage: mass / census.mass / inflation,
            left_out: Vec::new(),
            totals: OnceCell::new(),
            factor,
            copy,
            census,
            spread: feasible.spread(),
            feasible,
            rests_on_constraints: !added.pinned.is_empty() || !added.stand_ins.is_empty(),
            pinned: added.pinned,
            redundant,
            is_whole,
            shared,
            samples,
            sizes,
            whitening,
        })
    }

    /// A basis for fits of one node in which only the `chosen` columns have slopes. `None` if they are ill conditioned.
    ///
    /// Its passes still read all columns, so that a proof shows whether the others should enter.
    pub fn of_columns(
        given: &'a dyn Rows,
        loss: &Loss,
        penalty: &'a Penalty,
        chosen: &[usize],
    ) -> Result<Option<Self>> {
        let (width, pick) = (given.shape().1, |values: &[f64]| chosen.iter().map(|&j| values[j]).collect());
        let (rows, own_penalty) =
            (given.recast(Recast::columns(chosen, width))?, Penalty::new(pick(&penalty.l1), pick(&penalty.l2)));
        let narrow = Basis::new(&*rows, std::slice::from_ref(loss), &[], &own_penalty, Care::Quick, None)?;
        if narrow.is_copy() || narrow.factor.kept.len() <= chosen.len() {
            return Ok(None);
        }
        let samples = Samples::new(given, narrow.census)?;
        let (mut centre, mut sizes) = (Centre { x: samples.medians(), y: narrow.centre.y }, vec![0.0; width + 1]);
        sizes[0] = narrow.sizes[0];
        for (k, &j) in chosen.iter().enumerate() {
            (centre.x[j], sizes[j + 1]) = (narrow.centre.x[k], narrow.sizes[k + 1]);
        }
        let factor = narrow.factor.among(chosen, width);
        Ok(Some(Self {
            given,
            penalty,
            given_centre: centre.clone(),
            copy: None,
            census: narrow.census,
            spread: narrow.spread,
            feasible: feasible_set(penalty, &factor, &centre, narrow.spread),
            pinned: Vec::new(),
            rests_on_constraints: false,
            coverage: narrow.coverage,
            redundant: Vec::new(),
            left_out: factor.redundant(),
            is_whole: narrow.is_whole,
            shared: vec![false; width + 1],
            free: narrow.free,
            whitening: factor.whitening.clone(),
            totals: OnceCell::new(),
            factor,
            centre,
            samples,
            sizes,
        }))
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

    /// The whitened variables of working coefficients that are this intercept and no slopes.
    pub fn whitened_of_flat(&self, intercept: f64) -> Vec<f64> {
        let mut whitened = vec![0.0; self.whitening.cols];
        whitened[0] = intercept / self.whitening[0][0];
        whitened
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

/// The slopes that the penalty's constraints allow, of which only those that the `factor` keeps can move.
fn feasible_set<'a>(penalty: &'a Penalty, factor: &Factor, centre: &Centre, spread: f64) -> FeasibleSet<'a> {
    let mut sizes = factor.sizes[1..].to_vec();
    factor.redundant().into_iter().for_each(|j| sizes[j] = 0.0);
    FeasibleSet::new(&penalty.constraints, sizes, centre.x.clone(), spread)
}
