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
from fractile.demand.tolerances import NEAR_UNDERFLOW
from fractile.solvers.problem import Data

# From this share of zeros on, they form an atom that smoothing or clipping would spoil.
_INTERMITTENT_ZEROS = 0.1
# exp(50) is beyond any real demand, and its square is still finite.
_LARGEST_EXPONENT = 50
# asinh(5 y) is logarithmic above a fifth of typical demand, and straight through zero.
_ASINH_SCALE = 5
# Around a moving level, a straight line bends away from zero below about this share of its height at the usual price.
_LINE_FLOOR = 0.02


@dataclass(frozen=True)
class PriceEffect:
    """The logarithm of the factor by which a price multiplies the level, and its derivative in the elasticity."""

    log_factor: Floats
    gradient: Floats


class PriceCurve(ABC):
    """Demand is `mean + base * spread * noise`. A curve gives the mean and the base; `units` is typical demand."""

    name: str
    link: str
    """The mean's link function, as `solvers.location_scale` names it."""
    has_proportional_noise: bool
    """Whether the noise scales with the mean. That keeps a zero at zero, so `form="auto"` takes it for many zeros."""

    @abstractmethod
    def transformed(self, x: Floats, log_offset: Floats, units: Floats) -> Floats:
        """Copy the terms `x`. A log curve takes `log(x + log_offset * units)` in columns whose offset is not NaN."""

    @abstractmethod
    def mean(self, eta: Floats, units: Floats) -> Floats: ...

    def base(self, mean: Floats, units: Floats) -> Floats:
        """Return what the noise is proportional to: the mean, or typical demand."""
        return mean if self.has_proportional_noise else np.broadcast_to(units, mean.shape)

    @abstractmethod
    def can_fit(self, data: Data) -> Mask:
        """Return, for each group, whether this curve can be fitted to its demand."""

    def variance_power(self, intermittent: Mask) -> Floats:
        """Return, for each group, the power of the mean that a row's variance is taken to follow while fitting."""
        # With many zeros, weighting rows by the inverse square of their mean is unstable.
        return np.where(intermittent, 1.0, 2.0) * self.has_proportional_noise

    def may_diverge(self, intermittent: Mask) -> Mask:
        """Mark the groups whose coefficients could run off to infinity, and so get a weak ridge and one spread."""
        return intermittent & self.has_proportional_noise

    @abstractmethod
    def straightened(self, y: Floats) -> Floats:
        """Map `y`, which is demand over typical demand, to a scale where it is roughly linear in the terms."""

    @abstractmethod
    def price_effect(self, ratio: Floats, elasticity: Floats) -> "PriceEffect":
        """Return the log of demand at a price over demand at the usual price, and its derivative in `elasticity`.

        `ratio` is that price over the usual price. `elasticity` holds at the usual price, and is normally negative.
        """

    def is_intermittent(self, data: Data) -> Mask:
        """Mark the groups with so many zeros that their noise is far from smooth."""
        return data.mean(data.y == 0) > _INTERMITTENT_ZEROS


class Additive(PriceCurve):
    """Demand is linear in price: `mean = units * eta`, with noise whose size does not follow the mean."""

    name, link = "additive", "identity"
    has_proportional_noise = False

    def transformed(self, x: Floats, log_offset: Floats, units: Floats) -> Floats:
        return x.copy()

    def mean(self, eta: Floats, units: Floats) -> Floats:
        return units * eta

    def can_fit(self, data: Data) -> Mask:
        return np.ones(len(data.sizes), dtype=bool)

    def straightened(self, y: Floats) -> Floats:
        return y

    def price_effect(self, ratio: Floats, elasticity: Floats) -> PriceEffect:
        line = 1 + elasticity * (ratio - 1)
        root = np.sqrt(line * line + (2 * _LINE_FLOOR) ** 2)
        return PriceEffect(np.log(np.maximum((line + root) / 2, NEAR_UNDERFLOW)), (ratio - 1) / root)


class Multiplicative(PriceCurve):
    """Constant elasticity: `mean = units * exp(eta)` with the price in logarithms, and noise in proportion."""

    name, link = "multiplicative", "log"
    has_proportional_noise = True

    def transformed(self, x: Floats, log_offset: Floats, units: Floats) -> Floats:
        out = x.copy()
        for column in np.flatnonzero(~np.isnan(log_offset)):
            shifted = np.maximum(x[..., column], 0) + log_offset[column] * units
            out[..., column] = np.log(np.maximum(shifted, NEAR_UNDERFLOW))
        return out

    def mean(self, eta: Floats, units: Floats) -> Floats:
        return units * np.exp(np.clip(eta, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))

    def can_fit(self, data: Data) -> Mask:
        return data.mean(data.y) > 0

    def straightened(self, y: Floats) -> Floats:
        return np.arcsinh(_ASINH_SCALE * y)

    def is_intermittent(self, data: Data) -> Mask:
        """Mark the groups with many zeros or any negative row, which is as far from a positive mean as a zero is."""
        return super().is_intermittent(data) | (data.total(data.y < 0) > 0)

    def price_effect(self, ratio: Floats, elasticity: Floats) -> PriceEffect:
        log_ratio = np.log(np.maximum(ratio, NEAR_UNDERFLOW))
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
    """Return the curve that the option `form` names, or None if the data are to choose."""
    check_choice(form, "form", ["auto", *CURVE_NAMES])
    return None if form == "auto" else CURVES[CURVE_NAMES.index(form)]


def by_curve(curve_index: Any) -> Iterator[tuple[PriceCurve, Ints | slice]]:
    """Yield each curve that occurs in `curve_index`, with the entries that have it."""
    for index, curve in enumerate(CURVES):
        if (entries := curve_index == index).any():
            yield curve, slice(None) if entries.all() else np.flatnonzero(entries)
