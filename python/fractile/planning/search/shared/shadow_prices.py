"""The search for shadow prices at which the rows' own best decisions just fill their limits."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from fractile._records import concatenate, map_arrays, put, take
from fractile._types import Floats
from fractile.planning.search.joint.choice import choose_all_prices
from fractile.planning.search.price_choice import PriceChoice
from fractile.planning.search.problem import Problem, by_chunks
from fractile.planning.search.shared.coupled import CoupledProblem
from fractile.planning.search.shared.responses import Responses, deterring_charge

# The first guess tries a few prices at each of these shares of the charge that deters any order. An order falls
# off a cliff just short of that, and beyond it only `min_service` still responds, by a higher price.
_ROUGH_SHARES = np.array([0, 0.15, 0.5, 0.9, 0.998, 1, 1000])
# It then tries them this often at the shadow prices that it points to, each time for a tenth of a trial's cost.
_ROUGH_TRIALS = 3
# A limit counts as filled within the first share for each row, since each trial costs as much as a whole plan, and at
# most within the second. Orders then make up the difference, which loses about its square.
_MISS_FOR_ROW, _TOLERANCE = 2e-5, 5e-3
_MOST_TRIALS = 25


@dataclass(frozen=True)
class DualSearchResult:
    """The shadow prices, of shape (limit group, 2), and the prices that the rows chose under them."""

    shadow_prices: Floats
    latest: PriceChoice
    latest_feasible: PriceChoice
    """From each block's last trial at whose prices the least allowed orders fit; NaN if there was none."""


@dataclass(frozen=True)
class _SubproblemSolutions:
    """Each row's own best decision under its charge, and the least order that is allowed at its price."""

    choice: PriceChoice
    order: Floats
    least_order: Floats


def find_shadow_prices(coupled: CoupledProblem, least_orders: Floats, executor: Executor | None) -> DualSearchResult:
    """Find shadow prices at which the rows' own best orders nearly fill each binding limit, by repeated planning."""
    limits, count = coupled.limits, len(least_orders)
    room, least_room = limits.room_with_rounding, limits.used_by(least_orders)
    solved, feasible = _SubproblemSolutions(PriceChoice.none(count), *np.zeros((2, count))), PriceChoice.none(count)
    responses = rough = _rough_responses(coupled, least_orders, room)
    is_open, (shadow_prices, margin), tried = coupled.block_sizes > 0, np.zeros((2, *room.shape)), list[Responses]()
    miss_share = np.clip(_MISS_FOR_ROW * coupled.block_sizes, _MISS_FOR_ROW, _TOLERANCE)
    allowed_miss = miss_share[coupled.block_of_group, None] * room
    for trial in range(_MOST_TRIALS):
        rows, groups, before = coupled.rows_in(is_open), is_open[coupled.block_of_group], shadow_prices.copy()
        aim = np.maximum(room - margin, least_room)
        shadow_prices[groups] = take(responses, rows).shadow_prices(limits.take(rows), aim)[groups]
        charged = coupled.charged(shadow_prices).take(rows)
        put(solved, rows, by_chunks(_solve_subproblems, charged.linked, executor, charged))
        rows = coupled.rows_in(is_open & coupled.has_room_for(solved.least_order))
        put(feasible, rows, take(solved.choice, rows))

        spare, spare_at_least = limits.spare(solved.order), limits.spare(solved.least_order)
        is_filled = np.where(shadow_prices > 0, np.abs(spare) <= allowed_miss + 2 * margin, spare >= 0)
        # Packs and price points make orders jump, so that no shadow price may fill a limit.
        is_still = (trial >= _ROUGH_TRIALS) & (np.abs(shadow_prices - before) <= _TOLERANCE * before)
        has_settled = coupled.holds_in_block(is_filled | is_still) & ~np.isnan(coupled.sum_by_block(feasible.price))
        is_open &= ~np.where(
            coupled.holds_in_block(is_filled), coupled.holds_in_block(spare_at_least >= 0), has_settled
        )
        if not is_open.any():
            break
        # Orders cannot make up the difference where they are at their floors, so the next trial aims lower.
        margin = np.where(is_filled & (spare_at_least < 0), 2 * margin - spare_at_least, margin)
        tried.append(Responses(limits.charges(shadow_prices)[:, None], solved.order[:, None].copy()))
        known = map_arrays(lambda *columns: np.hstack(columns), *tried)
        responses = rough.through(known, keeps_shape=trial < _ROUGH_TRIALS)
    return DualSearchResult(shadow_prices, solved.choice, feasible)


def _solve_subproblems(charged: Problem) -> _SubproblemSolutions:
    """Let each row, or all that are linked, take the best decision under the charge."""
    choice = choose_all_prices(charged, None)
    prices, charged = choice.price[:, None], charged.given(choice.price)
    return _SubproblemSolutions(choice, charged.best_orders(prices).order[:, 0], charged.least_orders(prices)[:, 0])


def _rough_responses(coupled: CoupledProblem, least_orders: Floats, room: Floats) -> Responses:
    """Estimate each row's order against its charge from a few prices, ignoring packs, uncertainty and shared prices."""
    orders = replace(coupled.problem.orders, pack_size=0 * coupled.problem.orders.pack_size)
    problem = replace(coupled.problem, orders=orders).with_valuation(nonnegative=np.ones(len(least_orders), dtype=bool))
    prices = problem.prices.grid(len(_ROUGH_SHARES) if problem.prices.has_choice.any() else 1)
    parts = [(rows, problem.take(rows)) for rows in coupled.chunks()]

    def at(charges: Floats) -> Responses:
        found = concatenate([Responses.among(part, prices[rows], charges[rows]) for rows, part in parts])
        return replace(found, orders=np.maximum(found.orders, least_orders[:, None]))

    rough = at(deterring_charge(problem, prices) * _ROUGH_SHARES)
    rough.orders[:, -1] = least_orders
    for _ in range(_ROUGH_TRIALS):
        charges = coupled.limits.charges(rough.shadow_prices(coupled.limits, room))
        rough = rough.through(at(charges[:, None]), keeps_shape=True)
    return rough
