"""Upcoming rows as a forecast needs them: each with its fit, its terms and its period."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from fractile._records import take
from fractile._types import Floats, Ints
from fractile.demand.fit.dates.parameters import DateEffects, RowEffects
from fractile.demand.fit.parameters import Scaling
from fractile.demand.history.dates import RowDates
from fractile.demand.history.terms import ColumnRoles
from fractile.tables.terms import Terms


@dataclass(frozen=True)
class PriceTerms:
    """Terms such as `price * promotion`, with the price itself first, which are computed again for each price."""

    terms: Terms
    inputs: pl.DataFrame
    """The columns that they are made from, for each row."""

    def take(self, rows: Ints) -> "PriceTerms":
        return PriceTerms(self.terms, self.inputs[rows])

    def at(self, prices: Floats) -> Floats:
        """Return the terms at k prices for each row, of shape (row, k, column)."""
        repeated = self.inputs[np.repeat(np.arange(len(prices)), prices.shape[1])]
        priced = repeated.with_columns(pl.Series(self.terms.terms[0].text, prices.ravel()))
        return self.terms.matrix(priced).reshape(*prices.shape, -1)


@dataclass(frozen=True)
class RowTerms:
    fit_index: Ints
    x: Floats
    """NaN for a term that is to be taken as average."""
    roles: ColumnRoles
    price_terms: PriceTerms | None
    """None if no term but the price itself follows the price."""
    periods: Ints
    """Zeros, for a model without a time column."""
    as_of: Ints
    """The last period whose sales each row's forecast may use."""
    clock: Ints
    """Each row's period on the local clock, as `Timeline.clock` counts them."""
    dates: RowDates | None = None
    """None unless the fit has effects of dates."""
    log_correction: Floats | None = None
    """What a moving level adds to the logarithm of each row's forecast, as for a product whose season returns."""

    def take(self, rows: Ints) -> "RowTerms":
        price_terms = self.price_terms and self.price_terms.take(rows)
        dates = self.dates and take(self.dates, rows)
        times = self.periods[rows], self.as_of[rows], self.clock[rows]
        correction = None if self.log_correction is None else self.log_correction[rows]
        return RowTerms(self.fit_index[rows], self.x[rows], self.roles, price_terms, *times, dates, correction)

    def date_effects(self, effects: DateEffects | None) -> RowEffects:
        """Return what the season, holidays and events do to these rows, which is nothing for a fit without them."""
        if effects is None or self.dates is None:
            return RowEffects(*np.zeros((3, len(self.fit_index))))
        return effects.of(self.fit_index, self.dates)

    def standardised(self, scaling: Scaling) -> Floats:
        """Return each row's terms on its fit's scale, with a missing one at its mean."""
        return np.nan_to_num(take(scaling, self.fit_index).standardised(self.x[:, None], self.roles.log_offset)[:, 0])

    def priced(self, prices: Floats) -> Floats:
        """Return the columns that follow the price, of shape (row, k, column)."""
        return prices[:, :, None] if self.price_terms is None else self.price_terms.at(prices)
