//! The record of a search: every support seen, the best point, and the best bound that the checker has given.

use super::band::affordable_bands;
use super::design::{Coordinates, Design};
use super::penalty::WhitenedPenalty;
use super::program::{Program, Ridge};
use super::transfers::promising_pairs;
use crate::control::{Control, Result};
use crate::linalg::{Matrix, Sum, moved, norm};
use crate::objective::Loss;
use crate::passes::Grain;
use crate::proof::{Bound, Checker, Moves, Reader, Reading, Support};
use crate::simplex::{self, Minimum, Model};
use std::rc::Rc;

/// The objective at a point. Values are measured from the search's `offset`.
#[derive(Clone)]
pub struct Visit {
    pub point: Vec<f64>,
    pub support: Rc<Support>,
    /// The value and gradient of the support.
    pub value: f64,
    pub gradient: Vec<f64>,
    total: f64,
}

impl Visit {
    /// An upper bound on the objective, which is exact but for binned passes.
    pub fn total(&self) -> f64 {
        self.total
    }
}

/// The state of the search, from which to judge whether listing the loss's kinks will pay.
pub struct Progress {
    /// The expected distance to the optimum, as a root mean square change of the fitted values.
    pub reach: f64,
    /// The absolute gap to be proven.
    pub target: f64,
    pub passes: usize,
    /// How many earlier lists fell short.
    pub failures: u32,
}

/// One fit's problem, and when to stop.
#[derive(Clone, Copy)]
pub struct Task<'a> {
    pub design: &'a Design<'a>,
    pub coordinates: &'a Coordinates,
    pub penalty: &'a WhitenedPenalty,
    pub checker: &'a Checker<'a>,
    pub tol: f64,
    pub max_passes: usize,
    pub control: &'a Control<'a>,
}

impl Task<'_> {
    fn visit(&self, point: Vec<f64>, reading: &Reading, offset: Sum) -> Visit {
        let (support, mut gradient) = (reading.support().clone(), vec![0.0; point.len()]);
        for (node, sums) in support.sums().iter().enumerate() {
            self.coordinates.layout.add(node, -1.0, &self.coordinates.map.transpose_times(&sums.x), &mut gradient);
        }
        let slopes: Vec<_> = support.coefs().iter().map(|coef| self.design.basis.slopes(coef)).collect();
        let total = support.loss().minus(offset) + self.checker.penalty(&slopes);
        Visit { point, value: support.value().minus(offset), gradient, total, support }
    }
}

pub struct Search<'a> {
    task: Task<'a>,
    /// The checker's own reader, or for a rough fit that of a sample.
    reader: &'a Reader<'a>,
    /// Subtracted from every value, so that a huge response does not swamp their differences.
    offset: Sum,
    pub passes: usize,
    pub visits: Vec<Visit>,
    latest: Option<(Visit, Reading)>,
    pub best: Visit,
    pub bound: Bound,
    /// How far the best point can be from the optimum, by that bound.
    gap: f64,
    pub failures: u32,
    grain: Grain,
}

impl<'a> std::ops::Deref for Search<'a> {
    type Target = Task<'a>;
    fn deref(&self) -> &Task<'a> {
        &self.task
    }
}

impl<'a> Search<'a> {
    /// Begin with a visit to `start`.
    pub fn new(task: Task<'a>, reader: &'a Reader<'a>, start: Vec<f64>) -> Result<Self> {
        let reading = reader.read_to(task.coordinates.coefs(&start), Grain::Coarse)?;
        let (offset, bound) = (reading.support().value(), task.checker.zero_bound());
        let best = task.visit(start, &reading, offset);
        let (visits, gap) = (vec![best.clone()], task.checker.distance(&best.support, &bound));
        let latest = Some((best.clone(), reading));
        Ok(Self {
            task,
            reader,
            offset,
            passes: 1,
            visits,
            latest,
            best,
            bound,
            gap,
            failures: 0,
            grain: Grain::Coarse,
        })
    }

    pub fn visit(&mut self, point: Vec<f64>) -> Result<Visit> {
        self.visit_to(point, self.grain)
    }

    /// Make every pass from now on fit for a proof, as cuts must be.
    pub fn read_finely(&mut self) -> Result<()> {
        self.grain = Grain::Fine;
        if self.latest().1.is_coarse() && !self.is_close_enough() && self.may_continue()? {
            self.visit(self.best.point.clone())?;
        }
        Ok(())
    }

    fn visit_to(&mut self, point: Vec<f64>, grain: Grain) -> Result<Visit> {
        // The last ranking is as large as the next, so it goes first.
        self.latest = None;
        let reading = self.reader.read_to(self.coordinates.coefs(&point), grain)?;
        let visit = self.task.visit(point, &reading, self.offset);
        self.passes += 1;
        if visit.total() < self.best.total() {
            self.gap = self.checker.distance(&visit.support, &self.bound);
            self.best = visit.clone();
        }
        self.visits.push(visit.clone());
        self.latest = Some((visit.clone(), reading));
        Ok(visit)
    }

    pub fn reader(&self) -> &'a Reader<'a> {
        self.reader
    }

    /// The latest visit, and what was read there.
    pub fn latest(&self) -> &(Visit, Reading) {
        self.latest.as_ref().expect("a search begins with a visit, and ends if one fails")
    }

