"""The fit for periods shorter than a day, and its forecasts."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from fractile._records import concatenate, take, where
from fractile._types import Floats, Mask
from fractile.demand.fit.intraday.features import DayMemory, day_waves, driver_effects, without_false_drivers
from fractile.demand.fit.intraday.parameters import DailyShape, DayTrack
from fractile.demand.fit.intraday.signals import PastDays
from fractile.demand.fit.moving.blend import Expectation
from fractile.demand.fit.moving.forecast import LevelFit
from fractile.demand.fit.moving.update import log_effects_of, track_order
from fractile.demand.fit.row_terms import RowTerms


@dataclass(frozen=True)
class IntradayFit(LevelFit):
    """The default `Fit` of a history whose periods are shorter than a day."""

    shape: DailyShape

    @cached_property
    def _memory(self) -> DayMemory:
        shape = self.shape
        past = PastDays.of(self.level, shape.track, shape.slots, shape.windows)
        level, signals = past.day_signals(past.each_row, shape.track.log_drivers)
        return DayMemory.of(past, level, signals, shape.weights.days, self.noise.is_whole)

    def _corrected(self, terms: RowTerms, z: Floats, log_effects: Floats) -> DayTrack:
        """Return rows with the weekday's shape, and the drivers' correction for the time of day, in their effects."""
        weights, fits, waves = self.shape.weights, terms.fit_index, day_waves(terms.clock, self.shape.slots)
        correction, drivers = driver_effects(self.level, weights.drivers, z, fits, waves, terms.roles)
        weekday = weights.weekdays[fits, terms.clock % weights.weekdays.shape[1]]
        return DayTrack(terms.clock, log_effects + correction + weekday, drivers)

    def _expect(
        self, terms: RowTerms, z: Floats, steady_effect: Floats, level_errors: Floats
    ) -> tuple[Expectation, Floats, Mask]:
        weights, rows, memory = self.shape.weights, self._corrected(terms, z, steady_effect), self._memory
        features = memory.features(terms.fit_index, terms.periods, terms.as_of, rows)
        log_mean = features.log_mean(weights.means)
        log_scale = features.log_scale(log_mean, weights.scales)
        scale_power = np.clip(1 + features.at_horizons(weights.scales)[:, 0], 0, 2)
        count, last = memory.index.known(terms.fit_index, terms.as_of)
        sales = np.append(0, np.cumsum(self.level.track.demand > 0))
        has_sold = sales[last + 1] > sales[last + 1 - count]
        return Expectation(log_mean + level_errors, log_scale + level_errors, scale_power), rows.log_effects, has_sold

    def updated(self, terms: RowTerms, sales: Floats, sold_out: Mask, *, adapts: bool) -> Self:
        z, (log_effects, _) = (
            terms.standardised(self.level.effects.scaling),
            log_effects_of(self.level, self.dates, terms),
        )
        both = concatenate([self.shape.track, self._corrected(terms, z, log_effects)])
        order, fit = (
            track_order(self.level.track, terms.fit_index, terms.periods),
            super().updated(terms, sales, sold_out, adapts=adapts),
        )
        track = without_false_drivers(take(both, order), fit.level, self.shape.windows)
        return replace(
            fit, shape=replace(self.shape, track=where(order < len(self.shape.track.clock), take(both, order), track))
        )

    def saved_parts(self) -> dict[str, Any]:
        return {"level": self.level, "intraday": self}
