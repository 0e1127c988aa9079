"""The estimators that minimise a convex loss, and prove it."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from fractile._checks import check_choice, check_count
from fractile._types import Floats, Mask
from fractile.estimators import notices, pitfalls
from fractile.estimators.inputs import select_columns, term_names
from fractile.estimators.standard_errors import InferringRegressor
from fractile.inference import quantile, superquantile
from fractile.inference.columns import Columns
from fractile.inference.dependence import Dependence, Independent
from fractile.inference.equations import Equations
from fractile.solvers import exact, origin, quadrature, wild_responses
from fractile.solvers.losses import check_loss, quantile_of
from fractile.solvers.partitions import DaskPartitions
from fractile.solvers.problem import Data, Round, Settings, Solution
from fractile.solvers.subset import best_subset

if TYPE_CHECKING:
    import polars as pl

# An objective of more than this many of the response's spreads has too few digits left to tell fits apart.
# The core sums in twice the usual precision, while a search of subsets compares rounded objectives.
_CORE_SPREADS = 1e15
_SUBSET_SPREADS = 1e5


class _ConvexRegressor(InferringRegressor):
    def _path(self, rows: Any, levels: list[float], settings: Settings, columns: Mask) -> list[Solution]:
        """The fit at each level, on rows that hold just the marked columns of X."""
        raise NotImplementedError

    def _constant_fit(self, rows: Data | DaskPartitions, level: float) -> Solution:
        """The best fit without slopes, which is quick enough to need no limits."""
        return self._path(rows.without_columns(), [level], Settings(), np.zeros(len(term_names(self)), dtype=bool))[0]

    def _best_path(self, rows: Any, levels: list[float], settings: Settings, columns: Mask) -> list[Solution]:
        """As `_path`, but a fit that stopped early is never worse than one without slopes."""
        return [
            solution if solution.converged else solution.no_worse_than(self._constant_fit(rows, level))
            for level, solution in zip(levels, self._path(rows, levels, settings, columns), strict=True)
        ]

    def _record(self, solutions: list[Solution]) -> None:
        self.objective_ = self._by_level([solution.objective for solution in solutions])
        self.gap_ = self._by_level([solution.gap for solution in solutions])
        self.status_ = self._by_level([solution.status for solution in solutions])

    def _pitfalls(self, rows: Data | DaskPartitions, solutions: list[Solution]) -> list[str]:
        messages = super()._pitfalls(rows, solutions)
        # Slopes of zero are no surprise from the lasso, or where no column can have another.
        if np.count_nonzero(self._settings.l1) or self.max_features == 0 or len(self._redundant) == rows.width:
            return messages
        fits = zip(np.atleast_1d(self.level), solutions, strict=True)
        slopes = {float(level): solution.coef[1:] for level, solution in fits if solution.converged}
        return messages + pitfalls.about_heaped_response(rows, slopes, self._settings)

    def _solve(self, data: Data, levels: list[float], settings: Settings) -> list[Solution]:
        solutions = self._fit_levels(data, levels, settings)
        most_spreads = _SUBSET_SPREADS if self._selects(data.width) else _CORE_SPREADS
        swamping = most_spreads * wild_responses.spread_of(data.y)
        return [
            self._despite_wild_responses(solution, data, level, settings)
            if solution.objective > swamping > 0
            else solution
            for level, solution in zip(levels, solutions, strict=True)
        ]

    def _fit_levels(self, data: Data, levels: list[float], settings: Settings) -> list[Solution]:
        if self.max_features is None or not self._selects(data.width):
            return self._best_path(data, levels, settings, np.ones(data.width, dtype=bool))

        def solver(level: float, rows: Data, settings: Settings, columns: Mask) -> Solution:
            return self._best_path(rows, [level], settings, columns)[0]

        return [best_subset(partial(solver, level), data, settings, self.max_features) for level in levels]

    def _despite_wild_responses(self, first: Solution, data: Data, level: float, settings: Settings) -> Solution:
        return wild_responses.refit(
            first,
            data,
            fit=lambda rows: self._fit_levels(rows, [level], settings)[0],
            fit_constant=lambda rows: self._constant_fit(rows, level),
            has_intercept=self._has_intercept,
        )


class _PartitionedRegressor(_ConvexRegressor):
    def _solve_partitioned(self, rows: DaskPartitions, levels: list[float], settings: Settings) -> list[Solution]:
        if self._selects(rows.width) or getattr(self, "solver", "auto") != "auto":
            raise ValueError('A Dask array needs solver="auto" and no max_features.')
        return self._best_path(rows, levels, settings, np.ones(rows.width, dtype=bool))


class SuperquantileRegressor(_PartitionedRegressor):
    """Exact superquantile (CVaR) regression, as defined by Rockafellar, Royset and Miranda.

    The slopes minimise `mean over levels b above level of superquantile_b(r) - mean(r)`, plus
    `l1 * sum|coef| + l2 / 2 * sum coef^2`, for residuals `r = y - X coef`. The intercept is their
    superquantile. This estimates the conditional tail mean when the noise does not depend on X;
    otherwise see `ShortfallRegressor`. `score` uses the superquantile error.

    `solver` is `"auto"`, or for small problems `"rsqr"` (constraint generation) or `"lp"` (the full
    linear program). `gap_` is the proven `(objective_ - lower bound) / objective_`, and `status_` says
    why the fit ended. `solver_` is the solver that reached the answer: `"auto"`, with a warning, if the
    default solver had to improve on another's slopes. `history_` has the rounds of the other two.

    >>> model = SuperquantileRegressor(level=0.5).fit([[0], [0], [1], [1]], [0, 2, 3, 5])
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
        l1: float = 0.0,
        l2: float = 0.0,
        max_features: int | None = None,
        tol: float = 1e-9,
        max_iter: int = 50_000,
        time_limit: float | None = None,
    ) -> None:
        self.level, self.solver, self.tail = level, solver, tail
        self.categorical = categorical
        self.l1, self.l2, self.max_features = l1, l2, max_features
        self.tol, self.max_iter, self.time_limit = tol, max_iter, time_limit

    def _why_dense(self, width: int) -> str | None:
        return super()._why_dense(width) if self._is_auto() else f'solver="{self.solver}"'

    def _is_auto(self) -> bool:
        return check_choice(self.solver, "solver", ("auto", "rsqr", "lp")) == "auto"

    def _path(self, rows: Any, levels: list[float], settings: Settings, columns: Mask) -> list[Solution]:
        if self._is_auto():
            return exact.superquantiles(rows, levels, settings).solutions()
        from fractile.solvers import linear_programs

        return linear_programs.solve(self.solver, rows, levels, settings)

    def _record(self, solutions: list[Solution]) -> None:
        super()._record(solutions)
        self.solver_ = self._by_level([solution.solver for solution in solutions])
        self._history = [
            (float(level), number, *one)
            for level, solution in zip(np.atleast_1d(self.level), solutions, strict=True)
            for number, one in enumerate(solution.rounds, 1)
        ]

    @property
    def history_(self) -> "pl.DataFrame":
        """A row for each round of `"rsqr"` or `"lp"`. The default solver has no rounds, and so no rows.

        The columns are `level`, `round`, the `seconds` since that level began, the `objective` of the best slopes so
        far, the solver's own `lower_bound`, and the number of `cuts`, or constraints, in its linear program.
        """
        import polars as pl

        check_is_fitted(self, "_coefs")
        schema = {"level": float, "round": int} | Round.__annotations__
        return pl.DataFrame(self._history, schema=schema, orient="row").fill_nan(None)

    def _pitfalls(self, rows: Data | DaskPartitions, solutions: list[Solution]) -> list[str]:
        return super()._pitfalls(rows, solutions) + notices.about_solver(self.solver, self.level, solutions)

    def _equations(self, columns: Columns, dependence: Dependence) -> list[Equations]:
        return [superquantile.equations(columns, *fit) for fit in zip(self._coefs, self._levels, strict=True)]


