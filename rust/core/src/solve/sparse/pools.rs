//! The nearest scores of a deviation: sort the targets, and pool adjacent violators.
//!
//! A row that is well apart from its neighbours takes the score of its rank. Rows that are too close for that
//! form a *pool*: they share their ranks' total, and differ as their targets do. A tie of any size is one pool.

use super::targets::{Active, Targets};
use crate::linalg::Sum;
use crate::marks::marked;
use crate::order::descending;
use crate::parallel::{blocks, map_ranges};
use crate::passes::mean_rank_weight;
use crate::table::{BLOCK, spread_indices};
use std::cell::Cell;
use std::ops::Range;

/// The score of every row below the tail.
const LOWEST: f64 = -1.0;

/// The targets that are sampled, to find those that need no sorting.
const SAMPLE: usize = 2048;

pub struct Ranks<'a> {
    /// Each row's share of the weight.
    shares: &'a [f64],
    tail: f64,
    /// The score of each rank in the tail, if all rows weigh the same.
    even_scores: Option<Vec<f64>>,
    /// The share of the rows that the last projection had to look at.
    depth: Cell<f64>,
}

#[derive(Clone, Copy)]
struct Pool {
    first_rank: usize,
    share: f64,
    /// The first row's target, and that row's score. Each other row's score is lower by as much as its target.
    target: f64,
    score: f64,
}

impl Pool {
    /// The score that the pool would give to a target.
    #[inline(always)]
    fn score_of(&self, target: f64) -> f64 {
        self.score + (target - self.target)
    }
}

/// The rows with the highest targets.
struct Sorted {
    /// In the order of the table, so that what is done with them reads memory forwards.
    rows: Vec<u32>,
    /// The scores that they have now.
    scores: Vec<f64>,
    /// Positions in that list from the highest target down, and those targets.
    order: Vec<u32>,
    targets: Vec<f64>,
    /// No target above this is missing.
    floor: f64,
}

/// The pools from the highest down. All rows from the rank `end` have the lowest score.
pub struct Pools {
    sorted: Sorted,
    pools: Vec<Pool>,
    end: usize,
}

impl Pools {
    fn ranks(&self, pool: usize) -> Range<usize> {
        self.pools[pool].first_rank..self.pools.get(pool + 1).map_or(self.end, |next| next.first_rank)
    }

    /// The rows whose scores the pools change.
    pub fn changes(&self) -> Vec<(u32, f64)> {
        let Sorted { rows, order, targets, .. } = &self.sorted;
        let mut all: Vec<(u32, f64)> = rows.iter().map(|&row| (row, LOWEST)).collect();
        for (k, pool) in self.pools.iter().enumerate() {
            self.ranks(k).for_each(|rank| all[order[rank] as usize].1 = pool.score_of(targets[rank]));
        }
        all.iter().zip(&self.sorted.scores).filter_map(|(new, old)| (new.1 != *old).then_some(*new)).collect()
    }

    /// The rows that share a pool, and those that are within `reach` of doing so.
    pub fn active(&self, reach: f64) -> Active {
        let Sorted { rows, order, targets, .. } = &self.sorted;
        let (mut active, mut near) = (Active::default(), Vec::from_iter(rows.iter().map(|&row| (row, f64::MAX))));
        let room = |above: &Pool, rank: usize, score: f64| {
            targets.get(rank).map_or(f64::MAX, |target| (score - above.score_of(*target)).max(0.0))
        };
        let mut room_above = f64::MAX;
        for (k, pool) in self.pools.iter().enumerate() {
            let ranks = self.ranks(k);
            let room_below = room(pool, ranks.end, self.pools.get(k + 1).map_or(LOWEST, |next| next.score));
            if ranks.len() > 1 {
                active.pools.push(active.rows.len()..active.rows.len() + ranks.len());
                active.rows.extend(order[ranks].iter().map(|&place| (rows[place as usize], 1.0)));
            } else {
                near[order[ranks.start] as usize].1 = room_above.min(room_below);
            }
            room_above = room_below;
        }
        if let Some(last) = self.pools.last() {
            (self.end..order.len()).for_each(|rank| near[order[rank] as usize].1 = room(last, rank, LOWEST));
        }
        near.retain(|(_, room)| *room <= reach);
        Active { near, ..active }
    }
}

impl<'a> Ranks<'a> {
    pub fn new(shares: &'a [f64], tail: f64) -> Self {
        let even = |share: f64| {
            let aboves = (0..shares.len()).map(|rank| rank as f64 * share).take_while(|above| *above < tail);
            aboves.map(|above| mean_score(above, share, tail)).collect()
        };
        let even_scores = shares.iter().all(|share| *share == shares[0]).then(|| even(shares[0]));
        Self { shares, tail, even_scores, depth: Cell::new(tail) }
    }

    pub fn project(&self, targets: Targets, scores: &[f64]) -> Pools {
        let pools = self.pooled(targets, scores, true);
        self.depth.set(pools.end as f64 / self.shares.len() as f64);
        pools
    }

    /// The changes that give each row the score of its residual's rank.
    pub fn of_order(&self, residuals: &[f64], scores: &[f64]) -> Vec<(u32, f64)> {
        self.pooled(Targets { from: residuals, fall: residuals, length: 0.0, reach: 0.0 }, scores, false).changes()
    }

