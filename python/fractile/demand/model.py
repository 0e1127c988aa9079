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
from fractile.demand.history.events.own import check_events
from fractile.demand.history.events.public import check_country
from fractile.demand.history.periods import Timeline, recent_periods
from fractile.demand.predict.catch_up import caught_up
from fractile.demand.predict.cross_effects import cross_effects_of, cross_effects_table
from fractile.demand.predict.events import skipped_days, special_days
from fractile.demand.predict.foreign import foreign_rows
from fractile.demand.predict.future import FittedFuture, ForeignFuture, Future, PeriodGrid
from fractile.demand.predict.markets import Markets, RivalForecast
from fractile.demand.predict.past import BAND_LEVELS, PastSales, chart_times, past_sales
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
    "FittedFuture",
    "FittedModel",
    "Forecast",
    "ForeignFuture",
    "Future",
    "History",
    "Markets",
    "Mix",
    "PastSales",
    "PeriodGrid",
    "PriceUncertainty",
    "QuantileGrid",
    "Refitter",
    "RivalForecast",
    "Safeguards",
    "Spec",
    "Timeline",
    "UpcomingInGroups",
    "UpcomingRows",
    "as_they_happen",
    "build_history",
    "caught_up",
    "chart_times",
    "clean_table",
    "cross_effects_of",
    "describe_left_out",
    "fit_and_warn",
    "fit_model",
    "fit_of",
    "foreign_rows",
    "in_long_silence",
    "model_of",
    "past_sales",
    "recent_periods",
    "skipped_days",
    "spec_of",
    "special_days",
    "upcoming_rows",
]

_Model = TypeVar("_Model", bound="DemandModel")
_Names = str | Sequence[str] | None

plain_pickles.install()


