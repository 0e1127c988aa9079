//! The tail of rows in partitions. A small one is fetched whole. Of a large one, the highest rows are fetched
//! for a proof, and the rest are binned.

use super::bins::{Bins, Weighed};
use super::requests::Client;
use super::tail::{floor_of, rank, weighed};
use super::{BandRows, Binned, Grain, Tail};
use crate::control::Result;
use crate::order::Distribution;
use crate::table::{Centre, Table};

/// About the most numbers to fetch in one pass: 64 MB.
const MOST_FETCHED: usize = 8_000_000;

/// Coarse bins sum in plain precision, which will not do if one bin adds this many of the residuals' spreads.
const WILD_SPREADS: f64 = 1e4;

pub(super) struct RemoteTail<'a> {
    pub client: &'a Client<'a>,
    /// The number of rows.
    pub len: usize,
    pub sample: Table<'a>,
    pub centre: &'a Centre,
    pub coef: &'a [f64],
    /// The tail's share of the total weight, and that total.
    pub share: f64,
    pub mass: f64,
}

impl RemoteTail<'_> {
    pub fn read(&self, grain: Grain) -> Result<Tail> {
        let (len, width) = (self.len, self.client.width);
        let mut residuals = self.sample.all_residuals(self.centre, self.coef);
        let affordable = (MOST_FETCHED / (width + 3)) as f64 / len as f64 * residuals.len() as f64;
        let floors = [grain.depth(self.share), self.share].map(|it| floor_of(&self.sample, self.centre, self.coef, it));
        let is_affordable = |floor: &f64| residuals.iter().filter(|it| *it >= floor).count() as f64 <= affordable;
        if let Some(floor) = floors.into_iter().find(is_affordable) {
            let tail = self.of_fetched(self.client.above(self.centre, self.coef, floor)?);
            if floor == f64::NEG_INFINITY || tail.ranking.as_ref().is_some_and(|ranking| ranking.holds_tail()) {
                return Ok(tail);
            }
        }
        let bins = Bins::for_tail(&Distribution::new(&residuals, self.sample.weights), self.share);
        let last = (affordable as usize).min(residuals.len() - 1);
        let top_floor = *residuals.select_nth_unstable_by(last, |a, b| b.total_cmp(a)).1;
        self.of_bins(bins, top_floor, grain)
    }

    /// The exact rank weights of rows that are the highest of all.
    fn of_fetched(&self, BandRows { rows, residuals }: BandRows) -> Tail {
        let ranking = rank(&rows.view(), (0..residuals.len() as u32).collect(), residuals, self.share * self.mass);
        let mut tail = weighed(&rows.view(), self.centre, ranking);
        if let Some(ranking) = &mut tail.ranking {
            ranking.fetched = Some(rows);
        }
        tail
    }

    /// A fine pass fetches the bins that lie wholly above `top_floor`.
    fn of_bins(&self, bins: Bins, top_floor: f64, grain: Grain) -> Result<Tail> {
        let histogram = self.client.histogram(self.centre, self.coef, bins)?;
        let parts = bins.weigh(&histogram, self.share * self.mass);
        let top_bins = bins.bin_of(top_floor).min(parts.len());
        let total = |parts: &[Weighed], of: fn(&Weighed) -> f64| parts.iter().map(of).sum::<f64>();
        let mean = total(&parts, |bin| bin.share * bin.residual);
        let rows_of = |mass: f64| (mass / self.mass * self.len as f64) as usize;
        let (tail_rows, ranked_rows) =
            (rows_of(self.share * self.mass), rows_of(total(&parts[..top_bins], |bin| bin.mass)));
        let is_wild = parts.iter().any(|bin| (bin.rank_weight * bin.residual).abs() > WILD_SPREADS * bins.scale);
        let grain = if is_wild { Grain::Fine } else { grain };
        let binned = Some(Binned { grain, tail_rows, ranked_rows });
        if grain == Grain::Coarse {
            let (sums, lowering) = bins.coarse_sums(&histogram, &parts, self.coef);
            return Ok(Tail { sums, excess: lowering + total(&parts, |bin| bin.excess), mean, ranking: None, binned });
        }
        let mut factors: Vec<f64> =
            parts.iter().map(|bin| if bin.mass > 0.0 { bin.rank_weight / bin.mass } else { 0.0 }).collect();
        factors[..top_bins].fill(0.0);
        let (sums, top) = self.client.binned(self.centre, self.coef, bins, (top_floor, top_bins), &factors)?;
        let mut tail = self.of_fetched(top);
        tail.sums.add_scaled(1.0, &sums);
        Ok(Tail { excess: total(&parts[top_bins..], |bin| bin.excess), mean, binned, ..tail })
    }
}
