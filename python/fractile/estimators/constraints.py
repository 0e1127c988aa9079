"""Reading an estimator's `positive` and `constraints` into the constraints that the solvers take."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse

from fractile._types import Floats, Mask
from fractile.estimators.design import Design
from fractile.estimators.terms import slopes_listed, slopes_named
from fractile.solvers.constraints import Constraints, InfeasibleError

Rows = tuple[sparse.sparray, Floats, Floats]
"""A matrix with a column for each slope, and the lower and upper limits of its product with the slopes."""


def read_constraints(design: Design, positive: Any, given: Any) -> Constraints | None:
    """Check `positive` and `constraints`, and return them as constraints on `coef_`, or None if there are none."""
    is_positive = _positive_slopes(design, positive)
    listed = [] if given is None else list(given) if isinstance(given, list | tuple) else [given]
    if not listed and not is_positive.any():
        return None
    parts = [(sparse.eye_array(len(is_positive)), np.where(is_positive, 0, -np.inf), np.full(len(is_positive), np.inf))]
    matrices, lowers, uppers = zip(*parts, *(_rows_of(one, design) for one in listed), strict=True)
    try:
        return Constraints.of(sparse.vstack(matrices), np.concatenate(lowers), np.concatenate(uppers))
    except InfeasibleError as error:
        if error.slope is None:
            raise ValueError(str(error)) from None
        name = design.term_names[error.slope]
        raise ValueError(f'The constraints cannot all hold: no slope of "{name}" is within all its bounds.') from None


def _positive_slopes(design: Design, positive: Any) -> Mask:
    """Return a mask of the slopes that `positive` keeps from being negative. True leaves fixed effects free."""
    if positive is None or isinstance(positive, bool | np.bool_):
        return ~design.is_fixed_effect & bool(positive)
    if not isinstance(positive, Iterable):
        raise ValueError(f"positive must be True, False or a list of columns, not {positive!r}.")
    names = [positive] if isinstance(positive, str) else list(positive)
    if all(isinstance(name, str) for name in names):
        return slopes_named(design, names, "positive")
    return slopes_listed(design, positive, "positive")


def _rows_of(constraint: Any, design: Design) -> Rows:
    """Check one `Bounds` or `LinearConstraint`, and return it with a column for each slope."""
    from scipy.optimize import Bounds, LinearConstraint

    if not isinstance(constraint, Bounds | LinearConstraint):
        raise ValueError(
            "constraints takes a LinearConstraint or Bounds of scipy.optimize, or a list of them, not a "
            f"{type(constraint).__name__}."
        )
    counts = design.slope_counts
    # Bounds of one value leave a formula's fixed effects free, unless it has nothing else.
    bounded = np.count_nonzero(~design.is_fixed_effect) or counts.sum()
    lower, upper = np.broadcast_arrays(
        *(np.array(limit, dtype=float, ndmin=1) for limit in (constraint.lb, constraint.ub))
    )
    if isinstance(constraint, Bounds):
        matrix = sparse.eye_array(bounded if lower.size == 1 else len(lower), format="csr")
    else:
        matrix = sparse.csr_array(constraint.A, dtype=float, copy=True)
    if lower.shape not in ((1,), matrix.shape[:1]):
        raise ValueError(f"A constraint has {matrix.shape[0]:,} rows, but limits of the shape {lower.shape}.")
    if np.isnan([lower, upper]).any() or not np.isfinite(matrix.data).all():
        raise ValueError("A constraint has a missing limit, or a factor that is not finite. For no limit, use np.inf.")
    # Labels at the end of X, as after the bar of a formula, may be left out.
    leading = max((j + 1 for j in range(len(counts)) if j not in design.labels), default=0)
    if isinstance(constraint, Bounds) and lower.size == counts[:leading].sum() == 1 < bounded:
        message = "Bounds of one value hold for the labels too. For one slope, use LinearConstraint([[1]], lb, ub)."
        warnings.warn(message, UserWarning, stacklevel=6)
    if matrix.shape[1] not in (counts.sum(), counts[:leading].sum()):
        raise ValueError(
            f"A constraint is on {matrix.shape[1]:,} slopes, but the fit has {counts.sum():,}: one for each entry of "
            "term_names_, which has a term for each category but the first, and none for the intercept."
        )
    matrix.resize((matrix.shape[0], counts.sum()))
    return matrix, np.broadcast_to(lower, matrix.shape[0]), np.broadcast_to(upper, matrix.shape[0])
