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
from fractile.planning.carry.program import Expected, best_policy, lattice_for, with_worth_of_leftovers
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
    own_best = choose_prices(alone, stance.for_best_price().unsure_in(np.ones_like(is_first))).price
    lattice = lattice_for(alone.at(own_best[:, None]), problem, np.flatnonzero(is_first))

    def run(rows: Ints, prices: Floats, doubted: Newsvendor) -> _Planned:
        """`doubted` has the same rows, one by one, and gives the worth of the doubt about each price."""
        part, own_stance = problem.take(rows), take(stance, rows)
        bonuses = worth_of_doubt(doubted, own_stance, prices)
        expected = best_policy(part.at(prices), np.flatnonzero(is_first[rows]), take(lattice, rows), bonuses)
        return _Planned(
            expected, choose_prices(_one_by_one(part, chain_index[rows], expected), own_stance, expected.price)
        )

    unchanged = np.where(allowed.contains(stance.least_change[:, None])[:, 0], stance.least_change, own_best)
    prices = np.column_stack([unchanged, own_best, allowed.spread(_PRICES)])
    planned = run(np.arange(len(prices)), prices if allowed.has_choice.any() else prices[:, :1], alone)

    is_due, is_held = is_first & (allowed.count > _PRICES), np.zeros_like(is_first)
    closer = allowed.near(planned.expected.price, _PRICES).spread(_PRICES)
    prices[is_due] = np.column_stack([unchanged, planned.expected.price, closer])[is_due]
    while True:
        is_unsure = ~np.isnan(planned.choice.forgone_price) & ~is_held
        is_held, is_due = is_held | is_unsure, is_due | is_unsure
        if not len(rows := np.flatnonzero(np.isin(chain_index, chain_index[is_due]))):
            return planned
        prices[is_held] = stance.least_change[is_held, None]
        before = take(planned, rows)
        again = run(rows, prices[rows], _one_by_one(problem.take(rows), chain_index[rows], before.expected))
        # A price that is held keeps the account of what was passed over.
        put(planned, rows, replace(again, choice=where(is_held[rows], before.choice, again.choice)))
        is_due[:] = False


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
    orders = replace(orders, on_hand=opening[:, None], pack_size=0 * orders.pack_size)
    return replace(with_worth_of_leftovers(problem, expected.worth_of_unit[:, None]), orders=orders)
