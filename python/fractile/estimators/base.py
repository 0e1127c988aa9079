"""The base class of the five estimators: input checks, levels, tails, warnings, predictions and scores."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.exceptions import ConvergenceWarning, UndefinedMetricWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from fractile._checks import (
    check_choice,
    check_count,
    check_number,
    check_switch,
    check_weights,
    upper_tail_levels,
)
from fractile._types import Floats
from fractile.estimators import notices, pitfalls
from fractile.estimators.collecting import NamedDaskArray, materialise, materialise_arguments
from fractile.estimators.constraints import read_constraints
from fractile.estimators.design import Design, Matrix, NewRows
from fractile.estimators.formula_columns import RowsOfFormula
from fractile.estimators.frames import UnknownUnits, time_units_of
from fractile.estimators.inputs import as_dense, as_response, as_table
from fractile.estimators.kept_rows import FittedRows
from fractile.estimators.row_order import RowIndex, common_index
from fractile.estimators.single_precision import dask_with_exact_combinations
from fractile.estimators.state import CoefDescriptor, StatefulEstimator
from fractile.estimators.terms import columns_listed, penalty_factors
from fractile.solvers.losses import deviation, superquantile_error
from fractile.solvers.partitions import DaskPartitions, checked_rechunk, is_dask_array
from fractile.solvers.problem import Data, Settings, Solution
from fractile.solvers.sparse import SparseData, SparseTable


def _as_data(x: Matrix, y: Any, sample_weight: Any, sign: int) -> Data:
    """Check the responses and weights of a matrix's rows, and return all as solver data, with `y` times `sign`."""
    response, weights = as_response(y, len(x)), check_weights(sample_weight, len(x))
    response = response if sign == 1 else -response
    if not isinstance(x, SparseTable):
        return Data(x, response, weights)
    return SparseData(x, response, weights) if x.sparse.shape[1] else Data(x.dense, response, weights)


