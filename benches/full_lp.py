"""The optimum of a hard problem by its full linear or quadratic program. It shares no code with fractile.

What it returns is the objective of coefficients that it found, on the problem's own columns and in
extended precision. So whatever the general solver's errors, the true optimum is no higher.
"""

from dataclasses import dataclass, replace

import clarabel
import numpy as np
from scipy import sparse
from scipy.optimize import linprog, minimize

from hard_problems import Problem

# Directions fainter than this are left out: slopes that used them could not be trusted in any program.
FAINTEST = 1e-9
# A unit by which a constraint is broken costs this much, in units in which the loss's slope is about one.
STEEP = 1e5
# Slopes meet a constraint if they break it by at most this share of its terms, or of a slope of the usual size.
FEASIBLE = 1e-11
# With unequal weights the ranks' shares depend on the answer, so the program is solved again with its own.
MOST_ROUNDS = 6


def nodes(problem: Problem) -> np.ndarray:
    """The levels of the check losses, which have equal weights."""
    places = (np.arange(problem.NODES) + 0.5) / problem.NODES
    return problem.level + (1 - problem.level) * places if problem.kind == "mixed" else np.array([problem.level])


def _shares(problem: Problem) -> np.ndarray:
    weights = np.ones(len(problem.y)) if problem.weights is None else problem.weights
    return weights.astype(np.longdouble) / weights.sum()


def _rank_integral(t: np.ndarray) -> np.ndarray:
    t = np.clip(t, 1e-300, 1)
    return t - t * np.log(t)


def _residuals(problem: Problem, coef: np.ndarray) -> np.ndarray:
    return problem.y - (coef[0] + problem.x.astype(np.longdouble) @ coef[1:])


def objective(problem: Problem, coefs: np.ndarray) -> float:
    """From the definitions. `coefs` has a row for each node: its intercept, then its slopes."""
    shares, total = _shares(problem), 0.0
    for level, coef in zip(nodes(problem), coefs, strict=True):
        residuals = _residuals(problem, coef)
        if problem.kind in ("quantile", "mixed"):
            total += shares @ np.maximum(level * residuals, (level - 1) * residuals)
        else:
            order = np.argsort(-residuals)
            rank_weights = np.diff(_rank_integral(np.append(0, np.cumsum(shares[order])) / (1 - level)))
            total += (rank_weights - shares[order]) @ (residuals[order] - np.median(residuals))
        total += problem.l1 * np.abs(coef[1:]).sum() + problem.l2 / 2 * (coef[1:] ** 2).sum()
    return float(total / len(coefs))


def _unit_slopes(problem: Problem) -> np.ndarray:
    """For each column, the slope that moves the fit by the response's spread."""
    return (np.std(problem.y) or 1.0) / np.where(np.ptp(problem.x, axis=0) > 0, problem.x.std(axis=0), 1)


def is_feasible(problem: Problem, slopes: np.ndarray) -> bool:
    if (constraints := problem.constraints) is None:
        return True
    values = constraints.A.astype(np.longdouble) @ slopes
    margins = FEASIBLE * np.abs(constraints.A) @ (np.abs(slopes) + 1e-3 * _unit_slopes(problem))
    return bool(np.all((values >= constraints.lb - margins) & (values <= constraints.ub + margins)))


