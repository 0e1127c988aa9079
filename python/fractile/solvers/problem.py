"""The data and settings that the solvers take, and the solutions that they return."""

import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from fractile import _core
from fractile._types import Floats, Ints, Mask
from fractile.solvers.constraints import Constraints

Status = Literal["optimal", "max_iter", "time_limit", "stalled"]
STATUSES: tuple[Status, ...] = ("optimal", "max_iter", "time_limit", "stalled")
"""Why a fit ended, in the order of the core's codes."""


def first_failure(statuses: Iterable[Status]) -> Status:
    """Return the first status that is not "optimal", or "optimal" if all are, for a fit made of several."""
    return next((status for status in statuses if status != "optimal"), "optimal")


def aligned(array: Any) -> Any:
    """Return the array, copied if its memory is not aligned.

    The core needs aligned memory, which an array that came over a network may lack.
    """
    return array.copy(order="A") if isinstance(array, np.ndarray) and not array.flags.aligned else array


@dataclass(frozen=True)
class Data:
    """Checked float64 predictors, responses and weights. `bounds` splits the rows into groups, fitted separately."""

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
        """The number of columns of `x`."""
        return self.x.shape[1]

    @property
    def offsets(self) -> Ints:
        """The first row of each group, followed by the number of rows. Without `bounds` there is one group."""
        return np.array([0, len(self.y)], dtype=np.int64) if self.bounds is None else self.bounds

    @property
    def sizes(self) -> Ints:
        """The number of rows in each group."""
        return np.diff(self.offsets)

    @property
    def row_weights(self) -> Floats:
        """Each row's weight, which is one if there are no weights."""
        return np.ones(len(self.y)) if self.weights is None else self.weights

    def count_weighted(self) -> int:
        """Return the number of rows whose weight is not zero."""
        return len(self.y) if self.weights is None else int(np.count_nonzero(self.weights))

    def checksum(self) -> list[int]:
        """Return checksums of the arrays, which may be the caller's own, to tell later whether they have changed."""
        arrays = (self.y, self.weights, self._borrowed_columns())
        return [_core.checksum(array.ravel(order="K")) for array in arrays if array is not None]

    def _borrowed_columns(self) -> Floats:
        """Return the columns that may share memory with the caller's array."""
        return self.x

    def per_row(self, values: Any) -> Any:
        """Return each group's entry of `values`, repeated for each of its rows."""
        return np.repeat(values, self.sizes, axis=0)

    @cached_property
    def masses(self) -> Floats:
        """Each group's total weight."""
        return np.add.reduceat(self.row_weights, self.offsets[:-1])

    def total(self, values: Floats | Mask) -> Floats:
        """Return each group's weighted sum of `values`, which has a value or a row of values for each row."""
        weighted = values if self.weights is None else (values.T * self.weights).T
        return np.add.reduceat(weighted, self.offsets[:-1], dtype=np.float64)

    def mean(self, values: Floats | Mask) -> Floats:
        """Return each group's weighted mean of `values`, which has a value or a row of values for each row."""
        return (self.total(values).T / self.masses).T

    def deviations(self) -> Floats:
        """Return the weighted standard deviation of each group's responses."""
        return np.sqrt(self.mean((self.y - self.per_row(self.mean(self.y))) ** 2))

    def extremes(self, values: Floats) -> tuple[Floats, Floats]:
        """Return each group's minimum and maximum of `values`, including rows whose weight is zero."""
        return np.minimum.reduceat(values, self.offsets[:-1]), np.maximum.reduceat(values, self.offsets[:-1])

    def linear(self, coefs: Floats) -> Floats:
        """Return each row's linear predictor. `coefs` has a row of the intercept and slopes for each group."""
        if len(coefs) == 1:
            return coefs[0, 0] + self.x @ coefs[0, 1:]
        return _core.linear(self.x, np.ascontiguousarray(coefs), self.offsets)

    def grams(self) -> Floats:
        """Return each group's weighted Gram matrix of `[1, x, y]`."""
        return _core.grams(self.x, self.y, self.weights, self.offsets)

    def condensed(self) -> "Data":
        """Return a few rows with the same weighted means and covariances, and so with the same least-squares fits.

        They lie in pairs around the mean, along the rows of the triangle of a QR factorisation.
        """
        size, heaviest = self.width + 1, int(np.argmax(self.row_weights))
        if len(self.y) <= 2 * size:
            return self
        centre = np.append(self.x[heaviest], self.y[heaviest])
        triangle = _core.triangle(self.x, self.y, self.weights, (centre[:-1].tolist(), centre[-1]))
        mean, steps = centre + triangle[0, 1:] / triangle[0, 0], np.sqrt(size) * triangle[1:, 1:] / triangle[0, 0]
        rows = np.vstack([mean + steps, mean - steps])
        return Data(rows[:, :-1].copy(), rows[:, -1].copy())

    def tails(self, values: Floats, levels: Floats | list[float]) -> tuple[Floats, Floats]:
        """Return each group's weighted quantiles and superquantiles of `values`, both of shape (group, level)."""
        return _core.tails(values, self.weights, self.offsets, list(levels))

    def columns(self, keep: Mask | Ints) -> Self:
        """Return the data with only the columns of `x` that `keep` selects."""
        return replace(self, x=np.ascontiguousarray(self.x[:, keep]))

    def rows(self, positions: Ints) -> Self:
        """Return the rows at these positions, of data that have one group. Dense ones are in C order."""
        weights = None if self.weights is None else self.weights[positions]
        x = np.ascontiguousarray(self.x[positions]) if isinstance(self.x, np.ndarray) else self.x[positions]
        return replace(self, x=x, y=self.y[positions], weights=weights)

    def without_columns(self) -> "Data":
        """Return the same responses, weights and groups with no columns, for a fit of the intercept alone."""
        return Data(np.empty((len(self.y), 0)), self.y, self.weights, self.bounds)

    def rows_of(self, groups: Mask) -> Mask | slice:
        """Return an index of the rows of the marked groups: a slice if they are adjacent, or else a mask."""
        chosen = np.flatnonzero(groups)
        if len(chosen) and chosen[-1] - chosen[0] < len(chosen):
            return slice(self.offsets[chosen[0]], self.offsets[chosen[-1] + 1])
        return np.repeat(groups, self.sizes)

    def groups(self, keep: Mask) -> Self:
        """Return the data of only the groups that `keep` marks."""
        if keep.all():
            return self
        rows = self.rows_of(keep)
        weights = None if self.weights is None else self.weights[rows]
        bounds = np.concatenate([[0], np.cumsum(self.sizes[keep])])
        return replace(self, x=self.x[rows], y=self.y[rows], weights=weights, bounds=bounds)


