"""The estimators that minimise a convex loss, and prove a bound on their distance from the optimum."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from fractile._checks import check_choice, check_count
from fractile._types import Floats, Mask
from fractile.estimators import conformal, notices, pitfalls
from fractile.estimators.cross_validation import RegressorWithLassoPath
from fractile.estimators.terms import slopes_listed
from fractile.inference import quantile, superquantile
from fractile.inference.columns import DesignMatrix
from fractile.inference.dependence import Dependence, Independent
from fractile.inference.equations import Equations
from fractile.solvers import exact, origin, quadrature, wild_responses
from fractile.solvers.losses import check_loss, quantile_of
from fractile.solvers.partitions import DaskPartitions
from fractile.solvers.problem import Data, Round, Settings, Solution
from fractile.solvers.subset import best_subset

if TYPE_CHECKING:
    import polars as pl

# An objective of more than this many times the response's robust spread has too few digits left to tell fits apart. The
# core sums in twice the usual precision, while a search of subsets compares rounded objectives.
_MAX_OBJECTIVE_IN_SPREADS = 1e15
_MAX_SUBSET_OBJECTIVE_IN_SPREADS = 1e5


class _ConvexRegressor(RegressorWithLassoPath):
    """Base class for estimators with an objective and an optimality gap. Subclasses implement `_solve_path`."""

    def _solve_path(self, rows: Any, levels: list[float], settings: Settings, columns: Mask) -> list[Solution]:
        """Minimise the subclass's loss plus the penalty, and return one solution for each of the upper-tail `levels`.

        `rows` may hold only some of the terms of X. The mask `columns`, over all the terms, says which.
        """
        raise NotImplementedError

    def _lasso_path(self, data: Data, levels: list[float], settings: Settings) -> list[Solution]:
        return self._solve_path(data, levels, settings, np.ones(data.width, dtype=bool))

    def _constant_fit(self, rows: Data | DaskPartitions, level: float) -> Solution:
        """Return the best fit without slopes, which is quick enough to need none of the user's limits."""
        return self._solve_path(
            rows.without_columns(), [level], Settings(), np.zeros(self._design.slope_counts.sum(), dtype=bool)
        )[0]

    def _solve_path_or_constant(
        self, rows: Any, levels: list[float], settings: Settings, columns: Mask
    ) -> list[Solution]:
        """Return the solution at each level, replacing one that stopped early by the constant fit if that is better."""
        return [
            solution
            if solution.converged or not settings.allows_constant
            else solution.no_worse_than(self._constant_fit(rows, level))
            for level, solution in zip(levels, self._solve_path(rows, levels, settings, columns), strict=True)
        ]

    def _set_extra_attributes(self, solutions: list[Solution]) -> None:
        self.objective_ = self._squeeze_level_axis([solution.objective for solution in solutions])
        self.gap_ = self._squeeze_level_axis([solution.gap for solution in solutions])
        self.status_ = self._squeeze_level_axis([solution.status for solution in solutions])

    def _pitfall_warnings(self, rows: Data | DaskPartitions, solutions: list[Solution]) -> list[str]:
        """Return the base class's warnings, and another if tied responses have made all of a level's slopes zero."""
        messages = super()._pitfall_warnings(rows, solutions)
        # Slopes of zero are expected from the lasso or a bound, or where all columns are excluded or redundant.
        is_held = np.count_nonzero(self._settings.l1) or self._settings.constraints is not None
        if is_held or self.max_features == 0 or len(self._redundant) == rows.width:
            return messages
        fits = zip(np.atleast_1d(self.level), solutions, strict=True)
        slopes = {float(level): solution.coef[1:] for level, solution in fits if solution.converged}
        return messages + pitfalls.tied_response_warnings(rows, slopes, self._settings)

    def _solve(self, data: Data, levels: list[float], settings: Settings) -> list[Solution]:
        """Return the solution at each level, refitting any whose objective is swamped by extreme responses."""
        solutions = self._fit_levels(data, levels, settings)
        most_spreads = (
            _MAX_SUBSET_OBJECTIVE_IN_SPREADS if self._selects_subset(data.width) else _MAX_OBJECTIVE_IN_SPREADS
        )
        swamping = most_spreads * wild_responses.robust_spread(data.y)
        return [
            self._refit_with_outliers_capped(solution, data, level, settings)
            if solution.objective > swamping > 0
            else solution
            for level, solution in zip(levels, solutions, strict=True)
        ]

    def _fit_levels(self, data: Data, levels: list[float], settings: Settings) -> list[Solution]:
        """Return the solution at each level, on all columns or on the best subset that `max_features` allows."""
        if self.max_features is None or not self._selects_subset(data.width):
            return self._solve_path_or_constant(data, levels, settings, np.ones(data.width, dtype=bool))

        def solver(level: float, rows: Data, settings: Settings, columns: Mask) -> Solution:
            return self._solve_path_or_constant(rows, [level], settings, columns)[0]

        return [best_subset(partial(solver, level), data, settings, self.max_features) for level in levels]

    def _refit_with_outliers_capped(self, first: Solution, data: Data, level: float, settings: Settings) -> Solution:
        """Refit with extreme responses moved closer to the rest, or return `first` if that could change the slopes."""
        return wild_responses.refit(
            first,
            data,
            fit=lambda rows: self._fit_levels(rows, [level], settings)[0],
            fit_constant=lambda rows: self._constant_fit(rows, level),
            has_intercept=self._has_intercept,
        )


