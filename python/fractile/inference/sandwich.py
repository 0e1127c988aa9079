"""Standard errors without refitting, from each row's influence."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fractile._types import Floats, Ints
from fractile.inference.columns import FAINT
from fractile.inference.covariance import correlations
from fractile.inference.dependence import Dependence, Independent, Lags, usual_freedom
from fractile.inference.equations import Equations
from fractile.inference.pooling import Pooled, pooled, tallied, term_blocks
from fractile.inference.uncertainty import Reason, Uncertainty, unit_length

# Among ties an estimate moves in steps. Up to half an error, a step does not matter. A longer one widens the error by
# this share of the rest, so that a 90% interval reaches the next value. Beyond the last, the estimate is stuck.
_HARMLESS_STEP, _STEP_SHARE, _STUCK_STEP = 0.5, 0.4, 4.0
# An error this small, against what scores of the usual size would give, comes from rows that are fitted exactly.
_EXACT = 1e-7


@dataclass(frozen=True)
class _Judged:
    errors: Floats
    freedoms: Floats
    reasons: Ints
    units: Floats


def uncertainty(by_level: Sequence[Equations], dependence: Dependence, share: float) -> Uncertainty:
    """The rows are this `share` of all."""
    level_correlations = np.array([[one.known_correlation(other) for other in by_level] for one in by_level])
    columns, levels = by_level[0].columns, len(by_level)
    shape = levels, columns.sample.data.width + 1
    errors, freedoms, units = np.full((3, *shape), np.nan)
    reasons, across_levels = np.full(shape, Reason.FEW_ROWS), np.full((shape[1], levels, levels), np.nan)
    reasons[:, columns.unreachable] = Reason.TOO_WIDE
    for block in term_blocks(columns, dependence):
        terms, effects = columns.terms[block], []
        for k, equations in enumerate(by_level):
            with np.errstate(all="ignore"):
                influences = equations.influences(block)
                sums = pooled(equations, influences, dependence, block)
                one = _judged(equations, block, sums, influences.bread.diagonal(), dependence, share)
            errors[k, terms], freedoms[k, terms] = one.errors, one.freedoms
            reasons[k, terms], units[k, terms] = one.reasons, one.units
            # Single precision halves the memory of many levels.
            effects.append(unit_length(sums.effects).astype(np.float32) if levels > 1 else np.ones((len(terms), 1)))
        stacked = np.stack(effects, axis=1)
        across_levels[terms] = [level_correlations * _cosines(rows) for rows in stacked]

    def across_terms(level: int) -> Floats:
        return correlations(by_level[level], dependence, errors[level] / np.sqrt(share))

    return Uncertainty(errors, freedoms, reasons, units, across_levels, across_terms)


def lags_for(by_level: Sequence[Equations]) -> Lags:
    """The most that any level's dense terms need."""
    columns, rows = by_level[0].columns, Independent()
    dense = [block for block in term_blocks(columns, rows) if block.start < max(columns.dense_terms, 1)]
    effects = (tallied(one, one.influences(block), rows).effects for one in by_level for block in dense)
    return max(map(Lags.chosen_for, effects), key=lambda one: one.lags, default=Lags(0))


def _cosines(rows: Floats) -> Floats:
    rows = unit_length(rows.astype(float))
    return rows @ rows.T


def _judged(
    equations: Equations, block: slice, sums: Pooled, bread: Floats, dependence: Dependence, share: float
) -> _Judged:
    sample, terms = equations.columns.sample, equations.columns.rank
    errors = np.sqrt(np.einsum("ji,ji->j", sums.effects, sums.effects))
    is_exact = ~(errors > _EXACT * sums.unit_errors * equations.score_size)
    # If the faint curvature that every row is given makes up half of the bread, the term's own rows have none.
    is_flat = ~(FAINT * equations.total_curvature / sample.mass * sums.squares < 0.5 * bread)
    errors *= np.sqrt(share) * equations.resizing(block, bread, sums.support.tail_rows)
    steps, is_tied = np.zeros_like(errors), is_exact | is_flat
    if equations.ties is not None:
        steps = sums.steps * equations.ties.excess
        is_tied |= (steps > _STUCK_STEP * errors) | equations.ties.is_plateau
    errors += _STEP_SHARE * np.maximum(steps - _HARMLESS_STEP * errors, 0)

    reasons = sums.support.reasons()
    reasons[(reasons == Reason.NONE) & is_tied] = Reason.TIES
    tail_rows = sample.observations * equations.tail_share
    if sample.copies.sum() <= terms or tail_rows < terms * equations.least_tail_rows_a_term:
        reasons[:] = Reason.FEW_ROWS
    errors[reasons != Reason.NONE] = np.nan
    usual = usual_freedom(dependence, sample.observations / share, terms)
    measured = np.inf if equations.has_known_variance else sums.freedoms / share
    return _Judged(errors, sums.support.freedoms(usual, measured), reasons, sums.support.units)
