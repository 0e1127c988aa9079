"""A user's own model, which has the methods of `Demand` and no history, made ready for planning."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import polars as pl

from fractile._levels import LEVELS
from fractile._types import Floats, Ints, Mask
from fractile.demand.protocol import Demand, PriceUncertainty, QuantileGrid, Safeguards, UpcomingRows
from fractile.tables.columns import amounts
from fractile.tables.frames import first_alike
from fractile.tables.times import times

# Such a model is exact at any level, so its quantile grid is finer than a fitted one's and has longer tails.
_FAR_TAILS, _STEPS = np.array([1e-5, 1e-4]), 200
_MORE_LEVELS = np.concatenate([_FAR_TAILS, np.arange(1, _STEPS) / _STEPS, 1 - _FAR_TAILS])
_GRID_LEVELS = np.unique(np.concatenate([LEVELS, _MORE_LEVELS]).round(12))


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

    def _call_model(self, method: str, prices: Floats, *levels: Floats) -> Floats:
        values = np.asarray(getattr(self.model, method)(self.rows, prices, *levels), dtype=float)
        if values.shape != prices.shape:
            raise ValueError(f"The model's {method} returned shape {values.shape} for prices of shape {prices.shape}.")
        if not np.isfinite(values).all():
            raise ValueError(f"The model's {method} is not finite at the price {prices[~np.isfinite(values)][0]:g}.")
        return values

    @property
    def mean(self) -> Floats:
        return np.maximum(self._call_model("mean", self.prices), 0)

    def quantile(self, levels: Floats) -> Floats:
        return self._call_model("quantile", self.prices, levels)

    def superquantile(self, levels: Floats) -> Floats:
        return self._call_model("superquantile", self.prices, levels)

    def quantile_grid(self) -> QuantileGrid:
        prices = np.repeat(self.prices, len(_GRID_LEVELS), axis=1)
        quantiles = self._call_model("quantile", prices, np.tile(_GRID_LEVELS, self.prices.shape))
        return QuantileGrid(_GRID_LEVELS, np.sort(quantiles.reshape(*self.prices.shape, -1)))

    def uncertainty(self) -> PriceUncertainty:
        raise TypeError("A user's own model does not say how sure it is.")


def own_keys(model: Demand) -> tuple[list[str], str | None]:
    """Return the model's attributes `by` and `time`, as far as it has them and they are names."""
    by, time = getattr(model, "by", None), getattr(model, "time", None)
    by = list(by) if isinstance(by, list | tuple) else [by]
    return by if all(isinstance(name, str) for name in by) else [], time if isinstance(time, str) else None


def own_times(frame: pl.DataFrame, time: str) -> pl.Series:
    """Return the column of times as dates or as period numbers."""
    return times(frame[time], counts_periods=True)


def foreign_rows(model: Demand, upcoming: pl.DataFrame | None) -> UpcomingRows:
    """Prepare rows to plan with a user's model. A column `price` is the current price. By default there is one row."""
    if not isinstance(model, Demand):
        raise ValueError("The model must be a DemandModel, or have the methods mean, quantile and superquantile.")
    frame = pl.DataFrame({"row": [0]}) if upcoming is None else upcoming
    # Without a history, every other array holds its type's value for "unknown".
    unknown: dict[Any, Any] = {Floats: np.nan, Mask: False, Ints: np.int64(0)}
    arrays = {one.name: np.full(len(frame), unknown[one.type]) for one in fields(UpcomingRows) if one.type in unknown}
    arrays |= {"has_forecast": np.ones(len(frame), dtype=bool), "group_index": np.full(len(frame), -1)}
    by, time = own_keys(model)
    if by and set(by) <= set(frame.columns):
        arrays["series_index"] = first_alike(pl.DataFrame({f"key{k}": frame[key] for k, key in enumerate(by)}))
    if time and time in frame.columns:
        arrays["period_index"] = own_times(frame, time).alias("time").rank("dense").fill_null(0).to_numpy().astype(int)
    if "price" in frame.columns:
        arrays["current_price"] = amounts(frame["price"]).to_numpy()
    return UpcomingRows(
        frame=frame,
        shown_columns=[] if upcoming is None else [name for name in frame.columns if name != "price"],
        forecast=_ForeignForecast(model, frame),
        price_column="price",
        has_uncertainty=False,
        averages_over_uncertainty=False,
        safeguards=Safeguards.NONE,
        flags={},
        unsteady_columns={},
        has_sets=False,
        candidate_instruments={},
        **arrays,
    )
