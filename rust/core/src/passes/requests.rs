//! What partitions are asked, and how they reply. Requests and replies are flat lists of numbers, so any transport serves.
//!
//! A request is: the number of recasts, each of them, its kind, the centre, the coefficients, and then
//! the numbers that its kind needs.

use super::bins::Bins;
use super::tail::rows_above;
use super::{Band, BandRows, Census, Draw, Recast, Rows, Sums};
use crate::control::{Error, Result};
use crate::linalg::{Matrix, Sum};
use crate::table::{Centre, OwnedTable, Table, merge_triangles};
use std::cell::RefCell;

/// How the partitions' replies are to be put together.
#[derive(Clone, Copy, PartialEq)]
pub enum Combine {
    Add,
    Concatenate,
}

const CENSUS: u8 = 0;
const SAMPLE: u8 = 1;
const TOTALS: u8 = 2;
const GRAM: u8 = 3;
const TRIANGLE: u8 = 4;
const CHECK: u8 = 5;
const BAND: u8 = 6;
const HISTOGRAM: u8 = 7;
const BINNED: u8 = 8;
const ABOVE: u8 = 9;
const LOOSE: u8 = 10;
const HEAPS: u8 = 11;

/// The part of a request that has not been read yet.
struct Request<'a>(&'a [f64]);

impl<'a> Request<'a> {
    fn take(&mut self, count: usize) -> Result<&'a [f64]> {
        self.0.split_off(..count).ok_or(Error::Mismatch)
    }

    fn number(&mut self) -> Result<f64> {
        Ok(self.take(1)?[0])
    }

    fn recast(&mut self, width: usize) -> Result<Recast> {
        let (centre, fit, rows) = (self.take(width)?.to_vec(), self.take(width + 1)?.to_vec(), self.number()? as usize);
        let data = self.take(rows.saturating_mul(width + 1))?.to_vec();
        Ok(Recast { centre, fit, columns: Matrix { rows, cols: width + 1, data } })
    }

    fn bins(&mut self) -> Result<Bins> {
        Ok(Bins { middle: self.number()?, scale: self.number()?, below: self.number()? as usize })
    }
}

/// One partition's reply to a request.
pub fn serve(table: &Table, request: &[f64]) -> Result<Vec<f64>> {
    let (mut request, mut recast) = (Request(request), None::<OwnedTable>);
    for _ in 0..request.number()? as usize {
        let table = recast.as_ref().map_or(*table, OwnedTable::view);
        recast = Some(request.recast(table.width)?.apply(&table));
    }
    let table = &recast.as_ref().map_or(*table, OwnedTable::view);
    let kind = request.number()? as u8;
    let centre = Centre { y: request.number()?, x: request.take(table.width)?.to_vec() };
    let coef = request.take(table.width + 1)?;
    let sums = |sums: Sums| [vec![sums.y.high, sums.y.low], sums.x].concat();
    let above = |floor: f64, is_wanted: &dyn Fn(f64) -> bool| {
        let (rows, residuals) = rows_above(table, &centre, coef, floor);
        let (rows, residuals): (Vec<_>, Vec<_>) =
            rows.into_iter().zip(residuals).filter(|row| is_wanted(row.1)).unzip();
        records(&BandRows { rows: table.gather(rows.into_iter().map(|row| row as usize)), residuals })
    };
    Ok(match kind {
        CENSUS => {
            let Census { mass, lightest, crowding, response_size } = table.census();
            vec![table.len() as f64, mass, lightest, crowding, response_size]
        }
        SAMPLE => {
            let count = (request.number()? * table.len() as f64).ceil() as usize;
            plain_records(table.sample(count, if request.number()? == 0.0 { Draw::Evenly } else { Draw::ByWeight })?)
        }
        TOTALS => sums(table.totals(&centre)?),
        GRAM => table.gram(&centre, request.number()?)?.data,
        TRIANGLE => table.triangle(&centre, request.number()?)?.data,
        CHECK => sums(table.check_sums(&centre, coef, request.number()?)?),
        BAND => {
            let band = Band {
                half_width: request.number()?,
                usual_weight: request.number()?,
                precisions: request.take(table.width)?.to_vec(),
            };
            records(&table.band(&centre, coef, &band)?)
        }
        HISTOGRAM => request.bins()?.histogram(table, &centre, coef),
        BINNED => {
            let (bins, floor, top_bins) = (request.bins()?, request.number()?, request.number()? as usize);
            let top = above(floor, &|residual| bins.bin_of(residual) < top_bins);
            [vec![top.len() as f64], sums(bins.sums(table, &centre, coef, request.0)), top].concat()
        }
        ABOVE => above(request.number()?, &|_| true),
        LOOSE => {
            let floor = request.number()?;
            plain_records(table.loose(request.0, floor)?.unwrap_or_default())
        }
        HEAPS => {
            let (count, cols) = (request.number()? as usize, table.width + 1);
            let directions = Matrix { rows: count, cols, data: request.take(count.saturating_mul(cols))?.to_vec() };
            table.heap_sums(&centre, request.0, &directions)?
        }
        _ => return Err(Error::Mismatch),
    })
}

