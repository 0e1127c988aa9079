"""The description of a convex fit that is passed to the Rust core, for any kind of table."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fractile._types import Floats
from fractile.solvers import progress
from fractile.solvers.problem import Settings

Nodes = Sequence[tuple[float, float]]
"""The levels of a mixed-quantile fit, each with its weight."""


def _linear_solver(*program: Any) -> tuple[Floats, Floats] | None:
    """Solve one of the core's linear programs with HiGHS. The arguments and result are those of `kinks.minimise`."""
    # Few fits need HiGHS, so it is loaded only when one does.
    from fractile.solvers import kinks

    return kinks.minimise(*program)


@dataclass(frozen=True)
class Task:
    """The losses to minimise, one after another, with the penalty of each column and the limits of the search."""

    l1: Sequence[float]
    l2: Sequence[float]
    tol: float
    max_iter: int
    settings: Settings
    superquantile_levels: Sequence[float] = ()
    nodes: Sequence[Nodes] = ()
    least_squares: bool = False
    """Whether to minimise half the mean squared residual, which only a sparse table can ask for."""
    shared: Sequence[bool] = ()
    """For each column, whether all the nodes of a loss have its slope in common."""
    start: Sequence[float] | None = None
    """An intercept and slopes that are thought to be nearly optimal, which the core proves optimal or else improves."""
    in_turn: bool = False
    """Whether each group shares most of its rows with the one before, and should start from that one's answer."""
    linear_solver: Callable[..., tuple[Floats, Floats] | None] = _linear_solver
    """Solves the linear programs of the slow fallback (the "sure route"), which a fit takes if the others stall."""
    report: progress.Listener = progress.report
    surely: bool = False
    """Whether to use only the slow fallback, in order to test it."""

    @classmethod
    def of(cls, settings: Settings, width: int, **losses: Any) -> Self:
        """Return the task for a table of `width` columns. The keywords are the fields that `settings` does not give."""
        l1, l2 = (np.full(width, penalty, dtype=float).tolist() for penalty in (settings.l1, settings.l2))
        return cls(l1, l2, settings.tol, settings.max_iter, settings, **losses)

    def along_path(self) -> list[Self]:
        """Return a task of ordinary fits for each penalty of this one's path."""
        steps = self.settings.along_path()
        return [replace(self, l1=np.full(len(self.l1), one.l1).tolist(), settings=one) for one in steps]

    @property
    def lasso_factors(self) -> Sequence[float]:
        """The factors on the lasso along a path of fits, or none for an ordinary fit."""
        return self.settings.lasso_factors

    @property
    def constraints(self) -> list[tuple[list[int], list[float], float, float]]:
        """Each constraint's columns, their factors, and its lower and upper limit."""
        return [] if self.settings.constraints is None else self.settings.constraints.for_core()

    @property
    def feasible(self) -> list[float]:
        """Slopes that meet the constraints, or an empty list if there are no constraints."""
        return [] if self.settings.constraints is None else self.settings.constraints.feasible.tolist()

    @property
    def time_limit(self) -> float | None:
        """The seconds that are left for the fit, or None if there is no limit."""
        return self.settings.seconds_left
