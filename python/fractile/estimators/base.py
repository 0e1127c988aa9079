"""What the five estimators share: checks, levels, tails, warnings and scores."""

import math
import warnings
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.exceptions import ConvergenceWarning, UndefinedMetricWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from fractile._checks import (
    check_choice,
    check_count,
    check_level,
    check_number,
    check_switch,
    check_weights,
)
from fractile._types import Floats
from fractile.estimators import notices, pitfalls
from fractile.estimators.collecting import NamedDaskArray, collected, collected_rows
from fractile.estimators.frames import time_units_of
from fractile.estimators.inputs import (
    as_dense,
    as_response,
    as_table,
    check_cells,
    column_labels,
    column_names,
    names_labels,
    term_names,
    without_rounding_noise,
)
from fractile.estimators.labels import Labels
from fractile.estimators.row_order import RowIndex, common_index
from fractile.estimators.single_precision import dask_with_exact_combinations
from fractile.estimators.state import Slopes, StatefulEstimator
from fractile.solvers.losses import deviation, superquantile_error
from fractile.solvers.partitions import DaskPartitions, is_dask_array, rechunked
from fractile.solvers.problem import Data, Settings, Solution
from fractile.solvers.sparse import SparseData, SparseTable


class TailRegressor(RegressorMixin, StatefulEstimator):
    """A lower tail is fitted as the upper tail of `-y`, so subclasses see upper tails only."""

    _allows_level_zero: ClassVar[bool] = True

    level: Any
    tol: float
    max_iter: int
    l1: float
    l2: float
    max_features: int | None
    categorical: Sequence[int | str] | None
    _labels: Mapping[int, Labels] = MappingProxyType({})
    """The columns of X that hold labels, by position."""
    _has_intercept: bool = True
    _row_index: RowIndex | None = None
    """The pandas index of the fit's rows, if they had one."""
    coef_ = Slopes()

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    @property
    def term_names_(self) -> list[str]:
        """What each of `coef_` is for: a column, or `column=label`."""
        check_is_fitted(self, "coef_")
        return term_names(self)

    def _why_dense(self, width: int) -> str | None:
        """What keeps this fit from taking labels as codes, if anything does."""
        return "max_features" if self._selects(width) else None

    def _solve(self, data: Data, levels: list[float], settings: Settings) -> list[Solution]:
        """One solution for each level. It must leave the estimator unchanged."""
        raise NotImplementedError

    def _solve_partitioned(self, rows: DaskPartitions, levels: list[float], settings: Settings) -> list[Solution]:
        raise ValueError(f"{type(self).__name__} needs its rows in memory. Call compute() on the Dask array.")

    def _record(self, solutions: list[Solution]) -> None:
        """Set the fitted attributes that not every estimator has."""

    def _tail_shares(self) -> list[float]:
        """At each level, the share of the rows that tell where the fit belongs."""
        return [1 - level for level in self._levels]

    def _pitfalls(self, rows: Data | DaskPartitions, solutions: list[Solution]) -> list[str]:
        """Warnings about what the fit estimates, even where it is optimal."""
        return pitfalls.about_stored_index(column_names(self)) + self._about_short_panel(rows)

    def _predictions_with_warnings(self, x: Floats) -> tuple[Floats, list[str]]:
        """`_upper_predictions` for the new rows `x`, and any warnings about them."""
        return self._upper_predictions(x), []

    def _about_short_panel(self, rows: Data | DaskPartitions) -> list[str]:
        # Level 0 is the mean, whose slopes have no such bias. A penalty or a selection has a bias of its own.
        if not any(self._levels) or self._is_restricted():
            return []
        counts = {
            name: len(self._labels[j].names) if j in self._labels else 0 for j, name in enumerate(column_names(self))
        }
        return pitfalls.about_short_panel(rows, counts, min(self._tail_shares()))

    def _loss(self, residuals: Floats, weights: Floats | None, level: float) -> float:
        return superquantile_error(residuals, weights, level)

    def _constant_loss(self, data: Data, level: float) -> float:
        return deviation(data.y, data.weights, level)

    def _upper_predictions(self, x: Floats) -> Floats:
        return self._coefs[:, 0] + x @ self._coefs[:, 1:].T

    def _read_levels(self) -> tuple[list[float], int]:
        lower = check_choice(getattr(self, "tail", "upper"), "tail", ("upper", "lower")) == "lower"
        given = np.atleast_1d(np.asarray(self.level, dtype=object))
        if given.ndim != 1 or not len(given):
            raise ValueError(f"level must be a number or a list of numbers, not {self.level!r}.")
        levels = [check_level(level, zero=self._allows_level_zero and not lower, one=lower) for level in given]
        # A level within rounding error of zero must not leave an empty tail.
        return ([min(1 - level, math.nextafter(1, 0)) for level in levels], -1) if lower else (levels, 1)

    def _read_settings(self) -> Settings:
        if self.max_features is not None:
            check_count(self.max_features, "max_features", least=0)
        time_limit = getattr(self, "time_limit", None)
        return Settings(
            l1=check_number(self.l1, "l1"),
            l2=check_number(self.l2, "l2"),
            tol=check_number(self.tol, "tol"),
            max_iter=check_count(self.max_iter, "max_iter"),
            time_limit=None if time_limit is None else check_number(time_limit, "time_limit", positive=True),
        )

    def _selects(self, width: int) -> bool:
        return self.max_features is not None and self.max_features < width

    def _is_restricted(self) -> bool:
        """Whether a penalty or a selection of columns acted on the fit."""
        return self._settings.penalised or self._selects(self._coefs.shape[1] - 1)

    def _read(self, X: Any, y: Any, sample_weight: Any, sign: int, *, reset: bool) -> Data:
        x = as_table(self, X, reset=reset, sample_weight=sample_weight)
        response = as_response(y, len(x))
        response, weights = response if sign == 1 else -response, check_weights(sample_weight, len(x))
        if reset:
            x = without_rounding_noise(self, X, x, weights)
        if not isinstance(x, SparseTable):
            return Data(x, response, weights)
        if reset and (reason := self._why_dense(x.shape[1])) and x.sparse.shape[1]:
            return Data(as_dense(x, reason), response, weights)
        return SparseData(x, response, weights) if x.sparse.shape[1] else Data(x.dense, response, weights)

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to `X` of shape (n, d), which is an array, a sparse matrix or a frame, and `y` of length n.

        A frame may be from polars, pandas, Dask or Arrow. Rows are matched by position, and a pandas index that is in
        another order than that of `X` is refused. If either index is 0, 1, 2, ..., as after a reset, it gets a warning.
        """
        before = dict(vars(self))
        try:
            solutions = self._read_and_fit(X, y, sample_weight)
        except BaseException:
            # The new rows' columns and labels must not be left beside the old coefficients.
            self.__dict__ = before
            raise
        self._publish(solutions)
        return self

    def _read_and_fit(self, X: Any, y: Any, sample_weight: Any) -> list[Solution]:
        (levels, sign), settings = self._read_levels(), self._read_settings()
        running = settings.started()
        self._has_intercept = check_switch(getattr(self, "fit_intercept", True), "fit_intercept")
        self._keep_parameters()
        named = X if isinstance(X, NamedDaskArray) else None
        X, y, sample_weight = collected_rows(named.array if named else X, y, sample_weight)
        self._row_index = common_index({"X": X, "y": y, "sample_weight": sample_weight}, stacklevel=3)
        rows: Data | DaskPartitions
        if is_dask_array(X):
            if names_labels(self):
                raise ValueError("A Dask array cannot hold labels. Give each an indicator, or call compute() on it.")
            rows = DaskPartitions(
                dask_with_exact_combinations(X, has_constant=self._has_intercept), y, sample_weight, sign
            )
            if named:
                self.feature_names_in_ = np.array(named.columns, dtype=object)
            elif hasattr(self, "feature_names_in_"):
                del self.feature_names_in_
            self.n_features_in_, self._time_units, self._labels = rows.width, time_units_of(X), {}
        else:
            rows = self._read(X, y, sample_weight, sign, reset=True)
        self._levels, self._sign, self._settings = levels, sign, settings
        try:
            solutions = self._fit(rows, running)
        except FloatingPointError:
            if isinstance(rows, Data):
                check_cells(self, rows.x)
            else:
                rows.check_finite([*column_labels(self), f'Column "{named.response}"' if named else "The response y"])
            advice = "Rescale the columns or weights, or use a less extreme level or penalty."
            raise ValueError(f"Products of these values overflow or vanish. {advice}") from None
        self._rows: Data | DaskPartitions | None = rows
        self._rows_seen = rows.checksum() if isinstance(rows, Data) else []
        return solutions

    def _fit(self, rows: Data | DaskPartitions, settings: Settings) -> list[Solution]:
        if not isinstance(rows, Data):
            return self._solve_partitioned(rows, self._levels, settings)
        if self._why_dense(rows.width):
            check_cells(self, rows.x)
        return self._solve(rows, self._levels, settings)

    def _by_level(self, values: Any) -> Any:
        """One value for each level, without that axis when `level` is a single number."""
        values = np.asarray(values)
        return values if self._many else values[0] if values.ndim > 1 else values[0].item()

    def _publish(self, solutions: list[Solution]) -> None:
        self._many = np.ndim(self.level) > 0
        self._coefs = np.array([solution.coef for solution in solutions])
        self.coef_ = self._by_level(self._sign * self._coefs[:, 1:] + 0.0)
        self.intercept_ = self._by_level(self._sign * self._coefs[:, 0] + 0.0)
        self.n_iter_ = sum(solution.iterations for solution in solutions)
        self.converged_ = all(solution.converged for solution in solutions)
        self._record(solutions)
        self._redundant = solutions[0].redundant
        rows = self._rows
        assert rows is not None
        names, count = term_names(self), rows.count_weighted()
        messages = notices.about_columns(solutions[0], names, self._settings, self._has_intercept, count)
        for message in messages + self._pitfalls(rows, solutions):
            warnings.warn(message, UserWarning, stacklevel=3)
        if not self.converged_:
            message = notices.about_stopping(type(self).__name__, solutions, self._settings, self.get_params())
            warnings.warn(message, ConvergenceWarning, stacklevel=3)

    def _new_rows(self, X: Any) -> Any:
        """An array or a `SparseTable`. Either can be multiplied by slopes."""
        x = as_table(self, collected(X, "X"), reset=False)
        check_cells(self, x)
        return x

    def _uncrossed(self, upper: Floats) -> Floats:
        """Each row's values rearranged to rise with the level (Chernozhukov, Fernandez-Val and Galichon)."""
        return np.sort(upper, axis=1)[:, np.argsort(np.argsort(self._levels))] if self._many else upper

    def _as_predictions(self, upper: Floats) -> Floats:
        return self._sign * (self._uncrossed(upper) if self._many else upper[:, 0])

    def predict(self, X: Any) -> Floats:
        """Shape (n,), or (n, k) for k levels. A higher level never has a lower prediction."""
        fit = self._as_fitted()
        if is_dask_array(X):
            shape = {"chunks": (X.chunks[0], len(self._levels))} if self._many else {"drop_axis": 1}
            rows = rechunked(X, (X.chunks[0], (X.shape[1],)), "X")
            return rows.map_blocks(fit._predict_chunk, dtype=np.float64, meta=np.empty(0), **shape)
        upper, messages = fit._predictions_with_warnings(fit._new_rows(X))
        for message in messages:
            warnings.warn(message, UserWarning, stacklevel=2)
        return fit._as_predictions(upper)

    def _predict_chunk(self, chunk: Any) -> Floats:
        return self.predict(chunk) if len(chunk) else self._as_predictions(np.empty((0, len(self._levels))))

    def _scores(self, data: Data, upper: Floats) -> list[float]:
        """At each level, for these predictions of the upper tail."""
        scores = []
        for level, predicted in zip(self._levels, upper.T, strict=True):
            loss, constant = (
                self._loss(data.y - predicted, data.weights, level),
                self._constant_loss(data, level),
            )
            exact = loss <= 1e-12 * np.abs(data.y).max() / (1 - level)
            scores.append(1 - loss / constant if np.ptp(data.y) > 0 and constant > 0 else float(exact))
        return scores

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """1 - loss / the loss of the best constant, averaged over the levels. The class names the loss.

        The best constant fits one row exactly, so one row has a score of NaN and a warning, as in scikit-learn.
        """
        fit, (X, y, sample_weight) = self._as_fitted(), collected_rows(X, y, sample_weight)
        common_index({"X": X, "y": y, "sample_weight": sample_weight}, stacklevel=2)
        data = fit._read(X, y, sample_weight, fit._sign, reset=False)
        check_cells(fit, data.x)
        if len(data.y) < 2:
            message = (
                "The score is not defined for fewer than two rows. Score more rows at once, or use another metric."
            )
            warnings.warn(message, UndefinedMetricWarning, stacklevel=2)
            return math.nan
        return float(np.mean(fit._scores(data, fit._uncrossed(fit._upper_predictions(data.x)))))
