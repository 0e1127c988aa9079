"""A group's mean and spread as functions of its terms."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from fractile._types import Flags, Floats, Ints
from fractile.demand.pooling import pool_starts
from fractile.demand.spec import Spec
from fractile.demand.terms import Terms
from fractile.solvers.location_scale import invert_link
from fractile.solvers.problem import Data


@dataclass(frozen=True)
class Setting:
    """What all the steps of one fit share. `pools` numbers each group's pool; unpooled, each is its own."""

    spec: Spec
    terms: Terms
    pools: Ints
    executor: Executor | None

    @property
    def automatic(self) -> bool:
        return self.spec.mix is None

    @property
    def pooled(self) -> bool:
        return self.spec.pool is not None

    @property
    def pool_numbers(self) -> Ints:
        """Each group's pool, counted without gaps."""
        return np.cumsum(np.diff(self.pools, prepend=self.pools[0]) > 0)

    def by_pool(self, data: Data) -> Data:
        """The same rows, with each pool as one group."""
        return replace(data, bounds=np.append(data.offsets[pool_starts(self.pools)], len(data.y)))


@dataclass(frozen=True)
class Shapes:
    """One row for each group. Coefficients act on `(terms - centres) * scales`, and demand is in `units`."""

    multiplicative: Flags
    units: Floats
    centres: Floats
    scales: Floats
    """Zero for a column that takes no part in the group's fit."""
    mean: Floats
    dispersion: Floats
    spread_limits: Floats
    """The least and greatest spread allowed outside the history."""
    converged: Flags
    too_few_rows: Flags
    sparse: Flags
    """Whether demand is often zero or, in the multiplicative form, ever negative."""
    price_error: Floats
    """The standard error of the price's coefficient."""
    freedom: Floats
    """How many coefficients of the mean the group's own rows paid for."""

    def moments(self, groups: Ints | slice, etas: tuple[Floats, Floats], spec: Spec) -> tuple[Floats, Floats, Floats]:
        """The mean, the base of the noise and the spread, from both linear predictors of shape (row, k)."""
        multiplicative, units = self.multiplicative[groups, None], self.units[groups, None]
        mean = units * (
            np.where(multiplicative, np.exp(np.clip(etas[0], -50, 50)), etas[0]) if multiplicative.any() else etas[0]
        )
        spread = np.sqrt(invert_link(spec.dispersion_link, etas[1]))
        spread = np.clip(spread, self.spread_limits[groups, :1], self.spread_limits[groups, 1:])
        return mean, np.where(multiplicative, mean, units), spread


@dataclass(frozen=True)
class Fitted:
    """Shapes at the rows of a history: demand is `mean + base * spread * noise`."""

    z: Floats
    mean: Floats
    base: Floats
    spread: Floats
    noise_weights: Floats
    """A ratio to a mean near zero says little, so in sparse groups rows count by their base."""

    def noise(self, y: Floats) -> Floats:
        return (y - self.mean) / (self.base * self.spread)


def evaluate(shapes: Shapes, data: Data, setting: Setting, z: Floats | None = None) -> Fitted:
    """`z` is the standardised terms, if they are at hand."""
    groups = data.per_row(np.arange(len(shapes.units)))
    if z is None:
        z = setting.terms.in_form(data.x, shapes.multiplicative[groups], shapes.units[groups])
        z -= data.per_row(shapes.centres)
        z *= data.per_row(shapes.scales)
    standard = replace(data, x=z)
    etas = standard.linear(shapes.mean)[:, None], standard.linear(shapes.dispersion)[:, None]
    mean, base, spread = (part[:, 0] for part in shapes.moments(groups, etas, setting.spec))
    weights = data.row_weights
    if shapes.sparse.any():
        weights = weights * np.where(shapes.sparse[groups], base / data.per_row(data.mean(base)), 1)
    return Fitted(z, mean, base, spread, weights)
