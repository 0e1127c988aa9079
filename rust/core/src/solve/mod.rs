//! Convex fits with a proven gap.
//!
//! One iteration serves them all. BFGS in whitened variables gets close; the loss then lists its
//! kinks near that point, and the exact minimum of that local model, which lies below the loss
//! everywhere, is both the answer and its proof. Where that fails, a mixture of cuts is the proof.

mod bundle;
mod check_loss;
mod descent;
mod design;
mod deviation;
mod kinks;
mod loss;
mod penalty;
mod search;
mod simplex;

pub use check_loss::Node;
pub use penalty::Penalty;

use crate::control::{Control, Error, Result};
use crate::merge::merge_repeats;
use crate::passes::Rows;
use check_loss::{CheckLoss, sparsity};
use descent::{Goal, Metric, descend};
use design::{Coordinates, Design};
use deviation::{Deviation, mean_excess};
use loss::Loss;
use search::Search;

#[derive(Clone, Debug)]
pub struct Settings {
    /// The relative gap to prove.
    pub tol: f64,
    /// The most evaluations of the loss for one fit.
    pub max_iter: usize,
    pub penalty: Penalty,
}

/// Fits to make on the same rows, each started from the one before.
pub enum Job {
    /// Superquantile regression at each level.
    Superquantile(Vec<f64>),
    /// For each list of nodes, the check losses at its levels, with the `shared` slopes in common.
    Quantile { fits: Vec<Vec<Node>>, shared: Vec<bool> },
}

#[derive(Clone, Debug)]
pub struct Solution {
    /// For each node, the intercept and then the slopes.
    pub coefs: Vec<Vec<f64>>,
    pub objective: f64,
    /// The proven `(objective - lower bound) / objective`, beyond rounding error.
    pub gap: f64,
    pub passes: usize,
    pub converged: bool,
}

pub struct Path {
    pub solutions: Vec<Solution>,
    /// The columns that the intercept and earlier columns span.
    pub redundant: Vec<usize>,
}

pub fn fit(rows: &dyn Rows, job: &Job, settings: &Settings, control: &Control) -> Result<Path> {
    let merged = rows.table().and_then(merge_repeats);
    let merged = merged.as_ref().map(|merged| merged.view());
    let rows = merged.as_ref().map_or(rows, |merged| merged);
    let shared = if let Job::Quantile { shared, .. } = job { &shared[..] } else { &[] };
    let design = Design::new(rows, shared, !settings.penalty.is_zero())?;
    let fitter = Fitter { rows, design: &design, settings, control };
    let solutions = match job {
        Job::Superquantile(levels) => fitter.superquantiles(levels)?,
        Job::Quantile { fits, .. } => fitter.quantiles(fits)?,
    };
    Ok(Path { solutions, redundant: design.redundant })
}

struct Fitter<'a> {
    rows: &'a dyn Rows,
    design: &'a Design,
    settings: &'a Settings,
    control: &'a Control<'a>,
}

/// One fit's variables, first point and first guess of the inverse Hessian's diagonal.
struct Start<'a> {
    coordinates: &'a Coordinates,
    node_weights: Vec<f64>,
    point: Vec<f64>,
    diagonal: Vec<f64>,
}

impl Fitter<'_> {
    fn superquantiles(&self, levels: &[f64]) -> Result<Vec<Solution>> {
        let design = self.design;
        let coordinates = Coordinates::without_intercept(design);
        let totals = self.rows.totals(&design.centre)?;
        if !totals.x.iter().all(|sum| sum.is_finite()) || !totals.y.value().is_finite() {
            return Err(Error::NotFinite);
        }
        let pilot = design.pilot.as_ref().map(|pilot| pilot.view());
        let pilot_totals = pilot.map(|pilot| pilot.totals(&design.centre)).transpose()?;
        let mut point = design.start[1..].to_vec();
        let fit = |&level: &f64| {
            let diagonal = vec![mean_excess(design, level); point.len()];
            let start = Start { coordinates: &coordinates, node_weights: vec![1.0], point: point.clone(), diagonal };
            let rough = pilot.as_ref().zip(pilot_totals.as_ref());
            let rough = rough.map(|(rows, totals)| Deviation::new(rows, design, totals, level));
            let solution;
            (point, solution) = self.solve(Deviation::new(self.rows, design, &totals, level), rough, start)?;
            Ok(solution)
        };
        levels.iter().map(fit).collect()
    }

    fn quantiles(&self, fits: &[Vec<Node>]) -> Result<Vec<Solution>> {
        let (design, mass) = (self.design, self.rows.mass());
        let pilot = design.pilot.as_ref().map(|pilot| pilot.view());
        // One node's whitened variables, less the residuals' quantile at its level.
        let mut base = design.start.clone();
        let fit = |nodes: &Vec<Node>| {
            let coordinates = Coordinates::with_nodes(design, nodes.len());
            let (mut point, mut diagonal, mut curvature) = (Vec::new(), Vec::new(), 0.0);
            for node in nodes {
                point.push(base[0] + design.residuals.quantile(node.level));
                point.extend(&base[1..design.free]);
                let inverse = sparsity(design, node.level) / node.weight;
                diagonal.resize(point.len(), inverse);
                curvature += 1.0 / inverse;
            }
            point.extend(&base[design.free..]);
            diagonal.resize(point.len(), 1.0 / curvature);
            let node_weights = nodes.iter().map(|node| node.weight).collect();
            let rough = pilot.as_ref().map(|rows| CheckLoss { rows, mass: rows.mass(), design, nodes });
            let loss = CheckLoss { rows: self.rows, mass, design, nodes };
            let start = Start { coordinates: &coordinates, node_weights, point, diagonal };
            let (point, solution) = self.solve(loss, rough, start)?;
            base = coordinates.layout.pick(0, &point);
            base[0] -= design.residuals.quantile(nodes[0].level);
            Ok(solution)
        };
        fits.iter().map(fit).collect()
    }

    /// Minimise `loss`, after a rough fit of the same loss on the pilot sample if there is one.
    fn solve<L: Loss>(&self, mut loss: L, rough: Option<L>, start: Start) -> Result<(Vec<f64>, Solution)> {
        let Start { coordinates, node_weights, mut point, diagonal } = start;
        let space = (self.design, coordinates);
        let mut search = Search::new(&mut loss, space, &node_weights, self.settings, self.control);
        let mut metric = Metric::new(&diagonal, &search.penalty);
        if let (Some(mut rough), Some(pilot)) = (rough, &self.design.pilot) {
            // Closer than the sample's own error is of no use, and its kinks would mislead the metric.
            let enough = 0.3 * self.design.scale * point.len() as f64 / pilot.y.len() as f64;
            let mut trial = Search::new(&mut rough, space, &node_weights, self.settings, self.control);
            descend(&mut trial, &mut metric, point, Goal::Rough(enough))?;
            point = trial.best.point;
        }
        descend(&mut search, &mut metric, point, Goal::Proof)?;
        for _ in 0..3 {
            if !search.is_proven() && search.may_continue()? {
                let best = search.visit(search.best.point.clone())?;
                search.try_local_model(&best, 0.0)?;
            }
        }
        bundle::prove_by_cuts(&mut search)?;
        search.finish()
    }
}
