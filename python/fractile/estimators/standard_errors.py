"""`summary` and `covariance`, which all five estimators have."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from fractile._checks import check_count, check_level
from fractile._types import Floats, Ints, Mask
from fractile.estimators.base import TailRegressor
from fractile.estimators.sampling import Sampling
from fractile.estimators.summary import Coefficients, coefficient_table, remarks
from fractile.inference import bootstrap, sandwich
from fractile.inference.columns import Columns
from fractile.inference.dependence import Dependence, Lags
from fractile.inference.equations import Equations
from fractile.inference.sample import Sample
from fractile.inference.uncertainty import Reason, Uncertainty, few_by_leverage
from fractile.solvers.partitions import DaskPartitions
from fractile.solvers.problem import Data, Settings, Solution

if TYPE_CHECKING:
    import polars as pl

# Of a Dask array, this many rows are fetched. A thin tail gets more: enough for so many tail rows for each term, as
# long as they are at most so many numbers (160 MB).
_SAMPLED_ROWS = 100_000
_SAMPLED_TAIL_ROWS, _MOST_SAMPLED_NUMBERS = 100, 20_000_000
# A resample's gap need only be far below its own scatter.
_RESAMPLE_TOL = 1e-7
# The covariances of this many take 800 MB.
MAX_COVARIANCES = 100_000_000


@dataclass(frozen=True)
class Part:
    """Coefficients of a fit whose standard errors are found together. Term 0 is the intercept."""

    coefficients: Coefficients
    is_free: Mask
    """The terms that the fit could move."""
    redundant: Ints
    """The columns that others determine."""
    equations: Callable[[Columns, Dependence], Sequence[Equations]] | None
    """What the fit solves at each level, or None if it has no sound formula and is resampled."""
    refit: Callable[[Data, Settings], list[Solution]]


class InferringRegressor(TailRegressor):
    """An estimator gives its `_equations`, or else is resampled."""

    def _equations(self, columns: Columns, dependence: Dependence) -> Sequence[Equations]:
        """What the fit solves at each level, if it has a formula."""
        raise NotImplementedError

    def _has_formula(self) -> bool:
        return not self._is_restricted()

    def _free_terms(self) -> Mask:
        """The terms that the fit could move, among the intercept and the columns."""
        is_free = np.append(self._has_intercept, np.ones(self._coefs.shape[1] - 1, dtype=bool))
        if not self._is_restricted():
            is_free[1 + self._redundant] = False
        return is_free

    def _refit(self, data: Data, settings: Settings) -> list[Solution]:
        return self._solve(data, self._levels, settings)

    def _main_part(self) -> Part:
        """The intercept and the slopes."""
        levels = np.array(self.level, dtype=float) if self._many else None
        shown = slice(0 if self._has_intercept else 1, None)
        coefficients = Coefficients(["intercept", *self.term_names_], self._sign * self._coefs + 0.0, levels, shown)
        equations = self._equations if self._has_formula() else None
        return Part(coefficients, self._free_terms(), self._redundant, equations, self._refit)

    def _further_parts(self, data: Data) -> list[Part]:
        """Any other coefficients that the summary lists, after the main ones."""
        return []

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

        `r_squared` is the score of that level's own fit on the rows of the fit. With several levels there is a `level`
        column, and `p_same_slope` tests whether a term's slope is the same at all those where it has an error.
        `resamples` and `seed` matter where there is no sound formula. A location-scale fit lists the terms of its
        dispersion last, with names such as `"dispersion: price"`.
        """
        import polars as pl

        fit = self._as_fitted()
        confidence, sampling = check_level(confidence, name="confidence"), Sampling(cluster, hac_lags, weight_kind)
        data, share = fit._training_rows(sampling)
        parts, scores = [fit._main_part(), *fit._further_parts(data)], fit._scores(data, fit._upper_predictions(data.x))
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
        """The covariance matrix of the intercept and `coef_`, in the order of `summary` and with its options.

        Several levels add a leading axis. A term without a standard error has a row and a column of NaN. The terms
        of a location-scale fit's dispersion are not included.
        """
        fit = self._as_fitted()
        if (count := fit._coefs.size * fit._coefs.shape[1]) > MAX_COVARIANCES:
            raise ValueError(
                f"covariance() would hold {count:,} numbers, and the limit is {MAX_COVARIANCES:,}. "
                "summary() gives the standard errors."
            )
        sampling, part = Sampling(cluster, hac_lags, weight_kind), fit._main_part()
        (uncertainty,) = fit._uncertainties([part], *fit._training_rows(sampling), sampling, resamples, seed)
        shown = part.coefficients.shown
        return fit._by_level([uncertainty.covariance(k)[shown, shown] for k in range(len(fit._levels))])

    def _training_rows(self, sampling: Sampling) -> tuple[Data, float]:
        """The rows of the fit, or a sample of a Dask array's, and their share of all of them."""
        if isinstance(self._rows, DaskPartitions):
            sampling.require_independent_rows()
            terms = self._rows.width + 1
            for_tail = min(_SAMPLED_TAIL_ROWS * terms / min(self._tail_shares()), _MOST_SAMPLED_NUMBERS / terms)
            return self._rows.sample(max(_SAMPLED_ROWS, int(for_tail)))
        if self._rows is None or self._rows.checksum() != self._rows_seen:
            raise ValueError("Standard errors need the rows of the fit, which were changed or not pickled. Fit again.")
        return self._rows, 1.0

    def _uncertainties(
        self, parts: list[Part], data: Data, share: float, sampling: Sampling, resamples: int, seed: int
    ) -> list[Uncertainty]:
        """That of each part, with the warnings that go with them."""
        resamples = check_count(resamples, "resamples", least=2, most=100_000)
        given, sample = sampling.dependence(data, self._row_index), sampling.sample(data)
        uncertainties, messages = [], self._about_short_panel(data)
        for part in parts:
            if part.equations is not None:
                # Any lags give the same equations.
                by_level = part.equations(Columns(sample, part.is_free), given or Lags(1))
                dependence = given or sandwich.lags_for(by_level)
                uncertainty = sandwich.uncertainty(by_level, dependence, share)
            else:
                rows = sample.data
                dependence = given or bootstrap.lags_for(sample, rows.y - self._upper_predictions(rows.x)[:, 0])
                uncertainty = self._bootstrap(part, sample, dependence, share, resamples, seed)
            uncertainty.errors[:, ~part.is_free], uncertainty.reasons[:, ~part.is_free] = np.nan, Reason.NOT_FITTED
            has_leverage = few_by_leverage(uncertainty.reasons, sample, self._tail_shares(), part.is_free)
            uncertainty.reasons[has_leverage] = Reason.LEVERAGE
            uncertainties.append(uncertainty)
            messages += remarks(part.coefficients, uncertainty, dependence, len(sample.weights), share)
        for message in dict.fromkeys(messages):
            warnings.warn(message, UserWarning, stacklevel=3)
        return uncertainties

    def _bootstrap(
        self, part: Part, sample: Sample, dependence: Dependence, share: float, resamples: int, seed: int
    ) -> Uncertainty:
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
