"""Superquantile regression as Harsha, Natarajan and Subramanian solve it: the full LP, and RSQR.

Both minimise `sum_k threshold_cost[k] U_k + excess_cost[k] sum_i w_i max(r_i - U_k, 0)` over the
slopes and one threshold `U_k` for each rank in the tail. The full LP has a variable for each term
of the double sum. RSQR has one for each inner sum, and adds the constraints that it finds violated.
The core then has their slopes checked, and goes on from them if HiGHS stopped short.

This RSQR drops cuts that have been slack for some rounds, and adds fewer while its program is large and its bound
stands still. Both make it faster than keeping every cut.
"""

import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from fractile import _core
from fractile._types import Floats
from fractile.solvers import exact, progress
from fractile.solvers.highs import ModelRefusedError, Optimum, Program
from fractile.solvers.losses import deviation, rank_integral, sort_top_residuals
from fractile.solvers.problem import Data, Round, Settings, Solution
from fractile.solvers.wild_responses import cap_gaps, robust_spread

MAX_LP_TERMS = 200_000
MAX_RSQR_COEFFICIENTS = 15_000
# A slack cut is kept for at least this many rounds, and for as long as it takes to add so many for each column.
_LEAST_CUT_LIFE, _CUTS_PER_COLUMN = 2, 5
# No cut can be dropped until the lower bound rises, which takes a round for each column. Until then, a master problem
# with more rows than `_LARGE_MASTER` gets only `_FEW_CUTS` cuts a round, once it has had that many full rounds.
_LARGE_MASTER, _FEW_CUTS = 2000, 5
# Less violation than this is within HiGHS' tolerance, so a cut against it would change nothing.
_VIOLATION_TOLERANCE = 1e-11
# After this many rounds for each term that together close less than a hundredth of the gap, HiGHS is chasing its own
# errors. The bound cannot rise until there have been as many rounds as terms.
_PATIENCE = 50
# HiGHS' optimum is a lower bound to within this share.
_BOUND_PRECISION = 1e-8
# If the default solver lowers the objective by more than this share, `solver_` names the default solver.
_IMPROVEMENT = 1e-6
# Without a time limit, a fit that is expected to take this long says so at the start.
_LONG_SECONDS = 60
# A thinner tail is lost in HiGHS' tolerance. It holds the largest residual alone, as this one does.
_HIGHEST_LEVEL = 1 - 1e-9
# A gap between sorted responses is wide if it exceeds `_WIDE_GAP` median gaps times the square root of their number.
# Since the median gap may be only rounding error, it must also exceed `_WIDE_SPREADS` times the response's spread.
_WIDE_GAP, _WIDE_SPREADS = 1e3, 1e2


@dataclass(frozen=True)
class _Problem:
    """A superquantile regression in LP form: centred and scaled data, weights that average one, and the LP's costs."""

    data: Data
    l1: Floats
    l2: Floats
    threshold_costs: Floats
    excess_costs: Floats
    deadline: float

    def program(self, excess_costs: Floats) -> Program:
        """Return the linear program with its costs and bounds, but no constraints yet.

        Its variables are the slopes' positive parts, their negative parts, the thresholds, the excesses, and a bound on
        half of each squared slope.
        """
        # HiGHS' tolerances are absolute, so the costs are brought to about one.
        size, count = self.data.width, len(self.threshold_costs)
        costs = count * np.concatenate([self.l1, self.l1, self.threshold_costs, excess_costs, self.l2])
        lower = np.zeros(len(costs))
        lower[2 * size : 2 * size + count] = -np.inf
        return Program(costs, lower, np.full(len(costs), np.inf), self.deadline)

    def slopes(self, point: Floats) -> Floats:
        """Return the slopes in a solution of the program: their positive parts less their negative parts."""
        return point[: self.data.width] - point[self.data.width : 2 * self.data.width]

    def add_tangents(self, program: Program, optimum: Optimum) -> int:
        """Add a tangent cut for each ridge variable that lies below `slope^2 / 2`, and return how many were added.

        HiGHS' own quadratic solver can stall on these programs, so the ridge penalty is approximated by cuts too.
        """
        size, slopes = self.data.width, self.slopes(optimum.values)
        shortfalls = slopes**2 / 2 - optimum.values[len(optimum.values) - size :]
        which = np.flatnonzero(np.minimum(self.l2, 1) * shortfalls > 1e3 * _VIOLATION_TOLERANCE)
        tilts, picks = (sparse.csr_array(np.diag(entries)[which]) for entries in (slopes, np.ones(size)))
        between = sparse.csr_array((len(which), len(optimum.values) - 3 * size))
        program.add_rows(sparse.hstack([-tilts, tilts, between, picks]), -(slopes[which] ** 2) / 2)
        return len(which)