class _PartitionedRegressor(_ConvexRegressor):
    """Base class for the convex estimators that can also fit a Dask array, partition by partition."""

    def _solve_partitioned(self, rows: DaskPartitions, levels: list[float], settings: Settings) -> list[Solution]:
        if self._selects_subset(rows.width) or getattr(self, "solver", "auto") != "auto":
            raise ValueError('A Dask array needs solver="auto" and no max_features.')
        return self._solve_path_or_constant(rows, levels, settings, np.ones(rows.width, dtype=bool))


class SuperquantileRegressor(_PartitionedRegressor):
    """Exact superquantile (CVaR) regression, as defined by Rockafellar, Royset and Miranda.

    The slopes minimise `mean over levels b above level of superquantile_b(r) - mean(r)`, plus `l1 * sum|coef| + l2 / 2
    * sum coef^2`, for residuals `r = y - X coef`. The intercept is their superquantile. This estimates the conditional
    tail mean when the noise does not depend on X; otherwise see `ShortfallRegressor`. `score` uses the superquantile
    error.

    Parameters
    ----------
    level : float or sequence of float, default=0.9
        The probability at which the tail starts. A list gives results a leading axis, and predictions a column for each
        level.
    solver : {"auto", "rsqr", "lp"}, default="auto"
        The algorithm. `"rsqr"` (constraint generation) and `"lp"` (the full linear program) are those of Harsha,
        Natarajan and Subramanian. They are for comparison on small problems, and refuse large ones.
    tail : {"upper", "lower"}, default="upper"
        Whether to estimate the mean above the quantile or the mean below it. The mean of the lowest 5% is
        `level=0.05, tail="lower"`.
    categorical : sequence of int or str, optional
        The columns, by position or name, to treat as categorical, besides a frame's text and categorical columns.
    l1 : float or "cv", default=0.0
        The strength of the lasso penalty, `l1 * sum|coef|`, on the columns as they are given. It gives exact zeros.
        `"cv"` chooses the best of 50 by five-fold cross-validation, with the loss of `score`.
    l2 : float, default=0.0
        The strength of the ridge penalty, `l2 / 2 * sum coef^2`, on the columns as they are given.
    penalty_weights : sequence of float or mapping, optional
        A factor on both penalties for each column or each term, or a mapping from some of their names to a factor.
        A factor of 0 leaves that slope free, and the default is 1.
    positive : bool or sequence of int or str, default=False
        Keep all slopes from being negative, or those of the listed columns or terms. The intercept stays free.
    constraints : scipy.optimize.LinearConstraint or Bounds, or a list of them, optional
        Linear constraints on `coef_`. Bounds hold exactly, and the others to twelve digits of their terms. If they
        cannot all hold, `fit` raises a `ValueError`. Categorical columns at the end of `X` may be left out of them.
    max_features : int, optional
        Fit the best subset of at most this many terms, by branch and bound; `gap_` then covers all subsets. Without a
        `time_limit` the search stops after 60 seconds for each level, with the best subset so far and a warning.
    tol : float, default=1e-9
        Stop when the relative optimality gap is at most this.
    max_iter : int, default=50000
        The maximum number of iterations at each level.
    time_limit : float, optional
        The maximum number of seconds for the whole fit. It is checked between steps, so a fit can overrun it by one
        step, or by the factorisation of its columns.

    Attributes
    ----------
    coef_ : ndarray of shape (n_terms,) or (n_levels, n_terms)
        The slopes.
    intercept_ : float or ndarray of shape (n_levels,)
        The intercept.
    term_names_ : list of str
        The name of each slope: a column, or `column=label` for a category.
    objective_ : float or ndarray of shape (n_levels,)
        The loss plus the penalty at the solution.
    gap_ : float or ndarray of shape (n_levels,)
        The proven relative optimality gap, `(objective_ - lower bound) / objective_`. It is 1 until there is a bound.
    status_ : str or ndarray of shape (n_levels,)
        Why the fit ended: `"optimal"`, `"max_iter"`, `"time_limit"` or `"stalled"`.
    solver_ : str or ndarray of shape (n_levels,)
        The solver that reached the answer: `"auto"`, with a warning, if the default solver had to improve on another's
        slopes.
    history_ : polars.DataFrame
        A row for each round of `"rsqr"` or `"lp"`: its `level` and `round`, the `seconds` since that level began, the
        best `objective` so far, the solver's own `lower_bound`, and its number of `cuts`, or constraints.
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
    These points concern `solver="rsqr"` and `"lp"`, which run on HiGHS.

    - The checker judges their answers, and the default solver goes on from one that falls short. If that lowers the
      objective by more than 1e-6 of it, `solver_` is `"auto"`.
    - `max_iter` limits their rounds. If the default solver goes on, it has as many passes, and `n_iter_` counts both.
    - A fit that `time_limit` or `max_iter` stops keeps its own slopes. Its `gap_` is from HiGHS' bound, which has about
      eight digits, and not from the checker's.
    - A response that is wildly far from all others is brought closer for them, which seldom changes the optimum. Unless
      the fit then ends as their own proven one, `history_` has nulls for the objective and the bound.

    Examples
    --------
    >>> import fractile as fr
    >>> model = fr.SuperquantileRegressor(level=0.5).fit([[0], [0], [1], [1]], [0, 2, 3, 5])
    >>> model.predict([[0], [1]]).round(9).tolist()
    [2.0, 5.0]
    """

    _history: Sequence[tuple[float, ...]] = ()

    def __init__(
        self,
        *,
        level: float | Sequence[float] = 0.9,
        solver: str = "auto",
        tail: str = "upper",
        categorical: Sequence[int | str] | None = None,
        l1: float | str = 0.0,
        l2: float = 0.0,
        penalty_weights: Sequence[float] | Mapping[str, float] | None = None,
        positive: bool | Sequence[int | str] = False,
        constraints: Any = None,
        max_features: int | None = None,
        tol: float = 1e-9,
        max_iter: int = 50_000,
        time_limit: float | None = None,
    ) -> None:
        self.level, self.solver, self.tail = level, solver, tail
        self.categorical = categorical
        self.l1, self.l2, self.penalty_weights, self.max_features = l1, l2, penalty_weights, max_features
        self.positive, self.constraints = positive, constraints
        self.tol, self.max_iter, self.time_limit = tol, max_iter, time_limit

    def _reason_for_dense_columns(self, width: int) -> str | None:
        return super()._reason_for_dense_columns(width) if self._uses_default_solver() else f'solver="{self.solver}"'

    def _uses_default_solver(self) -> bool:
        """Check the `solver` option, and return whether it is `"auto"`."""
        return check_choice(self.solver, "solver", ("auto", "rsqr", "lp")) == "auto"

    def _solve_path(self, rows: Any, levels: list[float], settings: Settings, columns: Mask) -> list[Solution]:
        if self._uses_default_solver():
            return exact.superquantiles(rows, levels, settings).solutions()
        if settings.constraints is not None:
            raise ValueError(f'solver="{self.solver}" does not take positive or constraints. Use solver="auto".')
        from fractile.solvers import linear_programs

        return linear_programs.solve(self.solver, rows, levels, settings)

    def _lasso_path(self, data: Data, levels: list[float], settings: Settings) -> list[Solution]:
        return exact.superquantiles(data, levels, settings).solutions()

    def _score_spreads(self, data: Data, level: float) -> list[float]:
        return [np.sqrt((1 + level) / (1 - level))]

    def _set_extra_attributes(self, solutions: list[Solution]) -> None:
        super()._set_extra_attributes(solutions)
        self.solver_ = self._squeeze_level_axis([solution.solver for solution in solutions])
        self._history = [
            (float(level), number, *one)
            for level, solution in zip(np.atleast_1d(self.level), solutions, strict=True)
            for number, one in enumerate(solution.rounds, 1)
        ]

    @property
    def history_(self) -> "pl.DataFrame":
        """A frame with a row for each round of `"rsqr"` or `"lp"`. The default solver has no rounds, and so no rows.

        The columns are `level`, `round`, the `seconds` since that level began, the `objective` of the best slopes so
        far, the solver's own `lower_bound`, and the number of `cuts`, or constraints, in its linear program.
        """
        import polars as pl

        check_is_fitted(self, "_coefs")
        schema = {"level": float, "round": int} | Round.__annotations__
        return pl.DataFrame(self._history, schema=schema, orient="row").fill_nan(None)

    def _pitfall_warnings(self, rows: Data | DaskPartitions, solutions: list[Solution]) -> list[str]:
        """Return the inherited warnings, and another if the default solver had to finish for `"lp"` or `"rsqr"`."""
        return super()._pitfall_warnings(rows, solutions) + notices.solver_fallback_warnings(
            self.solver, self.level, solutions
        )

    def _equations(self, columns: DesignMatrix, dependence: Dependence) -> list[Equations]:
        return [superquantile.equations(columns, *fit) for fit in zip(self._coefs, self._levels, strict=True)]


