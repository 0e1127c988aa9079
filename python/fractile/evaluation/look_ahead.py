"""The periods that a backtest's plan looks ahead to. The history's later rows would tell it what really came."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fractile._records import take
from fractile._types import Floats, Ints, Mask
from fractile.demand.model import DemandAtPrices, Forecast, PriceUncertainty, QuantileGrid
from fractile.planning.problem.prices import AllowedPrices
from fractile.planning.search.policy import ProfitPolicy
from fractile.planning.stock.chains import Chains
from fractile.planning.stock.state import StockState

# Stock seldom waits longer than this many later periods. What is left then is worth its cost, unless sales end there.
_LATER_PERIODS = 7


def with_later_periods(policy: ProfitPolicy, usual_price: Floats, periods_left: Ints) -> ProfitPolicy:
    """Return the policy with up to 7 of each row's `periods_left` added after it, as average ones at `usual_price`."""
    rows = np.repeat(np.arange(len(periods_left)), 1 + np.minimum(periods_left, _LATER_PERIODS))
    chains, problem = Chains.consecutive(rows), policy.problem.take(rows)
    is_now, valuation = chains.is_first, problem.valuation
    prices = np.where(is_now | np.isnan(usual_price[rows]), problem.prices.low, usual_price[rows])
    pricing = replace(problem.pricing, price_group=np.arange(len(rows)), current_price=prices, least_change=prices)
    salvage = np.where(periods_left[rows, None] > _LATER_PERIODS, valuation.costs.cost, valuation.costs.salvage)
    problem = replace(problem, prices=AllowedPrices.only(prices), pricing=pricing).with_valuation(
        forecast=_NowOrLater(is_now, valuation.forecast),
        costs=replace(valuation.costs, salvage=salvage),
        stock=StockState(valuation.stock.on_hand * is_now[:, None]),
    )
    shared = policy.shared and policy.shared.take(rows)
    return ProfitPolicy(
        problem, policy.plannable[rows], shared, chains, take(policy.suppliers, rows), shows_later_periods=False
    )


@dataclass(frozen=True)
class _NowOrLater:
    """A forecast whose later rows have average drivers and an average calendar."""

    is_now: Mask
    forecast: Forecast

    def take(self, rows: Ints) -> Self:
        return type(self)(self.is_now[rows], self.forecast.take(rows))

    def at_average_terms(self) -> Self:
        return replace(self, is_now=np.zeros_like(self.is_now))

    def at(self, prices: Floats) -> DemandAtPrices:
        now = self.forecast.at(prices)
        return (
            now if self.is_now.all() else _EitherDemand(self.is_now, now, self.forecast.at_average_terms().at(prices))
        )


@dataclass(frozen=True)
class _EitherDemand:
    """Each row's demand from the one forecast or the other."""

    is_now: Mask
    now: DemandAtPrices
    later: DemandAtPrices

    def _by_row(self, now: Floats, later: Floats) -> Floats:
        """Take `now` for the rows marked `is_now`, and `later` for the others."""
        return np.where(self.is_now, now.T, later.T).T

    @property
    def mean(self) -> Floats:
        return self._by_row(self.now.mean, self.later.mean)

    def quantile(self, levels: Floats) -> Floats:
        return self._by_row(self.now.quantile(levels), self.later.quantile(levels))

    def superquantile(self, levels: Floats) -> Floats:
        return self._by_row(self.now.superquantile(levels), self.later.superquantile(levels))

    def quantile_grid(self) -> QuantileGrid:
        now = self.now.quantile_grid()
        return QuantileGrid(now.levels, self._by_row(now.quantiles, self.later.quantile_grid().quantiles))

    def uncertainty(self) -> PriceUncertainty:
        raise TypeError("A price that is kept has no uncertainty to weigh.")
