"""A user's own model, which has the methods of `Demand` and no history, made ready for planning."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from fractile._levels import LEVELS
from fractile._types import Floats, Ints
from fractile.demand.protocol import (
    Demand,
    PriceUncertainty,
    QuantileGrid,
    Safeguards,
    UpcomingRows,
)
from fractile.tables.columns import amounts

# Such a model is exact at any level, so its paths are finer than a fitted one's and go further into the tails.
_MORE_LEVELS = np.concatenate([[1e-5, 1e-4], np.arange(1, 200) / 200, [1 - 1e-4, 1 - 1e-5]])
_PATH_LEVELS = np.unique(np.concatenate([LEVELS, _MORE_LEVELS]).round(12))


@dataclass(frozen=True)
class _ForeignForecast:
    model: Demand
    rows: pl.DataFrame

    def at(self, prices: Floats) -> "_ForeignAtPrices":
        return _ForeignAtPrices(self.model, self.rows, prices)

    def take(self, rows: Ints) -> "_ForeignForecast":
        return _ForeignForecast(self.model, self.rows[rows])

    def at_average_terms(self) -> "_ForeignForecast":
        return self


@dataclass(frozen=True)
class _ForeignAtPrices:
    model: Demand
    rows: pl.DataFrame
    prices: Floats

    def _ask(self, method: str, prices: Floats, *levels: Floats) -> Floats:
        values = np.asarray(getattr(self.model, method)(self.rows, prices, *levels), dtype=float)
        if values.shape != prices.shape:
            raise ValueError(f"The model's {method} returned shape {values.shape} for prices of shape {prices.shape}.")
        if not np.isfinite(values).all():
            raise ValueError(f"The model's {method} is not finite at the price {prices[~np.isfinite(values)][0]:g}.")
        return values

    @property
    def mean(self) -> Floats:
        return np.maximum(self._ask("mean", self.prices), 0)

    def quantile(self, levels: Floats) -> Floats:
        return self._ask("quantile", self.prices, levels)

    def superquantile(self, levels: Floats) -> Floats:
        return self._ask("superquantile", self.prices, levels)

    def quantile_grid(self) -> QuantileGrid:
        prices = np.repeat(self.prices, len(_PATH_LEVELS), axis=1)
        quantiles = self._ask("quantile", prices, np.tile(_PATH_LEVELS, self.prices.shape))
        return QuantileGrid(_PATH_LEVELS, np.sort(quantiles.reshape(*self.prices.shape, -1)))

    def uncertainty(self) -> PriceUncertainty:
        raise TypeError("A user's own model does not say how sure it is.")


def foreign_rows(model: Demand, upcoming: pl.DataFrame | None) -> UpcomingRows:
    """A column named `price` is the current price. Without `upcoming` there is one row."""
    if not isinstance(model, Demand):
        raise ValueError("The model must be a DemandModel, or have the methods mean, quantile and superquantile.")
    frame = pl.DataFrame({"row": [0]}) if upcoming is None else upcoming
    unknown, never = np.full(len(frame), np.nan), np.zeros(len(frame), dtype=bool)
    return UpcomingRows(
        frame=frame,
        shown_columns=[] if upcoming is None else [name for name in frame.columns if name != "price"],
        forecast=_ForeignForecast(model, frame),
        has_forecast=~never,
        price_column="price",
        current_price=amounts(frame["price"]).to_numpy() if "price" in frame.columns else unknown,
        lowest_price_seen=unknown,
        highest_price_seen=unknown,
        has_uncertainty=False,
        averages_over_uncertainty=False,
        safeguards=Safeguards.NONE,
        peers=np.zeros(len(frame), dtype=np.int64),
        price_effect_unknown=never,
        nonnegative=never,
        visible_level=unknown,
        tail_rows=unknown,
        recent_demand=unknown,
        recent_price=unknown,
        quiet_demand=unknown,
        median_price=unknown,
        price_unit=unknown,
        counts_whole=never,
        has_stopped=never,
        group_index=np.full(len(frame), -1),
        series_index=np.zeros(len(frame), dtype=np.int64),
        period_index=np.zeros(len(frame), dtype=np.int64),
        is_later_period=never,
        flags={},
        unsteady_columns={},
    )
