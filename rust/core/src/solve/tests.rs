//! Fits whose answers are known in closed form.

use super::route::{Route, Shape, Stage, WorkingRows, choose};
use super::*;
use crate::control::Control;
use crate::objective::{Loss, Penalty};
use crate::passes::{Combine, Partitioned, Rows, serve};
use crate::table::{OwnedTable, arbitrary, scramble};
use std::time::Instant;

fn job(loss: Loss, width: usize) -> Job<'static> {
    let penalty = Penalty::new(vec![0.0; width], vec![0.0; width]);
    let (losses, shared, linear_solver) = (vec![loss], Vec::new(), &|_: &LinearProgram| Ok(None));
    Job { losses, shared, penalty, start: None, tol: 1e-9, max_iter: 10_000, linear_solver, surely: false }
}

/// Three groups with an indicator each. Group `g` has the responses `10 g + 1` to `10 g + 9`.
fn groups() -> OwnedTable {
    let x = (0..27).flat_map(|i| (0..3).map(move |g| f64::from(i % 3 == g))).collect();
    OwnedTable { x, width: 3, y: (0..27).map(|i| f64::from(10 * (i % 3) + i / 3 + 1)).collect(), weights: Vec::new() }
}

fn solve(rows: &dyn Rows, job: &Job) -> Solution {
    fit(rows, job, &Control::UNLIMITED).unwrap().solutions.remove(0)
}

fn assert_optimal(solution: &Solution, expected: &[f64]) {
    assert_eq!(solution.status, Status::Optimal);
    let is_near = solution.coefs[0].iter().zip(expected).all(|(found, expected)| (found - expected).abs() < 1e-7);
    assert!(is_near, "{:?} is not {expected:?}", solution.coefs[0]);
}

#[test]
fn each_group_gets_its_own_quantile_and_the_last_indicator_is_redundant() {
    let path = fit(&groups(), &job(Loss::quantile(0.7), 3), &Control::UNLIMITED).unwrap();
    assert_optimal(&path.solutions[0], &[27.0, -20.0, -10.0, 0.0]);
    assert_eq!((path.redundant, path.solutions[0].coefs[0][3]), (vec![2], 0.0));
}

#[test]
fn groups_that_differ_by_a_shift_get_their_own_superquantiles() {
    assert_optimal(&solve(&groups(), &job(Loss::Deviation { level: 2.0 / 3.0 }, 3)), &[28.0, -20.0, -10.0, 0.0]);
}

#[test]
fn an_extreme_level_gives_each_group_its_least_response() {
    let solution = solve(&groups(), &job(Loss::quantile(1e-15), 3));
    assert_optimal(&solution, &[21.0, -20.0, -10.0, 0.0]);
    assert!((solution.objective / 4e-15 - 1.0).abs() < 1e-9);
}

#[test]
fn a_light_lasso_takes_the_middle_group_as_its_baseline() {
    let lasso = Job { penalty: Penalty::new(vec![1e-3; 3], vec![0.0; 3]), ..job(Loss::quantile(0.5), 3) };
    let solution = solve(&groups(), &lasso);
    assert_optimal(&solution, &[15.0, -10.0, 0.0, 10.0]);
    assert_eq!(solution.coefs[0][2], 0.0);
}

#[test]
fn a_strong_ridge_balances_the_slope_of_the_loss() {
    // Both rows stay on their sides, where the loss falls by 1/2 for each unit of slope.
    let rows = OwnedTable { x: vec![-1.0, 1.0], width: 1, y: vec![-9.0, 9.0], weights: Vec::new() };
    let ridge = Job { penalty: Penalty::new(vec![0.0], vec![0.25]), ..job(Loss::quantile(0.5), 1) };
    let solution = solve(&rows, &ridge);
    assert_eq!(solution.status, Status::Optimal);
    assert!((solution.coefs[0][1] - 2.0).abs() < 1e-4 && (solution.objective - 4.0).abs() < 1e-8);
}

/// Raw powers of 100 to 106, each with the same five errors added to a quartic.
fn powers() -> OwnedTable {
    let places = || (0..35).map(|i| f64::from(100 + i % 7));
    let y = places().zip(0..).map(|(t, i)| (t - 103.0).powi(4) + f64::from(i / 7 - 2)).collect();
    OwnedTable { x: places().flat_map(|t| [1, 2, 3, 4].map(|k| t.powi(k))).collect(), width: 4, y, weights: Vec::new() }
}

#[test]
fn ill_conditioned_powers_are_fitted_in_memory_and_in_partitions() {
    let rows = powers();
    let transport = |request: &[f64], combine: Combine| {
        let [a, b, c] = [0..20, 20..20, 20..35].map(|part| serve(&rows.view().slice(part), request).unwrap());
        Ok(if combine == Combine::Add {
            (0..a.len()).map(|k| a[k] + b[k] + c[k]).collect()
        } else {
            [a, b, c].concat()
        })
    };
    for source in [&rows as &dyn Rows, &Partitioned::new(&transport, 4).unwrap()] {
        let solution = solve(source, &job(Loss::quantile(0.5), 4));
        assert_eq!(solution.status, Status::Optimal);
        assert!((solution.objective - 0.6).abs() < 1e-7 && (solution.coefs[0][4] - 1.0).abs() < 1e-7);
    }
}

