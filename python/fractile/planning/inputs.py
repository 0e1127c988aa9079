"""What is to be planned: the rows, with their costs and limits as arrays."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fractile._types import Mask
from fractile.demand.model import UpcomingRows
from fractile.planning.allowed_orders import AllowedOrders
from fractile.planning.carry.chains import Chains
from fractile.planning.combinations import check_together, options_given
from fractile.planning.costs import Costs, RowCosts
from fractile.planning.limits import Limits
from fractile.planning.orders import Newsvendor
from fractile.planning.prices.choice import Stance
from fractile.planning.prices.rules import PriceRules
from fractile.planning.risk import Risk
from fractile.planning.service import ServedPrices
from fractile.planning.shared.limits import SharedLimits
from fractile.planning.shared.room import prices_with_room
from fractile.planning.values import RowValues


@dataclass(frozen=True)
class PlanInputs:
    """Everything that decides a plan, for the same rows."""

    upcoming: UpcomingRows
    problem: Newsvendor
    rules: PriceRules
    stance: Stance
    shared: SharedLimits | None
    chains: Chains | None
    """Where leftovers are carried over."""

    @classmethod
    def of(cls, upcoming: UpcomingRows, costs: Costs, limits: Limits, risk: Risk | None = None) -> Self:
        check_together(options_given(costs, limits, risk))
        rows = RowValues(upcoming.frame, upcoming.price_column)
        row_costs, chains = RowCosts.of(costs, rows), None if costs.holding_cost is None else Chains.of(upcoming)
        row_costs = chains.with_last_salvage(row_costs) if chains else row_costs
        is_later_period = ~chains.is_first if chains else upcoming.is_later_period
        orders = AllowedOrders.of(limits, upcoming, is_later_period)
        shared = SharedLimits.of(limits, rows, row_costs.cost[:, 0], orders.on_hand[:, 0])
        if shared:
            orders = replace(orders, valid=orders.valid & shared.has_size)
        takes_part = upcoming.has_forecast & row_costs.valid & orders.valid & ~upcoming.has_stopped
        rules = PriceRules.of(limits, upcoming, row_costs.cost[:, 0], takes_part)
        if limits.min_service is not None and limits.max_order is not None:
            # Stock that is carried in may serve a later period.
            is_asked = takes_part & chains.is_first if chains else takes_part
            served = ServedPrices.of(upcoming, orders, rules.unbounded, is_asked)
            rules = PriceRules.of(limits, upcoming, row_costs.cost[:, 0], takes_part, served)
        problem = Newsvendor(
            upcoming.forecast, upcoming.nonnegative, row_costs, rules.searched, orders, upcoming.safeguards, risk
        )
        if shared:
            problem = replace(
                problem, prices=prices_with_room(problem, rules, shared, takes_part & rules.searched.valid)
            )
        return cls(upcoming, problem, rules, Stance.of(limits, upcoming, rules), shared, chains)

    @property
    def is_decision(self) -> Mask:
        """False for the later periods of carry-over, which are expectations."""
        return self.chains.is_first if self.chains else np.ones_like(self.upcoming.has_forecast)

    @property
    def has_valid_limits(self) -> Mask:
        return self.problem.prices.valid & self.problem.orders.valid

    @property
    def has_valid_costs(self) -> Mask:
        costs = self.problem.costs
        return costs.valid & ~self.chains.gains_by_salvage(costs) if self.chains else costs.valid

    @property
    def is_sound(self) -> Mask:
        """Whether nothing in a row itself stands in the way of a plan."""
        return self.upcoming.has_forecast & self.has_valid_costs & self.has_valid_limits

    @property
    def plannable(self) -> Mask:
        """The rows that have a decision to make. Periods that pass stock on have one only if all do."""
        is_on_sale, is_sound = ~self.upcoming.has_stopped, self.is_sound
        if self.chains:
            series = self.upcoming.series_index
            is_sound = ~np.isin(series, series[is_on_sale & ~is_sound])
        return is_on_sale & is_sound
