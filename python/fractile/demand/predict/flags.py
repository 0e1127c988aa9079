"""What the history cannot vouch for in upcoming rows. The keys are the codes of `planning/output/notes.py`."""

import numpy as np

from fractile._records import take
from fractile._types import Floats, Ints, Mask
from fractile.demand.fit.protocol import FittedForecast
from fractile.demand.fitted import FittedModel
from fractile.demand.history.digest import NO_SHELF_PRICE
from fractile.demand.history.instruments import WEAK_F
from fractile.demand.history.sources import Role
from fractile.demand.history.terms import PRICE
from fractile.demand.tolerances import FINE_ROUNDING, FORWARD_STEP, ROUNDING

# A driver is far outside the history when it lies beyond it by this share of its range.
_FAR = 0.5
# A price effect is clear from this many standard errors on: about the 5% level.
_CLEAR = 2
# A group that has had fewer than this many weeks, or days of hours, may just not have come to a part of the calendar.
_YOUNG_CYCLES = 2


def _known_labels(model: FittedModel, span: slice) -> Mask:
    """Mark by (fit, label) the categories seen in the columns `span`. Short histories add their pool's calendar."""
    parameters, is_known = model.fit, model.fit.coverage.highest_terms[:, span] > 0
    is_calendar = model.digest.roles.is_calendar[span].any()
    if parameters.level is None or parameters.summary().level_specific is not None or not is_calendar:
        return is_known
    level, pools_know = parameters.level, np.zeros_like(is_known)
    np.logical_or.at(pools_know, level.pool_index, is_known)
    is_young = level.fitted_rows < _YOUNG_CYCLES * is_known.shape[1]
    return np.where(is_young[:, None], pools_know[level.pool_index], is_known)


def _unseen_categories(model: FittedModel, x: Floats, fit_index: Ints) -> list[tuple[Mask, slice]]:
    """Return per categorical term a mask of the rows of `x` whose label is new to their fit, and the term's columns."""
    terms = model.digest.terms
    spans = [span for term, span in zip(terms.terms, terms.spans, strict=True) if term.categories is not None]
    return [((x[:, span] * _known_labels(model, span)[fit_index]).sum(axis=1) == 0, span) for span in spans]


def without_unseen_categories(model: FittedModel, x: Floats, fit_index: Ints) -> Floats:
    """Copy the term matrix `x`, with NaN (read as average) for categories new to each row's fit, `fit_index`."""
    x = x.copy()
    for rows, columns in _unseen_categories(model, x, fit_index):
        x[rows, columns] = np.nan
    return x


def term_flags(model: FittedModel, x: Floats, fit_index: Ints) -> dict[str, Mask]:
    """Map flag codes to masks of the rows of the term matrix `x` with a missing, unseen or far-out-of-range term."""
    terms, roles, coverage = model.digest.terms, model.digest.roles, model.fit.coverage
    unseen = np.zeros(len(x), dtype=bool)
    for rows, _ in _unseen_categories(model, x, fit_index):
        unseen |= rows
    numeric = terms.by_column([term.categories is None for term in terms.terms]) & ~roles.follows_price
    numeric &= roles.role != Role.CURVE
    lowest, highest = coverage.lowest_terms[:, numeric][fit_index], coverage.highest_terms[:, numeric][fit_index]
    margin = _FAR * (highest - lowest) + ROUNDING * np.abs(highest)
    is_far = (x[:, numeric] < lowest - margin) | (x[:, numeric] > highest + margin)
    is_missing = np.isnan(x)
    return {
        "missing_driver": np.any(is_missing[:, ~roles.is_lagged], axis=1),
        "missing_lag": np.any(is_missing[:, roles.is_lagged], axis=1),
        "unseen_category": unseen,
        "driver_outside_history": np.any(is_far, axis=1),
    }


def fit_flags(model: FittedModel, as_fitted: FittedForecast, fit_index: Ints, group_index: Ints) -> dict[str, Mask]:
    """Map flag codes to masks of the rows with a doubtful fit. `as_fitted` is the forecast before `never_rising`."""
    parameters = model.fit
    evidence, coverage = take(parameters.evidence, fit_index), take(parameters.coverage, fit_index)
    has_price_slope = parameters.can_price[fit_index]
    lowest, highest = coverage.price_range.T
    # The higher price is raised a little, so that the two differ even if the price never changed.
    at_lowest, at_highest = as_fitted.at(np.column_stack([lowest, highest * (1 + FORWARD_STEP)])).unclipped_mean.T
    rises = has_price_slope & (at_highest - at_lowest > FINE_ROUNDING * parameters.summary().units[fit_index])
    if evidence.rose_with_price is not None:
        rises |= has_price_slope & evidence.rose_with_price
    latest = model.digest.latest_rows
    is_marked = model.digest.totalling and NO_SHELF_PRICE in latest
    is_weighed = latest[NO_SHELF_PRICE].to_numpy() if is_marked else np.zeros(len(latest), dtype=bool)
    return {
        "weak_instruments": _by_group(_has_weak_instruments(model), group_index),
        "no_shelf_price": np.append(is_weighed, False)[group_index],
        "new_group": (group_index < 0) | ~model.digest.is_fitted[group_index],
        "receipt_lines": np.full(len(fit_index), model.digest.has_receipt_lines),
        "too_few_rows": evidence.too_few_rows,
        "price_never_changed": (coverage.lowest_terms == coverage.highest_terms)[:, PRICE] & ~evidence.too_few_rows,
        "demand_rises_with_price": rises,
        "price_effect_unclear": has_price_slope & ~rises & (evidence.price_score < _CLEAR),
        "isolated_price": (lowest > coverage.lowest_terms[:, PRICE]) | (highest < coverage.highest_terms[:, PRICE]),
        "demand_outlier": coverage.has_outlier,
        "not_converged": ~parameters.converged[fit_index],
    }


def _has_weak_instruments(model: FittedModel) -> Mask:
    strengths = model.digest.instrument_f
    return np.zeros_like(model.digest.is_fitted) if strengths is None else strengths < WEAK_F


def _by_group(marks: Mask, group_index: Ints) -> Mask:
    """Return each row's group's mark. A new group has that of most others."""
    return np.append(marks, marks.mean() > 1 / 2)[group_index]


def rest_on_weak_instruments(model: FittedModel, fit_index: Ints, group_index: Ints) -> Mask:
    """Mark the rows with weak instruments, unless their elasticity is mostly borrowed from mostly strong groups."""
    is_weak, lenders = _has_weak_instruments(model), model.digest.pool_index * (not model.spec.borrows_unasked)
    are_lenders_weak = (2 * np.bincount(lenders, is_weak) >= np.bincount(lenders))[lenders]
    is_own = model.fit.evidence.borrowed[fit_index] < 1 / 2
    return _by_group(is_weak, group_index) & (is_own | _by_group(are_lenders_weak, group_index))