def _floors(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """The constraints as `rows @ slopes >= floors`, scaled so that a slope changes a row about as it does the fit."""
    if (constraints := problem.constraints) is None:
        return np.empty((0, problem.x.shape[1])), np.empty(0)
    rows, floors = np.vstack([constraints.A, -constraints.A]), np.append(constraints.lb, -constraints.ub)
    rows, floors = rows[np.isfinite(floors)], floors[np.isfinite(floors)]
    sizes = np.abs(rows * _unit_slopes(problem)).max(axis=1) / (np.std(problem.y) or 1.0)
    return rows / sizes[:, None], floors / sizes


@dataclass(frozen=True)
class _Variables:
    """Well-conditioned variables `v`, with which node `k` has the slopes `slopes[k] @ v` and fit `fits[k] @ v`."""

    slopes: list[np.ndarray]
    fits: list[np.ndarray]
    intercepts: list[np.ndarray]


def _variables(problem: Problem, l1: float, l2: float) -> _Variables:
    """By an SVD of all nodes' centred columns at once, with a row for each slope's penalty and each constraint."""
    x, count, width = problem.x, len(nodes(problem)), problem.x.shape[1]
    shares = _shares(problem).astype(float)
    centre = shares @ x
    shared = np.isin(np.arange(width), problem.shared if problem.kind == "mixed" else [])
    picks = [np.hstack([np.diag(~shared) * (k == j) for j in range(count)] + [np.diag(shared)]) for k in range(count)]
    rows = np.vstack([np.sqrt(shares)[:, None] * (x - centre), np.hypot(l1, np.sqrt(l2)) * np.eye(width)])
    rows = np.vstack([rows, 1e-3 * _floors(problem)[0]])
    # A column that varies by little more than its own rounding counts for less.
    sizes = np.linalg.norm(rows, axis=0) + 1e-5 * np.abs(centre) + 1e-300
    _, lengths, directions = np.linalg.svd(np.vstack([rows / sizes @ pick for pick in picks]), full_matrices=False)
    whitening = directions[lengths > FAINTEST].T / lengths[lengths > FAINTEST]
    slopes = [np.hstack([np.zeros((width, count)), pick @ whitening / sizes[:, None]]) for pick in picks]
    ones = np.eye(count, slopes[0].shape[1])
    fits = [((x.astype(np.longdouble) - centre) @ b).astype(float) + one for b, one in zip(slopes, ones, strict=True)]
    return _Variables(
        slopes, fits, [one - centre.astype(np.longdouble) @ b for b, one in zip(slopes, ones, strict=True)]
    )


def _minimise(
    linear: np.ndarray, squares: np.ndarray, hinges: sparse.sparray, floors: np.ndarray, costs: np.ndarray
) -> np.ndarray | None:
    """The `v` that minimises `linear . v + v' squares v / 2 + costs . max(floors - hinges v, 0)`."""
    if not squares.any():
        # The dual, which has a constraint for each variable; its multipliers are the answer.
        options = {"time_limit": 20, "primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
        result = linprog(
            -floors, A_eq=hinges.T, b_eq=linear, bounds=np.column_stack([0 * costs, costs]), options=options
        )
        return -result.eqlin.marginals if result.success else None
    settings, eye = clarabel.DefaultSettings(), sparse.eye_array(len(costs))
    settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel, settings.tol_feas = False, 1e-12, 1e-12, 1e-12
    hessian = sparse.csc_matrix(sparse.triu(sparse.block_diag([squares, 0 * eye])))
    rows, limits = sparse.csc_matrix(-sparse.bmat([[hinges, eye], [None, eye]])), np.append(-floors, 0 * costs)
    cones = [clarabel.NonnegativeConeT(len(limits))]
    point = np.array(clarabel.DefaultSolver(hessian, np.append(linear, costs), rows, limits, cones, settings).solve().x)
    return point[: len(linear)] if np.isfinite(point).all() else None


def _solve(problem: Problem, levels: np.ndarray, level_weights: np.ndarray) -> np.ndarray | None:
    """Coefficients that minimise a weighted sum of check losses.

    A quantile fit has a node for each level. A superquantile fit has one node, and a free intercept for each level.
    """
    middle, unit = np.median(problem.y), np.std(problem.y) or 1.0
    y, shares, count = (problem.y - middle) / unit, _shares(problem).astype(float), len(nodes(problem))
    # Beyond a thousandth of the lightest row's share, a narrower margin only scales the loss.
    margins = np.minimum(levels, 1 - levels)
    widening = max(1.0, 1e-3 * shares[shares > 0].min() / margins.max())
    levels = np.where(levels < 0.5, widening * margins, 1 - widening * margins)
    size = level_weights @ margins
    l1, l2, level_weights = problem.l1 / size, problem.l2 * unit / size, level_weights / (widening * size)

    variables = _variables(problem, l1, l2)
    own = len(levels) - count
    fits = sparse.vstack([sparse.csr_array(variables.fits[k % count]) for k in range(len(levels))])
    slopes = np.vstack(variables.slopes)
    lasso = sparse.csr_array(np.vstack([slopes, -slopes]) * l1 / count)[: 2 * len(slopes) * (l1 > 0)]
    limited, limits = _floors(problem)
    costs = np.concatenate(
        [np.kron(level_weights, shares), np.ones(lasso.shape[0]), np.full(count * len(limits), STEEP)]
    )
    floors = np.concatenate([np.tile(y, len(levels)), np.zeros(lasso.shape[0]), np.tile(limits / unit, count)])
    lasso = sparse.vstack([lasso, *(sparse.csr_array(limited @ of_node) for of_node in variables.slopes)])
    extra_intercepts = sparse.kron(sparse.csr_array(np.eye(len(levels), own, -count)), np.ones((len(y), 1)))
    hinges = sparse.bmat([[fits, extra_intercepts], [lasso, None]], format="csr")
    # The check loss is (level - 1) r + max(r, 0), and also level r + max(-r, 0). The smaller slope is the safer.
    sides = np.append(np.repeat(np.where(levels < 0.5, -1, 1), len(y)), np.ones(lasso.shape[0]))
    hinges, floors = sparse.diags_array(sides) @ hinges, sides * floors
    linear = hinges[: fits.shape[0]].T @ np.kron(level_weights * widening * margins, shares)
    squares = np.pad(l2 / count * slopes.T @ slopes, (0, own))
    point = _minimise(linear, squares, hinges, floors, costs)
    if point is None:
        return None
    point = point[: slopes.shape[1]] * unit
    pairs = zip(variables.intercepts, variables.slopes, strict=True)
    coefs = np.array([np.append(a @ point + middle, b.astype(np.longdouble) @ point) for a, b in pairs])
    return coefs if all(is_feasible(problem, coef[1:]) for coef in coefs) else None


def _with_best_intercepts(problem: Problem, coefs: np.ndarray) -> np.ndarray:
    """At an extreme level, the general solver's small errors on the costly side would be the whole loss."""
    for level, coef in zip(nodes(problem), coefs, strict=True):
        residuals = _residuals(problem, coef)
        order = [row for row in np.argsort(residuals) if _shares(problem)[row] > 0]
        coef[0] += residuals[order[min(np.searchsorted(np.cumsum(_shares(problem)[order]), level), len(order) - 1)]]
    return coefs


def spans(problem: Problem, kept: np.ndarray) -> bool:
    """Whether the `kept` columns have all the directions that are not too faint to use."""
    roots = np.sqrt(_shares(problem).astype(float))[:, None]
    centre = roots[:, 0] ** 2 @ problem.x
    rows = roots * (problem.x - centre)
    rows /= np.linalg.norm(rows, axis=0) + 1e-5 * np.abs(centre) + 1e-300
    return bool(np.linalg.matrix_rank(rows, tol=FAINTEST) <= np.linalg.matrix_rank(rows[:, kept], tol=1e-3 * FAINTEST))


def with_exact_redundancy(problem: Problem, kept: np.ndarray) -> Problem:
    """The problem without what the other columns add to the `kept` ones. Constraints may still need their slopes."""
    x = problem.x * kept
    if problem.constraints is not None:
        roots = np.sqrt(_shares(problem).astype(float))[:, None]
        centred = problem.x - roots[:, 0] ** 2 @ problem.x
        scaled = centred[:, kept] * _unit_slopes(problem)[kept]
        x[:, ~kept] = scaled @ np.linalg.lstsq(roots * scaled, roots * centred[:, ~kept])[0]
    return replace(problem, x=x)


def _by_direct_search(problem: Problem) -> float:
    """For a deviation with one or two columns, whose tail has too many ranks for the full program."""
    sizes = np.std(problem.y) / problem.x.std(axis=0)
    unit = objective(problem, np.zeros((1, len(sizes) + 1))) or 1.0

    def value(point: np.ndarray) -> float:
        return objective(problem, np.append(0, point * sizes)[None]) / unit

    options = {"xatol": 1e-8, "fatol": 1e-10, "initial_simplex": np.eye(len(sizes) + 1, len(sizes), -1)}
    return unit * minimize(value, 0 * sizes, method="Nelder-Mead", options=options).fun


def least_objective(problem: Problem) -> float:
    """Infinity if the general solver fails."""
    if problem.kind in ("quantile", "mixed"):
        coefs = _solve(problem, nodes(problem), np.full(len(nodes(problem)), 1 / len(nodes(problem))))
        return np.inf if coefs is None else objective(problem, _with_best_intercepts(problem, coefs))
    if problem.design == "heavy_rows":
        return _by_direct_search(problem)
    # The deviation is a mixture of check losses, each at its own best intercept: one for each rank in the tail.
    tail, shares, best = 1 - problem.level, _shares(problem).astype(float), np.inf
    tops, residuals = np.array([tail]), problem.y
    for _ in range(MOST_ROUNDS):
        above = np.cumsum(shares[np.argsort(-residuals)])
        more = np.union1d(tops, above[(above > 1e-13) & (above < tail)])
        more = more[np.diff(more, prepend=-1) > 1e-13]
        if len(more) == len(tops) and np.isfinite(best):
            break
        tops = more
        heights = np.diff(_rank_integral(tops / tail), prepend=0) / np.diff(tops, prepend=0)
        drops, inner = np.maximum(-np.diff(heights, append=0), 0), tops < 1 - 1e-13
        if not inner.any() or (coefs := _solve(problem, 1 - tops[inner], drops[inner])) is None:
            break
        best, residuals = min(best, objective(problem, coefs)), _residuals(problem, coefs[0])
    return best
