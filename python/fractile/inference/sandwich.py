"""Standard errors without refitting, from each row's influence."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from fractile._types import Floats, Ints
from fractile.inference.columns import FAINT, Columns, blocks
from fractile.inference.dependence import Clusters, Dependence, Independent, Lags, usual_freedom
from fractile.inference.equations import Equations
from fractile.inference.pooling import Pooled, pooled, tallied
from fractile.inference.uncertainty import Reason, Uncertainty, unit_length

# The influences that are worked on at once, and the units' effects that are held at once: 32 MB and 400 MB.
_BLOCK_CELLS, _HELD_CELLS = 4_000_000, 50_000_000
# Each of these has a column of an inverse.
_MOST_SPARSE_BLOCK = 64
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
    for block in _blocks(columns, dependence):
        terms, effects = columns.terms[block], []
        for k, equations in enumerate(by_level):
            with np.errstate(all="ignore"):
                influences = equations.influences(block)
                sums = pooled(equations, influences, dependence, jointly=block.start < columns.dense_terms)
                one = _judged(equations, block, sums, influences.bread.diagonal(), dependence, share)
            errors[k, terms], freedoms[k, terms] = one.errors, one.freedoms
            reasons[k, terms], units[k, terms] = one.reasons, one.units
            effects.append(unit_length(sums.effects).astype(np.float32) if levels > 1 else np.ones((len(terms), 1)))
        stacked = np.stack(effects, axis=1)
        across_levels[terms] = [level_correlations * _cosines(rows) for rows in stacked]
    return Uncertainty(errors, freedoms, reasons, units, across_levels, partial(_across_terms, by_level, dependence))


def lags_for(by_level: Sequence[Equations]) -> Lags:
    """The most that any level's dense terms need."""
    columns, rows = by_level[0].columns, Independent()
    dense = [block for block in _blocks(columns, rows) if block.start < max(columns.dense_terms, 1)]
    effects = (tallied(one, one.influences(block), rows).effects for one in by_level for block in dense)
    return max(map(Lags.chosen_for, effects), key=lambda one: one.lags, default=Lags(0))


def _cosines(rows: Floats) -> Floats:
    rows = unit_length(rows.astype(float))
    return rows @ rows.T


def _blocks(columns: Columns, dependence: Dependence) -> list[slice]:
    """The terms that are worked on together: all dense ones where they fit, and the sparse ones a few at a time."""
    units = dependence.count if isinstance(dependence, Clusters) else len(columns.sample.weights)
    size = max(_BLOCK_CELLS // units, 1)
    of_sparse = blocks(len(columns.terms), min(size, _MOST_SPARSE_BLOCK), start=columns.dense_terms)
    return [*blocks(columns.dense_terms, size), *of_sparse]


def _judged(
    equations: Equations, block: slice, sums: Pooled, bread: Floats, dependence: Dependence, share: float
) -> _Judged:
    sample, terms = equations.columns.sample, equations.columns.rank
    errors = np.sqrt(np.einsum("ji,ji->j", sums.effects, sums.effects))
    is_exact = ~(errors > _EXACT * sums.unit_errors * equations.score_size)
    # If the faint curvature that every row is given makes up half of the bread, the term's own rows have none.
    is_flat = ~(FAINT * equations.total_curvature / sample.mass * sums.squares < 0.5 * bread)
    errors *= np.sqrt(share) * equations.resizing(block, bread, sums.support.tail_rows)
    ties = equations.ties
    steps = sums.steps * (max(0.0, 1 - terms / ties.count) if ties and ties.count else 0.0)
    reasons, is_plateau = sums.support.reasons(), ties is not None and ties.is_plateau
    reasons[(reasons == Reason.NONE) & (is_exact | is_flat | (steps > _STUCK_STEP * errors) | is_plateau)] = Reason.TIES
    tail_rows = sample.observations * equations.tail_share
    if sample.copies.sum() <= terms or tail_rows < terms * equations.least_tail_rows_a_term:
        reasons[:] = Reason.FEW_ROWS
    errors = np.where(
        reasons == Reason.NONE, errors + _STEP_SHARE * np.maximum(steps - _HARMLESS_STEP * errors, 0), np.nan
    )
    usual = usual_freedom(dependence, sample.observations / share, terms)
    measured = np.inf if equations.has_known_variance else sums.freedoms / share
    return _Judged(errors, sums.support.freedoms(usual, measured), reasons, sums.support.units)


def _across_terms(by_level: Sequence[Equations], dependence: Dependence, level: int) -> Floats:
    """The effects of as many blocks as fit are held, while those of the later blocks are worked out in turn."""
    equations = by_level[level]
    columns, waiting = equations.columns, _blocks(equations.columns, dependence)
    correlations = np.full((columns.sample.data.width + 1,) * 2, np.nan)

    def effects(block: slice) -> Floats:
        with np.errstate(all="ignore"):
            influences = equations.influences(block)
            return unit_length(
                pooled(equations, influences, dependence, jointly=block.start < columns.dense_terms).effects
            )

    while waiting:
        first, parts = waiting[0].start, [effects(waiting.pop(0))]
        while waiting and sum(part.size for part in parts) < _HELD_CELLS:
            parts.append(effects(waiting.pop(0)))
        held = np.concatenate(parts)
        terms = columns.terms[first : first + len(held)]
        correlations[np.ix_(terms, terms)] = held @ held.T
        for block in waiting:
            products, others = held @ effects(block).T, columns.terms[block]
            correlations[np.ix_(terms, others)], correlations[np.ix_(others, terms)] = products, products.T
    return correlations
