"""A fit around a moving level, and its forecasts from the level that the rows before each upcoming row have left."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from fractile._levels import Bracket, bracket, cell_widths, mean_above
from fractile._records import take, where
from fractile._types import Floats, Ints, Mask
from fractile.demand.fit.curve_posterior import covariance_root, curve_factors
from fractile.demand.fit.dates.parameters import DateEffects
from fractile.demand.fit.moving.blend import Expectation, ForecastFeatures, expect
from fractile.demand.fit.moving.constants import Constants
from fractile.demand.fit.moving.noise import scale_factor
from fractile.demand.fit.moving.parameters import Blend, Effects, Level, Noise
from fractile.demand.fit.moving.signals import TrackIndex
from fractile.demand.fit.moving.update import updated_level
from fractile.demand.fit.parameters import Coverage, Evidence
from fractile.demand.fit.protocol import FitSummary
from fractile.demand.fit.row_terms import RowTerms
from fractile.demand.history.terms import PRICE
from fractile.demand.protocol import PriceUncertainty, QuantileGrid
from fractile.demand.tolerances import NEAR_UNDERFLOW, ROUNDING


@dataclass(frozen=True)
class LevelFit(ABC):
    """What the default method's fits around a moving level share. Each kind has its own forecast of that level."""

    level: Level
    noise: Noise
    evidence: Evidence
    coverage: Coverage
    can_price: Mask
    has_sales: Mask
    converged: Mask
    dates: DateEffects | None = field(default=None, kw_only=True)

    @property
    def levels(self) -> Floats:
        return np.array(self.level.smoothing.constants.levels)

    @abstractmethod
    def _expect(
        self, terms: RowTerms, z: Floats, steady_effect: Floats, level_errors: Floats
    ) -> tuple[Expectation, Floats, Mask]:
        """Return each row's mean and scale before the price's effect, its log effect, and whether it has ever sold.

        `z` has the rows' standardised terms, and `steady_effect` is the log effect of those that do not follow the
        price. `level_errors` are added to the rows' log levels.
        """

    def forecast(self, terms: RowTerms, level_errors: Floats | None = None) -> "MovingForecast":
        level, noise, fits = self.level, self.noise, terms.fit_index
        z, errors = (
            terms.standardised(level.effects.scaling),
            np.zeros(len(fits)) if level_errors is None else level_errors[fits],
        )
        of_dates = terms.date_effects(self.dates)
        steady_effect: Floats = level.effects.driver_effect(z, fits, ~terms.roles.follows_price) + of_dates.total
        expected, steady_effect, has_sold = self._expect(terms, z, level.smoothing.bounded(steady_effect), errors)
        if (correction := terms.log_correction) is not None:
            expected = replace(
                expected, log_mean=expected.log_mean + correction, log_scale=expected.log_scale + correction
            )
        if of_dates.variance.any():
            # The scale is a mean absolute error, which for a normal one is this share of the standard deviation.
            added = 2 / np.pi * of_dates.variance * np.exp(2 * (expected.log_mean - expected.log_scale))
            expected = replace(expected, log_scale=expected.log_scale + np.log1p(added) / 2)
        outlook = _RowState(
            effects=take(level.effects, fits),
            evidence=take(self.evidence, fits),
            steady_effect=steady_effect,
            expected=expected,
            pool_index=level.pool_index[fits],
            own_paths=noise.own_paths[fits],
            units=level.effects.scaling.units[fits] * (self.has_sales[fits] | has_sold),
            nonnegative=self.coverage.nonnegative[fits],
            is_whole=noise.is_whole[fits],
        )
        return MovingForecast(terms, outlook, noise.pool_paths, noise.beyond, level.smoothing.constants)

    def updated(self, terms: RowTerms, sales: Floats, sold_out: Mask, *, adapts: bool) -> Self:
        return replace(self, level=updated_level(self.level, self.dates, terms, sales, sold_out, adapts=adapts))

    def summary(self) -> FitSummary:
        effects = self.level.effects
        return FitSummary(effects.slopes, effects.curve_index, effects.scaling.units, None)

    @abstractmethod
    def saved_parts(self) -> dict[str, Any]: ...


