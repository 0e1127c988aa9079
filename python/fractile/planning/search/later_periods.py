"""The periods after the first, where leftovers carry over. docs/explanations/maths.md has the method.

A dynamic program over all the periods tells what the first one's leftovers are worth. The first period is then decided
like any other problem, and the program runs again from that decision, to find what to expect of the later ones.

A later row's gain and its chance are valued from its expected opening stock. A later price whose gain is not sure
enough is held, and one that rows share is fixed at their best common price.
"""

from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np

from fractile._records import put, take
from fractile._types import Floats, Ints, Mask
from fractile.planning.problem.price_groups import any_in_price_group, shares_price
from fractile.planning.problem.prices import GRID_PRICES, AllowedPrices, either
from fractile.planning.search.decisions import Decisions
from fractile.planning.search.price_choice import PriceChoice, choose_prices, uncertainty_adjustment
from fractile.planning.search.problem import Problem, by_chunks, in_chunks
from fractile.planning.stock.state import StockState
from fractile.planning.value.lattice import CarriedStock, Expectations, Lattice, solve_chains


class LaterPeriods:
    """The dynamic program of whole chains, whose rows are in order, with the prices that each row may still take."""

    def __init__(self, problem: Problem, is_first: Mask, executor: Executor | None) -> None:
        self.problem, self.is_first, self.chain, self.executor = problem, is_first, np.cumsum(1 * is_first), executor
        alone, allowed, least = _each_period_alone(problem, is_first), problem.prices, problem.pricing.least_change
        own_best = by_chunks(choose_prices, problem.pricing.price_group, executor, alone).price
        unchanged = np.where(allowed.contains(least[:, None])[:, 0], least, own_best)
        # The program's time grows with its prices, and later periods are only expectations, so they get half a grid.
        self.prices = np.column_stack([unchanged, own_best, allowed.grid(GRID_PRICES // 2 + 1)])
        self.prices = self.prices if allowed.has_choice.any() else self.prices[:, :1]
        self.bonuses, self.lattice = np.zeros_like(self.prices), Lattice(*np.zeros((2, len(problem))))
        for rows in in_chunks(self.chain):
            part = replace(alone, pricing=problem.pricing).take(rows)
            self.bonuses[rows] = uncertainty_adjustment(part, self.prices[rows])
            demand = part.valuation.forecast.at(own_best[rows, None])
            stock = part.best_orders(own_best[rows, None]).order
            put(self.lattice, rows, Lattice.around(demand, stock, take(problem.orders, rows)))
        self.choice, self.is_settled = PriceChoice.none(len(problem)), np.zeros_like(is_first)
        self.expected = self._solve(np.arange(len(problem)))
        if allowed.has_choice.any():
            self._settle_prices()

    def as_single_decisions(self) -> Problem:
        """Return each period as a problem of its own, from its expected opening stock and with its leftovers valued."""
        problem, is_first, orders = self.problem, self.is_first, self.problem.orders
        opening = np.where(is_first, problem.valuation.stock.on_hand[:, 0], np.roll(self.expected.closing_stock, 1))
        fields: dict[str, Any] = vars(problem.valuation) | {"stock": StockState(opening[:, None])}
        fields |= {"future": self.expected.future, "money_future": self.expected.money_future}
        valuation = CarriedStock(**fields, is_counted=orders.is_counted, bears_risk=is_first)
        # A later period's order is a mean over the stocks that it may find, and so is not in packs.
        orders = replace(orders, pack_size=orders.pack_size * is_first[:, None])
        # A first period that shares its price with another group's later one keeps the price that they settled on.
        is_tied = is_first & self.is_settled
        prices = either(is_tied, AllowedPrices.only(self.prices[:, 0]), problem.prices)
        return Problem(valuation, prices, orders, problem.pricing.without_min_confidence(is_tied), problem.charge)

    def following(self, first: Decisions, orders: Floats | None) -> Decisions:
        """Fix the `first` periods' decisions and any `orders`, and return every row's: for later periods, the means."""
        is_first, decisions = self.is_first, Decisions.none(len(self.problem))
        put(decisions, is_first, first)
        self.prices[is_first] = first.price[:, None]
        fixed, unfixed = np.where(is_first, decisions.order, np.nan if orders is None else orders), self.problem
        self.problem = replace(unfixed, orders=unfixed.orders.fixed_at(fixed[:, None]))
        self.expected = self._solve(np.arange(len(self.problem)))
        self._settle_prices()
        expected, later, problem = self.expected, np.flatnonzero(~is_first), self.as_single_decisions()
        order = np.clip(expected.order, problem.orders.least[:, 0], problem.orders.most[:, 0])
        self.problem = unfixed
        if len(later):
            arrays = take(self.choice, later), order[later]
            put(decisions, later, by_chunks(Decisions.of, later, self.executor, problem.take(later), *arrays))
        # The valuation's profits include the later periods', and a plan shows each period's own.
        worst = decisions.worst_profit - decisions.expected_profit + expected.profit
        return replace(
            decisions,
            expected_demand=expected.demand,
            expected_profit=expected.profit + 0.0,
            worst_profit=np.where(is_first, worst, np.nan),
            in_stock_probability=expected.in_stock_probability,
        )

    def _solve(self, rows: Ints) -> Expectations:
        """Run the program for these rows, which are whole chains."""
        arrays = take(self.lattice, rows), self.is_first[rows], self.prices[rows], self.bonuses[rows]
        return by_chunks(_solve_chunk, self.chain[rows], self.executor, self.problem.take(rows), *arrays)

    def _settle_prices(self) -> None:
        """Fix each later period's price that is shared or fails `min_confidence`, solving again until none is left."""
        groups = self.problem.pricing.price_group
        is_shared, is_open = shares_price(groups), any_in_price_group(~self.is_first, groups) & ~self.is_settled
        while len(rows := np.flatnonzero(is_open)):
            proposed = np.where(is_shared, np.nan, self.expected.price)[rows]
            part = self.as_single_decisions().take(rows)
            put(self.choice, rows, by_chunks(choose_prices, groups[rows], self.executor, part, proposed))
            if not (is_new := is_open & (is_shared | ~np.isnan(self.choice.forgone_price))).any():
                break
            self.prices[is_new], self.is_settled = self.choice.price[is_new, None], self.is_settled | is_new
            is_changed = np.isin(self.chain, self.chain[is_new])
            put(self.expected, is_changed, self._solve(np.flatnonzero(is_changed)))
            is_open &= is_changed & ~is_new


def _solve_chunk(problem: Problem, lattice: Lattice, is_first: Mask, prices: Floats, bonuses: Floats) -> Expectations:
    return solve_chains(problem.valuation, problem.orders, lattice, is_first, prices, bonuses)


def _each_period_alone(problem: Problem, is_first: Mask) -> Problem:
    """Return single periods in which a leftover saves the next one's cost, and only `min_service` limits the order."""
    costs, free = problem.valuation.costs, problem.unconstrained()
    value = np.where(np.roll(is_first, -1)[:, None], costs.salvage, np.roll(costs.cost, -1))
    orders, pricing = replace(free.orders, min_service=problem.orders.min_service), problem.pricing.for_best_price()
    free = replace(free, orders=orders, pricing=pricing.without_min_confidence())
    return free.with_valuation(costs=costs.with_leftover_value(value, problem.prices.high[:, None]))
