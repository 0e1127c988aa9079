"""Fitted parameters evaluated at some rows and candidate prices. docs/demand-model.md has the equations."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fractile._levels import Bracket, bracket
from fractile._types import Floats, Ints, Mask
from fractile.demand.fit.parameters import QUANTILE, SUPERQUANTILE, Moments, Parameters
from fractile.demand.predict.price_doubt import rival_factors, root_of
from fractile.demand.predict.protocol import PriceUncertainty, QuantileGrid, TailValues
from fractile.demand.predict.terms import RowTerms

# Demand below this share of the base is rounding error, and counts as zero, so that an order of nothing reads as 0.
_ROUNDING = 1e-9
# Where a straight line nears zero, its error is taken as a share of no less than this much of typical demand.
_LEAST_MEAN = 0.05
_TINY = 1e-300


@dataclass(frozen=True)
class FittedForecast:
    """From a fit with a fixed level."""

    parameters: Parameters
    terms: RowTerms

    def take(self, rows: Ints) -> "FittedForecast":
        """These rows, with just the parameters that they need."""
        needed, fit_index = np.unique(self.terms.fit_index[rows], return_inverse=True)
        return FittedForecast(self.parameters.take(needed), replace(self.terms.take(rows), fit_index=fit_index))

    def at_average_terms(self) -> "FittedForecast":
        return replace(self, terms=replace(self.terms, x=np.full_like(self.terms.x, np.nan)))

    @cached_property
    def _row_parameters(self) -> Parameters:
        return self.parameters.take(self.terms.fit_index)

    @cached_property
    def _steady_z(self) -> Floats:
        x, roles = self.terms.x, self.terms.roles
        z = self._row_parameters.mean_and_spread.scaling.standardised(x[:, None], roles.log_offset)[:, 0]
        z[:, roles.follows_price] = 0
        return np.nan_to_num(z)

    def at(self, prices: Floats) -> "FittedAtPrices":
        """A missing term is taken at its mean, where `z` is zero."""
        scaling, roles = self._row_parameters.mean_and_spread.scaling, self.terms.roles
        z = scaling.standardised(self.terms.priced(prices), roles.log_offset, roles.follows_price)
        return FittedAtPrices(
            self._row_parameters, self._steady_z, prices, np.where(np.isnan(z), 0, z), roles.follows_price
        )


@dataclass(frozen=True)
class FittedAtPrices:
    """No statistic crosses: both tails rise with the level, and superquantile >= max(quantile, mean)."""

    parameters: Parameters
    """With a row for each row."""
    steady_z: Floats
    """The standardised terms, of shape (row, column), with zeros in the columns that follow the price."""
    prices: Floats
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

    def quantile_grid(self) -> QuantileGrid:
        noise = np.repeat(self.parameters.tails.paths[:, None, QUANTILE], self.priced_z.shape[1], axis=1)
        noise[self._has_level_slopes] = self._level_specific_paths(QUANTILE)
        return QuantileGrid(self.parameters.levels, self._demand(QUANTILE, noise))

    def uncertainty(self) -> PriceUncertainty:
        evidence, moments = self.parameters.evidence, self._moments
        assert evidence.rivals is not None
        assert evidence.price_covariance is not None
        # A slope adds to the mean in units of the base, under every curve.
        per_slope = moments.base / np.maximum(np.abs(moments.mean), _LEAST_MEAN * moments.base + _TINY)
        errors = self.priced_z @ root_of(evidence.price_covariance) * per_slope[..., None]
        factors = rival_factors(evidence.rivals, self.parameters.curve_index, self.prices)
        return PriceUncertainty(evidence.rivals.chances, factors, errors)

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
