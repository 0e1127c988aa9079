"""Each group's periods ahead at given prices, laid out for the simulation that values its first one."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from fractile._levels import cell_widths
from fractile._records import map_arrays, take
from fractile._types import Floats, Mask
from fractile.demand.model import Forecast, RivalForecast
from fractile.planning.problem.orders import AllowedOrders, up_to_packs
from fractile.planning.problem.price_groups import any_in_price_group
from fractile.planning.problem.suppliers import Suppliers
from fractile.planning.search.problem import Problem, in_chunks
from fractile.planning.stock.deliveries import SHORT_LIFE
from fractile.planning.stock.outlook import GroupOutlook
from fractile.planning.stock.state import StockState
from fractile.planning.value.end_stock import LEAST_DEMAND, LaterDemand, Markdowns, end_stock
from fractile.planning.value.lots import Lots, is_large
from fractile.planning.value.quantiles import stocked_quantiles
from fractile.planning.value.sample_paths import PERSISTENCES, nearest_persistence, path_ranks
from fractile.planning.value.simulation import Products, SamplePaths, Simulated

# Quantiles are worked out for this many periods at a time, which takes some tens of megabytes.
_CHUNK_PERIODS = 10_000
# Stock that outlasts the simulation may be marked down, in so many steps, if it is this share of what sells in time.
_MARKDOWN_STEPS, _SURPLUS_SHARE = 40, 0.9


@dataclass(frozen=True)
class GroupLayout:
    """All that does not depend on the prices. `every_row` has each planned row, and the other fields each group."""

    every_row: Problem
    usual_orders: AllowedOrders
    """Each planned row's limits on a day on which it can order."""
    forecast: Forecast
    """That of the rows which `groups.row` points to."""
    first: Problem
    groups: GroupOutlook
    suppliers: Suppliers
    interval: Floats
    """The mean periods from one order to the next, of shape (group, 1)."""
    sells_newest: bool

    def given(self, prices: Floats) -> Self:
        """Return the layout for when each group's rivals charge their `prices`, of shape (group, step)."""
        if not isinstance(self.forecast, RivalForecast):
            return self
        by_row, has_row = np.full(len(self.forecast.markets.standing.market), np.nan), self.groups.row >= 0
        by_row[self.groups.row[has_row]] = prices[has_row]
        return replace(self, forecast=self.forecast.given(by_row), first=self.first.given(prices[:, 0]))

    def quantiles(self, prices: Floats) -> tuple[Floats, NDArray[np.float32]]:
        """Return the levels, and demand's quantiles of shape (group, step, level), which are zero while closed."""
        (groups, steps), valuation, found = np.nonzero(self.groups.row >= 0), self.first.valuation, None
        for part in in_chunks(np.arange(len(groups)), _CHUNK_PERIODS):
            at, own = (groups[part], steps[part]), groups[part]
            demand = self.forecast.take(self.groups.row[at]).at(prices[at][:, None])
            is_counted = self.first.orders.is_counted[own]
            levels, quantiles, _ = stocked_quantiles(
                demand, valuation.nonnegative[own], valuation.safeguards, is_counted
            )
            found = np.zeros((*prices.shape, len(levels)), dtype=np.float32) if found is None else found
            found[at] = np.maximum(quantiles[:, 0], 0)
        assert found is not None
        return levels, found

    def order_bounds(self, end: str) -> Floats:
        """Return each step's `least` or `most`: a planned row's own, or else its source's on an order day."""
        row, source = self.groups.row, self.groups.source
        usual = np.where(self.groups.deliveries.can_order, getattr(self.usual_orders, end)[source, 0], 0)
        return np.where((row >= 0) & (row < len(self.every_row)), getattr(self.every_row.orders, end)[source, 0], usual)

    def markdowns(self, price: Floats, has_surplus: Mask) -> Markdowns:
        """Return the prices from this one down to the lowest allowed, for the marked groups that can go lower."""
        allowed, pricing = self.first.prices, self.first.pricing
        is_held = (pricing.is_noise & (pricing.min_confidence > 0)) | pricing.is_distrusted | ~allowed.has_choice
        # A shared price comes down only for a surplus that is shared too.
        is_held |= any_in_price_group(~has_surplus, pricing.price_group)
        rows = np.flatnonzero(~is_held & (allowed.low > 0) & (allowed.low < price))
        prices = np.geomspace(price[rows], allowed.low[rows], _MARKDOWN_STEPS, axis=1)
        means = self.first.valuation.forecast.take(rows).at(prices).mean if len(rows) else prices
        factors = np.divide(means, means[:, :1], out=np.ones_like(means), where=means[:, :1] > 0)
        return Markdowns(rows, prices, np.maximum.accumulate(factors, axis=1), 1.0 * self.groups.periods[rows, None])


