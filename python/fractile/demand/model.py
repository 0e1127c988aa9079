"""The demand model's public face, and the only door into this package for the rest of fractile.

A table goes one way, and `DemandModel` is a thin cover over the same steps:

    clean_table -> build_history -> fit_model -> upcoming_rows
    CleanTable     History          FittedModel  UpcomingRows
"""

import inspect
import os
import warnings
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, Self, TypeVar

import numpy as np
import polars as pl

from fractile._checks import check_level, names
from fractile._types import Floats
from fractile.demand.fit.curves import curve_for
from fractile.demand.fit.methods import method_for
from fractile.demand.fitted import FittedModel, fit_model
from fractile.demand.history.activity import in_long_silence
from fractile.demand.history.arrays import History, build_history, clean_table, describe_left_out
from fractile.demand.history.periods import recent_periods
from fractile.demand.predict.catch_up import caught_up
from fractile.demand.predict.foreign import foreign_rows
from fractile.demand.predict.past import BAND_LEVELS, PastSales, past_sales
from fractile.demand.predict.refit import Refitter
from fractile.demand.predict.tables import prediction_table, summary_table
from fractile.demand.predict.upcoming import UpcomingInGroups, as_they_happen, upcoming_rows
from fractile.demand.protocol import (
    Demand,
    DemandAtPrices,
    Forecast,
    PriceUncertainty,
    QuantileGrid,
    Safeguards,
    UpcomingRows,
)
from fractile.demand.saved import plain_pickles, store
from fractile.demand.spec import Mix, Spec, lag_lists
from fractile.tables.frames import as_frame, beside

__all__ = [
    "BAND_LEVELS",
    "Demand",
    "DemandAtPrices",
    "DemandModel",
    "FittedModel",
    "Forecast",
    "History",
    "Mix",
    "PastSales",
    "PriceUncertainty",
    "QuantileGrid",
    "Refitter",
    "Safeguards",
    "Spec",
    "UpcomingInGroups",
    "UpcomingRows",
    "as_they_happen",
    "build_history",
    "caught_up",
    "clean_table",
    "describe_left_out",
    "fit_and_warn",
    "fit_model",
    "fit_of",
    "foreign_rows",
    "in_long_silence",
    "model_of",
    "past_sales",
    "recent_periods",
    "spec_of",
    "upcoming_rows",
]

_Model = TypeVar("_Model", bound="DemandModel")
_Names = str | Sequence[str] | None

plain_pickles.install()


