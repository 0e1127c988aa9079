//! Equal rows become one row with their total weight: fewer rows, and far fewer ties.

use crate::linalg::unrolled;
use crate::parallel;
use crate::table::{OwnedTable, Table, scramble, spread_indices};
use hashbrown::HashTable;

/// The rows that are searched for repeats first.
const PROBE: usize = 2048;

/// The parts that are merged side by side, and the fewest rows in one.
const PARTS: usize = 4;
const LEAST_PART: usize = 1 << 15;

/// Whether a sample shows enough repeats to pay for finding them.
pub fn has_repeats(table: &Table) -> bool {
    distinct(table, spread_indices(table.len(), PROBE)).y.len() * 10 <= table.len().min(PROBE) * 9
}

/// The distinct rows, if the table has repeats.
pub fn merge_repeats(table: &Table) -> Option<OwnedTable> {
    if !has_repeats(table) {
        return None;
    }
    // Few parts, since each finds the same distinct rows again.
    let part = table.len().div_ceil((table.len() / LEAST_PART).clamp(1, PARTS).next_power_of_two());
    let parts =
        parallel::map(table.len().div_ceil(part), |k| distinct(table, k * part..table.len().min((k + 1) * part)));
    let joined = OwnedTable::concat(table.width, parts);
    Some(if table.len() > part { distinct(&joined.view(), 0..joined.y.len()) } else { joined })
}

/// The rows that are in either of two parts of one table, where the first has no repeats.
///
/// Equal rows cannot be told apart, so each has the greater of its total weights in the two.
pub fn union(first: &OwnedTable, second: &Table) -> OwnedTable {
    let second = distinct(second, 0..second.len());
    let both = OwnedTable::concat(first.width, [first.clone(), second]);
    distinct_with(&both.view(), 0..both.y.len(), f64::max)
}

fn distinct(table: &Table, rows: impl Iterator<Item = usize>) -> OwnedTable {
    distinct_with(table, rows, |total, weight| total + weight)
}

/// Each row is compared with the copy of its first occurrence, which unlike that occurrence is likely to be in cache.
fn distinct_with(table: &Table, rows: impl Iterator<Item = usize>, combine: impl Fn(f64, f64) -> f64) -> OwnedTable {
    let (width, mut seen) = (table.width, HashTable::<u32>::with_capacity(table.len().min(PROBE)));
    let (mut out, mut hashes, mut copy) = (OwnedTable { width, ..OwnedTable::default() }, Vec::new(), vec![0.0; width]);
    unrolled!(width, {
        for row in rows {
            let values = if table.column_major {
                copy.iter_mut().zip(table.row(row)).for_each(|(copy, value)| *copy = value);
                &copy[..width]
            } else {
                &table.x[row * width..][..width]
            };
            let (y, weight) = (table.y[row], table.weight(row));
            let hash = slice_hash(values, y);
            let is_equal = |&k: &u32| {
                let other = &out.x[k as usize * width..][..width];
                values.iter().zip(other).fold(out.y[k as usize] == y, |equal, (a, b)| equal & (a == b))
            };
            if let Some(&k) = seen.find(hash, is_equal) {
                out.weights[k as usize] = combine(out.weights[k as usize], weight);
            } else {
                seen.insert_unique(hash, hashes.len() as u32, |&k| hashes[k as usize]);
                hashes.push(hash);
                out.x.extend_from_slice(values);
                out.y.push(y);
                out.weights.push(weight);
            }
        }
    });
    out
}

/// A sum of terms that do not wait for each other. Round numbers differ in their top bits, so those are moved down.
#[inline(always)]
fn slice_hash(values: &[f64], response: f64) -> u64 {
    let term = |(value, place): (&f64, u64)| {
        let factor = place.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        (value.to_bits() ^ value.to_bits() >> 40).wrapping_mul((factor ^ factor >> 29) | 1)
    };
    scramble(values.iter().zip(1..).map(term).fold(scramble(response.to_bits()), u64::wrapping_add))
}

#[inline(always)]
pub fn row_hash(values: impl Iterator<Item = f64>) -> u64 {
    scramble(values.fold(0, |hash: u64, x| (hash.rotate_left(23) ^ x.to_bits()).wrapping_mul(0x9e37_79b9_7f4a_7c15)))
}

/// Of these rows and their weights, the first of each set of equal rows, with the weight of the set.
pub fn distinct_by(
    rows: impl Iterator<Item = (usize, f64)>,
    hash: impl Fn(usize) -> u64,
    equal: impl Fn(usize, usize) -> bool,
) -> Vec<(usize, f64)> {
    let mut seen: HashTable<(u64, usize)> = HashTable::with_capacity(rows.size_hint().0.min(PROBE));
    let mut out: Vec<(usize, f64)> = Vec::new();
    for (row, weight) in rows {
        let hash = hash(row);
        match seen.find(hash, |&(other_hash, k)| other_hash == hash && equal(out[k].0, row)) {
            Some(&(_, k)) => out[k].1 += weight,
            None => {
                seen.insert_unique(hash, (hash, out.len()), |entry| entry.0);
                out.push((row, weight));
            }
        }
    }
    out
}
