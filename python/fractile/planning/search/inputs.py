"""The upcoming rows, with the policy that a user's costs and limits make for them."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fractile._types import Floats, Mask
from fractile.demand.model import UpcomingRows
from fractile.planning.problem.costs import Costs, RowCosts
from fractile.planning.problem.instrument_advice import about_unused_instruments
from fractile.planning.problem.limits import Limits
from fractile.planning.problem.orders import AllowedOrders
from fractile.planning.problem.price_groups import about_idle_ties
from fractile.planning.problem.price_links import PriceLinks, about_missing_rivals
from fractile.planning.problem.price_policy import PricePolicy
from fractile.planning.problem.price_rules import PriceRules
from fractile.planning.problem.risk import Risk
from fractile.planning.problem.service import ServiceablePrices
from fractile.planning.problem.shared_limits import SharedLimits
from fractile.planning.problem.suppliers import Suppliers
from fractile.planning.problem.values import RowValues
from fractile.planning.search.policy import ProfitPolicy, Solution, SupplyPolicy
from fractile.planning.search.problem import Problem
from fractile.planning.search.shared.room import prices_with_room
from fractile.planning.stock.chains import Chains
from fractile.planning.stock.outlook import Outlook
from fractile.planning.stock.state import StockState
from fractile.planning.value.newsvendor import Newsvendor


@dataclass(frozen=True)
class PlanInputs:
    """Everything that decides a plan, for the same rows."""

    upcoming: UpcomingRows
    problem: Problem
    rules: PriceRules
    shared: SharedLimits | None
    chains: Chains | None
    """None unless leftovers carry over."""
    has_negative_stock: Mask
    """Whether a row's stock on hand was given as below zero, and so is taken as none."""
    remarks: list[str]
    """Warnings about limits that have no effect, rivals without a plan, and an instrument that should be used."""
    suppliers: Suppliers
    outlook: Outlook | None
    """None without `Supply`. If it is that of a plain newsvendor, there are no `chains`, and nothing is simulated."""
    usual_orders: AllowedOrders
    """Each row's limits on a day on which it can order."""
    has_holding_cost: bool
    has_stock: bool
    """Whether any stock on hand or on order was given."""

    @classmethod
    def of(
        cls,
        upcoming: UpcomingRows,
        costs: Costs,
        limits: Limits,
        risk: Risk | None = None,
        prices: Floats | None = None,
        outlook: Outlook | None = None,
    ) -> Self:
        """Read the costs and limits from the rows. Given `prices` take the place of all the limits on price."""
        rows, chains = RowValues(upcoming.frame, upcoming.price_column), None
        row_costs, simulated = RowCosts.of(costs, rows), outlook if outlook and not outlook.is_newsvendor else None
        if outlook:
            upcoming, chains = outlook.upcoming, outlook.chains if simulated else None
            if np.all(outlook.is_free(row_costs)):
                raise ValueError(
                    "supply needs a holding_cost above 0, a shelf_life or a season_end. Otherwise stock is free, and "
                    "no order is too large."
                )
        elif costs.holding_cost is not None:
            chains = Chains.of(upcoming)
            row_costs = chains.with_last_salvage(row_costs)
        is_decision = chains.is_first if chains else np.ones(len(rows), dtype=bool)
        # What is left after the first of several periods is not known.
        on_hand = rows.of(limits.on_hand, 0)[chains.earliest if chains else slice(None)]
        on_hand = np.where(is_decision if chains else ~upcoming.is_later_period, on_hand, 0)
        stock, cost = StockState(np.maximum(on_hand, 0)[:, None]), row_costs.cost[:, 0]
        orders, shared = AllowedOrders.of(limits, upcoming, row_costs), SharedLimits.of(limits, rows, cost, is_decision)
        if shared:
            orders, shared = replace(orders, valid=orders.valid & shared.has_size), shared.with_stock(stock.on_hand)
        takes_part = upcoming.has_forecast & row_costs.valid & orders.valid & ~upcoming.has_stopped
        rules = (
            PriceRules.of(limits, upcoming, cost, takes_part) if prices is None else PriceRules.given(prices, upcoming)
        )
        usual_orders, remarks = orders, about_idle_ties(limits, upcoming) if prices is None else []
        if np.any(takes_part & ~rules.is_kept) and (advice := about_unused_instruments(upcoming, costs)):
            upcoming, remarks = (
                replace(upcoming, flags=upcoming.flags | {"instrument_advised": takes_part}),
                remarks + advice,
            )
        if simulated:
            orders = orders.fixed_at(np.where(simulated.can_order, np.nan, 0)[:, None])
        elif orders.may_miss_service and prices is None:
            # Stock that is carried in may serve a later period.
            served = ServiceablePrices.of(upcoming, orders, stock.on_hand, rules.unbounded, takes_part & is_decision)
            rules = PriceRules.of(limits, upcoming, cost, takes_part, served)
        valuation = Newsvendor(upcoming.forecast, upcoming.nonnegative, upcoming.safeguards, row_costs, risk, stock)
        is_priced = takes_part & rules.searched.valid
        links = PriceLinks.of(
            limits if prices is None else None, upcoming, rules, is_priced, carries_stock=bool(chains)
        )
        remarks += about_missing_rivals(upcoming, is_priced, rules.is_kept)
        pricing = PricePolicy.of(limits, upcoming, rules)
        problem = Problem(valuation, rules.searched, orders, pricing, 0 * stock.on_hand, links)
        if shared and not simulated:
            takes_part &= rules.searched.valid & is_decision
            problem = replace(problem, prices=prices_with_room(problem, rules, shared, takes_part))
        return cls(
            upcoming,
            problem,
            rules,
            shared,
            chains,
            on_hand < 0,
            remarks,
            Suppliers.of(limits, rows, cost, upcoming.period_index),
            outlook,
            usual_orders,
            costs.holding_cost is not None,
            limits.on_hand is not None or bool(outlook and outlook.groups.stock.pipeline.due.any()),
        )

    @property
    def simulated(self) -> Outlook | None:
        """Return the outlook, if the plan is valued by simulating it."""
        return self.outlook if self.chains else None

    @property
    def forecast_rows(self) -> UpcomingRows:
        """Return the rows whose forecast the policy takes: the planned ones, and any that it looks ahead to."""
        return self.simulated.rows if self.simulated else self.upcoming

    @property
    def policy(self) -> ProfitPolicy:
        parts = self.problem, self.plannable, self.shared, self.chains, self.suppliers
        if self.simulated:
            return SupplyPolicy(*parts, outlook=self.simulated, usual_orders=self.usual_orders)
        return ProfitPolicy(*parts)

    def solve(self, executor: Executor | None = None, orders: Floats | None = None) -> "SolvedPlan":
        """Run the policy. A group that has stopped selling keeps its price and its stock, and orders nothing."""
        stock, stopped = self.problem.valuation.stock, self.upcoming.has_stopped
        solution = self.policy.solve(self.forecast_rows.forecast, stock, executor, orders)
        decisions = solution.decisions
        decisions.price[stopped], decisions.in_stock_probability[stopped] = self.upcoming.current_price[stopped], 1
        for nothing in (decisions.order, decisions.expected_demand, decisions.expected_profit, decisions.worst_profit):
            nothing[stopped] = 0
        decisions.choice.expected_gain[stopped & ~np.isnan(decisions.price)] = 0
        if self.outlook and not self.simulated:
            # With a supply, the stock on hand is charged as it is sold or discarded.
            for profit in (decisions.expected_profit, decisions.worst_profit):
                profit[~stopped] -= (self.problem.valuation.costs.cost * stock.on_hand)[~stopped, 0]
        if self.chains:
            # The stock on a closed day between open ones is not worked out.
            kept = stopped & stopped[self.chains.first]
            solution.columns["expected_stock"][kept] = stock.on_hand[self.chains.first[kept], 0]
        return SolvedPlan(**vars(solution), inputs=self)

    @property
    def is_decision(self) -> Mask:
        """Tell which rows are decided now: all, or with carry-over only each group's first period."""
        return self.chains.is_first if self.chains else np.ones_like(self.upcoming.has_forecast)

    @property
    def opening_stock(self) -> Floats:
        """Return the units that are on sale apart from each row's order, or NaN where that is not yet known."""
        stock = self.problem.valuation.stock.on_hand[:, 0]
        if outlook := self.simulated:
            pipeline = outlook.groups.stock.pipeline
            stock = (pipeline.on_hand + pipeline.due[:, 0])[outlook.group]
        return np.where(self.is_decision, stock, np.nan)

    @property
    def has_valid_limits(self) -> Mask:
        return self.problem.prices.valid & self.problem.orders.valid

    @property
    def has_valid_costs(self) -> Mask:
        costs = self.problem.valuation.costs
        if self.outlook:
            return costs.valid & ~self.outlook.is_free(costs)
        return costs.valid & ~self.chains.gains_by_salvage(costs) if self.chains else costs.valid

    @property
    def is_sound(self) -> Mask:
        """Tell which rows have a forecast, valid costs and valid limits."""
        return self.upcoming.has_forecast & self.has_valid_costs & self.has_valid_limits

    @property
    def plannable(self) -> Mask:
        """Tell which rows get a plan. Periods that pass stock on have one only if all of them do."""
        is_on_sale, is_sound = ~self.upcoming.has_stopped, self.is_sound
        if self.chains:
            series = self.upcoming.series_index
            is_sound = ~np.isin(series, series[is_on_sale & ~is_sound])
        return is_on_sale & is_sound


@dataclass(frozen=True, kw_only=True)
class SolvedPlan(Solution):
    """A solution, with the inputs that it was made from."""

    inputs: PlanInputs