class DemandModel:
    """A model of demand's mean, quantiles and superquantiles at any price, with no assumed distribution.

    Only `demand` and `price` are required. Name `time` too if the history has dates, and `by` if it has several
    products. Column names match in any letter case.

    Parameters
    ----------
    demand : str
        The column of units sold. Negative values, such as returns, are kept.
    price : str
        The column of the price that was charged for one unit.
    drivers : str or list of str, optional
        What else moves demand: columns, or expressions such as `"price * promotion"` or `"price^2"`. Text is a
        category. A column that marks special days may be blank on the others.
        Around the default moving level, a numeric column gets a curved effect where the history shows that it helps.
    spread : str or list of str, optional
        The terms that the spread of demand depends on. By default these are all the mean's terms under `method="auto"`,
        and the price under a published method. With a moving level, giving them selects a plainer model, which
        forecasts less well.
    categorical : str or list of str, optional
        Further drivers, whose numbers are only labels, such as a shelf's number.
    by : str or list of str, optional
        The columns that name a group, such as the store and the product. Each group has its own level of demand.
    pool : str, list of str or bool, optional
        Which groups borrow strength from each other. By default all do, as far as they are alike, but a price that a
        group has never changed is not moved. Columns restrict borrowing to the groups that agree in them, and True
        makes one pool of all; either way, new groups and unchanged prices are then planned from their pool. False keeps
        each group alone. The published methods borrow only within a given pool.
    time : str, optional
        The column of dates, times or period numbers. With it, the rows may be in any order, and the model follows
        recent demand. Without it, all past rows count alike.
    lags : dict, optional
        Earlier values to use as drivers, in periods. `{"units": [1, 7]}` adds the terms `units_lag1` and `units_lag7`.
    calendar : str or list of str, optional
        Any of `"hour"`, `"weekday"`, `"season"` (two harmonics of the year, given nine months of history), `"trend"`,
        and `"length"` (for months of 4, 4 and 5 weeks). By default a moving level finds its own patterns: the weekday,
        last year's season from 13 months of history on, and for periods under a day a shape that follows recent days.
        A list replaces all of those, and `[]` turns them off.
    sold_out : str, optional
        A column that is above zero where stock ran out, so that the sales are only a lower bound on demand.
    method : {"auto", "glr", "sqr", "mqr", "shortfall"} or Mix, default="auto"
        The estimator. The others are the published methods. All take the mean from a location-scale regression, and
        `"glr"` takes the tails from its residuals. The rest use quantile regression, with superquantile, mixed-quantile
        or shortfall regression. They fit each group at 47 levels, and are far slower than the default.
    form : {"auto", "additive", "exponential", "multiplicative"}, default="auto"
        How demand falls with price: along a straight line, by the same share for each cent, or with a constant
        elasticity. `"auto"` chooses by likelihood.
    l1 : float or "cv", default=0.0
        The lasso penalty on the standardised drivers. `"cv"` chooses one for all groups by five-fold cross-validation,
        forwards in time if there is a `time`. The price is never penalised.
    l2 : float or "cv", default=0.0
        The ridge penalty, given in the same way.
    max_features : int, optional
        Keep only each group's best columns, by least squares. The count includes the price, which always stays.
    baseline : {"auto", "moving", "fixed"}, default="auto"
        Whether the level of demand follows recent sales, which needs `time`, or is one for all time. `"auto"` lets it
        move under the default method, if some group has 10 periods.
    holidays : str, optional
        The country whose public holidays move demand, as an ISO code with an optional region: `"FR"` or `"DE-SH"`.
        Where they are kept, Easter Sunday, Christmas Eve, New Year's Eve, Valentine's Day and Black Friday count too.
        The effects are learnt from the history, for the two days before and the day after as well. A holiday on which
        the shop has always been closed is not planned. It needs dates in `time`.
    events : polars or pandas frame, or dict of columns, optional
        The shop's own special days, past and future, such as fairs or school holidays. It has the `time` column, and
        optionally `event` (a name: days of one name have one effect), `end` (the last day) and any of the `by` columns
        (an empty cell stands for all groups). A period longer than a day has the events that fall in it, counted from
        its own date on.
    compete_within : str, list of str or bool, optional
        The groups that agree in these columns form a set, such as the brands of one category in one store, and take
        sales from each other within a period. True makes one set of all. Each group's demand then depends on its
        rivals' prices and on those of their drivers that differ within the set, such as promotions, and a plan chooses
        a set's prices together. It needs `by` and `time`. A set may have up to 1,000 groups.
    instruments : str or list of str, optional
        Columns or expressions that move the price but not demand, such as the wholesale cost. The effect of price is
        then learnt from the changes that they caused, which is right even where past prices followed demand. Only the
        history needs them, and a blank counts as the group's mean. Where they are weak, a plan keeps the price,
        unless the group borrows its elasticity from others whose instruments are strong, or `min_confidence` is 0.

    Notes
    -----
    **Periods.** Each group's rule for its dates is found from `time`, and the next periods follow it.

    - Hours and days: the next in which the shop opens, judged from the last eight weeks.
    - Weeks, or every so many days: that far apart, from the group's own dates.
    - Months, quarters and years: on the same day, the last day, the first or last business day (Monday to Friday), or a
      weekday such as the second Tuesday. Half months and thirds of a month keep their days.
    - Retail months of 4, 4 and 5 weeks: in that cycle, once it has come round twice. A 53rd week is followed, but not
      foreseen.
    - Where no rule gives 70% of the last 25 dates: the commonest gap apart, with a warning.

    Groups with periods of different lengths are better planned apart, since lags and recent sales go by the shortest.
    Numbers from 29,221 to 58,441 are read as a spreadsheet's serial dates, and other numbers as counts of periods, so
    `202405` gets a warning that it jumps at each new year.

    **Dates that do not fit** get a warning. Up to three with a mistyped year are left out, and so are a group's rows
    from before a change of period, as from weeks to days. Local midnights that were stored in UTC are recognised across
    a change of the clocks; without one they keep their UTC date.

    **Blank drivers.** A blank is an ordinary day in a column whose other cells all hold one label or the number 1, or
    that is mostly blank and otherwise holds labels, up to ten different numbers, or rare and scattered ones. A period
    to come is then ordinary too, unless the column usually stays filled for over three periods at a time. Any other
    blank is a missing value. To make it zero, write the driver as `coalesce(discount, 0)`.

    Examples
    --------
    >>> import fractile as fr
    >>> history = {"price": [2, 3] * 10, "units": [30, 20] * 10}
    >>> model = fr.DemandModel(demand="units", price="price", form="additive").fit(history)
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
        holidays: str | None = None,
        events: Any = None,
        compete_within: _Names | bool = None,
        instruments: _Names = None,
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
            holidays=None if holidays is None else check_country(holidays),
            events=check_events(events, time, names(by, "by")) if events is not None and time else events,
            compete_within=[] if compete_within is True else names(compete_within or None, "compete_within") or None,
            instruments=names(instruments, "instruments"),
        )
        self._fit: FittedModel | None = None

    def __repr__(self) -> str:
        spec = self._spec
        options = vars(spec) | {
            "pool": False if spec.strictly_alone else True if spec.pool == [] else spec.pool,
            "calendar": None if spec.automatic_calendar else spec.calendar,
            **{name: getattr(spec, name) or None for name in ("drivers", "categorical", "by", "lags", "instruments")},
            "compete_within": True if spec.compete_within == [] else spec.compete_within,
        }
        parameters = inspect.signature(DemandModel).parameters
        shown = {name: repr(options[name]) for name in parameters if name != "events"}
        given = [f"{name}={text}" for name, text in shown.items() if options[name] != parameters[name].default]
        events = [] if spec.events is None else [f"events=<table of {len(spec.events):,} rows>"]
        return f"DemandModel({', '.join(given + events)})"

    def __getstate__(self) -> dict[str, Any]:
        """Return the saved form, so that a pickle opens in later releases as a file does."""
        others = {name: value for name, value in vars(self).items() if name not in ("_spec", "_fit")}
        return others | {"_saved": store.to_bytes(self._spec, self._fit)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        self._spec, self._fit = store.from_state(state)
        vars(self).update(state)

    def fit(self, history: Any, *, executor: Executor | None = None) -> Self:
        """Fit the model to a sales history.

        A row is left out, and counted in a warning, if it lacks a value that the model uses, if its price is zero or
        less, or if a period that a lag needs is absent. Messages count rows from 1, below the header.

        Parameters
        ----------
        history : polars or pandas frame, or dict of columns
            A row for each group and period. Receipt lines must go through `totals` first.
        executor : concurrent.futures.Executor, optional
            Workers to share the groups among. The result is the same as without them.

        Returns
        -------
        DemandModel
            This model, fitted in place.

        Examples
        --------
        >>> import fractile as fr
        >>> history = {"price": [2, 3] * 10, "units": [30, 20] * 10}
        >>> model = fr.DemandModel(demand="units", price="price", form="additive").fit(history)
        >>> model.summary()["rows"].to_list()
        [20]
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

        Returns
        -------
        DemandModel
            This model, updated in place. Nothing is learnt about a group that it was not fitted to.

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
        >>> import polars as pl
        >>> import fractile as fr
        >>> history = pl.DataFrame({"week": range(30), "price": 2.0, "units": [10, 12] * 15})
        >>> model = fr.DemandModel(demand="units", price="price", time="week").fit(history)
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
        """Return what the model has learnt about each group.

        Returns
        -------
        polars.DataFrame
            A row for each group, with its keys and these columns:

            - `rows`, `rows_left_out`, `converged`: what was fitted, and whether the fit settled.
            - `form`, `method`, `baseline`: what was chosen.
            - `level`: the next period's mean demand, at the mean past price and with average drivers and calendar.
            - `half_life`: the number of periods after which a row counts half in a moving level.
            - `elasticity`, `elasticity_error`: the percent by which demand changes for 1% more price, at the mean past
              price, and its standard error. Under `method="auto"`, one that would be positive is 0, with a null error.
            - `borrowed`: the share of the elasticity, from 0 to 1, that rests on other groups.
            - `level_specific`: the weight, from 0 to 1, of quantile regressions in the tails, beside one shape of noise
              for all rows.
            - `l1`, `l2`, `terms`: with a penalty, its size and the terms that it kept.
            - `instrument_f`: with instruments, the F statistic for their effect on the price. Below 10 they are weak.

        Examples
        --------
        >>> import fractile as fr
        >>> history = {"price": [2, 3] * 10, "units": [30, 20] * 10}
        >>> model = fr.DemandModel(demand="units", price="price", form="additive").fit(history)
        >>> model.summary()["elasticity"].round(3).to_list()
        [-1.0]
        """
        return summary_table(fit_of(self))

    def cross_effects(self) -> pl.DataFrame:
        """Return how each group's price moves the sales of each of its rivals, at their latest prices and drivers.

        Returns
        -------
        polars.DataFrame
            A row for each group and rival that are both on sale. It has the group's keys, the rival's with the suffix
            `_rival`, and these columns:

            - `elasticity`, `elasticity_error`: the percent by which the rival's demand rises when the group's price
              rises by 1%, and its standard error. It is never below zero.
            - `diversion`: the share of the units that the group loses to its own price rise which this rival gains. A
              group's shares add up to at most 1, and the rest is lost to the set.

        Raises
        ------
        ValueError
            If the model has no `compete_within`.

        Examples
        --------
        Half of the customers that one tea loses buy the other.

        >>> import numpy as np
        >>> import fractile as fr
        >>> prices = np.random.default_rng(0).uniform(2.7, 3.3, (200, 2))
        >>> units = 100 - 60 * (prices - 3) + 30 * (prices[:, ::-1] - 3)
        >>> history = {"week": np.repeat(range(200), 2), "tea": ["black", "green"] * 200}
        >>> history |= {"price": prices.ravel(), "units": units.ravel()}
        >>> model = fr.DemandModel(demand="units", price="price", by="tea", time="week", compete_within=True)
        >>> effects = model.fit(history).cross_effects()
        >>> effects["tea_rival"].to_list(), effects["diversion"].round(1).to_list()
        (['green', 'black'], [0.5, 0.5])
        """
        return cross_effects_table(fit_of(self))

    def predict(self, upcoming: Any, *, level: float = 0.8) -> pl.DataFrame:
        """Predict the mean, a quantile and a superquantile of demand for each upcoming row.

        Parameters
        ----------
        upcoming : polars or pandas frame, or dict of columns
            The rows to predict, each with its group, price and drivers. With a moving level, a row without a time is
            its group's next period, and one that is dated inside the history uses the level that was known before it.
            Under `compete_within`, the rows of one period are each other's rivals, and a rival without a row keeps its
            latest price and drivers, unless it was missing from the history's last period or has rows in other periods.
        level : float, default=0.8
            The probability level of the quantile and the superquantile.

        Returns
        -------
        polars.DataFrame
            The rows, with the columns `mean`, `quantile` and `superquantile`. These are null for a row without a price
            or a driver, or of a new group that has no `pool`. Such rows are counted in a warning, as are those with a
            new category or a missing
            lag, which is taken as average.

        Examples
        --------
        >>> import fractile as fr
        >>> history = {"price": [2, 3] * 10, "units": [30, 20] * 10}
        >>> model = fr.DemandModel(demand="units", price="price", form="additive").fit(history)
        >>> model.predict({"price": [2.0, 2.5]}, level=0.9)["mean"].round(6).to_list()
        [30.0, 25.0]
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
        >>> import polars as pl
        >>> import fractile as fr
        >>> history = fr.markets.MARKETS["normal"].sample(5000)
        >>> model = fr.DemandModel(demand="demand", price="price").fit(history)
        >>> rows, prices = pl.DataFrame({"price": [3.0]}), np.array([[2.0, 3.0]])
        >>> model.mean(rows, prices).shape
        (1, 2)
        """
        return self._at_prices(rows, prices).mean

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
        >>> import polars as pl
        >>> import fractile as fr
        >>> history = fr.markets.MARKETS["normal"].sample(5000)
        >>> model = fr.DemandModel(demand="demand", price="price").fit(history)
        >>> rows, prices = pl.DataFrame({"price": [3.0]}), np.array([[2.0, 3.0]])
        >>> (model.quantile(rows, prices, np.array([[0.9, 0.9]])) > model.mean(rows, prices)).tolist()
        [[True, True]]
        """
        return self._tail("quantile", rows, prices, levels)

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
        >>> import polars as pl
        >>> import fractile as fr
        >>> history = fr.markets.MARKETS["normal"].sample(5000)
        >>> model = fr.DemandModel(demand="demand", price="price").fit(history)
        >>> rows, prices = pl.DataFrame({"price": [3.0]}), np.array([[2.0, 3.0]])
        >>> levels = np.array([[0.9, 0.9]])
        >>> (model.superquantile(rows, prices, levels) > model.quantile(rows, prices, levels)).tolist()
        [[True, True]]
        """
        return self._tail("superquantile", rows, prices, levels)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model to a file, whole or not at all.

        The file is a zip archive of data, which every later release will open. It holds each group's latest row and
        recent sales, and with a moving level all past sales, so treat it as you treat the history. A pickled model
        holds the same archive.

        Parameters
        ----------
        path : str or path
            The file to write. An existing one is replaced.

        Examples
        --------
        >>> import fractile as fr
        >>> history = {"price": [2, 3] * 10, "units": [30, 20] * 10}
        >>> model = fr.DemandModel(demand="units", price="price", form="additive").fit(history)
        >>> model.save("sales.model")
        """
        store.save(path, fit_of(self))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a model that this or an earlier release saved. The file is data, and opening it runs no code.

        Parameters
        ----------
        path : str or path
            The file that `save` or `fractile fit --save` wrote.

        Returns
        -------
        DemandModel
            The fitted model, which predicts as it did when it was saved.

        Raises
        ------
        ValueError
            If the file is damaged, or is from a newer release.

        Examples
        --------
        >>> import fractile as fr
        >>> history = {"price": [2, 3] * 10, "units": [30, 20] * 10}
        >>> model = fr.DemandModel(demand="units", price="price", form="additive").fit(history)
        >>> model.save("sales.model")
        >>> fr.DemandModel.load("sales.model").predict({"price": [2.5]})["mean"].round(6).to_list()
        [25.0]
        """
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
