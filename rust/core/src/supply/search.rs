//! The maximum of a function that is close to concave, in few evaluations, since each is a simulation.

/// The multiples of `pack_size` from `least` to `most`, or with no packs all amounts between them.
#[derive(Clone, Copy)]
pub struct Interval {
    pub least: f64,
    pub most: f64,
    pub pack_size: f64,
}

impl Interval {
    pub fn in_packs(&self, amount: f64) -> f64 {
        if self.pack_size > 0.0 { (amount / self.pack_size).round() * self.pack_size } else { amount }
    }

    pub fn nearest(&self, amount: f64) -> f64 {
        self.in_packs(amount).max(self.least).min(self.most)
    }
}

// This many moves, each twice as long as the last, pass any order that a shop could place.
const MOST_MOVES: usize = 60;
const STEP_DIVISOR: f64 = 4.0;

/// Climbs from `start` until both neighbours are lower, tries the top of their parabola, and repeats more finely.
///
/// It ends at a step of one pack or of `finest`, and tries the least amount too. Among equals the lower amount wins.
pub fn maximise(mut value: impl FnMut(f64) -> f64, within: Interval, start: f64, mut step: f64, finest: f64) -> f64 {
    let mut tried: Vec<(f64, f64)> = Vec::with_capacity(32);
    let mut at = |amount: f64| {
        let amount = within.nearest(amount);
        tried.iter().copied().find(|known| known.0 == amount).unwrap_or_else(|| {
            tried.push((amount, value(amount)));
            tried[tried.len() - 1]
        })
    };
    let beats = |one: (f64, f64), other: (f64, f64)| one.1 > other.1 || (one.1 == other.1 && one.0 < other.0);
    let mut best = at(start);
    let mut moves = 0;
    loop {
        step = within.in_packs(step).max(within.pack_size);
        let mut has_moved = false;
        for direction in [-1.0, 1.0] {
            let mut reach = direction * step;
            while let next = at(best.0 + reach)
                && beats(next, best)
                && moves < MOST_MOVES
            {
                (best, moves) = (next, moves + 1);
                reach *= if has_moved { 2.0 } else { 1.0 };
                has_moved = true;
            }
            if has_moved {
                break;
            }
        }
        if has_moved {
            continue;
        }
        let (low, high) = (at(best.0 - step), at(best.0 + step));
        let (left, right) = ((best.0 - low.0) * (best.1 - high.1), (high.0 - best.0) * (best.1 - low.1));
        if left + right > 0.0 {
            let top = at(best.0 + ((high.0 - best.0) * right - (best.0 - low.0) * left) / (2.0 * (left + right)));
            best = if beats(top, best) { top } else { best };
        }
        if step <= within.pack_size.max(finest) {
            let least = at(within.least);
            return if beats(least, best) { least.0 } else { best.0 };
        }
        step /= STEP_DIVISOR;
    }
}
