//! The passes over *heaps*: sets of rows that have one response, such as a rating or a claim of zero.

use crate::linalg::{Matrix, axpy, unrolled};
use crate::marks::marked;
use crate::parallel::{self, blocks, map_ranges};
use crate::table::{BLOCK, Centre, OwnedTable, Table};
use multiversion::multiversion;
use std::ops::Range;

/// The bins along a direction. With this many, a heap keeps nearly all the freedom that a sort would give it.
pub const BINS: usize = 16;

/// Each part has sums of its own, so there are few; and none has fewer rows than this.
const PARTS: usize = 4;
const LEAST_PART: usize = 4096;

/// For each response, the place of its heap counted from one, or zero.
#[multiversion(targets("x86_64+avx2+fma"))]
fn places(responses: &[f64], heaps: &[f64]) -> [u64; BLOCK] {
    let mut places = [0; BLOCK];
    for (heap, place) in heaps.iter().zip(1..) {
        places.iter_mut().zip(responses).for_each(|(out, y)| *out = if y == heap { place } else { *out });
    }
    places
}

pub(super) fn loose(table: &Table, heaps: &[f64], floor: f64) -> OwnedTable {
    let parts = map_ranges(table.len(), 1, |range| {
        let (mut rows, mut marks) = (Vec::new(), [0; BLOCK]);
        for block in blocks(range, BLOCK) {
            let responses = &table.y[block.clone()];
            for ((mark, y), place) in marks.iter_mut().zip(responses).zip(places(responses, heaps)) {
                *mark = u8::from((*y >= floor) & (place == 0));
            }
            marked(block.start, &marks[..block.len()]).for_each(|row| rows.push(row as usize));
        }
        table.gather(rows.into_iter().filter(|&row| table.weight(row) > 0.0))
    });
    OwnedTable::concat(table.width, parts)
}

pub(super) fn sums(table: &Table, centre: &Centre, heaps: &[f64], directions: &Matrix) -> Vec<f64> {
    let (len, count) = (table.len(), (table.len() / LEAST_PART).clamp(1, PARTS));
    let mut parts =
        parallel::map(count, |k| sums_of(table, k * len / count..(k + 1) * len / count, centre, heaps, directions));
    let mut total = parts.swap_remove(0);
    parts.iter().for_each(|part| axpy(1.0, part, &mut total));
    total
}

#[multiversion(targets("x86_64+avx2+fma"))]
fn sums_of(table: &Table, rows: Range<usize>, centre: &Centre, heaps: &[f64], directions: &Matrix) -> Vec<f64> {
    let size = table.width + 1;
    let mut all = vec![0.0; directions.rows * heaps.len() * BINS * size];
    let (mut weighted, mut members, mut fitted) = (vec![0.0; BLOCK * size], Vec::new(), [0.0; BLOCK]);
    unrolled!(size, {
        for block in blocks(rows, BLOCK) {
            members.clear();
            members.extend(places(&table.y[block.clone()], heaps).into_iter().enumerate().filter(|it| it.1 > 0));
            for (&(k, _), out) in members.iter().zip(weighted.chunks_exact_mut(size)) {
                out[0] = table.weight(block.start + k);
                for (j, (x, centre)) in table.row(block.start + k).zip(&centre.x).enumerate().take(size - 1) {
                    out[j + 1] = out[0] * (x - centre);
                }
            }
            for (direction, sums) in all.chunks_exact_mut(heaps.len() * BINS * size).enumerate() {
                table.fitted(block.clone(), centre, &directions[direction], &mut fitted);
                for (&(k, place), values) in members.iter().zip(weighted.chunks_exact(size)) {
                    let bin = (place as usize - 1) * BINS + (fitted[k] as i32).clamp(0, BINS as i32 - 1) as usize;
                    axpy(1.0, &values[..size], &mut sums[bin * size..][..size]);
                }
            }
        }
    });
    all
}
