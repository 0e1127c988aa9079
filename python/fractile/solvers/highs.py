"""The one place that talks to HiGHS."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import highspy
import numpy as np
from scipy import sparse

from fractile._types import Flags, Floats


class Program:
    """Minimise `costs . v + sum(squares * v^2) / 2` over `v >= lower`, under rows that may be added.

    The model stays alive between solves, so that each starts from the last basis.
    """

    def __init__(self, costs: Floats, lower: Floats, squares: Floats, deadline: float) -> None:
        self._deadline = deadline
        self._highs = highs = highspy.Highs()
        options = {
            "output_flag": False,
            "threads": 1,
            # Devex pricing: steepest-edge weights would be computed afresh for every batch of new rows.
            "simplex_dual_edge_weight_strategy": 1,
            "primal_feasibility_tolerance": 1e-9,
            "dual_feasibility_tolerance": 1e-9,
            "small_matrix_value": 1e-12,
            "qp_regularization_value": 1e-12,
        }
        for name, value in options.items():
            self._check(highs.setOptionValue(name, value))
        size = len(costs)
        self._check(highs.addVars(size, lower, np.full(size, np.inf)))
        self._check(highs.changeColsCost(size, np.arange(size, dtype=np.int32), costs))
        if squares.any():
            hessian = sparse.csc_array(sparse.diags_array(squares))
            kind = highspy.HessianFormat.kTriangular
            self._check(highs.passHessian(size, hessian.nnz, kind, hessian.indptr, hessian.indices, hessian.data))
        self._cancelled = cancelled = threading.Event()
        highs.cbSimplexInterrupt.subscribe(lambda event: event.interrupt(cancelled.is_set()))

    @staticmethod
    def _check(status: highspy.HighsStatus) -> None:
        if status == highspy.HighsStatus.kError:
            raise RuntimeError("HiGHS refused the model.")

    def add_rows(self, matrix: sparse.sparray, least: Floats) -> None:
        """Require `matrix @ v >= least`."""
        rows = sparse.csr_array(matrix)
        most = np.full(len(least), np.inf)
        self._check(self._highs.addRows(len(least), least, most, rows.nnz, rows.indptr, rows.indices, rows.data))

    def drop_slack_rows(self, droppable: Flags) -> Flags:
        """Remove those of these rows that the last optimum does not rest on, and say which they were."""
        # HiGHS lists a basic row `i` as the variable `-1 - i`.
        basic = np.isin(-1 - np.arange(len(droppable)), self._highs.getBasicVariables()[1])
        rows = np.flatnonzero(droppable & basic).astype(np.int32)
        self._check(self._highs.deleteRows(len(rows), rows))
        return droppable & basic

    def solve(self) -> tuple[Floats, float] | None:
        """The optimal point and value, or None when HiGHS ends without one."""
        highs = self._highs
        # HiGHS counts its limit over all the runs of one model.
        highs.setOptionValue("time_limit", highs.getRunTime() + max(0.0, self._deadline - time.monotonic()))
        # On a thread of its own, HiGHS leaves this one free to see Ctrl-C.
        with ThreadPoolExecutor(1) as thread:
            try:
                thread.submit(highs.run).result()
            except BaseException:
                self._cancelled.set()
                raise
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return None
        return np.array(highs.getSolution().col_value), highs.getObjectiveValue()
