//! Proofs written by hand, and then corrupted.

use super::*;
use crate::basis::Care;
use crate::constraints::{Constraint, Constraints};
use crate::objective::{Node, Penalty};
use crate::passes::{Band, Grain, Sums};
use crate::table::{Table, arbitrary, scramble};

/// Two groups, with medians 2 and 5.
const GROUP: [f64; 6] = [0.0, 0.0, 0.0, 1.0, 1.0, 1.0];
const Y: [f64; 6] = [1.0, 2.0, 7.0, 3.0, 5.0, 11.0];
const MEDIANS: [f64; 2] = [2.0, 3.0];
const OPTIMUM: f64 = 7.0 / 6.0;
/// A row that is fitted exactly starts with the weight 1/12, and the proof takes all of that from both.
const AMOUNTS: [f64; 6] = [0.0, 1.0 / 12.0, 0.0, 0.0, 1.0 / 12.0, 0.0];

struct Case {
    x: Vec<f64>,
    loss: Loss,
    penalty: Penalty,
    shared: Vec<bool>,
    care: Care,
}

impl Case {
    fn median() -> Self {
        let (loss, penalty) = (Loss::Check(vec![Node { level: 0.5, weight: 1.0 }]), Penalty::new(vec![0.0], vec![0.0]));
        Self { x: GROUP.to_vec(), loss, penalty, shared: Vec::new(), care: Care::Quick }
    }

    /// The median, with the slope between these limits.
    fn bounded(lower: f64, upper: f64) -> Self {
        let list = vec![Constraint { entries: vec![(0, 1.0)], lower, upper }];
        let constraints = Constraints { list, feasible: vec![0f64.clamp(lower, upper)] };
        Self { penalty: Penalty { l1: vec![0.0], l2: vec![0.0], constraints }, ..Self::median() }
    }

    fn check<T>(&self, test: impl FnOnce(&Checker) -> T) -> T {
        let table = Table { x: &self.x, width: self.x.len() / 6, column_major: true, y: &Y, weights: None };
        let basis =
            Basis::new(&table, std::slice::from_ref(&self.loss), &self.shared, &self.penalty, self.care, None).unwrap();
        test(&Checker::new(&basis, &self.loss))
    }

    /// The verdict on `answer` of a proof that is read at `from` and moves each row by its amount.
    fn judge(&self, answer: &[f64], from: &[f64], amounts: &[f64], multiplier: f64) -> Verdict {
        self.check(|checker| {
            let reading = read(checker, from);
            let moves = match self.loss {
                Loss::Check(_) => {
                    let band = Band {
                        half_width: f64::INFINITY,
                        usual_weight: 1.0,
                        precisions: vec![1.0; checker.basis.centre.x.len()],
                    };
                    Moves::in_bands(&checker.reader, &reading, &[band]).unwrap()
                }
                _ => Moves::between_ranks(&checker.reader, &reading, 1, 6, None),
            };
            let bound = checker.bound(&moves.make(amounts), &multipliers(checker, multiplier));
            checker.verdict(&[answer.to_vec()], &bound, reading.support(), 1e-9).unwrap()
        })
    }
}

fn read(checker: &Checker, coef: &[f64]) -> Reading {
    checker.reader.read(vec![checker.basis.to_working(coef)]).unwrap()
}

/// One node's multipliers, with this value for every slope and every constraint.
fn multipliers(checker: &Checker, value: f64) -> [Multipliers; 1] {
    let penalty = checker.basis.penalty;
    [Multipliers { slopes: vec![value; penalty.l1.len()], constraints: vec![value; penalty.constraints.list.len()] }]
}

fn assert_has_no_bound(verdict: Verdict) {
    assert!(!verdict.is_optimal() && verdict.distance == verdict.objective, "{verdict:?}");
}

#[test]
fn a_true_proof_is_accepted() {
    let verdict = Case::median().judge(&MEDIANS, &MEDIANS, &AMOUNTS, 0.0);
    assert!(verdict.is_optimal() && verdict.gap == 0.0 && (verdict.objective - OPTIMUM).abs() < 1e-15);
}

#[test]
fn a_true_bound_gives_a_wrong_answer_its_true_gap() {
    for care in [Care::Quick, Care::Full] {
        // Read just below the medians, so that no rounding can change a row's side.
        let verdict = Case { care, ..Case::median() }.judge(&[2.0, 4.0], &[1.9, 3.0], &AMOUNTS, 0.0);
        assert!(!verdict.is_optimal());
        assert!((verdict.objective - 1.25).abs() < 1e-14 && (verdict.distance - (1.25 - OPTIMUM)).abs() < 1e-14);
    }
}

#[test]
fn a_dual_that_leaves_a_gradient_proves_nothing() {
    let mut amounts = AMOUNTS;
    amounts[4] *= 1.0 - 1e-6;
    assert!(!Case::median().judge(&MEDIANS, &MEDIANS, &amounts, 0.0).is_optimal());
    assert_has_no_bound(Case::median().judge(&MEDIANS, &MEDIANS, &[0.0; 6], 0.0));
}