_Rounds = Iterator[tuple[Floats, float, int]]
"""For each round: the slopes, a lower bound on the optimum, and the number of constraints in the program."""


def _full_lp(problem: _Problem) -> _Rounds:
    """Solve the full linear program, and yield each round. Only a ridge penalty needs more than one."""
    data, count = problem.data, len(problem.threshold_costs)
    rows = len(data.y)
    program = problem.program(np.outer(problem.excess_costs, data.row_weights).ravel())
    x = sparse.csr_array(np.tile(data.x, (count, 1)))
    thresholds = sparse.kron(sparse.eye_array(count), np.ones((rows, 1)))
    program.add_rows(sparse.hstack([x, -x, thresholds, sparse.eye_array(count * rows)]), np.tile(data.y, count))
    while optimum := program.solve():
        yield problem.slopes(optimum.values), optimum.objective / count, program.row_count
        if not problem.add_tangents(program, optimum):
            return


def _rsqr(problem: _Problem) -> _Rounds:
    """Solve by delayed constraint generation (RSQR), and yield each round until no constraint is violated."""
    data, count = problem.data, len(problem.threshold_costs)
    master = problem.program(problem.excess_costs)
    # Maps each row of the master problem to the round that added it. Those of round 0, which include the tangents, are
    # never dropped.
    cuts_held: dict[tuple[int, bytes], int] = {}
    round_, bound, life = 0, -np.inf, max(_LEAST_CUT_LIFE, _CUTS_PER_COLUMN * data.width // count)

    def add_cuts(which: list[int], sums: Floats) -> None:
        """Add a cut to the master problem for each threshold in `which`, from its row of `sums`."""
        cuts_held.update({(k, sums[k].tobytes()): round_ for k in which})
        # HiGHS' tolerances are absolute, so each cut is of its rows' means and not of their sums.
        masses, size = np.maximum(sums[which, :1], 1), 2 * data.width
        cuts = sums[which] / masses
        values = np.column_stack([cuts[:, 1:-1], -cuts[:, 1:-1], cuts[:, 0], 1 / masses])
        columns = np.arange(size + 2) + np.outer(which, np.arange(size + 2) >= size)
        columns[:, -1] += count - 1
        starts = np.arange(len(cuts) + 1) * (size + 2)
        master.add_rows(sparse.csr_array((values.ravel(), columns.ravel(), starts)), cuts[:, -1])

    def sets_above(residuals: Floats, thresholds: Floats) -> Floats:
        """Return, for each threshold, the weighted sums of `[1, x, y]` over the rows whose residuals exceed it."""
        return _core.most_violated_sets(data.x, data.y, data.weights, residuals, thresholds.tolist())

    add_cuts(list(range(count)), sets_above(data.y, np.full(count, -np.inf)))
    while optimum := master.solve():
        slopes = problem.slopes(optimum.values)
        thresholds, excesses = optimum.values[2 * data.width :][: 2 * count].reshape(2, count)
        yield slopes, optimum.objective / count, master.row_count
        sums = sets_above(data.y - data.x @ slopes, thresholds)
        violations = sums[:, -1] - sums[:, 1:-1] @ slopes - sums[:, 0] * thresholds - excesses
        violated = np.flatnonzero(violations > _VIOLATION_TOLERANCE).tolist()
        violated = [k for k in violated if (k, sums[k].tobytes()) not in cuts_held]
        round_ += 1
        if optimum.objective <= bound and master.row_count > max(_LARGE_MASTER, _FEW_CUTS * count):
            violated = violated[:: len(violated) // _FEW_CUTS + 1]
        if optimum.objective > bound:
            # Old slack cuts only slow the simplex down. Dropping them only after progress rules out cycles.
            bound, ages = optimum.objective, np.array(list(cuts_held.values()))
            dropped = master.drop_slack_rows((ages > 0) & (ages < round_ - life))
            cuts_held = {cut: age for (cut, age), gone in zip(cuts_held.items(), dropped, strict=True) if not gone}
        tangents = problem.add_tangents(master, optimum)
        if not violated and not tangents:
            return
        # Tangents are rows of the master too, so each needs an entry. No cut has a negative threshold.
        cuts_held.update({(-round_, bytes(k)): 0 for k in range(tangents)})
        if violated:
            add_cuts(violated, sums)


def _unweighted_costs(rows: int, tail: float) -> tuple[Floats, Floats]:
    """Return the objective's coefficients in the LP of superquantile regression, for equally weighted rows.

    One array is for the thresholds and one for the residuals' excesses over them, each with an entry for every rank in
    the `tail`, which is `1 - level`. The first threshold bounds the largest residual.
    """
    shares = np.append(np.arange(np.ceil(rows * tail * (1 - 1e-14))) / rows, tail)
    return np.diff(shares) / tail, np.append(1, np.diff(np.log(shares[1:]))) / (rows * tail)


def _chord_costs(shares: Floats, rows: int, tail: float) -> tuple[Floats, Floats]:
    """Return the LP's objective coefficients for weighted rows: those of the thresholds, and of excesses over them.

    `shares` holds increasing shares of the total weight, counted from the largest residual and ending at `tail`, which
    is `1 - level`. Each has a threshold. The costs interpolate `rank_integral` linearly between them, so the LP gives a
    lower bound, which is exact if the sorted residuals' cumulative weights are all in `shares`.
    """
    heights = np.diff(rank_integral(shares / tail), prepend=0) / np.diff(shares, prepend=0)
    drops = np.maximum(-np.diff(heights, append=0), 0)
    return drops * shares, drops / rows


def _check_size(solver: str, rows: int, thresholds: int, width: int) -> None:
    """Raise if the problem is too large for the solver `"lp"` or `"rsqr"` to finish."""
    size, limit, what = {
        "lp": (rows * thresholds, MAX_LP_TERMS, "rows times tail rows"),
        "rsqr": (thresholds * (width + 3), MAX_RSQR_COEFFICIENTS, "tail rows times (columns + 3)"),
    }[solver]
    if size > limit:
        raise ValueError(
            f'solver="{solver}" cannot finish a problem of this size: {what} is {size:,}, and the limit is '
            f'{limit:,}. Use solver="auto", which finds the same optimum.'
        )


def _rsqr_seconds(data: Data, level: float, max_iter: int) -> float:
    """Estimate the seconds that RSQR takes on one core, from timings of up to 60 columns and 3,000 tail rows."""
    rows = data.count_weighted()
    tail_rows, rounds = rows * (1 - level), (15 + 4 * data.width**2) * (1 if data.weights is None else 5)
    of_sorting, of_pivots = 1.3e-7 * rows, 1.5e-7 * tail_rows**2 + 2e-6 * tail_rows * data.width
    return min(rounds, max_iter) * (0.003 + of_sorting + of_pivots) if data.width else 0.0


def _solver_rounds(solver: str, data: Data, level: float, settings: Settings) -> _Rounds:
    """Run `"lp"` or `"rsqr"` on scaled data, and yield the slopes, lower bound and constraint count after each LP.

    With unequal weights the costs depend on the order of the residuals. So the cumulative weights of each answer are
    added as breakpoints, and the program is solved again until none is new.
    """
    method: Callable[[_Problem], _Rounds] = _full_lp if solver == "lp" else _rsqr
    l1, l2 = np.asarray(settings.l1), np.asarray(settings.l2)
    rows, tail, deadline = len(data.y), 1 - level, settings.deadline
    if data.weights is None:
        yield from method(_Problem(data, l1, l2, *_unweighted_costs(rows, tail), deadline))
        return
    shares: Floats = np.empty(0)
    slopes = np.linalg.lstsq(data.x, data.y)[0]
    while time.monotonic() < deadline:
        above = sort_top_residuals(data.y - data.x @ slopes, data.weights)[1]
        more = np.union1d(np.append(shares, tail), above[(above > 0) & (above < tail - 1e-12)])
        more = more[np.diff(more, prepend=0) > 1e-12]
        if len(more) == len(shares):
            return
        shares = more
        for slopes, bound, cuts in method(_Problem(data, l1, l2, *_chord_costs(shares, rows, tail), deadline)):
            yield slopes, bound, cuts


def _solve_scaled(solver: str, data: Data, level: float, settings: Settings) -> tuple[Floats, list[Round]]:
    """Standardise the data, run `"lp"` or `"rsqr"`, and return the best slopes and each round, in the original units.

    It stops when the gap closes or no longer shrinks, or at the limit on iterations or time.
    """
    started = time.monotonic()
    x, y = data.x - data.x[0], data.y - np.median(data.y)
    x, y = x - np.average(x, axis=0, weights=data.weights), y - np.average(y, weights=data.weights)
    sizes = np.sqrt(np.mean(x * x, axis=0))
    sizes[sizes == 0] = 1
    unit = float(np.mean(np.abs(y))) or 1.0
    scaled = Data(x / sizes, y / unit, data.weights)
    l1, l2 = settings.l1 / sizes, settings.l2 * unit / sizes**2

    def objective(b: Floats) -> float:
        return deviation(scaled.y - scaled.x @ b, data.weights, level) + l1 @ np.abs(b) + l2 @ b**2 / 2

    best: Floats = np.zeros(data.width)
    lowest, bound, rounds = objective(best), 0.0, list[Round]()
    record, record_round, patience = np.inf, 0, _PATIENCE * (data.width + 1)
    with suppress(ModelRefusedError, np.linalg.LinAlgError):
        for slopes, lower, cuts in _solver_rounds(solver, scaled, level, replace(settings, l1=l1, l2=l2)):
            if (value := objective(slopes)) < lowest:
                best, lowest = slopes, value
            bound = min(max(bound, lower), lowest)
            rounds.append(Round(time.monotonic() - started, unit * lowest, unit * bound, cuts))
            progress.report(len(rounds), 1 - bound / lowest if lowest > 0 else 0.0)
            gap = lowest - bound
            if gap < 0.99 * record:
                record, record_round = gap, len(rounds)
            is_spent = len(rounds) >= min(settings.max_iter, record_round + patience) or settings.seconds_left == 0
            if gap <= 1e-2 * settings.tol * bound + 1e-14 or is_spent:
                break
    return best * unit / sizes, rounds


def _without_wide_gaps(y: Floats) -> Floats:
    """Return the response with any value far from all others moved closer, so that HiGHS can resolve the rest.

    Such a value keeps its rank, and so the slopes stay the same, if fitted values do not reach that far.
    """
    gaps = np.diff(np.sort(y))
    if not gaps.any():
        return y
    return cap_gaps(y, max(_WIDE_GAP * np.median(gaps[gaps > 0]) * len(gaps) ** 0.5, _WIDE_SPREADS * robust_spread(y)))


def solve(solver: str, data: Data, levels: list[float], settings: Settings) -> list[Solution]:
    """Fit a superquantile regression at each level by `solver`: `"lp"` (the full LP) or `"rsqr"` (cut generation).

    The default solver verifies each answer, and improves it if needed. Raise if the problem is too large, and warn if
    `"rsqr"` is likely to take minutes and has no time limit.
    """
    rows = data.count_weighted()
    _check_size(solver, rows, int(np.ceil(rows * (1 - min(levels)))), data.width)
    seconds = sum(_rsqr_seconds(data, level, settings.max_iter) for level in levels)
    if solver == "rsqr" and settings.time_limit is None and seconds >= _LONG_SECONDS:
        message = (
            'solver="rsqr" is likely to take minutes or more on a problem of this size. Give time_limit to stop it '
            'with its own lower bound, or use solver="auto", which finds the same optimum.'
        )
        warnings.warn(message, UserWarning, stacklevel=2)
    return [_solve_level(solver, data, level, settings) for level in levels]


def _solve_level(solver: str, data: Data, level: float, settings: Settings) -> Solution:
    """Fit one level by `"lp"` or `"rsqr"`, then have the default solver verify the slopes and finish if needed."""
    live = data.row_weights > 0
    used = ~exact.superquantiles(data, [level], Settings(max_iter=1)).redundant[0] | settings.penalised
    weights, slopes, rounds = data.row_weights[live], np.zeros(data.width), list[Round]()
    rows = Data(
        data.x[live][:, used], _without_wide_gaps(data.y[live]), weights / weights.mean() if np.ptp(weights) else None
    )
    # What overflows here is refused by HiGHS or loses to slopes of zero, and the core goes on from those.
    with np.errstate(all="ignore"):
        if used.any():
            found, rounds = _solve_scaled(solver, rows, min(level, _HIGHEST_LEVEL), settings.columns(used))
            slopes[used] = found if np.isfinite(found).all() else 0

    # One pass is enough to check the slopes, but not to change them.
    start = np.append(0.0, slopes)
    own = solution = exact.superquantiles(data, [level], replace(settings, max_iter=1), start).solutions()[0]
    if not own.converged and len(rounds) < settings.max_iter:
        solution = exact.superquantiles(data, [level], settings, start).solutions()[0]
    is_own = own.objective - solution.objective <= _IMPROVEMENT * solution.objective
    if rounds and (level > _HIGHEST_LEVEL or not np.array_equal(rows.y, data.y[live])):
        # The rounds solved a problem with a capped level or response. Its objective differs by a constant only if it
        # has the same optimum.
        shift = own.objective - rounds[-1].objective if is_own and solution.converged else np.nan
        rounds = [one._replace(objective=one.objective + shift, lower_bound=one.lower_bound + shift) for one in rounds]
    elif rounds and not solution.converged and solution.objective > 0:
        own_gap = max(1 - rounds[-1].lower_bound / solution.objective, _BOUND_PRECISION)
        solution = replace(solution, gap=min(solution.gap, own_gap))
    iterations = max(len(rounds), 1) + (0 if is_own else solution.iterations)
    return replace(solution, iterations=iterations, solver=solver if is_own else "auto", rounds=tuple(rounds))
