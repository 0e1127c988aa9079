"""Demand that is multiplied by a factor, noise and all."""

from dataclasses import dataclass, replace
from typing import Self

from fractile._types import Floats
from fractile.demand.fit.protocol import FittedAtPrices
from fractile.demand.protocol import PriceUncertainty, QuantileGrid


@dataclass(frozen=True)
class ScaledAtPrices:
    """Some demand times positive `factors`, of shape (row, k)."""

    demand: FittedAtPrices
    factors: Floats

    @property
    def mean(self) -> Floats:
        return self.factors * self.demand.mean

    @property
    def unclipped_mean(self) -> Floats:
        return self.factors * self.demand.unclipped_mean

    def times(self, factors: Floats) -> Self:
        return replace(self, factors=self.factors * factors)

    def quantile(self, levels: Floats) -> Floats:
        return self.factors * self.demand.quantile(levels)

    def superquantile(self, levels: Floats) -> Floats:
        return self.factors * self.demand.superquantile(levels)

    def quantile_grid(self) -> QuantileGrid:
        return self.demand.quantile_grid().stretched(self.factors, 0 * self.factors)

    def uncertainty(self) -> PriceUncertainty:
        return self.demand.uncertainty()
