"""What linked prices earn over others, and how sure the total is."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fractile._types import Floats, Ints, Mask
from fractile.demand.model import Markets
from fractile.planning.problem.numerics import TINY
from fractile.planning.problem.price_groups import over_price_groups
from fractile.planning.search.gains import (
    WITHIN_PLAN,
    WITHIN_PRICE_GROUP,
    Gains,
    chance_of_gain,
    error_of_sum,
    price_group_error,
)
from fractile.planning.search.joint.table import RowValuer
from fractile.planning.search.problem import Problem, by_chunks

# The response of rivals' profits to a price is taken over this step to each side, in logarithms.
_STEP = 0.03


@dataclass(frozen=True)
class LinkedGains:
    """Each row's own part of the gain, and the total, error and chance of all the rows that it is linked to."""

    own: Floats
    total: Floats
    error: Floats

    @classmethod
    def of(cls, uncertain: Problem, start: Floats, prices: Floats, is_known: Mask) -> Self:
        """Compare two sets of prices for a problem from `with_uncertainty`. Only rows that `is_known` marks count."""
        assert uncertain.links is not None
        problem = uncertain.in_money()
        valuer, linked, pricing = RowValuer(problem, keeps_service=False), uncertain.links.linked, uncertain.pricing
        table = valuer.table(prices[:, None], prices)
        own = np.where(is_known, table.values[:, 0] - valuer.values(start), 0)
        of_rows = by_chunks(Gains.of, np.arange(len(start)), None, problem.given(prices), start, prices[:, None]).error
        of_groups = price_group_error(np.where(is_known, of_rows[:, 0], 0), pricing)
        error = _error_over(of_groups, pricing.price_group, linked, WITHIN_PLAN)
        if table.markets:
            error = np.hypot(error, _error_through_rivals(table.markets, table.slopes[:, 0] * is_known, start, linked))
        return cls(own, over_price_groups(np.add, own, linked), error)

    @property
    def probability(self) -> Floats:
        return chance_of_gain(self.total, self.error)


def _error_through_rivals(markets: Markets, slopes: Floats, start: Floats, linked: Ints) -> Floats:
    """Return the error of each linked part's gain that comes from its cross effects.

    `markets` assumes the new prices, and `slopes` are what each row's value gains there per share of more demand.
    """
    pairs, standing = markets.pairs, markets.standing
    moved = (standing.pull - markets.pulls(start[:, None])[:, 0])[pairs.rivals]
    per_pull, market = slopes * markets.sensitivity(), np.where(standing.market < 0, -1 - linked, standing.market)

    def by_row(by_pair: Floats) -> Floats:
        return np.bincount(pairs.rows, by_pair, len(start)).astype(float)

    squares = over_price_groups(np.add, per_pull**2 * by_row((moved * pairs.own_error) ** 2), market)
    common = over_price_groups(np.add, per_pull * by_row(moved * pairs.common_error), market)
    # The history seldom shows all rivals moving at once, so the effect's second-order part is partly a guess.
    bent = per_pull * by_row(moved * pairs.weight) ** 2 / (2 * (standing.weights.rivals + TINY))
    of_curvature = markets.effects.curvature_error[0] * over_price_groups(np.add, bent, linked)
    return np.hypot(of_curvature, _error_over(np.sqrt(squares + common**2), market, linked, WITHIN_PRICE_GROUP))


def _error_over(errors: Floats, labels: Ints, linked: Ints, correlation: float) -> Floats:
    """Return the error of each linked part's sum of one term for each label, whose rows all hold its error."""
    once = errors * np.isin(np.arange(len(labels)), np.unique(labels, return_index=True)[1])
    total, squares = (over_price_groups(np.add, one, linked) for one in (once, once**2))
    return error_of_sum(total, squares, correlation)


def slopes_through_rivals(problem: Problem) -> Floats | float:
    """Return what each row's price adds to its rivals' profit near the current one, as an elasticity of its own."""
    if (markets := problem.valuation.markets) is None:
        return 0.0
    price, free = problem.pricing.reference_price, problem.in_money().unconstrained()
    profit, markets = np.maximum(RowValuer(free).values(price), 0), markets.given(price)
    pairs, lost_pull = (
        markets.pairs,
        -np.diff(markets.pulls(price[:, None] * np.exp([-_STEP, _STEP])))[:, 0] / (2 * _STEP),
    )
    gained = (
        np.bincount(pairs.rivals, (profit * markets.sensitivity())[pairs.rows] * pairs.weight, len(price)) * lost_pull
    )
    return np.divide(gained, profit, out=np.zeros(len(price)), where=profit > 0)
