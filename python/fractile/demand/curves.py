"""A fitted surface evaluated at rows and candidate prices."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from fractile._types import Floats, Ints
from fractile.demand.levels import between, bracket
from fractile.demand.spec import Spec
from fractile.demand.surface import Surface
from fractile.demand.tails import uses_spread
from fractile.demand.terms import Terms


@dataclass(frozen=True)
class FittedCurves:
    """Row `i` has the terms `x[i]` and the fit in `surface`'s slot `slots[i]`."""

    spec: Spec
    terms: Terms
    surface: Surface
    slots: Ints
    x: Floats
    rows: pl.DataFrame

    def take(self, rows: Ints) -> "FittedCurves":
        used, slots = np.unique(self.slots[rows], return_inverse=True)
        return replace(self, surface=self.surface.take(used), slots=slots, x=self.x[rows], rows=self.rows[rows])

    @cached_property
    def own(self) -> Surface:
        return self.surface.take(self.slots)

    @cached_property
    def _priced(self) -> tuple[Terms, Ints]:
        """The terms that change with the price, and their columns."""
        changes = [self.spec.price in term.sources for term in self.terms.terms]
        terms = Terms([term for term, change in zip(self.terms.terms, changes, strict=True) if change])
        return terms, np.flatnonzero(self.terms.by_column(changes))

    @cached_property
    def _fixed(self) -> Floats:
        """The standardised terms; a missing one is typical, and those that change with the price are zero."""
        shapes = self.own.shapes
        z = (self.terms.in_form(self.x, shapes.multiplicative, shapes.units) - shapes.centres) * shapes.scales
        z[:, self._priced[1]] = 0
        return np.nan_to_num(z)

    def at(self, prices: Floats) -> "FittedOutlook":
        (terms, columns), shapes = self._priced, self.own.shapes
        if len(columns) == 1:
            x = prices.reshape(-1, 1)
        else:
            repeated = self.rows.select(terms.sources)[np.repeat(np.arange(len(prices)), prices.shape[1])]
            x = terms.matrix(repeated.with_columns(pl.Series(self.spec.price, prices.ravel())))
        count = prices.shape[1]
        x = terms.in_form(x, np.repeat(shapes.multiplicative, count), np.repeat(shapes.units, count))
        z = (x.reshape(*prices.shape, len(columns)) - shapes.centres[:, None, columns]) * shapes.scales[
            :, None, columns
        ]
        return FittedOutlook(self.spec, self.own, self._fixed, columns, np.where(np.isnan(z), 0, z))


@dataclass(frozen=True)
class FittedOutlook:
    """No statistic crosses: both rise with the level, and superquantile >= max(quantile, mean)."""

    spec: Spec
    surface: Surface
    fixed: Floats
    columns: Ints
    priced: Floats
    """The standardised `columns`, of shape (row, price, column)."""

    def _linear(self, coefs: Floats) -> Floats:
        fixed = coefs[:, 0] + np.einsum("ij,ij->i", self.fixed, coefs[:, 1:])
        return fixed[:, None] + np.einsum("ipj,ij->ip", self.priced, coefs[:, 1 + self.columns])

    @cached_property
    def _moments(self) -> tuple[Floats, Floats, Floats]:
        shapes = self.surface.shapes
        return shapes.moments(slice(None), (self._linear(shapes.mean), self._linear(shapes.dispersion)), self.spec)

    @cached_property
    def raw_mean(self) -> Floats:
        (mean, base, _), shift = self._moments, self.surface.tails.mean_shift
        return mean + base * self._linear(shift) if shift.any() else mean

    @cached_property
    def mean(self) -> Floats:
        return np.where(self.surface.experience.nonnegative[:, None], np.maximum(self.raw_mean, 0), self.raw_mean)

    def _bent_paths(self, statistic: int) -> Floats:
        """The sorted noise paths of the rows that have level-specific slopes."""
        tails = self.surface.tails
        bent = tails.bends >= 0
        slopes = self.surface.level_slopes[tails.bends[bent], statistic]
        fixed = tails.paths[bent, statistic] + np.einsum("ilj,ij->il", slopes, self.fixed[bent])
        return np.sort(fixed[:, None] + np.einsum("ipj,ilj->ipl", self.priced[bent], slopes[:, :, self.columns]))

    def _demand(self, statistic: int, noise: Floats) -> Floats:
        mean, base, spread = (part.reshape(part.shape + (1,) * (noise.ndim - 2)) for part in self._moments)
        values = mean + (base * spread if uses_spread(self.spec)[statistic] else base) * noise
        # What is only rounding error above zero is zero too, so that an order of nothing reads as 0.
        nonnegative = self.surface.experience.nonnegative.reshape((-1,) + (1,) * (noise.ndim - 1))
        return np.where(nonnegative & (values < 1e-9 * base), 0.0, values)

    def _statistic(self, statistic: int, levels: Floats) -> Floats:
        tails = self.surface.tails
        below, shares = bracket(self.surface.levels, levels, curved=statistic == 1)
        noise = between(np.ascontiguousarray(tails.paths[:, None, statistic]), below, shares)
        if (bent := tails.bends >= 0).any():
            noise[bent] = between(self._bent_paths(statistic), below[bent], shares[bent])
        return self._demand(statistic, noise)

    def tails(self, levels: Floats) -> tuple[Floats, Floats]:
        quantiles = self._statistic(0, levels)
        return quantiles, np.maximum(self._statistic(1, levels), np.maximum(quantiles, self.mean))

    def path(self) -> tuple[Floats, Floats]:
        tails = self.surface.tails
        noise = np.repeat(tails.paths[:, None, 0], self.priced.shape[1], axis=1)
        noise[tails.bends >= 0] = self._bent_paths(0)
        return self.surface.levels, self._demand(0, noise)
