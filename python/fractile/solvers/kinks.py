"""Minimisation of a piecewise linear function by HiGHS, for the core's fallback when its faster methods stall."""

import time

import numpy as np
from scipy import sparse

from fractile._types import Floats, Ints
from fractile.solvers.highs import solve_equalities


@np.errstate(all="ignore")
def minimise(
    gradient: Floats,
    rows: Floats,
    places: Ints,
    slacks: Floats,
    capacities: Floats,
    limits: Floats,
    time_limit: float | None,
) -> tuple[Floats, Floats] | None:
    """Minimise `gradient . s + sum_i capacities[i] max(0, rows[i] . s[places[i]] - slacks[i])` for `|s| <= limits`.

    Each term of the sum is a kink: `places[i]` indexes the variables that it involves, and `rows[i]` holds their
    coefficients. Return the step `s` and each kink's dual multiplier, from 0 to its capacity, or None if HiGHS finds no
    optimum within `time_limit` seconds. HiGHS is given the dual, which has a constraint for each variable.
    """
    deadline = np.inf if time_limit is None else time.monotonic() + time_limit
    boxed = np.isfinite(limits)
    # A kink that no step in the box can reach would only spoil the scaling.
    reaches = np.sum(np.abs(rows) * np.where(boxed, limits, 0)[places], axis=1)
    near = (slacks <= reaches) | np.any(~boxed[places] & (rows != 0), axis=1)
    count, width = int(near.sum()), rows.shape[1]
    entries = (rows[near].ravel(), places[near].astype(np.int64).ravel(), width * np.arange(count + 1))
    walls = sparse.csc_array(np.eye(len(gradient))[:, boxed])
    matrix = sparse.hstack([sparse.csc_array(entries, shape=(len(gradient), count)), walls, -walls], format="csc")
    costs = np.concatenate([slacks[near], limits[boxed], limits[boxed]])
    upper = np.concatenate([capacities[near], np.full(2 * boxed.sum(), np.inf)])
    unit = float(limits[boxed].max()) if boxed.any() else 1.0
    if (solution := solve_equalities(costs / unit, matrix, -gradient, upper, deadline)) is None:
        return None
    amounts = np.zeros(len(slacks))
    amounts[near] = solution.values[:count]
    return np.clip(solution.duals * unit, -limits, limits), amounts
