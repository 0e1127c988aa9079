"""Demand at any price, around the level that the rows before each upcoming row have left."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fractile._levels import LEVELS, Bracket, bracket, cell_widths, mean_above
from fractile._records import take, where
from fractile._types import Floats, Ints, Mask
from fractile.demand.fit.moving.blend import Expectation, Question, expect
from fractile.demand.fit.moving.noise import scale_factor
from fractile.demand.fit.moving.parameters import VARIATIONS, Effects, MovingParameters, bounded
from fractile.demand.fit.moving.signals import Memory
from fractile.demand.fit.moving.update import LaterRows
from fractile.demand.fit.parameters import QUANTILE, SUPERQUANTILE, Evidence
from fractile.demand.history.terms import PRICE
from fractile.demand.predict.price_doubt import rival_factors, root_of
from fractile.demand.predict.protocol import PriceUncertainty, QuantileGrid, TailValues
from fractile.demand.predict.terms import RowTerms

# A quantile of counts is whole. From here on, rounding it would gain nothing.
_SMALL_COUNT = 9.5
# Demand below this share of the typical is rounding error, and counts as zero.
_ROUNDING = 1e-9
_TINY = 1e-300


def standardised(effects: Effects, terms: RowTerms) -> Floats:
    """Each row's terms, with a missing one at its mean."""
    return np.nan_to_num(
        take(effects.scaling, terms.fit_index).standardised(terms.x[:, None], terms.roles.log_offset)[:, 0]
    )


def later_rows(effects: Effects, terms: RowTerms, sales: Floats, sold_out: Mask) -> LaterRows:
    """With their effects at each row's own price."""
    z, fits, roles = standardised(effects, terms), terms.fit_index, terms.roles
    offers = effects.price_effect(z[:, PRICE], fits).log_factor + effects.driver_effect(z, fits, roles.is_offer)
    log_effects = offers + effects.driver_effect(z, fits, roles.is_calendar)
    return LaterRows(fits, terms.periods, bounded(log_effects), bounded(offers), sales, sold_out)


@dataclass(frozen=True)
class _Outlook:
    """All that is known of each row before its price is chosen."""

    effects: Effects
    evidence: Evidence
    steady_effect: Floats
    """The logarithm of the effect of the terms that do not follow the price."""
    expected: Expectation
    """With no effect of the price."""
    pool_index: Ints
    own_paths: Floats
    units: Floats
    """Zero for a group that has never sold."""
    nonnegative: Mask
    is_whole: Mask


@dataclass(frozen=True)
class MovingForecast:
    terms: RowTerms
    outlook: _Outlook
    pool_paths: Floats
    beyond: Floats
    """As in `Noise`."""

    @classmethod
    def of(cls, parameters: MovingParameters, terms: RowTerms, level_errors: Floats | None = None) -> "MovingForecast":
        """`level_errors` are added to the logarithms of the fits' levels."""
        level, noise, fits, roles = parameters.level, parameters.noise, terms.fit_index, terms.roles
        signals, z = Memory(level).signals(fits, terms.periods, terms.periods - 1), standardised(level.effects, terms)
        if level_errors is not None:
            signals = replace(signals, log_level=signals.log_level + level_errors[fits])
        steady_effect = bounded(level.effects.driver_effect(z, fits, ~roles.follows_price))
        question, pools = Question.of(signals, steady_effect, z, fits, level.effects, roles), level.pool_index[fits]
        expected = expect(question, parameters.blend, pools, level.typical_error[fits])
        expected = replace(expected, log_scale=expected.log_scale + np.log(scale_factor(signals.selling_share)))
        # A lumpy group's quantiles are multiples of its level, which no signal corrects.
        log_level = signals.log_level + steady_effect
        in_proportion = Expectation(log_mean=log_level, log_scale=log_level, scale_power=np.ones(len(fits)))
        outlook = _Outlook(
            effects=take(level.effects, fits),
            evidence=take(parameters.evidence, fits),
            steady_effect=steady_effect,
            expected=where(level.smoothing.is_lumpy[fits], in_proportion, expected),
            pool_index=pools,
            own_paths=noise.own_paths[fits],
            units=parameters.units[fits] * (parameters.has_sales[fits] | signals.has_sold),
            nonnegative=parameters.coverage.nonnegative[fits],
            is_whole=noise.is_whole[fits],
        )
        return cls(terms, outlook, noise.pool_paths, noise.beyond)

    def take(self, rows: Ints) -> "MovingForecast":
        outlook = take(self.outlook, rows)
        needed, pool_index = np.unique(outlook.pool_index, return_inverse=True)
        outlook = replace(outlook, pool_index=pool_index)
        return MovingForecast(self.terms.take(rows), outlook, self.pool_paths[needed], self.beyond[needed])

    def at_average_terms(self) -> "MovingForecast":
        expected, effect = self.outlook.expected, self.outlook.steady_effect
        expected = replace(expected, log_mean=expected.log_mean - effect, log_scale=expected.log_scale - effect)
        return replace(self, outlook=replace(self.outlook, expected=expected, steady_effect=0 * effect))

    @cached_property
    def noise_paths(self) -> Floats:
        """Shape (statistic, row, variation, level). They never cross, and take no demand below zero that cannot be."""
        outlook, paths = self.outlook, self._fitted_paths
        # A price may change the shape of the noise. Its mean stays, or that would add to the price's effect.
        quantiles = paths + (self.noise_mean[:, None] - paths @ cell_widths(LEVELS))[..., None]
        least = np.where(outlook.nonnegative[:, None], -1 / np.maximum(VARIATIONS, _TINY), -np.inf)
        integrals = np.maximum(quantiles, least[..., None]) @ mean_above(LEVELS).T
        return np.stack([quantiles, integrals + self.beyond[outlook.pool_index, :, None] / (1 - LEVELS)])

    @cached_property
    def _fitted_paths(self) -> Floats:
        return np.sort(self.pool_paths[self.outlook.pool_index] + self.outlook.own_paths[:, None])

    @cached_property
    def noise_mean(self) -> Floats:
        """For each row, at the usual price. It holds the blend's bias, and the extremes that the level leaves out."""
        expected = self.outlook.expected
        usual = bracket(VARIATIONS, np.exp(expected.log_scale - expected.log_mean))
        return usual.interpolate(self._fitted_paths @ cell_widths(LEVELS))

    def _priced_z(self, prices: Floats) -> Floats:
        """The standardised columns that follow the price, of shape (row, k, column)."""
        roles, scaling = self.terms.roles, self.outlook.effects.scaling
        return np.nan_to_num(scaling.standardised(self.terms.priced(prices), roles.log_offset, roles.follows_price))

    def uncertainty(self, prices: Floats) -> PriceUncertainty:
        """Another slope would have given another level, which leaves demand at the pivot as it is."""
        effects, evidence = self.outlook.effects, self.outlook.evidence
        assert evidence.rivals is not None
        assert evidence.price_covariance is not None
        gradients = self._priced_z(np.column_stack([evidence.rivals.pivot_price, prices]))
        gradients[..., PRICE] = effects.price_effect(gradients[..., PRICE], np.arange(len(prices))).gradient
        errors = (gradients[:, 1:] - gradients[:, :1]) @ root_of(evidence.price_covariance)
        return PriceUncertainty(
            evidence.rivals.chances, rival_factors(evidence.rivals, effects.curve_index, prices), errors
        )

    def at(self, prices: Floats) -> "MovingAtPrices":
        outlook, columns = self.outlook, self.terms.roles.follows_price
        effects, expected = outlook.effects, outlook.expected
        z = self._priced_z(prices)
        change = effects.price_effect(z[..., PRICE], np.arange(len(z))).log_factor
        change += np.einsum("ikj,ij->ik", z[..., 1:], effects.slopes[:, columns][:, 1:])
        # Only a rise is bounded, so that demand goes on falling at a price far too high.
        change = np.minimum(change, bounded(change + outlook.steady_effect[:, None]) - outlook.steady_effect[:, None])
        mean = np.exp(expected.log_mean[:, None] + change)
        scale = np.exp(expected.log_scale[:, None] + expected.scale_power[:, None] * change)
        return MovingAtPrices(self, prices, mean, np.minimum(scale, VARIATIONS[-1] * mean))