    fn pooled(&self, targets: Targets, scores: &[f64], merging: bool) -> Pools {
        let mut depth = self.depth.get();
        loop {
            if let Some(pools) = self.pool(self.highest(targets, scores, depth), merging) {
                return pools;
            }
            depth = 1.5 * depth + 1.0 / SAMPLE as f64;
        }
    }

    /// A little more than the highest share `depth` of the rows, and all whose score is not the lowest.
    fn highest(&self, targets: Targets, scores: &[f64], depth: f64) -> Sorted {
        let len = self.shares.len();
        let mut sample: Vec<f64> = spread_indices(len, SAMPLE).map(|row| targets.at(row)).collect();
        let expected = depth * sample.len() as f64;
        let rank = (expected + 3.0 * expected.sqrt() + 3.0) as usize;
        let at_rank = |sample: &mut [f64]| *sample.select_nth_unstable_by(rank, |a, b| b.total_cmp(a)).1;
        let floor = if rank < sample.len() { at_rank(&mut sample) } else { f64::NEG_INFINITY };
        let parts = map_ranges(len, 1, |range| {
            let mut rows = Vec::new();
            for block in blocks(range, BLOCK) {
                marked(block.start, &high(block.clone(), targets, scores, floor)[..block.len()])
                    .for_each(|row| rows.push(row));
            }
            let values: Vec<f64> = rows.iter().map(|&row| targets.at(row as usize)).collect();
            let old: Vec<f64> = rows.iter().map(|&row| scores[row as usize]).collect();
            (rows, values, old)
        });
        let (rows, values, old): (Vec<_>, Vec<_>, Vec<_>) = parts.into_iter().collect();
        let (rows, values, scores) = (rows.concat(), values.concat(), old.concat());
        let order = descending(&values);
        Sorted { targets: order.iter().map(|&place| values[place as usize]).collect(), rows, scores, order, floor }
    }

    /// The pools down to the first row that has the lowest score alone. `None` if that is not among those sorted.
    fn pool(&self, sorted: Sorted, merging: bool) -> Option<Pools> {
        let (mut pools, mut above) = (Vec::<Pool>::with_capacity(sorted.rows.len()), Sum::default());
        for (rank, (&place, &target)) in sorted.order.iter().zip(&sorted.targets).enumerate() {
            if target < sorted.floor {
                return None;
            }
            let (share, score) = match &self.even_scores {
                Some(scores) => (self.shares[0], scores.get(rank).copied().unwrap_or(LOWEST)),
                None => {
                    let share = self.shares[sorted.rows[place as usize] as usize];
                    (share, mean_score(above.value(), share, self.tail))
                }
            };
            let is_too_close = |last: &mut Pool, next: &Pool| merging && last.score_of(next.target) > next.score;
            let mut pool = Pool { first_rank: rank, share, target, score };
            if above.value() >= self.tail && !pools.last_mut().is_some_and(|last| is_too_close(last, &pool)) {
                return Some(Pools { sorted, pools, end: rank });
            }
            above.add(share);
            while let Some(last) = pools.pop_if(|last| is_too_close(last, &pool)) {
                let share = last.share + pool.share;
                let score = last.score + pool.share / share * (pool.score - last.score_of(pool.target));
                pool = Pool { share, score, ..last };
            }
            pools.push(pool);
        }
        let end = sorted.rows.len();
        (end == self.shares.len()).then_some(Pools { sorted, pools, end })
    }
}

/// For each row of a block, whether its target reaches `floor` or its score is not the lowest.
#[multiversion::multiversion(targets("x86_64+avx2+fma"))]
fn high(block: Range<usize>, targets: Targets, scores: &[f64], floor: f64) -> [u8; BLOCK] {
    let mut marks = [0; BLOCK];
    for ((mark, target), score) in marks.iter_mut().zip(targets.over(block.clone())).zip(&scores[block]) {
        *mark = u8::from((target >= floor) | (*score != LOWEST));
    }
    marks
}

/// The mean of the score `max(0, -ln(t / tail)) / tail - 1` over the `share` of the ranks `t` that follows `above`.
fn mean_score(above: f64, share: f64, tail: f64) -> f64 {
    mean_rank_weight(above, share, tail) / tail + LOWEST
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::passes::rank_integral;

    #[test]
    fn tied_rows_share_the_scores_of_their_ranks() {
        let (from, shares) = ([0.0, 100.0, 100.0, 50.0], [0.25; 4]);
        let targets = Targets { from: &from, fall: &from, length: 0.0, reach: 0.0 };
        let pools = Ranks::new(&shares, 0.75).project(targets, &[LOWEST; 4]);
        let (changes, active) = (pools.changes(), pools.active(0.0));
        let shared = rank_integral(2.0 / 3.0) / 0.5 - 1.0;
        let expected = [(1, shared), (2, shared), (3, (1.0 - rank_integral(2.0 / 3.0)) / 0.25 - 1.0)];
        assert!(
            changes.len() == 3 && changes.iter().zip(expected).all(|(a, b)| a.0 == b.0 && (a.1 - b.1).abs() < 1e-14)
        );
        assert_eq!((active.rows, active.pools.len()), (vec![(1, 1.0), (2, 1.0)], 1));
    }
}