#[test]
fn a_request_for_other_columns_is_an_error() {
    let (rows, transport) = (groups(), |request: &[f64], _| serve(&powers().view(), request));
    assert_eq!(Partitioned::new(&transport, rows.width).err(), Some(crate::control::Error::Mismatch));
}

#[test]
fn each_way_of_stopping_short_has_its_own_status() {
    let noise = |i: u64| (scramble(i) % 1000) as f64;
    let (x, y) = ((0..3000).map(noise).collect(), (3000..4000).map(noise).collect());
    let (rows, plain) = (OwnedTable { x, width: 3, y, weights: Vec::new() }, || job(Loss::Deviation { level: 0.5 }, 3));
    assert_eq!(solve(&rows, &Job { max_iter: 1, ..plain() }).status, Status::MaxIter);
    // The sure route's solver here never finds anything.
    assert_eq!(solve(&rows, &Job { surely: true, ..plain() }).status, Status::Stalled);
    let late = Control { deadline: Some(Instant::now()), ..Control::UNLIMITED };
    assert_eq!(fit(&rows, &plain(), &late).unwrap().solutions[0].status, Status::TimeLimit);
}

/// Groups that have the same `size` responses and weights, but for a shift by their number. All but the first have an
/// indicator, whose best slope is that shift for any loss.
fn shifted_groups(groups: usize, size: usize, weight: impl Fn(usize) -> f64) -> (OwnedTable, Vec<f64>) {
    let (rows, noise) = (0..groups * size, |k: usize| -(arbitrary(k) - 1.0 + 1e-9).ln());
    let x = rows.clone().flat_map(|i| (1..groups).map(move |g| f64::from(i % groups == g))).collect();
    let y = rows.clone().map(|i| (i % groups) as f64 + noise(i / groups)).collect();
    let table = OwnedTable { x, width: groups - 1, y, weights: rows.map(|i| weight(i / groups)).collect() };
    (table, (1..groups).map(|g| g as f64).collect())
}

/// The solution, once the route is seen to be as expected and the slopes are the shifts.
fn solve_shifted(table: &(OwnedTable, Vec<f64>), loss: Loss, is_expected: impl Fn(&Route) -> bool) -> Solution {
    let (rows, job) = (&table.0, job(loss, table.0.width));
    let shape = Shape { rows: rows.y.len(), columns: rows.width, census: rows.census(), is_in_memory: true };
    assert!(is_expected(&choose(shape, &job.losses[0], &job)));
    let solution = solve(rows, &job);
    assert_eq!(solution.status, Status::Optimal);
    assert!(solution.coefs[0][1..].iter().zip(&table.1).all(|(found, shift)| (found - shift).abs() < 1e-5));
    solution
}

#[test]
fn a_wide_table_takes_few_passes_by_interior_points() {
    let table = shifted_groups(70, 11, |_| 1.0);
    for loss in [Loss::Deviation { level: 0.8 }, Loss::quantile(0.5)] {
        assert!(solve_shifted(&table, loss, |route| matches!(route.stages[1], Stage::InteriorPoint(_))).passes < 100);
    }
}

#[test]
fn a_thin_tail_takes_few_passes_on_its_highest_rows() {
    let is_highest = |route: &Route| matches!(route.working_rows, Some(WorkingRows::Highest(_)));
    assert!(
        solve_shifted(&shifted_groups(12, 2000, |_| 1.0), Loss::Deviation { level: 0.999 }, is_highest).passes < 12
    );
}

#[test]
fn very_uneven_weights_take_few_passes_on_the_heaviest_rows() {
    let table = shifted_groups(3, 8000, |k| (arbitrary(k + 9000) - 1.0 + 1e-6).powi(-2));
    let is_heaviest = |route: &Route| matches!(route.working_rows, Some(WorkingRows::Heaviest { .. }));
    assert!(solve_shifted(&table, Loss::Deviation { level: 0.9 }, is_heaviest).passes < 20);
}

#[test]
fn ratings_that_no_column_moves_get_slopes_of_exactly_zero() {
    let x = (0..2500).flat_map(|i| [arbitrary(i / 5), arbitrary(700 + i / 5)]).collect();
    let rows = OwnedTable { x, width: 2, y: (0..2500).map(|i| f64::from(i % 5)).collect(), weights: Vec::new() };
    for (loss, intercept) in [(Loss::Deviation { level: 0.6 }, 3.5), (Loss::quantile(0.5), 2.0)] {
        let solution = solve(&rows, &job(loss, 2));
        assert_optimal(&solution, &[intercept]);
        assert!(solution.coefs[0][1..] == [0.0, 0.0] && solution.passes < 6);
    }
}

#[test]
fn a_lasso_finds_its_few_columns_among_many() {
    let x: Vec<f64> = (0..60 * 300).map(arbitrary).collect();
    let y = x.chunks(300).map(|row| 5.0 * row[17] - 4.0 * row[250]).collect();
    let rows = OwnedTable { x, width: 300, y, weights: Vec::new() };
    let lasso = Job { penalty: Penalty::new(vec![0.02; 300], vec![0.0; 300]), ..job(Loss::quantile(0.5), 300) };
    let mut expected = vec![0.0; 301];
    (expected[18], expected[251]) = (5.0, -4.0);
    assert_optimal(&solve(&rows, &lasso), &expected);
}
