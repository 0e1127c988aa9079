"""The hard problems under random linear constraints, which are known to be feasible or known not to be."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy.optimize import LinearConstraint

from hard_problems import FIRST_SHAPED_SEED, Problem, hard_problem

Rows = tuple[np.ndarray, np.ndarray, np.ndarray]
"""A matrix, and the lower and upper limits of its product with the slopes."""


def _around(rng: Generator, matrix: np.ndarray, slopes: np.ndarray, units: np.ndarray) -> Rows:
    """Limits that these slopes meet: on one side or both, with room or with none, which makes some equalities."""
    values, count = (matrix.astype(np.longdouble) @ slopes).astype(float), len(matrix)
    room = rng.choice([0, 0.1, 1, np.inf], (2, count), p=[0.25, 0.15, 0.15, 0.45]) * (np.abs(matrix) @ units)
    return matrix, values - room[0], values + room[1]


def _feasible_rows(rng: Generator, units: np.ndarray) -> tuple[Rows, np.ndarray]:
    """Constraints on slopes of about the size `units`, and slopes that meet them."""
    width, kind = len(units), rng.integers(6)
    slopes, eye = units * rng.normal(size=width) * (rng.random(width) < 0.7), np.eye(width)
    if kind == 0:  # No slope is negative.
        return (eye, np.zeros(width), np.full(width, np.inf)), np.zeros(width)
    if kind == 1:  # The slopes are shares, as of a portfolio.
        limits = np.append(np.zeros(width), 1), np.append(np.full(width, rng.choice([np.inf, 2 / width])), 1)
        return (np.vstack([eye, np.ones(width)]) / units, *limits), units / width
    if kind == 2 and width > 1:  # The slopes rise, as those of a monotone spline do.
        return (np.diff(eye / units, axis=0), np.zeros(width - 1), np.full(width - 1, np.inf)), np.zeros(width)
    if kind == 3:
        return _around(rng, eye, slopes, units), slopes
    count = rng.integers(1, min(2 * width, 12) + 1)
    factors = rng.normal(size=(count, width)) if kind == 4 else rng.integers(-1, 2, (count, width))
    factors = factors + ~factors.any(axis=1, keepdims=True) * eye[0]
    # Some rows repeat others, or follow from them.
    factors = np.vstack([factors, factors[: rng.integers(3)], eye[rng.random(width) < 0.3]])
    return _around(rng, factors / units * 10.0 ** rng.uniform(-3, 3, (len(factors), 1)), slopes, units), slopes


def _with_conflict(rng: Generator, rows: Rows, units: np.ndarray) -> Rows:
    """The rows with some more, of which the last contradicts a positive combination of the others."""
    matrix, limits = rng.normal(size=(rng.integers(1, 4), len(units))) / units, rng.normal(size=3)
    shares, limits = rng.uniform(0.5, 2, len(matrix)), limits[: len(matrix)]
    lower = np.append(np.full(len(matrix), -np.inf), shares @ limits + 10.0 ** rng.uniform(-6, 0))
    added = np.vstack([matrix, shares @ matrix]), lower, np.append(limits, np.inf)
    return np.vstack([rows[0], added[0]]), np.append(rows[1], added[1]), np.append(rows[2], added[2])


def constrained_problem(seed: int) -> Problem:
    """One in ten is wide, thin-tailed or heaped, and one in twenty has constraints that cannot all hold."""
    rng = np.random.default_rng([seed, 2027])
    problem = hard_problem(FIRST_SHAPED_SEED + 4 * seed + rng.integers(3) if rng.random() < 0.1 else seed)
    sizes = np.where(np.ptp(problem.x, axis=0) > 0, problem.x.std(axis=0), 1)
    # Powers of two keep a row's factors and limits exactly consistent.
    units = 2.0 ** np.round(np.log2((np.std(problem.y) or 1) / sizes / np.sqrt(len(sizes))))
    rows, feasible = _feasible_rows(rng, units)
    if rng.random() < 0.05:
        rows, feasible = _with_conflict(rng, rows, units), None
    kind = "superquantile" if problem.kind == "rsqr" else problem.kind
    return replace(problem, kind=kind, constraints=LinearConstraint(*rows), feasible=feasible)
