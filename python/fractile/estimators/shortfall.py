"""Expected-shortfall regression in two steps."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from fractile._types import Floats
from fractile.estimators import pitfalls
from fractile.estimators.cross_validation import RegressorWithLassoPath
from fractile.inference import means
from fractile.inference.columns import DesignMatrix
from fractile.inference.dependence import Dependence
from fractile.inference.equations import Equations
from fractile.inference.ties import residual_rounding_error
from fractile.inference.uncertainty import LEAST_TAIL_ROWS
from fractile.solvers import origin
from fractile.solvers.problem import Data, Settings, Solution, first_failure
from fractile.solvers.shortfall import Condenser, surrogate
from fractile.solvers.subset import best_subset, squared_error


class ShortfallRegressor(RegressorWithLassoPath):
    """Two-step regression of the conditional tail mean, which is valid even when the noise depends on X.

    It fits the quantile `q`, then regresses `q + max(y - q, 0) / (1 - level)` on X by least squares. It is noisier than
    `SuperquantileRegressor` under heavy tails, and follows an outlier as any mean does. `score` uses the superquantile
    error. Where the fitted tail mean is less extreme than the fitted quantile, `predict` gives the quantile, unless
    there is a penalty, `max_features` or a constraint that binds. It warns if that is so for many rows. Penalties act
    on both steps, and constraints on the second alone.

    Parameters
    ----------
    level : float or sequence of float, default=0.9
        The probability at which the tail starts. A list gives results a leading axis, and predictions a column for each
        level.
    tail : {"upper", "lower"}, default="upper"
        Whether to estimate the mean above the quantile or the mean below it. The mean of the lowest 5% is
        `level=0.05, tail="lower"`.
    fit_intercept : bool, default=True
        Whether to fit an intercept. If False, the fit passes through the origin, and the first categorical column has
        a term for every category. Such a fit copies `X`, and takes a few times as long.
    categorical : sequence of int or str, optional
        The columns, by position or name, to treat as categorical, besides a frame's text and categorical columns.
    l1 : float or "cv", default=0.0
        The strength of the lasso penalty. It acts on both steps: against the mean check loss, and against half the mean
        squared residual. `"cv"` chooses the best of 50 by five-fold cross-validation, with the loss of `score`.
    l2 : float, default=0.0
        The strength of the ridge penalty, which acts on both steps too.
    penalty_weights : sequence of float or mapping, optional
        A factor on both penalties for each column or each term, or a mapping from some of their names to a factor.
        A factor of 0 leaves that slope free, and the default is 1.
    positive : bool or sequence of int or str, default=False
        Keep all slopes from being negative, or those of the listed columns or terms. The intercept stays free.
    constraints : scipy.optimize.LinearConstraint or Bounds, or a list of them, optional
        Linear constraints on `coef_`. Bounds hold exactly, and the others to twelve digits of their terms. If they
        cannot all hold, `fit` raises a `ValueError`. Categorical columns at the end of `X` may be left out of them.
    max_features : int, optional
        Fit the second step on the best subset of at most this many terms.
    tol : float, default=1e-9
        Stop when the relative optimality gap is at most this.
    max_iter : int, default=50000
        The maximum number of iterations at each level.

    Attributes
    ----------
    coef_ : ndarray of shape (n_terms,) or (n_levels, n_terms)
        The slopes.
    intercept_ : float or ndarray of shape (n_levels,)
        The intercept.
    term_names_ : list of str
        The name of each slope: a column, or `column=label` for a category.
    status_ : str or ndarray of shape (n_levels,)
        Why the quantile step ended: `"optimal"`, `"max_iter"` or `"stalled"`.
    l1_ : float
        After `l1="cv"`, the penalty that was chosen. All levels share it.
    cv_results_ : polars.DataFrame
        After `l1="cv"`, each `l1` that was tried, its held-out `loss` as a mean over the levels and the folds, and the
        `std_error` of that mean. The folds are drawn at random, with a fixed seed.
    n_iter_ : int
        The number of iterations, summed over the levels.
    converged_ : bool
        Whether the fit converged at every level.
    n_features_in_ : int
        The number of columns of `X`.
    feature_names_in_ : ndarray of str
        The column names, if `X` was a frame.

    Notes
    -----
    The two steps are separate lines, which can cross: at outlying rows, or at many rows if the truth is curved. There
    `predict` departs from `intercept_ + X @ coef_`. It warns if that is so for most of the rows that it is given, and
    for ten or more. After a fit with under three tail rows for each term, it warns sooner.

    Examples
    --------
    >>> import fractile as fr
    >>> x, y = [[0], [0], [0], [1], [1], [1]], [0, 1, 4, 0, 2, 8]
    >>> fr.ShortfallRegressor(level=0.5).fit(x, y).predict([[0], [1]]).round(9).tolist()
    [3.0, 6.0]
    """

    _quantile_coefs: Floats | None = None
    """The quantile step's coefficients at each level. Old pickles of regularised fits have none."""
    _has_thin_tail: bool = False
    """Whether some level had too few rows in its tail for the terms of the second step."""
    _is_exact: bool = False
    """Whether the quantiles pass through all rows, so that the shortfall truly equals them."""

    def __init__(
        self,
        *,
        level: float | Sequence[float] = 0.9,
        tail: str = "upper",
        fit_intercept: bool = True,
        categorical: Sequence[int | str] | None = None,
        l1: float | str = 0.0,
        l2: float = 0.0,
        penalty_weights: Sequence[float] | Mapping[str, float] | None = None,
        positive: bool | Sequence[int | str] = False,
        constraints: Any = None,
        max_features: int | None = None,
        tol: float = 1e-9,
        max_iter: int = 50_000,
    ) -> None:
        self.level, self.tail, self.fit_intercept = level, tail, fit_intercept
        self.categorical = categorical
        self.l1, self.l2, self.penalty_weights, self.max_features = l1, l2, penalty_weights, max_features
        self.positive, self.constraints = positive, constraints
        self.tol, self.max_iter = tol, max_iter

    def _first_step(self, data: Data, levels: list[float], settings: Settings) -> list[tuple[Data, Solution]]:
        """Fit the quantile `q` at each level, and return a pair for each: the second step's data, and that fit.

        The second step's data have the response `q + max(y - q, 0) / (1 - level)`, whose mean is the shortfall.
        """
        # The quantile's slopes need not meet what the tail mean's do, and to force them would bias it.
        settings = replace(settings, constraints=None)
        # Level 0 needs no quantile, and ignores the median that stands in for it.
        fit, fitted_levels = (
            partial(origin.quantiles, has_intercept=self._has_intercept),
            [level or 0.5 for level in levels],
        )
        quantiles = [
            q
            if q.converged or not settings.allows_constant
            else q.no_worse_than(fit(data.without_columns(), [level], Settings())[0])
            for level, q in zip(fitted_levels, fit(data, fitted_levels, settings), strict=True)
        ]
        return [(surrogate(data, q.coef[None], level), q) for level, q in zip(levels, quantiles, strict=True)]

    def _solve(self, data: Data, levels: list[float], settings: Settings) -> list[Solution]:
        """Fit the quantile and then the tail mean by least squares, and return the latter fit for each level.

        Each solution holds its quantile fit as `first_step`, and its status and iterations cover both steps.
        """
        solutions, least_squares = [], squared_error if self._has_intercept else origin.least_squares
        for rows, first in self._first_step(data, levels, settings):
            if self.max_features is not None and self._selects_subset(data.width):
                second = best_subset(least_squares, rows, settings, self.max_features)
            else:
                second = least_squares(rows, settings, np.ones(data.width, bool))
                if not second.converged and settings.allows_constant:
                    constant = least_squares(rows.without_columns(), Settings(), np.zeros(data.width, bool))
                    second = second.no_worse_than(constant)
                # A ridge hides redundant columns from least squares.
                redundant = first.redundant if settings.penalised else second.redundant
                second = replace(second, redundant=redundant, nearly_redundant=first.nearly_redundant)
            iterations, status = first.iterations + second.iterations, first_failure([first.status, second.status])
            gap = first.gap if not first.converged else second.gap or np.nan
            solutions.append(replace(second, iterations=iterations, status=status, gap=gap, first_step=first))
        return solutions

    def _lasso_path(self, data: Data, levels: list[float], settings: Settings) -> list[Solution]:
        fitted_levels, every = [level or 0.5 for level in levels], np.ones(data.width, bool)
        quantiles = origin.quantiles(
            data, fitted_levels, replace(settings, constraints=None), has_intercept=self._has_intercept
        )
        least_squares, condenser = squared_error if self._has_intercept else origin.least_squares, Condenser(data)
        return [
            least_squares(condenser.with_response(surrogate(data, q.coef[None], level).y), one, every)
            for (one, level), q in zip(product(settings.along_path(), levels), quantiles, strict=True)
        ]

    def _score_spreads(self, data: Data, level: float) -> list[float]:
        """Return those of the quantile's check loss and of the second step's squared error."""
        quantile = np.pad(data.tails(data.y, [level])[0], [(0, 0), (0, data.width)])
        return [np.sqrt(level * (1 - level)), surrogate(data, quantile, level).deviations()[0]]

    def _set_extra_attributes(self, solutions: list[Solution]) -> None:
        """Set `status_` from the quantile step, and store what `predict` needs to handle shortfalls below quantiles."""
        quantiles = [solution.first_step for solution in solutions if solution.first_step is not None]
        self.status_ = self._squeeze_level_axis([quantile.status for quantile in quantiles])
        self._quantile_coefs = np.array([q.coef for q in quantiles])
        assert isinstance(self._rows, Data)
        tail_rows = self._rows.count_weighted() * min(self._tail_shares())
        self._has_thin_tail = tail_rows < LEAST_TAIL_ROWS * self._coefs.shape[1]
        self._is_exact = max(quantile.objective for quantile in quantiles) <= min(
            self._tail_shares()
        ) * residual_rounding_error(self._rows.y)

    def _predicts_without_floor(self) -> bool:
        """Return whether predictions may fall below the quantile, as a penalty or a constraint has shaped the fit."""
        constraints = self._settings.constraints
        return self._is_regularised() or bool(
            constraints and any(constraints.binding(one[1:]).any() for one in self._coefs)
        )

    def _upper_predictions(self, x: Floats) -> Floats:
        """Return the tail means by row and level, raised to the fitted quantiles unless the fit keeps its line."""
        means = super()._upper_predictions(x)
        return means if self._predicts_without_floor() else np.maximum(means, self._quantiles(x))

    def predict_quantile(self, X: Any) -> Floats:
        """Predict the conditional quantile of each row at `level`, which is where the tail of `predict` starts.

        One fit thus gives both the value at risk and the expected shortfall.

        Parameters
        ----------
        X : array, sparse matrix or frame of shape (n, d)
            The rows to predict, with the columns of the fit.

        Returns
        -------
        ndarray of shape (n,), or (n, k) for k levels
            The quantiles, in the shape that `predict` returns. They are infinite where the tail is the whole
            distribution, as at level 0.

        Examples
        --------
        >>> import fractile as fr
        >>> x, y = [[0], [0], [0], [1], [1], [1]], [0, 1, 4, 0, 2, 8]
        >>> fr.ShortfallRegressor(level=0.5).fit(x, y).predict_quantile([[0], [1]]).round(9).tolist()
        [1.0, 2.0]
        """
        fit = self._as_fitted()
        if fit._quantile_coefs is None:
            raise ValueError("This model was pickled by a version that did not keep its quantiles. Fit it again.")
        rows = fit._read_new_rows(X)
        return rows.in_place(fit._as_predictions(fit._quantiles(rows.matrix)))

    def _quantiles(self, x: Floats) -> Floats:
        """Return the fitted quantiles by row and level. Level 0 has no quantile to exceed, and gets minus infinity."""
        assert self._quantile_coefs is not None
        return np.where(
            np.array(self._levels) > 0, self._quantile_coefs[:, 0] + x @ self._quantile_coefs[:, 1:].T, -np.inf
        )

    def _predictions_with_warnings(self, x: Floats) -> tuple[Floats, list[str]]:
        """Return the upper-tail predictions, and a warning if many of them had to be raised to the fitted quantile."""
        if self._predicts_without_floor() or (self._is_exact and not self._has_thin_tail):
            return super()._predictions_with_warnings(x)
        quantiles = self._quantiles(x)
        upper = np.maximum(super()._upper_predictions(x), quantiles)
        return upper, pitfalls.crossing_warnings(upper, quantiles, has_thin_tail=self._has_thin_tail)

    def _equations(self, columns: DesignMatrix, dependence: Dependence) -> list[Equations]:
        assert self._quantile_coefs is not None
        fits = zip(self._coefs, self._quantile_coefs, self._levels, strict=True)
        return [means.shortfall_equations(columns, *fit, dependence) for fit in fits]
