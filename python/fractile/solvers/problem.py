"""What the solvers take and return."""

import time
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from fractile import _core
from fractile._types import Floats, Ints, Mask

Status = Literal["optimal", "max_iter", "time_limit", "stalled"]
STATUSES: tuple[Status, ...] = ("optimal", "max_iter", "time_limit", "stalled")
"""Why a fit ended, in the order of the core's codes."""


def first_failure(statuses: Iterable[Status]) -> Status:
    """The status of a fit that is made of several."""
    return next((status for status in statuses if status != "optimal"), "optimal")


def aligned(array: Any) -> Any:
    """The core needs aligned memory, which an array that came over a network may lack."""
    return array.copy(order="A") if isinstance(array, np.ndarray) and not array.flags.aligned else array


@dataclass(frozen=True)
class Data:
    """Checked float64 rows. `bounds` splits them into groups that are fitted separately."""

    x: Floats
    y: Floats
    weights: Floats | None = None
    bounds: Ints | None = None

    def __post_init__(self) -> None:
        for name in ("x", "y", "weights", "bounds"):
            object.__setattr__(self, name, aligned(getattr(self, name)))
        if len(self.sizes) > 1:  # The core takes a group as one slice of memory.
            object.__setattr__(self, "x", np.ascontiguousarray(self.x))

    def __reduce__(self) -> tuple[Any, ...]:
        return Data, (self.x, self.y, self.weights, self.bounds)

    @property
    def width(self) -> int:
        return self.x.shape[1]

    @property
    def offsets(self) -> Ints:
        return np.array([0, len(self.y)], dtype=np.int64) if self.bounds is None else self.bounds

    @property
    def sizes(self) -> Ints:
        return np.diff(self.offsets)

    @property
    def row_weights(self) -> Floats:
        return np.ones(len(self.y)) if self.weights is None else self.weights

    def count_weighted(self) -> int:
        """The number of rows whose weight is not zero."""
        return len(self.y) if self.weights is None else int(np.count_nonzero(self.weights))

    def checksum(self) -> list[int]:
        """The arrays are the caller's own, and this tells whether they have changed."""
        arrays = (self.y, self.weights, self._borrowed_columns())
        return [_core.checksum(array.ravel(order="K")) for array in arrays if array is not None]

    def _borrowed_columns(self) -> Floats:
        return self.x

    def per_row(self, values: Any) -> Any:
        """One value for each group, repeated over its rows."""
        return np.repeat(values, self.sizes, axis=0)

    @cached_property
    def masses(self) -> Floats:
        """Each group's total weight."""
        return np.add.reduceat(self.row_weights, self.offsets[:-1])

    def total(self, values: Floats | Mask) -> Floats:
        """Each group's weighted sum of a value, or of a row of values, for each row."""
        weighted = values if self.weights is None else (values.T * self.weights).T
        return np.add.reduceat(weighted, self.offsets[:-1], dtype=np.float64)

    def mean(self, values: Floats | Mask) -> Floats:
        return (self.total(values).T / self.masses).T

    def extremes(self, values: Floats) -> tuple[Floats, Floats]:
        """Each group's least and greatest value, among all its rows."""
        return np.minimum.reduceat(values, self.offsets[:-1]), np.maximum.reduceat(values, self.offsets[:-1])

    def linear(self, coefs: Floats) -> Floats:
        """Each row's value under its group's intercept and slopes."""
        if len(coefs) == 1:
            return coefs[0, 0] + self.x @ coefs[0, 1:]
        return _core.linear(self.x, np.ascontiguousarray(coefs), self.offsets)

    def grams(self) -> Floats:
        """Each group's weighted Gram matrix of `[1, x, y]`."""
        return _core.grams(self.x, self.y, self.weights, self.offsets)

    def tails(self, values: Floats, levels: Floats | list[float]) -> tuple[Floats, Floats]:
        """Each group's quantiles and superquantiles of a value for each row."""
        return _core.tails(values, self.weights, self.offsets, list(levels))

    def columns(self, keep: Mask | Ints) -> Self:
        return replace(self, x=np.ascontiguousarray(self.x[:, keep]))

    def without_columns(self) -> "Data":
        return Data(np.empty((len(self.y), 0)), self.y, self.weights, self.bounds)

    def rows_of(self, groups: Mask) -> Mask | slice:
        chosen = np.flatnonzero(groups)
        if len(chosen) and chosen[-1] - chosen[0] < len(chosen):
            return slice(self.offsets[chosen[0]], self.offsets[chosen[-1] + 1])
        return np.repeat(groups, self.sizes)

    def groups(self, keep: Mask) -> Self:
        if keep.all():
            return self
        rows = self.rows_of(keep)
        weights = None if self.weights is None else self.weights[rows]
        bounds = np.concatenate([[0], np.cumsum(self.sizes[keep])])
        return replace(self, x=self.x[rows], y=self.y[rows], weights=weights, bounds=bounds)


