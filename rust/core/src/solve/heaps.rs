//! The route for a response with heaps of equal values, such as ratings or claims that are mostly zero.
//!
//! The best fit then often has no slopes at all. Each tilt of the heaps is a gradient at that fit, and Wolfe's method
//! looks for a mixture of them that is zero: the mixture that is nearest to it gives the next direction to tilt along.

use super::bundle::proximal_minimum;
use super::program::Ridge;
use super::search::Search;
use super::task::Task;
use crate::control::Result;
use crate::linalg::{Matrix, Sum, dot, norm, scaled};
use crate::objective::Loss;
use crate::order::Distribution;
use crate::passes::{BINS, Rows, floor_of};
use crate::proof::{Heaps, Reader, Reading};
use std::cell::OnceCell;

/// A heap has at least this share of the tail's weight, and this many rows of the probe. Smaller ties add little freedom.
const LEAST_SHARE: f64 = 0.02;
const LEAST_ROWS: usize = 4;

/// The bins span this many standard deviations of a direction's fitted values, on either side of their mean.
const SPAN: f64 = 2.5;

/// The most numbers that one pass sums: 4 MB for each thread or partition.
const MOST_SUMS: usize = 500_000;

/// A mixture of whitened gradients that is shorter than this may be zero but for rounding.
const NEARLY_ZERO: f64 = 1e-8;

/// A search that has proven the fit without slopes, or `None` if that does not seem to be the best.
pub fn prove_flat<'a>(task: Task<'a>) -> Result<Option<Search<'a>>> {
    let (basis, reader) = (&task.design.basis, &task.checker.reader);
    let Some((values, floor)) = heaps_of_probe(&task) else { return Ok(None) };
    let (size, mut direction) = (task.coordinates.map.cols, basis.factor.least_squares.clone());
    direction[0] = 0.0;
    direction.drain(..task.coordinates.skipped);

    if let Some(sample) = &basis.samples.large {
        let totals = OnceCell::new();
        let of_sample = Reader::new(sample, &basis.centre, sample.census().mass, &totals, reader.loss());
        if tilts_unless_downhill(&task, &mut Heaps::new(&of_sample, values.clone(), floor), &direction)?.is_none() {
            return Ok(None);
        }
    }
    let mut heaps = Heaps::new(reader, values, floor);
    let Some(mut tilts) = tilts_unless_downhill(&task, &mut heaps, &direction)? else { return Ok(None) };
    let point = task.coordinates.point(&[basis.whitened_of_flat(tilts[0].support().coefs()[0][0])]);
    let mut search = Search::from_reading(task, reader, point, tilts.remove(0));
    for round in 0..2 * size + 10 {
        search.add_cuts(tilts);
        let cuts = search.cuts(Ridge::Exact);
        let Some(nearest) = proximal_minimum(&search, &cuts, task.design.scale)? else { break };
        if norm(&nearest.step) <= NEARLY_ZERO * task.design.scale {
            // Without the pull towards the origin, the mixture is zero to the last digit.
            search.try_cuts()?;
        }
        if search.is_close_enough() {
            return Ok(Some(search));
        }
        let found = if search.may_continue()? {
            tilts_unless_downhill(&task, &mut heaps, &nearest.step[..size])?
        } else {
            None
        };
        let Some(found) = found else { break };
        tilts = found;
        search.passes += 1;
        // A mixture that is zero needs a tilt for each variable, so those along the axes share a few passes.
        let axes: Vec<usize> = if round == 0 { (1 - task.coordinates.skipped..size).collect() } else { Vec::new() };
        for axes in axes.chunks((MOST_SUMS / heaps.size()).max(1)) {
            let unit = |&axis: &usize| (0..size).map(|k| f64::from(k == axis)).collect::<Vec<_>>();
            if search.may_continue()? {
                tilts.extend(heaps.tilts(&binned(&task, axes.iter().map(unit)))?);
                search.passes += 1;
            }
        }
    }
    Ok(None)
}

/// The responses that are heaps in the probe and that matter to the loss, and one that is below a deviation's tail.
fn heaps_of_probe(task: &Task) -> Option<(Vec<f64>, f64)> {
    let (basis, loss) = (&task.design.basis, task.checker.reader.loss());
    let (probe, flat) = (basis.samples.probe.view(), vec![0.0; basis.centre.x.len() + 1]);
    let mut responses: Vec<(f64, f64)> = (0..probe.len()).map(|row| (probe.y[row], probe.weight(row))).collect();
    let (floor, share) = match *loss {
        Loss::Deviation { level } => {
            (floor_of(&probe, &basis.centre, &flat, 1.0 - level) + basis.centre.y, 1.0 - level)
        }
        _ => {
            let level = loss.quantile_level()?;
            let quantile = Distribution::new(probe.y, probe.weights).quantile(level);
            responses.retain(|(y, _)| *y == quantile);
            (quantile, level.min(1.0 - level))
        }
    };
    // The floor is a response again, though centring may have rounded it.
    let floor = floor - 4.0 * f64::EPSILON * (floor.abs() + basis.centre.y.abs());
    responses.retain(|(y, _)| *y >= floor);
    responses.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
    let least_weight = LEAST_SHARE * share * probe.census().mass;
    let is_heap =
        |rows: &&[(f64, f64)]| rows.len() >= LEAST_ROWS && rows.iter().map(|row| row.1).sum::<f64>() >= least_weight;
    let values: Vec<f64> = responses.chunk_by(|a, b| a.0 == b.0).filter(is_heap).map(|rows| rows[0].0).collect();
    (!values.is_empty()).then_some((values, floor))
}

/// The tilts along `direction`, unless they show that the objective falls that way.
fn tilts_unless_downhill(task: &Task, heaps: &mut Heaps, direction: &[f64]) -> Result<Option<Vec<Reading>>> {
    let tilts = heaps.tilts(&binned(task, [direction.to_vec()]))?;
    let slope = |tilt: &Reading| dot(&task.visit(direction.to_vec(), tilt, Sum::default()).gradient, direction);
    let is_uphill = tilts.iter().any(|tilt| slope(tilt) + task.penalty.kinked_value(direction) >= 0.0);
    Ok(is_uphill.then_some(tilts))
}

/// For each direction of the search's variables, the coefficients whose fitted values are the bins along it.
fn binned(task: &Task, directions: impl IntoIterator<Item = Vec<f64>>) -> Matrix {
    let (basis, mut all) = (&task.design.basis, Matrix::zeros(0, task.coordinates.map.rows));
    for direction in directions {
        let mut coef = task.coordinates.map.times(&direction);
        // A penalty shortens the whitened variables, so the probe has the last word on their spread.
        let mut fitted = vec![0.0; basis.samples.probe.y.len()];
        basis.samples.probe.view().fitted(0..fitted.len(), &basis.centre, &coef, &mut fitted);
        let spread = norm(&fitted) / (fitted.len() as f64).sqrt();
        coef =
            scaled(0.5 * BINS as f64 / SPAN / spread.max(1e-3 * norm(&direction)).max(f64::MIN_POSITIVE.sqrt()), &coef);
        coef[0] += 0.5 * BINS as f64;
        all.push(coef);
    }
    all
}
