"""The quantile and the superquantile of a sample."""

from typing import overload

import numpy as np
from numpy.typing import ArrayLike

from fractile import _core
from fractile._checks import check_choice, check_finite, check_weights, upper_tail_levels
from fractile._numbers import as_floats
from fractile._types import Floats

_Levels = list[float] | tuple[float, ...] | Floats


def _tail_statistic(
    x: ArrayLike, level: float | _Levels, weights: ArrayLike | None, *, mean: bool, lower: bool = False
) -> float | Floats:
    """Check the arguments and return the sample's quantile at each level, or its superquantile if `mean` is set.

    With `lower`, the superquantile is the mean below the quantile, which is the upper tail of `-x`.
    """
    sample = np.require(as_floats(x, "x"), requirements=["C", "A", "E"])
    if sample.ndim != 1 or not len(sample):
        raise ValueError(f"x must be a list of at least one number, but its shape is {sample.shape}.")
    check_finite(sample, ["x"])
    levels = upper_tail_levels(np.atleast_1d(np.asarray(level, dtype=object)), lower=lower, zero=mean)
    sample = -sample if lower else sample
    offsets = np.array([0, len(sample)], dtype=np.int64)
    values = _core.tails(sample, check_weights(weights, len(sample), "weights"), offsets, levels)[mean][0]
    values = 0.0 - values if lower else values
    return values if np.ndim(level) else float(values[0])


@overload
def quantile(x: ArrayLike, level: float, weights: ArrayLike | None = None) -> float: ...
@overload
def quantile(x: ArrayLike, level: _Levels, weights: ArrayLike | None = None) -> Floats: ...
def quantile(x: ArrayLike, level: float | _Levels, weights: ArrayLike | None = None) -> float | Floats:
    """Return the quantile of a sample, `inf{u: F(u) >= level}`.

    This is the smallest value with at least `level` of the weight at or below it.

    Parameters
    ----------
    x : array-like of shape (n,)
        The sample, which must be finite and not empty.
    level : float or list of float
        One or more probabilities, above 0 and below 1.
    weights : array-like of shape (n,), optional
        Non-negative weights of the values. By default they are equal.

    Returns
    -------
    float or numpy.ndarray
        A float for one level, or an array with a value for each of a list of levels.

    Examples
    --------
    >>> import fractile as fr
    >>> fr.quantile([1, 2, 3, 4], 0.5)
    2.0
    """
    return _tail_statistic(x, level, weights, mean=False)


@overload
def superquantile(x: ArrayLike, level: float, weights: ArrayLike | None = None, *, tail: str = "upper") -> float: ...
@overload
def superquantile(x: ArrayLike, level: _Levels, weights: ArrayLike | None = None, *, tail: str = "upper") -> Floats: ...
def superquantile(
    x: ArrayLike, level: float | _Levels, weights: ArrayLike | None = None, *, tail: str = "upper"
) -> float | Floats:
    """Return the superquantile (CVaR) of a sample: the mean of the top `1 - level` of its weight.

    Level 0 gives the mean of the whole sample.

    Parameters
    ----------
    x : array-like of shape (n,)
        The sample, which must be finite and not empty.
    level : float or list of float
        One or more probabilities, at least 0 and below 1. For a lower tail they are above 0 and at most 1.
    weights : array-like of shape (n,), optional
        Non-negative weights of the values. By default they are equal.
    tail : {"upper", "lower"}, default="upper"
        Whether to take the mean above the quantile or the mean below it. The mean of the lowest 5% is
        `level=0.05, tail="lower"`.

    Returns
    -------
    float or numpy.ndarray
        A float for one level, or an array with a value for each of a list of levels.

    Examples
    --------
    >>> import fractile as fr
    >>> fr.superquantile([1, 2, 3, 4], 0.5)
    3.5
    >>> fr.superquantile([1, 2, 3, 4], 0.5, tail="lower")
    1.5
    """
    lower = check_choice(tail, "tail", ("upper", "lower")) == "lower"
    return _tail_statistic(x, level, weights, mean=True, lower=lower)