@dataclass(frozen=True)
class MovingAtPrices:
    """Demand is `units * (scaled_mean + scale * noise) - shift`."""

    forecast: MovingForecast
    prices: Floats
    scaled_mean: Floats
    scale: Floats

    @cached_property
    def unclipped_mean(self) -> Floats:
        return self._demand(np.broadcast_to(self.forecast.noise_mean[:, None], self.scale.shape))

    @property
    def mean(self) -> Floats:
        return self.unclipped_mean

    def tails(self, levels: Floats) -> TailValues:
        quantile = self._demand(self._noise(QUANTILE, bracket(LEVELS, levels)))
        superquantile = self._demand(self._noise(SUPERQUANTILE, bracket(LEVELS, levels, in_logits=True)))
        is_small = self.forecast.outlook.is_whole[:, None] & (np.abs(quantile) < _SMALL_COUNT)
        quantile = np.where(is_small, quantile.round() + 0.0, quantile)
        return TailValues(quantile, np.maximum(superquantile, np.maximum(quantile, self.mean)))

    def quantile_grid(self) -> QuantileGrid:
        at, rows, paths = self._variation, np.arange(len(self.scale))[:, None], self.forecast.noise_paths[QUANTILE]
        below, above = paths[rows, at.below], paths[rows, at.below + 1]
        return QuantileGrid(LEVELS, self._demand(below + at.share[..., None] * (above - below)))

    def uncertainty(self) -> PriceUncertainty:
        return self.forecast.uncertainty(self.prices)

    @cached_property
    def _variation(self) -> Bracket:
        return bracket(VARIATIONS, self.scale / np.maximum(self.scaled_mean, _TINY))

    def _noise(self, statistic: int, levels: Bracket) -> Floats:
        at, rows, paths = self._variation, np.arange(len(self.scale))[:, None], self.forecast.noise_paths[statistic]

        def at_level(variation: Ints) -> Floats:
            low, high = paths[rows, variation, levels.below], paths[rows, variation, levels.below + 1]
            return low + levels.share * (high - low)

        below = at_level(at.below)
        return below + at.share * (at_level(at.below + 1) - below)

    def _demand(self, noise: Floats) -> Floats:
        """Demand from its noise, whose shape is (row, k) or (row, k, level)."""
        outlook, by_row = self.forecast.outlook, (slice(None), *[None] * (noise.ndim - 1))
        by_price = (..., *[None] * (noise.ndim - 2))
        scaled = self.scaled_mean[by_price] + self.scale[by_price] * noise
        scaled = np.where(outlook.nonnegative[by_row] & (scaled < _ROUNDING), 0.0, scaled)
        return outlook.units[by_row] * scaled - outlook.effects.shift[by_row]
