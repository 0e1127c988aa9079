//! Rows in partitions elsewhere. Requests and replies are flat lists of numbers, so any transport serves.

use super::bins::Bins;
use super::{Band, Rows, Sums, Tail};
use crate::control::{Error, Result};
use crate::linalg::{Matrix, Sum};
use crate::order::Distribution;
use crate::table::{Centre, OwnedTable, Table};
use std::cell::RefCell;

/// How the partitions' replies are to be put together.
#[derive(Clone, Copy, PartialEq)]
pub enum Combine {
    Add,
    Concatenate,
}

const COUNT: u8 = 0;
const SAMPLE: u8 = 1;
const TOTALS: u8 = 2;
const GRAM: u8 = 3;
const CHECK: u8 = 4;
const BAND: u8 = 5;
const HISTOGRAM: u8 = 6;
const BINNED: u8 = 7;

/// One partition's reply to a request: its kind, the centre, the coefficients, then its own numbers.
pub fn serve(table: &Table, request: &[f64]) -> Result<Vec<f64>> {
    let kind = request[0] as u8;
    if kind == COUNT {
        return Ok(vec![table.len() as f64, table.mass()]);
    }
    let (centre, rest) = request[2..].split_at(table.width);
    let centre = Centre { x: centre.to_vec(), y: request[1] };
    let (coef, rest) = rest.split_at(table.width + 1);
    let sums = |sums: Sums| [vec![sums.y.high, sums.y.low], sums.x].concat();
    let records = |rows: OwnedTable| {
        let record = |i: usize| [rows.y[i], rows.weights[i]].into_iter().chain(rows.view().row(i));
        (0..rows.y.len()).flat_map(record).collect()
    };
    let bins = || Bins { middle: rest[0], scale: rest[1], below: rest[2] as usize };
    Ok(match kind {
        SAMPLE => records(table.sample((rest[0] * table.len() as f64).ceil() as usize)?),
        TOTALS => sums(table.totals(&centre)?),
        GRAM => table.gram(&centre, rest[0])?.data,
        CHECK => sums(table.check_sums(&centre, coef, rest[0])?),
        BAND => records(table.band(&centre, coef, &Band { half_width: rest[0], precisions: rest[1..].to_vec() })?),
        HISTOGRAM => bins().histogram(table, &centre, coef),
        _ => sums(bins().sums(table, &centre, coef, &rest[3..])),
    })
}

/// Sends a request to [`serve`] on every partition and combines the replies in a fixed order.
pub type Transport<'a> = &'a dyn Fn(&[f64], Combine) -> Result<Vec<f64>>;

pub struct Partitioned<'a> {
    transport: Transport<'a>,
    len: usize,
    width: usize,
    mass: f64,
    /// The latest sample, which places the bins.
    sample: RefCell<OwnedTable>,
}

impl<'a> Partitioned<'a> {
    pub fn new(transport: Transport<'a>, width: usize) -> Result<Self> {
        let counts = transport(&[COUNT.into()], Combine::Add)?;
        if counts[1] <= 0.0 {
            return Err(Error::NoRows);
        }
        Ok(Self { transport, len: counts[0] as usize, width, mass: counts[1], sample: RefCell::default() })
    }

    fn ask(&self, kind: u8, centre: Option<&Centre>, coef: Option<&[f64]>, rest: &[f64]) -> Result<Vec<f64>> {
        let zeros = vec![0.0; self.width + 1];
        let (x, y) = centre.map_or((&zeros[1..], 0.0), |centre| (&centre.x[..], centre.y));
        let request = [&[kind.into(), y], x, coef.unwrap_or(&zeros), rest].concat();
        let combine = if matches!(kind, GRAM | HISTOGRAM) { Combine::Add } else { Combine::Concatenate };
        (self.transport)(&request, combine)
    }

    fn sums(&self, replies: Vec<f64>) -> Sums {
        let decode = |reply: &[f64]| Sums { y: Sum { high: reply[0], low: reply[1] }, x: reply[2..].to_vec() };
        Sums::total(self.width, replies.chunks_exact(self.width + 3).map(decode))
    }

    fn records(&self, replies: Vec<f64>) -> OwnedTable {
        let mut rows = OwnedTable { width: self.width, ..OwnedTable::default() };
        for record in replies.chunks_exact(self.width + 2) {
            rows.y.push(record[0]);
            rows.weights.push(record[1]);
            rows.x.extend(&record[2..]);
        }
        rows
    }
}

impl Rows for Partitioned<'_> {
    fn shape(&self) -> (usize, usize) {
        (self.len, self.width)
    }

    fn mass(&self) -> f64 {
        self.mass
    }

    fn sample(&self, count: usize) -> Result<OwnedTable> {
        let rows = self.records(self.ask(SAMPLE, None, None, &[count.max(8192) as f64 / self.len as f64])?);
        self.sample.replace(rows.view().sample(1 << 15)?);
        rows.view().sample(count)
    }

    fn totals(&self, centre: &Centre) -> Result<Sums> {
        Ok(self.sums(self.ask(TOTALS, Some(centre), None, &[])?))
    }

    fn gram(&self, centre: &Centre, limit: f64) -> Result<Matrix> {
        Ok(Matrix { rows: self.width + 2, cols: self.width + 2, data: self.ask(GRAM, Some(centre), None, &[limit])? })
    }

    fn check_sums(&self, centre: &Centre, coef: &[f64], level: f64) -> Result<Sums> {
        Ok(self.sums(self.ask(CHECK, Some(centre), Some(coef), &[level])?))
    }

    fn band(&self, centre: &Centre, coef: &[f64], band: &Band) -> Result<OwnedTable> {
        let rest = [&[band.half_width], &band.precisions[..]].concat();
        Ok(self.records(self.ask(BAND, Some(centre), Some(coef), &rest)?))
    }

    fn tail(&self, centre: &Centre, coef: &[f64], tail: f64) -> Result<Tail> {
        let sample = self.sample.borrow();
        let residuals = Distribution::new(&sample.view().all_residuals(centre, coef), Some(&sample.weights));
        let bins = Bins::for_tail(&residuals, tail / self.mass);
        let mut rest = vec![bins.middle, bins.scale, bins.below as f64];
        let (factors, excess, mean) = bins.weigh(&self.ask(HISTOGRAM, Some(centre), Some(coef), &rest)?, tail);
        rest.extend(factors);
        Ok(Tail { sums: self.sums(self.ask(BINNED, Some(centre), Some(coef), &rest)?), excess, mean, ranking: None })
    }
}
