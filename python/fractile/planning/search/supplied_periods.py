"""The periods ahead under `Supply`. docs/explanations/maths.md has the method.

Each planned row first gets a *standing price*, which would be best if its stock never got in the way. Later periods
are simulated at those prices. The first period is then a problem like any other, whose price sees the stock.
"""

from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fractile._levels import cell_widths
from fractile._records import map_arrays, put, take, where
from fractile._types import Floats, Ints, Mask
from fractile.demand.model import Forecast
from fractile.planning.problem.orders import AllowedOrders, up_to_packs
from fractile.planning.problem.price_groups import any_in_price_group, over_price_groups
from fractile.planning.problem.prices import AllowedPrices, either
from fractile.planning.problem.suppliers import Suppliers
from fractile.planning.search.decisions import Decisions
from fractile.planning.search.price_choice import PriceChoice, choose_prices
from fractile.planning.search.problem import Problem, by_chunks, in_chunks
from fractile.planning.stock.deliveries import SHORT_LIFE
from fractile.planning.stock.outlook import Outlook
from fractile.planning.stock.state import StockState
from fractile.planning.value.end_stock import LaterDemand, end_stock
from fractile.planning.value.quantiles import stocked_quantiles
from fractile.planning.value.sample_paths import PERSISTENCES, nearest_persistence, path_ranks
from fractile.planning.value.simulation import Products, Projection, SamplePaths, Simulated

