"""The interface to the HiGHS solver for linear and mixed-integer programs. No other module imports it."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import highspy
import numpy as np
from scipy import sparse

from fractile._types import Floats, Mask

# Each round of refinement magnifies the remaining error by this much: less than HiGHS' nine digits, for safety.
_REFINEMENT_SCALE = 1e6
# After this many rounds of refinement, the remaining error is below rounding error.
_REFINEMENTS = 2
# Magnified costs and bounds are clipped to this. A larger one has no effect on the solution, and HiGHS copes badly with
# its true size.
_MAX_MAGNITUDE = 1e9
# A basis that has served many solves may have become too nearly singular to go on from. So the dual simplex method
# starts again without it, and then the primal one does.
_DUAL, _PRIMAL = 1, 4
_STRATEGIES = (_DUAL, _DUAL, _PRIMAL)


class ModelRefusedError(RuntimeError):
    """Raised when HiGHS rejects a model, as it does if the numbers are too large."""


def _raise_on_error(status: highspy.HighsStatus) -> None:
    """Raise `ModelRefusedError` if a call to HiGHS returned an error."""
    if status == highspy.HighsStatus.kError:
        raise ModelRefusedError("HiGHS refused the model.")


def _new_highs(**options: object) -> highspy.Highs:
    """Return a silent, single-threaded HiGHS instance with these further options."""
    highs = highspy.Highs()
    for name, value in {"output_flag": False, "threads": 1, **options}.items():
        _raise_on_error(highs.setOptionValue(name, value))
    return highs


def _run_interruptibly(highs: highspy.Highs, cancelled: threading.Event) -> None:
    """Run HiGHS on its own thread, so that this one can see Ctrl-C and set `cancelled`."""
    with ThreadPoolExecutor(1) as thread:
        try:
            thread.submit(highs.run).result()
        except BaseException:
            cancelled.set()
            raise


class Program:
    """The linear program to minimise `costs . v` over `lower <= v <= upper`, under constraints that may be added.

    The model stays alive between solves, so that each starts from the last basis.
    """

    def __init__(self, costs: Floats, lower: Floats, upper: Floats, deadline: float) -> None:
        """Create the program without constraints. Solves stop at `deadline`, a time by `time.monotonic`."""
        self._deadline = deadline
        self._highs = highs = _new_highs(
            # Presolve finds nothing in these programs, can take minutes, and does not watch the time limit.
            presolve="off",
            # Devex pricing: steepest-edge weights would be computed afresh for every batch of new rows.
            simplex_dual_edge_weight_strategy=1,
            primal_feasibility_tolerance=1e-9,
            dual_feasibility_tolerance=1e-9,
            small_matrix_value=1e-12,
        )
        self._columns = np.arange(len(costs), dtype=np.int32)
        _raise_on_error(highs.addVars(len(costs), lower, upper))
        _raise_on_error(highs.changeColsCost(len(costs), self._columns, costs))
        self._cancelled = cancelled = threading.Event()
        highs.cbSimplexInterrupt.subscribe(lambda event: event.interrupt(cancelled.is_set()))

    def add_rows(self, matrix: sparse.sparray, least: Floats, most: Floats | None = None) -> None:
        """Require `least <= matrix @ v <= most`."""
        rows = sparse.csr_array(matrix)
        most = np.full(len(least), np.inf) if most is None else most
        _raise_on_error(self._highs.addRows(len(least), least, most, rows.nnz, rows.indptr, rows.indices, rows.data))

    def drop_slack_rows(self, droppable: Mask) -> Mask:
        """Delete the `droppable` constraints whose slack is basic at the last optimum, and return a mask of those."""
        # HiGHS lists a basic row `i` as the variable `-1 - i`.
        basic = np.isin(-1 - np.arange(len(droppable)), self._highs.getBasicVariables()[1])
        rows = np.flatnonzero(droppable & basic).astype(np.int32)
        _raise_on_error(self._highs.deleteRows(len(rows), rows))
        return droppable & basic

    def change(self, costs: Floats, lower: Floats, upper: Floats, targets: Floats) -> None:
        """Set new costs and bounds, and require each row to equal its target. The matrix and the basis are kept."""
        _raise_on_error(self._highs.changeColsCost(len(costs), self._columns, costs))
        _raise_on_error(self._highs.changeColsBounds(len(costs), self._columns, lower, upper))
        for row, target in enumerate(targets):
            _raise_on_error(self._highs.changeRowBounds(row, target, target))

    def solve(self) -> "Optimum | None":
        """Solve by the simplex method, and return the optimum, or None if HiGHS ends without one."""
        highs = self._highs
        # Far more pivots than a solve needs, but it ends one that cycles.
        highs.setOptionValue("simplex_iteration_limit", 1000 + 20 * (highs.getNumRow() + highs.getNumCol()))
        for strategy in _STRATEGIES:
            # HiGHS counts its limit over all the runs of one model.
            highs.setOptionValue("time_limit", highs.getRunTime() + max(0.0, self._deadline - time.monotonic()))
            highs.setOptionValue("simplex_strategy", strategy)
            _run_interruptibly(highs, self._cancelled)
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
    """The optimal variables, dual values and objective of a linear program."""

    values: Floats
    duals: Floats
    """The dual value of each constraint."""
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
            reduced = np.clip(dual_zoom * (costs - matrix.T @ duals), -_MAX_MAGNITUDE, _MAX_MAGNITUDE)
            below, above = (
                np.clip(primal_zoom * room, -_MAX_MAGNITUDE, _MAX_MAGNITUDE) for room in (-values, upper - values)
            )
            program.change(reduced, below, above, primal_zoom * (targets - matrix @ values))
            if (correction := program.solve()) is None:
                break
            values, duals = values + correction.values / primal_zoom, duals + correction.duals / dual_zoom
            best = Optimum(values, duals, float(costs @ values))
            primal_zoom, dual_zoom = _REFINEMENT_SCALE * primal_zoom, _REFINEMENT_SCALE * dual_zoom
    except ModelRefusedError:
        pass
    return best


@dataclass(frozen=True)
class IntegerSolution:
    """The best solution found for a mixed-integer program, and a lower bound on its optimum."""

    values: Floats | None
    """The variables of the best feasible solution, or None if none was found."""
    bound: float
    """A lower bound on the cost of any solution."""


def solve_integers(
    costs: Floats, matrix: sparse.sparray, targets: Floats, is_whole: Mask, gap: float, most_nodes: int
) -> IntegerSolution:
    """Minimise `costs . v` with `matrix @ v = targets` and `0 <= v <= 1`, to within an absolute `gap`.

    The variables that `is_whole` marks must be 0 or 1. Branch and bound stops after `most_nodes` nodes.
    """
    highs = _new_highs(mip_rel_gap=0.0, mip_abs_gap=gap, mip_max_nodes=most_nodes, mip_feasibility_tolerance=1e-9)
    rows, columns, cancelled = sparse.csr_array(matrix), np.arange(len(costs), dtype=np.int32), threading.Event()
    _raise_on_error(highs.addVars(len(costs), np.zeros(len(costs)), np.ones(len(costs))))
    _raise_on_error(highs.changeColsCost(len(costs), columns, costs))
    _raise_on_error(highs.changeColsIntegrality(len(costs), columns, is_whole.astype(np.uint8)))
    _raise_on_error(highs.addRows(len(targets), targets, targets, rows.nnz, rows.indptr, rows.indices, rows.data))
    highs.cbMipInterrupt.subscribe(lambda event: event.interrupt(cancelled.is_set()))
    _run_interruptibly(highs, cancelled)
    info = highs.getInfo()
    if info.primal_solution_status != highspy.kSolutionStatusFeasible:
        return IntegerSolution(None, -np.inf)
    values = np.array(highs.getSolution().col_value)
    return IntegerSolution(np.where(is_whole, values.round(), values), info.mip_dual_bound)
