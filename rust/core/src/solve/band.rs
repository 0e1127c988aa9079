//! Which rows of a quantile fit are near enough to it to change side.

use super::design::Design;
use super::task::Progress;
use crate::passes::Band;

/// A step moves few fitted values by more than this many times its root mean square.
pub const BAND_REACHES: f64 = 2.5;

/// For each node, a band that should hold the rows that change side; `None` while they are too many to pay.
pub fn affordable_bands(design: &Design, coefs: &[Vec<f64>], progress: &Progress) -> Option<Vec<Band>> {
    let (len, width) = design.basis.rows().shape();
    let growth = 2f64.powi(progress.failures as i32);
    let least_rows = (60 + 12 * width) as f64 * growth;
    // A pivot costs a pass over the band, and there are a few for each variable.
    let affordable = (len * progress.passes) as f64 / (12 * (width + 1) * coefs.len()) as f64;
    let budget = 1.5 * least_rows + affordable.min(1e5 * growth);
    let (bands, rows): (Vec<_>, Vec<_>) =
        coefs.iter().map(|coef| band(design, coef, progress.reach, least_rows)).unzip();
    (rows.iter().sum::<f64>() <= budget * bands.len() as f64).then_some(bands)
}

/// A band that holds `least_rows` and those within `reach` of the fit, and about how many rows that is.
pub fn band(design: &Design, coef: &[f64], reach: f64, least_rows: f64) -> (Band, f64) {
    let (basis, probe) = (&design.basis, design.basis.samples.even_probe().view());
    let (len, count) = (basis.rows().shape().0 as f64, probe.len());
    let usual_weight = (basis.census.mass / len).max(basis.census.lightest);
    let mut band = Band { half_width: f64::INFINITY, precisions: design.precisions(), usual_weight };
    if 2.0 * least_rows >= len {
        return (band, 0.0);
    }
    let mut gaps = vec![0.0; count];
    probe.distances(0..count, &basis.centre, &band.precisions, &mut gaps);
    gaps.iter_mut().zip(probe.all_residuals(&basis.centre, coef)).for_each(|(gap, r)| *gap = r.abs() / gap.sqrt());
    // The probe is too small to count a narrow band, so take its density from a wider one.
    let k = ((least_rows / len * count as f64) as usize).max(24).min(count - 1);
    let edge = gaps.select_nth_unstable_by(k, f64::total_cmp).1.max(1e-9 * design.scale);
    let density = len * (k + 1) as f64 / count as f64 / edge;
    // Uneven weights leave a few heavy rows to place the fit, and those are in a band of their own width.
    let evenness = (basis.census.effective_rows() / len).sqrt();
    band.half_width = (least_rows / density).max(BAND_REACHES * reach * evenness);
    let seen = gaps.iter().filter(|gap| **gap <= band.half_width).count();
    let rows = if seen > k { len * seen as f64 / count as f64 } else { density * band.half_width };
    (band, rows)
}
