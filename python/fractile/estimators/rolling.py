"""Forecasts of each row from a fit to the rows before it."""

import math
import warnings
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import clone

from fractile._checks import check_count
from fractile._numbers import library_of
from fractile._types import Floats, Mask
from fractile.estimators.base import TailRegressor
from fractile.estimators.collecting import materialise_arguments
from fractile.estimators.convex import QuantileRegressor, SuperquantileRegressor
from fractile.estimators.inputs import as_response
from fractile.estimators.row_order import common_index
from fractile.estimators.shortfall import ShortfallRegressor
from fractile.solvers.problem import Data
from fractile.solvers.sparse import SparseData
from fractile.solvers.wild_responses import robust_spread
from fractile.solvers.windows import Statistic, Windows, WindowSolver

_STATISTICS: dict[type[Any], Statistic] = {
    QuantileRegressor: "quantile",
    SuperquantileRegressor: "superquantile",
    ShortfallRegressor: "shortfall",
}
# Labels are expanded to dense columns for the windows if they make fewer terms than this. More are quicker as codes.
_MOST_EXPANDED_TERMS = 64
# A response that is this many robust spreads wide needs the care that only `fit` takes of wild values.
_MOST_SPREADS = 1e9


def rolling_forecast(estimator: Any, X: Any, y: Any, window: int | None = 250) -> Floats:
    """Forecast each row from a fit to the rows before it, as one would have done at the time.

    Parameters
    ----------
    estimator : estimator
        One of fractile's estimators, or any regressor that follows scikit-learn. It is cloned, and is left unchanged.
    X : array, sparse matrix or frame of shape (n, d)
        The predictors, in time order. A row must hold only what was known before its own outcome, so lag them first.
    y : array-like of shape (n,)
        The outcomes. The last one is never used, so it may be NaN, in order to forecast a period that is still to come.
    window : int or None, default=250
        The number of rows in each fit. With None, each fit has all earlier rows, starting with the fewest that put one
        row in the tail for each column and for the intercept.

    Returns
    -------
    ndarray of shape (n,), or (n, k) for k levels
        What `predict` gives for each row, or NaN where there were too few earlier rows.

    Notes
    -----
    Quantile, superquantile and shortfall fits are solved many at once, each with its own proof. Long windows are
    warm-started from an earlier one's fit, and solve only the rows near it. Where several fits are equally good, as
    with categories or tied outcomes, the forecast may be that of another than `fit` would choose.

    Other estimators are fitted anew for each row. So are these with `l1="cv"`, `max_features`, `time_limit`, no
    intercept or over 60 categories. Warnings are given once, with the row at which they first arose.

    Examples
    --------
    >>> import fractile as fr
    >>> x, y = [[0], [1], [2], [3], [4]], [1, 3, 5, 7, 0]
    >>> fr.rolling_forecast(fr.QuantileRegressor(), x, y, window=3).round(6).tolist()
    [nan, nan, nan, 7.0, 9.0]
    """
    if hasattr(estimator, "_design") and estimator._design.formula:
        raise ValueError("rolling_forecast does not refit a formula. Pass an estimator, and its columns as X.")
    X, y, _ = materialise_arguments(X, y, None)
    for index in (table.index for table in (X, y) if library_of(table) == "pandas"):
        if index.dtype.kind == "M" and not index.is_monotonic_increasing:
            raise ValueError("The dates of the index are not in order, so the fits would see the future. Sort by it.")
    common_index({"X": X, "y": y}, stacklevel=2)
    X = sparse.csr_array(X) if sparse.issparse(X) else X if hasattr(X, "shape") else np.array(X)
    if len(X.shape) != 2:
        raise ValueError(f"X must be a table of rows and columns, but its shape is {X.shape}.")
    count = X.shape[0]
    if len(y) != count:
        raise ValueError(f"X has {count:,} rows, but y has {len(y):,}.")
    first = _fewest_rows(estimator, X.shape[1]) if window is None else check_count(window, "window")
    if first >= count:
        raise ValueError(f"The first forecast needs {first:,} earlier rows, but there are only {count:,} in all.")
    outcomes = as_response(_rows(y, 0, count - 1), count - 1)
    ends = np.arange(first, count)
    starts = np.zeros_like(ends) if window is None else ends - first

    fits = _SeparateFits(estimator, X, outcomes)
    model, forecast = fits.forecast(0, first)
    forecasts, is_done = np.full((count, *forecast.shape), np.nan), ends == first
    forecasts[first] = forecast
    if len(ends) > 1 and (whole := _fit_to_all_rows(model, X, outcomes)) is not None:
        upper, is_done[1:] = _forecast_together(whole, Windows(starts[1:], ends[1:]))
        forecasts[ends[1:]] = model._as_predictions(upper)
    for start, end in zip(starts[~is_done].tolist(), ends[~is_done].tolist(), strict=True):
        forecasts[end] = fits.forecast(start, end)[1]
    fits.warn()
    return forecasts