@dataclass(frozen=True)
class Settings:
    """The penalty `l1 * sum|b| + l2 / 2 * sum b^2`, by column or for all, any constraints, and when to stop."""

    l1: Floats | float = 0.0
    l2: Floats | float = 0.0
    tol: float = 1e-9
    max_iter: int = 50_000
    time_limit: float | None = None
    deadline: float = np.inf
    """The time, by `time.monotonic`, at which the time limit ends. It is infinite until `started` sets it."""
    constraints: Constraints | None = None
    lasso_factors: tuple[float, ...] = ()
    """Falling factors on `l1`, of at least one. If there are any, the results have a group of rough fits for each."""

    def started(self) -> Self:
        """Return the settings with the time limit running from now, unless it is running already.

        All work that uses the result shares that limit.
        """
        if self.time_limit is None:
            return self
        return replace(self, deadline=min(self.deadline, time.monotonic() + self.time_limit))

    @property
    def seconds_left(self) -> float | None:
        """The seconds until the deadline, the whole limit if it has not started, or None if there is no limit."""
        return self.time_limit if self.deadline == np.inf else max(0.0, self.deadline - time.monotonic())

    @property
    def penalised(self) -> bool:
        """Whether any column has a lasso or ridge penalty."""
        return bool(np.count_nonzero(self.l1) or np.count_nonzero(self.l2))

    @property
    def allows_constant(self) -> bool:
        """Whether the fit without slopes meets the constraints."""
        return self.constraints is None or self.constraints.allow_zero

    def penalty(self, slopes: Floats) -> float:
        """Return the lasso plus ridge penalty of these slopes."""
        return float(np.sum(self.l1 * np.abs(slopes) + self.l2 * slopes**2 / 2))

    def along_path(self) -> list[Self]:
        """Return the settings of an ordinary fit for each of the `lasso_factors`, or these alone if there are none."""
        return [replace(self, l1=factor * self.l1, lasso_factors=()) for factor in self.lasso_factors] or [self]

    def weighted(self, factors: Floats) -> Self:
        """Return the settings with each column's penalties multiplied by its factor."""
        return replace(self, l1=self.l1 * factors, l2=self.l2 * factors)

    def columns(self, keep: Mask) -> Self:
        """Return the settings with the penalties and constraints of only the columns that `keep` marks."""
        l1, l2 = (np.broadcast_to(penalty, len(keep))[keep] for penalty in (self.l1, self.l2))
        return replace(self, l1=l1, l2=l2, constraints=self.constraints and self.constraints.columns(keep))


