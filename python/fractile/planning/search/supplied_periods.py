"""The periods ahead under `Supply`. docs/explanations/maths.md has the method.

Each planned row first gets a *standing price*, which would be best if its stock never got in the way. Later periods
are simulated at those prices. The first period is then a problem like any other, whose price sees the stock.
"""

from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from fractile._records import map_arrays, put, take, where
from fractile._types import Floats, Ints
from fractile.demand.model import Forecast
from fractile.planning.problem.orders import AllowedOrders
from fractile.planning.problem.price_groups import any_in_price_group, over_price_groups
from fractile.planning.problem.prices import AllowedPrices, either
from fractile.planning.problem.suppliers import Suppliers
from fractile.planning.search.decisions import Decisions
from fractile.planning.search.joint.choice import choose_all_prices
from fractile.planning.search.price_choice import PriceChoice
from fractile.planning.search.problem import Problem, in_chunks
from fractile.planning.search.simulated_groups import GroupLayout, SimulatedGroups
from fractile.planning.stock.outlook import Outlook
from fractile.planning.value.simulation import Projection, Simulated

# A current price within this share of the usual one is no offer, so a change to it is taken to stay.
_USUAL_PRICE_SHARE = 0.05
# Waste or a shortage of this share of a period's demand is a reason for a price that lasts until then.
_IMBALANCE_SHARE = 0.1