def _fewest_rows(estimator: Any, width: int) -> int:
    """Return the rows that put one in the thinnest tail for each of `width` columns and for the intercept."""
    levels = estimator._read_levels()[0] if isinstance(estimator, TailRegressor) else []
    tail_share = min((min(level, 1 - level) for level in levels if level), default=0.5)
    return math.ceil((width + 1) / tail_share - 1e-6)


def _rows(table: Any, start: int, end: int) -> Any:
    """Return the rows of an array, list, frame or column from position `start` up to `end`."""
    return table.iloc[start:end] if library_of(table) == "pandas" else table[start:end]


class _SeparateFits:
    """Fits windows one at a time, and keeps their warnings until the end, so that each is given once."""

    def __init__(self, estimator: Any, x: Any, y: Floats) -> None:
        self._estimator, self._x, self._y = estimator, x, y
        self._first_rows: dict[tuple[str, type[Warning]], int] = {}

    def forecast(self, start: int, end: int) -> tuple[Any, Floats]:
        """Return the fit to the rows from `start` up to `end`, and its prediction for row `end`."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                model = clone(self._estimator).fit(_rows(self._x, start, end), self._y[start:end])
                forecast = np.asarray(model.predict(_rows(self._x, end, end + 1)))[0]
            except ValueError as error:
                raise ValueError(f"In the fit to rows {start:,} to {end - 1:,}, or the row after: {error}") from error
        for warning in caught:
            self._first_rows.setdefault((str(warning.message), warning.category), end)
        return model, forecast

    def warn(self) -> None:
        """Give each distinct warning, with the first row whose forecast raised it."""
        for (message, category), row in self._first_rows.items():
            warnings.warn(f"First for row {row:,}: {message}", category, stacklevel=3)


def _fit_to_all_rows(model: Any, x: Any, y: Floats) -> Any:
    """Return a fit to all rows, if the windows of this `model` can be solved together, and else None.

    It is made for its matrix, which has every window's labels, and for its settings. Its slopes are never used.
    """
    if type(model) not in _STATISTICS:
        return None
    is_plain = model._has_intercept and all(model._levels) and not model._cross_validates()
    is_plain = is_plain and not model._reason_for_dense_columns(model.coef_.shape[-1])
    is_tame = np.ptp(y) <= _MOST_SPREADS * robust_spread(y)
    # The second step of a shortfall takes constraints one window at a time.
    is_free = model._settings.constraints is None or not isinstance(model, ShortfallRegressor)
    if not (is_plain and is_tame and is_free and model._settings.time_limit is None):
        return None
    with warnings.catch_warnings(action="ignore"):
        whole = clone(model).fit(x, np.append(y, y[-1]))
    is_narrow = type(whole._rows) is Data or whole._rows.width < _MOST_EXPANDED_TERMS
    return whole if is_narrow and whole._design.labels.keys() == model._design.labels.keys() else None


def _forecast_together(model: Any, windows: Windows) -> tuple[Floats, Mask]:
    """Return the upper-tail forecast of the row after each window, by row and level, and a mask of those that stand.

    A window that was not proven, or that has a redundant column, needs the model's own `fit`, which says so. A label
    that a window lacks makes such a column.
    """
    data = model._rows.as_dense() if isinstance(model._rows, SparseData) else model._rows
    next_rows, statistic = np.insert(data.x[windows.ends], 0, 1, axis=1), _STATISTICS[type(model)]
    by_level = [WindowSolver(data, statistic, level, model._settings).fit(windows) for level in model._levels]
    upper = np.column_stack([np.einsum("wj,wj->w", fits.coefs, next_rows) for fits in by_level])
    if statistic == "shortfall" and not model._is_regularised():
        upper = np.maximum(upper, np.column_stack([np.einsum("wj,wj->w", fits.edges, next_rows) for fits in by_level]))
    return upper, np.all([fits.stands for fits in by_level], axis=0)