@dataclass(frozen=True)
class MovingFit(LevelFit):
    """The default `Fit` of a history of days or longer periods, whose level is corrected by a blend of signals."""

    blend: Blend

    def _expect(
        self, terms: RowTerms, z: Floats, steady_effect: Floats, level_errors: Floats
    ) -> tuple[Expectation, Floats, Mask]:
        level, fits = self.level, terms.fit_index
        signals = TrackIndex(level).signals(fits, terms.periods, terms.as_of)
        signals = replace(signals, log_level=signals.log_level + level_errors)
        features = ForecastFeatures.of(signals, steady_effect, z, fits, level, terms.roles)
        expected = expect(features, self.blend, level.pool_index[fits], level.typical_error[fits])
        expected = replace(expected, log_scale=expected.log_scale + np.log(scale_factor(features)))
        # A lumpy group's quantiles are multiples of its level, which no signal corrects.
        log_level = signals.log_level + steady_effect
        in_proportion = Expectation(log_mean=log_level, log_scale=log_level, scale_power=np.ones(len(fits)))
        expected = where(level.smoothing.is_lumpy[fits], in_proportion, expected)
        if self.dates and self.dates.season and terms.dates:
            leap = expected.log_mean - log_level - signals.other_levels[:, -1]
            excess = self.dates.early_season(fits, terms.dates, signals.horizon, leap)
            expected = replace(expected, log_mean=expected.log_mean - excess, log_scale=expected.log_scale - excess)
        return expected, steady_effect, signals.has_sold

    def saved_parts(self) -> dict[str, Any]:
        return {"level": self.level, "moving": self}


@dataclass(frozen=True)
class _RowState:
    """All that is known of each row before its price is chosen."""

    effects: Effects
    evidence: Evidence
    steady_effect: Floats
    """The logarithm of the effect of the terms that do not follow the price."""
    expected: Expectation
    """The mean and scale before the price's effect."""
    pool_index: Ints
    own_paths: Floats
    units: Floats
    """Zero for a group that has never sold."""
    nonnegative: Mask
    is_whole: Mask


@dataclass(frozen=True)
class MovingForecast:
    """Demand as a function of price around a moving level. `pool_paths` and `beyond` are as in `Noise`."""

    terms: RowTerms
    outlook: _RowState
    pool_paths: Floats
    beyond: Floats
    constants: Constants

    def take(self, rows: Ints) -> "MovingForecast":
        outlook = take(self.outlook, rows)
        needed, pool_index = np.unique(outlook.pool_index, return_inverse=True)
        outlook = replace(outlook, pool_index=pool_index)
        pool_paths, beyond = self.pool_paths[needed], self.beyond[needed]
        return MovingForecast(self.terms.take(rows), outlook, pool_paths, beyond, self.constants)

    def at_average_terms(self) -> "MovingForecast":
        expected, effect = self.outlook.expected, self.outlook.steady_effect
        expected = replace(expected, log_mean=expected.log_mean - effect, log_scale=expected.log_scale - effect)
        return replace(self, outlook=replace(self.outlook, expected=expected, steady_effect=0 * effect))

    @cached_property
    def grids(self) -> tuple[Floats, Floats]:
        """Return the probability levels and the ratios of scale to mean at which the noise is known."""
        return np.array(self.constants.levels), np.array(self.constants.variations)

    @cached_property
    def has_variations(self) -> bool:
        """Tell whether the shape of the noise follows the ratio of its scale to the mean."""
        return bool(np.any(self.pool_paths != self.pool_paths[:, :1]))

    @cached_property
    def noise(self) -> tuple[Floats, Floats]:
        """Return the noise's quantiles, of shape (row, variation, level), and its mean at the usual price.

        The mean holds the blend's bias, and the extremes that the level leaves out. A price may change the shape of the
        noise, but not its mean, or that would add to the price's effect.
        """
        (levels, variations), expected = self.grids, self.outlook.expected
        paths = self.pool_paths if self.has_variations else self.pool_paths[:, :1]
        quantiles = paths[self.outlook.pool_index] + self.outlook.own_paths[:, None]
        quantiles.sort()
        if not self.has_variations:
            return np.repeat(quantiles, len(variations), axis=1), quantiles[:, 0] @ cell_widths(levels)
        means = quantiles @ cell_widths(levels)
        mean = bracket(variations, np.exp(expected.log_scale - expected.log_mean)).interpolate(means)
        quantiles += (mean[:, None] - means)[..., None]
        return quantiles, mean

    @cached_property
    def noise_superquantiles(self) -> Floats:
        """Return the noise's superquantiles, (row, variation, level), flooring nonnegative groups' demand at zero."""
        (levels, variations), outlook = self.grids, self.outlook
        least = np.where(outlook.nonnegative[:, None], -1 / np.maximum(variations, NEAR_UNDERFLOW), -np.inf)
        integrals = np.maximum(self.noise[0], least[..., None]) @ mean_above(levels).T
        return integrals + self.beyond[outlook.pool_index, :, None] / (1 - levels)

    def priced_z(self, prices: Floats) -> Floats:
        """Return the standardised columns that follow the price, of shape (row, k, column)."""
        roles, scaling = self.terms.roles, self.outlook.effects.scaling
        return np.nan_to_num(scaling.standardised(self.terms.priced(prices), roles.log_offset, roles.follows_price))

    def at(self, prices: Floats) -> "MovingAtPrices":
        outlook, columns = self.outlook, self.terms.roles.follows_price
        effects, expected = outlook.effects, outlook.expected
        z = self.priced_z(prices)
        change = effects.price_effect(z[..., PRICE], np.arange(len(z))).log_factor
        change += np.einsum("ikj,ij->ik", z[..., 1:], effects.slopes[:, columns][:, 1:])
        # Only a rise is bounded, so that demand goes on falling at a price far too high.
        change = np.minimum(change, self.constants.largest_log_effect - outlook.steady_effect[:, None])
        mean = np.exp(expected.log_mean[:, None] + change)
        scale = np.exp(expected.log_scale[:, None] + expected.scale_power[:, None] * change)
        return MovingAtPrices(self, prices, mean, np.minimum(scale, self.constants.variations[-1] * mean))


