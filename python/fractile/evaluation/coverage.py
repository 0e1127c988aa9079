"""Backtests of forecast quantiles (value at risk) and tail means (expected shortfall)."""

import warnings

import numpy as np
import polars as pl
from numpy.typing import ArrayLike
from scipy import special

from fractile._checks import check_choice, check_finite, check_level
from fractile._numbers import as_floats
from fractile._types import Floats, Mask
from fractile.estimators.row_order import common_index

# The textbook least count for a chi-squared approximation. The test of the shortfall needs as many for a skewness.
_LEAST_EXCEEDANCES = 5
# Two fitted lines may meet, and one such period would then swamp all others. So no scale is below this share of the
# median. Any scale that is known beforehand keeps the test valid.
_LEAST_SCALE = 0.25


def coverage_tests(
    y: ArrayLike, quantile: ArrayLike, level: float, shortfall: ArrayLike | None = None, tail: str = "upper"
) -> pl.DataFrame:
    """Test whether forecasts of a quantile, and of the mean beyond it, were right.

    An *exceedance* is a period whose outcome lies beyond its quantile. A small p-value speaks against the forecasts.

    - `"kupiec"` tests that exceedances are as frequent as `level` says.
    - `"independence"` is Christoffersen's test that one does not change the chance of another in the next period.
    - `"christoffersen"` tests both together, which is called conditional coverage.
    - `"shortfall"` is McNeil and Frey's test that the outcomes of exceedances average their forecast tail mean. Its
      statistic is positive if they were more extreme. Hall's correction for skewness takes the place of their
      bootstrap, and the distance between the two forecasts that of a volatility.

    Parameters
    ----------
    y : array-like of shape (n,)
        The outcomes, in time order.
    quantile : array-like of shape (n,)
        Each period's forecast of its quantile, with the sign of `y`. A period whose forecast is NaN is left out, as
        the first ones of `rolling_forecast` are.
    level : float
        The probability below the quantile, as for the estimators. The worst 5% of returns is
        `level=0.05, tail="lower"`.
    shortfall : array-like of shape (n,), optional
        Each period's forecast of its mean beyond the quantile.
    tail : {"upper", "lower"}, default="upper"
        Whether exceedances lie above the quantile or below it.

    Returns
    -------
    polars.DataFrame
        A row for each `test`, with its `statistic`, degrees of freedom `df` and two-sided `p_value`, and the number of
        `exceedances` beside the number `expected`. A test that has too few exceedances is null, with a warning.

    Examples
    --------
    >>> import numpy as np
    >>> import fractile as fr
    >>> y = np.random.default_rng(0).normal(size=2000)
    >>> tests = fr.coverage_tests(y, np.full(2000, -1.0), 0.05, tail="lower")
    >>> tests["test"][0], tests["expected"][0], tests["p_value"][0] < 0.001
    ('kupiec', 100.0, True)
    """
    level = check_level(level)
    common_index({"y": y, "quantile": quantile, "shortfall": shortfall}, stacklevel=2)
    sign = -1 if check_choice(tail, "tail", ("upper", "lower")) == "lower" else 1
    chance = level if sign < 0 else 1 - level
    outcomes = sign * _read_series(y, "y", None)
    quantiles = sign * _read_series(quantile, "quantile", len(outcomes))
    is_known = ~np.isnan(quantiles)
    if not is_known.any():
        raise ValueError("quantile has no forecast to test, since all its values are missing.")
    check_finite(np.where(is_known, outcomes, 0), ["y"])
    check_finite(np.where(is_known, quantiles, 0), ["quantile"])
    exceeds, periods = outcomes > quantiles, int(is_known.sum())
    count = int(exceeds.sum())

    frequency = _likelihood_ratio(np.array([count, periods - count]), periods * np.array([chance, 1 - chance]))
    clustering = _independence_statistic(exceeds, is_known)
    ratios = [("kupiec", frequency, 1), ("independence", clustering, 1), ("christoffersen", frequency + clustering, 2)]
    rows: list[tuple[str, float, int | None, float]]
    rows = [(name, statistic, df, special.chdtrc(df, statistic)) for name, statistic, df in ratios]
    if shortfall is not None:
        means = sign * _read_series(shortfall, "shortfall", len(outcomes))
        check_finite(np.where(is_known, means, 0), ["shortfall"])
        if 2 * np.sum(means < quantiles) > periods:
            raise ValueError(
                f"shortfall is mostly {'above' if sign < 0 else 'below'} quantile, which the mean of the {tail} tail "
                f'cannot be. Check tail="{tail}", and that both have the sign of y.'
            )
        rows.append(("shortfall", *_test_of_zero_mean(((outcomes - means) / _scales(means - quantiles))[exceeds])))
    if periods * min(chance, 1 - chance) < _LEAST_EXCEEDANCES:
        message = f"{periods:,} periods are few for level {level:g}, so the p-values are rough and the tests are weak."
        warnings.warn(message, UserWarning, stacklevel=2)
    schema = {"test": pl.String, "statistic": pl.Float64, "df": pl.Int64, "p_value": pl.Float64}
    table = pl.DataFrame(rows, schema=schema, orient="row").fill_nan(None)
    return table.with_columns(exceedances=pl.lit(count, pl.Int64), expected=periods * chance)


