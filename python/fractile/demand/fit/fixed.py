"""A fit with a fixed level, and its forecasts. docs/explanations/demand-model.md has the equations."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from fractile._levels import Bracket, bracket
from fractile._records import take
from fractile._types import Floats, Ints, Mask
from fractile.demand.fit.curve_posterior import covariance_root, curve_factors
from fractile.demand.fit.dates.parameters import DateEffects
from fractile.demand.fit.moving.parameters import Level
from fractile.demand.fit.parameters import QUANTILE, SUPERQUANTILE, Coverage, Evidence, MeanAndSpread, Moments, Tails
from fractile.demand.fit.protocol import FitSummary, FittedForecast
from fractile.demand.fit.row_terms import RowTerms
from fractile.demand.fit.scaled import ScaledAtPrices
from fractile.demand.history.terms import PRICE
from fractile.demand.protocol import PriceUncertainty, QuantileGrid
from fractile.demand.tolerances import NEAR_UNDERFLOW, ROUNDING

# Where a straight line nears zero, its error is taken as a share of no less than this much of typical demand.
_LEAST_MEAN = 0.05


@dataclass(frozen=True)
class FixedFit:
    """The `Fit` with one level for all time: a mean, a spread, and the tails of the noise."""

    mean_and_spread: MeanAndSpread
    evidence: Evidence
    tails: Tails
    coverage: Coverage
    levels: Floats
    level_slopes: Floats
    """Shape (`Tails.slopes_index`, statistic, level, column). A pool's fits share one row, and most fits have none."""
    level: Level | None = None

    @property
    def dates(self) -> DateEffects | None:
        return None

    @property
    def converged(self) -> Mask:
        return self.mean_and_spread.converged & self.tails.converged

    @property
    def curve_index(self) -> Ints:
        return self.mean_and_spread.scaling.curve_index

    @property
    def can_price(self) -> Mask:
        price_varied, rose = self.mean_and_spread.scaling.scales[:, PRICE] > 0, self.evidence.rose_with_price
        return (price_varied if rose is None else price_varied | rose) & ~self.evidence.too_few_rows

    def forecast(self, terms: RowTerms, level_errors: Floats | None = None) -> FittedForecast:
        return FixedForecast(self, terms)

    def updated(self, terms: RowTerms, sales: Floats, sold_out: Mask, *, adapts: bool) -> Self:
        return self

    def summary(self) -> FitSummary:
        fit = self.mean_and_spread
        return FitSummary(fit.mean_coefs[:, 1:], self.curve_index, fit.scaling.units, self.tails.level_specific)

    def saved_parts(self) -> dict[str, Any]:
        return {"fixed": self}

    def take(self, fits: Ints) -> "FixedFit":
        """Return these fits, with just the level slopes that they need."""
        tails = take(self.tails, fits)
        needed = np.unique(tails.slopes_index[tails.slopes_index >= 0])
        renumbered = np.where(tails.slopes_index < 0, -1, np.searchsorted(needed, tails.slopes_index))
        return FixedFit(
            mean_and_spread=take(self.mean_and_spread, fits),
            evidence=take(self.evidence, fits),
            tails=replace(tails, slopes_index=renumbered),
            coverage=take(self.coverage, fits),
            levels=self.levels,
            level_slopes=self.level_slopes[needed],
        )


@dataclass(frozen=True)
class FixedForecast:
    """Demand as a function of price for some rows, from a fit with a fixed level."""

    parameters: FixedFit
    terms: RowTerms

    def take(self, rows: Ints) -> "FixedForecast":
        needed, fit_index = np.unique(self.terms.fit_index[rows], return_inverse=True)
        return FixedForecast(self.parameters.take(needed), replace(self.terms.take(rows), fit_index=fit_index))

    def at_average_terms(self) -> "FixedForecast":
        return replace(self, terms=replace(self.terms, x=np.full_like(self.terms.x, np.nan)))

    @cached_property
    def _row_parameters(self) -> FixedFit:
        return self.parameters.take(self.terms.fit_index)

    @cached_property
    def _steady_z(self) -> Floats:
        """Return each row's standardised terms, with zero for those that follow the price or are missing."""
        x, roles = self.terms.x, self.terms.roles
        z = self._row_parameters.mean_and_spread.scaling.standardised(x[:, None], roles.log_offset)[:, 0]
        z[:, roles.follows_price] = 0
        return np.nan_to_num(z)

    def at(self, prices: Floats) -> "FixedAtPrices":
        """Return demand at `prices`, of shape (row, k). A missing term is taken at its mean over the history."""
        scaling, roles = self._row_parameters.mean_and_spread.scaling, self.terms.roles
        z = scaling.standardised(self.terms.priced(prices), roles.log_offset, roles.follows_price)
        z = np.where(np.isnan(z), 0, z)
        return FixedAtPrices(self._row_parameters, self._steady_z, prices, z, roles.follows_price)