class QuantileRegressor(_PartitionedRegressor):
    """Exact quantile regression, as defined by Koenker and Bassett.

    It minimises the mean check loss `r * (level - (r < 0))` of the residuals, plus `l1 * sum|coef| + l2 / 2 * sum
    coef^2`. `score` uses the check loss.

    Parameters
    ----------
    level : float or sequence of float, default=0.5
        The probability of the quantile, strictly between 0 and 1. A list gives results a leading axis, and predictions
        a column for each level.
    fit_intercept : bool, default=True
        Whether to fit an intercept. If False, the fit passes through the origin, and the first categorical column has
        a term for every category. Such a fit copies `X`, and takes a few times as long.
    categorical : sequence of int or str, optional
        The columns, by position or name, to treat as categorical, besides a frame's text and categorical columns.
    l1 : float or "cv", default=0.0
        The strength of the lasso penalty, `l1 * sum|coef|`, on the columns as they are given. It gives exact zeros.
        `"cv"` chooses the best of 50 by five-fold cross-validation, with the loss of `score`.
    l2 : float, default=0.0
        The strength of the ridge penalty, `l2 / 2 * sum coef^2`, on the columns as they are given.
    penalty_weights : sequence of float or mapping, optional
        A factor on both penalties for each column or each term, or a mapping from some of their names to a factor.
        A factor of 0 leaves that slope free, and the default is 1.
    positive : bool or sequence of int or str, default=False
        Keep all slopes from being negative, or those of the listed columns or terms. The intercept stays free.
    constraints : scipy.optimize.LinearConstraint or Bounds, or a list of them, optional
        Linear constraints on `coef_`. Bounds hold exactly, and the others to twelve digits of their terms. If they
        cannot all hold, `fit` raises a `ValueError`. Categorical columns at the end of `X` may be left out of them.
    max_features : int, optional
        Fit the best subset of at most this many terms, by branch and bound; `gap_` then covers all subsets. Without a
        `time_limit` the search stops after 60 seconds for each level, with the best subset so far and a warning.
    tol : float, default=1e-9
        Stop when the relative optimality gap is at most this.
    max_iter : int, default=50000
        The maximum number of iterations at each level.
    time_limit : float, optional
        The maximum number of seconds for the whole fit. It is checked between steps, so a fit can overrun it by one
        step, or by the factorisation of its columns.

    Attributes
    ----------
    coef_ : ndarray of shape (n_terms,) or (n_levels, n_terms)
        The slopes.
    intercept_ : float or ndarray of shape (n_levels,)
        The intercept.
    term_names_ : list of str
        The name of each slope: a column, or `column=label` for a category.
    objective_ : float or ndarray of shape (n_levels,)
        The loss plus the penalty at the solution.
    gap_ : float or ndarray of shape (n_levels,)
        The proven relative optimality gap, `(objective_ - lower bound) / objective_`. It is 1 until there is a bound.
    status_ : str or ndarray of shape (n_levels,)
        Why the fit ended: `"optimal"`, `"max_iter"`, `"time_limit"` or `"stalled"`.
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

    Examples
    --------
    >>> import fractile as fr
    >>> model = fr.QuantileRegressor(level=0.5).fit([[0], [1], [2], [3], [4]], [1, 3, 90, 7, 9])
    >>> round(model.intercept_, 9), model.coef_.round(9).tolist()
    (1.0, [2.0])
    """

    _allows_level_zero = False
    _shifts: Floats | None = None
    """What `calibrate` adds to the predictions at each level, or None if the fit was not calibrated."""

    def __init__(
        self,
        *,
        level: float | Sequence[float] = 0.5,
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
        time_limit: float | None = None,
    ) -> None:
        self.level, self.fit_intercept = level, fit_intercept
        self.categorical = categorical
        self.l1, self.l2, self.penalty_weights, self.max_features = l1, l2, penalty_weights, max_features
        self.positive, self.constraints = positive, constraints
        self.tol, self.max_iter, self.time_limit = tol, max_iter, time_limit

    def _solve_path(self, rows: Any, levels: list[float], settings: Settings, columns: Mask) -> list[Solution]:
        return origin.quantiles(rows, levels, settings, has_intercept=self._has_intercept)

    def _score_spreads(self, data: Data, level: float) -> list[float]:
        return [np.sqrt(level * (1 - level))]

    def _set_extra_attributes(self, solutions: list[Solution]) -> None:
        super()._set_extra_attributes(solutions)
        self._shifts = None

    def calibrate(self, X: Any, y: Any) -> Self:
        """Shift the predictions so that they keep their level on new rows, even if the fitted line is wrong.

        This is split conformal prediction (Romano, Patterson and Candès). If new rows are drawn as these `n` were, the
        share of them below a prediction is within `1 / (n + 1)` of `level`, on average over all rows and over such
        samples. The error is away from the median, so that an interval between two levels is not too narrow.

        Parameters
        ----------
        X : array, sparse matrix or frame of shape (n, d)
            Rows that the fit has not seen.
        y : array-like of shape (n,)
            Their responses.

        Returns
        -------
        self
            The estimator, whose `predict` and `score` now include the shift. `intercept_` and `summary` still describe
            the fit. Calibrating again replaces the shift, and fitting again removes it.

        Examples
        --------
        >>> import numpy as np
        >>> import fractile as fr
        >>> model = fr.QuantileRegressor(level=0.9).fit([[0], [1], [2]], [0, 1, 2])
        >>> model.calibrate(np.zeros((19, 1)), np.arange(1, 20)).predict([[0], [1]]).round(6).tolist()
        [18.0, 19.0]
        """
        fit = self._as_fitted()
        data = fit._read_held_out_rows(X, y, None)
        residuals = data.y[:, None] - fit._sort_across_levels(fit._upper_predictions(data.x))
        self._shifts = conformal.shifts(residuals, fit._levels)
        return self

    def _final_predictions(self, upper: Floats) -> Floats:
        """Return the predictions in the order of their levels, with any shift from `calibrate`."""
        ordered = self._sort_across_levels(upper)
        return ordered if self._shifts is None else self._sort_across_levels(ordered + self._shifts)

    def _tail_shares(self) -> list[float]:
        return [quantile.tail_share(level) for level in self._levels]

    def _equations(self, columns: DesignMatrix, dependence: Dependence) -> list[Equations]:
        """Return the estimating equations at each level, for the sandwich standard errors.

        Independent rows without sampling weights get the method `nid` of R's quantreg, which refits at nearby levels to
        estimate densities. All other samples get kernel densities and the observed scores.
        """
        fits = zip(self._coefs, self._levels, strict=True)
        if not isinstance(dependence, Independent) or not columns.sample.are_counts:
            return [quantile.equations(columns, coef, level) for coef, level in fits]

        def refit(levels: list[float]) -> list[Solution]:
            return self._solve(columns.sample.data, levels, Settings(constraints=self._binding_bounds()))

        return [quantile.independent_equations(columns, coef, level, refit) for coef, level in fits]

    def _loss(self, residuals: Floats, weights: Floats | None, level: float) -> float:
        return check_loss(residuals, weights, level)

    def _constant_loss(self, data: Data, level: float) -> float:
        return check_loss(data.y - quantile_of(data.y, data.weights, level), data.weights, level)