class TailRegressor(RegressorMixin, StatefulEstimator):
    """Base class for regressions of a quantile or a tail mean, at one or several levels.

    A lower tail is fitted as the upper tail of `-y`, so subclasses see upper tails only. `_levels` and `_coefs` (by
    level and term, intercept first) describe that upper tail, and `_sign` is -1 if `y` was negated.
    """

    _allows_level_zero: ClassVar[bool] = True

    level: Any
    tol: float
    max_iter: int
    l1: float | str
    l2: float
    max_features: int | None
    categorical: Sequence[int | str] | None
    _design: Design
    _has_intercept: bool = True
    _row_index: RowIndex | None = None
    """The pandas index of the training rows, if they had one."""
    _frame: FittedRows | None = None
    """The rows of a formula's frame that were fitted, with all their columns."""
    coef_ = CoefDescriptor()

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickled state. Earlier versions kept the parts of the design as attributes, and not all of them."""
        if "_coefs" in state and "_design" not in state:
            state, names = dict(state), state.get("feature_names_in_")
            labels, units = state.pop("_labels", {}), state.pop("_time_units", UnknownUnits())
            names = None if names is None else list(names)
            state["_design"] = Design(state["n_features_in_"], names, labels=labels, time_units=units)
        super().__setstate__(state)

    @property
    def term_names_(self) -> list[str]:
        """The name of each entry of `coef_`: a column's name, or `column=label` for a category."""
        check_is_fitted(self, "coef_")
        return self._design.term_names

    def _reason_for_dense_columns(self, width: int) -> str | None:
        """Return the option or method that makes this fit need dense columns, or None if it can use sparse ones."""
        return "max_features" if self._selects_subset(width) else None

    def _solve(self, data: Data, levels: list[float], settings: Settings) -> list[Solution]:
        """Fit in-memory data and return one solution for each level, leaving the estimator unchanged."""
        raise NotImplementedError

    def _solve_partitioned(self, rows: DaskPartitions, levels: list[float], settings: Settings) -> list[Solution]:
        """Fit a Dask array and return one solution for each level. By default, raise that this is unsupported."""
        raise ValueError(f"{type(self).__name__} needs its rows in memory. Call compute() on the Dask array.")

    def _set_extra_attributes(self, solutions: list[Solution]) -> None:
        """Set the fitted attributes that are specific to a subclass, such as `gap_`. By default there are none."""

    def _tail_shares(self) -> list[float]:
        """Return, for each level, the share of the rows that carry information about the fit: by default 1 - level."""
        return [1 - level for level in self._levels]

    def _pitfall_warnings(self, rows: Data | DaskPartitions, solutions: list[Solution]) -> list[str]:
        """Return warnings that the fit, even if optimal, may not estimate what the user expects."""
        return pitfalls.stored_index_warnings(self._design.column_names) + self._short_panel_warnings(rows)

    def _predictions_with_warnings(self, x: Floats) -> tuple[Floats, list[str]]:
        """Return the upper-tail predictions for the new rows `x`, and any warnings about them."""
        return self._upper_predictions(x), []

    def _short_panel_warnings(self, rows: Data | DaskPartitions) -> list[str]:
        """Return a list with a warning if categories have so few rows each that the other slopes are biased.

        This is the incidental parameter bias. The list is always empty for a fit of the mean (level 0), or with a
        penalty or subset selection.
        """
        # Level 0 is the mean, whose slopes have no such bias. A penalty or a selection has a bias of its own.
        if not any(self._levels) or self._is_regularised():
            return []
        labels, names = self._design.labels, self._design.column_names
        counts = {name: len(labels[j].names) if j in labels else 0 for j, name in enumerate(names)}
        return pitfalls.short_panel_warnings(rows, counts, min(self._tail_shares()))

    def _loss(self, residuals: Floats, weights: Floats | None, level: float) -> float:
        """Return the loss of these residuals that `score` uses: by default the superquantile error."""
        return superquantile_error(residuals, weights, level)

    def _constant_loss(self, data: Data, level: float) -> float:
        """Return the loss of the best constant prediction, which is the baseline of `score`."""
        return deviation(data.y, data.weights, level)

    def _upper_predictions(self, x: Floats) -> Floats:
        """Return the predictions of shape (row, level), before a lower tail's sign is restored or levels are sorted."""
        return self._coefs[:, 0] + x @ self._coefs[:, 1:].T

    def _read_levels(self) -> tuple[list[float], int]:
        """Check `level` and `tail`, and return the upper-tail levels and the sign of `y` (-1 for a lower tail)."""
        lower = check_choice(getattr(self, "tail", "upper"), "tail", ("upper", "lower")) == "lower"
        given = np.atleast_1d(np.asarray(self.level, dtype=object))
        if given.ndim != 1 or not len(given):
            raise ValueError(f"level must be a number or a list of numbers, not {self.level!r}.")
        return upper_tail_levels(given, lower=lower, zero=self._allows_level_zero), -1 if lower else 1

    def _read_settings(self) -> Settings:
        """Check the penalties and stopping rules, and return them as solver settings."""
        if self.max_features is not None:
            check_count(self.max_features, "max_features", least=0)
        time_limit = getattr(self, "time_limit", None)
        return Settings(
            l1=self._read_l1(),
            l2=check_number(self.l2, "l2"),
            tol=check_number(self.tol, "tol"),
            max_iter=check_count(self.max_iter, "max_iter"),
            time_limit=None if time_limit is None else check_number(time_limit, "time_limit", positive=True),
        )

    def _read_l1(self) -> float:
        return check_number(self.l1, "l1")

    def _choose_l1(self, rows: Data | DaskPartitions, settings: Settings) -> Floats | float:
        """Return the lasso's weights for the fit to these rows: by default, those that were given."""
        return settings.l1

    def _with_settings_by_term(self, settings: Settings, sign: int, width: int) -> Settings:
        """Return the settings with the penalty weights and constraints, which can be read once the terms are known."""
        if (penalty_weights := getattr(self, "penalty_weights", None)) is not None:
            settings = settings.weighted(penalty_factors(self._design, penalty_weights))
        positive, given = getattr(self, "positive", False), getattr(self, "constraints", None)
        if (constraints := read_constraints(self._design, positive, given)) is None:
            return settings
        if self._selects_subset(width) and not constraints.allow_zero:
            raise ValueError("max_features sets slopes to zero, so it needs constraints that allow all to be zero.")
        return replace(settings, constraints=constraints.scaled(sign))

    def _selects_subset(self, width: int) -> bool:
        """Return whether `max_features` allows fewer than `width` terms, so that a subset must be chosen."""
        return self.max_features is not None and self.max_features < width

    def _is_regularised(self) -> bool:
        """Return whether a penalty or best-subset selection acted on the fit."""
        return self._settings.penalised or self._selects_subset(self._coefs.shape[1] - 1)

    def _lists_categorical_columns(self) -> bool:
        return self.categorical is not None and bool(np.size(self.categorical))

    def _read_training_rows(self, X: Any, y: Any, sample_weight: Any, sign: int) -> Data:
        """Check the inputs, learn their design, and return them as solver data, with `y` multiplied by `sign`."""
        X, formula = X if isinstance(X, RowsOfFormula) else (X, None)
        table = as_table(self, X, reset=True, has_labels=self._lists_categorical_columns())
        names = getattr(self, "feature_names_in_", None)
        design = Design(self.n_features_in_, None if names is None else list(names), formula)
        self._design, x = design.learn(
            table,
            sample_weight,
            categorical=np.flatnonzero(columns_listed(design, self.categorical, "categorical")).tolist(),
            has_intercept=self._has_intercept,
            takes_sparse=not self._reason_for_dense_columns(design.width),
        )
        if isinstance(x, SparseTable) and (reason := self._reason_for_dense_columns(x.shape[1])) and x.sparse.shape[1]:
            x = as_dense(x, reason)
        return _as_data(x, y, sample_weight, sign)

    def _read_partitions(
        self, X: Any, y: Any, sample_weight: Any, sign: int, names: list[str] | None
    ) -> DaskPartitions:
        """Check a Dask array and its response, and note its design. `names` are those of its columns, if it has any."""
        if self._lists_categorical_columns():
            raise ValueError("A Dask array cannot hold labels. Give each an indicator, or call compute() on it.")
        exact = dask_with_exact_combinations(X, has_constant=self._has_intercept)
        rows = DaskPartitions(exact, y, sample_weight, sign)
        if names:
            self.feature_names_in_ = np.array(names, dtype=object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_
        self.n_features_in_, self._design = rows.width, Design(rows.width, names, time_units=time_units_of(X))
        return rows

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model to `X` and `y`.

        Parameters
        ----------
        X : array, sparse matrix or frame of shape (n, d)
            The predictors. A polars `LazyFrame`, a Dask frame and an Arrow table are brought into memory, and read as
            polars and pandas frames are. A Dask array stays on its workers, for quantile and superquantile fits.
        y : array-like of shape (n,)
            The response.
        sample_weight : array-like of shape (n,), optional
            A non-negative weight for each row.

        Returns
        -------
        self
            The fitted estimator. Its results are those of this fit, whatever `set_params` changes later.

        Raises
        ------
        ValueError
            If a value is missing or infinite. The message names its column and its row, counting from 0.

        Notes
        -----
        **Columns of a frame.** Dates and durations are fitted per unit of their type, and `predict` converts other
        units. Categorical columns, text and digits as text are categories. Other numbers as text, such as "1.5", are
        fitted as numbers.

        **Categories.** The baseline is the first in the order that the column's type declares, or else in that of its
        numbers or its text. They are compared as text, so 7, 7.0 and "7" are one. Quantile, superquantile and shortfall
        fits hold them as codes, and keep sparse input sparse. The other two estimators, `max_features`, `solver="lp"`
        and `"rsqr"` make a dense column of each term. scikit-learn's `SelectFromModel` and `RFE` need one slope for
        each column, and so refuse a model with categories.

        **Redundant columns.** A column that the intercept and earlier columns determine, to ten digits or to float32's
        rounding, gets a slope of zero and a warning. One that they determine to six digits is named as nearly
        redundant. The test for float32 looks at about 1,000 rows, and skips mostly-zero sparse columns and tables of
        over 1,000 columns.

        **Extreme values.** Scales and offsets do not matter. One huge response moves a quantile or superquantile fit no
        more than any largest response does (on Dask, up to about 1e20 times the others), but the shortfall and
        location-scale fits are means, and follow it. A row of `X` that is wild in several columns, such as a code for
        "missing", can stall a fit: remove it.

        **The order of rows.** Rows are matched by position. A pandas index that has the labels of that of `X` in
        another order is refused; if either index is 0, 1, 2, ..., as after a reset, it gets a warning instead. Pass
        `y.to_numpy()` if the positions are right, or else `y.loc[X.index]`. A lazy query is run twice, and refused if
        its rows differ; collect it first to avoid that.

        **Memory.** A float64 array in C or Fortran order is not copied unless its columns are ill conditioned. Results
        do not depend on the number of threads.

        Examples
        --------
        >>> import polars as pl
        >>> import fractile as fr
        >>> X = pl.DataFrame({"shop": ["north", "north", "north", "south", "south", "south"]})
        >>> model = fr.QuantileRegressor().fit(X, [1, 2, 3, 4, 6, 9])
        >>> model.term_names_, model.coef_.round(6).tolist()
        (['shop=south'], [4.0])
        """
        before = dict(vars(self))
        self._frame = None
        try:
            solutions = self._read_and_fit(X, y, sample_weight)
        except BaseException:
            # The new rows' columns and labels must not be left beside the old coefficients.
            self.__dict__ = before
            raise
        self._store_results_and_warn(solutions)
        return self

    def _read_and_fit(self, X: Any, y: Any, sample_weight: Any) -> list[Solution]:
        """Check the parameters and inputs, remember the training rows, and return one solution for each level."""
        (levels, sign), settings = self._read_levels(), self._read_settings()
        deadline = settings.started().deadline
        self._has_intercept = check_switch(getattr(self, "fit_intercept", True), "fit_intercept")
        self._store_fitted_parameters()
        named = X if isinstance(X, NamedDaskArray) else None
        X, y, sample_weight = materialise_arguments(named.array if named else X, y, sample_weight)
        self._row_index = common_index({"X": X, "y": y, "sample_weight": sample_weight}, stacklevel=3)
        rows: Data | DaskPartitions
        if is_dask_array(X):
            rows = self._read_partitions(X, y, sample_weight, sign, named.columns if named else None)
        else:
            rows = self._read_training_rows(X, y, sample_weight, sign)
        settings = self._with_settings_by_term(settings, sign, rows.width)
        self._levels, self._sign = levels, sign
        try:
            self._settings = replace(settings, l1=self._choose_l1(rows, replace(settings, deadline=deadline)))
            solutions = self._fit(rows, replace(self._settings, deadline=deadline))
        except FloatingPointError:
            if isinstance(rows, Data):
                self._design.check_finite(rows.x)
            else:
                rows.check_finite(
                    [*self._design.describe_columns(), f'Column "{named.response}"' if named else "The response y"]
                )
            advice = "Rescale the columns or weights, or use a less extreme level or penalty."
            raise ValueError(f"Products of these values overflow or vanish. {advice}") from None
        self._rows: Data | DaskPartitions | None = rows
        self._rows_seen = rows.checksum() if isinstance(rows, Data) else []
        return solutions

    def _fit(self, rows: Data | DaskPartitions, settings: Settings) -> list[Solution]:
        """Return one solution for each level, from the solver for in-memory rows or that for Dask partitions."""
        if not isinstance(rows, Data):
            return self._solve_partitioned(rows, self._levels, settings)
        if self._reason_for_dense_columns(rows.width):
            self._design.check_finite(rows.x)
        return self._solve(rows, self._levels, settings)

    def _squeeze_level_axis(self, values: Any) -> Any:
        """Return per-level `values` as an array, without the level axis if `level` is a single number."""
        values = np.asarray(values)
        return values if self._many else values[0] if values.ndim > 1 else values[0].item()

    def _store_results_and_warn(self, solutions: list[Solution]) -> None:
        """Set the fitted attributes from the solutions, and issue the fit's warnings."""
        self._many = np.ndim(self.level) > 0
        self._coefs = np.array([solution.coef for solution in solutions])
        self.coef_ = self._squeeze_level_axis(self._sign * self._coefs[:, 1:] + 0.0)
        self.intercept_ = self._squeeze_level_axis(self._sign * self._coefs[:, 0] + 0.0)
        self.n_iter_ = sum(solution.iterations for solution in solutions)
        self.converged_ = all(solution.converged for solution in solutions)
        self._set_extra_attributes(solutions)
        self._redundant = solutions[0].redundant
        rows = self._rows
        assert rows is not None
        names, count = self._design.term_names, rows.count_weighted()
        messages = notices.redundant_column_warnings(solutions[0], names, self._settings, self._has_intercept, count)
        for message in messages + self._pitfall_warnings(rows, solutions):
            warnings.warn(message, UserWarning, stacklevel=3)
        if not self.converged_:
            message = notices.convergence_warning(type(self).__name__, solutions, self._settings, self.get_params())
            warnings.warn(message, ConvergenceWarning, stacklevel=3)

    def _read_new_rows(self, X: Any) -> NewRows:
        """Check the rows to predict, and return their matrix."""
        X, design = materialise(X, "X"), self._design
        return design.transform(X if design.formula else as_table(self, X, reset=False, has_labels=bool(design.labels)))

    def _read_held_out_rows(self, X: Any, y: Any, sample_weight: Any) -> Data:
        """Check rows and responses on which to judge the fit, and return them with `y` negated for a lower tail."""
        X, y, sample_weight = materialise_arguments(X, y, sample_weight)
        common_index({"X": X, "y": y, "sample_weight": sample_weight}, stacklevel=3)
        x, is_complete = self._read_new_rows(X)
        if is_complete is not None and not is_complete.all():
            raise ValueError(f"Row {np.argmin(is_complete):,} (counting from 0) has a missing value. Leave it out.")
        return _as_data(x, y, sample_weight, self._sign)

    def _sort_across_levels(self, upper: Floats) -> Floats:
        """Return each row's predictions sorted to rise with the level, which removes quantile crossing.

        This is the rearrangement of Chernozhukov, Fernandez-Val and Galichon.
        """
        return np.sort(upper, axis=1)[:, np.argsort(np.argsort(self._levels))] if self._many else upper

    def _final_predictions(self, upper: Floats) -> Floats:
        """Return the fitted lines' values, of shape (row, level), as they are predicted and scored: in order."""
        return self._sort_across_levels(upper)

    def _as_predictions(self, upper: Floats) -> Floats:
        """Convert upper-tail predictions of shape (row, level) to the sign, order and shape that `predict` returns."""
        final = self._final_predictions(upper)
        return self._sign * (final if self._many else final[:, 0])

    def predict(self, X: Any) -> Floats:
        """Predict the conditional quantile or tail mean of each row.

        Parameters
        ----------
        X : array, sparse matrix or frame of shape (n, d)
            The rows to predict, with the columns of the fit. A category that the fit did not see gets the weighted
            mean effect of its column's categories, and a warning.

        Returns
        -------
        ndarray of shape (n,), or (n, k) for k levels
            The predictions. A higher level never has a lower one. A Dask array gives a Dask array.

        Examples
        --------
        >>> import fractile as fr
        >>> model = fr.QuantileRegressor(level=[0.1, 0.9]).fit([[0], [0], [1], [1]], [1, 2, 3, 6])
        >>> model.predict([[2]]).round(6).tolist()
        [[5.0, 10.0]]
        """
        fit = self._as_fitted()
        if is_dask_array(X) and not fit._design.formula:
            shape = {"chunks": (X.chunks[0], len(self._levels))} if self._many else {"drop_axis": 1}
            rows = checked_rechunk(X, (X.chunks[0], (X.shape[1],)), "X")
            return rows.map_blocks(fit._predict_chunk, dtype=np.float64, meta=np.empty(0), **shape)
        new = fit._read_new_rows(X)
        upper, messages = fit._predictions_with_warnings(new.matrix)
        for message in messages:
            warnings.warn(message, UserWarning, stacklevel=2)
        return new.in_place(fit._as_predictions(upper))

    def _predict_chunk(self, chunk: Any) -> Floats:
        """Return the predictions for one chunk of a Dask array, which may be empty."""
        return self.predict(chunk) if len(chunk) else self._as_predictions(np.empty((0, len(self._levels))))

    def _scores(self, data: Data, upper: Floats) -> list[float]:
        """Return `1 - loss / the best constant's loss` at each level, for predictions `upper` of shape (row, level).

        For a lower tail, both `upper` and `data.y` are negated. If `y` is constant, the score is 1 for an exact
        prediction and otherwise 0.
        """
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
        """Return `1 - loss / the loss of the best constant`, averaged over the levels.

        Each estimator's docstring names its loss.

        Parameters
        ----------
        X : array, sparse matrix or frame of shape (n, d)
            The rows to predict, with the columns of the fit.
        y : array-like of shape (n,)
            The response.
        sample_weight : array-like of shape (n,), optional
            A non-negative weight for each row.

        Returns
        -------
        float
            The score, which is 1 for a perfect fit. The best constant fits one row exactly, so one row has a score of
            NaN and a warning, as in scikit-learn.

        Examples
        --------
        >>> import fractile as fr
        >>> X, y = [[0], [1], [2], [3], [4]], [0, 1, 2, 3, 8]
        >>> round(fr.QuantileRegressor().fit(X, y).score(X, y), 6)
        0.6
        """
        fit = self._as_fitted()
        data = fit._read_held_out_rows(X, y, sample_weight)
        if len(data.y) < 2:
            message = (
                "The score is not defined for fewer than two rows. Score more rows at once, or use another metric."
            )
            warnings.warn(message, UndefinedMetricWarning, stacklevel=2)
            return math.nan
        return float(np.mean(fit._scores(data, fit._final_predictions(fit._upper_predictions(data.x)))))