    /// Make the best point the latest too.
    pub fn return_to_best(&mut self) -> Result<()> {
        if !Rc::ptr_eq(&self.latest().0.support, &self.best.support) {
            self.best = self.visit(self.best.point.clone())?;
        }
        Ok(())
    }

    /// The noise in a value, which steers the steps: it grows with the terms that make up the fitted values.
    pub fn noise(&self) -> f64 {
        let size = |coef: &Vec<f64>| coef.iter().zip(&self.design.basis.sizes).map(|(b, size)| b.abs() * size).sum();
        8.0 * f64::EPSILON * (self.best.support.coefs().iter().map(size).fold(0.0, f64::max) + self.design.scale)
    }

    /// The absolute gap to reach. It is stricter than the checker, because an outlier can inflate the
    /// objective until any slopes pass a relative test.
    pub fn target(&self) -> f64 {
        let objective = (self.offset.value() + self.best.total()).max(0.0);
        self.tol * objective.min(3.0 * self.design.scale)
            + self.noise().min(0.7 * self.checker.allowance(objective - self.gap))
    }

    pub fn gap(&self) -> f64 {
        self.gap
    }

    pub fn is_close_enough(&self) -> bool {
        self.gap <= self.target()
    }

    pub fn may_continue(&self) -> Result<bool> {
        Ok(self.control.may_continue()? && self.passes < self.max_passes)
    }

    pub fn minimise(&self, program: &Program, curvature: Option<&Matrix>) -> Result<Option<Minimum>> {
        let jitter = (1e-3 * self.target()).min(1e-12 * self.design.scale).max(0.1 * self.noise());
        let model = Model { gradient: &program.gradient, curvature, kinks: &program.kinks, jitter };
        simplex::minimise(&model, self.control)
    }

    /// Hand the dual solution at `minimum` to the checker, and keep its bound if that is the best yet.
    pub fn raise_bound(&mut self, program: &Program, minimum: &Minimum) {
        let Some(bound) = program.bound(self, minimum) else { return };
        let gap = self.checker.distance(&self.best.support, &bound);
        if gap < self.gap {
            (self.bound, self.gap) = (bound, gap);
        }
    }

    /// The moves from the latest visit that are worth listing, and whether they are the loss's own kinks.
    fn moves(&mut self, reach: f64) -> Result<Option<(Moves, bool)>> {
        let progress = Progress { reach, target: self.target(), passes: self.passes, failures: self.failures };
        let reading = &self.latest().1;
        Ok(match *self.reader.loss() {
            Loss::Check(_) => match affordable_bands(self.design, reading.support().coefs(), &progress) {
                Some(bands) => Some((Moves::in_bands(self.reader, reading, &bands)?, true)),
                None => None,
            },
            Loss::Deviation { level } => {
                let Some(mut pairs) = promising_pairs(self.design, level, reading, &progress) else { return Ok(None) };
                if reading.is_coarse() {
                    let coarse = self.latest().0.clone();
                    let fine = self.visit_to(coarse.point, Grain::Fine)?;
                    // The coarse pass hid this much of the way that is left.
                    let hidden = norm(&moved(&fine.gradient, -1.0, &coarse.gradient)) * self.design.mean_excess(level);
                    let progress = Progress { reach: reach.hypot(hidden), passes: usize::MAX, ..progress };
                    pairs = promising_pairs(self.design, level, &self.latest().1, &progress).unwrap_or(pairs);
                }
                // Distances cost about a pass, so they wait until a list without them has failed.
                let (reading, precisions) = (&self.latest().1, (self.failures > 0).then(|| self.design.precisions()));
                let moves =
                    Moves::between_ranks(self.reader, reading, pairs.stride, pairs.count, precisions.as_deref());
                Some((moves, pairs.stride == 1 && reading.binned.is_none()))
            }
        })
    }

    /// Try to finish from the latest visit with the kinks near it. False if none are worth listing yet.
    pub fn try_local_model(&mut self, mut reach: f64) -> Result<bool> {
        for attempt in 0.. {
            let Some((moves, exact)) = self.moves(reach)? else { return Ok(attempt > 0) };
            let (program, gap_before) = (Program::of_moves(self, &self.latest().0, moves, Ridge::Exact), self.gap);
            self.failures += 1;
            let Some(minimum) = self.minimise(&program, program.curvature.as_ref())? else { break };
            self.raise_bound(&program, &minimum);
            if (self.is_close_enough() && !exact && !self.penalty.has_lasso()) || !self.may_continue()? {
                break;
            }
            reach *= if exact { 0.0 } else { 0.2 };
            let next = self.visit(moved(&program.origin, 1.0, &minimum.step))?;
            if self.is_close_enough() {
                self.prefer(next);
                break;
            }
            if next.total() > self.best.total() || self.gap > 0.5 * gap_before {
                break;
            }
        }
        Ok(true)
    }

    /// Make `visit` the answer if the bound covers it too and it is no worse but for rounding.
    pub fn prefer(&mut self, visit: Visit) {
        let gap = self.checker.distance(&visit.support, &self.bound);
        if visit.total() <= self.best.total() + self.noise() && gap <= self.target() {
            (self.best, self.gap) = (visit, gap);
        }
    }
}
