"""`summary` and `covariance`, which all five estimators have."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from fractile._checks import check_count, check_level
from fractile._types import Floats, Mask
from fractile.estimators.base import TailRegressor
from fractile.estimators.sampling import Sampling
from fractile.estimators.summary import Coefficients, coefficient_table, remarks
from fractile.inference import bootstrap, sandwich
from fractile.inference.columns import Columns
from fractile.inference.dependence import Dependence, Lags
from fractile.inference.equations import Equations
from fractile.inference.sample import Sample
from fractile.inference.uncertainty import Reason, Uncertainty
from fractile.solvers.partitions import DaskPartitions
from fractile.solvers.problem import Data, Settings, Solution

if TYPE_CHECKING:
    import polars as pl

# Of a Dask array, this many rows are fetched.
_SAMPLED_ROWS = 100_000
# A resample's gap need only be far below its own scatter.
_RESAMPLE_TOL = 1e-7
# The covariances of this many take 800 MB.
MAX_COVARIANCES = 100_000_000


class InferringRegressor(TailRegressor):
    """An estimator gives its `_equations`, or else is resampled."""

    def _equations(self, columns: Columns, dependence: Dependence) -> Sequence[Equations]:
        """What the fit solves at each level, if it has a formula."""
        raise NotImplementedError

    def _has_formula(self) -> bool:
        return not self._is_restricted()

    def _tail_shares(self) -> list[float]:
        """At each level, the share of the rows that tell where the fit belongs."""
        return [1 - level for level in self._levels]

    def _free_terms(self) -> Mask:
        """The terms that the fit could move, among the intercept and the columns."""
        is_free = np.append(self._has_intercept, np.ones(self._coefs.shape[1] - 1, dtype=bool))
        if not self._is_restricted():
            is_free[1 + self._redundant] = False
        return is_free

    def _refit(self, data: Data, settings: Settings) -> list[Solution]:
        return self._solve(data, self._levels, settings)

    def summary(
        self,
        *,
        confidence: float = 0.95,
        cluster: Any = None,
        hac_lags: int | str | None = None,
        weight_kind: str | None = None,
        resamples: int = 200,
        seed: int = 0,
    ) -> "pl.DataFrame":
        """Each term's estimate, standard error, interval and p-value, valid when the noise's spread varies.

        `cluster` has a label for each row of the fit, and allows for any relation between rows with the same label.
        `hac_lags`, a number or `"auto"`, allows for it between nearby rows, which must be in time order.
        `weight_kind` is `"sampling"`, or `"frequency"` for counts of repeated rows; by default whole numbers are
        counts. An error that the rows cannot give is null, with a warning that says why.

        `r_squared` is the score on the rows of the fit. With several levels there is a `level` column, and
        `p_same_slope` tests whether a term's slope is the same at all of them. `resamples` and `seed` matter
        where there is no sound formula.
        """
        fit = self._as_fitted()
        confidence, sampling = check_level(confidence, name="confidence"), Sampling(cluster, hac_lags, weight_kind)
        data, share = fit._training_rows(sampling)
        uncertainty = fit._uncertainty(data, share, sampling, resamples, seed)
        return coefficient_table(fit._coefficients(), uncertainty, fit._scores(data), confidence)

    def covariance(
        self,
        *,
        cluster: Any = None,
        hac_lags: int | str | None = None,
        weight_kind: str | None = None,
        resamples: int = 200,
        seed: int = 0,
    ) -> Floats:
        """Of the terms of `summary`, in its order and with its options. Several levels add a leading axis.

        A term without a standard error has a row and a column of NaN.
        """
        fit = self._as_fitted()
        if (count := fit._coefs.size * fit._coefs.shape[1]) > MAX_COVARIANCES:
            raise ValueError(
                f"covariance() would hold {count:,} numbers, and the limit is {MAX_COVARIANCES:,}. "
                "summary() gives the standard errors."
            )
        sampling, shown = Sampling(cluster, hac_lags, weight_kind), fit._coefficients().shown
        uncertainty = fit._uncertainty(*fit._training_rows(sampling), sampling, resamples, seed)
        return fit._by_level([uncertainty.covariance(k)[shown, shown] for k in range(len(fit._levels))])

    def _coefficients(self) -> Coefficients:
        levels = np.array(self.level, dtype=float) if self._many else None
        shown = slice(0 if self._has_intercept else 1, None)
        return Coefficients(["intercept", *self.term_names_], self._sign * self._coefs + 0.0, levels, shown)

    def _training_rows(self, sampling: Sampling) -> tuple[Data, float]:
        """The rows of the fit, or a sample of a Dask array's, and their share of all of them."""
        if isinstance(self._rows, DaskPartitions):
            sampling.require_independent_rows()
            return self._rows.sample(_SAMPLED_ROWS)
        if self._rows is None or self._rows.checksum() != self._rows_seen:
            raise ValueError("Standard errors need the rows of the fit, which were changed or not pickled. Fit again.")
        return self._rows, 1.0

    def _uncertainty(self, data: Data, share: float, sampling: Sampling, resamples: int, seed: int) -> Uncertainty:
        resamples = check_count(resamples, "resamples", least=2, most=100_000)
        dependence = sampling.dependence(data, self._row_index)
        sample, is_free = sampling.sample(data), self._free_terms()
        if self._has_formula():
            # Any lags give the same equations.
            by_level = self._equations(Columns(sample, is_free), dependence or Lags(1))
            dependence = dependence or sandwich.lags_for(by_level)
            uncertainty = sandwich.uncertainty(by_level, dependence, share)
        else:
            if dependence is None:
                dependence = bootstrap.lags_for(sample, sample.data.y - self._upper_predictions(sample.data.x)[:, 0])
            uncertainty = self._bootstrap(sample, dependence, share, resamples, seed)
        uncertainty.errors[:, ~is_free], uncertainty.reasons[:, ~is_free] = np.nan, Reason.NOT_FITTED
        for message in remarks(self._coefficients(), uncertainty, dependence, len(sample.weights)):
            warnings.warn(message, UserWarning, stacklevel=3)
        return uncertainty

    def _bootstrap(
        self, sample: Sample, dependence: Dependence, share: float, resamples: int, seed: int
    ) -> Uncertainty:
        settings, failures = replace(self._settings, tol=max(self._settings.tol, _RESAMPLE_TOL)), []

        def refit(resample: Data) -> Floats:
            solutions = self._refit(resample, settings)
            failures.append(not all(solution.converged for solution in solutions))
            return np.array([solution.coef for solution in solutions])

        is_distinct = self._free_terms()
        is_distinct[1 + self._redundant] = False
        resampling = bootstrap.Resampling(refit, self._tail_shares(), resamples, seed, is_distinct)
        uncertainty = bootstrap.uncertainty(sample, dependence, share, resampling)
        if any(failures):
            message = f"{sum(failures)} of {resamples} resamples did not converge, so the standard errors are rough."
            warnings.warn(message, ConvergenceWarning, stacklevel=4)
        return uncertainty
