//! Passes of a deviation that read only the rows which can be in its tail.
//!
//! Near the optimum a step changes each residual little. So the highest rows are copied, and later passes read
//! the copy for as long as the columns' ranges prove that no other row can have risen into the tail.

use super::tail::{floor_of, floor_sample, rank_above, ranked, weighed};
use super::{Ranking, Tail};
use crate::parallel::map_ranges;
use crate::table::{Centre, OwnedTable, Table};
use std::cell::OnceCell;
use std::ops::Range;

/// The copy holds this many times the tail's share of the rows, and is made only if that is at most `MOST_SHARE`.
const ROOM: f64 = 1.7;
const MOST_SHARE: f64 = 0.5;

/// The most numbers in the copy, which is 32 MB, and the fewest rows for which it pays.
const MOST_ENTRIES: usize = 4_000_000;
const LEAST_ROWS: usize = 4096;

/// Each step is expected to be this much shorter than the last.
const CONTRACTION: f64 = 0.2;

/// A pass of the copy sorts this many times the rows in the tail.
const SORTED: f64 = 1.1;

/// A bound on a residual's rise is widened by this share of the terms that make it up, for their rounding.
const ROUNDING: f64 = 1e-12;

#[derive(Default)]
pub struct Shortlist {
    /// Each column's least and greatest value.
    ranges: Option<[Vec<f64>; 2]>,
    /// The coefficients of the last pass, and a residual that was a little below its tail.
    last: Option<(Vec<f64>, f64)>,
    copy: Option<HighestRows>,
    sample: OnceCell<OwnedTable>,
}

struct HighestRows {
    table: OwnedTable,
    rows: Vec<u32>,
    /// Under these coefficients, every other row's residual was below `floor`.
    coef: Vec<f64>,
    floor: f64,
}

impl Shortlist {
    /// As [`super::Rows::tail`]. Every call must be for the same table, centre and share.
    pub fn tail(&mut self, table: &Table, centre: &Centre, coef: &[f64], share: f64, mass: f64) -> Tail {
        let of_all =
            |list: &Self| ranked(table, centre, coef, share * mass, list.likely_floor(table, centre, coef, share));
        let entries = ROOM * share * (table.len() * (table.width + 2)) as f64;
        if table.len() < LEAST_ROWS || table.width == 0 || ROOM * share > MOST_SHARE || entries > MOST_ENTRIES as f64 {
            return of_all(self);
        }
        let tail = self.of_copy(centre, coef, share * mass).unwrap_or_else(|| {
            self.renew(table, centre, coef, share);
            self.of_copy(centre, coef, share * mass).unwrap_or_else(|| of_all(self))
        });
        self.last = tail.ranking.as_ref().map(|ranking| (coef.to_vec(), below_tail(ranking)));
        tail
    }

    /// A residual that very likely has more than `share` of the weight above it.
    fn likely_floor(&self, table: &Table, centre: &Centre, coef: &[f64], share: f64) -> f64 {
        floor_of(&self.sample.get_or_init(|| floor_sample(table)).view(), centre, coef, share)
    }

    /// The most that any residual rises from one fit to another.
    fn rise(&self, centre: &Centre, from: &[f64], to: &[f64]) -> f64 {
        let Some([lows, highs]) = &self.ranges else { return f64::INFINITY };
        let of_column = |j: usize| {
            let (low, high, fall) = (lows[j] - centre.x[j], highs[j] - centre.x[j], from[j + 1] - to[j + 1]);
            (fall * low).max(fall * high) + ROUNDING * (from[j + 1].abs() + to[j + 1].abs()) * high.max(-low)
        };
        from[0] - to[0] + ROUNDING * (from[0].abs() + to[0].abs()) + (0..lows.len()).map(of_column).sum::<f64>()
    }

    /// Copy the highest rows, if the steps have become short enough for that to last.
    fn renew(&mut self, table: &Table, centre: &Centre, coef: &[f64], share: f64) {
        self.copy = None;
        let Some((last, _)) = &self.last else { return };
        self.ranges.get_or_insert_with(|| ranges(table));
        let [edge, floor] = [share, ROOM * share].map(|share| self.likely_floor(table, centre, coef, share));
        if floor.is_finite() && CONTRACTION * self.rise(centre, last, coef) < edge - floor {
            let rows = super::tail::rows_above(table, centre, coef, floor).0;
            let mut copy = table.gather(rows.iter().map(|&row| row as usize));
            if table.weights.is_none() {
                copy.weights.clear();
            }
            self.copy = Some(HighestRows { table: copy, rows, coef: coef.to_vec(), floor });
            self.last = Some((coef.to_vec(), edge));
        }
    }

