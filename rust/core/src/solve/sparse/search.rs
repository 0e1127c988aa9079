//! The rounds of one sparse fit, and what it hands to the checker.

use super::newton::Newton;
use super::scores::Gap;
use super::start::Start;
use crate::control::{Control, Result};
use crate::objective::Loss;
use crate::proof::{Evaluation, LowerBound, SparseChecker};
use crate::solve::answer::{CLEARANCE, NEGLIGIBLE};
use crate::solve::job::{Job, Solution, Status};
use crate::sparse::{PenaltyRow, Source, SparseBasis, score_room};

/// Beyond this sharpness, over the residuals' scale, the targets' rounding error would swamp the scores.
const SHARPEST: f64 = 1e12;

/// A round ends when the scores' imbalance is this share of what their movement in it would cause at random.
const BALANCED: f64 = 0.35;

/// A proof is tried once the search's own gap is this share of the target. Balancing the scores takes the rest.
const NEARLY: f64 = 0.8;

/// A deviation's gap falls by this much in a round that is no sharper, and a sharper one would take many more steps.
const ONE_ROUND: f64 = 30.0;

/// While scores are balanced, the objective is made this much softer each time their imbalance has fallen to that.
const SOFTENING: f64 = 15.0;
const SOFTER_AT: f64 = 0.6;

/// Rounds, and steps within one, without progress after which rounding error is to blame.
const IDLE_ROUNDS: usize = 20;
const IDLE_STEPS: usize = 100;

/// Progress is a gap, or an imbalance, below this share of the least so far. Rounding alone moves them by less.
const ROUND_PROGRESS: f64 = 0.7;
const STEP_PROGRESS: f64 = 0.9;

/// After its proof, a fit may spend steps on reaching the very vertex, so that round data give round
/// coefficients. It may take as many as cost this many rows in all, within these limits.
const POLISH_ROWS: usize = 200_000;
const POLISH_STEPS: (usize, usize) = (3, 60);

/// How the rounds proceed for one loss.
struct Schedule {
    /// Mild enough that the first round is nearly least squares.
    sharpness: f64,
    /// How much sharper each round is. Larger leaps save rounds, and cost more steps in each.
    sharpening: f64,
    /// How often the objective may be softened for a proof.
    softenings: usize,
}

impl Schedule {
    fn new(basis: &SparseBasis, loss: &Loss, scale: f64) -> Self {
        match loss {
            Loss::Check(_) => Self { sharpness: 0.5 / scale, sharpening: 3.0, softenings: 0 },
            Loss::Deviation { level } => {
                // At least a row for each column is in play, however narrow the tail.
                let tail = (1.0 - level).max(columns_per_row(basis));
                Self { sharpness: 1.2 / tail / scale, sharpening: 1.7, softenings: 8 }
            }
            // Only a penalty has kinks to smooth.
            Loss::Squares => Self {
                sharpness: if basis.penalty_rows.is_empty() { 1e8 } else { 10.0 },
                sharpening: 5.0,
                softenings: 0,
            },
        }
    }
}

fn columns_per_row(basis: &SparseBasis) -> f64 {
    basis.rows.width() as f64 / basis.rows.len() as f64
}

pub struct Search<'a> {
    basis: &'a SparseBasis<'a>,
    job: &'a Job<'a>,
    control: &'a Control<'a>,
    checker: SparseChecker<'a>,
    newton: Newton<'a>,
    schedule: Schedule,
    /// Those of the current coefficients at the end of the last round, and their robust size at the start.
    residuals: Vec<f64>,
    scale: f64,
    /// The change of a score that costs the proof a small part of its tolerance, or else is rounding error.
    enough_balance: f64,
    steps: usize,
    /// The best answer and the best bound that the checker has seen.
    answer: Option<Evaluation>,
    bound: LowerBound,
    /// At an extreme level, the sign of the residuals that must not occur.
    pub costly_side: Option<f64>,
}

impl<'a> Search<'a> {
    pub fn new(basis: &'a SparseBasis<'a>, loss: &'a Loss, job: &'a Job, control: &'a Control<'a>) -> Self {
        let Start { coef, residuals, scale } = Start::new(basis, loss);
        Self {
            basis,
            job,
            control,
            checker: SparseChecker::new(basis, loss),
            newton: Newton::new(basis, loss, coef, scale),
            schedule: Schedule::new(basis, loss, scale),
            residuals,
            scale,
            enough_balance: (0.1 * job.tol.min(1e-9) * score_room(loss)).max(4.0 * f64::EPSILON),
            steps: 0,
            answer: None,
            bound: LowerBound::default(),
            costly_side: None,
        }
    }

