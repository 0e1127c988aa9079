//! The passes of quantile regression.

use super::{Sums, sums_with};
use crate::parallel::{blocks, map_ranges};
use crate::table::{BLOCK, Centre, OwnedTable, Table};

/// The rows whose residual is at most `half_width` times their distance from the centre.
///
/// A change of coefficients moves a distant row's fit further, so such rows need a wider band.
#[derive(Clone, Debug)]
pub struct Band {
    pub half_width: f64,
    /// One over each column's variance.
    pub precisions: Vec<f64>,
    /// A row that weighs more than this has a band that is wider in proportion, since it matters more.
    pub usual_weight: f64,
}

/// The rows in a band, and their residuals exactly as the pass of sums found them.
pub struct BandRows {
    pub rows: OwnedTable,
    pub residuals: Vec<f64>,
}

pub(super) fn sums(table: &Table, centre: &Centre, coef: &[f64], level: f64) -> Sums {
    sums_with(table, centre, |rows, out| {
        table.residuals(rows.clone(), centre, coef, out);
        out.iter_mut().for_each(|r| *r = level - f64::from(u8::from(*r < 0.0)));
        if let Some(weights) = table.weights {
            out.iter_mut().zip(&weights[rows]).for_each(|(slope, weight)| *slope *= weight);
        }
    })
}

pub(super) fn band(table: &Table, centre: &Centre, coef: &[f64], band: &Band) -> BandRows {
    let limit = band.half_width * band.half_width;
    let parts = map_ranges(table.len(), table.width, |range| {
        let (mut inside, mut residuals) = (Vec::new(), Vec::new());
        let (mut buffer, mut distances) = ([0.0; BLOCK], [0.0; BLOCK]);
        for rows in blocks(range, BLOCK) {
            table.residuals(rows.clone(), centre, coef, &mut buffer);
            table.distances(rows.clone(), centre, &band.precisions, &mut distances);
            for (distance, weight) in distances.iter_mut().zip(table.weights.map_or(&[][..], |all| &all[rows.clone()]))
            {
                *distance *= (weight / band.usual_weight).max(1.0).powi(2);
            }
            for ((row, r), distance) in rows.zip(&buffer).zip(&distances) {
                if r * r <= limit * distance && table.weight(row) > 0.0 {
                    inside.push(row);
                    residuals.push(*r);
                }
            }
        }
        (table.gather(inside), residuals)
    });
    let (rows, residuals): (Vec<_>, Vec<_>) = parts.into_iter().unzip();
    BandRows { rows: OwnedTable::concat(table.width, rows), residuals: residuals.concat() }
}