class QuantileRegressor(_PartitionedRegressor):
    """Exact quantile regression, as defined by Koenker and Bassett.

    It minimises the mean check loss `r * (level - (r < 0))` of the residuals, plus
    `l1 * sum|coef| + l2 / 2 * sum coef^2`. `score` uses the check loss, and `gap_` is the proven
    `(objective_ - lower bound) / objective_`.

    >>> model = QuantileRegressor(level=0.5).fit([[0], [1], [2], [3], [4]], [1, 3, 90, 7, 9])
    >>> round(model.intercept_, 9), model.coef_.round(9).tolist()
    (1.0, [2.0])
    """

    _allows_level_zero = False

    def __init__(
        self,
        *,
        level: float | Sequence[float] = 0.5,
        fit_intercept: bool = True,
        categorical: Sequence[int | str] | None = None,
        l1: float = 0.0,
        l2: float = 0.0,
        max_features: int | None = None,
        tol: float = 1e-9,
        max_iter: int = 50_000,
        time_limit: float | None = None,
    ) -> None:
        self.level, self.fit_intercept = level, fit_intercept
        self.categorical = categorical
        self.l1, self.l2, self.max_features = l1, l2, max_features
        self.tol, self.max_iter, self.time_limit = tol, max_iter, time_limit

    def _path(self, rows: Any, levels: list[float], settings: Settings, columns: Mask) -> list[Solution]:
        return origin.quantiles(rows, levels, settings, has_intercept=self._has_intercept)

    def _tail_shares(self) -> list[float]:
        return [quantile.tail_share(level) for level in self._levels]

    def _equations(self, columns: Columns, dependence: Dependence) -> list[Equations]:
        fits = zip(self._coefs, self._levels, strict=True)
        if not isinstance(dependence, Independent) or not columns.sample.are_counts:
            return [quantile.equations(columns, coef, level) for coef, level in fits]

        def refit(levels: list[float]) -> list[Solution]:
            return self._solve(columns.sample.data, levels, Settings())

        return [quantile.independent_equations(columns, coef, level, refit) for coef, level in fits]

    def _loss(self, residuals: Floats, weights: Floats | None, level: float) -> float:
        return check_loss(residuals, weights, level)

    def _constant_loss(self, data: Data, level: float) -> float:
        return check_loss(data.y - quantile_of(data.y, data.weights, level), data.weights, level)


