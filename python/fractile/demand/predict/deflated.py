"""An ordinary forecast of demand over its level, put back on the level that is known for each row."""

from dataclasses import dataclass

import numpy as np

from fractile._records import take
from fractile._types import Floats, Ints, Mask
from fractile.demand.fit.moving.parameters import DeflatedParameters
from fractile.demand.fit.moving.signals import Memory
from fractile.demand.fit.moving.steps import LEAST_DEFLATOR
from fractile.demand.predict.forecast import FittedAtPrices, FittedForecast
from fractile.demand.predict.protocol import PriceUncertainty, QuantileGrid, TailValues
from fractile.demand.predict.terms import RowTerms


@dataclass(frozen=True)
class _Levels:
    """For each row."""

    level: Floats
    shift: Floats
    widening: Floats
    nonnegative: Mask


@dataclass(frozen=True)
class DeflatedForecast:
    around: FittedForecast
    levels: _Levels

    @classmethod
    def of(
        cls, parameters: DeflatedParameters, terms: RowTerms, level_errors: Floats | None = None
    ) -> "DeflatedForecast":
        memory, fits, as_of = Memory(parameters.level), terms.fit_index, terms.periods - 1
        level = np.maximum(memory.levels(fits, as_of), LEAST_DEFLATOR)
        levels = _Levels(
            level=level if level_errors is None else level * np.exp(level_errors[fits]),
            shift=parameters.level.effects.shift[fits],
            widening=take(parameters.level.smoothing, fits).widening(memory.horizons(fits, terms.periods, as_of)),
            nonnegative=parameters.coverage.nonnegative[fits],
        )
        return cls(FittedForecast(parameters.fit, terms), levels)

    def take(self, rows: Ints) -> "DeflatedForecast":
        return DeflatedForecast(self.around.take(rows), take(self.levels, rows))

    def at_average_terms(self) -> "DeflatedForecast":
        return DeflatedForecast(self.around.at_average_terms(), self.levels)

    def at(self, prices: Floats) -> "DeflatedAtPrices":
        return DeflatedAtPrices(self.around.at(prices), self.levels)


@dataclass(frozen=True)
class DeflatedAtPrices:
    around: FittedAtPrices
    levels: _Levels

    @property
    def unclipped_mean(self) -> Floats:
        shift = self.levels.shift[:, None]
        return (self.around.unclipped_mean + shift) * self.levels.level[:, None] - shift

    @property
    def mean(self) -> Floats:
        return self._restored(self.around.mean)

    def tails(self, levels: Floats) -> TailValues:
        tails = self.around.tails(levels)
        return TailValues(self._restored(tails.quantile), self._restored(tails.superquantile))

    def quantile_grid(self) -> QuantileGrid:
        paths = self.around.quantile_grid()
        return QuantileGrid(paths.levels, np.moveaxis(self._restored(np.moveaxis(paths.quantiles, -1, 0)), 0, -1))

    def uncertainty(self) -> PriceUncertainty:
        return self.around.uncertainty()

    def _restored(self, demand: Floats) -> Floats:
        """The last two axes are (row, k)."""
        levels, mean = take(self.levels, np.s_[:, None]), self.around.mean
        restored = (mean + levels.widening * (demand - mean) + levels.shift) * levels.level - levels.shift
        return np.where(levels.nonnegative, np.maximum(restored, 0), restored)