@dataclass(frozen=True)
class Settings:
    """The penalty `l1 * sum|b| + l2 / 2 * sum b^2`, by column or for all, and when to stop."""

    l1: Floats | float = 0.0
    l2: Floats | float = 0.0
    tol: float = 1e-9
    max_iter: int = 50_000
    time_limit: float | None = None
    deadline: float = np.inf
    """When the time limit ends, by `time.monotonic`, once it has `started`."""

    def started(self) -> Self:
        """With the time limit running from now, unless it is already. All work under the result shares that limit."""
        if self.time_limit is None:
            return self
        return replace(self, deadline=min(self.deadline, time.monotonic() + self.time_limit))

    @property
    def seconds_left(self) -> float | None:
        return self.time_limit if self.deadline == np.inf else max(0.0, self.deadline - time.monotonic())

    @property
    def penalised(self) -> bool:
        return bool(np.count_nonzero(self.l1) or np.count_nonzero(self.l2))

    def penalty(self, slopes: Floats) -> float:
        return float(np.sum(self.l1 * np.abs(slopes) + self.l2 * slopes**2 / 2))

    def columns(self, keep: Mask) -> Self:
        l1, l2 = (np.broadcast_to(penalty, len(keep))[keep] for penalty in (self.l1, self.l2))
        return replace(self, l1=l1, l2=l2)


class Round(NamedTuple):
    """Where a solver that adds constraints stood after one linear program."""

    seconds: float
    objective: float
    """That of the best slopes so far."""
    lower_bound: float
    cuts: int
    """The constraints that the program had."""


@dataclass(frozen=True)
class Solution:
    """One fit. `coef` is the intercept and then the slopes; the objective and gap are NaN if it has none."""

    coef: Floats
    iterations: int
    status: Status
    objective: float = np.nan
    gap: float = np.nan
    redundant: Ints = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    nearly_redundant: Ints = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    first_step: "Solution | None" = None
    """The quantile fit that a shortfall fit rests on."""
    solver: str = "auto"
    """The solver that reached these coefficients."""
    rounds: tuple[Round, ...] = ()

    @property
    def converged(self) -> bool:
        return self.status == "optimal"

    def no_worse_than(self, constant: "Solution") -> Self:
        """This fit, or the fit without slopes if that has the lower objective. The lower bound holds for either."""
        if not constant.objective < self.objective:
            return self
        lower_bound, coef = self.objective * (1 - self.gap), np.pad(constant.coef, (0, len(self.coef) - 1))
        gap = max(0.0, 1 - lower_bound / constant.objective) if constant.objective > 0 else 0.0
        return replace(self, coef=coef, objective=constant.objective, gap=gap)


@dataclass(frozen=True)
class Fits:
    """Results by group and fit; `coefs` has a last axis of the intercept and slopes."""

    coefs: Floats
    objectives: Floats
    gaps: Floats
    passes: np.typing.NDArray[np.uintp]
    statuses: np.typing.NDArray[np.uint8]
    """Positions in `STATUSES`."""
    redundant: Mask
    nearly_redundant: Mask

    @property
    def converged(self) -> Mask:
        return self.statuses == STATUSES.index("optimal")

    def solutions(self) -> list[Solution]:
        """The fits of the first group."""
        columns = np.flatnonzero(self.redundant[0]), np.flatnonzero(self.nearly_redundant[0])
        fits = zip(self.coefs[0], self.passes[0], self.statuses[0], self.objectives[0], self.gaps[0], strict=True)
        return [
            Solution(coef, int(passes), STATUSES[status], float(objective), float(gap), *columns)
            for coef, passes, status, objective, gap in fits
        ]