class MixedQuantileRegressor(_ConvexRegressor):
    """The superquantile as a weighted mean of quantile regressions at nodes above `level`.

    It minimises the nodes' weighted check losses and penalties together. `homoskedastic` lists the
    columns, by position or name, whose slope all nodes share. `quadrature` is `"midpoint"` or
    `"gauss-legendre"`, with `n_nodes` about 0.01 apart by default. Level 0 estimates the mean.
    `score` uses the superquantile error.

    >>> model = MixedQuantileRegressor(level=0.5).fit([[0], [0], [1], [1]], [0, 2, 3, 9])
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
        l1: float = 0.0,
        l2: float = 0.0,
        max_features: int | None = None,
        tol: float = 1e-9,
        max_iter: int = 50_000,
        time_limit: float | None = None,
    ) -> None:
        self.level, self.tail = level, tail
        self.homoskedastic, self.quadrature, self.n_nodes = homoskedastic, quadrature, n_nodes
        self.categorical = categorical
        self.l1, self.l2, self.max_features = l1, l2, max_features
        self.tol, self.max_iter, self.time_limit = tol, max_iter, time_limit

    def _why_dense(self, width: int) -> str:
        return "A mixed-quantile fit"

    def _has_formula(self) -> bool:
        return False

    def _path(self, rows: Any, levels: list[float], settings: Settings, columns: Mask) -> list[Solution]:
        rule = check_choice(self.quadrature, "quadrature", quadrature.RULES)
        count = None if self.n_nodes is None else check_count(self.n_nodes, "n_nodes", most=quadrature.MAX_NODES)
        shared = select_columns(self, "homoskedastic", default=False)[columns]
        mixtures = [quadrature.nodes(level, rule, count) for level in levels]
        return exact.mixed_quantiles(rows, mixtures, shared, settings).solutions()
