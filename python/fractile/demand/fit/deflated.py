"""An ordinary forecast of demand over its level, put back on the level that is known for each row."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fractile._records import take
from fractile._types import Floats, Ints, Mask
from fractile.demand.fit.fixed import FixedFit, FixedForecast
from fractile.demand.fit.moving.parameters import Level
from fractile.demand.fit.moving.signals import TrackIndex
from fractile.demand.fit.moving.update import updated_level
from fractile.demand.fit.protocol import FittedAtPrices
from fractile.demand.fit.row_terms import RowTerms
from fractile.demand.fit.scaled import ScaledAtPrices
from fractile.demand.protocol import PriceUncertainty, QuantileGrid


@dataclass(frozen=True, kw_only=True)
class DeflatedFit(FixedFit):
    """The `Fit` of any other method than the default around a moving level: a fixed fit to demand over that level."""

    level: Level

    @classmethod
    def around(cls, level: Level, fit: FixedFit) -> Self:
        return cls(**{name: value for name, value in vars(fit).items() if name != "level"}, level=level)

    def forecast(self, terms: RowTerms, level_errors: Floats | None = None) -> "DeflatedForecast":
        memory, fits, as_of = TrackIndex(self.level), terms.fit_index, terms.as_of
        level = np.maximum(memory.levels(fits, as_of), memory.constants.least_deflator)
        levels = RowLevels(
            level=level if level_errors is None else level * np.exp(level_errors[fits]),
            shift=self.level.effects.shift[fits],
            widening=take(self.level.smoothing, fits).widening(memory.horizons(fits, terms.periods, as_of)),
            nonnegative=self.coverage.nonnegative[fits],
        )
        return DeflatedForecast(FixedForecast(self, terms), levels)

    def updated(self, terms: RowTerms, sales: Floats, sold_out: Mask, *, adapts: bool) -> Self:
        return replace(self, level=updated_level(self.level, None, terms, sales, sold_out, adapts=adapts))

    def saved_parts(self) -> dict[str, Any]:
        return {"level": self.level, "fixed": self}


@dataclass(frozen=True)
class RowLevels:
    """Each row's moving level, the shift of its sales, and the factor by which its horizon widens its errors."""

    level: Floats
    shift: Floats
    widening: Floats
    nonnegative: Mask


@dataclass(frozen=True)
class DeflatedForecast:
    around: FixedForecast
    levels: RowLevels

    def take(self, rows: Ints) -> "DeflatedForecast":
        return DeflatedForecast(self.around.take(rows), take(self.levels, rows))

    def at_average_terms(self) -> "DeflatedForecast":
        return DeflatedForecast(self.around.at_average_terms(), self.levels)

    def at(self, prices: Floats) -> "DeflatedAtPrices":
        return DeflatedAtPrices(self.around.at(prices), self.levels)


@dataclass(frozen=True)
class DeflatedAtPrices:
    around: FittedAtPrices
    levels: RowLevels

    @property
    def unclipped_mean(self) -> Floats:
        shift = self.levels.shift[:, None]
        return (self.around.unclipped_mean + shift) * self.levels.level[:, None] - shift

    @property
    def mean(self) -> Floats:
        return self._restored(self.around.mean)

    def times(self, factors: Floats) -> ScaledAtPrices:
        return ScaledAtPrices(self, factors)

    def quantile(self, levels: Floats) -> Floats:
        return self._restored(self.around.quantile(levels))

    def superquantile(self, levels: Floats) -> Floats:
        return self._restored(self.around.superquantile(levels))

    def quantile_grid(self) -> QuantileGrid:
        return self.around.quantile_grid().stretched(*self._stretch())

    def uncertainty(self) -> PriceUncertainty:
        return self.around.uncertainty()

    def _stretch(self) -> tuple[Floats, Floats, Floats]:
        """Return `a, b, floor` so that `max(a * deflated + b, floor)` is demand, widened for the forecast horizon."""
        levels, mean = take(self.levels, np.s_[:, None]), self.around.mean
        shift = ((1 - levels.widening) * mean + levels.shift) * levels.level - levels.shift
        return levels.widening * levels.level, shift, np.where(levels.nonnegative, 0, -np.inf)

    def _restored(self, demand: Floats) -> Floats:
        """Turn a statistic of demand over its level into one of demand."""
        scale, shift, floor = self._stretch()
        return np.maximum(scale * demand + shift, floor)