def _read_series(values: ArrayLike, name: str, length: int | None) -> Floats:
    """Return the argument `name` as floats, or raise unless it has one value for each of `length` periods."""
    series = as_floats(values, name)
    if series.ndim != 1:
        raise ValueError(f"{name} must have one value for each period, but its shape is {series.shape}.")
    if length is not None and len(series) != length:
        raise ValueError(f"y has {length:,} periods, but {name} has {len(series):,}.")
    return series


def _likelihood_ratio(counts: Floats, expected: Floats) -> float:
    """Return twice the log of the likelihood ratio of observed counts against those expected under the null."""
    return max(0.0, 2 * float(special.rel_entr(counts, expected).sum()))


def _independence_statistic(exceeds: Mask, is_known: Mask) -> float:
    """Return Christoffersen's likelihood ratio, from the pairs of adjacent periods that both have a forecast."""
    pairs = (2 * exceeds[:-1] + exceeds[1:])[is_known[:-1] & is_known[1:]]
    if not len(pairs):
        warnings.warn("No two adjacent periods have forecasts, so independence is not tested.", stacklevel=3)
        return np.nan
    counts = np.bincount(pairs, minlength=4).reshape(2, 2).astype(float)
    return _likelihood_ratio(counts, np.outer(counts.sum(axis=1), counts.sum(axis=0)) / len(pairs))


def _scales(distances: Floats) -> Floats:
    """Return each period's volatility, up to a factor, from the distance between its tail mean and its quantile."""
    positive = distances[distances > 0]
    return np.maximum(distances, _LEAST_SCALE * np.median(positive)) if len(positive) else np.ones(len(distances))


def _test_of_zero_mean(values: Floats) -> tuple[float, int | None, float]:
    """Return the statistic, degrees of freedom and p-value of a t-test with Hall's (1992) correction for skewness."""
    count = len(values)
    if count < _LEAST_EXCEEDANCES or not np.ptp(values):
        message = f"The shortfall is not tested, since that needs {_LEAST_EXCEEDANCES} exceedances that differ."
        warnings.warn(message, UserWarning, stacklevel=3)
        return np.nan, None, np.nan
    spread = values.std(ddof=1)
    ratio, skewness = values.mean() / spread, np.mean(((values - values.mean()) / spread) ** 3)
    statistic = np.sqrt(count) * (ratio + skewness * ratio**2 / 3 + skewness**2 * ratio**3 / 27 + skewness / 6 / count)
    return statistic, count - 1, 2 * special.stdtr(count - 1, -abs(statistic))
