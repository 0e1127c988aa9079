//! Each row's influence on some terms, added up by unit.
//!
//! A row's *loading* on a term is `row . step + shift`, and its *effect* is `loading * score + offset`.

use super::block::{Block, Values};
use super::{Columns, Groups, added};
use crate::linalg::{Matrix, lane_sum};
use crate::table::BLOCK;
use multiversion::multiversion;
use std::array::from_fn;
use std::ops::Range;

/// The matrices have a row for each term, and the slices a value for each row.
pub struct Scores<'a> {
    /// A column for each of the columns.
    pub steps: Matrix,
    /// A column for each bin. Without `bins`, all rows are in the first.
    pub shifts: Matrix,
    pub offsets: Matrix,
    /// For each term, the size up to which a loading is on neither side.
    pub slight: &'a [f64],
    pub bins: Option<&'a [i64]>,
    pub weights: &'a [f64],
    /// Whether a weight counts copies of its row, and so enters a variance once and not squared.
    pub are_counts: bool,
    pub scores: &'a [f64],
    pub pulls: &'a [f64],
    pub slacks: &'a [f64],
}

/// Weighted sums, with a row for each term.
pub struct Tally {
    /// A column for each unit: of the effects, of the squared loadings, and of those times the pulls.
    pub by_unit: [Matrix; 3],
    /// Over all rows: of the positive loadings and of the sizes of the negative ones, the variances that these two
    /// carry, and of the sizes of the loadings times the slacks.
    pub totals: [Vec<f64>; 5],
}

impl Columns<'_> {
    /// Without `units`, each row is one.
    pub fn tally(&self, scores: &Scores, units: Option<Groups>) -> Tally {
        let (terms, count) = (scores.steps.rows, units.map_or(self.dense.len(), |units| units.count));
        let parts = self.in_parts(count, |range| tally(self, scores, units, range));
        let (mut pairs, mut pulled, mut totals) = (Vec::new(), Vec::new(), Vec::new());
        for part in parts {
            pairs.push(part.effects_and_squares.into_flattened());
            pulled.push(part.pulled);
            totals.push(part.totals.into_flattened());
        }
        let [pairs, pulled, totals] = [pairs, pulled, totals].map(|parts| added(parts, 0));
        let every = |values: &[f64], first: usize, step: usize| values[first..].iter().step_by(step).copied().collect();
        let by_unit = [every(&pairs, 0, 2), every(&pairs, 1, 2), pulled];
        Tally {
            by_unit: by_unit.map(|data| Matrix { rows: terms, cols: count, data }),
            totals: from_fn(|kind| every(&totals, kind, 5)),
        }
    }

    /// What each unit's effects would gain if its own fitted values fell by its loadings times its column of `moves`.
    pub fn hidden_effects(&self, scores: &Scores, units: Groups, moves: &Matrix) -> Matrix {
        let parts = self.in_parts(units.count, |range| hidden(self, scores, units, moves, range).data);
        Matrix { rows: moves.rows, cols: moves.cols, data: added(parts, 0) }
    }
}

impl Scores<'_> {
    /// Add to each of the block's values that of its row's bin.
    #[inline(always)]
    fn add_by_bin(&self, block: &Block, of_bins: &[f64], values: &mut Values) {
        match self.bins {
            None => values.iter_mut().for_each(|value| *value += of_bins[0]),
            Some(bins) => {
                values.iter_mut().zip(&block.rows).for_each(|(value, &i)| *value += of_bins[bins[i] as usize])
            }
        }
    }

    #[inline(always)]
    fn loadings(&self, block: &Block, term: usize, out: &mut Values) {
        block.times(&self.steps[term], out);
        self.add_by_bin(block, &self.shifts[term], out);
    }
}

/// The numbers of a `Tally` for some of the rows, by term and then by unit.
struct Part {
    effects_and_squares: Vec<[f64; 2]>,
    pulled: Vec<f64>,
    totals: Vec<[f64; 5]>,
}

