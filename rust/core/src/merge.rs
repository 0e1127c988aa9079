//! Equal rows become one row with their total weight: fewer rows, and far fewer ties.

use crate::parallel::map_ranges;
use crate::table::{OwnedTable, Table, scramble, spread_indices};
use hashbrown::HashTable;

const PROBE: usize = 2048;

/// Whether a sample shows enough repeats to pay for finding them.
pub fn has_repeats(table: &Table) -> bool {
    distinct(table, spread_indices(table.len(), PROBE)).len() * 10 <= table.len().min(PROBE) * 9
}

/// The distinct rows, if the table has repeats.
pub fn merge_repeats(table: &Table) -> Option<OwnedTable> {
    if !has_repeats(table) {
        return None;
    }
    let parts = map_ranges(table.len(), 1, |rows| gather(table, distinct(table, rows)));
    let joined = OwnedTable::concat(table.width, parts);
    Some(gather(&joined.view(), distinct(&joined.view(), 0..joined.y.len())))
}

fn gather(table: &Table, rows: Vec<(usize, f64)>) -> OwnedTable {
    let mut out = table.gather(rows.iter().map(|(row, _)| *row));
    out.weights = rows.iter().map(|(_, weight)| *weight).collect();
    out
}

fn distinct(table: &Table, rows: impl Iterator<Item = usize>) -> Vec<(usize, f64)> {
    let hash = |row: usize| row_hash(table.row(row).chain([table.y[row]]));
    let equal = |a: usize, b: usize| table.y[a] == table.y[b] && table.row(a).eq(table.row(b));
    distinct_by(rows.map(|row| (row, table.weight(row))), hash, equal)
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