# A current price within this share of the usual one is no offer, so a change to it is taken to stay.
_USUAL_PRICE_SHARE = 0.05
# Quantiles are worked out for this many periods at a time, which takes some tens of megabytes.
_CHUNK_PERIODS = 10_000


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
        self.usual_orders = usual_orders
        self.problem, self.rows, self.outlook, self.forecast = problem, rows, outlook, forecast
        self.is_first, self.step, self.executor = outlook.step[rows] == 0, outlook.step[rows], executor
        self.firsts, self.chain = rows[self.is_first], np.cumsum(self.is_first) - 1
        self.groups, self.suppliers = take(outlook.groups, outlook.group[self.firsts]), take(suppliers, self.firsts)
        planned, supply = problem.take(rows), take(self.groups.supply, self.chain)
        self.interval = self._order_interval()
        costs = planned.valuation.costs.kept_over(self.interval[self.chain], supply.shelf_life[:, None])
        self.planned = planned.with_valuation(costs=costs)
        alone = self.planned.unconstrained()
        self.standing = by_chunks(choose_prices, alone.pricing.price_group, executor, alone)
        self.is_tied = any_in_price_group(~self.is_first, alone.pricing.price_group)[self.is_first]
        self.usual_factor = np.ones(len(self.firsts))
        self.today = self._simulated()
        self._clear_stock()

    def first_periods(self) -> Problem:
        """Return the problem of each group's first period."""
        today, products = self.today, self._valuation.products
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
        parts = [(self._valuation.take(rows), rows) for rows in in_chunks(np.arange(len(self.firsts)))]
        projections = [valuation.projection(first.price[rows], first.order[rows]) for valuation, rows in parts]
        projection = map_arrays(lambda *arrays: np.concatenate(arrays), *projections)
        products, at = self._valuation.products, (self.chain, self.step)
        own, costs = take(projection, at), take(products.costs, at)
        decisions = Decisions.none(len(self.rows))
        put(decisions.choice, slice(None), self.standing)
        put(decisions, self.is_first, replace(first, unlimited_order=self._unlimited_orders(first)))
        price, order = decisions.price, np.where(self.is_first, decisions.order, own.order)
        demand = np.concatenate(
            [
                self.planned.valuation.forecast.take(rows).at(price[rows, None]).mean[:, 0]
                for rows in in_chunks(self.chain)
            ]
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
        allowed, orders = self.today.orders, first.order.copy()
        is_held = (orders >= allowed.most[:, 0]) & (orders > 0) | (
            orders <= np.maximum(allowed.least, allowed.moq)[:, 0]
        ) & (allowed.least + allowed.moq > 0)[:, 0]
        if len(rows := np.flatnonzero(is_held)):
            part, free = self.today.charged(first.charge).take(rows), take(allowed.without_limits(), rows)
            orders[rows] = replace(part, orders=free).best_orders(first.price[rows, None]).order[:, 0]
        return orders

    @property
    def _valuation(self) -> Simulated:
        assert isinstance(self.today.valuation, Simulated)
        return self.today.valuation

    def _order_interval(self) -> Floats:
        """Return the mean periods from one of each group's orders to the next, of shape (group, 1)."""
        is_within = np.arange(self.groups.row.shape[1]) < self.groups.periods[:, None]
        orders = np.sum(self.groups.deliveries.can_order & is_within, axis=1)
        return (self.groups.periods / np.maximum(orders, 1))[:, None]

    def _clear_stock(self) -> None:
        """Scale the standing prices of groups whose first price is to last, to a season's end or through a block."""
        today, valuation = self.today, self._valuation
        lasts = any_in_price_group(
            (valuation.products.ends | self.is_tied) & today.prices.has_choice, today.pricing.price_group
        )
        if not len(groups := np.flatnonzero(lasts)):
            return
        part, before = today.take(groups), self.standing.price[self.is_first]
        part = part.with_valuation(lasting_from=part.valuation.forecast.at(before[groups, None]).mean)
        choice = by_chunks(choose_prices, part.pricing.price_group, self.executor, part)
        self.usual_factor[groups] = choice.price / before[groups]
        factor, price_group = self.usual_factor[self.chain], self.planned.pricing.price_group
        prices = np.where(factor != 1, self.planned.prices.nearest(factor * self.standing.price), np.nan)
        prices[np.flatnonzero(self.is_first)[groups]] = choice.price
        prices = over_price_groups(np.fmin, prices, price_group)
        is_new = ~np.isnan(prices) & (prices != self.standing.price)
        if is_new.any():
            self.standing = where(is_new, replace(PriceChoice.none(len(prices)), price=prices), self.standing)
            self.today = self._simulated()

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

    def _quantiles(self, prices: Floats, is_counted: Mask) -> tuple[Floats, NDArray[np.float32]]:
        """Return the levels, and demand's quantiles of shape (group, step, level), which are zero while closed."""
        groups, steps = np.nonzero(self.groups.row >= 0)
        valuation, found = self.planned.valuation, None
        for part in in_chunks(np.arange(len(groups)), _CHUNK_PERIODS):
            at, own = (groups[part], steps[part]), groups[part]
            demand = self.forecast.take(self.groups.row[at]).at(prices[at][:, None])
            nonnegative = valuation.nonnegative[self.is_first][own]
            levels, quantiles, _ = stocked_quantiles(demand, nonnegative, valuation.safeguards, is_counted[own])
            found = np.zeros((*prices.shape, len(levels)), dtype=np.float32) if found is None else found
            found[at] = np.maximum(quantiles[:, 0], 0)
        assert found is not None
        return levels, found

    def _simulated(self) -> Problem:
        """Lay out each group's periods at the standing prices, tune its rule for later orders, and value the first."""
        groups, today, orders = self.groups, self.planned.take(np.flatnonzero(self.is_first)), self.problem.orders
        supply, deliveries, stock, prices = groups.supply, groups.deliveries, groups.stock.pipeline, self._prices()
        (count, width), periods = prices.shape, groups.periods[:, None]
        levels, quantiles = self._quantiles(prices, today.orders.is_counted)
        is_counted = today.orders.is_counted | np.all(quantiles == quantiles.round(), axis=(1, 2))
        widths = cell_widths(levels).astype(np.float32)
        means = np.einsum("gsl,l->gs", quantiles, widths).astype(float)
        variances = np.maximum(np.einsum("gsl,gsl,l->gs", quantiles, quantiles, widths) - means**2, 0)
        kinds, rank_index = np.unique(nearest_persistence(groups.correlations), return_inverse=True)
        mean, variance = (one.sum(axis=1, keepdims=True) / periods for one in (means, variances))
        later = LaterDemand(mean, variance, PERSISTENCES[kinds[rank_index], :1])

        # A planned row has its own limits, and a later period those that its source would have on an order day.
        is_planned, usual = (groups.row >= 0) & (groups.row < len(self.problem)), self.usual_orders
        least, most = (
            np.where(
                is_planned,
                getattr(orders, end)[groups.source, 0],
                np.where(deliveries.can_order, getattr(usual, end)[groups.source, 0], 0),
            )
            for end in ("least", "most")
        )
        pack_size = usual.pack_size[self.firsts, 0]
        # A supplier's minimum falls on its products in proportion to their sales.
        turnover = self.suppliers.total(self.suppliers.cost * mean[:, 0])
        share = np.divide(self.suppliers.minimum * mean[:, 0], turnover, out=np.zeros(count), where=turnover > 0)
        smallest = np.maximum(usual.moq[self.firsts, 0], up_to_packs(share - pack_size / 2, pack_size))
        costs = map_arrays(lambda column: column[groups.source, 0], self.problem.valuation.costs)
        last = np.arange(count)[:, None], periods - 1
        due, expiring = (
            np.pad(one[:, :width], ((0, 0), (0, max(width - one.shape[1], 0)))) * (np.arange(width) < periods)
            for one in (stock.due, stock.expiring)
        )
        # Of short-lived goods only later orders are left, about half-way through their life.
        life, life_spent = supply.shelf_life[:, None], periods - supply.lead_time[:, None]
        life_left = np.where((life <= SHORT_LIFE) | (life <= life_spent), life / 2, life - life_spent)
        end = end_stock(
            later,
            take(costs, last),
            prices[last],
            life_left=np.minimum(life_left, groups.periods_after[:, None]),
            lead_time=1.0 * supply.lead_time[:, None],
            interval=self.interval,
            most_stock=(stock.on_hand + due.sum(axis=1) + smallest + pack_size + least[:, 0])[:, None],
            is_counted=is_counted,
        )
        products = Products(
            periods=groups.periods,
            price=prices,
            costs=costs,
            least=least,
            most=most,
            arrival=deliveries.arrival,
            next_arrival=deliveries.next_arrival,
            due=due,
            expiring=expiring,
            on_hand=stock.on_hand,
            shelf_life=supply.shelf_life,
            sells_newest=self.outlook.sells_newest,
            ends=groups.periods_after == 0,
            pack_size=pack_size,
            smallest_order=smallest,
            min_service=usual.min_service[self.firsts, 0],
            is_counted=is_counted,
            quantiles=quantiles.reshape(count, -1),
            rank_index=rank_index,
            end=end,
        )
        paths = SamplePaths(levels, path_ranks(PERSISTENCES[kinds], width))
        rules = paths.best_rules(products)
        baseline = rules[:, 2:] - (prices - costs.cost)[:, :1] * means[:, :1]
        fields: dict[str, Any] = vars(today.valuation) | {"stock": StockState(stock.on_hand[:, None])}
        valuation = Simulated(**fields, products=products, paths=paths, rules=rules, baseline=baseline)
        return replace(today, valuation=valuation)
