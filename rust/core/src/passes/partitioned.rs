//! Rows in partitions elsewhere, each pass over which is a request to them all.

use super::remote_tail::RemoteTail;
use super::requests::{Client, Transport};
use super::{Band, BandRows, Census, Grain, Recast, Rows, Sums, Tail};
use crate::control::{Error, Result};
use crate::linalg::Matrix;
use crate::table::{Centre, OwnedTable};
use std::cell::RefCell;

/// The rows that place the bins: enough to find a tail of one in a thousand.
const BIN_SAMPLE: usize = 8192;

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

    fn sample(&self, count: usize) -> Result<OwnedTable> {
        let rows = self.client.sample(count.max(BIN_SAMPLE) as f64 / self.len as f64)?;
        self.sample.replace(rows.sample(4 * BIN_SAMPLE)?);
        rows.sample(count)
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
        if self.sample.borrow().y.is_empty() {
            self.sample(BIN_SAMPLE)?;
        }
        let sample = self.sample.borrow();
        RemoteTail { client: &self.client, len: self.len, sample: sample.view(), centre, coef, share, mass }.read(grain)
    }

    fn recast(&self, recast: Recast) -> Result<Box<dyn Rows + '_>> {
        Ok(Box::new(Partitioned::behind(self.client.recast(recast))?))
    }
}