@dataclass(frozen=True)
class MovingAtPrices:
    """Demand is `units * (scaled_mean + scale * noise) - shift`."""

    forecast: MovingForecast
    prices: Floats
    scaled_mean: Floats
    scale: Floats

    @cached_property
    def mean(self) -> Floats:
        return self._demand(self.forecast.noise[1][:, None] + 0 * self.scale)

    @property
    def unclipped_mean(self) -> Floats:
        return self.mean

    def times(self, factors: Floats) -> Self:
        mean = self.scaled_mean * factors
        scale = self.scale * factors ** self.forecast.outlook.expected.scale_power[:, None]
        return replace(self, scaled_mean=mean, scale=np.minimum(scale, self.forecast.constants.variations[-1] * mean))

    def quantile(self, levels: Floats) -> Floats:
        quantile = self._demand(self._interpolate(self.forecast.noise[0], bracket(self.forecast.grids[0], levels)))
        is_small = self.forecast.outlook.is_whole[:, None] & (np.abs(quantile) < self.forecast.constants.small_count)
        return np.where(is_small, quantile.round() + 0.0, quantile)

    def superquantile(self, levels: Floats) -> Floats:
        place = bracket(self.forecast.grids[0], levels, in_logits=True)
        fitted = self._demand(self._interpolate(self.forecast.noise_superquantiles, place))
        return np.maximum(fitted, np.maximum(self.quantile(levels), self.mean))

    def quantile_grid(self) -> QuantileGrid:
        at, table, outlook = self._variation, self.forecast.noise[0], self.forecast.outlook
        below = np.arange(len(table))[:, None] * table.shape[1] + at.below
        noise = table.reshape(-1, table.shape[2]).take(below, axis=0)
        if self.forecast.has_variations:
            noise += at.share[..., None] * (table.reshape(-1, table.shape[2]).take(below + 1, axis=0) - noise)
        grid = QuantileGrid(self.forecast.grids[0], noise).stretched(self.scale, self.scaled_mean, self._floor)
        return grid.stretched(outlook.units[:, None], -outlook.effects.shift[:, None])

    def uncertainty(self) -> PriceUncertainty:
        # Another slope would have given another level, which leaves demand at the pivot price as it is.
        effects, evidence = self.forecast.outlook.effects, self.forecast.outlook.evidence
        assert evidence.curves is not None
        assert evidence.price_covariance is not None
        gradients = self.forecast.priced_z(np.column_stack([evidence.curves.pivot_price, self.prices]))
        gradients[..., PRICE] = effects.price_effect(gradients[..., PRICE], np.arange(len(self.prices))).gradient
        errors = (gradients[:, 1:] - gradients[:, :1]) @ covariance_root(evidence.price_covariance)
        factors = curve_factors(evidence.curves, effects.curve_index, self.prices)
        return PriceUncertainty(evidence.curves.chances, factors, errors)

    @cached_property
    def _variation(self) -> Bracket:
        """Locate the ratio of the noise's scale to the mean, at each price, on the grid of the noise tables."""
        return bracket(self.forecast.grids[1], self.scale / np.maximum(self.scaled_mean, NEAR_UNDERFLOW))

    def _interpolate(self, table: Floats, levels: Bracket) -> Floats:
        """Interpolate a table of shape (row, variation, level) at each price's variation, and at these levels."""
        at, (rows, variations, width) = self._variation, table.shape
        starts = (np.arange(rows)[:, None] * variations + at.below) * width + levels.below
        corners = [[table.take(starts + row + step) for step in (0, 1)] for row in (0, width)]
        below, above = (low + levels.share * (high - low) for low, high in corners)
        return below + at.share * (above - below)

    @property
    def _floor(self) -> Floats:
        return np.where(self.forecast.outlook.nonnegative[:, None], 0, -np.inf)

    def _demand(self, noise: Floats) -> Floats:
        """Turn noise of shape (row, k) into demand."""
        outlook, scaled = self.forecast.outlook, self.scaled_mean + self.scale * noise
        scaled = np.where(scaled < self._floor + ROUNDING, 0.0, scaled)
        return outlook.units[:, None] * scaled - outlook.effects.shift[:, None]
