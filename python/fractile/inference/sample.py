"""The rows of a fit, with what their weights mean."""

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
    """The columns `[1, dense - centre, sparse]`, as the core reads them."""

    dense: Floats
    centre: Floats
    sparse: tuple[Ints, Any, Floats, int] | None
    weights: Floats


@dataclass(frozen=True)
class Sample:
    """Rows that all have weight. Rows that count alike have no weights, and sampling weights have a mean of one."""

    data: Data
    are_counts: bool
    """Whether a weight stands for so many copies of its row. If not, each row is one observation."""

    @classmethod
    def of(cls, data: Data, *, are_counts: bool) -> Self:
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
        return self.data.row_weights

    @cached_property
    def mass(self) -> float:
        return float(self.weights.sum())

    @cached_property
    def copies(self) -> Floats:
        """The observations in each row."""
        return self.weights if self.are_counts else np.ones(len(self.weights))

    @cached_property
    def observations(self) -> float:
        """How many observations of equal weight would tell as much (Kish)."""
        return self.mass if self.are_counts else self.mass**2 / float(self.weights @ self.weights)

    @property
    def dense_columns(self) -> Floats:
        return self.data.x.dense if isinstance(self.data.x, SparseTable) else self.data.x

    def residuals(self, coef: Floats) -> Floats:
        x = self.data.x
        if isinstance(x, np.ndarray):
            # The core reads the columns on every thread, and leaves none spinning as NumPy's product does.
            fitted = _core.fitted(Arrays(x, np.zeros(x.shape[1]), None, self.weights), coef)
        else:
            fitted = self.data.linear(coef[None])
        return np.subtract(self.data.y, fitted, out=fitted)

    def weighted(self, values: Floats) -> Floats:
        return values if self.data.weights is None else values * self.data.weights


def probe(values: Floats) -> Floats:
    """Enough of the rows for a rough size."""
    return values[:: len(values) // _PROBE_ROWS + 1]
