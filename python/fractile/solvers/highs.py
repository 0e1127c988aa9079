"""The one place that talks to HiGHS."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import highspy
import numpy as np
from scipy import sparse

from fractile._types import Floats, Mask

# Each round of refinement magnifies what the last one left by this much: less than HiGHS' nine digits, for safety.
_ZOOM = 1e6
# What is left after this many is below rounding error.
_REFINEMENTS = 2
# A magnified cost or bound beyond this is out of reach, and HiGHS copes badly with its true size.
_FAR = 1e9
# A basis that has served many solves may have become too nearly singular to go on from. So the dual simplex method
# starts again without it, and then the primal one does.
_DUAL, _PRIMAL = 1, 4
_STRATEGIES = (_DUAL, _DUAL, _PRIMAL)


class Refused(RuntimeError):
    """HiGHS would not take the model, whose numbers are too large."""


def _check(status: highspy.HighsStatus) -> None:
    if status == highspy.HighsStatus.kError:
        raise Refused("HiGHS refused the model.")


def _with_options(**options: object) -> highspy.Highs:
    highs = highspy.Highs()
    for name, value in {"output_flag": False, "threads": 1, **options}.items():
        _check(highs.setOptionValue(name, value))
    return highs


def _run(highs: highspy.Highs, cancelled: threading.Event) -> None:
    """On a thread of its own, HiGHS leaves this one free to see Ctrl-C."""
    with ThreadPoolExecutor(1) as thread:
        try:
            thread.submit(highs.run).result()
        except BaseException:
            cancelled.set()
            raise


class Program:
    """Minimise `costs . v` over `lower <= v <= upper`, under rows that may be added.

    The model stays alive between solves, so that each starts from the last basis.
    """

    def __init__(self, costs: Floats, lower: Floats, upper: Floats, deadline: float) -> None:
        self._deadline = deadline
        self._highs = highs = _with_options(
            # Presolve finds nothing in these programs, can take minutes, and does not watch the time limit.
            presolve="off",
            # Devex pricing: steepest-edge weights would be computed afresh for every batch of new rows.
            simplex_dual_edge_weight_strategy=1,
            primal_feasibility_tolerance=1e-9,
            dual_feasibility_tolerance=1e-9,
            small_matrix_value=1e-12,
        )
        self._columns = np.arange(len(costs), dtype=np.int32)
        _check(highs.addVars(len(costs), lower, upper))
        _check(highs.changeColsCost(len(costs), self._columns, costs))
        self._cancelled = cancelled = threading.Event()
        highs.cbSimplexInterrupt.subscribe(lambda event: event.interrupt(cancelled.is_set()))

    def add_rows(self, matrix: sparse.sparray, least: Floats, most: Floats | None = None) -> None:
        """Require `least <= matrix @ v <= most`."""
        rows = sparse.csr_array(matrix)
        most = np.full(len(least), np.inf) if most is None else most
        _check(self._highs.addRows(len(least), least, most, rows.nnz, rows.indptr, rows.indices, rows.data))

    def drop_slack_rows(self, droppable: Mask) -> Mask:
        """Remove those of these rows that the last optimum does not rest on, and say which they were."""
        # HiGHS lists a basic row `i` as the variable `-1 - i`.
        basic = np.isin(-1 - np.arange(len(droppable)), self._highs.getBasicVariables()[1])
        rows = np.flatnonzero(droppable & basic).astype(np.int32)
        _check(self._highs.deleteRows(len(rows), rows))
        return droppable & basic

    def change(self, costs: Floats, lower: Floats, upper: Floats, targets: Floats) -> None:
        """Keep the matrix and the basis, with new costs and bounds, and each row equal to its target."""
        _check(self._highs.changeColsCost(len(costs), self._columns, costs))
        _check(self._highs.changeColsBounds(len(costs), self._columns, lower, upper))
        for row, target in enumerate(targets):
            _check(self._highs.changeRowBounds(row, target, target))

    def solve(self) -> "Optimum | None":
        """None when HiGHS ends without an optimum."""
        highs = self._highs
        # Far more pivots than a solve needs, but it ends one that cycles.
        highs.setOptionValue("simplex_iteration_limit", 1000 + 20 * (highs.getNumRow() + highs.getNumCol()))
        for strategy in _STRATEGIES:
            # HiGHS counts its limit over all the runs of one model.
            highs.setOptionValue("time_limit", highs.getRunTime() + max(0.0, self._deadline - time.monotonic()))
            highs.setOptionValue("simplex_strategy", strategy)
            _run(highs, self._cancelled)
            if highs.getModelStatus() == highspy.HighsModelStatus.kOptimal:
                solution = highs.getSolution()
                return Optimum(np.array(solution.col_value), np.array(solution.row_dual), highs.getObjectiveValue())
            if time.monotonic() >= self._deadline:
                break
            highs.clearSolver()
        return None

    @property
    def row_count(self) -> int:
        return int(self._highs.getNumRow())


@dataclass(frozen=True)
class Optimum:
    values: Floats
    duals: Floats
    """One for each row."""
    objective: float


def solve_equalities(
    costs: Floats, matrix: sparse.sparray, targets: Floats, upper: Floats, deadline: float
) -> Optimum | None:
    """Minimise `costs . v` with `matrix @ v = targets` and `0 <= v <= upper`, to rounding error.

    HiGHS stops at nine digits, so the rest is found by Gleixner, Steffy and Wolter's iterative
    refinement: the same program, shifted to the last solution and magnified.
    """
    values, duals, best = np.zeros(len(costs)), np.zeros(len(targets)), None
    primal_zoom, dual_zoom = 1 / (float(np.abs(targets).max()) or 1.0), 1.0
    try:
        program = Program(costs, values, upper, deadline)
        program.add_rows(matrix, targets, targets)
        for _ in range(1 + _REFINEMENTS):
            reduced = np.clip(dual_zoom * (costs - matrix.T @ duals), -_FAR, _FAR)
            below, above = (np.clip(primal_zoom * room, -_FAR, _FAR) for room in (-values, upper - values))
            program.change(reduced, below, above, primal_zoom * (targets - matrix @ values))
            if (correction := program.solve()) is None:
                break
            values, duals = values + correction.values / primal_zoom, duals + correction.duals / dual_zoom
            best = Optimum(values, duals, float(costs @ values))
            primal_zoom, dual_zoom = _ZOOM * primal_zoom, _ZOOM * dual_zoom
    except Refused:
        pass
    return best


@dataclass(frozen=True)
class IntegerSolution:
    values: Floats | None
    """The best that was found, if any."""
    bound: float
    """No solution costs less."""


def solve_integers(
    costs: Floats, matrix: sparse.sparray, targets: Floats, is_whole: Mask, gap: float, most_nodes: int
) -> IntegerSolution:
    """Minimise `costs . v` with `matrix @ v = targets` and `0 <= v <= 1`, to within an absolute `gap`."""
    highs = _with_options(mip_rel_gap=0.0, mip_abs_gap=gap, mip_max_nodes=most_nodes, mip_feasibility_tolerance=1e-9)
    rows, columns, cancelled = sparse.csr_array(matrix), np.arange(len(costs), dtype=np.int32), threading.Event()
    _check(highs.addVars(len(costs), np.zeros(len(costs)), np.ones(len(costs))))
    _check(highs.changeColsCost(len(costs), columns, costs))
    _check(highs.changeColsIntegrality(len(costs), columns, is_whole.astype(np.uint8)))
    _check(highs.addRows(len(targets), targets, targets, rows.nnz, rows.indptr, rows.indices, rows.data))
    highs.cbMipInterrupt.subscribe(lambda event: event.interrupt(cancelled.is_set()))
    _run(highs, cancelled)
    info = highs.getInfo()
    if info.primal_solution_status != highspy.kSolutionStatusFeasible:
        return IntegerSolution(None, -np.inf)
    values = np.array(highs.getSolution().col_value)
    return IntegerSolution(np.where(is_whole, values.round(), values), info.mip_dual_bound)
