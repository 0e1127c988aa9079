"""Best-subset selection of columns, by branch and bound.

A fit on more columns is never worse, so a fit without some columns bounds every subset that lacks
them. Unlike a mixed-integer program this needs no guessed limit on the slopes, which could cut off
the optimum unseen, and it serves every loss and penalty.
"""

import heapq
import time
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from fractile._types import Mask
from fractile.solvers import location_scale, sparse
from fractile.solvers.problem import Data, Settings, Solution, Status, first_failure

DEFAULT_TIME_LIMIT = 60.0

Solver = Callable[[Data, Settings, Mask], Solution]
"""A function that fits data holding only some of the columns. The mask says which of all the columns those are."""


def best_subset(solver: Solver, data: Data, settings: Settings, size: int, forced: Mask | None = None) -> Solution:
    """Return the fit by `solver` on the best subset of at most `size` columns, found by branch and bound.

    The columns that `forced` marks are always in, and those left out get zero slopes. The gap is against the best of
    all subsets, and `iterations` counts the fits. Without a time limit, it stops after `DEFAULT_TIME_LIMIT` seconds.
    """
    deadline = min(settings.deadline, time.monotonic() + (settings.time_limit or DEFAULT_TIME_LIMIT))
    every, spreads = frozenset(range(data.width)), data.x.std(axis=0)
    required = frozenset(np.flatnonzero(forced).tolist() if forced is not None else [])

    statuses: list[Status] = []

    @cache
    def fit(columns: frozenset[int]) -> Solution:
        """Fit these columns, and return the solution with zero slopes for the others."""
        keep = np.isin(np.arange(data.width), list(columns))
        solution = solver(data.columns(keep), settings.columns(keep), keep)
        coef = np.zeros(data.width + 1)
        coef[np.append(True, keep)] = solution.coef
        statuses.append(solution.status)
        redundant, nearly = (np.flatnonzero(keep)[among] for among in (solution.redundant, solution.nearly_redundant))
        return replace(solution, coef=coef, redundant=redundant, nearly_redundant=nearly)

    def bound(columns: frozenset[int]) -> float:
        """Return a lower bound on the objective of every subset of these columns."""
        return fit(columns).objective * (1 - fit(columns).gap)

    def by_effect(allowed: frozenset[int], chosen: frozenset[int]) -> list[int]:
        """Return the allowed columns that are not yet chosen, from the largest standardised slope down."""
        effects = np.abs(fit(allowed).coef[1:]) * spreads
        return sorted(allowed - chosen, key=lambda j: -effects[j])

    def objective(columns: frozenset[int]) -> float:
        return fit(columns).objective

    room = max(0, size - len(required))
    best, greedy = required | frozenset(by_effect(every, required)[:room]), required
    while len(greedy) < size < data.width and time.monotonic() < deadline:
        options = (greedy | {j} for j in sorted(every - greedy) if time.monotonic() < deadline)
        greedy = min(options, key=objective, default=greedy)
        best = min(best, greedy, key=objective)

    # Each open node is a bound, a tie-breaker, the columns still allowed and those already chosen.
    nodes, count = [(bound(every), 0, every, required)], 0
    closed = np.inf
    while nodes and nodes[0][0] < objective(best) * (1 - settings.tol) and time.monotonic() < deadline:
        _, _, allowed, chosen = heapq.heappop(nodes)
        candidates = by_effect(allowed, chosen)[: max(0, size - len(chosen))]
        leaf = chosen | frozenset(candidates)
        best, closed = min(best, leaf, key=objective), min(closed, bound(leaf))
        # Every other subset omits some candidate. Branch on the first one that it omits.
        for k, column in enumerate(candidates if leaf != allowed else []):
            count += 1
            child = allowed - {column}
            heapq.heappush(nodes, (bound(child), count, child, chosen | frozenset(candidates[:k])))

    solution, lowest = fit(best), min(closed, bound(best), nodes[0][0] if nodes else np.inf)
    gap = max(0.0, 1 - lowest / solution.objective) if solution.objective > 1e-13 * objective(required) else 0.0
    status = solution.status
    if gap > settings.tol + 1e-15:
        # With time to spare, only a fit whose own gap stayed open can have left this one open.
        status = "time_limit" if time.monotonic() >= deadline else first_failure([*statuses, "stalled"])
    return replace(solution, gap=gap, status=status, iterations=len(statuses))


def squared_error(data: Data, settings: Settings, _: Mask) -> Solution:
    """Fit penalised least squares with an intercept. It has the signature of a `Solver`, and ignores the mask."""
    if settings.constraints is not None and not isinstance(data, sparse.SparseData):
        data = sparse.SparseData.of_dense(data.condensed())
    if isinstance(data, sparse.SparseData):
        return sparse.least_squares(data, settings).solutions()[0]
    fits = location_scale.least_squares(data, settings)
    penalty = settings.penalty(fits.mean[0, 1:])
    objective = float(data.mean((data.y - data.linear(fits.mean)) ** 2)[0] / 2 + penalty)
    status: Status = "optimal" if fits.converged[0] else "max_iter"
    columns = np.flatnonzero(fits.redundant[0]), np.flatnonzero(fits.nearly_redundant[0])
    return Solution(fits.mean[0], int(fits.iterations[0]), status, objective, 0.0, *columns)