/// For each row: its residual, response, weight and columns.
fn records(BandRows { rows, residuals }: &BandRows) -> Vec<f64> {
    let record = |i: usize| [residuals[i], rows.y[i], rows.weights[i]].into_iter().chain(rows.view().row(i));
    (0..residuals.len()).flat_map(record).collect()
}

/// As `records`, for rows that were not chosen by their residuals.
fn plain_records(rows: OwnedTable) -> Vec<f64> {
    records(&BandRows { residuals: rows.y.clone(), rows })
}

/// Sends a request to [`serve`] on every partition and combines the replies in a fixed order.
pub type Transport<'a> = &'a dyn Fn(&[f64], Combine) -> Result<Vec<f64>>;

/// Sends the requests, and reads the replies.
pub struct Client<'a> {
    transport: Transport<'a>,
    /// How each request begins: the recasts that a partition is to apply first.
    recasts: Vec<f64>,
    pub width: usize,
    /// The latest histogram, and the request that it answered.
    histogram: RefCell<(Vec<f64>, Vec<f64>)>,
}

impl<'a> Client<'a> {
    pub fn new(transport: Transport<'a>, width: usize) -> Self {
        Self { transport, recasts: vec![0.0], width, histogram: RefCell::default() }
    }

    /// A client for the same rows in other variables.
    pub fn recast(&self, Recast { centre, fit, columns }: Recast) -> Self {
        let mut recasts = [self.recasts.clone(), centre, fit, vec![columns.rows as f64], columns.data].concat();
        recasts[0] += 1.0;
        Self { recasts, ..Self::new(self.transport, columns.rows) }
    }

    /// The number of rows, and their census.
    pub fn census(&self) -> Result<(usize, Census)> {
        let replies = self.ask(CENSUS, None, None, &[])?;
        Ok(replies.as_chunks().0.iter().fold(
            (0, Census::EMPTY),
            |(total, all), &[len, mass, lightest, crowding, response_size]| {
                (total + len as usize, all.with(Census { mass, lightest, crowding, response_size }))
            },
        ))
    }

    /// This `share` of each partition's rows.
    pub fn sample(&self, share: f64, draw: Draw) -> Result<OwnedTable> {
        Ok(self.records(self.ask(SAMPLE, None, None, &[share, f64::from(draw == Draw::ByWeight)])?).rows)
    }

    pub fn loose(&self, heaps: &[f64], floor: f64) -> Result<OwnedTable> {
        Ok(self.records(self.ask(LOOSE, None, None, &[&[floor], heaps].concat())?).rows)
    }

    pub fn heap_sums(&self, centre: &Centre, heaps: &[f64], directions: &Matrix) -> Result<Vec<f64>> {
        self.ask(HEAPS, Some(centre), None, &[&[directions.rows as f64], &directions.data[..], heaps].concat())
    }

    pub fn totals(&self, centre: &Centre) -> Result<Sums> {
        Ok(self.sums(self.ask(TOTALS, Some(centre), None, &[])?))
    }