#[test]
fn amounts_beyond_their_limits_cannot_cancel_the_gradient() {
    // Through each group's least row, taking 1/4 from it would balance at no cost; it has 1/6 to give.
    let least = [1.0, 2.0];
    assert!(!Case::median().judge(&least, &least, &[0.25, 0.0, 0.0, 0.25, 0.0, 0.0], 0.0).is_optimal());
    // Through each group's greatest row, it would take -1/12.
    let (greatest, minus) = ([7.0, 4.0], -1.0 / 12.0);
    assert!(!Case::median().judge(&greatest, &greatest, &[0.0, 0.0, minus, 0.0, 0.0, minus], 0.0).is_optimal());
}

#[test]
fn numbers_that_are_not_numbers_prove_nothing() {
    let case = Case { penalty: Penalty::new(vec![0.0], vec![1e-30]), ..Case::median() };
    assert!(case.judge(&MEDIANS, &MEDIANS, &AMOUNTS, 3e-30).is_optimal());
    assert!(!case.judge(&MEDIANS, &MEDIANS, &AMOUNTS, f64::NAN).is_optimal());
    assert!(!case.judge(&MEDIANS, &MEDIANS, &[f64::NAN; 6], 3e-30).is_optimal());
}

#[test]
fn huge_slopes_on_redundant_columns_excuse_nothing() {
    let x = [GROUP, GROUP.map(|group| 1.0 - group)].concat();
    let case = Case { x, penalty: Penalty::new(vec![0.0; 2], vec![0.0; 2]), ..Case::median() };
    let best = [2.0, 3.0, 0.0];
    assert!(case.judge(&best, &best, &AMOUNTS, 0.0).is_optimal());
    assert_has_no_bound(case.judge(&[-1e15, 1e15 + 6.0, 1e15 + 2.0], &best, &AMOUNTS, 0.0));
}

#[test]
fn a_lasso_multiplier_beyond_its_weight_is_rejected() {
    // With no slope, the fit of 3 is best, and the loss then falls by 1/12 for each unit of slope.
    let (flat, amounts) = ([3.0, 0.0], [0.0, 0.0, 0.0, 1.0 / 6.0, 0.0, 0.0]);
    let lasso = |l1: f64| Case { penalty: Penalty::new(vec![l1], vec![0.0]), ..Case::median() };
    assert!(lasso(0.1).judge(&flat, &flat, &amounts, 1.0 / 12.0).is_optimal());
    assert!(!lasso(0.05).judge(&flat, &flat, &amounts, 1.0 / 12.0).is_optimal());
}

#[test]
fn a_ridge_multiplier_is_charged_its_conjugate() {
    // The same dual under a ridge of 1/12: the slope 1 would lower the objective by 1/12 - 1/24.
    let (flat, amounts) = ([3.0, 0.0], [0.0, 0.0, 0.0, 1.0 / 6.0, 0.0, 0.0]);
    let ridge = Case { penalty: Penalty::new(vec![0.0], vec![1.0 / 12.0]), ..Case::median() };
    assert!((ridge.judge(&flat, &flat, &amounts, 1.0 / 12.0).distance - 1.0 / 24.0).abs() < 1e-14);
}

#[test]
fn a_multiplier_counts_only_for_a_limit_on_its_own_side() {
    let (flat, amounts) = ([3.0, 0.0], [0.0, 0.0, 0.0, 1.0 / 6.0, 0.0, 0.0]);
    assert!(Case::bounded(f64::NEG_INFINITY, 0.0).judge(&flat, &flat, &amounts, 1.0 / 12.0).is_optimal());
    assert!(!Case::bounded(0.0, f64::INFINITY).judge(&flat, &flat, &amounts, 1.0 / 12.0).is_optimal());
}

#[test]
fn a_multiplier_is_charged_the_room_that_its_constraint_leaves() {
    let (flat, amounts) = ([3.0, 0.0], [0.0, 0.0, 0.0, 1.0 / 6.0, 0.0, 0.0]);
    let verdict = Case::bounded(0.0, 0.5).judge(&flat, &flat, &amounts, 1.0 / 12.0);
    assert!(!verdict.is_optimal() && (verdict.distance - 1.0 / 24.0).abs() < 1e-14);
}

#[test]
fn an_answer_that_breaks_a_constraint_is_never_optimal() {
    assert!(Case::bounded(0.0, 3.0).judge(&MEDIANS, &MEDIANS, &AMOUNTS, 0.0).is_optimal());
    assert_has_no_bound(Case::bounded(0.0, 3f64.next_down()).judge(&MEDIANS, &MEDIANS, &AMOUNTS, 0.0));
}

#[test]
fn a_mixture_cannot_extrapolate() {
    Case::median().check(|checker| {
        // Their gradients are as 3 to 1, so these shares would cancel them, for a bound above the optimum.
        let (low, higher) = (read(checker, &[0.0, 0.0]), read(checker, &[1.5, 2.0]));
        let dual = Dual::mixture(&[(-0.5, low.support()), (1.5, higher.support())]).unwrap();
        assert_eq!(
            checker.distance(higher.support(), &checker.bound(&dual, &multipliers(checker, 0.0))),
            higher.support().loss().value()
        );
        assert!(Dual::mixture(&[(-1.0, low.support())]).is_none());
    });
}

