"""What another price would earn over the current one, and how sure that is."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from fractile._types import Floats, Ints, Mask
from fractile.planning.orders import Newsvendor
from fractile.planning.prices.averaged import Averaged, Priors

# Slopes at the current price are taken over this step to each side, in logarithms.
_STEP = 0.03
# Someone chose the current price, which is a hint that it is not far off. So the elasticity of profit there has a
# prior around zero: Student's t with this scale, and so few degrees of freedom that clear data overrule it.
_PRIOR_SCALE, _PRIOR_FREEDOM = 1.5, 3
# A prior that is learnt from this many other groups takes over half of its work.
_HALF_LEARNT_PEERS = 5
# Noise grows with demand by at least this power, which is that of counts.
_LEAST_NOISE_POWER = 0.5
# The response of profit to demand is measured over a rise of this share, which is about the size of the doubt.
_RISE = 0.1
# The errors of different rows' gains share this correlation: within one product, and across a whole plan.
WITHIN_FAMILY, WITHIN_PLAN = 0.5, 0.05
_TINY = 1e-300


@dataclass(frozen=True)
class Standing:
    """How each row stands at its current price."""

    profit_slope: Floats
    """The elasticity of its expected profit; NaN where it makes none."""
    elasticity_error: Floats
    slope_error: Floats
    """The same amid the prices seen, were the curve known. Near a straight line's end any elasticity is in doubt."""
    variation: Floats
    """Its noise's standard deviation over its mean demand."""
    noise_power: Floats
    """As in `Priors`."""

    @classmethod
    def of(cls, problem: Newsvendor, price: Floats, middle_price: Floats) -> Self:
        prices = price[:, None] * np.exp([-_STEP, _STEP])
        no_priors = Priors(learnt_share=0 * price, anchor=price, tilt=0 * price, noise_power=np.ones(len(price)))
        averaged = Averaged(problem.forecast, problem.nonnegative, no_priors)
        below, above = replace(problem.unconstrained(), forecast=averaged).values(prices).T
        demand = averaged.at(prices)
        doubt = demand.doubt()
        between_curves = np.sum(doubt.chances * np.diff(np.log(doubt.factors), axis=1)[:, 0] ** 2, axis=1)
        within_curves = np.sum(np.diff(doubt.errors, axis=1)[:, 0] ** 2, axis=1)
        amid = problem.forecast.at(middle_price[:, None] * np.exp([-_STEP, _STEP])).doubt().errors
        mean, noise = demand.demand.mean, demand.noise_deviation
        with np.errstate(divide="ignore", invalid="ignore"):
            variation = noise.sum(axis=1) / mean.sum(axis=1)
            noise_power = np.log(noise[:, 1] / noise[:, 0]) / np.log(mean[:, 1] / mean[:, 0])
        return cls(
            profit_slope=(above - below) / np.where(np.minimum(above, below) > 0, _STEP * (above + below), np.nan),
            elasticity_error=np.sqrt(between_curves + within_curves) / (2 * _STEP),
            slope_error=np.linalg.norm(amid[:, 1] - amid[:, 0], axis=1) / (2 * _STEP),
            variation=np.where(np.isfinite(variation), variation, np.nan),
            noise_power=np.clip(np.nan_to_num(noise_power, nan=1), _LEAST_NOISE_POWER, 1),
        )


def under_doubt(problem: Newsvendor, price: Floats, standing: Standing, is_ordinary: Mask, peers: Ints) -> Newsvendor:
    """The same decisions, with demand averaged over the doubt, and drawn towards what would make `price` right.

    That takes from a gain the part that comes of picking the price which only looks best. Where a row has many
    `peers`, the prior that they lend it has done so already.
    """
    slope, variance = np.nan_to_num(standing.profit_slope) * is_ordinary, standing.elasticity_error**2
    prior_variance = (_PRIOR_FREEDOM * _PRIOR_SCALE**2 + slope**2) / (_PRIOR_FREEDOM + 1)
    learnt_share = peers / (peers + _HALF_LEARNT_PEERS)
    tilt = -slope * (1 - learnt_share) * variance / (variance + prior_variance)
    priors = Priors(learnt_share=learnt_share, anchor=price, tilt=tilt, noise_power=standing.noise_power)
    return replace(problem, forecast=Averaged(problem.forecast, problem.nonnegative, priors))


@dataclass(frozen=True)
class Gains:
    """Of each row at some prices, over the price that it starts from. Each price has its own best order."""

    expected: Floats
    error: Floats
    """A standard deviation."""
    probability: Floats
    """That the gain is above zero."""

    @classmethod
    def of(cls, doubted: Newsvendor, start: Floats, prices: Floats) -> Self:
        """`doubted` is from `under_doubt`. `prices` and the results have the shape (row, k)."""
        assert isinstance(doubted.forecast, Averaged)
        prices = np.column_stack([start, prices])
        values, doubt = doubted.at(prices).best.value, doubted.forecast.at(prices).doubt()
        with_more = replace(doubted, forecast=replace(doubted.forecast, scale=1 + _RISE)).at(prices).best.value
        per_share = ((with_more - values) / _RISE)[..., None]

        def over_start(by_price: Floats) -> Floats:
            return by_price[:, 1:] - by_price[:, :1]

        expected, chances = over_start(values), doubt.chances[:, None]
        of_curves = over_start(per_share * (doubt.factors - 1))
        of_slopes = np.linalg.norm(over_start(per_share * doubt.errors), axis=-1)
        scores = _score(expected[..., None] + of_curves, of_slopes[..., None])
        return cls(
            expected=expected,
            error=np.sqrt(of_slopes**2 + np.sum(chances * of_curves**2, axis=-1)),
            probability=np.clip(np.sum(chances * special.ndtr(scores), axis=-1), 0, 1),
        )


def _score(gain: Floats, error: Floats) -> Floats:
    return gain / np.maximum(error, _TINY + np.finfo(float).eps * np.abs(gain))


def chance_of_gain(gain: Floats, error: Floats) -> Floats:
    return special.ndtr(_score(gain, error))


def error_of_sum(sum_of_errors: Floats, sum_of_squares: Floats, correlation: float) -> Floats:
    return np.sqrt(correlation * sum_of_errors**2 + (1 - correlation) * sum_of_squares)