class MixedQuantileRegressor(_ConvexRegressor):
    """Superquantile regression as a weighted mean of quantile regressions at levels (nodes) above `level`.

    It minimises the nodes' weighted check losses and penalties together, and constraints hold at every node. Level 0
    estimates the mean. `score` uses the superquantile error.

    Parameters
    ----------
    level : float or sequence of float, default=0.9
        The probability at which the tail starts. A list gives results a leading axis, and predictions a column for each
        level.
    homoskedastic : sequence of int or str, optional
        The columns, by position or name, whose slope all nodes share.
    quadrature : {"midpoint", "gauss-legendre"}, default="midpoint"
        The rule that places and weights the nodes.
    n_nodes : int, optional
        The number of nodes. By default they are about 0.01 apart.
    tail : {"upper", "lower"}, default="upper"
        Whether to estimate the mean above the quantile or the mean below it. The mean of the lowest 5% is
        `level=0.05, tail="lower"`.
    categorical : sequence of int or str, optional
        The columns, by position or name, to treat as categorical, besides a frame's text and categorical columns.
    l1 : float or "cv", default=0.0
        The strength of the lasso penalty, `l1 * sum|coef|`, on the columns as they are given. It gives exact zeros.
        `"cv"` chooses the best of 50 by five-fold cross-validation, with the loss of `score`.
    l2 : float, default=0.0
        The strength of the ridge penalty, `l2 / 2 * sum coef^2`, on the columns as they are given.
    penalty_weights : sequence of float or mapping, optional
        A factor on both penalties for each column or each term, or a mapping from some of their names to a factor.
        A factor of 0 leaves that slope free, and the default is 1.
    positive : bool or sequence of int or str, default=False
        Keep all slopes from being negative, or those of the listed columns or terms. The intercept stays free.
    constraints : scipy.optimize.LinearConstraint or Bounds, or a list of them, optional
        Linear constraints on `coef_`. Bounds hold exactly, and the others to twelve digits of their terms. If they
        cannot all hold, `fit` raises a `ValueError`. Categorical columns at the end of `X` may be left out of them.
    max_features : int, optional
        Fit the best subset of at most this many terms, by branch and bound; `gap_` then covers all subsets. Without a
        `time_limit` the search stops after 60 seconds for each level, with the best subset so far and a warning.
    tol : float, default=1e-9
        Stop when the relative optimality gap is at most this.
    max_iter : int, default=50000
        The maximum number of iterations at each level.
    time_limit : float, optional
        The maximum number of seconds for the whole fit. It is checked between steps, so a fit can overrun it by one
        step, or by the factorisation of its columns.

    Attributes
    ----------
    coef_ : ndarray of shape (n_terms,) or (n_levels, n_terms)
        The slopes.
    intercept_ : float or ndarray of shape (n_levels,)
        The intercept.
    term_names_ : list of str
        The name of each slope: a column, or `column=label` for a category.
    objective_ : float or ndarray of shape (n_levels,)
        The loss plus the penalty at the solution.
    gap_ : float or ndarray of shape (n_levels,)
        The proven relative optimality gap, `(objective_ - lower bound) / objective_`. It is 1 until there is a bound.
    status_ : str or ndarray of shape (n_levels,)
        Why the fit ended: `"optimal"`, `"max_iter"`, `"time_limit"` or `"stalled"`.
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

    Examples
    --------
    >>> import fractile as fr
    >>> model = fr.MixedQuantileRegressor(level=0.5).fit([[0], [0], [1], [1]], [0, 2, 3, 9])
    >>> model.predict([[0], [1]]).round(9).tolist()
    [2.0, 9.0]
    """

    def __init__(
        self,
        *,
        level: float | Sequence[float] = 0.9,
        homoskedastic: Sequence[int | str] | None = None,
        quadrature: str = "midpoint",
        n_nodes: int | None = None,
        tail: str = "upper",
        categorical: Sequence[int | str] | None = None,
        l1: float | str = 0.0,
        l2: float = 0.0,
        penalty_weights: Sequence[float] | Mapping[str, float] | None = None,
        positive: bool | Sequence[int | str] = False,
        constraints: Any = None,
        max_features: int | None = None,
        tol: float = 1e-9,
        max_iter: int = 50_000,
        time_limit: float | None = None,
    ) -> None:
        self.level, self.tail = level, tail
        self.homoskedastic, self.quadrature, self.n_nodes = homoskedastic, quadrature, n_nodes
        self.categorical = categorical
        self.l1, self.l2, self.penalty_weights, self.max_features = l1, l2, penalty_weights, max_features
        self.positive, self.constraints = positive, constraints
        self.tol, self.max_iter, self.time_limit = tol, max_iter, time_limit

    def _reason_for_dense_columns(self, width: int) -> str:
        return "A mixed-quantile fit"

    def _score_spreads(self, data: Data, level: float) -> list[float]:
        """Return that of the check loss at the quantile of the tail that is nearest to the median."""
        return [np.sqrt(max(level, 0.5) * (1 - max(level, 0.5)))]

    def _has_sandwich_formula(self) -> bool:
        return False

    def _pitfall_warnings(self, rows: Data | DaskPartitions, solutions: list[Solution]) -> list[str]:
        """Return the base class's warnings, and another if a constraint has moved slopes that do not show it."""
        message = (
            "The constraints hold at each quantile of the tail. One of them binds at only some, and so has moved "
            "coef_ although that is not on its limit. To constrain the tail's mean alone, use ShortfallRegressor."
        )
        is_held = any(solution.is_held_at_nodes for solution in solutions)
        return super()._pitfall_warnings(rows, solutions) + [message] * is_held

    def _solve_path(self, rows: Any, levels: list[float], settings: Settings, columns: Mask) -> list[Solution]:
        """Return, for each level, the weighted mean of the quantile regressions at the quadrature nodes above it."""
        rule = check_choice(self.quadrature, "quadrature", quadrature.RULES)
        count = None if self.n_nodes is None else check_count(self.n_nodes, "n_nodes", most=quadrature.MAX_NODES)
        shared = slopes_listed(self._design, self.homoskedastic, "homoskedastic")[columns]
        mixtures = [quadrature.nodes(level, rule, count) for level in levels]
        return exact.mixed_quantile_solutions(rows, mixtures, shared, settings)
