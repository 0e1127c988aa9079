"""Choosing the strength of the lasso by cross-validation, for `l1="cv"`."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from fractile import _core
from fractile._checks import check_number
from fractile._types import Floats, Ints
from fractile.estimators.standard_errors import RegressorWithInference
from fractile.solvers.partitions import DaskPartitions
from fractile.solvers.problem import Data, Settings, Solution
from fractile.solvers.sparse import SparseTable

if TYPE_CHECKING:
    import polars as pl

FOLDS, PENALTIES = 5, 50
# A path's fits are solved to this times sqrt(terms) / rows of their objective. Sampling error moves it by about
# terms / rows, so more digits would cost passes and not change the choice.
_PATH_TOLERANCE = 0.04
# The lightest lasso, as a share of the pull that noise alone has on a slope, for a tall table and for a wide one. A
# lighter one would not move a tall table's fit, and would let a wide one's pass through most rows, which is slow.
_LIGHTEST_SHARES = (0.02, 0.25)
# Nearly collinear columns, such as powers, need lighter ones. So while the loss has fallen by this share over the last
# few penalties, the lightest is multiplied by the next of these factors.
_CLEAR_FALL, _LAST_PENALTIES, _STRETCHES = 1e-3, 5, (1.0, 1e-3, 1e-6)
# With this many columns for each row, light penalties fit the noise, and take a hundred times as long as useful ones.
# So a few are probed first, and the path ends at one whose loss is clearly above the best. On tables of about half a
# million cells that mostly cuts the time to between a tenth and a half. On small ones it can double it.
_WIDE_SHARE, _PROBES, _CLEAR_RISE = 0.5, 12, 0.1
# Enough rows to tell the spread of a column.
_SAMPLED_ROWS = 20_000


class RegressorWithLassoPath(RegressorWithInference):
    """Base class for the estimators that take `l1="cv"`. Subclasses implement `_lasso_path` and `_score_spreads`."""

    _tried_l1: Floats | None = None
    """The penalties that cross-validation tried, from the heaviest, or None if `l1` was a number."""
    _held_out_losses: Floats
    """Their losses by penalty and fold."""

    def _lasso_path(self, data: Data, levels: list[float], settings: Settings) -> list[Solution]:
        """Return a rough fit at each level for the first of `settings.lasso_factors`, then for the next, and so on."""
        raise NotImplementedError

    def _score_spreads(self, data: Data, level: float) -> list[float]:
        """Return the standard deviation, over the rows, of the slope of each loss that the lasso acts against."""
        raise NotImplementedError

    def _cross_validates(self) -> bool:
        return isinstance(self.l1, str) and self.l1 == "cv"

    def _read_l1(self) -> float:
        """Return `l1`, or for `"cv"` a one, which the chosen penalty will multiply."""
        return 1.0 if self._cross_validates() else check_number(self.l1, 'l1, unless it is "cv",')

    def _choose_l1(self, rows: Data | DaskPartitions, settings: Settings) -> Floats | float:
        self._tried_l1 = None
        if not self._cross_validates():
            return settings.l1
        if not isinstance(rows, Data):
            raise ValueError('l1="cv" needs the rows in memory. Give a number, or call compute() on the Dask array.')
        if self._selects_subset(rows.width):
            raise ValueError('l1="cv" and max_features both choose columns. Give one of them, or a number for l1.')
        if len(live := np.flatnonzero(rows.row_weights)) < FOLDS:
            raise ValueError(f'l1="cv" needs at least {FOLDS} rows, one for each fold, but n_samples = {len(live)}.')
        self._design.check_finite(rows.x)
        effective_rows = rows.row_weights.sum() ** 2 / np.square(rows.row_weights).sum()
        spreads = [spread for level in self._levels for spread in self._score_spreads(rows, level)]
        heaviest, lightest = _penalty_range(_column_spreads(rows.x, live), settings.l1, spreads, effective_rows)
        tol = max(settings.tol, _PATH_TOLERANCE * np.sqrt(rows.width) / effective_rows)
        folds = np.random.default_rng(0).permutation(len(live)) % FOLDS

        def judge(tried: Floats) -> tuple[Floats, bool]:
            """Return the held-out losses by penalty and fold, and whether no limit cut a fit short."""
            path = replace(settings, l1=tried[-1] * settings.l1, lasso_factors=tuple(tried / tried[-1]), tol=tol)
            judged = [self._judge_path(rows, live[folds != k], live[folds == k], path) for k in range(FOLDS)]
            return np.column_stack([losses for losses, _ in judged]), all(is_done for _, is_done in judged)

        if rows.width >= _WIDE_SHARE * len(live):
            lightest = _before_overfitting(np.geomspace(heaviest, lightest, _PROBES), lambda tried: judge(tried)[0])
        for stretch in _STRETCHES:
            self._tried_l1 = np.geomspace(heaviest, stretch * lightest, PENALTIES)
            self._held_out_losses, is_done = judge(self._tried_l1)
            if not _is_still_falling(self._held_out_losses):
                break
        if not is_done:
            message = "Some fits of the cross-validation reached max_iter or time_limit, so l1_ may not be the best."
            warnings.warn(message, ConvergenceWarning, stacklevel=4)
        return self.l1_ * settings.l1

    def _judge_path(self, data: Data, fitted: Ints, held_out: Ints, path: Settings) -> tuple[Floats, bool]:
        """Fit a path to some rows, and return each penalty's loss on others, and whether no limit cut a fit short."""
        solutions, test = self._lasso_path(data.rows(fitted), self._levels, path), data.rows(held_out)
        losses = [
            self._loss(test.y - _fitted_values(test, one.coef), test.weights, level)
            for one, level in zip(solutions, self._levels * len(path.lasso_factors), strict=True)
        ]
        is_done = all(one.status in ("optimal", "stalled") for one in solutions)
        return np.reshape(losses, (-1, len(self._levels))).mean(axis=1), is_done

    def _tried_penalties(self, attribute: str) -> Floats:
        """Return the penalties that were tried, or raise that there is no such `attribute` without any."""
        if self._tried_l1 is None:
            raise AttributeError(f'{type(self).__name__} has {attribute} only after a fit with l1="cv".')
        return self._tried_l1

    @property
    def l1_(self) -> float:
        """The penalty that `l1="cv"` chose: the one with the least held-out loss, or the middle one of equals."""
        tried, losses = self._tried_penalties("l1_"), self._held_out_losses.mean(axis=1)
        # Tied responses give one fit for a range of penalties, and at its ends a fit to all rows may be another.
        best = tried[np.isclose(losses, losses.min(), rtol=1e-9, atol=0)]
        return float(best[len(best) // 2])

    @property
    def cv_results_(self) -> "pl.DataFrame":
        """A row for each penalty that `l1="cv"` tried: `l1`, its mean held-out `loss`, and that mean's `std_error`."""
        import polars as pl

        tried, losses = self._tried_penalties("cv_results_"), self._held_out_losses
        errors = losses.std(axis=1, ddof=1) / np.sqrt(FOLDS)
        return pl.DataFrame({"l1": tried, "loss": losses.mean(axis=1), "std_error": errors})


def _fitted_values(data: Data, coef: Floats) -> Floats:
    """Return the rows' fitted values without NumPy's BLAS, whose threads would spin on and slow the next fold."""
    coefs = np.ascontiguousarray(coef[None])
    return _core.linear(data.x, coefs, data.offsets) if type(data) is Data else data.linear(coefs)


def _column_spreads(x: Any, rows: Ints) -> Floats:
    """Return each column's standard deviation in a sample of these rows. It is exactly zero if it does not vary."""
    sample = x[rows[:: len(rows) // _SAMPLED_ROWS + 1]]
    if not isinstance(sample, SparseTable):
        return np.asarray((sample - sample[0]).std(axis=0))
    variances = np.maximum(sample.sparse.power(2).mean(axis=0) - sample.sparse.mean(axis=0) ** 2, 0)
    return np.append((sample.dense - sample.dense[0]).std(axis=0), np.sqrt(variances))[np.argsort(sample.places)]


def _before_overfitting(probes: Floats, losses_of: Callable[[Floats], Floats]) -> float:
    """Return the first of these falling penalties that every fold finds worse than an earlier one, or else the last."""
    best = losses_of(probes[:1])[0]
    for penalty in probes[1:-1]:
        losses = losses_of(np.array([penalty]))[0]
        if np.all(losses > best) and losses.mean() > (1 + _CLEAR_RISE) * best.mean():
            return float(penalty)
        best = min(best, losses, key=np.mean)
    return float(probes[-1])


def _is_still_falling(losses: Floats) -> bool:
    """Return whether the lightest penalty is the best, and in every fold clearly better than those just before it."""
    is_best = np.argmin(losses.mean(axis=1)) == PENALTIES - 1
    return bool(is_best and np.all(losses[-1] < (1 - _CLEAR_FALL) * losses[-_LAST_PENALTIES]))


def _penalty_range(
    column_spreads: Floats, factors: Floats | float, score_spreads: list[float], rows: float
) -> tuple[float, float]:
    """Return a penalty that leaves no slope, and one that barely moves any.

    A loss pulls on a slope by the covariance of its column with the loss's scores. That is at most the product of their
    spreads, and for a column of noise it is about that over the root of the number of rows.
    """
    factors = np.broadcast_to(factors, len(column_spreads))
    pulls = np.outer(column_spreads[factors > 0] / factors[factors > 0], score_spreads)
    pulls = pulls[pulls > 0] if pulls.any() else np.ones(1)
    share = np.clip(_LIGHTEST_SHARES[1] * np.sqrt(len(column_spreads) / rows), *_LIGHTEST_SHARES)
    return pulls.max(), share * pulls.min() / np.sqrt(rows)
