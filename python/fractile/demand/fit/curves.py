"""Price curves: how demand follows from the linear predictor `eta` of its terms. The option `form` names one.

To add a curve, write a subclass of `PriceCurve` and append it to `CURVES`.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from fractile._checks import check_choice
from fractile._types import Floats, Ints, Mask
from fractile.demand.history.terms import PRICE
from fractile.solvers.problem import Data

# From this share of zeros on, they form an atom that smoothing or clipping would spoil.
_INTERMITTENT_ZEROS = 0.1
# exp(50) is beyond any real demand, and its square is still finite.
_LARGEST_EXPONENT = 50
# Stands in for zero under a logarithm.
_TINY = 1e-300
# asinh(5 y) is logarithmic above a fifth of typical demand, and straight through zero.
_ASINH_SCALE = 5
# Around a moving level, a straight line bends away from zero below about this share of its height at the usual price.
_LINE_FLOOR = 0.02


@dataclass(frozen=True)
class PriceEffect:
    log_factor: Floats
    """The logarithm of what the level is multiplied by."""
    gradient: Floats
    """Its derivative in the elasticity."""


class PriceCurve(ABC):
    """Demand is `mean + base * spread * noise`. A curve gives the mean and the base; `units` is typical demand."""

    name: str
    link: str
    """Of the mean, as `solvers.location_scale` names it."""
    suits_many_zeros: bool
    """Whether `form="auto"` takes it for a group that often sells nothing, however it fits."""

    @abstractmethod
    def transformed(self, x: Floats, log_offset: Floats, units: Floats) -> Floats:
        """A copy of the terms as they enter `eta`. Columns are the last axis, and `units` broadcasts over the rest."""

    @abstractmethod
    def mean(self, eta: Floats, units: Floats) -> Floats: ...

    @abstractmethod
    def base(self, mean: Floats, units: Floats) -> Floats:
        """What the noise is in proportion to."""

    @abstractmethod
    def can_fit(self, data: Data) -> Mask:
        """For each group."""

    @abstractmethod
    def variance_power(self, intermittent: Mask) -> Floats:
        """For each group, the power of the mean that a row's variance is taken to follow while fitting."""

    @abstractmethod
    def is_fragile(self, intermittent: Mask) -> Mask:
        """The groups whose coefficients could run off to infinity, and which so get a weak ridge and one spread."""

    @abstractmethod
    def straightened(self, y: Floats) -> Floats:
        """Demand in `units`, on a scale where it is roughly linear in the terms."""

    @abstractmethod
    def price_effect(self, ratio: Floats, elasticity: Floats) -> "PriceEffect":
        """Around a moving level: at `ratio` times the usual price, given the elasticity at the usual price."""

    def is_intermittent(self, data: Data) -> Mask:
        """The groups whose noise is far from smooth."""
        return data.mean(data.y == 0) > _INTERMITTENT_ZEROS


class Additive(PriceCurve):
    """Demand is linear in price: `mean = units * eta`, with noise whose size does not follow the mean."""

    name, link = "additive", "identity"
    suits_many_zeros = False

    def transformed(self, x: Floats, log_offset: Floats, units: Floats) -> Floats:
        return x.copy()

    def mean(self, eta: Floats, units: Floats) -> Floats:
        return units * eta

    def base(self, mean: Floats, units: Floats) -> Floats:
        return np.broadcast_to(units, mean.shape)

    def can_fit(self, data: Data) -> Mask:
        return np.ones(len(data.sizes), dtype=bool)

    def variance_power(self, intermittent: Mask) -> Floats:
        return np.zeros(len(intermittent))

    def is_fragile(self, intermittent: Mask) -> Mask:
        return np.zeros_like(intermittent)

    def straightened(self, y: Floats) -> Floats:
        return y

    def price_effect(self, ratio: Floats, elasticity: Floats) -> PriceEffect:
        line = 1 + elasticity * (ratio - 1)
        root = np.sqrt(line * line + (2 * _LINE_FLOOR) ** 2)
        return PriceEffect(np.log(np.maximum((line + root) / 2, _TINY)), (ratio - 1) / root)


class Multiplicative(PriceCurve):
    """Constant elasticity: `mean = units * exp(eta)` with the price in logarithms, and noise in proportion."""

    name, link = "multiplicative", "log"
    suits_many_zeros = True  # Noise in proportion keeps a zero at zero.

    def transformed(self, x: Floats, log_offset: Floats, units: Floats) -> Floats:
        out = x.copy()
        for column in np.flatnonzero(~np.isnan(log_offset)):
            out[..., column] = np.log(np.maximum(np.maximum(x[..., column], 0) + log_offset[column] * units, _TINY))
        return out

    def mean(self, eta: Floats, units: Floats) -> Floats:
        return units * np.exp(np.clip(eta, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))

    def base(self, mean: Floats, units: Floats) -> Floats:
        return mean

    def can_fit(self, data: Data) -> Mask:
        return data.mean(data.y) > 0

    def variance_power(self, intermittent: Mask) -> Floats:
        # With many zeros, weighting rows by the inverse square of their mean is unstable.
        return np.where(intermittent, 1.0, 2.0)

    def is_fragile(self, intermittent: Mask) -> Mask:
        return intermittent

    def straightened(self, y: Floats) -> Floats:
        return np.arcsinh(_ASINH_SCALE * y)

    def is_intermittent(self, data: Data) -> Mask:
        """A negative row is as far from a positive mean as a zero is."""
        return super().is_intermittent(data) | (data.total(data.y < 0) > 0)

    def price_effect(self, ratio: Floats, elasticity: Floats) -> PriceEffect:
        log_ratio = np.log(np.maximum(ratio, _TINY))
        return PriceEffect(elasticity * log_ratio, log_ratio)


class Exponential(Multiplicative):
    """As the multiplicative curve, but with the price itself in `eta`: each cent loses the same share of demand.

    Its best price is near the cost plus one over its slope, whatever the data, which makes it the safe curve.
    """

    name = "exponential"

    def transformed(self, x: Floats, log_offset: Floats, units: Floats) -> Floats:
        return super().transformed(x, np.where(np.arange(len(log_offset)) == PRICE, np.nan, log_offset), units)

    def price_effect(self, ratio: Floats, elasticity: Floats) -> PriceEffect:
        return PriceEffect(elasticity * (change := ratio - 1), change)


CURVES: tuple[PriceCurve, ...] = (Additive(), Multiplicative(), Exponential())
"""A fit keeps its curve's place here. Saved models keep the name."""
CURVE_NAMES = [curve.name for curve in CURVES]


def curve_for(form: str) -> PriceCurve | None:
    """None if the data are to choose."""
    check_choice(form, "form", ["auto", *CURVE_NAMES])
    return None if form == "auto" else CURVES[CURVE_NAMES.index(form)]


def by_curve(curve_index: Any) -> Iterator[tuple[PriceCurve, Ints | slice]]:
    """Each curve that `curve_index` has, with the entries that have it."""
    for index, curve in enumerate(CURVES):
        if (entries := curve_index == index).any():
            yield curve, slice(None) if entries.all() else np.flatnonzero(entries)
