"""Generalised linear regression of a mean and a dispersion (GLR)."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fractile._checks import check_choice, check_number
from fractile._types import Floats, Mask
from fractile.estimators.inputs import check_cells, select_columns
from fractile.estimators.standard_errors import InferringRegressor, Part
from fractile.estimators.summary import Coefficients
from fractile.inference import means
from fractile.inference.columns import Columns
from fractile.inference.dependence import Dependence
from fractile.inference.equations import Equations
from fractile.inference.ties import rounding_of
from fractile.solvers import location_scale
from fractile.solvers.location_scale import LINKS, NO_PRIOR, Options, Prior, invert_link, link_slope
from fractile.solvers.partitions import DaskPartitions
from fractile.solvers.problem import Data, Settings, Solution, Status
from fractile.solvers.subset import best_subset, squared_error


class LocationScaleRegressor(InferringRegressor):
    """The model `y = mu + sqrt(phi * mu^variance_power) * noise`, with one noise distribution for all rows.

    `mean_link(mu)` is linear in `mean_columns` and `dispersion_link(phi)` in `dispersion_columns`
    (by position or name; all by default). Links are `"identity"`, `"log"` or `"sqrt"`. The two are
    fitted in turn by quasi-likelihood, and quantiles and superquantiles come from the standardised
    residuals. `robust` fits the scale to absolute rather than squared residuals, which is better
    under heavy tails. `reml` corrects the residuals for their leverage, which matters in small samples.

    `coef_` and `intercept_` are the mean's, and `dispersion_coef_` and `dispersion_intercept_` the
    dispersion's, each on its link's scale. Penalties and `max_features` act on the mean, against
    half the mean deviance. `score` uses the superquantile error. `summary` lists the mean's terms, and
    then the dispersion's.

    >>> model = LocationScaleRegressor(level=0.5).fit([[0], [0], [1], [1]], [0, 2, 3, 9])
    >>> model.predict_mean([[0], [1]]).round(6).tolist(), model.predict([[0], [1]]).round(6).tolist()
    ([1.0, 6.0], [2.0, 9.0])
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

    def _why_dense(self, width: int) -> str:
        return "A location-scale fit"

    def _moments(self, x: Floats, coefs: Floats) -> tuple[Floats, Floats]:
        """The mean and the scale of `y` itself, from the rows of mean and dispersion coefficients."""
        mean = invert_link(self.mean_link, coefs[0, 0] + x @ coefs[0, 1:])
        dispersion = np.maximum(invert_link(self.dispersion_link, coefs[1, 0] + x @ coefs[1, 1:]), 0)
        return mean, np.sqrt(dispersion * np.maximum(mean, 0) ** self.variance_power)

    def _working_rows(self, data: Data, coefs: Floats) -> tuple[Floats, Floats]:
        """The mean's working residuals and their weights."""
        mean, scale = self._moments(data.x, coefs)
        slope = link_slope(self.mean_link, mean)
        live = (scale > 0) & (slope != 0)
        slope, scale = np.where(live, slope, 1), np.where(live, scale, np.inf)
        return (data.y - mean) / slope, (slope / scale) ** 2

    def _alternate(self, data: Data, columns: Mask, settings: Settings) -> tuple[Floats, location_scale.Fits]:
        spread = select_columns(self, "dispersion_columns", default=True)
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
        """The coefficients, the mean as a solution for the upper tail, and whether a floor was needed."""
        data = replace(data, y=self._sign * data.y)
        columns = select_columns(self, "mean_columns", default=True)
        coefs, fits = self._alternate(data, columns, settings)
        search: Status = "optimal"
        if self.max_features is not None and self._selects(int(columns.sum())):
            # The subset is the best for the weighted least squares of the full fit's last step.
            residuals, weights = self._working_rows(data, coefs)
            working = Data(data.x, data.linear(coefs[:1]) + residuals, weights * data.row_weights)
            subset = best_subset(squared_error, working.columns(columns), settings, self.max_features)
            columns[columns], search = subset.coef[1:] != 0, subset.status
            coefs, fits = self._alternate(data, columns, settings)
        solution = Solution(
            self._sign * coefs[0],
            int(fits.iterations[0]),
            search if fits.converged[0] else "max_iter",
            redundant=np.flatnonzero(fits.redundant),
            nearly_redundant=np.flatnonzero(fits.nearly_redundant),
        )
        return coefs, solution, bool(fits.floored[0])

    def _refit(self, data: Data, settings: Settings) -> list[Solution]:
        return [self._estimate(data, settings)[1]] * len(self._levels)

    def _fit(self, rows: Data | DaskPartitions, settings: Settings) -> list[Solution]:
        if not isinstance(rows, Data):
            return super()._fit(rows, settings)
        check_cells(self, rows.x)
        self._parts, solution, floored = self._estimate(rows, settings)
        if floored:
            message = "The dispersion was collapsing onto a few rows, and was held up. Use fewer dispersion_columns."
            warnings.warn(message, UserWarning, stacklevel=4)
        self.dispersion_intercept_, self.dispersion_coef_ = float(self._parts[1, 0]), self._parts[1, 1:]
        mean, scale = self._moments(rows.x, self._parts)
        noise = (rows.y - self._sign * mean) / np.where(scale > 0, scale, np.inf)
        self._noise = np.concatenate(rows.tails(noise, self._levels))
        if self._sign < 0:
            self._noise[0] = -rows.tails(-noise, [1 - level for level in self._levels])[0][0]
        return [solution] + [replace(solution, iterations=0)] * (len(self._levels) - 1)

    def _upper(self, x: Floats, noise: Floats) -> Floats:
        mean, scale = self._moments(x, self._parts)
        return self._sign * mean[:, None] + scale[:, None] * noise

    def _upper_predictions(self, x: Floats) -> Floats:
        return self._upper(x, self._noise[1])

    def predict_mean(self, X: Any) -> Floats:
        """The conditional mean, of shape (n,)."""
        fit = self._as_fitted()
        return fit._moments(fit._new_rows(X), fit._parts)[0]

    def predict_quantile(self, X: Any) -> Floats:
        """The conditional quantile, in the shape of `predict`."""
        fit = self._as_fitted()
        return fit._as_predictions(fit._upper(fit._new_rows(X), fit._noise[0]))

    def _tail_shares(self) -> list[float]:
        return [1.0] * len(self._levels)

    def _free_terms(self) -> Mask:
        return super()._free_terms() & np.append(True, select_columns(self, "mean_columns", default=True))

    def _equations(self, columns: Columns, dependence: Dependence) -> list[Equations]:
        data = columns.sample.data
        residuals, precisions = self._working_rows(replace(data, y=self._sign * data.y), self._parts)
        return [means.equations(columns, residuals, precisions, dependence)] * len(self._levels)

    def _further_parts(self, data: Data) -> list[Part]:
        """The dispersion's coefficients, unless it is a constant or the fit is exact."""
        spread = select_columns(self, "dispersion_columns", default=True)
        residuals = self._sign * data.y - self._moments(data.x, self._parts)[0]
        if not spread.any() or np.all(np.abs(residuals[data.row_weights > 0]) <= rounding_of(data.y)):
            return []
        mean_terms, coef = self._main_part().coefficients, self._parts[1]
        coefficients = Coefficients(
            names=[f"dispersion: {name}" for name in mean_terms.names],
            estimates=np.tile(coef, (len(self._levels), 1)),
            levels=mean_terms.levels,
            shown=np.flatnonzero(np.append(True, spread)),
        )
        # An error in the mean moves a robust scale, and one that follows the mean. The formula allows for that only
        # if the mean is free to move along each of the dispersion's columns.
        mean_spans_spread = select_columns(self, "mean_columns", default=True)[spread].all()
        has_formula = not (self.robust or self.variance_power) or (mean_spans_spread and not self._is_restricted())
        # The dispersion has no penalty, so a slope of exactly zero is that of a column that is left out or redundant.
        is_free, equations = np.append(True, coef[1:] != 0), self._dispersion_equations if has_formula else None
        return [Part(coefficients, is_free, np.flatnonzero(~is_free[1:]), equations, self._refit_dispersion)]

    def _refit_dispersion(self, data: Data, settings: Settings) -> list[Solution]:
        coefs, solution, _ = self._estimate(data, settings)
        return [replace(solution, coef=coefs[1])] * len(self._levels)

    def _dispersion_equations(self, columns: Columns, dependence: Dependence) -> list[Equations]:
        data, power = columns.sample.data, 1 if self.robust else 2
        mean, scale = self._moments(data.x, self._parts)
        noise = (self._sign * data.y - mean) / scale
        # A rise of the mean by one scale lowers |noise|^power by this much on average, and each row moves the mean.
        feedback = data.mean(np.sign(noise))[0] if self.robust else 0.0
        if self.variance_power:
            feedback = feedback + power * self.variance_power * scale / (2 * mean)
        dispersion = invert_link(self.dispersion_link, data.linear(self._parts[1:]))
        rates = link_slope(self.dispersion_link, dispersion) / (2 * dispersion)
        misfits = np.abs(noise) ** power - 1 - feedback * noise
        return [means.dispersion_equations(columns, misfits, rates, power, dependence)] * len(self._levels)
