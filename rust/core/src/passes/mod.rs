//! The passes over rows that a fit is made of.
//!
//! The solver sees data through [`Rows`] alone, so the same iteration serves a table in memory and
//! partitions on other machines.

mod bins;
mod census;
mod check;
mod heaps;
mod partitioned;
mod ranks;
mod recast;
mod remote_tail;
mod requests;
mod sample;
mod shortlist;
mod tail;

pub use census::Census;
pub use check::{Band, BandRows};
pub use heaps::BINS;
pub use partitioned::{MOST_GATHERED, Partitioned};
use ranks::rank_weights;
pub use ranks::{Ranking, mean_rank_weight, rank_integral};
pub use recast::Recast;
pub use requests::{Combine, serve};
pub use sample::Draw;
pub use shortlist::Shortlist;
pub use tail::floor_of;

use crate::control::Result;
use crate::linalg::{Matrix, Sum, axpy, compensated_dot, lane_sum};
use crate::parallel::{blocks, map_ranges};
use crate::table::{BLOCK, Centre, OwnedTable, Table};

/// The sums of `u * y` and of `u * [1, x]` over centred rows, for some factors `u`.
///
/// They describe the linear function `y - x . coef`, which both losses are locally.
#[derive(Clone, Debug)]
pub struct Sums {
    pub y: Sum,
    pub x: Vec<f64>,
}

impl Sums {
    pub fn zeros(width: usize) -> Self {
        Self { y: Sum::default(), x: vec![0.0; width + 1] }
    }

    pub fn add_scaled(&mut self, factor: f64, other: &Self) {
        self.y.add_scaled(factor, other.y);
        axpy(factor, &other.x, &mut self.x);
    }

    pub fn total(width: usize, parts: impl IntoIterator<Item = Self>) -> Self {
        parts.into_iter().fold(Self::zeros(width), |mut total, part| {
            total.add_scaled(1.0, &part);
            total
        })
    }

    /// Add the intercept's and the response's sums, for one block of rows.
    fn add_responses(&mut self, factors: &[f64], responses: &[f64], centre: f64) {
        self.y.add_scaled(1.0, compensated_dot(responses, centre, factors));
        self.x[0] += lane_sum(factors.len(), |i| factors[i]);
    }
}

/// The rank-weighted sums over the largest residuals.
pub struct Tail {
    pub sums: Sums,
    /// How far the rank-weighted residual can exceed what `sums` give, when ranks are approximate.
    pub excess: f64,
    /// The superquantile of the residuals.
    pub mean: f64,
    /// The exact order, where the source has it.
    pub ranking: Option<Ranking>,
    /// For a pass that could do no more than bin the rows, how much of the tail a fine one puts in order.
    pub binned: Option<Binned>,
}

#[derive(Clone, Copy)]
pub struct Binned {
    pub grain: Grain,
    /// About how many rows are in the tail, and how many of the highest a fine pass ranks.
    pub tail_rows: usize,
    pub ranked_rows: usize,
}

/// How much a pass is to learn of a tail. In memory, its exact order is always known.
#[derive(Clone, Copy, PartialEq)]
pub enum Grain {
    /// Enough to steer by, in one read.
    Coarse,
    /// Enough for a proof, in two; or in one after a coarse pass at the same point.
    Fine,
    /// As `Fine`, and the order of about this share of the weight where that is more than the tail and can be fetched.
    Deep(f64),
}

impl Grain {
    /// The share of the weight to put in order, for a tail of this `share`.
    fn depth(self, share: f64) -> f64 {
        if let Self::Deep(depth) = self { depth.max(share) } else { share }
    }
}

pub trait Rows {
    /// The numbers of rows and of columns.
    fn shape(&self) -> (usize, usize);

    fn census(&self) -> Census;

    /// About `count` rows from all over the data.
    fn sample(&self, count: usize, draw: Draw) -> Result<OwnedTable>;

    /// The sums with the weights as factors.
    fn totals(&self, centre: &Centre) -> Result<Sums>;

    /// The Gram matrix of the centred `[1, x, y]`, with `y` clipped to `limit` in size.
    fn gram(&self, centre: &Centre, limit: f64) -> Result<Matrix>;

    /// A triangle `R` whose `R'R` is that Gram matrix, with twice the digits.
    fn triangle(&self, centre: &Centre, limit: f64) -> Result<Matrix>;

    /// The sums with the weight times the slope of the check loss as factors.
    fn check_sums(&self, centre: &Centre, coef: &[f64], level: f64) -> Result<Sums>;

    /// The rows in a band around the fit.
    fn band(&self, centre: &Centre, coef: &[f64], band: &Band) -> Result<BandRows>;

    /// The sums with rank weights as factors, over the largest residuals that have `share` of the total `mass`.
    fn tail(&self, centre: &Centre, coef: &[f64], share: f64, mass: f64, grain: Grain) -> Result<Tail>;

