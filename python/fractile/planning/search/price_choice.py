"""Each row's price: the best under uncertainty, unless its gain is too unsure to leave the current one."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from fractile._records import put, take
from fractile._types import Floats, Mask
from fractile.demand.model import Safeguards
from fractile.planning.problem.price_groups import over_price_groups
from fractile.planning.problem.price_policy import PricePolicy
from fractile.planning.problem.prices import AllowedPrices, either
from fractile.planning.search.gains import (
    Gains,
    LocalElasticity,
    chance_of_gain,
    price_group_error,
    with_uncertainty,
)
from fractile.planning.search.prices import best_prices
from fractile.planning.search.problem import Problem


@dataclass(frozen=True)
class PriceChoice:
    """Each row's price, and its gain over the current one; NaN where the model cannot say."""

    price: Floats
    expected_gain: Floats
    gain_error: Floats
    gain_probability: Floats
    forgone_price: Floats
    """The best price, where it was passed over."""
    forgone_probability: Floats
    """That price's chance of beating the least change, where it was too small."""
    elasticity: LocalElasticity

    @classmethod
    def none(cls, rows: int) -> Self:
        """Return so many rows without a price."""
        elasticity = LocalElasticity(*np.full((len(fields(LocalElasticity)), rows), np.nan))
        return cls(*np.full((len(fields(cls)) - 1, rows), np.nan), elasticity)  # type: ignore[call-arg]


def choose_prices(problem: Problem, proposed: Floats | None = None) -> PriceChoice:
    """Choose the prices of whole price groups, whose rows are consecutive.

    A `proposed` price that is not NaN takes the place of the search, but must still meet `min_confidence`.
    """
    if problem.valuation.safeguards is Safeguards.BASIC:
        # A model from an earlier release compares prices by the published formula, and so chooses those that it did.
        problem = problem.with_valuation(safeguards=Safeguards.NONE)
    pricing, choice, uncertain = problem.pricing, PriceChoice.none(len(problem)), problem
    is_searched = np.isnan(choice.price if proposed is None else proposed)
    if pricing.needs_uncertainty.any():
        uncertain, elasticity = with_uncertainty(problem)
        put(choice.elasticity, pricing.needs_uncertainty, take(elasticity, pricing.needs_uncertainty))
    searched = uncertain if pricing.averages_over_uncertainty else problem
    if proposed is not None:
        searched = replace(searched, prices=either(is_searched, searched.prices, AllowedPrices.only(proposed)))
    best = choice.price[:] = best_prices(searched)
    can_tell = pricing.needs_uncertainty & pricing.knows_effect
    least = pricing.least_change
    current = pricing.current_price

    goes_further = (best != least) & ~np.isnan(least)
    _record_gains(choice, uncertain, least, goes_further & can_tell)
    probability = _price_group_probability(choice, pricing)
    is_unsure = ~(probability >= pricing.min_confidence)
    is_slight = np.abs(best - least) < pricing.smallest_move * least
    is_held = goes_further & (pricing.min_confidence > 0) & (is_unsure | is_slight | pricing.is_noise)
    # The current price may lie outside the search, as one that is not in whole cents does, and beat all that is in it.
    would_gain = over_price_groups(np.add, np.nan_to_num(choice.expected_gain), pricing.price_group) > 0
    is_held |= is_searched & goes_further & is_slight & ~would_gain & ~np.isnan(probability)
    choice.forgone_price[is_held] = best[is_held]
    choice.forgone_probability[is_held] = np.where(would_gain & is_unsure, probability, np.nan)[is_held]
    choice.price[is_held] = least[is_held]

    # So far gains are over the least change, and a plan gives them over the current price.
    is_same, is_unknown = choice.price == current, np.isnan(current) | pricing.is_distrusted
    _record_gains(choice, uncertain, current, (least != current) & can_tell & ~is_same & ~is_unknown)
    choice.expected_gain[is_unknown] = choice.gain_error[is_unknown] = choice.gain_probability[is_unknown] = np.nan
    choice.expected_gain[is_same], choice.gain_error[is_same], choice.gain_probability[is_same] = 0, 0, np.nan
    return choice


def uncertainty_adjustment(problem: Problem, prices: Floats) -> Floats:
    """Return each (row, k) price's value averaged over the price curve's uncertainty, less its plain value, or 0."""
    pricing = problem.pricing
    if prices.shape[1] == 1 or not (pricing.averages_over_uncertainty and pricing.needs_uncertainty.any()):
        return np.zeros_like(prices)
    return with_uncertainty(problem)[0].best_orders(prices).value - problem.best_orders(prices).value


def _record_gains(choice: PriceChoice, uncertain: Problem, start: Floats, is_wanted: Mask) -> None:
    """Write into `choice` the mean, error and chance of its prices' gain over the prices `start`, where `is_wanted`."""
    if len(rows := np.flatnonzero(is_wanted)):
        gains = Gains.of(uncertain.take(rows), start[rows], choice.price[rows, None])
        choice.expected_gain[rows], choice.gain_error[rows] = gains.expected[:, 0], gains.error[:, 0]
        choice.gain_probability[rows] = gains.probability[:, 0]


def _price_group_probability(choice: PriceChoice, pricing: PricePolicy) -> Floats:
    """Return for each row the chance that the trusted rows of its price group gain as a whole; NaN if it has none."""
    is_sound = ~np.isnan(choice.expected_gain) & ~pricing.is_distrusted
    gain, error, own = np.where(is_sound, [choice.expected_gain, choice.gain_error, choice.gain_probability], 0)
    size, total, of_one = (over_price_groups(np.add, one, pricing.price_group) for one in (1.0 * is_sound, gain, own))
    of_several = chance_of_gain(total, price_group_error(error, pricing))
    return np.select([size == 1, size > 1], [of_one, of_several], np.nan)
