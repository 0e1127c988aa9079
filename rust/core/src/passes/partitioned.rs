//! Rows in partitions elsewhere, each pass over which is a request to them all.

use super::remote_tail::RemoteTail;
use super::requests::{Client, Transport};
use super::{Band, BandRows, Census, Draw, Grain, Recast, Rows, Sums, Tail};
use crate::control::{Error, Result};
use crate::linalg::Matrix;
use crate::table::{Centre, OwnedTable};
use std::cell::{Ref, RefCell};

/// The rows that place the bins: enough to find a tail of one in a thousand.
const BIN_SAMPLE: usize = 8192;

/// The most numbers to fetch once for a whole fit: 160 MB.
pub const MOST_GATHERED: usize = 20_000_000;

pub struct Partitioned<'a> {
    client: Client<'a>,
    len: usize,
    census: Census,
    /// The latest sample, which places the bins.
    sample: RefCell<OwnedTable>,
}

impl<'a> Partitioned<'a> {
    pub fn new(transport: Transport<'a>, width: usize) -> Result<Self> {
        Self::behind(Client::new(transport, width))
    }

    fn kept_sample(&self) -> Result<Ref<'_, OwnedTable>> {
        if self.sample.borrow().y.is_empty() {
            self.sample(BIN_SAMPLE, Draw::ByWeight)?;
        }
        Ok(self.sample.borrow())
    }

    fn behind(client: Client<'a>) -> Result<Self> {
        let (len, census) = client.census()?;
        if census.mass > 0.0 {
            Ok(Self { client, len, census, sample: RefCell::default() })
        } else {
            Err(Error::NoRows)
        }
    }
}

impl Rows for Partitioned<'_> {
    fn shape(&self) -> (usize, usize) {
        (self.len, self.client.width)
    }

    fn census(&self) -> Census {
        self.census
    }

    fn sample(&self, count: usize, draw: Draw) -> Result<OwnedTable> {
        // Rows of equal weight need no new weights.
        let own_draw = if self.census.is_even() { Draw::Evenly } else { draw };
        let rows = self.client.sample(count.max(BIN_SAMPLE) as f64 / self.len as f64, own_draw)?;
        if draw == Draw::ByWeight {
            self.sample.replace(rows.sample(4 * BIN_SAMPLE, own_draw)?);
        }
        rows.sample(count, own_draw)
    }

    fn totals(&self, centre: &Centre) -> Result<Sums> {
        self.client.totals(centre)
    }

    fn gram(&self, centre: &Centre, limit: f64) -> Result<Matrix> {
        self.client.gram(centre, limit)
    }

    fn triangle(&self, centre: &Centre, limit: f64) -> Result<Matrix> {
        self.client.triangle(centre, limit)
    }

    fn check_sums(&self, centre: &Centre, coef: &[f64], level: f64) -> Result<Sums> {
        self.client.check_sums(centre, coef, level)
    }

    fn band(&self, centre: &Centre, coef: &[f64], band: &Band) -> Result<BandRows> {
        self.client.band(centre, coef, band)
    }

    fn tail(&self, centre: &Centre, coef: &[f64], share: f64, mass: f64, grain: Grain) -> Result<Tail> {
        let sample = self.kept_sample()?;
        RemoteTail { client: &self.client, len: self.len, sample: sample.view(), centre, coef, share, mass }.read(grain)
    }

    fn loose(&self, heaps: &[f64], floor: f64) -> Result<Option<OwnedTable>> {
        let responses = &self.kept_sample()?.y;
        let share =
            responses.iter().filter(|y| **y >= floor && !heaps.contains(y)).count() as f64 / responses.len() as f64;
        let numbers = share * (self.len * (self.client.width + 3)) as f64;
        (numbers <= MOST_GATHERED as f64).then(|| self.client.loose(heaps, floor)).transpose()
    }

    fn heap_sums(&self, centre: &Centre, heaps: &[f64], directions: &Matrix) -> Result<Vec<f64>> {
        self.client.heap_sums(centre, heaps, directions)
    }

    fn recast(&self, recast: Recast) -> Result<Box<dyn Rows + '_>> {
        Ok(Box::new(Partitioned::behind(self.client.recast(recast))?))
    }
}
