"""What another price would earn over the current one, and how sure that is."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from fractile._types import Floats, Ints
from fractile.planning.problem.numerics import TINY
from fractile.planning.problem.price_groups import over_price_groups
from fractile.planning.problem.price_policy import PricePolicy
from fractile.planning.search.problem import Problem
from fractile.planning.value.uncertain_demand import AveragedForecast, Priors

# Slopes at the current price are taken over this step to each side, in logarithms.
_STEP = 0.03
# Someone chose the current price, which is a hint that it is not far off. So the elasticity of profit there has a
# prior around zero: Student's t with this scale, and so few degrees of freedom that clear data overrule it.
_PRIOR_SCALE, _PRIOR_FREEDOM = 1.5, 3
# A prior that is learnt from this many other groups takes over half of its work.
_HALF_LEARNT_PEERS = 5
# Noise grows with demand by at least this power, which is that of counts.
_LEAST_NOISE_POWER = 0.5
# The response of profit to demand is measured over a rise of this share, which is about the size of the uncertainty.
_RISE = 0.1
# The errors of different rows' gains share this correlation: within one product, and across a whole plan.
WITHIN_PRICE_GROUP, WITHIN_PLAN = 0.5, 0.05


@dataclass(frozen=True)
class LocalElasticity:
    """How each row's profit and demand respond to its price, near the current one."""

    profit_slope: Floats
    """The elasticity of its expected profit; NaN where it makes none."""
    elasticity_error: Floats
    slope_error: Floats
    """The standard error of the elasticity at the middle price, given the curve."""
    variation: Floats
    """The standard deviation of demand over its mean."""
    noise_power: Floats
    """The elasticity of that standard deviation with respect to the mean."""

    @classmethod
    def of(cls, problem: Problem) -> Self:
        """Measure the responses by central differences around each row's current price, or its stand-in."""
        valuation = problem.valuation
        price = problem.pricing.reference_price
        middle_price = problem.pricing.middle_price
        prices = price[:, None] * np.exp([-_STEP, _STEP])
        no_priors = Priors(learnt_share=0 * price, anchor=price, tilt=0 * price, noise_power=np.ones(len(price)))
        averaged = AveragedForecast(valuation.forecast, valuation.nonnegative, no_priors)
        below, above = problem.in_money().unconstrained().with_valuation(forecast=averaged).values(prices).T
        demand = averaged.at(prices)
        uncertainty = demand.uncertainty()
        between_curves = np.sum(uncertainty.chances * np.diff(np.log(uncertainty.factors), axis=1)[:, 0] ** 2, axis=1)
        within_curves = np.sum(np.diff(uncertainty.errors, axis=1)[:, 0] ** 2, axis=1)
        amid = valuation.forecast.at(middle_price[:, None] * np.exp([-_STEP, _STEP])).uncertainty().errors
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


def with_uncertainty(problem: Problem, through_rivals: Floats | float = 0) -> tuple[Problem, LocalElasticity]:
    """Return the problem with demand averaged over the price curve's uncertainty, and the elasticities used.

    Each elasticity is also shrunk towards the value at which the current price would be optimal, which offsets the
    winner's curse of picking the price that only looks best. The more peer groups a row borrows a prior from, the less
    it is shrunk here. `through_rivals` is what its rivals' profits add to the elasticity of its own.
    """
    valuation, pricing, elasticity = problem.valuation, problem.pricing, LocalElasticity.of(problem)
    slope, variance = (
        np.nan_to_num(elasticity.profit_slope + through_rivals) * pricing.is_within_history,
        elasticity.elasticity_error**2,
    )
    prior_variance = (_PRIOR_FREEDOM * _PRIOR_SCALE**2 + slope**2) / (_PRIOR_FREEDOM + 1)
    learnt_share = pricing.peers / (pricing.peers + _HALF_LEARNT_PEERS)
    tilt = -slope * (1 - learnt_share) * variance / (variance + prior_variance)
    priors = Priors(learnt_share, pricing.reference_price, tilt, elasticity.noise_power)
    averaged = AveragedForecast(valuation.forecast, valuation.nonnegative, priors)
    return problem.with_valuation(forecast=averaged), elasticity


@dataclass(frozen=True)
class Gains:
    """What each row gains at some prices over the price that it starts from, each with its best order."""

    expected: Floats
    error: Floats
    """The gain's standard deviation."""
    probability: Floats
    """The chance that the gain is above zero."""

    @classmethod
    def of(cls, uncertain: Problem, start: Floats, prices: Floats) -> Self:
        """Work out the gains of prices of shape (row, k) over `start`, for a problem from `with_uncertainty`."""
        forecast, prices = uncertain.valuation.forecast, np.column_stack([start, prices])
        uncertain = uncertain.in_money()
        assert isinstance(forecast, AveragedForecast)
        values, uncertainty = uncertain.best_orders(prices).value, forecast.at(prices).uncertainty()
        with_more = uncertain.with_valuation(forecast=replace(forecast, scale=1 + _RISE)).best_orders(prices).value
        per_share = ((with_more - values) / _RISE)[..., None]

        def over_start(by_price: Floats) -> Floats:
            return by_price[:, 1:] - by_price[:, :1]

        expected, chances = over_start(values), uncertainty.chances[:, None]
        of_curves = over_start(per_share * (uncertainty.factors - 1))
        of_slopes = np.linalg.norm(over_start(per_share * uncertainty.errors), axis=-1)
        scores = _standard_score(expected[..., None] + of_curves, of_slopes[..., None])
        return cls(
            expected=expected,
            error=np.sqrt(of_slopes**2 + np.sum(chances * of_curves**2, axis=-1)),
            probability=np.clip(np.sum(chances * special.ndtr(scores), axis=-1), 0, 1),
        )


def _standard_score(gain: Floats, error: Floats) -> Floats:
    """Return the gain over its error, kept finite where the error is zero."""
    return gain / np.maximum(error, TINY + np.finfo(float).eps * np.abs(gain))


def chance_of_gain(gain: Floats, error: Floats) -> Floats:
    """Return the chance that a normal gain with this mean and standard deviation is above zero."""
    return special.ndtr(_standard_score(gain, error))


def error_of_sum(sum_of_errors: Floats, sum_of_squares: Floats, correlation: float) -> Floats:
    """Return the standard deviation of a sum of equicorrelated terms, from their summed deviations and variances."""
    return np.sqrt(correlation * sum_of_errors**2 + (1 - correlation) * sum_of_squares)


def price_group_error(errors: Floats, pricing: PricePolicy) -> Floats:
    """Return for each row the standard deviation of its price group's total gain, from those of the rows' gains."""
    return error_of_totals(errors, pricing.price_group, pricing.series_index, WITHIN_PRICE_GROUP)


def error_of_totals(errors: Floats, labels: Ints, series_index: Ints, correlation: float) -> Floats:
    """Return for each row the standard deviation of its label's total, if groups' errors have this correlation."""
    # A group's periods rest on one slope, so their errors add up in full.
    pairs = labels * (np.ptp(series_index) + 1) + series_index
    summands = errors, errors * over_price_groups(np.add, errors, pairs)
    total, squares = (over_price_groups(np.add, one, labels) for one in summands)
    return error_of_sum(total, squares, correlation)