    /// The tail from the copy alone, if that is sure to hold it.
    fn of_copy(&self, centre: &Centre, coef: &[f64], tail: f64) -> Option<Tail> {
        let (copy, (last, last_floor)) = (self.copy.as_ref()?, self.last.as_ref()?);
        let ceiling = copy.floor + ROUNDING * copy.floor.abs() + self.rise(centre, &copy.coef, coef);
        // The bound on the fall is as loose as that on the rise, and here a guess will do.
        let likely = last_floor - CONTRACTION * self.rise(centre, coef, last);
        let floors = [likely, ceiling].into_iter().filter(|floor| *floor >= ceiling);
        let mut rankings = floors.map(|floor| rank_above(&copy.table.view(), centre, coef, tail, floor));
        let mut out = weighed(&copy.table.view(), centre, rankings.find(Ranking::holds_tail)?);
        out.ranking.iter_mut().flat_map(|it| &mut it.rows).for_each(|row| *row = copy.rows[*row as usize]);
        Some(out)
    }
}

fn below_tail(ranking: &Ranking) -> f64 {
    let rank = ((SORTED * ranking.tail_len() as f64) as usize + 8).min(ranking.order.len() - 1);
    ranking.residuals[ranking.order[rank] as usize]
}

fn ranges(table: &Table) -> [Vec<f64>; 2] {
    let parts = map_ranges(table.len(), table.width, |rows| ranges_of(table, rows));
    let extreme = |side: usize, pick: fn(f64, f64) -> f64| {
        (0..table.width).map(|j| parts.iter().map(|part| part[side][j]).fold(parts[0][side][j], pick)).collect()
    };
    [extreme(0, f64::min), extreme(1, f64::max)]
}

#[multiversion::multiversion(targets("x86_64+avx2+fma"))]
fn ranges_of(table: &Table, rows: Range<usize>) -> [Vec<f64>; 2] {
    let (mut lows, mut highs) = (vec![f64::INFINITY; table.width], vec![f64::NEG_INFINITY; table.width]);
    if table.column_major {
        for j in 0..table.width {
            widen(&table.x[j * table.len()..][rows.clone()], &mut lows[j..=j], &mut highs[j..=j]);
        }
    } else {
        widen(&table.x[rows.start * table.width..rows.end * table.width], &mut lows, &mut highs);
    }
    [lows, highs]
}

/// Widen the ranges to cover rows of as many `values` each. Several rows go at once, so that the loop vectorises.
#[inline(always)]
fn widen(values: &[f64], lows: &mut [f64], highs: &mut [f64]) {
    let (width, rows) = (lows.len(), 4 * 16usize.div_ceil(lows.len()));
    let (mut least, mut most) = (lows.repeat(rows), highs.repeat(rows));
    for values in values.chunks(rows * width) {
        for ((least, most), &value) in least.iter_mut().zip(&mut most).zip(values) {
            *least = if value < *least { value } else { *least };
            *most = if value > *most { value } else { *most };
        }
    }
    for (k, (least, most)) in least.into_iter().zip(most).enumerate() {
        (lows[k % width], highs[k % width]) = (lows[k % width].min(least), highs[k % width].max(most));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::table::arbitrary;

    #[test]
    fn the_copy_gives_the_tail_of_all_rows_even_when_a_far_row_rises_into_it() {
        let len = 2 * LEAST_ROWS;
        let mut x: Vec<f64> = (0..2 * len).map(|k| arbitrary(k) - 1.5).collect();
        let mut y: Vec<f64> = (0..len).map(|row| arbitrary(2 * len + row)).collect();
        (x[0], y[0]) = (-100.0, 1.0);
        let centre = Centre { x: vec![0.0; 2], y: 0.0 };
        for column_major in [false, true] {
            let (table, mut shortlist) =
                (Table { x: &x, width: 2, column_major, y: &y, weights: None }, Shortlist::default());
            let mut copied = 0;
            for slope in [0.0, 1e-5, 2e-5, 3e-5, 0.02, 0.02] {
                let (coef, mass) = ([0.0, slope, 0.0], len as f64);
                let (short, full) = (
                    shortlist.tail(&table, &centre, &coef, 0.1, mass),
                    ranked(&table, &centre, &coef, 0.1 * mass, f64::MIN),
                );
                assert!((short.mean - full.mean).abs() < 1e-13 && (short.sums.x[1] - full.sums.x[1]).abs() < 1e-13);
                copied += usize::from(shortlist.copy.is_some());
            }
            assert!(copied >= 3);
        }
    }
}
