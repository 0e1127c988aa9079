"""Standard errors by the sandwich formula, from each row's influence and without resampling."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fractile._types import Floats, Ints, Mask
from fractile.inference.columns import RIDGE_SHARE
from fractile.inference.covariance import correlations, scaled_covariance_across_levels
from fractile.inference.dependence import Dependence, Independent, Lags, nominal_degrees_of_freedom
from fractile.inference.equations import Equations
from fractile.inference.pooling import UnitEffects, jackknife_effects, tally_by_unit, term_blocks
from fractile.inference.uncertainty import Reason, Uncertainty

# With a tied response an estimate moves in steps. A step of up to 0.5 standard errors does not matter. A longer one
# widens the error by 0.4 of the excess, so that a 90% interval reaches the next value. Beyond 4 standard errors, the
# estimate is stuck and gets no error.
_HARMLESS_STEP, _STEP_SHARE, _STUCK_STEP = 0.5, 0.4, 4.0
# An error below this share of what scores of typical size would give comes from rows that are fitted exactly.
_EXACT_FIT_TOLERANCE = 1e-7


@dataclass(frozen=True)
class _TermErrors:
    """For a block of terms: standard errors, degrees of freedom, `Reason` codes and effective numbers of units."""

    errors: Floats
    degrees_of_freedom: Floats
    reasons: Ints
    units: Floats


def uncertainty(by_level: Sequence[Equations], dependence: Dependence, share: float, is_wanted: Mask) -> Uncertainty:
    """Return sandwich standard errors and correlations, from the estimating equations at each level.

    The equations' rows are the fraction `share` of the training rows, and the errors are scaled to all of them. Labels
    that `is_wanted` does not mark may be left without errors, which saves most of the time where there are many.
    """
    level_correlations = np.array([[one.known_correlation(other) for other in by_level] for one in by_level])
    columns, levels = by_level[0].columns, len(by_level)
    shape = levels, columns.sample.data.width + 1
    errors, degrees_of_freedom, units = np.full((3, *shape), np.nan)
    reasons, across_levels = np.full(shape, Reason.FEW_ROWS), np.full((shape[1], levels, levels), np.nan)
    reasons[:, columns.skipped_terms] = Reason.TOO_WIDE
    for block in term_blocks(columns, dependence):
        terms, effects = columns.terms[block], []
        if block.start >= columns.dense_terms and not is_wanted[terms].any():
            continue
        for k, equations in enumerate(by_level):
            with np.errstate(all="ignore"):
                influences = equations.influences(block)
                sums = jackknife_effects(equations, influences, dependence, block)
                one = _term_errors(equations, block, sums, influences.bread.diagonal(), dependence, share)
            errors[k, terms], degrees_of_freedom[k, terms] = one.errors, one.degrees_of_freedom
            reasons[k, terms], units[k, terms] = one.reasons, one.units
            # Single precision halves the memory of many levels.
            effects.append(sums.paired_per_error().astype(np.float32) if levels > 1 else np.ones((len(terms), 1)))
        stacked = np.stack(effects, axis=1)
        across_levels[terms] = [level_correlations * _products(rows) for rows in stacked]

    def across_terms(level: int) -> Floats:
        """Return the correlations between the terms' coefficients at the level with this index."""
        return correlations(by_level[level], dependence, errors[level] / np.sqrt(share))

    def across_both(terms: Ints) -> Floats:
        """Return the covariance by which these terms are compared between levels, in units of their errors."""
        final = errors[:, terms] / np.sqrt(share)
        return scaled_covariance_across_levels(by_level, dependence, terms, final, level_correlations)

    return Uncertainty(errors, degrees_of_freedom, reasons, units, across_levels, across_terms, across_both)


def choose_lags(by_level: Sequence[Equations]) -> Lags:
    """Choose the Newey-West lags: the most that the dense terms need at any level."""
    columns, rows = by_level[0].columns, Independent()
    dense = [block for block in term_blocks(columns, rows) if block.start < max(columns.dense_terms, 1)]
    effects = (tally_by_unit(one, one.influences(block), rows).effects for one in by_level for block in dense)
    return max(map(Lags.chosen_for, effects), key=lambda one: one.lags, default=Lags(0))


def _products(rows: Floats) -> Floats:
    """Return the matrix of the rows' inner products, in double precision."""
    rows = rows.astype(float)
    return rows @ rows.T


def _term_errors(
    equations: Equations, block: slice, sums: UnitEffects, bread: Floats, dependence: Dependence, share: float
) -> _TermErrors:
    """Return the standard errors of the terms in `block`, with NaN and a reason where the data cannot give one.

    `sums` holds each row's, cluster's or window's influence on these coefficients, and `bread` is the diagonal of the
    sandwich's bread. Errors are widened for ties, and scaled from the fraction `share` of the training rows to all.
    """
    sample, terms = equations.columns.sample, equations.columns.rank
    errors = np.sqrt(np.einsum("ji,ji->j", sums.effects, sums.effects))
    is_exact = ~(errors > _EXACT_FIT_TOLERANCE * sums.unit_errors * equations.typical_score)
    # If the ridge that every row's curvature is given makes up half of the bread, the term's own rows have no
    # curvature.
    is_flat = ~(RIDGE_SHARE * equations.total_curvature / sample.total_weight * sums.squares < 0.5 * bread)
    errors *= np.sqrt(share) * equations.raw_curvature_correction(block, bread, sums.support.tail_rows)
    steps, is_tied = np.zeros_like(errors), is_exact | is_flat
    if equations.ties is not None:
        steps = sums.steps * equations.ties.excess
        is_tied |= (steps > _STUCK_STEP * errors) | equations.ties.is_plateau
    errors += _STEP_SHARE * np.maximum(steps - _HARMLESS_STEP * errors, 0)

    reasons = sums.support.reasons()
    reasons[(reasons == Reason.NONE) & is_tied] = Reason.TIES
    tail_rows = sample.effective_size * equations.tail_share
    if sample.copies.sum() <= terms or tail_rows < terms * equations.min_tail_rows_per_term:
        reasons[:] = Reason.FEW_ROWS
    errors[reasons != Reason.NONE] = np.nan
    usual = nominal_degrees_of_freedom(dependence, sample.effective_size / share, terms)
    measured = np.inf if equations.has_known_variance else sums.degrees_of_freedom / share
    return _TermErrors(errors, sums.support.degrees_of_freedom(usual, measured), reasons, sums.support.units)
