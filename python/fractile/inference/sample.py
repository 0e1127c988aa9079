"""The training rows of a fit, and whether their weights are frequencies or sampling weights."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from fractile import _core
from fractile._types import Floats, Ints
from fractile.solvers.problem import Data
from fractile.solvers.sparse import SparseTable

_PROBE_ROWS = 1000


@dataclass(frozen=True)
class Arrays:
    """The columns `[1, dense - centre, sparse]` and the row weights, in the form that the Rust core reads."""

    dense: Floats
    centre: Floats
    sparse: tuple[Ints, Any, Floats, int] | None
    weights: Floats


@dataclass(frozen=True)
class Sample:
    """The training rows of positive weight. Sampling weights have a mean of one, and weights of all ones are None."""

    data: Data
    are_counts: bool
    """Whether each weight is a number of copies of its row. If not, each row is one observation."""

    @classmethod
    def of(cls, data: Data, *, are_counts: bool) -> Self:
        """Return the rows of `data` that have positive weight, with sampling weights scaled to a mean of one."""
        if data.weights is None:
            return cls(data, are_counts=True)
        if not (has_weight := data.weights > 0).all():
            data = replace(data, x=data.x[has_weight], y=data.y[has_weight], weights=data.weights[has_weight])
        weights = data.row_weights
        if not are_counts:
            weights = weights / weights.max()
        if np.all(weights == 1):
            return cls(replace(data, weights=None), are_counts=True)
        return cls(replace(data, weights=weights if are_counts else weights / weights.mean()), are_counts)

    @cached_property
    def weights(self) -> Floats:
        """Each row's weight, which is one if the rows are unweighted."""
        return self.data.row_weights

    @cached_property
    def total_weight(self) -> float:
        """The sum of the rows' weights."""
        return float(self.weights.sum())

    @cached_property
    def copies(self) -> Floats:
        """The number of observations in each row: its frequency weight, or else one."""
        return self.weights if self.are_counts else np.ones(len(self.weights))

    @cached_property
    def effective_size(self) -> float:
        """The sum of frequency weights, or Kish's effective sample size for sampling weights."""
        return self.total_weight if self.are_counts else self.total_weight**2 / float(self.weights @ self.weights)

    @property
    def dense_columns(self) -> Floats:
        """All of `x`, or only its dense columns if it is a sparse table."""
        return self.data.x.dense if isinstance(self.data.x, SparseTable) else self.data.x

    def residuals(self, coef: Floats) -> Floats:
        """Return `y` less the fitted values of `coef`, which is the intercept and then the slopes."""
        x = self.data.x
        if isinstance(x, np.ndarray):
            # The core reads the columns on every thread, and leaves none spinning as NumPy's product does.
            fitted = _core.fitted(Arrays(x, np.zeros(x.shape[1]), None, self.weights), coef)
        else:
            fitted = self.data.linear(coef[None])
        return np.subtract(self.data.y, fitted, out=fitted)

    def weighted(self, values: Floats) -> Floats:
        """Return each row's value times its weight."""
        return values if self.data.weights is None else values * self.data.weights


def spaced_rows(values: Floats) -> Floats:
    """Return at most 1,000 evenly spaced rows, which are enough to estimate a typical size."""
    return values[:: len(values) // _PROBE_ROWS + 1]
