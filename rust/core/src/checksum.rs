//! Tells whether an array has changed, at about the speed of reading it.

use crate::parallel::map_ranges;

/// Sums that are kept side by side, so that the loop vectorises.
const LANES: usize = 16;

/// The odd number nearest to 2^64 over the golden ratio. Multiplying by it spreads a change over the higher bits.
const MIXER: u64 = 0x9e37_79b9_7f4a_7c15;

/// It depends on every bit and on the order of the values, but not on the number of threads.
pub fn checksum(values: &[f64]) -> u64 {
    map_ranges(values.len(), 1, |range| fletcher(&values[range])).into_iter().fold(0, mixed)
}

fn mixed(state: u64, word: u64) -> u64 {
    (state.rotate_left(29) ^ word).wrapping_mul(MIXER)
}

/// Fletcher's two sums: of the words, and of their running totals.
#[multiversion::multiversion(targets("x86_64+avx2+fma"))]
fn fletcher(values: &[f64]) -> u64 {
    let (mut sums, mut totals) = ([0u64; LANES], [0u64; LANES]);
    let (chunks, rest) = values.as_chunks::<LANES>();
    for chunk in chunks {
        for lane in 0..LANES {
            // Changes of sign or exponent alone would otherwise overflow out of the sums.
            let word = chunk[lane].to_bits();
            sums[lane] = sums[lane].wrapping_add(word).wrapping_add(word >> 32);
            totals[lane] = totals[lane].wrapping_add(sums[lane]);
        }
    }
    sums.into_iter().chain(totals).chain(rest.iter().map(|value| value.to_bits())).fold(0, mixed)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::table::arbitrary;

    #[test]
    fn a_last_digit_a_swap_and_a_pair_of_signs_each_change_it() {
        let values: Vec<f64> = (0..100_003).map(arbitrary).collect();
        let changes: [fn(&mut [f64]); 4] = [
            |values| values[70_001] = values[70_001].next_up(),
            |values| values[100_002] += 1.0,
            |values| values.swap(5, 5 + LANES),
            |values| [0, 2 * LANES].into_iter().for_each(|k| values[k] = -values[k]),
        ];
        for change in changes {
            let mut changed = values.clone();
            change(&mut changed);
            assert_ne!(checksum(&changed), checksum(&values));
        }
    }
}
