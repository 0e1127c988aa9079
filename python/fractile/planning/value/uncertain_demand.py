"""Demand averaged over the uncertainty about its price curve. docs/explanations/maths.md has the reasoning."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fractile._records import take
from fractile._types import Floats, Ints, Mask
from fractile.demand.model import DemandAtPrices, Forecast, PriceUncertainty, QuantileGrid
from fractile.planning.problem.numerics import TINY

# A share of demand. Beyond this a normal error in the logarithm means nothing.
_LARGEST_ERROR = 1.0
# Nor does a larger one than this raise the mean further, since that would rest on the error's far tail.
_LARGEST_LIFTED = 0.25
# The noise was learnt from errors that already hold some uncertainty about price. This share of its variance is added.
_UNSEEN_SHARE = 1 / 3
# Doubt widens the noise by at most this factor, as where the history was fitted exactly.
_MOST_WIDENING = 10
# For normal noise, the mean of the upper half is this many standard deviations above the mean.
_UPPER_HALF = np.sqrt(2 / np.pi)


@dataclass(frozen=True)
class Priors:
    """What is believed of each row's price curve, beyond its own fit."""

    learnt_share: Floats
    """From 0 for a lone group to nearly 1: how far other groups have shown what slopes are likely."""
    anchor: Floats
    tilt: Floats
    """What is added to the row's elasticity, leaving demand at the `anchor` price as it is."""
    noise_power: Floats
    """More demand brings more noise, by this power of the factor."""


@dataclass(frozen=True)
class AveragedForecast:
    """A forecast with each curve and slope weighed by its chance, and with wider noise where they disagree."""

    forecast: Forecast
    nonnegative: Mask
    priors: Priors
    scale: float = 1.0
    """A factor on all demand."""

    def take(self, rows: Ints) -> "AveragedForecast":
        return AveragedForecast(self.forecast.take(rows), self.nonnegative[rows], take(self.priors, rows), self.scale)

    def at_average_terms(self) -> "AveragedForecast":
        return replace(self, forecast=self.forecast.at_average_terms())

    def at(self, prices: Floats) -> "AveragedAtPrices":
        demand, priors = self.forecast.at(prices), take(self.priors, np.s_[:, None])
        uncertainty = demand.uncertainty()
        tilted = np.clip(priors.tilt * np.log(prices / priors.anchor), -_LARGEST_ERROR, _LARGEST_ERROR)
        # A lognormal's mean is above its median. Without a learnt prior, that would only reward ignorance.
        lifted = priors.learnt_share * np.minimum(np.sum(uncertainty.errors**2, axis=-1), _LARGEST_LIFTED**2) / 2
        adjusted_scale = self.scale * np.exp(tilted + lifted)
        return AveragedAtPrices(demand, uncertainty, adjusted_scale, priors.noise_power, self.nonnegative)


@dataclass(frozen=True)
class AveragedAtPrices:
    """The demand of an `AveragedForecast` at k prices for each row."""

    demand: DemandAtPrices
    _uncertainty: PriceUncertainty
    scale: Floats
    noise_power: Floats
    nonnegative: Mask

    @cached_property
    def _mean_factor(self) -> Floats:
        """Return the posterior mean of the price curves' demand, over that of the fitted curve."""
        return np.einsum("ikc,ic->ik", self._uncertainty.factors, self._uncertainty.chances)

    def uncertainty(self) -> PriceUncertainty:
        """Return the uncertainty around the averaged demand."""
        return replace(self._uncertainty, factors=self._uncertainty.factors / self._mean_factor[..., None])

    @cached_property
    def noise_deviation(self) -> Floats:
        """Estimate the standard deviation of the model's own demand, from the mean of its upper half."""
        upper_half = self.demand.superquantile(np.full(self.scale.shape, 0.5))
        return (upper_half - self.demand.mean) / _UPPER_HALF

    @cached_property
    def _widening(self) -> Floats:
        """Return the factor, at least 1, by which uncertainty about the price curve widens demand's spread."""
        uncertainty = self.uncertainty()
        between_curves = np.einsum("ikc,ic->ik", (uncertainty.factors - 1) ** 2, uncertainty.chances)
        variance = np.sum(uncertainty.errors**2, axis=-1) + between_curves
        error = np.abs(self.demand.mean) * np.minimum(np.sqrt(_UNSEEN_SHARE * variance), _LARGEST_ERROR)
        return np.hypot(1, error / np.maximum(self.noise_deviation, error / _MOST_WIDENING + TINY))

    @cached_property
    def mean(self) -> Floats:
        return self.scale * self._mean_factor * self.demand.mean

    def quantile(self, levels: Floats) -> Floats:
        return self._averaged(self.demand.quantile(levels))

    def superquantile(self, levels: Floats) -> Floats:
        return self._averaged(self.demand.superquantile(levels))

    def quantile_grid(self) -> QuantileGrid:
        return self.demand.quantile_grid().stretched(*self._stretch)

    @cached_property
    def _stretch(self) -> tuple[Floats, Floats, Floats]:
        """Return the scale, the shift and the floor that take the model's own quantiles to the averaged ones."""
        scale = (self.scale * self._mean_factor) ** self.noise_power * self._widening
        return scale, self.mean - scale * self.demand.mean, np.where(self.nonnegative, 0, -np.inf)[:, None]

    def _averaged(self, demand: Floats) -> Floats:
        """Convert a quantile or superquantile of the model's own demand to that of the averaged demand."""
        scale, shift, floor = self._stretch
        return np.maximum(scale * demand + shift, floor)


def without_uncertainty(forecast: Forecast) -> Forecast:
    """Return the model's own forecast, whether or not this one is averaged over its uncertainty."""
    return forecast.forecast if isinstance(forecast, AveragedForecast) else forecast
