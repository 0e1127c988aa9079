"""The small test that would show the effect of a price which has varied too little.

A test alternates `2 (v / (e d))^2` periods at the new price with as many at the current one, for noise of the share `v`
of demand, a change `d` in the logarithm of the price, and a wanted error `e` in the elasticity.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from fractile._records import take
from fractile._types import Floats, Ints, Mask
from fractile.demand.model import UpcomingRows
from fractile.planning.output.price_text import price_text
from fractile.planning.problem.price_rules import PriceRules
from fractile.planning.search.gains import LocalElasticity

# Prices have varied too little if they span less than this factor, or leave this error in the elasticity.
_LEAST_SPAN, _MOST_ERROR = 1.05, 1.0
# A test should leave this error, which tells an elasticity of 2 from one of 1 or 3.
_WANTED_ERROR = 0.5
# The smallest of these changes is suggested that needs no more than so many periods, or else the largest.
_CHANGES, _FEW_PERIODS = np.array([0.05, 0.1, 0.15, 0.2]), 13
# A smaller change would take thousands.
_LEAST_CHANGE = 0.015
# Fewer periods would rest on one odd day, and more are no small test.
_LEAST_PERIODS, _MOST_PERIODS = 3, 150
# Where nothing is known, a rise is tried if the margin is below this share: the best one at an elasticity of 2.
_USUAL_MARGIN = 0.5
# A test price has this many digits, and from this price on no more than its cents.
_DIGITS, _IN_CENTS = 3, 0.2


@dataclass(frozen=True)
class PriceTests:
    """A suggested price experiment for each row whose price has varied too little."""

    rows: Ints
    prices: Floats
    base_prices: Floats
    """The current ones, or the nearest that the limits allow."""
    periods: Floats
    """At the test price, with as many at the base price between them. Infinite if the limits allow no test."""

    @classmethod
    def of(cls, upcoming: UpcomingRows, elasticity: LocalElasticity, rules: PriceRules, cost: Floats) -> Self:
        """For rows whose price varied too little, choose a test price and the periods needed to find the elasticity."""
        is_narrow = upcoming.highest_price_seen < _LEAST_SPAN * upcoming.lowest_price_seen
        is_wanted: Mask = (is_narrow | (elasticity.slope_error > _MOST_ERROR)) & ~np.isnan(elasticity.slope_error)
        rows = np.flatnonzero(is_wanted & (rules.least_change > 0) & ~upcoming.flag("too_few_rows"))
        base, elasticity, cost = rules.least_change[rows], take(elasticity, rows), cost[rows]
        is_blind = upcoming.price_effect_unknown[rows] | np.isnan(elasticity.profit_slope)
        direction = np.where(np.where(is_blind, cost > (1 - _USUAL_MARGIN) * base, elasticity.profit_slope > 0), 1, -1)

        allowed = take(rules.hard, rows)
        wished = [base * (1 + side * direction * change) for side in (1, -1) for change in _CHANGES]
        prices = np.column_stack([allowed.nearest(_as_shelf_prices(one)) for one in wished])
        change = np.abs(np.log(prices / base[:, None])) * (prices > cost[:, None])
        with np.errstate(divide="ignore", invalid="ignore"):
            periods_needed = 2 * (elasticity.variation[:, None] / (_WANTED_ERROR * change)) ** 2
            periods = np.where(change > _LEAST_CHANGE, periods_needed, np.inf)
        periods = np.maximum(np.ceil(np.where(np.isnan(periods), _MOST_PERIODS + 1, periods)), _LEAST_PERIODS)
        # The other direction is taken only if it is at least twice as quick.
        handicap = np.repeat([1, 2], len(_CHANGES))
        best = np.arange(len(rows)), np.argmin(np.maximum(periods, _FEW_PERIODS) * handicap, axis=1)
        return cls(rows, prices[best], base, periods[best])

    def advice(self) -> dict[int, str]:
        """Return by row a sentence that describes its test."""
        return dict(zip(self.rows.tolist(), map(_advice, self.prices, self.base_prices, self.periods), strict=True))


def _as_shelf_prices(prices: Floats) -> Floats:
    """Round prices to three significant digits, and first to whole cents unless they are very small."""
    return pl.Series(np.where(prices < _IN_CENTS, prices, prices.round(2))).round_sig_figs(_DIGITS).to_numpy()


def _advice(price: float, base_price: float, periods: float) -> str:
    """Return the text that says which price to test and for how long, or that the limits allow no test."""
    if np.isinf(periods):
        return "The limits allow no small test."
    test = f"Test {price_text(price)} for about {periods:,.0f} periods, in turn with {price_text(base_price)}."
    return (
        test if periods <= _MOST_PERIODS else f"{test} That is long: share the test among like groups, and pool them."
    )
