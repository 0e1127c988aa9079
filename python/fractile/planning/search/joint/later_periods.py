"""Linked prices where leftovers carry over, so that each period's best prices depend on the other periods' too."""

from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from fractile._records import put, take
from fractile._types import Floats, Mask
from fractile.planning.problem.price_groups import any_in_price_group, over_price_groups
from fractile.planning.problem.prices import AllowedPrices, either
from fractile.planning.search.decisions import Decisions
from fractile.planning.search.joint.choice import choose_all_prices
from fractile.planning.search.later_periods import LaterPeriods
from fractile.planning.search.problem import Problem
from fractile.planning.value.lattice import Expectations

# The prices have settled when no period would move one by this share. Each round costs about as much as a plan.
_SETTLED_SHARE, _MOST_ROUNDS = 0.005, 10


class LinkedLaterPeriods:
    """What `LaterPeriods` does, but with each later period's prices settled beforehand, whatever stock it finds.

    Each period would clear a whole surplus by itself. So the prices move only part of the way to each period's best,
    and half as far whenever they have overshot.
    """

    def __init__(self, problem: Problem, is_first: Mask, executor: Executor | None) -> None:
        assert problem.links is not None
        self.problem, self.is_first, self.executor = problem, is_first, executor
        pricing, allowed, linked = problem.pricing, problem.prices, problem.links.linked
        self.is_tied = is_first & any_in_price_group(~is_first, linked)
        middle = allowed.nearest(over_price_groups(np.fmin, pricing.reference_price, pricing.price_group))
        self._fix(np.where(np.isnan(pricing.least_change), middle, pricing.least_change))
        stride, last_move = np.ones(len(problem)), np.zeros(len(problem))
        for round_ in range(_MOST_ROUNDS):
            wanted = choose_all_prices(self._free(), executor, may_hold=False).price
            move = wanted / self.prices - 1
            if round_ and np.abs(move).max() < _SETTLED_SHARE:
                break
            stride[over_price_groups(np.add, move * last_move, linked) < 0] /= 2
            # A mix of prices that keep a cap keeps it too, and so does any lower price.
            mixed = allowed.at_most(self.prices + stride * (wanted - self.prices))
            self._fix(np.where((stride == 1) | (move == 0), wanted, mixed))
            last_move = move
        self.choice = choose_all_prices(self._free(), executor, self.prices)
        self._fix(self.choice.price)

    @property
    def expected(self) -> Expectations:
        return self.fixed.expected

    def as_single_decisions(self) -> Problem:
        """Return each period as a problem of its own. A first one that is tied to later ones keeps its price."""
        free = self._free()
        prices = either(self.is_tied, AllowedPrices.only(self.prices), free.prices)
        return replace(free, prices=prices, pricing=free.pricing.without_min_confidence(self.is_tied))

    def following(self, first: Decisions, orders: Floats | None) -> Decisions:
        """Fix the `first` periods' decisions and any `orders`, and return every row's: for later periods, the means."""
        prices, is_later = self.prices.copy(), ~self.is_first
        prices[self.is_first] = first.price
        self._fix(prices)
        decisions = self.fixed.following(first, orders)
        put(decisions.choice, is_later, take(self.choice, is_later))
        return decisions

    def _fix(self, prices: Floats) -> None:
        self.prices, self.fixed = prices, LaterPeriods(self.problem.at_prices(prices), self.is_first, self.executor)

    def _free(self) -> Problem:
        """Return each period as a problem of its own, with its prices open and the other periods' as they stand."""
        problem = self.problem
        return replace(
            self.fixed.as_single_decisions(), prices=problem.prices, pricing=problem.pricing, links=problem.links
        )
