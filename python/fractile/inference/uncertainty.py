"""The standard errors of a fit's coefficients, and the rules for when the data are too few to give one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from fractile._types import Floats, Ints, Mask
from fractile.inference.sample import Sample
from fractile.inference.wald import WaldTest, wald_test
from fractile.solvers.sparse import SparseTable


class Reason(IntEnum):
    """Why a term has no standard error."""

    NONE = 0
    NOT_FITTED = 1
    TOO_WIDE = 2
    FEW_ROWS = 3
    FEW_UNITS = 4
    TIES = 5
    CONSTANT = 6
    LEVERAGE = 7
    ON_BOUND = 8


# A term needs this many of its rows in the tail. With fewer, the tail's spread is hardly seen, and intervals are too
# narrow.
LEAST_TAIL_ROWS = 3.0
# Below this many tail rows the estimate is so skewed that they also limit the degrees of freedom.
_SKEWED_ROWS = 10
# A term that compares two clusters fits both their scores to zero, so its error is zero. It has two units, or nearly.
LEAST_UNITS = 2.5
# With more degrees of freedom than this, t is within 1% of the usual value, and the usual count is given.
_AMPLE_FREEDOM = 100


@dataclass(frozen=True)
class EffectiveSize:
    """The effective number of tail rows, and of independent units, on which each term's estimate depends."""

    tail_rows: Floats
    units: Floats
    """The equivalent number of equally weighted clusters or windows of time. Infinite for independent rows."""

    def reasons(self) -> Ints:
        """Return each term's `Reason` code: too few rows, too few units, or `NONE` if it has enough of both."""
        # A count that is not a number is too few as well.
        enough_rows, enough_units = self.tail_rows >= LEAST_TAIL_ROWS * (1 - 1e-9), self.units >= LEAST_UNITS
        return np.select([~enough_rows, ~enough_units], [Reason.FEW_ROWS, Reason.FEW_UNITS], Reason.NONE)

    def degrees_of_freedom(self, usual: float, measured: Floats | float = np.inf) -> Floats:
        """Return each term's degrees of freedom for Student's t, from 1 up to the nominal number `usual`.

        It is the least that the tail rows, the units and the Satterthwaite estimate `measured` allow.
        """
        of_rows = np.where(self.tail_rows < _SKEWED_ROWS, self.tail_rows - 1, np.inf)
        least = np.fmin(np.fmin(of_rows, self.units - 1), measured)
        return np.maximum(1, np.fmin(usual, np.where(least > _AMPLE_FREEDOM, np.inf, least)))


@dataclass(frozen=True)
class Uncertainty:
    """Standard errors and related arrays, of shape (level, term). Term 0 is the intercept; an unknown error is NaN."""

    errors: Floats
    degrees_of_freedom: Floats
    reasons: Ints
    """The `Reason` code that says why an error is missing."""
    units: Floats
    """The effective number of clusters or windows of time."""
    across_levels: Floats
    """The covariance by which each term is compared between levels, in units of `errors`: (term, level, level)."""
    across_terms: Callable[[int], Floats]
    """Computes the correlation matrix of the terms, given the index of a level."""
    across_both: Callable[[Ints], Floats]
    """Computes the covariance between levels of these terms, in units of `errors`, ordered by level and then term."""

    def covariance(self, level: int) -> Floats:
        """Return the covariance matrix of the terms at the level with this index."""
        correlations = self.across_terms(level)
        np.fill_diagonal(correlations, 1)
        return correlations * np.outer(self.errors[level], self.errors[level])

    def same_slope_p_value(self, term: int, estimates: Floats) -> float:
        """Return the p-value of Wald's test that a term is equal at all levels where it has a standard error.

        It is NaN if the estimates cannot differ, or if there are too few degrees of freedom.
        """
        known = np.flatnonzero(np.isfinite(self.errors[:, term]))
        errors, estimates = self.errors[known, term], estimates[known]
        covariance = self.across_levels[term][np.ix_(known, known)] * np.outer(errors, errors)
        if len(estimates) < 2 or not np.isfinite(covariance).all():
            return np.nan
        contrasts = np.diff(np.eye(len(estimates)), axis=0)
        return wald_test(estimates, covariance, contrasts, self._joint_freedom((known, term))).p_value

    def test_of_zeros(self, level: int, terms: Ints, estimates: Floats) -> WaldTest:
        """Test that these terms are all zero at the level with this index. `estimates` is by level and term."""
        if np.isnan(self.errors[level, terms]).any():
            return WaldTest(np.nan, len(terms), np.nan)
        # One term alone has the p-value of its own t-test.
        freedom = self._joint_freedom((level, terms)) if len(terms) > 1 else self.degrees_of_freedom[level, terms[0]]
        covariance = self.covariance(level)[np.ix_(terms, terms)]
        return wald_test(estimates[level, terms], covariance, np.eye(len(terms)), freedom)

    def test_of_same_slopes(self, terms: Ints, estimates: Floats) -> WaldTest:
        """Test that each of these terms is the same at all levels. `estimates` is by level and term."""
        errors = self.errors[:, terms].ravel()
        contrasts = np.kron(np.diff(np.eye(len(estimates)), axis=0), np.eye(len(terms)))
        if np.isnan(errors).any():
            return WaldTest(np.nan, len(contrasts), np.nan)
        covariance = self.across_both(terms) * np.outer(errors, errors)
        return wald_test(estimates[:, terms].ravel(), covariance, contrasts, self._joint_freedom((slice(None), terms)))

    def _joint_freedom(self, entries: tuple[Any, Any]) -> float:
        """Return the degrees of freedom of the covariance of the estimates at this index of levels and terms."""
        units = self.units[entries].mean()
        return float(max(self.degrees_of_freedom[entries].mean(), units - 1 if np.isfinite(units) else 0))


def lacks_rows_due_to_leverage(reasons: Ints, sample: Sample, tail_shares: Sequence[float], is_free: Mask) -> Mask:
    """Return a mask, by level and term, of the `FEW_ROWS` entries of `reasons` that are caused by high leverage.

    These are terms of numeric columns, at levels that have no ties and enough tail rows for the fitted terms
    (`is_free`). Such a slope rests on the rows far from its column's mean, which are few if the column is skewed.
    `tail_shares` gives the share of the rows in the tail at each level.
    """
    has_few_rows = (reasons == Reason.FEW_ROWS) & ~np.any(reasons == Reason.TIES, axis=1, keepdims=True)
    if not has_few_rows.any() or not np.ptp(sample.data.y):
        return np.zeros_like(has_few_rows)
    x, dense = sample.data.x, sample.dense_columns
    is_numeric = np.zeros(len(is_free), dtype=bool)
    places = x.places[: dense.shape[1]] if isinstance(x, SparseTable) else np.arange(dense.shape[1])
    is_numeric[1 + places] = np.any((dense > dense.min(axis=0)) & (dense < dense.max(axis=0)), axis=0)
    # Beside indicators, the intercept is the baseline's term.
    is_numeric[0] = is_numeric[1:][is_free[1:]].all()
    has_ample_tail = sample.effective_size * np.array(tail_shares) >= LEAST_TAIL_ROWS * is_free.sum()
    return has_few_rows & np.outer(has_ample_tail, is_numeric)


def unit_length(rows: Floats) -> Floats:
    """Return each row divided by its length, so that products of rows are correlations. A row of zeros stays so."""
    lengths = np.sqrt(np.einsum("...i,...i->...", rows, rows))[..., None]
    return rows / np.where(lengths > 0, lengths, 1)
