"""The methods `summary`, `covariance` and `wald_test`, which rest on the standard errors of all five estimators."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

from fractile._checks import check_count, check_level, check_switch
from fractile._types import Floats, Ints, Mask
from fractile.estimators.base import TailRegressor
from fractile.estimators.sampling import Sampling
from fractile.estimators.summary import Coefficients, coefficient_table, standard_error_warnings, wald_table
from fractile.estimators.terms import chosen_terms, cluster_labels
from fractile.inference import bootstrap, sandwich
from fractile.inference.columns import DesignMatrix
from fractile.inference.dependence import Dependence, Lags
from fractile.inference.equations import Equations
from fractile.inference.sample import Sample
from fractile.inference.uncertainty import Reason, Uncertainty, lacks_rows_due_to_leverage
from fractile.solvers.constraints import Constraints
from fractile.solvers.partitions import DaskPartitions
from fractile.solvers.problem import Data, Settings, Solution

if TYPE_CHECKING:
    import polars as pl

# Standard errors use a sample of this many rows of a Dask array. An extreme level gets more: enough for
# `_SAMPLED_TAIL_ROWS` tail rows per term, up to `_MOST_SAMPLED_NUMBERS` values (160 MB).
_SAMPLED_ROWS = 100_000
_SAMPLED_TAIL_ROWS, _MOST_SAMPLED_NUMBERS = 100, 20_000_000
# The optimality gap of a bootstrap refit need only be far below the variation between resamples.
_RESAMPLE_TOL = 1e-7
# The most entries that `covariance` returns, which take 800 MB.
MAX_COVARIANCES = 100_000_000
# The most terms in one test, whose covariance across levels is held and factorised whole.
MAX_TESTED_TERMS = 1_000


@dataclass(frozen=True)
class ModelPart:
    """A set of coefficients whose standard errors are found together, such as a mean's. Term 0 is the intercept."""

    coefficients: Coefficients
    is_free: Mask
    """Marks the terms that were estimated, and not fixed at zero."""
    redundant: Ints
    """The positions of the columns that are linear combinations of others."""
    equations: Callable[[DesignMatrix, Dependence], Sequence[Equations]] | None
    """Builds the estimating equations at each level. None if no formula is valid, so that the bootstrap is used."""
    refit: Callable[[Data, Settings], list[Solution]]
    """Fits these coefficients to a bootstrap resample, at each level."""


