"""A fit with a fixed level, or by a published method, to sales from which holidays and events have been divided out."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fractile._records import take
from fractile._types import Floats, Ints, Mask
from fractile.demand.fit.dates.parameters import DateEffects
from fractile.demand.fit.deflated import DeflatedAtPrices, RowLevels
from fractile.demand.fit.moving.parameters import Level
from fractile.demand.fit.parameters import Coverage, Evidence
from fractile.demand.fit.protocol import Fit, FitSummary, FittedForecast
from fractile.demand.fit.row_terms import RowTerms

# An unsure effect widens the errors by at most this factor, as where an ordinary day has next to no noise.
_LARGEST_WIDENING = 20


@dataclass(frozen=True)
class DatedFit:
    """The `Fit` that multiplies another's forecasts of ordinary days by the factors of their dates."""

    ordinary: Fit
    dates: DateEffects
    dispersion: Floats
    """For each fit, the variance of an ordinary day's demand over the square of its mean."""

    @property
    def evidence(self) -> Evidence:
        return self.ordinary.evidence

    @property
    def coverage(self) -> Coverage:
        return self.ordinary.coverage

    @property
    def levels(self) -> Floats:
        return self.ordinary.levels

    @property
    def level(self) -> Level | None:
        return self.ordinary.level

    @property
    def can_price(self) -> Mask:
        return self.ordinary.can_price

    @property
    def converged(self) -> Mask:
        return self.ordinary.converged

    def forecast(self, terms: RowTerms, level_errors: Floats | None = None) -> "DatedForecast":
        effects, fits = terms.date_effects(self.dates), terms.fit_index
        widening = np.minimum(np.sqrt(1 + effects.variance / self.dispersion[fits]), _LARGEST_WIDENING)
        factors = RowLevels(np.exp(effects.total), 0 * widening, widening, self.coverage.nonnegative[fits])
        return DatedForecast(self.ordinary.forecast(terms, level_errors), factors)

    def updated(self, terms: RowTerms, sales: Floats, sold_out: Mask, *, adapts: bool) -> Self:
        sales = sales / np.exp(terms.date_effects(self.dates).total)
        return replace(self, ordinary=self.ordinary.updated(terms, sales, sold_out, adapts=adapts))

    def summary(self) -> FitSummary:
        return self.ordinary.summary()

    def saved_parts(self) -> dict[str, Any]:
        return self.ordinary.saved_parts() | {"dated": self}


@dataclass(frozen=True)
class DatedForecast:
    ordinary: FittedForecast
    factors: RowLevels

    def take(self, rows: Ints) -> Self:
        return replace(self, ordinary=self.ordinary.take(rows), factors=take(self.factors, rows))

    def at_average_terms(self) -> Self:
        ones = np.ones_like(self.factors.level)
        factors = replace(self.factors, level=ones, widening=ones)
        return replace(self, ordinary=self.ordinary.at_average_terms(), factors=factors)

    def at(self, prices: Floats) -> DeflatedAtPrices:
        return DeflatedAtPrices(self.ordinary.at(prices), self.factors)