class Round(NamedTuple):
    """The progress of a constraint-generation solver after one linear program."""

    seconds: float
    objective: float
    """The objective of the best slopes so far."""
    lower_bound: float
    cuts: int
    """The number of constraints in the program."""


@dataclass(frozen=True)
class Solution:
    """The result of one fit. `coef` is the intercept and then the slopes; the objective and gap are NaN if unknown."""

    coef: Floats
    iterations: int
    status: Status
    objective: float = np.nan
    gap: float = np.nan
    redundant: Ints = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    nearly_redundant: Ints = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    first_step: "Solution | None" = None
    """For a shortfall fit, the quantile fit of its first step."""
    solver: str = "auto"
    """The solver that reached these coefficients."""
    rounds: tuple[Round, ...] = ()
    is_held_at_nodes: bool = False
    """For a mixed-quantile fit, whether a constraint binds at one of its nodes and not at their mean."""

    @property
    def converged(self) -> bool:
        return self.status == "optimal"

    def no_worse_than(self, constant: "Solution") -> Self:
        """Return this fit, with the coefficients and objective of the intercept-only fit `constant` if it is better.

        The slopes are then zero, the status is kept, and the gap is recomputed from this fit's lower bound.
        """
        if not constant.objective < self.objective:
            return self
        lower_bound, coef = self.objective * (1 - self.gap), np.pad(constant.coef, (0, len(self.coef) - 1))
        gap = max(0.0, 1 - lower_bound / constant.objective) if constant.objective > 0 else 0.0
        return replace(self, coef=coef, objective=constant.objective, gap=gap)


@dataclass(frozen=True)
class Fits:
    """The core's results as arrays by group and fit. `coefs` has a last axis of the intercept and slopes."""

    coefs: Floats
    objectives: Floats
    gaps: Floats
    passes: np.typing.NDArray[np.uintp]
    statuses: np.typing.NDArray[np.uint8]
    """Why each fit ended, as a position in `STATUSES`."""
    redundant: Mask
    nearly_redundant: Mask

    @property
    def converged(self) -> Mask:
        """Marks the fits that ended as optimal, by group and fit."""
        return self.statuses == STATUSES.index("optimal")

    def solutions(self) -> list[Solution]:
        """Return the fits of each group in turn, as one `Solution` each."""
        solutions = []
        for group, coefs in enumerate(self.coefs):
            columns = np.flatnonzero(self.redundant[group]), np.flatnonzero(self.nearly_redundant[group])
            figures = (array[group].tolist() for array in (self.passes, self.statuses, self.objectives, self.gaps))
            solutions += [
                Solution(coef, passes, STATUSES[status], objective, gap, *columns)
                for coef, passes, status, objective, gap in zip(coefs, *figures, strict=True)
            ]
        return solutions

    @classmethod
    def stacked(cls, parts: Sequence[Self]) -> Self:
        """Return the groups of all these results, one after another."""
        return cls(**{name: np.concatenate([vars(part)[name] for part in parts]) for name in vars(parts[0])})
