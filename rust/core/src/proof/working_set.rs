//! A small table that stands in for a large one in the search for a deviation's optimum.
//!
//! It has some of the rows as they are. The others are gathered into sets, and each set is one row at its mean, with
//! its total weight. A set shares its rank weight evenly, so the small table's row weights are allowed for the large
//! one, and its bounds hold there too.

use super::reading::{Reader, Reading};
use crate::control::Result;
use crate::linalg::{Sum, compensated_sum};
use crate::merge::union;
use crate::objective::Loss;
use crate::passes::{Draw, Ranking, Rows};
use crate::table::{Centre, OwnedTable, Table};

/// The mean of the rest is a difference of sums, which keeps its digits while it has this share of the weight.
const LEAST_REST: f64 = 1e-3;

/// A row from below the ranked ones is in the set if it weighs this many times as much as a light one may.
const FAR_HEAVIER: f64 = 4.0;

pub struct WorkingSet<'a> {
    whole: &'a Reader<'a>,
    /// The rows are centred, so that offsets cost their means no digits.
    rows: OwnedTable,
    with_rest: OwnedTable,
    origin: Centre,
}

impl<'a> WorkingSet<'a> {
    pub fn new(whole: &'a Reader<'a>) -> Self {
        let rows = OwnedTable { width: whole.rows.shape().1, ..OwnedTable::default() };
        Self { whole, origin: Centre { x: vec![0.0; rows.width], y: 0.0 }, with_rest: rows.clone(), rows }
    }

    /// The `count` highest rows of a `reading`, with those of earlier calls and some from all over the table.
    ///
    /// `None` if the reading ranked no rows, or if the set might weigh less than the tail.
    pub fn with_highest(&mut self, reading: &Reading, count: usize) -> Result<Option<Reader<'_>>> {
        let Some((table, ranking)) = self.ranked(reading) else { return Ok(None) };
        if self.rows.y.is_empty() {
            self.add(self.whole.rows.sample(count, Draw::Evenly)?);
        }
        self.add(table.gather(ranking.ranked_rows().take(count)));
        self.reader(self.rows.clone())
    }

    /// The `count` heaviest of the rows that a `reading` ranked, and the mean of each run of lighter rows between them.
    /// Far heavier rows from below those are in it too, since they would matter if they rose.
    ///
    /// Runs grow with the 2/3 power of their rank, which gives all about the same error if the tail is exponential.
    /// That error falls with the square of the `fineness`.
    pub fn of_heaviest(&mut self, reading: &Reading, count: usize, fineness: f64) -> Result<Option<Reader<'_>>> {
        let Some((table, ranking)) = self.ranked(reading) else { return Ok(None) };
        let (mut order, mut is_ranked) = (Vec::from_iter(ranking.ranked_rows()), vec![false; table.len()]);
        order.iter().for_each(|&row| is_ranked[row] = true);
        let mut weights: Vec<f64> = order.iter().map(|&row| table.weight(row)).collect();
        let light =
            if count < weights.len() { *weights.select_nth_unstable_by(count, |a, b| b.total_cmp(a)).1 } else { 0.0 };
        let heavy = FAR_HEAVIER * light;
        order.extend((0..table.len()).filter(|&row| table.weight(row) > heavy && !is_ranked[row]));
        let (ranked, width) = (self.centred(table.gather(order)), table.width);
        let (mut rows, mut first) = (OwnedTable { width, ..OwnedTable::default() }, 0);
        while first < ranked.weights.len() {
            let longest = ((first as f64).powf(2.0 / 3.0) / fineness) as usize;
            let light_rows =
                ranked.weights[first..].iter().take(longest).take_while(|weight| **weight <= light).count();
            let run = &ranked.weights[first..first + light_rows.max(1)];
            let (mass, start, mut response) = (compensated_sum(run), rows.x.len(), Sum::default());
            rows.x.resize(start + width, 0.0);
            for (row, share) in (first..).zip(run.iter().map(|weight| weight / mass)) {
                rows.x[start..].iter_mut().zip(ranked.view().row(row)).for_each(|(mean, x)| *mean += share * x);
                response.add(share * ranked.y[row]);
            }
            rows.y.push(response.value());
            rows.weights.push(mass);
            first += run.len();
        }
        self.reader(rows)
    }

    fn ranked<'r>(&self, reading: &'r Reading) -> Option<(Table<'r>, &'r Ranking)>
    where
        'a: 'r,
    {
        let support = reading.support();
        assert!(support.subject == self.whole.subject() && !support.is_partial, "the rows must be the table's own");
        self.whole.ranked(reading)
    }

    fn centred(&self, mut rows: OwnedTable) -> OwnedTable {
        let centre = self.whole.centre;
        rows.x.iter_mut().zip(centre.x.iter().cycle()).for_each(|(x, centre)| *x -= centre);
        rows.y.iter_mut().for_each(|y| *y -= centre.y);
        rows
    }

    fn add(&mut self, rows: OwnedTable) {
        self.rows = union(&self.rows, &self.centred(rows).view());
    }

    /// A reader of `rows` and the mean of the rest.
    fn reader(&mut self, mut rows: OwnedTable) -> Result<Option<Reader<'_>>> {
        let (mut rest, mass) = (self.whole.totals()?.clone(), self.whole.mass - compensated_sum(&rows.weights));
        if mass >= LEAST_REST * self.whole.mass {
            rest.add_scaled(-1.0, &rows.totals(&self.origin)?);
            rows.x.extend(rest.x[1..].iter().map(|sum| sum / mass));
            rows.y.push(rest.y.value() / mass);
            rows.weights.push(mass);
        } else if !matches!(self.whole.loss(), Loss::Deviation { level } if *level > 2.0 * LEAST_REST) {
            // Without the rest, the set might weigh less than the tail.
            return Ok(None);
        }
        self.with_rest = rows;
        Ok(Some(self.whole.relaxed(&self.with_rest, &self.origin)))
    }
}
