"""How planning sees demand, whether it comes from a `DemandModel` or from a user's own model."""

from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import Protocol, Self, runtime_checkable

import numpy as np
import polars as pl

from fractile._types import Floats, Ints, Mask
from fractile.demand.tolerances import ROUNDING

_LEAST_SCALE = 1e-50
CORRELATED_PERIODS = 8
"""A forecast's error is compared with those of this many later periods."""


@runtime_checkable
class Demand(Protocol):
    """The protocol for a demand model of your own: any object with these three methods can be planned with.

    Such a model has no history of prices, so `Limits` must give their range. Its plans have no `expected_gain`. Its
    upcoming rows are one group, in order, unless it has the attributes `by` (columns) and `time` (a column): rows that
    agree in `by` are then one group, in order of `time`. Under `Supply` it also gets each group's last row again with
    the time advanced, period numbers by 1, and its errors are taken to be independent.

    Examples
    --------
    Demand is uniform from 0 to `100 - 10 * price`.

    >>> import fractile as fr
    >>> class Uniform:
    ...     def mean(self, rows, prices):
    ...         return (100 - 10 * prices) / 2
    ...     def quantile(self, rows, prices, levels):
    ...         return (100 - 10 * prices) * levels
    ...     def superquantile(self, rows, prices, levels):
    ...         return (100 - 10 * prices) * (1 + levels) / 2
    >>> plan = fr.plan(Uniform(), fr.LostSales(cost=1), limits=fr.Limits(price_points=[4, 5]))
    >>> plan["price"][0], round(plan["order"][0], 6)
    (5.0, 40.0)
    """

    def mean(self, rows: pl.DataFrame, prices: Floats) -> Floats:
        """Return the mean of demand at each candidate price.

        Parameters
        ----------
        rows : polars.DataFrame
            The n rows to forecast, with the columns that the model needs.
        prices : ndarray of shape (n, k)
            The k candidate prices of each row.

        Returns
        -------
        ndarray of shape (n, k)
            The expected demands.

        Examples
        --------
        >>> import numpy as np
        >>> import fractile as fr
        >>> model = fr.markets.MARKETS["normal"]  # One model that follows the protocol.
        >>> model.mean(None, np.array([[2.0, 3.0]])).round(1).tolist()
        [[130.0, 95.0]]
        """
        ...

    def quantile(self, rows: pl.DataFrame, prices: Floats, levels: Floats) -> Floats:
        """Return the quantile of demand at each candidate price and level.

        Parameters
        ----------
        rows : polars.DataFrame
            The n rows to forecast, with the columns that the model needs.
        prices : ndarray of shape (n, k)
            The k candidate prices of each row.
        levels : ndarray of shape (n, k)
            The probability level for each candidate.

        Returns
        -------
        ndarray of shape (n, k)
            The demands that are not exceeded with those probabilities.

        Examples
        --------
        >>> import numpy as np
        >>> import fractile as fr
        >>> model = fr.markets.MARKETS["normal"]  # One model that follows the protocol.
        >>> model.quantile(None, np.array([[2.0]]), np.array([[0.9]])).round(1).tolist()
        [[156.1]]
        """
        ...

    def superquantile(self, rows: pl.DataFrame, prices: Floats, levels: Floats) -> Floats:
        """Return the superquantile (CVaR) of demand at each candidate price and level.

        Parameters
        ----------
        rows : polars.DataFrame
            The n rows to forecast, with the columns that the model needs.
        prices : ndarray of shape (n, k)
            The k candidate prices of each row.
        levels : ndarray of shape (n, k)
            The probability level for each candidate.

        Returns
        -------
        ndarray of shape (n, k)
            The means of the quantiles from each level to 1.

        Examples
        --------
        >>> import numpy as np
        >>> import fractile as fr
        >>> model = fr.markets.MARKETS["normal"]  # One model that follows the protocol.
        >>> model.superquantile(None, np.array([[2.0]]), np.array([[0.9]])).round(1).tolist()
        [[165.8]]
        """
        ...


@dataclass(frozen=True)
class QuantileGrid:
    """Demand's quantiles at a grid of levels, for each row and price: `max(scale * standard + shift, floor)`.

    They are worked out only when asked for, since a search needs just one integral of most of them.
    """

    levels: Floats
    standard: Floats
    """Shape (row, k, level), rising along the last axis. The other fields broadcast to (row, k)."""
    scale: Floats | float = 1.0
    shift: Floats | float = 0.0
    floor: Floats | float = -np.inf

    def stretched(self, scale: Floats, shift: Floats, floor: Floats | float = -np.inf) -> "QuantileGrid":
        """Return the grid of `max(scale * demand + shift, floor)`, for a scale of zero or more."""
        scale = np.maximum(scale, _LEAST_SCALE)
        floor = np.maximum(scale * self.floor + shift, floor)
        return QuantileGrid(self.levels, self.standard, scale * self.scale, scale * self.shift + shift, floor)

    @cached_property
    def quantiles(self) -> Floats:
        scale, shift, floor = (np.expand_dims(one, -1) for one in (self.scale, self.shift, self.floor))
        quantiles = scale * self.standard + shift
        # Rounding error above the floor is dropped, so that an order of nothing reads as 0.
        return np.where(quantiles < floor + ROUNDING * np.abs(shift), floor, quantiles)