@dataclass(frozen=True)
class SimulatedGroups:
    """The valuation of each group's first period, when later ones have given prices and follow a tuned rule."""

    valuation: Simulated
    means: Floats
    """The mean demand, of shape (group, step)."""
    later: LaterDemand
    basket_delay_cost: Floats
    """As `Suppliers.delay_cost`."""

    @classmethod
    def of(cls, layout: GroupLayout, prices: Floats) -> Self:
        layout = layout.given(prices)
        groups, first, (count, width) = layout.groups, layout.first, prices.shape
        supply, deliveries, stock, periods = (
            groups.supply,
            groups.deliveries,
            groups.stock.pipeline,
            groups.periods[:, None],
        )
        levels, quantiles = layout.quantiles(prices)
        is_counted = first.orders.is_counted | np.all(quantiles == quantiles.round(), axis=(1, 2))
        widths = cell_widths(levels).astype(np.float32)
        means = np.einsum("gsl,l->gs", quantiles, widths).astype(float)
        variances = np.maximum(np.einsum("gsl,gsl,l->gs", quantiles, quantiles, widths) - means**2, 0)
        kinds, rank_index = np.unique(nearest_persistence(groups.correlations), return_inverse=True)
        mean, variance = (one.sum(axis=1, keepdims=True) / periods for one in (means, variances))
        later = LaterDemand(mean, variance, PERSISTENCES[kinds[rank_index], :1])

        usual, least = take(layout.usual_orders, groups.source[:, 0]), layout.order_bounds("least")
        # In the long run, a supplier's minimum falls on its products in proportion to their sales.
        share = layout.suppliers.shares(mean[:, 0], np.zeros(count), supply.shelf_life)[:, None]
        smallest = np.maximum(usual.moq, up_to_packs(share - usual.pack_size / 2, usual.pack_size))
        costs = map_arrays(lambda column: column[groups.source, 0], layout.every_row.valuation.costs)
        due, expiring = (
            np.pad(one[:, :width], ((0, 0), (0, max(width - one.shape[1], 0)))) * (np.arange(width) < periods)
            for one in (stock.due, stock.expiring)
        )
        # Of short-lived goods only later orders are left, about half-way through their life.
        life, is_used_up = supply.shelf_life[:, None], stock.on_hand < means.sum(axis=1)
        life_spent = periods - (supply.lead_time * is_used_up)[:, None]
        is_renewed, ends = (life <= SHORT_LIFE) | (life <= life_spent), groups.periods_after == 0
        life_left = np.minimum(np.where(is_renewed, life / 2, life - life_spent), groups.periods_after[:, None])
        left = np.maximum(stock.on_hand + due.sum(axis=1) - means.sum(axis=1), 0)[:, None]
        last, lot = (np.arange(count)[:, None], periods - 1), np.maximum(smallest, usual.pack_size)
        has_surplus = ~is_renewed & (left / np.maximum(life_left, 1) > _SURPLUS_SHARE * mean)
        markdowns, last_costs = layout.markdowns(prices[last][:, 0], has_surplus[:, 0] & ~ends), take(costs, last)
        # What is left of a large lot has the waste of that lot still to come, whatever its age.
        lots, has_lots = Lots.of(lot, later, last_costs, life, is_counted), is_large(lot, later, layout.interval)
        life_left = np.where(has_lots & is_renewed, groups.periods_after[:, None], life_left)
        whole_minimum = layout.suppliers.minimum[:, None] / np.where(costs.cost > 0, costs.cost, np.inf)[:, :1]
        end = end_stock(
            later,
            last_costs,
            prices[last],
            markdowns,
            life_left=life_left,
            lead_time=1.0 * supply.lead_time[:, None],
            interval=layout.interval,
            stock=left,
            lot=lot + least[:, :1] + whole_minimum,
            replacement_cost=np.where(has_lots, lots.unit_cost, last_costs.cost),
            is_counted=is_counted,
        )
        products = Products(
            periods=groups.periods,
            price=prices,
            costs=costs,
            least=least,
            most=layout.order_bounds("most"),
            arrival=deliveries.arrival,
            next_arrival=deliveries.next_arrival,
            due=due,
            expiring=expiring,
            on_hand=stock.on_hand,
            shelf_life=supply.shelf_life,
            sells_newest=layout.sells_newest,
            ends=ends,
            pack_size=usual.pack_size[:, 0],
            smallest_order=smallest[:, 0],
            delay_cost=np.zeros(count),
            lasting_periods=groups.periods,
            min_service=usual.min_service[:, 0],
            is_counted=is_counted,
            quantiles=quantiles.reshape(count, -1),
            rank_index=rank_index,
            end=end.after_waste((has_lots & is_renewed) * (lot - lots.sales), last_costs.salvage),
        )
        paths = SamplePaths(levels, path_ranks(PERSISTENCES[kinds], width))
        rules = paths.best_rules(products)
        baseline = rules[:, 2:] - (prices - costs.cost)[:, :1] * means[:, :1]
        fields: dict[str, Any] = vars(first.valuation) | {"stock": StockState(stock.on_hand[:, None])}
        valuation = Simulated(**fields, products=products, paths=paths, rules=rules, baseline=baseline)
        return cls(valuation, means, later, np.zeros(count))

    def with_delay_costs(self, layout: GroupLayout) -> Self:
        """Charge for ordering nothing, where a large order is due by `Lots` and the simulation gains less by it."""
        products, allowed, suppliers = self.valuation.products, layout.first.orders, layout.suppliers
        can_order, mean = (allowed.most[:, 0] > 0) & ~products.ends, self.later.mean[:, 0]
        # Where a delivery or a lower cost is coming, there is a real reason to wait, and it will pass.
        is_later, cost = np.arange(products.due.shape[1]) > products.arrival[:, :1], products.costs.cost
        may_wait = (np.sum(products.due * is_later, axis=1) > mean) | (cost.min(axis=1) < cost[:, 0])
        lot = np.maximum(allowed.moq, allowed.pack_size)
        is_tried = can_order & ~may_wait & (is_large(lot, self.later, layout.interval) & (lot <= allowed.most))[:, 0]
        delay_cost = _unseen_gain(*self._gains(layout, lot * is_tried[:, None], np.ones_like(lot)))
        charged = replace(self, valuation=replace(self.valuation, products=replace(products, delay_cost=delay_cost)))

        stock = np.maximum(products.on_hand + products.due.sum(axis=1) - mean * layout.groups.supply.lead_time, 0)
        shares = suppliers.shares(mean * can_order, stock, products.shelf_life)[:, None]
        lot = np.minimum(allowed.at_least_moq(up_to_packs(shares, allowed.pack_size)), allowed.most)
        # Goods that expire before the basket is due again are sold out for the rest of each cycle.
        is_ordered = lot[:, 0] > 0
        cover = is_ordered * np.minimum((stock + shares[:, 0]) / np.maximum(mean, LEAST_DEMAND), products.shelf_life)
        gains = charged._gains(layout, lot, suppliers.in_stock_shares(cover)[:, None])
        of_basket = _unseen_gain(*map(suppliers.total, gains)) * (suppliers.total(may_wait & is_ordered) == 0)
        return replace(charged, basket_delay_cost=of_basket / suppliers.total(np.ones(len(mean))))

    def _gains(self, layout: GroupLayout, lot: Floats, in_stock_share: Floats) -> Floats:
        """Return each lot's gain over waiting by `Lots`, its profit, and its gain by the simulation; zero for none."""
        found, groups = np.zeros((3, len(lot))), layout.groups
        for rows in in_chunks(np.arange(len(lot))):
            if not len(rows := rows[lot[rows, 0] > 0]):
                continue
            valuation, size = self.valuation.take(rows), lot[rows]
            products, steps = valuation.products, np.arange(self.means.shape[1])
            arrival, price, orders = products.arrival[:, :1], products.price[:, :1], np.array([0 * size, size])
            is_covered = (steps >= arrival) & (steps < products.next_arrival[:, :1])
            waiting, ordering = (valuation.projection(price[:, 0], order[:, 0]) for order in orders)
            old_sales, sales = (np.sum(one.sold * is_covered, axis=1, keepdims=True) for one in (waiting, ordering))
            # This is the old stock's mean over the paths that have any.
            left = np.sum((waiting.closing_stock + waiting.sold) * (steps == arrival), axis=1, keepdims=True)
            ahead = left * sales / np.maximum(old_sales, LEAST_DEMAND)
            to_end = (groups.periods + groups.periods_after)[rows, None] - arrival
            life, costs = np.minimum(products.shelf_life[:, None], to_end), take(products.costs, np.s_[:, :1])
            later = take(self.later, rows)
            lots = Lots.of(size, later, costs, life, products.is_counted)
            # The lot sells over many periods, so an offer in one of them does not make it pay.
            usual_price = np.sum(products.price * self.means[rows], axis=1, keepdims=True)
            usual_price /= np.maximum(self.means[rows].sum(axis=1, keepdims=True), LEAST_DEMAND)
            sale = costs.loses_sale * usual_price + costs.shortage_cost
            values = valuation.outcomes(price, orders, 0 * price).expected_profit
            gain = (in_stock_share[rows] * sales - old_sales) * (sale - lots.unit_cost)
            gain -= old_sales * lots.waiting_cost(size, ahead, later, costs, life)
            found[:, rows] = np.hstack([gain, lots.sales * (sale - lots.unit_cost), values[1] - values[0]]).T
        return found


def _unseen_gain(gain: Floats, profit: Floats, simulated_gain: Floats) -> Floats:
    """Return the part of an order's gain over waiting that the simulation misses, if the order is due and pays."""
    return np.where((gain > 0) & (profit > 0), np.maximum(gain - simulated_gain, 0), 0)
