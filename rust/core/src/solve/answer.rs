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

/// With `keep_clear`, no row that the fit passes through is left on its costly side by rounding.
pub fn conclude(search: &Search, keep_clear: bool) -> Result<Solution> {
    let (basis, support) = (&search.design.basis, &search.best.support);
    let given = |coef: &Vec<f64>| basis.to_given(&[&[coef[0] + support.shift()], &coef[1..]].concat());
    let mut answer = sparsest(search, Answer::judged(search, support.coefs().iter().map(given).collect())?)?;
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

/// The answer with as many exact zeros among its lasso slopes as cost nothing.
fn sparsest(search: &Search, answer: Answer) -> Result<Answer> {
    for share in NEGLIGIBLE {
        let coefs: Vec<_> = answer.coefs.iter().map(|coef| without_negligible(search, coef, share)).collect();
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

/// `coef` with exact zeros for its negligible lasso slopes, and the same fit at the centre of the data.
fn without_negligible(search: &Search, coef: &[f64], share: f64) -> Vec<f64> {
    let (basis, mut sparse) = (&search.design.basis, coef.to_vec());
    let least = share * search.design.scale + search.noise();
    for (j, l1) in basis.penalty.l1.iter().enumerate() {
        if *l1 > 0.0 && coef[j + 1].abs() * basis.factor.sizes[j + 1] <= least {
            sparse[0] += std::mem::take(&mut sparse[j + 1]) * basis.given_centre.x[j];
        }
    }
    sparse
}
