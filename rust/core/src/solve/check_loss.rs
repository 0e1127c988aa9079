//! The weighted sum of check losses at several levels: one node is quantile regression.

use super::design::Design;
use super::kinks::{Kinks, Layout};
use super::loss::{LocalModel, Loss, Progress, Support};
use crate::control::Result;
use crate::passes::{Band, Rows, Sums};

#[derive(Clone, Copy, Debug)]
pub struct Node {
    pub level: f64,
    pub weight: f64,
}

pub struct CheckLoss<'a> {
    pub rows: &'a dyn Rows,
    pub mass: f64,
    pub design: &'a Design,
    pub nodes: &'a [Node],
}

/// About the inverse of the check loss's curvature: one over the residuals' density at `level`.
pub fn sparsity(design: &Design, level: f64) -> f64 {
    let window = 0.5 * level.min(1.0 - level);
    let rise = design.residuals.quantile(level + window) - design.residuals.quantile(level - window);
    (rise / (2.0 * window)).clamp(design.scale, design.scale / window)
}

impl CheckLoss<'_> {
    /// A band that should hold the rows that change side, and about how many rows it holds.
    fn band(&self, coef: &[f64], reach: f64, least_rows: f64) -> (Band, f64) {
        let Design { probe, centre, sizes, .. } = self.design;
        let precisions = sizes[1..].iter().map(|size| if *size > 0.0 { size.powi(-2) } else { 0.0 }).collect();
        let mut band = Band { half_width: f64::INFINITY, precisions };
        let (len, count) = (self.rows.shape().0 as f64, probe.y.len());
        if 2.0 * least_rows >= len {
            return (band, 0.0);
        }
        let mut gaps = vec![0.0; count];
        probe.view().distances(0..count, centre, &band.precisions, &mut gaps);
        let residuals = probe.view().all_residuals(centre, coef);
        gaps.iter_mut().zip(residuals).for_each(|(gap, r)| *gap = r.abs() / gap.sqrt());
        // The probe is too small to count a narrow band, so take its density from a wider one.
        let k = ((least_rows / len * count as f64) as usize).max(24).min(count - 1);
        let edge = gaps.select_nth_unstable_by(k, f64::total_cmp).1.max(1e-9 * self.design.scale);
        let density = len * (k + 1) as f64 / count as f64 / edge;
        band.half_width = (least_rows / density).max(2.5 * reach);
        let seen = gaps.iter().filter(|gap| **gap <= band.half_width).count();
        let rows = if seen > k { len * seen as f64 / count as f64 } else { density * band.half_width };
        (band, rows)
    }
}

impl Loss for CheckLoss<'_> {
    fn support(&mut self, coefs: &[Vec<f64>]) -> Result<Support> {
        let node = |(node, coef): (&Node, &Vec<f64>)| {
            let mut sums = Sums::zeros(coef.len() - 1);
            sums.add_scaled(node.weight / self.mass, &self.rows.check_sums(&self.design.centre, coef, node.level)?);
            Ok(sums)
        };
        Ok(Support { nodes: self.nodes.iter().zip(coefs).map(node).collect::<Result<_>>()?, excess: 0.0, shift: 0.0 })
    }

    /// Portnoy and Koenker's band: every row outside it is taken to stay on its side.
    fn local_model(&mut self, coefs: &[Vec<f64>], progress: &Progress) -> Result<Option<LocalModel>> {
        let (len, width) = self.rows.shape();
        let growth = 2f64.powi(progress.failures as i32);
        let least_rows = (60 + 12 * width) as f64 * growth;
        // A pivot costs a pass over the band, and there are a few for each variable.
        let affordable = (len * progress.passes) as f64 / (12 * (width + 1) * self.nodes.len()) as f64;
        let budget = 1.5 * least_rows + affordable.min(1e5 * growth);
        let bands: Vec<_> = coefs.iter().map(|coef| self.band(coef, progress.reach, least_rows)).collect();
        if bands.iter().map(|(_, rows)| rows).sum::<f64>() > budget * bands.len() as f64 {
            return Ok(None);
        }
        let mut kinks = Kinks::new(Layout::dense(width + 1));
        let centre = &self.design.centre;
        for (k, (band, _)) in bands.iter().enumerate() {
            let inside = self.rows.band(centre, &coefs[k], band)?;
            for (i, (&residual, weight)) in inside.y.iter().zip(&inside.weights).enumerate() {
                let side = if residual < 0.0 { -1.0 } else { 1.0 };
                let centred = inside.view().row(i).zip(&centre.x).map(|(x, c)| side * (x - c));
                kinks.push(
                    k,
                    [side].into_iter().chain(centred),
                    residual.abs(),
                    weight * self.nodes[k].weight / self.mass,
                );
            }
        }
        Ok(Some(LocalModel { kinks, exact: true }))
    }
}
