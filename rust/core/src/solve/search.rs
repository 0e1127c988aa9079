//! The record of a search: every support seen, the best point, and the best bound that the checker has given.

use super::band::affordable_bands;
use super::program::{Program, Ridge};
use super::task::{Progress, Task, Visit};
use super::transfers::promising_pairs;
use crate::control::Result;
use crate::kinks::Minimum;
use crate::linalg::{Matrix, Sum, moved, norm};
use crate::objective::Loss;
use crate::passes::Grain;
use crate::proof::{Bound, Moves, Reader, Reading};
use crate::simplex::{self, Model};
use std::rc::Rc;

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
    pub fn new(task: Task<'a>, reader: &'a Reader<'a>, start: Vec<f64>, grain: Grain) -> Result<Self> {
        let reading = reader.read_to(task.coordinates.coefs(&start), grain)?;
        Ok(Self { grain, ..Self::from_reading(task, reader, start, reading) })
    }

    /// Begin with a `reading` at `start`.
    pub fn from_reading(task: Task<'a>, reader: &'a Reader<'a>, start: Vec<f64>, reading: Reading) -> Self {
        let (offset, bound) = (reading.support().value(), task.checker.zero_bound());
        let best = task.visit(start, &reading, offset);
        let (visits, gap) = (vec![best.clone()], task.checker.distance(&best.support, &bound));
        let (latest, grain) = (Some((best.clone(), reading)), Grain::Coarse);
        Self { task, reader, offset, passes: 1, visits, latest, best, bound, gap, failures: 0, grain }
    }

    /// Keep further `readings` at the best point as cuts.
    pub fn add_cuts(&mut self, readings: Vec<Reading>) {
        self.visits.extend(readings.iter().map(|it| self.task.visit(self.best.point.clone(), it, self.offset)));
    }

    /// Have passes learn this much from now on, and make the best point the latest.
    pub fn revisit_best(&mut self, grain: Grain) -> Result<()> {
        if std::mem::replace(&mut self.grain, grain) == grain {
            return self.return_to_best();
        }
        self.best = self.visit(self.best.point.clone())?;
        Ok(())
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

    /// The best point, and what was read there.
    pub fn into_best(mut self) -> Result<(Vec<f64>, Reading)> {
        self.return_to_best()?;
        Ok(self.latest.map(|(visit, reading)| (visit.point, reading)).expect("there was just a visit"))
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
        self.roughness
            + self.tol * objective.min(3.0 * self.design.scale)
            + self.noise().min(0.7 * self.checker.allowance(objective - self.gap))
    }

    pub fn gap(&self) -> f64 {
        self.gap
    }

    pub fn is_close_enough(&self) -> bool {
        self.gap <= self.target()
    }

    pub fn may_continue(&self) -> Result<bool> {
        (self.control.report)(self.passes, self.gap / (self.offset.value() + self.best.total()));
        Ok(self.control.may_continue()? && self.passes < self.max_passes)
    }

    /// The highest of the supports seen so far, around the best point.
    pub fn cuts(&mut self, ridge: Ridge) -> Program {
        Program::of_cuts(&self.task, &self.best, &mut self.visits, ridge)
    }

    /// Offer the checker the best mixture of the cuts. Gives their program, and its minimum if it has one.
    pub fn try_cuts(&mut self) -> Result<(Program, Option<Minimum>)> {
        let cuts = self.cuts(Ridge::Exact);
        let vertex = self.minimise(&cuts, cuts.curvature.as_ref())?;
        vertex.iter().for_each(|minimum| self.raise_bound(&cuts, minimum));
        Ok((cuts, vertex))
    }

    pub fn minimise(&self, program: &Program, curvature: Option<&Matrix>) -> Result<Option<Minimum>> {
        let jitter = (1e-3 * self.target()).min(1e-12 * self.design.scale).max(0.1 * self.noise());
        let model = Model { gradient: &program.gradient, curvature, kinks: &program.kinks, jitter };
        simplex::minimise(&model, self.control)
    }

    /// Hand the dual solution at `minimum` to the checker, and keep its bound if that is the best yet.
    pub fn raise_bound(&mut self, program: &Program, minimum: &Minimum) {
        program.bound(self, minimum).into_iter().for_each(|bound| self.offer(bound));
    }

    /// Keep `bound` if it is the best yet.
    pub fn offer(&mut self, bound: Bound) {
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
            Loss::Squares => None,
            Loss::Deviation { level } => {
                let Some(mut pairs) = promising_pairs(self.design, self.reader, level, reading, &progress) else {
                    return Ok(None);
                };
                if reading.is_coarse() {
                    let coarse = self.latest().0.clone();
                    let fine = self.visit_to(coarse.point, Grain::Fine)?;
                    // The coarse pass hid this much of the way that is left.
                    let hidden = norm(&moved(&fine.gradient, -1.0, &coarse.gradient)) * self.design.mean_excess(level);
                    let progress = Progress { reach: reach.hypot(hidden), passes: usize::MAX, ..progress };
                    pairs =
                        promising_pairs(self.design, self.reader, level, &self.latest().1, &progress).unwrap_or(pairs);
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
            if (self.is_close_enough() && !exact && !self.penalty.has_kinks()) || !self.may_continue()? {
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