class RegressorWithInference(TailRegressor):
    """Base class that adds standard errors: by a sandwich formula from `_equations`, or else by the bootstrap."""

    def _equations(self, columns: DesignMatrix, dependence: Dependence) -> Sequence[Equations]:
        """Return the estimating equations that the fit solves at each level, for the sandwich formula."""
        raise NotImplementedError

    def _has_sandwich_formula(self) -> bool:
        """Return whether a sandwich formula gives valid standard errors. If not, the bootstrap is used."""
        return not self._is_regularised() and not self._constraints_tie_slopes()

    def _on_bounds(self) -> Mask:
        """Return a mask, by level and term, of the slopes that are on a bound. Term 0 is the intercept."""
        if (constraints := self._settings.constraints) is None:
            return np.zeros(self._coefs.shape, dtype=bool)
        return np.pad(constraints.on_bounds(self._coefs[:, 1:]), [(0, 0), (1, 0)])

    def _binding_bounds(self) -> Constraints | None:
        """Return constraints that hold where they are the slopes that are on a bound at the first level."""
        is_held, slopes = self._on_bounds()[0, 1:], self._coefs[0, 1:]
        return Constraints.of(sparse.eye_array(len(slopes), format="csr")[is_held], slopes[is_held], slopes[is_held])

    def _constraints_tie_slopes(self) -> bool:
        """Return whether the constraints do more to the fit than hold the same slopes on their bounds at all levels."""
        if (constraints := self._settings.constraints) is None:
            return False
        slopes = self._coefs[:, 1:]
        has_binding_row = any(constraints.binding_rows(of_level).any() for of_level in slopes)
        bounds_differ = np.ptp(slopes[:, self._on_bounds()[:, 1:].any(axis=0)], axis=0).any()
        return bool(has_binding_row or bounds_differ or slopes[:, self._redundant].any())

    def _free_terms(self) -> Mask:
        """Return a mask of the terms, intercept first, that were estimated and not fixed at zero or on a bound."""
        is_free = np.append(self._has_intercept, np.ones(self._coefs.shape[1] - 1, dtype=bool))
        if not self._is_regularised() and not self._constraints_tie_slopes():
            is_free[1 + self._redundant] = False
            is_free &= ~self._on_bounds()[0]
        return is_free

    def _refit(self, data: Data, settings: Settings) -> list[Solution]:
        """Fit a bootstrap resample, and return one solution for each level without changing the estimator."""
        return self._solve(data, self._levels, settings)

    def _main_part(self) -> ModelPart:
        """Return the intercept and slopes, with what is needed to find their standard errors."""
        levels = np.array(self.level, dtype=float) if self._many else None
        shown = np.arange(0 if self._has_intercept else 1, self._coefs.shape[1])
        coefficients = Coefficients(["intercept", *self.term_names_], self._sign * self._coefs + 0.0, levels, shown)
        equations = self._equations if self._has_sandwich_formula() else None
        return ModelPart(coefficients, self._free_terms(), self._redundant, equations, self._refit)

    def _further_parts(self, data: Data) -> list[ModelPart]:
        """Return any other sets of coefficients that the summary lists after the main ones.

        By default there are none.
        """
        return []

    def _parts_showing(self, terms: str | Sequence[str] | None, parts: list[ModelPart]) -> list[ModelPart]:
        """Return the parts, main one first, with only `terms` to be shown. A part that has none is left out."""
        further = [part.coefficients.names[j] for part in parts[1:] for j in part.coefficients.shown]
        is_chosen, width, narrowed = (
            chosen_terms(self._design, terms, further, has_intercept=self._has_intercept),
            self._coefs.shape[1],
            [],
        )
        for part in parts:
            names, shown = part.coefficients.names, part.coefficients.shown
            if part is parts[0] or terms is None:
                shown = shown[is_chosen[shown]]
            else:
                shown = shown[[is_chosen[width + further.index(names[j])] for j in shown]]
            if len(shown):
                narrowed.append(replace(part, coefficients=replace(part.coefficients, shown=shown)))
        return narrowed

    def summary(
        self,
        *,
        terms: str | Sequence[str] | None = None,
        confidence: float = 0.95,
        cluster: Any = None,
        hac_lags: int | str | None = None,
        weight_kind: str | None = None,
        resamples: int = 200,
        seed: int = 0,
    ) -> "pl.DataFrame":
        """Return each term's estimate, standard error, interval and p-value, robust to heteroskedasticity.

        Parameters
        ----------
        terms : str or sequence of str, optional
            The terms to list, in the model's own order. The name of a categorical column, or of a formula's term,
            stands for all its slopes. By default all are listed, except the labels after the bar of a formula. Leaving
            out many labels saves time.
        confidence : float, default=0.95
            The coverage of the intervals.
        cluster : array-like of shape (n,) or str, optional
            A label for each row of the fit, or the name of a column of X or of a formula's frame. Rows with the same
            label may be dependent in any way. Fewer than 20 clusters get a warning. It cannot be combined with
            `hac_lags`.
        hac_lags : int or "auto", optional
            Allow for dependence between rows up to this many rows apart (Newey-West). The rows must be in time order,
            and gaps in time are not seen. `"auto"` takes twice the lags of Andrews's rule for the most persistent
            term, up to a quarter of the rows.
        weight_kind : {"sampling", "frequency"}, optional
            Whether the weights are sampling weights or counts of repeated rows. By default fractions are sampling
            weights and whole numbers are counts, with a warning if they could be a survey's rounded weights.
        resamples : int, default=200
            The number of bootstrap resamples, which are used only where no formula is valid.
        seed : int, default=0
            The seed of the bootstrap.

        Returns
        -------
        polars.DataFrame
            The columns are `term`, `estimate`, `std_error`, `low`, `high`, `r_squared` and `p_value`. An error that the
            rows cannot give is null, with a warning that says why. `r_squared` is the score of that level's own fit on
            the training rows. With several levels there is a `level` column, and `p_same_slope` tests whether a term's
            slope is the same at all those where it has an error. A location-scale fit lists the terms of its dispersion
            last, with names such as `"dispersion: price"`.

        Notes
        -----
        The fit keeps a reference to its rows for this. Pickling drops it, and rows that were changed since the fit are
        refused. A Dask array's errors come from a sample, of 100,000 rows or more for a thin tail, so `cluster` and
        `hac_lags` are refused there.

        **Methods.** The sandwiches have a jackknife's correction, and each term has its own degrees of freedom for
        Student's t, so an interval can be wider than two standard errors suggest.

        - A quantile of independent rows without sampling weights: Hendricks and Koenker's sandwich (`nid` in R's
          quantreg), which takes two more fits and assumes that the line is right.
        - Any other quantile: Powell's kernel sandwich.
        - A superquantile: the influence function of a rank estimator.
        - A shortfall or a location-scale fit: the sandwich of least squares, which at level 0 is HC3. The dispersion
          has the sandwich of its own loss, or the bootstrap where that cannot allow for the mean's error.
        - A fit with slopes on their bounds, the same at all levels: as above, with those slopes taken as known.
        - A mixed quantile, any penalty, `max_features`, or other constraints that bind: the bootstrap of rows, whole
          clusters or circular blocks. Of many independent rows it resamples 50,000 or more, so a rare category may
          have too few. Its only correction for few clusters is `G / (G - 1)`, and it does not show the bias of a
          penalty, a selection or a constraint.

        **A term has no standard error** if it is redundant, or for one of these reasons:

        - Under 3 of its rows are expected in the tail: at level 0.9, a category of under about 30 rows. So too if the
          whole table has under one tail row for each term, or two for a superquantile.
        - Its slope rests on a few rows far from its column's mean. If the column is skewed, take its logarithm.
        - It rests on the equivalent of under 2.5 clusters, as a store's own term does when stores are the clusters.
        - Its estimate is stuck on a tied response, or the fit is exact. That is usual for a quantile or superquantile
          of counts on categories; use a shortfall. Milder ties widen the error instead.
        - Its slope is on a bound of `positive` or `constraints`.
        - Most resamples give it one value, as for a slope that the lasso sets to zero.
        - It is a category of a fit with more of them than the limit on size.

        Examples
        --------
        >>> import numpy as np
        >>> import fractile as fr
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(5000, 1))
        >>> table = fr.QuantileRegressor().fit(X, 2 * X[:, 0] + rng.normal(size=5000)).summary()
        >>> round(table["estimate"][1], 1), round(table["std_error"][1], 2)
        (2.0, 0.02)
        """
        import polars as pl

        fit = self._as_fitted()
        confidence, sampling = check_level(confidence, name="confidence"), Sampling(cluster, hac_lags, weight_kind)
        data, share = fit._training_rows(sampling)
        parts = fit._parts_showing(terms, [fit._main_part(), *fit._further_parts(data)])
        scores = fit._scores(data, fit._upper_predictions(data.x))
        found = zip(parts, fit._uncertainties(parts, data, share, sampling, resamples, seed), strict=True)
        return pl.concat(coefficient_table(part.coefficients, errors, scores, confidence) for part, errors in found)

    def covariance(
        self,
        *,
        cluster: Any = None,
        hac_lags: int | str | None = None,
        weight_kind: str | None = None,
        resamples: int = 200,
        seed: int = 0,
    ) -> Floats:
        """Return the covariance matrix of the intercept and `coef_`, in the order of `summary`.

        Parameters
        ----------
        cluster : array-like of shape (n,) or str, optional
            Each row's cluster, as for `summary`.
        hac_lags : int or "auto", optional
            The lags of a time series, as for `summary`.
        weight_kind : {"sampling", "frequency"}, optional
            What the weights stand for, as for `summary`.
        resamples : int, default=200
            The number of bootstrap resamples, as for `summary`.
        seed : int, default=0
            The seed of the bootstrap.

        Returns
        -------
        ndarray of shape (terms, terms), or (k, terms, terms) for k levels
            A term without a standard error has a row and a column of NaN. The terms of a location-scale fit's
            dispersion are not included, and nor are the labels after the bar of a formula.

        Notes
        -----
        The error of a sum of terms can be too large when a few outliers make up the variance. For one prediction's
        error, centre the columns on its row, and read the intercept's.

        Examples
        --------
        >>> import numpy as np
        >>> import fractile as fr
        >>> X = np.random.default_rng(0).normal(size=(500, 3))
        >>> fr.QuantileRegressor().fit(X[:, :2], X[:, 2]).covariance().shape
        (3, 3)
        """
        fit = self._as_fitted()
        if (count := fit._coefs.size * fit._coefs.shape[1]) > MAX_COVARIANCES:
            raise ValueError(
                f"covariance() would hold {count:,} numbers, and the limit is {MAX_COVARIANCES:,}. "
                "summary() gives the standard errors."
            )
        sampling, (part,) = Sampling(cluster, hac_lags, weight_kind), fit._parts_showing(None, [fit._main_part()])
        (uncertainty,) = fit._uncertainties([part], *fit._training_rows(sampling), sampling, resamples, seed)
        shown = np.ix_(part.coefficients.shown, part.coefficients.shown)
        return fit._squeeze_level_axis([uncertainty.covariance(k)[shown] for k in range(len(fit._levels))])

    def wald_test(
        self,
        terms: str | Sequence[str] | None = None,
        across_levels: bool = False,
        *,
        cluster: Any = None,
        hac_lags: int | str | None = None,
        weight_kind: str | None = None,
        resamples: int = 200,
        seed: int = 0,
    ) -> "pl.DataFrame":
        """Test that several terms are all zero, or that each is the same at all levels.

        Parameters
        ----------
        terms : str or sequence of str, optional
            The terms to test, named as for `summary`. By default they are all the slopes, except the labels after the
            bar of a formula. Redundant terms are left out.
        across_levels : bool, default=False
            Whether to test that the terms do not change with the level, as the `anova` of R's quantreg does.
        cluster : array-like of shape (n,) or str, optional
            Each row's cluster, as for `summary`.
        hac_lags : int or "auto", optional
            The lags of a time series, as for `summary`.
        weight_kind : {"sampling", "frequency"}, optional
            What the weights stand for, as for `summary`.
        resamples : int, default=200
            The number of bootstrap resamples, as for `summary`.
        seed : int, default=0
            The seed of the bootstrap.

        Returns
        -------
        polars.DataFrame
            A row with Wald's `statistic`, its degrees of freedom `df`, and the `p_value`. With several levels there is
            a row for each `level`, unless the test is across them. A test that the rows cannot give is null, with a
            warning that says why.

        Notes
        -----
        The statistic is chi-squared in large samples; R's quantreg prints it divided by `df`. The p-value is from
        Hotelling's F, which allows for the covariance being an estimate, and so is larger where clusters are few.
        With few clusters for each degree of freedom, a test errs on the side of rejecting too seldom.

        Examples
        --------
        >>> import numpy as np
        >>> import fractile as fr
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(2000, 3))
        >>> test = fr.QuantileRegressor().fit(X, X[:, 0] + rng.normal(size=2000)).wald_test(["x0", "x1"])
        >>> test["df"][0], test["p_value"][0] < 0.001
        (2, True)
        """
        fit, sampling = self._as_fitted(), Sampling(cluster, hac_lags, weight_kind)
        if check_switch(across_levels, "across_levels") and len(set(fit._levels)) < 2:
            raise ValueError("across_levels needs a fit at several levels, such as level=[0.25, 0.75].")
        part, is_chosen = fit._main_part(), chosen_terms(fit._design, terms, has_intercept=fit._has_intercept)
        is_chosen[0] &= terms is not None
        tested = np.flatnonzero(is_chosen & part.is_free)
        if not 0 < len(tested) <= MAX_TESTED_TERMS:
            raise ValueError(
                f"A test needs 1 to {MAX_TESTED_TERMS:,} fitted terms, but there are {len(tested):,}. Redundant terms "
                "and slopes on a bound do not count."
            )
        part = replace(part, coefficients=replace(part.coefficients, shown=tested))
        (uncertainty,) = fit._uncertainties([part], *fit._training_rows(sampling), sampling, resamples, seed)
        return wald_table(part.coefficients, uncertainty, across_levels=across_levels)

    def _training_rows(self, sampling: Sampling) -> tuple[Data, float]:
        """Return the training rows, or a sample of a Dask array's, and the share of all rows that they make up.

        Raise if the rows were changed since the fit, or were dropped by pickling.
        """
        if isinstance(self._rows, DaskPartitions):
            sampling.require_independent_rows()
            terms = self._rows.width + 1
            for_tail = min(_SAMPLED_TAIL_ROWS * terms / min(self._tail_shares()), _MOST_SAMPLED_NUMBERS / terms)
            return self._rows.sample(max(_SAMPLED_ROWS, int(for_tail)))
        if self._rows is None or self._rows.checksum() != self._rows_seen:
            raise ValueError("Standard errors need the rows of the fit, which were changed or not pickled. Fit again.")
        return self._rows, 1.0

    def _uncertainties(
        self, parts: list[ModelPart], data: Data, share: float, sampling: Sampling, resamples: int, seed: int
    ) -> list[Uncertainty]:
        """Return the standard errors of each part, and warn about any that are missing or unreliable.

        A part with estimating equations gets the sandwich formula, and any other gets `resamples` bootstrap refits.
        `data` is the fraction `share` of the training rows, which is below 1 only for a sample of a Dask array.
        """
        resamples = check_count(resamples, "resamples", least=2, most=100_000)
        # A fit to a formula knows all the columns of its frame, and any other fit those of X.
        name = sampling.cluster
        clusters = cluster_labels(self._design, name, data) if self._frame is None else self._frame.labels(name)
        sampling = replace(sampling, cluster=clusters)
        given, sample = sampling.dependence(data, self._row_index), sampling.sample(data)
        uncertainties, messages = [], self._short_panel_warnings(data)
        for part in parts:
            if part.equations is not None:
                # Any lags give the same equations.
                by_level = part.equations(DesignMatrix(sample, part.is_free), given or Lags(1))
                dependence = given or sandwich.choose_lags(by_level)
                is_shown = np.isin(np.arange(len(part.is_free)), part.coefficients.shown)
                uncertainty = sandwich.uncertainty(by_level, dependence, share, is_shown)
            else:
                rows = sample.data
                dependence = given or bootstrap.choose_lags(sample, rows.y - self._upper_predictions(rows.x)[:, 0])
                uncertainty = self._bootstrap(part, sample, dependence, share, resamples, seed)
            uncertainty.errors[:, ~part.is_free], uncertainty.reasons[:, ~part.is_free] = np.nan, Reason.NOT_FITTED
            if part is parts[0] and (on_bounds := self._on_bounds()).any():
                uncertainty.errors[on_bounds], uncertainty.reasons[on_bounds] = np.nan, Reason.ON_BOUND
            has_leverage = lacks_rows_due_to_leverage(uncertainty.reasons, sample, self._tail_shares(), part.is_free)
            uncertainty.reasons[has_leverage] = Reason.LEVERAGE
            uncertainties.append(uncertainty)
            messages += standard_error_warnings(part.coefficients, uncertainty, dependence, len(sample.weights), share)
        for message in dict.fromkeys(messages):
            warnings.warn(message, UserWarning, stacklevel=3)
        return uncertainties

    def _bootstrap(
        self, part: ModelPart, sample: Sample, dependence: Dependence, share: float, resamples: int, seed: int
    ) -> Uncertainty:
        """Return one part's bootstrap standard errors, and warn if any of the refits did not converge."""
        settings, failures = replace(self._settings, tol=max(self._settings.tol, _RESAMPLE_TOL)), []

        def refit(resample: Data) -> Floats:
            solutions = part.refit(resample, settings.started())
            failures.append(not all(solution.converged for solution in solutions))
            return np.array([solution.coef for solution in solutions])

        is_distinct = part.is_free.copy()
        is_distinct[1 + part.redundant] = False
        resampling = bootstrap.Resampling(refit, self._tail_shares(), resamples, seed, is_distinct)
        uncertainty = bootstrap.uncertainty(sample, dependence, share, resampling)
        if any(failures):
            message = f"{sum(failures)} of {resamples} resamples did not converge, so the standard errors are rough."
            warnings.warn(message, ConvergenceWarning, stacklevel=4)
        return uncertainty
