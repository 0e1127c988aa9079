//! Supports at the fit without slopes, for a response with *heaps* of equal values.
//!
//! The rows of a heap tie there, so they may take its row weights in any order. A *tilt* orders them by bins along one
//! direction, and gives each bin the mean weight of its ranks. That takes one pass and no sort.

use super::reading::{Reader, Reading};
use crate::control::Result;
use crate::linalg::{Matrix, axpy};
use crate::objective::Loss;
use crate::passes::{BINS, Grain, Rows, Sums, mean_rank_weight};

pub struct Heaps<'a> {
    reader: &'a Reader<'a>,
    /// The heaps' responses, from the highest down.
    values: Vec<f64>,
    /// A residual below the tail of a deviation.
    floor: f64,
    base: Option<Base>,
}

/// What all tilts have in common.
struct Base {
    coef: Vec<f64>,
    shift: f64,
    /// The sums, but for the columns' share of what a tilt adds.
    sums: Sums,
    /// For a deviation, the weight above each heap. For a quantile, how much of its one heap lies below the fit.
    starts: Vec<f64>,
}

impl<'a> Heaps<'a> {
    /// For a deviation, `values` are any responses and `floor` is one below the tail. For a quantile, `values` is the
    /// quantile of the responses. If that is not so, there will be no tilts.
    pub fn new(reader: &'a Reader<'a>, mut values: Vec<f64>, floor: f64) -> Self {
        values.sort_by(|a, b| b.total_cmp(a));
        values.dedup();
        Self { reader, values, floor, base: None }
    }

    /// The numbers that a pass sums for each direction.
    pub fn size(&self) -> usize {
        self.values.len() * BINS * (self.reader.centre.x.len() + 1)
    }

    /// For each direction, the reading in which its lowest bins rank highest, and the one in which they rank lowest.
    ///
    /// A direction is given by coefficients whose fitted values run from 0 to [`BINS`] for most rows.
    pub fn tilts(&mut self, directions: &Matrix) -> Result<Vec<Reading>> {
        let Reader { rows, centre, mass, .. } = *self.reader;
        let (all, size) = (rows.heap_sums(centre, &self.values, directions)?, centre.x.len() + 1);
        if self.base.is_none() {
            let weight = |heap: &[f64]| heap.iter().step_by(size).sum();
            self.base = self.base(&all[..self.size()].chunks(BINS * size).map(weight).collect::<Vec<_>>())?;
        }
        let Some(base) = &self.base else { return Ok(Vec::new()) };
        let tilt = |sums: &[f64], is_reversed: bool| {
            let mut total = base.sums.clone();
            for (heap, mut passed) in sums.chunks(BINS * size).zip(base.starts.iter().copied()) {
                let is_deviation = self.reader.loss().quantile_level().is_none();
                // A quantile's heap is gone through from its lowest rank, and a deviation's from its highest.
                let place = |k: usize| if is_reversed == is_deviation { BINS - 1 - k } else { k };
                for bin in (0..BINS).map(|k| &heap[place(k) * size..][..size]).filter(|bin| bin[0] > 0.0) {
                    let factor = if let Loss::Deviation { level } = self.reader.loss() {
                        let tail = (1.0 - level) * mass;
                        mean_rank_weight(passed, bin[0], tail) / tail
                    } else {
                        -(passed / bin[0]).clamp(0.0, 1.0) / mass
                    };
                    passed += if is_deviation { bin[0] } else { -bin[0] };
                    axpy(factor, &bin[1..], &mut total.x[1..]);
                }
            }
            let support = self.reader.support(vec![base.coef.clone()], vec![total], 0.0, base.shift)?;
            Ok(Reading { support, ranking: None, binned: None })
        };
        all.chunks(self.size()).flat_map(|sums| [tilt(sums, false), tilt(sums, true)]).collect()
    }

    /// For heaps that have these `weights`.
    fn base(&self, weights: &[f64]) -> Result<Option<Base>> {
        let Reader { rows, centre, mass, .. } = *self.reader;
        let mut coef = vec![0.0; centre.x.len() + 1];
        if let (Some(level), &[value]) = (self.reader.loss().quantile_level(), &self.values[..]) {
            // The heap's residuals are exactly zero, so this pass counts all of it as above the fit.
            coef[0] = value - centre.y;
            let (above, mut sums) = (rows.check_sums(centre, &coef, level)?, Sums::zeros(centre.x.len()));
            let below = above.x[0];
            sums.add_scaled(1.0 / mass, &above);
            sums.y.add_scaled(-sums.x[0], coef[0].into());
            sums.x[0] = 0.0;
            return Ok((0.0..=weights[0]).contains(&below).then_some(Base {
                coef,
                shift: 0.0,
                sums,
                starts: vec![below],
            }));
        }
        let Loss::Deviation { level } = *self.reader.loss() else { return Ok(None) };
        let floor = self.values.iter().copied().fold(self.floor, f64::min);
        let Some(mut table) = rows.loose(&self.values, floor)? else { return Ok(None) };
        // Each heap is ranked as one row at the centre, which adds nothing to the columns' sums.
        let first = table.y.len();
        self.values.iter().for_each(|_| table.x.extend(&centre.x));
        table.y.extend(&self.values);
        table.weights.extend(weights);
        let mut tail = table.tail(centre, &coef, 1.0 - level, mass, Grain::Deep(1.0))?;
        let Some(ranking) = tail.ranking else { return Ok(None) };
        let (above, mut starts) = (ranking.shares_above(), vec![0.0; weights.len()]);
        for (row, share) in ranking.ranked_rows().zip(above).filter(|(row, _)| *row >= first) {
            starts[row - first] = share * (1.0 - level) * mass;
        }
        tail.sums.add_scaled(-1.0 / mass, self.reader.totals()?);
        let holds_tail = floor == f64::NEG_INFINITY || above[above.len() - 1] >= 1.0;
        Ok(holds_tail.then_some(Base { coef, shift: tail.mean, sums: tail.sums, starts }))
    }
}