class DemandModel:
    """The mean, quantiles and superquantiles of demand at any price, with no assumed distribution.

    Parameters
    ----------
    demand, price, time, sold_out : str
        Columns. `time` is optional, as is `sold_out`, which is above zero where sales are a lower bound on demand.
    drivers, spread, categorical : str or list of str, optional
        Columns or SQL expressions: the mean's terms besides price, the spread's, and drivers whose numbers are labels.
    by, pool : str or list of str, optional
        The columns that name a group, and those within which groups borrow from each other, which lets new groups
        be planned. `pool=True` is one pool, and False keeps each group alone. By default alike groups borrow.
    lags, calendar : optional
        Lags in periods, such as `{"units": [1, 7]}`, and any of "hour", "weekday", "season", "trend" and "length".
    method, form, baseline : str, default "auto"
        The estimator ("glr", "mqr", "sqr", "shortfall" or a `Mix`), the price curve ("additive", "multiplicative"
        or "exponential"), and whether the level is "moving", as it usually is with `time`, or "fixed".
    l1, l2, max_features : optional
        Penalties on standardised drivers (a number or "cv"), and the most columns a group keeps, counting price.

    Examples
    --------
    >>> history = {"price": [2, 3] * 10, "units": [30, 20] * 10}
    >>> model = DemandModel(demand="units", price="price", form="additive").fit(history)
    >>> model.predict({"price": [2.5]})["mean"].round(6).to_list()
    [25.0]
    """

    def __init__(
        self,
        *,
        demand: str,
        price: str,
        drivers: _Names = None,
        spread: _Names = None,
        categorical: _Names = None,
        by: _Names = None,
        pool: _Names | bool = None,
        time: str | None = None,
        lags: Mapping[str, int | Sequence[int]] | None = None,
        calendar: _Names = None,
        sold_out: str | None = None,
        method: str | Mix = "auto",
        form: str = "auto",
        l1: float | str = 0.0,
        l2: float | str = 0.0,
        max_features: int | None = None,
        baseline: str = "auto",
    ) -> None:
        for option, value in {"demand": demand, "price": price, "time": time, "sold_out": sold_out}.items():
            if not isinstance(value, str) and (value is not None or option in ("demand", "price")):
                raise ValueError(f"{option} must be the name of a column, not {value!r}.")
        method_for(method)
        curve_for(form)
        self._spec = Spec(
            demand=demand,
            price=price,
            drivers=names(drivers, "drivers"),
            spread=None if spread is None else names(spread, "spread"),
            categorical=names(categorical, "categorical"),
            by=names(by, "by"),
            pool=[] if pool is True else names(pool or None, "pool") or None,
            time=time,
            lags=lag_lists(lags),
            calendar=names(calendar, "calendar"),
            sold_out=sold_out,
            method=method,
            form=form,
            l1=l1,
            l2=l2,
            max_features=max_features,
            strictly_alone=pool is False,
            baseline=baseline,
            automatic_calendar=calendar is None,
        )
        self._fit: FittedModel | None = None

    def __repr__(self) -> str:
        spec = self._spec
        options = vars(spec) | {
            "pool": False if spec.strictly_alone else True if spec.pool == [] else spec.pool,
            "calendar": None if spec.automatic_calendar else spec.calendar,
            **{name: getattr(spec, name) or None for name in ("drivers", "categorical", "by", "lags")},
        }
        parameters = inspect.signature(DemandModel).parameters
        given = {name: options[name] for name, one in parameters.items() if options[name] != one.default}
        return f"DemandModel({', '.join(f'{name}={value!r}' for name, value in given.items())})"

    def __getstate__(self) -> dict[str, Any]:
        """Return the saved form, so that a pickle opens in later releases as a file does."""
        others = {name: value for name, value in vars(self).items() if name not in ("_spec", "_fit")}
        return others | {"_saved": store.to_bytes(self._spec, self._fit)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        self._spec, self._fit = store.from_state(state)
        vars(self).update(state)

    def fit(self, history: Any, *, executor: Executor | None = None) -> Self:
        """Fit the model in place and return it. Rows that cannot be used are counted in a warning.

        Parameters
        ----------
        history : polars or pandas frame, or dict of columns
            A row for each group and period.
        executor : concurrent.futures.Executor, optional
            Workers that share the fitting.
        """
        self._fit = fit_and_warn(build_history(clean_table(history, self._spec, "history"), self._spec), executor)
        return self

    def update(self, history: Any) -> Self:
        """Follow newer sales in place, without fitting again, and return the model.

        Each group's level, recent sales, lags and latest price move on to the end of `history`, so the next plan is
        for the period after it. A level whose sales have clearly moved gets a shorter half-life. The effects of price,
        drivers and the calendar stay as they were fitted.

        Parameters
        ----------
        history : polars or pandas frame, or dict of columns
            A row for each group and period, with the columns of the fitted history, in any order. It may overlap
            that history: a row that is not later than its group's last one is passed over.

        Raises
        ------
        ValueError
            If the model has no `time`, or if two newer rows are of one group and period. The model is then unchanged.
        Warns
        -----
        UserWarning
            Of open periods that neither history has, of groups that the model lacks, of rows that cannot be used, and
            if the model's level is fixed and so cannot follow.

        Examples
        --------
        >>> history = pl.DataFrame({"week": range(30), "price": 2.0, "units": [10, 12] * 15})
        >>> model = DemandModel(demand="units", price="price", time="week").fit(history)
        >>> newer = pl.DataFrame({"week": range(30, 40), "price": 2.0, "units": 20})
        >>> before = model.summary()["level"][0]
        >>> model.update(newer).summary()["level"][0] > before
        True
        """
        fitted = fit_of(self)
        update = caught_up(fitted, fitted.clean(history, "history"))
        for message in update.warnings:
            warnings.warn(message, stacklevel=2)
        self._fit = update.model
        return self

    def summary(self) -> pl.DataFrame:
        """Return a row for each group, with its level, its price elasticity with a standard error, and more.

        `borrowed` is the share of the elasticity that rests on other groups. docs/reference.md has every column.
        """
        return summary_table(fit_of(self))

    def predict(self, upcoming: Any, *, level: float = 0.8) -> pl.DataFrame:
        """Return `upcoming`'s rows, with demand's `mean`, and its `quantile` and `superquantile` at `level`.

        The three are null for a row without a price, a driver or a known group. Such rows are counted in a
        warning, as are those with a new group, a new category or a missing lag, which is taken as average.

        Parameters
        ----------
        upcoming : polars or pandas frame, or dict of columns
            The rows to predict, each with its price, drivers and group.
        level : float, default 0.8
            The probability level of the quantile and the superquantile.
        """
        level, frame, fitted = check_level(level), as_frame(upcoming, "upcoming"), fit_of(self)
        return beside(frame, prediction_table(fitted, fitted.clean(frame, "upcoming"), level))

    def _at_prices(self, rows: pl.DataFrame, prices: Floats) -> DemandAtPrices:
        """Return demand at `prices`, of shape (row, k) or (1, k). Raise for a bad price or a row with no forecast."""
        fitted = fit_of(self)
        upcoming = upcoming_rows(fitted, fitted.clean(rows, "rows"))
        if not upcoming.has_forecast.all():
            row = np.argmin(upcoming.has_forecast)
            raise ValueError(f"Row {row} (counting from 0) is of a group without a history.")
        prices = np.asarray(prices, dtype=float)
        if prices.ndim != 2 or len(prices) not in (1, len(upcoming.frame)):
            raise ValueError(f"prices must have the shape ({len(upcoming.frame)}, k), not {prices.shape}.")
        if (is_wrong := ~(np.isfinite(prices) & (prices >= 0))).any():
            raise ValueError(f"A price must be a finite number of at least 0, not {prices[is_wrong][0]:g}.")
        return upcoming.forecast.at(np.broadcast_to(prices, (len(upcoming.frame), prices.shape[1])))

    def _tail(self, statistic: str, rows: pl.DataFrame, prices: Floats, levels: Floats) -> Floats:
        """Return the `"quantile"` or the `"superquantile"` of demand, after checking the levels."""
        demand, levels = self._at_prices(rows, prices), np.asarray(levels, dtype=float)
        if len(outside := levels[~((levels >= 0) & (levels <= 1))]):
            check_level(float(outside[0]))
        return getattr(demand, statistic)(np.broadcast_to(levels, demand.mean.shape))

    def mean(self, rows: pl.DataFrame, prices: Floats) -> Floats:
        """Return expected demand for each row at k prices. `prices` and the result have the shape (len(rows), k)."""
        return self._at_prices(rows, prices).mean

    def quantile(self, rows: pl.DataFrame, prices: Floats, levels: Floats) -> Floats:
        """Return demand's quantiles. `prices` and `levels` (or one level for all) have the shape (len(rows), k)."""
        return self._tail("quantile", rows, prices, levels)

    def superquantile(self, rows: pl.DataFrame, prices: Floats, levels: Floats) -> Floats:
        """Return the mean of demand's quantiles above `levels`. The shapes are as in `quantile`."""
        return self._tail("superquantile", rows, prices, levels)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model, whole or not at all. It includes each group's latest row."""
        store.save(path, fit_of(self))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a model that this or an earlier release saved. The file is data, and runs no code."""
        return model_of(store.load(path), cls)


# These are functions rather than methods, since a method of `DemandModel` would be public for good.


def model_of(fitted: FittedModel, kind: type[_Model]) -> _Model:
    """Wrap a fitted model in a new instance of `kind`, which is `DemandModel` or a subclass, skipping `__init__`."""
    model = kind.__new__(kind)
    model._spec, model._fit = fitted.spec, fitted
    return model


def spec_of(model: DemandModel) -> Spec:
    return model._spec


def fit_of(model: DemandModel) -> FittedModel:
    if model._fit is None:
        raise ValueError("The model has not been fitted. Call fit(history) first.")
    return model._fit


def fit_and_warn(history: History, executor: Executor | None) -> FittedModel:
    """Fit a model, and issue the history's and the fit's warnings to the caller of the public function."""
    left_out = [f"Rows left out: {describe_left_out(history.left_out)}."] if history.left_out else []
    for remark in [*left_out, *history.remarks]:
        warnings.warn(remark, stacklevel=3)
    model = fit_model(history, executor)
    if unsettled := np.sum(~model.fit.converged[: history.digest.is_fitted.sum()]):
        warnings.warn(f"The fit did not converge for {unsettled:,} group(s), whose plans are flagged.", stacklevel=3)
    return model