    pub fn run(mut self) -> Result<Solution> {
        let (mut least_distance, mut idle) = (f64::INFINITY, 0);
        // Rounds need not lower the objective, so a search that is cut short may have passed a better point.
        let (mut least_objective, mut best_coef) = (f64::INFINITY, None);
        while idle < IDLE_ROUNDS && self.may_continue()? {
            let (mut gap, mut change) = (self.round()?, self.schedule.sharpening);
            (self.control.report)(self.steps, gap.distance / gap.objective);
            if gap.objective < least_objective {
                (least_objective, best_coef) = (gap.objective, Some(self.newton.coef.clone()));
            }
            if gap.distance <= NEARLY * self.target(gap) {
                gap = self.try_proof(gap)?;
                if gap.distance <= self.target(gap) {
                    if self.is_proven() {
                        self.polish(gap)?;
                        return self.conclude(true);
                    }
                    // Scores that are close enough, and yet no proof, suffer from the rounding of sharp targets.
                    change = change.recip();
                }
                self.schedule.softenings /= 2;
            } else if self.schedule.softenings > 0
                && gap.distance < (ONE_ROUND * self.target(gap)).min(0.5 * least_distance)
            {
                change = 1.0;
            }
            idle = if gap.distance.abs() < ROUND_PROGRESS * least_distance { 0 } else { idle + 1 };
            least_distance = least_distance.min(gap.distance.abs());
            self.schedule.sharpness = (change * self.schedule.sharpness).min(SHARPEST / self.scale);
        }
        self.raise_bound();
        self.offer()?;
        if let Some(coef) = best_coef.filter(|coef| *coef != self.newton.coef && !self.is_proven()) {
            self.keep_if_better(self.basis.to_given(&coef, &[]))?;
        }
        self.conclude(false)
    }

    /// The absolute gap to reach. An outlier can inflate the objective until any slopes pass a relative test.
    fn target(&self, gap: Gap) -> f64 {
        let noise = 8.0 * f64::EPSILON * (self.basis.spread + self.scale) * self.basis.condition;
        self.job.tol * gap.objective.clamp(0.0, 3.0 * self.scale)
            + noise.min(0.7 * self.checker.allowance(gap.objective))
    }

    fn may_continue(&self) -> Result<bool> {
        Ok(self.control.may_continue()? && self.steps < self.job.max_iter)
    }

    /// Take Newton steps until `is_done` of the imbalance, or until no more can be taken.
    fn balance(&mut self, most_steps: usize, is_done: impl Fn(&Newton, f64) -> bool) -> Result<()> {
        let (mut least, mut idle) = (f64::INFINITY, 0);
        for _ in 0..most_steps {
            let imbalance = self.newton.imbalance();
            (least, idle) = if imbalance < STEP_PROGRESS * least { (imbalance, 0) } else { (least, idle + 1) };
            if is_done(&self.newton, imbalance) || idle > IDLE_STEPS || !self.may_continue()? {
                break;
            }
            self.steps += 1;
            if !self.newton.step()? {
                break;
            }
        }
        Ok(())
    }

    /// Minimise the smoothed objective, as far as the next round needs.
    fn round(&mut self) -> Result<Gap> {
        self.newton.begin_round(&self.residuals, self.schedule.sharpness);
        let (share, enough) = (BALANCED * columns_per_row(self.basis).sqrt(), self.enough_balance);
        if !self.basis.penalty.constraints.is_empty() {
            // A broken constraint's score has no limit. Without a step it would run away, and its movement excuse that.
            self.balance(1, |_, imbalance| imbalance <= enough)?;
        }
        self.balance(usize::MAX, |newton, imbalance| imbalance <= enough.max(share * newton.movement()))?;
        self.basis.residuals_into(&self.newton.coef, &mut self.residuals);
        Ok(self.newton.gap(&self.residuals))
    }

    /// Balance the scores to the last digits, and show them and the better of two fits to the checker.
    ///
    /// A softer objective has more active rows, so it takes far fewer steps. Its coefficients may be worse, but
    /// its scores stay near those that it was smoothed around, and only they matter for the bound.
    fn try_proof(&mut self, before: Gap) -> Result<Gap> {
        let (sharp, enough) = (self.newton.coef.clone(), self.enough_balance);
        let is_done = |newton: &Newton, imbalance: f64| imbalance <= enough && newton.worst_imbalance() <= enough;
        self.newton.refresh();
        for _ in 0..self.schedule.softenings {
            let goal = SOFTER_AT * self.newton.imbalance();
            self.balance(usize::MAX, |newton, imbalance| imbalance <= goal || is_done(newton, imbalance))?;
            if is_done(&self.newton, self.newton.imbalance()) {
                break;
            }
            self.newton.soften(SOFTENING);
        }
        self.balance(usize::MAX, is_done)?;
        let residuals = self.basis.residuals(&self.newton.coef);
        let (at_sharp, at_soft) = (self.newton.gap(&self.residuals), self.newton.gap(&residuals));
        let is_better =
            at_soft.distance.abs() <= at_sharp.distance.abs() && at_soft.objective <= 2.0 * before.objective;
        if is_better {
            self.residuals = residuals;
        } else {
            self.newton.coef = sharp;
        }
        self.raise_bound();
        self.offer()?;
        Ok(if is_better { at_soft } else { at_sharp })
    }