#[multiversion(targets("x86_64+avx2+fma"))]
fn tally(columns: &Columns, given: &Scores, units: Option<Groups>, mut range: Range<usize>) -> Part {
    let (terms, count) = (given.steps.rows, units.map_or(columns.dense.len(), |units| units.count));
    let (mut pairs, mut pulled) = (vec![[0.0; 2]; terms * count], vec![0.0; terms * count]);
    let mut totals = vec![[0.0; 5]; terms];
    let (mut block, mut unit_of, mut pulling) = (Block::new(columns), Vec::new(), Vec::new());
    let (mut loadings, mut effects, mut squares) = ([0.0; BLOCK], [0.0; BLOCK], [0.0; BLOCK]);
    let (mut rising, mut falling) = ([0.0; BLOCK], [0.0; BLOCK]);
    while block.advance(&mut range, |_| true) {
        let (weights, scores) = (block.gather(given.weights), block.gather(given.scores));
        let (pulls, slacks) = (block.gather(given.pulls), block.gather(given.slacks));
        let variances = if given.are_counts { weights } else { weights.map(|weight| weight * weight) };
        unit_of.clear();
        match units {
            Some(units) => unit_of.extend(block.rows.iter().map(|&row| units.codes[row] as usize)),
            None => unit_of.extend_from_slice(&block.rows),
        }
        pulling.clear();
        pulling.extend((0..BLOCK).filter(|&k| pulls[k] != 0.0));
        for term in 0..terms {
            given.loadings(&block, term, &mut loadings);
            let slight = given.slight[term];
            for k in 0..BLOCK {
                (effects[k], squares[k]) = (loadings[k] * scores[k], weights[k] * loadings[k] * loadings[k]);
                rising[k] = if loadings[k] > slight { loadings[k] } else { 0.0 };
                falling[k] = if -loadings[k] > slight { -loadings[k] } else { 0.0 };
            }
            given.add_by_bin(&block, &given.offsets[term], &mut effects);
            let own = &mut pairs[term * count..][..count];
            for (k, &unit) in (0..BLOCK).zip(&unit_of) {
                let [effect, square] = own[unit];
                own[unit] = [effect + weights[k] * effects[k], square + squares[k]];
            }
            for &k in &pulling {
                pulled[term * count + unit_of[k]] += pulls[k] * squares[k];
            }
            let sums = [
                lane_sum(BLOCK, |k| weights[k] * rising[k]),
                lane_sum(BLOCK, |k| weights[k] * falling[k]),
                lane_sum(BLOCK, |k| variances[k] * rising[k] * rising[k]),
                lane_sum(BLOCK, |k| variances[k] * falling[k] * falling[k]),
                lane_sum(BLOCK, |k| weights[k] * slacks[k] * loadings[k].abs()),
            ];
            totals[term].iter_mut().zip(sums).for_each(|(total, sum)| *total += sum);
        }
    }
    Part { effects_and_squares: pairs, pulled, totals }
}

#[multiversion(targets("x86_64+avx2+fma"))]
fn hidden(columns: &Columns, given: &Scores, units: Groups, moves: &Matrix, mut range: Range<usize>) -> Matrix {
    let (mut block, mut by_unit) = (Block::new(columns), Matrix::zeros(moves.rows, moves.cols));
    let mut loadings = vec![[0.0; BLOCK]; moves.rows];
    while block.advance(&mut range, |row| given.pulls[row] != 0.0) {
        let unit_of: Vec<usize> = block.rows.iter().map(|&row| units.codes[row] as usize).collect();
        let mut scores = [0.0; BLOCK];
        for (term, loadings) in loadings.iter_mut().enumerate() {
            given.loadings(&block, term, loadings);
            (0..BLOCK).zip(&unit_of).for_each(|(k, &unit)| scores[k] += loadings[k] * moves[term][unit]);
        }
        scores.iter_mut().zip(&block.rows).for_each(|(score, &row)| *score *= given.weights[row] * given.pulls[row]);
        for (term, loadings) in loadings.iter().enumerate() {
            (0..BLOCK).zip(&unit_of).for_each(|(k, &unit)| by_unit[term][unit] += loadings[k] * scores[k]);
        }
    }
    by_unit
}
