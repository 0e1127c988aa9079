"""Fitted parameters evaluated at some rows and candidate prices. docs/demand-model.md has the equations."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from fractile._levels import Bracket, bracket
from fractile._types import Floats, Ints, Mask
from fractile.demand.fit.parameters import QUANTILE, SUPERQUANTILE, Moments, Parameters
from fractile.demand.history.terms import ColumnRoles
from fractile.demand.predict.protocol import QuantilePaths, TailValues
from fractile.tables.terms import Terms

# Demand below this share of the base is rounding error, and counts as zero, so that an order of nothing reads as 0.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class PriceTerms:
    """Terms such as `price * promotion`, with the price itself first, which are computed again for each price."""

    terms: Terms
    inputs: pl.DataFrame
    """The columns that they are made from, for each row."""

    def take(self, rows: Ints) -> "PriceTerms":
        return PriceTerms(self.terms, self.inputs[rows])

    def at(self, prices: Floats) -> Floats:
        """Shape (row, k, column)."""
        repeated = self.inputs[np.repeat(np.arange(len(prices)), prices.shape[1])]
        priced = repeated.with_columns(pl.Series(self.terms.terms[0].text, prices.ravel()))
        return self.terms.matrix(priced).reshape(*prices.shape, -1)


@dataclass(frozen=True)
class FittedForecast:
    """Row `i` has the terms `x[i]`, and the fit `fit_index[i]` among the parameters."""

    parameters: Parameters
    fit_index: Ints
    x: Floats
    roles: ColumnRoles
    price_terms: PriceTerms | None
    """None if no term but the price itself follows the price."""

    def take(self, rows: Ints) -> "FittedForecast":
        """These rows, with just the parameters that they need."""
        needed, fit_index = np.unique(self.fit_index[rows], return_inverse=True)
        price_terms = self.price_terms and self.price_terms.take(rows)
        parameters = self.parameters.take(needed)
        return replace(self, parameters=parameters, fit_index=fit_index, x=self.x[rows], price_terms=price_terms)

    @cached_property
    def row_parameters(self) -> Parameters:
        """The parameters with a row for each of the forecast's rows."""
        return self.parameters.take(self.fit_index)

    @cached_property
    def _steady_z(self) -> Floats:
        z = self.row_parameters.mean_and_spread.scaling.standardised(self.x[:, None], self.roles.log_offset)[:, 0]
        z[:, self.roles.follows_price] = 0
        return np.nan_to_num(z)

    def at(self, prices: Floats) -> "FittedAtPrices":
        """A missing term is taken at its mean, where `z` is zero."""
        x = prices[:, :, None] if self.price_terms is None else self.price_terms.at(prices)
        scaling, columns = self.row_parameters.mean_and_spread.scaling, self.roles.follows_price
        z = scaling.standardised(x, self.roles.log_offset, columns)
        return FittedAtPrices(self.row_parameters, self._steady_z, np.where(np.isnan(z), 0, z), columns)


@dataclass(frozen=True)
class FittedAtPrices:
    """No statistic crosses: both tails rise with the level, and superquantile >= max(quantile, mean)."""

    parameters: Parameters
    """With a row for each row."""
    steady_z: Floats
    """The standardised terms, of shape (row, column), with zeros in the columns that follow the price."""
    priced_z: Floats
    """Those columns, of shape (row, k, column)."""
    follows_price: Mask

    @cached_property
    def unclipped_mean(self) -> Floats:
        """The mean, even where a straight line has taken it below zero."""
        moments, shift = self._moments, self.parameters.tails.mean_shift_coefs
        return moments.mean + moments.base * self._linear(shift) if shift.any() else moments.mean

    @cached_property
    def mean(self) -> Floats:
        nonnegative = self.parameters.coverage.nonnegative[:, None]
        return np.where(nonnegative, np.maximum(self.unclipped_mean, 0), self.unclipped_mean)

    def tails(self, levels: Floats) -> TailValues:
        grid = self.parameters.levels
        quantile = self._statistic(QUANTILE, bracket(grid, levels))
        superquantile = self._statistic(SUPERQUANTILE, bracket(grid, levels, in_logits=True))
        return TailValues(quantile, np.maximum(superquantile, np.maximum(quantile, self.mean)))

    def paths(self) -> QuantilePaths:
        noise = np.repeat(self.parameters.tails.paths[:, None, QUANTILE], self.priced_z.shape[1], axis=1)
        noise[self._has_level_slopes] = self._level_specific_paths(QUANTILE)
        return QuantilePaths(self.parameters.levels, self._demand(QUANTILE, noise))

    def _linear(self, coefs: Floats) -> Floats:
        """Each row's intercept plus its slopes times its terms, at each price."""
        intercepts, slopes = coefs[:, 0], coefs[:, 1:]
        steady = intercepts + np.einsum("ij,ij->i", self.steady_z, slopes)
        return steady[:, None] + np.einsum("ikj,ij->ik", self.priced_z, slopes[:, self.follows_price])

    @cached_property
    def _moments(self) -> Moments:
        fit = self.parameters.mean_and_spread
        return fit.moments(self._linear(fit.mean_coefs), self._linear(fit.dispersion_coefs))

    @cached_property
    def _has_level_slopes(self) -> Mask:
        return self.parameters.tails.slopes_index >= 0

    def _level_specific_paths(self, statistic: int) -> Floats:
        """The noise's paths, of shape (row, k, level), in the rows that have level slopes. Sorting uncrosses them."""
        tails, rows = self.parameters.tails, self._has_level_slopes
        slopes = self.parameters.level_slopes[tails.slopes_index[rows], statistic]
        steady = tails.paths[rows, statistic] + np.einsum("ilj,ij->il", slopes, self.steady_z[rows])
        priced = np.einsum("ikj,ilj->ikl", self.priced_z[rows], slopes[:, :, self.follows_price])
        return np.sort(steady[:, None] + priced)

    def _statistic(self, statistic: int, levels: Bracket) -> Floats:
        noise = levels.interpolate(self.parameters.tails.paths[:, None, statistic])
        if (rows := self._has_level_slopes).any():
            own_levels = Bracket(levels.below[rows], levels.share[rows])
            noise[rows] = own_levels.interpolate(self._level_specific_paths(statistic))
        return self._demand(statistic, noise)

    def _demand(self, statistic: int, noise: Floats) -> Floats:
        """Demand from its noise, whose shape is (row, k) or (row, k, level)."""
        moments, over_levels = self._moments, (...,) if noise.ndim == 2 else (..., None)
        scale = moments.base * moments.spread if self.parameters.tails.times_spread[statistic] else moments.base
        least = np.where(self.parameters.coverage.nonnegative[:, None], _ROUNDING * moments.base, -np.inf)
        demand = moments.mean[over_levels] + scale[over_levels] * noise
        return np.where(demand < least[over_levels], 0.0, demand)
