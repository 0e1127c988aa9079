"""Prices and orders where leftovers carry over. docs/maths.md has the method.

1. Plan each period by itself, for a first idea of its price and stock.
2. Run the dynamic program over a spread of prices.
3. Hold the prices whose gain is too unsure, look closer at the first period's, and run it again.
"""

from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from fractile._records import put, take, where
from fractile._tasks import run_tasks
from fractile._types import Floats, Ints, Mask
from fractile.planning.carry.chains import Chains
from fractile.planning.carry.program import Expected, Lattice, best_policy, lattice_for, with_worth_of_leftovers
from fractile.planning.decisions import Decisions, in_chunks
from fractile.planning.orders import Newsvendor
from fractile.planning.prices.choice import PriceChoice, Stance, choose_prices, worth_of_doubt

# Later periods choose among this many prices, beside the current one and their own best. The first then tries as
# many between the neighbours of its choice, which places it to about 0.25% of the range.
_PRICES = 21


@dataclass(frozen=True)
class CarriedPlan:
    decisions: Decisions
    expected_stock: Floats
    one_by_one: Newsvendor
    """Each period as a plan of its own, from its expected opening stock and with what a leftover is worth."""


@dataclass(frozen=True)
class _Planned:
    """An entry for each row."""

    expected: Expected
    choice: PriceChoice

    @property
    def is_unsure(self) -> Mask:
        """Whether its price falls short of `min_confidence`."""
        return ~np.isnan(self.choice.forgone_price)


@dataclass(frozen=True)
class _Program:
    """Whole chains, in order."""

    problem: Newsvendor
    stance: Stance
    chain_index: Ints
    lattice: Lattice

    def take(self, rows: Ints) -> "_Program":
        return _Program(
            self.problem.take(rows), take(self.stance, rows), self.chain_index[rows], take(self.lattice, rows)
        )

    def run(self, prices: Floats, one_by_one: Newsvendor) -> _Planned:
        """Among prices of shape (row, k). The worth of the doubt about each comes from the same rows `one_by_one`."""
        starts, bonuses = np.flatnonzero(_is_first(self.chain_index)), worth_of_doubt(one_by_one, self.stance, prices)
        expected = best_policy(self.problem.at(prices), starts, self.lattice, bonuses)
        judged = choose_prices(_one_by_one(self.problem, self.chain_index, expected), self.stance, expected.price)
        return _Planned(expected, judged)


def decide_with_carry_over(
    problem: Newsvendor, stance: Stance, plannable: Mask, chains: Chains, executor: Executor | None
) -> CarriedPlan:
    chunks = in_chunks(chains.in_order[plannable[chains.in_order]], chains.first)
    tasks = [(problem.take(chunk), take(stance, chunk), chains.first[chunk]) for chunk in chunks]
    decisions, expected_stock = Decisions.none(len(plannable)), np.full(len(plannable), np.nan)
    salvage, on_hand = problem.costs.salvage.copy(), problem.orders.on_hand.copy()
    for chunk, part in zip(chunks, run_tasks("Planning", _decide_chunk, tasks, executor), strict=True):
        put(decisions, chunk, part.decisions)
        expected_stock[chunk] = part.expected_stock
        salvage[chunk], on_hand[chunk] = part.one_by_one.costs.salvage, part.one_by_one.orders.on_hand
    costs, orders = replace(problem.costs, salvage=salvage), replace(problem.orders, on_hand=on_hand)
    return CarriedPlan(decisions, expected_stock, replace(problem, costs=costs, orders=orders))


def _decide_chunk(problem: Newsvendor, stance: Stance, chain_index: Ints) -> CarriedPlan:
    """For whole chains, in order."""
    planned = _plan_chains(problem, stance, chain_index)
    expected, orders = planned.expected, problem.orders
    one_by_one = _one_by_one(problem, chain_index, expected)
    priced = one_by_one.at(expected.price[:, None])
    decisions = Decisions(
        choice=planned.choice,
        order=np.clip(expected.order, orders.least[:, 0], orders.most[:, 0]),
        expected_demand=expected.demand,
        expected_profit=expected.profit + 0.0,
        worst_profit=np.nan * expected.profit,
        value=expected.profit,
        in_stock_probability=expected.in_stock,
        critical_level=np.maximum(priced.critical_level, orders.min_service)[:, 0],
        unlimited_order=priced.unlimited_order[:, 0],
    )
    return CarriedPlan(decisions, expected.closing_stock, one_by_one)


def _plan_chains(problem: Newsvendor, stance: Stance, chain_index: Ints) -> _Planned:
    is_first, allowed = _is_first(chain_index), problem.prices
    alone = _each_alone(problem, is_first)
    own_best = choose_prices(alone, stance.for_best_price().unsure_in()).price
    unchanged = np.where(allowed.contains(stance.least_change[:, None])[:, 0], stance.least_change, own_best)
    prices = np.column_stack([unchanged, own_best, allowed.spread(_PRICES)])
    program = _Program(problem, stance, chain_index, lattice_for(alone.at(own_best[:, None]), problem))
    planned = program.run(prices if allowed.has_choice.any() else prices[:, :1], alone)

    looks_closer, best_so_far = is_first & (allowed.count > _PRICES), planned.expected.price
    closer = np.column_stack([unchanged, best_so_far, allowed.near(best_so_far, _PRICES).spread(_PRICES)])
    prices[looks_closer] = closer[looks_closer]
    is_held = planned.is_unsure
    has_new_prices = looks_closer | is_held
    while has_new_prices.any():
        prices[is_held] = stance.least_change[is_held, None]
        rows = np.flatnonzero(np.isin(chain_index, chain_index[has_new_prices]))
        part, before = program.take(rows), take(planned, rows)
        again = part.run(prices[rows], _one_by_one(part.problem, part.chain_index, before.expected))
        # A price that is held keeps the account of what was passed over.
        put(planned, rows, replace(again, choice=where(is_held[rows], before.choice, again.choice)))
        has_new_prices, is_held = planned.is_unsure & ~is_held, is_held | planned.is_unsure
    return planned


def _is_first(chain_index: Ints) -> Mask:
    return np.diff(chain_index, prepend=-1) != 0


def _each_alone(problem: Newsvendor, is_first: Mask) -> Newsvendor:
    """As if each leftover saved the next period's cost, and no limit but `min_service` bound the order."""
    costs = problem.costs
    worth = np.where(np.roll(is_first, -1)[:, None], costs.salvage, np.roll(costs.cost, -1))
    orders = replace(problem.orders.without_limits(), min_service=problem.orders.min_service)
    return replace(with_worth_of_leftovers(problem, worth), orders=orders)


def _one_by_one(problem: Newsvendor, chain_index: Ints, expected: Expected) -> Newsvendor:
    """Without packs: the next period's order makes up for their rounding."""
    orders = problem.orders
    opening = np.where(_is_first(chain_index), orders.on_hand[:, 0], np.roll(expected.closing_stock, 1))
    orders = replace(orders.without_packs(), on_hand=opening[:, None])
    return replace(with_worth_of_leftovers(problem, expected.worth_of_unit[:, None]), orders=orders)