    fn raise_bound(&mut self) {
        self.bound = self.bound.max(self.checker.bound(self.newton.scores.clone(), &self.newton.coef));
    }

    /// Keep the current coefficients as the answer, unless they are worse than it.
    fn offer(&mut self) -> Result<()> {
        let (basis, rows) = (self.basis, self.basis.data_len()..);
        let is_zero = |limit: f64, row: usize| {
            self.newton.scores[row].abs() < limit
                || (limit > 0.0 && self.residuals[row].abs() <= NEGLIGIBLE[1] * self.scale)
        };
        let zero_slope = |(penalty, row): (&PenaltyRow, usize)| match penalty.source {
            Source::Slope(j) if is_zero(penalty.loss.high, row) => Some(j),
            _ => None,
        };
        let zeros: Vec<usize> = basis.penalty_rows.iter().zip(rows).filter_map(zero_slope).collect();
        let coef = basis.to_given(&self.newton.coef, &zeros);
        // Slopes that are nearly on their bounds are put there, if the proof covers that.
        for share in NEGLIGIBLE.into_iter().filter(|_| !basis.penalty.constraints.is_empty()) {
            let (mut slopes, mut held) = (coef[1..].to_vec(), vec![false; coef.len() - 1]);
            zeros.iter().for_each(|&j| held[j] = true);
            basis.feasible.snap_to_bounds(&mut slopes, &mut held, share * self.scale);
            if let Some(slopes) = basis.feasible.near(&slopes, &held) {
                self.keep_if_better(basis.feasible.with_slopes(&coef, &slopes))?;
                if self.is_proven() {
                    return Ok(());
                }
            }
        }
        self.keep_if_better(coef)
    }

    /// Make these coefficients of the user's own columns the answer, unless they are worse than it.
    fn keep_if_better(&mut self, mut coef: Vec<f64>) -> Result<()> {
        let basis = self.basis;
        if !basis.feasible.contains(&coef[1..]) {
            coef = basis.feasible.with_slopes(&coef, &basis.feasible.restored(&coef[1..]));
        }
        if let Some(side) = self.costly_side {
            let residuals = basis.given.precise_residuals(&coef);
            let live = (0..residuals.len()).filter(|&row| basis.given.dense.weight(row) > 0.0);
            let furthest = live.map(|row| side * residuals[row]).fold(f64::NEG_INFINITY, f64::max);
            coef[0] += side * (furthest + CLEARANCE * basis.term_size(&coef));
        }
        let offered = self.checker.evaluate(coef)?;
        if self.answer.as_ref().is_none_or(|answer| !answer.is_below(&offered)) {
            self.answer = Some(offered);
        }
        Ok(())
    }

    fn is_proven(&self) -> bool {
        self.answer.as_ref().is_some_and(|answer| self.checker.verdict(answer, self.bound, self.job.tol).is_optimal())
    }

    /// Once the active rows are those of the optimum, one more round ends on it exactly.
    fn polish(&mut self, mut gap: Gap) -> Result<()> {
        let (enough, first_step) = (1e-3 * self.enough_balance, self.steps);
        let last_step = first_step + (POLISH_ROWS / self.basis.rows.len()).clamp(POLISH_STEPS.0, POLISH_STEPS.1);
        let mut tried = first_step;
        while gap.distance > 4.0 * f64::EPSILON * self.scale && tried < last_step && self.may_continue()? {
            self.schedule.sharpness = (self.schedule.sharpening * self.schedule.sharpness).min(SHARPEST / self.scale);
            self.newton.begin_round(&self.residuals, self.schedule.sharpness);
            self.balance(last_step - tried, |_, imbalance| imbalance <= enough)?;
            self.basis.residuals_into(&self.newton.coef, &mut self.residuals);
            (gap, tried) = (self.newton.gap(&self.residuals), self.steps.max(tried + 1));
        }
        if tried > first_step { self.offer() } else { Ok(()) }
    }

    /// The search may withhold "optimal" where it wanted more than the checker asks, but cannot grant it.
    fn conclude(self, is_close_enough: bool) -> Result<Solution> {
        let answer = self.answer.as_ref().expect("every search ends with an offer");
        let verdict = self.checker.verdict(answer, self.bound, self.job.tol);
        let gap = Gap { objective: verdict.objective, distance: verdict.distance };
        let is_proven = verdict.is_optimal() && (is_close_enough || gap.distance <= self.target(gap));
        let status = Status::of(is_proven, self.control, self.steps >= self.job.max_iter)?;
        let coefs = vec![answer.coef().to_vec()];
        Ok(Solution { coefs, objective: verdict.objective, gap: verdict.gap, passes: self.steps, status })
    }
}