    /// The rows with weight whose response reaches `floor`, and is none of the falling `heaps`. `None` if they are too
    /// many to fetch.
    fn loose(&self, heaps: &[f64], floor: f64) -> Result<Option<OwnedTable>>;

    /// For each of the `directions`, each of the falling `heaps` of equal responses, and each of [`BINS`] bins along that
    /// direction, the weighted sums of the centred `[1, x]`. A row's bin is the whole part of its fitted value.
    fn heap_sums(&self, centre: &Centre, heaps: &[f64], directions: &Matrix) -> Result<Vec<f64>>;

    /// The same rows in other variables.
    fn recast(&self, recast: Recast) -> Result<Box<dyn Rows + '_>>;

    /// The table, when the rows are in memory.
    fn table(&self) -> Option<Table<'_>> {
        None
    }
}

/// A table in memory, borrowed or owned.
pub trait InMemory {
    fn borrowed(&self) -> Table<'_>;
}

impl InMemory for Table<'_> {
    fn borrowed(&self) -> Table<'_> {
        *self
    }
}

impl InMemory for OwnedTable {
    fn borrowed(&self) -> Table<'_> {
        self.view()
    }
}

/// One fused pass: `factors(rows, out)` fills in a block's factors while the block is in cache.
fn sums_with(table: &Table, centre: &Centre, factors: impl Fn(std::ops::Range<usize>, &mut [f64]) + Sync) -> Sums {
    let parts = map_ranges(table.len(), table.width, |range| {
        let mut sums = Sums::zeros(table.width);
        let mut buffer = [0.0; BLOCK];
        for rows in blocks(range, BLOCK) {
            let block = &mut buffer[..rows.len()];
            factors(rows.clone(), block);
            table.accumulate(rows.clone(), centre, block, &mut sums.x[1..]);
            sums.add_responses(block, &table.y[rows], centre.y);
        }
        sums
    });
    Sums::total(table.width, parts)
}

/// A row's weight, and its centred response clipped to `limit` in size.
fn clipped(table: &Table, centre: &Centre, limit: f64, row: usize) -> (f64, f64) {
    (table.weight(row), (table.y[row] - centre.y).clamp(-limit, limit))
}

impl<T: InMemory> Rows for T {
    fn shape(&self) -> (usize, usize) {
        (self.borrowed().len(), self.borrowed().width)
    }

    fn census(&self) -> Census {
        Census::of(&self.borrowed())
    }

    fn sample(&self, count: usize, draw: Draw) -> Result<OwnedTable> {
        Ok(sample::sample(&self.borrowed(), count, draw))
    }

    fn totals(&self, centre: &Centre) -> Result<Sums> {
        let table = self.borrowed();
        Ok(sums_with(&table, centre, |rows, out| match table.weights {
            Some(weights) => out.copy_from_slice(&weights[rows]),
            None => out.fill(1.0),
        }))
    }

    fn gram(&self, centre: &Centre, limit: f64) -> Result<Matrix> {
        let table = self.borrowed();
        Ok(table.gram_with(centre, |row| clipped(&table, centre, limit, row)))
    }

    fn triangle(&self, centre: &Centre, limit: f64) -> Result<Matrix> {
        let table = self.borrowed();
        Ok(table.triangle_with(centre, |row| clipped(&table, centre, limit, row)))
    }

    fn check_sums(&self, centre: &Centre, coef: &[f64], level: f64) -> Result<Sums> {
        Ok(check::sums(&self.borrowed(), centre, coef, level))
    }

    fn band(&self, centre: &Centre, coef: &[f64], band: &Band) -> Result<BandRows> {
        Ok(check::band(&self.borrowed(), centre, coef, band))
    }

    fn tail(&self, centre: &Centre, coef: &[f64], share: f64, mass: f64, grain: Grain) -> Result<Tail> {
        let (table, depth) = (self.borrowed(), grain.depth(share));
        let floor = tail::floor_of(&tail::floor_sample(&table).view(), centre, coef, depth);
        Ok(tail::ranked(&table, centre, coef, share * mass, floor))
    }

    fn loose(&self, heaps: &[f64], floor: f64) -> Result<Option<OwnedTable>> {
        Ok(Some(heaps::loose(&self.borrowed(), heaps, floor)))
    }

    fn heap_sums(&self, centre: &Centre, heaps: &[f64], directions: &Matrix) -> Result<Vec<f64>> {
        Ok(heaps::sums(&self.borrowed(), centre, heaps, directions))
    }

    fn recast(&self, recast: Recast) -> Result<Box<dyn Rows + '_>> {
        Ok(Box::new(recast.apply(&self.borrowed())))
    }

    fn table(&self) -> Option<Table<'_>> {
        Some(self.borrowed())
    }
}