class SuppliedPeriods:
    """The simulation of whole groups. `problem` has every row, and `rows` lists those to plan, chain by chain."""

    def __init__(
        self,
        problem: Problem,
        rows: Ints,
        outlook: Outlook,
        forecast: Forecast,
        usual_orders: AllowedOrders,
        suppliers: Suppliers,
        executor: Executor | None,
    ) -> None:
        """`forecast` is that of `outlook.rows`, and `usual_orders` are each planned row's limits on an order day."""
        self.problem, self.rows, self.outlook = problem, rows, outlook
        self.is_first, self.step, self.executor = outlook.step[rows] == 0, outlook.step[rows], executor
        self.firsts, self.chain = rows[self.is_first], np.cumsum(self.is_first) - 1
        self.groups, suppliers = take(outlook.groups, outlook.group[self.firsts]), take(suppliers, self.firsts)
        planned, supply = problem.take(rows), take(self.groups.supply, self.chain)
        interval = self._order_interval()
        costs = planned.valuation.costs.kept_over(interval[self.chain], supply.shelf_life[:, None])
        self.planned = planned.with_valuation(costs=costs)
        alone = self.planned.unconstrained()
        self.standing = choose_all_prices(alone, executor)
        self.is_tied = any_in_price_group(~self.is_first, alone.linked)[self.is_first]
        self.usual_factor = np.ones(len(self.firsts))
        self.first = self.planned.take(np.flatnonzero(self.is_first))
        self.layout = GroupLayout(
            problem, usual_orders, forecast, self.first, self.groups, suppliers, interval, outlook.sells_newest
        )
        self.today = SimulatedGroups.of(self.layout, self._prices())
        self._clear_stock()
        self.today = self.today.with_delay_costs(self.layout)

    def first_periods(self) -> Problem:
        """Return the problem of each group's first period."""
        today, products = self._first_problem, self._valuation.products
        # With nothing to sell today, any price is as good as another.
        is_empty = (products.on_hand + products.due[:, 0] == 0) & (
            (products.arrival[:, 0] > 0) | (today.orders.most[:, 0] == 0)
        )
        is_fixed = self.is_tied | (is_empty & products.costs.loses_sale)
        is_fixed = ~any_in_price_group(~is_fixed, today.pricing.price_group) | self.is_tied
        prices = either(is_fixed, AllowedPrices.only(self.standing.price[self.is_first]), today.prices)
        return replace(today, prices=prices, pricing=today.pricing.without_min_confidence(is_fixed))

    def stock_at_arrival(self) -> Floats:
        """Return the stock that each first period's order is expected to find, with what else is due then."""
        products, groups = self._valuation.products, np.arange(len(self.firsts))
        closing = self._valuation.projection(products.price[:, 0], np.zeros(len(groups))).closing_stock
        arrival = np.minimum(products.arrival[:, 0], products.periods - 1)
        return np.column_stack([products.on_hand, closing])[groups, arrival] + products.due[groups, arrival]

    def following(self, first: Decisions) -> tuple[Decisions, dict[str, Floats], Projection]:
        """Return all rows' decisions, which for later periods are means; the plan's further columns; the projection."""
        self.today = replace(self.today, valuation=self._valuation.given(first.price))
        parts = [(self._valuation.take(rows), rows) for rows in in_chunks(np.arange(len(self.firsts)))]
        projections = [valuation.projection(first.price[rows], first.order[rows]) for valuation, rows in parts]
        projection = map_arrays(lambda *arrays: np.concatenate(arrays), *projections)
        products, at = self._valuation.products, (self.chain, self.step)
        own, costs = take(projection, at), take(products.costs, at)
        decisions = Decisions.none(len(self.rows))
        put(decisions.choice, slice(None), self.standing)
        # A price that is tied to later periods was chosen with theirs, so today's gain by itself says nothing.
        choice = where(self.is_tied, take(self.standing, self.is_first), first.choice)
        put(decisions, self.is_first, replace(first, choice=choice, unlimited_order=self._unlimited_orders(first)))
        price, order = decisions.price, np.where(self.is_first, decisions.order, own.order)
        forecast = self.planned.valuation.given(price).forecast
        demand = np.concatenate(
            [forecast.take(rows).at(price[rows, None]).mean[:, 0] for rows in in_chunks(self.chain)]
        )
        demand, is_last = (
            np.maximum(demand, 0),
            products.ends[self.chain] & (self.step == products.periods[self.chain] - 1),
        )
        sold, discarded = np.minimum(own.sold, demand), own.discarded + is_last * own.closing_stock
        of_short = (0 if costs.loses_sale else price) - costs.shortage_cost
        profit = (price - costs.cost) * sold + of_short * (demand - sold) - costs.holding_cost * own.closing_stock
        profit -= (costs.cost - costs.salvage) * discarded

        # Units expire in order of arrival, so all that is discarded until this order's end is of it or older.
        so_far = np.pad(np.cumsum(projection.discarded, axis=1), ((0, 0), (1, 0)))
        until = np.minimum(products.arrival[at] + products.shelf_life[self.chain], products.periods[self.chain])
        waste = so_far[self.chain, until.astype(np.int64)] - so_far[at] + own.discarded_later
        waste += self.is_first * self.groups.stock.expired[self.chain]
        has_order = (self.groups.deliveries.can_order[at] | (order > 0)) & (
            products.arrival[at] < products.periods[self.chain]
        )
        # What arrives after the season's end can only be discarded.
        too_late = (self.groups.stock.pipeline.due.sum(axis=1) - products.due.sum(axis=1))[self.chain]
        waste += products.ends[self.chain] * (too_late + order * ~has_order)
        columns = {"expected_stock": own.closing_stock, "expected_waste": np.maximum(waste, 0)}
        columns["service_after_arrival"] = np.where(has_order, own.service.clip(0, 1).round(9), np.nan)
        opening = np.column_stack([products.on_hand, projection.closing_stock])[at]
        decisions = replace(
            decisions,
            order=order,
            expected_demand=demand,
            expected_profit=profit + 0.0,
            worst_profit=decisions.worst_profit - decisions.expected_profit + profit,
            in_stock_probability=own.in_stock.clip(0, 1).round(9),
            critical_level=(order > 0)
            * np.minimum(decisions.critical_level, np.nan_to_num(columns["service_after_arrival"])),
            opening_stock=opening,
            charge=np.nan_to_num(decisions.charge),
        )
        return decisions, columns, projection

    def _unlimited_orders(self, first: Decisions) -> Floats:
        """Return each first period's best order without its limits, which is its own where none may have bound."""
        allowed, orders = self.first.orders, first.order.copy()
        is_held = (orders >= allowed.most[:, 0]) & (orders > 0) | (
            orders <= np.maximum(allowed.least, allowed.moq)[:, 0]
        ) & (allowed.least + allowed.moq > 0)[:, 0]
        if len(rows := np.flatnonzero(is_held)):
            part, free = self._first_problem.charged(first.charge).take(rows), take(allowed.without_limits(), rows)
            orders[rows] = replace(part, orders=free).best_orders(first.price[rows, None]).order[:, 0]
        return orders

    @property
    def _valuation(self) -> Simulated:
        return self.today.valuation

    @property
    def _first_problem(self) -> Problem:
        return replace(self.first, valuation=self._valuation)

    def _order_interval(self) -> Floats:
        """Return the mean periods from one of each group's orders to the next, of shape (group, 1)."""
        is_within = np.arange(self.groups.row.shape[1]) < self.groups.periods[:, None]
        orders = np.sum(self.groups.deliveries.can_order & is_within, axis=1)
        return (self.groups.periods / np.maximum(orders, 1))[:, None]

    def _lasting_periods(self) -> Ints:
        """Return how long each group's first price is to last: until its surplus or shortage ends, or throughout."""
        products, means, groups = self._valuation.products, self.today.means, np.arange(len(self.firsts))
        lasting, steps = np.ones(len(groups), dtype=np.int64), np.arange(means.shape[1])
        has_stock = self.first.prices.has_choice & (products.on_hand + products.due[:, 0] > 0)
        for rows in in_chunks(groups):
            if len(rows := rows[has_stock[rows]]):
                expected = self._valuation.take(rows).projection(products.price[rows, 0], np.zeros(len(rows)))
                # Today's order and the later ones can mend what comes after these steps.
                arrival, life = products.arrival[rows, :1], products.shelf_life[rows, None]
                short, discarded = (
                    (means[rows] - expected.sold) * (steps < arrival),
                    expected.discarded * (steps < arrival + life),
                )
                is_amiss = np.maximum(short, discarded) > _IMBALANCE_SHARE * self.today.later.mean[rows]
                lasting[rows] += np.max(steps * is_amiss, axis=1)
        return np.where(products.ends | self.is_tied, products.periods, lasting)

    def _clear_stock(self) -> None:
        """Scale the standing prices of the periods through which a group's first price is to last."""
        lasting, products = self._lasting_periods(), self._valuation.products
        if self.first.links:
            # Linked prices are weighed against each other, and so must all be valued over the same periods.
            lasting = np.minimum(
                over_price_groups(np.maximum, 1.0 * lasting, self.first.linked), products.periods
            ).astype(np.int64)
        lasts = any_in_price_group(((lasting > 1) | self.is_tied) & self.first.prices.has_choice, self.first.linked)
        if not len(groups := np.flatnonzero(lasts)):
            return
        today = self._first_problem.with_valuation(products=replace(products, lasting_periods=lasting))
        part, before = today.take(groups), self.standing.price[self.is_first]
        part = part.with_valuation(lasting_from=part.valuation.forecast.at(before[groups, None]).mean)
        choice = choose_all_prices(part, self.executor)
        self.usual_factor[groups] = choice.price / before[groups]
        factor = np.where(self.step < lasting[self.chain], self.usual_factor[self.chain], 1)
        prices = np.where(factor != 1, self.planned.prices.nearest(factor * self.standing.price), np.nan)
        prices[np.flatnonzero(self.is_first)[groups]] = choice.price
        prices = over_price_groups(np.fmin, prices, self.planned.pricing.price_group)
        is_new = ~np.isnan(prices) & (prices != self.standing.price)
        if is_new.any():
            self.standing = where(is_new, replace(PriceChoice.none(len(prices)), price=prices), self.standing)
            is_scaled = np.arange(products.price.shape[1]) < lasting[:, None]
            later_prices = np.where(is_scaled, self._prices(), products.price)
            later_prices[self.chain, self.step] = self.standing.price
            self.today = SimulatedGroups.of(self.layout, later_prices)

    def _prices(self) -> Floats:
        """Return the price of each group and step: a planned row's standing one, and otherwise the usual one."""
        standing, groups = np.full(len(self.problem), np.nan), self.groups
        standing[self.rows] = self.standing.price
        latest, current = standing[groups.source], self.problem.pricing.current_price[groups.source]
        usual, factor = self.outlook.rows.current_price[groups.row], self.usual_factor[:, None]
        is_new = (
            (latest != current)
            & ~(np.abs(current / usual - 1) > _USUAL_PRICE_SHARE)
            & self.problem.prices.has_choice[groups.source]
        )
        return np.where((groups.row < len(self.problem)) | np.isnan(usual) | is_new, latest, factor * usual)
