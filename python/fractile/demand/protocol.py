"""How planning sees demand."""

from dataclasses import dataclass, field
from typing import Protocol, Self, runtime_checkable

import numpy as np
import polars as pl

from fractile._types import Flags, Floats, Ints
from fractile.demand.levels import LEVELS


@runtime_checkable
class Demand(Protocol):
    """Anything that can be planned with.

    `rows` is a frame with a row for each decision. `prices` and `levels` have shape (len(rows), k):
    k candidates for each row. Each method returns an array of that shape.
    """

    def mean(self, rows: pl.DataFrame, prices: Floats) -> Floats: ...

    def quantile(self, rows: pl.DataFrame, prices: Floats, levels: Floats) -> Floats: ...

    def superquantile(self, rows: pl.DataFrame, prices: Floats, levels: Floats) -> Floats: ...


class Outlook(Protocol):
    """Demand at given prices of shape (rows, k)."""

    @property
    def mean(self) -> Floats: ...

    def tails(self, levels: Floats) -> tuple[Floats, Floats]:
        """The quantile and the superquantile."""

    def path(self) -> tuple[Floats, Floats]:
        """Levels, and the quantiles at them, of shape (rows, k, level)."""


class Curves(Protocol):
    """Demand for some rows, as a function of price."""

    def at(self, prices: Floats) -> Outlook: ...

    def take(self, rows: Ints) -> Self: ...


@dataclass(frozen=True)
class Situation:
    """The rows to plan, and what the model knows of each. NaN stands for unknown."""

    rows: pl.DataFrame
    shown: list[str]
    """The columns that a plan repeats."""
    curves: Curves
    known: Flags
    """Whether the row's demand can be estimated at all."""
    current_price: Floats
    lowest_price: Floats
    highest_price: Floats
    hold_price: Flags
    """Whether the history says nothing about other prices."""
    nonnegative: Flags
    reach: Floats
    history_rows: Floats
    flags: dict[str, Flags] = field(default_factory=dict)


_FINE_LEVELS = np.union1d(
    LEVELS, np.concatenate([[1e-5, 1e-4], np.arange(1, 200) / 200, [1 - 1e-4, 1 - 1e-5]]).round(12)
)
_FINE_LEVELS = _FINE_LEVELS[np.diff(_FINE_LEVELS, prepend=0) > 1e-9]


@dataclass(frozen=True)
class _Foreign:
    """Any `Demand` as curves, and as their outlook once it has prices."""

    model: Demand
    rows: pl.DataFrame
    prices: Floats

    def at(self, prices: Floats) -> "_Foreign":
        return _Foreign(self.model, self.rows, prices)

    def take(self, rows: Ints) -> "_Foreign":
        return _Foreign(self.model, self.rows[rows], self.prices)

    def _ask(self, name: str, prices: Floats, *levels: Floats) -> Floats:
        values = np.asarray(getattr(self.model, name)(self.rows, prices, *levels), dtype=float)
        if values.shape != prices.shape:
            raise ValueError(f"The model's {name} returned shape {values.shape} for prices of shape {prices.shape}.")
        if not np.isfinite(values).all():
            raise ValueError(f"The model's {name} is not finite at the price {prices[~np.isfinite(values)][0]:g}.")
        return values

    @property
    def mean(self) -> Floats:
        return np.maximum(self._ask("mean", self.prices), 0)

    def tails(self, levels: Floats) -> tuple[Floats, Floats]:
        return self._ask("quantile", self.prices, levels), self._ask("superquantile", self.prices, levels)

    def path(self) -> tuple[Floats, Floats]:
        prices = np.repeat(self.prices, len(_FINE_LEVELS), axis=1)
        quantiles = self._ask("quantile", prices, np.tile(_FINE_LEVELS, self.prices.shape))
        return _FINE_LEVELS, np.sort(quantiles.reshape(*self.prices.shape, -1))


def foreign_situation(model: Demand, upcoming: pl.DataFrame | None) -> Situation:
    """For a model without a history. A column named `price` is the current price."""
    if not isinstance(model, Demand):
        raise ValueError("The model must be a DemandModel, or have the methods mean, quantile and superquantile.")
    rows = pl.DataFrame({"row": [0]}) if upcoming is None else upcoming
    unknown, no = np.full(len(rows), np.nan), np.zeros(len(rows), dtype=bool)
    current = rows["price"].cast(pl.Float64).to_numpy() if "price" in rows.columns else unknown
    shown = [] if upcoming is None else [name for name in rows.columns if name != "price"]
    curves = _Foreign(model, rows, unknown)
    return Situation(rows, shown, curves, ~no, current, unknown, unknown, no, no, unknown, unknown)
