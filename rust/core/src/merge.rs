//! Equal rows become one row with their total weight: fewer rows, and far fewer ties.

use crate::parallel::map_ranges;
use crate::table::{OwnedTable, Table, scramble, spread_indices};
use hashbrown::HashTable;

const PROBE: usize = 2048;

/// The distinct rows, when a sample shows enough repeats to pay for finding them.
pub fn merge_repeats(table: &Table) -> Option<OwnedTable> {
    let probed = table.len().min(PROBE);
    if distinct(table, spread_indices(table.len(), PROBE)).len() * 10 > probed * 9 {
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

/// The first of each set of equal rows, with the weight of the set.
fn distinct(table: &Table, rows: impl Iterator<Item = usize>) -> Vec<(usize, f64)> {
    let mut seen: HashTable<(u64, usize)> = HashTable::with_capacity(table.len().min(PROBE));
    let mut out: Vec<(usize, f64)> = Vec::new();
    for row in rows {
        let mix = |hash: u64, x: f64| (hash.rotate_left(23) ^ x.to_bits()).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let hash = scramble(table.row(row).fold(table.y[row].to_bits(), mix));
        let equal = |&(other_hash, k): &(u64, usize)| {
            let other = out[k].0;
            other_hash == hash && table.y[other] == table.y[row] && table.row(other).eq(table.row(row))
        };
        match seen.find(hash, equal) {
            Some(&(_, k)) => out[k].1 += table.weight(row),
            None => {
                seen.insert_unique(hash, (hash, out.len()), |entry| entry.0);
                out.push((row, table.weight(row)));
            }
        }
    }
    out
}