@dataclass(frozen=True)
class FixedAtPrices:
    """Demand at k prices a row. Both tails rise with the level, and superquantile >= max(quantile, mean)."""

    parameters: FixedFit
    """The parameters, repeated so that each row has its own."""
    steady_z: Floats
    """The standardised terms, of shape (row, column), with zeros in the columns that follow the price."""
    prices: Floats
    priced_z: Floats
    """The standardised columns that follow the price, of shape (row, k, column)."""
    follows_price: Mask

    @cached_property
    def unclipped_mean(self) -> Floats:
        moments, shift = self._moments, self.parameters.tails.mean_shift_coefs
        return moments.mean + moments.base * self._linear(shift) if shift.any() else moments.mean

    @cached_property
    def mean(self) -> Floats:
        return np.maximum(self.unclipped_mean, self._floor)

    def times(self, factors: Floats) -> ScaledAtPrices:
        return ScaledAtPrices(self, factors)

    def quantile(self, levels: Floats) -> Floats:
        return self._statistic(QUANTILE, bracket(self.parameters.levels, levels))

    def superquantile(self, levels: Floats) -> Floats:
        fitted = self._statistic(SUPERQUANTILE, bracket(self.parameters.levels, levels, in_logits=True))
        return np.maximum(fitted, np.maximum(self.quantile(levels), self.mean))

    def quantile_grid(self) -> QuantileGrid:
        noise = np.repeat(self.parameters.tails.paths[:, None, QUANTILE], self.priced_z.shape[1], axis=1)
        noise[self._has_level_slopes] = self._level_specific_paths(QUANTILE)
        grid = QuantileGrid(self.parameters.levels, noise)
        return grid.stretched(self._scale(QUANTILE), self._moments.mean, self._floor)

    def uncertainty(self) -> PriceUncertainty:
        evidence, moments = self.parameters.evidence, self._moments
        assert evidence.curves is not None
        assert evidence.price_covariance is not None
        # A slope adds to the mean in units of the base, under every curve.
        per_slope = moments.base / np.maximum(np.abs(moments.mean), _LEAST_MEAN * moments.base + NEAR_UNDERFLOW)
        errors = self.priced_z @ covariance_root(evidence.price_covariance) * per_slope[..., None]
        factors = curve_factors(evidence.curves, self.parameters.curve_index, self.prices)
        return PriceUncertainty(evidence.curves.chances, factors, errors)

    def _linear(self, coefs: Floats) -> Floats:
        """Return the linear predictor, of shape (row, price), from `coefs`: each row's intercept and then slopes."""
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
        """Return the noise's sorted `QUANTILE` or `SUPERQUANTILE` grids, (row, price, level), for rows with slopes."""
        tails, rows = self.parameters.tails, self._has_level_slopes
        slopes = self.parameters.level_slopes[tails.slopes_index[rows], statistic]
        steady = tails.paths[rows, statistic] + np.einsum("ilj,ij->il", slopes, self.steady_z[rows])
        priced = np.einsum("ikj,ilj->ikl", self.priced_z[rows], slopes[:, :, self.follows_price])
        return np.sort(steady[:, None] + priced)

    def _statistic(self, statistic: int, levels: Bracket) -> Floats:
        """Return demand's `QUANTILE` or `SUPERQUANTILE`, interpolated at these probability levels."""
        noise = levels.interpolate(self.parameters.tails.paths[:, None, statistic])
        if (rows := self._has_level_slopes).any():
            own_levels = Bracket(levels.below[rows], levels.share[rows])
            noise[rows] = own_levels.interpolate(self._level_specific_paths(statistic))
        demand = self._moments.mean + self._scale(statistic) * noise
        return np.where(demand < self._floor + ROUNDING * self._moments.base, 0.0, demand)

    def _scale(self, statistic: int) -> Floats:
        """Return what the noise of the quantile or of the superquantile is multiplied by."""
        moments = self._moments
        return moments.base * moments.spread if self.parameters.tails.times_spread[statistic] else moments.base

    @property
    def _floor(self) -> Floats:
        """Return a column with 0 where a row's demand cannot be negative, and minus infinity elsewhere."""
        return np.where(self.parameters.coverage.nonnegative[:, None], 0, -np.inf)
