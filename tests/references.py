"""The problems written out literally for general solvers, and seeded data for them."""

import clarabel
import numpy as np
from scipy import sparse
from scipy.optimize import linprog


def random_problem(seed, rows=None, width=None):
    """Heavy-tailed data; every third problem is small whole numbers, full of ties."""
    rng = np.random.default_rng(seed)
    rows, width = rows or int(rng.integers(12, 60)), width or int(rng.integers(1, 5))
    if seed % 3 == 0:
        x = rng.integers(0, 4, (rows, width)).astype(float)
        return x, rng.poisson(2 + x[:, 0]).astype(float)
    x = rng.normal(size=(rows, width))
    return x, x @ rng.normal(size=width) + (1 + np.abs(x[:, 0])) * rng.standard_t(3, rows)


def _minimum(costs, at_least, bounds, free, squares):
    """Minimise costs.v + squares.v^2 / 2 with at_least @ v >= bounds; all but the first `free` are >= 0."""
    size = len(costs)
    if not squares.any():
        limits = [(None, None)] * free + [(0, None)] * (size - free)
        return linprog(costs, A_ub=-at_least, b_ub=-bounds, bounds=limits).fun
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
    rows = sparse.csc_matrix(-sparse.vstack([at_least, sparse.eye(size).tocsr()[free:]]))
    limits = np.append(-bounds, np.zeros(size - free))
    cones = [clarabel.NonnegativeConeT(len(limits))]
    return clarabel.DefaultSolver(sparse.diags(squares).tocsc(), costs, rows, limits, cones, settings).solve().obj_val


def superquantile_optimum(x, y, level, l1=0.0, l2=0.0):
    """Rockafellar, Royset and Miranda's linear program. Variables: b, U, W, V, |b|."""
    n, d = x.shape
    first = int(np.ceil(n * level - 1e-9))
    kappa = np.append(level, np.arange(first, n) / n)
    k = len(kappa) - 1
    a = -np.diff(np.log(1 - kappa))
    top = min(1, 1 / (n * (1 - level)))
    costs = np.concatenate(
        [
            x.mean(axis=0),
            np.diff(kappa) / (1 - level),
            [top],
            np.repeat(a, n) / (n * (1 - level)),
            np.full(d, l1),
        ]
    )
    eye, thresholds = sparse.eye(d), sparse.kron(sparse.eye(k + 1), np.ones((n, 1)))
    rows = sparse.bmat(
        [
            [sparse.csr_matrix(np.tile(x, (k + 1, 1))), thresholds, sparse.eye((k + 1) * n, k * n), None],
            [eye, None, None, eye],
            [-eye, None, None, eye],
        ]
    )
    squares = np.append(np.full(d, l2), np.zeros(len(costs) - d))
    return _minimum(costs, rows, np.append(np.tile(y, k + 1), np.zeros(2 * d)), d + k + 1, squares) - y.mean()


def mixed_quantile_optimum(x, y, levels, weights, shared=(), l1=0.0, l2=0.0):
    """One intercept and slopes for each node, with equal slopes on the shared columns."""
    n, d = x.shape
    m, weights = len(levels), np.asarray(weights)
    fits = sparse.kron(sparse.eye(m), np.column_stack([np.ones(n), x]))
    coefs = sparse.eye(m * (d + 1))
    ties = sparse.kron(np.eye(m) - np.roll(np.eye(m), 1, axis=1), np.eye(d + 1)[[j + 1 for j in shared]])
    # The check loss is (level - 1) r + max(r, 0).
    linear = np.repeat(weights * (np.asarray(levels) - 1), n) / n
    penalised = np.kron(weights, np.append(0, np.ones(d)))
    costs = np.concatenate([-(fits.T @ linear), np.repeat(weights, n) / n, l1 * penalised])
    rows = sparse.bmat(
        [[fits, sparse.eye(m * n), None], [coefs, None, coefs], [-coefs, None, coefs], [ties, None, None]]
    )
    bounds = np.append(np.tile(y, m), np.zeros(rows.shape[0] - m * n))
    squares = np.append(l2 * penalised, np.zeros(len(costs) - len(penalised)))
    return _minimum(costs, rows, bounds, m * (d + 1), squares) + linear @ np.tile(y, m)