#[test]
fn a_proof_for_other_rows_is_rejected() {
    Case::median().check(|checker| {
        // This fit splits these four rows evenly, so on them it needs no moves to be optimal.
        let sample =
            Table { x: &[0.0, 0.0, 1.0, 1.0], width: 1, column_major: false, y: &[1.0, 7.0, 3.0, 11.0], weights: None };
        let (totals, answer) = (OnceCell::new(), vec![6.0, 4.0]);
        let reader = Reader::new(&sample, &checker.basis.centre, 4.0, &totals, checker.reader.loss());
        let reading = reader.read(vec![checker.basis.to_working(&answer)]).unwrap();
        let bound = checker.bound(&Dual::mixture(&[(1.0, reading.support())]).unwrap(), &multipliers(checker, 0.0));
        let verdict = checker.verdict(&[answer], &bound, reading.support(), 1e-9).unwrap();
        assert_has_no_bound(verdict);
        assert!((verdict.objective - 23.0 / 12.0).abs() < 1e-14);
    });
}

#[test]
fn nodes_must_agree_on_a_shared_slope() {
    let loss = Loss::Check(vec![Node { level: 0.3, weight: 0.5 }, Node { level: 0.9, weight: 0.5 }]);
    Case { loss, shared: vec![true], ..Case::median() }.check(|checker| {
        assert!(checker.covers(&[vec![1.0, 2.0], vec![7.0, 2.0]]));
        assert!(!checker.covers(&[vec![1.0, 2.0], vec![7.0, 4.0]]));
    });
}

#[test]
fn no_amounts_give_a_bound_above_the_optimum() {
    // With a tail of one row, the deviation is the largest residual less the mean: least, at 25/6, for a slope of 4.
    let largest = Case { loss: Loss::Deviation { level: 5.0 / 6.0 }, ..Case::median() };
    for (case, optimum) in [(Case::median(), OPTIMUM), (largest, 25.0 / 6.0)] {
        let mut highest = 0.0f64;
        for seed in 0..3000 {
            let draw = |k: u64, choices: u64| (scramble(16 * seed + k) % choices) as f64;
            let (point, answer) = ([draw(0, 3) + 1.0, draw(1, 3) + 2.0], [draw(2, 9), draw(3, 9)]);
            let unit = if matches!(case.loss, Loss::Check(_)) { 1.0 / 12.0 } else { 0.5 };
            let amounts: Vec<f64> = (4..10).map(|k| (draw(k, 4) - 1.0) * unit).collect();
            let verdict = case.judge(&answer, &point, &amounts, 0.0);
            highest = highest.max(verdict.objective - verdict.distance);
        }
        assert!((highest - optimum).abs() < 1e-13, "the best of the bounds is {highest}, not {optimum}");
    }
}

/// Require that the linear function with these sums lies below the loss at many slopes.
fn assert_below_loss(checker: &Checker, sums: &Sums) {
    for slope in (-20..=20).map(|step| 0.5 * f64::from(step)) {
        let loss = checker.reader.read(vec![vec![0.0, slope]]).unwrap().support().loss().value();
        assert!(sums.y.value() - sums.x[1] * slope <= loss + 1e-12, "at a slope of {slope}");
    }
}

#[test]
fn any_amounts_in_any_windows_give_a_function_below_the_deviation() {
    Case { loss: Loss::Deviation { level: 0.4 }, ..Case::median() }.check(|checker| {
        let reading = checker.reader.read_to(vec![vec![0.0, 1.0]], Grain::Deep(1.0)).unwrap();
        for seed in 0..200 {
            let draw = |k: usize| arbitrary(100 * seed + k) - 1.0;
            let threshold = |k: usize| {
                let ranks = (3.0 * draw(k + 10)) as usize..3 + (4.0 * draw(k + 20)) as usize;
                Threshold { share: (k as f64 + draw(k)) / 2.5, ranks }
            };
            let windows = Windows::new(&checker.reader, &reading, &[0, 1, 2].map(threshold)).unwrap();
            let amounts: Vec<f64> = (30..48).map(|k| draw(k) - 0.3).collect();
            assert_below_loss(checker, &windows.make(&amounts).sums[0]);
        }
    });
}

#[test]
fn a_working_set_lies_below_the_deviation_of_all_rows() {
    Case { loss: Loss::Deviation { level: 0.6 }, ..Case::median() }.check(|checker| {
        let (reading, mut set) = (read(checker, &[0.0, 1.0]), WorkingSet::new(&checker.reader));
        for slope in [-9.0, 0.0, 3.0, 9.0] {
            let of_set = |reader: Option<Reader>| reader.unwrap().read(vec![vec![0.0, slope]]).unwrap();
            assert_below_loss(checker, &of_set(set.with_highest(&reading, 2).unwrap()).support().sums()[0]);
            assert_below_loss(checker, &of_set(set.of_heaviest(&reading, 0, 0.5).unwrap()).support().sums()[0]);
        }
    });
}
