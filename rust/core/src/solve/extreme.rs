//! Levels so near to zero or one that their loss would drown in rounding error.
//!
//! Once the margin is less than the lightest row's share of the weight, the best fit leaves no row on its
//! costly side. The loss is then the margin times the mean absolute residual, so a wider margin, with
//! the penalty raised in proportion, has the same optimum.

use crate::objective::{Loss, Node, Penalty};

/// Wider margins are solved as they are.
const NARROW: f64 = 1e-6;

/// The margin to solve at, where the rows allow it: small, so that keeping clear of the rows costs nothing.
const COMFORTABLE: f64 = 1e-3;

/// A problem with the same optimum, whose objective is `factor` times as large.
pub struct Widened {
    pub loss: Loss,
    pub penalty: Penalty,
    pub factor: f64,
}

pub fn widen(loss: &Loss, penalty: &Penalty, least_share: f64) -> Option<Widened> {
    let Loss::Check(nodes) = loss else { return None };
    let margin = nodes.iter().map(Node::margin).fold(0.0, f64::max);
    let factor = (0.5 * least_share).min(COMFORTABLE) / margin;
    if margin >= NARROW || factor <= 1.0 {
        return None;
    }
    let level = |node: &Node| if node.level < 0.5 { factor * node.level } else { 1.0 - factor * node.margin() };
    let nodes = nodes.iter().map(|node| Node { level: level(node), ..*node }).collect();
    let raised = |weights: &[f64]| weights.iter().map(|weight| weight * factor).collect();
    Some(Widened {
        loss: Loss::Check(nodes),
        penalty: Penalty { l1: raised(&penalty.l1), l2: raised(&penalty.l2), ..penalty.clone() },
        factor,
    })
}
