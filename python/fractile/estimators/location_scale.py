"""Generalised linear regression of a mean and a dispersion (GLR)."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fractile._checks import check_choice, check_number
from fractile._types import Floats, Mask
from fractile.estimators.standard_errors import ModelPart, RegressorWithInference
from fractile.estimators.summary import Coefficients
from fractile.estimators.terms import slopes_listed
from fractile.inference import means
from fractile.inference.columns import DesignMatrix
from fractile.inference.dependence import Dependence
from fractile.inference.equations import Equations
from fractile.inference.ties import residual_rounding_error
from fractile.solvers import location_scale
from fractile.solvers.location_scale import LINKS, NO_PRIOR, Options, Prior, inverse_link_derivative, invert_link
from fractile.solvers.partitions import DaskPartitions
from fractile.solvers.problem import Data, Settings, Solution, Status
from fractile.solvers.subset import best_subset, squared_error


class LocationScaleRegressor(RegressorWithInference):
    """The model `y = mu + sqrt(phi * mu^variance_power) * noise`, with one noise distribution for all rows.

    `mean_link(mu)` is linear in `mean_columns`, and `dispersion_link(phi)` in `dispersion_columns`. The two are fitted
    in turn by quasi-likelihood, and quantiles and superquantiles come from the standardised residuals. `score` uses the
    superquantile error. `summary` lists the mean's terms, and then the dispersion's.

    Parameters
    ----------
    level : float or sequence of float, default=0.9
        The probability at which the tail starts. A list gives results a leading axis, and predictions a column for each
        level.
    mean_link : {"identity", "log", "sqrt"}, default="identity"
        The link function of the mean.
    dispersion_link : {"identity", "log", "sqrt"}, default="log"
        The link function of the dispersion.
    variance_power : float, default=0.0
        The variance is the dispersion times the mean to this power.
    mean_columns : sequence of int or str, optional
        The columns that the mean depends on, by position or name. By default it depends on all.
    dispersion_columns : sequence of int or str, optional
        The columns that the dispersion depends on, by position or name. By default it depends on all.
    robust : bool, default=False
        Fit the scale to absolute rather than squared residuals, which is better under heavy tails.
    reml : bool, default=False
        Correct the residuals for their leverage, which matters in small samples.
    tail : {"upper", "lower"}, default="upper"
        Whether to estimate the mean above the quantile or the mean below it. The mean of the lowest 5% is
        `level=0.05, tail="lower"`.
    categorical : sequence of int or str, optional
        The columns, by position or name, to treat as categorical, besides a frame's text and categorical columns.
    l1 : float, default=0.0
        The strength of the lasso penalty on the mean's slopes, against half the mean deviance.
    l2 : float, default=0.0
        The strength of the ridge penalty on the mean's slopes.
    max_features : int, optional
        Fit the mean on the best subset of at most this many terms.
    tol : float, default=1e-8
        The convergence tolerance. The problem is not convex, so there is no optimality gap.
    max_iter : int, default=500
        The maximum number of iterations.

    Attributes
    ----------
    coef_ : ndarray of shape (n_terms,) or (n_levels, n_terms)
        The mean's slopes, on its link's scale.
    intercept_ : float or ndarray of shape (n_levels,)
        The mean's intercept, on its link's scale.
    dispersion_coef_ : ndarray of shape (n_terms,)
        The dispersion's slopes, on its link's scale.
    dispersion_intercept_ : float
        The dispersion's intercept, on its link's scale.
    term_names_ : list of str
        The name of each slope: a column, or `column=label` for a category.
    n_iter_ : int
        The number of iterations.
    converged_ : bool
        Whether the fit converged.
    n_features_in_ : int
        The number of columns of `X`.
    feature_names_in_ : ndarray of str
        The column names, if `X` was a frame.

    Examples
    --------
    >>> import fractile as fr
    >>> model = fr.LocationScaleRegressor(level=0.5).fit([[0], [0], [1], [1]], [0, 2, 3, 9])
    >>> model.predict([[0], [1]]).round(6).tolist()
    [2.0, 9.0]
    """

    def __init__(
        self,
        *,
        level: float | Sequence[float] = 0.9,
        mean_link: str = "identity",
        dispersion_link: str = "log",
        variance_power: float = 0.0,
        mean_columns: Sequence[int | str] | None = None,
        dispersion_columns: Sequence[int | str] | None = None,
        robust: bool = False,
        reml: bool = False,
        tail: str = "upper",
        categorical: Sequence[int | str] | None = None,
        l1: float = 0.0,
        l2: float = 0.0,
        max_features: int | None = None,
        tol: float = 1e-8,
        max_iter: int = 500,
    ) -> None:
        self.level, self.tail = level, tail
        self.mean_link, self.dispersion_link, self.variance_power = mean_link, dispersion_link, variance_power
        self.mean_columns, self.dispersion_columns = mean_columns, dispersion_columns
        self.robust, self.reml = robust, reml
        self.categorical = categorical
        self.l1, self.l2, self.max_features = l1, l2, max_features
        self.tol, self.max_iter = tol, max_iter

    def _reason_for_dense_columns(self, width: int) -> str:
        return "A location-scale fit"

    def _slopes_in(self, option: str) -> Mask:
        """Return a mask of the slopes of the columns that `mean_columns` or `dispersion_columns` lists, or of all."""
        return slopes_listed(self._design, getattr(self, option), option, default=True)

    def _mean_and_scale(self, x: Floats, coefs: Floats) -> tuple[Floats, Floats]:
        """Return each row's mean and scale of `y` (never negated), from the mean and dispersion rows of `coefs`."""
        mean = invert_link(self.mean_link, coefs[0, 0] + x @ coefs[0, 1:])
        dispersion = np.maximum(invert_link(self.dispersion_link, coefs[1, 0] + x @ coefs[1, 1:]), 0)
        return mean, np.sqrt(dispersion * np.maximum(mean, 0) ** self.variance_power)

    def _working_residuals_and_weights(self, data: Data, coefs: Floats) -> tuple[Floats, Floats]:
        """Return the mean's working residuals and weights, as in iteratively reweighted least squares."""
        mean, scale = self._mean_and_scale(data.x, coefs)
        slope = inverse_link_derivative(self.mean_link, mean)
        live = (scale > 0) & (slope != 0)
        slope, scale = np.where(live, slope, 1), np.where(live, scale, np.inf)
        return (data.y - mean) / slope, (slope / scale) ** 2

    def _fit_mean_and_dispersion(
        self, data: Data, columns: Mask, settings: Settings
    ) -> tuple[Floats, location_scale.Fits]:
        """Fit the mean on the marked `columns` and the dispersion on its own, and return coefficients and diagnostics.

        The coefficients have a row for the mean and one for the dispersion, with zeros for the columns left out.
        """
        spread = self._slopes_in("dispersion_columns")
        options = Options(
            mean_link=check_choice(self.mean_link, "mean_link", LINKS),
            dispersion_link=check_choice(self.dispersion_link, "dispersion_link", LINKS),
            robust=bool(self.robust),
            reml=bool(self.reml),
            tol=settings.tol,
            max_iter=settings.max_iter,
        )
        power = check_number(self.variance_power, "variance_power")
        if (self.mean_link != "identity" or power) and data.mean(data.y)[0] <= 0:
            raise ValueError(
                f'mean_link="{self.mean_link}" with variance_power={power:g} needs a positive mean, '
                f"but the mean of y is {data.mean(data.y)[0]:g}."
            )
        mean_rows, spread_rows = (data if chosen.all() else data.columns(chosen) for chosen in (columns, spread))
        fits = location_scale.fit(mean_rows, spread_rows.x, options, power, (Prior(settings.l1, settings.l2), NO_PRIOR))
        coefs = np.zeros((2, data.width + 1))
        coefs[0, np.append(True, columns)], coefs[1, np.append(True, spread)] = (
            fits.mean[0],
            fits.dispersion[0],
        )
        marks = np.zeros((2, data.width), dtype=bool)
        marks[:, columns] = fits.redundant[0], fits.nearly_redundant[0]
        return coefs, replace(fits, redundant=marks[0], nearly_redundant=marks[1])

    def _estimate(self, data: Data, settings: Settings) -> tuple[Floats, Solution, bool]:
        """Fit the model, with subset selection if `max_features` asks for it.

        Return the mean and dispersion coefficients, the mean as a `Solution` for the upper tail, and whether the
        dispersion needed a floor to keep it from collapsing.
        """
        data = replace(data, y=self._sign * data.y)
        columns = self._slopes_in("mean_columns")
        coefs, fits = self._fit_mean_and_dispersion(data, columns, settings)
        search: Status = "optimal"
        if self.max_features is not None and self._selects_subset(int(columns.sum())):
            # The subset is the best for the weighted least squares of the full fit's last step.
            residuals, weights = self._working_residuals_and_weights(data, coefs)
            working = Data(data.x, data.linear(coefs[:1]) + residuals, weights * data.row_weights)
            subset = best_subset(squared_error, working.columns(columns), settings, self.max_features)
            columns[columns], search = subset.coef[1:] != 0, subset.status
            coefs, fits = self._fit_mean_and_dispersion(data, columns, settings)
        solution = Solution(
            self._sign * coefs[0],
            int(fits.iterations[0]),
            search if fits.converged[0] else "max_iter",
            redundant=np.flatnonzero(fits.redundant),
            nearly_redundant=np.flatnonzero(fits.nearly_redundant),
        )
        return coefs, solution, bool(fits.floored[0])

    def _refit(self, data: Data, settings: Settings) -> list[Solution]:
        """Fit a bootstrap resample, and return the mean's coefficients, as the same solution for each level."""
        return [self._estimate(data, settings)[1]] * len(self._levels)

    def _fit(self, rows: Data | DaskPartitions, settings: Settings) -> list[Solution]:
        """Fit the model, store the standardised residuals' quantiles and superquantiles, and return the mean's fits."""
        if not isinstance(rows, Data):
            return super()._fit(rows, settings)
        self._design.check_finite(rows.x)
        self._parts, solution, floored = self._estimate(rows, settings)
        if floored:
            message = "The dispersion was collapsing onto a few rows, and was held up. Use fewer dispersion_columns."
            warnings.warn(message, UserWarning, stacklevel=4)
        self.dispersion_intercept_, self.dispersion_coef_ = float(self._parts[1, 0]), self._parts[1, 1:]
        mean, scale = self._mean_and_scale(rows.x, self._parts)
        noise = (rows.y - self._sign * mean) / np.where(scale > 0, scale, np.inf)
        self._noise = np.concatenate(rows.tails(noise, self._levels))
        if self._sign < 0:
            self._noise[0] = -rows.tails(-noise, [1 - level for level in self._levels])[0][0]
        return [solution] + [replace(solution, iterations=0)] * (len(self._levels) - 1)

    def _upper_tail_at(self, x: Floats, noise: Floats) -> Floats:
        """Return `mean + scale * noise` for the rows `x`, of shape (row, level). A lower tail negates the mean.

        `noise` holds the quantile or the superquantile of the standardised residuals at each level.
        """
        mean, scale = self._mean_and_scale(x, self._parts)
        return self._sign * mean[:, None] + scale[:, None] * noise

    def _upper_predictions(self, x: Floats) -> Floats:
        return self._upper_tail_at(x, self._noise[1])

    def predict_mean(self, X: Any) -> Floats:
        """Predict the conditional mean of each row.

        Parameters
        ----------
        X : array, sparse matrix or frame of shape (n, d)
            The rows to predict, with the columns of the fit.

        Returns
        -------
        ndarray of shape (n,)
            The means, which do not depend on `level`.

        Examples
        --------
        >>> import fractile as fr
        >>> model = fr.LocationScaleRegressor().fit([[0], [0], [1], [1]], [0, 2, 3, 9])
        >>> model.predict_mean([[0], [1]]).round(6).tolist()
        [1.0, 6.0]
        """
        fit = self._as_fitted()
        rows = fit._read_new_rows(X)
        return rows.in_place(fit._mean_and_scale(rows.matrix, fit._parts)[0])

    def predict_quantile(self, X: Any) -> Floats:
        """Predict the conditional quantile of each row at `level`.

        Parameters
        ----------
        X : array, sparse matrix or frame of shape (n, d)
            The rows to predict, with the columns of the fit.

        Returns
        -------
        ndarray of shape (n,), or (n, k) for k levels
            The quantiles, in the shape that `predict` returns.

        Examples
        --------
        >>> import fractile as fr
        >>> model = fr.LocationScaleRegressor(level=0.25).fit([[0], [0], [1], [1]], [1, 3, 4, 10])
        >>> model.predict_quantile([[0], [1]]).round(6).tolist()
        [1.0, 4.0]
        """
        fit = self._as_fitted()
        rows = fit._read_new_rows(X)
        return rows.in_place(fit._as_predictions(fit._upper_tail_at(rows.matrix, fit._noise[0])))

    def _tail_shares(self) -> list[float]:
        """Return 1 for each level, since all rows, and not just a tail, inform the mean and the dispersion."""
        return [1.0] * len(self._levels)

    def _free_terms(self) -> Mask:
        return super()._free_terms() & np.append(True, self._slopes_in("mean_columns"))

    def _equations(self, columns: DesignMatrix, dependence: Dependence) -> list[Equations]:
        """Return the weighted least-squares estimating equations of the mean, repeated for each level."""
        data = columns.sample.data
        residuals, precisions = self._working_residuals_and_weights(replace(data, y=self._sign * data.y), self._parts)
        return [means.equations(columns, residuals, precisions, dependence)] * len(self._levels)

    def _further_parts(self, data: Data) -> list[ModelPart]:
        """Return the dispersion's coefficients for the summary, or nothing if it is constant or the fit is exact."""
        spread = self._slopes_in("dispersion_columns")
        residuals = self._sign * data.y - self._mean_and_scale(data.x, self._parts)[0]
        if not spread.any() or np.all(np.abs(residuals[data.row_weights > 0]) <= residual_rounding_error(data.y)):
            return []
        mean_terms, coef = self._main_part().coefficients, self._parts[1]
        coefficients = Coefficients(
            names=[f"dispersion: {name}" for name in mean_terms.names],
            estimates=np.tile(coef, (len(self._levels), 1)),
            levels=mean_terms.levels,
            shown=np.flatnonzero(np.append(True, spread)),
        )
        # An error in the mean biases a robust scale, and a scale that depends on the mean. The sandwich formula allows
        # for that only if the mean is free to move along each of the dispersion's columns.
        mean_spans_spread = self._slopes_in("mean_columns")[spread].all()
        has_formula = not (self.robust or self.variance_power) or (mean_spans_spread and not self._is_regularised())
        # The dispersion has no penalty, so a slope of exactly zero is that of a column that is left out or redundant.
        is_free, equations = np.append(True, coef[1:] != 0), self._dispersion_equations if has_formula else None
        return [ModelPart(coefficients, is_free, np.flatnonzero(~is_free[1:]), equations, self._refit_dispersion)]

    def _refit_dispersion(self, data: Data, settings: Settings) -> list[Solution]:
        """Refit to a bootstrap resample, and return the dispersion's coefficients as a solution for each level."""
        coefs, solution, _ = self._estimate(data, settings)
        return [replace(solution, coef=coefs[1])] * len(self._levels)

    def _dispersion_equations(self, columns: DesignMatrix, dependence: Dependence) -> list[Equations]:
        """Return the dispersion's estimating equations, repeated for each level."""
        data, power = columns.sample.data, 1 if self.robust else 2
        mean, scale = self._mean_and_scale(data.x, self._parts)
        noise = (self._sign * data.y - mean) / scale
        # A rise of the mean by one scale lowers |noise|^power by this much on average, and each row moves the mean.
        feedback = data.mean(np.sign(noise))[0] if self.robust else 0.0
        if self.variance_power:
            feedback = feedback + power * self.variance_power * scale / (2 * mean)
        dispersion = invert_link(self.dispersion_link, data.linear(self._parts[1:]))
        rates = inverse_link_derivative(self.dispersion_link, dispersion) / (2 * dispersion)
        misfits = np.abs(noise) ** power - 1 - feedback * noise
        return [means.dispersion_equations(columns, misfits, rates, power, dependence)] * len(self._levels)
