"""A forecast with further terms in the price, such as `price^2`, kept from rising with the price."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fractile._types import Floats, Ints
from fractile.demand.fit.protocol import Fit, FittedAtPrices, FittedForecast
from fractile.demand.fit.row_terms import RowTerms
from fractile.demand.tolerances import FINE_ROUNDING

# Each row's curve is traced at this many prices, up to this factor beyond those seen, in steps of about 4%.
_TRACED_PRICES, _REACH = 129, 10
# So many rows are traced at a time, which takes some tens of megabytes.
_CHUNK_ROWS = 2_000


@dataclass(frozen=True)
class FallingForecast:
    """A forecast that follows the fitted curve over the prices where that falls the most, and is flat to each side."""

    fitted: FittedForecast
    stretch: Floats
    """Shape (row, 2): the lowest and the highest price of that stretch."""

    def take(self, rows: Ints) -> Self:
        return replace(self, fitted=self.fitted.take(rows), stretch=self.stretch[rows])

    def at_average_terms(self) -> Self:
        return replace(self, fitted=self.fitted.at_average_terms())

    def at(self, prices: Floats) -> FittedAtPrices:
        """Return demand at these prices, each clipped to its row's `stretch`."""
        return self.fitted.at(np.clip(prices, self.stretch[:, :1], self.stretch[:, 1:]))


def never_rising(forecast: FittedForecast, fit: Fit, terms: RowTerms) -> FittedForecast:
    """Flatten the forecast outside the prices where it falls, if the default method has terms such as `price^2`."""
    if fit.evidence.rose_with_price is None or fit.evidence.curves is None or not terms.roles.has_price_terms:
        return forecast
    seen, usual_price = fit.coverage.price_range[terms.fit_index], fit.evidence.curves.pivot_price[terms.fit_index]
    stretch = np.empty_like(seen)
    for start in range(0, len(seen), _CHUNK_ROWS):
        rows = np.arange(start, min(start + _CHUNK_ROWS, len(seen)))
        prices = np.geomspace(seen[rows, 0] / _REACH, seen[rows, 1] * _REACH, _TRACED_PRICES, axis=1)
        stretch[rows] = _falling_stretch(prices, forecast.take(rows).at(prices).unclipped_mean, seen[rows])
    # A curve that never falls among the prices seen is flat at the usual price.
    return FallingForecast(forecast, np.where(stretch[:, :1] < stretch[:, 1:], stretch, usual_price[:, None]))


def forecast_for(fit: Fit, terms: RowTerms, level_errors: Floats | None = None) -> FittedForecast:
    """Return the rows' forecast after `never_rising`. `level_errors` are added to each fit's log demand level."""
    return never_rising(fit.forecast(terms, level_errors), fit, terms)


def _falling_stretch(prices: Floats, demand: Floats, seen: Floats) -> Floats:
    """Return each row's (low, high) prices between which `demand` falls unbroken and the most; zeros if it never does.

    `demand` is traced at rising `prices`. Only falls within `seen`, each row's range of past prices, are counted.
    """
    drops, rows, steps = -np.diff(demand), np.arange(len(prices)), prices.shape[1] - 1
    falls = drops >= -FINE_ROUNDING * np.abs(demand[:, 1:])
    is_seen = (prices[:, 1:] >= seen[:, :1]) & (prices[:, :-1] <= seen[:, 1:])
    runs, totals = np.cumsum(~falls, axis=1), np.zeros_like(prices)
    np.add.at(totals, (rows[:, None], runs), drops * (falls & is_seen))
    in_best_run = falls & (runs == totals.argmax(axis=1)[:, None])
    first, last = in_best_run.argmax(axis=1), steps - in_best_run[:, ::-1].argmax(axis=1)
    # The curve may turn anywhere within a step of a run's end, so the stretch stops one step short of it.
    low = np.where(first > 0, prices[rows, first + 1], 0)
    high = np.where(last < steps, prices[rows, last - 1], np.inf)
    return np.where(totals.max(axis=1, keepdims=True) > 0, np.column_stack([low, high]), 0)
