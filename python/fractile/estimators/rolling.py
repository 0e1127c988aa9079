"""Forecasts of each row from a fit to the rows before it."""

import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import clone

from fractile._checks import check_count
from fractile._numbers import library_of
from fractile._types import Floats, Ints, Mask
from fractile.estimators.base import TailRegressor
from fractile.estimators.collecting import materialise_arguments
from fractile.estimators.convex import QuantileRegressor, SuperquantileRegressor
from fractile.estimators.inputs import as_response
from fractile.estimators.row_order import common_index
from fractile.estimators.shortfall import ShortfallRegressor
from fractile.estimators.single_precision import float32_columns
from fractile.solvers import exact, location_scale
from fractile.solvers.problem import Data
from fractile.solvers.shortfall import surrogate
from fractile.solvers.wild_responses import robust_spread

# The copies of the windows that are fitted in one call hold about this many numbers (32 MB).
_BATCH_CELLS = 4_000_000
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
    Quantile, superquantile and shortfall fits of numeric columns are solved many at once, each with its own proof. Any
    other estimator is fitted anew for each row. Warnings are given once, with the row at which they first arose.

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
    if _fits_in_batches(model, X, outcomes):
        data = model._read_held_out_rows(X, np.append(outcomes, 0), None)
        for batch in _batches(ends - starts, data.width):
            upper, is_done[batch] = _forecast_batch(model, data, starts[batch], ends[batch])
            forecasts[ends[batch]] = model._as_predictions(upper)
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


def _fits_in_batches(model: Any, x: Any, y: Floats) -> bool:
    """Return whether the core can fit many windows in one call, and give the answers of the model's own `fit`."""
    if type(model) not in (QuantileRegressor, SuperquantileRegressor, ShortfallRegressor):
        return False
    is_plain = model._has_intercept and not model._reason_for_dense_columns(x.shape[1]) and all(model._levels)
    is_dense = type(model._rows) is Data and not model._design.labels and not np.any(float32_columns(x))
    is_tame = bool(np.ptp(y) <= _MOST_SPREADS * robust_spread(y))
    # The second step of a shortfall takes constraints one window at a time.
    is_free = model._settings.constraints is None or not isinstance(model, ShortfallRegressor)
    is_plain = is_plain and not model._cross_validates()
    return is_plain and is_dense and is_tame and is_free and model._settings.time_limit is None


def _batches(sizes: Ints, width: int) -> Iterator[Ints]:
    """Yield the positions of the windows after the first, in runs whose copies have about `_BATCH_CELLS` numbers."""
    numbers = np.cumsum(sizes[1:] * (width + 1)) // _BATCH_CELLS
    return (np.flatnonzero(numbers == number) + 1 for number in np.unique(numbers))


def _forecast_batch(model: TailRegressor, data: Data, starts: Ints, ends: Ints) -> tuple[Floats, Mask]:
    """Fit these windows in one call, and return the upper-tail forecasts of the rows `ends`, by row and level.

    Also return which of them stand. A window that was not proven, or that has a redundant column, needs the model's own
    `fit`, which says so.
    """
    bounds = np.append(0, np.cumsum(ends - starts))
    rows = np.arange(bounds[-1]) + np.repeat(starts - bounds[:-1], ends - starts)
    windows, next_rows = Data(data.x[rows], data.y[rows], None, bounds), np.insert(data.x[ends], 0, 1, axis=1)
    solve = exact.superquantiles if isinstance(model, SuperquantileRegressor) else exact.quantiles
    fits = solve(windows, model._levels, model._settings)
    upper = np.einsum("wlj,wj->wl", fits.coefs, next_rows)
    stands = ~np.hstack([~fits.converged, fits.redundant, fits.nearly_redundant]).any(axis=1)
    for k, level in enumerate(model._levels) if isinstance(model, ShortfallRegressor) else []:
        second_step = location_scale.least_squares(surrogate(windows, fits.coefs[:, k], level), model._settings)
        means = np.einsum("wj,wj->w", second_step.mean, next_rows)
        upper[:, k] = means if model._is_regularised() else np.maximum(means, upper[:, k])
        stands &= second_step.converged
    return upper, np.asarray(stands)
