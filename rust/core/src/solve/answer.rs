//! From the best point of a search to coefficients of the user's own columns, and the checker's word on them.

use super::job::{Solution, Status};
use super::search::Search;
use crate::basis::Basis;
use crate::control::Result;
use crate::objective::{Loss, Node};
use crate::order::Distribution;
use crate::passes::Recast;
use crate::proof::Verdict;

/// Lasso slopes that move the fit by less than these shares of the residuals' scale are tried as zero, in turn.
pub const NEGLIGIBLE: [f64; 2] = [1e-7, 1e-11];

/// A fit is held back from its costly side by this share of its terms' size: more than predictions are rounded by.
pub const CLEARANCE: f64 = 16.0 * f64::EPSILON;

/// Coefficients of the user's own columns, with the checker's word on them.
struct Answer {
    coefs: Vec<Vec<f64>>,
    verdict: Verdict,
}

impl Answer {
    fn judged(search: &Search, coefs: Vec<Vec<f64>>) -> Result<Self> {
        Ok(Self { verdict: search.checker.verdict(&coefs, &search.bound, &search.best.support, search.tol)?, coefs })
    }
}

/// The best point's coefficients of the user's own columns, moved to meet the constraints if they break any.
fn best_feasible(search: &Search) -> Result<Vec<Vec<f64>>> {
    let (basis, support) = (&search.design.basis, &search.best.support);
    let given = |coef: &Vec<f64>| basis.to_given(&support.shifted(coef));
    let best: Vec<Vec<f64>> = support.coefs().iter().map(given).collect();
    if basis.penalty.constraints.is_empty() {
        return Ok(best);
    }
    let slopes = best.iter().map(|coef| (coef[1..].to_vec(), vec![false; coef.len() - 1]));
    let mut coefs = within_constraints(basis, &best, slopes).unwrap_or_else(|| {
        let slopes = basis.feasible.restored(&best[0][1..]);
        best.iter().map(|coef| basis.feasible.with_slopes(coef, &slopes)).collect()
    });
    let changes = coefs[0].iter().zip(&best[0]).zip(&basis.factor.sizes).skip(1);
    let is_far =
        changes.map(|((new, old), size)| (new - old).abs() * size).sum::<f64>() > NEGLIGIBLE[1] * search.design.scale;
    if is_far && matches!(search.checker.reader.loss(), Loss::Deviation { .. }) {
        // The intercept is the superquantile of the residuals, which have changed.
        coefs[0][0] += search.checker.read_residuals(&coefs[0], search.checker.reader.loss())?.shift();
    }
    Ok(coefs)
}

/// Each node's coefficients with feasible slopes near the `wanted` ones, which come with a mark for those to be held.
fn within_constraints(
    basis: &Basis,
    coefs: &[Vec<f64>],
    wanted: impl Iterator<Item = (Vec<f64>, Vec<bool>)>,
) -> Option<Vec<Vec<f64>>> {
    let mut moved: Vec<Vec<f64>> = Vec::new();
    for (coef, (mut slopes, mut held)) in coefs.iter().zip(wanted) {
        // The first node settles the slopes that all have in common.
        for j in (0..slopes.len()).filter(|j| basis.shared[j + 1] && !moved.is_empty()) {
            (slopes[j], held[j]) = (moved[0][j + 1], true);
        }
        moved.push(basis.feasible.with_slopes(coef, &basis.feasible.near(&slopes, &held)?));
    }
    Some(moved)
}

/// With `keep_clear`, no row that the fit passes through is left on its costly side by rounding.
pub fn conclude(search: &Search, keep_clear: bool) -> Result<Solution> {
    let basis = &search.design.basis;
    let mut answer = sparsest(search, Answer::judged(search, best_feasible(search)?)?)?;
    if let Loss::Check(nodes) = search.checker.reader.loss() {
        let rounding_spoilt_it = search.is_close_enough() && !answer.verdict.is_optimal();
        if keep_clear || rounding_spoilt_it {
            answer = Answer::judged(search, with_best_intercepts(basis, nodes, answer.coefs)?)?;
        }
        if keep_clear {
            let clear = Answer::judged(search, held_back(basis, nodes, answer.coefs.clone()))?;
            answer = if clear.verdict.is_optimal() { clear } else { answer };
        }
    }
    let (Answer { coefs, verdict }, passes) = (answer, search.passes);
    Ok(Solution { coefs, objective: verdict.objective, gap: verdict.gap, passes, status: status(search, &verdict)? })
}

/// The search may withhold "optimal" where it wanted more than the checker asks, but cannot grant it.
fn status(search: &Search, verdict: &Verdict) -> Result<Status> {
    Status::of(verdict.is_optimal() && search.is_close_enough(), search.control, search.passes >= search.max_passes)
}

/// The intercepts that suit the slopes as they were rounded. Rows on other machines keep theirs.
fn with_best_intercepts(basis: &Basis, nodes: &[Node], mut coefs: Vec<Vec<f64>>) -> Result<Vec<Vec<f64>>> {
    for (coef, node) in coefs.iter_mut().zip(nodes) {
        if let Some(residuals) = basis.given.recast(Recast::residuals(coef))?.table() {
            let best = coef[0] + Distribution::new(residuals.y, residuals.weights).quantile(node.level);
            // Rounding the sum must not leave a row on the costly side.
            coef[0] = if node.level < 0.5 { best.next_down() } else { best.next_up() };
        }
    }
    Ok(coefs)
}

fn held_back(basis: &Basis, nodes: &[Node], mut coefs: Vec<Vec<f64>>) -> Vec<Vec<f64>> {
    for (coef, node) in coefs.iter_mut().zip(nodes) {
        coef[0] += (CLEARANCE * basis.term_size(coef)).copysign(node.level - 0.5);
    }
    coefs
}

/// The answer with as many lasso slopes exactly zero, and other slopes exactly on their bounds, as cost nothing.
fn sparsest(search: &Search, answer: Answer) -> Result<Answer> {
    for share in NEGLIGIBLE {
        let wanted = answer.coefs.iter().map(|coef| without_negligible(search, &coef[1..], share));
        let Some(coefs) = within_constraints(&search.design.basis, &answer.coefs, wanted) else { continue };
        if coefs == answer.coefs {
            break;
        }
        let sparse = Answer::judged(search, coefs)?;
        let is_no_worse = sparse.verdict.distance <= search.target().max(answer.verdict.distance + search.noise());
        if is_no_worse && sparse.verdict.is_optimal() >= answer.verdict.is_optimal() {
            return Ok(sparse);
        }
    }
    Ok(answer)
}

/// The `slopes` without their negligible distances from the lasso's zero or a bound, and a mark for those now there.
fn without_negligible(search: &Search, slopes: &[f64], share: f64) -> (Vec<f64>, Vec<bool>) {
    let (basis, mut slopes, mut held) = (&search.design.basis, slopes.to_vec(), vec![false; slopes.len()]);
    let least = share * search.design.scale + search.noise();
    for (j, l1) in basis.penalty.l1.iter().enumerate() {
        if *l1 > 0.0 && slopes[j].abs() * basis.factor.sizes[j + 1] <= least {
            (slopes[j], held[j]) = (0.0, true);
        }
    }
    basis.feasible.snap_to_bounds(&mut slopes, &mut held, least);
    (slopes, held)
}