    pub fn gram(&self, centre: &Centre, limit: f64) -> Result<Matrix> {
        Ok(Matrix { rows: self.width + 2, cols: self.width + 2, data: self.ask(GRAM, Some(centre), None, &[limit])? })
    }

    pub fn triangle(&self, centre: &Centre, limit: f64) -> Result<Matrix> {
        let (size, replies) = (self.width + 2, self.ask(TRIANGLE, Some(centre), None, &[limit])?);
        let parts =
            replies.chunks_exact(size * size).map(|data| Matrix { rows: size, cols: size, data: data.to_vec() });
        Ok(merge_triangles(size, parts))
    }

    pub fn check_sums(&self, centre: &Centre, coef: &[f64], level: f64) -> Result<Sums> {
        Ok(self.sums(self.ask(CHECK, Some(centre), Some(coef), &[level])?))
    }

    pub fn band(&self, centre: &Centre, coef: &[f64], band: &Band) -> Result<BandRows> {
        let rest = [&[band.half_width, band.usual_weight], &band.precisions[..]].concat();
        Ok(self.records(self.ask(BAND, Some(centre), Some(coef), &rest)?))
    }

    fn ask(&self, kind: u8, centre: Option<&Centre>, coef: Option<&[f64]>, rest: &[f64]) -> Result<Vec<f64>> {
        let zeros = vec![0.0; self.width + 1];
        let (x, y) = centre.map_or((&zeros[1..], 0.0), |centre| (&centre.x[..], centre.y));
        let request = [&self.recasts, &[kind.into(), y][..], x, coef.unwrap_or(&zeros), rest].concat();
        let combine = if matches!(kind, GRAM | HISTOGRAM | HEAPS) { Combine::Add } else { Combine::Concatenate };
        (self.transport)(&request, combine)
    }

    /// The rows with weight whose residuals reach `floor`.
    pub fn above(&self, centre: &Centre, coef: &[f64], floor: f64) -> Result<BandRows> {
        Ok(self.records(self.ask(ABOVE, Some(centre), Some(coef), &[floor])?))
    }

    /// It takes no read if it is the same as the last.
    pub fn histogram(&self, centre: &Centre, coef: &[f64], bins: Bins) -> Result<Vec<f64>> {
        let (rest, mut latest) = ([bins.middle, bins.scale, bins.below as f64], self.histogram.borrow_mut());
        let request = [&rest, &[centre.y][..], &centre.x, coef].concat();
        if latest.1 != request {
            *latest = (self.ask(HISTOGRAM, Some(centre), Some(coef), &rest)?, request);
        }
        Ok(latest.0.clone())
    }

    /// The sums with these factors for the bins, and the rows of the `top_bins`, which all reach `floor`.
    pub fn binned(
        &self,
        centre: &Centre,
        coef: &[f64],
        bins: Bins,
        (floor, top_bins): (f64, usize),
        factors: &[f64],
    ) -> Result<(Sums, BandRows)> {
        let rest = [&[bins.middle, bins.scale, bins.below as f64, floor, top_bins as f64], factors].concat();
        let replies = self.ask(BINNED, Some(centre), Some(coef), &rest)?;
        let (mut replies, mut sums, mut top) = (Request(&replies), Vec::new(), Vec::new());
        while !replies.0.is_empty() {
            let numbers = replies.number()? as usize;
            sums.extend(replies.take(self.width + 3)?);
            top.extend(replies.take(numbers)?);
        }
        Ok((self.sums(sums), self.records(top)))
    }

    fn sums(&self, replies: Vec<f64>) -> Sums {
        let decode = |reply: &[f64]| Sums { y: Sum { high: reply[0], low: reply[1] }, x: reply[2..].to_vec() };
        Sums::total(self.width, replies.chunks_exact(self.width + 3).map(decode))
    }

    fn records(&self, replies: Vec<f64>) -> BandRows {
        let (mut rows, mut residuals) = (OwnedTable { width: self.width, ..OwnedTable::default() }, Vec::new());
        for record in replies.chunks_exact(self.width + 3) {
            residuals.push(record[0]);
            rows.y.push(record[1]);
            rows.weights.push(record[2]);
            rows.x.extend(&record[3..]);
        }
        BandRows { rows, residuals }
    }
}
