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
from fractile.estimators.frames import column_of, is_frame, is_plain_text
from fractile.estimators.inputs import as_response
from fractile.estimators.labels import DistinctValues
from fractile.estimators.row_order import common_index
from fractile.estimators.shortfall import ShortfallRegressor
from fractile.estimators.single_precision import float32_columns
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
    with categories or tied outcomes, the forecast may come from another of them than `fit` would choose, and later rows
    can affect which.

    Other estimators are fitted anew for each row. So are these three at level 0, without an intercept, or with
    `l1="cv"`, `max_features`, `time_limit` or another `solver`, and so is a constrained shortfall. The same holds where
    numbers are float32 or text, and where labels or sparse columns bring the terms to 64 or more.

    Each warning is given once, with the row at which it first arose. Among windows that are solved together, only the
    first is checked for tied outcomes and for categories with few rows.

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

    fits, windows = _SeparateFits(estimator, X, outcomes), Windows(starts, ends)
    model, forecast = fits.forecast(0, first)
    forecasts, is_done = np.full((count, *forecast.shape), np.nan), ends == first
    forecasts[first] = forecast
    if _solves_together(model, X) and np.ptp(outcomes) <= _MOST_SPREADS * robust_spread(outcomes):
        label_columns = list(model._design.labels)
        for leader, *rest in _with_same_labels([column_of(X, j) for j in label_columns], windows):
            if leader:
                model, forecasts[ends[leader]] = fits.forecast(starts[leader], ends[leader])
                is_done[leader] = True
            if rest and _solves_together(model, X) and list(model._design.labels) == label_columns:
                forecasts[ends[rest]], is_done[rest] = _forecast_together(model, X, outcomes, windows[np.array(rest)])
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
            key = str(warning.message), warning.category
            self._first_rows[key] = min(end, self._first_rows.get(key, end))
        return model, forecast

    def warn(self) -> None:
        """Give each distinct warning, with the first row whose forecast raised it."""
        for (message, category), row in self._first_rows.items():
            warnings.warn(f"First for row {row:,}: {message}", category, stacklevel=3)


def _solves_together(model: Any, x: Any) -> bool:
    """Return whether windows with the columns of this fitted `model` can be solved together, as its `fit` would."""
    if type(model) not in _STATISTICS:
        return False
    rows, settings = model._rows, model._settings
    is_plain = model._has_intercept and all(model._levels) and not model._cross_validates()
    is_plain = is_plain and not model._reason_for_dense_columns(rows.width) and settings.time_limit is None
    is_narrow = type(rows) is Data or rows.width < _MOST_EXPANDED_TERMS
    # `fit` judges in each window whether float32 rounding hides a redundant column, and whether text is numbers.
    numeric = [j for j in range(x.shape[1]) if j not in model._design.labels] if is_frame(x) else []
    is_read_alike = not np.any(float32_columns(x)) and not any(is_plain_text(column_of(x, j)) for j in numeric)
    # The second step of a shortfall takes constraints one window at a time.
    is_free = settings.constraints is None or not isinstance(model, ShortfallRegressor)
    return is_plain and is_narrow and is_read_alike and is_free


def _with_same_labels(columns: list[Any], windows: Windows) -> list[list[int]]:
    """Split the windows' positions into runs that have the same labels in these columns, and so share a design.

    A window whose next row has a new label starts a run too, since only its own fit can forecast that row.
    """
    starts, ends, starts_run = windows.starts, windows.ends, np.zeros(len(windows), dtype=bool)
    for column in columns:
        codes = DistinctValues.of(column, "A column of X").places
        order = np.argsort(codes, kind="stable")
        is_repeat = np.diff(codes[order]) == 0
        # The nearest rows before and after each row that have its label.
        before, after = np.full(len(codes), -1), np.full(len(codes), len(codes))
        before[order[1:][is_repeat]], after[order[:-1][is_repeat]] = order[:-1][is_repeat], order[1:][is_repeat]
        meets_new = before[ends] < starts
        has_lost = (starts[1:] > starts[:-1]) & (after[starts[:-1]] >= ends[1:])
        starts_run[1:] |= meets_new[1:] | meets_new[:-1] | has_lost
    return [run.tolist() for run in np.split(np.arange(len(windows)), np.flatnonzero(starts_run))]


def _forecast_together(model: Any, x: Any, y: Floats, windows: Windows) -> tuple[Floats, Mask]:
    """Return the forecast of the row after each window, by the design of `model`, and a mask of those that are final.

    A window that was not proven needs the model's own `fit`, which says so. So does the first window with each set of
    redundant columns, and the first whose tail mean is not beyond its quantile, for the sake of their warnings.
    """
    # A message can name the caller's own row only if none is left out before it.
    begin, end = windows.starts[0] if model._design.labels else 0, windows.ends[-1]
    try:
        data = model._read_held_out_rows(_rows(x, begin, end + 1), np.append(y[begin:end], 0), None)
    except ValueError as error:
        raise ValueError(f"In the rows from {begin:,} on: {error}") if begin else error from None
    if is_sparse := isinstance(data, SparseData):
        data = data.as_dense()
    windows, statistic = Windows(windows.starts - begin, windows.ends - begin), _STATISTICS[type(model)]
    next_rows = np.insert(data.x[windows.ends], 0, 1, axis=1)
    by_level = [WindowSolver(data, statistic, level, model._settings).fit(windows) for level in model._levels]
    upper = np.column_stack([np.einsum("wj,wj->w", fits.coefs, next_rows) for fits in by_level])
    is_final, redundant = np.all([fits.is_solved for fits in by_level], axis=0), by_level[0].redundant
    if statistic == "shortfall" and not model._is_regularised():
        quantiles = np.column_stack([np.einsum("wj,wj->w", fits.quantile_coefs, next_rows) for fits in by_level])
        is_final[np.flatnonzero((upper <= quantiles).any(axis=1))[:1]] = False
        upper = np.maximum(upper, quantiles)
    if len(deficient := np.flatnonzero(redundant.any(axis=1))):
        # Among sparse columns, `fit` may leave out another of those that determine each other.
        firsts = np.unique(redundant[deficient], axis=0, return_index=True)[1]
        is_final[deficient if is_sparse else deficient[firsts]] = False
    return model._as_predictions(upper), is_final