@dataclass(frozen=True)
class PriceUncertainty:
    """How wrong the price response may be: true demand is the forecast * a candidate curve's factor * exp(error)."""

    chances: Floats
    """Shape (row, curve)."""
    factors: Floats
    """Shape (row, k, curve)."""
    errors: Floats
    """Shape (row, k, source): what a standard deviation of each independent source adds. A row's prices share them."""


class DemandAtPrices(Protocol):
    """Demand for some rows at k prices each. Arrays in and out have the shape (row, k)."""

    @property
    def mean(self) -> Floats: ...

    def quantile(self, levels: Floats) -> Floats: ...

    def superquantile(self, levels: Floats) -> Floats: ...

    def quantile_grid(self) -> QuantileGrid: ...

    def uncertainty(self) -> PriceUncertainty:
        """Return how far demand at these prices may be misestimated. It needs `UpcomingRows.has_uncertainty`."""
        ...


class Forecast(Protocol):
    """Demand for some rows, as a function of price."""

    def at(self, prices: Floats) -> DemandAtPrices: ...

    def take(self, rows: Ints) -> Self: ...

    def at_average_terms(self) -> Self:
        """Return the forecast with the calendar and the drivers at their averages."""
        ...


class Safeguards(Enum):
    """What a plan does unasked to stay sensible where the fitted numbers are not. `Limits` has the rules."""

    NONE = auto()
    """For a published method or a user's own model: the published formula for profit, and any price that was seen."""
    BASIC = auto()
    """For the default method as an earlier release saved it.

    Moves of price are bounded, and the published formula gives way only where its sales are impossible.
    """
    ALL = auto()
    """For the default method: bounded moves in whole cents, none on noise, and sales from the quantiles alone."""


@dataclass(frozen=True)
class UpcomingRows:
    """The rows to plan, and what the model knows of each. NaN stands for unknown."""

    frame: pl.DataFrame
    shown_columns: list[str]
    """The columns of `frame` that a plan repeats."""
    forecast: Forecast
    has_forecast: Mask
    """False for a group without a history or a pool. All else about such a row is arbitrary."""
    price_column: str
    current_price: Floats
    lowest_price_seen: Floats
    highest_price_seen: Floats
    """The lowest and the highest price both leave out isolated prices."""
    has_uncertainty: bool
    """Whether the forecast can say how sure it is of other prices."""
    averages_over_uncertainty: bool
    """Whether the method by default averages over that uncertainty when it chooses prices."""
    safeguards: Safeguards
    peers: Ints
    """How many other groups its slopes were learnt with."""
    price_effect_unknown: Mask
    nonnegative: Mask
    visible_level: Floats
    """The highest probability level that stock-outs leave observable."""
    tail_rows: Floats
    """How many rows of history are behind the tails."""
    recent_demand: Floats
    recent_price: Floats
    """The price at which the recent demand was sold."""
    quiet_demand: Floats
    """The lower quartile of its group's recent periods with a sale."""
    time_of_day_factor: Floats
    """Its group's recent demand at its time of day, over that at all times. It is 1 for days and longer periods."""
    median_price: Floats
    """The median price of its group's recent rows."""
    price_unit: Floats
    """What its group's prices are multiples of: a cent, or a finer digit. Zero if they are tiny and not rounded."""
    counts_whole: Mask
    """Whether its group's sales were all whole numbers."""
    has_stopped: Mask
    """Whether its group is no longer on sale, or its shop is closed that day."""
    group_index: Ints
    """Each row's group, or -1 for one that the history lacks."""
    series_index: Ints
    """A number shared by the rows of one group, even if the history lacks it."""
    period_index: Ints
    """A number shared by the rows of one period. It rises with time, and is zero where the rows have none."""
    is_later_period: Mask
    """Whether it was made as the second or a later one of several periods."""
    flags: dict[str, Mask]
    """The warnings that do not depend on the decision, by their codes in `planning/output/notes.py`."""
    unsteady_columns: dict[str, Mask]
    """By column, the rows that took its value from their group's latest row, although it often changes."""
    has_sets: bool
    """Whether the model was given `compete_within`."""
    rests_on_weak_instruments: Mask
    """Whether its elasticity does, so that it is no ground for a new price."""
    candidate_instruments: dict[str, list[float]]
    """The history's unused columns that would be strong instruments, each with the elasticity without and with it."""

    def reasons(self) -> dict[int, str]:
        """Return, by row, sentences on why its demand is unusual, such as a holiday."""
        return {}

    def flag(self, code: str) -> Mask:
        """Return which rows have the flag `code`; none do if this kind of model never raises it."""
        return self.flags.get(code, np.zeros_like(self.has_forecast))
